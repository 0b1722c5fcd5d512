"""How the values given to a method of a predictive distribution are matched to its rows."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.exceptions import InputError, UsageWarning, warn
from qmixed.records import FloatArray

_EVERY_VALUE = "To try every value on every row, pass them as a column, np.c_[values]."


def _aligned(given: pd.Series, index: pd.Index, are_shares: bool) -> pd.Series:
    """Put a Series into the order of `index`, unless it is only a list of values or has other labels."""
    labels = given.index
    if labels.equals(index):
        return given
    comparable = labels.is_unique and index.is_unique and labels.nlevels == index.nlevels
    comparable = comparable and (labels.dtype.kind == "f") == (index.dtype.kind == "f")
    n_found = np.count_nonzero(labels.get_indexer(index) >= 0) if comparable else 0
    is_list = given.name is None and labels.equals(pd.RangeIndex(len(given)))
    if len(given) == len(index):
        if n_found < len(index) and not is_list:
            warn(
                "The index of the Series is not that of the rows, so its values are taken in their order. If "
                "that is right, pass its .to_numpy().",
                UsageWarning,
            )
        return given.reindex(index) if n_found == len(index) else given
    if is_list or are_shares or n_found < min(len(given), len(index)):
        return given
    if n_found < len(index):
        warn(
            f"By its index, the Series has a value for only {n_found} of the {len(index)} rows, and the "
            f"others give NaN. {_EVERY_VALUE}",
            UsageWarning,
        )
    return given.reindex(index)


def read_values(given: ArrayLike, index: pd.Index, are_shares: bool) -> tuple[FloatArray, bool]:
    """Return the values, and whether they are a list that gives every row a column for each entry."""
    if isinstance(given, pd.Series):
        given = _aligned(given, index, are_shares)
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
            else f"{_EVERY_VALUE} To match them to the rows, pass a column of a table whose index has no "
            "repeats."
        )
        warn(
            f"The {len(values)} values are not one for each of the {len(index)} rows, so each gives a "
            f"column; with {len(values)} rows, each would go with one row. {remedy}",
            UsageWarning,
        )
    return values, True
