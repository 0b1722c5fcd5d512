"""Moments of a normal tail, without underflow or cancellation however far out it begins."""

import math

import numpy as np

from qmixed.kernels.jit import kernel
from qmixed.records import FloatArray

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_INTERVALS = 32


def _remainder(x: FloatArray) -> FloatArray:
    """Return K in Laplace's continued fraction for Mills' ratio, ``1 / (x + 1 / (x + K))``."""
    fraction = np.zeros_like(x)
    for depth in range(400, 1, -1):
        fraction = depth / (x + fraction)
    # The fraction converges slowly near zero, where the direct formula loses no digits.
    near = x < 1.25
    mills = np.array([math.erfc(v / math.sqrt(2)) * math.exp(v * v / 2) for v in x[near]])
    fraction[near] = 1 / (1 / (mills * math.sqrt(math.pi / 2)) - x[near]) - x[near]
    return fraction


def _polynomial_table() -> FloatArray:
    """Interpolate K / u, where u = 4 / (4 + x), by a polynomial of degree 7 on each interval of u."""
    nodes = np.cos(np.pi * (np.arange(8) + 0.5) / 8) / 2
    u = ((np.arange(_INTERVALS)[:, None] + 0.5 + nodes) / _INTERVALS).ravel()
    values = (_remainder(4 / u - 4) / u).reshape(_INTERVALS, 8)
    return np.ascontiguousarray(np.linalg.solve(np.vander(nodes, increasing=True), values.T).T)


_TABLE = _polynomial_table()


@kernel
def tail_moments(x: float) -> tuple[float, float, float]:
    """Return the integrals of ``u**k * exp(-x u - u**2 / 2)`` over u > 0 for k = 0, 1, 2.

    `x` must not be negative. The first integral is Mills' ratio, ``(1 - Phi(x)) / phi(x)``.
    """
    u = 4.0 / (4.0 + x)
    position = u * _INTERVALS
    # Written so that NaN also picks an interval inside the table.
    i = int(position) if 0.0 <= position < _INTERVALS else _INTERVALS - 1
    t = position - (i + 0.5)
    t2 = t * t
    low = (_TABLE[i, 0] + _TABLE[i, 1] * t) + t2 * (_TABLE[i, 2] + _TABLE[i, 3] * t)
    high = (_TABLE[i, 4] + _TABLE[i, 5] * t) + t2 * (_TABLE[i, 6] + _TABLE[i, 7] * t)
    remainder = u * (low + (t2 * t2) * high)
    first = 1.0 / (x * (x + remainder) + 1.0)
    return (x + remainder) * first, first, remainder * first
