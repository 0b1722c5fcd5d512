"""Covariances of a linear quantile regression without random effects."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from statistics import NormalDist

import numpy as np

from qmixed import threads
from qmixed.exceptions import EstimationError
from qmixed.inference import sandwich
from qmixed.records import AnalyticCovariance, Estimate, FloatArray, IntArray, Note, Sample, Solver
from qmixed.solvers.bandwidth import hall_sheather
from qmixed.solvers.least_squares import orthonormaliser, row_blocks

_FEW_ROWS_IN_TAIL = 5


class ScoreDesign:
    """The design on a basis that is orthonormal in the weights, where sandwiches are well conditioned.

    Weights act as sampling weights, as they do in the bootstrap: their size does not change a covariance.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.weights = sample.row_weights
        self.to_params = orthonormaliser(sample.X, self.weights)
        self._blocks = threads.group_blocks(sample.group_offsets, row_blocks(sample.X)[0].stop)
        squares = [np.einsum("ij,ij->i", basis, basis) for _, _, basis in self._by_block()]
        self.leverage = np.concatenate(squares) * self.weights
        self.clustered = sample.n_groups < len(sample.y)
        n, p = sample.X.shape
        self.df = float(sample.n_groups - 1 if self.clustered else n - p)

    def basis(self, rows: slice | IntArray) -> FloatArray:
        """Return these rows of the design on the basis. All of them would double the memory in use."""
        return self.sample.X[rows] @ self.to_params

    def _by_block(self) -> Iterator[tuple[slice, slice, FloatArray]]:
        """Yield runs of clusters, with their rows and the basis there."""
        for first, stop in self._blocks:
            rows = slice(*self.sample.group_offsets[[first, stop]])
            yield slice(first, stop), rows, self.basis(rows)

    def products(self, factors: FloatArray) -> FloatArray:
        """Sum the rows' outer products on the basis, times their weights and `factors`; shape (p, p)."""
        factors = factors * self.weights
        return reduce(np.add, ((basis.T * factors[rows]) @ basis for _, rows, basis in self._by_block()))

    def moves(self, scores: FloatArray, bread: FloatArray) -> FloatArray:
        """Return how far each row's score moves the coefficients, shape (n, p)."""
        moves = self.sample.X @ (self.to_params @ bread)
        moves *= (scores * self.weights)[:, None]
        return moves

    def bread(self, density: FloatArray) -> FloatArray | None:
        """Return the map from scores on the basis to coefficients, (p, p); None if `density` is singular."""
        values, vectors = np.linalg.eigh(self.products(density))
        if not values[0] > 1e-10 * values[-1]:
            return None
        return (vectors / values) @ vectors.T @ self.to_params.T

    def influence(self, scores: FloatArray, bread: FloatArray) -> FloatArray:
        """Return how far each cluster's `scores`, corrected for leverage, move the coefficients; (m, p)."""
        influence = np.empty((self.sample.n_groups, len(bread)))
        for groups, rows, basis in self._by_block():
            offsets = self.sample.group_offsets[groups.start : groups.stop + 1] - rows.start
            weighted = basis * self.weights[rows, None]
            totals = np.add.reduceat(weighted * scores[rows, None], offsets[:-1], axis=0)
            influence[groups] = sandwich.correct_to_first_order(totals, basis, weighted, offsets) @ bread
        return influence

    def notes(self, tau: float) -> tuple[Note, ...]:
        """Say where a covariance from the spread of the scores cannot be trusted."""
        sample, messages = self.sample, _tail_messages(len(self.weights), tau)
        unit = "group" if self.clustered else "row"
        for group in np.flatnonzero(sample.group_sums(self.leverage) > 0.999):
            rows = slice(*sample.group_offsets[group : group + 2])
            if np.linalg.norm(self.basis(rows) * np.sqrt(self.weights[rows, None]), 2) ** 2 > 0.999:
                messages.append(
                    f"A single {unit} determines a coefficient, such as that of a level seen nowhere else. "
                    "Its standard error is too small; merge that level with another."
                )
                break
        if self.clustered and sample.n_groups < sandwich.FEW_CLUSTERS:
            messages.append(
                f"With only {sample.n_groups} groups, cluster-robust standard errors can be too small, most "
                "of all in the tails."
            )
        return tuple(Note(message, "InferenceWarning") for message in messages)


def _tail_messages(n: int, tau: float) -> list[str]:
    if sandwich.rows_beyond(n, tau) >= _FEW_ROWS_IN_TAIL:
        return []
    return [
        f"Fewer than {_FEW_ROWS_IN_TAIL} rows lie beyond this quantile, too few for standard errors to hold."
    ]


def density_bandwidth(n: float, tau: float) -> float:
    """Return Hall and Sheather's step in tau, shortened to stay between 0 and 1."""
    width = hall_sheather(n, tau)
    while width >= min(tau, 1 - tau):
        width /= 2
    return width


def nid_covariance(sample: Sample, estimate: Estimate, solver: Solver) -> AnalyticCovariance:
    """Return the sandwich of Hendricks and Koenker (1992), for independent rows of unequal spread.

    Each row's density is a difference quotient of two more fits by `solver`, at tau plus and minus the
    bandwidth of Hall and Sheather. Where those fits cross, it counts as zero.
    """
    design, tau = ScoreDesign(sample), estimate.tau
    n, p = sample.X.shape
    width = density_bandwidth(n, tau)
    lower, upper = solver(sample, tau - width), solver(sample, tau + width)
    spacing = sample.X @ (upper.params - lower.params)
    # Fits that pass through the same row differ there by rounding alone.
    rounding = 1e-8 * np.median(np.abs(sample.y - sample.X @ estimate.params)) + 1e-12 * estimate.scale
    apart = spacing > max(rounding, 1e-8 * np.abs(spacing).max())
    bread = design.bread(2 * width / np.where(apart, spacing, np.inf))
    if bread is None:
        raise EstimationError(
            f"The 'nid' standard errors do not exist at tau={tau:g}: the fits at tau +/- {width:.3g} "
            "coincide in some level, through ties or too few rows. Use with_inference('bootstrap')."
        )
    messages = _tail_messages(n, tau)
    if (crossed := int((~apart).sum())) > p:
        messages.append(
            f"The fits at tau +/- {width:.3g} meet or cross in {crossed} rows, whose density is 0."
        )
    if not (lower.optimizer.converged and upper.optimizer.converged):
        messages.append(f"A fit at tau +/- {width:.3g}, which the 'nid' errors need, did not converge.")
    if design.clustered:
        messages.append("The 'nid' standard errors ignore the groups; 'sandwich' allows for them.")
    notes = tuple(Note(message, "InferenceWarning") for message in messages)
    influence = design.moves(np.full(n, np.sqrt(tau * (1 - tau))), bread)
    description = "Hendricks-Koenker sandwich (nid)"
    return AnalyticCovariance(
        influence.T @ influence, float(n - p), description, influence, sign_scores=True, notes=notes
    )


def kernel_sandwich(sample: Sample, estimate: Estimate) -> AnalyticCovariance:
    """Return Powell's kernel sandwich with scores summed by cluster (Parente and Santos Silva 2016).

    The kernel is normal, with a third of the width that Hall and Sheather's bandwidth spans on the scale of
    the residuals. The p rows that the fit passes through say nothing of the density, and are left out of it.
    """
    design, tau = ScoreDesign(sample), estimate.tau
    n, p = sample.X.shape
    residuals = sample.y - sample.X @ estimate.params
    deviation, quartile_spread = residuals.std(), np.ptp(np.quantile(residuals, [0.25, 0.75])) / 1.34
    typical = np.abs(residuals).mean()
    tied = quartile_spread < 1e-9 * min(typical, np.abs(sample.y - np.median(sample.y)).mean())
    spread = deviation if tied else min(deviation, quartile_spread)
    if not spread > 0:
        raise EstimationError("The residuals are all equal, so there are no standard errors.")
    width, normal = density_bandwidth(n, tau), NormalDist()
    bandwidth = spread * (normal.inv_cdf(tau + width) - normal.inv_cdf(tau - width)) / 3

    on_plane = np.abs(residuals) <= max(1e-8 * spread, np.partition(np.abs(residuals), p - 1)[p - 1])
    kernel = np.exp(-0.5 * np.minimum(np.abs(residuals) / bandwidth, 40) ** 2) / (
        np.sqrt(2 * np.pi) * bandwidth
    )
    # One average row in each direction keeps a rare level, with no residual near zero, from a density of 0.
    density = kernel * (1 - on_plane * p / on_plane.sum()) + design.leverage * kernel.mean()
    scores = np.where(on_plane, 0, tau - (residuals < 0))
    scores[on_plane] = np.clip(-(design.weights @ scores) / design.weights[on_plane].sum(), tau - 1, tau)

    bread = design.bread(density)
    if bread is None:
        raise EstimationError("The sandwich is singular for these data. Use with_inference('bootstrap').")
    description = "cluster-robust kernel sandwich" if design.clustered else "kernel sandwich"
    influence = design.influence(scores, bread)
    return AnalyticCovariance(
        influence.T @ influence, design.df, description, influence, notes=design.notes(tau)
    )
