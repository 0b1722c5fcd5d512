"""The columns that ``y ~ .`` leaves out, because an argument gives them another role."""

from collections.abc import Container, Hashable, Iterator, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from qmixed.design import columns as col
from qmixed.design.censoring import read_censoring
from qmixed.design.tokens import quote
from qmixed.exceptions import InputError
from qmixed.records import Note


def copied_columns(table: col.Table, arguments: Mapping[str, object]) -> Iterator[Hashable]:
    """Yield the columns that these arguments name or repeat; nothing is read until a dot asks."""
    for role, value in arguments.items():
        if isinstance(value, str):
            yield value
        elif col.is_vector(value) and np.shape(value) == (table.n_rows,):  # type: ignore[call-overload]
            given = pd.Series(table.adopt(value, role))
            if role in ("weights", "offset") and given.nunique() == 1:
                continue  # Equal weights are no copy of a column of ones.
            for name in table.names:
                with suppress(InputError, TypeError, ValueError):  # A column that cannot hold this role.
                    own = table.read(name)
                    own = read_censoring(np.asarray(own), table) if role == "censored" else own
                    if _same(given, pd.Series(own)):
                        yield name


def _same(first: pd.Series, second: pd.Series) -> bool:
    present = ~col.is_missing(first)
    return np.array_equal(present, ~col.is_missing(second)) and np.array_equal(
        np.asarray(first)[present], np.asarray(second)[present]
    )


def derived_notes(arguments: Mapping[str, object], in_dot: Container[Hashable]) -> list[Note]:
    """Point out a covariate from the dot after which an argument is named, as ``np.log(data.t)`` is."""
    return [
        Note(
            f"The argument {role} seems to be computed from {name!r}, which the dot also makes a covariate. "
            f"Write . - {quote(name)} to leave it out, or . + {quote(name)} to keep it.",
            "DataWarning",
        )
        for role, value in arguments.items()
        if isinstance(name := getattr(value, "name", None), str) and name in in_dot
    ]
