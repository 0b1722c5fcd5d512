"""The estimators of the models whose quantile is a curve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from qmixed import covariance, laplace
from qmixed.estimators.base import SeparateEstimator
from qmixed.estimators.model import Facts, Model
from qmixed.inference.lqm_covariance import kernel_sandwich
from qmixed.inference.nlqmm_covariance import ScoreCovariance, has_enough_groups
from qmixed.inference.resampling import Refitter
from qmixed.records import AnalyticCovariance, Effects, Estimate, FloatArray, Note, saveable
from qmixed.solvers.nonlinear.gauss_newton import mode_descent
from qmixed.solvers.nonlinear.laplace_replicates import LaplaceRefitter
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, balanced_root, is_undetermined
from qmixed.solvers.nonlinear.nlrq import NLRQSolver, share_of_constant_loss
from qmixed.solvers.nonlinear.solver import NLQMMExtra, NLQMMSolver

METHODS = {
    "laplace": "smoothing with a Laplace approximation",
    "saem": "stochastic EM",
    "mcem": "Monte Carlo EM",
}


class ModelOfCurve(Model, Protocol):
    @property
    def _mixed_curve(self) -> MixedCurve:
        """The curve. After loading, reading this finds the caller's own functions again."""


@dataclass(frozen=True, eq=False)
class CurveEstimator(SeparateEstimator):
    """What the methods share."""

    model: ModelOfCurve

    def notes(self, estimate: Estimate) -> list[Note]:
        notes, sample = super().notes(estimate), self.model.sample
        effects = self.effects(estimate)[0].mean[sample.group_codes] if self.model.effect_names else None
        residuals = sample.y - self.model._predict(estimate, sample.rows, effects)
        if not share_of_constant_loss(sample, residuals, estimate.tau) < 0.99:
            message = "The fitted curve follows the data no better than a constant does. Try another start."
            notes.append(Note(message, "ConvergenceWarning"))
        return notes

    def tangents(self, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
        return self.model._mixed_curve.jacobians(self.model.sample.rows, estimate.params)


@saveable
@dataclass(frozen=True, eq=False)
class NLRQEstimator(CurveEstimator):
    """The minimum of the check loss, without random effects."""

    solver: NLRQSolver

    def describe(self) -> Facts:
        return [("Method", "Gauss-Newton on the check loss")]

    @property
    def cov_types(self) -> tuple[str, ...]:
        return ("bootstrap", "sandwich", "blb")

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        return [self._sandwich(estimate) for estimate in estimates]

    def _sandwich(self, estimate: Estimate) -> AnalyticCovariance:
        model, sample = self.model, self.model.sample
        tangent = model._mixed_curve.jacobians(sample.rows, estimate.params)[0]
        working = sample.y - model._predict(estimate, sample.rows, None) + tangent @ estimate.params
        return kernel_sandwich(replace(sample, y=working, rows=replace(sample.rows, X=tangent)), estimate)

    def replicate_solver(self, estimate: Estimate) -> NLRQSolver:
        return replace(self.solver, model=self.model._mixed_curve, strict=not is_undetermined(estimate))


@dataclass(frozen=True, eq=False)
class NLQMMEstimator(CurveEstimator):
    """What the methods with random effects share."""

    solver: NLQMMSolver

    def negligible_variances(self, estimate: Estimate) -> FloatArray:
        slopes = self.model._mixed_curve.jacobians(self.model.sample.rows, estimate.params)[1]
        return (
            1e-4 * laplace.error_variance(estimate.scale, 0.5) / np.maximum((slopes**2).mean(axis=0), 1e-250)
        )

    def effects(self, estimate: Estimate[NLQMMExtra]) -> list[Effects]:
        return [estimate.extra.effects]

    def effects_of_draw(self, draw: Estimate, estimate: Estimate[NLQMMExtra]) -> list[FloatArray]:
        # Modes under a loss that is still smooth, so that they follow a small move of the parameters.
        model, root, near = self.model, balanced_root(draw.cov_re), estimate.extra.effects.mean
        modes = mode_descent(model.sample, model._mixed_curve, draw.tau, draw.params, root, draw.scale, near)
        modes.run(2 * draw.scale, 1e-14, 60)
        return [modes.points @ root.T]

    def replicate_solver(self, estimate: Estimate) -> NLQMMSolver:
        curve = self.model._mixed_curve
        return replace(self.solver, model=curve, replicate=True, strict=not is_undetermined(estimate))


@saveable
@dataclass(frozen=True, eq=False)
class LaplaceEstimator(NLQMMEstimator):
    """Geraci's smoothing with a Laplace approximation.

    With `cold_replicates`, as in fits saved in format version 1, each is fitted by itself from the start.
    """

    cold_replicates: bool = False

    def refitter(self, estimates: Sequence[Estimate]) -> Refitter:
        if self.cold_replicates:
            return super().refitter(estimates)
        task = replace(self.solver.task, model=self.model._mixed_curve)
        return LaplaceRefitter.of(task, self.model.sample, estimates)

    def describe(self) -> Facts:
        return [
            ("Method", f"laplace, {METHODS['laplace']}, from {self.solver.control.initialize or 'start'}")
        ]

    @property
    def likelihood_kind(self) -> str:
        return "at the Laplace estimate, which is not its maximum"


@saveable
@dataclass(frozen=True, eq=False)
class SAEMEstimator(NLQMMEstimator):
    """The maximum of the likelihood, by stochastic or Monte Carlo EM."""

    def describe(self) -> Facts:
        solver = self.solver
        return [("Method", f"{solver.method}, {METHODS[solver.method]}, seed {solver.seed}")]

    @property
    def cov_types(self) -> tuple[str, ...]:
        model, resampling, by_scores = self.model, ("bootstrap", "blb"), ("opg", "sandwich")
        n_variances = covariance.n_parameters(self.solver.structure, len(model.effect_names))
        enough = has_enough_groups(model.sample.n_groups, len(model.param_names) + n_variances + 1)
        return by_scores + resampling if enough else resampling + by_scores

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        model, solver = self.model, self.solver
        scores = (
            ScoreCovariance(model.sample, model._mixed_curve, solver.structure, estimate, solver.seed + 2)
            for estimate in estimates
        )
        return [each.opg() if cov_type == "opg" else each.sandwich() for each in scores]
