"""The log-likelihood of the mixture model, with its scores and its Hessian."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np

from qmixed import threads
from qmixed.kernels.lanes import WIDTH, aligned_zeros
from qmixed.kernels.mixture import N_COMPONENTS
from qmixed.kernels.mixture_scores import node_scores, scratch_size
from qmixed.records import FloatArray
from qmixed.solvers.mixture.posterior import NormalGuide, Placement, Posterior, Rule
from qmixed.solvers.mixture.problem import Layout, Problem

T = TypeVar("T")
U = TypeVar("U")
# Groups times nodes times parameters in one call of the kernel: about what a core's cache holds.
_CELLS = 400_000
_MANY_RUNS, _MOST_TASKS = 8, 16
_buffers = threading.local()


def runs_of_groups(problem: Problem, rule: Rule) -> list[tuple[int, int]]:
    """Split the groups into short runs ``(first, stop)``. The data alone decide them."""
    groups_per_run = max(_CELLS // (len(rule.log_weights) * problem.layout.size), 1)
    # Where there are runs enough for the threads, longer ones wait less for Python's lock.
    groups_per_run *= 1 + (len(problem.weights) > _MANY_RUNS * groups_per_run)
    rows_per_run = min(groups_per_run * len(problem.y) // len(problem.weights), 20_000)
    return threads.group_blocks(problem.offsets, rows_per_run)


def in_threads(work: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Return `work` on each item, in order."""
    return threads.map_blocks(lambda k, _: work(items[k]), [(k, k + 1) for k in range(len(items))])


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of some groups' log-likelihoods, with the shifts taken as free; see `node_scores`."""

    scores: FloatArray
    deviations: FloatArray
    drift: FloatArray
    #: The covariate of each parameter, shape (P, n).
    covariates: FloatArray

    def of_sums(self, layout: Layout, slopes: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the slopes in the parameters of r weighted sums of rows, given theirs in the predictors."""
        products = slopes[layout.places[0]]
        products *= self.covariates
        return (products @ weights).T


def _reused(size: int) -> FloatArray:
    """Return this thread's buffer. Fresh memory costs more in page faults than filling it does."""
    if len(getattr(_buffers, "memory", ())) < size:
        _buffers.memory = np.empty(size)
    return _buffers.memory[:size]


def _node_scores(
    posterior: Posterior, deviations: FloatArray, curvature: FloatArray, products: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Run `node_scores`, and return its scores, coupling and drift."""
    problem, errors, (m, n_nodes) = posterior.problem, posterior.errors, posterior.weights.shape
    layout, q = problem.layout, problem.Z.shape[1]
    scores, (coupling, drift) = np.empty((m, layout.size)), np.zeros((2, m, q, layout.size))
    work = aligned_zeros(scratch_size(n_nodes, q, layout.size, layout.reach[-1]))
    node_scores(
        posterior.residuals, posterior.loadings, errors.components, errors.spreads, errors.shares,
        problem.censored, problem.offsets, problem.weights, *posterior.node_arguments, posterior.weights,
        problem.covariates, layout.places, layout.reach, work, scores, deviations, coupling, drift, curvature,
        products, (q, n_nodes) == (1, WIDTH) or None,
    )  # fmt: skip
    # The kernel takes the weights as free of each other; they are divided by their sum.
    scores[:, layout.log_weights] -= np.outer(problem.sizes, errors.shares[:-1])
    return scores, coupling, drift


def derivatives(posterior: Posterior) -> Derivatives:
    """The `deviations` returned last only until this thread's next call."""
    problem, layout = posterior.problem, posterior.problem.layout
    deviations = _reused(layout.size * posterior.weights.size).reshape(layout.size, -1)
    scores, _, drift = _node_scores(posterior, deviations, np.empty(0), np.empty((0, 0)))
    return Derivatives(
        scores, deviations, drift, np.ascontiguousarray(problem.covariates.T[layout.places[1]])
    )


def scores_and_hessian(posterior: Posterior) -> tuple[FloatArray, FloatArray]:
    """Return each group's scores and the Hessian of their weighted sum, with the shifts taken as free."""
    problem = posterior.problem
    layout, weights, size = problem.layout, problem.weights, problem.layout.size
    curvature, products = aligned_zeros(layout.n_curvatures), np.zeros((size, size + WIDTH))
    scores, coupling, drift = _node_scores(posterior, np.empty((0, 0)), curvature, products)
    upper = products[:, :size]
    hessian = curvature[layout.curvature_places] + upper + upper.T - np.diag(upper.diagonal())
    hessian += (coupling * weights[:, None, None]).reshape(-1, size).T @ drift.reshape(-1, size)
    logs = layout.log_weights
    hessian[logs, logs] -= (weights @ problem.sizes) * softmax_slope(posterior.errors.shares[:-1])
    return scores, hessian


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
    nodes: Placement
    relative: Placement


def evaluate(
    problem: Problem, guide: NormalGuide, rule: Rule, theta: FloatArray, relative: Placement, adapt: bool
) -> tuple[Evaluation, list[Posterior]]:
    """Integrate on nodes placed `relative` to the posterior of the `guide`, which follow if `adapt`.

    The posteriors, one for each run of groups, are what `gradient_and_hessian` takes.
    """
    layout, (m, q, _) = problem.layout, relative.roots.shape
    fixed, mixture = theta[layout.fixed], layout.mixture(theta, problem.floor)
    used, following = (Placement(np.empty((m, q, 1)), np.empty((m, q, q))) for _ in range(2))

    def work(first: int, stop: int) -> Posterior:
        part, chosen = problem.groups(first, stop), slice(first, stop)
        root, own = part.root(theta), relative.groups(chosen)
        nodes = own.within(Placement(*guide.groups(chosen).posterior(fixed, root)))
        posterior = Posterior(part, fixed, mixture, root, rule, nodes)
        following.assign(chosen, posterior.adapt(own) if adapt and q else own)
        used.assign(chosen, nodes)
        return posterior

    posteriors = threads.map_blocks(work, runs_of_groups(problem, rule))
    logliks = np.concatenate([posterior.logliks for posterior in posteriors])
    return Evaluation(theta, logliks, float(problem.weights @ logliks), used, following), posteriors


def gradient_and_hessian(theta: FloatArray, posteriors: Sequence[Posterior]) -> tuple[FloatArray, FloatArray]:
    """Return the derivatives of the log-likelihood, which cost several times as much as its value."""
    layout = posteriors[0].problem.layout

    def work(first: int, stop: int) -> FloatArray:
        sums = np.zeros((layout.size + 1, layout.size))
        for posterior in posteriors[first:stop]:
            scores, hessian = scores_and_hessian(posterior)
            sums[:-1] += hessian
            sums[-1] += posterior.problem.weights @ scores
        return sums

    edges = np.linspace(0, len(posteriors), min(len(posteriors), _MOST_TASKS) + 1).astype(int).tolist()
    sums = np.sum(threads.map_blocks(work, list(pairwise(edges))), axis=0)
    jacobian, curvature = centring(layout, theta, sums[-1])
    hessian = jacobian.T @ sums[:-1] @ jacobian + curvature
    return sums[-1] @ jacobian, (hessian + hessian.T) / 2
