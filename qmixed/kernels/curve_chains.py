"""A curve evaluated at every chain's random effects: the groups' check losses, and their derivatives.

The curve comes as a short program, which is interpreted here, so a new curve needs no compiling. Each
instruction fills the register of its own number, for a few rows and all chains at once. An empty program
means that the registers already hold the results, for all the rows.

Chains lie along the last axis, whose length is a multiple of `lanes.WIDTH`.
"""

import numpy as np

from qmixed.kernels.jit import bare_kernel
from qmixed.kernels.lanes import (
    WIDTH,
    as_lanes,
    by_sign,
    exp_of_negative,
    larger,
    load,
    load_number,
    log,
    multiply_add,
    store,
    total,
)
from qmixed.records import FloatArray, IntArray

#: A term (register, gain, shift) stands for that register times the input `gain` plus the input `shift`.
#: An instruction is (operation, *term, b, c). ADD and MULTIPLY join its term with register b, and CHOOSE
#: gives register b where the term is negative and c elsewhere. EFFECT gives effect b times its column of Z.
EFFECT, COPY, ADD, MULTIPLY, RECIPROCAL, EXP, LOG, CHOOSE = range(8)
#: The inputs begin with these constants.
FIRST_INPUTS = (0.0, 1.0)
_LARGEST_EXPONENT = 709.0
_SMALLEST_NORMAL = float(np.finfo(float).tiny)
# E(1 / u) is proportional to 1 / |residual|; it is capped at a residual of this many scales.
_LEAST_RESIDUAL = 0.5


@bare_kernel
def _run(
    code: IntArray,
    inputs: FloatArray,
    design: FloatArray,
    root: FloatArray,
    states: FloatArray,
    group: int,
    first: int,
    n_rows: int,
    registers: FloatArray,
) -> None:
    """Run the program on `n_rows` rows of one group, from the row `first`."""
    q, width, size = states.shape[1], states.shape[2], registers.shape[1]
    n, n_columns = inputs.shape[1], design.shape[1]
    for line in range(len(code)):
        operation, out = code[line, 0], line * size
        if operation == EFFECT:
            column = first * n_columns + n_columns - q + code[line, 4]
            for j in range(width // WIDTH):
                effect = as_lanes(0.0)
                for k in range(q):
                    state = load(states, (group * q + k) * width + j * WIDTH)
                    effect = multiply_add(load_number(root, code[line, 4] * q + k), state, effect)
                for row in range(n_rows):
                    loading = load_number(design, column + row * n_columns)
                    store(registers, out + row * width + j * WIDTH, loading * effect)
            continue
        a, gains, shifts = code[line, 1] * size, code[line, 2] * n + first, code[line, 3] * n + first
        b, c = code[line, 4] * size, code[line, 5] * size
        for j in range(width // WIDTH):
            for row in range(n_rows):
                cell, shift = row * width + j * WIDTH, load_number(inputs, shifts + row)
                x = multiply_add(load_number(inputs, gains + row), load(registers, a + cell), shift)
                if operation == ADD:
                    x = x + load(registers, b + cell)
                elif operation == MULTIPLY:
                    x = x * load(registers, b + cell)
                elif operation == RECIPROCAL:
                    x = 1.0 / x
                elif operation == EXP:
                    x = by_sign(x - _LARGEST_EXPONENT, exp_of_negative(x), x * np.inf)
                elif operation == LOG:
                    outside = by_sign(x, np.nan, x - np.inf)
                    x = by_sign(_SMALLEST_NORMAL - x, by_sign(x - np.inf, log(x), x), outside)
                elif operation == CHOOSE:
                    x = by_sign(x, load(registers, b + cell), load(registers, c + cell))
                store(registers, out + cell, x)


@bare_kernel
def group_losses(
    code: IntArray,
    outputs: IntArray,
    registers: FloatArray,
    inputs: FloatArray,
    y: FloatArray,
    design: FloatArray,
    offsets: IntArray,
    root: FloatArray,
    states: FloatArray,
    tau: float,
    losses: FloatArray,
) -> None:
    """Write the check loss of each group and chain; it is infinite where the curve is not finite.

    Parameters
    ----------
    code : ndarray, shape (instructions, 6)
    outputs : ndarray, shape (1 + parameters, 3)
        The terms of the curve's value, and then of its derivative in each parameter.
    registers : ndarray, shape (registers, rows at a time * chains)
    inputs : ndarray, shape (inputs, n)
    design : ndarray, shape (n, p + q)
        X beside Z.
    offsets : ndarray, shape (m + 1,)
    root, states : ndarray, shapes (q, q) and (m, q, chains)
        The effects are ``root @ states``.
    losses : ndarray, shape (m, chains)
        Zero on entry.
    """
    width, size, n = states.shape[2], registers.shape[1], len(y)
    most_rows, gains, shifts = size // width, outputs[0, 1] * n, outputs[0, 2] * n
    for group in range(len(states)):
        first = offsets[group]
        while first < offsets[group + 1]:
            n_rows = min(offsets[group + 1] - first, most_rows)
            _run(code, inputs, design, root, states, group, first, n_rows, registers)
            values = outputs[0, 0] * size - (first * width if len(code) else 0)
            for j in range(width // WIDTH):
                loss = load(losses, group * width + j * WIDTH)
                for row in range(first, first + n_rows):
                    varying = load_number(inputs, gains + row) * load(
                        registers, values + row * width + j * WIDTH
                    )
                    residual = load_number(y, row) - load_number(inputs, shifts + row) - varying
                    loss = loss + larger(tau * residual, (tau - 1.0) * residual)
                store(losses, group * width + j * WIDTH, by_sign(loss - np.inf, loss, np.inf))
            first += n_rows


@bare_kernel
def group_scores(
    code: IntArray,
    outputs: IntArray,
    registers: FloatArray,
    inputs: FloatArray,
    y: FloatArray,
    design: FloatArray,
    offsets: IntArray,
    root: FloatArray,
    states: FloatArray,
    tau: float,
    scale: float,
    owners: IntArray,
    shares: FloatArray,
    work: FloatArray,
    in_beta: FloatArray,
    in_effects: FloatArray,
    curvature: FloatArray,
) -> None:
    """Add up the derivatives of minus the loss over `scale`. The first arguments are as in `group_losses`.

    Parameters
    ----------
    owners : ndarray, shape (p + q,)
        The parameter of the curve to which each column of the design adds.
    shares : ndarray, shape (chains,)
        The weights of an average over the chains.
    work : ndarray, shape (rows at a time * chains + (s + 1) * s * WIDTH,), for s parameters
    in_beta, in_effects : ndarray, shapes (m, p) and (m, q, chains)
        Receive the average derivative in the coefficients, and each chain's in its effects.
    curvature : ndarray, shape (m, p + q, p + q), or empty
        Receives the average curvature of the EM objective in coefficients and effects.
    """
    p, q, width, size = in_beta.shape[1], states.shape[1], states.shape[2], registers.shape[1]
    s, n, least = len(outputs) - 1, len(y), _LEAST_RESIDUAL * scale
    above, below = tau / scale, (tau - 1.0) / scale
    # `work` holds the residuals, then a row's derivatives, then their weighted products.
    slopes, products = len(work) - (s + 1) * s * WIDTH, len(work) - s * s * WIDTH
    most_rows = slopes // width
    for group in range(len(states)):
        first = offsets[group]
        while first < offsets[group + 1]:
            n_rows = min(offsets[group + 1] - first, most_rows)
            _run(code, inputs, design, root, states, group, first, n_rows, registers)
            start = 0 if len(code) else first * width
            at, gains, shifts = (
                outputs[0, 0] * size + start,
                outputs[0, 1] * n + first,
                outputs[0, 2] * n + first,
            )
            for j in range(width // WIDTH):
                for row in range(n_rows):
                    cell = row * width + j * WIDTH
                    varying = load_number(inputs, gains + row) * load(registers, at + cell)
                    store(
                        work, cell, load_number(y, first + row) - load_number(inputs, shifts + row) - varying
                    )
            for k in range(p + q):
                a, average = owners[k] + 1, as_lanes(0.0)
                at, gains, shifts = (
                    outputs[a, 0] * size + start,
                    outputs[a, 1] * n + first,
                    outputs[a, 2] * n + first,
                )
                for j in range(width // WIDTH):
                    pull = as_lanes(0.0)
                    for row in range(n_rows):
                        cell, shift = row * width + j * WIDTH, load_number(inputs, shifts + row)
                        slope = multiply_add(
                            load_number(inputs, gains + row), load(registers, at + cell), shift
                        )
                        slope = slope * load_number(design, (first + row) * (p + q) + k)
                        pull = multiply_add(by_sign(load(work, cell), below, above), slope, pull)
                    average = multiply_add(load(shares, j * WIDTH), pull, average)
                    if k >= p:
                        chain = (group * q + k - p) * width + j * WIDTH
                        store(in_effects, chain, load(in_effects, chain) + pull)
                if k < p:
                    in_beta[group, k] += total(average)
            for row in range(n_rows if len(curvature) else 0):
                for j in range(width // WIDTH):
                    cell = row * width + j * WIDTH
                    residual = load(work, cell)
                    distance = larger(larger(residual, 0.0 - residual), least)
                    weight = load(shares, j * WIDTH) / (2.0 * scale * distance)
                    for a in range(s):
                        gain = load_number(inputs, outputs[a + 1, 1] * n + first + row)
                        shift = load_number(inputs, outputs[a + 1, 2] * n + first + row)
                        slope = multiply_add(
                            gain, load(registers, outputs[a + 1, 0] * size + start + cell), shift
                        )
                        store(work, slopes + a * WIDTH, slope)
                        for b in range(a + 1):
                            pair = products + (a * s + b) * WIDTH
                            earlier = load(work, pair) if j else as_lanes(0.0)
                            store(
                                work,
                                pair,
                                multiply_add(weight * slope, load(work, slopes + b * WIDTH), earlier),
                            )
                for a in range(p + q):
                    for b in range(a + 1):
                        pair = products + (max(owners[a], owners[b]) * s + min(owners[a], owners[b])) * WIDTH
                        product = design[first + row, a] * design[first + row, b]
                        curvature[group, a, b] += product * total(load(work, pair))
                        curvature[group, b, a] = curvature[group, a, b]
            first += n_rows
