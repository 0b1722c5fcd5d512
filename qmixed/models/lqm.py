"""Linear quantile regression without random effects."""

from dataclasses import replace
from typing import Any, Self

from qmixed.control import read_control, read_method
from qmixed.design.arrays import table_from_arrays
from qmixed.design.builder import build_design
from qmixed.design.syntax import split_formula
from qmixed.inference.lqm_covariance import kernel_sandwich, nid_covariance
from qmixed.models import checks
from qmixed.models.base import QuantileModel
from qmixed.records import AnalyticCovariance, Estimate, Note, saveable
from qmixed.solvers.independent.search import LQMControl
from qmixed.solvers.independent.solver import LQMSolver, distance_from_minimum
from qmixed.solvers.least_squares import least_squares_start

# How many standard errors short of the minimum a search may stop without a remark, and without a warning.
_NOTICEABLE_SHORTFALL = 1.0
_SERIOUS_SHORTFALL = 3.0


def read_lqm_control(method: str | None, control: Any) -> LQMControl:
    """Return the options, with the method that either argument names."""
    options = read_control(LQMControl, control)
    # R's gs1, gs2 and gs3 are variants of gs.
    named = {"method": options.method and options.method.rstrip("123")}
    method = read_method(method, named, ("gs", "exact"), "gs")[0]
    return replace(options, method=options.method or method)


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
class LQM(QuantileModel):
    """The linear quantile model: the tau-quantile of y is ``x'beta``.

    The arguments not listed here are as in `qmixed.lqm`.

    Parameters
    ----------
    endog : array, shape (n,)
    exog : array, shape (n, p)
        No intercept is added.
    groups : array, shape (n,), optional
        Clusters for the standard errors.
    """

    title = "Linear quantile model"

    def __init__(
        self, endog: Any, exog: Any, groups: Any = None, *, weights: Any = None, missing: str = "drop"
    ) -> None:
        data, formula, _ = table_from_arrays(endog, exog)
        self._define(formula, data, group=groups, weights=weights, missing=missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        group: Any = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model as `qmixed.lqm` does."""
        model = cls._blank()
        model._define(formula, data, group=group, weights=weights, subset=subset, missing=missing)
        return model

    def _define(self, formula: str, data: Any, **selection: Any) -> None:
        response, fixed = split_formula(formula)
        self._attach(formula, build_design(data, response, {"fixed": fixed}, row_weights=True, **selection))

    def fit(
        self, tau: Any = 0.5, *, method: str | None = None, start: Any = None, control: Any = None
    ) -> Any:
        """Fit one quantile, for `Results`, or several, for a `QuantileProcess`; see `qmixed.lqm`."""
        if start is not None:
            defaults = least_squares_start(self.sample)
            start = checks.read_start(start, self.param_names, defaults=defaults).get("params")
        return self._fit(tau, LQMSolver(read_lqm_control(method, control), start))

    def _notes(self, solver: LQMSolver, estimate: Estimate) -> list[Note]:
        notes, sample = super()._notes(solver, estimate), self.sample
        if solver.control.method != "exact":
            weights = sample.row_weights
            notes += shortfall_notes(
                distance_from_minimum(sample.X, sample.y, weights, estimate.tau, estimate.params)
            )
        return notes

    def _cov_types(self, solver: LQMSolver) -> tuple[str, ...]:
        if self.design.group_name is None:
            return ("bootstrap", "nid", "sandwich", "blb")
        return ("sandwich", "bootstrap", "nid", "blb")

    def _analytic(self, cov_type: str, solver: LQMSolver, estimate: Estimate) -> AnalyticCovariance:
        if cov_type == "nid":
            return nid_covariance(self.sample, estimate, self._replicate_solver(solver, estimate))
        return kernel_sandwich(self.sample, estimate)

    def _replicate_solver(self, solver: LQMSolver, estimate: Estimate) -> LQMSolver:
        # Searches that share a start end near each other, which would understate the errors.
        return replace(solver, start=None)

    def _describe(self, solver: LQMSolver) -> list[tuple[str, str]]:
        return [("Formula", self.formula), ("Method", describe_method(solver.control))]
