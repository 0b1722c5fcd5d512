"""The one-factor model in working units, and its parameters as one vector."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from qmixed.kernels.lanes import WIDTH
from qmixed.kernels.mixture import N_COMPONENTS
from qmixed.records import FloatArray, IntArray
from qmixed.solvers.mixture.errors import ErrorMixture
from qmixed.solvers.normal.sparse import ragged_range


@dataclass(frozen=True)
class Problem:
    """``y = X b + Z root v + noise + error``, for groups of adjacent rows.

    Attributes
    ----------
    y : ndarray, shape (n,)
    X, Z : ndarray, shapes (n, p) and (n, q)
    C : ndarray, shape (n, c)
        A constant, then the covariates of the errors' spread. The first `n_shaping` also move their shape.
    sides : ndarray, shape (n,)
        -1 or 1 where the response lies below or above `y`, and 0 where it is `y`.
    noise : ndarray, shape (n,)
        The variance that other grouping factors add to a row.
    floor : float
        See `ErrorMixture`.
    offsets, weights : ndarray, shapes (m + 1,) and (m,)
    free : ndarray of bool, shape (q, q)
        The entries of the root that are estimated.
    held : ndarray, shape (m, q, q) or (1, q, q), or None
        The root, if it is not estimated.
    """

    y: FloatArray
    X: FloatArray
    Z: FloatArray
    C: FloatArray
    n_shaping: int
    sides: FloatArray
    noise: FloatArray
    floor: float
    offsets: IntArray
    weights: FloatArray
    free: np.ndarray
    held: FloatArray | None = None

    @cached_property
    def sizes(self) -> IntArray:
        return np.diff(self.offsets)

    @property
    def df_within(self) -> FloatArray:
        """The degrees of freedom that each group's effects leave for the errors, and at least a half."""
        return np.maximum(self.sizes - self.Z.shape[1], 0.5)

    @cached_property
    def row_weights(self) -> FloatArray:
        return np.repeat(self.weights, self.sizes)

    @cached_property
    def layout(self) -> Layout:
        free = self.free if self.held is None else np.zeros_like(self.free)
        return Layout(self.X.shape[1], self.C.shape[1], self.n_shaping, free)

    def root(self, theta: FloatArray) -> FloatArray:
        """Return the root of the effects' covariance, shape (1, q, q) or (m, q, q)."""
        return self.layout.root(theta)[None] if self.held is None else self.held

    def loadings(self, root: FloatArray) -> FloatArray:
        """Return each row's ``z' root``, shape (n, q)."""
        return (
            np.dot(self.Z, root[0])
            if len(root) == 1
            else np.einsum("na,nab->nb", self.Z, np.repeat(root, self.sizes, axis=0))
        )

    def groups(self, first: int, stop: int) -> Problem:
        """Return a run of groups, without copying rows."""
        if stop - first == len(self.weights):
            return self
        rows = slice(self.offsets[first], self.offsets[stop])
        part = Problem(
            self.y[rows], self.X[rows], self.Z[rows], self.C[rows], self.n_shaping, self.sides[rows],
            self.noise[rows], self.floor, self.offsets[first : stop + 1] - rows.start,
            self.weights[first:stop], self.free,
            self.held if self.held is None or len(self.held) == 1 else self.held[first:stop],
        )  # fmt: skip
        vars(part)["layout"] = self.layout
        return part

    def take(self, groups: IntArray, rows: IntArray, owners: IntArray) -> Problem:
        """Return some `groups`, which may repeat, with these `rows`, placed among them by `owners`."""
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in ("y", "X", "Z", "C", "sides", "noise")},
            offsets=np.searchsorted(owners, np.arange(len(groups) + 1)),
            weights=self.weights[groups],
            held=self.held if self.held is None or len(self.held) == 1 else self.held[groups],
        )

    def rows_of(self, groups: IntArray) -> tuple[IntArray, IntArray]:
        """Return the rows of some groups, and the position among those of each row's."""
        sizes = self.sizes[groups]
        return ragged_range(self.offsets[groups], sizes), np.repeat(np.arange(len(groups)), sizes)

    @cached_property
    def censored(self) -> FloatArray | None:
        """`sides`, as the kernels take them."""
        return self.sides if self.sides.any() else None

    @property
    def covariates(self) -> FloatArray:
        """The columns that `Layout.places` counts."""
        return np.hstack([self.X, self.C[:, self.n_shaping :], self.Z, self.C[:, : self.n_shaping]])


class Layout:
    """Where each part stands in the vector of parameters, and what `node_scores` must know of them.

    The parts are b, d, g, h, the log weights relative to the tail's, and the free entries of the root.
    """

    def __init__(self, p: int, n_spread: int, n_shaping: int, free: np.ndarray) -> None:
        K, q, self.free = N_COMPONENTS, len(free), free
        sizes = [0, p, n_spread - 1, K * n_shaping, K * n_shaping, K, int(free.sum())]
        parts = [slice(*span) for span in pairwise(accumulate(sizes))]
        self.fixed, self.spread, self.shifts, self.log_widths, self.log_weights, self.roots = parts
        self.size, self.n_own = sum(sizes), 2 + 3 * K

        effects = p + n_spread - n_shaping
        shaping = effects + q + np.arange(n_shaping)
        of_effect, of_v = np.nonzero(free)
        by_component = 2 + np.arange(3 * K)
        predictor = np.concatenate(
            [[0] * p, [1] * (n_spread - 1), by_component[: 2 * K].repeat(n_shaping), by_component[2 * K :],
             self.n_own + of_v]
        ).astype(np.int64)  # fmt: skip
        column = np.concatenate(
            [np.arange(p), shaping[1:], np.arange(p, effects), np.tile(shaping, 2 * K), shaping[:1].repeat(K),
             effects + of_effect]
        ).astype(np.int64)  # fmt: skip
        self.places = np.array([predictor, column])

        n_predictors = self.n_own + q
        pair = _packed_places(np.arange(n_predictors, 0, -1))
        needed = [n_predictors, 2 * n_predictors - 1, pair.max() + 1]
        self.reach = np.repeat(-(-np.array(needed) // WIDTH) * WIDTH, [p, effects - p, q + n_shaping])
        counts = np.arange(len(self.reach), 0, -1)
        self.n_curvatures = int(counts @ self.reach)
        self.curvature_places = (
            _packed_places(counts * self.reach, self.reach)[np.ix_(column, column)]
            + pair[np.ix_(predictor, predictor)]
        )

    def root(self, theta: FloatArray) -> FloatArray:
        root = np.zeros(self.free.shape)
        root[self.free] = theta[self.roots]
        return root

    def mixture(self, theta: FloatArray, floor: float) -> ErrorMixture:
        logs = np.append(theta[self.log_weights], 0.0)
        shares = np.exp(logs - logs.max())
        shifts = theta[self.shifts].reshape(N_COMPONENTS, -1)
        shifts = shifts - shares[:-1] @ shifts / shares[:-1].sum()
        log_widths = theta[self.log_widths].reshape(N_COMPONENTS, -1)
        return ErrorMixture(theta[self.spread], shifts, log_widths, shares / shares.sum(), floor)


def _packed_places(lengths: IntArray, strides: IntArray | int = 1) -> IntArray:
    """Return where each entry of a symmetric matrix stands, when its upper rows have these `lengths`."""
    index = np.arange(len(lengths))
    places = np.triu((np.cumsum(lengths) - lengths)[:, None] + (index - index[:, None]) * np.c_[strides])
    return places + np.triu(places, 1).T
