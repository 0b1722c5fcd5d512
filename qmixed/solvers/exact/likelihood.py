"""The true likelihood of a linear quantile mixed model, and the posterior of its effects."""

from __future__ import annotations

import numpy as np

from qmixed.exceptions import InputError, check_choice
from qmixed.quadrature import MAX_EXACT_EFFECTS
from qmixed.records import Effects, Estimate, FloatArray, Sample
from qmixed.solvers.exact.integrals import GroupIntegrals, Point

EFFECT_LAWS = ("normal", "robust")
# Rows times nodes that one evaluation may cost where no accuracy is promised: about ten seconds.
_MOST_WORK = 1.5e8


def check_effects(effect_law: str, q: int) -> None:
    """Refuse an unknown distribution, or more effects than the rules can integrate."""
    check_choice("type", effect_law, EFFECT_LAWS)
    if q > MAX_EXACT_EFFECTS:
        raise InputError(
            f"The exact likelihood takes at most {MAX_EXACT_EFFECTS} random effects, not {q}. "
            "Move some terms of `random` to the fixed part only."
        )


def exact_loglike(
    sample: Sample,
    tau: float,
    params: FloatArray,
    cov_re: FloatArray,
    scale: float,
    *,
    effect_law: str,
    max_nodes: int | None = None,
) -> tuple[FloatArray, float]:
    """Integrate the random effects out of each group's asymmetric Laplace likelihood.

    Parameters
    ----------
    sample : Sample
    tau : float
    params : ndarray, shape (p,)
    cov_re : ndarray, shape (q, q)
        It may be singular. For Laplace effects it must be diagonal.
    scale : float
    effect_law : {"normal", "robust"}
    max_nodes : int, optional
        The most nodes that a group's rule may grow to.

    Returns
    -------
    loglikes : ndarray, shape (m,)
        Unweighted.
    error : float
        A cautious estimate of the error of their weighted sum; zero where `cov_re` has rank one or none.
    """
    point = Point(np.asarray(params, float), _root(sample, np.asarray(cov_re, float), effect_law), scale)
    _, _, loglikes, change = _integrate(sample, tau, point, effect_law, max_nodes)
    weighted = sample.group_weights * change
    # The first term is the part that the groups share; the second keeps chance cancellation from hiding it.
    return loglikes, float(abs(weighted.sum()) + np.linalg.norm(weighted))


def conditional_effects(sample: Sample, estimate: Estimate, *, effect_law: str) -> Effects:
    """Return the mean and covariance of each group's effects given its rows, at the estimated parameters."""
    point = Point(estimate.params, _root(sample, estimate.cov_re, effect_law), estimate.scale)
    integrals, level, _, _ = _integrate(sample, estimate.tau, point, effect_law, None)
    # Second moments converge more slowly than the integral does.
    return integrals.effects(point, level + 2 if integrals.rank <= 3 else level)


def _integrate(
    sample: Sample, tau: float, point: Point, effect_law: str, max_nodes: int | None
) -> tuple[GroupIntegrals, int, FloatArray, FloatArray]:
    rank = point.root.shape[1]
    if max_nodes is None:
        max_nodes = {2: 700, 3: 5000}.get(rank, int(np.clip(_MOST_WORK / len(sample.y), 1024, 16384)))
    integrals = GroupIntegrals(sample, tau, effect_law, rank)
    integrals.adapt(point)
    tolerance = float(np.clip(0.005 / sample.group_weights.sum(), 1e-4, 1e-3))
    level = integrals.affordable_level(15_000, max_nodes)
    return integrals, *integrals.refine(point, tolerance, max_nodes, level)


def _root(sample: Sample, cov_re: FloatArray, effect_law: str) -> FloatArray:
    """Return L, shape (q, rank), with ``L @ L.T`` equal to `cov_re`."""
    q = len(cov_re)
    check_effects(effect_law, q)
    variances = np.diag(cov_re)
    if np.array_equal(cov_re, np.diag(variances)):
        return np.diag(np.sqrt(np.maximum(variances, 0)))[:, variances > 0]
    if effect_law == "robust":
        raise InputError('Laplace effects (type="robust") are independent, so cov_re must be diagonal.')
    # The rank is judged by what the effects do to the rows, whatever the units and origins of Z.
    gram = sample.Z.T @ sample.Z
    sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    whitener = np.linalg.cholesky(gram / np.outer(sizes, sizes) + 1e-12 * np.eye(q)).T * sizes
    values, vectors = np.linalg.eigh(whitener @ cov_re @ whitener.T)
    kept = values > 1e-13 * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    # Eigenvectors have arbitrary signs, which must not reach the rules.
    root = root @ vectors.T if kept.all() else root * np.copysign(1, np.sqrt(np.arange(2, q + 2)) @ root)
    return np.linalg.solve(whitener / sizes, root) / sizes[:, None]
