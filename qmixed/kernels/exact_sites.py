"""Expectation propagation: a normal approximation to each group's posterior, which places the quadrature.

Row j's factor ``exp(-check_loss(e))`` of its residual e is stood in for by a site
``exp(-precision e**2 / 2 + shift e)``. Laplace effects are further rows, one each, after the group's own.
Residuals and loadings are in units of the scale, and effects have unit variance.
"""

import math
from typing import cast

import numpy as np

from qmixed.kernels.exact_line import LAPLACE_LOADING
from qmixed.kernels.jit import bare_kernel, kernel, optimise_for_size
from qmixed.kernels.tilted import tilted_moments
from qmixed.records import FloatArray, IntArray

# With Laplace effects a weak normal factor keeps every cavity proper.
_LAPLACE_BASE_PRECISION = 0.01
_MAX_SWEEPS = 60
_UNDAMPED_SWEEPS = 12
_FIRST_ROW = cast(int, np.int64(0))  # Not a literal, for which numba would compile `_transform` again.


@bare_kernel
def load_group(
    residuals: FloatArray, loadings: FloatArray, start: int, size: int, laplace: bool, columns: FloatArray
) -> int:
    """Copy a group's loadings and then its residuals into `columns`, shape (q + 1, rows); count the rows."""
    optimise_for_size()
    q = loadings.shape[1]
    n = size + q if laplace else size
    for j in range(n):
        columns[q, j] = residuals[start + j] if j < size else 0.0
        for a in range(q):
            columns[a, j] = loadings[start + j, a] if j < size else LAPLACE_LOADING * (j - size == a)
    return n


@bare_kernel
def _take_turns(columns: FloatArray, n: int, keys: FloatArray, order: IntArray) -> None:
    """Order the rows by their own numbers, so that shuffling them changes nothing; by Shell's method."""
    optimise_for_size()
    for j in range(n):
        order[j], keys[j] = j, 0.0
        for a in range(len(columns)):
            keys[j] += columns[a, j] / (a + math.pi)
    gap = n
    while gap > 1:
        gap = max(gap * 3 // 7, 1)
        for position in range(gap, n):
            row, slot = order[position], position
            while slot >= gap and keys[order[slot - gap]] > keys[row]:
                order[slot] = order[slot - gap]
                slot -= gap
            order[slot] = row


@bare_kernel
def normal_posterior(
    columns: FloatArray,
    n: int,
    sites: FloatArray,
    first_site: int,
    laplace: bool,
    mean: FloatArray,
    root: FloatArray,
) -> None:
    """Write the sites' posterior: its `mean`, and an upper triangular `root` of its covariance."""
    optimise_for_size()
    q = len(mean)
    base = _LAPLACE_BASE_PRECISION if laplace else 1.0
    for a in range(q):
        total = 0.0
        for j in range(n):
            total += columns[a, j] * (sites[first_site + j, 0] * columns[q, j] - sites[first_site + j, 1])
        mean[a] = total
        for b in range(a, q):
            total = base if a == b else 0.0
            for j in range(n):
                total += sites[first_site + j, 0] * columns[a, j] * columns[b, j]
            for c in range(a):
                total -= root[c, a] * root[c, b]
            root[b, a] = 0.0
            root[a, b] = math.sqrt(max(total, base)) if a == b else total / root[a, a]
    # Invert the Cholesky factor of the precision in place.
    for b in range(q):
        root[b, b] = 1.0 / root[b, b]
        for a in range(b):
            total = 0.0
            for c in range(a, b):
                total += root[a, c] * root[c, b]
            root[a, b] = -total * root[b, b]
    for b in range(q - 1, -1, -1):
        total = 0.0
        for a in range(b + 1):
            total += root[a, b] * mean[a]
        mean[b] = total
    for a in range(q):
        total = 0.0
        for b in range(a, q):
            total += root[a, b] * mean[b]
        mean[a] = total


@bare_kernel
def _transform(matrix: FloatArray, vectors: FloatArray, row: int) -> None:
    """Replace ``vectors[row]`` by the unit vector along its product with `matrix`; row 2 is scratch space."""
    optimise_for_size()
    length = 0.0
    for a in range(len(matrix)):
        total = 0.0
        for b in range(len(matrix)):
            total += matrix[a, b] * vectors[row, b]
        vectors[2, a] = total
        length += total * total
    length = 1.0 / math.sqrt(length)
    for a in range(len(matrix)):
        vectors[row, a] = vectors[2, a] * length


@bare_kernel
def _choose_line(
    columns: FloatArray,
    n: int,
    sites: FloatArray,
    first_site: int,
    root: FloatArray,
    work: FloatArray,
    scatter: FloatArray,
    vectors: FloatArray,
) -> int:
    """Find the direction to integrate in closed form, and return the row of `vectors` that holds it.

    The closed form smooths a row's kink in so far as the line crosses it squarely, in coordinates that make
    the posterior spherical. One candidate is the principal axis of the rows' directions, and the other is the
    way the effects move when all rows rise together. `columns` is overwritten.
    """
    optimise_for_size()
    q = len(root)
    for a in range(q):
        vectors[0, a], vectors[1, a] = 1.0 / (1.0 + 7.3 * a), 1e-50 * (a == 0)
        for b in range(q):
            scatter[a, b] = 1e-9 * (a == b)
    for j in range(n):
        precision, variance = sites[first_site + j, 0], 1e-200
        for b in range(q - 1, -1, -1):
            total = 0.0
            for a in range(b + 1):
                total += root[a, b] * columns[a, j]
            columns[b, j] = total
            vectors[1, b] += precision * total
            variance += total * total
        work[0, j], work[1, j] = math.sqrt(precision * variance + 1e-4), math.sqrt(variance)
        for a in range(q):
            for b in range(q):
                scatter[a, b] += columns[a, j] * columns[b, j] * (work[0, j] / variance)
    # A fixed number of power steps is continuous in the data even where two axes tie.
    for _ in range(8):
        _transform(scatter, vectors, _FIRST_ROW)
    # Starting above zero settles ties, which symmetric designs have, the same way whatever the rounding.
    advantage = 1e-3
    for row in range(2):
        length = 0.0
        for a in range(q):
            length += vectors[row, a] ** 2
        for j in range(n):
            total = 0.0
            for a in range(q):
                total += columns[a, j] * vectors[row, a]
            cosine = abs(total) / (work[1, j] * math.sqrt(length))
            advantage += (1 - 2 * row) * work[0, j] / (cosine + 0.05)
    chosen = int(advantage > 0.0)
    _transform(root, vectors, chosen)
    return chosen


@kernel
def propagate(
    residuals: FloatArray,
    loadings: FloatArray,
    offsets: IntArray,
    largest: int,
    tau: float,
    laplace: bool,
    tolerance: float,
    sites: FloatArray,
    mirrors: FloatArray,
) -> None:
    """Update the sites one at a time until they match the posterior moments (Minka 2001).

    Parameters
    ----------
    residuals : ndarray, shape (n,)
    loadings : ndarray, shape (n, q)
    offsets : ndarray, shape (m + 1,)
    largest : int
        No group has more rows.
    tau : float
    laplace : bool
    tolerance : float
        The largest move of a residual's posterior mean, in its standard deviations, that counts as none.
    sites : ndarray, shape (n, 2), or (n + m q, 2) with Laplace effects
        Precisions and shifts, updated in place.
    mirrors : ndarray, shape (m, q)
        Output: the unit normal of the reflection that makes the first effect the one to integrate exactly.
    """
    optimise_for_size()
    q = loadings.shape[1]
    work, columns = np.empty((2, largest + q)), np.empty((q + 1, largest + q))
    keys, order = np.empty(largest + q), np.empty(largest + q, np.int64)
    root, cov, vectors = np.empty((q, q)), np.empty((q, q)), np.empty((3, q))
    mean, gain = np.empty(q), np.empty(q)
    for group in range(len(mirrors)):
        start = offsets[group]
        size = offsets[group + 1] - start
        first_site = start + group * q if laplace else start
        n = load_group(residuals, loadings, start, size, laplace, columns)
        _take_turns(columns, n, keys, order)
        change = np.inf
        for sweep in range(_MAX_SWEEPS + 1):
            normal_posterior(columns, n, sites, first_site, laplace, mean, root)
            if change < tolerance or sweep == _MAX_SWEEPS:
                break
            for a in range(q):
                for b in range(q):
                    total = 0.0
                    for c in range(q):
                        total += root[a, c] * root[b, c]
                    cov[a, b] = total
            change = 0.0
            damping = 1.0 if sweep < _UNDAMPED_SWEEPS else 0.5
            for k in range(n):
                j = order[k]
                residual, variance = columns[q, j], 0.0
                for a in range(q):
                    total = 0.0
                    for b in range(q):
                        total += cov[a, b] * columns[b, j]
                    gain[a] = total
                    variance += total * columns[a, j]
                    residual -= columns[a, j] * mean[a]
                if not variance > 1e-20:
                    continue
                precision, shift = sites[first_site + j, 0], sites[first_site + j, 1]
                widening = 1.0 / max(1.0 - precision * variance, 1e-12)
                cavity_variance = variance * widening
                cavity_mean = (residual - shift * variance) * widening
                _, new_mean, new_variance = tilted_moments(
                    cavity_mean, cavity_variance, tau if j < size else 0.5
                )
                new_precision = max(1.0 / new_variance - 1.0 / cavity_variance, 0.0)
                new_shift = (new_mean - cavity_mean) / cavity_variance + new_precision * new_mean
                more_precision = damping * (new_precision - precision)
                more_shift = damping * (new_shift - shift)
                narrowing = 1.0 + more_precision * variance
                if not narrowing > 1e-14:
                    continue
                sites[first_site + j, 0] += more_precision
                sites[first_site + j, 1] += more_shift
                pull = (more_shift - more_precision * residual) / narrowing
                change = max(change, max(abs(pull) * math.sqrt(variance), abs(narrowing - 1.0)))
                shrink = more_precision / narrowing
                for a in range(q):
                    mean[a] -= pull * gain[a]
                    for b in range(q):
                        cov[a, b] -= shrink * gain[a] * gain[b]
        line = _choose_line(columns, n, sites, first_site, root, work, cov, vectors)
        length = math.sqrt(2.0 + 2.0 * abs(vectors[line, 0]))
        vectors[line, 0] += math.copysign(1.0, vectors[line, 0])
        for a in range(q):
            mirrors[group, a] = vectors[line, a] / length
