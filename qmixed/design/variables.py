"""One expression of a formula, evaluated on the fitted rows and again on new ones."""

import ast
import re
from collections.abc import Hashable, Mapping, Sized
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd
import patsy

from qmixed.design import columns as col
from qmixed.design import doubts
from qmixed.design.arithmetic import SUMMARIES
from qmixed.design.categorical import COLUMN_LEVELS, Factor, doubt_contrast, in_order
from qmixed.design.dates import as_dates, to_calendar_steps
from qmixed.design.functions import FIRST_MEANINGS, FUNCTIONS
from qmixed.design.misreadings import check_expression
from qmixed.design.namespace import Namespace
from qmixed.design.operators import PythonOperators, ROperators
from qmixed.design.remarks import gathering, remark
from qmixed.exceptions import DataWarning, InputError, suggestion, warn
from qmixed.records import FloatArray, IntArray, Note, saveable

Frame = Mapping[Hashable, col.Column]
#: Numbers, shape (n,) or (n, k), or levels.
Evaluated: TypeAlias = FloatArray | pd.Categorical

_PROBE_ROWS = 16
# The rows on which each prediction confirms that the caller's functions still give what they gave.
_WATCHED_ROWS = 1000
# A factor with fewer rows to a level was hardly meant as one, and would fail later with a worse message.
_FEWEST_ROWS_PER_LEVEL = 3


@dataclass(frozen=True)
class _Checked:
    """What evaluating an expression on the fitted rows showed: some of them, and their `values`."""

    rows: IntArray
    values: FloatArray
    rowwise: bool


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
    checksum : float or None
        A weighted mean of all the fitted values, for the same purpose.
    r_operators : bool
        False in a fit saved in format 1, which keeps numpy's arithmetic on booleans and dates.
    """

    code: str
    label: str
    sources: dict[str, Hashable]
    levels: pd.Index | None
    probe: FloatArray
    checksum: float | None
    r_operators: bool

    def __init__(self, code: str, label: str, placeholders: Mapping[str, Hashable]) -> None:
        self.code = code
        self.label = label
        self.sources = {name: column for name, column in placeholders.items() if name in code}
        self.levels = None
        self.probe = np.empty(0)
        self.checksum = None
        self.r_operators = True
        self._compiled: tuple[patsy.EvalFactor, dict[str, object]] | None = None
        self._checked: _Checked | None = None
        self._functions = FUNCTIONS

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _compiled=None, _checked=None, _functions=FUNCTIONS)

    def fit(
        self, frame: Frame, namespace: Namespace, numeric: str | None = None
    ) -> tuple[Evaluated, object, list[Note]]:
        """Return the values, the contrast of a factor or the levels of indicators, and doubts.

        `numeric` names the role of an expression that may not be categorical, such as "response".
        """
        with gathering() as remarks:
            values, coding, notes = self._fit(frame, namespace, numeric)
        return values, coding, [*notes, *(Note(f"{self.label} {text}", "DataWarning") for text in remarks)]

    def _learn(self, fitted: Frame, namespace: Namespace) -> tuple[object, col.Column]:
        """Evaluate afresh; return what the expression gives, and that as a column of the fitted rows."""
        raw = self._evaluate(fitted, namespace, learn=True)
        return raw, self._as_column(raw, fitted)

    def _fit(
        self, frame: Frame, namespace: Namespace, numeric: str | None
    ) -> tuple[Evaluated, object, list[Note]]:
        raw, column = self._learn(frame, namespace)
        declared = raw if isinstance(raw, Factor) else None
        if numeric == "time" and (dates := as_dates(column)) is not None:
            column = pd.Series(to_calendar_steps(dates))
        if numeric and (declared or column.dtype.kind not in "fiub"):
            found = doubts.why_not_numeric(column)
            found = found or f"holds {col.listing(pd.unique(column), 3)}. Convert it to numbers"
            raise InputError(f"The {numeric} {self.label!r} must be numeric, but it {found}.")
        notes = []
        if numeric or (not declared and column.dtype.kind in "fiu"):
            values = self._finite(column)
        else:
            values = self._learn_levels(column, declared)
            notes = [] if declared else self._doubt_levels(column)
            notes += doubts.label_notes(self.levels, f"Levels of {self.label!r}")
        self.probe = _probe(values)
        self.checksum = None if self.code in self.sources else _checksum(values)
        if declared and self.levels is not None:
            doubt_contrast(declared.contrast, self.levels.tolist())
            return values, declared.contrast, notes
        return values, raw.attrs.get(COLUMN_LEVELS) if isinstance(raw, pd.DataFrame) else None, notes

    def transform(self, frame: Frame, fitted: Frame, namespace: Namespace) -> Evaluated:
        """Return the values on new rows; `fitted` holds the rows of the fit."""
        if self.code not in self.sources:
            if self._checked is None or not self._unchanged(self._checked, fitted, namespace):
                self._checked = None
                self._checked = self._check_meaning(fitted, namespace)
            if not self._checked.rowwise:
                warn(
                    f"{self.label} depends on the other rows it is computed with, so on new data it means "
                    "something else than in the fit. Use center(), scale() or a precomputed column.",
                    DataWarning,
                )
        with gathering() as remarks:
            values = self._values(frame, namespace)
        for text in (text for text, on_new_rows in remarks.items() if on_new_rows):
            warn(f"{self.label} {text}", DataWarning)
        return values

    def _values(self, frame: Frame, namespace: Namespace) -> Evaluated:
        raw = self._evaluate(frame, namespace)
        column = self._as_column(raw, frame)
        if isinstance(raw, Factor) and raw.gaps and col.is_missing(column).any():
            remark(f"{raw.gaps} Those rows give NaN.", on_new_rows=True)
        return self._convert(column)

    def _agrees(self, rows: IntArray, expected: FloatArray, fitted: Frame, namespace: Namespace) -> bool:
        """Tell whether these fitted rows, evaluated without the others, give what is expected."""
        part = {name: col.take(fitted[name], rows) for name in self.sources.values()}
        try:
            return _same(_numbers(self._values(part, namespace)), expected, np.abs(self.probe).max())
        except InputError:
            return False

    def _unchanged(self, checked: _Checked, fitted: Frame, namespace: Namespace) -> bool:
        if not any(map(namespace.may_change, self._their_names(namespace))):
            return True
        return checked.rowwise and self._agrees(checked.rows, checked.values, fitted, namespace)

    def _relearn(self, fitted: Frame, namespace: Namespace) -> FloatArray:
        whole = _numbers(self._convert(self._learn(fitted, namespace)[1]))
        size = np.abs(self.probe).max()
        if not _same(_probe(whole), self.probe, size) or (
            self.checksum is not None and not _same(_checksum(whole), self.checksum, size)
        ):
            raise InputError(
                f"{self.label} no longer gives the values that it gave in the fit: a function or variable "
                "that it uses has changed. Restore it, or fit again."
            )
        return whole

    def _relearn_as_saved(self, fitted: Frame, namespace: Namespace) -> FloatArray:
        """Find the meaning that gives the fitted values; a file does not say which it was made with."""
        self._functions = FUNCTIONS
        try:
            return self._relearn(fitted, namespace)
        except InputError:
            self._functions = FUNCTIONS | FIRST_MEANINGS
            with suppress(InputError):
                whole = self._relearn(fitted, namespace)
                warn(
                    f"The release that made this fit read {self.label} otherwise than R does, and its "
                    "predictions keep that reading. Fit again to get R's.",
                    DataWarning,
                )
                return whole
            raise

    def _check_meaning(self, fitted: Frame, namespace: Namespace) -> _Checked:
        whole = self._relearn_as_saved(fitted, namespace)
        # Any run of balanced rows has the mean of them all, but a row alone, at an extreme, does not. It is
        # taken twice, since the caller's function may not expect a single one.
        inputs = (np.asarray(fitted[name]) for name in self.sources.values())
        numbers = [
            part.reshape(len(whole), -1)[:, 0] for part in (whole, *inputs) if part.dtype.kind in "fiubMm"
        ]
        extremes = {int(find(part)) for part in numbers for find in (np.argmin, np.argmax)}
        pairs = (np.array([row, row]) for row in extremes | {len(whole) // 2})
        rowwise = all(self._agrees(pair, whole[pair], fitted, namespace) for pair in pairs)
        rows = np.union1d(np.linspace(0, len(whole) - 1, _WATCHED_ROWS).astype(np.int64), list(extremes))
        return _Checked(rows, whole[rows], rowwise)

    def _their_names(self, namespace: Namespace) -> list[str]:
        return [name for name in re.findall(r"\w+", self.code) if name in namespace]

    def _evaluate(self, frame: Frame, namespace: Namespace, learn: bool = False) -> object:
        inputs = {name: frame[column] for name, column in self.sources.items()}
        if self.code in inputs:
            return inputs[self.code]
        # Copies, because the caller's function may write to its argument.
        inputs = {name: values.copy() for name, values in inputs.items()}
        theirs = {name: namespace.resolve(name) for name in self._their_names(namespace)}
        try:
            with np.errstate(all="ignore"):
                if learn or self._compiled is None:
                    self._compiled = self._memorize(inputs, theirs)
                expression, state = self._compiled
                return expression.eval(state, inputs)
        except Exception as error:
            raise InputError(f"{self.label} cannot be evaluated: {self._explain(error, frame)}") from error

    def _memorize(
        self, inputs: dict[str, col.Column], theirs: dict[str, object]
    ) -> tuple[patsy.EvalFactor, dict[str, object]]:
        if not self.probe.size:  # Only at the fit, so that saved fits keep predicting.
            check_expression(self.code, self.sources, FUNCTIONS | theirs)
        operators = ROperators(theirs) if self.r_operators else PythonOperators()
        expression = patsy.EvalFactor(ast.unparse(operators.visit(ast.parse(self.code))))
        state: dict[str, object] = {}
        for stage in range(
            expression.memorize_passes_needed(state, patsy.EvalEnvironment([theirs, self._functions]))
        ):
            expression.memorize_chunk(state, stage, inputs)
            expression.memorize_finish(state, stage)
        return expression, state

    def _explain(self, error: BaseException, frame: Frame) -> str:
        cause = error.__cause__ or error
        if isinstance(cause, InputError):
            return str(cause)
        for name in self.sources.values():
            if frame[name].dtype.kind in "OMm" and (found := doubts.why_not_numeric(frame[name])):
                return f"{name!r} {found}. ({type(cause).__name__}: {cause})"
        if "outermost knots" in str(cause):
            return "some values lie outside the spline's range; widen it with lower_bound= and upper_bound=."
        if isinstance(cause, OverflowError):
            return "a number in it is too large for floating point."
        return f"{type(cause).__name__}: {cause}"

    def _as_column(self, raw: object, frame: Frame) -> col.Column:
        values = raw.values if isinstance(raw, Factor) else raw
        if self.code in self.sources:
            return values
        if not (
            self.sources
            and col.is_vector(values)
            and isinstance(values, Sized)
            and len(values) == len(frame[next(iter(self.sources.values()))])
        ):
            advice = (
                " It sums up a whole column: use it within one, as in I(x / max(x)). For the extreme of "
                "each row, use pmax or pmin."
            ) * (self.code.removeprefix("I(").partition("(")[0] in SUMMARIES)
            raise InputError(
                f"{self.label!r} is neither a column of the data nor has one value per row.{advice}"
            )
        column = col.as_column(values, self.label)
        return column if col.is_missing(column).any() else col.simplify(column)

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
        if isinstance(column, np.ndarray) or col.is_missing(column).any():
            if declared and declared.gaps:
                raise InputError(f"{self.label} {declared.gaps} To drop those rows as R does, use subset=.")
            raise InputError(
                f"{self.label} must give one level a row, but gives missing values or several columns."
            )
        codes, levels = col.encode_levels(column)
        wanted = levels.tolist()
        if declared and declared.levels is not None:
            wanted = in_order(declared.levels, wanted)
        if declared and declared.first is not None:
            if declared.first not in levels:
                raise InputError(f"{self.label}: {declared.first!r} is not one of {col.listing(levels)}.")
            wanted.sort(key=lambda level: level != declared.first)
        self.levels = pd.Index([level for level in wanted if level in levels], dtype=levels.dtype)
        return self._recode(codes, levels)

    def _doubt_levels(self, column: pd.Series) -> list[Note]:
        """Refuse a factor that the formula did not declare if it cannot be one, and warn if it may not be."""
        assert self.levels is not None
        is_text = column.dtype == object
        if is_text and isinstance(column.iloc[0], complex):
            raise InputError(f"{self.label!r} holds complex numbers; take their real part or their size.")
        advice = f"write C({self.label}) if it really is a factor"
        if column.dtype.kind in "Mm" or (is_text and isinstance(column.iloc[0], date)):
            raise InputError(
                f"{self.label!r} holds dates or durations. Convert it to a number, such as days since the "
                f"start, or {advice}."
            )
        numbers = is_text and doubts.numbers_as_text(column)
        doubted = doubts.dates_as_levels(self.levels) or doubts.measurements_as_levels(self.levels)
        if not (numbers or doubted):
            return []
        found = doubts.why_not_numeric(column) if self.levels.dtype.kind != "f" else None
        found = found or f"{doubted}. Convert it to numbers"
        message = f"{self.label!r} {found}, or {advice}."
        if numbers or len(column) < _FEWEST_ROWS_PER_LEVEL * len(self.levels):
            raise InputError(message)
        return [Note(f"{message} It is fitted as one, with {len(self.levels)} levels.", "DataWarning")]

    def _convert(self, column: col.Column) -> Evaluated:
        if self.levels is not None:
            return self._recode(*pd.factorize(column))
        if column.dtype.kind not in "fiub":
            raise InputError(
                f"{self.label!r} was numeric in the fit, but now holds {col.listing(pd.unique(column), 3)}."
            )
        return np.asarray(column, float)

    def _recode(self, codes: IntArray, found: pd.Index) -> pd.Categorical:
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


def same_values(first: Evaluated, second: Evaluated) -> bool:
    """Tell whether two evaluations give the same columns of a design, whatever their levels are called."""
    return _same(_numbers(first), _numbers(second), np.abs(_numbers(first)).max())


def _numbers(values: Evaluated) -> FloatArray:
    return values if isinstance(values, np.ndarray) else values.codes.astype(float)


def _probe(values: Evaluated) -> FloatArray:
    return _numbers(values[:: max(len(values) // _PROBE_ROWS, 1)]).copy()


def _checksum(values: Evaluated) -> float:
    numbers = _numbers(values).ravel()
    return float(np.average(numbers, weights=np.linspace(1, 2, len(numbers)))) if len(numbers) else 0.0


def _same(first: FloatArray | float, second: FloatArray | float, size: float) -> bool:
    return np.shape(first) == np.shape(second) and bool(np.allclose(first, second, 1e-8, 1e-10 * size))
