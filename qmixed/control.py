"""The base of each model's frozen record of options."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from math import isfinite
from numbers import Integral, Real
from typing import TypeVar

import numpy as np

from qmixed.exceptions import InputError, check_choice
from qmixed.keywords import as_count, nearest, takes_count
from qmixed.records import Note


def check_number(
    name: str, value: object, low: float = 0.0, high: float = np.inf, closed: bool = False
) -> None:
    """Require a finite number above `low` (or at it, if `closed`) and below `high`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (isfinite(number) and (low <= number if closed else low < number) and number < high):
        upper = f" and below {high:g}" if isfinite(high) else ""
        raise InputError(
            f"{name} must be a number {'of at least' if closed else 'above'} {low:g}{upper}, not {value!r}."
        )


def check_count(name: str, value: object, least: int = 1) -> None:
    """Require a whole number of at least `least`."""
    if isinstance(value, float) and as_count(value) is not value and value >= least:
        raise InputError(f"{name} must be an integer: write {int(value)}, not {value!r}.")
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")


@dataclass(frozen=True)
class Control:
    """Options of a search. Subclasses declare fields and check them in ``__post_init__``."""

    def __init_subclass__(cls) -> None:
        """Have whole floats become integers, where those are wanted, before the subclass's checks."""
        check = cls.__dict__.get("__post_init__")

        def convert_and_check(self: Control) -> None:
            for option in (option for option in fields(self) if takes_count(option.type)):
                object.__setattr__(self, option.name, as_count(getattr(self, option.name)))
            if check is not None:
                check(self)

        if check is not None or not hasattr(cls, "__post_init__"):
            cls.__post_init__ = convert_and_check  # type: ignore[attr-defined]


C = TypeVar("C", bound=Control)


def read_control(kind: type[C], control: object) -> C:
    """Build a record of this `kind` from what the user passed as ``control=``."""
    if control is None:
        return kind()
    if isinstance(control, kind):
        return control
    if not isinstance(control, Mapping):
        raise InputError(f"control must be a dict or a {kind.__name__}, not a {type(control).__name__}.")
    known = [option.name for option in fields(kind)]
    for name in control:
        if name not in known:
            raise InputError(
                f"Unknown option {name!r}.{nearest(name, known)} The options are {', '.join(known)}."
            )
    return kind(**control)


def read_method(
    method: str | None, control: object, methods: Collection[str], default: str
) -> tuple[str, object]:
    """Return the method, which as in R may stand in `control`, and the control without it."""
    named = control.get("method") if isinstance(control, Mapping) else getattr(control, "method", None)
    is_ours = isinstance(named, str) and named in methods
    if isinstance(control, Mapping) and (is_ours or named is None):
        control = {name: value for name, value in control.items() if name != "method"}
    if is_ours:
        if method not in (None, named):
            raise InputError(f"method={method!r} contradicts the control's method={named!r}; give it once.")
        return str(named), control
    method = default if method is None else method
    check_choice("method", method, methods)
    return method, control


@dataclass(frozen=True, kw_only=True)
class PortedControl(Control):
    """Accepts R's choices of optimiser, which have no effect here, so that a ported call runs."""

    method: str | None = None
    analytic: bool | None = None
    REoptimizer: str | None = None
    REcontrol: dict[str, object] | None = None

    def __post_init__(self) -> None:
        for name, choices in (("method", ("Nelder-Mead", "BFGS")), ("REoptimizer", ("nlm", "optim"))):
            if getattr(self, name) is not None:
                check_choice(f"The control's {name}", getattr(self, name), choices)
        if self.analytic is not None:
            check_flag("analytic", self.analytic)
        if not isinstance(self.REcontrol, dict | None):
            raise InputError(f"REcontrol must be a dict, not {self.REcontrol!r}.")


def idle_option_notes(control: PortedControl) -> list[Note]:
    """Name the options that were given but have no effect."""
    given = [option.name for option in fields(PortedControl) if getattr(control, option.name) is not None]
    message = f"R's choice of optimiser ({', '.join(given)}) has no effect: the searches are Newton's."
    return [Note(message)] if given else []
