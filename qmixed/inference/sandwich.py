"""The parts of a cluster-robust covariance, on arrays: scores by cluster, their leverage, and the bread.

A covariance is ``bread' (sum_i s_i s_i') bread`` for the scores s_i of m independent clusters. A fit shrinks
the scores of the clusters that it leans on, by their leverage ``H_i = A_i inv(A)``, where A_i is the
cluster's part of the information A. The three corrections here undo that, from what a model knows of H_i.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qmixed.records import AnalyticCovariance, FloatArray, IntArray, Note

#: Below this many clusters, intervals from the spread of their scores can be too narrow.
FEW_CLUSTERS = 30
#: A cluster with more leverage determines a combination of the coefficients alone; the correction stops here.
MOST_LEVERAGE = 0.95
# Below this leverage the first term of the correction is right to 1e-5, and needs no eigenvalues.
_SMALL_LEVERAGE = 0.005
# With many parameters each cluster's eigenvalues cost far more than the series, whose first terms are right
# to 1e-8 up to this leverage.
_MANY_PARAMETERS, _MODEST_LEVERAGE, _SERIES_TERMS = 40, 0.25, 12
_ENTRIES_PER_BLOCK = 500_000


def rows_beyond(n: int, tau: float) -> float:
    """Return how many of n rows should lie beyond a quantile; rounded, so that 0.1 and 0.9 count alike."""
    return round(n * min(tau, 1 - tau), 6)


def sandwich(
    scores: FloatArray,
    bread: FloatArray,
    df: float,
    description: str,
    notes: tuple[Note, ...] = (),
) -> AnalyticCovariance:
    """Return the covariance from weighted, corrected `scores`, (m, k), and the `bread`, (k, r).

    The bread maps a score to its move of the r reported quantities: the transposed inverse of the equations'
    slope, times the transposed Jacobian of any change of parameters.
    """
    influence = scores @ bread
    return AnalyticCovariance(influence.T @ influence, df, description, influence, notes=notes)


def centred(scores: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the `scores`, (m, k), less their weighted mean, which a search leaves slightly off zero."""
    return scores - weights @ scores / weights.sum()


def correct_by_leverage(
    scores: FloatArray, information: FloatArray, parts: Callable[[slice], FloatArray]
) -> tuple[FloatArray, float]:
    """Multiply each score by ``(I - H_i) ** -0.5``; also return the largest leverage.

    This is the correction of Kauermann and Carroll (2001), JASA 96, 1387-1396.

    Parameters
    ----------
    scores : ndarray, shape (..., m, p)
    information : ndarray, shape (p, p)
        Positive definite; the sum of the parts.
    parts : callable
        Returns the weighted information of a slice of the clusters, shape (g, p, p). It is called block by
        block, so that memory does not grow with m.
    """
    m, p = scores.shape[-2:]
    factor = np.linalg.cholesky(information)
    whitener = np.linalg.inv(factor)
    whitened, largest = scores @ whitener.T, 0.0
    per_block = max(_ENTRIES_PER_BLOCK // max(p * p, 1), 1)
    inverse = whitener.T @ whitener
    light, n_terms = (_MODEST_LEVERAGE, _SERIES_TERMS) if p > _MANY_PARAMETERS else (_SMALL_LEVERAGE, 1)
    for first in range(0, m, per_block):
        clusters = slice(first, min(first + per_block, m))
        shares, block = parts(clusters), whitened[..., clusters, :]
        heavy = shares.reshape(len(shares), -1) @ inverse.ravel() > light
        values, vectors = np.linalg.eigh(whitener @ shares[heavy] @ whitener.T)
        largest = max(largest, values.max(initial=0.0))
        along = np.einsum("gij,...gi->...gj", vectors, block[..., heavy, :]) / np.sqrt(
            1 - np.minimum(values, MOST_LEVERAGE)
        )
        term = block
        for k in range(n_terms):
            term = (k + 0.5) / (k + 1) * np.einsum("gij,...gj->...gi", shares, term @ whitener) @ whitener.T
            block += term
        block[..., heavy, :] = np.einsum("gij,...gj->...gi", vectors, along)
    return whitened @ factor.T, largest


def correct_to_first_order(
    scores: FloatArray, basis: FloatArray, weighted_basis: FloatArray, offsets: IntArray
) -> FloatArray:
    """Multiply each score by ``I + H_i``, without forming H_i.

    This is the first term of the correction of Mancl and DeRouen (2001), Biometrics 57, 126-134, which unlike
    the whole exists for every design.

    Parameters
    ----------
    scores : ndarray, shape (m, p)
        On the basis.
    basis, weighted_basis : ndarray, shape (n, p)
        The rows' design, and that times their weights, with ``weighted_basis.T @ basis`` the identity.
    offsets : ndarray, shape (m + 1,)
        Cluster i owns the rows ``offsets[i]:offsets[i + 1]``.
    """
    pull = np.einsum("ij,ij->i", basis, np.repeat(scores, np.diff(offsets), axis=0))
    return scores + np.add.reduceat(weighted_basis * pull[:, None], offsets[:-1], axis=0)


def correct_evenly(scores: FloatArray, n_params: int) -> FloatArray:
    """Correct `scores`, (m, k), as `correct_by_leverage` would if every leverage were ``n_params / m``."""
    return scores * np.sqrt(len(scores) / (len(scores) - n_params))


def positive_inverse(curvature: FloatArray) -> FloatArray:
    """Return the inverse of the positive definite matrix near a symmetric, noisy `curvature`.

    Its axes should be roughly one standard error long. A direction whose curvature is lost in the noise gets
    a large variance, and not a negative one.
    """
    sizes = np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-6))
    values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    vectors /= sizes[:, None]
    return (vectors / np.maximum(np.abs(values), 1e-6)) @ vectors.T


def cluster_notes(weights: FloatArray, leverage: float, unit: str = "group") -> tuple[Note, ...]:
    """Remark on few clusters, given their `weights`, (m,), and warn of one with all the `leverage`."""
    notes = []
    effective = round(weights.sum() ** 2 / (weights @ weights))  # Kish's effective sample size
    if effective < FEW_CLUSTERS:
        groups = f"{unit}s" if effective == len(weights) else f"effective {unit}s, given the weights"
        notes.append(
            Note(
                f"With only {effective} {groups}, sandwich intervals can be too narrow "
                'even after the small-sample correction. Compare them with with_inference("bootstrap").'
            )
        )
    if leverage > MOST_LEVERAGE:
        notes.append(
            Note(
                f"One {unit} alone determines a combination of the fixed effects, as when a factor level "
                f"occurs in no other {unit}. The standard errors miss the variation between {unit}s in that "
                "combination.",
                "InferenceWarning",
            )
        )
    return tuple(notes)
