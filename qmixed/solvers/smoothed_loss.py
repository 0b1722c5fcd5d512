"""The check loss with its kink rounded off, and the Laplace likelihood that is built on it.

The smoothing is that of Chen (2007), Journal of Computational and Graphical Statistics 16, 136-164: a
parabola for residuals between ``(tau - 1) omega`` and ``tau omega``, and the two lines of the check loss,
lowered to meet it, outside. Geraci (2019), Computational Statistics and Data Analysis 136, 30-46, gives the
likelihood.
"""

import numpy as np

from qmixed.laplace import profile_loglike
from qmixed.records import FloatArray


def smoothed_score(residuals: FloatArray, tau: float, omega: float) -> FloatArray:
    """Return the derivative of `smoothed_loss` in each residual."""
    return np.minimum(np.maximum(residuals / omega, tau - 1), tau)


def smoothed_loss(residuals: FloatArray, tau: float, omega: float) -> FloatArray:
    """Return the loss of each residual, which rises to the check loss as `omega` falls to zero."""
    score = smoothed_score(residuals, tau, omega)
    return score * (residuals - 0.5 * omega * score)


def smoothed_curvature(residuals: FloatArray, tau: float, omega: float) -> FloatArray:
    """Return the second derivative of `smoothed_loss`: ``1 / omega`` on the parabola and zero off it."""
    return ((residuals > (tau - 1) * omega) & (residuals < tau * omega)) / omega


def initial_omega(residuals: FloatArray, tau: float) -> float:
    """Return Geraci's first omega: half of one that puts residuals of this size on the parabola."""
    return float(np.abs(residuals).max()) / min(tau, 1 - tau) / 2


def laplace_scale(loss: float, penalty: float, n_rows: float) -> float:
    """Return the scale that maximises the Laplace likelihood.

    `loss` is the summed smoothed loss and `penalty` the sum of ``u' inv(Psi) u`` over the modes u, where Psi
    is the covariance of the effects divided by the scale. All three arguments are weighted sums.
    """
    return (loss + penalty / 2) / n_rows


def laplace_loglik(loss: float, penalty: float, log_determinant: float, n_rows: float, tau: float) -> float:
    """Return the Laplace log-likelihood with the scale profiled out (Geraci's equation 14).

    `log_determinant` is that of ``Psi (J' A J + inv(Psi))``, with J the derivative of the fitted values in
    the effects and A from `smoothed_curvature`; see `laplace_scale` for the rest.
    """
    scale = laplace_scale(loss, penalty, n_rows)
    return float(profile_loglike(scale, tau, n_rows) - log_determinant / 2)
