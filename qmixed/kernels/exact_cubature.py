"""The integral of a group's likelihood over several random effects.

One direction is integrated in closed form, and the others by a rule placed on the normal posterior that the
group's sites imply. That posterior moves with the parameters while the sites stay fixed. The derivatives
include the movement, so they are exactly those of the computed value, and their error stays small whether
the data or the distribution of the effects dominates the posterior.
"""

import math

import numpy as np

from qmixed.kernels.exact_line import (
    FIELDS,
    LOADING,
    LOG_ROOT_TWO,
    RESIDUAL,
    SIGN,
    SIGN_TIMES_EFFECT,
    STRIDE,
    integrate_lines,
)
from qmixed.kernels.exact_sites import load_group, normal_posterior
from qmixed.kernels.jit import bare_kernel, kernel, optimise_for_size
from qmixed.kernels.lanes import WIDTH, as_lanes, exp_of_negative, load, store, total
from qmixed.kernels.normal_tail import LOG_ROOT_TWO_PI
from qmixed.records import FloatArray, IntArray


@bare_kernel
def _reflect(vectors: FloatArray, count: int, mirrors: FloatArray, group: int) -> None:
    """Reflect the first `count` columns of `vectors` in the group's mirror."""
    optimise_for_size()
    for j in range(count):
        inner = 0.0
        for a in range(mirrors.shape[1]):
            inner += mirrors[group, a] * vectors[a, j]
        for a in range(mirrors.shape[1]):
            vectors[a, j] -= 2.0 * inner * mirrors[group, a]


@bare_kernel
def _sum_over_nodes(
    columns: FloatArray,
    n: int,
    n_data: int,
    tau: float,
    curvature: float,
    mean: FloatArray,
    root: FloatArray,
    nodes: FloatArray,
    work: FloatArray,
    deviations: FloatArray,
    sums: FloatArray,
    signs: FloatArray,
    moments: FloatArray,
) -> float:
    """Return the log of the rule's sum, and write posterior means.

    With d the effects less `mean`, followed by a one, ``signs[:, j]`` receives the mean of d times row j's
    sign score, and `moments`, shape (q + 1, q + 1), the mean of ``outer(d, d)``. Three arrays are scratch
    space: `work`, `deviations` (q + 1, WIDTH), and `sums` (at least n + q + 1, q + 1, WIDTH).
    """
    optimise_for_size()
    q = len(mean)
    stride = (q + 1) * WIDTH
    first_moment = n * stride
    used = first_moment + (q + 1) * stride
    for at in range(0, used, WIDTH):
        store(sums, at, as_lanes(0.0))
    for j in range(n):
        store(work, j * STRIDE + LOADING * WIDTH, as_lanes(columns[0, j]))
    store(deviations, q * WIDTH, as_lanes(1.0))
    reference = -1e300
    for batch in range(0, nodes.size, q * WIDTH):
        log_term = load(nodes, batch)
        for j in range(n):
            store(work, j * STRIDE + RESIDUAL * WIDTH, as_lanes(columns[q, j]))
        for a in range(1, q):
            deviation = as_lanes(0.0)
            for b in range(a, q):
                deviation = deviation + root[a, b] * load(nodes, batch + b * WIDTH)
            store(deviations, a * WIDTH, deviation)
            effect = mean[a] + deviation
            log_term = log_term - 0.5 * curvature * effect * effect
            for j in range(n):
                at = j * STRIDE + RESIDUAL * WIDTH
                store(work, at, load(work, at) - columns[a, j] * effect)
        log_peak, mass, line_mean, line_variance = integrate_lines(work, n, n_data, tau, curvature)
        log_term = log_term + log_peak
        store(deviations, 0, log_term)
        highest = reference
        for lane in range(WIDTH):
            highest = max(highest, deviations[0, lane])
        if highest > reference:
            factor, reference = math.exp(reference - highest - 20.0), highest + 20.0
            for at in range(0, used, WIDTH):
                store(sums, at, load(sums, at) * factor)
        weight = mass * exp_of_negative(log_term - reference)
        store(deviations, 0, line_mean - mean[0])
        store(sums, first_moment, load(sums, first_moment) + weight * line_variance)
        for j in range(n):
            sign = load(work, j * STRIDE + SIGN * WIDTH)
            along_line = load(work, j * STRIDE + SIGN_TIMES_EFFECT * WIDTH) - mean[0] * sign
            store(sums, j * stride, load(sums, j * stride) + weight * along_line)
            for a in range(1, q + 1):
                at = j * stride + a * WIDTH
                store(sums, at, load(sums, at) + weight * sign * load(deviations, a * WIDTH))
        for a in range(q + 1):
            weighted = weight * load(deviations, a * WIDTH)
            for b in range(a, q + 1):
                at = first_moment + a * stride + b * WIDTH
                store(sums, at, load(sums, at) + weighted * load(deviations, b * WIDTH))
    integral = total(load(sums, used - WIDTH))
    share = 1.0 / integral
    for a in range(q + 1):
        for j in range(n):
            signs[a, j] = total(load(sums, j * stride + a * WIDTH)) * share
        for b in range(a, q + 1):
            moments[a, b] = moments[b, a] = total(load(sums, first_moment + a * stride + b * WIDTH)) * share
    return reference + math.log(integral)


@bare_kernel
def _node_sensitivity(
    columns: FloatArray,
    n: int,
    curvature: float,
    mean: FloatArray,
    root: FloatArray,
    signs: FloatArray,
    moments: FloatArray,
    stein: FloatArray,
    sensitivity: FloatArray,
) -> None:
    """Differentiate the rule's value with respect to the normal posterior that places its nodes.

    ``sensitivity[:, :q]`` receives twice the derivative by the precision matrix at a fixed mean, and
    ``sensitivity[:, q]`` the derivative by the precision times the mean. Both would vanish for a perfect
    rule, by Stein's identities. `stein` and `sensitivity` have shape (q, q + 1).
    """
    optimise_for_size()
    q = len(mean)
    for a in range(q):
        for b in range(q + 1):
            inner = 0.0
            if a > 0 and b > 0:
                inner = (a == b) - curvature * (mean[a] * moments[b, q] + moments[a, b])
                for j in range(n):
                    inner += columns[a, j] * signs[b, j]
            stein[a, b] = inner
    for a in range(q):
        for b in range(q + 1):
            inner = 0.0
            for c in range(a + 1):
                inner += root[c, a] * stein[c, b]
            sensitivity[a, b] = inner
    # Whiten the second index too, by back substitution, and pull back through the Cholesky factor.
    for a in range(q):
        stein[a, q] = sensitivity[a, q]
        for b in range(q - 1, a - 1, -1):
            inner = sensitivity[a, b]
            for c in range(b + 1, q):
                inner -= root[b, c] * stein[a, c]
            stein[a, b] = stein[b, a] = inner / root[b, b]
    for a in range(q):
        for b in range(q + 1):
            inner = 0.0
            for c in range(a, q):
                inner += root[a, c] * stein[c, b]
            sensitivity[a, b] = inner
        for b in range(q):
            inner = 0.0
            for c in range(b, q):
                inner += sensitivity[a, c] * root[b, c]
            sensitivity[a, b] = -inner


@kernel
def integrate_effects(
    residuals: FloatArray,
    loadings: FloatArray,
    offsets: IntArray,
    largest: int,
    tau: float,
    laplace: bool,
    sites: FloatArray,
    mirrors: FloatArray,
    nodes: FloatArray,
    log_integrals: FloatArray,
    residual_slopes: FloatArray,
    loading_slopes: FloatArray,
    means: FloatArray,
    covariances: FloatArray,
) -> None:
    """Average ``exp(-sum(check_loss(residuals - loadings @ v, tau)))`` over q effects v, for each group.

    `sites` and `mirrors` come from `exact_sites.propagate`. `nodes`, shape (batches, q, WIDTH), holds
    the rule's log weights and then its q - 1 coordinates; it has no density built in. The other arguments
    are those of `exact_line.integrate_one_effect`, with q in place of 1.
    """
    optimise_for_size()
    q = loadings.shape[1]
    room = largest + 2 * q + 1
    columns, signs, slopes = np.empty((q + 1, room)), np.empty((q + 1, room)), np.empty((q, room))
    work, sums = np.empty((room, FIELDS, WIDTH)), np.empty((room, q + 1, WIDTH))
    mean, root, moments = np.empty(q), np.empty((q, q)), np.empty((q + 1, q + 1))
    deviations, stein, sensitivity = np.empty((q + 1, WIDTH)), np.empty((q, q + 1)), np.empty((q, q + 1))
    curvature = 0.0 if laplace else 1.0
    for group in range(len(log_integrals)):
        start = offsets[group]
        size = offsets[group + 1] - start
        first_site = start + group * q if laplace else start
        n = load_group(residuals, loadings, start, size, laplace, columns)
        _reflect(columns, n, mirrors, group)
        normal_posterior(columns, n, sites, first_site, laplace, mean, root)
        log_integral = _sum_over_nodes(
            columns, n, size, tau, curvature, mean, root, nodes, work, deviations, sums, signs, moments
        )
        for a in range(1, q):
            log_integral += math.log(root[a, a])
        log_integrals[group] = log_integral - q * (LOG_ROOT_TWO if laplace else LOG_ROOT_TWO_PI)

        _node_sensitivity(columns, n, curvature, mean, root, signs, moments, stein, sensitivity)
        for j in range(size):
            precision = sites[first_site + j, 0]
            residual, pull = columns[q, j], 0.0
            for a in range(q):
                residual -= columns[a, j] * mean[a]
                pull += columns[a, j] * sensitivity[a, q]
            residual_slope = precision * pull - signs[q, j]
            residual_slopes[start + j] = residual_slope
            site_score = precision * residual - sites[first_site + j, 1]
            for a in range(q):
                inner = signs[a, j] - residual_slope * mean[a] + site_score * sensitivity[a, q]
                for b in range(q):
                    inner += precision * sensitivity[a, b] * columns[b, j]
                slopes[a, j] = inner
        _reflect(slopes, size, mirrors, group)
        for j in range(size):
            for a in range(q):
                loading_slopes[start + j, a] = slopes[a, j]

        for a in range(q):
            for b in range(q):
                stein[a, b] = moments[a, b] - moments[a, q] * moments[b, q]
            stein[a, q] = mean[a] + moments[a, q]
        _reflect(stein, q + 1, mirrors, group)
        for a in range(q):
            means[group, a] = stein[a, q]
            for b in range(q):
                sensitivity[a, b] = stein[b, a]
        _reflect(sensitivity, q, mirrors, group)
        for a in range(q):
            for b in range(q):
                covariances[group, a, b] = sensitivity[a, b]
