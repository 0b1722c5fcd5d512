"""What some rows of a group say about its effects on another row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qmixed import threads
from qmixed.records import FloatArray, IntArray
from qmixed.solvers.mixture.posterior import NormalGuide, Placement, Posterior, Rule
from qmixed.solvers.mixture.problem import Problem
from qmixed.solvers.mixture.stacks import times

#: A distribution of the effects on more nodes than this is pooled to so many values.
N_VALUES = 40
#: A larger group leaves out this share of its rows at a time, so that the work stays linear in its size.
FOLDS = 20
_REWEIGHTINGS, _OUTLYING = 6, 3.0
# The width of the kernel that fills the space between values, as a share of their standard deviation.
_SMOOTHING = 0.15
_CELLS = 400_000


@dataclass(frozen=True)
class EffectsOnRows:
    """For each of n rows, the posterior of ``z' u``: its `mean`, plus a discrete part, plus normal `noise`.

    `absorbed`, shape (n, p), is how much the mean falls as the fixed effects rise.
    """

    mean: FloatArray
    values: FloatArray
    weights: FloatArray
    noise: FloatArray
    absorbed: FloatArray


def _regrouped(problem: Problem, groups: IntArray, folds: IntArray | None) -> Problem:
    """Return some `groups`, which may repeat, each without the rows of its entry of `folds`."""
    rows, owners = problem.rows_of(groups)
    kept = slice(None) if folds is None else (rows - problem.offsets[groups][owners]) % FOLDS != folds[owners]
    return problem.take(groups, rows[kept], owners[kept])


def _settle(problem: Problem, theta: FloatArray, rule: Rule) -> tuple[Posterior, NormalGuide]:
    """Find the posterior from nothing, starting at a normal one that gives far rows less weight."""
    fixed, mixture, root = (
        theta[problem.layout.fixed],
        problem.layout.mixture(theta, problem.floor),
        problem.root(theta),
    )
    variances, marginal = (
        mixture.at(problem.C).spreads ** 2 + problem.floor + problem.noise,
        problem.y - problem.X @ fixed,
    )
    loadings = problem.loadings(root)
    distances = marginal**2 / (variances + np.einsum("na,na->n", loadings, loadings))
    for _ in range(_REWEIGHTINGS):
        guide = NormalGuide.of(problem, problem.y, 1 / variances / np.maximum(distances / _OUTLYING**2, 1))
        nodes = Placement(*guide.posterior(fixed, root))
        fitted = np.einsum("na,na->n", loadings, np.repeat(nodes.centres[..., 0], problem.sizes, axis=0))
        distances = (marginal - fitted) ** 2 / variances
    posterior = Posterior(problem, fixed, mixture, root, rule, nodes)
    posterior.adapt(Placement.standard(*nodes.roots.shape[:2]))
    return posterior, guide


def _pooled(values: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Pool each row's values into `N_VALUES` cells of equal width in normal scores, each at its mean."""
    n, order = len(values), np.argsort(values, axis=1)
    values, weights = np.take_along_axis(values, order, 1), np.take_along_axis(weights, order, 1)
    scores = ndtri((weights.cumsum(axis=1) - weights / 2).clip(1e-5, 1 - 1e-5))
    cells = (((scores / 8.6 + 0.5) * N_VALUES).astype(np.int64) + N_VALUES * np.arange(n)[:, None]).ravel()
    mass, moment = (
        np.bincount(cells, part.ravel(), n * N_VALUES).reshape(n, -1) for part in (weights, weights * values)
    )
    return moment / np.maximum(mass, 1e-300), np.asarray(mass, float)


def _on_rows(
    problem: Problem, theta: FloatArray, rule: Rule, owners: IntArray, Z: FloatArray
) -> tuple[FloatArray, ...]:
    posterior, guide = _settle(problem, theta, rule)
    root, nodes = posterior.root, posterior.nodes.groups(owners)
    loadings = times(Z[:, None], root if len(root) == 1 else root[owners])
    values = times(loadings, nodes.centres)[:, 0] + times(loadings, nodes.roots)[:, 0] @ rule.points
    weights = posterior.weights[owners]
    mean = np.einsum("ns,ns->n", weights, values)
    values -= mean[:, None]
    variance = np.einsum("ns,ns->n", weights, values**2)
    if values.shape[1] > N_VALUES:
        values, weights = _pooled(values, weights)
    values *= np.sqrt(1 - _SMOOTHING**2)
    absorbed = times(loadings, times(times(guide.covariance(root), root.mT), guide.ZX)[owners])[:, 0]
    return (
        mean,
        values,
        weights,
        np.maximum(variance - np.einsum("ns,ns->n", weights, values**2), 0),
        absorbed,
    )


def effects_on_rows(
    problem: Problem,
    theta: FloatArray,
    rule: Rule,
    groups: IntArray,
    Z: FloatArray,
    folds: IntArray | None = None,
) -> EffectsOnRows:
    """Return the effects on rows with the design `Z`, given their `groups` outside their `folds`."""
    keys = groups * FOLDS + (0 if folds is None else folds)
    order = np.argsort(keys, kind="stable")
    distinct, owners = np.unique(keys[order], return_inverse=True)
    # A run is bounded both in the rows that it asks about and in those that it conditions on.
    work = np.cumsum(1 + np.diff(owners, prepend=-1) * problem.sizes[distinct // FOLDS][owners] / 4)
    cuts = np.flatnonzero(np.diff(work * len(rule.log_weights) // _CELLS, prepend=-1)).tolist()

    def run(first: int, stop: int) -> tuple[FloatArray, ...]:
        own = distinct[owners[first] : owners[stop - 1] + 1]
        part = _regrouped(problem, own // FOLDS, None if folds is None else own % FOLDS)
        return _on_rows(part, theta, rule, owners[first:stop] - owners[first], Z[order[first:stop]])

    runs, back = (
        threads.map_blocks(run, list(zip(cuts, [*cuts[1:], len(order)], strict=True))),
        np.argsort(order),
    )
    return EffectsOnRows(*(np.concatenate(parts)[back] for parts in zip(*runs, strict=True)))
