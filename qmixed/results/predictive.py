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
from qmixed.keywords import check_keywords_of_methods
from qmixed.records import FloatArray, IntArray
from qmixed.results.known_rows import KnownRows
from qmixed.results.row_values import read_values
from qmixed.solvers.mixture.data import WorkingUnits
from qmixed.solvers.mixture.predictive import NormalMixtures, Predictive

MAX_CELLS = 10**8
Values: TypeAlias = pd.Series | pd.DataFrame | FloatArray
_PerRow: TypeAlias = Callable[[NormalMixtures, FloatArray], FloatArray]


def _checked_shares(shares: FloatArray) -> FloatArray:
    if ((shares < 0) | (shares > 1)).any():
        raise InputError("A quantile is given by a share from 0 to 1; for the 90th centile write 0.9.")
    return shares


@check_keywords_of_methods
@dataclass(frozen=True, eq=False, repr=False)
class PredictiveDistribution:
    """The distribution of a new response in each row, with the methods of a frozen distribution of scipy.

    One value, or one for each row, gives a Series on the caller's index; a Series is aligned on its index. A
    two-dimensional array is broadcast as in scipy. A list of shares gives a column for each, as `quantiles`
    does. Any other number of values does so too, with a warning. A row with a missing covariate gives NaN.

    Attributes
    ----------
    index : Index
    """

    index: pd.Index
    _positions: IntArray
    _rows: Predictive | None
    _units: WorkingUnits
    _known: KnownRows | None = None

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

    def _evaluate(self, function: _PerRow, grid: FloatArray) -> FloatArray:
        """Apply `function` to each row of `grid`, shape (k, n) or (k, 1); return the shape (n, k)."""
        grid = np.broadcast_to(grid, (len(grid), len(self)))

        def work(mixtures: NormalMixtures, rows: slice) -> FloatArray:
            return np.column_stack([function(mixtures, own[self._positions[rows]]) for own in grid])

        return self._spread(lambda rows: rows.map(work), len(grid))

    def _apply(self, function: _PerRow, given: ArrayLike, are_shares: bool = False) -> Values:
        values, across = read_values(given, self.index, are_shares)
        if across:
            return pd.DataFrame(self._evaluate(function, values[:, None]), self.index.copy(), values)
        if values.ndim > 1:
            flat = values.reshape(np.prod(values.shape[:-1], dtype=int), values.shape[-1])
            return self._evaluate(function, flat).T.reshape(*values.shape[:-1], len(self))
        if values.size == len(self) and not are_shares and self._known is not None:
            self._known.warn_if_scored(values.ravel()[self._positions])
        return pd.Series(self._evaluate(function, np.atleast_2d(values))[:, 0], self.index.copy())

    def _working(self, y: FloatArray) -> FloatArray:
        units = self._units
        possible = units.transform.accepts(y) | np.isnan(y)
        return np.where(possible, units.transform.apply(y) / units.unit, -np.inf)

    def _response(self, values: FloatArray) -> FloatArray:
        return self._units.transform.invert(self._units.unit * values)

    def cdf(self, y: ArrayLike) -> Values:
        """Return the chance of a response at or below `y`: its centile, over 100."""
        return self._apply(lambda mixtures, own: mixtures.cdf(self._working(own)), y)

    def sf(self, y: ArrayLike) -> Values:
        """Return the chance of a response above `y`."""
        return self._apply(lambda mixtures, own: mixtures.cdf(self._working(own), 1.0), y)

    def logcdf(self, y: ArrayLike) -> Values:
        """Return the log of `cdf`."""
        return self._apply(lambda mixtures, own: mixtures.logcdf(self._working(own)), y)

    def logsf(self, y: ArrayLike) -> Values:
        """Return the log of `sf`."""
        return self._apply(lambda mixtures, own: mixtures.logcdf(self._working(own), 1.0), y)

    def _log_density(self, mixtures: NormalMixtures, y: FloatArray) -> FloatArray:
        units = self._units
        log_slopes = units.transform.log_slope(np.where((y > 0) & (y < np.inf), y, 1)) - np.log(units.unit)
        return mixtures.logpdf(self._working(y)) + log_slopes

    def pdf(self, y: ArrayLike) -> Values:
        """Return the density at `y`."""
        return self._apply(lambda mixtures, own: np.exp(self._log_density(mixtures, own)), y)

    def logpdf(self, y: ArrayLike) -> Values:
        """Return the log of `pdf`."""
        return self._apply(self._log_density, y)

    def _quantile(self, mixtures: NormalMixtures, shares: FloatArray) -> FloatArray:
        return self._response(mixtures.ppf(_checked_shares(shares)))

    def quantiles(self, taus: ArrayLike) -> pd.DataFrame:
        """Return a table with a row for each row and a column for each quantile, however many there are."""
        try:
            shares = np.atleast_1d(np.asarray(taus, float))
        except (TypeError, ValueError):
            shares = np.empty((0, 0))
        if shares.ndim != 1 or np.isnan(shares).any():
            raise InputError("quantiles takes a list of shares, such as [0.1, 0.5, 0.9].")
        found = self._evaluate(self._quantile, _checked_shares(shares)[:, None])
        return pd.DataFrame(found, self.index.copy(), pd.Index(shares, name="tau"))

    def ppf(self, q: ArrayLike) -> Values:
        """Return the quantile `q`, which may differ between rows. For a table of several, see `quantiles`."""
        return self._apply(self._quantile, q, are_shares=True)

    def isf(self, q: ArrayLike) -> Values:
        """Return the value that is exceeded with the chance `q`."""
        return self._apply(
            lambda mixtures, own: self._response(mixtures.isf(_checked_shares(own))), q, are_shares=True
        )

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

    def _moment(self, moment: Callable[[NormalMixtures], FloatArray]) -> pd.Series:
        found = self._spread(lambda rows: rows.map(lambda mixtures, _: moment(mixtures))[:, None], 1)
        return pd.Series(found[:, 0], self.index.copy())

    def mean(self) -> pd.Series:
        """Return the mean. It leaves out gross outliers, which can make it infinite after a transform."""
        return self._moment(lambda mixtures: mixtures.mean_of(self._response))

    def var(self) -> pd.Series:
        """Return the variance. Like `mean`, it leaves out gross outliers."""

        def variance(mixtures: NormalMixtures) -> FloatArray:
            mean = mixtures.mean_of(self._response)
            centre = np.where(np.isfinite(mean), mean, 0)[:, None, None]
            return mixtures.mean_of(lambda values: (self._response(values) - centre) ** 2)

        return self._moment(variance)

    def std(self) -> pd.Series:
        """Return the standard deviation, the root of `var`."""
        return self.var() ** 0.5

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
        index = self.index.copy()
        return pd.Series(drawn[:, 0], index) if size is None else pd.DataFrame(drawn, index)
