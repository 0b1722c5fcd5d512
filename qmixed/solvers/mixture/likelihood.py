"""The log-likelihood of the mixture model, with its scores and its Hessian."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np

from qmixed import threads
from qmixed.kernels.mixture import node_scores, scratch_size
from qmixed.records import FloatArray
from qmixed.solvers.mixture.posterior import NormalGuide, Placement, Posterior, Rule
from qmixed.solvers.mixture.problem import N_COMPONENTS, Layout, Problem

T = TypeVar("T")
# Groups times nodes times parameters in one call of the kernel: about what a core's cache holds.
_CELLS = 400_000
_MOST_TASKS = 16
_buffers = threading.local()


def in_parts(problem: Problem, rule: Rule, work: Callable[[Iterator[tuple[int, int]]], T]) -> list[T]:
    """Split the groups into short runs, and give `work` the runs of each task. The data alone decide them."""
    groups_per_run = max(_CELLS // (len(rule.log_weights) * problem.layout.size), 1)
    rows_per_run = min(groups_per_run * len(problem.y) // len(problem.weights), 20_000)
    runs = threads.group_blocks(problem.offsets, rows_per_run)
    edges = np.linspace(0, len(runs), min(len(runs), _MOST_TASKS) + 1).astype(int).tolist()
    return threads.map_blocks(lambda first, stop: work(iter(runs[first:stop])), list(pairwise(edges)))


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of some groups' log-likelihoods, with the shifts taken as free; see `node_scores`."""

    scores: FloatArray
    hessian: FloatArray
    deviations: FloatArray
    drift: FloatArray


def _reused(size: int) -> FloatArray:
    """Return this thread's buffer. Fresh memory costs more in page faults than filling it does."""
    if len(getattr(_buffers, "memory", ())) < size:
        _buffers.memory = np.empty(size)
    return _buffers.memory[:size]


def derivatives(posterior: Posterior) -> Derivatives:
    """The `deviations` returned last only until this thread's next call."""
    problem, errors, (m, n_nodes) = posterior.problem, posterior.errors, posterior.weights.shape
    layout, weights, q = problem.layout, problem.weights, problem.Z.shape[1]
    scores, deviations = (
        np.empty((m, layout.size)),
        _reused(layout.size * m * n_nodes).reshape(layout.size, -1),
    )
    (coupling, drift), curvature = np.zeros((2, m, q, layout.size)), np.zeros(layout.n_curvatures)
    work = np.zeros(scratch_size(n_nodes, q, N_COMPONENTS, layout.size, layout.reach[-1]))
    node_scores(
        posterior.residuals, posterior.loadings, errors.components, errors.spreads, errors.shares,
        problem.censored, problem.offsets, weights, *posterior.node_arguments, posterior.weights,
        problem.covariates, layout.places, layout.reach, work, scores, deviations, coupling, drift, curvature,
    )  # fmt: skip
    hessian = curvature[layout.curvature_places]
    if q:
        hessian += deviations @ deviations.T
        hessian += (coupling * weights[:, None, None]).reshape(m * q, -1).T @ drift.reshape(m * q, -1)
    # The kernel takes the weights as free of each other; they are divided by their sum.
    shares, logs = errors.shares[:-1], layout.log_weights
    scores[:, logs] -= np.outer(problem.sizes, shares)
    hessian[logs, logs] -= (weights @ problem.sizes) * softmax_slope(shares)
    return Derivatives(scores, hessian, deviations, drift)


def softmax_slope(shares: FloatArray) -> FloatArray:
    return np.diag(shares) - np.outer(shares, shares)


def normal_shares(layout: Layout, theta: FloatArray) -> FloatArray:
    """Return the weights of the normal components, relative to each other."""
    shares = np.exp(theta[layout.log_weights] - theta[layout.log_weights].max())
    return shares / shares.sum()


def centring(layout: Layout, theta: FloatArray, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the Jacobian of centring the shifts, and what its curvature adds to a Hessian."""
    shares, shifts = normal_shares(layout, theta), theta[layout.shifts].reshape(N_COMPONENTS, -1)
    places = np.arange(layout.shifts.start, layout.shifts.stop).reshape(shifts.shape)
    moments, logs = shares[:, None] * (shifts - shares @ shifts), layout.log_weights
    jacobian, curvature = np.eye(layout.size), np.zeros((layout.size, layout.size))
    jacobian[places[:, None], places] -= shares[:, None]
    jacobian[places, logs] = -moments.T
    pull = gradient[places].sum(axis=0)
    curvature[places, logs] = -pull[:, None] * softmax_slope(shares)[:, None]
    curvature[logs, logs] = np.outer(shares, moments @ pull) - np.diag(moments @ pull) / 2
    return jacobian, curvature + curvature.T


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood at `theta`, by group and in all; the `nodes` used, and the `relative` ones next."""

    theta: FloatArray
    logliks: FloatArray
    value: float
    gradient: FloatArray
    hessian: FloatArray
    nodes: Placement
    relative: Placement


def evaluate(
    problem: Problem, guide: NormalGuide, rule: Rule, theta: FloatArray, relative: Placement, adapt: bool
) -> Evaluation:
    """Integrate on nodes placed `relative` to the posterior of the `guide`, which follow if `adapt`."""
    layout, (m, q, _) = problem.layout, relative.roots.shape
    fixed, mixture = theta[layout.fixed], layout.mixture(theta, problem.floor)
    used, following = (Placement(np.empty((m, q, 1)), np.empty((m, q, q))) for _ in range(2))

    logliks = np.empty(m)

    def work(runs: Iterator[tuple[int, int]]) -> FloatArray:
        sums = np.zeros((layout.size + 1, layout.size))
        for first, stop in runs:
            part, chosen = problem.groups(first, stop), slice(first, stop)
            root, own = part.root(theta), relative.groups(chosen)
            nodes = own.within(Placement(*guide.groups(chosen).posterior(fixed, root)))
            posterior = Posterior(part, fixed, mixture, root, rule, nodes)
            following.assign(chosen, posterior.adapt(own) if adapt and q else own)
            used.assign(chosen, nodes)
            found = derivatives(posterior)
            sums[:-1] += found.hessian
            sums[-1] += part.weights @ found.scores
            logliks[chosen] = posterior.logliks
        return sums

    sums = np.sum(in_parts(problem, rule, work), axis=0)
    jacobian, curvature = centring(layout, theta, sums[-1])
    hessian = jacobian.T @ sums[:-1] @ jacobian + curvature
    return Evaluation(
        theta,
        logliks,
        float(problem.weights @ logliks),
        sums[-1] @ jacobian,
        (hessian + hessian.T) / 2,
        used,
        following,
    )
