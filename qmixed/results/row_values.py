"""How the values given to a method of a predictive distribution are matched to its rows."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.exceptions import InputError, UsageWarning, warn
from qmixed.records import FloatArray


def _aligned(given: pd.Series, index: pd.Index) -> pd.Series:
    """Put a Series into the order of `index`, unless its labels are only positions."""
    if given.index.equals(index):
        return given
    if given.index.is_unique and given.index.nlevels == index.nlevels:
        found = given.index.get_indexer(index) >= 0
        if found.all() and index.is_unique:
            return given.reindex(index)
    else:
        found = np.zeros(0, bool)
    if given.name is None and given.index.equals(pd.RangeIndex(len(given))):
        return given
    if len(given) == len(index):
        warn(
            "The index of the Series is not that of the rows, so its values are taken in their order. If "
            "that is right, pass its .to_numpy().",
            UsageWarning,
        )
        return given
    if not (found.any() and index.is_unique):
        raise InputError(
            f"The {len(given)} values of the Series cannot be matched to the {len(index)} rows by its index, "
            "whose labels repeat or are others. Give the table an index without repeats, with "
            "reset_index(drop=True), before it is used."
        )
    return given.reindex(index)


def read_values(given: ArrayLike, index: pd.Index, are_shares: bool) -> tuple[FloatArray, bool]:
    """Return the values, and whether they are a list that gives every row a column for each entry."""
    if isinstance(given, pd.Series):
        given = _aligned(given, index)
    try:
        values = (
            given.to_numpy(float, na_value=np.nan)
            if isinstance(given, pd.Series)
            else np.asarray(given, float)
        )
        if values.ndim > 1 and values.shape[-1] not in (1, len(index)):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"Give a number, a list of numbers, or one number for each of the {len(index)} rows."
        ) from None
    is_list = isinstance(given, list | tuple)
    if values.ndim != 1 or (are_shares and is_list):
        return values, values.ndim == 1
    if len(values) == len(index):
        return values, False
    # With one row, a list can mean nothing else.
    if not (is_list and len(index) == 1):
        remedy = (
            "For a table of quantiles, whatever the number of rows, call quantiles(taus)."
            if are_shares
            else "To try every value on every row, pass them as a column, np.c_[values]; to match them to "
            "the rows by index, pass a Series."
        )
        warn(
            f"The {len(values)} values are not one for each of the {len(index)} rows, so each gives a "
            f"column; with {len(values)} rows, each would go with one row. {remedy}",
            UsageWarning,
        )
    return values, True
