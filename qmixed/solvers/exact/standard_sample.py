"""A sample in standard units, with the normal mixed model that gives `exact` its start."""

from __future__ import annotations

import weakref
from functools import cached_property

import numpy as np

from qmixed.exceptions import EstimationError
from qmixed.kernels.group_products import group_products
from qmixed.records import FloatArray, Rows, Sample
from qmixed.solvers.least_squares import ROWS_PER_BLOCK, invert_factor, triangular_factor
from qmixed.solvers.normal.equations import Gram, Problem, Response, Variances
from qmixed.solvers.normal.search import fit_normal, solve_normal
from qmixed.solvers.normal.terms import Term, effects_factor

# Larger weights are scaled down, so that tolerances in log-likelihood keep their meaning.
_MOST_MEAN_WEIGHT = 20.0
# The deviance per group that the start may leave, since the normal model is only a rough guide.
_START_TOLERANCE = 0.01
# A sample of at most this many rows times columns, some 30 MB in all, is kept for the next call.
_MOST_KEPT = 1_000_000


class StandardSample:
    """What the quantiles of a sample share.

    Attributes
    ----------
    sample : Sample
        X is orthonormal, y is a least-squares residual of unit variance, and Z is as near to orthonormal as
        the structure allows.
    unit, centre, x_factor, x_inverse, z_factor, z_inverse
        The response's unit, its least-squares coefficients, and the triangular changes of X and Z.
    weight_unit : float
        What the weights were divided by.
    """

    def __init__(self, sample: Sample, structure: str) -> None:
        self.structure, (n, p) = structure, sample.X.shape
        mean_weight = float(sample.group_weights.mean())
        self.weight_unit = mean_weight / min(max(mean_weight, 1.0), _MOST_MEAN_WEIGHT)
        self.row_weights = np.repeat(sample.group_weights / self.weight_unit, sample.group_sizes)

        # By columns, since products with a tall and narrow matrix are several times faster that way.
        columns = np.empty((p + 1, n))
        columns[:p], columns[p] = sample.X.T, sample.y
        factor = triangular_factor([columns.T], self.row_weights)
        self.x_factor, self.x_inverse = factor[:p, :p], invert_factor(factor[:p, :p], "fixed effects")
        if not factor[p, p] > 1e-14 * np.linalg.norm(factor[:, p]):
            raise EstimationError("The fixed effects reproduce the response exactly, so it has no scale.")
        self.unit, self.centre = float(factor[p, p]), self.x_inverse @ factor[:p, p]
        self.z_factor = effects_factor(sample.Z, self.row_weights, structure)
        self.z_inverse = invert_factor(self.z_factor, "random effects")

        self._gram = np.zeros((p + 1, p + 1))
        for start in range(0, n, ROWS_PER_BLOCK):
            block = columns[:, start : start + ROWS_PER_BLOCK]
            block[p] = (block[p] - self.centre @ block[:p]) / self.unit
            block[:p] = self.x_inverse.T @ block[:p]
            self._gram += (block * self.row_weights[start : start + ROWS_PER_BLOCK]) @ block.T
        Z = sample.Z @ self.z_inverse if len(self.z_inverse) > 1 else sample.Z * self.z_inverse[0, 0]
        offsets = np.asarray(sample.group_offsets, np.int64)
        self.sample = Sample(
            columns[p], Rows(columns[:p].T, Z), offsets, sample.group_weights / self.weight_unit
        )

    @cached_property
    def constant(self) -> FloatArray:
        """The coefficients of X that come nearest to a column of ones."""
        return self.row_weights @ self.sample.X / self.row_weights.sum()

    @cached_property
    def normal(self) -> Problem:
        """The normal mixed model with the same columns."""
        sample, p = self.sample, len(self.centre)
        term = Term(sample.group_codes, sample.Z, sample.n_groups, self.structure)
        problem = Problem.of(sample.X, (term,), self.row_weights)
        ZX = self._by_group(sample.X).reshape(term.q * term.n_levels, p)
        # The small excess outweighs rounding where the effects all but absorb a column.
        problem.gram = Gram((1 + 1e-13) * self._gram[:p, :p], ZX, [self._by_group(sample.Z)])
        return problem

    @cached_property
    def normal_start(self) -> tuple[FloatArray, FloatArray, FloatArray, float]:
        """The normal model's fixed effects, root of the effects' covariance, residuals and error SD."""
        problem, y, weights = self.normal, self.sample.y, self.sample.group_weights
        response = Response(self._gram[-1, :-1], self._by_group(y[:, None]).ravel(), self._gram[-1, -1])
        start = _by_moments(problem, response)
        if self.sample.Z.shape[1] == 1 and np.ptp(problem.gram.ZZ[0]) == 0:
            # For one effect in groups that are all alike, the moments are near the maximum already.
            fit = solve_normal(problem, response, start, restricted=False)
        else:
            fit = fit_normal(problem, response, start, _START_TOLERANCE * weights.sum(), restricted=False)
        # Predicted effects absorb part of the errors, which leaves the residuals too small.
        inflation = np.sqrt(fit.df / (fit.df - weights @ fit.equations.effect_df()))
        residuals = problem.fitted(*fit.modes[:2])
        residuals -= y
        residuals *= -inflation
        deviation = float(np.sqrt(fit.dispersion))
        return fit.modes.coefficients, deviation * fit.variances.root, residuals, deviation

    def _by_group(self, columns: FloatArray) -> FloatArray:
        """Return the products with Z as the core lays them out; sorted rows make this the quicker way."""
        return np.ascontiguousarray(
            group_products(self.sample.Z, columns, self.sample.group_offsets).swapaxes(0, 1)
        )


def _by_moments(problem: Problem, response: Response) -> Variances:
    """Match the squares of ``Z' y`` and of y, whose variance is one, with one variance for all effects."""
    ZZ, weights = problem.gram.ZZ[0], problem.level_copies(0)
    q, total = len(ZZ), len(ZZ) * problem.n_rows
    spread = np.einsum("amb,amb->m", ZZ, ZZ) @ weights - q * total
    share = q * (problem.effect_copies @ response.Zy**2 - total) / spread if spread > 0 else 0.5
    share = min(max(share, 0.01), 0.99)
    return Variances(np.eye(q) * np.sqrt(share / (1 - share) / q))


_kept: list[tuple[weakref.ref[Sample], StandardSample]] = []


def standardise(sample: Sample, structure: str) -> StandardSample:
    """Return the sample in standard units. The latest is kept, for its other quantiles and its sandwich."""
    for source, standard in _kept[:]:
        if source() is sample and standard.structure == structure:
            return standard
    standard = StandardSample(sample, structure)
    if sample.X.size + sample.Z.size <= _MOST_KEPT:
        _kept[:] = [(weakref.ref(sample, lambda _: _kept.clear()), standard)]
    return standard
