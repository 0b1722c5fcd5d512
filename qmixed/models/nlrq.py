"""Nonlinear quantile regression, without random effects."""

from collections.abc import Callable
from typing import Self, Unpack, overload

from qmixed.control import read_control
from qmixed.design.nonlinear import table_and_formula
from qmixed.estimators.nonlinear import NLRQEstimator
from qmixed.models.curve_model import CurveModel
from qmixed.records import saveable
from qmixed.results.fit import Results
from qmixed.results.process import QuantileProcess
from qmixed.signatures import FitOptions, Quantiles
from qmixed.solvers.nonlinear.control import NLRQControl
from qmixed.solvers.nonlinear.nlrq import NLRQSolver


@saveable
class NLRQ(CurveModel):
    """Nonlinear quantile regression: the tau-quantile of y is a curve in parameters and covariates.

    The arguments not listed here are as in `qmixed.nlrq`.

    Parameters
    ----------
    endog : array, shape (n,)
    exog : table or array, shape (n, k)
    curve : str or callable
        As for `NLQMM`.
    groups : array, shape (n,), optional
        Clusters for the standard errors.
    """

    title = "Nonlinear quantile regression"

    def __init__(
        self,
        endog: object,
        exog: object,
        curve: str | Callable[..., object],
        groups: object = None,
        *,
        fixed: object = None,
        start: object = None,
        weights: object = None,
        missing: str = "drop",
    ) -> None:
        data, formula, functions = table_and_formula(endog, exog, curve)
        self._define(
            formula,
            data,
            fixed,
            None,
            start,
            mixed=False,
            functions=functions,
            group=groups,
            weights=weights,
            missing=missing,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: object = None,
        *,
        fixed: object = None,
        start: object = None,
        group: object = None,
        weights: object = None,
        subset: object = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model as `qmixed.nlrq` does; `start` is what `fit` uses unless it is given another."""
        model = cls._blank()
        model._define(
            formula,
            data,
            fixed,
            None,
            start,
            mixed=False,
            group=group,
            weights=weights,
            subset=subset,
            missing=missing,
        )
        return model

    @overload
    def fit(self, tau: float = 0.5, **options: Unpack[FitOptions]) -> Results: ...
    @overload
    def fit(self, tau: Quantiles, **options: Unpack[FitOptions]) -> QuantileProcess[Results]: ...
    def fit(
        self, tau: float | Quantiles = 0.5, *, start: object = None, control: object = None
    ) -> Results | QuantileProcess[Results]:
        """Fit one quantile, for `Results`, or several, for a `QuantileProcess`; see `qmixed.nlrq`."""
        options = read_control(NLRQControl, control)
        solver = NLRQSolver(self._mixed_curve, self._read_start(start)["params"], options)
        return self._fit(tau, NLRQEstimator(self, solver))
