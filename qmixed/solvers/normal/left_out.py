"""What all the other groups say about the other terms' contribution to a group's rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmixed import threads
from qmixed.kernels.level_products import level_products
from qmixed.records import FloatArray, IntArray
from qmixed.solvers.normal.equations import Equations
from qmixed.solvers.normal.sparse import ENTRIES_PER_BATCH, ragged_range

# A direction of a group's Z whose squared length is below this share of the longest is taken as absent.
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class LeftOut:
    """Posterior moments of the sum of ``z' u`` over all terms but the first, without the row's own group.

    Attributes
    ----------
    mean, variance : ndarray, shape (n,)
    common : ndarray, shape (m, q, q)
        For each group, the covariance of the coefficients of that sum's least-squares projection on the
        group's own Z, with the rows' precisions as weights.
    remainder : ndarray, shape (n,)
        The variance of what the projection leaves.
    """

    mean: FloatArray
    variance: FloatArray
    common: FloatArray
    remainder: FloatArray


def _batches(widths: IntArray, sizes: IntArray) -> Iterator[IntArray]:
    """Yield groups that meet the same number of other effects, in runs of bounded memory."""
    order = np.argsort(widths, kind="stable")
    batch = np.cumsum(widths[order] ** 2 + 4 * sizes[order]) // ENTRIES_PER_BATCH
    for groups in np.split(order, np.flatnonzero(np.diff(widths[order]) + np.diff(batch)) + 1):
        if widths[groups[0]]:
            yield groups


def leave_groups_out(equations: Equations, effects: FloatArray, residuals: FloatArray) -> LeftOut:
    """Return the moments at relative variances, with the coefficients of X held.

    The posterior of the effects that a group meets is divided by that group's own likelihood of them.
    `effects` are the modes, shape (N,), and `residuals` theirs, shape (n,).
    """
    problem, scaling = equations.problem, equations.scaling
    pattern, (first, *others) = problem.pattern, problem.terms
    (n, q), m = first.Z.shape, first.n_levels
    mean, variance, remainder = np.zeros((3, n))
    common = np.zeros((m, q, q))
    if not others:
        return LeftOut(mean, variance, common, remainder)

    places = np.vstack([pattern.variables(k, term.codes) for k, term in enumerate(others, 1)]).T
    loadings = np.hstack([term.Z for term in others])
    mean += np.einsum("na,na->n", loadings, effects[places])
    loadings = loadings @ scaling[q:, q:]
    met, slots = np.unique(first.codes[:, None] * pattern.size + places, return_inverse=True)
    met_starts = met.searchsorted(np.arange(m + 1) * pattern.size)
    slots = slots.reshape(places.shape) - met_starts[first.codes, None]
    by_group, sizes = np.argsort(first.codes, kind="stable"), np.bincount(first.codes, minlength=m)
    row_starts = np.cumsum(sizes) - sizes
    own = level_products(first.Z, first.Z, first.codes, m, problem.precisions).swapaxes(0, 1)

    for groups in _batches(np.diff(met_starts), sizes):
        threads.checkpoint()
        count, width = len(groups), met_starts[groups[0] + 1] - met_starts[groups[0]]
        rows = by_group[ragged_range(row_starts[groups], sizes[groups])]
        owner, Z, loading = np.repeat(np.arange(count), sizes[groups]), first.Z[rows], loadings[rows]
        cells = owner[:, None] * width + slots[rows]
        cell_pairs = cells[:, :, None] * width + slots[rows, None, :]
        weighted, squares = (
            loading * problem.precisions[rows, None],
            loading[:, :, None] * loading[:, None, :],
        )
        sums = [
            np.bincount(cells.ravel(), (weighted * column[:, None]).ravel(), count * width)
            for column in (*Z.T, residuals[rows])
        ]
        crossed = np.stack(sums[:q], axis=1).reshape(count, width, q)
        squared = np.bincount(
            cell_pairs.ravel(), (squares * problem.precisions[rows, None, None]).ravel(), count * width**2
        ).reshape(count, width, width)
        root = scaling[:q, :q]
        absorbed = root @ np.linalg.inv(np.eye(q) + root.T @ own[groups] @ root) @ root.T
        precision = squared - crossed @ absorbed @ crossed.swapaxes(1, 2)

        effects_met = met[met_starts[groups, None] + np.arange(width)] % pattern.size
        posterior = equations.factor.inverse_entries(effects_met[:, :, None], effects_met[:, None, :])
        cov = np.linalg.solve(np.eye(width) - posterior @ precision, posterior)
        pull = cov @ sums[q].reshape(count, width, 1)
        mean[rows] -= np.einsum("na,na->n", loading, pull.ravel()[cells])
        variance[rows] = np.einsum("nab,nab->n", squares, cov.ravel()[cell_pairs])

        projection = crossed @ np.linalg.pinv(own[groups], _RANK_TOLERANCE, hermitian=True)
        shared = cov @ projection
        common[groups] = projection.swapaxes(1, 2) @ shared
        overlap = np.einsum("na,naq,nq->n", loading, shared.reshape(-1, q)[cells], Z)
        remainder[rows] = (
            variance[rows] - 2 * overlap + np.einsum("na,nab,nb->n", Z, common[groups][owner], Z)
        )
    return LeftOut(
        mean, np.maximum(variance, 0), (common + common.swapaxes(1, 2)) / 2, np.maximum(remainder, 0)
    )
