"""The distribution of the errors: a mixture of normals that moves with the covariates, and a Student tail.

With c the standardised spread covariates, normal component k has the mean ``exp(c'd) c'g_k`` and the standard
deviation ``exp(c'd) exp(c'h_k)``, plus a floor. So d moves the spread, and g and h move the shape. The tail
has a fixed scale and, unless there are outliers, next to no weight. It bounds the influence of any row.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from qmixed.kernels.mixture import TAIL_SCALE
from qmixed.records import FloatArray, saveable

# The least width of a component, relative to the spread: a narrower one would fall between the nodes.
_LEAST_WIDTH = 0.15
_LARGEST_LOG = 30.0


def normal_density(t: FloatArray) -> FloatArray:
    return np.exp(-0.5 * np.minimum(t * t, 1000)) / np.sqrt(2 * np.pi)


def tail_cdf(errors: FloatArray) -> FloatArray:
    t = errors / TAIL_SCALE
    radius = np.sqrt(2 + t * t)
    beyond = 1 / (radius * (radius + np.abs(t)))
    return np.where(t < 0, beyond, 1 - beyond)


def tail_density(errors: FloatArray) -> FloatArray:
    square = 2 + (errors / TAIL_SCALE) ** 2
    return 1 / (TAIL_SCALE * square * np.sqrt(square))


def tail_quantile(p: FloatArray) -> FloatArray:
    return TAIL_SCALE * (2 * p - 1) / np.sqrt(2 * p * (1 - p))


@saveable
@dataclass(frozen=True)
class ErrorMixture:
    """The parameters, in working units.

    Attributes
    ----------
    spread : ndarray, shape (c - 1,)
        d, for the covariates after the constant.
    shifts, log_widths : ndarray, shape (K, s)
        g and h, for the first s covariates. The shifts average zero, so the errors have mean zero.
    shares : ndarray, shape (K + 1,)
        The weights, the tail's last.
    floor : float
        A variance added to each component, so that none can settle on tied values.
    """

    spread: FloatArray
    shifts: FloatArray
    log_widths: FloatArray
    shares: FloatArray
    floor: float

    def at(self, C: FloatArray, noise: FloatArray | float = 0.0) -> RowErrors:
        """Return the errors of rows with the covariates `C`, (n, c), plus normal `noise` of that variance."""
        shaping = C[:, : self.shifts.shape[1]].T
        spreads = np.exp(np.minimum(C[:, 1:] @ self.spread, _LARGEST_LOG))
        components = np.empty((4, len(self.shifts), len(C)))
        means, precisions, whole, own = components
        np.multiply(self.shifts @ shaping, spreads, out=means)
        np.multiply(np.exp(2 * np.minimum(self.log_widths @ shaping, _LARGEST_LOG)), spreads**2, out=own)
        np.add(own, (_LEAST_WIDTH * spreads) ** 2, out=whole)
        np.divide(1, np.sqrt(whole + (self.floor + noise)), out=precisions)
        return RowErrors(components, spreads, self.shares)


@dataclass(frozen=True)
class RowErrors:
    """The errors of n rows, as `kernels.mixture` takes them. Values have the shape (..., n)."""

    components: FloatArray
    spreads: FloatArray
    shares: FloatArray

    @property
    def means(self) -> FloatArray:
        return self.components[0]

    @property
    def variances(self) -> FloatArray:
        """The variance of each normal component, shape (K, n)."""
        return self.components[1] ** -2

    @property
    def variance(self) -> FloatArray:
        """The variance of each row's error, without the tail."""
        return self.shares[:-1] @ (self.means**2 + self.variances) / self.shares[:-1].sum()

    def take(self, rows: slice | np.ndarray) -> RowErrors:
        return RowErrors(np.ascontiguousarray(self.components[..., rows]), self.spreads[rows], self.shares)

    def widened(self, variance: FloatArray) -> RowErrors:
        """Add independent normal noise; the tail is too wide to feel it."""
        components = self.components.copy()
        components[1] = 1 / np.sqrt(self.variances + variance)
        return RowErrors(components, self.spreads, self.shares)

    def _standardised(self, values: FloatArray) -> FloatArray:
        return (values[..., None, :] - self.means) * self.components[1]

    def cdf(self, values: FloatArray, sides: FloatArray | float = -1.0) -> FloatArray:
        """Return the chance of lying below `values`, or above them where `sides` is 1."""
        normal = self.shares[:-1] @ ndtr(-sides * self._standardised(values))
        return normal + self.shares[-1] * tail_cdf(-sides * values)

    def density(self, values: FloatArray) -> FloatArray:
        normal = self.shares[:-1] @ (normal_density(self._standardised(values)) * self.components[1])
        return normal + self.shares[-1] * tail_density(values)

    def cdf_slopes(self, values: FloatArray, sides: FloatArray | float = -1.0) -> FloatArray:
        """Return the derivative of `cdf` in each of the kernels' predictors, shape (..., 2 + 3 K, n)."""
        means, precisions, whole, own = self.components
        t, shares = self._standardised(values), self.shares[:-1, None]
        first = sides * shares * normal_density(t) * precisions
        second, parts = first * t * precisions, shares * ndtr(-sides * t)
        location = first.sum(axis=-2) + sides * self.shares[-1] * tail_density(values)
        whole_cdf = parts.sum(axis=-2) + self.shares[-1] * tail_cdf(-sides * values)
        leading = np.stack([location, (means * first + whole * second).sum(axis=-2)], axis=-2)
        by_weight = parts - shares * whole_cdf[..., None, :]
        return np.concatenate([leading, self.spreads * first, own * second, by_weight], axis=-2)
