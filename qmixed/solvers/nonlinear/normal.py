"""The nonlinear mixed model with normal errors, which gives the quantile models their start."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed import covariance, threads
from qmixed.exceptions import EstimationError
from qmixed.records import FloatArray, Sample
from qmixed.solvers.nonlinear.gauss_newton import mode_descent
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, balanced_inverse, balanced_root, per_row
from qmixed.solvers.normal.equations import Problem, Variances
from qmixed.solvers.normal.search import fit_normal, solve_normal
from qmixed.solvers.normal.terms import Term, effects_factor

# The two steps of a round can undo each other for ever. After this many, the variances move only half way.
_PLAIN_ROUNDS = 10


@dataclass(frozen=True)
class NormalFit:
    """The coefficients (p,), the covariance (q, q) and modes (m, q) of the effects, and the error's SD."""

    params: FloatArray
    cov_re: FloatArray
    effects: FloatArray
    sigma: float
    llf: float
    converged: bool


def effect_units(sample: Sample, jacobian: FloatArray, structure: str) -> FloatArray:
    """Return for each effect the change, shape (q,), that moves a group's curve by a length of one."""
    weights = sample.row_weights
    sizes = effects_factor(jacobian, weights, "pdDiag" if structure == "pdSymm" else structure).diagonal()
    return 1 / np.where(sizes > 0, sizes * np.sqrt(weights.sum() / sample.group_weights.sum()), 1.0)


def normal_modes(
    sample: Sample, model: MixedCurve, beta: FloatArray, cov_re: FloatArray, variance: float, near: FloatArray
) -> FloatArray:
    """Return the modes of the effects, (m, q), under normal errors of this `variance`, from those `near`."""
    root, omega = balanced_root(cov_re), 200 * np.sqrt(variance)  # So wide a parabola holds every residual.
    modes = mode_descent(sample, model, 0.5, beta, root, variance / omega, near)
    modes.run(omega, 1e-12, 12)
    return modes.points @ root.T


@np.errstate(all="ignore")
def fit_normal_nlme(
    sample: Sample,
    model: MixedCurve,
    structure: str,
    beta: FloatArray,
    *,
    start: NormalFit | None = None,
    hold: bool = False,
    exact_modes: bool = True,
    tolerance: float = 1e-3,
    max_rounds: int = 40,
) -> NormalFit:
    """Fit by the alternating algorithm of Lindstrom and Bates (1990), Biometrics 46, 673-687.

    From the coefficients `beta`, each round maximises the likelihood of the linearised model, then takes a
    step of penalised nonlinear least squares. It ends when that step promises to lower the deviance by less
    than `tolerance`. If `hold`, the coefficients do not move. The variances and the effects may `start` from
    a fit to the same groups. With `exact_modes`, a slow search also solves for each group's effects in every
    round, since one group with a poor fit can otherwise keep the steps of all from settling.

    Raises
    ------
    EstimationError, LinAlgError
        If the linearised model cannot be solved, or a coefficient runs off to where it has no effect.
    """
    q, weights = sample.Z.shape[1], sample.row_weights
    tolerance *= sample.group_weights.mean()
    X, Z = model.jacobians(sample.rows, beta)
    units, first_lengths = effect_units(sample, Z, structure), np.linalg.norm(X, axis=0)
    variances, effects = Variances(np.eye(q)), np.zeros((sample.n_groups, q))
    if start is not None:
        variances = Variances(covariance.symmetric_root(start.cov_re / np.outer(units, units)) / start.sigma)
        effects = start.effects / units
    residuals = sample.y - model.value(sample.rows, beta, per_row(sample, effects * units))
    free = np.arange(0 if hold else len(beta))
    term = Term(sample.group_codes, Z, sample.n_groups, structure)
    problem, converged = Problem.of(X[:, free], (term,), weights), False
    for round_number in range(max_rounds):
        threads.checkpoint()
        spread = per_row(sample, effects * units)
        X, Z = model.jacobians(sample.rows, beta, spread)
        if (np.linalg.norm(X, axis=0) < 1e-6 * first_lengths).any():
            raise EstimationError("A coefficient of the normal mixed model runs off.")
        if not (np.isfinite(X).all() and np.isfinite(Z).all()):
            raise EstimationError("The derivatives of the curve overflow.")
        problem = problem.changed(X=X[:, free], terms=(replace(term, Z=Z * units),))
        response = problem.response(residuals + np.einsum("nq,qn->n", Z, spread))
        linear = fit_normal(problem, response, variances, tolerance / 10, restricted=False)
        if round_number >= _PLAIN_ROUNDS:
            linear = solve_normal(problem, response, variances.toward(linear.variances, 0.5), False)
        variances, root = linear.variances, linear.variances.root
        move, modes = 0.0 if hold else linear.modes.coefficients, linear.modes.effects

        inverse = balanced_inverse(root @ root + 1e-12 * np.eye(q))
        current = weights @ residuals**2 + sample.group_weights @ ((effects @ inverse) * effects).sum(axis=1)
        converged = bool(linear.df * (current / linear.squares - 1) < tolerance)
        for halving in range(20):
            trial_beta = beta + move / 2**halving
            trial = effects + (modes.reshape(q, -1).T - effects) / 2**halving
            left = sample.y - model.value(sample.rows, trial_beta, per_row(sample, trial * units))
            if weights @ left**2 + sample.group_weights @ ((trial @ inverse) * trial).sum(axis=1) <= current:
                beta, effects, residuals = trial_beta, trial, left
                break
        else:
            break
        if converged:
            break
        if exact_modes and round_number >= _PLAIN_ROUNDS // 2:
            cov_re = linear.dispersion * np.outer(units, units) * (root @ root)
            effects = normal_modes(sample, model, beta, cov_re, linear.dispersion, effects * units) / units
            residuals = sample.y - model.value(sample.rows, beta, per_row(sample, effects * units))
    variance = linear.dispersion
    cov_re = covariance.project(structure, variance * np.outer(units, units) * (root @ root))
    if not (np.isfinite(cov_re).all() and np.isfinite(linear.deviance)):
        raise EstimationError("The normal mixed model could not be fitted (its variances overflow).")
    return NormalFit(
        beta, cov_re, effects * units, float(np.sqrt(variance)), linear.loglike(variance), converged
    )
