"""Fitting the mixture model, to any number of grouping factors.

The effects of the first factor, which has the most levels, are integrated on nodes. Those of the others enter
as normal messages: their mean and covariance on a group's rows, in the normal model without that group.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmixed import covariance, threads
from qmixed.records import BoolArray, FloatArray, saveable
from qmixed.solvers.cubature import rule_size
from qmixed.solvers.mixture.coarse import coarse_search_pays, search_coarsely
from qmixed.solvers.mixture.control import QMERControl
from qmixed.solvers.mixture.data import Data, WorkingUnits, resolution, spread_bases
from qmixed.solvers.mixture.errors import ErrorMixture
from qmixed.solvers.mixture.imputation import censored_normal
from qmixed.solvers.mixture.likelihood import runs_of_groups
from qmixed.solvers.mixture.messages import Messages, NormalWorking, dependence_term, messages_of
from qmixed.solvers.mixture.posterior import NormalGuide, Placement, Posterior, Rule, rule_of
from qmixed.solvers.mixture.problem import Problem
from qmixed.solvers.mixture.search import Maximum, maximise
from qmixed.solvers.mixture.stacks import times
from qmixed.solvers.mixture.start import OUTLYING, RobustFit, fit_robustly, starting_point
from qmixed.solvers.normal.model import NormalFit, NormalModel
from qmixed.transform import PowerTransform

# The mixture's variances may differ from REML's by this deviance, or by this share, whichever is more.
_DEVIANCE_ALLOWED, _SHARE_ALLOWED = 0.4, 0.05
# No component is narrower than this share of the errors' robust standard deviation.
_FLOOR = 0.02
# The error of a group's log-likelihood, with one effect, above which the rule is refined, if the nodes per
# effect and the rows times nodes allow. It is measured on so many rows times nodes, after so many steps.
_INTEGRATION_ERROR, _MOST_NODES, _MOST_CELLS = 0.01, 500, 2e7
_CHECKED_CELLS, _STEPS_BETWEEN_CHECKS = 1_000_000, 30
# Beyond this many rows the tolerance grows with them, as the last steps only wander among mixtures that give
# the same distribution.
_LOOSER_FROM = 2000
# With several factors and censoring, how often the mixture and the normal model are fitted in turn.
_CENSORED_ROUNDS = 3
# The tolerance of a mixture that only serves to weight the rows.
_ROUGH = 0.5


@saveable
@dataclass(frozen=True)
class MixtureFit:
    """The fitted model, from which every quantile follows.

    Attributes
    ----------
    theta, information : ndarray, shapes (P,) and (P, P)
        The parameters, as `Layout` orders them, and the curvature of the penalised log-likelihood.
    covs : list of ndarray
        The covariance of each term's effects, in the units of the transformed response.
    level : int
        Of the cubature rule, whose `nodes` are those of the last evaluation.
    messages, normal
        None where the likelihood itself estimates the variances.
    llf : float
        On the scale of the response.
    integration_error : float
        That of a typical group's log-likelihood, on the rule of the search.
    """

    units: WorkingUnits
    theta: FloatArray
    information: FloatArray
    floor: float
    covs: list[FloatArray]
    level: int
    nodes: Placement
    messages: Messages | None
    normal: NormalWorking | None
    llf: float
    integration_error: float
    converged: bool
    iterations: int

    def problem(self, data: Data) -> Problem:
        plain = working_problem(data, self.units, self.floor)
        return plain if self.messages is None else self.messages.applied_to(plain)

    @property
    def rule(self) -> Rule:
        return rule_of(len(self.units.z_transform), self.level)


def _free_entries(data: Data) -> BoolArray:
    blocks = np.repeat(np.arange(len(data.blocks)), np.array(data.blocks, int))
    return np.tril(blocks[:, None] == blocks)


def working_problem(data: Data, units: WorkingUnits, floor: float) -> Problem:
    """Return the problem of the first factor alone."""
    return Problem(
        units.response(data.y, data.X, data.offset),
        data.X @ units.x_transform,
        times(data.Z, units.z_transform),
        units.spread_covariates(data.X),
        units.n_shaping,
        data.sides,
        np.zeros(len(data.y)),
        floor,
        data.offsets,
        data.weights,
        _free_entries(data),
    )


def _units(
    data: Data, transform: PowerTransform, model: NormalModel, robust: RobustFit
) -> tuple[WorkingUnits, FloatArray]:
    """Return the working units, and the first term's starting root in them."""
    q = data.Z.shape[1]
    z_transform, lengths = np.zeros((q, q)), np.zeros(q)
    if data.terms:
        # On the principal axes, longest first, a triangular root stays regular when a correlation nears one.
        cov = covariance.transformed(model.z_factors[0], robust.fit.covs[0]) / robust.scale**2
        for block in covariance.consecutive(data.blocks):
            variances, axes = np.linalg.eigh(cov[block, block])
            z_transform[block, block] = model.z_transforms[0][block, block] @ axes[:, ::-1]
            lengths[block] = np.sqrt(np.maximum(variances[::-1], 0))
    # A root of zero is a stationary point whatever the data say.
    least = 0.2 * np.sqrt(data.weights.sum() / data.row_weights.sum())
    bases = spread_bases(data, model.x_transform)
    units = WorkingUnits(transform, robust.fit.params, robust.scale, model.x_transform, z_transform, *bases)
    return units, np.diag(np.maximum(lengths, least))


def integrate(
    problem: Problem, theta: FloatArray, rule: Rule, nodes: Placement
) -> tuple[FloatArray, FloatArray]:
    """Return each group's log-likelihood, and each row's residual from the posterior mean of its effects."""
    fixed, mixture = theta[problem.layout.fixed], problem.layout.mixture(theta, problem.floor)

    def run(first: int, stop: int) -> tuple[FloatArray, FloatArray]:
        part = problem.groups(first, stop)
        posterior = Posterior(part, fixed, mixture, part.root(theta), rule, nodes.groups(slice(first, stop)))
        means = np.repeat(posterior.moments()[0][..., 0], part.sizes, axis=0)
        return posterior.logliks, posterior.residuals - np.einsum("na,na->n", posterior.loadings, means)

    done = threads.map_blocks(run, runs_of_groups(problem, rule))
    return np.concatenate([part[0] for part in done]), np.concatenate([part[1] for part in done])


class _Fitter:
    """The steps of one fit."""

    def __init__(
        self, data: Data, transform: PowerTransform, control: QMERControl, start: Sequence[FloatArray]
    ) -> None:
        self.data, self.control, weights = data, control, data.row_weights
        observed, y = data.sides == 0, transform.apply(data.y) - data.offset
        if data.offset.any():
            # Subtracting the offset leaves rounding errors, which must not pass for the step.
            size = np.abs(y).max()
            step = size * resolution((y[observed] / size).round(12), weights[observed])
        else:
            slope = np.exp(np.average(transform.log_jacobian(data.y), weights=weights))
            step = resolution(data.y[observed], weights[observed]) * slope
        self.model = NormalModel(data.X, data.terms, weights=weights)
        self.robust = fit_robustly(self.model, y, weights, step / 3, start)
        self.units, root = _units(data, transform, self.model, self.robust)
        # Half a step of rounding keeps a component from settling on one value of the response.
        self.plain = working_problem(
            data, self.units, np.clip(step / (2 * self.units.unit), _FLOOR, 0.7) ** 2
        )
        self.problem, (m, q) = self.plain, (len(data.weights), len(root))
        self.level = control.level(q)
        self.relative = Placement.standard(m, q)
        self.theta = starting_point(self.plain, self.robust.residuals, root)
        self.response = (self.robust.response - data.X @ self.units.origin) / self.units.unit
        self.messages: Messages | None = None
        self.working: NormalWorking | None = None
        self.iterations = 0

    @property
    def mixture(self) -> ErrorMixture:
        return self.problem.layout.mixture(self.theta, self.problem.floor)

    def hold(self, normal: NormalFit, working: NormalWorking) -> None:
        """Take the variances, and what the other factors add, from a normal model."""
        self.messages, self.working = (
            messages_of(normal, working, self.plain.Z, self.data.offsets, self.units.z_transform),
            working,
        )
        self.problem = self.messages.applied_to(self.plain)
        self.theta = self.theta[: self.problem.layout.size]

    def maximise(self, tolerance: float) -> None:
        """Search, and go on with a finer rule while the integrals are too rough for the mixture found."""
        problem, limit = self.problem, self.iterations + self.control.max_iter
        offset = 0 if self.messages is None else self.messages.offset
        guide = NormalGuide.of(problem, self.response - offset, self.robust.precisions / (1 + problem.noise))
        tolerance = max(tolerance, min(tolerance * len(problem.y) / _LOOSER_FROM, _ROUGH))
        settled = False
        if not self.iterations and coarse_search_pays(problem):
            self._accept(search_coarsely(problem, guide, self.rule, self.theta, tolerance, limit))
            settled = self.found.converged
        while True:
            steps = min(limit - self.iterations, _STEPS_BETWEEN_CHECKS)
            if not settled:
                self._accept(maximise(problem, guide, self.rule, self.theta, self.relative, tolerance, steps))
            settled = False
            allowed = _INTEGRATION_ERROR * len(problem.free) ** 2 / (1 if self.found.converged else 10)
            self.integration_error = self._integration_error()
            rough = self.integration_error > allowed and self._cost(self._finer()) <= _MOST_CELLS
            if self.iterations >= limit or not (
                rough or (self.found.iterations == steps and not self.found.converged)
            ):
                return
            self.level = self._finer() if rough else self.level

    def _accept(self, found: Maximum) -> None:
        self.found, self.theta, self.relative = found, found.point.theta, found.point.relative
        self.iterations += found.iterations

    @property
    def rule(self) -> Rule:
        return rule_of(len(self.problem.free), self.level)

    def _finer(self) -> int:
        """Return the level of the rule with about three times as many nodes."""
        return self.level + (2 if len(self.problem.free) == 1 else 1)

    def _cost(self, level: int) -> float:
        size = rule_size(len(self.problem.free), level)
        return len(self.problem.y) * size if size <= _MOST_NODES * len(self.problem.free) else np.inf

    def _integration_error(self) -> float:
        """Return the typical error of a group's log-likelihood, and keep the best total at hand."""
        problem, nodes, self.loglik = self.problem, self.found.point.nodes, self.found.point.value
        q, m = len(problem.free), len(problem.weights)
        if not q:
            return 0.0
        level = self._finer() + 2 * (q == 1)
        stride = min(-(-len(problem.y) * rule_size(q, level) // _CHECKED_CELLS), -(-m // 10))
        if stride > 1:
            groups = np.arange(0, m, stride)
            problem, nodes = problem.take(groups, *problem.rows_of(groups)), nodes.groups(groups)
        fine = integrate(problem, self.theta, rule_of(q, level), nodes)[0]
        if stride == 1:
            self.loglik = float(problem.weights @ fine)
        return float(
            np.sqrt(np.average((fine - self.found.point.logliks[::stride]) ** 2, weights=problem.weights))
        )

    def robust_normal(self) -> tuple[NormalFit, NormalWorking]:
        """Return the starting normal model, in working units."""
        fit, variance = self.robust.fit, self.units.unit**2
        working = NormalWorking(
            self.response,
            self.robust.precisions,
            [cov / variance for cov in fit.covs],
            fit.error_variance / variance,
        )
        return fit.model.at(working.response, working.covs, working.error_variance), working

    def winsorised_normal(self, start: NormalWorking) -> tuple[NormalFit, NormalWorking]:
        """Fit by REML, with the mixture's spread for each row, and outliers drawn in to the mixture's fit."""
        residuals = integrate(self.problem, self.theta, self.rule, self.found.point.nodes)[1]
        errors = self.mixture.at(self.problem.C)
        variances = errors.spreads**2 + self.problem.floor
        limits = OUTLYING * np.sqrt(variances + self.problem.noise)
        response = self.plain.y - residuals + residuals.clip(-limits, limits)
        if self.data.sides.any():
            working = replace(start, response=response, precisions=1 / variances)
            working = censored_normal(
                self.model, self.data.terms, working, errors, self.plain.y, self.data.sides
            )
            return working.solve(self.model), working
        fit = self.model.with_precisions(1 / variances).fit(
            response, start=(start.covs, start.error_variance), tolerance=1e-4
        )
        return fit, NormalWorking(response, 1 / variances, fit.covs, fit.error_variance)

    def first_cov(self) -> FloatArray:
        loading = self.units.z_transform @ self.problem.root(self.theta)[0]
        return loading @ loading.T

    def rein_in_variances(self) -> bool:
        """Hold the effects' covariance near REML's if the likelihood takes it far away; tell whether it did.

        The two agree where the model holds. But the mixture can keep a sharp edge in the response, such as
        the ceiling of a score, by giving up the effects.
        """
        normal, working = self.robust_normal()
        if _share_allowed(normal, working, self.first_cov()) < 1:
            normal, working = self.winsorised_normal(working)
            share = _share_allowed(normal, working, self.first_cov())
            if share < 1:
                self.hold(
                    normal, replace(working, covs=[(1 - share) * normal.covs[0] + share * self.first_cov()])
                )
        return self.messages is not None

    def result(self) -> MixtureFit:
        data, units, found, loglik = self.data, self.units, self.found, self.loglik
        loglik += (data.row_weights * (data.sides == 0)) @ (
            units.transform.log_jacobian(data.y) - np.log(units.unit)
        )
        if len(data.terms) > 1:
            assert self.working is not None and self.messages is not None
            loglik += dependence_term(self.model, self.working, self.messages, self.problem)
        covs = self.working.covs if self.working else [self.first_cov()] * len(data.terms)
        return MixtureFit(
            units,
            self.theta,
            found.information,
            self.problem.floor,
            [units.unit**2 * cov for cov in covs],
            self.level,
            found.point.nodes,
            self.messages,
            self.working,
            float(loglik),
            self.integration_error,
            found.converged,
            self.iterations,
        )


def _share_allowed(normal: NormalFit, working: NormalWorking, cov: FloatArray) -> float:
    """Return the share allowed of the way from the `normal` model's covariance to `cov`."""
    deviance = 2 * (normal.llf - normal.model.at(working.response, [cov], normal.error_variance).llf)
    factor = normal.model.z_factors[0]
    size, gap = (
        np.linalg.norm(covariance.transformed(factor, part))
        for part in (normal.covs[0], cov - normal.covs[0])
    )
    return max(np.sqrt(_DEVIANCE_ALLOWED / max(deviance, 1e-9)), _SHARE_ALLOWED * size / max(gap, 1e-300))


def fit_mixture(
    data: Data, transform: PowerTransform, control: QMERControl, start: Sequence[FloatArray] = ()
) -> MixtureFit:
    """Fit after the `transform`; `start` may give each term's covariance."""
    fitter = _Fitter(data, transform, control, start)
    if len(data.terms) > 1:
        normal, working = fitter.robust_normal()
        fitter.hold(normal, working)
        for _ in range(_CENSORED_ROUNDS if data.sides.any() else 1):
            fitter.maximise(_ROUGH)
            normal, working = fitter.winsorised_normal(working)
            fitter.hold(normal, working)
    fitter.maximise(control.tol)
    if len(data.terms) == 1 and not data.sides.any() and fitter.rein_in_variances():
        fitter.maximise(control.tol)
    return fitter.result()
