"""The posterior of each group's effects, on nodes that follow it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from qmixed.kernels.group_products import group_products
from qmixed.kernels.lanes import WIDTH
from qmixed.kernels.mixture import node_posterior
from qmixed.records import FloatArray, saveable
from qmixed.solvers.cubature import rule
from qmixed.solvers.mixture.errors import ErrorMixture, RowErrors
from qmixed.solvers.mixture.problem import Problem
from qmixed.solvers.mixture.stacks import cholesky, inverse, times

# Nodes are placed again at once if the posterior's mean or log width is further off, in their own units.
_OFF_CENTRE, _OFF_WIDTH = 0.8, 0.45
_AT_THE_EDGE = 2.5
_MAX_ROUNDS = 15


@dataclass(frozen=True)
class Rule:
    """Points, shape (q, S), and the logs of weights that integrate over all of space."""

    points: FloatArray
    log_weights: FloatArray
    products: FloatArray


@cache
def rule_of(q: int, level: int) -> Rule:
    if q == 0:
        return Rule(np.empty((0, WIDTH)), np.full(WIDTH, -np.log(WIDTH)), np.empty((WIDTH, 0)))
    table = rule(q, level).swapaxes(0, 1).reshape(1 + q, -1).copy()
    return Rule(table[1:], table[0], np.einsum("as,bs->sab", table[1:], table[1:]).reshape(-1, q * q))


@dataclass(frozen=True)
class NormalGuide:
    """Each group's cross products in a normal model, whose posterior tells the nodes how to move."""

    ZZ: FloatArray
    ZX: FloatArray
    Zy: FloatArray
    XX: FloatArray

    @classmethod
    def of(cls, problem: Problem, y: FloatArray, precisions: FloatArray) -> NormalGuide:
        weighted, X = problem.Z * precisions[:, None], problem.X
        ZZ, ZX, Zy = (
            group_products(weighted, other, problem.offsets) for other in (problem.Z, X, y[:, None])
        )
        return cls(ZZ, ZX, Zy, (X.T * (precisions * problem.row_weights)) @ X)

    def groups(self, chosen: slice | np.ndarray) -> NormalGuide:
        return NormalGuide(self.ZZ[chosen], self.ZX[chosen], self.Zy[chosen], self.XX)

    def covariance(self, root: FloatArray) -> FloatArray:
        """Return the posterior covariance of v, shape (m, q, q)."""
        precision = times(times(root.mT, self.ZZ), root) + np.eye(root.shape[-1])
        return inverse(precision)

    def shrinkage(self, root: FloatArray) -> FloatArray:
        """Return the posterior covariance of the effects, shape (m, q, q)."""
        return times(times(root, self.covariance(root)), root.mT)

    def information(self, root: FloatArray, weights: FloatArray) -> FloatArray:
        """Return ``X' inv(V) X``. The small excess outweighs rounding in the difference."""
        p, absorbed = len(self.XX), times(self.shrinkage(root), self.ZX)
        return self.XX * (1 + 1e-12) - (self.ZX * weights[:, None, None]).reshape(-1, p).T @ absorbed.reshape(
            -1, p
        )

    def posterior(self, fixed: FloatArray, root: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean of v, shape (m, q, 1), and the lower root of its covariance."""
        cov = self.covariance(root)
        scores = self.Zy - (self.ZX.reshape(self.Zy.size, len(fixed)) @ fixed).reshape(self.Zy.shape)
        return times(cov, times(root.mT, scores)), cholesky(cov)


@saveable
@dataclass(frozen=True)
class Placement:
    """Where each group's nodes lie: `centres`, shape (m, q, 1), and lower triangular `roots`, (m, q, q)."""

    centres: FloatArray
    roots: FloatArray

    @classmethod
    def standard(cls, m: int, q: int) -> Placement:
        return cls(np.zeros((m, q, 1)), np.tile(np.eye(q), (m, 1, 1)))

    def groups(self, chosen: slice | np.ndarray) -> Placement:
        return Placement(self.centres[chosen], self.roots[chosen])

    def within(self, outer: Placement) -> Placement:
        """Read this placement in the coordinates of `outer`."""
        return Placement(outer.centres + times(outer.roots, self.centres), times(outer.roots, self.roots))

    def assign(self, chosen: slice | np.ndarray, other: Placement) -> None:
        self.centres[chosen], self.roots[chosen] = other.centres, other.roots


class Posterior:
    """The weights of the nodes, shape (m, S), and each group's log-likelihood, at given parameters."""

    def __init__(
        self,
        problem: Problem,
        fixed: FloatArray,
        mixture: ErrorMixture,
        root: FloatArray,
        rule: Rule,
        nodes: Placement,
    ) -> None:
        self.problem, self.root, self.rule, self.nodes = problem, root, rule, nodes
        self.errors: RowErrors = mixture.at(problem.C, problem.noise)
        self.residuals = problem.y - problem.X @ fixed
        self.loadings = problem.loadings(root)
        m = len(problem.weights)
        self.weights, self.logliks = np.empty((m, len(rule.log_weights))), np.empty(m)
        self._integrate(np.arange(m))

    @property
    def node_arguments(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The centres, roots and points, as the kernels take them."""
        return self.nodes.centres, self.nodes.roots, self.rule.points

    def _integrate(self, groups: np.ndarray) -> None:
        problem, errors = self.problem, self.errors
        node_posterior(
            self.residuals,
            self.loadings,
            errors.components,
            errors.shares,
            problem.censored,
            problem.offsets,
            groups,
            *self.node_arguments,
            self.rule.log_weights,
            np.empty_like(self.rule.points),
            self.weights,
            self.logliks,
        )

    def _rule_moments(self, groups: slice | np.ndarray) -> tuple[FloatArray, FloatArray]:
        weights, q = self.weights[groups], len(self.rule.points)
        mean = (weights @ self.rule.points.T)[..., None]
        return mean, (weights @ self.rule.products).reshape(len(weights), q, q) - mean * mean.mT

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Return the mean, shape (m, q, 1), and the covariance of v."""
        mean, cov = self._rule_moments(slice(None))
        roots = self.nodes.roots
        return self.nodes.centres + times(roots, mean), times(times(roots, cov), roots.mT)

    def errors_at_nodes(self, rows: np.ndarray, groups: np.ndarray) -> tuple[FloatArray, FloatArray]:
        """Return the errors of some rows at their groups' nodes, shape (S, n), and v there, (n, q, S)."""
        v = self.nodes.centres[groups] + self.nodes.roots[groups] @ self.rule.points
        return self.residuals[rows] - np.einsum("na,nas->sn", self.loadings[rows], v), v

    def _better_nodes(self, groups: slice | np.ndarray) -> tuple[Placement, np.ndarray]:
        """Return the placement that the posterior asks for, relative to this one, and whether it is far."""
        mean, cov = self._rule_moments(groups)
        weights, q = self.weights[groups], cov.shape[-1]
        distance = np.abs(mean).max(axis=(1, 2), initial=0)
        # A covariance from few nodes is shrunk to the present one; from the edge, the nodes must reach
        # further.
        doubt = (0.5 * q * np.einsum("ms,ms->m", weights, weights))[:, None, None]
        cov = (cov + doubt * np.eye(q)) / (1 + doubt)
        cov[distance > _AT_THE_EDGE] = 2 * np.eye(q)
        roots = cholesky(cov)
        misfit = np.abs(np.log(np.einsum("maa->ma", roots))).max(axis=1, initial=0)
        return Placement(mean, roots), (distance > _OFF_CENTRE) | (misfit > _OFF_WIDTH)

    def adapt(self, relative: Placement) -> Placement:
        """Move the nodes of the groups that they miss, and integrate those again.

        `relative` is the placement in some other coordinates; return the best one for next time in those.
        """
        move, far = self._better_nodes(slice(None))
        best, groups = move.within(relative), np.arange(len(far))
        for _ in range(_MAX_ROUNDS):
            if not far.any():
                break
            groups = groups[far]
            self.nodes.assign(groups, move.groups(far).within(self.nodes.groups(groups)))
            self._integrate(groups)
            move, far = self._better_nodes(groups)
            best.assign(groups, move.within(best.groups(groups)))
        return best
