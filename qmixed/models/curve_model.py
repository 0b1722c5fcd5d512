"""What the two nonlinear models share: a curve, a linear formula per parameter, and their start."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qmixed import threads
from qmixed.design.builder import build_design
from qmixed.design.columns import Table, listing
from qmixed.design.curve import ExpressionCurve
from qmixed.design.expression import Expression, check_declared
from qmixed.design.frame import Values
from qmixed.design.namespace import caller_variables
from qmixed.design.nonlinear import read_parameter_formulas, take_out_bars
from qmixed.design.self_start import SEARCH_ROWS, self_start
from qmixed.design.tokens import split_formula, split_offsets
from qmixed.estimators.model import Facts
from qmixed.exceptions import InputError, suggestion
from qmixed.models import arguments
from qmixed.models.base import QuantileModel
from qmixed.records import Estimate, FloatArray, IntArray, Rows, StartValues
from qmixed.results.fit import Results
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve
from qmixed.solvers.nonlinear.nlrq import LARGEST_VALUE, usable_start


def _by_name(start: object) -> dict[str, object] | None:
    """Return the entries of a start that has names, with an intercept under that of its parameter."""
    if isinstance(start, Results):
        start = start.params
    elif isinstance(start, Mapping) and "params" in start:
        return _by_name(start["params"])
    if not (
        isinstance(start, Mapping) or (isinstance(start, pd.Series) and start.index.dtype.kind not in "iu")
    ):
        return None
    return {
        str(name).removesuffix(".Intercept").removesuffix(".(Intercept)"): value
        for name, value in start.items()
    }


class CurveModel(QuantileModel):
    """A model whose quantile is a curve. A parameter P has the linear formulas "fixed P" and "random P"."""

    curve: ExpressionCurve
    fixed: dict[str, str]
    random: dict[str, str]
    _columns: list[str]
    _default_start: object
    _self_starting: tuple[str, list[str], ExpressionCurve] | None

    def _define(
        self,
        formula: str,
        data: object,
        fixed: object,
        random: object,
        start: object,
        *,
        mixed: bool,
        functions: Mapping[str, object] | None = None,
        group: object = None,
        weights: object,
        subset: object = None,
        missing: str,
    ) -> None:
        response, right = split_formula(formula)
        right, group = take_out_bars(right, group)
        table = Table(data)
        expression = Expression(right, table, caller_variables(), functions or {})
        fixed_terms, _ = read_parameter_formulas(fixed, "fixed")
        random_terms, group = read_parameter_formulas(random, "random", group)
        check_declared(fixed_terms, expression, "fixed")
        check_declared(random_terms, expression, "random")
        started = [name for name in _by_name(start) or () if name in expression.names]
        implied = expression.implied_parameters(guess=bool(functions) or not (fixed_terms or started))
        others = {*started, *implied, *random_terms}
        parameters = [*fixed_terms, *(name for name in expression.names if name in others - set(fixed_terms))]
        if not parameters:
            raise InputError(
                f"The curve {right!r} has no parameter. Name its parameters in start or in fixed."
            )
        if mixed and not random_terms:
            if random is not None:
                raise InputError("random is empty. For a curve without random effects, use nlrq.")
            random_terms = dict.fromkeys(parameters, "1")

        split = {name: split_offsets(terms) for name, terms in fixed_terms.items()}
        read = expression.read(parameters, {name: offsets for name, (_, offsets) in split.items()})
        self.curve, self._self_starting, self._columns = (
            read.curve,
            read.self_starting,
            list(map(str, table.names)),
        )
        self._default_start = start.params if isinstance(start, Results) else start
        self.fixed = {name: fixed_terms.get(name, "1") for name in parameters}
        self.random = random_terms
        formulas = {
            f"{kind} {name}": terms
            for kind in ("fixed", "random")
            for name, terms in getattr(self, kind).items()
        }
        formulas |= {f"fixed {name}": terms for name, (terms, _) in split.items()}
        draft = build_design(
            data,
            response,
            formulas,
            expressions=read.covariates,
            group=group,
            row_weights=not mixed,
            weights=weights,
            subset=subset,
            missing=missing,
        )
        if draft.design.response in draft.design.expressions.values():
            raise InputError(
                f"The response {response!r} also stands in the curve; remove it from the right side."
            )
        for key, linear in draft.design.linear.items():
            if not linear.names:
                raise InputError(
                    f"The {key.replace(' ', ' formula of ', 1)} has no term; keep at least the intercept."
                )
        self._attach(
            formula, replace(draft, design=replace(draft.design, notes=draft.design.notes + read.notes))
        )

    def _labels(self, kind: str) -> dict[str, list[str]]:
        """Return the labels of the "fixed" or "random" coefficients of each parameter."""
        names = {name: self.design.linear[f"{kind} {name}"].names for name in getattr(self, kind)}
        return {
            name: [name] if columns == ["Intercept"] else [f"{name}.{column}" for column in columns]
            for name, columns in names.items()
        }

    @property
    def param_names(self) -> list[str]:
        """The labels of the coefficients."""
        return [label for labels in self._labels("fixed").values() for label in labels]

    @property
    def effect_names(self) -> list[str]:
        """The labels of the random effects."""
        return [label for labels in self._labels("random").values() for label in labels]

    @property
    def terms(self) -> dict[str, tuple[int, int]]:
        """Each term of each parameter's formula, with the start and stop of its coefficients."""
        spans, offset = {}, 0
        for name, labels in self._labels("fixed").items():
            for term, (first, stop) in self.design.linear[f"fixed {name}"].terms.items():
                spans[name if labels == [name] else f"{name}.{term}"] = offset + first, offset + stop
            offset += len(labels)
        return spans

    def _owners(self, kind: str) -> IntArray:
        labels = self._labels(kind)
        return np.array(
            [self.curve.parameters.index(name) for name in labels for _ in labels[name]], np.int64
        )

    @property
    def _mixed_curve(self) -> MixedCurve:
        self.curve.restore_functions()
        return MixedCurve(self.curve, self._owners("fixed"), self._owners("random"), self.param_names)

    @property
    def _calls_own_functions(self) -> bool:
        return bool(self.curve.calls)

    def _covariate_label(self, key: str) -> str:
        return self.design.variables[self.design.expressions[key]].label

    def _rows(self, values: Values) -> Rows:
        X, Z = (
            np.hstack(
                [
                    np.empty((values.n_rows, 0)),
                    *(values.matrices[f"{kind} {name}"] for name in getattr(self, kind)),
                ]
            )
            for kind in ("fixed", "random")
        )
        columns = {}
        for key in self.curve.covariates:
            column = values.expressions[key]
            if column.ndim != 1 or np.asarray(column).dtype.kind not in "fib":
                label = self._covariate_label(key)
                raise InputError(
                    f"The curve needs one number per row, but {label!r} is a factor or has several "
                    f"columns. Put it in the formula of a parameter, as in "
                    f"fixed='{self.curve.parameters[0]} ~ {label}'."
                )
            columns[key] = np.asarray(column, float)
        return Rows(X, Z, covariates=columns)

    def _predict(self, estimate: Estimate, rows: Rows, effects: FloatArray | None) -> FloatArray:
        return self._mixed_curve.value(rows, estimate.params, None if effects is None else effects.T)

    def _self_started(self) -> dict[str, float]:
        assert self._self_starting is not None
        name, order, last_input = self._self_starting
        chosen = np.argsort(self.sample.y, kind="stable")
        chosen = chosen[np.linspace(0, len(chosen) - 1, min(len(chosen), SEARCH_ROWS)).astype(int)]
        columns = self.sample.rows.take(chosen).covariates
        x = last_input.value([np.zeros(len(chosen))] * len(order), columns)
        positions = [order.index(parameter) for parameter in self.curve.parameters]

        def curve(values: Sequence[FloatArray]) -> FloatArray:
            return self.curve.value([values[position] for position in positions], columns)

        return dict(zip(order, self_start(name, curve, x, self.sample.y[chosen]).tolist(), strict=True))

    def _read_start(self, start: object, structure: str = "pdSymm", rescue: bool = True) -> StartValues:
        """Return "params", and whichever of "cov_re" and "scale" the user gave.

        If `rescue`, a start from which no search gets anywhere is replaced.
        """
        start = self._default_start if start is None else start
        self_started = start is None
        names, given = self.param_names, _by_name({} if start is None else start)
        if given is not None and list(given) == [f"b{k}" for k in range(1, len(names) + 1)] != sorted(
            self.fixed
        ):
            start, given = list(given.values()), None  # R's nlqmm names the coefficients b1, b2, ...
        if given is not None:
            variances = ("cov_re", "scale") if self.effect_names else ()
            rest = {name: given.pop(name) for name in variances if name in given and name not in self.fixed}
            if isinstance(start, Results):
                given = {name: value for name, value in given.items() if name in names or name in self.fixed}
                earlier = arguments.read_start(
                    start, names, self.effect_names, structure, np.zeros(len(names))
                )
                rest = {name: value for name, value in earlier.items() if name in variances}
            elif isinstance(start, Mapping) and "params" in start:
                rest = dict(start)
            with threads.single_threaded_blas:
                start = rest | {"params": self._coefficients(given)}
        found = arguments.read_start(start, names, self.effect_names, structure)
        self._check_finite(found["params"])
        if rescue and not self_started:
            with threads.single_threaded_blas:
                found["params"] = usable_start(self.sample, self._mixed_curve, found["params"])
        return found

    def _coefficients(self, given: dict[str, object]) -> FloatArray:
        """Spread each parameter's value over its coefficients, then set those given by their label."""
        names, labels = self.param_names, self._labels("fixed")
        numbers = {}
        for name, value in given.items():
            if name not in names and name not in labels:
                raise InputError(
                    f"start names {name!r}, but the coefficients are {listing(names, 20)}."
                    + suggestion(name, names)
                )
            numbers[name] = float(arguments.read_numbers(value, (), f"The start of {name!r}"))
        lacking = [name for name in labels if name not in given and not set(labels[name]) <= set(given)]
        if lacking and self._self_starting is None:
            raise InputError(
                f"start has no value for {listing(lacking, 12)}. Give one for each parameter, as in "
                f"start={{{lacking[0]!r}: 1.0}}, or use a self-starting curve such as SSlogis."
                + "".join(suggestion(name, self._columns) for name in lacking)
            )
        numbers = (self._self_started() if lacking else {}) | numbers
        beta, owners = np.zeros(len(names)), self._owners("fixed")
        for position, name in enumerate(labels):
            own = np.flatnonzero(owners == position)
            if names[own[0]] in (name, f"{name}.Intercept"):
                beta[own[0]] = numbers.get(name, 0.0)
            else:
                beta[own] = np.linalg.lstsq(
                    self.sample.X[:, own], np.full(len(self.sample.y), numbers.get(name, 0.0))
                )[0]
        return np.array([numbers.get(label, value) for label, value in zip(names, beta, strict=True)])

    def _check_finite(self, beta: FloatArray) -> None:
        values = self._mixed_curve.value(self.sample.rows, beta)
        self.curve.remember(self._mixed_curve.parameters(self.sample.rows, beta), self.sample.rows.covariates)
        bad = np.flatnonzero(~(np.abs(values) < LARGEST_VALUE))
        if len(bad):
            at = ", ".join(f"{name} = {value:g}" for name, value in zip(self.param_names, beta, strict=True))
            where = ", ".join(
                f"{self._covariate_label(key)} = {self.sample.rows.covariates[key][bad[0]]:g}"
                for key in self.curve.covariates
            )
            raise InputError(
                f"The curve is not finite at the start ({at}): it is infinite or undefined in {len(bad)} of "
                f"{len(values)} rows{where and ', such as where '}{where}. Choose another start, or leave "
                "those rows out with subset=."
            )

    def _describe(self) -> Facts:
        """Return the formula, and the formulas of those parameters that have more than an intercept."""
        varying = {name: terms for name, terms in self.fixed.items() if terms != "1"}
        return [("Formula", self.formula)] + [("Fixed", describe_formulas(varying))] * bool(varying)


def describe_formulas(terms: Mapping[str, str]) -> str:
    """Write the formulas of several parameters on one line, joining those that are the same."""
    return "; ".join(
        f"{' + '.join(name for name in terms if terms[name] == right)} ~ {right}"
        for right in dict.fromkeys(terms.values())
    )
