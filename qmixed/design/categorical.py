"""The functions of a formula that make factors, order their levels and choose their coding."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from qmixed.design.arithmetic import flag
from qmixed.design.bases import Poly, check_width
from qmixed.design.columns import encode_levels, listing
from qmixed.design.remarks import Learner, remark
from qmixed.exceptions import InputError
from qmixed.records import FloatArray

#: The key, in the ``attrs`` of a frame of indicators, of the level that each column marks.
COLUMN_LEVELS = "qmixed levels"


@dataclass(frozen=True, eq=False)
class Factor:
    """Values that the formula declared categorical; `gaps` says why some may have no level."""

    values: ArrayLike
    contrast: object = None
    levels: Iterable[Hashable] | None = None
    first: Hashable = None
    gaps: str | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        raise InputError("a factor cannot be used as numbers. Use its column, or compare it with ==.")


def as_text(level: object) -> str:
    """Write a level as R does, for which every level is text."""
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def find_level(name: object, levels: Sequence[Hashable]) -> Hashable:
    """Return the level that is `name` or is written like it, or None."""
    if name in levels:
        return levels[levels.index(name)]
    return next((level for level in levels if as_text(name) in (as_text(level), str(level))), None)


def in_order(named: Iterable[Hashable], levels: Sequence[Hashable]) -> list[Hashable]:
    """Return the levels that the formula `named`; a name that matches none stays."""
    known = {as_text(level): level for level in levels} | {level: level for level in levels}
    return list(dict.fromkeys(known.get(name, known.get(as_text(name), name)) for name in named))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _column(x: ArrayLike | Factor) -> pd.Series:
    return pd.Series(x.values if isinstance(x, Factor) else x)


def _observed(x: ArrayLike | Factor) -> list[Hashable]:
    return encode_levels(_column(x))[1].tolist()


def _all_levels(x: ArrayLike | Factor) -> list[Hashable]:
    """List the levels that R would count, which may include unused ones."""
    if isinstance(x, Factor):
        return _observed(x) if x.levels is None else in_order(x.levels, _observed(x))
    column = _column(x)
    return column.cat.categories.tolist() if isinstance(column.dtype, pd.CategoricalDtype) else _observed(x)


def _choose(name: Any, levels: list[Hashable], *, label_first: bool) -> Hashable:
    """Return the level that `name` stands for. R reads a number as a position, counted from 1."""
    labelled = find_level(name, levels)
    placed = levels[int(name) - 1] if _is_number(name) and name in range(1, len(levels) + 1) else None
    if labelled is None and placed is None:
        raise InputError(f"{name!r} is not one of {listing(levels, 12)}.")
    if labelled is None or placed is None or labelled == placed:
        return placed if labelled is None else labelled
    chosen = labelled if label_first and name in levels else placed
    remark(
        f'takes the level "{as_text(chosen)}", but {name} can mean the level labelled so, or, as in R, the '
        f'one in position {name}. Put the label in quotes: "{as_text(labelled)}" for the former, '
        f'"{as_text(placed)}" for the latter.'
    )
    return chosen


def doubt_contrast(contrast: object, levels: list[Hashable]) -> None:
    """Point out a number that patsy's coding takes as a position, among levels that are numbers."""
    number = getattr(contrast, "reference", getattr(contrast, "omit", None))
    if (
        isinstance(number, int)
        and 0 <= number < len(levels)
        and number not in levels
        and all(map(_is_number, levels))
    ):
        remark(
            f"takes the level {as_text(levels[number])}: none is labelled {number}, so that is a position, "
            f"counted from 0 and not from 1 as in R. Give the label, one of {listing(levels)}."
        )


class OrderedContrast:
    """R's coding of an ordered factor: orthonormal polynomials in the positions of its levels."""

    def code_with_intercept(self, levels: Sequence[Hashable]) -> patsy.ContrastMatrix:
        return patsy.Treatment().code_with_intercept(levels)

    def code_without_intercept(self, levels: Sequence[Hashable]) -> patsy.ContrastMatrix:
        positions, degree, basis = np.arange(len(levels)), len(levels) - 1, Poly()
        basis.memorize_chunk(positions, degree)
        names = [".L", ".Q", ".C", *(f"^{power}" for power in range(4, len(levels)))]
        return patsy.ContrastMatrix(basis.transform(positions, degree), names[:degree])


def categorical(
    data: ArrayLike | Factor, contrast: object = None, levels: Iterable[Hashable] | None = None
) -> Factor:
    """patsy's ``C``."""
    if not isinstance(data, Factor):
        return Factor(data, contrast, levels)
    return replace(
        data,
        contrast=data.contrast if contrast is None else contrast,
        levels=data.levels if levels is None else levels,
    )


def _labels(labels: Any, count: int) -> list[Hashable]:
    labels = np.ravel(np.asarray(labels, object)).tolist()
    if len(labels) != count:
        raise InputError(f"it has {count} levels, but {len(labels)} labels. Give one for each.")
    return labels


class MakeFactor(Learner):
    """R's ``factor``."""

    ordered = False

    def memorize_chunk(
        self,
        x: ArrayLike | Factor,
        levels: Iterable[Hashable] | None = None,
        labels: object = None,
        *,
        ordered: bool | None = None,
    ) -> None:
        self.ordered = self.ordered if ordered is None else flag(ordered, "ordered")
        self.levels, self.renamed = None if levels is None else list(levels), None
        if labels is not None:
            own = _all_levels(categorical(x, levels=self.levels))
            self.renamed = dict(zip(own, _labels(labels, len(own)), strict=True))
            self.levels = list(dict.fromkeys(self.renamed.values()))

    def transform(self, x: ArrayLike | Factor, *options: object, **named_options: object) -> Factor:
        if self.renamed is not None:
            _check_known(x, list(self.renamed))
            x = replace(categorical(x), values=_column(x).astype(object).map(self.renamed), first=None)
        return categorical(x, OrderedContrast() if self.ordered else None, self.levels)


class MakeOrdered(MakeFactor):
    """R's ``ordered``."""

    ordered = True


def _check_known(x: ArrayLike | Factor, levels: list[Hashable]) -> None:
    known = set(levels)
    if unseen := [level for level in _observed(x) if level not in known]:
        raise InputError(f"the level {listing(unseen)} is not one of {listing(levels, 12)}.")


class Relevel(Learner):
    """R's ``relevel``, except that a number which labels a level means that level."""

    def memorize_chunk(self, x: ArrayLike | Factor, ref: Hashable) -> None:
        levels = _all_levels(x)
        self.first = _choose(ref, levels, label_first=True)
        self.levels = sorted(levels, key=lambda level: level != self.first)

    def transform(self, x: ArrayLike | Factor, ref: Hashable) -> Factor:
        return replace(categorical(x), levels=self.levels, first=self.first)


class Dummy(Learner):
    """lme4's ``dummy``: a numeric indicator of each level that is named, by default of all but the first."""

    def memorize_chunk(self, f: ArrayLike | Factor, levelsToKeep: object = None) -> None:
        self.levels, observed = _all_levels(f), set(_observed(f))
        if levelsToKeep is None:
            self.kept = [level for level in self.levels if level in observed][1:]
        else:
            named = np.ravel(np.asarray(levelsToKeep, object)).tolist()
            self.kept = [_choose(name, self.levels, label_first=False) for name in named]
        if not self.kept:
            raise InputError("it needs a factor of two levels or more.")
        check_width(_column(f), len(self.kept))

    def transform(self, f: ArrayLike | Factor, levelsToKeep: object = None) -> pd.Series | pd.DataFrame:
        _check_known(f, self.levels)
        column = _column(f).astype(object)
        marks = pd.DataFrame({place: column == level for place, level in enumerate(self.kept)}) * 1.0
        marks = marks.mask(column.isna(), axis=0)
        marks.attrs[COLUMN_LEVELS] = self.kept
        return marks if len(self.kept) > 1 else pd.Series(marks[0].to_numpy())


class Cut(Learner):
    """R's ``cut``, which here keeps its breaks on new rows."""

    def memorize_chunk(
        self,
        x: ArrayLike,
        breaks: ArrayLike,
        labels: object = None,
        include_lowest: bool = False,
        right: bool = True,
        dig_lab: int = 3,
        ordered_result: bool = False,
    ) -> None:
        if np.asarray(x).dtype.kind not in "fiu" or np.ndim(x) != 1:
            raise InputError("it needs one column of numbers.")
        self.breaks = _breaks(np.asarray(x, float), np.asarray(breaks, float).ravel())
        self.right, self.closed = flag(right, "right"), flag(include_lowest, "include.lowest")
        self.contrast = OrderedContrast() if flag(ordered_result, "ordered_result") else None
        self.labels: list[Hashable] | None = None
        if labels is not False:
            count = len(self.breaks) - 1
            self.labels = self._intervals(dig_lab) if labels is None else _labels(labels, count)

    def _intervals(self, fewest_digits: int) -> list[Hashable]:
        for digits in range(fewest_digits, 18):
            ends = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in self.breaks]
            if len(set(ends)) == len(ends):
                break
        texts = [f"({low},{high}]" if self.right else f"[{low},{high})" for low, high in pairwise(ends)]
        if self.closed:
            outer = 0 if self.right else -1
            texts[outer] = f"[{texts[outer][1:-1]}]"
        return list(texts)

    def transform(self, x: ArrayLike, *options: object, **named_options: object) -> Factor | FloatArray:
        x, count = np.asarray(x, float), len(self.breaks) - 1
        codes = np.searchsorted(self.breaks, x, "left" if self.right else "right") - 1
        if self.closed:
            codes[x == self.breaks[0]], codes[x == self.breaks[-1]] = 0, count - 1
        outside = (codes < 0) | (codes >= count)
        gaps = (
            f"has no interval for {listing(np.unique(x[outside]), 3)}, since its breaks run from "
            f"{self.breaks[0]:g} to {self.breaks[-1]:g}. Give breaks from -Inf to Inf"
            f"{', or add include.lowest=TRUE' * bool(np.isin(x[outside], self.breaks).any())}."
        )
        if self.labels is None:
            if outside.any():
                raise InputError(f"it {gaps}")
            return np.asarray(codes + 1, float)
        values = np.array([*self.labels, None], object)[np.where(outside, count, codes)]
        return Factor(values, self.contrast, self.labels, gaps=gaps)


def _breaks(x: FloatArray, given: FloatArray) -> FloatArray:
    if len(given) != 1:
        if len(np.unique(given)) < max(len(given), 2) or np.isnan(given).any():
            raise InputError(f"its breaks, {listing(given, 8)}, must all differ. Give fewer.")
        return np.sort(given)
    if not given[0] >= 2 or given[0] % 1:
        raise InputError("one number is the count of intervals, from 2. To cut at 5 write c(-Inf, 5, Inf).")
    check_width(x, given[0])
    if not (np.isfinite(x).all() and x.min() < x.max()):
        raise InputError("equal intervals need finite values that are not all the same.")
    breaks = np.linspace(x.min(), x.max(), int(given[0]) + 1)
    breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000  # So that both extremes lie inside.
    return breaks
