"""Which responses are known only to lie below or above a limit."""

import numpy as np
import pandas as pd

from qmixed.design import columns as col
from qmixed.exceptions import InputError

_SIDES: dict[object, float] = {
    "left": -1,
    "none": 0,
    "right": 1,
    -1: -1,
    0: 0,
    1: 1,
    "-1": -1,
    "0": 0,
    "1": 1,
}
_CODES = "'left', 'none' and 'right', or -1, 0 and 1"


def read_censoring(censored: object, table: col.Table) -> pd.Series | np.ndarray:
    """Return -1, 0 or 1 for each row, or NaN where the code is missing, from a column's name or an array."""
    if isinstance(censored, str) and censored in _SIDES and not table.has(censored):
        raise InputError(
            f"censored must say of each row whether it is censored: name a column that holds {_CODES}."
        )
    column = table.read(censored) if isinstance(censored, str) else table.adopt(censored, "censored")
    if isinstance(column, np.ndarray):
        raise InputError("censored must be one column.")
    codes, values = pd.factorize(column)
    if pd.api.types.infer_dtype(values) == "boolean":
        raise InputError(
            "censored holds True and False, which do not say on which side. Write, for example, "
            "np.where(below_limit, 'left', 'none')."
        )
    keys = [value.strip().lower() if isinstance(value, str) else value for value in values]
    if unknown := [value for value, key in zip(values, keys, strict=True) if key not in _SIDES]:
        raise InputError(f"censored has the unknown codes {col.listing(unknown)}; use {_CODES}.")
    sides = np.array([*(_SIDES[key] for key in keys), np.nan])[codes]
    return sides if table.index is None else pd.Series(sides, table.index)
