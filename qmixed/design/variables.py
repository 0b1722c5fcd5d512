"""One expression of a formula, evaluated on the fitted rows and again on new ones."""

import ast
import re
from collections.abc import Hashable, Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qmixed.design import columns as col
from qmixed.design.functions import FUNCTIONS, Factor
from qmixed.design.namespace import Namespace
from qmixed.exceptions import DataWarning, InputError, suggestion, warn
from qmixed.records import FloatArray, saveable

Frame = Mapping[Hashable, col.Column]
_PROBE_ROWS = 16


class _SafeOperators(ast.NodeTransformer):
    """Guards the two operators that would silently differ from R's."""

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        for side in (node.left, *node.comparators):
            if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                raise ValueError("& and | bind before comparisons; write (a > 1) & (b > 1)")
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow):
            return ast.Call(ast.Name("_qm_power", ast.Load()), [node.left, node.right], [])
        return node


@saveable
class Variable:
    """A column or a Python expression in columns, with what it learned from the fitted rows.

    Attributes
    ----------
    code : str
        The expression, with placeholders for columns.
    label : str
        The expression in the user's names.
    sources : dict
        The column behind each placeholder.
    levels : Index or None
        The levels, if the values are categorical.
    probe : ndarray
        A few fitted values, by which a loaded fit confirms that the expression still means the same.
    """

    code: str
    label: str
    sources: dict[str, Hashable]
    levels: pd.Index | None
    probe: FloatArray

    def __init__(self, code: str, label: str, placeholders: Mapping[str, Hashable]) -> None:
        self.code = code
        self.label = label
        self.sources = {name: column for name, column in placeholders.items() if name in code}
        self.levels = None
        self.probe = np.empty(0)
        self._compiled: tuple[Any, dict[str, Any]] | None = None
        self._checked = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _compiled=None, _checked=False)

    def fit(self, frame: Frame, namespace: Namespace, numeric: str | None = None) -> tuple[Any, Any]:
        """Return the values, as a float array or a Categorical, and the contrast that ``C()`` asked for.

        `numeric` names the role of an expression that may not be categorical, such as "response".
        """
        raw = self._evaluate(frame, namespace, learn=True)
        declared = raw if isinstance(raw, Factor) else None
        column = self._as_column(raw, frame)
        if numeric and (declared or column.dtype.kind not in "fib"):
            found = col.numbers_as_text(column) if column.dtype == object else None
            found = found or f"holds {col.listing(pd.unique(column), 3)}"
            raise InputError(
                f"The {numeric} {self.label!r} must be numeric, but it {found}. Convert it to numbers."
            )
        if numeric or (not declared and column.dtype.kind in "fi"):
            values: Any = self._finite(column)
        else:
            values = self._learn_levels(column, declared)
        self.probe = _probe(values)
        return values, declared.contrast if declared else None

    def transform(self, frame: Frame, fitted: Frame, namespace: Namespace) -> Any:
        """Return the values on new rows; `fitted` holds the rows of the fit."""
        if not self._checked and self.code not in self.sources:
            self._check_meaning(fitted, namespace)
        return self._convert(self._as_column(self._evaluate(frame, namespace), frame))

    def _check_meaning(self, fitted: Frame, namespace: Namespace) -> None:
        whole = self._convert(self._as_column(self._evaluate(fitted, namespace, learn=True), fitted))
        if not _same(_probe(whole), self.probe):
            raise InputError(
                f"{self.label} no longer gives the values that it gave in the fit: a function or variable "
                "that it uses has changed. Restore it, or fit again."
            )
        self._checked = True
        few = {name: col.take(fitted[name], slice(max(len(whole) // 3, 1))) for name in self.sources.values()}
        try:
            part = self._convert(self._as_column(self._evaluate(few, namespace), few))
            rowwise = _same(_probe(part), _probe(whole[: len(part)]))
        except InputError:
            rowwise = False
        if not rowwise:
            warn(
                f"{self.label} depends on the other rows it is computed with, so on new data it means "
                "something else than in the fit. Use center(), scale() or a precomputed column.",
                DataWarning,
            )

    def _evaluate(self, frame: Frame, namespace: Namespace, learn: bool = False) -> Any:
        inputs = {name: frame[column] for name, column in self.sources.items()}
        if self.code in inputs:
            return inputs[self.code]
        # Copies, because the caller's function may write to its argument.
        inputs = {name: values.copy() for name, values in inputs.items()}
        theirs = {
            name: namespace.resolve(name) for name in re.findall(r"\w+", self.code) if name in namespace
        }
        try:
            with np.errstate(all="ignore"):
                if learn or self._compiled is None:
                    self._compiled = self._memorize(inputs, theirs)
                expression, state = self._compiled
                return expression.eval(state, inputs)
        except Exception as error:
            raise InputError(f"{self.label} cannot be evaluated: {self._explain(error, frame)}") from error

    def _memorize(self, inputs: dict[str, Any], theirs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        code = ast.unparse(_SafeOperators().visit(ast.parse(self.code)))
        expression, state = patsy.EvalFactor(code), dict[str, Any]()
        for stage in range(
            expression.memorize_passes_needed(state, patsy.EvalEnvironment([theirs, FUNCTIONS]))
        ):
            expression.memorize_chunk(state, stage, inputs)
            expression.memorize_finish(state, stage)
        return expression, state

    def _explain(self, error: BaseException, frame: Frame) -> str:
        for name in self.sources.values():
            if frame[name].dtype == object and (found := col.numbers_as_text(frame[name])):
                return f"{name!r} {found}. Convert it to numbers."
        cause = error.__cause__ or error
        if "outermost knots" in str(cause):
            return "some values lie outside the spline's range; widen it with lower_bound= and upper_bound=."
        return f"{type(cause).__name__}: {cause}"

    def _as_column(self, raw: Any, frame: Frame) -> col.Column:
        values = raw.values if isinstance(raw, Factor) else raw
        if self.code in self.sources:
            return values
        if not (
            self.sources
            and col.is_vector(values)
            and len(values) == len(frame[next(iter(self.sources.values()))])
        ):
            raise InputError(f"{self.label!r} is neither a column of the data nor has one value per row.")
        column = col.as_column(values, self.label)
        return column if col.gaps(column).any() else col.simplify(column)

    def _finite(self, column: col.Column) -> FloatArray:
        values = np.asarray(column, float)
        if not np.isfinite(values).all():
            bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
            kind = "infinite" if np.isinf(values).any() else "undefined (NaN)"
            cause = "" if self.code in self.sources else ", as from log(0) or a division by zero"
            raise InputError(
                f"{self.label} is {kind} in {bad.sum()} of {len(bad)} rows{cause}. Correct those rows, or "
                "leave them out with subset=."
            )
        return values

    def _learn_levels(self, column: pd.Series, declared: Factor | None) -> pd.Categorical:
        if isinstance(column, np.ndarray) or col.gaps(column).any():
            raise InputError(
                f"{self.label} must give one level for every row, but gives gaps or several columns."
            )
        if not declared and column.dtype == object and isinstance(column.iloc[0], complex):
            raise InputError(f"{self.label!r} holds complex numbers; take their real part or their size.")
        if not declared and (
            column.dtype.kind in "Mm" or (isinstance(column.iloc[0], date) and column.dtype == object)
        ):
            raise InputError(
                f"{self.label!r} holds dates or durations. Convert it to a number, such as days since the "
                "start, or wrap it in C() to use it as a factor."
            )
        if not declared and column.dtype == object and (found := col.numbers_as_text(column)):
            raise InputError(
                f"{self.label!r} {found}. Convert it with pandas.to_numeric, or write C({self.label}) if it "
                "really is a factor."
            )
        codes, levels = col.encode_levels(column)
        wanted = list(levels if declared is None or declared.levels is None else declared.levels)
        if declared and declared.first is not None:
            if declared.first not in levels:
                raise InputError(f"{self.label}: {declared.first!r} is not one of {col.listing(levels)}.")
            wanted.sort(key=lambda level: level != declared.first)
        self.levels = pd.Index([level for level in wanted if level in levels], dtype=levels.dtype)
        return self._recode(codes, levels)

    def _convert(self, column: col.Column) -> Any:
        if self.levels is not None:
            return self._recode(*pd.factorize(column))
        if column.dtype.kind not in "fib":
            raise InputError(
                f"{self.label!r} was numeric in the fit, but now holds {col.listing(pd.unique(column), 3)}."
            )
        return np.asarray(column, float)

    def _recode(self, codes: Any, found: Any) -> pd.Categorical:
        assert self.levels is not None
        position = {level: code for code, level in enumerate(self.levels)}
        unseen = [level for level in found.tolist() if level not in position]
        if unseen:
            raise InputError(
                f"{self.label!r} has the level {col.listing(unseen)}, which the fit does not know. Its "
                f"levels are {col.listing(self.levels, 12)}.{suggestion(unseen[0], self.levels)}"
            )
        recoded = np.array([*(position[level] for level in found), -1])[codes]
        return pd.Categorical.from_codes(recoded, self.levels, validate=False)


def _probe(values: Any) -> FloatArray:
    numbers = values.codes if isinstance(values, pd.Categorical) else values
    return np.array(numbers[:: max(len(numbers) // _PROBE_ROWS, 1)], float)


def _same(first: FloatArray, second: FloatArray) -> bool:
    return first.shape == second.shape and bool(
        np.allclose(first, second, 1e-8, 1e-10 * np.abs(second).max())
    )
