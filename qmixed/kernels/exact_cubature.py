"""The integral of a group's likelihood over several random effects.

One direction is integrated in closed form, and the others by a rule placed on the normal posterior that the
group's sites imply. That posterior moves with the parameters while the sites stay fixed. The derivatives
include the movement, so they are exactly those of the computed value, and their error stays small whether
the data or the law of the effects dominates the posterior.
"""

import math

import numpy as np

from qmixed.kernels.exact_line import (
    LOADING,
    LOG_ROOT_TWO,
    RESIDUAL,
    SIGN,
    SIGN_TIMES_EFFECT,
    WORK_ROWS,
    integrate_line,
)
from qmixed.kernels.exact_sites import load_group, normal_posterior
from qmixed.kernels.jit import kernel
from qmixed.kernels.normal_tail import LOG_ROOT_TWO_PI
from qmixed.records import FloatArray, IntArray


@kernel
def _reflect(vectors: FloatArray, count: int, mirrors: FloatArray, group: int) -> None:
    """Reflect the first `count` columns of `vectors` in the group's mirror."""
    for j in range(count):
        total = 0.0
        for a in range(len(vectors)):
            total += mirrors[group, a] * vectors[a, j]
        for a in range(len(vectors)):
            vectors[a, j] -= 2.0 * total * mirrors[group, a]


@kernel
def _sum_over_nodes(
    work: FloatArray,
    order: IntArray,
    columns: FloatArray,
    n: int,
    curvature: float,
    mean: FloatArray,
    root: FloatArray,
    nodes: FloatArray,
    log_weights: FloatArray,
    scratch: FloatArray,
    signs: FloatArray,
    moments: FloatArray,
) -> float:
    """Return the log of the rule's sum, and write posterior means.

    With d the effects less `mean`, followed by a one, ``signs[:, j]`` receives the mean of d times row j's
    sign score, and the upper triangle of `moments`, shape (q + 1, q + 1), the mean of ``outer(d, d)``.
    `scratch` has shape (2, at least n + q + 1).
    """
    q = len(mean)
    for a in range(q + 1):
        for j in range(n):
            signs[a, j] = 0.0
        for b in range(q + 1):
            moments[a, b] = 0.0
    for j in range(n):
        order[j] = j
        work[LOADING, j] = columns[0, j]
        scratch[0, j] = work[RESIDUAL, j]
    scratch[1, q] = 1.0
    reference = -np.inf
    for node in range(len(log_weights)):
        log_term = log_weights[node]
        for j in range(n):
            work[RESIDUAL, j] = scratch[0, j]
        for a in range(1, q):
            deviation = 0.0
            for b in range(a, q):
                deviation += root[a, b] * nodes[node, b - 1]
            scratch[1, a] = deviation
            effect = mean[a] + deviation
            log_term -= 0.5 * curvature * effect * effect
            for j in range(n):
                work[RESIDUAL, j] -= columns[a, j] * effect
        log_line, line_mean, line_variance = integrate_line(work, order, n, curvature)
        log_term += log_line
        if log_term > reference + 100.0:
            factor = math.exp(reference - log_term)
            reference = log_term
            for a in range(q + 1):
                for j in range(n):
                    signs[a, j] *= factor
                for b in range(q + 1):
                    moments[a, b] *= factor
        weight = math.exp(log_term - reference)
        scratch[1, 0] = line_mean - mean[0]
        moments[0, 0] += weight * line_variance
        for j in range(n):
            signs[0, j] += weight * (work[SIGN_TIMES_EFFECT, j] - mean[0] * work[SIGN, j])
        for a in range(q + 1):
            factor = weight * scratch[1, a]
            for b in range(a, q + 1):
                moments[a, b] += factor * scratch[1, b]
            if a > 0:
                for j in range(n):
                    signs[a, j] += factor * work[SIGN, j]
    total = moments[q, q]
    factor = 1.0 / total
    for a in range(q + 1):
        for j in range(n):
            signs[a, j] *= factor
        for b in range(a, q + 1):
            moments[a, b] *= factor
            moments[b, a] = moments[a, b]
    for j in range(n):
        work[RESIDUAL, j] = scratch[0, j]
    return reference + math.log(total)


@kernel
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
    q = len(mean)
    for a in range(q):
        for b in range(q + 1):
            total = 0.0
            if a > 0 and b > 0:
                total = (a == b) - curvature * (mean[a] * moments[b, q] + moments[a, b])
                for j in range(n):
                    total += columns[a, j] * signs[b, j]
            stein[a, b] = total
    for a in range(q):
        for b in range(q + 1):
            total = 0.0
            for c in range(a + 1):
                total += root[c, a] * stein[c, b]
            sensitivity[a, b] = total
    # Whiten the second index too, by back substitution, and pull back through the Cholesky factor.
    for a in range(q):
        stein[a, q] = sensitivity[a, q]
        for b in range(q - 1, a - 1, -1):
            total = sensitivity[a, b]
            for c in range(b + 1, q):
                total -= root[b, c] * stein[a, c]
            stein[a, b] = stein[b, a] = total / root[b, b]
    for a in range(q):
        for b in range(q + 1):
            total = 0.0
            for c in range(a, q):
                total += root[a, c] * stein[c, b]
            sensitivity[a, b] = total
        for b in range(q):
            total = 0.0
            for c in range(b, q):
                total += sensitivity[a, c] * root[b, c]
            sensitivity[a, b] = -total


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
    log_weights: FloatArray,
    log_integrals: FloatArray,
    residual_slopes: FloatArray,
    loading_slopes: FloatArray,
    means: FloatArray,
    covariances: FloatArray,
) -> None:
    """Average ``exp(-sum(check_loss(residuals - loadings @ v, tau)))`` over q effects v, for each group.

    `sites` and `mirrors` come from `exact_sites.propagate`. `nodes`, shape (k, q - 1), and `log_weights`,
    shape (k,), integrate over the whole space, with no density built in. The other arguments are those of
    `exact_line.integrate_one_effect`, with q in place of 1.
    """
    q = loadings.shape[1]
    room = largest + 2 * q + 1
    work, columns, signs = np.empty((WORK_ROWS, room)), np.empty((q, room)), np.empty((q + 1, room))
    scratch, slopes, moments = np.empty((2, room)), np.empty((q, room)), np.empty((q + 1, q + 1))
    root, stein, sensitivity = np.empty((q, q)), np.empty((q, q + 1)), np.empty((q, q + 1))
    order, mean = np.empty(room, np.int64), np.empty(q)
    curvature = 0.0 if laplace else 1.0
    for group in range(len(log_integrals)):
        start = offsets[group]
        size = offsets[group + 1] - start
        first_site = start + group * q if laplace else start
        n = load_group(residuals, loadings, start, size, tau, laplace, work, columns)
        _reflect(columns, n, mirrors, group)
        normal_posterior(work, columns, n, sites, first_site, laplace, mean, root)
        log_integral = _sum_over_nodes(
            work, order, columns, n, curvature, mean, root, nodes, log_weights, scratch, signs, moments
        )
        for a in range(1, q):
            log_integral += math.log(root[a, a])
        log_integrals[group] = log_integral - q * (LOG_ROOT_TWO if laplace else LOG_ROOT_TWO_PI)

        _node_sensitivity(columns, n, curvature, mean, root, signs, moments, stein, sensitivity)
        for j in range(size):
            precision = sites[first_site + j, 0]
            residual, pull = work[RESIDUAL, j], 0.0
            for a in range(q):
                residual -= columns[a, j] * mean[a]
                pull += columns[a, j] * sensitivity[a, q]
            residual_slope = precision * pull - signs[q, j]
            residual_slopes[start + j] = residual_slope
            site_score = precision * residual - sites[first_site + j, 1]
            for a in range(q):
                total = signs[a, j] - residual_slope * mean[a] + site_score * sensitivity[a, q]
                for b in range(q):
                    total += precision * sensitivity[a, b] * columns[b, j]
                slopes[a, j] = total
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
