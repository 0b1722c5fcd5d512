"""The normal mixed model beside the quantile one: a start, and a cheap guess at the information."""

from __future__ import annotations

from functools import partial

import numpy as np

from qmixed import covariance, laplace
from qmixed.kernels.group_products import group_products
from qmixed.kernels.histogram import compressed_histogram
from qmixed.records import FloatArray
from qmixed.solvers.exact.integrals import Point
from qmixed.solvers.exact.problem import StandardProblem
from qmixed.solvers.least_squares import sum_over_groups

_MAX_EM_STEPS = 40
_BINS = 512
_LEAST_VARIANCE = 1e-12


def _times(left: FloatArray, right: FloatArray) -> FloatArray:
    """Multiply stacks of small matrices; with one effect, broadcasting is several times faster."""
    return left * right if left.shape[-1] == 1 else left @ right


class GaussianGuide:
    """The cross products of each group, from which the normal model's quantities follow without the rows."""

    def __init__(self, problem: StandardProblem) -> None:
        sample = problem.sample
        self._problem, self._weights = problem, sample.group_weights
        self._total = partial(sum_over_groups, self._weights)
        self._zz, self._zx, self._zy = (
            group_products(sample.Z, other, sample.group_offsets)
            for other in (sample.Z, sample.X, sample.y[:, None])
        )

    def start(self) -> FloatArray:
        """Return a starting vector: a few EM steps, then the residuals' quantile and mean check loss."""
        problem, q = self._problem, self._problem.q
        sample, n = problem.sample, problem.n_rows
        root, variance = np.eye(q) * np.sqrt(0.5 / q), 0.5
        for _ in range(_MAX_EM_STEPS):
            shrinkage = self._shrinkage(root, variance)
            shrunk_zx = _times(shrinkage, self._zx)
            params = np.linalg.solve(
                self._fixed_products(shrunk_zx),
                problem.gram[:-1, -1] - self._total(shrunk_zx, self._zy)[:, 0],
            )
            z_residuals = self._zy - (self._zx.reshape(shrinkage[..., 0].size, -1) @ params).reshape(-1, q, 1)
            effects = _times(shrinkage, z_residuals)
            transposed = effects.swapaxes(1, 2)
            moments = self._total(transposed, transposed) + variance * np.tensordot(
                self._weights, shrinkage, 1
            )
            root = covariance.symmetric_root(
                covariance.project(problem.structure, moments / problem.n_groups)
            )
            explained = self._total(effects, 2 * z_residuals - _times(self._zz, effects)).item()
            spent = np.trace(self._total(shrinkage, self._zz))
            previous, contrast = variance, np.append(-params, 1.0)
            variance = max((contrast @ problem.gram @ contrast - explained) / (n - spent), _LEAST_VARIANCE)
            if abs(np.log(variance / previous)) < 0.1:
                break

        fitted_effects = np.einsum(
            "ij,ij->i", sample.Z, np.repeat(effects[..., 0], sample.group_sizes, axis=0)
        )
        # Predicted effects absorb part of the errors, which leaves the residuals too small.
        residuals = (sample.y - sample.X @ params - fitted_effects) * np.sqrt(n / (n - spent))
        weights = problem.row_weights
        shift = rough_quantile(residuals, weights, problem.tau)
        scale = float(weights @ laplace.check_loss(residuals - shift, problem.tau)) / n
        shifted = shift * (weights @ sample.X) / n
        shifted += params
        return problem.vector(Point(shifted, root, max(scale, 0.01 * np.sqrt(variance))))

    def information(self, x: FloatArray) -> FloatArray:
        """Return a positive definite guess at the Hessian of the negative log-likelihood at `x`."""
        problem, p = self._problem, self._problem.p
        root, variance = self._normal_parameters(x)
        shrinkage = self._shrinkage(root, variance)
        information = np.zeros((len(x), len(x)))
        information[:p, :p] = self._fixed_products(_times(shrinkage, self._zx)) / variance

        shrunk_zz = _times(shrinkage, self._zz)
        precisions = ((self._zz - _times(self._zz, shrunk_zz)) / variance).reshape(len(self._zz), 1, -1)
        fourth = self._total(precisions, precisions).reshape((problem.q,) * 4)
        moves = problem.basis @ root + root @ problem.basis
        by_root = 0.5 * np.tensordot(np.tensordot(moves, fourth, ([1, 2], [1, 2])), moves, ([1, 2], [1, 2]))
        # The information vanishes with the root, where the curvature does not.
        floor = 1 / (np.sum(root**2) / problem.q + variance * problem.n_groups / problem.n_rows)
        information[p:-1, p:-1] = by_root + np.eye(len(moves)) * (floor + 1e-10 * np.trace(by_root))
        information[-1, -1] = max(problem.n_rows - np.trace(self._total(shrinkage, self._zz)), 1.0)
        return information

    def group_information(self, x: FloatArray, groups: slice) -> FloatArray:
        """Return the unweighted share of some groups in the fixed effects' block, shape (groups, p, p)."""
        sample = self._problem.sample
        root, variance = self._normal_parameters(x)
        offsets = sample.group_offsets[groups.start : groups.stop + 1]
        zx = self._zx[groups]
        absorbed = _times(zx.swapaxes(1, 2), _times(self._shrinkage(root, variance, groups), zx))
        return (group_products(sample.X, sample.X, offsets) - absorbed) / variance

    def _normal_parameters(self, x: FloatArray) -> tuple[FloatArray, float]:
        """Return the root, and the variance at which a normal row tells as much about its location."""
        point, tau = self._problem.point(x), self._problem.tau
        return point.root, max(point.scale**2 / (tau * (1 - tau)), _LEAST_VARIANCE * np.sum(point.root**2))

    def _shrinkage(self, root: FloatArray, variance: float, groups: slice = slice(None)) -> FloatArray:
        """Return each group's posterior covariance of the effects over the error variance, (m, q, q)."""
        if len(root) == 1:
            return root**2 / (root**2 * self._zz[groups] + variance)
        both_sides = np.kron(root, root)
        shape = self._zz[groups].shape
        precision = (self._zz[groups].reshape(-1, root.size) @ both_sides).reshape(shape)
        inverse = np.linalg.inv(precision + variance * np.eye(len(root)))
        return (inverse.reshape(-1, root.size) @ both_sides).reshape(shape)

    def _fixed_products(self, shrunk_zx: FloatArray) -> FloatArray:
        # The small excess outweighs rounding in the difference.
        return (1 + 1e-13) * self._problem.gram[:-1, :-1] - self._total(self._zx, shrunk_zx)


def rough_quantile(values: FloatArray, weights: FloatArray, tau: float) -> float:
    """Return a weighted quantile from a histogram: it needs no sort, and ties do not make it jump."""
    total = weights.sum()
    centre = weights @ values / total
    spread = weights @ np.abs(values - centre) / total + 1e-300
    mass = np.zeros(_BINS + 1)
    compressed_histogram(values, weights, centre, spread, mass)
    cumulative = np.cumsum(mass / total + 1e-6)
    found = np.interp(tau * cumulative[-1], cumulative, np.arange(_BINS + 1) + 0.5) * 2 / _BINS - 1
    found = min(max(found, -0.99), 0.99)
    return float(centre + spread * found / (1 - abs(found)))
