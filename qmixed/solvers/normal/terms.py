"""Random terms, the order in which their effects are eliminated, and their standard units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmixed import covariance
from qmixed.records import FloatArray, IntArray
from qmixed.solvers.least_squares import triangular_factor


@dataclass(frozen=True)
class Term:
    """The random effects of one grouping factor.

    Attributes
    ----------
    codes : ndarray of int64, shape (n,)
        The level of each row, from 0 to ``n_levels - 1``, in any order.
    Z : ndarray, shape (n, q)
    n_levels : int
    structure : str or tuple of int
        Of the effects' covariance: one of nlme's four, or the sizes of its unrestricted diagonal blocks.
    """

    codes: IntArray
    Z: FloatArray
    n_levels: int
    structure: covariance.Structure = "pdSymm"

    @property
    def q(self) -> int:
        return self.Z.shape[1]

    def is_nested_in(self, outer: Term) -> bool:
        return is_nested(self.codes, outer.codes)


def is_nested(inner: IntArray, outer: IntArray) -> bool:
    """Tell whether the rows of each `inner` level share an `outer` one."""
    parents = np.zeros(inner.max() + 1, np.int64)
    parents[inner] = outer
    return bool((parents[inner] == outer).all())


def elimination_order(terms: Sequence[Term]) -> tuple[list[int], list[int]]:
    """Return the positions of a chain of nested terms, from the one with most levels, and of the others."""
    chain: list[int] = []
    crossed: list[int] = []
    for position in sorted(range(len(terms)), key=lambda position: -terms[position].n_levels):
        (chain if not chain or terms[chain[-1]].is_nested_in(terms[position]) else crossed).append(position)
    return chain, crossed


def dense_size(terms: Sequence[Term]) -> int:
    """Count the effects that are left crossed, and so share one dense matrix.

    For s of them a fit holds about ``32 s^2`` bytes, and each of its steps takes ``s^3`` operations.
    """
    return sum(terms[position].n_levels * terms[position].q for position in elimination_order(terms)[1])


def effects_factor(Z: FloatArray, weights: FloatArray, structure: covariance.Structure) -> FloatArray:
    """Return the triangular R, shape (q, q), that brings ``Z @ inv(R)`` nearest to orthonormal columns.

    The covariance ``R cov R'`` of the effects of those columns still has the `structure`.
    """
    q = Z.shape[1]
    if q == 1 or structure in ("pdIdent", "pdDiag", "pdCompSymm"):
        squares = weights @ (Z * Z) / weights.sum()
        return np.diag(np.sqrt(squares if structure == "pdDiag" else np.full(q, squares.mean())))
    factor = np.zeros((q, q))
    for block in covariance.consecutive((q,) if isinstance(structure, str) else structure):
        factor[block, block] = triangular_factor([Z[:, block]], weights)
    return factor
