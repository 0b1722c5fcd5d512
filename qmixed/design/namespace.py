"""The caller's functions and variables that a formula uses."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from importlib import import_module
from types import FrameType, ModuleType

import numpy as np

from qmixed.exceptions import DataWarning, InputError, warn
from qmixed.records import saveable


def caller_variables() -> Mapping[str, object]:
    """Return the variables visible where this package was called."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "qmixed",
        "functools",
    ):
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufU"
    return value is None or isinstance(value, str | int | float)


def _import_path(value: object) -> str | None:
    """Return "module:name" for a module, or for a function that can be imported."""
    if isinstance(value, ModuleType):
        return f"{value.__name__}:"
    name = getattr(value, "__name__", "")
    homes = ("numpy", "scipy.special") if isinstance(value, np.ufunc) else (getattr(value, "__module__", ""),)
    for home in homes:
        if home != "__main__" and getattr(sys.modules.get(home), name, None) is value:
            return f"{home}:{name}"
    return None


def _unpickle(payload: bytes) -> "Namespace":
    import cloudpickle

    namespace = Namespace({})
    namespace.values, namespace.absent = cloudpickle.loads(payload)
    return namespace


@saveable
class Namespace:
    """Named objects of the caller's that a fit needs again in order to predict.

    A saved file holds plain values, and the import path of modules and importable functions. Anything else is
    looked up by name where the loaded fit is used.
    """

    values: dict[str, object]
    absent: dict[str, str | None]

    def __init__(self, values: dict[str, object]) -> None:
        self.values = values
        self.absent = {}

    def resolve(self, name: str) -> object:
        """Return the object called `name`."""
        if name not in self.values:
            module, _, attribute = (self.absent[name] or ":").partition(":")
            try:
                home = import_module(module)
                self.values[name] = getattr(home, attribute) if attribute else home
            except (ImportError, AttributeError, ValueError):
                visible = caller_variables()
                if name not in visible:
                    raise InputError(
                        f"The model uses your own {name!r}, which a saved fit cannot hold. Define {name!r} "
                        "again, as it was, where you make this call."
                    ) from None
                return visible[name]
        return self.values[name]

    def may_change(self, name: str) -> bool:
        """Tell whether the object called `name` can come to act differently, as one that reads a global."""
        value = self.resolve(name)
        library = (_import_path(value) or "").partition(":")[0].partition(".")[0]
        return not (_is_plain(value) or library in ("numpy", "scipy", "pandas", "patsy", "math"))

    def __contains__(self, name: str) -> bool:
        return name in self.values or name in self.absent

    def __getstate__(self) -> dict[str, object]:
        plain = {name: value for name, value in self.values.items() if _is_plain(value)}
        others = {name: _import_path(value) for name, value in self.values.items() if name not in plain}
        for name in (name for name, path in others.items() if path is None):
            warn(
                f"The file cannot hold your own {name!r}. To predict on new data after loading, define it "
                "again.",
                DataWarning,
            )
        return {"values": plain, "absent": self.absent | others}

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        return _unpickle, (cloudpickle.dumps((self.values, self.absent)),)

    def __deepcopy__(self, memo: dict[int, object]) -> "Namespace":
        return self
