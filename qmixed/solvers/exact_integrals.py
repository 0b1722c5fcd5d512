"""Each group's likelihood and its derivatives, computed block by block."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from qmixed import laplace, threads
from qmixed.kernels.exact_cubature import integrate_effects
from qmixed.kernels.exact_line import LAPLACE_LOADING, integrate_one_effect
from qmixed.kernels.exact_sites import propagate
from qmixed.kernels.group_products import group_products
from qmixed.records import Effects, FloatArray, IntArray, Sample
from qmixed.solvers.exact_rules import rule, rule_size

T = TypeVar("T")

# Rows times nodes in one kernel call: a few milliseconds, on arrays that stay in the cache.
_BLOCK_WORK = 25_000
_SITE_TOLERANCE = 0.01


class Point(NamedTuple):
    """Parameters: `params` (p,), and `root` (q, rank), which turns effects of unit variance into the model's."""

    params: FloatArray
    root: FloatArray
    scale: float


@dataclass(frozen=True)
class _Block:
    """The integrals of a run of groups. Residuals and loadings are in units of the scale."""

    groups: slice
    rows: slice
    offsets: IntArray
    residuals: FloatArray
    log_integrals: FloatArray
    residual_slopes: FloatArray
    loading_slopes: FloatArray
    means: FloatArray
    covariances: FloatArray


class GroupIntegrals:
    """The likelihood of a sample at one quantile, with `rank` independent effects behind the random part.

    With two or more effects, `adapt` must first place the rules. Until the next `adapt` the likelihood at
    each `level` of the rules is a fixed, differentiable function of the parameters.
    """

    def __init__(self, sample: Sample, tau: float, effect_law: str, rank: int) -> None:
        self.sample, self.tau, self.rank = sample, float(tau), rank
        self._laplace = effect_law == "robust"
        self._sizes = sample.group_sizes
        self._largest = int(self._sizes.max())
        self._row_weights = None if (sample.group_weights == 1).all() else sample.row_weights
        self._weighted_rows = float(sample.group_weights @ self._sizes)
        self._blocks: dict[int, list[tuple[int, int]]] = {}
        self._extra_rows = rank if self._laplace else 0
        if rank == 1:
            self._orders = np.zeros(len(sample.y) + sample.n_groups, np.int64)
        elif rank > 1:
            self._mirrors = np.empty((sample.n_groups, rank))
            self._sites = np.empty((len(sample.y) + sample.n_groups * self._extra_rows, 2))
            self.forget()

    def forget(self) -> None:
        """Return the sites to the normal laws that have the moments of their factors."""
        if self.rank > 1:
            precision = 1 / laplace.error_variance(1.0, self.tau)
            self._sites[:] = precision, precision * laplace.error_mean(1.0, self.tau)
            ends = self.sample.group_offsets[1:] + self._extra_rows * np.arange(self.sample.n_groups)
            self._sites[ends[:, None] + np.arange(self._extra_rows)] = LAPLACE_LOADING**-2, 0.0

    def adapt(self, point: Point) -> None:
        """Place each group's rule on its posterior at `point`."""

        def place(first: int, stop: int) -> None:
            _, offsets, residuals, loadings = self._inputs(point, first, stop)
            law = self._largest, self.tau, self._laplace
            propagate(residuals, loadings, offsets, *law, _SITE_TOLERANCE, *self._placement(first, stop))

        if self.rank > 1:
            threads.map_blocks(place, self._split(8))

    def loglikes(self, point: Point, level: int) -> FloatArray:
        """Return each group's log-likelihood, unweighted, shape (m,)."""
        log_integrals = np.concatenate(self._map(lambda block: block.log_integrals, point, level))
        return log_integrals + self._sizes * self._log_height(point)

    def total(self, point: Point, level: int) -> tuple[float, FloatArray]:
        """Return the weighted log-likelihood, and its gradient in `params`, `root` (raveled) and log scale."""
        sample = self.sample

        def add_up(block: _Block) -> FloatArray:
            by_residual, by_loading = block.residual_slopes, block.loading_slopes
            if self._row_weights is not None:
                weights = self._row_weights[block.rows]
                by_residual, by_loading = by_residual * weights, by_loading * weights[:, None]
            value = sample.group_weights[block.groups] @ block.log_integrals
            by_root = (sample.Z[block.rows].T @ by_loading).ravel()
            return np.concatenate(
                ([value], by_residual @ sample.X[block.rows], by_root, [by_residual @ block.residuals])
            )

        sums = np.sum(self._map(add_up, point, level), axis=0)
        value = float(sums[0]) + self._weighted_rows * self._log_height(point)
        return value, self._chain(point, sums[1:], self._weighted_rows)

    def scores(self, point: Point, level: int) -> FloatArray:
        """Return each group's unweighted share of that gradient, shape (m, p + q rank + 1)."""
        sample = self.sample

        def by_group(block: _Block) -> FloatArray:
            by_residual = block.residual_slopes[:, None]
            pairs = [
                (sample.X[block.rows], by_residual),
                (sample.Z[block.rows], block.loading_slopes),
                (block.residuals[:, None], by_residual),
            ]
            m = len(block.log_integrals)
            return np.hstack([group_products(*pair, block.offsets).reshape(m, -1) for pair in pairs])

        return self._chain(point, np.concatenate(self._map(by_group, point, level)), self._sizes)

    def effects(self, point: Point, level: int) -> Effects:
        """Return the posterior means and covariances of the model's effects."""
        means, covariances = zip(*self._map(lambda b: (b.means, b.covariances), point, level), strict=True)
        root = point.root
        return Effects(np.concatenate(means) @ root.T, root @ np.concatenate(covariances) @ root.T)

    def affordable_level(self, work: float, max_nodes: int) -> int:
        """Return the finest level that costs at most `work` rows times nodes, or else the first.

        In a small sample two coarse rules can agree by chance, and a fine one costs next to nothing.
        """
        level = 0
        while self.rank > 1 and rule_size(self.rank - 1, level + 1) <= min(
            work / self._weighted_rows, max_nodes / 4
        ):
            level += 1
        return level

    def refine(
        self, point: Point, tolerance: float, max_nodes: int, level: int
    ) -> tuple[int, FloatArray, FloatArray]:
        """Climb from `level` until the log-likelihoods change by less than `tolerance` on average.

        Returns the last level, the groups' log-likelihoods there, and their change from the level before.
        """
        values = self.loglikes(point, level)
        if self.rank <= 1:
            return level, values, np.zeros_like(values)
        while True:
            level += 1
            coarser, values = values, self.loglikes(point, level)
            change = values - coarser
            settled = np.average(np.abs(change), weights=self.sample.group_weights) <= tolerance
            if settled or rule_size(self.rank - 1, level + 1) > max_nodes:
                return level, values, change

    def _log_height(self, point: Point) -> float:
        return float(np.log(self.tau * (1 - self.tau) / point.scale))

    def _chain(self, point: Point, sums: FloatArray, n_rows: float | IntArray) -> FloatArray:
        """Turn derivatives in units of the scale into those by the parameters, in place."""
        p = len(point.params)
        sums[..., :-1] /= point.scale
        sums[..., :p] *= -1
        sums[..., -1] = -sums[..., -1] - sums[..., p:-1] @ point.root.ravel() - n_rows
        return sums

    def _split(self, nodes: int) -> list[tuple[int, int]]:
        if nodes not in self._blocks:
            self._blocks[nodes] = threads.group_blocks(self.sample.group_offsets, _BLOCK_WORK // nodes)
        return self._blocks[nodes]

    def _inputs(self, point: Point, first: int, stop: int) -> tuple[slice, IntArray, FloatArray, FloatArray]:
        sample = self.sample
        offsets = sample.group_offsets[first : stop + 1]
        rows = slice(offsets[0], offsets[-1])
        residuals = (sample.y[rows] - sample.X[rows] @ point.params) / point.scale
        return rows, offsets - offsets[0], residuals, np.dot(sample.Z[rows], point.root / point.scale)

    def _placement(self, first: int, stop: int) -> tuple[FloatArray, FloatArray]:
        start = self.sample.group_offsets[first] + first * self._extra_rows
        return self._sites[start:], self._mirrors[first:stop]

    def _map(self, summarise: Callable[[_Block], T], point: Point, level: int) -> list[T]:
        rank = self.rank
        nodes = rule(rank - 1, level) if rank > 1 else None

        def integrate(first: int, stop: int) -> T:
            threads.checkpoint()
            rows, offsets, residuals, loadings = self._inputs(point, first, stop)
            m, n = stop - first, len(residuals)
            out = (
                np.empty(m),
                np.empty(n),
                np.empty((n, rank)),
                np.empty((m, rank)),
                np.empty((m, rank, rank)),
            )
            inputs = residuals, loadings, offsets, self._largest, self.tau, self._laplace
            if nodes is not None:
                integrate_effects(*inputs, *self._placement(first, stop), *nodes, *out)
            elif rank == 1:
                integrate_one_effect(*inputs, self._orders[rows.start + first :], *out)
            else:
                out[1][:] = (residuals < 0) - self.tau
                out[0][:] = np.add.reduceat(out[1] * residuals, offsets[:-1])
            return summarise(_Block(slice(first, stop), rows, offsets, residuals, *out))

        return threads.map_blocks(integrate, self._split(1 if nodes is None else len(nodes[1])))
