"""Linear algebra on a small matrix for each group. With one effect, plain arithmetic is far faster."""

import numpy as np

from qmixed.records import FloatArray


def times(left: FloatArray, right: FloatArray) -> FloatArray:
    return left * right if left.shape[-1] == 1 else left @ right


def cholesky(matrices: FloatArray) -> FloatArray:
    return np.sqrt(matrices) if matrices.shape[-1] <= 1 else np.asarray(np.linalg.cholesky(matrices), float)


def inverse(matrices: FloatArray) -> FloatArray:
    return 1 / matrices if matrices.shape[-1] <= 1 else np.asarray(np.linalg.inv(matrices), float)


def pseudo_inverse(matrices: FloatArray, tolerance: float) -> FloatArray:
    """Invert symmetric matrices along the axes whose eigenvalues exceed this share of the largest."""
    if matrices.shape[-1] == 1:
        return matrices / (matrices**2 + 1e-200)
    return np.asarray(np.linalg.pinv(matrices, tolerance, hermitian=True), float)


def symmetric_roots(covs: FloatArray) -> FloatArray:
    """Return the roots, with negative eigenvalues taken as zero."""
    if covs.shape[-1] == 1:
        return np.sqrt(np.maximum(covs, 0))
    values, vectors = np.linalg.eigh(covs)
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
