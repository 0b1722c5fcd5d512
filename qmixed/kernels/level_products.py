"""Weighted cross products within the levels of a factor, whose rows may come in any order."""

import numpy as np

from qmixed.kernels.jit import bare_kernel
from qmixed.records import FloatArray, IntArray


@bare_kernel
def _accumulate(
    left: FloatArray, right: FloatArray, codes: IntArray, weights: FloatArray, products: FloatArray
) -> None:
    for row in range(len(codes)):
        if weights[row] != 0:
            level = np.uint64(codes[row])
            for a in range(left.shape[1]):
                multiple = weights[row] * left[row, a]
                for b in range(right.shape[1]):
                    products[a, level, b] += multiple * right[row, b]


def _plain(array: np.ndarray) -> np.ndarray:
    """Return the one memory layout that is compiled."""
    return array if array.flags.c_contiguous and array.flags.writeable else array.copy()


def level_products(
    left: FloatArray, right: FloatArray, codes: IntArray, n_levels: int, weights: FloatArray
) -> FloatArray:
    """Return each level's ``left.T @ diag(weights) @ right``, as an array (a, n_levels, b)."""
    products = np.zeros((left.shape[1], n_levels, right.shape[1]))
    _accumulate(_plain(left), _plain(right), _plain(codes), _plain(weights), products)
    return products
