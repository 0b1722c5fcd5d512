"""Reading columns from whatever table the user brings, in the few types that formulas understand."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sized
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qmixed.design.dates import as_dates
from qmixed.design.doubts import plain_labels, visible_text
from qmixed.design.tokens import quote
from qmixed.exceptions import InputError, suggestion
from qmixed.records import BoolArray, FloatArray, IntArray, Note

#: A Series with a default index, or a 2-D array for a matrix named in a formula.
Column: TypeAlias = pd.Series | FloatArray

_FEW_ROWS = 1000
_DASK = ("dask", "dask_expr")
_NUMERIC_OBJECTS = {"floating", "mixed-integer-float", "decimal", "empty"}


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_vector(value: object) -> bool:
    """Tell whether `value` could hold one entry per row."""
    if isinstance(value, np.ndarray):
        return value.ndim in (1, 2)
    if _library(value) in ("polars", "pyarrow", *_DASK):
        return hasattr(value, "__len__")
    return isinstance(
        value, pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray | list | tuple | range
    )


def _has_default_index(values: pd.Series) -> bool:
    return isinstance(index := values.index, pd.RangeIndex) and (index.start, index.step, index.name) == (
        0,
        1,
        None,
    )


def as_column(values: Any, name: object) -> Column:
    """Wrap `values`, keeping their type."""
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype) and str(values.dtype).startswith("dict"):
        values = values.array.__arrow_array__() if hasattr(values, "array") else values.__arrow_array__()
    if _library(values) in _DASK:
        values = values.compute()
    elif _library(values) == "polars" and hasattr(values, "dtype"):
        # Only an Enum states an order of its levels.
        if type(values.dtype).__name__ == "Enum":
            values = pd.Categorical(values.to_list(), values.dtype.categories.to_list())
        elif values.dtype.is_integer() and (values.has_nulls() or str(values.dtype).endswith("128")):
            fitting = {"UInt64": "UInt64", "Int128": object, "UInt128": object}
            values = pd.array(values.to_list(), fitting.get(str(values.dtype), "Int64"))
        elif zone := getattr(values.dtype, "time_zone", None):
            values = pd.DatetimeIndex(values.to_numpy(), tz="UTC").tz_convert(zone)
        else:
            values = values.to_numpy()
    elif _library(values) == "pyarrow":
        if not getattr(getattr(values, "type", None), "ordered", True):  # Its order is that of the rows.
            values = values.cast(values.type.value_type)
        values = values.to_pandas(integer_object_nulls=True)
    if isinstance(values, pd.Series):
        return values if _has_default_index(values) else values.reset_index(drop=True)
    if not is_vector(values):
        raise InputError(f"{name!r} must be a column name or have one value per row, not be {values!r}.")
    if np.ma.isMaskedArray(values) and values.ndim == 1:
        return pd.Series(values)
    if getattr(values, "ndim", 1) == 2 or _library(values) == "polars":
        try:
            matrix = pd.DataFrame(np.asarray(values)).to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"The matrix {name!r} must be numeric: {error}.") from None
        return pd.Series(matrix[:, 0]) if matrix.shape[1] == 1 else matrix
    return pd.Series(values)


def is_missing(column: Column) -> BoolArray:
    """Mark the rows with a missing value."""
    if isinstance(column, np.ndarray):
        return np.asarray(np.isnan(column).any(axis=1))
    if column.dtype.kind == "f":  # A nullable column can hold NaN beside pd.NA.
        return np.isnan(column.array.to_numpy(float, na_value=np.nan))
    return np.asarray(column.array.isna())


def is_blank(column: Column | pd.Index) -> BoolArray:
    """Mark the rows with empty text, which is how Stata, SAS and spreadsheets hold a missing label."""
    if isinstance(column, np.ndarray) or column.dtype.kind not in "OUS":
        return np.zeros(len(column), bool)
    try:
        labels = column.unique().tolist()
    except TypeError:  # Lists, which an expression may yet turn into numbers.
        labels = []
    blanks = [
        label
        for label in labels
        if (isinstance(label, str) and not label[:1].isalnum() and not visible_text(label))
        or (isinstance(label, bytes) and not label.strip())
    ]
    return np.asarray(column.isin(blanks), bool) if blanks else np.zeros(len(column), bool)


def take(column: Column, rows: BoolArray | IntArray | None) -> Column:
    """Keep the marked rows; None keeps all."""
    if rows is None:
        return column
    return column[rows] if isinstance(column, np.ndarray) else column.iloc[rows].reset_index(drop=True)


def simplify(column: Column) -> Column:
    """Copy a complete column into floats, integers, booleans, a categorical, dates or objects."""
    if isinstance(column, np.ndarray) or isinstance(column.dtype, pd.CategoricalDtype):
        return column.copy()
    kind = column.dtype.kind
    if kind == "O" and not isinstance(column.dtype, pd.StringDtype):
        found = pd.api.types.infer_dtype(column.to_numpy(object))
        kind = "f" if found in _NUMERIC_OBJECTS else {"integer": "u", "boolean": "b"}.get(found, "O")
    if kind in "Mm":
        return pd.Series(as_dates(column), copy=True)
    target: type = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}.get(kind, object)
    if kind == "u" and len(column) and not -(2**63) <= int(column.min()) <= int(column.max()) < 2**63:
        if column.min() >= 0 and int(column.max()) < 2**64:
            target = np.uint64
        else:  # Integers that floats cannot tell apart are labels.
            target = np.float64 if column.astype(float).nunique() == column.nunique() else object
    return pd.Series(column.to_numpy(target, copy=True), dtype=target, copy=False)


def encode_levels(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Return each row's code and the observed levels: sorted, or in category order for a categorical."""
    # pandas' sort of the levels takes many times as long as these two ways, which the usual labels allow.
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        values, codes = np.unique(column.to_numpy(), return_inverse=True)
        return codes.astype(np.int64, copy=False), pd.Index(values)
    if isinstance(column.dtype, pd.StringDtype) and len(column) <= _FEW_ROWS:
        labels = column.tolist()
        if all(isinstance(label, str) for label in labels):
            positions = {label: position for position, label in enumerate(sorted(set(labels)))}
            codes = np.array([positions[label] for label in labels], np.int64)
            return codes, pd.Index(list(positions), dtype=column.dtype)
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        codes, levels = pd.factorize(column.map(str), sort=True)
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.categories[levels.codes]
    return codes.astype(np.int64, copy=False), levels


def listing(values: Iterable[object], most: int = 5) -> str:
    """Quote the first few of `values`."""
    values = values.tolist() if hasattr(values, "tolist") else list(values)
    more = f" and {len(values) - most} more" if len(values) > most else ""
    return ", ".join(map(repr, values[:most])) + more


class Table:
    """A pandas, polars or Dask frame, an Arrow table, a mapping of arrays, or nothing, read by column."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        if _library(data) == "polars" and hasattr(data, "collect"):
            data = data.collect()
        elif _library(data) in _DASK:
            data = data.compute()
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        self._data = data
        self._argument = argument
        self.index: pd.Index | None = data.index if isinstance(data, pd.DataFrame) else None
        self.n_rows: int | None = None
        self.notes: list[Note] = []
        self.names: list[Hashable]
        if data is None or isinstance(data, Mapping):
            self.names = list(data or ())
        elif isinstance(data, pd.DataFrame):
            self.names, self.n_rows = data.columns.tolist(), len(data)
        elif hasattr(data, "column_names") or hasattr(data, "columns"):
            self.names = list(data.column_names if _library(data) == "pyarrow" else data.columns)
            self.n_rows = len(data)
        else:
            raise InputError(
                f"{argument} must be a pandas or polars data frame, an Arrow table or a dict of arrays, "
                f"not a {type(data).__name__}."
                + " Read the file first, as with pandas.read_csv."
                * isinstance(data, str | PathLike)
            )

    def unknown(self, name: object) -> InputError:
        """Return the error for a column that does not exist."""
        hint = suggestion(name, self.names) or (
            f" Its columns are {listing(self.names, 12)}." if self.names else ""
        )
        if self._data is None:
            return InputError(f"{name!r} is not defined, and no data was given to look it up in.")
        return InputError(f"{self._argument} has no column {name!r}.{hint}")

    def read(self, name: Hashable) -> Column:
        """Return the column called `name`; an index level of that name will do."""
        if name in self.names:
            if self.names.count(name) > 1:
                raise InputError(
                    f"{self._argument} has several columns named {name!r}; rename or drop all but one."
                )
            values = self._data[name]
            return self.adopt(values.to_pandas() if name in self._pandas_categoricals() else values, name)
        if self.index is not None and name is not None and name in self.index.names:
            return self.adopt(self.index.get_level_values(name), name)
        raise self.unknown(name)

    def _pandas_categoricals(self) -> list[str]:
        """List the columns of an Arrow table whose levels have the order that they were given in pandas."""
        described = self._data.schema.pandas_metadata if _library(self._data) == "pyarrow" else None
        columns = described["columns"] if described else []
        return [column["name"] for column in columns if column["pandas_type"] == "categorical"]

    def note_variable(self, name: str, value: object) -> None:
        """Warn if the caller's variable `name` is used while the data has a column of nearly that name."""
        headers = [header for header in self.names if isinstance(header, str)]
        per_row = is_vector(value) and isinstance(value, Sized) and len(value) == self.n_rows
        # A constant k beside a column K, or x1 beside x.1, is no slip, so there only spaces count.
        keys = plain_labels([name, *headers]) if per_row else [name, *map(visible_text, headers)]
        wanted, *others = (re.sub(r"[\W_]", "", key) if per_row else key for key in keys)
        for header in (header for header, key in zip(headers, others, strict=True) if key == wanted):
            if not (
                per_row
                and np.array_equal(np.asarray(value).astype(str), np.asarray(self._data[header]).astype(str))
            ):
                message = (
                    f"{self._argument} has no column {name!r}, so your variable of that name is used, and "
                    f"not the column {header!r}. If you meant the column, rename it or write {quote(header)}."
                )
                self.notes.append(Note(message, "DataWarning"))

    def quoting_advice(self, text: str) -> str:
        """If `text` holds the name of a column that needs backticks, and has none, say so."""
        odd = (
            name
            for name in self.names
            if isinstance(name, str) and not re.fullmatch(r"\s*[^\W\d][\w.]*\s*|[\W\d]*", name)
        )
        for name in sorted(odd, key=len, reverse=True):
            if re.search(rf"""(?<![\w`"']){re.escape(name.strip())}(?![\w`"'])""", text):
                return f" To name the column {name!r} in a formula, write it in backticks: {quote(name)}."
        return ""

    def has(self, name: Hashable) -> bool:
        """Tell whether `read` would find `name`."""
        return name in self.names or (self.index is not None and name in self.index.names)

    def adopt(self, values: object, name: object) -> Column:
        """Line `values` up with the rows: a pandas object by its index, anything else by position."""
        if _library(values) in _DASK:
            values = getattr(values, "compute", lambda: values)()
        if isinstance(values, pd.Series | pd.DataFrame) and self.n_rows in (None, len(values)):
            if self.index is None:
                self.index = values.index
            elif not values.index.equals(self.index):
                found = values.index.get_indexer(self.index) if values.index.is_unique else np.array([-1])
                if (found < 0).any():
                    raise InputError(
                        f"The index of {name!r} does not match that of the data. Reindex it, or pass "
                        "its .to_numpy() to match rows by position."
                    )
                values = values.iloc[found]
        column = as_column(values, name)
        if self.n_rows is None:
            self.n_rows = len(column)
        if len(column) != self.n_rows:
            raise InputError(f"{name!r} has {len(column)} values, but the data has {self.n_rows} rows.")
        return column

    def row_labels(self, rows: BoolArray | None) -> pd.Index:
        """Return the caller's index at the marked rows; None means all."""
        index = pd.RangeIndex(self.n_rows or 0) if self.index is None else self.index
        return index.copy() if rows is None else index[rows]
