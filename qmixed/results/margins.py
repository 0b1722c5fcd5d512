"""Adjusted predictions on a grid of covariates, and differences between the levels of a factor."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from qmixed.design.columns import encode_levels, is_vector
from qmixed.design.frame import Design
from qmixed.exceptions import InputError, check_choice
from qmixed.inference.uncertainty import Statistic
from qmixed.inference.wald import t_columns
from qmixed.records import Estimate, FloatArray
from qmixed.results import prediction
from qmixed.results.state import QuantileFit

MAX_GRID_ROWS = 1_000_000
At = Mapping[Hashable, Any]


def typical_values(design: Design, name: Hashable) -> list[Any]:
    """Return every level of a factor, or the mean of a number."""
    column = design.column(name)
    if isinstance(column, np.ndarray):
        raise InputError(
            f"{name!r} is a matrix, which cannot be laid on a grid; use predict_interval on rows of your own."
        )
    return encode_levels(column)[1].tolist() if design.is_factor(name) else [column.mean()]


def adjusted(fit: QuantileFit, at: At | None) -> tuple[pd.DataFrame, Statistic]:
    """Return the grid of `at`, and the function of an estimate that gives its adjusted predictions."""
    design = fit.model.design
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"at must be a dict from columns to values, such as {{'age': [8, 10]}}, not {at!r}.")
    chosen = {}
    for name, values in (at or {}).items():
        design.column(name)
        if values is None:
            values = typical_values(design, name)
        chosen[name] = list(values) if is_vector(values) else [values]
    axes = chosen | {
        name: typical_values(design, name) for name in design.covariates(0) if name not in chosen
    }
    n_rows, n_points = prod(map(len, axes.values())), prod(map(len, chosen.values()))
    if not 0 < n_rows <= MAX_GRID_ROWS:
        raise InputError(f"The grid has {n_rows:,} rows, and must have from 1 to {MAX_GRID_ROWS:,}.")
    grid = (
        pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(False)
        if axes
        else pd.DataFrame(index=[0])
    )
    target = prediction.make_target(fit.model, grid, 0)

    def statistic(estimate: Estimate) -> FloatArray:
        values = target.spread(prediction.evaluate(fit.model, estimate, target))
        return values.reshape(n_points, -1).mean(axis=1)

    return grid.iloc[:: n_rows // n_points][list(chosen)].reset_index(drop=True), statistic


def _beside(fit: QuantileFit, points: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    return pd.concat([pd.DataFrame({"tau": fit.tau}, points.index), points, pd.DataFrame(columns)], axis=1)


def adjusted_predictions(fit: QuantileFit, at: At | None, alpha: float) -> pd.DataFrame:
    """Tabulate the adjusted predictions, with intervals."""
    points, statistic = adjusted(fit, at)
    tests = t_columns(
        statistic(fit.estimate), fit.uncertainty.std_error(statistic), fit.uncertainty.df_of(statistic), alpha
    )
    limits = {name: fit.to_response(tests[name]) for name in ("estimate", "conf_low", "conf_high")}
    return _beside(fit, points, {"estimate": None, "std_error": tests["std_error"]} | limits)


def pairwise(
    fit: QuantileFit, factor: Hashable, at: At | None, alpha: float, adjust: str | None
) -> pd.DataFrame:
    """Tabulate each later level minus each earlier one, at every point of `at`."""
    design, others = fit.model.design, dict(at or {})
    if adjust is not None:
        check_choice("adjust", adjust, ("bonferroni",))
    levels = others.pop(factor, None)
    levels = typical_values(design, factor) if levels is None else list(levels)
    if len(levels) < 2:
        raise InputError(
            f"{factor!r} is not a factor; give the values to compare, as in at={{{factor!r}: [1, 2]}}."
        )
    points, statistic = adjusted(fit, others | {factor: levels})
    earlier, later = np.array(list(combinations(range(len(levels)), 2))).T

    def differences(estimate: Estimate) -> FloatArray:
        values = statistic(estimate).reshape(-1, len(levels))
        return (values[:, later] - values[:, earlier]).ravel()

    family = len(later) if adjust else 1
    tests = t_columns(
        differences(fit.estimate),
        fit.uncertainty.std_error(differences),
        fit.uncertainty.df_of(differences),
        alpha / family,
    )
    tests["p_value"] = np.minimum(tests["p_value"] * family, 1)
    starts = np.repeat(np.arange(0, len(points), len(levels)), len(later))
    labels = [f"{levels[b]} - {levels[a]}" for a, b in zip(earlier, later, strict=True)]
    points = points.iloc[starts][list(others)].reset_index(drop=True)
    return _beside(fit, points, {"contrast": labels * (len(starts) // len(labels)), **tests})
