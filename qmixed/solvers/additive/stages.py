"""The stages from which both additive estimators are assembled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed.records import FloatArray
from qmixed.solvers.additive.modes import LossFit, Rounds, Smoothing, degrees_of_freedom, fit_loss
from qmixed.solvers.additive.problem import quantiles
from qmixed.solvers.normal.equations import Problem, Variances
from qmixed.solvers.normal.search import fit_normal, unit_variances

# Huber's constant: a loss that is quadratic this many standard deviations out loses 5% under normal errors.
_HUBER = 1.345
_MAD_TO_SD = 1.4826
_POINT_MASS = 0.2


def spread_weights(y: FloatArray, weights: FloatArray) -> FloatArray:
    """Return `weights`, but zero on a heavy point mass of y, whose residuals say nothing of spread."""
    codes = np.unique(y, return_inverse=True)[1]
    mass = np.bincount(codes, weights)
    heaviest = mass.argmax()
    return (
        weights * (codes != heaviest) if _POINT_MASS * mass.sum() < mass[heaviest] < mass.sum() else weights
    )


def robust_spread(residuals: FloatArray, weights: FloatArray) -> float:
    """Return the standard deviation that the median absolute residual implies for normal errors."""
    return max(_MAD_TO_SD * quantiles(np.abs(residuals), weights, [0.5])[0], 1e-9)


def _share_inside(problem: Problem, smoothing: Smoothing, residuals: FloatArray) -> float:
    return float(problem.copies @ smoothing.covers(residuals)) / problem.n_rows


def fit_centre(
    problem: Problem,
    y: FloatArray,
    tau: float,
    residuals: FloatArray,
    variances: Variances,
    scale_weights: FloatArray,
    rounds: Rounds,
) -> LossFit:
    """Fit the whole model at an omega so wide that the effects of even a small group are well determined.

    The nearer end of the quadratic part lies at Huber's distance, by a robust estimate of the errors'
    spread. `residuals` and `variances` are the start; `scale_weights` come from `spread_weights`.
    """

    def wide(residuals: FloatArray, inflation: FloatArray | float) -> Smoothing:
        smoothing = Smoothing(
            tau, _HUBER * robust_spread(residuals * inflation, scale_weights) / min(tau, 1 - tau), 1.0
        )
        return replace(smoothing, share=max(_share_inside(problem, smoothing, residuals), 0.1))

    def retune(fit: LossFit) -> Smoothing:
        if not problem.terms:
            return wide(fit.residuals, 1.0)
        # A group's own effects shrink its residuals, most of all where it has few rows.
        codes = problem.terms[0].codes
        left = np.maximum(1 - fit.working.equations.effect_df() / np.bincount(codes), 0.01)
        return wide(fit.residuals, (left**-0.5)[codes])

    smoothing = wide(residuals, 1.0)
    return fit_loss(problem, y, residuals, smoothing, variances, retune, rounds)


def relative_spread(problem: Problem, residuals: FloatArray) -> FloatArray:
    """Estimate how the size of the residuals varies with the terms; positive, about one, shape (n,).

    This is an additive model for the log of the mean absolute residual, by three steps of Fisher scoring.
    It is shrunk toward a constant by the James-Stein factor, so that it costs little when there is none.
    """
    problem, weights = problem.without_effects(), problem.copies
    sizes = np.abs(residuals)
    log_spread, variances = np.zeros(len(sizes)), None
    for _ in range(3):
        ratio = sizes / np.exp(log_spread)
        ratio = np.minimum(ratio, max(5 * quantiles(ratio, weights, [0.75])[0], 1e-9))
        if not ratio.min() < ratio.max():
            return np.ones(len(sizes))
        pseudo_data = log_spread + ratio / np.average(ratio, weights=weights) - 1
        fit = fit_normal(problem, problem.response(pseudo_data), variances, tolerance=0.05)
        log_spread, variances = np.clip(problem.X @ fit.modes.coefficients, -2, 2), fit.variances
        log_spread -= np.average(log_spread, weights=weights)
    noise, signal = fit.dispersion * np.trace(fit.equations.influence), weights @ log_spread**2
    return np.exp(log_spread * (1 - noise / max(signal, noise, 1e-300)))


def effects_can_follow(problem: Problem, tau: float) -> bool:
    """Tell whether the average group has, for each effect, a row beyond the quantile."""
    return problem.n_rows * min(tau, 1 - tau) >= problem.effect_copies.sum()


def fit_departure(problem: Problem, centre: LossFit, tau: float, rounds: Rounds) -> LossFit:
    """Fit the tau-quantile of the residuals of `centre`, with variances of its own.

    The loss is the check loss averaged over a uniform kernel. The kernel covers a share of the nearer tail
    that falls with the cube root of the rows per coefficient, the rate of Hall and Sheather (1988).
    """
    y, tail = centre.residuals, min(tau, 1 - tau)
    n_coefficients = problem.X.shape[1] + problem.effect_copies.sum()
    reach = tail * min(0.8, (n_coefficients / (problem.n_rows * tail)) ** (1 / 3))
    below, guess, above = quantiles(y, problem.copies, [tau - reach, tau, tau + reach])
    # The shorter side sets the width, since a kernel that reaches into a long tail biases the quantile.
    on_ties = 1e-2 * reach * min(-centre.smoothing.low, centre.smoothing.high)
    omega = 2 * max(min(guess - below, above - guess), on_ties)
    # A little wider, since an edge can fall on a row, and rounding should not decide whether that is inside.
    smoothing = Smoothing.centred(tau, 1.0001 * omega, 1.0)
    first_share = max(_share_inside(problem, smoothing, y - guess), reach)

    def retune(fit: LossFit) -> Smoothing:
        # A fit pulls about one row under the kernel for each degree of freedom.
        pulled = degrees_of_freedom(fit.working.equations) / problem.n_rows
        share = _share_inside(problem, smoothing, fit.residuals) - pulled
        return replace(smoothing, share=max(share, first_share / 2))

    smoothing = replace(smoothing, share=first_share)
    return fit_loss(problem, y, y - guess, smoothing, unit_variances(problem), retune, rounds)
