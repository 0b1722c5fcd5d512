"""Covariates that were computed from another before the fit, such as a column of squares or of age bands.

The formula cannot know that such a column must move with its source, so the data have to show it.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.design.columns import encode_levels
from qmixed.design.tokens import quote
from qmixed.estimators.model import Model
from qmixed.exceptions import UsageWarning, warn
from qmixed.records import BoolArray, FloatArray, IntArray

# With fewer points a pattern could be chance; more only take longer.
_FEWEST_POINTS, _MOST_ROWS = 12, 5000
# The share of a column's variance that its neighbours along the source may leave, as rounding does.
_UNEXPLAINED = 0.01
# A column with at most this many values can be the factor of an interaction that was coded by hand.
_FEW_VALUES = 6


@dataclass(frozen=True)
class DerivedColumn:
    """The column `name`, with its `values` at the ascending `positions` of the column `source`."""

    name: Hashable
    source: Hashable
    positions: FloatArray
    values: pd.Series
    is_smooth: bool

    def at(self, source_values: ArrayLike) -> ArrayLike:
        """Interpolate the column; one that changes in steps takes its nearest value."""
        wanted = np.asarray(source_values, float)
        if self.is_smooth:
            return np.interp(wanted, self.positions, self.values.to_numpy(float))
        return self.values.array.take(np.searchsorted((self.positions[1:] + self.positions[:-1]) / 2, wanted))


def _is_smooth(x: FloatArray, values: FloatArray) -> bool:
    """Tell whether each value equals those tied with it in the ascending `x`, and follows its neighbours."""
    span = x[2:] - x[:-2]
    share = np.divide(x[1:-1] - x[:-2], span, out=np.full(len(span), 0.5), where=span > 0)
    misses = values[1:-1] - (1 - share) * values[:-2] - share * values[2:]
    starts = np.unique(x, return_index=True)[1]
    within_ties = np.maximum.reduceat(values, starts) - np.minimum.reduceat(values, starts)
    return max(np.mean(misses**2), within_ties.max() ** 2) < _UNEXPLAINED * values.var()


def _is_banded(x: FloatArray, codes: IntArray) -> bool:
    """Tell whether each level has a stretch of the ascending `x` to itself, and no level is rare."""
    changes, counts = np.diff(codes) != 0, np.unique(codes, return_counts=True)[1]
    return bool(changes.sum() == len(counts) - 1 and counts.min() > 2 and (np.diff(x)[changes] > 0).all())


def _derived(
    name: Hashable, column: pd.Series, is_factor: bool, source: Hashable, x: FloatArray, groups: IntArray
) -> DerivedColumn | None:
    codes = encode_levels(column)[0]
    # The rows of a group repeat its own covariates, and those must not count as further evidence.
    points = np.unique(np.column_stack([x, codes, groups]), axis=0, return_index=True)[1]
    if len(points) < _FEWEST_POINTS or not codes.any():
        return None
    x, codes, column = x[points], codes[points], column.iloc[points]
    # Bands of a number are told from a curve at a few visits by having fewer values than their source.
    banded = _is_banded(x, codes) and (is_factor or codes.max() + 1 < len(np.unique(x)))
    if not (banded or (not is_factor and _is_smooth(x, column.to_numpy(float)))):
        return None
    return DerivedColumn(name, source, x, column, not banded)


def _thinned(chosen: BoolArray) -> IntArray:
    rows = np.flatnonzero(chosen)
    return rows if len(rows) <= _MOST_ROWS else np.random.default_rng(0).choice(rows, _MOST_ROWS, False)


def _plain_covariates(model: Model) -> dict[Hashable, pd.Series]:
    frame = model.design.frame
    return {
        name: column for name in model.design.covariates() if isinstance(column := frame[name], pd.Series)
    }


def derived_from(
    model: Model, source: Hashable, chosen: BoolArray | None = None, ignored: Iterable[Hashable] = ()
) -> list[DerivedColumn]:
    """Return the covariates that are functions of `source` in the `chosen` rows, by default all."""
    design = model.design
    others = {name: own for name, own in _plain_covariates(model).items() if name not in (source, *ignored)}
    if design.is_factor(source) or not others:
        return []
    rows = _thinned(np.ones(len(model.sample.y), bool) if chosen is None else chosen)
    x, groups = np.asarray(design.frame[source], float)[rows], design.unsort(model.sample.group_codes)[rows]
    if design.group_name is None and len(np.unique(x)) >= _FEWEST_POINTS:
        groups = 0 * groups
    found = (
        _derived(name, own.iloc[rows], design.is_factor(name), source, x, groups)
        for name, own in others.items()
    )
    return [column for column in found if column is not None]


def _products(model: Model, held: list[Hashable]) -> Iterator[tuple[Hashable, Hashable, Hashable]]:
    """Yield each `held` column that is a covariate times an indicator of a factor, with those two."""
    rows = _thinned(np.ones(len(model.sample.y), bool))
    columns = {name: column.iloc[rows] for name, column in _plain_covariates(model).items()}
    numbers = {name: own.to_numpy(float) for name, own in columns.items() if own.dtype.kind in "fiub"}
    factors = {name: encode_levels(own)[0] for name, own in columns.items() if own.nunique() <= _FEW_VALUES}
    for name in (name for name in held if name in numbers and not numbers[name].all()):
        for factor, codes in factors.items():
            indicator = np.isin(codes, codes[numbers[name] != 0])
            if factor != name and not indicator.all():
                sources = (source for source in numbers if source not in (name, factor))
                for source in sources:
                    if np.allclose(numbers[name], numbers[source] * indicator, 1e-6, 0):
                        yield name, source, factor


def warn_if_held(model: Model, varied: Iterable[Hashable], followed: Iterable[Hashable] = ()) -> None:
    """Warn of covariates that are held while a column that they were computed from is `varied`."""
    covariates = _plain_covariates(model)
    varied = [name for name in varied if name in covariates]
    held = [name for name in covariates if name not in (*varied, *followed)]
    if not (varied and held):
        return
    found: dict[Hashable, tuple[str, Hashable, str]] = {}
    for source in varied:
        for column in derived_from(model, source, ignored=covariates.keys() - set(held)):
            written = quote(str(source))
            found[column.name] = repr(source), source, f"I({written}^2) or cut({written}, 3)"
    for name, source, factor in _products(model, held):
        if changing := [parent for parent in (source, factor) if parent in varied]:
            found[name] = (
                f"{source!r} and {factor!r}",
                changing[0],
                f"{quote(str(source))}:{quote(str(factor))}",
            )
    for name, (parents, changed, example) in found.items():
        warn(
            f"In the data {name!r} is a function of {parents}, but here it is held while {changed!r} "
            "changes, so the predictions are for rows that cannot occur. Compute it in the formula, as in "
            f"{example}.",
            UsageWarning,
        )
