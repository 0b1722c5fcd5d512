"""The matrix ``I + F' Z' W Z F`` of all the random effects, where ``F F'`` is their relative covariance.

A level of a nested factor meets only levels that its own rows have, and eliminating it joins no others. So
a chain of nested factors costs linear time and memory. The factors left over share one dense block.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property
from itertools import combinations_with_replacement
from types import ModuleType
from typing import NamedTuple

import numpy as np

from qmixed import covariance
from qmixed.kernels.level_products import level_products
from qmixed.kernels.sparse_cholesky import eliminate, select_inverse, substitute
from qmixed.records import FloatArray, IntArray
from qmixed.solvers.normal.terms import Term, elimination_order

#: Bounds the temporary arrays of work that goes in batches.
ENTRIES_PER_BATCH = 1 << 20


@cache
def lapack() -> ModuleType:
    """Return SciPy's LAPACK, whose calls on small matrices cost a fraction of NumPy's."""
    from scipy.linalg import lapack

    return lapack


def cholesky(matrix: FloatArray) -> FloatArray:
    """Return the lower factor, from the lower triangle; in place for a matrix stored by columns."""
    factor, failed = lapack().dpotrf(matrix, lower=True, overwrite_a=True) if len(matrix) else (matrix, 0)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


def ragged_range(firsts: IntArray, sizes: IntArray) -> IntArray:
    """Join ``arange(first, first + size)`` over the pairs."""
    return np.arange(sizes.sum()) + np.repeat(firsts - np.cumsum(sizes) + sizes, sizes)


class Pair(NamedTuple):
    """Two terms, the number of pairs of their levels that occur, and the pair of each row."""

    first: int
    second: int
    size: int
    codes: IntArray


class Pattern:
    """Where the entries of the matrix lie.

    A vector of all effects holds term after term in the order of elimination, each as an array (q, levels).

    Attributes
    ----------
    spans : list of slice
        The place of each term in such a vector.
    blocks : list of slice
        The place of each term in the block-diagonal covariance of one level of every term.
    pairs : list of Pair
    positions : dict
        For two terms, where their cross products are stored, shape (q, pairs of levels, q).
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        chain, crossed = elimination_order(terms)
        self.order = order = chain + crossed
        self.shapes = [(term.q, term.n_levels) for term in terms]
        sizes = [terms[k].q * terms[k].n_levels for k in order]
        spans = covariance.consecutive(sizes)
        self.spans = [spans[order.index(k)] for k in range(len(terms))]
        self.blocks = covariance.consecutive([term.q for term in terms])
        self.size, self.n_sparse = sum(sizes), sum(sizes[: len(chain)])
        self.n_dense = self.size - self.n_sparse

        self.pairs, keys = [], {}
        for a, b in combinations_with_replacement(order, 2):
            codes, width = terms[a].codes, terms[b].n_levels
            left = right = np.arange(width)
            if a != b:
                met, codes = np.unique(codes * width + terms[b].codes, return_inverse=True)
                left, right = np.divmod(met, width)
            self.pairs.append(Pair(a, b, len(left), codes))
            keys[a, b] = self._key(self.variables(a, left)[:, :, None], self.variables(b, right).T)
        sparse = [entries.ravel() for (a, _), entries in keys.items() if a in chain]
        ordered = np.sort(np.concatenate([np.empty(0, np.int64), *sparse]), kind="stable")
        self._keys = ordered[np.diff(ordered, prepend=-1) > 0]
        columns, self.rows = np.divmod(self._keys, max(self.size, 1))
        dense_starts = len(self.rows) + np.arange(self.n_dense + 1) * (self.n_dense + 1)
        self.starts = np.concatenate((np.flatnonzero(columns == self.rows), dense_starts))
        self.positions = {pair: self._locate(entries) for pair, entries in keys.items()}

    def variables(self, term: int, levels: IntArray) -> IntArray:
        """Return the places of these levels' effects, shape (q, len(levels))."""
        span = self.spans[term]
        return np.arange(span.start, span.stop, self.shapes[term][1])[:, None] + levels

    def part(self, term: int, values: FloatArray) -> FloatArray:
        """Return a view, shape (q, levels, ...), of one term's part of `values`, shape (N, ...)."""
        return values[self.spans[term]].reshape(self.shapes[term] + values.shape[1:])

    def multiply(self, matrix: FloatArray, values: FloatArray) -> FloatArray:
        """Multiply each level's part of `values`, shape (N, ...), by its term's block of `matrix`."""
        product = np.empty(values.shape)
        for span, block, (q, _) in zip(self.spans, self.blocks, self.shapes, strict=True):
            if q == 1:
                np.multiply(matrix[block.start, block.start], values[span], product[span])
            else:
                np.dot(matrix[block, block], values[span].reshape(q, -1), product[span].reshape(q, -1))
        return product

    def own_products(self, terms: Sequence[Term], weights: FloatArray) -> list[FloatArray]:
        """Return ``Z' W Z``, as an array for each of `pairs`."""
        return [
            level_products(terms[a].Z, terms[b].Z, codes, size, weights) for a, b, size, codes in self.pairs
        ]

    def products(self, terms: Sequence[Term], columns: FloatArray, weights: FloatArray) -> FloatArray:
        """Return ``Z' W columns``, shape (N, k)."""
        parts = [
            level_products(term.Z, columns, term.codes, term.n_levels, weights).reshape(
                term.q * term.n_levels, columns.shape[1]
            )
            for term in (terms[k] for k in self.order)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty((0, columns.shape[1])), *parts])

    def locate(self, first: IntArray, second: IntArray) -> IntArray:
        """Return where the entries for these pairs of effects are stored, or -1 where they are not."""
        return self._locate(self._key(first, second))

    def dense(self, values: FloatArray) -> FloatArray:
        """Return a view of the dense block of the stored `values`."""
        return values[len(self.rows) :].reshape(self.n_dense, self.n_dense).T

    def _key(self, first: IntArray, second: IntArray) -> IntArray:
        return np.minimum(first, second) * self.size + np.maximum(first, second)

    def _locate(self, keys: IntArray) -> IntArray:
        if keys.size == len(self._keys) and (keys.ravel() == self._keys).all():
            return np.arange(keys.size).reshape(keys.shape)  # One effect of one factor needs no search.
        found = self._keys.searchsorted(keys)
        found[self._keys.take(found, mode="clip") != keys] = -1
        if self.n_dense:
            columns, rows = np.divmod(keys, self.size)
            found = np.where(columns < self.n_sparse, found, self.starts[columns] + rows - columns)
        return found


class Factor:
    """The Cholesky factor L of the matrix, for the `products` of `Pattern.own_products` and F, `scaling`."""

    def __init__(self, pattern: Pattern, products: Sequence[FloatArray], scaling: FloatArray) -> None:
        self.pattern, self._layout = pattern, (pattern.starts, pattern.rows, pattern.n_sparse)
        self._values = values = np.zeros(len(pattern.rows) + pattern.n_dense**2)
        for (a, b, _, _), product in zip(pattern.pairs, products, strict=True):
            left, right = (scaling[block, block] for block in (pattern.blocks[a], pattern.blocks[b]))
            if left.size == right.size == 1:
                scaled = product * (left.item() * right.item())
            else:
                scaled = np.dot(left.T, product.reshape(len(left), -1)).reshape(-1, len(right)) @ right
            values[pattern.positions[a, b].ravel()] = scaled.ravel()
        values[pattern.starts[:-1]] += 1
        if pattern.size:
            eliminate(*self._layout, values)
        if pattern.n_dense:
            cholesky(pattern.dense(values))

    @property
    def diagonal(self) -> FloatArray:
        return self._values[self.pattern.starts[:-1]]

    def forward(self, sides: FloatArray) -> FloatArray:
        """Overwrite `sides`, shape (N,) or (N, k), with ``inv(L) @ sides``, and return it."""
        self._solve_sparse(sides, False)
        self._solve_dense(sides, False)
        return sides

    def backward(self, sides: FloatArray) -> FloatArray:
        """Overwrite `sides` with ``inv(L.T) @ sides``, and return it."""
        self._solve_dense(sides, True)
        self._solve_sparse(sides, True)
        return sides

    def _solve_sparse(self, sides: FloatArray, transposed: bool) -> None:
        if sides.size:
            substitute(*self._layout, self._values, sides.reshape(len(sides), -1), transposed)

    def _solve_dense(self, sides: FloatArray, transposed: bool) -> None:
        if self.pattern.n_dense and sides.size:
            tail = sides[self.pattern.n_sparse :]
            tail[:] = lapack().dtrtrs(self.pattern.dense(self._values), tail, lower=True, trans=transposed)[0]

    @cached_property
    def _inverse(self) -> FloatArray:
        """The entries of the inverse matrix that lie on the pattern."""
        inverse = np.zeros(len(self._values))
        if self.pattern.n_dense:
            dense = self.pattern.dense(inverse)
            dense[:] = self.pattern.dense(self._values)
            lapack().dpotri(dense, lower=True, overwrite_c=True)
        select_inverse(*self._layout, self._values, inverse)
        return inverse

    def inverse_blocks(self, term: int) -> FloatArray:
        """Return the diagonal blocks of the inverse for each level of a term, shape (q, levels, q)."""
        return self._inverse[self.pattern.positions[term, term]]

    def inverse_entries(self, first: IntArray, second: IntArray) -> FloatArray:
        """Return any entries of the inverse; the two arrays of places broadcast."""
        pattern = self.pattern
        positions = pattern.locate(first, second)
        entries, absent = self._inverse[positions], positions < 0
        if absent.any():
            # Off the pattern, an entry follows from those of the effects that are eliminated later.
            pairs = np.sort([np.broadcast_to(places, absent.shape)[absent] for places in (first, second)], 0)
            keys, copies = np.unique(pairs[0] * pattern.size + pairs[1], return_inverse=True)
            columns, others = np.divmod(keys, pattern.size)
            firsts, found = pattern.starts[columns], np.empty(len(keys))
            sizes = pattern.starts[columns + 1] - firsts - 1
            batch = max(ENTRIES_PER_BATCH // max(sizes.max(), 1), 1)
            for part in (slice(start, start + batch) for start in range(0, len(keys), batch)):
                below = ragged_range(firsts[part] + 1, sizes[part])
                owners = np.repeat(np.arange(len(sizes[part])), sizes[part])
                terms = self._values[below] * self.inverse_entries(pattern.rows[below], others[part][owners])
                found[part] = -np.bincount(owners, terms, len(sizes[part])) / self._values[firsts[part]]
            entries[absent] = found[copies]
        return entries
