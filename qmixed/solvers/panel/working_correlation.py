"""Working correlations between the visits of a subject: their estimates, and products with their inverses."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from qmixed.records import FloatArray, IntArray, Sample

#: An estimate is shrunk towards independence until no eigenvalue is below this. Without the floor, subjects
#: with few shared visits give nearly singular matrices and Newton's method diverges.
SMALLEST_EIGENVALUE = 0.2
_MOST_VISITS_FOR_EIGENVALUES = 64


class WorkingCorrelation(ABC):
    """One structure, for a sample whose rows are in order of `visits` within each subject.

    Time and memory are linear in the number of rows.
    """

    def __init__(self, sample: Sample, visits: IntArray, max_lag: int) -> None:
        self.sample = sample
        self.visits = visits
        self.weights = sample.row_weights
        self.codes = sample.group_codes
        self.span = int((visits[sample.group_offsets[1:] - 1] - visits[sample.group_offsets[:-1]]).max())
        #: The longest lag that `by_lag` reports.
        self.n_lags = min(self.span, max_lag)

    def _lags(self, distance: int) -> IntArray:
        """Return the lag from each row to the one `distance` further on, or 0 where the subject differs."""
        same = self.codes[distance:] == self.codes[:-distance]
        return (self.visits[distance:] - self.visits[:-distance]) * same

    def _standardised(self, scores: FloatArray) -> FloatArray:
        return scores / np.sqrt(self.weights @ scores**2 / self.weights.sum() + 1e-300)

    @abstractmethod
    def estimate(self, scores: FloatArray) -> FloatArray:
        """Return the structure's parameters, estimated from `scores`, shape (n,), whose mean is zero."""

    @abstractmethod
    def solve(self, parameters: FloatArray, values: FloatArray) -> FloatArray:
        """Multiply each subject's rows of `values`, shape (n, p), by the inverse of its correlation."""

    @abstractmethod
    def by_lag(self, parameters: FloatArray) -> FloatArray:
        """Return the correlation at the lags 1 to `n_lags`."""


class Independence(WorkingCorrelation):
    """No correlation."""

    def estimate(self, scores: FloatArray) -> FloatArray:
        return np.zeros(0)

    def solve(self, parameters: FloatArray, values: FloatArray) -> FloatArray:
        return values

    def by_lag(self, parameters: FloatArray) -> FloatArray:
        return np.zeros(self.n_lags)


class Exchangeable(WorkingCorrelation):
    """The same correlation for every pair of visits."""

    def estimate(self, scores: FloatArray) -> FloatArray:
        sample, sizes = self.sample, self.sample.group_sizes
        if sizes.max() == 1:
            return np.zeros(1)
        scores = self._standardised(scores)
        products = sample.group_weights @ (sample.group_sums(scores) ** 2 - sample.group_sums(scores**2))
        rho = products / (sample.group_weights @ (sizes * (sizes - 1)))
        limit = 1 - SMALLEST_EIGENVALUE
        return np.array([min(max(rho, -limit / (sizes.max() - 1)), limit)])

    def solve(self, parameters: FloatArray, values: FloatArray) -> FloatArray:
        rho = parameters[0]
        shares = rho / (1 + (self.sample.group_sizes - 1) * rho)
        return (values - (shares[:, None] * self.sample.group_sums(values))[self.codes]) / (1 - rho)

    def by_lag(self, parameters: FloatArray) -> FloatArray:
        return np.full(self.n_lags, parameters[0])


class Autoregressive(WorkingCorrelation):
    """The correlation ``rho ** lag``, estimated from neighbouring visits."""

    def estimate(self, scores: FloatArray) -> FloatArray:
        scores = self._standardised(scores)
        weights = self.weights[1:] * (self._lags(1) == 1)
        rho = weights @ (scores[1:] * scores[:-1]) / weights.sum() if weights.any() else 0.0
        limit = (1 - SMALLEST_EIGENVALUE) / (1 + SMALLEST_EIGENVALUE)
        return np.array([min(max(rho, -limit), limit)])

    def solve(self, parameters: FloatArray, values: FloatArray) -> FloatArray:
        # The process is Markov across gaps too, so the inverse is a product of two bidiagonal matrices.
        lags = self._lags(1)
        links = np.where(lags > 0, parameters[0] ** lags, 0)[:, None]
        innovations = values.copy()
        innovations[1:] = (values[1:] - links * values[:-1]) / (1 - links**2)
        innovations[:-1] -= links * innovations[1:]
        return innovations

    def by_lag(self, parameters: FloatArray) -> FloatArray:
        return parameters[0] ** np.arange(1, self.n_lags + 1)


class Stationary(WorkingCorrelation):
    """A correlation of its own for each lag up to `max_lag`; zero beyond it and at lags that never occur."""

    def __init__(self, sample: Sample, visits: IntArray, max_lag: int) -> None:
        super().__init__(sample, visits, max_lag)
        # Row d holds the lags on subdiagonal d + 1 of the matrix of all subjects; 0 marks no correlation.
        bandwidth = min(self.n_lags, int(sample.group_sizes.max()) - 1)
        self.band = np.zeros((bandwidth, len(visits)), dtype=np.min_scalar_type(self.n_lags))
        self.pairs = np.zeros(self.n_lags + 1)
        for distance, row in enumerate(self.band, start=1):
            lags = self._lags(distance)
            row[:-distance] = lags * (lags <= self.n_lags)
            self.pairs += np.bincount(row, self.weights, self.n_lags + 1)

    def estimate(self, scores: FloatArray) -> FloatArray:
        scores = self._standardised(scores)
        weighted, totals = self.weights * scores, np.zeros(self.n_lags + 1)
        for distance, row in enumerate(self.band, start=1):
            totals += np.bincount(row[:-distance], weighted[:-distance] * scores[distance:], len(totals))
        rho = (totals / np.where(self.pairs > 0, self.pairs, 1))[1:]
        smallest = self._smallest_eigenvalue(rho)
        return rho if smallest >= SMALLEST_EIGENVALUE else rho * (1 - SMALLEST_EIGENVALUE) / (1 - smallest)

    def _smallest_eigenvalue(self, rho: FloatArray) -> float:
        """Of the matrix of all visits, and so a bound for every subject's part of it."""
        if self.span < _MOST_VISITS_FOR_EIGENVALUES:
            visits = np.arange(self.span + 1)
            by_lag = np.concatenate(([1], rho, np.zeros(self.span - len(rho))))
            return float(np.linalg.eigvalsh(by_lag[np.abs(visits[:, None] - visits)])[0])
        # The spectral density bounds the eigenvalues of a Toeplitz matrix of any size.
        return float(1 + 2 * np.fft.rfft(np.append(0, rho), 64 * (len(rho) + 1)).real.min())

    def solve(self, parameters: FloatArray, values: FloatArray) -> FloatArray:
        from scipy.linalg import solveh_banded

        if not len(self.band):
            return values
        band = np.ones((len(self.band) + 1, len(values)), order="F")
        band[1:] = np.append(0, parameters)[self.band]
        return solveh_banded(band, values, overwrite_ab=True, lower=True, check_finite=False)

    def by_lag(self, parameters: FloatArray) -> FloatArray:
        return parameters


STRUCTURES: dict[str, type[WorkingCorrelation]] = {
    "stationary": Stationary,
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
}
