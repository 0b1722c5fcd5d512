"""The functions that every formula may call: patsy's, and R's common ones."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from numpy.typing import ArrayLike

from qmixed.design.limits import size_excess
from qmixed.design.operators import OPERATIONS
from qmixed.exceptions import InputError
from qmixed.records import FloatArray


@dataclass(frozen=True)
class Factor:
    """Values that the formula declared categorical."""

    values: ArrayLike
    contrast: object = None
    levels: Iterable[Hashable] | None = None
    first: Hashable = None


def categorical(
    data: ArrayLike | Factor, contrast: object = None, levels: Iterable[Hashable] | None = None
) -> Factor:
    """patsy's ``C``."""
    if isinstance(data, Factor):
        return replace(
            data, contrast=contrast or data.contrast, levels=data.levels if levels is None else levels
        )
    return Factor(data, contrast, levels)


def factor(x: ArrayLike | Factor, levels: Iterable[Hashable] | None = None) -> Factor:
    """R's ``factor``."""
    return categorical(x, levels=levels)


def relevel(x: ArrayLike | Factor, ref: Hashable) -> Factor:
    """R's ``relevel``."""
    return replace(categorical(x), first=ref)


def _check_width(x: ArrayLike, width: float) -> None:
    if excess := size_excess(np.shape(x)[0], width):
        raise InputError(f"it gives {excess}. Ask for fewer; 3 to 10 is usual.")


class _Memorizing:
    """A patsy stateful transform that sees the fitted rows in one chunk."""

    def memorize_finish(self) -> None:
        pass


class Poly(_Memorizing):
    """R's ``poly``: polynomials orthonormal on the fitted rows, by the three-term recurrence."""

    def memorize_chunk(self, x: ArrayLike, degree: int = 1, raw: bool = False) -> None:
        x = np.asarray(x, float)
        _check_width(x, degree)
        if degree != int(degree) or degree < 1 or (not raw and degree >= len(np.unique(x))):
            raise InputError("the degree must be a whole number from 1 to one less than the distinct values.")
        self.centres: list[float] = []
        self.norms = [1.0, float(len(x))]
        previous, current = np.zeros_like(x), np.ones_like(x)
        for step in range(0 if raw else int(degree)):
            self.centres.append(float(x @ current**2) / self.norms[-1])
            previous, current = current, self._next(x, step, previous, current)
            self.norms.append(float(current @ current))
            if not 0 < self.norms[-1] < np.inf and np.isfinite(x).all():
                raise InputError(f"a degree above {step} is beyond floating point here. Use a spline, ns().")

    def _next(self, x: FloatArray, step: int, previous: FloatArray, current: FloatArray) -> FloatArray:
        return (x - self.centres[step]) * current - self.norms[step + 1] / self.norms[step] * previous

    def transform(self, x: ArrayLike, degree: int = 1, raw: bool = False) -> FloatArray:
        x = np.asarray(x, float)
        if raw:
            return x[:, None] ** np.arange(1, int(degree) + 1)
        columns = [np.zeros_like(x), np.ones_like(x)]
        for step in range(int(degree)):
            columns.append(self._next(x, step, *columns[-2:]))
        return np.column_stack(columns[2:]) / np.sqrt(self.norms[2:])


class Scale(_Memorizing):
    """R's ``scale``, which divides by n - 1 where patsy's ``standardize`` divides by n."""

    def memorize_chunk(self, x: ArrayLike, center: bool | float = True, scale: bool | float = True) -> None:
        x = np.asarray(x, float)
        self.center = x.mean(axis=0) if center is True else float(center)
        spread = np.sqrt(((x - self.center) ** 2).sum(axis=0) / (len(x) - 1))
        self.spread = spread if scale is True else float(scale) or 1.0

    def transform(self, x: ArrayLike, center: bool | float = True, scale: bool | float = True) -> FloatArray:
        return (np.asarray(x, float) - self.center) / self.spread


class NaturalSpline(_Memorizing):
    """R's ``ns``: the combinations of cubic B-splines that are straight at and beyond the boundary knots."""

    def memorize_chunk(
        self,
        x: ArrayLike,
        df: int | None = None,
        knots: ArrayLike | None = None,
        intercept: bool = False,
        Boundary_knots: ArrayLike | None = None,
    ) -> None:
        from scipy.interpolate import BSpline

        x = np.asarray(x, float)
        if x.ndim != 1 or not np.isfinite(x).all():
            raise InputError("it needs one column without infinite or undefined values, as from log(0).")
        ends = np.sort(np.ravel([x.min(), x.max()] if Boundary_knots is None else Boundary_knots)) * 1.0
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise InputError("it needs two different boundary knots, by default the range of the values.")
        if knots is None:
            df = 1 + intercept if df is None else df
            if df != int(df) or df < 1 + intercept:
                raise InputError(f"df must be a whole number of at least {1 + intercept}.")
            _check_width(x, df)
            shares = np.linspace(0, 1, int(df) + 1 - intercept)[1:-1]
            knots = np.quantile(x[(ends[0] <= x) & (x <= ends[1])], shares)
        inner = np.sort(np.ravel(knots))
        _check_width(x, len(inner) + 1)
        if not ((ends[0] < inner) & (inner < ends[1])).all():
            raise InputError(
                f"its knots, {inner[:8].tolist()}, must lie strictly between {ends[0]:g} and {ends[1]:g}. "
                "With many tied values, lower df or give knots=."
            )
        sequence = np.r_[[ends[0]] * 4, inner, [ends[1]] * 4]
        used = np.eye(len(inner) + 4)[:, 0 if intercept else 1 :]
        curvatures = BSpline(sequence, used, 3)(ends, 2) + 0.0  # A negative zero would turn a reflection.
        straight = np.linalg.qr(curvatures.T, mode="complete")[0][:, 2:]
        self.ends, self.spline = ends, BSpline(sequence, used @ straight, 3)

    def transform(self, x: ArrayLike, *options: object, **named_options: object) -> FloatArray:
        x = np.asarray(x, float)
        inside = np.clip(x, *self.ends)
        basis, beyond = self.spline(inside), x != inside
        basis[beyond] += (x - inside)[beyond, None] * self.spline(inside[beyond], 1)
        return basis


def _spline(name: str) -> object:
    """Return patsy's spline of this name, which first checks its size and also takes R's option names."""
    base = getattr(patsy.builtins, name).__patsy_stateful_transform__

    def renamed(options: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
        if "Boundary_knots" in options:
            options["lower_bound"], options["upper_bound"] = np.sort(np.ravel(options.pop("Boundary_knots")))
        return {"include_intercept" if key == "intercept" else key: value for key, value in options.items()}

    class Checked(base):  # type: ignore[valid-type,misc]
        def memorize_chunk(self, x: ArrayLike, *given: ArrayLike, **options: ArrayLike) -> None:
            if name == "te":
                _check_width(x, prod(np.shape(part)[-1] for part in (x, *given) if np.ndim(part) == 2))
            else:
                named = dict(zip(("df", "knots", "degree"), given, strict=False)) | options
                sizes = [named.get("df"), named.get("degree"), np.size(named.get("knots", ()))]
                _check_width(
                    x, max(float(size) for size in sizes if isinstance(size, int | float | np.number))
                )
            super().memorize_chunk(x, *given, **renamed(options))

        def transform(self, x: ArrayLike, *given: ArrayLike, **options: ArrayLike) -> FloatArray:
            return super().transform(x, *given, **renamed(options))

    return patsy.stateful_transform(Checked)


def _log(x: FloatArray, base: float | None = None) -> FloatArray:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _as_numeric(x: pd.Series) -> pd.Series:
    if x.dtype.kind not in "fiub":
        raise InputError(
            "R would take the position of each level. Make a column of the numbers that you mean."
        )
    return x * 1.0


_FROM_NUMPY = ("exp", "sqrt", "log2", "log10", "log1p", "expm1", "sin", "cos", "tan", "tanh", "floor", "pi")

#: These keep their meaning whatever the caller has defined under the same name.
RESERVED: dict[str, object] = {"C": categorical, "I": patsy.builtins.I, "factor": factor, **OPERATIONS}

FUNCTIONS: dict[str, object] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__ if name != "Q"},
    **{name: getattr(np, name) for name in (*_FROM_NUMPY, "mean", "median", "quantile")},
    **{name: _spline(name) for name in ("bs", "cr", "cc", "te")},
    **RESERVED,
    "np": np,
    "log": _log,
    "ns": patsy.stateful_transform(NaturalSpline),
    "poly": patsy.stateful_transform(Poly),
    "scale": patsy.stateful_transform(Scale),
    "relevel": relevel,
    "as_numeric": _as_numeric,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "c": lambda *values: list(values),
    "TRUE": True,
    "FALSE": False,
}
