"""A stationary working correlation, subject by subject, for several fits at once.

Column d of `lags`, shape (n, bandwidth), holds the lag from each row back to the one d + 1 before it, or 0
where the two are uncorrelated. `weights`, shape (fits, n), are zero for the subjects that a fit leaves out.
"""

import math

import numpy as np

from qmixed.kernels.jit import bare_kernel
from qmixed.records import FloatArray, IntArray


@bare_kernel
def lag_sums(lags: IntArray, weights: FloatArray, scores: FloatArray, sums: FloatArray) -> None:
    """Add to `sums`, shape (fits, lags + 1, 2), the weighted products of `scores` and the weights, by lag."""
    for fit in range(len(weights)):
        for row in range(len(lags)):
            if weights[fit, row] != 0:
                for back in range(min(lags.shape[1], row)):
                    lag = lags[row, back]
                    sums[fit, lag, 0] += weights[fit, row] * scores[fit, row] * scores[fit, row - back - 1]
                    sums[fit, lag, 1] += weights[fit, row]


@bare_kernel
def solve_banded(
    lags: IntArray,
    offsets: IntArray,
    weights: FloatArray,
    by_lag: FloatArray,
    values: FloatArray,
    work: FloatArray,
) -> None:
    """Multiply `values`, shape (fits, n, p), in place by the inverse correlation, through Cholesky factors.

    `by_lag` has shape (fits, lags + 1) and begins with zero. `work` has shape (most rows, bandwidth + 1).
    """
    width, p = lags.shape[1], np.uint64(values.shape[2])
    for fit in range(len(weights)):
        for subject in range(len(offsets) - 1):
            first, size = offsets[subject], offsets[subject + 1] - offsets[subject]
            if weights[fit, first] == 0:
                continue
            own = values[fit, first:]
            # work[i, d] is the factor's entry d before the diagonal, and work[i, 0] the diagonal's inverse.
            for i in range(size):
                reach, left = min(width, i), 1.0
                for d in range(reach, 0, -1):
                    entry = by_lag[fit, lags[first + i, d - 1]]
                    for e in range(d + 1, reach + 1):
                        entry -= work[i, e] * work[i - d, e - d]
                    work[i, d] = entry = entry * work[i - d, 0]
                    left -= entry * entry
                    for j in range(p):
                        own[i, j] -= entry * own[i - d, j]
                work[i, 0] = scale = 1 / math.sqrt(left)
                for j in range(p):
                    own[i, j] *= scale
            for i in range(size - 1, -1, -1):
                for j in range(p):
                    own[i, j] *= work[i, 0]
                for d in range(1, min(width, i) + 1):
                    for j in range(p):
                        own[i - d, j] -= work[i, d] * own[i, j]
