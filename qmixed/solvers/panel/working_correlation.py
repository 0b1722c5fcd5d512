"""Working correlations between the visits of a subject: their estimates, and products with their inverses."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from qmixed.kernels.banded import lag_sums, solve_banded
from qmixed.records import FloatArray, IntArray, Sample

#: An estimate is shrunk towards independence until no eigenvalue is below this. Without the floor, subjects
#: with few shared visits give nearly singular matrices and Newton's method diverges.
SMALLEST_EIGENVALUE = 0.2
_MOST_VISITS_FOR_EIGENVALUES = 64


class WorkingCorrelation(ABC):
    """One structure, for a sample whose rows are in order of `visits` within each subject.

    The first axis of every array counts fits, which differ in their rows' `weights`, shape (fits, n). Time
    and memory are linear in the number of rows.
    """

    def __init__(self, sample: Sample, visits: IntArray, max_lag: int) -> None:
        self.visits, self.codes, self.sizes = visits, sample.group_codes, sample.group_sizes
        self.offsets, self.firsts = sample.group_offsets, sample.group_offsets[:-1]
        self.spans = visits[self.offsets[1:] - 1] - visits[self.firsts]
        self.span = int(self.spans.max())
        #: The longest lag that `by_lag` reports.
        self.n_lags = min(self.span, max_lag)

    def _lags(self, distance: int) -> IntArray:
        """Return the lag from each row to the one `distance` further on, or 0 where the subject differs."""
        same = self.codes[distance:] == self.codes[:-distance]
        return (self.visits[distance:] - self.visits[:-distance]) * same

    def _largest(self, by_subject: IntArray, weights: FloatArray) -> IntArray:
        """Return the maximum over the subjects that each fit holds."""
        return (by_subject * (weights[:, self.firsts] > 0)).max(axis=1)

    def estimate(self, scores: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the structure's parameters, (fits, k), from `scores`, (fits, n), whose mean is zero."""
        variances = np.vecdot(weights * scores, scores) / weights.sum(axis=1) + 1e-300
        return self._estimate(scores / np.sqrt(variances)[:, None], weights)

    @abstractmethod
    def _estimate(self, scores: FloatArray, weights: FloatArray) -> FloatArray:
        """Do so from scores of variance one."""

    @abstractmethod
    def solve(self, parameters: FloatArray, values: FloatArray, weights: FloatArray) -> FloatArray:
        """Multiply each subject's rows of `values`, shape (fits, n, p), by the inverse of its correlation."""

    @abstractmethod
    def by_lag(self, parameters: FloatArray) -> FloatArray:
        """Return the correlation at the lags 1 to `n_lags`."""


class Independence(WorkingCorrelation):
    """No correlation."""

    def _estimate(self, scores: FloatArray, weights: FloatArray) -> FloatArray:
        return scores[:, :0]

    def solve(self, parameters: FloatArray, values: FloatArray, weights: FloatArray) -> FloatArray:
        return values

    def by_lag(self, parameters: FloatArray) -> FloatArray:
        return np.zeros((len(parameters), self.n_lags))


class Exchangeable(WorkingCorrelation):
    """The same correlation for every pair of visits."""

    def _estimate(self, scores: FloatArray, weights: FloatArray) -> FloatArray:
        by_subject, limit = weights[:, self.firsts], 1 - SMALLEST_EIGENVALUE
        products = np.vecdot(by_subject, np.add.reduceat(scores, self.firsts, 1) ** 2) - np.vecdot(
            weights, scores**2
        )
        pairs = by_subject @ (self.sizes * (self.sizes - 1))
        rho = np.divide(products, pairs, out=np.zeros(len(pairs)), where=pairs > 0)
        return np.clip(rho, -limit / np.maximum(self._largest(self.sizes, weights) - 1, 1), limit)[:, None]

    def solve(self, parameters: FloatArray, values: FloatArray, weights: FloatArray) -> FloatArray:
        shares = parameters / (1 + (self.sizes - 1) * parameters * (weights[:, self.firsts] > 0))
        common = shares[:, :, None] * np.add.reduceat(values, self.firsts, axis=1)
        return (values - common.repeat(self.sizes, axis=1)) / (1 - parameters[:, :, None])

    def by_lag(self, parameters: FloatArray) -> FloatArray:
        return parameters.repeat(self.n_lags, axis=1)


class Autoregressive(WorkingCorrelation):
    """The correlation ``rho ** lag``, estimated from neighbouring visits."""

    def _estimate(self, scores: FloatArray, weights: FloatArray) -> FloatArray:
        weights = weights[:, 1:] * (self._lags(1) == 1)
        rho = np.vecdot(weights, scores[:, 1:] * scores[:, :-1]) / (weights.sum(axis=1) + 1e-300)
        limit = (1 - SMALLEST_EIGENVALUE) / (1 + SMALLEST_EIGENVALUE)
        return np.clip(rho, -limit, limit)[:, None]

    def solve(self, parameters: FloatArray, values: FloatArray, weights: FloatArray) -> FloatArray:
        # The process is Markov across missed visits too, so the inverse is a product of bidiagonal matrices.
        lags = self._lags(1)
        links = np.where(lags > 0, parameters**lags, 0)[:, :, None]
        innovations = values.copy()
        innovations[:, 1:] = (values[:, 1:] - links * values[:, :-1]) / (1 - links**2)
        innovations[:, :-1] -= links * innovations[:, 1:]
        return innovations

    def by_lag(self, parameters: FloatArray) -> FloatArray:
        return parameters ** np.arange(1, self.n_lags + 1)


class Stationary(WorkingCorrelation):
    """A correlation of its own for each lag up to `max_lag`; zero beyond it and at lags that never occur."""

    def __init__(self, sample: Sample, visits: IntArray, max_lag: int) -> None:
        super().__init__(sample, visits, max_lag)
        bandwidth = min(self.n_lags, int(self.sizes.max()) - 1)
        self.band = np.zeros((len(visits), bandwidth), dtype=np.min_scalar_type(self.n_lags))
        for distance, column in enumerate(self.band.T, start=1):
            lags = self._lags(distance)
            column[distance:] = lags * (lags <= self.n_lags)

    def _estimate(self, scores: FloatArray, weights: FloatArray) -> FloatArray:
        sums = np.zeros((len(scores), self.n_lags + 1, 2))
        lag_sums(self.band, weights, scores, sums)
        rho = sums[:, 1:, 0] / np.where(sums[:, 1:, 1] > 0, sums[:, 1:, 1], 1)
        smallest = np.minimum(self._smallest_eigenvalue(rho, weights), SMALLEST_EIGENVALUE)
        return rho * ((1 - SMALLEST_EIGENVALUE) / (1 - smallest))[:, None]

    def _smallest_eigenvalue(self, rho: FloatArray, weights: FloatArray) -> FloatArray:
        """Of the matrix of all visits, and so a bound for every subject's part of it."""
        by_lag = np.zeros((len(rho), max(self.n_lags + 1, _MOST_VISITS_FOR_EIGENVALUES)))
        by_lag[:, 1 : self.n_lags + 1] = rho
        if self.span >= _MOST_VISITS_FOR_EIGENVALUES:
            # The spectral density bounds the eigenvalues of a Toeplitz matrix of any size.
            return 1 + 2 * np.fft.rfft(by_lag, 64 * (self.n_lags + 1)).real.min(axis=1)
        visits = np.arange(self.span + 1)
        reached = np.maximum(visits[:, None], visits) <= self._largest(self.spans, weights)[:, None, None]
        return 1 + np.linalg.eigvalsh(by_lag[:, np.abs(visits[:, None] - visits)] * reached)[:, 0]

    def solve(self, parameters: FloatArray, values: FloatArray, weights: FloatArray) -> FloatArray:
        solved, work = values.copy(), np.empty((self.sizes.max(), self.band.shape[1] + 1))
        by_lag = np.concatenate((np.zeros((len(parameters), 1)), parameters), axis=1)
        solve_banded(self.band, self.offsets, weights, by_lag, solved, work)
        return solved

    def by_lag(self, parameters: FloatArray) -> FloatArray:
        return parameters


STRUCTURES: dict[str, type[WorkingCorrelation]] = {
    "stationary": Stationary,
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
}
