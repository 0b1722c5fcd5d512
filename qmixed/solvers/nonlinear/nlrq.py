"""Nonlinear quantile regression, and least squares, for independent data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed.laplace import check_loss, profile_loglike, weighted_quantile
from qmixed.records import Estimate, FloatArray, Note, OptimizerRecord, Sample, saveable
from qmixed.solvers.nonlinear.control import NLRQControl
from qmixed.solvers.nonlinear.gauss_newton import Descent, coefficient_descent, least_omega
from qmixed.solvers.nonlinear.mixed_curve import (
    MixedCurve,
    is_undetermined,
    require_determined,
    undetermined_notes,
)

# Shares of the mean absolute residual: one route sets out near least squares, the other near the check loss.
_ROUTES = ((30.0, 1.0, 0.1, 0.01), (0.01,))
# A curve whose loss is above this share of that of a constant explains next to nothing.
_WEAK_SHARE = 0.99
#: Beyond this value of a curve its square overflows, and no search can begin.
LARGEST_VALUE = 1e150
_TRIALS, _TRIAL_ROWS = 12, 1000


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


def share_of_constant_loss(sample: Sample, residuals: FloatArray, tau: float) -> float:
    """Return the check loss of `residuals` as a share of that of the best constant."""
    weights = sample.row_weights
    plain = check_loss(sample.y - weighted_quantile(sample.y, weights, tau), tau)
    return float(weights @ check_loss(residuals, tau)) / max(float(weights @ plain), 1e-300)


def usable_start(sample: Sample, model: MixedCurve, start: FloatArray) -> FloatArray:
    """Return `start`, unless a median fit from it is stranded and one from a multiple of it does much better.

    A start far from the data often lies where the curve is flat, and no step leads away.
    """
    rows = np.argsort(sample.y, kind="stable")[:: -(-len(sample.y) // _TRIAL_ROWS)]
    weights = sample.group_weights[sample.group_codes[rows]]
    few = Sample(sample.y[rows], sample.rows.take(rows), np.arange(len(rows) + 1), weights)

    def attempt(point: FloatArray, caution: float) -> tuple[float, bool, FloatArray]:
        descent = coefficient_descent(few, model, 0.5, point)
        for _ in range(2):
            settled = descent.run(0.1 * np.abs(descent.residuals).mean() + 1e-300, 1e-4, 25, caution)
            caution = 0.0
        sound = settled and not undetermined_notes(few, model, point, descent.points[0])
        return share_of_constant_loss(few, descent.residuals, 0.5), sound, descent.points[0]

    share, sound, _ = attempt(start, 0.0)
    if sound and share < 0.8:
        return start
    factors = 30 ** np.random.default_rng(0).uniform(-1, 1, (_TRIALS, len(start)))
    points = [start, *(start * factors), *(start * factors ** (1 / 3))]
    found = [
        attempt(point, 3.0) for point in points if np.abs(model.value(few.rows, point)).max() < LARGEST_VALUE
    ]
    better = [(loss, point) for loss, sound, point in found if sound and loss < 0.9 * share]
    if not better:
        return start
    # Equal fits are often mirror images, of which the first is the nearest to the start.
    lowest = min(loss for loss, _ in better)
    return next(point for loss, point in better if loss <= 1.001 * lowest)


def _better_start(sample: Sample, model: MixedCurve, estimate: Estimate, share: float) -> FloatArray | None:
    """Return coefficients, found from other starts, that beat this `share` of a constant's loss."""
    for origin in (estimate.optimizer.start["params"], estimate.params):
        if not np.abs(model.value(sample.rows, origin)).max() < LARGEST_VALUE:
            continue
        start = usable_start(sample, model, origin)
        descent = minimise_check_loss(sample, model, estimate.tau, start, 100, 1e-6)[0]
        if share_of_constant_loss(sample, descent.residuals, estimate.tau) < _WEAK_SHARE * share:
            return descent.points[0]
    return None


def weak_curve_notes(sample: Sample, model: MixedCurve, estimate: Estimate, fitted: FloatArray) -> list[Note]:
    """Say if the `fitted` curve does no better than a constant, and blame the start only with proof."""
    share = share_of_constant_loss(sample, sample.y - fitted, estimate.tau)
    if share < _WEAK_SHARE and not is_undetermined(estimate):
        return []
    if (better := _better_start(sample, model, estimate, share)) is not None:
        start = {name: float(f"{value:.4g}") for name, value in zip(model.fixed_names, better, strict=True)}
        return [
            Note(f"The search was stranded: the curve fits better from start={start}.", "ConvergenceWarning")
        ]
    if share < _WEAK_SHARE:
        return []
    message = (
        "The fitted curve follows the data no better than a constant does, and other starts did not help."
    )
    if share * _WEAK_SHARE < 1:
        return [Note(f"{message} Its covariates explain little at this quantile.")]
    return [Note(f"{message} It does worse, so check that its form suits the data.", "ConvergenceWarning")]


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
        message = (
            f"The loss was still falling after {max_steps} steps. Raise maxiter; if a coefficient keeps "
            "growing, the data do not bound it, and the curve needs fewer parameters."
        )
    record = OptimizerRecord(
        "gauss-newton", converged, descent.steps, message, {"params": start}, {"loss": loss}
    )
    llf = profile_loglike(loss / total, tau, total)
    notes = undetermined_notes(sample, model, start, beta)
    return Estimate(tau, beta, np.empty((0, 0)), loss / total, llf, len(beta) + 1, record, None, notes)


@saveable
@dataclass(frozen=True)
class NLRQSolver:
    """Fits by minimising the check loss; if `strict`, a fit that leaves a coefficient undetermined fails."""

    model: MixedCurve
    start: FloatArray
    control: NLRQControl
    strict: bool = False

    def __call__(self, sample: Sample, tau: float) -> Estimate:
        control = self.control
        estimate = fit_nlrq(
            sample, tau, model=self.model, start=self.start, max_steps=control.maxiter, tolerance=control.eps
        )
        return require_determined(estimate) if self.strict else estimate
