"""What the results of an additive quantile mixed model add."""

from __future__ import annotations

from collections.abc import Sequence
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qmixed.control import check_count, check_number
from qmixed.design.smooths import Smooth, spans
from qmixed.exceptions import InputError, check_choice
from qmixed.inference.wald import critical_value
from qmixed.records import Estimate, FloatArray, saveable
from qmixed.results import figures, prediction
from qmixed.results.common import Reportable
from qmixed.results.fit import Results
from qmixed.results.process import QuantileProcess
from qmixed.results.state import QuantileFit, compute_uncertainty
from qmixed.results.summary import Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qmixed.results.figures import Panels

MAX_POINTS = 10_000
_PLOT_POINTS = 200


def _smooths(fit: QuantileFit) -> list[Smooth]:
    model: Any = fit.model
    return model.smooths


def _chosen(fit: QuantileFit, terms: Sequence[str] | str | None) -> list[tuple[Smooth, slice]]:
    """Return the smooths named, each with the place of its coefficients; a term stands for all its levels."""
    smooths = _smooths(fit)
    if not smooths:
        raise InputError("The model has no s() term.")
    every = list(zip(smooths, spans(smooths), strict=True))
    if terms is None:
        return every
    by_name: dict[str, list[tuple[Smooth, slice]]] = {}
    for smooth, span in every:
        for name in dict.fromkeys((smooth.term, smooth.label)):
            by_name.setdefault(name, []).append((smooth, span))
    names = [terms] if isinstance(terms, str) else list(terms)
    for name in names or [""]:
        check_choice("terms", name, by_name)
    return list({smooth.label: (smooth, span) for name in names for smooth, span in by_name[name]}.values())


def _curve(fit: QuantileFit, smooth: Smooth, span: slice, n_points: int, alpha: float | None) -> pd.DataFrame:
    x = np.linspace(smooth.low, smooth.high, n_points)
    basis = smooth.spline(x)

    def curve(estimate: Estimate) -> FloatArray:
        return basis @ estimate.extra.spline_coefficients[span]

    columns = {"tau": fit.tau, "term": smooth.label, "x": x, "estimate": (values := curve(fit.estimate))}
    if alpha is not None:
        std_error = fit.uncertainty.std_error(curve)
        margin = critical_value(fit.uncertainty.df, alpha) * std_error
        columns |= {"std_error": std_error, "conf_low": values - margin, "conf_high": values + margin}
    return pd.DataFrame(columns)


def _terms(fit: QuantileFit, target: prediction.Target) -> pd.DataFrame:
    estimate, rows, smooths = fit.estimate, target.rows, _smooths(fit)
    names = [*fit.model.terms, *(smooth.label for smooth in smooths)]
    if rows is None or rows.splines is None:
        return pd.DataFrame(np.nan, target.index.copy(), names)
    splines, coefficients = rows.splines, estimate.extra.spline_coefficients
    parts = [rows.X[:, start:stop] @ estimate.params[start:stop] for start, stop in fit.model.terms.values()]
    parts += [splines[:, span] @ coefficients[span] for span in spans(smooths)]
    return pd.DataFrame(np.column_stack([target.spread(part) for part in parts]), target.index.copy(), names)


class _Curves(Reportable):
    """The smooths of one fit or of several quantiles."""

    def smooth_curves(
        self, terms: Sequence[str] | str | None = None, n_points: int = 100, alpha: float | None = 0.05
    ) -> pd.DataFrame:
        """Tabulate each smooth over its range: tau, term, x, estimate, std_error, conf_low, conf_high.

        Parameters
        ----------
        terms : str or sequence of str, optional
            Labels as in `edf`; ``"s(x):f"`` stands for the curves of all levels of f. By default all.
        alpha : float or None
            The limits are pointwise, at the level ``1 - alpha``. None leaves them out.
        """
        chosen = _chosen(self._fits[0], terms)
        check_count("n_points", n_points, 2)
        if n_points > MAX_POINTS:
            raise InputError(f"n_points={n_points} is above the limit of {MAX_POINTS:,}.")
        if alpha is not None:
            check_number("alpha", alpha, 0, 1)
            compute_uncertainty(self._fits)
        tables = [_curve(fit, *part, n_points, alpha) for fit in self._fits for part in chosen]
        return pd.concat(tables, ignore_index=True)

    def plot_smooths(
        self, terms: Sequence[str] | str | None = None, alpha: float | None = 0.05, ax: Panels = None
    ) -> Figure:
        """Plot each smooth across the quantiles, with pointwise bands; `ax` holds an axis per smooth.

        The curves are centred, so they show how the shape changes with the quantile; `plot_centiles` shows
        the level too. `terms` and `alpha` are as in `smooth_curves`.
        """
        figures.pyplot()
        smooths = [smooth for smooth, _ in _chosen(self._fits[0], terms)]
        table = self.smooth_curves(terms, _PLOT_POINTS, alpha)
        figure, axes = figures.panels(len(smooths), ax)
        for axis, smooth in zip(axes, smooths, strict=True):
            axis.axhline(0, color=figures.POINT_COLOUR, linewidth=0.8)
            for position, (tau, rows) in enumerate(table[table["term"] == smooth.label].groupby("tau")):
                style = figures.quantile_style(position, tau)
                if alpha is not None:
                    limits = rows["conf_low"], rows["conf_high"]
                    axis.fill_between(rows["x"], *limits, color=style["color"], alpha=0.18, linewidth=0)
                axis.plot(rows["x"], rows["estimate"], **style)
            figures.label_axes(axis, smooth.covariate, title=smooth.label)
        band = "" if alpha is None else f", {100 * (1 - alpha):g}% band"
        figures.label_axes(axes[0], y=f"Effect on {self._fits[0].model.design.response_name}{band}")
        figures.quantile_legend(figure, axes, ax is None)
        return figure


@saveable
class AQMMResults(_Curves, Results):
    """The results of `aqmm` at one quantile. `params` holds the linear terms alone."""

    def _by_smooth(self, key: str) -> pd.Series:
        labels = [smooth.label for smooth in _smooths(self._fit)]
        return pd.Series(getattr(self._estimate.extra, key), labels, dtype=float, copy=True)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth: 1 for a straight line, at most about k - 1."""
        return self._by_smooth("smooth_edf")

    @property
    def smooth_variances(self) -> pd.Series:
        """The variance of each smooth's random coefficients, in the response's units; 0 means a line."""
        return self._by_smooth("smooth_variances")

    def predict_terms(self, newdata: object = None) -> pd.DataFrame:
        """Return a column per linear term and per smooth; a row's sum is its prediction at level 0."""
        return _terms(self._fit, prediction.make_target(self.model, newdata, 0))

    def _extra_tables(self) -> list[Table]:
        rows = [
            [smooth.label, smooth.kind, str(smooth.k), f"{edf:.2f}", number(variance), number(variance**0.5)]
            for smooth, edf, variance in zip(
                _smooths(self._fit), self.edf, self.smooth_variances, strict=True
            )
        ]
        return (
            [Table("Smooth terms", ["", "Basis", "k", "edf", "Variance", "Std. dev."], rows)] if rows else []
        )


@saveable
class AQMMProcess(_Curves, QuantileProcess[AQMMResults]):
    """The results of `aqmm` at several quantiles."""

    @property
    def edf(self) -> pd.DataFrame:
        """The effective degrees of freedom, smooths by quantiles."""
        return self._side_by_side(attrgetter("edf"))

    @property
    def smooth_variances(self) -> pd.DataFrame:
        """The variances of the smooths, smooths by quantiles."""
        return self._side_by_side(attrgetter("smooth_variances"))

    def predict_terms(self, newdata: object = None) -> pd.DataFrame:
        """Return `AQMMResults.predict_terms` of each quantile, with columns (tau, term)."""
        target = prediction.make_target(self.model, newdata, 0)
        return self._side_by_side(lambda fit: _terms(fit._fit, target))
