"""Generalized linear mixed quantile regression for panel counts (Lu and Fan 2020)."""

from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np

from qmixed.control import check_flag, read_control
from qmixed.design.arrays import table_from_arrays
from qmixed.design.builder import build_design
from qmixed.design.columns import listing
from qmixed.design.syntax import split_formula
from qmixed.design.visits import visits_by_position, visits_by_time
from qmixed.exceptions import InputError, check_choice
from qmixed.models import checks
from qmixed.models.log_linear import LogLinearModel
from qmixed.records import AnalyticCovariance, Effects, Estimate, FloatArray, Note, Rows, saveable
from qmixed.results.glqmm import GLQMMResults
from qmixed.solvers.panel.solver import GLQMMControl, GLQMMSolver, share_of_zeros
from qmixed.solvers.panel.working_correlation import STRUCTURES

_NEEDS_ORDER = ("stationary", "ar1")
_OUTLYING_EFFECT = 20


@saveable
class GLQMM(LogLinearModel):
    """The generalized linear mixed quantile model: given its effect u, y has the quantile ``u exp(x'beta)``.

    The arguments not listed here are as in `qmixed.glqmm`.

    Parameters
    ----------
    endog : array, shape (n,)
    exog : array, shape (n, p)
        No intercept is added.
    groups : array, shape (n,)
    """

    title = "Generalized linear mixed quantile model"
    no_likelihood = "glqmm solves estimating equations. Compare fits by Wald tests or check_loss()."
    null_effect = 1.0
    _results_class = GLQMMResults

    power: float
    observation_effects: bool
    correlation: str
    density_weights: bool
    time_name: str | None

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        *,
        time: Any = None,
        power: float = 1,
        observation_effects: bool = False,
        correlation: str = "stationary",
        density_weights: bool = False,
        offset: Any = None,
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        self._choose(power, observation_effects, correlation, density_weights)
        data, formula, _ = table_from_arrays(endog, exog)
        self._define(formula, data, time, offset, group=groups, weights=weights, missing=missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        group: Any = None,
        time: Any = None,
        power: float = 1,
        observation_effects: bool = False,
        correlation: str = "stationary",
        density_weights: bool = False,
        offset: Any = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model as `qmixed.glqmm` does."""
        model = cls._blank()
        model._choose(power, observation_effects, correlation, density_weights)
        model._define(
            formula, data, time, offset, group=group, weights=weights, subset=subset, missing=missing
        )
        return model

    def _choose(self, power: Any, observation_effects: bool, correlation: str, density_weights: bool) -> None:
        if (
            isinstance(power, bool)
            or not (isinstance(power, Real) and np.isfinite(float(power)))
            or 0 < float(power) < 1
        ):
            raise InputError(
                f"power must be at most 0 or at least 1, where Tweedie laws exist, not {power!r}. "
                "Use 1 for counts, 2 for a gamma response, or a value between for amounts with exact zeros."
            )
        check_flag("observation_effects", observation_effects)
        check_choice("correlation", correlation, STRUCTURES)
        check_flag("density_weights", density_weights)
        self.power, self.correlation = float(power), correlation
        self.observation_effects, self.density_weights = bool(observation_effects), bool(density_weights)

    def _define(self, formula: str, data: Any, time: Any, offset: Any, **selection: Any) -> None:
        response, fixed = split_formula(formula)
        arguments = {"offset": offset, "time": time}
        draft = build_design(
            data, response, {"fixed": fixed, "random": "1"}, arguments=arguments, **selection
        )
        ordered = self.correlation in _NEEDS_ORDER
        self._attach(formula, draft, canonical=time is not None or not ordered)
        self._check_response()
        sample, design = self.sample, self.design
        if sample.group_sizes.max() == 1:
            raise InputError(
                f"Every group of {design.group_name!r} has one row, so its effect cannot be told from "
                "noise. For independent counts use lqm_counts."
            )

        # Time only orders the visits of the fit, so prediction must not ask for it.
        times, expressions = sample.rows.visits, dict(design.expressions)
        code = expressions.pop("time", None)
        self.time_name = None if code is None else design.variables[code].label
        visits = (
            visits_by_time(sample, times, design.group_labels)
            if ordered and times is not None
            else visits_by_position(sample)
        )
        # Weights count copies of a subject, and the smoothing narrows as copies are added. Weights that sum
        # to less than the number of subjects cannot mean that, and would smooth the quantile away.
        weights = sample.group_weights / min(sample.group_weights.mean(), 1)
        self.design = replace(design, expressions=expressions)
        self.sample = replace(sample, rows=replace(sample.rows, visits=visits), group_weights=weights)

    def fit(self, tau: Any = 0.5, *, start: Any = None, control: Any = None) -> Any:
        """Fit one quantile, for `GLQMMResults`, or several, for a `QuantileProcess`; see `qmixed.glqmm`."""
        options = read_control(GLQMMControl, control)
        if options.nu2 and not self.observation_effects:
            raise InputError(
                "control gives nu2, the variance of observation effects; add observation_effects=True."
            )
        lowest, zeros = min(checks.read_quantiles(tau)), share_of_zeros(self.sample)
        if lowest <= zeros:
            raise InputError(
                f"tau={lowest:g} is at or below the share of zeros in {self.endog_names!r}, {zeros:.3g}. "
                "That quantile is zero, which a model on the log scale cannot reach. Choose a higher tau, or "
                "use lqm_counts."
            )
        choices = (self.power, self.observation_effects, self.correlation, self.density_weights)
        return self._fit(tau, GLQMMSolver(*choices, options, self._read_start(start)))

    def _notes(self, solver: GLQMMSolver, estimate: Estimate) -> list[Note]:
        notes, y = super()._notes(solver, estimate), self.sample.y
        if solver.control.sigma2 == 0:  # A zero that was asked for is no finding.
            notes = [note for note in notes if note in estimate.notes or note.category != "BoundaryWarning"]
        if estimate.extra.mean.dispersions[1] > 0:
            message = (
                "Each observation effect contains its own response, which draws the quantiles towards the "
                "mean. They describe y over its predicted effect, and are not limits for a new response."
            )
            notes.append(Note(message))
        elif self.observation_effects and solver.control.nu2 is None and not estimate.extra.mean.notes:
            notes.append(
                Note("The variance of the observation effects is estimated at zero.", "BoundaryWarning")
            )
        if self.power == 1 and solver.control.gamma2 is None and not np.array_equal(y, np.rint(y)):
            message = (
                "power=1 takes the response for Poisson counts, but it has fractional values, so the fit "
                "depends on its units. Choose a power above 1."
            )
            notes.append(Note(message, "DataWarning"))
        return notes + self._outlier_notes(estimate)

    def _outlier_notes(self, estimate: Estimate) -> list[Note]:
        """Warn when one subject's effect dwarfs the others, which the mean step does not resist."""
        sample = self.sample
        effects = sample.group_sums(estimate.extra.mean.predictors(sample).observation) / sample.group_sizes
        if effects.max() < _OUTLYING_EFFECT * np.median(effects) or 4 * effects.max() < effects.sum():
            return []
        label = listing(self.design.group_labels[[effects.argmax()]])
        message = (
            f"The effect of the group {label} is {effects.max() / np.median(effects):.0f} times the median "
            "effect. Effects come from a mean model, so one group can move every coefficient; check its "
            "responses, and compare the fit without it."
        )
        return [Note(message, "DataWarning")]

    def _negligible_variances(self, estimate: Estimate) -> FloatArray:
        return np.zeros(1)  # The mean step reaches the boundary exactly.

    def _effects(self, solver: GLQMMSolver, estimate: Estimate) -> Effects:
        predictors = estimate.extra.mean.predictors(self.sample)
        return Effects(predictors.subject[:, None], predictors.subject_error[:, None, None])

    def _predict(self, estimate: Estimate, rows: Rows, effects: FloatArray | None) -> FloatArray:
        fixed = super()._predict(estimate, rows, None)
        return fixed if effects is None else fixed + np.log(np.maximum(effects[:, 0], 1e-300))

    def _fitted(self, estimate: Estimate, effects: Effects) -> FloatArray:
        observation = estimate.extra.mean.predictors(self.sample).observation
        return self._predict(estimate, self.sample.rows, observation[:, None])

    def _to_response(self, values: FloatArray, tau: float) -> FloatArray:
        with np.errstate(over="ignore"):
            return np.exp(values)

    def _cov_types(self, solver: GLQMMSolver) -> tuple[str, ...]:
        return ("bootstrap", "conditional", "blb")

    def _analytic(self, cov_type: str, solver: GLQMMSolver, estimate: Estimate) -> AnalyticCovariance:
        note = Note(
            "Conditional standard errors are too small, as they ignore the mean step; report the bootstrap."
        )
        return AnalyticCovariance(
            estimate.extra.conditional_cov, np.inf, "conditional on the mean step", notes=(note,)
        )

    def _replicate_solver(self, solver: GLQMMSolver, estimate: Estimate) -> GLQMMSolver:
        # Where the fit had to give up its observation effects, the replicates must be of that model too.
        gave_up = bool(estimate.extra.mean.notes)
        return replace(solver, observation_effects=solver.observation_effects and not gave_up, start=None)

    def _describe(self, solver: GLQMMSolver) -> list[tuple[str, str]]:
        levels = "subject and observation" if self.observation_effects else "subject"
        correlation = self.correlation
        if correlation in _NEEDS_ORDER:
            correlation += f", visits by {self.time_name or 'the order of the rows'}"
        return [
            *super()._describe(solver),
            ("Mean model", f"Tweedie with power {self.power:g}, {levels} effects that multiply"),
            ("Working correlation", correlation),
            ("Method", "induced smoothing" + (" with density weights" if self.density_weights else "")),
        ]
