"""The estimators without random effects, of linear quantiles and of quantiles of counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from qmixed.estimators import against_exact
from qmixed.estimators.base import SeparateEstimator
from qmixed.estimators.model import Facts, Model
from qmixed.exceptions import EstimationError
from qmixed.inference.jitter_covariance import jitter_covariance, jitter_kernel_sandwich
from qmixed.inference.lqm_covariance import kernel_sandwich, nid_covariance
from qmixed.inference.resampling import Refitter, SeparateRefitter
from qmixed.records import AnalyticCovariance, Estimate, FloatArray, Note, saveable
from qmixed.solvers.independent.jittering import JitterExtra, JitterSolver
from qmixed.solvers.independent.search import LQMControl
from qmixed.solvers.independent.solver import LQMSolver

_EXACT = LQMControl(method="exact")
# How many standard errors short of the minimum a search may stop without a remark, and without a warning.
_NOTICEABLE_SHORTFALL, _SERIOUS_SHORTFALL = 1.0, 2.0
# The search falls short in much the same way in every jittered copy, so a few tell by how much.
_COPIES_CHECKED = 3


def describe_method(control: LQMControl) -> str:
    """Name the method for the summary."""
    return f"{control.method}, {'interior point' if control.method == 'exact' else 'gradient search'}"


def shortfall_notes(
    model: Model, found: Estimate, exact: FloatArray, cov: Callable[[], AnalyticCovariance]
) -> list[Note]:
    """Say so if the gradient search stopped short of the `exact` coefficients, whose covariance is `cov`."""
    try:
        gap = against_exact.coefficient_gap(model, found.params, exact, cov().cov)
    except EstimationError as error:
        return [
            Note(
                f'The gradient search could not be checked. {error} Use method="exact".',
                "ApproximationWarning",
            )
        ]
    if gap.size <= _NOTICEABLE_SHORTFALL:
        return []
    message = (
        f"The gradient search stopped {gap.standard_errors:.3g} standard errors from the minimum of the "
        f'check loss: {gap.description}. Use method="exact".'
    )
    return [Note(message, "ApproximationWarning" if gap.size > _SERIOUS_SHORTFALL else None)]


def with_shortfall(notes: list[Note], shortfall: list[Note]) -> list[Note]:
    """Join the notes; a search that stopped far short is the cause of any poor calibration."""
    failed = any(note.category for note in shortfall)
    return [note for note in notes if not (failed and note.category == "CalibrationWarning")] + shortfall


@saveable
@dataclass(frozen=True, eq=False)
class LQMEstimator(SeparateEstimator):
    """The minimum of the check loss, by gradient search or exactly."""

    solver: LQMSolver

    def notes(self, estimate: Estimate) -> list[Note]:
        notes, sample = super().notes(estimate), self.model.sample
        if self.solver.control.method == "exact":
            return notes
        exact = LQMSolver(_EXACT)(sample, estimate.tau)
        return with_shortfall(
            notes, shortfall_notes(self.model, estimate, exact.params, lambda: kernel_sandwich(sample, exact))
        )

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

    def refitter_from_fit(self, estimates: Sequence[Estimate]) -> Refitter:
        return SeparateRefitter({fit.tau: replace(self.solver, start=fit.params) for fit in estimates})

    def describe(self) -> Facts:
        return [("Method", describe_method(self.solver.control))]


@saveable
@dataclass(frozen=True, eq=False)
class JitterEstimator(SeparateEstimator):
    """The average of fits to jittered counts."""

    solver: JitterSolver

    def notes(self, estimate: Estimate[JitterExtra]) -> list[Note]:
        notes, tau = super().notes(estimate), estimate.tau
        if not self.model._to_response(
            self.model._predict(estimate, self.model.sample.rows, None), estimate
        ).any():
            message = (
                "The fitted quantile is zero in every row, so the coefficients describe only the chance of a "
                "zero, and poorly. Choose a higher tau."
            )
            notes.append(Note(message, "TiesWarning"))
        if self.solver.control.method == "exact":
            return notes
        sample, jitter = self.model.sample, self.solver.jitter
        few = replace(jitter, copies=min(jitter.copies, _COPIES_CHECKED))
        solved = replace(self.solver, jitter=few, control=_EXACT)(sample, tau).params
        exact = replace(
            estimate,
            params=estimate.params + solved - estimate.extra.jittered_params[: few.copies].mean(axis=0),
        )
        return with_shortfall(
            notes,
            shortfall_notes(
                self.model, estimate, exact.params, lambda: jitter_kernel_sandwich(sample, exact, jitter)
            ),
        )

    @property
    def cov_types(self) -> tuple[str, ...]:
        return ("kernel", "sandwich", "bootstrap", "blb")

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        sample, solver = self.model.sample, self.solver
        if cov_type == "kernel":
            return [jitter_kernel_sandwich(sample, estimate, solver.jitter) for estimate in estimates]
        return [jitter_covariance(sample, estimate, solver.jitter, solver.cn) for estimate in estimates]

    def replicate_solver(self, estimate: Estimate) -> JitterSolver:
        return replace(self.solver, start=None)

    def describe(self) -> Facts:
        jitter = f"{self.solver.jitter.copies} samples, seed {self.solver.jitter.seed}"
        return [("Method", describe_method(self.solver.control)), ("Jittering", jitter)]
