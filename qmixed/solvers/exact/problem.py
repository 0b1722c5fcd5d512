"""The exact likelihood as a function of one vector, on data brought to standard units.

The vector holds the fixed effects of an orthonormal design, the free entries of the symmetric root of the
effects' covariance, and the log scale. The root passes smoothly through a variance of zero, so the search
needs no constraints. Whatever the caller's units, the search sees the same numbers.
"""

from __future__ import annotations

import numpy as np

from qmixed import covariance
from qmixed.exceptions import EstimationError
from qmixed.records import FloatArray, Rows, Sample
from qmixed.solvers.exact.integrals import GroupIntegrals, Point
from qmixed.solvers.least_squares import ROWS_PER_BLOCK, triangular_factor

_COLLINEAR = 1e-11
_MOST_MEAN_WEIGHT = 20.0


def _independent(factor: FloatArray) -> bool:
    return bool((np.diag(factor) > _COLLINEAR * np.linalg.norm(factor, axis=0)).all())


def _inverse(factor: FloatArray) -> FloatArray:
    sizes = np.linalg.norm(factor, axis=0)
    return np.linalg.inv(factor / sizes) / sizes[:, None]


class StandardProblem:
    """One quantile of one sample, ready for a search.

    Attributes
    ----------
    sample : Sample
        In standard units: X is orthonormal, y is a least-squares residual of unit variance, and Z is as
        near to orthonormal as the structure allows.
    gram : ndarray, shape (p + 1, p + 1)
        The weighted cross products of X and y in those units.
    integrals : GroupIntegrals
    basis : ndarray, shape (k, q, q)
        The matrices that the root's parameters multiply.
    weight_unit : float
        What the weights were divided by, so that tolerances in log-likelihood keep their meaning.
    """

    def __init__(self, sample: Sample, tau: float, structure: str, effect_law: str) -> None:
        self.tau, self.structure, self.effect_law = tau, structure, effect_law
        self.p, self.q = p, q = sample.X.shape[1], sample.Z.shape[1]
        self.basis = covariance.basis(structure, q)
        mean_weight = float(sample.group_weights.mean())
        self.weight_unit = mean_weight / min(max(mean_weight, 1.0), _MOST_MEAN_WEIGHT)
        self.row_weights = np.repeat(sample.group_weights / self.weight_unit, sample.group_sizes)
        n = len(sample.y)

        # By columns, since products with a tall and narrow matrix are several times faster that way.
        columns = np.empty((p + 1, n))
        columns[:p], columns[p] = sample.X.T, sample.y
        factor = triangular_factor([columns.T], self.row_weights)
        if not np.isfinite(factor).all() or not _independent(factor[:p, :p]):
            raise EstimationError("The columns of the fixed effects are collinear, or not finite.")
        if not factor[p, p] > 1e-14 * np.linalg.norm(factor[:, p]):
            raise EstimationError("The fixed effects reproduce the response exactly, so it has no scale.")
        self._unit = float(factor[p, p])
        self._x_factor, self._x_inverse = factor[:p, :p], _inverse(factor[:p, :p])
        self._centre = self._x_inverse @ factor[:p, p]

        self._z_factor = triangular_factor([sample.Z], self.row_weights)
        sizes = np.linalg.norm(self._z_factor, axis=0)
        if structure == "pdDiag":
            self._z_factor = np.diag(sizes)
        elif structure != "pdSymm":
            self._z_factor = np.eye(q) * np.sqrt(np.mean(sizes**2))
        if not _independent(self._z_factor):
            raise EstimationError("A column of the random effects is zero, or collinear with the others.")
        self._z_inverse = _inverse(self._z_factor)

        self.gram = np.zeros((p + 1, p + 1))
        for start in range(0, n, ROWS_PER_BLOCK):
            block = columns[:, start : start + ROWS_PER_BLOCK]
            block[p] = (block[p] - self._centre @ block[:p]) / self._unit
            block[:p] = self._x_inverse.T @ block[:p]
            self.gram += (block * self.row_weights[start : start + ROWS_PER_BLOCK]) @ block.T
        Z = sample.Z @ self._z_inverse if q > 1 else sample.Z * self._z_inverse[0, 0]
        self.sample = Sample(
            columns[p],
            Rows(columns[:p].T, Z),
            np.asarray(sample.group_offsets, np.int64),
            sample.group_weights / self.weight_unit,
        )
        self.n_groups = float(self.sample.group_weights.sum())
        self.n_rows = float(self.sample.group_weights @ sample.group_sizes)
        self.integrals = GroupIntegrals(self.sample, tau, effect_law, q)
        self._flat_basis = self.basis.reshape(-1, q * q)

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

    def from_user(self, params: FloatArray, cov_re: FloatArray, scale: float) -> FloatArray:
        """Return the vector for parameters in the caller's units."""
        root = covariance.symmetric_root(self._z_factor @ cov_re @ self._z_factor.T / self._unit**2)
        return self.vector(
            Point(self._x_factor @ (params - self._centre) / self._unit, root, scale / self._unit)
        )

    def to_user(self, x: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """Return the fixed effects, the covariance of the effects and the scale in the caller's units."""
        point = self.point(x)
        root = self._unit * self._z_inverse @ point.root
        cov_re = covariance.project(self.structure, root @ root.T)
        return self._centre + self._unit * self._x_inverse @ point.params, cov_re, self._unit * point.scale

    def loglike_to_user(self, loglike: float) -> float:
        """Return a log-likelihood in the caller's units."""
        return float((loglike - self.n_rows * np.log(self._unit)) * self.weight_unit)

    def jacobian(self, x: FloatArray) -> FloatArray:
        """Differentiate the caller's fixed effects, lower triangle of the covariance and scale by `x`."""
        p, point = self.p, self.point(x)
        rows, columns = np.tril_indices(self.q)
        back = self._unit * self._z_inverse
        moves = back @ (self.basis @ point.root + point.root @ self.basis) @ back.T
        jacobian = np.zeros((p + len(rows) + 1, len(x)))
        jacobian[:p, :p] = self._unit * self._x_inverse
        jacobian[p:-1, p:-1] = moves[:, rows, columns].T
        jacobian[-1, -1] = self._unit * point.scale
        return jacobian

    def _by_vector(self, gradient: FloatArray) -> FloatArray:
        by_root = gradient[..., self.p : -1] @ self._flat_basis.T
        return np.concatenate([gradient[..., : self.p], by_root, gradient[..., -1:]], axis=-1)
