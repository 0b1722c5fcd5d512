"""Intervals for the variances and correlations of the random effects, and for the scale."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qmixed.covariance import correlation
from qmixed.exceptions import InputError
from qmixed.inference.wald import critical_value
from qmixed.records import Estimate, FloatArray
from qmixed.results.state import QuantileFit


def variance_components(fit: QuantileFit, alpha: float, method: str) -> pd.DataFrame:
    """Tabulate the components.

    The t limits are symmetric in the standard deviation, in Fisher's z and in the logarithm of the scale,
    which keeps each within its range.
    """
    fit = fit.resampling
    replicates, uncertainty, names = fit.replicates_for(method), fit.uncertainty, fit.model.effect_names
    if not uncertainty.covers_variances():
        raise InputError(
            f"cov_type={fit.choice.cov_type!r} covers the coefficients only; call "
            "with_inference('bootstrap') first."
        )
    q = len(names)
    rows, columns = np.nonzero(np.tril(fit.estimate.cov_re, -1))
    has_scale = bool(np.isfinite(fit.estimate.scale))

    def components(draw: Estimate) -> FloatArray:
        correlations = np.nan_to_num(correlation(draw.cov_re)[rows, columns])
        return np.concatenate([np.diag(draw.cov_re), correlations, [draw.scale] * has_scale])

    estimate, std_error = components(fit.estimate), uncertainty.std_error(components)
    if replicates is not None:
        limits = replicates.percentiles(components, alpha)
    else:
        sides = np.array([[-1.0], [1.0]]) * critical_value(uncertainty.df, alpha)
        deviation_errors = uncertainty.std_error(lambda draw: np.sqrt(np.maximum(np.diag(draw.cov_re), 0)))
        middle, last = slice(q, q + len(rows)), slice(q + len(rows), None)
        inside = np.clip(estimate[middle], -1 + 1e-12, 1 - 1e-12)
        limits = np.hstack(
            [
                np.maximum(np.sqrt(estimate[:q]) + sides * deviation_errors, 0) ** 2,
                np.tanh(np.arctanh(inside) + sides * std_error[middle] / (1 - inside**2)),
                estimate[last] * np.exp(sides * std_error[last] / estimate[last]),
            ]
        )
        # At the edge of its range an estimate is not near normal, and a formula for its error says nothing.
        vanished = (
            estimate[:q] <= fit.estimator.negligible_variances(fit.estimate) if q else np.empty(0, bool)
        )
        extreme = (np.abs(estimate[middle]) > 0.999) | vanished[rows] | vanished[columns]
        at_edge = np.concatenate(
            [vanished & (fit.choice.options is None), extreme, [False] * has_scale]
        ).astype(bool)
        limits[:, at_edge] = np.nan
        std_error[at_edge & (fit.choice.options is None)] = np.nan
    terms = [f"var({name})" for name in names]
    terms += [f"corr({names[b]}, {names[a]})" for a, b in zip(rows, columns, strict=True)]
    terms += ["scale"] * has_scale
    table = {"tau": fit.tau, "term": terms, "estimate": estimate, "std_error": std_error}
    return pd.DataFrame(table | {"conf_low": limits[0], "conf_high": limits[1]})
