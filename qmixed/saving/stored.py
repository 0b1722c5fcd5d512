"""Records as a file holds them: names and values, apart from the classes of any one release."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qmixed.schema import RECORDS_BY_CLASS, RECORDS_BY_NAME


@dataclass(eq=False)
class Stored:
    """One record. Other records within its `fields` are `Stored` too."""

    name: str
    fields: dict[str, Any]

    @classmethod
    def of(cls, value: object) -> "Stored":
        """Take the top layer off a saveable object, which must have just the attributes that it declares."""
        record, state = RECORDS_BY_CLASS[type(value)], value.__getstate__() or {}
        assert isinstance(state, dict)
        kept = {name for name in state if not isinstance(getattr(type(value), name, None), cached_property)}
        if odd := kept ^ record.stored_names.keys():
            raise TypeError(f"{type(value).__name__} must both annotate and set {', '.join(sorted(odd))}.")
        return cls(record.name, {stored: state[name] for name, stored in record.stored_names.items()})


def records_in(root: object) -> Iterator[Stored]:
    """Yield each record within `root` once."""
    waiting, seen = [root], set()
    while waiting:
        value = waiting.pop()
        if isinstance(value, Stored) and value not in seen:
            seen.add(value)
            waiting += value.fields.values()
            yield value
        elif isinstance(value, list | tuple | dict):
            waiting += value.values() if isinstance(value, dict) else value


def restore(root: object) -> object:
    """Make the objects that the records stand for, after checking each against its class.

    Only saveable classes are made, and no constructor of theirs runs.
    """
    made: dict[Stored, object] = {}

    def build(value: object) -> object:
        if isinstance(value, list | tuple):
            return type(value)(map(build, value))
        if isinstance(value, dict):
            return {key: build(part) for key, part in value.items()}
        if not isinstance(value, Stored):
            return value
        if value not in made:
            if value.name not in RECORDS_BY_NAME:
                raise ValueError(f"it holds an unknown record, {value.name}")
            record = RECORDS_BY_NAME[value.name]
            if odd := value.fields.keys() ^ set(record.stored_names.values()):
                raise ValueError(
                    f"its {value.name} has or lacks {', '.join(sorted(odd))}, against the schema"
                )
            instance: object = object.__new__(record.cls)
            made[value] = instance
            fill: Callable[[dict[str, object]], None] = getattr(
                instance, "__setstate__", vars(instance).update
            )
            fill({name: build(value.fields[stored]) for name, stored in record.stored_names.items()})
        return made[value]

    return build(root)
