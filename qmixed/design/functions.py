"""The functions that every formula may call: patsy's, and R's common ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from qmixed.records import FloatArray


@dataclass(frozen=True)
class Factor:
    """Values that the formula declared categorical."""

    values: Any
    contrast: Any = None
    levels: Any = None
    first: Any = None


def categorical(data: Any, contrast: Any = None, levels: Any = None) -> Factor:
    """patsy's ``C``."""
    if isinstance(data, Factor):
        return Factor(
            data.values, contrast or data.contrast, data.levels if levels is None else levels, data.first
        )
    return Factor(data, contrast, levels)


def factor(x: Any, levels: Any = None) -> Factor:
    """R's ``factor``."""
    return categorical(x, levels=levels)


def relevel(x: Any, ref: Any) -> Factor:
    """R's ``relevel``."""
    declared = categorical(x)
    return Factor(declared.values, declared.contrast, declared.levels, ref)


def power(base: Any, exponent: Any) -> Any:
    """``**`` in floating point, since integers overflow silently and refuse negative powers."""
    if isinstance(base, int) and isinstance(exponent, int):
        return base**exponent
    return (base * 1.0) ** exponent


class _Memorizing:
    """A patsy stateful transform that sees the fitted rows in one chunk."""

    def memorize_finish(self) -> None:
        pass


class Poly(_Memorizing):
    """R's ``poly``: polynomials orthonormal on the fitted rows, by the three-term recurrence."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x = np.asarray(x, float)
        if degree != int(degree) or degree < 1 or (not raw and degree >= len(np.unique(x))):
            raise ValueError("the degree must be a whole number from 1 to one less than the distinct values")
        self.centres: list[float] = []
        self.norms = [1.0, float(len(x))]
        previous, current = np.zeros_like(x), np.ones_like(x)
        for step in range(0 if raw else int(degree)):
            self.centres.append(float(x @ current**2) / self.norms[-1])
            previous, current = current, self._next(x, step, previous, current)
            self.norms.append(float(current @ current))

    def _next(self, x: FloatArray, step: int, previous: FloatArray, current: FloatArray) -> FloatArray:
        return (x - self.centres[step]) * current - self.norms[step + 1] / self.norms[step] * previous

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> FloatArray:
        x = np.asarray(x, float)
        if raw:
            return x[:, None] ** np.arange(1, int(degree) + 1)
        columns = [np.zeros_like(x), np.ones_like(x)]
        for step in range(int(degree)):
            columns.append(self._next(x, step, *columns[-2:]))
        return np.column_stack(columns[2:]) / np.sqrt(self.norms[2:])


class Scale(_Memorizing):
    """R's ``scale``, which divides by n - 1 where patsy's ``standardize`` divides by n."""

    def memorize_chunk(self, x: Any, center: bool | float = True, scale: bool | float = True) -> None:
        x = np.asarray(x, float)
        self.center = x.mean(axis=0) if center is True else float(center)
        spread = np.sqrt(((x - self.center) ** 2).sum(axis=0) / (len(x) - 1))
        self.spread = spread if scale is True else float(scale) or 1.0

    def transform(self, x: Any, center: bool | float = True, scale: bool | float = True) -> FloatArray:
        return (np.asarray(x, float) - self.center) / self.spread


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


_FROM_NUMPY = ("exp", "sqrt", "log2", "log10", "log1p", "expm1", "sin", "cos", "tan", "tanh", "floor", "pi")

#: These keep their meaning whatever the caller has defined under the same name.
RESERVED: dict[str, Any] = {"C": categorical, "I": patsy.builtins.I, "factor": factor, "_qm_power": power}

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__ if name != "Q"},
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    **RESERVED,
    "np": np,
    "log": _log,
    "poly": patsy.stateful_transform(Poly),
    "scale": patsy.stateful_transform(Scale),
    "relevel": relevel,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "c": lambda *values: list(values),
    "TRUE": True,
    "FALSE": False,
}
