"""Gradient search on the check loss of a linear model."""

import numpy as np

from qmixed.kernels.jit import kernel, vector_kernel
from qmixed.records import FloatArray

# Rows at a time, so that the second pass over a block of the design finds it in the cache.
_BLOCK = 512


@vector_kernel
def loss_and_descent(
    columns: FloatArray,
    y: FloatArray,
    params: FloatArray,
    slopes: tuple[float, float],
    smoothing: float,
    descent: FloatArray,
) -> float:
    """Return the check loss, and write its negative gradient to `descent`, shape (p,).

    `columns` is the transposed design, shape (p, n). `slopes` holds the slope of the loss for negative
    residuals, then for the others. A positive `smoothing` rounds the corner as in Chen (2007).
    """
    p, n = columns.shape
    below, above = slopes
    work = np.empty(_BLOCK)
    loss = 0.0
    for j in range(p):
        descent[j] = 0.0
    for first in range(0, n, _BLOCK):
        size = min(_BLOCK, n - first)
        response = y[first : first + size]
        for i in range(size):
            work[i] = response[i]
        for j in range(p):
            column, coefficient = columns[j, first : first + size], params[j]
            for i in range(size):
                work[i] -= column[i] * coefficient
        if smoothing > 0:
            for i in range(size):
                slope = min(max(work[i] / smoothing, below), above)
                loss += slope * (work[i] - 0.5 * smoothing * slope)
                work[i] = slope
        else:
            for i in range(size):
                slope = below if work[i] < 0 else above
                loss += slope * work[i]
                work[i] = slope
        for j in range(p):
            column = columns[j, first : first + size]
            total = 0.0
            for i in range(size):
                total += column[i] * work[i]
            descent[j] += total
    return loss


@kernel
def run_trials(
    columns: FloatArray,
    y: FloatArray,
    slopes: tuple[float, float],
    smoothing: float,
    best: FloatArray,
    trial: FloatArray,
    step: float,
    step_rule: tuple[float, float, float],
    stop_rule: tuple[float, float, bool],
    n_trials: int,
) -> tuple[int, bool, float]:
    """Make at most `n_trials` trials, updating the `best` point and the last `trial`, each of shape (p,).

    `step_rule` is the factor after a failure, the factor after a success, and the step to return to after
    a success (0 for none). `stop_rule` is the tolerance for the loss, that for the coefficients, and
    whether both are relative. Returns the trials made, whether the search has ended, and the next step.
    """
    shrink, grow, reset = step_rule
    loss_tolerance, move_tolerance, relative = stop_rule
    p = len(best)
    descent, trial_descent = np.empty(p), np.empty(p)
    loss = loss_and_descent(columns, y, best, slopes, smoothing, descent)
    for made in range(1, n_trials + 1):
        for j in range(p):
            trial[j] = best[j] + step * descent[j]
        trial_loss = loss_and_descent(columns, y, trial, slopes, smoothing, trial_descent)
        if not trial_loss <= loss:
            step *= shrink
            continue
        settled = loss == 0 or loss - trial_loss < loss_tolerance * (loss if relative else 1.0)
        for j in range(p):
            if abs(trial[j] - best[j]) > move_tolerance * (abs(best[j]) if relative else 1.0):
                settled = False
            best[j] = trial[j]
            descent[j] = trial_descent[j]
        if settled:
            return made, True, step
        loss = trial_loss
        step = reset if reset > 0 else step * grow
    return n_trials, False, step
