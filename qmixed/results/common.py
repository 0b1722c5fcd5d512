"""What one fit and a set of quantiles offer alike: tidy tables, the summary, plots and saving."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from os import PathLike
from typing import TYPE_CHECKING, NoReturn

import pandas as pd

from qmixed.control import check_count, check_number
from qmixed.estimators.model import Model
from qmixed.exceptions import EstimationError, InputError, check_choice
from qmixed.keywords import check_keywords_of_methods
from qmixed.records import Note
from qmixed.results import margins, plots, variances
from qmixed.results.derived_columns import warn_if_held
from qmixed.results.prediction import Level
from qmixed.results.report import Additions, estimate_table, summarise
from qmixed.results.state import QuantileFit, compute_uncertainty
from qmixed.results.summary import Summary
from qmixed.saving import archive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qmixed.results.figures import Panels

#: A double has no more.
MAX_DIGITS = 17


@check_keywords_of_methods
class Reportable(ABC):
    """Methods whose output has the same form for one quantile or many."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        check_keywords_of_methods(cls)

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
        """Return the report, with ``1 - alpha`` intervals; see `as_text`, `as_html` and `as_latex`.

        Where the default standard errors cannot be had, it gives the estimates alone, with a warning.
        """
        check_number("alpha", alpha, 0, 1)
        if (obstacle := self._try_uncertainty()) is None:
            return summarise(self._fits, self._additions(), alpha)
        note = Note(f"There are no standard errors. {obstacle}", "InferenceWarning")
        note.emit()
        return summarise(self._fits, self._additions(), None, [note])

    def _try_uncertainty(self) -> Exception | None:
        """Compute the standard errors, or return what prevents that through no choice of the user's."""
        first = self._fits[0]
        if self.model._calls_own_functions and any(fit.computed is None for fit in self._fits):
            try:
                self.model._predict(first.estimate, self.model.sample.rows.take(slice(1)), None)
            except InputError as error:
                return error
        try:
            compute_uncertainty(self._fits)
        except EstimationError as error:
            if self.cov_type != first.estimator.cov_types[0]:
                raise
            return error
        return None

    def table(
        self, errors: str | None = "ci", digits: int | None = None, alpha: float = 0.05, method: str = "t"
    ) -> pd.DataFrame:
        """Return a table for a paper: a row per term, a column per quantile, and text cells.

        A cell reads ``0.48 (0.31, 0.65)``.

        Parameters
        ----------
        errors : {"ci", "se", None}
            What stands in brackets: the ``1 - alpha`` interval, the standard error, or nothing.
        digits : int, optional
            The number of decimals. By default two, or in each row enough for two digits of a standard error.
        method : {"t", "percentile"}
            As in `conf_int`.
        """
        check_number("alpha", alpha, 0, 1)
        check_choice("method", method, ("t", "percentile"))
        if digits is not None:
            check_count("digits", digits, 0)
            check_number("digits", digits, 0, MAX_DIGITS + 1, closed=True)
        if errors is not None:
            check_choice("errors", errors, ("ci", "se"))
            compute_uncertainty(self._fits)
        return estimate_table(self._fits, errors, digits, alpha, method)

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

    def adjusted_predictions(
        self,
        at: margins.At | None = None,
        alpha: float = 0.05,
        cov_keep: margins.Keep = None,
        *,
        scale: str = "response",
    ) -> pd.DataFrame:
        """Return level-0 predictions, with intervals, at every combination of the values in `at`.

        Parameters
        ----------
        at : dict
            Values by column; None stands for all levels of a factor. Predictions are averaged with equal
            weights over the other factors, and the other numeric columns are held at their mean, even one
            that holds only 0 and 1.
        cov_keep : int or list of str, optional
            Numeric columns to average over their values, as if they were factors: those named, or those with
            at most so many values. ``cov_keep=2`` gives the default of R's emmeans.
        scale : {"response", "link"}
            After a transform, and in count models, that of the response or of the coefficients. A last
            column then names it.
        """
        table = self._stack(lambda fit: margins.adjusted_predictions(fit, at, alpha, cov_keep, scale), alpha)
        warn_if_held(self.model, at or {})
        return table

    def pairwise(
        self,
        factor: Hashable,
        at: margins.At | None = None,
        alpha: float = 0.05,
        adjust: str | None = None,
        cov_keep: margins.Keep = None,
        *,
        scale: str = "link",
    ) -> pd.DataFrame:
        """Return the differences in adjusted prediction between each two levels of the column `factor`.

        They are given at every point of `at`. ``adjust="bonferroni"`` corrects the p-values and intervals for
        the number of pairs. `cov_keep` is as in `adjusted_predictions`.

        After a transform, and in count models, the differences are on the scale of the coefficients, which a
        last column names. ``scale="response"`` gives them in the response's units, and ``scale="ratio"``
        gives ratios, tested against one.
        """
        table = self._stack(
            lambda fit: margins.pairwise(fit, factor, at, alpha, adjust, cov_keep, scale), alpha
        )
        warn_if_held(self.model, [factor, *(at or {})])
        return table

    def plot_coefficients(
        self, terms: Sequence[str] | str | None = None, alpha: float = 0.05, ax: Panels = None
    ) -> Figure:
        """Plot each coefficient across the quantiles, with its band; `ax` holds an axis per term."""
        return plots.coefficients(self._fits, self.tidy, terms, alpha, ax)

    def plot_centiles(
        self, x: Hashable | None = None, by: Hashable | None = None, ax: Panels = None
    ) -> Figure:
        """Plot the level-0 curves over the data, along the column `x`, with a panel per level of `by`.

        They are the quantiles of a typical group, whose effects are zero, and not those of the population.
        The other covariates are held as in `adjusted_predictions`.
        """
        return plots.centiles(self._fits, x, by, ax)

    def plot_groups(
        self,
        x: Hashable | None = None,
        level: Level = 1,
        groups: Sequence[object] | None = None,
        ax: Panels = None,
    ) -> Figure:
        """Plot a panel per group, with its data and its predictions at `level`; by default the first 36."""
        return plots.group_panels(self._fits, x, level, groups, ax)

    def plot_ranef(self, alpha: float = 0.05, ax: Panels = None, factor: str | None = None) -> Figure:
        """Plot the random effects of a `factor` in order, with intervals; `ax` holds an axis per effect."""
        return plots.caterpillar(self._fits, alpha, ax, factor)

    def plot_share_below(
        self, x: Hashable | None = None, level: Level = 1, bins: int = 8, ax: Panels = None
    ) -> Figure:
        """Plot the share of points below the fit along the column `x`; it should stay near tau."""
        return plots.share_below(self._fits, x, level, bins, ax)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its data and any standard errors computed so far, for `qmixed.load`.

        Those of a curve that calls your own function are computed first, since the file cannot hold it.
        """
        if self.model._calls_own_functions:
            with suppress(EstimationError, InputError):  # The estimates are worth saving without them.
                compute_uncertainty(self._fits)
        archive.write(self, path)
