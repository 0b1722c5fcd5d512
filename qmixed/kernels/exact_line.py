"""The integral of a group's likelihood along one random effect, in closed form.

The check loss is linear in the effect between the points where a residual changes sign, so the integrand is
made of pieces of normal densities, or of exponentials under a Laplace law. Residuals and loadings are in
units of the scale, and effects have unit variance.
"""

import math

import numpy as np

from qmixed.kernels.jit import kernel
from qmixed.kernels.normal_tail import LOG_ROOT_TWO_PI, tail_moments
from qmixed.records import FloatArray, IntArray

#: The rows of the work array of `integrate_line`: three inputs, two outputs and scratch space.
RESIDUAL, LOADING, LEVEL, SIGN, SIGN_TIMES_EFFECT, _BREAK = range(6)
WORK_ROWS = 6

#: A Laplace density of unit variance is ``exp(-check_loss(LAPLACE_LOADING * v, 0.5)) / sqrt(2)``.
LAPLACE_LOADING = math.sqrt(8.0)
LOG_ROOT_TWO = 0.5 * math.log(2.0)

# The integrand is log-concave, so nothing counts once its logarithm has dropped this far.
_NEGLIGIBLE_DROP = 34.0
# Differences of tails cancel on a piece narrower than this; a series takes over.
_NARROW = 0.01
_TINY_LOADING = 1e-100


@kernel
def sort_keys(work: FloatArray, row: int, order: IntArray, n: int) -> None:
    """Sort ``work[row, :n]`` and `order` alike: by insertion if nearly sorted, else by Shell's method."""
    gap, moves_left = 1, 12 * n
    while gap > 0:
        for position in range(gap, n):
            key, index, slot = work[row, position], order[position], position
            while slot >= gap and work[row, slot - gap] > key:
                work[row, slot], order[slot] = work[row, slot - gap], order[slot - gap]
                slot -= gap
            work[row, slot], order[slot] = key, index
            moves_left -= position - slot
            if moves_left < 0:
                break
        if moves_left < 0:
            moves_left = 1 << 62
            while gap < n:
                gap = 3 * gap + 1
        gap //= 3


@kernel
def _narrow_piece(rate: float, curvature: float, width: float) -> tuple[float, float, float]:
    """Integrate ``u**k * exp(-rate u - curvature u**2 / 2)`` from 0 to a small `width`, for k = 0, 1, 2."""
    a, b = rate * width, curvature * width * width
    c2 = (a * a - b) * (1 / 2)
    c3 = (b - c2) * a * (1 / 3)
    c4 = (a * c3 + b * c2) * (-1 / 4)
    c5 = (a * c4 + b * c3) * (-1 / 5)
    mass = 1 - a * (1 / 2) + c2 * (1 / 3) + c3 * (1 / 4) + c4 * (1 / 5) + c5 * (1 / 6)
    first = 1 / 2 - a * (1 / 3) + c2 * (1 / 4) + c3 * (1 / 5) + c4 * (1 / 6) + c5 * (1 / 7)
    second = 1 / 3 - a * (1 / 4) + c2 * (1 / 5) + c3 * (1 / 6) + c4 * (1 / 7) + c5 * (1 / 8)
    return mass * width, first * width * width, second * width * width * width


@kernel
def _tail(rate: float, curvature: float) -> tuple[float, float, float]:
    """The same integrals from 0 to infinity; `curvature` is 0 or 1."""
    if curvature > 0.0:
        return tail_moments(rate)
    length = 1.0 / rate
    return length, length * length, 2.0 * length * length * length


@kernel
def integrate_line(work: FloatArray, order: IntArray, n: int, curvature: float) -> tuple[float, float, float]:
    """Integrate ``exp(-curvature t**2 / 2 - sum(check_loss(residual - loading t, level)))`` over t.

    Parameters
    ----------
    work : ndarray, shape (WORK_ROWS, at least n)
        Holds the residuals, loadings and quantile levels. It receives the posterior means of each row's sign
        score ``level - (residual - loading t < 0)``, and of that score times t.
    order : ndarray, shape (at least n,)
        A permutation of the rows, left sorted by break point so that the next call has little to do.
    n : int
    curvature : float
        1 for a normal effect; 0 if a Laplace law is among the rows.

    Returns
    -------
    The logarithm of the integral, and the mean and variance of t.
    """
    slope = 0.0
    for k in range(n):
        j = order[k]
        loading = work[LOADING, j]
        if abs(loading) < _TINY_LOADING:
            loading = work[LOADING, j] = _TINY_LOADING
        work[_BREAK, k] = work[RESIDUAL, j] / loading
        slope += work[LEVEL, j] * loading - min(loading, 0.0)
    sort_keys(work, _BREAK, order, n)

    split = 0
    while split < n and slope > curvature * work[_BREAK, split]:
        slope -= abs(work[LOADING, order[split]])
        split += 1
    mode = slope
    if split > 0 and (curvature == 0.0 or work[_BREAK, split - 1] > slope):
        mode = work[_BREAK, split - 1]

    # Walk outwards from the mode, leaving at each break the signed mass and first moment passed so far.
    left_mass = left_first = mass = first = second = 0.0
    for side in range(-1, 2, 2):
        left_mass, left_first = mass, first
        mass = first = distance = drop = 0.0
        height = 1.0
        rate = side * (curvature * mode - slope)
        k = split if side > 0 else split - 1
        while True:
            inside = 0 <= k < n
            width = side * (work[_BREAK, k] - mode) - distance if inside else 1e150
            if width > 0.0 and height > 0.0:
                rate = max(rate, 0.0)
                drop += width * (rate + 0.5 * curvature * width)
                next_height = math.exp(-drop) if drop < _NEGLIGIBLE_DROP else 0.0
                if width * (rate + curvature) < _NARROW:
                    m0, m1, m2 = _narrow_piece(rate, curvature, width)
                    m0, m1, m2 = height * m0, height * m1, height * m2
                else:
                    m0, m1, m2 = _tail(rate, curvature)
                    m0, m1, m2 = height * m0, height * m1, height * m2
                    if next_height > 0.0:
                        t0, t1, t2 = _tail(rate + curvature * width, curvature)
                        m0 -= next_height * t0
                        m1 -= next_height * (t1 + width * t0)
                        m2 -= next_height * (t2 + width * (2.0 * t1 + width * t0))
                mass += m0
                first += m1 + distance * m0
                second += m2 + distance * (2.0 * m1 + distance * m0)
                distance += width
                rate += curvature * width
                height = next_height
            if not inside:
                break
            j = order[k]
            rate += abs(work[LOADING, j])
            work[SIGN, j], work[SIGN_TIMES_EFFECT, j] = side * mass, first
            k += side

    total = left_mass + mass
    share = 1.0 / total
    shift = (first - left_first) * share
    mean = mode + shift
    log_peak = -0.5 * curvature * mode * mode
    for j in range(n):
        level, loading = work[LEVEL, j], work[LOADING, j]
        residual = work[RESIDUAL, j] - loading * mode
        log_peak -= level * residual - min(residual, 0.0)
        below = (left_mass + work[SIGN, j]) * share
        first_below = (work[SIGN_TIMES_EFFECT, j] - left_first) * share + mode * below
        # With a positive loading the residual is negative above its break.
        positive = 1.0 if loading > 0.0 else 0.0
        work[SIGN, j] = level - positive + (2.0 * positive - 1.0) * below
        work[SIGN_TIMES_EFFECT, j] = (level - positive) * mean + (2.0 * positive - 1.0) * first_below
    return log_peak + math.log(total), mean, second * share - shift * shift


@kernel
def integrate_one_effect(
    residuals: FloatArray,
    loadings: FloatArray,
    offsets: IntArray,
    largest: int,
    tau: float,
    laplace: bool,
    orders: IntArray,
    log_integrals: FloatArray,
    residual_slopes: FloatArray,
    loading_slopes: FloatArray,
    means: FloatArray,
    covariances: FloatArray,
) -> None:
    """Average ``exp(-sum(check_loss(residuals - loadings v, tau)))`` over one effect v, for each group.

    Parameters
    ----------
    residuals : ndarray, shape (n,)
    loadings : ndarray, shape (n, 1)
    offsets : ndarray, shape (m + 1,)
    largest : int
        No group has more rows.
    tau : float
    laplace : bool
        Whether v has the Laplace law and not the normal.
    orders : ndarray, shape (n + m,)
        Each group's order of breaks, with room for one more; zeros at first, then kept between calls.
    log_integrals : ndarray, shape (m,)
        Output.
    residual_slopes, loading_slopes : ndarray, shapes (n,) and (n, 1)
        Output: the derivatives of `log_integrals`.
    means, covariances : ndarray, shapes (m, 1) and (m, 1, 1)
        Output: the posterior moments of v.
    """
    work = np.empty((WORK_ROWS, largest + 1))
    order = np.empty(largest + 1, np.int64)
    for group in range(len(log_integrals)):
        start = offsets[group]
        size = offsets[group + 1] - start
        n = size + 1 if laplace else size
        for j in range(size):
            work[RESIDUAL, j], work[LOADING, j] = residuals[start + j], loadings[start + j, 0]
            work[LEVEL, j] = tau
        work[RESIDUAL, size], work[LOADING, size], work[LEVEL, size] = 0.0, LAPLACE_LOADING, 0.5
        # Stored as displacements, so that zeros are the identity.
        for k in range(n):
            order[k] = k + orders[start + group + k]
        log_integral, mean, variance = integrate_line(work, order, n, 0.0 if laplace else 1.0)
        for k in range(n):
            orders[start + group + k] = order[k] - k
        log_integrals[group] = log_integral - (LOG_ROOT_TWO if laplace else LOG_ROOT_TWO_PI)
        means[group, 0], covariances[group, 0, 0] = mean, variance
        for j in range(size):
            residual_slopes[start + j] = -work[SIGN, j]
            loading_slopes[start + j, 0] = work[SIGN_TIMES_EFFECT, j]
