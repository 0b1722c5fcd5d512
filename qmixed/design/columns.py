"""Reading columns from whatever table the user brings, in the few types that formulas understand."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qmixed.exceptions import InputError, suggestion
from qmixed.records import IntArray, Note

#: A Series with a default index, or a 2-D array for a matrix named in a formula.
Column = Any

_NUMBER_LIKE = re.compile(r"\s*[<>≤≥~]?=?\s*[-+−$€£]?\s*(\d[\d\s.,']*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")  # noqa: RUF001
_NUMERIC_OBJECTS = {"floating", "mixed-integer-float", "decimal", "empty"}


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_vector(value: object) -> bool:
    """Tell whether `value` could hold one entry per row."""
    if isinstance(value, np.ndarray):
        return value.ndim in (1, 2)
    if _library(value) in ("polars", "pyarrow"):
        return hasattr(value, "__len__")
    return isinstance(
        value, pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray | list | tuple | range
    )


def as_column(values: Any, name: object) -> Column:
    """Wrap `values`, keeping their type."""
    if _library(values) == "polars" and hasattr(values, "dtype"):
        # Only an Enum states an order of its levels.
        levels = values.dtype.categories.to_list() if type(values.dtype).__name__ == "Enum" else None
        if levels is not None:
            values = pd.Categorical(values.to_list(), levels)
        elif values.dtype.is_integer() and values.has_nulls():
            values = pd.array(values.to_list(), "Int64")
        else:
            values = values.to_numpy()
    elif _library(values) == "pyarrow":
        values = values.to_pandas(integer_object_nulls=True)
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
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


def gaps(column: Column) -> Any:
    """Mark the rows with a missing value."""
    if isinstance(column, np.ndarray):
        return np.isnan(column).any(axis=1)
    if column.dtype.kind == "f":  # A nullable column can hold NaN beside pd.NA.
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    return np.asarray(column.isna())


def take(column: Column, rows: Any) -> Column:
    """Keep the marked rows; None keeps all."""
    if rows is None:
        return column
    return column[rows] if isinstance(column, np.ndarray) else column[rows].reset_index(drop=True)


def simplify(column: Column) -> Column:
    """Copy a column without gaps into float64, int64, bool, a categorical, dates, or text as objects."""
    if isinstance(column, np.ndarray):
        return column.copy()
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.copy()
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return as_column(column.array.__arrow_array__(), "")
    kind = dtype.kind
    if kind == "O" and not isinstance(dtype, pd.StringDtype):
        found = pd.api.types.infer_dtype(column.to_numpy(object))
        kind = "f" if found in _NUMERIC_OBJECTS else {"integer": "i", "boolean": "b"}.get(found, "O")
    if kind in "Mm":
        return pd.Series(
            pd.to_datetime(column.to_numpy()) if kind == "M" else pd.to_timedelta(column.to_numpy())
        )
    target = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}.get(kind, object)
    return pd.Series(column.to_numpy(target, copy=True), dtype=target, copy=False)


def encode_levels(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Return each row's code and the observed levels: sorted, or in category order for a categorical."""
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        codes, levels = pd.factorize(column.map(str), sort=True)
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.categories[levels.codes]
    return codes.astype(np.int64, copy=False), levels


def listing(values: Any, most: int = 5) -> str:
    """Quote the first few of `values`."""
    values = values.tolist() if hasattr(values, "tolist") else list(values)
    more = f" and {len(values) - most} more" if len(values) > most else ""
    return ", ".join(map(repr, values[:most])) + more


def numbers_as_text(column: pd.Series) -> str | None:
    """If a text column is mostly numbers, say which values keep it from being numeric."""
    counts = column.value_counts(sort=False)
    texts = [str(value) for value in counts.index]
    numeric = np.array([_NUMBER_LIKE.fullmatch(text) is not None for text in texts])
    by_rows = counts.to_numpy()[numeric].sum() > len(column) / 2
    if not (by_rows or (numeric.sum() >= 5 and numeric.mean() > 0.5)):
        return None
    offending = [
        text
        for text, value in zip(texts, pd.to_numeric(texts, errors="coerce"), strict=True)
        if np.isnan(value)
    ]
    if offending:
        return f"holds numbers as text, because of values such as {listing(offending)}"
    return f"holds numbers as text, such as {listing(texts)}"


def lookalike_notes(levels: Any, what: str) -> list[Note]:
    """Point out labels that differ only by case or surrounding spaces."""
    if levels.dtype.kind not in "OU":
        return []
    first: dict[str, str] = {}
    pairs = [
        f"{twin!r} and {level!r}"
        for level in levels.tolist()
        if isinstance(level, str) and (twin := first.setdefault(level.strip().casefold(), level)) != level
    ]
    if not pairs:
        return []
    message = (
        f"{what} differ only by case or surrounding spaces, and count as different: {'; '.join(pairs[:3])}."
    )
    return [Note(message, "DataWarning")]


class Table:
    """A pandas or polars frame, an Arrow table, a mapping of arrays, or nothing; read a column at a time."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        if _library(data) == "polars" and hasattr(data, "collect"):
            data = data.collect()
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        self._data = data
        self._argument = argument
        self.index: pd.Index | None = data.index if isinstance(data, pd.DataFrame) else None
        self.n_rows: int | None = None
        self.names: list[Any]
        if data is None or isinstance(data, Mapping):
            self.names = list(data or ())
        elif hasattr(data, "column_names") or hasattr(data, "columns"):
            self.names = list(data.column_names if _library(data) == "pyarrow" else data.columns)
            self.n_rows = len(data)
        else:
            raise InputError(
                f"{argument} must be a pandas or polars data frame, an Arrow table or a dict of arrays, "
                f"not a {type(data).__name__}."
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
            return self.adopt(self._data[name], name)
        if self.index is not None and name is not None and name in self.index.names:
            return self.adopt(self.index.get_level_values(name), name)
        raise self.unknown(name)

    def has(self, name: Hashable) -> bool:
        """Tell whether `read` would find `name`."""
        return name in self.names or (self.index is not None and name in self.index.names)

    def adopt(self, values: Any, name: object) -> Column:
        """Line `values` up with the rows: a pandas object by its index, anything else by position."""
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

    def row_labels(self, rows: Any) -> pd.Index:
        """Return the caller's index at the marked rows; None means all."""
        index = pd.RangeIndex(self.n_rows or 0) if self.index is None else self.index
        return index if rows is None else index[rows]
