"""Objects as a JSON tree beside a list of arrays, and back. docs/saving.md describes the tree."""

import datetime
import decimal
import math
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qmixed.exceptions import InputError
from qmixed.records import IntArray
from qmixed.saving import time_zones
from qmixed.saving.stored import Stored
from qmixed.schema import RECORDS_BY_CLASS

_INLINE_SIZE = 64

# Each kind of label that is not JSON: its class, how it becomes simpler values, and how it comes back.
# Subclasses stand before their bases.
_LABELS: dict[str, tuple[type, Callable[[Any], list[object]], Callable[..., object]]] = {
    "timestamp": (
        datetime.datetime,
        lambda value: [value.isoformat(), value.tzinfo and str(value.tzinfo)],
        time_zones.timestamp,
    ),
    "date": (datetime.date, lambda value: [value.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda value: [value.isoformat()], datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda value: [pd.Timedelta(value).value], pd.Timedelta),
    "period": (
        pd.Period,
        lambda value: [value.ordinal, value.freqstr],
        lambda n, unit: pd.Period(ordinal=n, freq=unit),
    ),
    "interval": (pd.Interval, lambda value: [value.left, value.right, value.closed], pd.Interval),
    "decimal": (decimal.Decimal, lambda value: [str(value)], decimal.Decimal),
    "uuid": (uuid.UUID, lambda value: [str(value)], uuid.UUID),
    "bytes": (bytes, lambda value: [value.hex()], bytes.fromhex),
}


class Encoder:
    """Turns a value into a tree. Large arrays go to `arrays`; an object met again becomes a reference."""

    def __init__(self) -> None:
        self.arrays: list[NDArray] = []
        self._seen: dict[int, tuple[int, object]] = {}

    def __call__(self, value: object) -> object:
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = float(value) if value.dtype.kind == "f" else value.item()
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": [str(value)]}
        if isinstance(value, list):
            return [self(entry) for entry in value]
        if type(value) in RECORDS_BY_CLASS:
            if id(value) in self._seen:
                return {"same": [self._seen[id(value)][0]]}
            self._seen[id(value)] = (number := len(self._seen)), value
            record = Stored.of(value)
            return {
                "object": [record.name, number, {name: self(part) for name, part in record.fields.items()}]
            }
        kind, parts = self._split(value)
        return {kind: [self(part) for part in parts]}

    def _split(self, value: object) -> tuple[str, list[object]]:
        if isinstance(value, tuple):
            return "tuple", list(value)
        if isinstance(value, dict):
            return "dict", [list(value), list(value.values())]
        if isinstance(value, np.ndarray):
            if value.dtype == object or (value.size <= _INLINE_SIZE and value.dtype.kind in "biuf"):
                return "inline", [value.ravel().tolist(), value.dtype.name, list(value.shape)]
            self.arrays.append(value)
            return "array", [len(self.arrays) - 1]
        if isinstance(value, pd.RangeIndex):
            return "range", [value.start, value.stop, value.step, value.name]
        if isinstance(value, pd.MultiIndex):
            return "multi_index", [list(value.levels), list(value.codes), list(value.names)]
        if isinstance(value, pd.Categorical):
            return "categorical", [np.asarray(value.codes), value.categories, value.ordered]
        if isinstance(value, pd.Index | pd.Series):
            return self._split_vector(value)
        for kind, (cls, simpler, _) in _LABELS.items():
            if isinstance(value, cls):
                return kind, simpler(value)
        raise InputError(
            f"The fit holds a {type(value).__name__}, which cannot be saved. Convert it to text and fit "
            "again."
        )

    def _split_vector(self, value: pd.Index | pd.Series) -> tuple[str, list[object]]:
        if isinstance(value, pd.Series):
            return "series", [pd.Index(value.array, dtype=value.dtype), value.index, value.name]
        if isinstance(value, pd.CategoricalIndex):
            return "index", [value.array, value.name]
        if isinstance(value.dtype, np.dtype) and value.dtype != object:
            return "index", [value.to_numpy(), value.name]
        codes, labels = pd.factorize(value.to_numpy(object))
        dtype = f"string[{value.dtype.storage}]" if str(value.dtype) == "string" else str(value.dtype)
        return "coded_index", [codes, labels.tolist(), dtype, value.name]


def _coded_index(codes: IntArray, labels: list[object], dtype: str, name: object) -> pd.Index:
    index = pd.Index(
        np.fromiter([*labels, None], object)[codes], dtype=object, name=name, tupleize_cols=False
    )
    if zoned := re.match(r"datetime64\[(\w+), ", dtype):
        return time_zones.time_index(index, zoned[1])
    try:
        return index if dtype == "str" and pd.api.types.pandas_dtype(dtype) != "str" else index.astype(dtype)
    except (TypeError, ValueError, LookupError, ImportError, NotImplementedError):
        return index.infer_objects()  # The labels are whole without a dtype that this installation lacks.


_BUILDERS: dict[str, Callable[..., object]] = {
    "float": float,
    "tuple": lambda *entries: entries,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "inline": lambda entries, dtype, shape: np.fromiter(entries, dtype).reshape(shape),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "series": lambda values, index, name: pd.Series(values.array, index, values.dtype, name),
    "index": lambda values, name: pd.Index(values, name=name),
    "coded_index": _coded_index,
    **{kind: build for kind, (_, _, build) in _LABELS.items()},
}


def decode(tree: object, read_array: Callable[[int], NDArray]) -> object:
    """Rebuild what an `Encoder` took apart, with a `Stored` record for each object."""
    objects: dict[int, Stored] = {}
    builders: dict[str, Callable[..., object]] = _BUILDERS | {
        "array": read_array,
        "same": objects.__getitem__,
    }

    def build(node: object) -> object:
        if not isinstance(node, dict):
            return [build(entry) for entry in node] if isinstance(node, list) else node
        ((kind, parts),) = node.items()
        if kind != "object":
            return builders[kind](*map(build, parts))
        name, number, state = parts
        objects[number] = Stored(name, {key: build(part) for key, part in state.items()})
        return objects[number]

    return build(tree)
