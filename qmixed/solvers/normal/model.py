"""The normal mixed model on raw arrays, with its results in the data's units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmixed import covariance, threads
from qmixed.records import Effects, FloatArray, IntArray
from qmixed.solvers.least_squares import ROWS_PER_BLOCK, invert_factor, triangular_factor
from qmixed.solvers.normal.equations import Problem, Response, Variances
from qmixed.solvers.normal.left_out import LeftOut, leave_groups_out
from qmixed.solvers.normal.search import (
    ScoreMoments,
    Solution,
    fit_normal,
    off_boundary,
    on_boundary,
    solve_normal,
    term_basis,
)
from qmixed.solvers.normal.terms import Term, effects_factor


class NormalModel:
    """The design of ``y = X b + sum(Z u) + e``, with normal effects u and errors e, ready for any response.

    Parameters
    ----------
    X : ndarray, shape (n, p)
    terms : sequence of Term
    precisions : ndarray, shape (n,), optional
        Positive; a row's error has the variance ``error_variance / precision``.
    weights : ndarray, shape (n,), optional
        Positive; the number of copies of each row's independent cluster.

    Raises
    ------
    EstimationError
        If the columns of X, or of a block of a term, are collinear.
    """

    def __init__(
        self,
        X: FloatArray,
        terms: Sequence[Term] = (),
        precisions: FloatArray | None = None,
        weights: FloatArray | None = None,
    ) -> None:
        weights = np.ones(len(X)) if weights is None else np.asarray(weights, float)
        with threads.single_threaded_blas:
            factor = triangular_factor([X], weights) if X.shape[1] else np.empty((0, 0))
            self.x_transform = invert_factor(factor, "fixed effects")
            self.z_factors = [effects_factor(term.Z, weights, term.structure) for term in terms]
            self.z_transforms = [invert_factor(factor, "random effects") for factor in self.z_factors]
            standard = tuple(
                replace(term, codes=np.asarray(term.codes, np.int64), Z=np.dot(term.Z, transform))
                for term, transform in zip(terms, self.z_transforms, strict=True)
            )
            self.problem = Problem.of(X @ self.x_transform, standard, weights)
        if precisions is not None:
            self.problem = self.problem.changed(precisions=np.asarray(precisions, float))

    def with_precisions(self, precisions: FloatArray) -> NormalModel:
        """Return the same design with other precisions, at a fraction of the cost of building it."""
        model = copy(self)
        model.problem = self.problem.changed(precisions=np.asarray(precisions, float))
        return model

    def fit(
        self,
        y: FloatArray,
        *,
        restricted: bool = True,
        start: tuple[Sequence[FloatArray], float] | None = None,
        tolerance: float = 1e-6,
    ) -> NormalFit:
        """Fit by REML, or by maximum likelihood.

        `start` is each term's covariance and the error variance. `tolerance` is in units of deviance.
        """
        with threads.single_threaded_blas:
            centre, left, response = self._centred(y)
            first = self._relative(*start) if start else None
            found = fit_normal(self.problem, response, first, tolerance, restricted=restricted)
            found = on_boundary(found, response, tolerance)
        return NormalFit(self, found, found.dispersion, centre, left, response)

    def at(
        self, y: FloatArray, covs: Sequence[FloatArray], error_variance: float, *, restricted: bool = True
    ) -> NormalFit:
        """Solve at the given covariance of each term and error variance, with no search."""
        with threads.single_threaded_blas:
            centre, left, response = self._centred(y)
            # The floor lets a response that X fits exactly be solved too.
            response = response._replace(yy=max(response.yy, 1e-280))
            found = solve_normal(self.problem, response, self._relative(covs, error_variance), restricted)
        return NormalFit(self, found, error_variance, centre, left, response)

    def _centred(self, y: FloatArray) -> tuple[FloatArray, FloatArray, Response]:
        """Take out the least-squares fit, which would swamp the digits of the cross products."""
        problem = self.problem
        centre = (problem.copies * y) @ problem.X / problem.n_rows
        left = y - problem.X @ centre
        return centre, left, problem.response(left)

    def _relative(self, covs: Sequence[FloatArray], error_variance: float) -> Variances:
        roots = [
            covariance.symmetric_root(factor @ cov @ factor.T / error_variance)
            for factor, cov in zip(self.z_factors, covs, strict=True)
        ]
        return Variances(covariance.block_diagonal(roots))


@dataclass(frozen=True)
class NormalFit:
    """A fitted `NormalModel`. Terms are numbered as they were given."""

    model: NormalModel
    solution: Solution
    error_variance: float
    _centre: FloatArray
    _centred_y: FloatArray
    _response: Response

    @property
    def converged(self) -> bool:
        return self.solution.converged

    @cached_property
    def params(self) -> FloatArray:
        """The fixed effects, shape (p,)."""
        return self.model.x_transform @ (self._centre + self.solution.modes.coefficients)

    @cached_property
    def cov_params(self) -> FloatArray:
        """Their covariance at the fitted variances, shape (p, p)."""
        return self._in_units(self.model.x_transform, self.solution.equations.coefficient_cov)

    @cached_property
    def covs(self) -> list[FloatArray]:
        """The covariance of each term's effects."""
        root = self.solution.variances.root
        pairs = zip(self.model.z_transforms, self.model.problem.pattern.blocks, strict=True)
        return [self._in_units(transform, (root @ root)[block, block]) for transform, block in pairs]

    @cached_property
    def llf(self) -> float:
        """The log-likelihood, or the restricted one as lme4 defines it."""
        units = np.log(np.abs(self.model.x_transform.diagonal())).sum()
        return self.solution.loglike(self.error_variance) + self.solution.restricted * float(units)

    @cached_property
    def residuals(self) -> FloatArray:
        """The response less the fixed effects and the modes of all terms, shape (n,)."""
        return self._centred_y - self.model.problem.fitted(*self.solution.modes[:2])

    def modes(self, term: int = 0) -> FloatArray:
        """Return the posterior modes of a term's effects, shape (levels, q)."""
        effects = self.model.problem.pattern.part(term, self.solution.modes.effects)
        return effects.T @ self.model.z_transforms[term].T

    def effects(self, term: int = 0, *, known_params: bool = True) -> Effects:
        """Return the modes with each level's posterior covariance, by default at known fixed effects."""
        with threads.single_threaded_blas:
            cov = self.solution.equations.effect_cov(term, known_coefficients=known_params)
        return Effects(self.modes(term), self._in_units(self.model.z_transforms[term], cov))

    def information(self) -> FloatArray:
        """Return the average of the observed and the expected information about the variance parameters.

        These are, term by term, the free entries of the covariance in the order of `covariance.basis`, and
        last the error variance.
        """
        model, variance = self.model, self.error_variance
        factor = covariance.block_diagonal(model.z_factors)
        changes = factor @ term_basis(model.problem) @ factor.T / variance
        with threads.single_threaded_blas:
            fit = off_boundary(self.solution, self._response)
            moments = ScoreMoments.of(fit)
            # The last parameter here scales all the variances at once.
            matrix = np.full((len(changes) + 1,) * 2, fit.df)
            matrix[:-1, :-1] = moments.average_information(fit, changes, np.empty(0))
        matrix[-1, :-1] = matrix[:-1, -1] = np.tensordot(changes, moments.observed)
        terms = zip(model.problem.terms, self.covs, strict=True)
        entries = [entry for term, cov in terms for entry in covariance.to_parameters(term.structure, cov)]
        moves = np.eye(len(matrix))
        moves[-1] = np.append(np.negative(entries), 1) / variance
        return moves @ matrix @ moves.T * fit.dispersion / variance / 2

    def left_out(self) -> LeftOut:
        """Return, for each group of the first term, what the other groups say of the other terms."""
        with threads.single_threaded_blas:
            found = leave_groups_out(self.solution.equations, self.solution.modes.effects, self.residuals)
        common, variance = self._in_units(self.model.z_transforms[0], found.common), self.error_variance
        return LeftOut(found.mean, variance * found.variance, common, variance * found.remainder)

    def predict_effects(
        self, rows: Mapping[int, tuple[IntArray, FloatArray]]
    ) -> tuple[FloatArray, FloatArray]:
        """Return the posterior mean and variance of ``z' u`` summed over some terms, at known fixed effects.

        `rows` gives, by the number of each of one or more terms, the rows' level codes, shape (k,), and
        their Z, shape (k, q). A code of -1 is a new level, whose effects have their prior.
        """
        equations, pattern = self.solution.equations, self.model.problem.pattern
        places, loadings, mean, variance = [], [], np.zeros(1), np.zeros(1)
        for term, (codes, Z) in rows.items():
            block, seen = pattern.blocks[term], codes >= 0
            spherical = Z @ self.model.z_transforms[term] @ equations.scaling[block, block]
            mean = mean + seen * np.einsum("ka,ka->k", Z, self.modes(term)[codes])
            variance = variance + ~seen * np.einsum("ka,ka->k", spherical, spherical)
            places.append(pattern.variables(term, np.maximum(codes, 0)))
            loadings.append(spherical.T * seen)
        place, loading = np.vstack(places), np.vstack(loadings)
        with threads.single_threaded_blas:
            for first in range(0, len(mean), ROWS_PER_BLOCK):
                part = slice(first, first + ROWS_PER_BLOCK)
                cov = equations.factor.inverse_entries(place[:, None, part], place[:, part])
                variance[part] += np.einsum("ak,abk,bk->k", loading[:, part], cov, loading[:, part])
        return mean, self.error_variance * np.maximum(variance, 0)

    def _in_units(self, transform: FloatArray, relative: FloatArray) -> FloatArray:
        return self.error_variance * covariance.transformed(transform, relative)
