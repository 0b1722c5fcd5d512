"""Signs that a column is not what a formula takes it for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import date, time, timedelta

import numpy as np
import pandas as pd

from qmixed.records import FloatArray, Note

_NUMBER = r"[<>≤≥~]?=?\s*[-+−$€£]?\s*(?:\d[\d\s.,']*|[.,]\d+)(?:[eE][-+]?\d+)?"  # noqa: RUF001
_NUMBER_LIKE = re.compile(rf"\s*{_NUMBER}\s*%?\s*")
_QUANTITY = re.compile(rf"\s*{_NUMBER}\s*((?:[^\W\d_]|[°€£$]).*)|\s*([^\W\d_]+) -?\d+[.,]\d+\s*")
_MONTH, _DAY, _YEAR = r"(0?[1-9]|1[0-2])", r"(0?[1-9]|[12]\d|3[01])", r"(1[6-9]|20)\d\d"
_MONTH_NAME = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|nov(ember)?|dec(ember)?)\.?"
)
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?\s*(z|[a-z]{3,4}|[-+]\d\d(:?\d\d)?)?"
_DATES = (
    rf"{_YEAR}\s?[-/.年]\s?{_MONTH}\s?[-/.月]\s?{_DAY}[.日]?",
    rf"{_DAY}[-/.]\s?{_DAY}[-/.]\s?({_YEAR}|\d\d)",
    rf"{_YEAR}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(t\d{{4,6}}z?)?",
    rf"{_YEAR}([-/m]{_MONTH}|[- ]?q[1-4]|-?w\d\d?)|({_MONTH}[-/]|q[1-4][-/ ]){_YEAR}",
    rf"({_DAY}(st|nd|rd|th)?[-/. ]*|{_YEAR}[-/ ])?{_MONTH_NAME}[-/ ]*"
    rf"({_DAY}(st|nd|rd|th)?[-/, ]+)?({_YEAR}|\d\d?)",
    rf"{_DAY}[- ]?{_MONTH_NAME}|{_YEAR}[-/ ]{_MONTH_NAME}",
    rf"{_DAY}[-/. ]+(de )?[^\W\d]{{3,}}[-/. ]+(de )?{_YEAR}",  # A month in another language.
)
_DATE_LIKE = re.compile(rf"([^\W\d]+\.?,? )??({'|'.join(_DATES)})([,t: ]+{_CLOCK})?|(\d+ days?,? )?{_CLOCK}")
_DATE_TYPES = (date, time, timedelta, pd.Period, np.datetime64, np.timedelta64)
#: What a missing value becomes when a column is turned into text.
_MISSING_AS_TEXT = {"nan", "NaN", "<NA>", "NaT", "NULL", "#N/A", "."}
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff]")

_SAMPLED_LEVELS = 200
# Fewer doses, such as "10 mg" and "20 mg", are usually meant as a factor.
_MANY_LEVELS = 8
# Nines as in -99 or 999.9, with the 98, 997, 888 and 7777 that surveys add for other reasons.
_CODE = re.compile(r"9+[5-8]?(\.9+)?|88+|77+")
# How many ranges of the other values away a repeated one must lie: a code of 3 digits or more, a shorter one,
# and any other number.
_FAR_LONG, _FAR_SHORT, _FAR_ANY = 1, 2, 20


def visible_text(text: str) -> str:
    """Remove the spaces around `text`, and characters of no width."""
    return _INVISIBLE.sub("", text).strip()


def _spread(levels: pd.Index) -> list[object]:
    return levels[:: len(levels) // _SAMPLED_LEVELS + 1].tolist()


def _quoted(values: Iterable[object]) -> str:
    return ", ".join(repr(str(value)) for value in list(values)[:3])


def dates_as_levels(levels: pd.Index) -> str | None:
    """If most of these levels are dates or times, in any spelling, say so."""
    sample = _spread(levels)
    typed = [level for level in sample if isinstance(level, _DATE_TYPES)]
    written = [
        level for level in sample if isinstance(level, str) and _DATE_LIKE.fullmatch(level.strip().lower())
    ]
    if len(typed) + len(written) <= len(sample) / 2:
        return None
    return f"holds dates or times{' as text' * (not typed)}, such as {_quoted(typed or written)}"


def numbers_as_text(column: pd.Series) -> str | None:
    """If a text column is mostly numbers, say which values keep it from being numeric."""
    counts = column.value_counts(sort=False)
    texts = [str(value) for value in counts.index]
    numeric = np.array([_NUMBER_LIKE.fullmatch(text) is not None for text in texts])
    by_rows = counts.to_numpy()[numeric].sum() > len(column) / 2
    if not (by_rows or (numeric.sum() >= 5 and numeric.mean() > 0.5)):
        return None
    parsed = pd.to_numeric(texts, errors="coerce")
    offending = [text for text, value in zip(texts, parsed, strict=True) if np.isnan(value)]
    if offending:
        return f"holds numbers as text, because of values such as {', '.join(map(repr, offending[:5]))}"
    return f"holds numbers as text, such as {_quoted(texts)}"


def measurements_as_levels(levels: pd.Index) -> str | None:
    """If many levels are numbers with one unit, or text with decimals, say so."""
    texts = [str(level) for level in _spread(levels) if isinstance(level, str | float)]
    if len(texts) < _MANY_LEVELS:
        return None
    units = {text: found[1] or found[2] for text in texts if (found := _QUANTITY.fullmatch(text))}
    for unit, count in Counter(units.values()).most_common(1):
        if count > len(texts) / 2 and unit != "th":
            return f"holds numbers with a unit, such as {_quoted(units)}"
    if levels.dtype.kind == "f":  # A categorical of numbers was declared, so only very many are doubted.
        many = np.count_nonzero(levels % 1) > 3 * _MANY_LEVELS
        return f"holds measurements as categories, such as {_quoted(texts)}" if many else None
    numbers = [text for text in texts if _NUMBER_LIKE.fullmatch(text)]
    unlike_labels = [text for text in numbers if re.search(r"[.,%<$€£]", text)]
    if len(unlike_labels) > len(texts) / 2 or (
        len(texts) > len(numbers) - len(unlike_labels) > 3 * _MANY_LEVELS
    ):
        return f"holds numbers as text, such as {_quoted(unlike_labels or numbers)}"
    return None


def why_not_numeric(column: pd.Series) -> str | None:
    """Say what a column that looks like numbers or dates holds, and how to convert it."""
    levels = pd.Index(pd.unique(column.dropna().to_numpy(object)), dtype=object, tupleize_cols=False)
    if found := dates_as_levels(levels):
        return (
            f"{found}. Convert it with pandas.to_datetime, and then to a number, such as days since the start"
        )
    if found := numbers_as_text(column.astype(object)) or measurements_as_levels(levels):
        return f"{found}. Remove what is no part of a number, and convert it with pandas.to_numeric"
    return None


def plain_labels(labels: Iterable[object]) -> list[str]:
    """Write labels without what a reader would not count as a difference."""
    texts = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels]
    if not texts:
        return []
    # One long text, since a hundred thousand short ones would take most of a second.
    joined = "\0".join(text.replace("\0", "") for text in texts).casefold()
    if not joined.isascii():
        joined = _INVISIBLE.sub("", unicodedata.normalize("NFKC", joined)).replace("\u2019", "'")
    joined = " ".join(joined.split()).replace(" \0", "\0").replace("\0 ", "\0")
    return re.sub(r"(?<![\d.,])0+(?=\d)|(?<=\d)\.0+(?=\0|$)", "", joined).split("\0")


def _twins(labels: list[object], keys: list[str]) -> Iterator[str]:
    first: dict[str, int] = {}
    for position, key in enumerate(keys if len(set(keys)) < len(keys) else []):
        if (twin := first.setdefault(key, position)) != position:
            pair = labels[twin], labels[position]
            alike = len({unicodedata.normalize("NFC", repr(label)) for label in pair}) == 1
            yield " and ".join(map(ascii if alike else repr, pair))


def label_notes(levels: pd.Index, what: str) -> list[Note]:
    """Point out labels that were probably meant to be the same, or to be missing."""
    if levels.dtype.kind not in "OU":
        return []
    labels, messages = levels.tolist(), []
    keys = plain_labels(labels)
    pairs = list(_twins(labels, keys))
    if not pairs and any("." in key for key in keys[:_SAMPLED_LEVELS]):
        # A few such pairs, like 1.1 and 1.10, are the first and the tenth subject of a site.
        padded = list(_twins(labels, [re.sub(r"(\.\d+?)0+$", r"\1", key) for key in keys]))
        pairs = padded if len(padded) > len(labels) / 4 else []
    if pairs:
        messages.append(
            f"{what} differ only by case or surrounding spaces, or in how a number or an accent is written, "
            f"and count as different: {'; '.join(pairs[:3])}."
        )
    if written := sorted(_MISSING_AS_TEXT.intersection(labels)):
        messages.append(
            f"{what} include {_quoted(written)}, which counts as one of them. If it stands for a missing "
            "value, replace it by None."
        )
    return [Note(message, "DataWarning") for message in messages]


def coded_group_notes(labels: pd.Index, what: str) -> list[Note]:
    """Point out a group such as -999 among numbers that are not negative."""
    negative = labels[labels < 0] if labels.dtype.kind in "if" else []
    if len(negative) != 1 or not _is_code(negative[0]):
        return []
    message = (
        f"{what} include {negative[0]:g}, which counts as one group. If it is a code for a missing value, "
    )
    return [Note(f"{message}replace it by NaN.", "DataWarning")]


def _as_typed(value: float) -> str:
    """Write a number as it was typed, also if it has since been held in single precision."""
    return f"{value:.12g}" if value % 1 == 0 else f"{value:.7g}"


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(_as_typed(abs(value))) is not None or value in (-7, -8)


def _is_far(code: float, share: float, others: FloatArray) -> bool:
    low, high = others.min(), others.max()
    distance = max(low - code, code - high) / (high - low)
    if not _is_code(code):
        return distance > _FAR_ANY and share < 0.25 and len(np.unique(others)) >= 20
    if code < 0 <= low:
        return abs(code) > 10 or share < 0.25
    if abs(code) < 10:  # A last visit at 9 months is no code, but 9 beside a yes and a no is.
        return (low, high) in ((0, 1), (1, 2)) and share < 0.2 and len(np.unique(others)) == 2
    return distance > (_FAR_LONG if abs(code) > 100 else _FAR_SHORT)


def missing_codes(values: FloatArray) -> dict[float, int]:
    """Count the values that are repeated far from all others, as -999 for a missing value is."""
    low, high, some = values.min(), values.max(), values[:: len(values) // 1000 + 1]
    inner = np.unique(some[(low < some) & (some < high)])
    coded = any(_is_code(end) and not 0 < end < 10 for end in (low, high))
    if len(inner) > 2 and high - low < _FAR_ANY * np.ptp(inner) and not coded:
        return {}  # A few rows clear most columns.
    ends: dict[float, int] = {}
    for extreme in (np.min, np.max):
        for depth in range(4):
            end = float(extreme(values))
            coded = _is_code(end)
            at_end = values == end
            count = int(np.count_nonzero(at_end))
            if count == len(values) or not (coded or (depth == 0 and count > 1)):
                break
            ends[end], values = count, values[~at_end]
            if not coded:
                break
    # An end that is not far is one of the other values, and may bring the next one near.
    n_rows = len(values) + sum(ends.values())
    while ends:
        flat = values.min() == values.max()
        near = [end for end in ends if flat or not _is_far(end, ends[end] / n_rows, values)]
        if not near:
            break
        nearest = min(near, key=lambda end: abs(end - values[0]))
        values = np.append(values, nearest)
        del ends[nearest]
    return ends if any(count > 1 for count in ends.values()) else {}


def _dates_as_digits(values: FloatArray) -> bool:
    """Tell whether all values read as dates like 20200108, or as months like 202001 of several years."""
    low, high = values.min(), values.max()
    daily = 19000101 <= low < high <= 21001231
    if not (daily or (190001 <= low < high <= 210012 and low // 100 < high // 100)):
        return False
    months = values // 100 if daily else values
    days = values % 100 if daily else np.ones(1)
    return bool(
        (values % 1 == 0).all()
        and np.isin(months % 100, range(1, 13)).all()
        and np.isin(days, range(1, 32)).all()
    )


def number_notes(values: FloatArray, name: object) -> list[Note]:
    """Point out codes for missing values, and dates written as digits, in a column used as a number."""
    if _dates_as_digits(values):
        pattern = "%Y%m%d" if values[0] > 1e7 else "%Y%m"
        message = (
            f"{name!r} looks like dates written as digits, such as {values[0]:.0f}. It is used as a number, "
            f"which jumps at the end of a month or a year. Convert it with "
            f"pandas.to_datetime(x.astype('Int64').astype('string'), format={pattern!r}), and count days or "
            "visits from that."
        )
    elif codes := missing_codes(values):
        found = " and ".join(
            f"{_as_typed(code)} in {count} row{'s' * (count > 1)}" for code, count in codes.items()
        )
        message = (
            f"{name!r} is {found}, far from all its other values, and that is used as a number. If it is a "
            "code for a missing value, replace it by NaN."
        )
    else:
        return []
    return [Note(message, "DataWarning")]
