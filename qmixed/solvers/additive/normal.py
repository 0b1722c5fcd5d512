"""The normal additive mixed model, fitted by restricted maximum likelihood from cross-products."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed import covariance
from qmixed.exceptions import EstimationError
from qmixed.records import FloatArray
from qmixed.solvers.additive.bordered import Equations, Modes, Problem, Response, Variances
from qmixed.solvers.least_squares import sum_over_groups

_MAX_ITERATIONS = 100
# A root of exactly zero is a stationary point whatever the data say, so roots stay this far above it.
_FLOOR = 1e-5
# Shrinkage is nil long before this, while eliminating the groups would go on losing digits.
_CEILING = 1e5
# Below this share of the response's sum of squares, the residuals are rounding error.
_EXACT = 1e-13


@dataclass(frozen=True)
class NormalFit:
    """A fit at given variances; `dispersion` is the variance of the errors."""

    equations: Equations
    modes: Modes
    scores: FloatArray
    dispersion: float
    deviance: float

    @property
    def variances(self) -> Variances:
        return self.equations.variances


def solve_normal(equations: Equations, response: Response) -> NormalFit:
    """Return the modes, and -2 times the restricted log-likelihood up to a constant."""
    modes, scores, squares = equations.solve(response)
    df = _residual_df(equations.problem)
    squares = max(squares, _EXACT * response.yy)
    if not squares > 0:
        raise EstimationError("The model fits the response exactly, so there are no quantiles to estimate.")
    deviance = equations.log_determinant(restricted=True) + df * np.log(squares)
    return NormalFit(equations, modes, scores, squares / df, float(deviance))


def _residual_df(problem: Problem) -> float:
    return max(problem.n_rows - problem.n_unpenalised, 1.0)


def unit_variances(problem: Problem, multiple: float = 1.0) -> Variances:
    """Return `multiple` times the roots at which the prior weighs as much as the data on a typical term."""
    q = problem.Z.shape[1]
    per_effect = problem.weights @ np.einsum("maa->m", problem.gram.ZZ) / (max(q, 1) * problem.weights.sum())
    per_column = problem.membership @ np.diag(problem.gram.CC) / problem.membership.sum(axis=1)
    # A resample may hold no row of a smooth's level; its variance then does not matter.
    per_column = np.where(per_column > 0, per_column, 1.0)
    return Variances(np.eye(q) * multiple / np.sqrt(per_effect or 1.0), multiple / np.sqrt(per_column))


class _Search:
    """The restricted deviance as a function of the roots, in the units of `unit_variances`."""

    def __init__(self, problem: Problem, response: Response) -> None:
        self.problem, self.response = problem, response
        self.units = unit_variances(problem)
        q = problem.Z.shape[1]
        self.root_unit = self.units.root[0, 0] if q else 1.0
        self.basis = covariance.basis(problem.structure, q) if q else np.empty((0, 0, 0))

    def parameters(self, variances: Variances) -> FloatArray:
        root = np.einsum("kab,ab->k", self.basis, variances.root) / self.basis.sum(axis=(1, 2))
        return np.concatenate((root / self.root_unit, variances.smooths / self.units.smooths))

    def fit(self, parameters: FloatArray) -> NormalFit:
        k = len(self.basis)
        root = np.einsum("k,kab->ab", parameters[:k], self.basis)
        if k:
            values, vectors = np.linalg.eigh(root)
            root = (vectors * np.abs(values).clip(_FLOOR, _CEILING)) @ vectors.T
        smooths = np.abs(parameters[k:]).clip(_FLOOR, _CEILING)
        variances = Variances(root * self.root_unit, smooths * self.units.smooths)
        return solve_normal(Equations(self.problem, self.problem.gram, variances), self.response)

    def improved(self, fit: NormalFit, parameters: FloatArray) -> NormalFit | None:
        """Return the fit at `parameters` if it is better than `fit`."""
        try:
            trial = self.fit(parameters)
        except EstimationError:
            return None
        return trial if trial.deviance < fit.deviance else None

    def derivatives(self, fit: NormalFit) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        """Return the gradient, a positive stand-in for the Hessian, and perhaps a leap to try first."""
        problem, equations, scores = self.problem, fit.equations, fit.scores
        weights, membership = problem.weights, problem.membership
        root, smooths = fit.variances.root, fit.variances.smooths
        ZVC, CVC, k = equations.ZVC, equations.CVC, len(self.basis)
        ZVZ = equations.discount @ problem.gram.ZZ

        # By each variance, the derivative is the expected square of a score less the observed one.
        expected_u = np.einsum(
            "m,mab->ab", weights, ZVZ - (ZVC @ equations.coefficient_cov) @ ZVC.transpose(0, 2, 1)
        )
        observed_u = (scores.T * weights) @ scores / fit.dispersion
        column_scores = fit.modes.coefficients / equations.spread**2
        expected_c = membership @ np.diag(equations.influence) / smooths**2
        observed_c = membership @ column_scores**2 / fit.dispersion
        slope_u, slope_c = expected_u - observed_u, expected_c - observed_c

        basis = self.basis * self.root_unit
        cov_changes = basis @ root + root @ basis
        smooth_changes = 2 * smooths * self.units.smooths
        gradient = np.concatenate((np.einsum("kab,ab->k", cov_changes, slope_u), smooth_changes * slope_c))

        # The average information is a' P a for the vectors a = dV P y, each of the form Z d or C d.
        d_u = (cov_changes @ scores.T).transpose(2, 1, 0)
        d_c = membership.T * column_scores[:, None] * smooth_changes
        CVa = np.hstack((sum_over_groups(weights, ZVC, d_u), CVC @ d_c))
        aVa = np.empty((len(gradient),) * 2)
        aVa[:k, :k] = sum_over_groups(weights, d_u, ZVZ @ d_u)
        aVa[k:] = d_c.T @ CVa
        aVa[:k, k:] = aVa[k:, :k].T
        ya = np.concatenate((np.einsum("kab,ab->k", cov_changes, observed_u), smooth_changes * observed_c))
        hessian = (aVa - CVa.T @ equations.coefficient_cov @ CVa) / fit.dispersion
        hessian -= np.outer(ya, ya) / _residual_df(problem)

        # Squaring a root adds curvature, which is all there is when a variance heads for zero.
        hessian[k:, k:] += np.diag(2 * np.maximum(slope_c, 0) * self.units.smooths**2)
        leap_root = root
        if k:
            values, vectors = np.linalg.eigh(covariance.project(problem.structure, slope_u))
            rising = (vectors * np.maximum(values, 0)) @ vectors.T
            hessian[:k, :k] += 2 * np.einsum("kab,lba->kl", basis @ rising, basis)
            values, vectors = np.linalg.eigh(root)
            observed, expected = (
                np.einsum("aj,ab,bj->j", vectors, covariance.project(problem.structure, moment), vectors)
                for moment in (observed_u, expected_u)
            )
            grown = _grown(values, observed, expected, self.root_unit)
            if (grown > values).any():
                leap_root = (vectors * grown) @ vectors.T
        leap_smooths = _grown(smooths, observed_c, expected_c, self.units.smooths)
        if leap_root is root and (leap_smooths == smooths).all():
            return gradient, hessian, None
        return gradient, hessian, self.parameters(Variances(leap_root, leap_smooths))


def _grown(
    roots: FloatArray, observed: FloatArray, expected: FloatArray, units: FloatArray | float
) -> FloatArray:
    """Raise the roots that are far too small, where Newton steps crawl, by the Fellner-Schall ratio."""
    ratio = np.divide(observed, expected, out=np.ones_like(roots), where=expected > 0)
    return np.where(ratio > 2, np.maximum(roots * np.sqrt(ratio), 0.2 * units), roots)


def fit_normal(
    problem: Problem, response: Response, start: Variances | None = None, tolerance: float = 1e-6
) -> tuple[NormalFit, bool]:
    """Maximise the restricted likelihood of ``y = C c + Z u + e`` with normal e, u and penalised c.

    The search takes damped average-information steps (Gilmour, Thompson and Cullis 1995) in the square
    roots of the variances, so that a variance of zero or a correlation of one is an ordinary point. It
    ends when a step would lower the deviance by less than `tolerance`.

    Returns
    -------
    fit : NormalFit
    converged : bool
    """
    search = _Search(problem, response)
    fit = search.fit(search.parameters(start or unit_variances(problem, 3.0)))
    damping = 0.0
    for _ in range(_MAX_ITERATIONS):
        gradient, hessian, leap = search.derivatives(fit)
        if leap is not None and (better := search.improved(fit, leap)) is not None:
            fit = better
            continue
        parameters = search.parameters(fit.variances)
        # In these coordinates a step of length one about doubles a root, and no step is longer.
        diagonal = np.diag(fit.variances.root)
        typical = Variances(np.sqrt(np.outer(diagonal, diagonal)), fit.variances.smooths)
        sizes = np.hypot(1, search.parameters(typical))
        curvatures, axes = np.linalg.eigh(hessian * np.outer(sizes, sizes))
        slopes = (gradient * sizes) @ axes
        curvatures = np.maximum(curvatures, 0) + 1e-12
        if np.sum(slopes**2 / np.maximum(curvatures, np.abs(slopes))) < tolerance:
            return fit, True
        while True:
            step = slopes / np.maximum(curvatures + damping, np.abs(slopes))
            if step @ slopes < tolerance:
                return fit, True
            if (better := search.improved(fit, parameters - sizes * (axes @ step))) is not None:
                break
            damping = max(4 * damping, 2 * (step @ slopes) / (step @ step))
        fit, damping = better, damping / 8
    return fit, False
