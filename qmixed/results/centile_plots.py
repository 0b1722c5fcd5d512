"""The plots of `qmer`'s predictive distributions; `results.qmer` documents their arguments."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qmixed.control import check_number
from qmixed.design.columns import listing
from qmixed.estimators.qmer import QMEREstimator
from qmixed.exceptions import InputError
from qmixed.records import FloatArray, IntArray
from qmixed.results import plots
from qmixed.results.derived_columns import DerivedColumn, derived_from, warn_if_held
from qmixed.results.figures import POINT_COLOUR, caption, label_axes, panels, quantile_style
from qmixed.results.forecasting import predictive_distribution
from qmixed.results.state import QuantileFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from qmixed.results.figures import Panels

# The rows whose other covariates a population's centiles are mixed over.
_MIXED_ROWS = 60
_BINS, _FEWEST_IN_BIN = 8, 20
_SHOWN_CENTILES = (0.1, 0.5, 0.9)


def _rows_along(
    frame: dict[Hashable, pd.Series],
    rows: IntArray,
    x: Hashable,
    values: Sequence[object],
    derived: Sequence[DerivedColumn],
) -> dict[Hashable, object]:
    """Repeat the `rows` at each of the `values` of x, which the `derived` columns follow."""
    table = {name: np.asarray(column)[np.tile(rows, len(values))] for name, column in frame.items()}
    along = pd.Index(values).repeat(len(rows))
    return table | {x: along} | {column.name: column.at(along) for column in derived}


def population_centiles(
    estimator: QMEREstimator, fits: Sequence[QuantileFit], x: Hashable | None, by: Hashable | None, ax: Panels
) -> Figure:
    design, taus = estimator.model.design, sorted(fit.tau for fit in fits)

    def curves(panel: plots.Panel) -> list[FloatArray]:
        rows, followed = np.flatnonzero(panel.rows), [column.name for column in panel.derived]
        others = [own for own in design.covariates() if own not in (panel.x, by, *followed)]
        rows = rows[np.random.default_rng(0).permutation(len(rows))[: _MIXED_ROWS if others else 1]]
        along = _rows_along(design.frame, rows, panel.x, panel.values, panel.derived)
        distribution = predictive_distribution(estimator, along, True, None)
        return distribution._pooled_quantiles(len(rows), taus)

    def remark(others: list[str]) -> str:
        return f"The lines are for people whose {listing(others)} vary as in the data." if others else ""

    return plots.curves_over_data(fits, x, by, ax, curves, "Quantile of\nthe population", remark)


def _centiles_along(axis: Axes, positions: FloatArray, scores: FloatArray, discrete: bool) -> None:
    """Draw the scores, and their running centiles beside the normal's."""
    shown = np.isfinite(positions)  # A negative power can make a predicted median infinite.
    if not shown.any():
        return
    positions, scores = positions[shown], scores[shown]
    plots.scatter(axis, positions, scores)
    bins = int(np.clip(len(scores) // _FEWEST_IN_BIN, 2, _BINS))
    discrete = discrete or len(np.unique(positions)) <= bins
    cells = positions if discrete else pd.qcut(positions, bins, labels=False, duplicates="drop")
    grouped, colour = (
        pd.DataFrame({"x": positions, "score": scores}).groupby(cells),
        quantile_style(0, 0)["color"],
    )
    for share in _SHOWN_CENTILES:
        axis.axhline(ndtri(share), color="black", linewidth=0.6, linestyle="--")
        axis.plot(grouped["x"].mean(), grouped["score"].quantile(share), "o-", color=colour, markersize=3.5)


def residual_panels(
    estimator: QMEREstimator,
    fit: QuantileFit,
    scores: FloatArray,
    medians: FloatArray,
    x: Hashable | None,
    ax: Panels,
) -> Figure:
    design = estimator.model.design
    abscissa = plots.read_abscissa(fit, x)[0] if x is not None or design.covariates() else None
    figure, axes = panels(2 + (abscissa is not None), ax, (3.5, 3.2))
    # A gross outlier would flatten everything else.
    scores = scores.clip(-5, 5)
    expected = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    plots.scatter(axes[0], expected, np.sort(scores))
    axes[0].axline((0, 0), slope=1, color="black", linewidth=0.6, linestyle="--")
    label_axes(axes[0], "Normal quantile", "Quantile residual")
    _centiles_along(axes[1], medians, scores, False)
    if estimator.transform.power is not None and medians.max() > 10 * medians.min() > 0:
        from matplotlib import ticker

        axes[1].set_xscale("log")
        axes[1].xaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 3) if medians.max() < 1e3 * medians.min() else (1,))
        )
        axes[1].xaxis.set_major_formatter("{x:g}")
        axes[1].xaxis.set_minor_formatter(ticker.NullFormatter())
    label_axes(axes[1], f"Predicted median of {design.response_name}")
    if abscissa is not None:
        _centiles_along(axes[2], abscissa.positions, scores, abscissa.levels is not None)
        abscissa.mark_levels(axes[2:])
        label_axes(axes[2], abscissa.name)
    if ax is None:
        caption(
            figure,
            "The blue lines, the residuals' 10th, 50th and 90th centiles, should follow the dashed ones.",
        )
    return figure


def _own_rows(
    estimator: QMEREstimator, newdata: object, history: object, x: Hashable
) -> tuple[str, FloatArray, FloatArray]:
    """Return the name of the one subject of `newdata`, and the x and the response of their earlier rows."""
    model = estimator.model
    terms = model.random_terms
    found = model._evaluate(newdata, terms, False)[1]
    single = [k for k, levels in enumerate(found) if levels.identities.nunique() == 1]
    if not single:
        raise InputError(f"newdata must hold complete rows of one {terms[0].factor}.")
    term, levels = terms[single[0]], found[single[0]]
    label, identity = levels.labels.iloc[0], levels.identities.iloc[0]
    own = model.design.unsort(term.codes) == levels.codes[0]
    positions, y = np.asarray(model.design.column(x), float)[own], model.endog[own]
    if history is not None:
        earlier, theirs = model._evaluate(history, terms, True)
        own = np.array([other == identity for other in theirs[single[0]].identities])
        assert earlier.response is not None
        positions = np.append(
            positions, np.asarray(model.design.read_table(history).read(x), float)[earlier.complete][own]
        )
        y = np.append(y, earlier.response[own])
    order = np.argsort(positions, kind="stable")
    shown = ":".join(map(str, label)) if isinstance(label, tuple) else label
    return f"{term.factor} {shown}", positions[order], y[order]


def subject(
    estimator: QMEREstimator,
    fit: QuantileFit,
    newdata: object,
    x: Hashable | None,
    history: object,
    confidence: float,
    ax: Panels,
) -> Figure:
    check_number("confidence", confidence, 0, 1)
    design = estimator.model.design
    if not estimator.model.random_terms:
        raise InputError("The model was fitted without a group; use plot_centiles.")
    abscissa, shares = plots.read_abscissa(fit, x)[0], [(1 - confidence) / 2, 0.5, (1 + confidence) / 2]
    if abscissa.levels is not None:
        raise InputError(f"{abscissa.name!r} is a factor; give a numeric column such as time as x.")
    own = np.asarray(predictive_distribution(estimator, newdata, False, history).ppf(shares))
    if np.isinf(own).any():
        raise InputError(
            "Under this negative power the range of the next measurement has no upper limit, and cannot be "
            "drawn. Fit with transform='log'."
        )
    title, positions, y = _own_rows(estimator, newdata, history, abscissa.name)
    table, complete = design.read_table(newdata), np.flatnonzero(np.isfinite(own[:, 1]))
    frame = {name: table.read(name) for name in design.covariates()}
    coming = np.asarray(frame[abscissa.name], float)[complete]
    order = np.argsort(coming, kind="stable")
    coming, own, reach = coming[order], own[complete][order], np.concatenate([positions, coming])
    reach = reach if np.ptp(reach) else np.append(reach, abscissa.positions)
    line = np.linspace(reach.min(), reach.max(), 60)
    derived = derived_from(estimator.model, abscissa.name)
    warn_if_held(estimator.model, [abscissa.name], [column.name for column in derived])
    along = _rows_along(frame, complete[:1], abscissa.name, line.tolist(), derived)
    everyone = np.asarray(predictive_distribution(estimator, along, True, None).ppf(shares))

    figure, (axis,) = panels(1, ax)
    colour, percent = quantile_style(0, 0)["color"], f"{100 * confidence:g}%"
    axis.fill_between(
        line,
        everyone[:, 0],
        everyone[:, 2],
        color=POINT_COLOUR,
        alpha=0.15,
        linewidth=0,
        label=f"Population, {percent}",
    )
    axis.plot(line, everyone[:, 1], color=POINT_COLOUR, linewidth=0.8)
    axis.plot(positions, y, "o-", color="black", markersize=4, linewidth=0.8, label="Measured")
    if len(coming) > 1:
        axis.fill_between(coming, own[:, 0], own[:, 2], color=colour, alpha=0.15, linewidth=0)
    errors = np.abs(own[:, [0, 2]] - own[:, [1]]).T
    axis.errorbar(
        coming,
        own[:, 1],
        errors,
        fmt="o",
        color=colour,
        markersize=4,
        capsize=3,
        label=f"Next measurement, {percent}",
    )
    label_axes(axis, abscissa.name, design.response_name, title)
    axis.legend(frameon=False)
    return figure
