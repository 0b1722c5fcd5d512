"""The coefficients of a quantile, from the posterior of the effects.

They minimise the check loss averaged over that posterior, as in one step of the algorithm of Arellano and
Bonhomme (2016). A normal kernel smooths the sum over the nodes. The fitted mixture says how far that
smoothing, and the noise from other grouping factors, move each row's distribution function, and that is taken
off again. So the equations are ``sum(s (gain (share below - smoothed cdf) + cdf - tau)) = 0``.

In small groups the posterior leans on the mixture, so the share below shows only a part of any misfit. A gain
above one makes up for some of that, as further steps of the algorithm would.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from qmixed import threads
from qmixed.kernels.lanes import WIDTH
from qmixed.kernels.mixture_shares import smoothed_shares
from qmixed.records import FloatArray
from qmixed.solvers.mixture.errors import ErrorMixture, RowErrors, tail_cdf, tail_density
from qmixed.solvers.mixture.likelihood import Derivatives, in_threads, runs_of_groups
from qmixed.solvers.mixture.posterior import NormalGuide, Placement, Posterior, Rule
from qmixed.solvers.mixture.problem import Problem

T = TypeVar("T")
# The kernel's width: this share of the posterior's, which covers the space between nodes, and at least this
# multiple of the errors' spread over the fifth root of the number of rows.
_OF_POSTERIOR, _OF_SPREAD = 0.45, 0.6
# The gain at the median, per share of an error's variance that the unknown effects hide. In simulations more
# than this cost more in variance than it saved in bias, as did any gain in the tails, where little is hidden.
_GAIN, _MOST_HIDDEN = 6.0, 0.35
_KERNEL_POINTS, _KERNEL_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_KERNEL_WEIGHTS = _KERNEL_WEIGHTS / _KERNEL_WEIGHTS.sum()
_MAX_STEPS = 100
# In standard errors. One more Newton step is taken, which about squares this.
_TOLERANCE = 0.01


@dataclass(frozen=True)
class RowTerms:
    """Each row's term of the equations; its slope in the quantile; and the mixture's density there."""

    scores: FloatArray
    slopes: FloatArray
    densities: FloatArray


class Part:
    """A run of groups, with the design `S`, shape (n, r), of the coefficients that change with tau."""

    def __init__(self, posterior: Posterior, mixture: ErrorMixture, S: FloatArray, n_rows: float) -> None:
        self.posterior, self.S, problem = posterior, S, posterior.problem
        spreads = posterior.errors.spreads
        guide = NormalGuide.of(problem, problem.y, 1 / (spreads**2 + problem.noise))
        cov = np.repeat(guide.covariance(posterior.root), problem.sizes, axis=0)
        unknown = np.einsum("na,nab,nb->n", posterior.loadings, cov, posterior.loadings)
        least = (_OF_SPREAD * spreads * n_rows**-0.2) ** 2 + problem.floor
        self.widths = np.sqrt(np.maximum(_OF_POSTERIOR**2 * unknown, least))
        self._hidden = np.minimum(unknown / spreads**2, _MOST_HIDDEN)
        self.plain = mixture.at(problem.C) if problem.noise.any() else posterior.errors
        K = len(self.plain.means)
        self._expected = np.zeros((len(S) + 1, 2, WIDTH))
        for half, errors in enumerate((self.plain, self.smoothed)):
            self._expected[:-1, :, half * K : (half + 1) * K] = errors.components[:2].transpose(2, 0, 1)
            self._expected[-1, half, half * K : (half + 1) * K] = errors.shares[:-1]
        self.censored = np.flatnonzero(problem.sides)
        if len(self.censored):
            self._groups = np.searchsorted(problem.offsets, self.censored, "right") - 1
            self._errors, self._sides = posterior.errors.take(self.censored), problem.sides[self.censored]
            self._beyond = self._errors.cdf(
                posterior.errors_at_nodes(self.censored, self._groups)[0], self._sides
            )

    @property
    def smoothed(self) -> RowErrors:
        return self.posterior.errors.widened(self.widths**2)

    def _observed(self, quantiles: FloatArray, S: FloatArray, by_node: FloatArray) -> FloatArray:
        """Return `found` of `smoothed_shares`, for the plain mixture and then the smoothed one."""
        posterior, (q, n_nodes) = self.posterior, self.posterior.rule.points.shape
        found = np.empty((6 + q, len(quantiles)))
        smoothed_shares(
            posterior.residuals, quantiles, posterior.loadings, self.widths, self._expected,
            posterior.problem.offsets, *posterior.node_arguments, posterior.weights, S,
            np.empty((q + 2, n_nodes)), found, by_node,
        )  # fmt: skip
        return found

    def _censored(self, quantiles: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For censored rows, relate the quantile, at each of the kernel's points, to the limit at each node.

        Return the points, (G, n); the chance beyond each point, over that beyond the limit, (G, S, n); and
        the kernel's weights over the latter where that ratio is below one.
        """
        points = quantiles[self.censored] + np.outer(_KERNEL_POINTS, self.widths[self.censored])
        ratios = self._errors.cdf(points, self._sides)[:, None] / self._beyond
        return points, ratios, (ratios < 1) * (_KERNEL_WEIGHTS[:, None, None] / self._beyond)

    def _censored_shares(self, ratios: FloatArray) -> FloatArray:
        return (self._sides > 0) - self._sides * np.tensordot(_KERNEL_WEIGHTS, np.minimum(ratios, 1), 1)

    def _gain(self, tau: float) -> FloatArray:
        return 1 + _GAIN * (4 * tau * (1 - tau)) ** 2 * self._hidden

    def terms(self, quantiles: FloatArray, tau: float) -> RowTerms:
        """Evaluate the equations, given each row's quantile of the error."""
        no_covariates = np.empty((len(quantiles), 0))
        return self._terms(quantiles, tau, self._observed(quantiles, no_covariates, no_covariates))

    def _terms(self, quantiles: FloatArray, tau: float, found: FloatArray) -> RowTerms:
        tail = self.plain.shares[-1] * np.array([tail_cdf(quantiles), tail_density(quantiles)])
        (cdf, densities), (below, slopes) = found[:2] + tail, found[4:6]
        if len(self.censored):
            (points, ratios, active), weights = (
                self._censored(quantiles),
                self.posterior.weights[self._groups].T,
            )
            below[self.censored] = (weights * self._censored_shares(ratios)).sum(axis=0)
            slopes[self.censored] = np.einsum("gsn,sn,gn->n", active, weights, self._errors.density(points))
        misfit = self._gain(tau) * (found[4:6] - found[2:4] - tail)
        return RowTerms(misfit[0] + cdf - tau, misfit[1] + densities, densities)

    def linearised(
        self, quantiles: FloatArray, tau: float, likelihood: Derivatives
    ) -> tuple[RowTerms, FloatArray]:
        """Return the `terms`, and the derivatives of the equations and of their cdf in the parameters.

        The latter have the shape (2, r, P).
        """
        posterior, problem, gain = self.posterior, self.posterior.problem, self._gain(tau)
        S = self.S * gain[:, None]
        layout, (m, n_nodes) = problem.layout, posterior.weights.shape
        by_node = np.zeros((S.shape[1], m * n_nodes))
        uncensored = problem.sides == 0
        observed = self._observed(quantiles, S * uncensored[:, None], by_node)
        density = observed[5:] * uncensored
        direct = np.vstack([-self.smoothed.cdf_slopes(quantiles), density[1:]])
        expected = np.vstack([self.plain.cdf_slopes(quantiles), 0 * density[1:]])
        expected[0] = 0
        direct[0] = density[0]
        if len(self.censored):
            (points, ratios, active), weights = self._censored(quantiles), posterior.weights[self._groups].T
            contributions = S[self.censored, :, None] * self._censored_shares(ratios).T[:, None]
            np.add.at(by_node.reshape(-1, m, n_nodes).swapaxes(0, 1), self._groups, contributions)
            limits, v = posterior.errors_at_nodes(self.censored, self._groups)
            by_limit = (self._sides * weights * (active * ratios).sum(axis=0))[
                :, None
            ] * self._errors.cdf_slopes(limits, self._sides)
            by_point = np.einsum("gsn,sn->gn", active, weights)[:, None] * self._errors.cdf_slopes(
                points, self._sides
            )
            direct[: layout.n_own, self.censored] += by_limit.sum(axis=0)
            direct[1 : layout.n_own, self.censored] -= self._sides * by_point[:, 1:].sum(axis=0)
            direct[layout.n_own :, self.censored] = np.einsum("sn,nas->an", by_limit[:, 0], v)

        weighted = S * problem.row_weights[:, None]
        by_cdf = likelihood.of_sums(layout, expected, weighted / gain[:, None])
        found = by_cdf + likelihood.of_sums(layout, direct, weighted)
        by_node *= np.sqrt(posterior.weights * problem.weights[:, None]).ravel()
        found += by_node @ likelihood.deviations.T
        for a, loading in enumerate(posterior.loadings.T):
            moved = np.add.reduceat(weighted * (direct[0] * loading)[:, None], problem.offsets[:-1])
            found += moved.T @ likelihood.drift[:, a]
        return self._terms(quantiles, tau, observed), np.array([found, by_cdf])


class QuantileEquations:
    """The estimating equations of every quantile, at a fitted mixture model."""

    def __init__(
        self, problem: Problem, theta: FloatArray, rule: Rule, nodes: Placement, S: FloatArray
    ) -> None:
        self.problem, self.theta, self.S = problem, theta, S
        self.mixture, self._n_rows = (
            problem.layout.mixture(theta, problem.floor),
            float(problem.weights @ problem.sizes),
        )

        def build(first: int, stop: int) -> Part:
            part, chosen = problem.groups(first, stop), nodes.groups(slice(first, stop))
            posterior = Posterior(
                part, theta[problem.layout.fixed], self.mixture, part.root(theta), rule, chosen
            )
            return Part(
                posterior, self.mixture, S[problem.offsets[first] : problem.offsets[stop]], self._n_rows
            )

        self.parts = threads.map_blocks(build, runs_of_groups(problem, rule))

    def map(self, work: Callable[[Part], T]) -> list[T]:
        """Return `work` on each part, in order."""
        return in_threads(work, self.parts)

    def sums(self, coefficients: FloatArray, tau: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the equations, (r,); their slope, (r, r); and the slope that the mixture expects."""

        def work(part: Part) -> FloatArray:
            terms, weighted = (
                part.terms(part.S @ coefficients, tau),
                part.S.T * part.posterior.problem.row_weights,
            )
            slopes = [(weighted * values) @ part.S for values in (terms.slopes, terms.densities)]
            return np.vstack([weighted @ (terms.scores), *slopes])

        sums, r = np.sum(self.map(work), axis=0), len(coefficients)
        return sums[0], sums[1 : 1 + r], sums[1 + r :] + 1e-8 * self._n_rows * np.eye(r)

    def solve(self, tau: float) -> tuple[FloatArray, bool]:
        """Return how the quantile's coefficients differ from the mean's, and whether the search converged."""
        centre = self.mixture.at(np.eye(1, self.problem.C.shape[1]))
        grid = np.sinh(np.linspace(-9, 9, 361))
        typical = np.interp(tau, centre.cdf(grid[:, None])[:, 0], grid)
        spreads = np.concatenate(self.map(lambda part: part.posterior.errors.spreads))
        weighted = self.S.T * (self.problem.row_weights / spreads)
        coefficients = np.linalg.solve((weighted / spreads) @ self.S, typical * weighted.sum(axis=1))
        sums, reach = self.sums(coefficients, tau), 1 + abs(typical)
        for _ in range(_MAX_STEPS):
            step = -np.linalg.solve(steadied(*sums[1:], 1.0), sums[0])
            if np.linalg.norm(sums[0]) < _TOLERANCE * np.sqrt(self._n_rows * tau * (1 - tau)):
                return coefficients + step, True
            length = np.abs(self.S @ step / spreads).max()
            step, reach = step * min(1, reach / length), reach * (1 + (length > reach))
            descent = step @ sums[0]
            for _ in range(20):
                sums = self.sums(coefficients + step, tau)
                if step @ sums[0] < -0.5 * descent:
                    break
                shorter = max(descent / (descent - step @ sums[0]), 0.2)
                step, descent = shorter * step, shorter * descent
            coefficients = coefficients + step
        return coefficients, False


def steadied(observed: FloatArray, expected: FloatArray, trust: float) -> FloatArray:
    """Move the share `trust` from the `expected` slope to the `observed`, but never far below the former."""
    factor = np.linalg.cholesky(expected)
    whitener = np.linalg.inv(factor)
    ratios, axes = np.linalg.eigh(whitener @ observed @ whitener.T)
    axes = factor @ axes
    return (axes * np.maximum(ratios, 0.2) ** trust) @ axes.T
