"""Terms that learn from the rows that a fit leaves out too, as they do in R's ``lm`` and ``lmer``."""

import ast
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from qmixed.design import columns as col
from qmixed.design.arithmetic import ELEMENTWISE, SUMMARIES
from qmixed.design.namespace import Namespace
from qmixed.design.variables import Evaluated, Frame, Variable, same_values
from qmixed.exceptions import InputError
from qmixed.records import BoolArray, Note, saveable

_ROW_BY_ROW = {
    *ELEMENTWISE,
    "I",
    "C",
    "factor",
    "ordered",
    "abs",
    "c",
    "seq",
    "as_numeric",
    "Treatment",
    "Sum",
}
_LEARNERS = {*SUMMARIES, "std", "scale", "center", "standardize", "poly", "ns", "bs", "cr", "cc", "cut"}

_Calls = list[tuple[str, tuple[Hashable, ...]]]


@saveable
class AllRowsVariable(Variable):
    """A variable that is evaluated before rows are left out.

    Attributes
    ----------
    learning : dict
        Its columns, on all the rows in which they have values.
    fitted : ndarray of bool
        Which of those rows are fitted.
    """

    learning: dict[Hashable, col.Column]
    fitted: BoolArray

    def __init__(self, plain: Variable, learning: dict[Hashable, col.Column], fitted: BoolArray) -> None:
        super().__init__(plain.code, plain.label, plain.sources)
        self.learning, self.fitted = learning, fitted

    def _learn(self, fitted: Frame, namespace: Namespace) -> tuple[object, col.Column]:
        raw, column = super()._learn(self.learning, namespace)
        column = col.take(column, self.fitted)
        return raw, column if col.is_missing(column).any() else col.simplify(column)


@dataclass(frozen=True)
class Fitted:
    """A variable with what its `fit` gave; `differs` if it would give other values in R."""

    variable: Variable
    values: Evaluated
    coding: object
    notes: list[Note]
    differs: bool = False


@dataclass(frozen=True)
class Learning:
    """Fits variables to `frame`, which is the rows `keep` of `columns`; from all rows if `as_in_r`."""

    columns: Mapping[Hashable, col.Column]
    keep: BoolArray | None
    frame: Frame
    namespace: Namespace
    blank_is_missing: bool
    as_in_r: bool

    def fit(self, variable: Variable, numeric: str | None) -> Fitted:
        calls = [] if self.keep is None else self._learning_calls(variable)
        found = self._fit(variable, numeric, calls)
        return replace(found, notes=found.notes + self._partial_notes(variable, calls)) if calls else found

    def _fit(self, variable: Variable, numeric: str | None, calls: _Calls) -> Fitted:
        def fitted(own: Variable) -> Fitted:
            return Fitted(own, *own.fit(self.frame, self.namespace, numeric))

        def attempt(own: Variable) -> Fitted | None:
            with suppress(InputError):
                return fitted(own)
            return None

        if not calls or (whole := self._on_all_rows(variable)) is None:
            return fitted(variable)
        # A position among levels must not move because the rows of another level are left out.
        only_levels = {name for name, _ in calls} == {"relevel"}
        if not (self.as_in_r or only_levels):
            plain, other = fitted(variable), attempt(whole)
            return replace(plain, differs=other is not None and not same_values(plain.values, other.values))
        wanted = fitted(whole) if self.as_in_r else attempt(whole) or fitted(variable)
        # Where the other rows change nothing, the fit need not hold them.
        same = attempt(variable)
        if same is None or not same_values(same.values, wanted.values):
            return wanted
        if variable.levels is not None and not variable.levels.equals(wanted.variable.levels):
            return wanted
        return replace(same, notes=wanted.notes) if only_levels else same

    def _partial_notes(self, variable: Variable, calls: _Calls) -> list[Note]:
        """Point out a call such as ``scale(a)`` in ``I(scale(a) + b)``, where only `b` has gaps."""
        own = self._complete(tuple(variable.sources.values())).sum()
        if all(self._complete(names).sum() == own for name, names in calls if name in _LEARNERS):
            return []
        message = (
            f"{variable.label} learns from the rows in which all its columns have values, and R from each "
            "column's own. For R's numbers, compute it as a column beforehand."
        )
        return [Note(message, "DataWarning" if self.as_in_r else None)]

    def _learning_calls(self, variable: Variable) -> _Calls:
        """List the calls that may look at other rows, each with the columns that it is given."""
        calls: _Calls = []
        with suppress(SyntaxError, RecursionError):  # The fit explains these.
            for node in ast.walk(ast.parse(variable.code)):
                if not isinstance(node, ast.Call):
                    continue
                name = ast.unparse(node.func)
                named = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
                columns = tuple(variable.sources[part] for part in named if part in variable.sources)
                if columns and (name.removeprefix("np.") not in _ROW_BY_ROW or name in self.namespace):
                    calls.append((name.rpartition(".")[2], columns))
        return calls

    def _complete(self, names: tuple[Hashable, ...]) -> BoolArray:
        tests = (col.is_missing, col.is_blank) if self.blank_is_missing else (col.is_missing,)
        return ~np.any([test(self.columns[name]) for name in names for test in tests], axis=0)

    def _on_all_rows(self, variable: Variable) -> AllRowsVariable | None:
        assert self.keep is not None
        names = tuple(variable.sources.values())
        rows = self._complete(names)
        if rows.sum() == self.keep.sum():
            return None
        learning = {name: col.simplify(col.take(self.columns[name], rows)) for name in names}
        return AllRowsVariable(variable, learning, self.keep[rows])


def with_difference(notes: list[Note], labels: list[str], dropped: bool) -> list[Note]:
    """Say that these terms differ from R's: in the first note if that tells of `dropped` rows."""
    if not labels:
        return notes
    message = (
        f"Only the fitted rows went into {', '.join(labels)}. R's lm and lmer use all rows, and so give "
        "other coefficients; for theirs, pass missing='na.omit'."
    )
    if dropped:
        return [replace(notes[0], message=f"{notes[0].message} {message}"), *notes[1:]]
    return [*notes, Note(message)]
