"""Covariance structures of the random effects: nlme's four, and unrestricted diagonal blocks as in lme4.

Each is a linear space of symmetric matrices that is closed under squaring and square roots, so one basis
describes both a covariance matrix and its symmetric root.
"""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate, pairwise

import numpy as np

from qmixed.records import FloatArray

STRUCTURES = ("pdIdent", "pdDiag", "pdCompSymm", "pdSymm")
#: One of `STRUCTURES`, or the sizes of the blocks.
Structure = str | tuple[int, ...]


def consecutive(sizes: Sequence[int]) -> list[slice]:
    """Return slices of these sizes, one after another from zero."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def block_diagonal(matrices: Sequence[FloatArray]) -> FloatArray:
    """Put square matrices along a diagonal."""
    sizes = [len(matrix) for matrix in matrices]
    joined = np.zeros((sum(sizes),) * 2)
    for block, matrix in zip(consecutive(sizes), matrices, strict=True):
        joined[block, block] = matrix
    return joined


@cache
def joint_basis(blocks: tuple[tuple[Structure, int], ...]) -> FloatArray:
    """Return the `basis` of a block-diagonal matrix, from the structure and size of each block."""
    parts, sizes = [basis(*block) for block in blocks], [q for _, q in blocks]
    matrices = np.zeros((sum(map(len, parts)), sum(sizes), sum(sizes)))
    places = zip(consecutive([len(part) for part in parts]), consecutive(sizes), strict=True)
    for part, (own, block) in zip(parts, places, strict=True):
        matrices[own, block, block] = part
    matrices.flags.writeable = False
    return matrices


@cache
def basis(structure: Structure, q: int) -> FloatArray:
    """Return the 0/1 matrices, shape (k, q, q), that the k free parameters multiply, in R's order."""
    if not isinstance(structure, str):
        return joint_basis(tuple(("pdSymm", size) for size in structure))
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


def n_parameters(structure: Structure, q: int) -> int:
    """Count the free parameters."""
    return len(basis(structure, q))


def to_matrix(structure: Structure, theta: FloatArray, q: int) -> FloatArray:
    """Build the symmetric (q, q) matrix that has the free parameters `theta`, or a stack of them."""
    return (theta @ basis(structure, q).reshape(-1, q * q)).reshape(*np.shape(theta)[:-1], q, q)


def to_parameters(structure: Structure, matrix: FloatArray) -> FloatArray:
    """Return the free parameters of the structured matrix nearest to `matrix`, or to each of a stack."""
    matrices = basis(structure, matrix.shape[-1])
    return np.einsum("kij,...ij->...k", matrices, matrix) / matrices.sum(axis=(1, 2))


def project(structure: Structure, matrix: FloatArray) -> FloatArray:
    """Return the structured matrix nearest to `matrix`; for second moments this is the normal M step."""
    return to_matrix(structure, to_parameters(structure, matrix), matrix.shape[-1])


def symmetric_root(matrix: FloatArray) -> FloatArray:
    """Return the positive semi-definite S with ``S @ S == matrix``; negative eigenvalues count as zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def transformed(transform: FloatArray, cov: FloatArray) -> FloatArray:
    """Return ``transform @ cov @ transform.T``, exactly symmetric, for a matrix or a stack of them."""
    moved = transform**2 * cov if transform.size == 1 else transform @ cov @ transform.T
    return (moved + moved.swapaxes(-1, -2)) / 2


def correlation(matrix: FloatArray) -> FloatArray:
    """Turn a covariance matrix into correlations, NaN where a variance is zero."""
    deviations = np.sqrt(np.maximum(np.diag(matrix), 0))
    deviations = np.where(deviations > 0, deviations, np.nan)
    return np.clip(matrix / np.outer(deviations, deviations), -1, 1)
