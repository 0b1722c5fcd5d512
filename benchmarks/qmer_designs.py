"""Simulated data with known conditional quantiles, for the studies of `qmer`.

The model is ``y = 1 + x + z + u + a(p) + b(p) x + c(p) z``, with x uniform on (0, 2), z a binary property of
the group, var(u) = 4, and p uniform by row. Its tau-quantile has the coefficients ``1 + (a, b, c)(tau)``.
"""

from collections.abc import Callable
from zlib import crc32

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qmixed.records import FloatArray

TAUS = (0.1, 0.5, 0.9)


def _exponential(p: FloatArray) -> FloatArray:
    return -np.log1p(-p)


#: a, b and c as functions of p.
ERRORS: dict[str, Callable[[FloatArray], tuple[FloatArray, ...]]] = {
    "normal": lambda p: (ndtri(p), 0 * p, 0 * p),
    "spread": lambda p: (ndtri(p), ndtri(p) / 2, 0 * p),
    "skew": lambda p: (_exponential(p), _exponential(p) / 2, _exponential(p) / 2),
    "upper": lambda p: (ndtri(p), 0 * p, 1.5 * np.maximum(ndtri(p), 0)),
    "shape": lambda p: (ndtri(p), _exponential(p) - np.log(2) - ndtri(p) / 2, 0 * p),
}


def generator(*key: object) -> np.random.Generator:
    """Return a generator seeded by the text of `key`."""
    return np.random.default_rng(crc32(repr(key).encode()))


def truth(errors: str) -> FloatArray:
    """Return the intercept and the slopes of x and z at each of `TAUS`, shape (3, 3)."""
    return 1 + np.column_stack(ERRORS[errors](np.array(TAUS)))


def simulate(errors: str, n_groups: int, size: int, index: int = 0) -> pd.DataFrame:
    """Draw the sample numbered `index`."""
    rng = generator(errors, n_groups, size, index)
    g = np.repeat(np.arange(n_groups), size)
    x, z = rng.uniform(0, 2, len(g)), rng.permutation(np.arange(n_groups) % 2)[g]
    a, b, c = ERRORS[errors](rng.uniform(size=len(g)))
    y = 1 + x + z + rng.normal(0, 2, n_groups)[g] + a + b * x + c * z
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": g})
