"""The derivatives of the integrals in `kernels.mixture`.

A row's density depends on the parameters through its *predictors*: the location, the log spread, then K
shifts, K log widths and K log weights, and last the location times each v. A parameter is the coefficient of
one covariate in one predictor.
"""

import math

from qmixed.kernels.jit import bare_kernel, inlined
from qmixed.kernels.lanes import (
    WIDTH,
    Lanes,
    add_fours,
    add_ones,
    add_to,
    add_twos,
    as_lanes,
    load,
    multiply_add,
    peek,
    poke,
    sqrt,
    store,
)
from qmixed.kernels.mixture import (
    N_COMPONENTS,
    TAIL_SCALE,
    add_multiple,
    component_part,
    dot,
    error_at_nodes,
    normal_cdf,
    place_nodes,
    standardised,
    tail_cdf,
)
from qmixed.records import FloatArray, IntArray

# The curvature in v is at least that of the prior, unless the nodes cannot measure it.
_LEAST_PIVOT = 0.5


@inlined
def _eight_dots(work: FloatArray, left: int, right: int, size: int) -> Lanes:
    """Return the products of one table with eight in a row. Their sums across lanes share the work."""
    a = b = c = d = e = f = g = h = as_lanes(0.0)
    s = 0
    while s < size:
        x, at = load(work, left + s), right + s
        a, b = multiply_add(x, load(work, at), a), multiply_add(x, load(work, at + size), b)
        c, d = multiply_add(x, load(work, at + 2 * size), c), multiply_add(x, load(work, at + 3 * size), d)
        e, f = multiply_add(x, load(work, at + 4 * size), e), multiply_add(x, load(work, at + 5 * size), f)
        g, h = multiply_add(x, load(work, at + 6 * size), g), multiply_add(x, load(work, at + 7 * size), h)
        s += WIDTH
    return add_ones(add_twos(add_fours(a, e), add_fours(c, g)), add_twos(add_fours(b, f), add_fours(d, h)))


@inlined
def _dots(work: FloatArray, target: int, left: int, right: int, count: int, size: int) -> None:
    """Write the products of one table with `count` in a row, and up to seven more of no meaning."""
    c = 0
    while c < count:
        store(work, target + c, _eight_dots(work, left, right + c * size, size))
        c += WIDTH


def scratch_size(n_nodes: int, q: int, n_params: int, reach: int) -> int:
    """Return the length of `work` in `node_scores`."""
    n_tables = 4 * q + 2 + 5 * (N_COMPONENTS + 1) + 2 * (2 + 3 * N_COMPONENTS) + n_params + WIDTH
    return n_nodes * n_tables + reach + n_params + 5 * N_COMPONENTS + q * q + 3 * WIDTH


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
    products: FloatArray,
    one_vector: bool | None,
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
        Each node's score less the group's, times the root of its posterior weight and its group's. They are
        given only if `curvature` is empty, which leaves out the Hessian.
    coupling, drift : ndarray, shape (m, q, P)
        The mean second derivative in v and the parameters, which must start at zero; and the move of v.
    curvature : ndarray
        Receives, for each two covariates, their product times the rows' mean second derivatives.
    products : ndarray, shape (P, P + 8)
        Receives the products of the deviations, in its upper triangle.
    one_vector : True or None
        True if there is one effect on eight nodes, as in most steps on large data. That is compiled apart,
        without loops over either, and takes a third less time.
    """
    (q, size), n_params, n_covariates = points.shape, places.shape[1], len(reach)
    if one_vector is not None:
        q, size = 1, WIDTH
    n_own = 2 + 3 * N_COMPONENTS
    n_all = n_own + q
    # Where each table of values by node begins in `work`, after the nodes. All but `terms` carry a factor of
    # the root of the posterior weight: that root and its products with v; the likelihood's first derivatives
    # and their slopes in the location; and the sums over the rows, for v and for the parameters.
    root_weights = q * size
    averaging = root_weights + (1 + q) * size
    terms = averaging + size
    first = terms + 5 * (N_COMPONENTS + 1) * size
    second = first + n_all * size
    by_effect = second + n_own * size
    by_node = by_effect + q * size
    packed = by_node + (n_params + WIDTH) * size
    moments = packed + peek(reach, n_covariates - 1) + WIDTH
    precision = moments + n_params + 5 * N_COMPONENTS + WIDTH
    with_hessian = len(curvature) > 0
    for group in range(len(weights)):
        place_nodes(centres, roots, points, group, work)
        for s in range(by_node, by_node + n_params * size, WIDTH):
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
                error, value = error_at_nodes(residuals, loadings, work, size, row, s), as_lanes(0.0)
                for k in range(N_COMPONENTS + 1):
                    if k < N_COMPONENTS:
                        inverse = as_lanes(component_part(components, 1, k, row))
                        t, height = standardised(error - component_part(components, 0, k, row), inverse)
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
                            normal_cdf(-side * t, height)
                            if k < N_COMPONENTS
                            else tail_cdf(-side * t, 1.0 / height)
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
                    location, by_spread = (
                        scale * load(work, at + (5 * N_COMPONENTS + 1) * size),
                        as_lanes(0.0),
                    )
                    for k in range(N_COMPONENTS):
                        d1, d2 = scale * load(work, at + size), scale * load(work, at + 2 * size)
                        location = location + d1
                        by_spread = (
                            by_spread
                            + component_part(components, 0, k, row) * d1
                            + component_part(components, 2, k, row) * d2
                        )
                        store(work, target + (2 + k) * size, spread * d1)
                        own = component_part(components, 3, k, row)
                        store(work, target + (2 + N_COMPONENTS + k) * size, own * d2)
                        store(work, target + (2 + 2 * N_COMPONENTS + k) * size, scale * load(work, at))
                        at += 5 * size
                    store(work, target, location)
                    store(work, target + size, by_spread)
                for a in range(q):
                    store(
                        work, first + (n_own + a) * size + s, load(work, first + s) * load(work, a * size + s)
                    )

            # Minus the mean second derivatives of the log: the products of the first, less those of the
            # likelihood. The scores need only those with the location, which come first.
            for r in range(n_all if with_hessian else 1):
                at = first + r * size
                _dots(work, packed + _packed_place(r, r, n_all), at, at, n_all - r, size)
            for a in range(q + 1):
                _dots(work, moments, root_weights + a * size, second, n_own, size)
                for r in range(n_own if with_hessian or a == 0 else 1):
                    at = _packed_place(r, n_own + a - 1, n_all) if a else r
                    add_to(work, packed + at, -peek(work, moments + r))
            for a in range(q):
                for b in range(q):
                    pair = peek(loadings, row * q + a) * peek(loadings, row * q + b)
                    add_to(work, precision + a * q + b, pair * peek(work, packed))
                add_multiple(work, by_effect + a * size, peek(loadings, row * q + a), work, first, size)

            pull = dot(work, first, root_weights, size)
            for p in range(n_params):
                predictor = peek(places, p)
                covariate = peek(covariates, row * n_covariates + peek(places, n_params + p))
                add_multiple(work, by_node + p * size, covariate, work, first + predictor * size, size)
                for a in range(q):
                    mixed = pull * (predictor == n_own + a)
                    mixed -= peek(loadings, row * q + a) * peek(work, packed + predictor)
                    add_to(coupling, (group * q + a) * n_params + p, covariate * mixed)
            if not with_hessian:
                continue

            _dots(work, moments, averaging, terms, 5 * N_COMPONENTS, size)
            for k in range(N_COMPONENTS):
                _subtract_component(work, moments + 5 * k, packed, components, spread, k, row, n_all)
            for a in range(q):
                for s in range(0, size, WIDTH):
                    store(work, averaging + s, load(work, second + s) * load(work, a * size + s))
                for b in range(a, q):
                    pair = dot(work, averaging, root_weights + (1 + b) * size, size)
                    add_to(work, packed + _packed_place(n_own + a, n_own + b, n_all), -pair)
            at = 0
            for c in range(n_covariates):
                weighted = -peek(weights, group) * peek(covariates, row * n_covariates + c)
                for d in range(row * n_covariates + c, (row + 1) * n_covariates):
                    add_multiple(curvature, at, weighted * peek(covariates, d), work, packed, peek(reach, c))
                    at += peek(reach, c)

        usable, weight = _invert(work, precision, q), math.sqrt(peek(weights, group))
        for p in range(n_params):
            at = by_node + p * size
            for a in range(q):
                move = 0.0
                for b in range(q * usable):
                    move += peek(work, precision + a * q + b) * peek(coupling, (group * q + b) * n_params + p)
                poke(drift, (group * q + a) * n_params + p, move)
                add_multiple(work, at, move, work, by_effect + a * size, size)
            score = dot(work, at, root_weights, size)
            poke(scores, group * n_params + p, score)
            for s in range(0, size, WIDTH):
                deviation = weight * (load(work, at + s) - score * load(work, root_weights + s))
                store(work, at + s, deviation)
                if not with_hessian:
                    store(deviations, (p * len(weights) + group) * size + s, deviation)
        for p in range(n_params * with_hessian):
            _dots(work, moments, by_node + p * size, by_node + p * size, n_params - p, size)
            add_multiple(products, p * (n_params + WIDTH + 1), 1.0, work, moments, n_params - p)


@inlined
def _packed_place(r: int, c: int, count: int) -> int:
    return r * count - ((r * (r + 1)) >> 1) + c


@inlined
def _subtract_component(
    work: FloatArray,
    moments: int,
    packed: int,
    components: FloatArray,
    spread: float,
    k: int,
    row: int,
    n_all: int,
) -> None:
    """Subtract a component's second derivatives, the location's aside, from the `moments` of its five."""
    d0, d1, d2 = -peek(work, moments), -peek(work, moments + 1), -peek(work, moments + 2)
    d3, d4 = -peek(work, moments + 3), -peek(work, moments + 4)
    mean, whole, own = (
        component_part(components, 0, k, row),
        component_part(components, 2, k, row),
        component_part(components, 3, k, row),
    )
    shift, width, weight = 2 + k, 2 + N_COMPONENTS + k, 2 + 2 * N_COMPONENTS + k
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
