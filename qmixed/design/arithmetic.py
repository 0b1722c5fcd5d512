"""R's functions of numbers, where numpy's or Python's of the same name read their arguments otherwise."""

import builtins
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qmixed.exceptions import InputError
from qmixed.records import FloatArray

# numpy's names for Hyndman and Fan's nine types.
_QUANTILE_TYPES = (
    "inverted_cdf", "averaged_inverted_cdf", "closest_observation", "interpolated_inverted_cdf", "hazen",
    "weibull", "linear", "median_unbiased", "normal_unbiased",
)  # fmt: skip


def flag(value: Any, name: str) -> bool:
    """Read an option that is TRUE or FALSE; the caller's own variable ``F`` may be anything."""
    if np.ndim(value) or value not in (True, False):
        raise InputError(f"{name} must be TRUE or FALSE.")
    return bool(value)


def combine(*values: Any) -> NDArray:
    """R's ``c``: one flat array, since a list would repeat where it is multiplied."""
    flat = [item for value in values for item in (np.ravel(value).tolist() if np.ndim(value) else [value])]
    return np.array(flat, None if all(np.isreal(item) and item is not None for item in flat) else object)


def sequence(
    start: float, to: float, by: float | None = None, length_out: int | None = None
) -> FloatArray | NDArray[np.int64]:
    """R's ``seq``, which includes its end."""
    if length_out is not None:
        if by is not None:
            raise InputError("seq() takes by or length.out, not both.")
        return np.linspace(start, to, length_out)
    by = (1 if to >= start else -1) if by is None else by
    if not by or not 0 <= (steps := (to - start) / by) <= 1e6:
        raise InputError(f"seq() cannot go from {start:g} to {to:g} by {by:g}.")
    return (np.minimum if by > 0 else np.maximum)(start + by * np.arange(int(steps + 1e-10) + 1), to)


def log(x: FloatArray, base: float | None = None) -> FloatArray:
    """R's ``log``."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def ifelse(test: ArrayLike, yes: ArrayLike, no: ArrayLike) -> NDArray:
    """R's ``ifelse``, which is undefined where its test is."""
    chosen, test = np.where(test, yes, no), np.asarray(test)
    undefined = test.dtype.kind == "f" and chosen.dtype.kind in "fiub" and np.isnan(test).any()
    return np.where(np.isnan(test), np.nan, chosen) if undefined else chosen


def round_as_r(x: Any, digits: int | None = None, ndigits: int | None = None) -> Any:
    """R's ``round``: the nearer of the two candidates, where numpy rounds the product with a power of ten."""
    digits = ndigits if digits is None else digits
    if not np.ndim(x) and digits is None:
        return round(x)
    if not digits or digits < 0 or digits > 15 or np.asarray(x).dtype.kind != "f":
        return np.round(x, digits or 0)
    unit, values = 10.0**digits, np.asarray(x)
    steps = np.floor(values * unit)
    down, up = steps / unit, np.ceil(values * unit) / unit
    below, above = values - down, up - values
    rounded = np.where((below < above) | ((below == above) & (steps % 2 == 0)), down, up)
    return pd.Series(rounded, x.index) if isinstance(x, pd.Series) else rounded[()]


def _by_row(pairwise: np.ufunc, skipping: str) -> Callable[..., NDArray]:
    def extreme(*values: ArrayLike, na_rm: bool = False) -> NDArray:
        if flag(na_rm, "na.rm"):
            raise InputError(
                "na.rm=TRUE cannot keep a row with a missing value, since such rows are dropped first. "
                f"Leave it out, or make a column with np.{skipping}(data.a, data.b)."
            )
        return reduce(pairwise, values)  # type: ignore[arg-type,return-value]

    return extreme


def _present(x: Any, na_rm: object) -> Any:
    return np.asarray(x)[~np.asarray(pd.isna(x))] if flag(na_rm, "na.rm") else x


def _over_all(name: str) -> Callable[..., Any]:
    """Return R's ``max``, ``min`` or ``sum`` of all the arguments, or Python's if none is a column."""

    def total(*values: Any, na_rm: bool = False, **options: Any) -> Any:
        columns = [value for value in values if isinstance(value, pd.Series | np.ndarray)]
        if options or not columns or any(column.dtype.kind not in "fiub" for column in columns):
            return getattr(builtins, name)(*values, **options)
        return getattr(np, name)(_present(np.concatenate([np.ravel(value) for value in values]), na_rm))

    return total


def _range(*values: Any, na_rm: bool = False) -> NDArray | range:
    if not any(map(np.ndim, values)):
        return range(*values)
    found = _present(combine(*values), na_rm)
    return np.array([found.min(), found.max()])


def _mean(x: Any, trim: float = 0, na_rm: bool = False, **options: Any) -> Any:
    x = _present(x, na_rm)
    if np.ndim(trim) or not 0 <= trim <= 0.5:
        raise InputError("mean() takes one column, and a trim from 0 to 0.5. For each row write (a + b) / 2.")
    if trim:
        cut = min(int(np.size(x) * trim), (np.size(x) - 1) // 2)
        x = np.sort(np.ravel(x))[cut : np.size(x) - cut]
    return np.mean(x, **options)


def _median(x: Any, na_rm: bool = False, **options: Any) -> Any:
    return np.median(_present(x, na_rm), **options)


def _quantile(
    x: Any,
    probs: ArrayLike = (0, 0.25, 0.5, 0.75, 1),
    na_rm: bool = False,
    names: bool = True,
    type: int = 7,
    **options: Any,
) -> Any:
    if type not in range(1, 10):
        raise InputError("the type of a quantile is a whole number from 1 to 9.")
    return np.quantile(_present(x, na_rm), **{"q": probs, "method": _QUANTILE_TYPES[type - 1], **options})


def _variance(x: Any, *, na_rm: bool = False) -> float:
    return float(np.var(np.asarray(_present(x, na_rm), float), ddof=1))


#: The functions that give one value for a whole column, or a few.
SUMMARIES: dict[str, object] = {
    **{name: _over_all(name) for name in ("max", "min", "sum")},
    "range": _range,
    "mean": _mean,
    "median": _median,
    "quantile": _quantile,
    "var": _variance,
    "sd": lambda x, na_rm=False: np.sqrt(_variance(x, na_rm=na_rm)),
}

_FROM_NUMPY = (
    "exp", "sqrt", "log2", "log10", "log1p", "expm1", "sin", "cos", "tan", "tanh", "floor", "trunc", "sign",
)  # fmt: skip

#: The functions whose value in a row depends on that row alone.
ELEMENTWISE: dict[str, object] = {
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    "ceiling": np.ceil,
    "log": log,
    "round": round_as_r,
    "ifelse": ifelse,
    "pmin": _by_row(np.minimum, "fmin"),
    "pmax": _by_row(np.maximum, "fmax"),
}
