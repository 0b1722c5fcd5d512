"""The base of each model's frozen record of options."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from math import isfinite
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from qmixed.exceptions import InputError, suggestion


def check_number(name: str, value: Any, low: float = 0.0, high: float = np.inf, closed: bool = False) -> None:
    """Require a finite number above `low` (or at it, if `closed`) and below `high`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and isfinite(value)
    if not (is_number and (low <= value if closed else low < value) and value < high):
        upper = f" and below {high:g}" if isfinite(high) else ""
        raise InputError(
            f"{name} must be a number {'of at least' if closed else 'above'} {low:g}{upper}, not {value!r}."
        )


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Require a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")


@dataclass(frozen=True)
class Control:
    """Options of a search. Subclasses declare fields and check them in ``__post_init__``."""

    @classmethod
    def coerce(cls, control: "Control | Mapping[str, Any] | None") -> Self:
        """Build the record from what the user passed as ``control=``."""
        if control is None:
            return cls()
        if isinstance(control, cls):
            return control
        if not isinstance(control, Mapping):
            raise InputError(f"control must be a dict or a {cls.__name__}, not a {type(control).__name__}.")
        known = [option.name for option in fields(cls)]
        for name in control:
            if name not in known:
                raise InputError(
                    f"Unknown option {name!r}.{suggestion(name, known)} The options are {', '.join(known)}."
                )
        return cls(**control)
