"""The estimators of the models whose quantile is a curve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from qmixed import covariance, laplace
from qmixed.estimators.absorbed_errors import curve_bias_notes
from qmixed.estimators.base import SeparateEstimator
from qmixed.estimators.model import Facts, Model
from qmixed.exceptions import EstimationError
from qmixed.inference.lqm_covariance import kernel_sandwich
from qmixed.inference.nlqmm_covariance import ScoreCovariance, has_enough_groups
from qmixed.inference.resampling import BootstrapOptions, Refitter
from qmixed.inference.uncertainty import Resampled
from qmixed.records import AnalyticCovariance, Effects, Estimate, FloatArray, Note, saveable
from qmixed.solvers.nonlinear.control import SAEMControl
from qmixed.solvers.nonlinear.gauss_newton import mode_descent
from qmixed.solvers.nonlinear.laplace_replicates import LaplaceRefitter
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, balanced_root, is_undetermined
from qmixed.solvers.nonlinear.nlrq import NLRQSolver, weak_curve_notes
from qmixed.solvers.nonlinear.saem import replicate_control
from qmixed.solvers.nonlinear.solver import NLQMMExtra, NLQMMSolver

METHODS = {
    "laplace": "smoothing with a Laplace approximation",
    "saem": "stochastic EM",
    "mcem": "Monte Carlo EM",
}
# A share of rows below level 0 that is this far out of place deserves a remark.
_ATYPICAL_SHARE = 0.15


class ModelOfCurve(Model, Protocol):
    @property
    def _mixed_curve(self) -> MixedCurve:
        """The curve. After loading, reading this finds the caller's own functions again."""


@dataclass(frozen=True, eq=False)
class CurveEstimator(SeparateEstimator):
    """What the methods share."""

    model: ModelOfCurve

    def notes(self, estimate: Estimate) -> list[Note]:
        sample, fitted = self.model.sample, self.fitted_rows(estimate).fitted
        return [
            *super().notes(estimate),
            *weak_curve_notes(sample, self.model._mixed_curve, estimate, fitted),
        ]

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
    correlation_remedy = "One effect then does the work of both: drop the other, or use covariance='pdDiag'."

    def notes(self, estimate: Estimate) -> list[Note]:
        advice = "So a difference between quantiles may be understated."
        bias = curve_bias_notes(self.model.sample, estimate, advice)
        return super().notes(estimate) + self._level_zero_notes(estimate) + bias

    def _level_zero_notes(self, estimate: Estimate) -> list[Note]:
        """Remark if the share of rows below level 0 is far from lying between tau and a half."""
        sample = self.model.sample
        below = (sample.y < self.model._predict(estimate, sample.rows, None)).astype(np.float64)
        share = float(np.average(below, weights=sample.row_weights))
        by_group = sample.group_weights * sample.group_sums(below - share) / sample.row_weights.sum()
        excess = max(share - max(estimate.tau, 0.5), min(estimate.tau, 0.5) - share)
        if excess < max(_ATYPICAL_SHARE, 3 * float(np.linalg.norm(by_group))):
            return []
        message = (
            f"{share:.0%} of the rows lie below level 0, so the curve at effects of zero is not that of a "
            "typical group. This happens when large effects are skewed, or act nonlinearly. Use level 1 for "
            "the groups, and nlrq for the population."
        )
        return [Note(message)]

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
    """The maximum of the likelihood, by stochastic or Monte Carlo EM.

    A fit saved by the `first_release` keeps that release's sandwich and bootstrap.
    """

    first_release: bool = False

    def describe(self) -> Facts:
        solver = self.solver
        return [("Method", f"{solver.method}, {METHODS[solver.method]}, seed {solver.seed}")]

    @property
    def cov_types(self) -> tuple[str, ...]:
        model, resampling, by_scores = self.model, ("bootstrap", "blb"), ("sandwich", "opg")
        n_variances = covariance.n_parameters(self.solver.structure, len(model.effect_names))
        enough = has_enough_groups(model.sample.n_groups, len(model.param_names) + n_variances + 1)
        return by_scores + resampling if enough else resampling + by_scores

    def replicates(self, options: BootstrapOptions, estimates: Sequence[Estimate]) -> list[Resampled]:
        found = super().replicates(options, estimates)
        if self.first_release or self.cov_types[0] != "bootstrap":
            return found
        # The replicates of a handful of groups know no more of their spread than those groups do.
        return [replace(part, df=min(part.df, self.model.sample.n_groups - 1)) for part in found]

    def replicate_solver(self, estimate: Estimate) -> NLQMMSolver:
        solver = super().replicate_solver(estimate)
        assert isinstance(solver.control, SAEMControl)
        return solver if self.first_release else replace(solver, control=replicate_control(solver.control))

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        return [self._covariance(cov_type, estimate) for estimate in estimates]

    def _covariance(self, cov_type: str, estimate: Estimate) -> AnalyticCovariance:
        model, solver, by_numpy = self.model, self.solver, cov_type == "opg" or self.first_release
        try:
            scores = ScoreCovariance(
                model.sample, model._mixed_curve, solver.structure, estimate, solver.seed + 2, by_numpy
            )
            if cov_type == "opg":
                return scores.opg()
            return scores.plain_sandwich() if self.first_release else scores.sandwich()
        except np.linalg.LinAlgError as error:
            raise EstimationError(
                f"The {cov_type} standard errors broke down ({error}). Use with_inference('bootstrap')."
            ) from None
