"""The data of a fit, and the working units in which it does not depend on those of the user."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from qmixed.covariance import consecutive
from qmixed.records import BoolArray, FloatArray, IntArray, Sample, saveable
from qmixed.solvers.normal.terms import Term
from qmixed.transform import PowerTransform

# With more covariates of the spread than this, none moves the shape: each would cost six more parameters.
_MOST_SHAPING = 25
# Beyond this a response is as good as infinite, and its powers would overflow.
_FARTHEST = 1e18


@saveable
@dataclass(frozen=True)
class Structure:
    """What the rows of a `Sample` do not say about the model.

    Attributes
    ----------
    blocks : tuple of tuple of int
        For each factor, from the one with most levels, the sizes of its blocks of correlated effects.
    spread : ndarray of bool, shape (p,)
        The columns whose coefficients may change with the quantile.
    weight_unit : float
        The weight that counts as one copy of a group, for the priors.
    """

    blocks: tuple[tuple[int, ...], ...]
    spread: BoolArray
    weight_unit: float

    def terms(self, Z: FloatArray, levels: Sequence[IntArray]) -> tuple[Term, ...]:
        """Return the random terms of rows with this design and these levels of each factor."""
        columns = consecutive([sum(sizes) for sizes in self.blocks])
        return tuple(
            Term(codes, np.ascontiguousarray(Z[:, own]), int(codes.max()) + 1, sizes)
            for codes, own, sizes in zip(levels, columns, self.blocks, strict=True)
        )


@dataclass(frozen=True)
class Data:
    """Rows sorted by the first term, whose factor has the most levels; without terms, each row is a group.

    Attributes
    ----------
    y, offset : ndarray, shape (n,)
    X : ndarray, shape (n, p)
    terms : tuple of Term
        Each with the sizes of its correlated blocks as its structure.
    offsets, weights : ndarray, shapes (m + 1,) and (m,)
    sides : ndarray, shape (n,)
        -1 for a left-censored row, 1 for a right-censored one, else 0.
    spread : ndarray of bool, shape (p,)
    order : ndarray, shape (n,)
        Where each row stands in the sample.
    """

    y: FloatArray
    offset: FloatArray
    X: FloatArray
    terms: tuple[Term, ...]
    offsets: IntArray
    weights: FloatArray
    sides: FloatArray
    spread: BoolArray
    order: IntArray

    @classmethod
    def of(cls, sample: Sample, structure: Structure) -> Data:
        n, rows, y, weights = len(sample.y), sample.rows, sample.y, sample.group_weights
        order, offsets, levels = (
            np.arange(n),
            sample.group_offsets,
            [sample.group_codes] * len(structure.blocks),
        )
        if (given := rows.levels) is not None:
            order = np.argsort(given[:, 0], kind="stable")
            rows, y = rows.take(order), y[order]
            # A resample lacks some levels.
            levels = [(np.cumsum(np.bincount(codes) > 0) - 1)[codes] for codes in given[order].T]
            offsets = np.searchsorted(levels[0], np.arange(levels[0][-1] + 2))
            weights = sample.row_weights[order[offsets[:-1]]]
        offset, sides = (np.zeros(n) if part is None else part for part in (rows.offset, rows.censored))
        terms = structure.terms(rows.Z, levels)
        return cls(
            y, offset, rows.X, terms, offsets, weights / structure.weight_unit, sides, structure.spread, order
        )

    @cached_property
    def row_weights(self) -> FloatArray:
        return np.repeat(self.weights, np.diff(self.offsets))

    @property
    def blocks(self) -> tuple[int, ...]:
        """The sizes of the first term's blocks of correlated effects."""
        return cast(tuple[int, ...], self.terms[0].structure) if self.terms else ()

    @property
    def Z(self) -> FloatArray:
        """The design of the first term."""
        return self.terms[0].Z if self.terms else np.empty((len(self.y), 0))


@saveable
@dataclass(frozen=True)
class WorkingUnits:
    """Maps the user's units to those in which X and Z are orthonormal and the errors' spread is about one.

    Attributes
    ----------
    transform : PowerTransform
        Of the response.
    origin : ndarray, shape (p,)
        The coefficients that are zero in working units.
    unit : float
    x_transform, z_transform : ndarray, shapes (p, p) and (q, q)
    spread_centre, spread_transform : ndarray, shapes (p,) and (p, c - 1)
    moving : ndarray, shape (p, r)
        ``X @ moving`` is an orthonormal basis of what may change with the quantile.
    """

    transform: PowerTransform
    origin: FloatArray
    unit: float
    x_transform: FloatArray
    z_transform: FloatArray
    spread_centre: FloatArray
    spread_transform: FloatArray
    moving: FloatArray

    @property
    def n_shaping(self) -> int:
        count = self.spread_transform.shape[1]
        return 1 + count * (count <= _MOST_SHAPING)

    def response(self, y: FloatArray, X: FloatArray, offset: FloatArray) -> FloatArray:
        return np.clip(
            (self.transform.apply(y) - offset - X @ self.origin) / self.unit, -_FARTHEST, _FARTHEST
        )

    def spread_covariates(self, X: FloatArray) -> FloatArray:
        """Return C, shape (n, c). Far rows are drawn in, so that the spread grows no faster than a power."""
        C = np.ones((len(X), 1 + self.spread_transform.shape[1]))
        C[:, 1:] = X @ self.spread_transform - self.spread_centre @ self.spread_transform
        distance = np.sqrt(np.einsum("nc,nc->n", C, C) - 1) / (np.sqrt(C.shape[1] - 1) + 2)
        far = np.flatnonzero(distance > 1)
        C[far, 1:] *= ((1 + np.log(distance[far])) / distance[far])[:, None]
        return C

    def params(self, fixed: FloatArray, change: FloatArray | None = None) -> FloatArray:
        """Return the coefficients of the mean or, given its `change` from that, of a quantile."""
        return self.origin + self.unit * (
            self.x_transform @ fixed + (0 if change is None else self.moving @ change)
        )


def spread_bases(data: Data, x_transform: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return `spread_centre`, `spread_transform` and `moving` of `WorkingUnits`."""
    shares = data.row_weights / data.row_weights.sum()
    centre, factor = shares @ data.X, np.linalg.inv(x_transform)
    # In the orthonormal basis: the projection of a constant, and the columns of the spread.
    constant, columns = (
        centre @ x_transform,
        factor[:, data.spread] / np.linalg.norm(factor[:, data.spread], axis=0),
    )
    free = data.spread.copy()
    if constant @ constant > 1 - 1e-9:
        columns = np.column_stack([columns, constant])
        free |= np.abs(x_transform @ constant) * np.linalg.norm(factor, axis=0) > 1e-6
    axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    basis = axes[:, lengths > 1e-11]
    moving = x_transform @ basis * free[:, None]
    variances, axes = np.linalg.eigh(np.eye(basis.shape[1]) - np.outer(constant @ basis, constant @ basis))
    varying = variances > 1e-8
    return centre, moving @ (axes[:, varying] / np.sqrt(variances[varying])), moving


def resolution(y: FloatArray, weights: FloatArray) -> float:
    """Return the usual step between the values of a rounded response, or about zero for a continuous one."""
    values, codes = np.unique(y, return_inverse=True)
    if len(values) < 2:
        return 0.0
    mass, steps = np.bincount(codes, weights), np.diff(values)
    # A step counts as much as the rarer of its two ends, so that neither a point mass nor a stray value
    # rules.
    return float(np.quantile(steps, 0.5, weights=np.minimum(mass[1:], mass[:-1]), method="inverted_cdf"))
