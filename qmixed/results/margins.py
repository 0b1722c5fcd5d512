"""Adjusted predictions on a grid of covariates, and differences between the levels of a factor."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from qmixed.control import check_count
from qmixed.design.columns import encode_levels, is_vector
from qmixed.design.frame import Design
from qmixed.exceptions import InputError, check_choice
from qmixed.inference.uncertainty import Statistic
from qmixed.inference.wald import t_columns
from qmixed.records import Estimate, FloatArray
from qmixed.results import prediction
from qmixed.results.reference_grid import averaging_rows
from qmixed.results.state import QuantileFit

MAX_GRID_ROWS = 1_000_000
At = Mapping[Hashable, object]
#: The numeric columns to average over their values: those named, or those with at most so many values.
Keep = int | str | Sequence[Hashable] | None


def typical_values(design: Design, name: Hashable, keep: Keep = None) -> list[object]:
    """Return every level of a factor, every value of a number that `keep` asks for, or else the mean."""
    column = design.column(name)
    if isinstance(column, np.ndarray):
        raise InputError(
            f"{name!r} is a matrix, which cannot be laid on a grid; use predict_interval on rows of your own."
        )
    if isinstance(keep, Integral):
        kept = column.nunique() <= keep
    else:
        kept = name in np.atleast_1d(np.asarray(keep, object))
    return encode_levels(column)[1].tolist() if kept or design.is_factor(name) else [column.mean()]


def _read_at(design: Design, at: At | None, keep: Keep) -> dict[Hashable, list[object]]:
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"at must be a dict from columns to values, such as {{'age': [8, 10]}}, not {at!r}.")
    if isinstance(keep, str) or is_vector(keep):
        for name in np.atleast_1d(np.asarray(keep, object)):
            design.column(name)
    elif keep is not None:
        check_count("cov_keep", keep, 0)
    chosen = {}
    for name, values in (at or {}).items():
        design.column(name)
        given: Any = typical_values(design, name, keep) if values is None else values
        chosen[name] = list(given) if is_vector(given) else [given]
    return chosen


def adjusted(fit: QuantileFit, at: At | None, keep: Keep = None) -> tuple[pd.DataFrame, Statistic]:
    """Return the grid of `at`, and the function of an estimate that gives its adjusted predictions."""
    design = fit.model.design
    chosen = _read_at(design, at, keep)
    n_points = prod(map(len, chosen.values()))
    if not 0 < n_points <= MAX_GRID_ROWS:
        raise InputError(f"The grid has {n_points:,} rows, and must have from 1 to {MAX_GRID_ROWS:,}.")
    others = {name: typical_values(design, name, keep) for name in design.covariates(0) if name not in chosen}
    found = averaging_rows(
        design, {name: len(values) for name, values in others.items()}, MAX_GRID_ROWS // n_points
    )
    if found is None:
        raise InputError(
            f"Averaging over the other factors at {n_points:,} points needs a grid of more than "
            f"{MAX_GRID_ROWS:,} rows. Ask for fewer points, or fix some of the factors in at."
        )
    codes, weights = found
    points = (
        pd.MultiIndex.from_product(list(chosen.values()), names=list(chosen)).to_frame(False)
        if chosen
        else pd.DataFrame(index=[0])
    )
    columns = {name: points[name].array.repeat(len(weights)) for name in chosen}
    for (name, values), own in zip(others.items(), codes.T, strict=True):
        columns[name] = pd.Series(values).array.take(np.tile(own, n_points))
    target = prediction.make_target(fit.model, pd.DataFrame(columns, range(n_points * len(weights))), 0)

    def statistic(estimate: Estimate) -> FloatArray:
        return target.spread(prediction.evaluate(fit.model, estimate, target)).reshape(n_points, -1) @ weights

    return points, statistic


def _beside(fit: QuantileFit, points: pd.DataFrame, columns: Mapping[str, object]) -> pd.DataFrame:
    return pd.concat([pd.DataFrame({"tau": fit.tau}, points.index), points, pd.DataFrame(columns)], axis=1)


def adjusted_predictions(fit: QuantileFit, at: At | None, alpha: float, keep: Keep) -> pd.DataFrame:
    """Tabulate the adjusted predictions, with intervals."""
    points, statistic = adjusted(fit, at, keep)
    tests = t_columns(
        statistic(fit.estimate), fit.uncertainty.std_error(statistic), fit.uncertainty.df_of(statistic), alpha
    )
    limits = {name: fit.to_response(tests[name]) for name in ("estimate", "conf_low", "conf_high")}
    return _beside(fit, points, {"estimate": None, "std_error": tests["std_error"]} | limits)


def pairwise(
    fit: QuantileFit, factor: Hashable, at: At | None, alpha: float, adjust: str | None, keep: Keep
) -> pd.DataFrame:
    """Tabulate each later level minus each earlier one, at every point of `at`."""
    design = fit.model.design
    if adjust is not None:
        check_choice("adjust", adjust, ("bonferroni",))
    others = _read_at(design, at, keep)
    levels = others.pop(factor, [])
    if (at or {}).get(factor) is None:
        levels = max(typical_values(design, factor, keep), typical_values(design, factor, 2), key=len)
    if len(levels) < 2:
        raise InputError(
            f"{factor!r} is not a factor; give the values to compare, as in at={{{factor!r}: [1, 2]}}."
        )
    points, statistic = adjusted(fit, others | {factor: levels}, keep)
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
