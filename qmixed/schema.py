"""Which classes a saved fit may hold, and under which names."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from inspect import get_annotations
from typing import TypeVar, overload

T = TypeVar("T", bound=type)


@dataclass(frozen=True)
class Record:
    """A saveable class, with its `name` in a file and the stored names of its `renamed` attributes."""

    cls: type
    name: str
    renamed: dict[str, str]

    @cached_property
    def stored_names(self) -> dict[str, str]:
        """The name in a file of each attribute that the class or a base annotates, class variables aside."""
        return {
            attribute: self.renamed.get(attribute, attribute)
            for base in reversed(self.cls.__mro__)
            for attribute, annotation in get_annotations(base).items()
            if not str(annotation).removeprefix("typing.").startswith("ClassVar")
        }


RECORDS_BY_NAME: dict[str, Record] = {}
RECORDS_BY_CLASS: dict[type, Record] = {}


@overload
def saveable(cls: T, /) -> T: ...
@overload
def saveable(*, name: str | None = None, renamed: dict[str, str] | None = None) -> Callable[[T], T]: ...
def saveable(
    cls: T | None = None, /, *, name: str | None = None, renamed: dict[str, str] | None = None
) -> T | Callable[[T], T]:
    """Let instances of a class appear in a saved fit.

    What is stored are the attributes annotated in the body of the class, such as the fields of a dataclass.
    They may hold numbers, text, None, arrays, pandas objects, lists, tuples, dicts and saveable objects.

    Parameters
    ----------
    name : str, optional
        The name that files know a renamed class by.
    renamed : dict, optional
        The name that files know each renamed attribute by.
    """

    def register(cls: T) -> T:
        record = Record(cls, name or cls.__name__, renamed or {})
        if RECORDS_BY_NAME.get(record.name, record).cls.__module__ != cls.__module__:
            raise TypeError(f"Two saveable classes are named {record.name}.")
        RECORDS_BY_NAME[record.name] = RECORDS_BY_CLASS[cls] = record
        return cls

    return register if cls is None else register(cls)
