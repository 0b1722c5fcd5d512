"""Reading back a time, whose zone a file holds as the text that its library prints."""

import datetime
import re
from contextlib import suppress

import pandas as pd

_DATEUTIL_FILE = re.compile(r"tzfile\('(?:.*/zoneinfo[^/]*/)?(.*)'\)")
_DATEUTIL_NAMES = {"tzutc()": "dateutil/UTC", "tzlocal()": "tzlocal()"}


def timestamp(text: str, zone: str | None) -> pd.Timestamp:
    """Return the instant `text` in its zone or, if this machine knows none by that name, at its offset."""
    instant = pd.Timestamp(text)
    if zone is None:
        return instant
    name = (
        f"dateutil/{found[1]}"
        if (found := _DATEUTIL_FILE.fullmatch(zone))
        else _DATEUTIL_NAMES.get(zone, zone)
    )
    with suppress(LookupError, ValueError, OSError):
        # A fixed offset may bear the name of a zone that has another.
        if (local := instant.tz_convert(name)).utcoffset() == instant.utcoffset():
            return local
    is_name = "(" not in zone
    return instant.tz_convert(datetime.timezone(instant.utcoffset(), *[zone] * is_name))


def time_index(labels: pd.Index, unit: str) -> pd.DatetimeIndex:
    """Return an index of zoned times in their one zone, or in UTC if that of some could not be found."""
    zones = {str(label.tz): label.tz for label in labels if label is not None}
    offsets = {label.utcoffset() for label in labels if label is not None}
    zone = next(iter(zones.values()), None)
    if len(zones) != 1 or (isinstance(zone, datetime.timezone) and len(offsets) > 1):
        fixed = len(offsets) == 1
        zone = datetime.timezone(offsets.pop()) if fixed else datetime.UTC
    return pd.to_datetime(labels, utc=True).tz_convert(zone).as_unit(unit)
