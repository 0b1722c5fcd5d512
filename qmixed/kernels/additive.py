"""Passes over the rows of an additive mixed model."""

import numpy as np

from qmixed.kernels.jit import kernel, vector_kernel
from qmixed.records import FloatArray, IntArray


@vector_kernel
def bordered_products(
    columns: FloatArray, Z: FloatArray, offsets: IntArray, row_weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each group's ``Z' W Z``, shape (m, q, q), and ``Z' W columns``, shape (m, q, P)."""
    m, q, width = len(offsets) - 1, Z.shape[1], columns.shape[1]
    inner = np.zeros((m, q, q))
    border = np.zeros((m, q, width))
    for group in range(m):
        for row in range(offsets[group], offsets[group + 1]):
            if row_weights[row] == 0:
                continue
            for a in range(q):
                factor = row_weights[row] * Z[row, a]
                for b in range(q):
                    inner[group, a, b] += factor * Z[row, b]
                for j in range(width):
                    border[group, a, j] += factor * columns[row, j]
    return inner, border


@kernel
def group_scores(Z: FloatArray, offsets: IntArray, values: FloatArray) -> FloatArray:
    """Return each group's ``Z' values``, shape (m, q)."""
    m, q = len(offsets) - 1, Z.shape[1]
    scores = np.zeros((m, q))
    for group in range(m):
        for row in range(offsets[group], offsets[group + 1]):
            for a in range(q):
                scores[group, a] += Z[row, a] * values[row]
    return scores


@kernel
def effects_by_row(Z: FloatArray, offsets: IntArray, effects: FloatArray) -> FloatArray:
    """Return ``z' u`` for each row, where u is the row of `effects`, shape (m, q), of its group."""
    values = np.zeros(len(Z))
    for group in range(len(offsets) - 1):
        for row in range(offsets[group], offsets[group + 1]):
            for a in range(Z.shape[1]):
                values[row] += Z[row, a] * effects[group, a]
    return values


@vector_kernel
def best_step(
    residuals: FloatArray,
    change: FloatArray,
    weights: FloatArray,
    low: float,
    high: float,
    slope: float,
    curvature: float,
) -> float:
    """Minimise ``sum(w H(r - t change)) + slope t + curvature t^2 / 2`` over t >= 0.

    The derivative of H is the residual clipped to ``[low, high]``. That of the whole is then piecewise
    linear and increasing in t, so Newton's method, kept inside a bracket, ends on its root.
    """
    step, below, above = 1.0, 0.0, np.inf
    for _ in range(60):
        first, second = slope + curvature * step, curvature
        for row in range(len(residuals)):
            residual = residuals[row] - step * change[row]
            clipped = min(max(residual, low), high)
            first -= weights[row] * change[row] * clipped
            second += weights[row] * change[row] * change[row] * (clipped == residual)
        if first > 0:
            above = step
        else:
            below = step
        proposal = step - first / second if second > 0 else np.inf
        if abs(proposal - step) <= 1e-10 * step or first == 0:
            break
        if not below < proposal < above:
            proposal = 0.5 * (below + above) if above < np.inf else 4 * step
        step = proposal
    return step
