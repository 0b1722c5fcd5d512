"""A normal mixed model that outliers cannot drag, and the mixture's start from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmixed.exceptions import EstimationError
from qmixed.kernels.mixture import N_COMPONENTS
from qmixed.records import FloatArray
from qmixed.solvers.mixture.penalty import COMMON_LOG_WIDTH, TAIL_LOG_ODDS
from qmixed.solvers.mixture.problem import Problem
from qmixed.solvers.normal.model import NormalFit, NormalModel

# In interquartile ranges: where the first fit cuts off the response.
_FIRST_CUT = 10.0
#: In robust standard deviations: a residual beyond this counts as if it lay there.
OUTLYING = 4.0
_FAR_OUTLYING = 8.0
_MAX_ROUNDS = 25
# In units of deviance; the fit is only a start.
_LOOSE = 0.05


@dataclass(frozen=True)
class RobustFit:
    """A weighted `fit` to the `response` with its outliers drawn in, and the errors' robust `scale`."""

    fit: NormalFit
    response: FloatArray
    precisions: FloatArray
    residuals: FloatArray
    scale: float


def robust_scale(residuals: FloatArray, weights: FloatArray) -> float:
    """Return the standard deviation that the median absolute residual implies, unless half are about zero."""
    middle, high = (
        np.quantile(np.abs(residuals), [0.5, 0.8], weights=weights, method="inverted_cdf")
        if (weights != 1).any()
        else np.quantile(np.abs(residuals), [0.5, 0.8], method="inverted_cdf")
    )
    return float(max(middle / 0.6745, 0.3 * high))


def fit_robustly(
    model: NormalModel, y: FloatArray, weights: FloatArray, least_scale: float, start: Sequence[FloatArray]
) -> RobustFit:
    """Fit by REML, and again with less weight on the rows that lie far out, until that changes little."""
    low, middle, high = np.quantile(y, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")
    reach = _FIRST_CUT * ((high - low) or np.median(np.abs(y - middle)[y != middle]))
    response, precisions = y.clip(low - reach, high + reach), np.ones(len(y))
    fit = model.fit(response, tolerance=_LOOSE)
    if start:
        other = model.fit(response, start=(start, fit.error_variance), tolerance=_LOOSE)
        fit = other if other.llf > fit.llf + 2 * _LOOSE else fit
    for _ in range(_MAX_ROUNDS):
        fitted = response - fit.residuals
        # The effects take up part of each error; the fit's own error variance says how much.
        kept = np.average(precisions * fit.residuals**2, weights=weights) / fit.error_variance
        scale = robust_scale(y - fitted, weights) / np.sqrt(max(kept, 1e-3))
        if kept < 1e-6 or not max(scale, 1e-3 * np.sqrt(fit.error_variance)) > 1e-10 * reach / _FIRST_CUT:
            raise EstimationError(
                "The terms and the random effects fit the response exactly, which leaves no quantiles. Check "
                "that it varies within groups."
            )
        scale = max(scale, least_scale, 1e-3 * np.sqrt(fit.error_variance))
        residuals = np.clip(y - fitted, -100 * scale, 100 * scale)
        wanted = 1 / np.maximum(np.abs(residuals) / (OUTLYING * scale), 1) ** 2
        if (
            np.average(np.abs(wanted * residuals**2 - precisions * fit.residuals**2), weights=weights)
            < 0.2 * scale**2
        ):
            break
        response, precisions = fitted + residuals, wanted
        fit = model.with_precisions(precisions).fit(response, start=(fit.covs, scale**2), tolerance=_LOOSE)
    return RobustFit(fit, response, precisions, residuals / scale, scale)


def starting_point(problem: Problem, residuals: FloatArray, root: FloatArray) -> FloatArray:
    """Return a mixture with roughly the spread, the skewness and the far tail of the `residuals`."""
    layout, shares = problem.layout, problem.row_weights / problem.row_weights.sum()
    theta, steps, C = np.zeros(layout.size), np.linspace(-1, 1, N_COMPONENTS), problem.C[:, 1:]

    sizes = np.minimum(np.abs(residuals), OUTLYING) + 1e-6
    slopes = (shares * (sizes / (shares @ sizes) - 1)) @ C
    beyond_chance = max(1 - C.shape[1] * (shares @ shares) / max(slopes @ slopes, 1e-300), 0)
    theta[layout.spread] = slopes * beyond_chance / max(2 * np.linalg.norm(slopes), 1)

    scores = np.clip(residuals / np.exp(C @ theta[layout.spread]), -OUTLYING, OUTLYING)
    scores -= shares @ scores
    skewness = np.clip(shares @ scores**3 / (shares @ scores**2 + 1e-12) ** 1.5, -1, 1)
    theta[layout.shifts][:: problem.n_shaping] = 0.6 * steps
    theta[layout.log_widths][:: problem.n_shaping] = (
        COMMON_LOG_WIDTH + 0.45 * skewness * steps - 0.2 * abs(skewness)
    )

    far = shares @ (np.abs(residuals) > _FAR_OUTLYING)
    theta[layout.log_weights] = min(-np.log(N_COMPONENTS * far + 1e-9), TAIL_LOG_ODDS)
    theta[layout.roots] = root[layout.free]
    return theta
