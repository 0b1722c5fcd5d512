"""The design of a model: what its formulas mean, on the fitted rows and on new ones."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qmixed.design import columns as col
from qmixed.design.dates import as_dates, conform, to_days
from qmixed.design.factors import GroupingFactor, match_labels
from qmixed.design.linear import LinearDesign
from qmixed.design.namespace import Namespace
from qmixed.design.variables import Evaluated, Variable
from qmixed.exceptions import InputError, suggestion
from qmixed.records import BoolArray, FloatArray, IntArray, Note, saveable

Scalar = TypeVar("Scalar", bound=np.generic)


@dataclass(frozen=True)
class Values:
    """The formulas and expressions of a model, evaluated on `n_rows` complete rows.

    Attributes
    ----------
    matrices : dict of ndarray, shape (n_rows, columns)
        One for each linear formula.
    expressions : dict
        A float array, or a Categorical with the fitted levels, for each expression and per-row argument.
    """

    n_rows: int
    matrices: dict[str, FloatArray]
    expressions: dict[str, Evaluated]


@dataclass(frozen=True)
class NewRows:
    """New data, evaluated. The other fields describe the `complete` rows, which have no missing value.

    `factors` holds each row's label, for each grouping factor that was asked for by name.
    """

    index: pd.Index
    complete: BoolArray
    values: Values
    groups: pd.Series | None
    response: FloatArray | None
    factors: dict[str, pd.Index] = field(default_factory=dict)


@saveable
@dataclass(frozen=True)
class Design:
    """Everything that ties a `Sample` to the user's table.

    Attributes
    ----------
    frame : dict
        The columns that the formulas name, on the fitted rows in the caller's order.
    index : Index
        The caller's labels of those rows.
    order : ndarray, shape (n,)
        Row i of the sample is row ``order[i]`` of the frame.
    response, expressions
        Codes of entries of `variables`.
    linear : dict of LinearDesign
        Those whose key starts with "random" are not needed at level 0.
    group_name, group_labels
        None and empty when no group was given.
    factors : tuple of GroupingFactor
        Those of a model that takes several.
    day_columns : tuple of str
        Columns that were given in an array as dates or durations, and hold days.
    """

    frame: dict[Hashable, col.Column]
    index: pd.Index
    order: IntArray
    variables: dict[str, Variable]
    response: str
    linear: dict[str, LinearDesign]
    expressions: dict[str, str]
    namespace: Namespace
    group_name: Hashable | None
    group_labels: pd.Index
    weights_name: Hashable | None
    n_missing: int
    notes: tuple[Note, ...]
    factors: tuple[GroupingFactor, ...] = ()
    day_columns: tuple[str, ...] = ()

    @property
    def response_name(self) -> str:
        return self.variables[self.response].label

    def unsort(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        """Put per-row values of the sample into the caller's order."""
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def covariates(self, level: int = 1, skip: Iterable[str] = ()) -> list[Hashable]:
        """List the columns that prediction at `level` reads, the group aside."""
        codes = self._codes(level, skip)
        return list(dict.fromkeys(name for code in codes for name in self.variables[code].sources.values()))

    def is_factor(self, name: Hashable) -> bool:
        """Tell whether a column is used as a set of levels and not as a number."""
        users = [variable for variable in self.variables.values() if name in variable.sources.values()]
        declared = [
            v
            for v in users
            if v.code.startswith("dummy(")
            or (v.levels is not None and v.code.startswith(("C(", "factor(", "ordered(", "relevel(")))
        ]
        return self.frame[name].dtype.kind not in "fiu" or bool(declared)

    def column(self, name: Hashable) -> col.Column:
        """Return a column of the frame, or raise an error that suggests near names."""
        if name not in self.frame:
            raise InputError(
                f"The model does not use a column {name!r}; it uses {col.listing(self.frame, 12)}."
                + suggestion(name, self.frame)
            )
        return self.frame[name]

    def _formulas(self, level: int, skip: Iterable[str]) -> list[str]:
        return [key for key in self.linear if key not in skip and (level or not key.startswith("random"))]

    def _codes(self, level: int, skip: Iterable[str]) -> list[str]:
        formulas = [self.linear[key] for key in self._formulas(level, skip)]
        named = [code for key, code in self.expressions.items() if key not in skip]
        return list(dict.fromkeys([*(code for design in formulas for code in design.codes), *named]))

    def read_table(self, newdata: object, skip: Iterable[str] = ()) -> col.Table:
        """Read new data in any of the forms that prediction takes."""
        return col.Table(_as_table(newdata, self.covariates(0, skip)), "newdata")

    def evaluate(
        self,
        newdata: object,
        level: int = 0,
        *,
        response: bool = False,
        skip: Iterable[str] = (),
        factors: Iterable[str] = (),
    ) -> NewRows:
        """Evaluate the model's terms on new data, except the expressions and formulas named in `skip`.

        At level 0 the matrices of random terms are zero, and neither their columns nor the group are read.
        So it is with a formula that is skipped. Of the design's `factors`, only those named are read.
        """
        table = self.read_table(newdata, skip)
        codes = self._codes(level, skip) + [self.response] * response
        names = dict.fromkeys(name for code in codes for name in self.variables[code].sources.values())
        if "offset" in self.expressions and "offset" not in skip:
            for name in self.variables[self.expressions["offset"]].sources.values():
                if not table.has(name):
                    raise InputError(f"The model has an offset, so newdata needs the column {name!r}.")
        raw = {name: table.read(name) for name in names}
        groups = table.read(self.group_name) if level and self.group_name is not None else None
        wanted = [factor for factor in self.factors if factor.name in factors]
        labels = {name: table.read(name) for factor in wanted for name in factor.columns}
        if table.n_rows is None and table.names:
            table.read(table.names[0])
        complete = np.ones(table.n_rows or 0, bool)
        fitted = {self.group_name: self.group_labels} | {
            name: factor.labels.get_level_values(position)
            for factor in wanted
            for position, name in enumerate(factor.columns)
        }
        for name, column in (raw | labels | ({} if groups is None else {self.group_name: groups})).items():
            blank = col.is_blank(column)
            if blank.any() and not col.is_blank(self.frame.get(name, fitted.get(name))).any():
                complete &= ~blank
            complete &= ~col.is_missing(column)
        n_rows = int(complete.sum())
        keep = None if complete.all() else complete
        if n_rows == 0:
            return NewRows(table.row_labels(None), complete, Values(0, {}, {}), None, None)
        frame = {
            name: self._as_fitted(name, col.simplify(col.take(column, keep))) for name, column in raw.items()
        }
        values = {code: self.variables[code].transform(frame, self.frame, self.namespace) for code in codes}
        factor_values = [part for part in values.values() if isinstance(part, pd.Categorical)]
        if not (known := np.all([part.codes >= 0 for part in factor_values], axis=0)).all():
            complete[complete] = known  # A row without a level, as beyond the breaks of cut(), is a gap.
            n_rows, keep = int(complete.sum()), complete
            values = {code: part[known] for code, part in values.items()}
            if n_rows == 0:
                return NewRows(table.row_labels(None), complete, Values(0, {}, {}), None, None)
        matrices = {
            key: design.build(values, n_rows)
            if key in self._formulas(level, skip)
            else np.zeros((n_rows, len(design.names)))
            for key, design in self.linear.items()
        }
        expressions = {key: values[code] for key, code in self.expressions.items() if key not in skip}
        labels = {name: col.take(column, keep) for name, column in labels.items()}
        return NewRows(
            table.row_labels(None),
            complete,
            Values(n_rows, matrices, expressions),
            None if groups is None else col.take(groups, keep),
            values[self.response] if response else None,
            {factor.name: factor.row_labels(labels) for factor in wanted},
        )

    def _as_fitted(self, name: Hashable, column: col.Column) -> col.Column:
        fitted = self.frame[name]
        if isinstance(column, np.ndarray) or isinstance(fitted, np.ndarray):
            return column
        if name in self.day_columns and (dates := as_dates(column)) is not None:
            return to_days(dates)
        return conform(column, fitted, name)

    def group_codes(self, groups: pd.Series) -> IntArray:
        """Return each label's position among the fitted groups, or -1."""
        return match_labels(self.group_labels, groups)


def _as_table(newdata: object, covariates: list[Hashable]) -> object:
    """Read one row given as a Series or a dict of scalars, and a plain matrix with a column per covariate."""
    if isinstance(newdata, pd.Series):
        is_row = all(name in newdata.index for name in covariates)
        return newdata.to_frame().T.infer_objects() if is_row else newdata.to_frame()
    if isinstance(newdata, dict) and not all(map(col.is_vector, newdata.values())):
        n_rows = max((len(value) for value in newdata.values() if col.is_vector(value)), default=1)
        return {name: value if col.is_vector(value) else [value] * n_rows for name, value in newdata.items()}
    if isinstance(newdata, list) or (isinstance(newdata, np.ndarray) and not newdata.dtype.names):
        if len(newdata) and isinstance(newdata[0], dict):
            return pd.DataFrame(newdata)
        matrix = np.asarray(newdata)
        matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 and len(covariates) == 1 else np.atleast_2d(matrix)
        if matrix.ndim != 2 or matrix.shape[1] != len(covariates):
            raise InputError(
                f"An array as newdata needs the columns {col.listing(covariates, 12)}, but has shape "
                f"{matrix.shape}."
            )
        return pd.DataFrame(matrix, columns=covariates)
    return newdata
