"""Integrals over a group's effects when the errors are a mixture of normals with a Student tail.

The effects of group i are ``loadings @ v`` with v standard normal, integrated on the nodes
``centres[i] + roots[i] @ points``. Vectors of `lanes` run over the nodes. `components`, shape (4, K, n),
holds each normal component's mean, inverse standard deviation, and half the derivative of its variance in the
log spread and in its own log width. `shares` holds the K weights and then the tail's. `sides` is -1 or 1 for
a censored row and 0 for another, or None if there is none, which compiles to less.

A row's density depends on the parameters through its *predictors*: the location, the log spread, then K
shifts, K log widths and K log weights, and last the location times each v. A parameter is the coefficient of
one covariate in one predictor.
"""

import math

from qmixed.kernels.jit import bare_kernel, inlined
from qmixed.kernels.lanes import (
    WIDTH,
    Lanes,
    add_to,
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

#: The scale of the tail, Student's t on two degrees of freedom, in robust standard deviations of the errors.
TAIL_SCALE = 3.0
_NORMAL_HEIGHT = 1 / math.sqrt(2 * math.pi)
# The curvature in v is at least that of the prior, unless the nodes cannot measure it.
_LEAST_PIVOT = 0.5


@inlined
def _place_nodes(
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
def _error(
    residuals: FloatArray, loadings: FloatArray, nodes: FloatArray, size: int, row: int, s: int
) -> Lanes:
    error, q = as_lanes(peek(residuals, row)), loadings.shape[1]
    for a in range(q):
        error = multiply_add(-peek(loadings, row * q + a), load(nodes, a * size + s), error)
    return error


@inlined
def _component(components: FloatArray, part: int, k: int, row: int) -> float:
    return peek(components, (part * components.shape[1] + k) * components.shape[2] + row)


@inlined
def _standardised(distance: Lanes, precision: Lanes) -> tuple[Lanes, Lanes]:
    """Return the normal score and its density. Beyond 20, products would fall to slow, subnormal numbers."""
    t = smaller(larger(distance * precision, -20.0), 20.0)
    return t, _NORMAL_HEIGHT * exp_of_negative(-0.5 * t * t)


@inlined
def _normal_cdf(t: Lanes, density: Lanes) -> Lanes:
    beyond = density * tail_moments(larger(t, 0.0 - t))[0]
    return by_sign(t, beyond, 1.0 - beyond)


@inlined
def _tail_cdf(t: Lanes, radius: Lanes) -> Lanes:
    beyond = 1.0 / (radius * (radius + larger(t, 0.0 - t)))
    return by_sign(t, beyond, 1.0 - beyond)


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
    (q, size), n_normal = points.shape, components.shape[1]
    for position in range(len(groups)):
        group = peek(groups, position)
        _place_nodes(centres, roots, points, group, nodes)
        highest, stop = -math.inf, peek(offsets, group + 1)
        for s in range(0, size, WIDTH):
            logs, product = load(log_weights, s), as_lanes(1.0)
            for a in range(q):
                v = load(nodes, a * size + s)
                logs = multiply_add(-0.5 * v, v, logs)
            for row in range(peek(offsets, group), stop):
                error = _error(residuals, loadings, nodes, size, row, s)
                t = error * (1 / TAIL_SCALE)
                square = multiply_add(t, t, 2.0)
                value = (peek(shares, n_normal) / TAIL_SCALE) / (square * sqrt(square))
                if sides is not None and peek(sides, row) != 0:
                    value = peek(shares, n_normal) * _tail_cdf(-peek(sides, row) * t, sqrt(square))
                for k in range(n_normal):
                    precision = as_lanes(_component(components, 1, k, row))
                    t, height = _standardised(error - _component(components, 0, k, row), precision)
                    part = height * precision
                    if sides is not None and peek(sides, row) != 0:
                        part = _normal_cdf(-peek(sides, row) * t, height)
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


@inlined
def _dot(work: FloatArray, left: int, right: int, size: int) -> float:
    sums, s = as_lanes(0.0), 0
    while s < size:
        sums, s = multiply_add(load(work, left + s), load(work, right + s), sums), s + WIDTH
    return total(sums)


@inlined
def _add_multiple(
    target: FloatArray, position: int, factor: float, source: FloatArray, start: int, count: int
) -> None:
    s = 0
    while s < count:
        store(target, position + s, multiply_add(factor, load(source, start + s), load(target, position + s)))
        s += WIDTH


def scratch_size(n_nodes: int, q: int, n_normal: int, n_params: int, reach: int) -> int:
    """Return the length of `work` in `node_scores`."""
    return (
        n_nodes * (4 * q + 2 + 5 * (n_normal + 1) + 2 * (2 + 3 * n_normal) + n_params) + reach + q * q + WIDTH
    )


@bare_kernel
def node_scores(
    residuals: FloatArray,
    loadings: FloatArray,
    components: FloatArray,
    spreads: FloatArray,
    shares: FloatArray,
    sides: FloatArray | None,
    offsets: IntArray,
    weights: FloatArray,
    centres: FloatArray,
    roots: FloatArray,
    points: FloatArray,
    posterior: FloatArray,
    covariates: FloatArray,
    places: IntArray,
    reach: IntArray,
    work: FloatArray,
    scores: FloatArray,
    deviations: FloatArray,
    coupling: FloatArray,
    drift: FloatArray,
    curvature: FloatArray,
) -> None:
    """Give the parts of Louis's (1982) formula for the scores and the Hessian of the log-likelihood.

    The nodes are taken to move with the parameters as the posterior does, by `drift`. That changes no
    integral, but avoids a difference of two large, inexact terms where a group's rows fix its effects well.

    Parameters
    ----------
    covariates : ndarray, shape (n, c)
    places : ndarray of int, shape (2, P)
        Each parameter's predictor, and the column that it multiplies.
    reach : ndarray of int, shape (c,)
        How much of the upper triangle of two predictors, packed by rows, a covariate needs, in whole lanes.
        It must not fall from one to the next.
    scores : ndarray, shape (m, P)
    deviations : ndarray, shape (P, m S)
        Each node's score less the group's, times the root of its posterior weight and its group's.
    coupling, drift : ndarray, shape (m, q, P)
        The mean second derivative in v and the parameters, which must start at zero; and the move of v.
    curvature : ndarray
        Receives, for each two covariates, their product times the rows' mean second derivatives.
    """
    (q, size), n_params, n_normal, n_covariates = (
        points.shape,
        places.shape[1],
        components.shape[1],
        len(reach),
    )
    n_own = 2 + 3 * n_normal
    n_all = n_own + q
    # Where each table of values by node begins in `work`, after the nodes. All but `terms` carry a factor of
    # the root of the posterior weight: that root and its products with v; the likelihood's first derivatives
    # and their slopes in the location; and the sums over the rows, for v and for the parameters.
    root_weights = q * size
    averaging = root_weights + (1 + q) * size
    terms = averaging + size
    first = terms + 5 * (n_normal + 1) * size
    second = first + n_all * size
    by_effect = second + n_own * size
    by_node = by_effect + q * size
    packed = by_node + n_params * size
    precision = packed + peek(reach, n_covariates - 1)
    for group in range(len(weights)):
        _place_nodes(centres, roots, points, group, work)
        for s in range(by_node, packed, WIDTH):
            store(work, s, as_lanes(0.0))
        for s in range(0, size, WIDTH):
            root = sqrt(load(posterior, group * size + s))
            store(work, root_weights + s, root)
            for a in range(q):
                value = root * load(work, a * size + s)
                store(work, root_weights + (1 + a) * size + s, value)
                store(work, by_effect + a * size + s, 0.0 - value)
        for a in range(q * q):
            poke(work, precision + a, 1.0 * (a % (q + 1) == 0))

        for row in range(peek(offsets, group), peek(offsets, group + 1)):
            spread = peek(spreads, row)
            for s in range(0, size, WIDTH):
                # Each component's likelihood, with four derivatives in its mean.
                error, value = _error(residuals, loadings, work, size, row, s), as_lanes(0.0)
                for k in range(n_normal + 1):
                    if k < n_normal:
                        inverse = as_lanes(_component(components, 1, k, row))
                        t, height = _standardised(error - _component(components, 0, k, row), inverse)
                        # The recurrence of Hermite's polynomials.
                        slope, bend = t * inverse, inverse * inverse
                        d0 = peek(shares, k) * inverse * height
                        d1 = slope * d0
                        d2 = slope * d1 - bend * d0
                        d3 = slope * d2 - 2.0 * bend * d1
                        d4 = slope * d3 - 3.0 * bend * d2
                    else:
                        t = error * (1 / TAIL_SCALE)
                        inverse = 1.0 / multiply_add(t, t, 2.0)
                        height = sqrt(inverse)
                        d0 = (peek(shares, k) / TAIL_SCALE) * inverse * height
                        d1 = (3 / TAIL_SCALE) * t * inverse * d0
                        d2 = (1 / TAIL_SCALE**2) * (15.0 * t * t * inverse - 3.0) * inverse * d0
                        d3 = d4 = as_lanes(0.0)
                    if sides is not None and peek(sides, row) != 0:
                        side = peek(sides, row)
                        beyond = (
                            _normal_cdf(-side * t, height)
                            if k < n_normal
                            else _tail_cdf(-side * t, 1.0 / height)
                        )
                        d0, d1, d2, d3, d4 = (
                            peek(shares, k) * beyond,
                            side * d0,
                            side * d1,
                            side * d2,
                            side * d3,
                        )
                    at = terms + 5 * k * size + s
                    store(work, at, d0)
                    store(work, at + size, d1)
                    store(work, at + 2 * size, d2)
                    store(work, at + 3 * size, d3)
                    store(work, at + 4 * size, d4)
                    value = value + d0
                scale = load(work, root_weights + s) / value
                store(work, averaging + s, scale * load(work, root_weights + s))
                # A derivative in a variance is half the second in the mean, so these give those in every
                # predictor.
                for order in range(2):
                    target, at = first + order * n_all * size + s, terms + order * size + s
                    location, by_spread = scale * load(work, at + (5 * n_normal + 1) * size), as_lanes(0.0)
                    for k in range(n_normal):
                        d1, d2 = scale * load(work, at + size), scale * load(work, at + 2 * size)
                        location = location + d1
                        by_spread = (
                            by_spread
                            + _component(components, 0, k, row) * d1
                            + _component(components, 2, k, row) * d2
                        )
                        store(work, target + (2 + k) * size, spread * d1)
                        store(
                            work, target + (2 + n_normal + k) * size, _component(components, 3, k, row) * d2
                        )
                        store(work, target + (2 + 2 * n_normal + k) * size, scale * load(work, at))
                        at += 5 * size
                    store(work, target, location)
                    store(work, target + size, by_spread)
                for a in range(q):
                    store(
                        work, first + (n_own + a) * size + s, load(work, first + s) * load(work, a * size + s)
                    )

            # The mean second derivatives of the log: those of the likelihood, less the products of the first.
            at = packed
            for r in range(n_all):
                for c in range(r, n_all):
                    poke(work, at, -_dot(work, first + r * size, first + c * size, size))
                    at += 1
            for r in range(n_own):
                for a in range(q + 1):
                    at = _packed_place(r, n_own + a - 1, n_all) if a else r
                    add_to(work, packed + at, _dot(work, second + r * size, root_weights + a * size, size))
            for k in range(n_normal):
                for order in range(5):
                    poke(
                        work,
                        precision + q * q + order,
                        _dot(work, terms + (5 * k + order) * size, averaging, size),
                    )
                _add_component(work, precision + q * q, packed, components, spread, k, row, n_all)
            for a in range(q):
                for s in range(0, size, WIDTH):
                    store(work, averaging + s, load(work, second + s) * load(work, a * size + s))
                for b in range(q):
                    pair = _dot(work, averaging, root_weights + (1 + b) * size, size) * (b >= a)
                    add_to(work, packed + _packed_place(n_own + a, n_own + max(a, b), n_all), pair)
                    add_to(
                        work,
                        precision + a * q + b,
                        -peek(loadings, row * q + a) * peek(loadings, row * q + b) * peek(work, packed),
                    )
                _add_multiple(work, by_effect + a * size, peek(loadings, row * q + a), work, first, size)

            pull = _dot(work, first, root_weights, size)
            for p in range(n_params):
                predictor, covariate = (
                    peek(places, p),
                    peek(covariates, row * n_covariates + peek(places, n_params + p)),
                )
                _add_multiple(work, by_node + p * size, covariate, work, first + predictor * size, size)
                for a in range(q):
                    mixed = peek(loadings, row * q + a) * peek(work, packed + predictor) + pull * (
                        predictor == n_own + a
                    )
                    add_to(coupling, (group * q + a) * n_params + p, covariate * mixed)
            at = 0
            for c in range(n_covariates):
                weighted = peek(weights, group) * peek(covariates, row * n_covariates + c)
                for d in range(row * n_covariates + c, (row + 1) * n_covariates):
                    _add_multiple(curvature, at, weighted * peek(covariates, d), work, packed, peek(reach, c))
                    at += peek(reach, c)

        usable, weight = _invert(work, precision, q), math.sqrt(peek(weights, group))
        for p in range(n_params):
            at = by_node + p * size
            for a in range(q):
                move = 0.0
                for b in range(q * usable):
                    move += peek(work, precision + a * q + b) * peek(coupling, (group * q + b) * n_params + p)
                poke(drift, (group * q + a) * n_params + p, move)
                _add_multiple(work, at, move, work, by_effect + a * size, size)
            score = _dot(work, at, root_weights, size)
            poke(scores, group * n_params + p, score)
            for s in range(0, size, WIDTH):
                deviation = load(work, at + s) - score * load(work, root_weights + s)
                store(deviations, (p * len(weights) + group) * size + s, weight * deviation)


@inlined
def _packed_place(r: int, c: int, count: int) -> int:
    return r * count - ((r * (r + 1)) >> 1) + c


@inlined
def _add_component(
    work: FloatArray,
    moments: int,
    packed: int,
    components: FloatArray,
    spread: float,
    k: int,
    row: int,
    n_all: int,
) -> None:
    """Add a component's second derivatives, the location's aside, from the `moments` of its five."""
    d0, d1, d2 = peek(work, moments), peek(work, moments + 1), peek(work, moments + 2)
    d3, d4, n_normal = peek(work, moments + 3), peek(work, moments + 4), components.shape[1]
    mean, whole, own = (
        _component(components, 0, k, row),
        _component(components, 2, k, row),
        _component(components, 3, k, row),
    )
    shift, width, weight = 2 + k, 2 + n_normal + k, 2 + 2 * n_normal + k
    at = packed + n_all - 1
    add_to(work, at + 1, mean * (d1 + mean * d2 + 2 * whole * d3) + whole * (2 * d2 + whole * d4))
    add_to(work, at + shift, spread * (d1 + mean * d2 + whole * d3))
    add_to(work, at + width, own * (2 * d2 + mean * d3 + whole * d4))
    add_to(work, at + weight, mean * d1 + whole * d2)
    at = packed + _packed_place(shift, 0, n_all)
    add_to(work, at + shift, spread * spread * d2)
    add_to(work, at + width, spread * own * d3)
    add_to(work, at + weight, spread * d1)
    at = packed + _packed_place(width, 0, n_all)
    add_to(work, at + width, own * (2 * d2 + own * d4))
    add_to(work, at + weight, own * d2)
    add_to(work, packed + _packed_place(weight, weight, n_all), d0)


@inlined
def _invert(work: FloatArray, start: int, q: int) -> bool:
    """Invert a symmetric matrix in place by Gauss-Jordan elimination; tell whether no pivot was too small."""
    usable = True
    for a in range(q):
        pivot = peek(work, start + a * q + a)
        usable &= pivot > _LEAST_PIVOT
        for step in range(1, q + 1):
            # The pivot's own row comes last, since the others need it unchanged.
            b = (a + step) % q
            factor = (peek(work, start + b * q + a) - (b == a)) / pivot
            for c in range(q):
                entry = (
                    (b == a) - factor
                    if c == a
                    else peek(work, start + b * q + c) - factor * peek(work, start + a * q + c)
                )
                poke(work, start + b * q + c, entry)
    return usable


@bare_kernel
def smoothed_shares(
    residuals: FloatArray,
    quantiles: FloatArray,
    loadings: FloatArray,
    widths: FloatArray,
    expected: FloatArray,
    offsets: IntArray,
    centres: FloatArray,
    roots: FloatArray,
    points: FloatArray,
    posterior: FloatArray,
    covariates: FloatArray,
    work: FloatArray,
    found: FloatArray,
    by_node: FloatArray,
) -> None:
    """Average ``Phi((quantile - error) / width)`` over the posterior, beside what two mixtures expect of it.

    Parameters
    ----------
    expected : ndarray, shape (n + 1, 2, 8)
        For each row, the means and inverse standard deviations of eight normals. The last entry holds the
        weights that they have in each of the two mixtures.
    covariates : ndarray, shape (n, r)
        r may be zero.
    work : ndarray, shape (q + 2, S)
    found : ndarray, shape (6 + q, n)
        Receives each mixture's distribution function and density at the quantile; then the average, its slope
        in the quantile, and that slope times each v.
    by_node : ndarray, shape (r, m S)
        Receives each group's sum of the values times the covariates.
    """
    (q, size), n, n_groups = points.shape, len(residuals), len(offsets) - 1
    for group in range(n_groups):
        _place_nodes(centres, roots, points, group, work)
        for row in range(peek(offsets, group), peek(offsets, group + 1)):
            quantile, below, slope = peek(quantiles, row), as_lanes(0.0), as_lanes(0.0)
            # The first pass is over the normals, and the others over the nodes.
            for s in range(-WIDTH, size, WIDTH):
                centre, precision = load(expected, 2 * WIDTH * row), load(expected, (2 * row + 1) * WIDTH)
                if s >= 0:
                    centre, precision = (
                        _error(residuals, loadings, work, size, row, s),
                        as_lanes(1 / peek(widths, row)),
                    )
                t, height = _standardised(quantile - centre, precision)
                # Abramowitz and Stegun's 26.2.17, which is right to 1e-7.
                u = 1.0 / multiply_add(0.2316419, larger(t, 0.0 - t), 1.0)
                beyond = (
                    height
                    * u
                    * (
                        0.319381530
                        + u * (-0.356563782 + u * (1.781477937 + u * (-1.821255978 + u * 1.330274429)))
                    )
                )
                value, density = by_sign(t, beyond, 1.0 - beyond), height * precision
                if s >= 0:
                    weights = load(posterior, group * size + s)
                    below, slope = multiply_add(weights, value, below), multiply_add(weights, density, slope)
                    store(work, q * size + s, value)
                    store(work, (q + 1) * size + s, weights * density)
                else:
                    for mixture in range(2):
                        weights = load(expected, (2 * n + mixture) * WIDTH)
                        poke(found, 2 * mixture * n + row, total(weights * value))
                        poke(found, (2 * mixture + 1) * n + row, total(weights * density))
            poke(found, 4 * n + row, total(below))
            poke(found, 5 * n + row, total(slope))
            for a in range(q):
                poke(found, (6 + a) * n + row, _dot(work, (q + 1) * size, a * size, size))
            for r in range(covariates.shape[1]):
                _add_multiple(
                    by_node,
                    (r * n_groups + group) * size,
                    peek(covariates, row * covariates.shape[1] + r),
                    work,
                    q * size,
                    size,
                )
