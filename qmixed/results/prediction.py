"""Predictions and their intervals, on the fitted rows or on new ones."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from qmixed.control import check_number
from qmixed.design.columns import is_vector, listing
from qmixed.estimators.model import Model
from qmixed.exceptions import InputError, UnavailableError, UsageWarning, check_choice, warn
from qmixed.inference.wald import critical_value
from qmixed.records import BoolArray, Estimate, FloatArray, IntArray, Rows
from qmixed.results import scales
from qmixed.results.state import QuantileFit

#: Which random effects a prediction uses: 0 for none, 1 for all, or those of the grouping factors named.
Level = int | str | Sequence[str]
# Rows times replicates held at once for percentile limits.
_PERCENTILE_CELLS = 2**24


@dataclass(frozen=True)
class Target:
    """Rows to predict.

    Attributes
    ----------
    index : Index
        Of the output; entry ``positions[i]`` belongs to row i, and the others are NaN.
    rows : Rows or None
        None if no row can be predicted.
    codes, columns : dict
        By the position of each random term in use: each row's level, -1 for one that the fit has not seen,
        and the term's columns of Z. Empty at level 0.
    """

    index: pd.Index
    positions: IntArray
    rows: Rows | None
    response: FloatArray | None
    codes: dict[int, IntArray] = field(default_factory=dict)
    columns: dict[int, slice] = field(default_factory=dict)
    is_sample: bool = False

    def spread(self, values: FloatArray | None) -> FloatArray:
        """Put values of the rows into the order of the output."""
        result = np.full(len(self.index), np.nan)
        result[self.positions] = values
        return result

    def series(self, values: FloatArray) -> pd.Series:
        """Label values that are in the order of the output, with an index that the caller may rename."""
        return pd.Series(values, self.index.copy(), copy=False)

    def take(self, rows: slice | BoolArray) -> Target:
        """Keep some rows; the others become NaN in the output."""
        assert self.rows is not None
        response = None if self.response is None else self.response[rows]
        codes = {term: levels[rows] for term, levels in self.codes.items()}
        return Target(self.index, self.positions[rows], self.rows.take(rows), response, codes, self.columns)

    def row_effects(self, effects: Sequence[FloatArray], null: float) -> FloatArray:
        """Return each row's effects, (n, q), from each term's; `null` where a term or a level has none."""
        assert self.rows is not None
        by_row = np.full(self.rows.Z.shape, null)
        for term, codes in self.codes.items():
            # The code -1 picks the row that is added.
            by_row[:, self.columns[term]] = np.insert(effects[term], len(effects[term]), null, 0).take(
                codes, 0
            )
        return by_row


def term_position(model: Model, factor: Hashable | None) -> int:
    """Return the position of a grouping factor among the random terms; None stands for the only one."""
    factors = [str(term.factor) for term in model.random_terms]
    if not factors:
        raise UnavailableError(f"This model ({model.title.lower()}) has no random effects.")
    if factor is None and len(factors) > 1:
        raise InputError(f"The model has several grouping factors; name one of {listing(factors)}.")
    if factor is not None:
        check_choice("factor", str(factor), factors)
    return 0 if factor is None else factors.index(str(factor))


def _positions(model: Model, level: Level) -> list[int]:
    if isinstance(level, str) or is_vector(level):
        return sorted({term_position(model, name) for name in np.atleast_1d(np.asarray(level, object))})
    check_choice("level", level, (0, 1))
    return list(range(len(model.random_terms))) if level else []


def make_target(
    model: Model, newdata: object, level: Level, new_groups: str = "raise", response: bool = False
) -> Target:
    """Read `newdata`, or the fitted rows if it is None."""
    check_choice("new_groups", new_groups, ("raise", "typical", "nan", "population"))
    if new_groups == "population":
        warn(
            "new_groups='population' gives the quantile of a typical group, whose effects are zero, and not "
            "the population's. Write new_groups='typical' for the same numbers. For the population's "
            "quantiles, use qmer's predict_distribution(newdata, population=True).",
            UsageWarning,
        )
    terms = {position: model.random_terms[position] for position in _positions(model, level)}
    columns = {position: term.columns for position, term in terms.items()}
    if newdata is None:
        design, sample = model.design, model._observed
        codes = {position: term.codes for position, term in terms.items()}
        return Target(design.index, design.order, sample.rows, sample.y, codes, columns, is_sample=True)
    new, found = model._evaluate(newdata, list(terms.values()), response)
    if not new.values.n_rows:
        return Target(new.index, np.empty(0, np.int64), None, np.empty(0))
    known = np.ones(new.values.n_rows, bool)
    for term, levels in zip(terms.values(), found, strict=True):
        known &= levels.codes >= 0
        if new_groups == "raise" and not known.all():
            unseen = listing(pd.unique(levels.labels[~known])) + " in these outer groups" * bool(levels.outer)
            raise InputError(
                f"The fit has no effect for {term.factor} {unseen}; its "
                f"groups are {listing(term.labels, 3)}. Pass new_groups='typical' to use a zero effect, "
                "or new_groups='nan'."
            )
    codes = {position: levels.codes for position, levels in zip(terms, found, strict=True)}
    rows = model._rows(new.values)
    target = Target(new.index, np.flatnonzero(new.complete), rows, new.response, codes, columns)
    return target.take(known) if new_groups == "nan" else target


def evaluate(
    model: Model, estimate: Estimate, target: Target, effects: Sequence[FloatArray] = ()
) -> FloatArray:
    """Predict the target's rows on the scale of the coefficients, given the `effects` of each random term."""
    if target.rows is None or not len(target.positions):
        return np.empty(0)
    by_row = target.row_effects(effects, model.null_effect) if target.codes else None
    return model._predict(estimate, target.rows, by_row)


def _own_effects(fit: QuantileFit, target: Target) -> list[FloatArray]:
    return [effects.mean for effects in fit.effects] if target.codes else []


def predict(fit: QuantileFit, target: Target) -> FloatArray:
    """Return predictions of the response, in the order of the output."""
    effects = _own_effects(fit, target)
    if target.codes and target.is_sample:
        values = fit.estimator.fitted(fit.estimate, target.row_effects(effects, fit.model.null_effect))
        if (offset := fit.model._subtracted_offset) is not None:
            values = values + offset
    else:
        values = evaluate(fit.model, fit.estimate, target, effects)
    return target.spread(fit.to_response(values))


def residuals(fit: QuantileFit, level: Level, newdata: object = None, new_groups: str = "raise") -> pd.Series:
    """Return the response minus its prediction."""
    return target_residuals(fit, make_target(fit.model, newdata, level, new_groups, response=True))


def target_residuals(fit: QuantileFit, target: Target) -> pd.Series:
    """Return the residuals of a `target` that holds the response."""
    return target.series(target.spread(target.response) - predict(fit, target))


def _variance_from_effects(fit: QuantileFit, target: Target) -> FloatArray:
    """The part of each row's variance that comes from not knowing its groups' effects."""
    assert target.rows is not None
    means, slopes = _own_effects(fit, target), np.zeros(target.rows.Z.shape)
    for term, columns in target.columns.items():
        steps = 1e-3 * np.sqrt((fit.effects[term].sd ** 2).mean(axis=0))
        for a in np.flatnonzero(steps):
            moved = (
                [*means[:term], means[term] + move, *means[term + 1 :]]
                for move in np.diag(steps)[a] * [[1], [-1]]
            )
            up, down = (evaluate(fit.model, fit.estimate, target, effects) for effects in moved)
            slopes[:, columns][:, a] = (up - down) / (2 * steps[a])
    return fit.estimator.effect_variance(fit.estimate, fit.effects, slopes, target.codes)


def check_interval_scale(fit: QuantileFit, scale: str | None) -> None:
    """Check the `scale` of `interval`, once for all quantiles."""
    if scale is None:
        scales.warn_of_two_scales(fit)
    else:
        check_choice("scale", scale, ("response", "link"))


def interval(fit: QuantileFit, target: Target, alpha: float, method: str, scale: str | None) -> pd.DataFrame:
    """Return the predicted quantile with its standard error and confidence limits."""
    check_number("alpha", alpha, 0, 1)
    model, replicates = fit.model, fit.replicates_for(method)
    draw_effects: dict[int, tuple[Estimate, list[FloatArray]]] = {}

    def at_draw(draw: Estimate, part: Target = target) -> FloatArray:
        if not target.codes:
            return evaluate(model, draw, part)
        if id(draw) not in draw_effects:
            draw_effects[id(draw)] = draw, fit.estimator.effects_of_draw(draw, fit.estimate)
        return evaluate(model, draw, part, draw_effects[id(draw)][1])

    centre = evaluate(model, fit.estimate, target, _own_effects(fit, target))
    std_error = fit.uncertainty.std_error(at_draw)
    if replicates is not None and len(centre):
        size = max(_PERCENTILE_CELLS // (int(replicates.df) + 1), 1)
        parts = (target.take(slice(start, start + size)) for start in range(0, len(centre), size))
        lower, upper = np.hstack(
            [replicates.percentiles(partial(at_draw, part=part), alpha) for part in parts]
        )
    else:
        if target.codes and len(centre):
            std_error = np.sqrt(std_error**2 + _variance_from_effects(fit, target))
        margin = critical_value(fit.uncertainty.df_of(at_draw), alpha) * std_error
        lower, upper = centre - margin, centre + margin
    if scale == "response":
        std_error = std_error * scales.response_scale(fit).slope(centre)
    if scale != "link":
        centre, lower, upper = map(fit.to_response, (centre, lower, upper))
    columns = {"estimate": centre, "std_error": std_error, "lower": lower, "upper": upper}
    return pd.DataFrame(
        {name: target.spread(values) for name, values in columns.items()}, target.index.copy()
    )
