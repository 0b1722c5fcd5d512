"""What `qmer`'s residuals show: a spread that grows with the level, or a curve left out."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, ndtri, stdtrit

from qmixed.estimators.spread import mid_ranks
from qmixed.inference.sandwich import correct_by_leverage
from qmixed.records import FloatArray, IntArray, Note
from qmixed.solvers.mixture.forecast import left_out
from qmixed.solvers.mixture.solution import Solution

# Enough to see the faults that matter.
_CHECKED_ROWS = 600
# What matters: this growth of the log spread per standard deviation of the level, and a curve that explains
# this share of the residuals' variance.
_GROWTH, _CURVED = 0.15, 0.15
# The chance of finding either in noise.
_FALSE_ALARMS = 0.001


def residual_notes(solution: Solution, names: Sequence[str], power_estimated: bool) -> list[Note]:
    """Check some rows, each in the distribution that the other rows give it; `names` are the columns'."""
    data, units = solution.data, solution.fit.units
    rows = np.unique(np.linspace(0, len(data.y) - 1, _CHECKED_ROWS).astype(np.int64))
    predictive, levels = left_out(solution, rows, rough=True)
    y, sides = units.transform.apply(data.y[rows]) / units.unit, data.sides[rows]
    below = predictive.map(lambda mixtures, part: mixtures.cdf(y[part]))
    # A censored row gets points across the range of its residual.
    low, high = np.where(sides < 0, 0, below), np.where(sides > 0, 1, below)
    scores = ndtri(low + np.outer((np.arange(8) + 0.5) / 8, high - low)).clip(-3, 3)
    groups = np.unique(np.searchsorted(data.offsets, rows, "right"), return_inverse=True)[1]
    if _grows_with_level(np.abs(scores).mean(axis=0), levels, groups):
        return [_growth_note(solution, power_estimated)]
    if sides.any():
        middle = ((low + high) / 2).clip(1e-6, 1 - 1e-6)
        y = np.where(sides, predictive.map(lambda mixtures, part: mixtures.ppf(middle[part])), y)
    # The mixture can follow a curve that the coefficients cannot, so plain residuals are checked too.
    both = np.array([scores.mean(axis=0), ndtri(mid_ranks(y - predictive.location))])
    if (column := _curved_column(both, data.X[rows])) is None:
        return []
    return [_curve_note(solution, names[column])]


def _curve_note(solution: Solution, name: str) -> Note:
    # A spline holds the straight line, so beside it the two would be collinear.
    remedy = f"Add its square, I({name}**2), or replace it by a spline such as bs({name}, df=4)"
    if not name.isidentifier():
        remedy = "Replace its term by a spline, as bs(x, df=4) would replace x, or give a spline more df"
    if solution.fit.units.transform.power is None and solution.data.y.min() > 0:
        remedy += "; if the response grows by a factor, use transform='log'"
    message = (
        f"The response curves with {name!r} in a way that the formula cannot follow. The fit takes that for "
        f"the shape of the errors, which can distort every coefficient. {remedy}."
    )
    return Note(message, "CalibrationWarning")


def _grows_with_level(sizes: FloatArray, levels: FloatArray, groups: IntArray) -> bool:
    """Regress the residuals' `sizes` on the level that the other rows give their groups."""
    if not levels.std() > 0.1:
        return False
    standardised = np.clip((levels - levels.mean()) / levels.std(), -3, 3)
    if np.mean(standardised * (sizes / sizes.mean() - 1)) < _GROWTH:
        return False
    # The test is on ranks: the few highest groups would otherwise hold most of the slope's variance.
    x, y = mid_ranks(levels) - 0.5, mid_ranks(sizes) - 0.5
    slope, parts = x @ y / (x @ x), np.asarray(np.bincount(groups, x * x), float)[:, None, None]
    scores = np.asarray(np.bincount(groups, x * (y - slope * x)), float)[:, None]
    scores = correct_by_leverage(scores, parts.sum(axis=0), lambda chosen: parts[chosen])[0]
    error = np.linalg.norm(scores) / (x @ x)
    return bool(slope > error * stdtrit(max(len(scores) - 2, 1), 1 - _FALSE_ALARMS))


def _growth_note(solution: Solution, power_estimated: bool) -> Note:
    transformed_already = solution.fit.units.transform.power is not None
    remedy = "Try transform='boxcox'." if transformed_already else "Use transform='log' or 'boxcox'."
    if power_estimated:
        remedy = "No power transform removes that; a covariate that explains the groups' level may."
    elif solution.data.y.min() <= 0:
        remedy = "Add a constant that makes the response positive, and use transform='log' or 'boxcox'."
    message = (
        "The spread grows with the group's level, which the model takes to be unrelated. The tail "
        "quantiles and the predictive bands are too narrow for high groups and too wide for low ones. "
        f"{remedy}"
    )
    return Note(message, "ApproximationWarning")


def _curved_column(residuals: FloatArray, X: FloatArray) -> int | None:
    """Return the column whose cubic in its ranks explains most of a row of `residuals`, if clearly much."""
    span = np.linalg.qr(np.column_stack([np.ones(len(X)), X]))[0]
    residuals = residuals - residuals @ span @ span.T
    residuals /= np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300
    most, found = _CURVED, None
    for column, x in enumerate(X.T):
        if not ((x > x.min()) & (x < x.max())).any():
            continue
        powers = np.polynomial.legendre.legvander(2 * mid_ranks(x) - 1, 3)[:, 1:]
        axes, lengths, _ = np.linalg.svd(powers - span @ (span.T @ powers), full_matrices=False)
        # What the formula nearly holds already is no missing curve.
        axes = axes[:, lengths > 0.02 * np.sqrt(len(x))]
        for own, explained in zip(residuals, np.square(residuals @ axes).sum(axis=1), strict=True):
            if explained > most and _pvalue(axes * own[:, None]) < _FALSE_ALARMS / X.shape[1]:
                most, found = explained, column
    return found


def _pvalue(products: FloatArray) -> float:
    """Return that of the robust score test that `products`, shape (n, k), have mean zero.

    Rows count as independent, as the model takes their errors to be. A statistic from the groups' totals
    cannot exceed the number of groups, so it would miss any curve in a small study.
    """
    statistic = (products @ np.linalg.lstsq(products, np.ones(len(products)))[0]).sum()
    return float(chdtrc(products.shape[1], statistic))
