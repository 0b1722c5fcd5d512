"""Whether one fitted model is a special case of another, as a likelihood ratio needs."""

import numpy as np

from qmixed.covariance import correlation
from qmixed.exceptions import InferenceWarning, warn
from qmixed.records import Estimate, FloatArray, IntArray, Rows
from qmixed.results.state import QuantileFit
from qmixed.results.tangent import express, fixed_columns, imitate, is_curve, random_columns
from qmixed.solvers.poisson import row_offsets

# Enough rows to tell two curves apart, and few enough for a search to be instant.
_CURVE_ROWS = 5000


def _common_rows(small: QuantileFit, large: QuantileFit) -> list[IntArray]:
    """Return positions in the two samples that hold the same observations.

    The tables may be ordered differently. Rows are then matched by their index or, failing that, by the
    responses that occur once.
    """
    models = small.model, large.model
    positions = [np.argsort(model.design.order) for model in models]
    first, second = (model.design.index for model in models)
    orders = [np.arange(len(first))]
    if (
        second.is_unique
        and first.nlevels == second.nlevels
        and (found := second.get_indexer(first)).min() >= 0
    ):
        orders.insert(0, found)
    for order in orders:
        if np.allclose(models[0].endog, models[1].endog[order], 1e-12, 0):
            return [positions[0], positions[1][order]]
    ranked = [np.argsort(model._observed.y) for model in models]
    distinct = np.diff(models[0]._observed.y[ranked[0]], prepend=-np.inf, append=np.inf) > 0
    return [order[distinct[:-1] & distinct[1:]] for order in ranked]


def _same_grouping(one: IntArray, other: IntArray) -> bool:
    pairs = np.unique(one * (other.max() + 1) + other)
    return len(pairs) == len(np.unique(one)) == len(np.unique(other))


def _reproduce(small: QuantileFit, large: QuantileFit, inner: Rows, outer: Rows) -> Estimate | None:
    """Return an estimate of the larger model around which it has all the terms of the smaller, if any."""
    predictions, estimate = small.model._predict(small.estimate, inner, None), large.estimate
    if is_curve(large.model):
        few = slice(None, None, len(predictions) // _CURVE_ROWS + 1)
        found = imitate(large.model, estimate, outer.take(few), predictions[few])
        if found is None:
            return None
        estimate, predictions = found, np.zeros(len(predictions))
    needed = np.column_stack(
        [fixed_columns(small.model, small.estimate, inner), predictions - row_offsets(outer)]
    )
    return None if express(needed, fixed_columns(large.model, estimate, outer)) is None else estimate


def _has_structure(cov: FloatArray, like: FloatArray) -> bool:
    """Tell whether `cov` has the zeros and the equal entries that a structure has forced on `like`."""
    variances, apart = np.diag(like), ~np.eye(len(like), dtype=bool)
    if (np.abs(correlation(cov))[correlation(like) == 0] > 1e-6).any():
        return False
    shared = variances.min() > 0 and np.allclose(variances, variances[0], 1e-10, 0)
    return not shared or all(np.allclose(part, part[:1], 1e-6, 0) for part in (np.diag(cov), cov[apart]))


def why_not_nested(small: QuantileFit, large: QuantileFit) -> str | None:
    """Say what the smaller of two fits to the same response has that the larger lacks, if anything."""
    if small.estimator.error_distribution != large.estimator.error_distribution:
        return "their errors have different distributions"
    if (
        small.model.effect_names
        and small.estimator.effect_distribution != large.estimator.effect_distribution
    ):
        return "their random effects have different distributions"
    in_small, in_large = _common_rows(small, large)
    if len(in_small) <= 2 * large.estimate.n_params:
        message = "The rows of the two fits could not be matched, so make sure yourself that they are nested."
        warn(message, InferenceWarning)
        return None
    inner, outer = small.model._observed.rows.take(in_small), large.model._observed.rows.take(in_large)
    if (matched := _reproduce(small, large, inner, outer)) is None:
        return "the restricted one has a term, a curve or an offset that the other lacks"
    inner_effects = random_columns(small.model, small.estimate, inner)
    outer_effects = random_columns(large.model, matched, outer)
    for term in small.model.random_terms:
        twins = (
            t for t in large.model.random_terms if _same_grouping(term.codes[in_small], t.codes[in_large])
        )
        if (twin := next(twins, None)) is None:
            return f"only the restricted one has effects for the groups of {term.factor!r}"
        if (loadings := express(inner_effects[:, term.columns], outer_effects[:, twin.columns])) is None:
            return "the restricted one has a random effect that the other lacks"
        cov = loadings @ small.estimate.cov_re[term.columns, term.columns] @ loadings.T
        if not _has_structure(cov, large.estimate.cov_re[twin.columns, twin.columns]):
            return "the covariance of the restricted one's effects does not have the structure of the other's"
    return None
