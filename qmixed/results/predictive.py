"""The distribution of a new response in each row of a table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qmixed.control import check_count, check_number
from qmixed.exceptions import InputError
from qmixed.records import FloatArray, IntArray
from qmixed.solvers.mixture.data import WorkingUnits, log_slope, transformed, untransformed
from qmixed.solvers.mixture.predictive import NormalMixtures, Predictive

MAX_CELLS = 10**8
Values: TypeAlias = pd.Series | pd.DataFrame | FloatArray


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveDistribution:
    """The distribution of a new response in each row, with the methods of a frozen distribution of scipy.

    One value, or one for each row, gives a Series on the caller's index. Any other list of values gives a
    DataFrame with a column for each, and a two-dimensional array is broadcast as in scipy. A row with a
    missing covariate gives NaN.

    Attributes
    ----------
    index : Index
    """

    index: pd.Index
    _positions: IntArray
    _rows: Predictive | None
    _units: WorkingUnits

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        return f"<PredictiveDistribution of {len(self)} row{'s' * (len(self) != 1)}>"

    def _spread(self, work: Callable[[Predictive], FloatArray], columns: int) -> FloatArray:
        if columns * len(self) > MAX_CELLS:
            raise InputError(
                f"That is {columns:,} values for each of {len(self):,} rows; the limit is {MAX_CELLS:,} in "
                "all."
            )
        found = np.full((len(self), columns), np.nan)
        if self._rows is not None and columns:
            found[self._positions] = work(self._rows)
        return found

    def _apply(
        self,
        function: Callable[[NormalMixtures, FloatArray], FloatArray],
        given: ArrayLike,
        across: bool = False,
    ) -> Values:
        if (
            isinstance(given, pd.Series)
            and self.index.is_unique
            and len(given) == len(self)
            and self.index.isin(given.index).all()
        ):
            given = given.reindex(self.index)
        try:
            values = (
                given.to_numpy(float, na_value=np.nan)
                if isinstance(given, pd.Series)
                else np.asarray(given, float)
            )
            across = values.ndim == 1 and (across or len(values) != len(self))
            grid = values[:, None] if across else np.atleast_2d(values)
            grid = np.broadcast_to(grid, (*grid.shape[:-1], len(self)))
        except (TypeError, ValueError):
            raise InputError(
                f"Give a number, a list of numbers, or one number for each of the {len(self)} rows."
            ) from None
        flat = grid.reshape(np.prod(grid.shape[:-1], dtype=int), len(self))

        def work(mixtures: NormalMixtures, rows: slice) -> FloatArray:
            return np.column_stack([function(mixtures, own[self._positions[rows]]) for own in flat])

        found = self._spread(lambda rows: rows.map(work), len(flat))
        if values.ndim > 1:
            return found.T.reshape(grid.shape)
        return pd.DataFrame(found, self.index, values) if across else pd.Series(found[:, 0], self.index)

    def _working(self, y: FloatArray) -> FloatArray:
        units = self._units
        if units.power is None:
            return y / units.unit
        return np.where(y <= 0, -np.inf, transformed(y, units.power) / units.unit)

    def _response(self, values: FloatArray) -> FloatArray:
        return untransformed(self._units.unit * values, self._units.power)

    def cdf(self, y: ArrayLike) -> Values:
        """Return the chance of a response at or below `y`: its centile, over 100."""
        return self._apply(lambda mixtures, own: mixtures.cdf(self._working(own)), y)

    def sf(self, y: ArrayLike) -> Values:
        """Return the chance of a response above `y`."""
        return self._apply(lambda mixtures, own: mixtures.cdf(self._working(own), 1.0), y)

    def pdf(self, y: ArrayLike) -> Values:
        """Return the density at `y`."""

        def density(mixtures: NormalMixtures, own: FloatArray) -> FloatArray:
            slopes = (
                np.exp(log_slope(np.where((own > 0) & (own < np.inf), own, 1), self._units.power))
                / self._units.unit
            )
            return mixtures.pdf(self._working(own)) * slopes

        return self._apply(density, y)

    def ppf(self, q: ArrayLike) -> Values:
        """Return the quantile `q`. A list or tuple always gives a column for each of its entries."""

        def quantile(mixtures: NormalMixtures, own: FloatArray) -> FloatArray:
            if ((own < 0) | (own > 1)).any():
                raise InputError("ppf takes shares from 0 to 1; for the 90th centile write 0.9.")
            return self._response(mixtures.ppf(own))

        return self._apply(quantile, q, isinstance(q, list | tuple))

    def _pooled_quantiles(self, count: int, taus: Sequence[float]) -> list[FloatArray]:
        """Return quantiles of the mixture of each `count` successive rows, none of which is missing."""
        assert self._rows is not None
        parts = zip(*(vars(run).values() for run in self._rows.runs()), strict=True)
        weights, means, deviations = (np.vstack(part).reshape(len(self) // count, -1) for part in parts)
        pooled = NormalMixtures(weights / count, means, deviations)
        return [self._response(pooled.ppf(np.full(len(means), tau))) for tau in taus]

    def median(self) -> pd.Series:
        """Return the median."""
        return self.ppf(0.5)

    def interval(self, confidence: float = 0.95) -> tuple[pd.Series, pd.Series]:
        """Return the lower and upper limits that hold this share of new responses, with equal tails."""
        check_number("confidence", confidence, 0, 1)
        return self.ppf((1 - confidence) / 2), self.ppf((1 + confidence) / 2)

    def mean(self) -> pd.Series:
        """Return the mean. It leaves out gross outliers, which can make it infinite after a transform."""
        means = self._spread(
            lambda rows: rows.map(lambda mixtures, _: mixtures.mean_of(self._response))[:, None], 1
        )
        return pd.Series(means[:, 0], self.index)

    @overload
    def rvs(self, size: None = None, random_state: int | np.random.Generator | None = None) -> pd.Series: ...
    @overload
    def rvs(self, size: int, random_state: int | np.random.Generator | None = None) -> pd.DataFrame: ...
    def rvs(
        self, size: int | None = None, random_state: int | np.random.Generator | None = None
    ) -> pd.Series | pd.DataFrame:
        """Draw a response for each row, or `size` columns of them.

        Rows are drawn independently, even those of one group; `simulate` draws whole data sets.
        """
        count = 1 if size is None else size
        check_count("size", count)
        rng = np.random.default_rng(random_state)
        drawn = self._spread(
            lambda rows: self._response(np.vstack([run.draw(count, rng) for run in rows.runs()])), count
        )
        return pd.Series(drawn[:, 0], self.index) if size is None else pd.DataFrame(drawn, self.index)
