"""The integral of a group's likelihood along one random effect, in closed form.

The check loss is linear in the effect between the points where a residual changes sign, so the integrand is
made of pieces of normal densities, or of exponentials for a Laplace effect. Residuals and loadings are in
units of the scale, and effects have unit variance.

Eight lines are integrated at once, one to a lane: eight groups, or eight nodes of one group. The work array
has shape (rows, FIELDS, WIDTH), so the vector of field f in row j starts at ``j * STRIDE + f * WIDTH``.
"""

import math

import numpy as np

from qmixed.kernels.jit import bare_kernel, kernel
from qmixed.kernels.lanes import (
    WIDTH,
    Lanes,
    as_lanes,
    by_sign,
    exp_of_negative,
    larger,
    load,
    smaller,
    store,
    total,
)
from qmixed.kernels.normal_tail import LOG_ROOT_TWO_PI, tail_moments
from qmixed.records import FloatArray, IntArray

#: Two inputs and two outputs by row; the rest is by sorted break.
RESIDUAL, LOADING, SIGN, SIGN_TIMES_EFFECT, _BREAK, _ROW, _BEND, _DROP, _MASS, _FIRST = range(10)
FIELDS = 10
STRIDE = FIELDS * WIDTH

#: A Laplace density of unit variance is ``exp(-check_loss(LAPLACE_LOADING * v, 0.5)) / sqrt(2)``.
LAPLACE_LOADING = math.sqrt(8.0)
LOG_ROOT_TWO = 0.5 * math.log(2.0)

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The integrand is log-concave, so nothing counts once its logarithm has dropped this far.
_NEGLIGIBLE_DROP = 36.0
# Differences of tails cancel on a piece narrower than this; a series takes over.
_NARROW = 0.01
# A row that the effect does not touch has its break very far away, but nearer than the end of the line.
_TINY_LOADING = 1e-50
_END = 1e100


@bare_kernel
def _sort_breaks(work: FloatArray, n: int) -> None:
    """Sort each lane by Batcher's merge exchange (Knuth, algorithm 5.2.2M), which needs no branches."""
    top = 1
    while 2 * top < n:
        top *= 2
    bit = top
    while bit > 0:
        merging, wanted, distance = top, 0, bit
        while True:
            i = wanted
            while i < n - distance:
                low = i * STRIDE + _BREAK * WIDTH
                high = low + distance * STRIDE
                a, b = load(work, low), load(work, high)
                row_a, row_b = load(work, low + WIDTH), load(work, high + WIDTH)
                store(work, low, by_sign(b - a, b, a))
                store(work, high, by_sign(b - a, a, b))
                store(work, low + WIDTH, by_sign(b - a, row_b, row_a))
                store(work, high + WIDTH, by_sign(b - a, row_a, row_b))
                i += 1
                i += (i & bit) ^ wanted
            if merging == bit:
                break
            distance, merging, wanted = merging - bit, merging // 2, bit
        bit //= 2


@bare_kernel
def _narrow_piece(rate: Lanes, curvature: float, width: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Integrate ``u**k * exp(-rate u - curvature u**2 / 2)`` from 0 to a small `width`, for k = 0, 1, 2."""
    a, b = rate * width, curvature * width * width
    c2 = (a * a - b) * (1 / 2)
    c3 = (b - c2) * a * (1 / 3)
    c4 = (a * c3 + b * c2) * (-1 / 4)
    c5 = (a * c4 + b * c3) * (-1 / 5)
    mass = 1.0 - a * (1 / 2) + c2 * (1 / 3) + c3 * (1 / 4) + c4 * (1 / 5) + c5 * (1 / 6)
    first = 1 / 2 - a * (1 / 3) + c2 * (1 / 4) + c3 * (1 / 5) + c4 * (1 / 6) + c5 * (1 / 7)
    second = 1 / 3 - a * (1 / 4) + c2 * (1 / 5) + c3 * (1 / 6) + c4 * (1 / 7) + c5 * (1 / 8)
    return mass * width, first * width * width, second * width * width * width


@bare_kernel
def _moments_about_mode(
    place: Lanes, height: Lanes, m0: Lanes, m1: Lanes, m2: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Move moments about a point at `place`, where the integrand has this `height`, to the mode."""
    first = m1 + place * m0
    return height * m0, height * first, height * (m2 + place * (m1 + first))


@bare_kernel
def _beyond(
    place: Lanes, height: Lanes, rate: Lanes, side: Lanes, curvature: float
) -> tuple[Lanes, Lanes, Lanes]:
    """Integrate a piece's own formula from `place` to infinity on this `side`, -1 or 1, of the mode."""
    rate = larger(side * rate, 0.0)
    if curvature > 0.0:
        m0, m1, m2 = tail_moments(rate)
    else:
        m0 = 1.0 / rate
        m1 = m0 * m0
        m2 = 2.0 * m1 * m0
    return _moments_about_mode(place, height, side * m0, m1, side * m2)


@bare_kernel
def _add_pieces(work: FloatArray, n: int, curvature: float, first_rate: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Sum the pieces' moments about the mode from left to right, leaving the running sums at each break.

    Breaks are measured from the mode. Left of them all, the log integrand falls at the rate
    ``first_rate + curvature t``.
    """
    mass = first = second = height = as_lanes(0.0)
    place, offset = as_lanes(-_END), first_rate
    for k in range(n + 1):
        at = k * STRIDE
        next_place, drop = load(work, at + _BREAK * WIDTH), load(work, at + _DROP * WIDTH)
        next_height = by_sign(drop - _NEGLIGIBLE_DROP, exp_of_negative(0.0 - drop), 0.0)
        side, next_side = by_sign(place, -1.0, 1.0), by_sign(0.0 - next_place, 1.0, -1.0)
        # A piece that spans the mode is the whole normal curve less its two tails.
        whole = larger(next_side - side, 0.0) * (0.5 * _ROOT_TWO_PI * curvature)
        if total(height + next_height + whole) > 0.0:
            rate, width = offset + curvature * place, next_place - place
            a0, a1, a2 = _beyond(place, height, rate, side, curvature)
            b0, b1, b2 = _beyond(
                next_place, next_height, offset + curvature * next_place, next_side, curvature
            )
            s0, s1, s2 = _narrow_piece(rate, curvature, width)
            s0, s1, s2 = _moments_about_mode(place, height, s0, s1, s2)
            narrow = width * (larger(rate, 0.0 - rate) + curvature) - _NARROW
            mass = mass + by_sign(narrow, s0, a0 - b0 + whole)
            first = first + by_sign(narrow, s1, a1 - b1)
            second = second + by_sign(narrow, s2, a2 - b2 + whole)
        store(work, at + _MASS * WIDTH, mass)
        store(work, at + _FIRST * WIDTH, first)
        place, height, offset = next_place, next_height, offset + load(work, at + _BEND * WIDTH)
    return mass, first, second


@bare_kernel
def _find_mode(work: FloatArray, n: int, curvature: float, first_slope: Lanes) -> Lanes:
    """Return the mode, measure the breaks from it, and record how far the log integrand drops to each."""
    mode, slope = as_lanes(-_END), first_slope
    for k in range(n + 1):
        place = load(work, k * STRIDE + _BREAK * WIDTH)
        mode = larger(mode, smaller(place, slope) if curvature > 0.0 else by_sign(0.0 - slope, place, mode))
        slope = slope - load(work, k * STRIDE + _BEND * WIDTH)
    # Each side is summed outwards, so that distant breaks cost the near ones no precision.
    drop = previous = as_lanes(0.0)
    rate = curvature * mode - first_slope
    for k in range(n + 1):
        at = k * STRIDE
        place = load(work, at + _BREAK * WIDTH) - mode
        store(work, at + _BREAK * WIDTH, place)
        place = larger(place, 0.0)
        drop = drop + (place - previous) * (rate + 0.5 * curvature * (place + previous))
        store(work, at + _DROP * WIDTH, drop)
        previous, rate = place, rate + load(work, at + _BEND * WIDTH)
    drop = previous = as_lanes(0.0)
    for k in range(n - 1, -1, -1):
        at = k * STRIDE
        place = smaller(load(work, at + _BREAK * WIDTH), 0.0)
        drop = drop + (place - previous) * (rate + 0.5 * curvature * (place + previous))
        store(work, at + _DROP * WIDTH, drop + load(work, at + _DROP * WIDTH))
        previous, rate = place, rate - load(work, at + _BEND * WIDTH)
    return mode


@bare_kernel
def integrate_lines(
    work: FloatArray, n: int, n_data: int, tau: float, curvature: float
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Integrate ``exp(-curvature t**2 / 2 - sum(check_loss(residual - loading t)))`` over t, in each lane.

    Parameters
    ----------
    work : ndarray, shape (more than n, FIELDS, WIDTH)
        Holds the residuals and loadings. It receives the posterior means of each row's sign score,
        ``tau - (residual - loading t < 0)``, and of that score times t.
    n, n_data : int
        The first `n_data` of the n rows are at the quantile `tau`, and the rest at the median.
    tau : float
    curvature : float
        1 for a normal effect; 0 if a Laplace density is among the rows.

    Returns
    -------
    The log of the integrand's peak, the integral over the peak, and the mean and variance of t.
    """
    slope = as_lanes(0.0)
    for j in range(n):
        at = j * STRIDE
        loading = load(work, at + LOADING * WIDTH)
        loading = by_sign(larger(loading, 0.0 - loading) - _TINY_LOADING, _TINY_LOADING, loading)
        store(work, at + LOADING * WIDTH, loading)
        store(work, at + _BREAK * WIDTH, load(work, at + RESIDUAL * WIDTH) / loading)
        store(work, at + _ROW * WIDTH, as_lanes(float(j)))
        slope = slope + (tau if j < n_data else 0.5) * loading - smaller(loading, 0.0)
    _sort_breaks(work, n)
    for k in range(n):
        for lane in range(WIDTH):
            work[k, _BEND, lane] = abs(work[np.uint32(work[k, _ROW, lane]), LOADING, lane])
    store(work, n * STRIDE + _BREAK * WIDTH, as_lanes(_END))
    store(work, n * STRIDE + _BEND * WIDTH, as_lanes(0.0))

    mode = _find_mode(work, n, curvature, slope)
    mass, first, second = _add_pieces(work, n, curvature, curvature * mode - slope)
    for k in range(n):
        for lane in range(WIDTH):
            row = np.uint32(work[k, _ROW, lane])
            work[row, SIGN, lane] = work[k, _MASS, lane]
            work[row, SIGN_TIMES_EFFECT, lane] = work[k, _FIRST, lane]

    share = 1.0 / mass
    shift = first * share
    mean, log_peak = mode + shift, -0.5 * curvature * mode * mode
    for j in range(n):
        at, level = j * STRIDE, tau if j < n_data else 0.5
        loading = load(work, at + LOADING * WIDTH)
        residual = load(work, at + RESIDUAL * WIDTH) - loading * mode
        log_peak = log_peak - (level * residual - smaller(residual, 0.0))
        below = load(work, at + SIGN * WIDTH) * share
        first_below = load(work, at + SIGN_TIMES_EFFECT * WIDTH) * share + mode * below
        # With a negative loading the residual is negative below its break, and otherwise above it.
        store(work, at + SIGN * WIDTH, level - by_sign(loading, below, 1.0 - below))
        store(
            work,
            at + SIGN_TIMES_EFFECT * WIDTH,
            level * mean - by_sign(loading, first_below, mean - first_below),
        )
    return log_peak, mass, mean, second * share - shift * shift


@kernel
def integrate_one_effect(
    residuals: FloatArray,
    loadings: FloatArray,
    offsets: IntArray,
    largest: int,
    tau: float,
    laplace: bool,
    by_size: IntArray,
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
        Whether v is Laplace and not normal.
    by_size : ndarray, shape (m,)
        The groups from the largest to the smallest, so that those that share the lanes need little padding.
    log_integrals : ndarray, shape (m,)
        Output.
    residual_slopes, loading_slopes : ndarray, shapes (n,) and (n, 1)
        Output: the derivatives of `log_integrals`.
    means, covariances : ndarray, shapes (m, 1) and (m, 1, 1)
        Output: the posterior moments of v.
    """
    work, results = np.empty((largest + 2, FIELDS, WIDTH)), np.empty((4, WIDTH))
    m = len(by_size)
    for batch in range(0, m, WIDTH):
        n_data = offsets[by_size[batch] + 1] - offsets[by_size[batch]]
        for j in range(n_data + 1):
            store(work, j * STRIDE + RESIDUAL * WIDTH, as_lanes(0.0))
            store(work, j * STRIDE + LOADING * WIDTH, as_lanes(0.0 if j < n_data else LAPLACE_LOADING))
        for lane in range(min(WIDTH, m - batch)):
            group = by_size[batch + lane]
            start = np.uint64(offsets[group])
            for i in range(np.uint64(offsets[group + 1]) - start):
                work[i, RESIDUAL, lane], work[i, LOADING, lane] = residuals[start + i], loadings[start + i, 0]
        log_peak, mass, mean, variance = integrate_lines(work, n_data + laplace, n_data, tau, 1.0 - laplace)
        store(results, 0, log_peak - (LOG_ROOT_TWO if laplace else LOG_ROOT_TWO_PI))
        store(results, WIDTH, mass)
        store(results, 2 * WIDTH, mean)
        store(results, 3 * WIDTH, variance)
        for lane in range(min(WIDTH, m - batch)):
            group = by_size[batch + lane]
            log_integrals[group] = results[0, lane] + math.log(results[1, lane])
            means[group, 0], covariances[group, 0, 0] = results[2, lane], results[3, lane]
            start = np.uint64(offsets[group])
            for i in range(np.uint64(offsets[group + 1]) - start):
                residual_slopes[start + i] = -work[i, SIGN, lane]
                loading_slopes[start + i, 0] = work[i, SIGN_TIMES_EFFECT, lane]
