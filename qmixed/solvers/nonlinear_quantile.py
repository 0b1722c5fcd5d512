"""Nonlinear quantile regression, and least squares, for independent data."""

from __future__ import annotations

import numpy as np

from qmixed.laplace import check_loss
from qmixed.records import Estimate, FloatArray, OptimizerRecord, Sample
from qmixed.solvers.gauss_newton import Descent, coefficient_descent, least_omega
from qmixed.solvers.mixed_curve import MixedCurve, undetermined_notes

# Shares of the mean absolute residual: one route sets out near least squares, the other near the check loss.
_ROUTES = ((30.0, 1.0, 0.1, 0.01), (0.01,))


def least_squares(sample: Sample, model: MixedCurve, start: FloatArray) -> FloatArray:
    """Return the coefficients that minimise the weighted sum of squares."""
    descent = coefficient_descent(sample, model, 0.5, start)
    # So wide a parabola holds every residual of any fit that is better than the start.
    width = 4 * np.sqrt(descent.weights @ descent.residuals**2 / descent.weights.min())
    descent.run(max(width, 1e-300), 1e-12, 200)
    return descent.points[0]


def minimise_check_loss(
    sample: Sample, model: MixedCurve, tau: float, start: FloatArray, max_steps: int, tolerance: float
) -> tuple[Descent, bool]:
    """Return the search that ended with the lowest check loss, and whether it converged."""
    outcomes = []
    for route in _ROUTES:
        descent = coefficient_descent(sample, model, tau, start)
        for share in route:
            spread = np.average(np.abs(descent.residuals), weights=descent.weights)
            descent.run(max(share * spread, least_omega(sample.y, descent.residuals)), 1e-5, max_steps // 4)
        converged = descent.run(least_omega(sample.y, descent.residuals), tolerance, max_steps)
        outcomes.append((descent.weights @ check_loss(descent.residuals, tau), descent, converged))
    lowest = min(loss for loss, _, _ in outcomes)
    ties = [(descent, converged) for loss, descent, converged in outcomes if loss <= lowest * (1 + 1e-11)]
    return max(ties, key=lambda outcome: outcome[1])


def fit_nlrq(
    sample: Sample,
    tau: float,
    *,
    model: MixedCurve,
    start: FloatArray,
    max_steps: int = 500,
    tolerance: float = 1e-12,
) -> Estimate:
    """Minimise ``sum(weights * check_loss(y - curve(beta), tau))`` from `start`.

    This is the estimator of Koenker and Park (1996), Journal of Econometrics 71, 265-283. The search takes
    damped Gauss-Newton steps on Chen's (2007) smoothed loss while the smoothing shrinks to nothing. The loss
    may have several minima, so it is run twice: by way of least squares, and directly.
    """
    descent, converged = minimise_check_loss(sample, model, tau, start, max_steps, tolerance)
    beta, total = descent.points[0], float(descent.weights.sum())
    loss = float(descent.weights @ check_loss(descent.residuals, tau))
    message = "The loss stopped falling."
    if not converged:
        message = f"The loss was still falling after {max_steps} steps. Try another start, or raise maxiter."
    record = OptimizerRecord(
        "gauss-newton", converged, descent.steps, message, {"params": start}, {"loss": loss}
    )
    llf = total * (np.log(tau * (1 - tau) * total / loss) - 1) if loss > 0 else np.inf
    notes = undetermined_notes(sample, model, start, beta)
    return Estimate(tau, beta, np.empty((0, 0)), loss / total, float(llf), len(beta) + 1, record, notes=notes)
