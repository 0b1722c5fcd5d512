"""Additive quantile mixed models (Geraci 2019)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, Unpack, overload

import numpy as np
import pandas as pd

from qmixed import threads
from qmixed.control import read_control, read_method
from qmixed.design.arrays import table_from_arrays
from qmixed.design.builder import Draft, build_design
from qmixed.design.frame import Values
from qmixed.design.one_factor import MixedFormula
from qmixed.design.smooth_terms import SmoothTerm, expressions_of, split_smooths
from qmixed.design.smooths import Smooth, build_smooths, layout_of, spline_columns
from qmixed.design.tokens import quote
from qmixed.estimators.aqmm import METHODS, AdditiveEstimator
from qmixed.estimators.model import Facts
from qmixed.exceptions import InputError, check_choice
from qmixed.keywords import DEFAULT_COVARIANCE
from qmixed.models import arguments
from qmixed.models.offset import ShiftedModel
from qmixed.records import Estimate, FloatArray, Note, Rows, saveable
from qmixed.results.aqmm import AQMMProcess, AQMMResults
from qmixed.signatures import MethodOptions, Quantiles
from qmixed.solvers.additive.control import AQMMControl
from qmixed.solvers.additive.solver import AdditiveSolver
from qmixed.solvers.additive.start import STARTS, StartChoice
from qmixed.solvers.least_squares import least_squares_start


@saveable
class AQMM(ShiftedModel):
    """The additive quantile mixed model: given u, the tau-quantile of y is ``x'beta + sum(f(s)) + z'u``.

    The arguments not listed here are as in `qmixed.aqmm`.

    Parameters
    ----------
    endog : array, shape (n,)
    exog : array, shape (n, p)
        The linear terms. No intercept is added.
    groups : array, shape (n,), optional
        Without them the rows are independent.
    exog_re : array, shape (n, q), optional
        By default a random intercept.
    exog_smooth : array, shape (n, s), optional
        Each column gets a smooth; unnamed ones are called ``s1``, ``s2``, ... For ``by=`` use `from_formula`.
    bs : {"tp", "cr", "cc", "ps"}
    k : int, optional
        The basis of those smooths and its dimension.

    Attributes
    ----------
    smooths : list of Smooth
        The fitted basis of each curve.
    """

    title = "Additive quantile mixed model"
    _design_copies = 4.0
    no_likelihood = "the method twostep has none. Compare fits by check_loss on other data, or use laplace."
    _results_class = AQMMResults
    _process_class = AQMMProcess

    random: str
    covariance: str
    smooths: list[Smooth]

    def __init__(
        self,
        endog: object,
        exog: object,
        groups: object = None,
        exog_re: object = None,
        *,
        exog_smooth: object = None,
        bs: str = "tp",
        k: int | None = None,
        covariance: str = "pdDiag",
        knots: Mapping[str, object] | None = None,
        weights: object = None,
        missing: str = "drop",
    ) -> None:
        data, formula, random = table_from_arrays(endog, exog, exog_re)
        options = f", bs={bs!r}" + ("" if k is None else f", k={k}")
        for name in [] if exog_smooth is None else _add_columns(data, exog_smooth):
            formula += f" + s({quote(name)}{options})"
        self._define(
            formula,
            data,
            MixedFormula.read(formula, random, groups, covariance),
            knots,
            weights,
            None,
            missing,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: object = None,
        *,
        group: object = None,
        random: str = "~1",
        covariance: str = DEFAULT_COVARIANCE,
        knots: Mapping[str, object] | None = None,
        weights: object = None,
        subset: object = None,
        missing: str = "drop",
        re_formula: str | None = None,
    ) -> Self:
        """Build the model as `qmixed.aqmm` does."""
        model, mixed = cls._blank(), MixedFormula.read(formula, random, group, covariance, re_formula)
        model._define(formula, data, mixed, knots, weights, subset, missing)
        return model

    def _define(
        self,
        formula: str,
        data: object,
        mixed: MixedFormula,
        knots: Mapping[str, object] | None,
        weights: object,
        subset: object,
        missing: str,
    ) -> None:
        response, self.random, group = mixed.response, mixed.random, mixed.group
        linear, smooth_terms = split_smooths(mixed.fixed, knots)
        independent = group is None and self.random.strip() == "1"
        draft = build_design(
            data,
            response,
            {"fixed": linear} | ({} if independent else {"random": self.random}),
            expressions=expressions_of(smooth_terms),
            arguments={"offset": None},
            group=group,
            weights=weights,
            subset=subset,
            missing=missing,
        )
        (self.covariance, design), X = mixed.structure(draft.design), draft.values.matrices["fixed"]
        if design.response in design.expressions.values():
            raise InputError(f"The response {response!r} also stands in an s() term; remove it there.")
        with threads.single_threaded_blas:
            self.smooths, notes = build_smooths(smooth_terms, draft.values.expressions, X, draft.weights)
        unpenalised = X.shape[1] + sum(smooth.n_straight for smooth in self.smooths)
        if X.shape[1] < len(X) <= unpenalised:
            raise InputError(
                f"There are too few rows ({len(X)}) for the {unpenalised} unpenalised coefficients of the "
                "linear terms and the smooths. Simplify the model."
            )
        notes = [*design.notes, *notes, *_main_effect_notes(draft, smooth_terms), *_weight_notes(draft)]
        self._attach(formula, replace(draft, design=replace(design, notes=tuple(notes))))

    @overload
    def fit(self, tau: float = 0.5, **options: Unpack[MethodOptions]) -> AQMMResults: ...
    @overload
    def fit(self, tau: Quantiles, **options: Unpack[MethodOptions]) -> AQMMProcess: ...
    def fit(
        self,
        tau: float | Quantiles = 0.5,
        *,
        method: str | None = None,
        start: object = None,
        control: object = None,
    ) -> AQMMResults | AQMMProcess:
        """Fit one quantile, for `AQMMResults`, or a sequence of them, for an `AQMMProcess`.

        Parameters
        ----------
        tau : float or sequence of float
        method : {"laplace", "twostep"}
        start : {"normal", "naive"}, or starting values as for `qmixed.lqmm`
            A normal additive mixed model, the default, or least squares with zero effects.
        control : dict or AQMMControl
        """
        method, control = read_method(method, control, METHODS, "laplace")
        options = read_control(AQMMControl, control)
        layout = layout_of(self.smooths)
        solver = AdditiveSolver(method, layout, self.covariance, self._read_start(start, options), options)
        return self._fit(tau, AdditiveEstimator(self, solver))

    def _read_start(self, start: Any, control: AQMMControl) -> StartChoice:
        if start is None:
            return "normal" if control.gamm else "naive"
        if isinstance(start, str):
            check_choice("start", start, STARTS)
            if start == "normal" and not control.gamm:
                raise InputError("start='normal' contradicts the control's gamm=False; give one.")
            return start
        defaults = least_squares_start(self.sample)
        return arguments.read_start(start, self.param_names, self.effect_names, self.covariance, defaults)

    def _rows(self, values: Values) -> Rows:
        splines = spline_columns(self.smooths, values.expressions, values.n_rows)
        return replace(super()._rows(values), splines=splines)

    def _predict(self, estimate: Estimate, rows: Rows, effects: FloatArray | None) -> FloatArray:
        curves = rows.splines @ estimate.extra.spline_coefficients
        return super()._predict(estimate, rows, effects) + curves

    def _describe(self) -> Facts:
        random = f"~{self.random}, {self.covariance}" if self.effect_names else "none: independent rows"
        return [*super()._describe(), ("Random", random)]


def _add_columns(table: dict[Any, Any], values: Any) -> list[str]:
    """Put the columns of `values` into `table`, and return their names there."""
    try:
        frame = pd.DataFrame(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"exog_smooth must be a numeric vector or matrix ({error}).") from None
    names = []
    for position, (label, column) in enumerate(frame.items(), start=1):
        name = label if isinstance(label, str) else f"s{position}"
        while name in table and not np.array_equal(table[name], column):
            name += "_"
        table[name] = column if isinstance(values, pd.Series | pd.DataFrame) else column.to_numpy()
        names.append(name)
    return names


def _main_effect_notes(draft: Draft, terms: list[SmoothTerm]) -> list[Note]:
    """Remark on a by= factor that is no linear term, so that its levels cannot differ on average."""
    design, notes = draft.design, []
    linear = {
        name for code in design.linear["fixed"].codes for name in design.variables[code].sources.values()
    }
    for position, term in enumerate(terms):
        by = design.variables[design.expressions[f"by{position}"]] if term.by else None
        if by is not None and by.levels is not None and linear.isdisjoint(by.sources.values()):
            notes.append(
                Note(f"The curves of {term.label} are centred; add + {term.by} to let their means differ.")
            )
    return notes


def _weight_notes(draft: Draft) -> list[Note]:
    """Warn of weights that are unlikely to be meant as counts of copies, such as survey weights."""
    mean = 1.0 if draft.weights is None else float(draft.weights.mean())
    message = (
        f"The weights average {mean:.3g}. They count as copies of a group, so their size affects how much "
        "the curves are smoothed. Unless that is meant, divide them by their mean."
    )
    return [] if 0.5 <= mean <= 10 else [Note(message, "DataWarning")]
