"""The exact likelihood as a function of one vector, on data brought to standard units.

The vector holds the fixed effects of an orthonormal design, the free entries of the symmetric root of the
effects' covariance, and the log scale. The root passes smoothly through a variance of zero, so the search
needs no constraints. Whatever the caller's units, the search sees the same numbers.
"""

from __future__ import annotations

import numpy as np

from qmixed import covariance
from qmixed.records import FloatArray, Sample
from qmixed.solvers.exact.integrals import GroupIntegrals, Point
from qmixed.solvers.exact.standard_sample import standardise
from qmixed.solvers.least_squares import sum_over_groups
from qmixed.solvers.normal.equations import Equations, Variances

# As a share of the effects' variances. Below it the mixed-model equations have no digits left.
_LEAST_ERROR_VARIANCE = 1e-12


class StandardProblem:
    """One quantile of one sample, ready for a search.

    Attributes
    ----------
    standard : StandardSample
    sample : Sample
        In standard units.
    integrals : GroupIntegrals
    basis : ndarray, shape (k, q, q)
        The matrices that the root's parameters multiply.
    """

    def __init__(self, sample: Sample, tau: float, structure: str, effect_law: str) -> None:
        self.tau, self.structure, self.effect_law = tau, structure, effect_law
        self.p, self.q = sample.X.shape[1], sample.Z.shape[1]
        self.basis = covariance.basis(structure, self.q)
        self.standard = standardise(sample, structure)
        self.sample, self.row_weights = self.standard.sample, self.standard.row_weights
        self.n_groups = float(self.sample.group_weights.sum())
        self.n_rows = float(self.sample.group_weights @ sample.group_sizes)
        self.integrals = GroupIntegrals(self.sample, tau, effect_law, self.q)
        self._flat_basis = self.basis.reshape(len(self.basis), -1)

    def point(self, x: FloatArray) -> Point:
        """Unpack the vector."""
        root = (x[self.p : -1] @ self._flat_basis).reshape(self.q, self.q)
        return Point(x[: self.p], root, float(np.exp(x[-1])))

    def vector(self, point: Point) -> FloatArray:
        """Pack the parameters; the root must be symmetric."""
        root = covariance.to_parameters(self.structure, point.root)
        return np.concatenate([point.params, root, [np.log(point.scale)]])

    def objective(self, x: FloatArray, level: int) -> tuple[float, FloatArray]:
        """Return the negative log-likelihood and its gradient."""
        value, gradient = self.integrals.total(self.point(x), level)
        return -value, -self._by_vector(gradient)

    def scores(self, x: FloatArray, level: int) -> FloatArray:
        """Return the gradient of each group's log-likelihood, shape (m, len(x))."""
        return self._by_vector(self.integrals.scores(self.point(x), level))

    def normal_equations(self, x: FloatArray) -> tuple[Equations, float]:
        """Return the normal model whose rows tell as much about their location, and its error variance."""
        _, root, scale = self.point(x)
        variance = max(scale**2 / (self.tau * (1 - self.tau)), _LEAST_ERROR_VARIANCE * np.sum(root**2))
        return Equations(self.standard.normal, Variances(root / np.sqrt(variance))), variance

    def information(self, x: FloatArray) -> FloatArray:
        """Return that model's expected information: a positive definite guess at the objective's Hessian."""
        p, q, root, weights = self.p, self.q, self.point(x).root, self.sample.group_weights
        equations, variance = self.normal_equations(x)
        information = np.zeros((len(x), len(x)))
        information[:p, :p] = equations.XVX / variance

        ZZ, cov = equations.gram.ZZ[0].swapaxes(0, 1), equations.effect_cov()
        precisions = ((ZZ - (ZZ * cov * ZZ if q == 1 else ZZ @ cov @ ZZ)) / variance).reshape(len(ZZ), 1, -1)
        fourth = sum_over_groups(weights, precisions, precisions).reshape((q,) * 4)
        moves = self.basis @ root + root @ self.basis
        by_root = 0.5 * np.tensordot(np.tensordot(moves, fourth, ([1, 2], [1, 2])), moves, ([1, 2], [1, 2]))
        # The information vanishes with the root, where the curvature does not.
        floor = 1 / (np.sum(root**2) / q + variance * self.n_groups / self.n_rows)
        information[p:-1, p:-1] = by_root + np.eye(len(moves)) * (floor + 1e-10 * np.trace(by_root))
        information[-1, -1] = max(self.n_rows - float(weights @ equations.effect_df()), 1.0)
        return information

    def from_user(self, params: FloatArray, cov_re: FloatArray, scale: float) -> FloatArray:
        """Return the vector for parameters in the caller's units."""
        units = self.standard
        root = covariance.symmetric_root(units.z_factor @ cov_re @ units.z_factor.T / units.unit**2)
        return self.vector(
            Point(units.x_factor @ (params - units.centre) / units.unit, root, scale / units.unit)
        )

    def to_user(self, x: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Return the fixed effects, the covariance of the effects and the scale in the caller's units."""
        point, units = self.point(x), self.standard
        root = units.unit * units.z_inverse @ point.root
        cov_re = covariance.project(self.structure, root @ root.T)
        return units.centre + units.unit * units.x_inverse @ point.params, cov_re, units.unit * point.scale

    def loglike_to_user(self, loglike: float) -> float:
        """Return a log-likelihood in the caller's units."""
        return float((loglike - self.n_rows * np.log(self.standard.unit)) * self.standard.weight_unit)

    def jacobian(self, x: FloatArray) -> FloatArray:
        """Differentiate the caller's fixed effects, lower triangle of the covariance and scale by `x`."""
        p, point, units = self.p, self.point(x), self.standard
        rows, columns = np.tril_indices(self.q)
        back = units.unit * units.z_inverse
        moves = back @ (self.basis @ point.root + point.root @ self.basis) @ back.T
        jacobian = np.zeros((p + len(rows) + 1, len(x)))
        jacobian[:p, :p] = units.unit * units.x_inverse
        jacobian[p:-1, p:-1] = moves[:, rows, columns].T
        jacobian[-1, -1] = units.unit * point.scale
        return jacobian

    def _by_vector(self, gradient: FloatArray) -> FloatArray:
        by_root = gradient[..., self.p : -1] @ self._flat_basis.T
        return np.concatenate([gradient[..., : self.p], by_root, gradient[..., -1:]], axis=-1)
