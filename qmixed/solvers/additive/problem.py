"""From a `Sample` to the well-scaled `Problem` that the additive solvers work on, and back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed import covariance
from qmixed.exceptions import EstimationError
from qmixed.records import FloatArray, IntArray, Sample, saveable
from qmixed.solvers.least_squares import ROWS_PER_BLOCK, invert_factor, triangular_factor
from qmixed.solvers.normal.equations import Problem
from qmixed.solvers.normal.terms import Term, effects_factor

RANK_TOLERANCE = 1e-9


@saveable
@dataclass(frozen=True)
class Layout:
    """What each column of ``sample.rows.splines`` is.

    Attributes
    ----------
    owner : ndarray of int, shape (H,)
        The position of its smooth.
    penalised : ndarray of bool, shape (H,)
    """

    owner: IntArray
    penalised: np.ndarray

    @property
    def n_smooths(self) -> int:
        return int(self.owner.max(initial=-1)) + 1


def quantiles(values: FloatArray, weights: FloatArray, levels: list[float]) -> FloatArray:
    """Return weighted quantiles, each the mean of the quantile function over about one row around its level.

    Averaging keeps rounding in the weights from making them jump.
    """
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    reach = min(0.5 / reached[-1], *(min(level, 1 - level) / 2 for level in levels)) * reached[-1]
    results = []
    for level in levels:
        low, high = level * reached[-1] - reach, level * reached[-1] + reach
        first, last = np.searchsorted(reached, [low, high])
        edges = np.concatenate(([low], reached[first:last], [high]))
        results.append(np.diff(edges) @ values[order[first : last + 1]] / (high - low))
    return np.array(results)


@dataclass(frozen=True)
class Standardised:
    """A sample in working units: unpenalised columns first and orthonormal, and `y` free of them.

    Attributes
    ----------
    problem : Problem
    y : ndarray, shape (n,)
        The least-squares residual over `unit`.
    unit : float
    centre : ndarray, shape (f,)
        The least-squares coefficients of the f unpenalised working columns.
    whitener : ndarray, shape (f, f)
        Turns those into coefficients of X and of the smooths' straight parts.
    slopes : ndarray, shape (P,)
        1 for the working columns that decide the linear coefficients other than the intercept, else 0.
    position : ndarray of int, shape (P,)
        Where each working column stands among those of X and the splines.
    effects_transform : ndarray, shape (q, q)
    """

    problem: Problem
    y: FloatArray
    unit: float
    centre: FloatArray
    whitener: FloatArray
    slopes: FloatArray
    position: IntArray
    effects_transform: FloatArray

    def coefficients(self, working: FloatArray) -> FloatArray:
        """Return the coefficients of X, then of the splines."""
        return self.changes(working + np.pad(self.centre / self.unit, (0, len(working) - len(self.centre))))

    def changes(self, working: FloatArray) -> FloatArray:
        """Return how those move for changes of the working coefficients, shape (P, ...)."""
        values, free = self.unit * working, len(self.centre)
        values[:free] = self.whitener @ values[:free]
        return self.reordered(values)

    def reordered(self, values: FloatArray) -> FloatArray:
        """Put a value per working column into the order of X, then the splines."""
        return values[np.argsort(self.position)]

    def effects(self, working: FloatArray) -> FloatArray:
        """Return effects, shape (m, q), in the data's units."""
        return self.unit * working @ self.effects_transform.T

    def effects_cov(self, working: FloatArray) -> FloatArray:
        """Return covariances of effects, shape (..., q, q), in the data's units."""
        return covariance.transformed(self.unit * self.effects_transform, working)


def standardise(sample: Sample, layout: Layout, structure: str) -> Standardised:
    """Build the working problem, which makes every later step indifferent to units and origins."""
    assert sample.rows.splines is not None
    splines, weights, p = sample.rows.splines, sample.row_weights, sample.X.shape[1]
    wiggly, straight = np.flatnonzero(layout.penalised), np.flatnonzero(~layout.penalised)
    free = p + len(straight)
    factor = triangular_factor([sample.X, splines[:, straight], np.ones((len(weights), 1))], weights)[:free]
    # Rotated so that the first columns span the smooths' straight parts and, as nearly as can be, a constant.
    rotation, reached = np.linalg.qr(factor[:, p:], mode="complete")
    n_leading = len(straight) + (abs(reached[len(straight), -1]) > 1e-6 if p else 0)
    whitener = invert_factor(factor[:, :free], "terms", RANK_TOLERANCE) @ rotation
    C = np.empty((len(weights), free + len(wiggly)))
    for first in range(0, len(C), ROWS_PER_BLOCK):
        rows = slice(first, first + ROWS_PER_BLOCK)
        C[rows, :free] = sample.X[rows] @ whitener[:p] + splines[rows, straight] @ whitener[p:]
        C[rows, free:] = splines[rows, wiggly]
    membership = np.zeros((layout.n_smooths, C.shape[1]))
    membership[layout.owner[wiggly], np.arange(free, C.shape[1])] = 1

    # A wild value must set neither the origin nor the unit, or the other rows would lose their digits.
    low, high = quantiles(sample.y, weights, [0.25, 0.75])
    reach = 10 * (high - low) if high - low > 1e-13 * abs(high) else np.inf
    tamed = sample.y.clip(low - reach, high + reach)
    centre = (weights * tamed) @ C[:, :free] / weights.sum()
    fitted = C[:, :free] @ centre
    y, unit = sample.y - fitted, float(np.average(np.abs(tamed - fitted), weights=weights))
    if not unit > 1e-13 * np.abs(tamed).max():
        raise EstimationError("The model fits the response exactly, so there are no quantiles to estimate.")
    transform, terms = np.empty((0, 0)), []
    if sample.Z.size:
        factor = effects_factor(sample.Z, weights, structure)
        # A resample may hold no row of an effect, whose variance then does not matter.
        factor += np.diag((factor.diagonal() == 0) * (structure != "pdSymm"))
        transform = invert_factor(factor, "random effects", RANK_TOLERANCE)
        terms.append(Term(sample.group_codes, sample.Z @ transform, sample.n_groups, structure))
    problem = Problem(C, tuple(terms), weights, np.ones(len(C)), membership)
    position = np.concatenate((np.arange(p), p + straight, p + wiggly))
    slopes = np.zeros(C.shape[1])
    slopes[n_leading:free] = 1
    return Standardised(problem, y / unit, unit, centre, whitener, slopes, position, transform)
