"""A fitted model as a linear one: the directions in which its coefficients and effects move its predictions.

They tell whether one model lies within another, and which coefficients are intercepts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qmixed.estimators.model import Model
from qmixed.records import Estimate, FloatArray, Rows

# What may be left of a column that others span, as a share of its length. It allows for finite differences.
_SPAN_TOLERANCE = 1e-6
_RELATIVE_STEP = 1e-5


def is_curve(model: Model) -> bool:
    """Tell whether the predictions may be nonlinear in the coefficients."""
    return "fixed" not in model.design.linear


def _derivatives(
    function: Callable[[FloatArray], FloatArray], point: FloatArray, sizes: FloatArray
) -> FloatArray:
    steps = _RELATIVE_STEP * np.where(sizes > 0, sizes, 1.0)
    moves = [function(point + move) - function(point - move) for move in np.diag(steps)]
    return np.column_stack(moves) / (2 * steps)


def fixed_columns(model: Model, estimate: Estimate, rows: Rows) -> FloatArray:
    """Return the derivatives of level-0 predictions in the coefficients, and then in those of any smooths."""
    if not is_curve(model):
        return rows.X if rows.splines is None else np.hstack([rows.X, rows.splines])
    return _derivatives(
        lambda params: model._predict(replace(estimate, params=params), rows, None),
        estimate.params,
        np.abs(estimate.params),
    )


def random_columns(model: Model, estimate: Estimate, rows: Rows) -> FloatArray:
    """Return the derivatives of predictions in the random effects, shape (n, q)."""
    if not (is_curve(model) and model.effect_names):
        return rows.Z
    deviations = np.sqrt(np.diag(estimate.cov_re))
    return _derivatives(
        lambda effects: model._predict(estimate, rows, np.broadcast_to(effects, rows.Z.shape)),
        0 * deviations,
        deviations,
    )


def express(inner: FloatArray, outer: FloatArray) -> FloatArray | None:
    """Return the A with ``outer @ A == inner``, or None if the columns of `outer` do not span those."""
    lengths, sizes = np.linalg.norm(outer, axis=0), np.linalg.norm(inner, axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    loadings = np.linalg.lstsq(outer / lengths, inner)[0]
    if (np.linalg.norm(inner - outer / lengths @ loadings, axis=0) > _SPAN_TOLERANCE * sizes).any():
        return None
    return np.where(np.abs(loadings) > _SPAN_TOLERANCE * sizes, loadings, 0) / lengths[:, None]


def imitate(model: Model, estimate: Estimate, rows: Rows, predictions: FloatArray) -> Estimate | None:
    """Return `estimate` with the coefficients at which a curve gives these `predictions`, if any."""
    from scipy.optimize import least_squares

    spread = max(
        float(np.linalg.norm(predictions - predictions.mean())), 1e-3 * float(np.linalg.norm(predictions))
    )

    def misfit(params: FloatArray) -> FloatArray:
        return (model._predict(replace(estimate, params=params), rows, None) - predictions) / spread

    found = least_squares(
        misfit, estimate.params, x_scale="jac", ftol=1e-14, xtol=1e-14, gtol=None, max_nfev=500
    )
    return replace(estimate, params=found.x) if np.linalg.norm(found.fun) <= _SPAN_TOLERANCE else None


def slope_contrasts(model: Model, estimate: Estimate) -> FloatArray:
    """Return the combinations of the coefficients, one a row, that no change of an intercept moves.

    An intercept is whatever shifts all predictions alike, or all values of a curve's parameter that has
    covariates. Usually it is one coefficient, and the rest are the slopes. Of a factor coded without an
    intercept, the slopes are the differences between its levels.
    """
    rows, names = model.sample.rows, model.param_names
    blocks = [(np.arange(len(names)), fixed_columns(model, estimate, rows)[:, : len(names)])]
    if is_curve(model):
        sizes = [len(design.names) for key, design in model.design.linear.items() if key.startswith("fixed")]
        own = np.split(np.arange(len(names)), np.cumsum(sizes)[:-1])
        blocks += [(columns, rows.X[:, columns]) for columns in own if len(columns) > 1]
    contrasts = np.eye(len(names))
    for columns, values in blocks:
        shift = express(np.ones((len(values), 1)), values)
        if shift is not None and (moved := contrasts[:, columns] @ shift[:, 0]).any():
            pivot = np.abs(moved).argmax()
            contrasts = np.delete(contrasts - np.outer(moved / moved[pivot], contrasts[pivot]), pivot, 0)
            contrasts = np.where(
                np.abs(contrasts - contrasts.round()) < _SPAN_TOLERANCE, contrasts.round(), contrasts
            )
    return contrasts
