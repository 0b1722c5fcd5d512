"""The likelihood of a linear quantile mixed model on a fixed grid, eight nodes at a time."""

from typing import NamedTuple

import numpy as np

from qmixed.kernels import lanes
from qmixed.kernels.jit import kernel
from qmixed.kernels.lanes import WIDTH, item, load, store
from qmixed.records import FloatArray, IntArray

# What a call should do. The loss of each group at each node does not depend on the scale, so a call at the
# same theta as the one before reads it back and makes no pass over the rows.
NEW_THETA, SAME_THETA, GRADIENT = 0, 1, 2
_NEGLIGIBLE = 1e-19


class Problem(NamedTuple):
    """Data, grid and work space; k, the number of nodes, is padded to a multiple of eight with zero weights.

    Attributes
    ----------
    y, X, Z, group_offsets, group_weights
        As in a `Sample`.
    node_weights : ndarray, shape (k,)
    directions : ndarray, shape (len(theta_z), q, k)
        The random effects at the nodes are ``theta_z @ directions``.
    losses : ndarray, shape (m, k), or (0, k) if that is too large to keep
    largest_group : int
    """

    y: FloatArray
    X: FloatArray
    Z: FloatArray
    group_offsets: IntArray
    group_weights: FloatArray
    node_weights: FloatArray
    directions: FloatArray
    losses: FloatArray
    largest_group: int


@kernel
def integrate_groups(
    problem: Problem,
    first: int,
    stop: int,
    theta: FloatArray,
    scale: float,
    slopes: tuple[float, float],
    task: int,
    gradient: FloatArray,
) -> tuple[float, float]:
    """Return ``-sum(w * log(sum(node_weights * exp(-loss / scale))))`` over the groups from `first` to `stop`.

    The loss has the two `slopes`, for negative and for positive residuals. The second result is the weighted
    count of the rows that entered: a group whose sum a sparse grid makes negative does not. For the task
    GRADIENT, the derivative in theta is written to `gradient`.
    """
    y, X, Z, offsets, group_weights, node_weights, directions, kept, largest_group = problem
    p = X.shape[1]
    n_theta_z, q, k = directions.shape
    below, above = slopes
    inverse = 1.0 / scale
    keeps = kept.shape[0] > 0
    computes = task == NEW_THETA or not keeps
    differentiates = task == GRADIENT

    # One allocation, cut into: effects (q, k), their gradient (q, k), a group's losses (k), its posterior (k),
    # the gradient in the fixed effects (p, 8), a group's residuals, and two of (rows, 8) for its scores.
    work = np.empty((2 * q + 2) * k + p * WIDTH + largest_group * (1 + 2 * WIDTH))
    effect_gradient = q * k
    own_losses = 2 * q * k
    posterior = own_losses + k
    fixed_gradient = posterior + k
    residuals = fixed_gradient + p * WIDTH
    scores = residuals + largest_group
    row_scores = scores + largest_group * WIDTH
    zero = lanes.fill(0.0)
    if computes or differentiates:
        for at in range(0, q * k, WIDTH):
            effect = zero
            for t in range(n_theta_z):
                effect = lanes.multiply_add(item(theta, p + t), load(directions, t * q * k + at), effect)
            store(work, at, effect)
            store(work, effect_gradient + at, zero)
        for c in range(p):
            store(work, fixed_gradient + c * WIDTH, zero)
    losses = kept.reshape(-1) if keeps else work

    value = 0.0
    counted = 0.0
    # Logarithms cost as much as the rest of a small group, so sums of equal weight are multiplied first.
    product, product_weight = 1.0, 1.0
    for group in range(first, stop):
        start = offsets[group]
        n = offsets[group + 1] - start
        place = group * k if keeps else own_losses
        if computes or differentiates:
            for j in range(n):
                residual = item(y, start + j)
                for c in range(p):
                    residual -= item(X, (start + j) * p + c) * item(theta, c)
                work[np.uintp(residuals + j)] = residual
        least = lanes.fill(np.inf)
        for node in range(0, k, WIDTH):
            if computes:
                loss = zero
                first_effect = zero - load(work, node)
                second_effect = zero - load(work, min(1, q - 1) * k + node)
                if q == 1:
                    for j in range(n):
                        error = lanes.multiply_add(
                            item(Z, start + j), first_effect, item(work, residuals + j)
                        )
                        loss = loss + lanes.larger(error * below, error * above)
                else:
                    for j in range(n):
                        row = (start + j) * q
                        error = lanes.multiply_add(item(Z, row), first_effect, item(work, residuals + j))
                        error = lanes.multiply_add(item(Z, row + 1), second_effect, error)
                        for a in range(2, q):
                            error = lanes.multiply_add(-item(Z, row + a), load(work, a * k + node), error)
                        loss = loss + lanes.larger(error * below, error * above)
                store(losses, place + node, loss)
            least = lanes.smaller(least, load(losses, place + node))
        shift = lanes.lowest(least)
        sums = zero
        for node in range(0, k, WIDTH):
            term = lanes.exp_of_negative((shift - load(losses, place + node)) * inverse) * load(
                node_weights, node
            )
            store(work, posterior + node, term)
            sums = sums + term
        mass = lanes.total(sums)
        if mass <= 0:
            continue
        weight = group_weights[group]
        counted += weight * n
        value += weight * shift * inverse
        if weight != product_weight or not 1e-100 < product * mass < 1e100:
            value -= product_weight * np.log(product)
            product, product_weight = 1.0, weight
        product *= mass
        if not differentiates:
            continue

        for j in range(n):
            store(work, row_scores + j * WIDTH, zero)
        for node in range(0, k, WIDTH):
            term = load(work, posterior + node)
            if k > WIDTH and lanes.lowest(lanes.smaller(term, zero - term)) > -_NEGLIGIBLE * mass:
                continue
            term = term * (-weight * inverse / mass)
            if_below, if_above = term * below, term * above
            first_effect = zero - load(work, node)
            first_sum = zero
            for j in range(n):
                row = (start + j) * q
                error = lanes.multiply_add(item(Z, row), first_effect, item(work, residuals + j))
                for a in range(1, q):
                    error = lanes.multiply_add(-item(Z, row + a), load(work, a * k + node), error)
                score = lanes.by_sign(error, if_below, if_above)
                first_sum = lanes.multiply_add(item(Z, row), score, first_sum)
                store(work, scores + j * WIDTH, score)
                store(work, row_scores + j * WIDTH, load(work, row_scores + j * WIDTH) + score)
            store(work, effect_gradient + node, load(work, effect_gradient + node) + first_sum)
            for a in range(1, q):
                sums = load(work, effect_gradient + a * k + node)
                for j in range(n):
                    sums = lanes.multiply_add(
                        item(Z, (start + j) * q + a), load(work, scores + j * WIDTH), sums
                    )
                store(work, effect_gradient + a * k + node, sums)
        for c in range(p):
            sums = zero
            for j in range(n):
                sums = lanes.multiply_add(
                    item(X, (start + j) * p + c), load(work, row_scores + j * WIDTH), sums
                )
            store(work, fixed_gradient + c * WIDTH, load(work, fixed_gradient + c * WIDTH) + sums)

    if differentiates:
        for c in range(p):
            gradient[c] = lanes.total(load(work, fixed_gradient + c * WIDTH))
        for t in range(n_theta_z):
            sums = zero
            for at in range(0, q * k, WIDTH):
                sums = lanes.multiply_add(
                    load(work, effect_gradient + at), load(directions, t * q * k + at), sums
                )
            gradient[p + t] = lanes.total(sums)
    return value - product_weight * np.log(product), counted
