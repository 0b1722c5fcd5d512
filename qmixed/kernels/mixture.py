"""Integrals over a group's effects when the errors are a mixture of normals with a Student tail.

The effects of group i are ``loadings @ v`` with v standard normal, integrated on the nodes
``centres[i] + roots[i] @ points``. Vectors of `lanes` run over the nodes. `components`, shape (4, K, n),
holds each normal component's mean, inverse standard deviation, and half the derivative of its variance in the
log spread and in its own log width. `shares` holds the K weights and then the tail's. `sides` is -1 or 1 for
a censored row and 0 for another, or None if there is none, which compiles to less.
"""

import math

from qmixed.kernels.jit import bare_kernel, inlined
from qmixed.kernels.lanes import (
    WIDTH,
    Lanes,
    as_lanes,
    by_sign,
    exp_of_negative,
    larger,
    load,
    log,
    multiply_add,
    peek,
    poke,
    smaller,
    sqrt,
    store,
    total,
)
from qmixed.kernels.normal_tail import tail_moments
from qmixed.records import FloatArray, IntArray

#: K, the number of normal components. As a constant it lets their loops be unrolled.
N_COMPONENTS = 3
#: The scale of the tail, Student's t on two degrees of freedom, in robust standard deviations of the errors.
TAIL_SCALE = 3.0
_NORMAL_HEIGHT = 1 / math.sqrt(2 * math.pi)


@inlined
def place_nodes(
    centres: FloatArray, roots: FloatArray, points: FloatArray, group: int, nodes: FloatArray
) -> None:
    q, size = points.shape
    for a in range(q):
        for s in range(0, size, WIDTH):
            value = as_lanes(peek(centres, group * q + a))
            for b in range(q):
                value = multiply_add(peek(roots, (group * q + a) * q + b), load(points, b * size + s), value)
            store(nodes, a * size + s, value)


@inlined
def error_at_nodes(
    residuals: FloatArray, loadings: FloatArray, nodes: FloatArray, size: int, row: int, s: int
) -> Lanes:
    error, q = as_lanes(peek(residuals, row)), loadings.shape[1]
    for a in range(q):
        error = multiply_add(-peek(loadings, row * q + a), load(nodes, a * size + s), error)
    return error


@inlined
def component_part(components: FloatArray, part: int, k: int, row: int) -> float:
    return peek(components, (part * N_COMPONENTS + k) * components.shape[2] + row)


@inlined
def standardised(distance: Lanes, precision: Lanes) -> tuple[Lanes, Lanes]:
    """Return the normal score and its density. Beyond 20, products would fall to slow, subnormal numbers."""
    t = smaller(larger(distance * precision, -20.0), 20.0)
    return t, _NORMAL_HEIGHT * exp_of_negative(-0.5 * t * t)


@inlined
def normal_cdf(t: Lanes, density: Lanes) -> Lanes:
    beyond = density * tail_moments(larger(t, 0.0 - t))[0]
    return by_sign(t, beyond, 1.0 - beyond)


@inlined
def tail_cdf(t: Lanes, radius: Lanes) -> Lanes:
    beyond = 1.0 / (radius * (radius + larger(t, 0.0 - t)))
    return by_sign(t, beyond, 1.0 - beyond)


@inlined
def dot(work: FloatArray, left: int, right: int, size: int) -> float:
    sums, s = as_lanes(0.0), 0
    while s < size:
        sums, s = multiply_add(load(work, left + s), load(work, right + s), sums), s + WIDTH
    return total(sums)


@inlined
def add_multiple(
    target: FloatArray, position: int, factor: float, source: FloatArray, start: int, count: int
) -> None:
    s = 0
    while s < count:
        store(target, position + s, multiply_add(factor, load(source, start + s), load(target, position + s)))
        s += WIDTH


@bare_kernel
def node_posterior(
    residuals: FloatArray,
    loadings: FloatArray,
    components: FloatArray,
    shares: FloatArray,
    sides: FloatArray | None,
    offsets: IntArray,
    groups: IntArray,
    centres: FloatArray,
    roots: FloatArray,
    points: FloatArray,
    log_weights: FloatArray,
    nodes: FloatArray,
    posterior: FloatArray,
    logliks: FloatArray,
) -> None:
    """Fill in, for the `groups`, the nodes' `posterior` weights, (m, S), and `logliks`, (m,).

    The `roots` must be lower triangular. `nodes`, like `points`, is scratch.
    """
    q, size = points.shape
    for position in range(len(groups)):
        group = peek(groups, position)
        place_nodes(centres, roots, points, group, nodes)
        highest, stop = -math.inf, peek(offsets, group + 1)
        for s in range(0, size, WIDTH):
            logs, product = load(log_weights, s), as_lanes(1.0)
            for a in range(q):
                v = load(nodes, a * size + s)
                logs = multiply_add(-0.5 * v, v, logs)
            for row in range(peek(offsets, group), stop):
                error = error_at_nodes(residuals, loadings, nodes, size, row, s)
                t = error * (1 / TAIL_SCALE)
                square = multiply_add(t, t, 2.0)
                value = (peek(shares, N_COMPONENTS) / TAIL_SCALE) / (square * sqrt(square))
                if sides is not None and peek(sides, row) != 0:
                    value = peek(shares, N_COMPONENTS) * tail_cdf(-peek(sides, row) * t, sqrt(square))
                for k in range(N_COMPONENTS):
                    precision = as_lanes(component_part(components, 1, k, row))
                    t, height = standardised(error - component_part(components, 0, k, row), precision)
                    part = height * precision
                    if sides is not None and peek(sides, row) != 0:
                        part = normal_cdf(-peek(sides, row) * t, height)
                    value = multiply_add(peek(shares, k), part, value)
                # Two rows to a logarithm: the tail keeps each factor above 1e-150.
                product = product * value
                if (stop - row) & 1:
                    logs, product = logs + log(product), as_lanes(1.0)
            store(posterior, group * size + s, logs)
            for lane in range(WIDTH):
                highest = max(highest, peek(posterior, group * size + s + lane))
        sums = as_lanes(0.0)
        for s in range(group * size, (group + 1) * size, WIDTH):
            value = exp_of_negative(larger(load(posterior, s) - highest, -100.0))
            store(posterior, s, value)
            sums = sums + value
        mass = total(sums)
        for s in range(group * size, (group + 1) * size, WIDTH):
            store(posterior, s, load(posterior, s) * (1 / mass))
        for a in range(q):
            mass *= _NORMAL_HEIGHT * peek(roots, (group * q + a) * q + a)
        poke(logliks, group, highest + math.log(mass))
