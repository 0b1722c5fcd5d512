"""Cubic spline bases with the spans and penalties of mgcv's ``tp``, ``cr``, ``cc`` and ``ps``.

The definitions are those of Wood (2017), Generalized Additive Models, 2nd edition, chapter 5. In one
dimension all four are piecewise cubics, so one record holds them all. Each is built in the mixed-model
form: the penalty ignores a constant and a line (a constant alone for ``cc``), and is the plain sum of
squares of the coefficients of the other, wiggly, functions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from qmixed.exceptions import InputError
from qmixed.records import FloatArray, saveable

SMALLEST_K = {"tp": 3, "cr": 3, "cc": 4, "ps": 4}
MAX_THIN_PLATE_KNOTS = 2000
# Below this size, finding all eigenvectors is quicker than finding a few.
_DENSE_EIGEN = 150


@saveable
@dataclass(frozen=True)
class Spline:
    """Piecewise cubic functions of x that continue as straight lines, or repeat if `cyclic`.

    Attributes
    ----------
    origin, width : float
        The pieces are in ``t = (x - origin) / width``.
    breaks : ndarray, shape (b,)
        In t, increasing.
    pieces : ndarray, shape (4, b - 1, k)
        Coefficients of the powers 3, 2, 1 and 0 of the distance from each piece's left break.
    """

    origin: float
    width: float
    breaks: FloatArray
    pieces: FloatArray
    cyclic: bool

    @property
    def n_functions(self) -> int:
        return self.pieces.shape[2]

    def __call__(self, x: FloatArray) -> FloatArray:
        """Evaluate at `x`, shape (n,); the result has shape (n, k)."""
        from scipy.interpolate import PPoly

        t = (x - self.origin) / self.width
        curves = PPoly.construct_fast(
            np.ascontiguousarray(self.pieces), self.breaks, "periodic" if self.cyclic else True
        )
        if self.cyclic:
            return curves(t)
        inside = np.clip(t, self.breaks[0], self.breaks[-1])
        values = curves(inside)
        beyond = np.flatnonzero(t != inside)
        values[beyond] += (t - inside)[beyond, None] * curves(inside[beyond], nu=1)
        return values

    def combine(self, matrix: FloatArray) -> Spline:
        """Return the functions ``self(x) @ matrix``."""
        return replace(self, pieces=self.pieces @ matrix)


def build_spline(kind: str, distinct: FloatArray, k: int, knots: FloatArray | None = None) -> Spline:
    """Return a constant, then a line unless `kind` is "cc", then the wiggly functions.

    Parameters
    ----------
    distinct : ndarray
        The distinct values of the covariate, increasing.
    k : int
        mgcv's basis dimension: there are k functions, or k - 1 for "cc".
    knots : ndarray, optional
        Increasing. For "tp", at least k; for "cr", k; for "cc", k or the two ends of the cycle; for "ps",
        k + 4 or the two ends of the range.
    """
    if kind == "ps":
        return _p_spline(_p_spline_knots(distinct, k, knots))
    if knots is not None and kind == "cc" and len(knots) == 2:
        _check_covered(distinct, knots[0], knots[1])
        distinct, knots = np.union1d(distinct, knots), None
    if knots is None and kind == "tp":
        count = min(len(distinct), max(MAX_THIN_PLATE_KNOTS, k))
        knots = distinct[np.linspace(0, len(distinct) - 1, count).round().astype(int)]
    elif knots is None:
        knots = np.quantile(distinct, np.linspace(0, 1, k))
    elif len(knots) < k or (len(knots) > k and kind != "tp"):
        wanted = {"tp": f"at least k={k}", "cr": f"k={k}", "cc": f"k={k}, or the two ends of the cycle"}[kind]
        raise InputError(f"it has {len(knots)} knots but needs {wanted}")
    origin, width = float(knots[0]), float(knots[-1] - knots[0])
    breaks = (knots - origin) / width
    if kind == "cc":
        return _cyclic(origin, width, breaks)
    curvatures = _thin_plate_curvatures(breaks, k) if kind == "tp" else np.eye(k)[:, 1:-1]
    pieces = _integrate_twice(breaks, _unit_roughness(breaks, curvatures))
    return Spline(origin, width, breaks, np.concatenate((_constant_and_line(breaks), pieces), axis=2), False)


def _check_covered(distinct: FloatArray, low: float, high: float) -> None:
    if distinct[0] < low or distinct[-1] > high:
        raise InputError(
            f"its knots cover {low:g} to {high:g}, but the data run from {distinct[0]:g} to {distinct[-1]:g}"
        )


def _constant_and_line(breaks: FloatArray) -> FloatArray:
    pieces = np.zeros((4, len(breaks) - 1, 2))
    pieces[3, :, 0], pieces[3, :, 1], pieces[2, :, 1] = 1, breaks[:-1], 1
    return pieces


def _integrate_twice(breaks: FloatArray, curvatures: FloatArray) -> FloatArray:
    """Return the pieces of functions whose second derivatives join `curvatures`, shape (b, k), by lines."""
    from scipy.interpolate import PPoly

    lines = np.stack((np.diff(curvatures, axis=0) / np.diff(breaks)[:, None], curvatures[:-1]))
    return PPoly.construct_fast(lines, breaks).antiderivative(2).c


def _unit_roughness(breaks: FloatArray, curvatures: FloatArray) -> FloatArray:
    """Combine second derivatives, shape (b, k), so that the integrals of their products form the identity."""
    gaps = np.diff(breaks)[:, None]
    # Two Gauss points a piece integrate the products exactly.
    middle, half = (curvatures[1:] + curvatures[:-1]) / 2, np.diff(curvatures, axis=0) / np.sqrt(12)
    at_points = np.vstack((middle - half, middle + half)) * np.sqrt(np.vstack((gaps, gaps)) / 2)
    return np.linalg.solve(np.transpose(np.linalg.qr(at_points, mode="r")), curvatures.T).T


def _cyclic(origin: float, width: float, breaks: FloatArray) -> Spline:
    from scipy.linalg import null_space

    curvatures = np.eye(len(breaks) - 1)[np.r_[: len(breaks) - 1, 0]]
    # The slope returns to its first value only if the second derivative integrates to zero.
    curvatures = curvatures @ null_space(np.atleast_2d(np.trapezoid(curvatures, breaks, axis=0)))
    pieces = _integrate_twice(breaks, _unit_roughness(breaks, curvatures))
    straight = _constant_and_line(breaks)
    rise = np.polyval(pieces[:, -1], breaks[-1] - breaks[-2])
    pieces = pieces - straight[:, :, 1:] * rise
    return Spline(origin, width, breaks, np.concatenate((straight[:, :, :1], pieces), axis=2), True)


def _distance_kernel(points: FloatArray, power: int) -> Callable[[FloatArray], FloatArray]:
    """Return multiplication by ``abs(points[:, None] - points) ** power``, an odd power, in linear time."""
    rising = np.vander(points - points[len(points) // 2], power + 1, increasing=True).T.copy()
    falling = rising[::-1] * [[comb(power, degree) * (-1) ** degree] for degree in range(power + 1)]

    def multiply(vector: FloatArray) -> FloatArray:
        # Expanded binomially, the terms before a point are added and those after it subtracted.
        running = np.cumsum(rising * vector, axis=1)
        return np.einsum("dn,dn->n", falling, 2 * running - running[:, -1:])

    return multiply


def _thin_plate_curvatures(knots: FloatArray, k: int) -> FloatArray:
    """Return second derivatives at the knots, shape (b, k - 2), that span Wood's (2003) low-rank spline.

    Its functions are sums of ``|x - knot|^3`` whose weights lie in the leading k eigenvectors of that
    kernel's matrix, and are orthogonal to a constant and a line.
    """
    from scipy.linalg import null_space
    from scipy.sparse.linalg import LinearOperator, eigsh

    size = len(knots)
    if size <= max(_DENSE_EIGEN, 3 * k):
        values, vectors = np.linalg.eigh(np.abs(knots[:, None] - knots) ** 3)
        leading = vectors[:, np.argsort(-np.abs(values))[:k]]
    else:
        kernel = LinearOperator((size, size), _distance_kernel(knots, 3), dtype=float)
        leading = eigsh(kernel, k, v0=np.random.default_rng(0).standard_normal(size))[1]
    weights = leading @ null_space(np.vander(knots, 2).T @ leading)
    return np.apply_along_axis(_distance_kernel(knots, 1), 0, weights)


def _p_spline_knots(distinct: FloatArray, k: int, knots: FloatArray | None) -> FloatArray:
    if knots is not None and len(knots) == k + 4:
        _check_covered(distinct, knots[3], knots[-4])
        return knots
    if knots is not None and len(knots) != 2:
        raise InputError(f"it has {len(knots)} knots but needs k + 4 = {k + 4}, or the two ends of the range")
    low, high = (distinct if knots is None else knots)[[0, -1]]
    _check_covered(distinct, low, high)
    margin = 0.001 * (high - low)
    return low - margin + (high - low + 2 * margin) / (k - 3) * np.arange(-3, k + 1)


def _p_spline(knots: FloatArray) -> Spline:
    """Return cubic B-splines combined so that the wiggly coefficients are their second differences."""
    from scipy.interpolate import BSpline

    k = len(knots) - 4
    origin, width = float(knots[3]), float(knots[-4] - knots[3])
    scaled = (knots - origin) / width
    position = np.arange(k, dtype=float)
    ramps = np.maximum(position[:, None] - position[1:-1], 0)
    curves = BSpline(scaled, np.column_stack((np.ones(k), position, ramps)), 3)
    breaks = scaled[3:-3]
    pieces = np.stack(
        [curves(breaks[:-1], nu=order) / factorial for order, factorial in ((3, 6), (2, 2), (1, 1), (0, 1))]
    )
    return Spline(origin, width, breaks, pieces, False)
