"""Generalized linear mixed quantile regression for panel counts (Lu and Fan 2020)."""

from dataclasses import replace
from numbers import Real
from typing import Any, Self, Unpack, overload

import numpy as np

from qmixed.control import check_flag, read_control
from qmixed.design.arrays import table_from_arrays
from qmixed.design.builder import build_design
from qmixed.design.tokens import split_formula
from qmixed.design.visits import visits_by_position, visits_by_time
from qmixed.estimators.glqmm import PanelEstimator
from qmixed.estimators.model import Facts
from qmixed.exceptions import InputError, check_choice
from qmixed.models import arguments
from qmixed.models.log_linear import LogLinearModel
from qmixed.records import Estimate, FloatArray, Rows, saveable
from qmixed.results.glqmm import GLQMMResults
from qmixed.results.process import QuantileProcess
from qmixed.signatures import FitOptions, Quantiles
from qmixed.solvers.panel.solver import GLQMMControl, GLQMMSolver, share_of_zeros
from qmixed.solvers.panel.working_correlation import STRUCTURES

_NEEDS_ORDER = ("stationary", "ar1")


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
    _design_copies = 5.5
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
        endog: object,
        exog: object,
        groups: object,
        *,
        time: object = None,
        power: float = 1,
        observation_effects: bool = False,
        correlation: str = "stationary",
        density_weights: bool = False,
        offset: object = None,
        weights: object = None,
        missing: str = "drop",
    ) -> None:
        self._choose(power, observation_effects, correlation, density_weights)
        data, formula, _ = table_from_arrays(endog, exog)
        self._define(formula, data, time, offset, group=groups, weights=weights, missing=missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: object = None,
        *,
        group: object = None,
        time: object = None,
        power: float = 1,
        observation_effects: bool = False,
        correlation: str = "stationary",
        density_weights: bool = False,
        offset: object = None,
        weights: object = None,
        subset: object = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model as `qmixed.glqmm` does."""
        model = cls._blank()
        model._choose(power, observation_effects, correlation, density_weights)
        model._define(
            formula, data, time, offset, group=group, weights=weights, subset=subset, missing=missing
        )
        return model

    def _choose(
        self, power: object, observation_effects: bool, correlation: str, density_weights: bool
    ) -> None:
        if (
            isinstance(power, bool)
            or not (isinstance(power, Real) and np.isfinite(float(power)))
            or 0 < float(power) < 1
        ):
            raise InputError(
                f"power must be at most 0 or at least 1, as in a Tweedie distribution, not {power!r}. "
                "Use 1 for counts, 2 for a gamma response, or a value between for amounts with exact zeros."
            )
        check_flag("observation_effects", observation_effects)
        check_choice("correlation", correlation, STRUCTURES)
        check_flag("density_weights", density_weights)
        self.power, self.correlation = float(power), correlation
        self.observation_effects, self.density_weights = bool(observation_effects), bool(density_weights)

    def _define(self, formula: str, data: object, time: object, offset: object, **selection: Any) -> None:
        response, fixed = split_formula(formula)
        per_row = {"offset": offset, "time": time}
        draft = build_design(data, response, {"fixed": fixed, "random": "1"}, arguments=per_row, **selection)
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

    @overload
    def fit(self, tau: float = 0.5, **options: Unpack[FitOptions]) -> GLQMMResults: ...
    @overload
    def fit(self, tau: Quantiles, **options: Unpack[FitOptions]) -> QuantileProcess[GLQMMResults]: ...
    def fit(
        self, tau: float | Quantiles = 0.5, *, start: object = None, control: object = None
    ) -> GLQMMResults | QuantileProcess[GLQMMResults]:
        """Fit one quantile, for `GLQMMResults`, or several, for a `QuantileProcess`; see `qmixed.glqmm`."""
        options = read_control(GLQMMControl, control)
        if options.nu2 and not self.observation_effects:
            raise InputError(
                "control gives nu2, the variance of observation effects; add observation_effects=True."
            )
        lowest, zeros = min(arguments.read_quantiles(tau)), share_of_zeros(self.sample)
        if lowest <= zeros:
            for_counts = "" if (self.sample.y % 1).any() else ", or use lqm_counts"
            raise InputError(
                f"tau={lowest:g} is at or below the share of zeros in {self.endog_names!r}, {zeros:.3g}. "
                "That quantile is zero, which a model on the log scale cannot reach. Choose a higher tau"
                f"{for_counts}."
            )
        choices = (self.power, self.observation_effects, self.correlation, self.density_weights)
        return self._fit(tau, PanelEstimator(self, GLQMMSolver(*choices, options, self._read_start(start))))

    def _predict(self, estimate: Estimate, rows: Rows, effects: FloatArray | None) -> FloatArray:
        fixed = super()._predict(estimate, rows, None)
        return fixed if effects is None else fixed + np.log(np.maximum(effects[:, 0], 1e-300))

    def _describe(self) -> Facts:
        levels = "subject and observation" if self.observation_effects else "subject"
        correlation = self.correlation
        if correlation in _NEEDS_ORDER:
            correlation += f", visits by {self.time_name or 'the order of the rows'}"
        return [
            *super()._describe(),
            ("Mean model", f"Tweedie with power {self.power:g}, {levels} effects that multiply"),
            ("Working correlation", correlation),
        ]
