"""Nonlinear quantile mixed models (Geraci 2019; Galarza, Castro, Louzada and Lachos 2020)."""

from collections.abc import Callable
from typing import Self, Unpack, overload

from qmixed import covariance as structures
from qmixed.control import check_count, read_control, read_method
from qmixed.design.nonlinear import table_and_formula
from qmixed.estimators.model import Facts
from qmixed.estimators.nonlinear import METHODS, LaplaceEstimator, SAEMEstimator
from qmixed.exceptions import InputError, check_choice
from qmixed.models.curve_model import CurveModel, describe_formulas
from qmixed.records import DEFAULT_SEED, saveable
from qmixed.results.fit import Results
from qmixed.results.nlqmm import NLQMMProcess, NLQMMResults
from qmixed.signatures import Quantiles, SeededOptions
from qmixed.solvers.nonlinear.control import LaplaceControl, SAEMControl
from qmixed.solvers.nonlinear.solver import NLQMMSolver

#: The most rows times chains times parameters of the curve that `saem` and `mcem` hold at once.
MAX_CHAIN_CELLS = 10**8


@saveable
class NLQMM(CurveModel):
    """The nonlinear quantile mixed model: given its group's effects, the tau-quantile of y is a curve.

    The arguments not listed here are as in `qmixed.nlqmm`.

    Parameters
    ----------
    endog : array, shape (n,)
    exog : table or array, shape (n, k)
        The covariates of the curve, `fixed` and `random`. Unnamed ones are ``x``, or ``x1``, ``x2``, ...
    groups : array, shape (n,)
    curve : str or callable
        An expression, or a function of arrays such as ``def logistic(x, Asym, xmid, scal)``. Arguments named
        after columns of `exog`, or else the first k, are covariates; the others are parameters. The
        derivatives of a function are central differences.
    """

    title = "Nonlinear quantile mixed model"
    _results_class = NLQMMResults
    _process_class = NLQMMProcess

    covariance: str

    def __init__(
        self,
        endog: object,
        exog: object,
        groups: object,
        curve: str | Callable[..., object],
        *,
        fixed: object = None,
        random: object = None,
        covariance: str = "pdDiag",
        start: object = None,
        weights: object = None,
        missing: str = "drop",
    ) -> None:
        check_choice("covariance", covariance, structures.STRUCTURES)
        self.covariance = covariance
        data, formula, functions = table_and_formula(endog, exog, curve)
        self._define(
            formula,
            data,
            fixed,
            random,
            start,
            mixed=True,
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
        group: object = None,
        fixed: object = None,
        random: object = None,
        covariance: str = "pdDiag",
        start: object = None,
        weights: object = None,
        subset: object = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model as `qmixed.nlqmm` does; `start` is what `fit` uses unless it is given another."""
        check_choice("covariance", covariance, structures.STRUCTURES)
        model = cls._blank()
        model.covariance = covariance
        model._define(
            formula,
            data,
            fixed,
            random,
            start,
            mixed=True,
            group=group,
            weights=weights,
            subset=subset,
            missing=missing,
        )
        return model

    @overload
    def fit(self, tau: float = 0.5, **options: Unpack[SeededOptions]) -> NLQMMResults: ...
    @overload
    def fit(self, tau: Quantiles, **options: Unpack[SeededOptions]) -> NLQMMProcess: ...
    def fit(
        self,
        tau: float | Quantiles = 0.5,
        *,
        method: str | None = None,
        start: object = None,
        control: object = None,
        seed: int = DEFAULT_SEED,
    ) -> NLQMMResults | NLQMMProcess:
        """Fit one quantile, for `NLQMMResults`, or several, for a `QuantileProcess`; see `qmixed.nlqmm`."""
        default = "saem" if isinstance(control, SAEMControl) else "laplace"
        method, control = read_method(method, control, METHODS, default)
        seed = DEFAULT_SEED if seed is None else seed
        check_count("seed", seed, 0)
        options = (
            read_control(LaplaceControl, control)
            if method == "laplace"
            else read_control(SAEMControl, control)
        )
        self._check_size(options)
        values = self._read_start(start, self.covariance, rescue=options.initialize is not None)
        if method == "laplace" and isinstance(start, Results):
            values = {"params": values["params"]}  # Its variances would shrink the first modes a second time.
        solver = NLQMMSolver(method, self._mixed_curve, self.covariance, values, options, int(seed))
        estimator = LaplaceEstimator if method == "laplace" else SAEMEstimator
        return self._fit(tau, estimator(self, solver))

    def _check_size(self, options: LaplaceControl | SAEMControl) -> None:
        sample, q = self.sample, len(self.effect_names)
        if isinstance(options, SAEMControl):
            most = MAX_CHAIN_CELLS // (len(sample.y) * max(len(self.curve.parameters), q))
            if most < options.M:
                raise InputError(
                    f"M={options.M} chains on {len(sample.y):,} rows would not fit in memory: chains times "
                    f"rows times parameters may be at most {MAX_CHAIN_CELLS:,}. Lower M to {most}, or use "
                    "method='laplace' without this control."
                )
        elif sample.row_weights.sum() <= sample.group_weights.sum() * q / 2:
            own_control = "" if options == LaplaceControl() else " without this control"
            raise InputError(
                f"With {q} random effects, method='laplace' needs more than {q / 2:g} rows per group on "
                f"average. Use fewer random effects, or method='saem'{own_control}."
            )

    def _describe(self) -> Facts:
        return [*super()._describe(), ("Random", f"{describe_formulas(self.random)}, {self.covariance}")]
