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
from qmixed.results import prediction, scales
from qmixed.results.derived_columns import DerivedColumn
from qmixed.results.reference_grid import averaging_rows
from qmixed.results.state import QuantileFit

MAX_GRID_ROWS = 1_000_000
At = Mapping[Hashable, object]
#: The numeric columns to average over their values: those named, or those with at most so many values.
Keep = int | str | Sequence[Hashable] | None
_CONTRAST_SCALES = {
    "link": scales.link_scale,
    "response": scales.unrounded_scale,
    "ratio": scales.log_response_scale,
}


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


def adjusted(
    fit: QuantileFit, at: At | None, keep: Keep = None, derived: Sequence[DerivedColumn] = ()
) -> tuple[pd.DataFrame, Statistic]:
    """Return the grid of `at`, and the function of an estimate that gives its adjusted predictions.

    The `derived` columns follow their source, which must be in `at`.
    """
    design = fit.model.design
    chosen = _read_at(design, at, keep)
    n_points = prod(map(len, chosen.values()))
    if not 0 < n_points <= MAX_GRID_ROWS:
        raise InputError(f"The grid has {n_points:,} rows, and must have from 1 to {MAX_GRID_ROWS:,}.")
    given = [*chosen, *(column.name for column in derived)]
    others = {name: typical_values(design, name, keep) for name in design.covariates(0) if name not in given}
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
    columns |= {column.name: column.at(columns[column.source]) for column in derived}
    for (name, values), own in zip(others.items(), codes.T, strict=True):
        columns[name] = pd.Series(values).array.take(np.tile(own, n_points))
    target = prediction.make_target(fit.model, pd.DataFrame(columns, range(n_points * len(weights))), 0)

    def statistic(estimate: Estimate) -> FloatArray:
        return target.spread(prediction.evaluate(fit.model, estimate, target)).reshape(n_points, -1) @ weights

    return points, statistic


def _beside(
    fit: QuantileFit, points: pd.DataFrame, columns: Mapping[str, object], scale: scales.Scale
) -> pd.DataFrame:
    named = {"scale": scale.name} if scales.has_two_scales(fit) else {}
    parts = [pd.DataFrame({"tau": fit.tau}, points.index), points, pd.DataFrame({**columns, **named})]
    return pd.concat(parts, axis=1)


def adjusted_predictions(
    fit: QuantileFit, at: At | None, alpha: float, keep: Keep, scale: str
) -> pd.DataFrame:
    """Tabulate the adjusted predictions, with intervals that are symmetric on the coefficients' scale."""
    check_choice("scale", scale, ("response", "link"))
    points, statistic = adjusted(fit, at, keep)
    tests = t_columns(
        statistic(fit.estimate), fit.uncertainty.std_error(statistic), fit.uncertainty.df_of(statistic), alpha
    )
    columns = {name: tests[name] for name in ("estimate", "std_error", "conf_low", "conf_high")}
    if scale == "link":
        return _beside(fit, points, columns, scales.link_scale(fit))
    response = scales.response_scale(fit)
    columns |= {name: fit.to_response(tests[name]) for name in ("estimate", "conf_low", "conf_high")}
    columns["std_error"] = tests["std_error"] * response.slope(tests["estimate"])
    return _beside(fit, points, columns, response)


def pairwise(
    fit: QuantileFit,
    factor: Hashable,
    at: At | None,
    alpha: float,
    adjust: str | None,
    keep: Keep,
    scale: str,
) -> pd.DataFrame:
    """Tabulate each later level minus, or over, each earlier one, at every point of `at`."""
    check_choice("scale", scale, _CONTRAST_SCALES)
    design, on_scale = fit.model.design, _CONTRAST_SCALES[scale](fit)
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

    def differences(values: FloatArray) -> FloatArray:
        values = values.reshape(-1, len(levels))
        return (values[:, later] - values[:, earlier]).ravel()

    predicted = statistic(fit.estimate)
    if (
        np.isinf(values := on_scale.value(predicted)).any()
        or np.isinf(slopes := on_scale.slope(predicted)).any()
    ):
        raise InputError("A prediction is beyond the range of the transform. Compare them with scale='link'.")
    contrasts = differences(values)

    def linearised(estimate: Estimate) -> FloatArray:
        return differences(slopes * statistic(estimate))

    family, uncertainty = len(later) if adjust else 1, fit.uncertainty
    tests = t_columns(
        contrasts, uncertainty.std_error(linearised), uncertainty.df_of(linearised), alpha / family
    )
    if scale == "ratio":
        with np.errstate(over="ignore"):
            tests |= {name: np.exp(tests[name]) for name in ("estimate", "conf_low", "conf_high")}
            tests["std_error"] = tests["std_error"] * tests["estimate"]
    tests["p_value"] = np.minimum(tests["p_value"] * family, 1)
    starts = np.repeat(np.arange(0, len(points), len(levels)), len(later))
    sign = "/" if scale == "ratio" else "-"
    labels = [f"{levels[b]} {sign} {levels[a]}" for a, b in zip(earlier, later, strict=True)]
    points = points.iloc[starts][list(others)].reset_index(drop=True)
    return _beside(fit, points, {"contrast": labels * (len(starts) // len(labels)), **tests}, on_scale)
