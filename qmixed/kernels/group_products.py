"""Cross products within groups."""

import numpy as np

from qmixed.kernels.jit import kernel
from qmixed.records import FloatArray, IntArray


@kernel
def _accumulate(left: FloatArray, right: FloatArray, offsets: IntArray, products: FloatArray) -> None:
    for group in range(len(products)):
        for a in range(left.shape[1]):
            for b in range(right.shape[1]):
                total = 0.0
                for row in range(offsets[group], offsets[group + 1]):
                    total += left[row, a] * right[row, b]
                products[group, a, b] = total


def group_products(left: FloatArray, right: FloatArray, offsets: IntArray) -> FloatArray:
    """Return each group's ``left.T @ right``, shape (m, a, b), for arrays of shapes (n, a) and (n, b)."""
    products = np.empty((len(offsets) - 1, left.shape[1], right.shape[1]))
    # One memory layout means one compiled version.
    left, right, offsets = (np.require(array, requirements="CW") for array in (left, right, offsets))
    _accumulate(left, right, offsets, products)
    return products
