"""The best linear predictor of random effects."""

import numpy as np

from qmixed.covariance import symmetric_root
from qmixed.kernels.group_products import group_products
from qmixed.records import Effects, FloatArray, Sample


def best_linear_predictor(
    sample: Sample, Z: FloatArray, residuals: FloatArray, cov_re: FloatArray, error_variance: float
) -> Effects:
    """Predict u in ``residuals = Z u + error``, where the error has mean zero (Geraci 2014, equation 7).

    It works with a root of `cov_re`, which may be singular, and with (q, q) matrices only.
    """
    root = symmetric_root(cov_re)
    precision = root @ group_products(Z, Z, sample.group_offsets) @ root + error_variance * np.eye(len(root))
    shrinkage = root @ (1 / precision if len(root) == 1 else np.linalg.inv(precision)) @ root
    mean = np.einsum("mab,mb->ma", shrinkage, sample.group_sums(Z * residuals[:, None]))
    return Effects(mean, error_variance * shrinkage)
