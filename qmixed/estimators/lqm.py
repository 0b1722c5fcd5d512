"""The estimators without random effects, of linear quantiles and of quantiles of counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from qmixed.estimators.base import SeparateEstimator
from qmixed.estimators.model import Facts
from qmixed.inference.jitter_covariance import jitter_covariance
from qmixed.inference.lqm_covariance import kernel_sandwich, nid_covariance
from qmixed.records import AnalyticCovariance, Estimate, Note, saveable
from qmixed.solvers.independent.jittering import JitterSolver
from qmixed.solvers.independent.search import LQMControl
from qmixed.solvers.independent.solver import LQMSolver, distance_from_minimum

# How many standard errors short of the minimum a search may stop without a remark, and without a warning.
_NOTICEABLE_SHORTFALL = 1.0
_SERIOUS_SHORTFALL = 3.0


def describe_method(control: LQMControl) -> str:
    """Name the method for the summary."""
    return f"{control.method}, {'interior point' if control.method == 'exact' else 'gradient search'}"


def shortfall_notes(distance: float) -> list[Note]:
    """Say so if the gradient search stopped `distance` standard errors from the minimum."""
    if not distance > _NOTICEABLE_SHORTFALL:
        return []
    message = (
        f"The gradient search stopped roughly {distance:.1f} standard errors from the minimum of the check "
        "loss. Use method='exact'."
    )
    return [Note(message, "ApproximationWarning" if distance > _SERIOUS_SHORTFALL else None)]


@saveable
@dataclass(frozen=True, eq=False)
class LQMEstimator(SeparateEstimator):
    """The minimum of the check loss, by gradient search or exactly."""

    solver: LQMSolver

    def notes(self, estimate: Estimate) -> list[Note]:
        notes, sample = super().notes(estimate), self.model.sample
        if self.solver.control.method != "exact":
            weights = sample.row_weights
            notes += shortfall_notes(
                distance_from_minimum(sample.X, sample.y, weights, estimate.tau, estimate.params)
            )
        return notes

    @property
    def cov_types(self) -> tuple[str, ...]:
        if self.model.design.group_name is None:
            return ("bootstrap", "nid", "sandwich", "blb")
        return ("sandwich", "bootstrap", "nid", "blb")

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        sample = self.model.sample
        if cov_type == "nid":
            return [
                nid_covariance(sample, estimate, self.replicate_solver(estimate)) for estimate in estimates
            ]
        return [kernel_sandwich(sample, estimate) for estimate in estimates]

    def replicate_solver(self, estimate: Estimate) -> LQMSolver:
        # Searches that share a start end near each other, which would understate the errors.
        return replace(self.solver, start=None)

    def describe(self) -> Facts:
        return [("Method", describe_method(self.solver.control))]


@saveable
@dataclass(frozen=True, eq=False)
class JitterEstimator(SeparateEstimator):
    """The average of fits to jittered counts."""

    solver: JitterSolver

    def notes(self, estimate: Estimate) -> list[Note]:
        notes, tau = super().notes(estimate), estimate.tau
        if not self.model._to_response(
            self.model._predict(estimate, self.model.sample.rows, None), estimate
        ).any():
            message = (
                "The fitted quantile is zero in every row, so the coefficients describe only the chance of a "
                "zero, and poorly. Choose a higher tau."
            )
            notes.append(Note(message, "TiesWarning"))
        if self.solver.control.method != "exact":
            first = next(self.solver.copies(self.model.sample, tau))
            notes += shortfall_notes(distance_from_minimum(*first, tau, estimate.extra.jittered_params[0]))
        return notes

    @property
    def cov_types(self) -> tuple[str, ...]:
        return ("sandwich", "bootstrap", "blb")

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        sample, solver = self.model.sample, self.solver
        return [jitter_covariance(sample, estimate, solver.jitter, solver.cn) for estimate in estimates]

    def replicate_solver(self, estimate: Estimate) -> JitterSolver:
        return replace(self.solver, start=None)

    def describe(self) -> Facts:
        jitter = f"{self.solver.jitter.copies} samples, seed {self.solver.jitter.seed}"
        return [("Method", describe_method(self.solver.control)), ("Jittering", jitter)]
