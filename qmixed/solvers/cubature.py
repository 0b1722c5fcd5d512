"""Cubature rules of growing size, for integrals over random effects.

The integrand is near a standard normal density, but has rounded kinks and exponential tails. Evenly spread
points stretched by a hyperbolic sine follow both far better than Gauss-Hermite nodes do. The constants were
chosen by measuring the error on simulated groups of 2 to 30 rows at quantiles from 0.02 to 0.9.
"""

from functools import cache

import numpy as np

from qmixed.kernels.lanes import WIDTH
from qmixed.records import DEFAULT_SEED, FloatArray


def rule_size(dimension: int, level: int) -> int:
    """Return about how many nodes the rule at `level`, counted from 0, has."""
    if dimension == 0:
        return 1
    if dimension == 1:
        return WIDTH * round(1.17 * 1.618**level)
    if dimension == 2:
        return round(37 * 2.2**level)
    return 2 ** (max(6, (2 * dimension * (dimension + 1)).bit_length()) + 2 * level)


@cache
def rule(dimension: int, level: int) -> FloatArray:
    """Return a rule's log weights and then its nodes, shape (batches, 1 + dimension, WIDTH).

    It integrates over all of space, is symmetric about zero, and is exact for a standard normal density
    times a cubic.
    """
    size = rule_size(dimension, level)
    if dimension == 1:
        nodes, volumes = _line(size)
    elif dimension == 2:
        nodes, volumes = _hexagonal_lattice(size)
    else:
        nodes, volumes = _sobol(dimension, size, DEFAULT_SEED + level)
    shares = volumes * np.exp(-0.5 * (nodes**2).sum(axis=1))
    shares /= shares.sum()
    nodes = nodes @ np.linalg.inv(np.linalg.cholesky((nodes.T * shares) @ nodes)).T
    log_weights = np.log(shares) + 0.5 * (nodes**2).sum(axis=1) + 0.5 * dimension * np.log(2 * np.pi)
    padding = np.zeros((-len(nodes) % WIDTH, 1 + dimension))
    padding[:, 0] = -1e4
    table = np.vstack([np.column_stack([log_weights, nodes]), padding])
    return np.ascontiguousarray(table.reshape(-1, WIDTH, 1 + dimension).swapaxes(1, 2))


def _line(size: int) -> tuple[FloatArray, FloatArray]:
    stretch, reach = 1.1, 1.9 * np.log(size) - 0.9
    even = np.linspace(-1, 1, size) * np.arcsinh(stretch * reach)
    return np.sinh(even)[:, None] / stretch, np.cosh(even)


def _hexagonal_lattice(size: int) -> tuple[FloatArray, FloatArray]:
    stretch, reach = 0.9, 1.1 * np.log(size)
    radius = np.sqrt(size * np.sqrt(0.75) / np.pi)
    steps = np.arange(-2 * int(radius), 2 * int(radius) + 1)
    # Turned a little, so that no row of points lies along an axis.
    points = (np.add.outer(steps, steps * np.exp(1j * np.pi / 3)) * np.exp(0.3j)).ravel()
    points = points[np.abs(points) < radius] * np.arcsinh(stretch * reach) / radius
    distance = np.maximum(np.abs(points), 1e-9)
    growth = np.sinh(distance) / distance
    points *= growth / stretch
    return np.column_stack([points.real, points.imag]), growth * np.cosh(distance)


def _sobol(dimension: int, size: int, seed: int) -> tuple[FloatArray, FloatArray]:
    from scipy.special import ndtri
    from scipy.stats import qmc

    stretch, spread = 0.3, 1.1
    normal = ndtri(qmc.Sobol(dimension, rng=seed).random(size // 2) + 2.0**-31)
    normal = np.concatenate([normal, -normal])
    volumes = (np.cosh(stretch * spread * normal) * np.exp(0.5 * normal**2)).prod(axis=1)
    return np.sinh(stretch * spread * normal) / stretch, volumes
