"""The Cholesky factor of a matrix whose leading columns are sparse and cause no fill among themselves.

The lower triangle is one vector. Column j begins at ``starts[j]``, with its diagonal. The first `n_sparse`
columns hold the entries listed in `rows`, in order; the others are dense, and are left to LAPACK.
"""

import math

from qmixed.kernels.jit import bare_kernel
from qmixed.records import FloatArray, IntArray


@bare_kernel
def _position(starts: IntArray, rows: IntArray, n_sparse: int, row: int, column: int) -> int:
    low = starts[column]
    if column >= n_sparse:
        return low + row - column
    high = starts[column + 1]
    while rows[low] != row:
        middle = (low + high) >> 1
        if rows[middle] <= row:
            low = middle
        else:
            high = middle
    return low


@bare_kernel
def eliminate(starts: IntArray, rows: IntArray, n_sparse: int, values: FloatArray) -> None:
    """Replace the sparse columns by those of the factor, and the dense part by its Schur complement."""
    for column in range(n_sparse):
        first, stop = starts[column], starts[column + 1]
        values[first] = pivot = math.sqrt(values[first])
        for a in range(stop - 1, first, -1):
            values[a] /= pivot
            for b in range(a, stop):
                values[_position(starts, rows, n_sparse, rows[b], rows[a])] -= values[a] * values[b]


@bare_kernel
def substitute(
    starts: IntArray, rows: IntArray, n_sparse: int, factor: FloatArray, sides: FloatArray, backward: bool
) -> None:
    """Do the sparse columns' part of solving with the factor, or its transpose, for `sides` (N, k)."""
    width = sides.shape[1]
    for step in range(n_sparse):
        column = n_sparse - 1 - step if backward else step
        first, stop = starts[column], starts[column + 1]
        scale = 1 / factor[first]
        for j in range(width):
            sides[column, j] *= scale
        for a in range(first + 1, stop):
            target, source = (column, rows[a]) if backward else (rows[a], column)
            multiple = factor[a] * scale if backward else factor[a]
            for j in range(width):
                sides[target, j] -= multiple * sides[source, j]


@bare_kernel
def select_inverse(
    starts: IntArray, rows: IntArray, n_sparse: int, factor: FloatArray, inverse: FloatArray
) -> None:
    """Fill the sparse columns of `inverse`, zero on entry, from its dense part, by Takahashi's equations."""
    for column in range(n_sparse - 1, -1, -1):
        first, stop = starts[column], starts[column + 1]
        diagonal = scale = 1 / factor[first]
        for a in range(first + 1, stop):
            for b in range(a, stop):
                entry = inverse[_position(starts, rows, n_sparse, rows[b], rows[a])] * scale
                inverse[a] -= entry * factor[b]
                if b > a:
                    inverse[b] -= entry * factor[a]
            diagonal -= inverse[a] * factor[a]
        inverse[first] = diagonal * scale
