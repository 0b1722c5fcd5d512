"""The variances that maximise the likelihood, or the restricted likelihood, of a normal mixed model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmixed import covariance, threads
from qmixed.exceptions import EstimationError
from qmixed.records import FloatArray
from qmixed.solvers.normal.equations import Equations, Modes, Problem, Response, Variances

_MAX_ITERATIONS = 300
# A search is over before this unless the average information is far from the curvature, as it can be when
# the formula misses something. From then on each step also corrects it.
_PLAIN_ITERATIONS = 12
# A root of exactly zero is a stationary point whatever the data say, so the search stays this far above it.
_FLOOR = 1e-5
# Shrinkage is nil long before this, while eliminating the effects would go on losing digits.
_CEILING = 1e5
# Below this share of the response's sum of squares, the residuals are rounding error.
_EXACT = 1e-13
# A root below this many units may be a variance of zero that the search could only approach.
_NEAR_ZERO = 0.05


@dataclass(frozen=True)
class Solution:
    """A fit at given relative variances.

    `squares` is the penalised sum of squares and `df` its degrees of freedom. `deviance` is -2 times the
    log-likelihood at the best error variance, less the terms that the variances do not change.
    """

    equations: Equations
    modes: Modes
    restricted: bool
    squares: float
    df: float
    deviance: float
    converged: bool = True
    iterations: int = 0

    @property
    def variances(self) -> Variances:
        return self.equations.variances

    @property
    def dispersion(self) -> float:
        """The variance of an error of precision one."""
        return self.squares / self.df

    def loglike(self, dispersion: float) -> float:
        """Return the log-likelihood, or the restricted one, at this variance of the errors."""
        problem = self.equations.problem
        normalising = self.df * np.log(2 * np.pi * dispersion) - problem.copies @ np.log(problem.precisions)
        determinant = self.equations.log_determinant(self.restricted)
        return float(-(determinant + normalising + self.squares / dispersion) / 2)


def solve_normal(problem: Problem, response: Response, variances: Variances, restricted: bool) -> Solution:
    """Return the modes and the deviance at the given variances."""
    equations = Equations(problem, variances)
    modes, squares = equations.solve(response)
    df = max(problem.n_rows - restricted * problem.n_unpenalised, 1.0)
    squares = max(squares, _EXACT * response.yy)
    if not squares > 0:
        raise EstimationError("The model fits the response exactly, so there are no quantiles to estimate.")
    deviance = equations.log_determinant(restricted) + df * np.log(squares)
    return Solution(equations, modes, restricted, squares, df, float(deviance))


def unit_variances(problem: Problem, multiple: float = 1.0) -> Variances:
    """Return `multiple` times the roots at which the prior weighs as much as the data on a typical effect."""
    pattern = problem.pattern
    per_effect = np.empty(sum(term.q for term in problem.terms))
    for (a, b, _, _), products in zip(pattern.pairs, problem.gram.ZZ, strict=True):
        if a == b:
            copies = problem.level_copies(a)
            per_effect[pattern.blocks[a]] = (
                copies @ products.trace(axis1=0, axis2=2) / (len(products) * copies.sum())
            )
    per_column = problem.membership @ problem.gram.XX.diagonal() / problem.membership.sum(axis=1)
    # A resample may hold no row of a smooth's level; its variance then does not matter.
    root, smooths = (multiple / np.sqrt(np.where(sums > 0, sums, 1.0)) for sums in (per_effect, per_column))
    return Variances(np.diag(root), smooths)


class ScoreMoments(NamedTuple):
    """Squares of the scores ``Z' inv(V) residuals``, summed over the levels, and their expectations.

    The derivative of the deviance by a relative variance is the expected square less the observed one. The
    first two have shape (Q, Q), and the next two, for the smooths, (s,). `spherical` (N,) are the modes, and
    `unscaling` (Q, Q) is the inverse of F.
    """

    observed: FloatArray
    expected: FloatArray
    observed_smooths: FloatArray
    expected_smooths: FloatArray
    spherical: FloatArray
    unscaling: FloatArray

    @classmethod
    def of(cls, fit: Solution) -> ScoreMoments:
        """Find them at a fit whose variances are all positive."""
        equations, problem = fit.equations, fit.equations.problem
        pattern, width = problem.pattern, problem.X.shape[1]
        root_copies, cov = np.sqrt(problem.effect_copies), equations.integrated_cov(fit.restricted)
        observed, expected = np.zeros((2, *equations.scaling.shape))
        for term, block in enumerate(pattern.blocks):
            modes, copies = (
                pattern.part(term, fit.modes.spherical[width:]),
                problem.level_copies(term),
            )
            observed[block, block] = modes @ modes.T / fit.dispersion
            expected[block, block] = copies.sum() * np.eye(
                len(modes)
            ) - copies @ equations.factor.inverse_blocks(term)
        if pattern.size and cov.any():
            leverage = equations.leverage * root_copies[:, None]
            moved = leverage @ (cov * equations.column_scaling[:, None] * equations.column_scaling)
            for span, block, (q, _) in zip(pattern.spans, pattern.blocks, pattern.shapes, strict=True):
                expected[block, block] -= moved[span].reshape(q, -1) @ leverage[span].reshape(q, -1).T
        # The columns of F are orthogonal.
        unscaling = equations.scaling.T / (equations.scaling**2).sum(axis=0)[:, None]
        smooths = fit.variances.smooths**2
        return cls(
            unscaling.T @ observed @ unscaling,
            unscaling.T @ expected @ unscaling,
            problem.membership @ fit.modes.spherical[:width] ** 2 / (smooths * fit.dispersion),
            problem.membership @ (1 - cov.diagonal()) / smooths,
            fit.modes.spherical[width:] / root_copies,
            unscaling,
        )

    def average_information(
        self, fit: Solution, changes: FloatArray, smooth_changes: FloatArray
    ) -> FloatArray:
        """Return the mean of the deviance's observed and expected Hessians, at a fixed error variance.

        Each of the k + s parameters changes the relative covariance of the terms by one of `changes`, shape
        (k, Q, Q), or that of one smooth by its element of `smooth_changes`.
        """
        problem, k = fit.equations.problem, len(changes)
        pattern, width = problem.pattern, problem.X.shape[1]
        by_column, by_effect = (
            np.zeros((width, k + len(smooth_changes))),
            np.zeros((pattern.size, k + len(smooth_changes))),
        )
        by_column[:, k:] = (problem.membership * fit.modes.spherical[:width]).T * (
            smooth_changes / fit.variances.smooths**2
        )
        spherical_changes = self.unscaling @ changes @ self.unscaling.T
        for term, block in enumerate(pattern.blocks):
            moves = spherical_changes[:, block, block] @ pattern.part(term, self.spherical)
            pattern.part(term, by_effect)[:, :, :k] = moves.transpose(1, 2, 0)
        return fit.equations.explained(by_column, by_effect) / fit.dispersion


def term_basis(problem: Problem) -> FloatArray:
    """Return the 0/1 matrices, shape (k, Q, Q), that the free parameters of all the terms multiply."""
    return covariance.joint_basis(tuple((term.structure, term.q) for term in problem.terms))


class _Search:
    """The deviance as a function of the roots, in the units of `unit_variances`."""

    def __init__(self, problem: Problem, response: Response, restricted: bool) -> None:
        self.problem, self.response, self.restricted = problem, response, restricted
        units, self.basis = unit_variances(problem), term_basis(problem)
        self.k, self.root_units, self.smooth_units = len(self.basis), units.root.diagonal(), units.smooths
        self.flat = self.basis.reshape(self.k, units.root.size)
        self.averaging = self.flat / self.flat.sum(axis=1, keepdims=True)
        self.diagonal = bool((self.basis.trace(axis1=1, axis2=2) > 0).all())

    def parameters(self, variances: Variances) -> FloatArray:
        root = self.averaging @ (variances.root / self.root_units).ravel()
        return np.concatenate((root, variances.smooths / self.smooth_units))

    def matrix(self, parameters: FloatArray) -> FloatArray:
        return (parameters[: self.k] @ self.flat).reshape(self.basis.shape[1:])

    def axes(self, matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the eigenvalues and eigenvectors of the structured matrix nearest to `matrix`."""
        matrix = self.matrix(self.averaging @ matrix.ravel())
        return (matrix.diagonal(), np.eye(len(matrix))) if self.diagonal else np.linalg.eigh(matrix)

    def fit(self, parameters: FloatArray, floor: float = _FLOOR, zero_below: float = 0.0) -> Solution:
        def bounded(roots: FloatArray) -> FloatArray:
            roots = np.abs(roots)
            return np.minimum(np.maximum(roots, floor), _CEILING) * (roots >= zero_below)

        if self.diagonal:
            root = self.matrix(bounded(parameters))
        else:
            lengths, axes = np.linalg.eigh(self.matrix(parameters))
            root = self.matrix(self.averaging @ ((axes * bounded(lengths)) @ axes.T).ravel())
        variances = Variances(root * self.root_units, bounded(parameters[self.k :]) * self.smooth_units)
        return solve_normal(self.problem, self.response, variances, self.restricted)

    def improved(self, fit: Solution, parameters: FloatArray) -> Solution | None:
        """Return the fit at `parameters` if it is better than `fit`."""
        try:
            trial = self.fit(parameters)
        except EstimationError:
            return None
        return trial if trial.deviance < fit.deviance else None

    def derivatives(self, fit: Solution) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        """Return the gradient, a positive stand-in for the Hessian, and perhaps a point to try first."""
        moments, (root, smooths), k = ScoreMoments.of(fit), fit.variances, self.k
        basis = self.basis * self.root_units
        changes, smooth_changes = basis @ root + root @ basis, 2 * smooths * self.smooth_units
        flat = changes.reshape(self.flat.shape)
        observed = np.concatenate(
            (flat @ moments.observed.ravel(), smooth_changes * moments.observed_smooths)
        )
        expected = np.concatenate(
            (flat @ moments.expected.ravel(), smooth_changes * moments.expected_smooths)
        )
        hessian = moments.average_information(fit, changes, smooth_changes)
        hessian -= observed[:, None] * observed / fit.df

        # Squaring a root adds curvature, which is all there is when a variance heads for zero.
        rising = np.maximum(moments.expected_smooths - moments.observed_smooths, 0)
        hessian[k:, k:] += np.diag(2 * rising * self.smooth_units**2)
        slopes, axes = self.axes(moments.expected - moments.observed)
        rising = (axes * np.maximum(slopes, 0)) @ axes.T
        hessian[:k, :k] += 2 * (basis @ rising).reshape(flat.shape) @ basis.reshape(flat.shape).T

        # Where a root is far too small, Newton steps crawl; the ratio of Fellner and Schall does not.
        lengths, axes = self.axes(root / self.root_units)
        along = self.averaging.T @ (self.flat @ (axes[:, None] * axes).reshape(root.size, len(root)))
        roots = np.concatenate((lengths, smooths / self.smooth_units))
        seen = np.concatenate((moments.observed.ravel() @ along, moments.observed_smooths))
        due = np.concatenate((moments.expected.ravel() @ along, moments.expected_smooths))
        small = (seen > 2 * due) & (due > 0)
        if not small.any():
            return expected - observed, hessian, None
        roots[small] = np.maximum(roots[small] * np.sqrt(seen[small] / due[small]), 0.2)
        grown = self.averaging @ ((axes * roots[: len(root)]) @ axes.T).ravel()
        return expected - observed, hessian, np.concatenate((grown, roots[len(root) :]))

    def sizes(self, fit: Solution) -> FloatArray:
        """Return units for the parameters in which a step of length one about doubles a root."""
        diagonal = fit.variances.root.diagonal()
        typical = Variances(np.sqrt(diagonal[:, None] * diagonal), fit.variances.smooths)
        return np.hypot(1, self.parameters(typical))


def _secant_update(hessian: FloatArray, move: FloatArray, change: FloatArray) -> FloatArray:
    """Return the BFGS update for a `change` of the gradient, with Powell's damping to keep it positive."""
    expected = hessian @ move
    curvature = move @ expected
    if not curvature > 0:
        return hessian
    if move @ change < 0.2 * curvature:
        change = expected + (change - expected) * 0.8 * curvature / (curvature - move @ change)
    return hessian + np.outer(change, change) / (move @ change) - np.outer(expected, expected) / curvature


def fit_normal(
    problem: Problem,
    response: Response,
    start: Variances | None = None,
    tolerance: float = 1e-6,
    *,
    restricted: bool = True,
    max_iterations: int = _MAX_ITERATIONS,
) -> Solution:
    """Maximise the likelihood of ``y = X c + Z u + e`` with normal e, u and penalised c.

    The search takes damped average-information steps (Gilmour, Thompson and Cullis 1995) in the symmetric
    roots of the variances, so that a variance of zero or a correlation of one is an ordinary point. It
    ends when a step would lower the deviance by less than `tolerance`.
    """
    search = _Search(problem, response, restricted)
    parameters = search.parameters(start) if start else 3 * search.parameters(unit_variances(problem))
    fit, damping, last = search.fit(parameters), 0.0, None
    for iteration in range(max_iterations if len(parameters) else 0):
        threads.checkpoint()
        gradient, hessian, jump = search.derivatives(fit)
        if jump is not None and (better := search.improved(fit, jump)) is not None:
            fit, last = better, None
            continue
        parameters, sizes = search.parameters(fit.variances), search.sizes(fit)
        if last is not None and iteration >= _PLAIN_ITERATIONS:
            hessian = _secant_update(last[2], parameters - last[0], gradient - last[1])
        last = parameters, gradient, hessian
        curvatures, axes = np.linalg.eigh(hessian * sizes[:, None] * sizes)
        slopes, curvatures = (gradient * sizes) @ axes, np.maximum(curvatures, 0) + 1e-12
        while True:
            # No step is longer than one.
            step = slopes / np.maximum(curvatures + damping, np.abs(slopes))
            if not step @ slopes >= tolerance:
                return replace(fit, iterations=iteration)
            if (better := search.improved(fit, parameters - sizes * (axes @ step))) is not None:
                break
            damping = max(4 * damping, 2 * (step @ slopes) / (step @ step))
        fit, damping = better, damping / 8
    return replace(fit, converged=False, iterations=max_iterations) if len(parameters) else fit


def on_boundary(fit: Solution, response: Response, tolerance: float) -> Solution:
    """Set to zero the roots that the search could only bring near it, if that costs less than `tolerance`."""
    search = _Search(fit.equations.problem, response, fit.restricted)
    parameters = search.parameters(fit.variances)
    lengths = search.axes(search.matrix(parameters))[0]
    for length in np.sort(lengths[lengths < _NEAR_ZERO])[::-1]:
        trial = search.fit(parameters, zero_below=max(1.001 * length, 2 * _FLOOR))
        if trial.deviance < fit.deviance + tolerance:
            return replace(trial, converged=fit.converged, iterations=fit.iterations)
    return fit


def off_boundary(fit: Solution, response: Response) -> Solution:
    """Return the nearest fit at which `ScoreMoments` keep their digits."""
    search = _Search(fit.equations.problem, response, fit.restricted)
    return search.fit(search.parameters(fit.variances), floor=100 * _FLOOR)
