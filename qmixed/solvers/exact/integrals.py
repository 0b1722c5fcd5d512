"""Each group's likelihood and its derivatives, computed block by block."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from qmixed import laplace, threads
from qmixed.kernels.exact_cubature import integrate_effects
from qmixed.kernels.exact_line import LAPLACE_LOADING, integrate_one_effect
from qmixed.kernels.exact_sites import propagate
from qmixed.kernels.group_products import group_products
from qmixed.kernels.lanes import WIDTH
from qmixed.records import Effects, FloatArray, IntArray, Sample
from qmixed.solvers.cubature import rule, rule_size

T = TypeVar("T")

# Rows times nodes in one kernel call: a few milliseconds, on arrays that stay in the cache.
_BLOCK_WORK = 50_000
# A run's rows of the design get copied, so those of a wide one are kept to this many cells.
_BLOCK_CELLS = 2**20
_SITE_TOLERANCE = 0.01


class Point(NamedTuple):
    """Parameters; `root`, shape (q, rank), turns independent effects of unit variance into the model's."""

    params: FloatArray
    root: FloatArray
    scale: float


class _Run(NamedTuple):
    """Consecutive groups that go to a kernel together."""

    groups: slice
    rows: slice
    offsets: IntArray
    by_size: IntArray
    largest: int


class _Integrals(NamedTuple):
    """What the kernels give for a run. Residuals and loadings are in units of the scale."""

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
        self._row_weights = None if (sample.group_weights == 1).all() else sample.row_weights
        self._weighted_rows = float(sample.group_weights @ self._sizes)
        self._runs_by_nodes: dict[int, list[_Run]] = {}
        self._extra_rows = rank if self._laplace else 0
        if rank > 1:
            self._mirrors = np.empty((sample.n_groups, rank))
            self._sites = np.empty((len(sample.y) + sample.n_groups * self._extra_rows, 2))
            self.forget()

    def forget(self) -> None:
        """Return the sites to the normal distributions that have the moments of their factors."""
        if self.rank > 1:
            precision = 1 / laplace.error_variance(1.0, self.tau)
            self._sites[:] = precision, precision * laplace.error_mean(1.0, self.tau)
            ends = self.sample.group_offsets[1:] + self._extra_rows * np.arange(self.sample.n_groups)
            self._sites[ends[:, None] + np.arange(self._extra_rows)] = LAPLACE_LOADING**-2, 0.0

    def adapt(self, point: Point) -> None:
        """Place each group's rule on its posterior at `point`."""

        def place(run: _Run) -> None:
            propagate(*self._inputs(point, run), _SITE_TOLERANCE, *self._placement(run))

        if self.rank > 1:
            self._over_runs(place, 4 * WIDTH)

    def loglikes(self, point: Point, level: int) -> FloatArray:
        """Return each group's log-likelihood, unweighted, shape (m,)."""
        log_integrals = np.concatenate(self._map(lambda _, block: block.log_integrals, point, level))
        return log_integrals + self._sizes * self._log_height(point)

    def total(self, point: Point, level: int) -> tuple[float, FloatArray]:
        """Return the weighted log-likelihood, and its gradient in `params`, the flat `root` and log scale."""
        sample = self.sample

        def add_up(run: _Run, block: _Integrals) -> FloatArray:
            by_residual, by_loading = block.residual_slopes, block.loading_slopes
            if self._row_weights is not None:
                weights = self._row_weights[run.rows]
                by_residual, by_loading = by_residual * weights, by_loading * weights[:, None]
            value = sample.group_weights[run.groups] @ block.log_integrals
            by_root = (sample.Z[run.rows].T @ by_loading).ravel()
            return np.concatenate(
                ([value], by_residual @ sample.X[run.rows], by_root, [by_residual @ block.residuals])
            )

        sums = np.sum(self._map(add_up, point, level), axis=0)
        value = float(sums[0]) + self._weighted_rows * self._log_height(point)
        return value, self._chain(point, sums[1:], self._weighted_rows)

    def scores(self, point: Point, level: int) -> FloatArray:
        """Return each group's unweighted share of that gradient, shape (m, p + q rank + 1)."""
        sample = self.sample

        def by_group(run: _Run, block: _Integrals) -> FloatArray:
            by_residual = block.residual_slopes[:, None]
            pairs = [
                (sample.X[run.rows], by_residual),
                (sample.Z[run.rows], block.loading_slopes),
                (block.residuals[:, None], by_residual),
            ]
            m = len(block.log_integrals)
            return np.hstack([group_products(*pair, run.offsets).reshape(m, -1) for pair in pairs])

        return self._chain(point, np.concatenate(self._map(by_group, point, level)), self._sizes)

    def effects(self, point: Point, level: int) -> Effects:
        """Return the posterior means and covariances of the model's effects."""
        means, covariances = zip(*self._map(lambda _, b: (b.means, b.covariances), point, level), strict=True)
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
        """Raise `level` until the log-likelihoods change by less than `tolerance` on average.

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

    def _runs(self, nodes: int) -> list[_Run]:
        """Split the groups into runs of about equal work, by the data alone."""
        if nodes not in self._runs_by_nodes:
            offsets = self.sample.group_offsets
            runs = self._runs_by_nodes[nodes] = []
            most = min(_BLOCK_WORK // (nodes + 2), _BLOCK_CELLS // self.sample.X.shape[1])
            if self.rank == 1 and offsets[-1] > most:  # The lanes are then filled by different groups.
                most = max(most, 2 * WIDTH * int(np.median(self._sizes)))
            for first, stop in threads.group_blocks(offsets, most):
                by_size = np.argsort(-self._sizes[first:stop], kind="stable")
                rows, largest = slice(offsets[first], offsets[stop]), int(self._sizes[first + by_size[0]])
                runs.append(
                    _Run(
                        slice(first, stop), rows, offsets[first : stop + 1] - offsets[first], by_size, largest
                    )
                )
        return self._runs_by_nodes[nodes]

    def _over_runs(self, work: Callable[[_Run], T], nodes: int) -> list[T]:
        runs = self._runs(nodes)
        return threads.map_blocks(lambda i, _: work(runs[i]), [(i, i + 1) for i in range(len(runs))])

    def _inputs(self, point: Point, run: _Run) -> tuple[FloatArray, FloatArray, IntArray, int, float, bool]:
        """Return the arguments that all the kernels begin with."""
        sample, root = self.sample, point.root / point.scale
        residuals = sample.X[run.rows] @ point.params
        np.subtract(sample.y[run.rows], residuals, out=residuals)
        residuals *= 1 / point.scale
        Z = sample.Z[run.rows]
        loadings = Z * root[0, 0] if root.shape == (1, 1) else Z @ root
        return residuals, loadings, run.offsets, run.largest, self.tau, self._laplace

    def _placement(self, run: _Run) -> tuple[FloatArray, FloatArray]:
        return self._sites[run.rows.start + run.groups.start * self._extra_rows :], self._mirrors[run.groups]

    def _map(self, summarise: Callable[[_Run, _Integrals], T], point: Point, level: int) -> list[T]:
        rank = self.rank

        def integrate(run: _Run) -> T:
            threads.checkpoint()
            inputs = self._inputs(point, run)
            residuals = inputs[0]
            m, n = len(run.by_size), len(residuals)
            out = (
                np.empty(m),
                np.empty(n),
                np.empty((n, rank)),
                np.empty((m, rank)),
                np.empty((m, rank, rank)),
            )
            if rank > 1:
                integrate_effects(*inputs, *self._placement(run), rule(rank - 1, level), *out)
            elif rank == 1:
                integrate_one_effect(*inputs, run.by_size, *out)
            else:
                out[1][:] = (residuals < 0) - self.tau
                out[0][:] = np.add.reduceat(out[1] * residuals, run.offsets[:-1])
            return summarise(run, _Integrals(residuals, *out))

        return self._over_runs(integrate, rule_size(max(rank - 1, 0), level))
