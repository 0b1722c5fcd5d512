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


def _serial(rng: np.random.Generator, shape: tuple[int, int]) -> FloatArray:
    lags = np.abs(np.subtract.outer(*[np.arange(shape[1])] * 2))
    return rng.normal(size=shape) @ np.linalg.cholesky(0.5**lags).T


#: Errors that the model does not assume, drawn for groups by rows, before they are scaled by ``1 + x / 2``.
DEPARTURES: dict[str, Callable[[np.random.Generator, tuple[int, int]], FloatArray]] = {
    "Skewed effects": lambda rng, shape: rng.normal(size=shape),
    "A spread that differs between groups": lambda rng, shape: (
        rng.normal(size=shape) * rng.lognormal(0, 0.4, (shape[0], 1))
    ),
    "2% of errors 30 times as large": lambda rng, shape: (
        rng.normal(size=shape) * np.where(rng.uniform(size=shape) < 0.02, 30, 1)
    ),
    "Log-normal errors": lambda rng, shape: rng.lognormal(size=shape),
    "t errors, 2 degrees of freedom": lambda rng, shape: rng.standard_t(2, shape),
    "Cauchy errors": lambda rng, shape: rng.standard_cauchy(shape),
    "Serial correlation of 0.5": _serial,
}


def departure(name: str, n_groups: int, index: int, slope_sd: float = 0.0, n_noise: int = 0) -> pd.DataFrame:
    """Draw groups of four rows, perhaps with a random slope of x and with further covariates w0, w1, ..."""
    rng, g = generator(name, n_groups, index), np.repeat(np.arange(n_groups), 4)
    x, z = rng.uniform(0, 2, len(g)), rng.permutation(np.arange(n_groups) % 2)[g]
    effects = 2 * (
        rng.exponential(size=n_groups) - 1 if name == "Skewed effects" else rng.normal(size=n_groups)
    )
    y = 1 + x + z + effects[g] + DEPARTURES[name](rng, (n_groups, 4)).ravel() * (1 + x / 2)
    y += rng.normal(0, slope_sd, n_groups)[g] * x
    others = {f"w{k}": rng.normal(size=len(g)) for k in range(n_noise)}
    return pd.DataFrame({"y": y + 0.3 * sum(others.values()), "x": x, "z": z, "g": g, **others})


def departure_slope(name: str, tau: float) -> float:
    """Return the true slope of x, from two million draws of the errors."""
    return 1 + float(np.quantile(DEPARTURES[name](generator(name), (500_000, 4)), tau)) / 2


def two_factors(errors: str, n_groups: int, n_outer: int, crossed: bool, index: int = 0) -> pd.DataFrame:
    """Add a factor h with var(v) = 1, and its covariate w, to groups of three rows."""
    data, rng = simulate(errors, n_groups, 3, index), generator(n_groups, n_outer, crossed, index)
    h = rng.permutation(np.arange(len(data)) % n_outer) if crossed else data.g % n_outer
    w = rng.permutation(np.linspace(-1, 1, n_outer))[h]
    return data.assign(h=h, w=w, y=data.y + w + rng.normal(size=n_outer)[h])


def uneven_levels(n_outer: int, crossed: bool, index: int = 0) -> pd.DataFrame:
    """Give each level of h 15 groups of 4 rows and its own spread, whose log has an SD of 0.3.

    No quantile depends on w, which belongs to h.
    """
    rng, g = generator("uneven", n_outer, crossed, index), np.arange(60 * n_outer) // 4
    h = rng.permutation(g % n_outer) if crossed else g % n_outer
    w, level, log_spread = (rng.normal(0, sd, n_outer)[h] for sd in (1, 0.5, 0.3))
    x, errors = rng.normal(size=(2, len(g)))
    y = x + rng.normal(size=15 * n_outer)[g] + level + np.exp(log_spread) * errors
    return pd.DataFrame({"y": y, "x": x, "w": w, "g": g, "h": h})


def censor(data: pd.DataFrame, index: int, side: int = -1) -> pd.DataFrame:
    """Censor about 30% of y on one side, at limits that vary by row; the column c gives the side."""
    limits = np.quantile(data.y, 0.5 + 0.2 * side) + generator("limits", index).choice([-0.3, 0.3], len(data))
    beyond = side * (data.y - limits) > 0
    return data.assign(y=np.where(beyond, limits, data.y), c=side * beyond)
