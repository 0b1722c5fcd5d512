"""What one fit and a set of quantiles offer alike: tidy tables, the summary, plots and saving."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from qmixed.control import check_number
from qmixed.estimators.model import Model
from qmixed.results import margins, plots, variances
from qmixed.results.prediction import Level
from qmixed.results.report import Additions, summarise
from qmixed.results.state import QuantileFit, compute_uncertainty
from qmixed.results.summary import Summary
from qmixed.saving import archive

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Reportable(ABC):
    """Methods whose output has the same form for one quantile or many."""

    @property
    @abstractmethod
    def _fits(self) -> Sequence[QuantileFit]:
        """The fit at each quantile."""

    @abstractmethod
    def _additions(self) -> list[Additions]:
        """Return what the model adds to the summary of each quantile."""

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._fits[0].model

    @property
    def cov_type(self) -> str:
        """How the standard errors are obtained."""
        return self._fits[0].choice.cov_type

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self.model.sample.y)

    @property
    def n_groups(self) -> int:
        """The number of independent groups; of rows, where there are none."""
        return self.model.sample.n_groups

    @property
    def fit(self) -> NoReturn:
        raise AttributeError(
            "This object is already fitted: the formula functions return results, so go straight to "
            ".summary(). To fit again with other settings, call .model.fit(...)."
        )

    def _stack(self, table: Callable[[QuantileFit], pd.DataFrame], alpha: float) -> pd.DataFrame:
        check_number("alpha", alpha, 0, 1)
        compute_uncertainty(self._fits)
        tables = [table(fit) for fit in self._fits]
        return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the report, with ``1 - alpha`` intervals; see `as_text`, `as_html` and `as_latex`."""
        check_number("alpha", alpha, 0, 1)
        compute_uncertainty(self._fits)
        return summarise(self._fits, self._additions(), alpha)

    def __repr__(self) -> str:
        return summarise(self._fits, self._additions(), None).as_text()

    def _repr_html_(self) -> str:
        return summarise(self._fits, self._additions(), None).as_html()

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns tau, term, estimate, std_error, statistic, p_value, conf_low, conf_high."""

        def table(fit: QuantileFit) -> pd.DataFrame:
            tests = fit.tests(alpha).reset_index(names="term")
            tests.insert(0, "tau", fit.tau)
            return tests

        return self._stack(table, alpha)

    def variance_components(self, alpha: float = 0.05, method: str = "t") -> pd.DataFrame:
        """Return the variances, correlations and scale, with intervals by `method` "t" or "percentile"."""
        return self._stack(lambda fit: variances.variance_components(fit, alpha, method), alpha)

    def adjusted_predictions(self, at: margins.At | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return level-0 predictions, with intervals, at every combination of the values in `at`.

        Parameters
        ----------
        at : dict
            Values by column; None stands for all levels of a factor. As in R's emmeans, the other numeric
            columns are held at their mean, and predictions are averaged with equal weights over the other
            factors.
        """
        return self._stack(lambda fit: margins.adjusted_predictions(fit, at, alpha), alpha)

    def pairwise(
        self, factor: Hashable, at: margins.At | None = None, alpha: float = 0.05, adjust: str | None = None
    ) -> pd.DataFrame:
        """Return the differences in adjusted prediction between each two levels of the column `factor`.

        They are given at every point of `at`. ``adjust="bonferroni"`` corrects the p-values and intervals for
        the number of pairs. In count models the differences are on the log scale.
        """
        return self._stack(lambda fit: margins.pairwise(fit, factor, at, alpha, adjust), alpha)

    def plot_coefficients(
        self, terms: Sequence[str] | str | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Figure:
        """Plot each coefficient across the quantiles, with its band; `ax` holds an axis per term."""
        return plots.coefficients(self._fits, self.tidy, terms, alpha, ax)

    def plot_centiles(self, x: Hashable | None = None, by: Hashable | None = None, ax: Any = None) -> Figure:
        """Plot the level-0 curves over the data, along the column `x`, with a panel per level of `by`.

        The other covariates are held as in `adjusted_predictions`.
        """
        return plots.centiles(self._fits, x, by, ax)

    def plot_groups(
        self, x: Hashable | None = None, level: Level = 1, groups: Sequence[Any] | None = None, ax: Any = None
    ) -> Figure:
        """Plot a panel per group, with its data and its predictions at `level`; by default the first 36."""
        return plots.group_panels(self._fits, x, level, groups, ax)

    def plot_ranef(self, alpha: float = 0.05, ax: Any = None, factor: str | None = None) -> Figure:
        """Plot the random effects of a `factor` in order, with intervals; `ax` holds an axis per effect."""
        return plots.caterpillar(self._fits, alpha, ax, factor)

    def plot_share_below(
        self, x: Hashable | None = None, level: Level = 1, bins: int = 8, ax: Any = None
    ) -> Figure:
        """Plot the share of points below the fit along the column `x`; it should stay near tau."""
        return plots.share_below(self._fits, x, level, bins, ax)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its data and any standard errors computed so far, for `qmixed.load`."""
        archive.write(self, path)
