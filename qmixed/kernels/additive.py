"""The exact line search of the additive estimators."""

import numpy as np

from qmixed.kernels.jit import vector_kernel
from qmixed.records import FloatArray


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
