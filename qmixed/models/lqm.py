"""Linear quantile regression without random effects."""

from dataclasses import replace
from typing import Self, Unpack, overload

from qmixed.control import read_control, read_method
from qmixed.design.arrays import table_from_arrays
from qmixed.design.builder import build_design
from qmixed.design.tokens import split_formula
from qmixed.estimators.lqm import LQMEstimator
from qmixed.models import arguments
from qmixed.models.offset import ShiftedModel
from qmixed.records import saveable
from qmixed.results.fit import Results
from qmixed.results.process import QuantileProcess
from qmixed.signatures import DataOptions, MethodOptions, Quantiles
from qmixed.solvers.independent.search import LQMControl
from qmixed.solvers.independent.solver import LQMSolver
from qmixed.solvers.least_squares import least_squares_start


def read_lqm_control(method: str | None, control: object) -> LQMControl:
    """Return the options, with the method that either argument names."""
    options = read_control(LQMControl, control)
    # R's gs1, gs2 and gs3 are variants of gs.
    named = {"method": options.method and options.method.rstrip("123")}
    method = read_method(method, named, ("gs", "exact"), "gs")[0]
    return replace(options, method=options.method or method)


@saveable
class LQM(ShiftedModel):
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
        self,
        endog: object,
        exog: object,
        groups: object = None,
        *,
        weights: object = None,
        missing: str = "drop",
    ) -> None:
        data, formula, _ = table_from_arrays(endog, exog)
        self._define(formula, data, group=groups, weights=weights, missing=missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: object = None,
        *,
        group: object = None,
        weights: object = None,
        subset: object = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model as `qmixed.lqm` does."""
        model = cls._blank()
        model._define(formula, data, group=group, weights=weights, subset=subset, missing=missing)
        return model

    def _define(self, formula: str, data: object, **selection: Unpack[DataOptions]) -> None:
        response, fixed = split_formula(formula)
        draft = build_design(
            data, response, {"fixed": fixed}, arguments={"offset": None}, row_weights=True, **selection
        )
        self._attach(formula, draft)

    @overload
    def fit(self, tau: float = 0.5, **options: Unpack[MethodOptions]) -> Results: ...
    @overload
    def fit(self, tau: Quantiles, **options: Unpack[MethodOptions]) -> QuantileProcess[Results]: ...
    def fit(
        self,
        tau: float | Quantiles = 0.5,
        *,
        method: str | None = None,
        start: object = None,
        control: object = None,
    ) -> Results | QuantileProcess[Results]:
        """Fit one quantile, for `Results`, or several, for a `QuantileProcess`; see `qmixed.lqm`."""
        if start is not None:
            defaults = least_squares_start(self.sample)
            start = arguments.read_start(start, self.param_names, defaults=defaults).get("params")
        return self._fit(tau, LQMEstimator(self, LQMSolver(read_lqm_control(method, control), start)))
