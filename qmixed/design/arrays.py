"""The statsmodels way of giving a model, by arrays, rewritten as a table and formulas."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.design.columns import Table
from qmixed.design.dates import as_dates, to_days
from qmixed.design.tokens import quote
from qmixed.exceptions import InputError


class ArrayTable(dict[Hashable, ArrayLike]):
    """Columns by name. Those in `day_columns` were given as dates or durations, and hold days."""

    day_columns: tuple[str, ...] = ()


def _numeric_frame(values: object, argument: str) -> tuple[pd.DataFrame, list[bool]]:
    """Return `values` as floats, and whether each column held dates."""
    try:
        if type(values).__module__.startswith(("polars", "pyarrow")):  # numpy would make numbers of dates.
            table = Table(values) if hasattr(values, "columns") else Table({"": values})
            values = {position: table.read(name) for position, name in enumerate(table.names)}
        frame = pd.DataFrame(values).copy(deep=False)
        dates = [as_dates(column) for _, column in frame.items()]
        for position, column in enumerate(dates):
            if column is not None:
                frame.isetitem(position, to_days(column).to_numpy())
        numbers = pd.DataFrame(frame.to_numpy(float, na_value=np.nan), frame.index, frame.columns)
        return numbers, [column is not None for column in dates]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{argument} must be a numeric vector or matrix ({error}); for factors use from_formula."
        ) from None


def table_from_arrays(endog: object, exog: object, exog_re: object = None) -> tuple[ArrayTable, str, str]:
    """Return a table, the fixed formula and the random terms. No intercept is added to either matrix.

    Unnamed columns are called ``y``, ``const``, ``x1``, ... and ``z1``, ...; a column of `exog_re` that
    repeats one of `exog` shares its name. Without `exog_re` there is a random intercept.
    """
    table = ArrayTable()

    def add(values: object, argument: str, prefix: str) -> list[str]:
        frame, dated = _numeric_frame(values, argument)
        indexed = isinstance(values, pd.Series | pd.DataFrame)
        names: list[str] = []
        for (label, column), is_dated in zip(frame.items(), dated, strict=True):
            twins = (name for name, known in table.items() if np.array_equal(known, column, equal_nan=True))
            twin = next(twins, None) if argument == "exog_re" else None
            if isinstance(label, str):
                name = label
            elif twin is not None or argument == "endog":
                name = str(twin or "y")
            else:
                name = "const" if (column == 1).all() else f"{prefix}{len(names) + ('const' not in names)}"
            while name in table and name != twin:
                name += "_"
            table[name] = column if indexed else column.to_numpy()
            names.append(name)
            table.day_columns += (name,) * is_dated
        return [quote(name) for name in names]

    response = add(endog, "endog", "y")
    if len(response) != 1:
        raise InputError(f"endog must be one column, but has {len(response)}.")
    fixed = " + ".join(["0", *add(exog, "exog", "x")])
    random = "1" if exog_re is None else " + ".join(["0", *add(exog_re, "exog_re", "z")])
    return table, f"{response[0]} ~ {fixed}", f"~{random}"
