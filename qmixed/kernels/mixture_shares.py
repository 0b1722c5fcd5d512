"""The share of errors below a quantile, averaged over the nodes of `kernels.mixture`."""

from qmixed.kernels.jit import bare_kernel
from qmixed.kernels.lanes import (
    WIDTH,
    as_lanes,
    by_sign,
    larger,
    load,
    multiply_add,
    peek,
    poke,
    store,
    total,
)
from qmixed.kernels.mixture import add_multiple, dot, error_at_nodes, place_nodes, standardised
from qmixed.records import FloatArray, IntArray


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
        place_nodes(centres, roots, points, group, work)
        for row in range(peek(offsets, group), peek(offsets, group + 1)):
            quantile, below, slope = peek(quantiles, row), as_lanes(0.0), as_lanes(0.0)
            # The first pass is over the normals, and the others over the nodes.
            for s in range(-WIDTH, size, WIDTH):
                centre, precision = load(expected, 2 * WIDTH * row), load(expected, (2 * row + 1) * WIDTH)
                if s >= 0:
                    centre, precision = (
                        error_at_nodes(residuals, loadings, work, size, row, s),
                        as_lanes(1 / peek(widths, row)),
                    )
                t, height = standardised(quantile - centre, precision)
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
                poke(found, (6 + a) * n + row, dot(work, (q + 1) * size, a * size, size))
            for r in range(covariates.shape[1]):
                add_multiple(
                    by_node,
                    (r * n_groups + group) * size,
                    peek(covariates, row * covariates.shape[1] + r),
                    work,
                    q * size,
                    size,
                )
