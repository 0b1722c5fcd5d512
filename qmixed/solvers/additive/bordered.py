"""The mixed-model equations of an additive model, solved from cross-products.

The model is ``y = C c + Z u + e``. The columns C hold unpenalised terms and then, smooth by smooth,
terms with independent random coefficients; u differs by group. The matrix of the equations is block
diagonal, a block per group, with a dense border for c. Groups are eliminated one by one, so that time
and memory are linear in their number. All variances are relative to that of e.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmixed.exceptions import EstimationError
from qmixed.kernels.additive import bordered_products, effects_by_row, group_scores
from qmixed.records import FloatArray, IntArray
from qmixed.solvers.least_squares import ROWS_PER_BLOCK, sum_over_groups


@dataclass(frozen=True)
class Gram:
    """Cross-products: `CC` (P, P), summed with the group weights; `ZZ` (m, q, q); `ZC` (m, q, P)."""

    CC: FloatArray
    ZZ: FloatArray
    ZC: FloatArray

    def blend(self, factor: float, other: Gram, other_factor: float) -> Gram:
        """Return ``factor * self + other_factor * other``."""
        return Gram(
            factor * self.CC + other_factor * other.CC,
            factor * self.ZZ + other_factor * other.ZZ,
            factor * self.ZC + other_factor * other.ZC,
        )


@dataclass(frozen=True)
class Response:
    """Cross-products with a response: `Cy` (P,) and `yy`, summed with the group weights; `Zy` (m, q)."""

    Cy: FloatArray
    Zy: FloatArray
    yy: float


@dataclass(frozen=True)
class Variances:
    """Square roots of the relative variances: `root` (q, q), symmetric, of u; `smooths` (s,), of c."""

    root: FloatArray
    smooths: FloatArray

    def toward(self, other: Variances, step: float) -> Variances:
        """Move the share `step` of the way to `other`."""
        return Variances(
            self.root + step * (other.root - self.root), self.smooths + step * (other.smooths - self.smooths)
        )


@dataclass(frozen=True)
class Modes:
    """Coefficients c, shape (P,), and effects u, shape (m, q).

    `white` holds the same random quantities on the scale where the penalty is ``white @ white``.
    """

    coefficients: FloatArray
    effects: FloatArray
    white: FloatArray

    def toward(self, other: Modes, step: float) -> Modes:
        """Move the share `step` of the way to `other`."""
        return Modes(
            self.coefficients + step * (other.coefficients - self.coefficients),
            self.effects + step * (other.effects - self.effects),
            self.white + step * (other.white - self.white),
        )


@dataclass(frozen=True)
class Problem:
    """The design of an additive mixed model.

    Attributes
    ----------
    C : ndarray, shape (n, P)
    Z : ndarray, shape (n, q)
        q may be zero.
    offsets : ndarray of int64, shape (m + 1,)
    weights : ndarray, shape (m,)
    membership : ndarray, shape (s, P)
        1 where a column belongs to the penalised part of a smooth, else 0.
    structure : str
        Of the covariance of u.
    """

    C: FloatArray
    Z: FloatArray
    offsets: IntArray
    weights: FloatArray
    membership: FloatArray
    structure: str

    @cached_property
    def row_weights(self) -> FloatArray:
        return np.repeat(self.weights, np.diff(self.offsets))

    @cached_property
    def n_rows(self) -> float:
        """The number of rows, each counted with its weight."""
        return float(self.row_weights.sum())

    @cached_property
    def penalised(self) -> FloatArray:
        """1 for a penalised column, else 0; shape (P,)."""
        return self.membership.sum(axis=0)

    @cached_property
    def n_unpenalised(self) -> int:
        return int(np.count_nonzero(self.penalised == 0))

    @cached_property
    def gram(self) -> Gram:
        return self.gram_of(np.ones(len(self.C), dtype=bool))

    def gram_of(self, chosen: np.ndarray) -> Gram:
        """Return the cross-products of the rows where `chosen`, shape (n,), is true."""
        rows = np.flatnonzero(chosen)
        CC = np.zeros((self.C.shape[1],) * 2)
        for first in range(0, len(rows), ROWS_PER_BLOCK):
            part = rows[first : first + ROWS_PER_BLOCK]
            block = self.C.take(part, axis=0)
            block *= np.sqrt(self.row_weights[part])[:, None]
            CC += block.T @ block
        return Gram(CC, *bordered_products(self.C, self.Z, self.offsets, chosen.astype(float)))

    def response(self, y: FloatArray) -> Response:
        """Return the cross-products with `y`, shape (n,)."""
        weighted = self.row_weights * y
        return Response(weighted @ self.C, group_scores(self.Z, self.offsets, y), float(weighted @ y))

    def fitted(self, coefficients: FloatArray, effects: FloatArray) -> FloatArray:
        """Return ``C c + Z u``, shape (n,)."""
        return self.C @ coefficients + effects_by_row(self.Z, self.offsets, effects)

    def without_effects(self) -> Problem:
        """Return the same problem with no random effects by group."""
        reduced = Problem(
            self.C, np.empty((len(self.C), 0)), self.offsets, self.weights, self.membership, self.structure
        )
        reduced.__dict__["gram"] = Gram(self.gram.CC, self.gram.ZZ[:, :0, :0], self.gram.ZC[:, :0])
        return reduced

    def holding(self, columns: FloatArray) -> Problem:
        """Add a last block, the `columns` marked 1, which a variance of zero then holds at zero."""
        held = replace(self, membership=np.vstack((self.membership, columns)))
        held.__dict__["gram"] = self.gram
        return held


class Equations:
    """The mixed-model equations at given variances, with the groups eliminated.

    With ``V = I + Z Sigma Z'`` for a group:

    Attributes
    ----------
    discount : ndarray, shape (m, q, q)
        ``(I + Z'Z Sigma)^-1``, which turns ``Z' x`` into ``Z' V^-1 x``.
    effect_cov : ndarray, shape (m, q, q)
        Relative covariance of u given the data and c.
    ZVC : ndarray, shape (m, q, P)
    CVC : ndarray, shape (P, P)
    coefficient_cov : ndarray, shape (P, P)
        Relative covariance of c given the data.
    """

    def __init__(self, problem: Problem, gram: Gram, variances: Variances) -> None:
        self.problem, self.gram, self.variances = problem, gram, variances
        cov = variances.root @ variances.root
        self._blocks = np.eye(len(cov)) + gram.ZZ @ cov
        self.spread = variances.smooths @ problem.membership + (1 - problem.penalised)
        try:
            self.discount = np.linalg.inv(self._blocks)
            self.effect_cov = cov @ self.discount
            self.ZVC = self.discount @ gram.ZC
            self.CVC = gram.CC - sum_over_groups(problem.weights, gram.ZC, cov @ self.ZVC)
            self._border = self.CVC * np.outer(self.spread, self.spread) + np.diag(problem.penalised)
            self._border_factor = np.linalg.cholesky(self._border)
        except np.linalg.LinAlgError:
            raise EstimationError(
                "The terms of the model cannot be told apart from each other or from the random effects, "
                "or they fit the response exactly. Remove terms, or lower k."
            ) from None
        inverse_factor = np.linalg.inv(self._border_factor)
        self._border_inverse = inverse_factor.T @ inverse_factor
        self.coefficient_cov = self._border_inverse * np.outer(self.spread, self.spread)

    def log_determinant(self, restricted: bool) -> float:
        """Return ``log |I + Psi G'G|`` for the random columns G; `restricted` adds the term of REML."""
        groups = self.problem.weights @ np.linalg.slogdet(self._blocks)[1]
        if restricted:
            return float(groups + 2 * np.log(np.diag(self._border_factor)).sum())
        kept = np.flatnonzero(self.problem.penalised)
        return float(groups + np.linalg.slogdet(self._border[np.ix_(kept, kept)])[1])

    @cached_property
    def influence(self) -> FloatArray:
        """The derivative, shape (P, P), of the fitted c by the true c; its trace counts freedom used."""
        return self.coefficient_cov @ self.CVC

    @property
    def effect_df(self) -> FloatArray:
        """The degrees of freedom that each group's effects use, shape (m,)."""
        return np.einsum("mab,mab->m", self.effect_cov, self.gram.ZZ)

    def effect_errors(self) -> FloatArray:
        """Return `effect_cov` with the uncertainty about c added."""
        leverage = self.effect_cov @ self.gram.ZC
        return self.effect_cov + leverage @ self.coefficient_cov @ leverage.transpose(0, 2, 1)

    def solve(self, response: Response) -> tuple[Modes, FloatArray, float]:
        """Return the modes, ``Z' e`` for their residuals, shape (m, q), and the penalised sum of squares."""
        weights, root = self.problem.weights, self.variances.root
        ZVy = np.einsum("mab,mb->ma", self.discount, response.Zy)
        explained = (ZVy @ root @ root) * weights[:, None]
        CVy = response.Cy - np.einsum("ma,map->p", explained, self.gram.ZC)
        white_coefficients = self._border_inverse @ (self.spread * CVy)
        coefficients = self.spread * white_coefficients
        scores = ZVy - self.ZVC @ coefficients
        white_effects = scores @ root
        white = np.concatenate(
            (white_coefficients * self.problem.penalised, (white_effects * np.sqrt(weights)[:, None]).ravel())
        )
        squares = response.yy - np.vdot(explained, response.Zy) - CVy @ coefficients
        return Modes(coefficients, white_effects @ root, white), scores, float(squares)
