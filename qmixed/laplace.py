"""The check loss and the moments of the asymmetric Laplace distribution that it defines."""

from typing import TypeVar

import numpy as np

from qmixed.records import FloatArray

Values = TypeVar("Values", float, FloatArray)


def check_loss(residuals: FloatArray, tau: float | FloatArray) -> FloatArray:
    """Return ``r * (tau - (r < 0))`` for each residual r."""
    return residuals * (tau - (residuals < 0))


def error_mean(scale: Values, tau: Values) -> Values:
    """Return the mean of an asymmetric Laplace error whose tau-quantile is zero."""
    return scale * (1 - 2 * tau) / (tau * (1 - tau))


def error_variance(scale: Values, tau: Values) -> Values:
    """Return the variance of an asymmetric Laplace error."""
    return scale**2 * (1 - 2 * tau + 2 * tau**2) / (tau * (1 - tau)) ** 2


def profile_loglike(scale: float, tau: float, n_rows: float) -> float:
    """Return the log-likelihood of independent errors at its best scale, which is their mean check loss."""
    return n_rows * (float(np.log(tau * (1 - tau) / scale)) - 1) if scale > 0 else np.inf


def weighted_quantile(values: FloatArray, weights: FloatArray, tau: float) -> float:
    """Return the smallest value that minimises the weighted check loss."""
    return float(np.quantile(values, tau, weights=weights, method="inverted_cdf"))
