"""The distribution of a new response, in working units: a location, the effects' error, and the error."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

from qmixed import threads
from qmixed.kernels.mixture import TAIL_SCALE
from qmixed.records import FloatArray
from qmixed.solvers.mixture.errors import RowErrors, normal_density

# The Student tail as a mixture of normals, whose precision is exponential, by the trapezoid rule in its log.
_TAIL_PRECISIONS = np.exp(np.arange(-12, 2.6, 1.2))
_TAIL_WEIGHTS = _TAIL_PRECISIONS * np.exp(-_TAIL_PRECISIONS)
_TAIL_WEIGHTS /= _TAIL_WEIGHTS.sum()
# Rows times components at once.
_CELLS = 200_000
_MEAN_POINTS, _MEAN_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


@dataclass(frozen=True)
class NormalMixtures:
    """A mixture of normals for each row; all three have the shape (n, M)."""

    weights: FloatArray
    means: FloatArray
    deviations: FloatArray

    def take(self, rows: np.ndarray) -> NormalMixtures:
        return NormalMixtures(self.weights[rows], self.means[rows], self.deviations[rows])

    def cdf(self, values: FloatArray, side: float | FloatArray = -1.0) -> FloatArray:
        """Return the chance of lying below `values`, or above them where `side` is 1."""
        t = (self.means - values[:, None]) / self.deviations
        return np.minimum(np.einsum("nm,nm->n", self.weights, ndtr(np.c_[side] * t)), 1)

    def pdf(self, values: FloatArray) -> FloatArray:
        t = (values[:, None] - self.means) / self.deviations
        return np.einsum("nm,nm->n", self.weights / self.deviations, normal_density(t))

    def logcdf(self, values: FloatArray, side: float = -1.0) -> FloatArray:
        """Return the log of `cdf`, accurately both where that is nearly zero and where it is nearly one."""
        t = side * (self.means - values[:, None]) / self.deviations
        with np.errstate(divide="ignore"):
            opposite = self.cdf(values, -side)
            return np.where(
                opposite < 0.5, np.log1p(-opposite), logsumexp(log_ndtr(t) + np.log(self.weights), axis=1)
            )

    def logpdf(self, values: FloatArray) -> FloatArray:
        t = (values[:, None] - self.means) / self.deviations
        with np.errstate(divide="ignore", over="ignore"):
            terms = np.log(self.weights / self.deviations) - t * t / 2
            return logsumexp(terms, axis=1) - np.log(2 * np.pi) / 2

    def isf(self, p: FloatArray) -> FloatArray:
        """Return the value that is exceeded with the chance `p`."""
        return -NormalMixtures(self.weights, -self.means, self.deviations).ppf(p)

    def ppf(self, p: FloatArray) -> FloatArray:
        """Invert `cdf`, by Newton's method on the normal scores, kept within a bracket."""
        scores = ndtri(p)
        own = self.means + self.deviations * np.nan_to_num(scores, posinf=0, neginf=0)[:, None]
        low, high, values = own.min(axis=1), own.max(axis=1), np.einsum("nm,nm->n", self.weights, own)
        rows = np.flatnonzero(np.isfinite(scores))
        for _ in range(200):
            if not len(rows):
                break
            part, now, side = self.take(rows), values[rows], np.where(scores[rows] > 0, 1.0, -1.0)
            with np.errstate(divide="ignore", invalid="ignore"):
                reached = -side * ndtri(part.cdf(now, side))
                miss = reached - scores[rows]
                trial = now - miss * normal_density(reached) / part.pdf(now)
            low[rows], high[rows] = np.where(miss < 0, now, low[rows]), np.where(miss > 0, now, high[rows])
            inside = (low[rows] <= trial) & (trial <= high[rows])
            values[rows] = np.where(inside, trial, (low[rows] + high[rows]) / 2)
            rows = rows[~(inside & (np.abs(miss) < 1e-6))]
        return np.where(np.isfinite(scores), values, scores)

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Return independent draws, shape (n, count)."""
        n, size = self.weights.shape
        # One sorted search serves all rows, once each row's shares are moved to an interval of their own.
        reached = (np.minimum(self.weights.cumsum(axis=1), 1) + np.arange(n)[:, None]).ravel()
        chosen = reached.searchsorted(rng.uniform(size=(n, count)) + np.arange(n)[:, None])
        chosen = chosen.clip(size * np.arange(n)[:, None], size * np.arange(1, n + 1)[:, None] - 1)
        return self.means.ravel()[chosen] + self.deviations.ravel()[chosen] * rng.standard_normal((n, count))

    def mean_of(self, function: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """Return the mean of a smooth `function` of the value, leaving out the Student tail."""
        body = slice(-len(_TAIL_WEIGHTS))
        # Nodes of no weight can lie where the function is infinite.
        weights = self.weights[:, body] * (self.weights[:, body] > 1e-7)
        values = (
            function(self.means[:, body, None] + self.deviations[:, body, None] * _MEAN_POINTS)
            @ _MEAN_WEIGHTS
        )
        return (
            (weights * np.where(weights > 0, values, 0)).sum(axis=1)
            / weights.sum(axis=1)
            / _MEAN_WEIGHTS.sum()
        )


@dataclass(frozen=True)
class Predictive:
    """The distribution of ``location + effect + noise + error`` in each of n rows.

    Attributes
    ----------
    location, noise : ndarray, shape (n,)
        The noise is normal, with this variance.
    effects, weights : ndarray, shape (n, B)
        A discrete distribution with mean zero.
    errors : RowErrors
    """

    location: FloatArray
    noise: FloatArray
    effects: FloatArray
    weights: FloatArray
    errors: RowErrors

    def _mixtures(self, rows: slice) -> NormalMixtures:
        errors, effects, weights, noise = (
            self.errors.take(rows),
            self.effects[rows],
            self.weights[rows],
            self.noise[rows],
        )
        (n, count), location = effects.shape, self.location[rows, None]
        # The tail is wide, so only the variance of the effects matters to it.
        widening = noise + np.einsum("nb,nb->n", weights, effects**2)
        body = (
            (errors.shares[:-1, None] * weights[:, None]).reshape(n, -1),
            (errors.means.T[..., None] + effects[:, None]).reshape(n, -1) + location,
            np.sqrt(errors.variances + noise).T.repeat(count, axis=1),
        )
        tail = (
            errors.shares[-1] * _TAIL_WEIGHTS,
            location,
            np.sqrt(TAIL_SCALE**2 / _TAIL_PRECISIONS + widening[:, None]),
        )
        return NormalMixtures(
            *(
                np.hstack([own, np.broadcast_to(added, (n, len(_TAIL_WEIGHTS)))])
                for own, added in zip(body, tail, strict=True)
            )
        )

    def _spans(self) -> list[tuple[int, int]]:
        n, count = self.effects.shape
        step = max(_CELLS // (count * len(self.errors.means) + len(_TAIL_WEIGHTS)), 1)
        return [(first, min(first + step, n)) for first in range(0, n, step)]

    def map(self, work: Callable[[NormalMixtures, slice], FloatArray]) -> FloatArray:
        """Join what `work` gives for each run of rows."""
        runs = threads.map_blocks(
            lambda first, stop: work(self._mixtures(slice(first, stop)), slice(first, stop)), self._spans()
        )
        return np.concatenate(runs)

    def runs(self) -> Iterator[NormalMixtures]:
        """Yield the runs of rows in order, for work that must not be shared out."""
        return (self._mixtures(slice(*span)) for span in self._spans())
