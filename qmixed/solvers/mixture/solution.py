"""What follows from a fitted mixture model: its quantiles, its effects, and new responses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmixed import covariance
from qmixed.kernels.mixture import N_COMPONENTS
from qmixed.records import Effects, Estimate, FloatArray, IntArray, OptimizerRecord, saveable
from qmixed.solvers.mixture.data import Data
from qmixed.solvers.mixture.errors import ErrorMixture, RowErrors, tail_quantile
from qmixed.solvers.mixture.fit import MixtureFit
from qmixed.solvers.mixture.imputation import draw_effects
from qmixed.solvers.mixture.messages import NormalWorking
from qmixed.solvers.mixture.penalty import shape_allowance
from qmixed.solvers.mixture.problem import Problem
from qmixed.solvers.mixture.quantiles import QuantileEquations
from qmixed.solvers.mixture.stacks import pseudo_inverse, times
from qmixed.solvers.normal.model import NormalFit, NormalModel
from qmixed.transform import PowerTransform


@saveable
@dataclass(frozen=True)
class QuantileChange:
    """A quantile's coefficients less the mean's, on the basis `WorkingUnits.moving`, and their scale."""

    coefficients: FloatArray
    transform: PowerTransform


@dataclass(frozen=True, eq=False)
class Solution:
    """A `fit` beside its `data`. Each part is computed once, when it is first needed."""

    data: Data
    fit: MixtureFit

    @cached_property
    def problem(self) -> Problem:
        return self.fit.problem(self.data)

    @cached_property
    def mixture(self) -> ErrorMixture:
        return self.problem.layout.mixture(self.fit.theta, self.fit.floor)

    @cached_property
    def errors(self) -> RowErrors:
        """The errors of the fitted rows."""
        return self.mixture.at(self.problem.C)

    @property
    def fixed(self) -> FloatArray:
        """The coefficients of the mean, in working units."""
        return self.fit.theta[self.problem.layout.fixed]

    @cached_property
    def equations(self) -> QuantileEquations:
        fit = self.fit
        return QuantileEquations(self.problem, fit.theta, fit.rule, fit.nodes, self.data.X @ fit.units.moving)

    @property
    def n_spread_params(self) -> int:
        """The parameters of the effects' and the errors' distributions, without the slopes of the shape."""
        variances = sum(covariance.n_parameters(term.structure, term.q) for term in self.data.terms)
        return variances + 3 * N_COMPONENTS - 2 + self.problem.C.shape[1] - 1

    @property
    def n_params(self) -> int:
        """The parameters that AIC counts.

        The slopes of the shape count by as much as covariates of pure noise lower the deviance through them.
        """
        problem = self.problem
        shape = round((problem.n_shaping - 1) * 2 * N_COMPONENTS * shape_allowance(problem))
        return problem.X.shape[1] + self.n_spread_params + shape

    def estimate(self, tau: float) -> Estimate[QuantileChange]:
        fit, (change, solved) = self.fit, self.equations.solve(tau)
        message = "The likelihood can rise no further."
        if not fit.converged:
            message = "The likelihood was still rising; raise max_iter in control, or simplify the model."
        elif not solved:
            message = "The equations of this quantile have no clear root; choose one nearer the median."
        record = OptimizerRecord("qmer", fit.converged and solved, fit.iterations, message)
        params, cov_re = fit.units.params(self.fixed, change), covariance.block_diagonal(fit.covs)
        return Estimate(
            tau,
            params,
            cov_re,
            np.nan,
            fit.llf,
            self.n_params,
            record,
            QuantileChange(change, fit.units.transform),
        )

    # The normal model

    @cached_property
    def working(self) -> NormalWorking:
        """The normal model that was fitted beside the mixture, or else one with the mixture's variances."""
        if self.fit.normal is not None:
            return self.fit.normal
        covs = [cov / self.fit.units.unit**2 for cov in self.fit.covs]
        return NormalWorking(np.zeros(len(self.data.y)), 1 / self.errors.variance, covs, 1.0)

    @cached_property
    def normal(self) -> NormalFit:
        data = self.data
        return self.working.solve(NormalModel(self.problem.X, data.terms, weights=data.row_weights))

    @cached_property
    def first_factor_information(self) -> FloatArray:
        """The normal model's information about the coefficients, if the messages were known, shape (p, p)."""
        assert self.fit.messages is not None
        guide = self.fit.messages.guide(self.problem, self.working)
        return guide.information(self.fit.messages.roots, self.problem.weights)

    @cached_property
    def absorbed(self) -> list[FloatArray]:
        """How much each term's effects fall as each coefficient rises, shape (levels, q, p)."""
        data, working = self.data, self.working
        model = NormalModel(data.X[:, :0], data.terms, working.precisions)
        solved = [model.at(column, working.covs, working.error_variance) for column in data.X.T]
        return [np.stack([fit.modes(term) for fit in solved], axis=2) for term in range(len(data.terms))]

    # Effects

    @cached_property
    def effects(self) -> list[Effects]:
        """The posterior of each term's effects, on the scale of the coefficients."""
        units, root = self.fit.units, self.problem.root(self.fit.theta)
        parts = self.equations.map(lambda part: part.posterior.moments())
        mean, cov = (np.concatenate(moments) for moments in zip(*parts, strict=True))
        loading, unexplained, others = units.unit * times(units.z_transform, root), np.zeros(()), []
        if len(self.data.terms) > 1:
            # The nodes carry the sum of the group's own effects and the others' common part.
            loading = times(
                self.fit.covs[0] @ np.linalg.inv(units.z_transform).T / units.unit, pseudo_inverse(root, 1e-7)
            )
            unexplained = self.fit.covs[0] - times(loading, loading.mT)
            found = map(self.normal.effects, range(1, len(self.data.terms)))
            others = [Effects(units.unit * own.mean, units.unit**2 * own.cov) for own in found]
        return [
            Effects(times(loading, mean)[..., 0], unexplained + times(times(loading, cov), loading.mT)),
            *others,
        ]

    def effect_variance(self, rows: Mapping[int, tuple[IntArray, FloatArray]]) -> FloatArray:
        """Return the posterior variance of the effects summed over terms, given levels and designs."""
        return self.fit.units.unit**2 * self.normal.predict_effects(rows)[1]

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Return a new, uncensored response for each row, with new effects, on the transformed scale."""
        errors, n, units = self.errors, len(self.data.y), self.fit.units
        chosen, uniform = rng.choice(N_COMPONENTS + 1, n, p=errors.shares), rng.uniform(1e-12, 1 - 1e-12, n)
        normal = errors.means + rng.standard_normal(n) * np.sqrt(errors.variances)
        error = np.choose(chosen, [*normal, tail_quantile(uniform)])
        effects = draw_effects(self.data.terms, self.fit.covs, rng)
        return self.data.offset + self.data.X @ units.params(self.fixed) + effects + units.unit * error
