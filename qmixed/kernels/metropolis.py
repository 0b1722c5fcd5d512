"""Metropolis-Hastings steps for many chains in each group, and the moments of their states.

States have shape (m, q, chains) and a standard normal prior. The chains are a multiple of `lanes.WIDTH`.
"""

import numpy as np

from qmixed.kernels.jit import bare_kernel
from qmixed.kernels.lanes import WIDTH, as_lanes, by_sign, load, log, multiply_add, sqrt, store, total
from qmixed.records import FloatArray

#: Proposals follow a t distribution, whose tails are heavier than those of any posterior here.
DEGREES = 6


@bare_kernel
def propose(
    states: FloatArray,
    mean: FloatArray,
    factor: FloatArray,
    gammas: FloatArray,
    proposals: FloatArray,
    allowances: FloatArray,
    work: FloatArray,
) -> None:
    """Turn standard random numbers into proposals, and into the rise in loss over scale that each may cause.

    Parameters
    ----------
    mean, factor : ndarray, shapes (m, q) and (m, q, q)
        The centre of the proposals, and the lower triangular root of their spread.
    gammas : ndarray, shape (m, chains), or empty
        Gamma variates of shape ``DEGREES / 2``, for independent t proposals; none for a random walk.
    proposals : ndarray, shape (m, q, chains)
        Standard normal on entry.
    allowances : ndarray, shape (m, chains)
        Standard exponential on entry.
    work : ndarray, shape (q, WIDTH)
    """
    m, q, width = states.shape
    for group in range(m):
        for j in range(width // WIDTH):
            chain, at = group * width + j * WIDTH, group * q * width + j * WIDTH
            spread = sqrt(DEGREES / 2 / load(gammas, chain)) if len(gammas) else as_lanes(2.0 / np.sqrt(q))
            allowance, old, new = load(allowances, chain), as_lanes(1.0 * DEGREES), as_lanes(1.0 * DEGREES)
            for a in range(q):
                draw = spread * load(proposals, at + a * width)
                store(work, a * WIDTH, draw)
                new = multiply_add(draw, draw, new)
                state = load(states, at + a * width)
                proposal = as_lanes(mean[group, a]) if len(gammas) else state
                for b in range(a + 1):
                    proposal = multiply_add(factor[group, a, b], load(work, b * WIDTH), proposal)
                store(proposals, at + a * width, proposal)
                allowance = allowance + 0.5 * (state * state - proposal * proposal)
            if len(gammas):
                # The draw that would have proposed the current state.
                for a in range(q):
                    draw = load(states, at + a * width) - mean[group, a]
                    for b in range(a):
                        draw = draw - factor[group, a, b] * load(work, b * WIDTH)
                    draw = draw / factor[group, a, a]
                    store(work, a * WIDTH, draw)
                    old = multiply_add(draw, draw, old)
                allowance = allowance + (DEGREES + q) / 2 * log(new / old)
            store(allowances, chain, allowance)


@bare_kernel
def accept(
    proposals: FloatArray,
    offered: FloatArray,
    allowances: FloatArray,
    scale: float,
    states: FloatArray,
    losses: FloatArray,
) -> None:
    """Move each chain to its proposal if the `offered` loss is within the allowance."""
    m, q, width = states.shape
    for group in range(m):
        for j in range(width // WIDTH):
            chain = group * width + j * WIDTH
            excess = load(offered, chain) - load(losses, chain) - scale * load(allowances, chain)
            store(losses, chain, by_sign(excess, load(offered, chain), load(losses, chain)))
            for a in range(q):
                at = (group * q + a) * width + j * WIDTH
                store(states, at, by_sign(excess, load(proposals, at), load(states, at)))


@bare_kernel
def transform(matrices: FloatArray, vectors: FloatArray, shifts: FloatArray, result: FloatArray) -> None:
    """Write ``matrices @ vectors + shifts``, for shapes (m, q, q), (m, q, chains) and (m, q)."""
    m, q, width = vectors.shape
    for group in range(m):
        for a in range(q):
            for j in range(width // WIDTH):
                value, at = as_lanes(shifts[group, a]), group * q * width + j * WIDTH
                for b in range(q):
                    value = multiply_add(matrices[group, a, b], load(vectors, at + b * width), value)
                store(result, at + a * width, value)


@bare_kernel
def moments(
    left: FloatArray,
    right: FloatArray,
    centres: FloatArray,
    weights: FloatArray,
    first: FloatArray,
    second: FloatArray,
) -> None:
    """Write the weighted sums over chains of ``left - centres``, and of its products with `right` less those.

    `weights` has shape (m, chains) or (1, chains), `first` (m, q) and `second` (m, q, q).
    """
    m, q, width = left.shape
    for group in range(m):
        own = min(group, len(weights) - 1) * width
        for a in range(q):
            for b in range(q):
                sums, products = as_lanes(0.0), as_lanes(0.0)
                for j in range(width // WIDTH):
                    at = group * q * width + j * WIDTH
                    term = load(weights, own + j * WIDTH) * (load(left, at + a * width) - centres[group, a])
                    sums = sums + term
                    products = multiply_add(term, load(right, at + b * width) - centres[group, b], products)
                first[group, a], second[group, a, b] = total(sums), total(products)


@bare_kernel
def mean_rises(
    states: FloatArray,
    losses: FloatArray,
    new_states: FloatArray,
    new_losses: FloatArray,
    scale: float,
    outside: float,
    shares: FloatArray,
    rises: FloatArray,
) -> None:
    """Write each group's average rise in minus the log posterior; an infinite loss counts as `outside`."""
    m, q, width = states.shape
    for group in range(m):
        average = as_lanes(0.0)
        for j in range(width // WIDTH):
            loss = load(new_losses, group * width + j * WIDTH)
            rise = (loss - load(losses, group * width + j * WIDTH)) * (1.0 / scale)
            for a in range(q):
                at = (group * q + a) * width + j * WIDTH
                old, new = load(states, at), load(new_states, at)
                rise = rise + 0.5 * (new * new - old * old)
            average = multiply_add(by_sign(loss - np.inf, rise, outside), load(shares, j * WIDTH), average)
        rises[group] = total(average)
