"""The plots that every model offers; `common.Reportable` documents their arguments."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from qmixed.control import check_count
from qmixed.design.columns import encode_levels, is_vector, listing
from qmixed.design.frame import Design
from qmixed.exceptions import InputError, check_choice
from qmixed.inference.wald import critical_value
from qmixed.records import BoolArray, FloatArray, IntArray
from qmixed.results import margins, prediction
from qmixed.results.derived_columns import DerivedColumn, derived_from, warn_if_held
from qmixed.results.figures import (
    LITERAL,
    POINT_COLOUR,
    caption,
    label_axes,
    label_panels,
    panels,
    pyplot,
    quantile_legend,
    quantile_style,
)
from qmixed.results.state import QuantileFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from qmixed.results.figures import Panels

_MAX_POINTS = 20_000
_DEFAULT_PANELS = 36
_MAX_NAMED_GROUPS = 60


class _Abscissa:
    """A column as positions along an axis: its numbers, or 0, 1, ... for the levels of a factor."""

    def __init__(self, design: Design, name: Hashable | None, codes: IntArray) -> None:
        self.name = _default_covariate(design, codes) if name is None else name
        column = design.column(self.name)
        margins.typical_values(design, self.name)
        self.levels: list[object] | None = None
        if design.is_factor(self.name):
            column, levels = encode_levels(column)
            self.levels = levels.tolist()
        self.positions = np.asarray(column, float)

    def mark_levels(self, axes: Sequence[Axes]) -> None:
        if self.levels is not None:
            for axis in axes:
                axis.set_xticks(range(len(self.levels)), list(map(str, self.levels)), **LITERAL)


def _default_covariate(design: Design, codes: IntArray) -> Hashable:
    """The first numeric covariate that varies within groups, such as time; or else the first there is.

    Those of a curve or a smooth come before the linear terms.
    """
    curves = [design.variables[code] for key, code in design.expressions.items() if key != "offset"]
    ordered = [*(name for curve in curves for name in curve.sources.values()), *design.covariates()]
    names = [name for name in ordered if isinstance(design.frame[name], pd.Series)]
    if not names:
        raise InputError("The model has no covariate to plot along.")
    numeric = [name for name in names if not design.is_factor(name)]
    varying = [name for name in numeric if pd.Series(design.frame[name]).groupby(codes).nunique().max() > 1]
    return (varying or numeric or names)[0]


def read_abscissa(fit: QuantileFit, x: Hashable | None) -> tuple[_Abscissa, FloatArray, IntArray]:
    """Return the abscissa, the response and the group codes, in the caller's order."""
    design, sample = fit.model.design, fit.model.sample
    codes = design.unsort(sample.group_codes)
    return _Abscissa(design, x, codes), fit.model.endog, codes


def scatter(axis: Axes, x: FloatArray, y: FloatArray) -> None:
    shown = (
        slice(None) if len(y) <= _MAX_POINTS else np.random.default_rng(0).choice(len(y), _MAX_POINTS, False)
    )
    size, opacity = (14, 0.7) if len(y) < 500 else (5, 0.35)
    few = len(y) < 30  # These would hide behind the curves.
    colour = "#404040" if few else POINT_COLOUR
    axis.scatter(x[shown], y[shown], size, colour, alpha=opacity, linewidths=0, zorder=3 if few else 1)


def _ascending(fits: Sequence[QuantileFit]) -> list[QuantileFit]:
    return sorted(fits, key=lambda fit: fit.tau)


def _legend_title(fit: QuantileFit, level: prediction.Level) -> str:
    """Say so where the curves leave out random effects, and so are not the quantiles of the points."""
    return (
        "Quantile of a\ntypical group" if fit.model.random_terms and np.array_equal(level, 0) else "Quantile"
    )


def coefficients(
    fits: Sequence[QuantileFit],
    tidy: Callable[[float], pd.DataFrame],
    terms: Sequence[str] | str | None,
    alpha: float,
    ax: Panels,
) -> Figure:
    pyplot()
    names = fits[0].model.param_names
    terms = names if terms is None else [terms] if isinstance(terms, str) else terms
    for term in terms:
        check_choice("terms", term, names)
    table = tidy(alpha).sort_values("tau")
    figure, axes = panels(len(terms), ax)
    colour = quantile_style(0, 0)["color"]
    for axis, term in zip(axes, terms, strict=True):
        rows = table[table["term"] == term]
        if len(rows) > 1:
            axis.fill_between(
                rows["tau"], rows["conf_low"], rows["conf_high"], color=colour, alpha=0.2, linewidth=0
            )
        else:
            axis.vlines(rows["tau"], rows["conf_low"], rows["conf_high"], color=colour)
            axis.set_xlim(0, 1)
        axis.plot(rows["tau"], rows["estimate"], "o-", color=colour, markersize=4)
        if rows["conf_low"].min() < 0 < rows["conf_high"].max():
            axis.axhline(0, color=POINT_COLOUR, linewidth=0.8)
        label_axes(axis, title=term)
    label_panels(axes, "Quantile", f"Estimate, {100 * (1 - alpha):g}% interval")
    return figure


class Panel(NamedTuple):
    """The `values` of the column `x` along a panel's lines, its `rows` and `level`, and what follows x."""

    x: Hashable
    values: Sequence[object]
    rows: BoolArray
    level: object
    derived: Sequence[DerivedColumn]


def curves_over_data(
    fits: Sequence[QuantileFit],
    x: Hashable | None,
    by: Hashable | None,
    ax: Panels,
    curves: Callable[[Panel], Sequence[FloatArray]],
    legend: str,
    remark: Callable[[list[str]], str],
) -> Figure:
    """Draw a panel for each level of `by`, with the data and a line for each quantile.

    `curves` gives a panel's lines, from the lowest. `remark` makes the caption from the names of the other
    covariates, apart from those that follow x.
    """
    design = fits[0].model.design
    abscissa, y, _ = read_abscissa(fits[0], x)
    codes, levels = (np.zeros(len(y)), [None]) if by is None else encode_levels(design.column(by))
    figure, axes = panels(len(levels), ax, (3.8, 3.6), share=True)
    followed: dict[Hashable, None] = {}
    for code, (axis, level) in enumerate(zip(axes, levels, strict=True)):
        positions = abscissa.positions[codes == code]
        scatter(axis, positions, y[codes == code])
        line = (
            np.linspace(positions.min(), positions.max(), 120)
            if abscissa.levels is None
            else np.arange(len(abscissa.levels))
        )
        derived = derived_from(fits[0].model, abscissa.name, codes == code, [by])
        followed |= dict.fromkeys(column.name for column in derived)
        found = curves(Panel(abscissa.name, abscissa.levels or line.tolist(), codes == code, level, derived))
        for position, (fit, values) in enumerate(zip(_ascending(fits), found, strict=True)):
            marker = "" if abscissa.levels is None else "o"
            axis.plot(line, values, marker=marker, **quantile_style(position, fit.tau))
        label_axes(axis, title=None if by is None else f"{by} = {level}")
    abscissa.mark_levels(axes)
    label_panels(axes, abscissa.name, design.response_name)
    quantile_legend(figure, axes, ax is None, legend)
    warn_if_held(fits[0].model, [abscissa.name], [by, *followed])
    text = remark([str(name) for name in design.covariates(0) if name not in (abscissa.name, by, *followed)])
    if followed:
        text += f" The lines let {listing(followed)} change with {abscissa.name!r}, as in the data."
    if text and ax is None:
        caption(figure, text.strip())
    return figure


def centiles(fits: Sequence[QuantileFit], x: Hashable | None, by: Hashable | None, ax: Panels) -> Figure:
    def curves(panel: Panel) -> list[FloatArray]:
        at = ({} if by is None else {by: panel.level}) | {panel.x: panel.values}
        curve = margins.adjusted(fits[0], at, derived=panel.derived)[1]
        return [fit.to_response(curve(fit.estimate)) for fit in _ascending(fits)]

    def remark(held: list[str]) -> str:
        clauses = ["for a typical group, whose random effects are zero"] * bool(fits[0].model.random_terms)
        clauses += [f"averaged over, or at the mean of, {listing(held)}"] * bool(held)
        return bool(clauses) * (
            f"The lines are {', and '.join(clauses)}. The points are not adjusted in this way, so "
            "more of them lie outside the lines than the quantiles suggest."
        )

    return curves_over_data(fits, x, by, ax, curves, _legend_title(fits[0], 0), remark)


def group_panels(
    fits: Sequence[QuantileFit],
    x: Hashable | None,
    level: prediction.Level,
    groups: Sequence[object] | None,
    ax: Panels,
) -> Figure:
    design = fits[0].model.design
    if design.group_name is None:
        raise InputError("The model was fitted without a group; use plot_centiles.")
    abscissa, y, codes = read_abscissa(fits[0], x)
    chosen = np.arange(min(len(design.group_labels), _DEFAULT_PANELS))
    if groups is not None:
        wanted = pd.Series(list(groups) if is_vector(groups) else [groups])
        chosen = design.group_codes(wanted)
        if not len(chosen) or chosen.min() < 0:
            raise InputError(
                f"groups must list groups of the fit, which has no {listing(wanted[chosen < 0])}."
            )
    target = prediction.make_target(fits[0].model, None, level)
    predicted = [(fit.tau, prediction.predict(fit, target)) for fit in _ascending(fits)]
    figure, axes = panels(len(chosen), ax, (1.75, 1.75), per_row=6, share=True)
    for axis, code in zip(axes, chosen, strict=True):
        rows = np.flatnonzero(codes == code)
        rows = rows[np.argsort(abscissa.positions[rows], kind="stable")]
        scatter(axis, abscissa.positions[rows], y[rows])
        for position, (tau, values) in enumerate(predicted):
            axis.plot(
                abscissa.positions[rows],
                values[rows],
                marker="_" * (len(rows) == 1),
                linewidth=1.2,
                **quantile_style(position, tau),
            )
        label_axes(axis, title=design.group_labels[code])
    abscissa.mark_levels(axes)
    label_panels(axes, abscissa.name, design.response_name)
    quantile_legend(figure, axes, ax is None, _legend_title(fits[0], level))
    if ax is None and groups is None and len(chosen) < len(design.group_labels):
        figure.suptitle(f"The first {len(chosen)} of {len(design.group_labels)} groups", fontsize="medium")
    return figure


def caterpillar(fits: Sequence[QuantileFit], alpha: float, ax: Panels, factor: Hashable | None) -> Figure:
    fits, which = _ascending(fits), prediction.term_position(fits[0].model, factor)
    term = fits[0].model.random_terms[which]
    names = term.names
    order = np.argsort(fits[len(fits) // 2].effects[which].mean[:, 0], kind="stable")
    named, width = len(order) <= _MAX_NAMED_GROUPS, critical_value(np.inf, alpha)
    figure, axes = panels(len(names), ax, per_row=4, share=False)
    if ax is None and named:
        figure.set_figheight(max(3.0, (0.14 + 0.04 * len(fits)) * len(order) + 1) * -(-len(names) // 4))
    for a, (axis, name) in enumerate(zip(axes, names, strict=True)):
        for position, fit in enumerate(fits):
            rows = np.arange(len(order)) + 0.7 * ((position + 0.5) / len(fits) - 0.5)
            mean, margin = fit.effects[which].mean[order, a], width * fit.effects[which].sd[order, a]
            style: dict[str, Any] = quantile_style(position, fit.tau) | {"linestyle": ""}
            axis.hlines(
                rows, mean - margin, mean + margin, style["color"], linewidth=1, alpha=0.6 if named else 0.2
            )
            axis.plot(mean, rows, marker="o", markersize=3.5 if named else 1.5, **style)
        axis.axvline(fits[0].model.null_effect, color=POINT_COLOUR, linewidth=0.8)
        if named:
            axis.set_yticks(
                range(len(order)), list(map(str, term.labels[order])), fontsize="small", **LITERAL
            )
        label_axes(axis, title=name)
    label_panels(
        axes, f"Effect, {100 * (1 - alpha):g}% interval", f"{term.factor}{'' if named else ' (rank)'}"
    )
    if len(fits) > 1:
        quantile_legend(figure, axes, ax is None)
    return figure


def share_below(
    fits: Sequence[QuantileFit], x: Hashable | None, level: prediction.Level, bins: int, ax: Panels
) -> Figure:
    check_count("bins", bins)
    abscissa = read_abscissa(fits[0], x)[0]
    positions = abscissa.positions
    distinct = abscissa.levels is not None or len(np.unique(positions)) <= bins
    cells = positions if distinct else pd.qcut(positions, bins, labels=False, duplicates="drop")
    residuals = [(fit.tau, prediction.residuals(fit, level).to_numpy()) for fit in _ascending(fits)]
    figure, (axis,) = panels(1, ax)
    for position, (tau, values) in enumerate(residuals):
        grouped = pd.DataFrame({"x": positions, "below": values < 0}).groupby(cells)
        means, style = grouped.mean(), quantile_style(position, tau)
        # Where the share would fall 95% of the time if rows were independent.
        margin = 1.96 * np.sqrt(tau * (1 - tau) / grouped.size())
        axis.fill_between(
            means["x"], tau - margin, tau + margin, color=style["color"], alpha=0.12, linewidth=0
        )
        axis.axhline(tau, color=style["color"], linewidth=0.6)
        axis.plot(means["x"], means["below"], marker="o", markersize=4, **style)
    axis.set_ylim(-0.02, 1.02)
    abscissa.mark_levels([axis])
    label_axes(axis, abscissa.name, f"Share of {fits[0].model.design.response_name} below the fit")
    quantile_legend(figure, [axis], ax is None, _legend_title(fits[0], level))
    return figure
