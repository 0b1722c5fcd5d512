"""Dates and durations as numbers, whatever type and resolution they are held in."""

import re

import numpy as np
import pandas as pd

from qmixed.exceptions import InputError
from qmixed.records import FloatArray

_DAY = np.timedelta64(1, "D")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")


def as_dates(column: pd.Series) -> pd.Series | None:
    """Return `column` as pandas' own dates or durations, or None if it holds neither."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    found = pd.api.types.infer_dtype(column) if column.dtype == object else ""
    if found == "period":
        return as_dates(column.infer_objects()) if len(set(map(type, column))) == 1 else None
    if column.dtype.kind == "m" or found.startswith("timedelta"):
        return pd.to_timedelta(column.astype(object) if isinstance(column.dtype, pd.ArrowDtype) else column)
    if found.startswith("date") or (isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "M"):
        values = column.astype(object)
        return pd.to_datetime(
            values, utc=len({getattr(value, "tzinfo", None) for value in values} - {None}) > 1
        )
    return column if column.dtype.kind == "M" else None


def to_days(dates: pd.Series) -> pd.Series:
    """Count the days of a duration or, as R does, those of a date since 1 January 1970."""
    if dates.dtype.kind == "M":
        dates = dates if dates.dt.tz is None else dates.dt.tz_convert(None)
        return pd.Series((dates.to_numpy() - np.datetime64(0, "D")) / _DAY, dates.index)
    return pd.Series(dates.to_numpy() / _DAY, dates.index)


def to_calendar_steps(dates: pd.Series) -> FloatArray:
    """Count months if all dates fall on one day of the month or at its end, and otherwise local seconds."""
    if dates.dtype.kind == "M":
        dates = dates.dt.tz_localize(None)
        at_end = dates.dt.is_month_end
        days = dates.dt.day[~at_end]
        # The 30th of each month is the 28th in February.
        monthly = days.nunique() <= 1 and not (dates.dt.day[at_end] > days.max()).any()
        if monthly and (dates - dates.dt.normalize()).nunique() == 1:
            return (12 * dates.dt.year + dates.dt.month).to_numpy(float)
        dates = dates - dates.min()
    return dates.to_numpy() / np.timedelta64(1, "s")


def conform(column: pd.Series, fitted: pd.Series, name: object) -> pd.Series:
    """Give new dates the type, zone and resolution of the `fitted` column, so that they mean the same."""
    model = as_dates(fitted.iloc[:1])
    dates = as_dates(column)
    if model is None:
        if dates is not None and fitted.dtype.kind in "fiub":
            raise InputError(f"{name!r} was numeric in the fit, but now holds dates or durations.")
        return column
    if dates is None and all(isinstance(value, str) and _ISO_DATE.fullmatch(value) for value in column):
        try:
            dates = pd.to_datetime(column, format="ISO8601")
        except ValueError:
            dates = None
    if dates is None and isinstance(column.dtype, pd.CategoricalDtype):
        dates = as_dates(column.astype(object))
    if dates is None or dates.dtype.kind != model.dtype.kind:
        raise InputError(
            f"{name!r} held {'dates' if model.dtype.kind == 'M' else 'durations'} in the fit, but now holds "
            f"{column.iloc[0]!r}. Convert it with pandas.to_datetime or pandas.to_timedelta."
        )
    if dates.dtype.kind == "M":
        zone = model.dt.tz
        dates = dates.dt.tz_localize(zone) if dates.dt.tz is None else dates.dt.tz_convert(zone)
    first = fitted.iloc[0]
    if isinstance(first, pd.Period):
        return dates.dt.to_period(first.freq).astype(object)
    if fitted.dtype == object:
        return dates.astype(object) if hasattr(first, "hour") or dates.dtype.kind == "m" else dates.dt.date
    return dates.dt.as_unit(model.dt.unit)
