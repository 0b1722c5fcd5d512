"""Predictions and their intervals, on the fitted rows or on new ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qmixed.design.columns import listing
from qmixed.exceptions import InputError, check_choice
from qmixed.inference.wald import critical_value
from qmixed.records import Estimate, FloatArray, IntArray, Rows
from qmixed.results.protocol import Model

if TYPE_CHECKING:
    from qmixed.results.fit import Results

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
    groups : ndarray or None
        Each row's group, -1 for one that the fit has not seen; None at level 0.
    """

    index: pd.Index
    positions: IntArray
    rows: Rows | None
    groups: IntArray | None
    response: FloatArray | None
    is_sample: bool = False

    def spread(self, values: Any) -> FloatArray:
        """Put values of the rows into the order of the output."""
        result = np.full(len(self.index), np.nan)
        result[self.positions] = values
        return result

    def take(self, rows: Any) -> Target:
        """Keep some rows; the others become NaN in the output."""
        assert self.rows is not None
        groups, response = (
            None if values is None else values[rows] for values in (self.groups, self.response)
        )
        return Target(self.index, self.positions[rows], self.rows.take(rows), groups, response)


def make_target(
    model: Model, newdata: Any, level: int, new_groups: str = "raise", response: bool = False
) -> Target:
    """Read `newdata`, or the fitted rows if it is None."""
    check_choice("level", level, (0, 1))
    check_choice("new_groups", new_groups, ("raise", "population", "nan"))
    design, sample = model.design, model.sample
    level = level if model.effect_names else 0
    if newdata is None:
        return Target(
            design.index, design.order, sample.rows, sample.group_codes if level else None, sample.y, True
        )
    new = design.evaluate(newdata, level, response=response)
    if not new.values.n_rows:
        return Target(new.index, np.empty(0, np.int64), None, None, np.empty(0))
    groups = None if new.groups is None else design.group_codes(new.groups)
    target = Target(new.index, np.flatnonzero(new.complete), model._rows(new.values), groups, new.response)
    if groups is None or new.groups is None or groups.min() >= 0 or new_groups == "population":
        return target
    if new_groups == "nan":
        return target.take(groups >= 0)
    raise InputError(
        f"The fit has no effect for {design.group_name} {listing(pd.unique(new.groups[groups < 0]))}; its "
        f"groups are {listing(design.group_labels, 3)}. Pass new_groups='population' to use a zero effect, "
        "or 'nan'."
    )


def evaluate(model: Model, estimate: Estimate, target: Target, effects: FloatArray | None) -> FloatArray:
    """Predict the target's rows on the model's own scale, given each group's `effects`, shape (m, q)."""
    if target.rows is None or not len(target.positions):
        return np.empty(0)
    if target.groups is None or effects is None:
        return model._predict(estimate, target.rows, None)
    values = model._predict(estimate, target.rows, effects[target.groups])
    if target.groups.min() < 0:
        return np.where(target.groups < 0, model._predict(estimate, target.rows, None), values)
    return values


def predict(fit: Results, target: Target) -> FloatArray:
    """Return predictions of the response, in the order of the output."""
    model, estimate = fit.model, fit._estimate
    if target.groups is not None and target.is_sample:
        values = model._fitted(estimate, fit._effects)
    else:
        values = evaluate(model, estimate, target, None if target.groups is None else fit._effects.mean)
    return target.spread(model._to_response(values, fit.tau))


def _variance_from_effects(fit: Results, target: Target) -> FloatArray:
    """The part of each row's variance that comes from not knowing its group's effect."""
    assert target.groups is not None
    mean, cov = fit._effects.mean, fit._effects.cov
    steps = 1e-3 * np.sqrt(np.maximum(np.einsum("maa->a", cov) / len(cov), 0))
    slopes = np.zeros((len(target.groups), len(steps)))
    for a in np.flatnonzero(steps):
        up, down = (
            evaluate(fit.model, fit._estimate, target, mean + np.diag(steps)[a] * sign) for sign in (1, -1)
        )
        slopes[:, a] = (up - down) / (2 * steps[a])
    return np.einsum("na,nab,nb->n", slopes, cov[target.groups], slopes)


def interval(fit: Results, target: Target, alpha: float, method: str) -> pd.DataFrame:
    """Return the predicted quantile with its standard error and confidence limits."""
    model, uncertainty = fit.model, fit._errors_for(method, alpha)
    draw_effects: dict[int, tuple[Estimate, FloatArray]] = {}

    def at_draw(draw: Estimate, part: Target = target) -> FloatArray:
        if target.groups is None:
            return evaluate(model, draw, part, None)
        if id(draw) not in draw_effects:
            draw_effects[id(draw)] = draw, model._effects_of_draw(fit._solver, draw, fit._estimate)
        return evaluate(model, draw, part, draw_effects[id(draw)][1])

    centre = evaluate(model, fit._estimate, target, None if target.groups is None else fit._effects.mean)
    std_error = uncertainty.std_error(at_draw)
    if method == "percentile" and len(centre):
        size = max(_PERCENTILE_CELLS // (int(uncertainty.df) + 1), 1)
        parts = (target.take(slice(start, start + size)) for start in range(0, len(centre), size))
        lower, upper = np.hstack(
            [uncertainty.percentiles(partial(at_draw, part=part), alpha) for part in parts]
        )
    else:
        if target.groups is not None and len(centre):
            std_error = np.sqrt(std_error**2 + _variance_from_effects(fit, target))
        margin = critical_value(uncertainty.df, alpha) * std_error
        lower, upper = centre - margin, centre + margin
    columns = {"estimate": centre, "std_error": std_error, "lower": lower, "upper": upper}
    return pd.DataFrame(
        {
            name: target.spread(v if name == "std_error" else model._to_response(v, fit.tau))
            for name, v in columns.items()
        },
        target.index,
    )
