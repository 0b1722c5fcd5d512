"""Cross products within groups."""

import numpy as np

from qmixed.kernels.jit import bare_kernel
from qmixed.records import FloatArray, IntArray


@bare_kernel
def _accumulate(left: FloatArray, right: FloatArray, offsets: IntArray, products: FloatArray) -> None:
    for group in range(len(products)):
        for a in range(len(left)):
            for b in range(len(right)):
                total = 0.0
                for row in range(np.uint64(offsets[group]), np.uint64(offsets[group + 1])):
                    total += left[a, row] * right[b, row]
                products[group, a, b] = total


def group_products(left: FloatArray, right: FloatArray, offsets: IntArray) -> FloatArray:
    """Return each group's ``left.T @ right``, shape (m, a, b), for arrays of shapes (n, a) and (n, b)."""
    products = np.empty((len(offsets) - 1, left.shape[1], right.shape[1]))
    # One memory layout means one compiled version; arrays stored by columns need no copy.
    left, right = (np.require(array.T, requirements=["C", "W"]) for array in (left, right))
    _accumulate(left, right, np.require(offsets, requirements=["C", "W"]), products)
    return products
