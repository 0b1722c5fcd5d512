"""Poisson regression, from which the models for counts start."""

import numpy as np

from qmixed.exceptions import EstimationError
from qmixed.records import FloatArray, Rows
from qmixed.solvers.least_squares import weighted_least_squares

_MAX_ITERATIONS = 50


def row_offsets(rows: Rows) -> FloatArray:
    """Return the offset of each row on the log scale, shape (n,); zero where the model has none."""
    return np.zeros(len(rows.X)) if rows.offset is None else rows.offset


def fit_poisson(X: FloatArray, y: FloatArray, weights: FloatArray, offset: FloatArray) -> FloatArray:
    """Maximise ``sum(weights * (y * eta - exp(eta)))``, ``eta = X b + offset``, by reweighted least squares.

    A level that holds only zeros has no finite coefficient, and ends with a very negative one.
    """
    total = weights @ y
    if total <= 0:
        raise EstimationError("The response is zero throughout this sample.")
    mean = y + 0.1 * total / weights.sum()
    eta = np.log(mean)
    for _ in range(_MAX_ITERATIONS):
        params = weighted_least_squares(X, eta - offset + y / mean - 1, weights * mean)
        move = X @ params + offset - eta
        # Newton's step overshoots upwards only, where the exponential is steep.
        eta += move * (3 / max(move.max(), 3))
        if (weights * mean) @ move**2 < 1e-10 * total:
            break
        mean = np.exp(np.maximum(eta, -300))
    return params
