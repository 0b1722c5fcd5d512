"""Weighted least squares, and the cross products behind it."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from qmixed.exceptions import EstimationError
from qmixed.records import FloatArray, Sample

ROWS_PER_BLOCK = 8192
_CELLS_PER_BLOCK = 2**19
#: A design with more cells than this is never copied whole for least squares.
LARGE_DESIGN = 2**22
_WELL_CONDITIONED = 1e-3
# A column is collinear with those before it if they leave less than this share of its length.
_COLLINEAR = 1e-11


def row_blocks(X: FloatArray) -> list[slice]:
    """Split the rows so that a working copy of a block is small beside a large `X`."""
    step = max(_CELLS_PER_BLOCK // max(X.shape[1], 1), 2 * X.shape[1])
    return [slice(first, first + step) for first in range(0, max(len(X), 1), step)]


def row_sums(X: FloatArray, factors: FloatArray) -> FloatArray:
    """Return ``X @ factors``, with the same digits for a row wherever it stands, which BLAS does not give."""
    return np.concatenate([(X[rows] * factors).sum(axis=1) for rows in row_blocks(X)])


def cross_products(X: FloatArray, weights: FloatArray) -> FloatArray:
    """Return ``X' diag(weights) X``, shape (p, p), without a weighted copy of all of `X`."""
    return reduce(np.add, ((X[rows].T * weights[rows]) @ X[rows] for rows in row_blocks(X)))


def weighted_least_squares(X: FloatArray, y: FloatArray, weights: FloatArray) -> FloatArray:
    """Return the coefficients, shape (p,); raise `EstimationError` if the columns are collinear."""
    if X.size > LARGE_DESIGN:
        factor = triangular_factor([X, y[:, None]], weights)
        return invert_factor(factor[:-1, :-1], "design", 1e-13) @ factor[:-1, -1]
    root = np.sqrt(weights)
    design = X * root[:, None]
    lengths = np.sqrt(np.einsum("ij,ij->j", design, design))
    design /= np.where(lengths > 0, lengths, 1)
    params, _, rank, _ = np.linalg.lstsq(design, y * root, rcond=1e-13)
    if rank < X.shape[1]:
        raise EstimationError("The columns of the design are collinear in this sample.")
    return params / lengths


def least_squares_start(sample: Sample) -> FloatArray:
    """Return the coefficients of the sample's own weighted least squares, shape (p,)."""
    return weighted_least_squares(sample.X, sample.y, sample.row_weights)


def least_squares_by_weights(sample: Sample, weights: FloatArray) -> FloatArray:
    """Return the coefficients, shape (fits, p), for each row of group `weights`, shape (fits, m)."""
    X, y = sample.X, sample.y
    if X.size > LARGE_DESIGN:
        return np.array([weighted_least_squares(X, y, np.repeat(row, sample.group_sizes)) for row in weights])
    weighted = np.repeat(weights, sample.group_sizes, axis=1)[:, None, :] * X.T
    lengths = np.sqrt(np.einsum("np,np->p", X, X))
    units = np.outer(lengths, lengths)
    inverse = np.linalg.inv(weighted @ X / units) / units
    params = inverse @ (weighted @ y[:, None])
    # One refinement wins back the digits that the normal equations lose.
    return (params + inverse @ (weighted @ (y[:, None] - X @ params)))[..., 0]


def orthonormaliser(X: FloatArray, weights: FloatArray) -> FloatArray:
    """Return T, shape (p, p), such that the columns of ``X @ T`` are orthonormal in the weights."""
    if X.size > LARGE_DESIGN:
        return np.linalg.inv(triangular_factor([X], weights) * np.sqrt(weights.sum()))
    return np.linalg.inv(np.linalg.qr(X * np.sqrt(weights)[:, None], mode="r"))


def triangular_factor(parts: Sequence[FloatArray], weights: FloatArray) -> FloatArray:
    """Return the triangular R with ``R' R`` the weighted mean cross product of the side-by-side `parts`.

    It works through the rows in blocks, and so copies none of the parts whole.
    """
    shares = weights / weights.sum()
    step = min(ROWS_PER_BLOCK, row_blocks(max(parts, key=np.size))[0].stop)
    blocks = [slice(first, first + step) for first in range(0, len(shares), step)]

    def columns(rows: slice) -> FloatArray:
        return parts[0][rows] if len(parts) == 1 else np.hstack([part[rows] for part in parts])

    gram = np.zeros((sum(part.shape[1] for part in parts),) * 2)
    with np.errstate(all="ignore"):
        for rows in blocks:
            block = columns(rows)
            gram += (block.T * shares[rows]) @ block
        sizes = np.sqrt(np.diag(gram))
        gram /= np.outer(sizes, sizes)
    if np.isfinite(gram).all() and np.linalg.eigvalsh(gram)[0] > _WELL_CONDITIONED:
        return np.linalg.cholesky(gram).T * sizes
    # Cross products lose twice the digits that the slower QR does.
    factor = np.zeros_like(gram)
    for rows in blocks:
        stacked = np.vstack((factor, columns(rows) * np.sqrt(shares[rows, None])))
        factor = np.asarray(np.linalg.qr(stacked, mode="r"))
    return factor * np.where(np.diag(factor) < 0, -1, 1)[:, None]


def invert_factor(factor: FloatArray, what: str, tolerance: float = _COLLINEAR) -> FloatArray:
    """Invert a `triangular_factor` of the `what`; raise `EstimationError` if its columns are collinear."""
    sizes = np.linalg.norm(factor, axis=0)
    if not (np.diag(factor) > tolerance * sizes).all():
        raise EstimationError(
            f"The columns of the {what} are collinear, zero or not finite in these rows, as when a rare "
            "level is absent."
        )
    return np.triu(np.linalg.inv(factor / sizes)) / sizes[:, None]


def sum_over_groups(weights: FloatArray, left: FloatArray, right: FloatArray) -> FloatArray:
    """Return the weighted sum of ``left[i].T @ right[i]`` for shapes (m, q, a) and (m, q, b)."""
    rows = left.shape[0] * left.shape[1]
    weighted = left * weights[:, None, None]
    return weighted.reshape(rows, left.shape[2]).T @ right.reshape(rows, right.shape[2])
