"""The likelihood of `lqmm` on a fixed grid, for eight groups and four nodes at a time."""

from typing import NamedTuple, cast

import numpy as np

from qmixed.kernels import lanes
from qmixed.kernels.jit import bare_kernel, optimise_for_size
from qmixed.kernels.lanes import (
    NODES,
    TILE,
    WIDTH,
    aligned_zeros,
    load,
    load_nodes,
    load_tile,
    multiply_add,
    store,
)
from qmixed.records import FloatArray, IntArray

# What a call should do. The loss of each group at each node does not depend on the scale, so a call at the
# same theta as the one before reads it back and makes no pass over the rows.
# NumPy integers, because numba would compile a function anew for each plain literal.
NEW_THETA, SAME_THETA, GRADIENT = cast(list[int], np.arange(3))
_NEGLIGIBLE = 1e-19
_MAX_KEPT_LOSSES = 2**25
#: Stands for an objective that is not finite.
UNUSABLE = 1e35


class Problem(NamedTuple):
    """The groups in packs of eight, and the grid padded with zero weights to k nodes, a multiple of eight.

    Attributes
    ----------
    rows : ndarray, shape (pack_offsets[-1], 1 + p + q, 8)
        y, X and Z of the j-th row of each group of a pack. Zeros pad the shorter groups, and add no loss.
    pack_offsets : ndarray, shape (packs + 1,)
    groups : ndarray, shape (packs, 2, 8)
        Each group's weight and size.
    node_weights : ndarray, shape (k,)
    directions : ndarray, shape (len(theta_z), q, k)
        The random effects at the nodes are ``theta_z @ directions``.
    losses : ndarray, shape (packs * k * 8,), or (0,) if that is too large to keep
    work : ndarray,
        Scratch space; each thread needs its own.
    """

    rows: FloatArray
    pack_offsets: IntArray
    groups: FloatArray
    node_weights: FloatArray
    directions: FloatArray
    losses: FloatArray
    work: FloatArray


class Source(NamedTuple):
    """The arrays of a `Sample`, and the `order` in which to pack its groups: the largest first."""

    y: FloatArray
    X: FloatArray
    Z: FloatArray
    group_offsets: IntArray
    order: IntArray


class Loss(NamedTuple):
    """The slopes of the check loss for negative and for positive residuals, and tau (1 - tau)."""

    below: float
    above: float
    constant: float


def empty_problem(source: Source, node_weights: FloatArray, directions: FloatArray) -> Problem:
    """Allocate room for any choice among the groups of `source`."""
    depths = np.diff(source.group_offsets)[source.order[::WIDTH]]
    p, q, k, n_packs = source.X.shape[1], source.Z.shape[1], len(node_weights), len(depths)
    return Problem(
        aligned_zeros(int(depths.sum()) * (1 + p + q) * WIDTH).reshape(-1, 1 + p + q, WIDTH),
        np.zeros(n_packs + 1, np.int64),
        np.empty((n_packs, 2, WIDTH)),
        node_weights,
        directions,
        aligned_zeros(n_packs * k * WIDTH if n_packs * k * WIDTH <= _MAX_KEPT_LOSSES else 0),
        aligned_zeros(WIDTH * (2 * k + 2 * int(depths[0]) + p + q + q * q) + q * TILE + q * k),
    )


@bare_kernel
def pack_groups(source: Source, weights: FloatArray, problem: Problem) -> None:
    """Fill `problem` with the groups of positive weight; the packs left over have no rows."""
    optimise_for_size()
    y, X, Z, group_offsets, order = source
    rows, offsets, groups = problem.rows, problem.pack_offsets, problem.groups
    p, waiting = X.shape[1], 0
    for pack in range(len(groups)):
        for lane in range(WIDTH):
            while waiting < len(order) and weights[order[waiting]] == 0:
                waiting += 1
            start, size, weight = 0, 0, 0.0
            if waiting < len(order):
                start, weight = group_offsets[order[waiting]], weights[order[waiting]]
                size = group_offsets[order[waiting] + 1] - start
                waiting += 1
            groups[pack, 0, lane], groups[pack, 1, lane] = weight, size
            if lane == 0:
                offsets[pack + 1] = offsets[pack] + size
            for j in range(offsets[pack + 1] - offsets[pack]):
                for c in range(rows.shape[1]):
                    value = 0.0
                    if j < size:
                        value = (
                            y[start + j]
                            if c == 0
                            else X[start + j, c - 1]
                            if c <= p
                            else Z[start + j, c - 1 - p]
                        )
                    rows[offsets[pack] + j, c, lane] = value


@bare_kernel
def integrate_packs(
    problem: Problem,
    first: int,
    stop: int,
    theta: FloatArray,
    scale: float,
    loss: Loss,
    task: int,
    gradient: FloatArray,
) -> tuple[float, float]:
    """Return the negative log-likelihood of the packs `first` to `stop`, and how many groups it omits.

    A group is left out when a sparse grid makes its likelihood negative. For the task GRADIENT, the
    derivative in theta is written to `gradient`.
    """
    rows, offsets, groups, node_weights, directions, kept, work = problem
    n_theta_z, q, k = directions.shape
    p = len(theta) - n_theta_z
    row_size, z_place = (1 + p + q) * WIDTH, (1 + p) * WIDTH
    below, above, constant = loss
    keeps = kept.shape[0] > 0
    computes = task == NEW_THETA or not keeps
    reads_rows = computes or task == GRADIENT
    none, nothing = lanes.as_lanes(0.0), lanes.as_tile(0.0)

    # The places in `work`, after a pack's own losses (k, 8).
    posterior = k * WIDTH
    slope_sums = 2 * k * WIDTH  # (q, 4, 8): the scores at four nodes, summed against each column of Z
    z_sums = slope_sums + q * TILE  # (q, 8)
    theta_sums = z_sums + q * WIDTH  # (len(theta), 8)
    residuals = theta_sums + (p + q * q) * WIDTH  # (rows, 2, 8): each residual, and its score
    shifts = len(work) - q * k  # (q, k): minus the random effects
    if reads_rows:
        for at in range(0, q * k, WIDTH):
            effect = none
            for t in range(n_theta_z):
                effect = effect - lanes.load_number(theta, p + t) * load(directions, t * q * k + at)
            store(work, shifts + at, effect)
        for t in range(len(theta)):
            store(work, theta_sums + t * WIDTH, none)

    value, left_out = none, none
    log_constant = np.log(constant / scale)
    for pack in range(first, stop):
        start, n = offsets[pack] * row_size, offsets[pack + 1] - offsets[pack]
        if n == 0:
            break
        residual_sum = none
        if reads_rows:
            for j in range(n):
                residual = load(rows, start + j * row_size)
                for c in range(p):
                    residual = residual - load(
                        rows, start + j * row_size + (1 + c) * WIDTH
                    ) * lanes.load_number(theta, c)
                store(work, residuals + 2 * j * WIDTH, residual)
                store(work, residuals + (2 * j + 1) * WIDTH, none)
                residual_sum = residual_sum + residual
        start += z_place
        losses, place = (kept, pack * k * WIDTH) if keeps else (work, 0)
        if computes:
            for a in range(q):
                column_sum = none
                for j in range(n):
                    column_sum = column_sum + load(rows, start + j * row_size + a * WIDTH)
                store(work, z_sums + a * WIDTH, column_sum)
            for node in range(0, k, NODES):
                # The loss is `below` times the sum of all errors, plus a multiple of that of the positive
                # ones.
                signed, positive = lanes.as_tile(residual_sum), nothing
                for a in range(q):
                    signed = multiply_add(
                        load(work, z_sums + a * WIDTH), load_nodes(work, shifts + a * k + node), signed
                    )
                first_shift = load_nodes(work, shifts + node)
                second_shift = load_nodes(work, shifts + min(1, q - 1) * k + node)
                for j in range(n):
                    row = start + j * row_size
                    error = multiply_add(load(rows, row), first_shift, load(work, residuals + 2 * j * WIDTH))
                    if q > 1:
                        error = multiply_add(load(rows, row + WIDTH), second_shift, error)
                        for a in range(2, q):
                            error = multiply_add(
                                load(rows, row + a * WIDTH), load_nodes(work, shifts + a * k + node), error
                            )
                    positive = positive + lanes.larger(error, 0.0)
                store(losses, place + node * WIDTH, multiply_add(signed, below, positive * (above - below)))

        lowest = lanes.as_tile(np.inf)
        for node in range(0, k, NODES):
            lowest = lanes.smaller(lowest, load_tile(losses, place + node * WIDTH))
        least, sums = lanes.least_over_nodes(lowest), nothing
        for node in range(0, k, NODES):
            term = lanes.exp_of_negative((least - load_tile(losses, place + node * WIDTH)) * (1 / scale))
            term = term * load_nodes(node_weights, node)
            store(work, posterior + node * WIDTH, term)
            sums = sums + term
        mass = lanes.sum_over_nodes(sums)
        sizes, sign = load(groups, (2 * pack + 1) * WIDTH), mass - 1e-300
        weights, mass = (
            lanes.by_sign(sign, 0.0, load(groups, 2 * pack * WIDTH)),
            lanes.by_sign(sign, 1.0, mass),
        )
        value = multiply_add(weights, least * (1 / scale) - lanes.log(mass) - sizes * log_constant, value)
        left_out = left_out + lanes.by_sign(sign, 1.0, 0.0)
        if task != GRADIENT:
            continue

        share = lanes.by_sign(0.0 - weights, 1.0 / mass, 0.0)
        factor = weights * share * (-1 / scale)
        for node in range(0, k, NODES):
            term = load_tile(work, posterior + node * WIDTH)
            if k > WIDTH and lanes.total(lanes.larger(term, 0.0 - term) * share) < _NEGLIGIBLE:
                continue
            if_below, if_above = term * (factor * below), term * (factor * above)
            first_shift, first_sum = load_nodes(work, shifts + node), nothing
            for a in range(1, q):
                store(work, slope_sums + a * TILE, nothing)
            for j in range(n):
                row, own = start + j * row_size, residuals + 2 * j * WIDTH
                error = multiply_add(load(rows, row), first_shift, load(work, own))
                for a in range(1, q):
                    error = multiply_add(
                        load(rows, row + a * WIDTH), load_nodes(work, shifts + a * k + node), error
                    )
                score = lanes.by_sign(error, if_below, if_above)
                store(work, own + WIDTH, load(work, own + WIDTH) + lanes.sum_over_nodes(score))
                first_sum = multiply_add(load(rows, row), score, first_sum)
                for a in range(1, q):
                    at = slope_sums + a * TILE
                    store(work, at, multiply_add(load(rows, row + a * WIDTH), score, load_tile(work, at)))
            store(work, slope_sums, first_sum)
            for t in range(n_theta_z):
                sums, at = nothing, theta_sums + (p + t) * WIDTH
                for a in range(q):
                    sums = multiply_add(
                        load_tile(work, slope_sums + a * TILE),
                        load_nodes(directions, (t * q + a) * k + node),
                        sums,
                    )
                store(work, at, load(work, at) + lanes.sum_over_nodes(sums))
        for c in range(p):
            column_sum = none
            for j in range(n):
                column = load(rows, start + j * row_size + (c - p) * WIDTH)
                column_sum = multiply_add(column, load(work, residuals + (2 * j + 1) * WIDTH), column_sum)
            store(work, theta_sums + c * WIDTH, load(work, theta_sums + c * WIDTH) + column_sum)

    if task == GRADIENT:
        for t in range(len(theta)):
            gradient[t] = lanes.total(load(work, theta_sums + t * WIDTH))
    total = lanes.total(value)
    return total if abs(total) < UNUSABLE else UNUSABLE, lanes.total(left_out)
