"""The terms of a formula that learn a centre, a scale or a basis from the data."""

from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from numpy.typing import ArrayLike

from qmixed.design.arithmetic import flag
from qmixed.design.limits import size_excess
from qmixed.design.remarks import Learner, remark
from qmixed.exceptions import InputError
from qmixed.records import FloatArray


def check_width(x: ArrayLike, width: float) -> None:
    """Refuse a basis of `width` columns that is too large to hold."""
    if excess := size_excess(np.shape(x)[0], width):
        raise InputError(f"it gives {excess}. Ask for fewer; 3 to 10 is usual.")


class Poly(Learner):
    """R's ``poly``: polynomials orthonormal on the fitted rows, by the three-term recurrence."""

    def memorize_chunk(self, x: ArrayLike, degree: int = 1, raw: bool = False) -> None:
        x, raw = np.asarray(x, float), flag(raw, "raw")
        if np.ndim(degree):
            raise InputError("it takes one column and a degree. For two write poly(a, 2) * poly(b, 2).")
        check_width(x, degree)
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


class Scale(Learner):
    """R's ``scale``, which divides by n - 1 where patsy's ``standardize`` divides by n."""

    def memorize_chunk(self, x: ArrayLike, center: bool | float = True, scale: bool | float = True) -> None:
        x = np.asarray(x, float)
        if isinstance(center, str) or isinstance(scale, str):
            raise InputError("center and scale must be TRUE, FALSE or a number.")
        self.center = x.mean(axis=0) if center is True else float(center)
        spread = np.sqrt(((x - self.center) ** 2).sum(axis=0) / (len(x) - 1))
        self.spread = spread if scale is True else float(scale) or 1.0

    def transform(self, x: ArrayLike, center: bool | float = True, scale: bool | float = True) -> FloatArray:
        return (np.asarray(x, float) - self.center) / self.spread


def _misplaced_knots(knots: FloatArray, low: float, high: float) -> InputError:
    return InputError(
        f"its knots, {knots[:8].tolist()}, must lie strictly between {low:g} and {high:g}. "
        "With many tied values, lower df or give knots=."
    )


def _quantile_knots(knots: FloatArray, low: float, high: float) -> FloatArray:
    """Move knots that tie with a boundary, where they would cost a column, towards the next knot."""
    tied = (knots == low) | (knots == high)
    if not tied.any():
        return knots
    if tied.all():
        raise _misplaced_knots(knots, low, high)
    inside = knots[~tied]
    moved = knots + (np.clip(knots, inside[0], inside[-1]) - knots) / 8
    remark(
        f"has a knot on its boundary, because of tied values. It is moved inside, as current versions of R "
        f"do, which gives knots={_vector(moved)}. R 4.2 loses a coefficient instead; for its curve write "
        f"knots={_vector(inside)} in place of df."
    )
    return moved


def _one_column(x: ArrayLike) -> FloatArray:
    x = np.asarray(x, float)
    x = x[:, 0] if x.shape[1:] == (1,) else x
    if x.ndim != 1 or not np.isfinite(x).all():
        raise InputError("it needs one column without infinite or undefined values, as from log(0).")
    return x


def _vector(values: FloatArray) -> str:
    return f"c({', '.join(f'{value:.10g}' for value in values)})"


class NaturalSpline(Learner):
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

        x, intercept = _one_column(x), flag(intercept, "intercept")
        ends = np.sort(np.ravel([x.min(), x.max()] if Boundary_knots is None else Boundary_knots)) * 1.0
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise InputError("it needs two different boundary knots, by default the range of the values.")
        if knots is None:
            df = 1 + intercept if df is None else df
            if df != int(df) or df < 1 + intercept:
                raise InputError(f"df must be a whole number of at least {1 + intercept}.")
            check_width(x, df)
            shares = np.linspace(0, 1, int(df) + 1 - intercept)[1:-1]
            knots = _quantile_knots(np.quantile(x[(ends[0] <= x) & (x <= ends[1])], shares), *ends)
        inner = np.sort(np.ravel(knots))
        check_width(x, len(inner) + 1)
        if not ((ends[0] < inner) & (inner < ends[1])).all():
            raise _misplaced_knots(inner, *ends)
        sequence = np.r_[[ends[0]] * 4, inner, [ends[1]] * 4]
        used = np.eye(len(inner) + 4)[:, 0 if intercept else 1 :]
        curvatures = BSpline(sequence, used, 3)(ends, 2) + 0.0  # A negative zero would turn a reflection.
        straight = np.linalg.qr(curvatures.T, mode="complete")[0][:, 2:]
        self.ends, self.spline = ends, BSpline(sequence, used @ straight, 3)

    def transform(self, x: ArrayLike, *options: object, **named_options: object) -> FloatArray:
        x = np.asarray(x, float).ravel()
        inside = np.clip(x, *self.ends)
        basis, beyond = self.spline(inside), x != inside
        basis[beyond] += (x - inside)[beyond, None] * self.spline(inside[beyond], 1)
        return basis


class BasisSpline(Learner):
    """R's ``bs``, which also takes patsy's names of its options. Its outer pieces continue past the ends."""

    def memorize_chunk(
        self,
        x: ArrayLike,
        df: int | None = None,
        knots: ArrayLike | None = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: Any = None,
        upper_bound: float | None = None,
        *,
        intercept: bool = False,
        Boundary_knots: ArrayLike | None = None,
    ) -> None:
        x, self.intercept = _one_column(x), flag(include_intercept or intercept, "intercept")
        check_width(x, max(df or 0, degree, 0 if knots is None else np.size(knots)))
        if np.ndim(lower_bound):  # R's sixth argument.
            Boundary_knots = lower_bound
        if Boundary_knots is not None:
            lower_bound, upper_bound = np.sort(np.ravel(Boundary_knots))
        low = x.min() if lower_bound is None else lower_bound
        high = x.max() if upper_bound is None else upper_bound
        if knots is None:
            fewest = degree + self.intercept
            if df is not None and (df != int(df) or df < fewest):
                raise InputError(f"df must be a whole number of at least {fewest}.")
            percents = 100 * np.linspace(0, 1, int((df or fewest) - fewest) + 2)[1:-1]
            knots = _quantile_knots(np.percentile(x[(low <= x) & (x <= high)], percents), low, high)
        self.ends, self.degree, inner = (low, high), int(degree), np.sort(np.ravel(knots))
        self.sequence = np.r_[[low] * (self.degree + 1), inner, [high] * (self.degree + 1)]
        self.within = patsy.builtins.bs.__patsy_stateful_transform__()
        self.within.memorize_chunk(x, None, inner, degree, self.intercept, low, high)
        self.within.memorize_finish()

    def transform(self, x: ArrayLike, *options: object, **named_options: object) -> FloatArray | pd.DataFrame:
        from scipy.interpolate import BSpline

        values, (low, high) = np.asarray(x, float).ravel(), self.ends
        basis = self.within.transform(np.clip(values, low, high), include_intercept=self.intercept)
        if (beyond := (values < low) | (values > high)).any():
            used = np.eye(len(self.sequence) - self.degree - 1)[:, 0 if self.intercept else 1 :]
            basis[beyond] = BSpline(self.sequence, used, self.degree)(values[beyond])
            remark(
                f"is extrapolated beyond its boundary knots, {low:g} and {high:g}, where it can swing "
                "widely. Widen them with Boundary.knots=, or use ns(), which continues straight.",
                on_new_rows=True,
            )
        return pd.DataFrame(basis, x.index) if isinstance(x, pd.Series) else basis


def patsy_spline(name: str) -> object:
    """Return patsy's spline of this name, which first checks its size and also takes R's option names."""
    base = getattr(patsy.builtins, name).__patsy_stateful_transform__

    def renamed(options: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
        if "Boundary_knots" in options:
            options["lower_bound"], options["upper_bound"] = np.sort(np.ravel(options.pop("Boundary_knots")))
        return {"include_intercept" if key == "intercept" else key: value for key, value in options.items()}

    class Checked(base):  # type: ignore[valid-type,misc]
        def memorize_chunk(self, x: ArrayLike, *given: ArrayLike, **options: ArrayLike) -> None:
            if name == "te":
                if any(np.ndim(part) < 2 for part in (x, *given)):
                    remark(
                        "is not mgcv's smooth: it multiplies its arguments, so a plain column enters as a "
                        "straight line. For a surface write ns(a, 3) * ns(b, 3), and for a product a:b."
                    )
                check_width(x, prod(np.shape(part)[-1] for part in (x, *given) if np.ndim(part) == 2))
            else:
                named = dict(zip(("df", "knots", "degree"), given, strict=False)) | options
                sizes = [named.get("df"), named.get("degree"), np.size(named.get("knots", ()))]
                check_width(
                    x, max(float(size) for size in sizes if isinstance(size, int | float | np.number))
                )
            super().memorize_chunk(x, *given, **renamed(options))

        def transform(self, x: ArrayLike, *given: ArrayLike, **options: ArrayLike) -> FloatArray:
            return super().transform(x, *given, **renamed(options))

    return patsy.stateful_transform(Checked)
