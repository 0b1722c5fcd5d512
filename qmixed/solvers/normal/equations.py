"""Henderson's mixed-model equations, solved from cross products.

The model is ``y = X c + Z u + e``. The dense columns X are unpenalised, or belong to a smooth, whose
coefficients are independent random effects. All variances are relative to that of an error of precision one.
As in Bates, Maechler, Bolker and Walker (2015), Journal of Statistical Software 67(1), the effects are
``u = F s`` for spherical effects s, so that their covariance ``F F'`` may be singular.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qmixed.exceptions import EstimationError, InputError
from qmixed.records import FloatArray
from qmixed.solvers.least_squares import ROWS_PER_BLOCK
from qmixed.solvers.normal.sparse import Factor, Pattern, cholesky, lapack
from qmixed.solvers.normal.terms import Term


class Gram(NamedTuple):
    """Cross products: `XX` (P, P), which alone counts the copies; `ZX` (N, P); `ZZ`, by pair of terms."""

    XX: FloatArray
    ZX: FloatArray
    ZZ: list[FloatArray]

    def blend(self, factor: float, other: Gram, other_factor: float) -> Gram:
        """Return ``factor * self + other_factor * other``."""
        pairs = zip((self.XX, self.ZX, *self.ZZ), (other.XX, other.ZX, *other.ZZ), strict=True)
        XX, ZX, *ZZ = (factor * mine + other_factor * theirs for mine, theirs in pairs)
        return Gram(XX, ZX, ZZ)


class Response(NamedTuple):
    """Cross products with a response: `Xy` (P,) and `yy`, which count the copies; `Zy` (N,)."""

    Xy: FloatArray
    Zy: FloatArray
    yy: float


class Variances(NamedTuple):
    """Square roots of the relative variances.

    `root` is symmetric, with a diagonal block for each term; `smooths` has shape (s,).
    """

    root: FloatArray
    smooths: FloatArray = np.empty(0)

    def toward(self, other: Variances, step: float) -> Variances:
        """Move the share `step` of the way to `other`."""
        return Variances(*(mine + step * (theirs - mine) for mine, theirs in zip(self, other, strict=True)))


class Modes(NamedTuple):
    """Coefficients c, shape (P,), and effects u, shape (N,), laid out as in `Pattern`.

    `spherical`, shape (P + N,), holds both on the scale where their penalty is ``spherical @ spherical``.
    """

    coefficients: FloatArray
    effects: FloatArray
    spherical: FloatArray

    def toward(self, other: Modes, step: float) -> Modes:
        """Move the share `step` of the way to `other`."""
        return Modes(*(mine + step * (theirs - mine) for mine, theirs in zip(self, other, strict=True)))


@dataclass
class Problem:
    """The design of a mixed model. Its columns should be well scaled, since cross products lose digits.

    Attributes
    ----------
    X : ndarray, shape (n, P)
    terms : tuple of Term
    copies : ndarray, shape (n,)
        How many times each row's independent cluster counts; the same for all rows of any level.
    precisions : ndarray, shape (n,)
    membership : ndarray, shape (s, P)
        1 where a column belongs to the penalised part of a smooth, else 0.
    """

    X: FloatArray
    terms: tuple[Term, ...]
    copies: FloatArray
    precisions: FloatArray
    membership: FloatArray

    @classmethod
    def of(cls, X: FloatArray, terms: tuple[Term, ...], copies: FloatArray) -> Problem:
        """Return the problem with equal precisions and no smooths."""
        return cls(X, terms, copies, np.ones(len(X)), np.empty((0, X.shape[1])))

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.terms)

    @cached_property
    def effect_copies(self) -> FloatArray:
        """How many times each effect counts, shape (N,)."""
        copies = np.ones(self.pattern.size)
        if (self.copies != 1).any():
            for position, term in enumerate(self.terms):
                by_level = self.pattern.part(position, copies)
                by_level[0][term.codes] = self.copies
                by_level[1:] = by_level[0]
                if (by_level[0][term.codes] != self.copies).any():
                    raise InputError("Weights count copies of a cluster, so they cannot vary within a group.")
        return copies

    def level_copies(self, term: int) -> FloatArray:
        """Return how many times each level of a term counts."""
        return self.pattern.part(term, self.effect_copies)[0]

    @cached_property
    def n_rows(self) -> float:
        """The number of rows, with their copies."""
        return float(self.copies.sum())

    @cached_property
    def penalised(self) -> FloatArray:
        """1 for a penalised column, else 0; shape (P,)."""
        return self.membership.sum(axis=0)

    @cached_property
    def n_unpenalised(self) -> int:
        return int(np.count_nonzero(self.penalised == 0))

    @cached_property
    def gram(self) -> Gram:
        return self.gram_at(self.precisions)

    def gram_at(self, precisions: FloatArray) -> Gram:
        """Return the cross products for other precisions, shape (n,); rows with zero cost nothing."""
        rows, XX = np.flatnonzero(precisions != 0), np.zeros((self.X.shape[1],) * 2)
        for first in range(0, len(rows) if XX.size else 0, ROWS_PER_BLOCK):
            part = rows[first : first + ROWS_PER_BLOCK]
            block = self.X.take(part, axis=0)
            block *= np.sqrt(self.copies[part] * precisions[part])[:, None]
            XX += block.T @ block
        pattern, terms = self.pattern, self.terms
        return Gram(XX, pattern.products(terms, self.X, precisions), pattern.own_products(terms, precisions))

    def response(self, y: FloatArray) -> Response:
        """Return the cross products with `y`, shape (n,)."""
        weighted = self.copies * self.precisions * y
        Zy = self.pattern.products(self.terms, y[:, None], self.precisions)
        return Response(weighted @ self.X, Zy[:, 0], float(weighted @ y))

    def fitted(self, coefficients: FloatArray, effects: FloatArray) -> FloatArray:
        """Return ``X c + Z u``, shape (n,)."""
        values = self.X @ coefficients
        for position, term in enumerate(self.terms):
            for column, effect in zip(term.Z.T, self.pattern.part(position, effects), strict=True):
                part = effect.take(term.codes)
                values += np.multiply(part, column, out=part)
        return values

    def changed(
        self,
        *,
        X: FloatArray | None = None,
        terms: tuple[Term, ...] | None = None,
        precisions: FloatArray | None = None,
    ) -> Problem:
        """Return the problem with other columns or precisions. The factors stay, and so does the pattern."""
        problem = Problem(
            self.X if X is None else X,
            terms or self.terms,
            self.copies,
            self.precisions if precisions is None else precisions,
            self.membership,
        )
        problem.pattern, problem.effect_copies = self.pattern, self.effect_copies
        return problem

    def holding(self, columns: FloatArray) -> Problem:
        """Add a last smooth, the `columns` marked 1, which a variance of zero then holds at zero."""
        held = replace(self, membership=np.vstack((self.membership, columns)))
        held.pattern, held.gram = self.pattern, self.gram
        return held

    def without_effects(self) -> Problem:
        """Return the same problem with no random terms."""
        reduced = replace(self, terms=())
        reduced.pattern, reduced.gram = _NO_TERMS, Gram(self.gram.XX, self.gram.ZX[:0], [])
        return reduced


_NO_TERMS = Pattern(())


def _inverse(factor: FloatArray) -> FloatArray:
    half = lapack().dtrtri(factor, lower=True)[0] if len(factor) else factor
    return half.T @ half


class Equations:
    """The equations at given variances, with the effects eliminated.

    Attributes
    ----------
    scaling : ndarray, shape (Q, Q)
        F: the principal axes of each term's covariance, at their lengths.
    column_scaling : ndarray, shape (P,)
        The root of a penalised column's variance, and 1 for the others.
    factor : Factor
    reduced : ndarray, shape (N, P)
        ``inv(L) F' Z' W X``.
    XVX : ndarray, shape (P, P)
        ``X' inv(V) X``, for the covariance V of ``Z u + e``.
    information : ndarray, shape (P, P)
        That about ``c / column_scaling``, with the penalty.
    coefficient_cov : ndarray, shape (P, P)
        Relative covariance of c given the data.
    """

    def __init__(self, problem: Problem, variances: Variances, gram: Gram | None = None) -> None:
        self.problem, self.variances, self.gram = problem, variances, gram or problem.gram
        pattern, self.scaling = problem.pattern, variances.root.copy()
        for block in pattern.blocks:
            if block.stop - block.start > 1:
                # On these axes, a variance near zero keeps its digits beside a large one.
                lengths, axes = np.linalg.eigh(variances.root[block, block])
                self.scaling[block, block] = axes * lengths
        self.column_scaling = variances.smooths @ problem.membership + (1 - problem.penalised)
        both_sides = self.column_scaling[:, None] * self.column_scaling
        try:
            self.factor = Factor(pattern, self.gram.ZZ, self.scaling)
            self.reduced = self.factor.forward(pattern.multiply(self.scaling.T, self.gram.ZX))
            self._counted = self.reduced.T * problem.effect_copies
            self.XVX = self.gram.XX - self._counted @ self.reduced
            self.information = self.XVX * both_sides + np.diag(problem.penalised)
            self._border_factor = cholesky(self.information.copy())
        except np.linalg.LinAlgError:
            raise EstimationError(
                "The terms of the model cannot be told apart from each other or from the random effects, "
                "or they fit the response exactly. Remove some terms."
            ) from None
        self._border_inverse = _inverse(self._border_factor)
        self.coefficient_cov = self._border_inverse * both_sides

    def solve(self, response: Response) -> tuple[Modes, float]:
        """Return the modes, and the penalised sum of squares that they minimise."""
        problem, copies = self.problem, self.problem.effect_copies
        half = self.factor.forward(problem.pattern.multiply(self.scaling.T, response.Zy))
        XVy = response.Xy - self._counted @ half
        scaled = self._border_inverse @ (self.column_scaling * XVy)
        coefficients = self.column_scaling * scaled
        spherical = self.factor.backward(half - self.reduced @ coefficients)
        effects = problem.pattern.multiply(self.scaling, spherical)
        both = np.concatenate((scaled * problem.penalised, spherical * np.sqrt(copies)))
        return Modes(coefficients, effects, both), float(response.yy - copies @ half**2 - XVy @ coefficients)

    def solve_many(self, Xy: FloatArray, Zy: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return c, shape (P, k), and u, shape (N, k), for the cross products with k responses."""
        pattern = self.problem.pattern
        half = self.factor.forward(pattern.multiply(self.scaling.T, Zy))
        coefficients = self.coefficient_cov @ (Xy - self._counted @ half)
        return coefficients, pattern.multiply(
            self.scaling, self.factor.backward(half - self.reduced @ coefficients)
        )

    def log_determinant(self, restricted: bool) -> float:
        """Return ``log |I + F' G' W G F|`` for all random columns G; `restricted` adds the term of REML."""
        border = self._border_factor if restricted else self._penalised_factor
        return 2 * float(
            self.problem.effect_copies @ np.log(self.factor.diagonal) + np.log(border.diagonal()).sum()
        )

    def integrated_cov(self, restricted: bool) -> FloatArray:
        """Return the covariance of ``c / column_scaling``; unpenalised c are known unless `restricted`."""
        if restricted:
            return self._border_inverse
        cov = np.zeros_like(self.information)
        cov[self._penalised_block] = _inverse(self._penalised_factor)
        return cov

    @property
    def _penalised_block(self) -> tuple[np.ndarray, np.ndarray]:
        kept = np.flatnonzero(self.problem.penalised)
        return kept[:, None], kept

    @cached_property
    def _penalised_factor(self) -> FloatArray:
        return cholesky(self.information[self._penalised_block])

    def explained(self, by_column: FloatArray, by_effect: FloatArray) -> FloatArray:
        """Return ``D' (I - C) D``, (k, k), for the posterior covariance C of the spherical c and u.

        D is given in its two parts, of shapes (P, k) and (N, k); the second is overwritten.
        """
        copies = self.problem.effect_copies
        prior = by_column.T @ by_column + (by_effect.T * copies) @ by_effect
        half = self.factor.forward(by_effect)
        rest = by_column - self.column_scaling[:, None] * (self._counted @ half)
        return prior - (half.T * copies) @ half - rest.T @ self._border_inverse @ rest

    @cached_property
    def leverage(self) -> FloatArray:
        """How much the spherical effects fall as c rises, shape (N, P)."""
        return self.factor.backward(self.reduced.copy())

    @cached_property
    def influence(self) -> FloatArray:
        """The derivative, shape (P, P), of the fitted c by the true c; its trace counts freedom used."""
        return self.coefficient_cov @ self.XVX

    def effect_df(self, term: int = 0) -> FloatArray:
        """Return the degrees of freedom that the effects of each level of a term use, shape (levels,)."""
        blocks = self.factor.inverse_blocks(term)
        return len(blocks) - blocks.trace(axis1=0, axis2=2)

    def effect_cov(self, term: int = 0, *, known_coefficients: bool = True) -> FloatArray:
        """Return the relative covariance of each level's effects given the data, shape (levels, q, q)."""
        pattern = self.problem.pattern
        blocks, scaling = self.factor.inverse_blocks(term), self.scaling[(pattern.blocks[term],) * 2]
        if not known_coefficients:
            leverage = pattern.part(term, self.leverage)
            blocks = blocks + np.einsum("amp,bmp->amb", leverage @ self.coefficient_cov, leverage)
        scaled = np.dot(np.dot(scaling, blocks.reshape(len(blocks), -1)).reshape(-1, len(blocks)), scaling.T)
        return np.ascontiguousarray(scaled.reshape(blocks.shape).swapaxes(0, 1))
