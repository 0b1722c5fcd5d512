"""The four covariance structures of the random effects, named as in nlme.

Each is a linear space of symmetric matrices that is closed under squaring and square roots, so one basis
describes both a covariance matrix and its symmetric root.
"""

from functools import cache

import numpy as np

from qmixed.records import FloatArray

STRUCTURES = ("pdIdent", "pdDiag", "pdCompSymm", "pdSymm")


@cache
def basis(structure: str, q: int) -> FloatArray:
    """Return the 0/1 matrices, shape (k, q, q), that the k free parameters multiply, in R's order."""
    identity = np.eye(q)
    if structure == "pdIdent" or q == 1:
        matrices = identity[None]
    elif structure == "pdDiag":
        matrices = identity[:, :, None] * identity[:, None, :]
    elif structure == "pdCompSymm":
        matrices = np.stack([identity, 1 - identity])
    else:
        columns, rows = np.triu_indices(q)
        matrices = np.zeros((len(rows), q, q))
        position = np.arange(len(rows))
        matrices[position, rows, columns] = matrices[position, columns, rows] = 1
    matrices.flags.writeable = False
    return matrices


def n_parameters(structure: str, q: int) -> int:
    """Count the free parameters."""
    return len(basis(structure, q))


def to_matrix(structure: str, theta: FloatArray, q: int) -> FloatArray:
    """Build the symmetric (q, q) matrix that has the free parameters `theta`, or a stack of them."""
    return (theta @ basis(structure, q).reshape(-1, q * q)).reshape(*np.shape(theta)[:-1], q, q)


def to_parameters(structure: str, matrix: FloatArray) -> FloatArray:
    """Return the free parameters of the structured matrix nearest to `matrix`."""
    matrices = basis(structure, len(matrix))
    return np.einsum("kij,ij->k", matrices, matrix) / matrices.sum(axis=(1, 2))


def project(structure: str, matrix: FloatArray) -> FloatArray:
    """Return the structured matrix nearest to `matrix`; for second moments this is the normal M step."""
    return to_matrix(structure, to_parameters(structure, matrix), len(matrix))


def symmetric_root(matrix: FloatArray) -> FloatArray:
    """Return the positive semi-definite S with ``S @ S == matrix``; negative eigenvalues count as zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def correlation(matrix: FloatArray) -> FloatArray:
    """Turn a covariance matrix into correlations, NaN where a variance is zero."""
    deviations = np.sqrt(np.maximum(np.diag(matrix), 0))
    deviations = np.where(deviations > 0, deviations, np.nan)
    return np.clip(matrix / np.outer(deviations, deviations), -1, 1)
