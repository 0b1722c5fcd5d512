"""Moments of a normal tail, without underflow or cancellation however far out it begins."""

import math

import numpy as np
from numpy.polynomial import chebyshev

from qmixed.kernels.jit import vector_kernel
from qmixed.records import FloatArray

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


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


def _polynomial() -> FloatArray:
    """Approximate K / u, where u = 4 / (4 + x), in powers of 2 u - 1; four coefficients to a row."""
    t = np.asarray(chebyshev.chebpts1(128), float)
    # Far more points than terms average out the rounding in the values.
    series = chebyshev.chebfit(t, _remainder(8 / (t + 1) - 4) * 2 / (t + 1), 27)
    return np.asarray(chebyshev.cheb2poly(series), float).reshape(-1, 4)


_TERMS = _polynomial()


@vector_kernel
def tail_moments(x: float) -> tuple[float, float, float]:
    """Return the integrals of ``u**k * exp(-x u - u**2 / 2)`` over u > 0 for k = 0, 1, 2.

    `x`, a number or a vector of `lanes`, must not be negative. The first integral is Mills' ratio,
    ``(1 - Phi(x)) / phi(x)``.
    """
    u = 4.0 / (4.0 + x)
    t = 2.0 * u - 1.0
    square = t * t
    fourth = square * square
    # Four independent chains keep the processor busy.
    a, b = _TERMS[6, 0] * fourth + _TERMS[5, 0], _TERMS[6, 1] * fourth + _TERMS[5, 1]
    c, d = _TERMS[6, 2] * fourth + _TERMS[5, 2], _TERMS[6, 3] * fourth + _TERMS[5, 3]
    for row in range(4, -1, -1):
        a, b = a * fourth + _TERMS[row, 0], b * fourth + _TERMS[row, 1]
        c, d = c * fourth + _TERMS[row, 2], d * fourth + _TERMS[row, 3]
    remainder = u * ((a + b * t) + square * (c + d * t))
    first = 1.0 / (x * (x + remainder) + 1.0)
    return (x + remainder) * first, first, remainder * first
