"""Simulated data for the additive models, with their true conditional quantiles."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

Truth = Callable[[float], np.ndarray]

PAPER_MODEL = {
    "formula": "y ~ s(x1, bs='cr') + s(x2, bs='cr') + x3 + x4",
    "random": "~x4",
    "group": "g",
    "covariance": "pdSymm",
}
ERRORS = ("normal", "chi-squared", "t, spread by x3", "spread along x2", "spread by group")

ONE_CURVE_FORMULA = "y ~ s(t, bs='cr') + x + z"
#: Groups, rows in each, and the errors' distribution. With 1 or 40 rows a group their spread varies along t.
ONE_CURVE_DESIGNS = {
    "80 x 10": (80, 10, stats.norm()),
    "15 x 12": (15, 12, stats.norm()),
    "100 x 4, skewed": (100, 4, stats.expon()),
    "40 x 10, t, random slope": (40, 10, stats.t(3)),
    "20 x 40, varying spread": (20, 40, stats.norm()),
    "300 rows": (300, 1, stats.norm()),
}

STUDY_MODEL = {
    "formula": "counts ~ s(time, by=day) + s(bmi) + sex + ethnicity + income + reading + transport + cars"
    " + day + season",
    "random": "~0 + day + day:time",
    "group": "child",
    "covariance": "pdSymm",
}
STUDY_CHILDREN = 1154


def paper_sample(n_groups: int, size: int, errors: str, seed: int) -> tuple[pd.DataFrame, Truth]:
    """Draw from equation 7 of Geraci (2019), with one of `ERRORS`."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), size)
    n = len(g)
    x1, x2, x3, x4 = rng.uniform(0, 4 * np.pi, n), rng.random(n), rng.binomial(1, 0.3, n), rng.normal(size=n)
    u = rng.multivariate_normal([0, 0], [[2, 0.8], [0.8, 1]], n_groups, method="cholesky")[g]
    centre = (
        1 + 4 * np.sin(x1) + 15 / (1 + np.exp(-(x2 - 0.5) / 0.1)) + 4 * x3 + 3 * x4 + u[:, 0] + u[:, 1] * x4
    )
    distribution, spread = {
        "normal": (stats.norm(), 1.0),
        "chi-squared": (stats.chi2(3), 1.0),
        "t, spread by x3": (stats.t(3), 1.0 + x3),
        "spread along x2": (stats.norm(), 0.3 + 2 * np.sin(np.pi * x2) ** 2),
        "spread by group": (stats.norm(), rng.lognormal(0, 0.5, n_groups)[g]),
    }[errors]
    y = centre + spread * distribution.rvs(n, random_state=rng)
    frame = pd.DataFrame({"g": g, "x1": x1, "x2": x2, "x3": x3, "x4": x4, "y": y})
    return frame, lambda tau: centre + spread * distribution.ppf(tau)


def one_curve_sample(
    design: str, seed: int
) -> tuple[pd.DataFrame, dict[str, str], Callable[[np.ndarray, float], np.ndarray]]:
    """Return data for `ONE_CURVE_FORMULA`, the arguments of their fit, and the true curve of t at a tau.

    x varies within groups and z between them; both have the coefficient one.
    """
    (n_groups, size, errors), rng = ONE_CURVE_DESIGNS[design], np.random.default_rng(seed)
    g = np.arange(n_groups * size) // size
    t, x, z, sloped = rng.random(len(g)), 2 * rng.random(len(g)), (g % 3 == 0) * 1.0, "slope" in design

    def spread(t: np.ndarray) -> np.ndarray:
        return 0.4 + 1.2 * np.sin(np.pi * t) ** 2 if size in (1, 40) else np.ones_like(t)

    effects = (size > 1) * rng.normal(size=n_groups)[g] + sloped * 0.5 * rng.normal(size=n_groups)[g] * x
    y = np.sin(6 * t) + x + z + effects + spread(t) * errors.rvs(len(g), random_state=rng)
    options = {"group": "g", "random": "~x" if sloped else "~1"} if size > 1 else {}
    frame = pd.DataFrame({"y": y, "t": t, "x": x, "z": z, "g": g})
    return frame, options, lambda t, tau: np.sin(6 * t) + spread(t) * errors.ppf(tau)


def study_sample(n_children: int = STUDY_CHILDREN, seed: int = 0) -> tuple[pd.DataFrame, Truth]:
    """Draw data shaped like the paper's accelerometer study: 79 times on each of 7 days for every child.

    `STUDY_MODEL` has 15 linear terms, three smooths and four correlated effects. The counts are skewed, and
    their spread differs by child and by the time of day.
    """
    rng = np.random.default_rng(seed)
    child = np.repeat(np.arange(n_children), 7 * 79)
    time = np.tile(np.linspace(-0.27, 0.27, 79), 7 * n_children)
    weekend = np.tile(np.repeat([0, 0, 0, 0, 0, 1, 1], 79), n_children)
    bmi = (12 + rng.gamma(5, 0.9, n_children)).round(2)[child]
    frame = {
        "child": child,
        "time": time,
        "day": pd.Categorical.from_codes(weekend, ["weekday", "weekend"]),
        "bmi": bmi,
    }
    level = 4000 - 300 * weekend - 10 * (bmi - 16) ** 2
    factors = {"sex": 2, "ethnicity": 2, "income": 5, "reading": 2, "transport": 2, "cars": 4, "season": 4}
    for name, n_levels in factors.items():
        codes = rng.permutation(n_children)[child] % n_levels
        frame[name] = pd.Categorical.from_codes(codes, list("abcde"[:n_levels]))
        level = level + rng.normal(0, 150, n_levels)[codes]
    deviations = np.array([500, 600, 1000, 1200])
    u = rng.multivariate_normal(
        np.zeros(4), (0.5 + 0.5 * np.eye(4)) * np.outer(deviations, deviations), n_children
    )
    rhythm = np.where(weekend, np.cos(np.pi * time / 0.6) - 0.6, 0.5 * np.sin(22 * time))
    level = level + 1500 * rhythm + u[child, weekend] + u[child, 2 + weekend] * time
    spread = 3000 * (1 + 0.8 * rhythm + 0.2 * np.tanh(u[child, 0] / 500))
    distribution = stats.gamma(1.2, loc=-0.9)
    frame["counts"] = (level + spread * distribution.rvs(len(child), random_state=rng)).round()
    return pd.DataFrame(frame), lambda tau: level + spread * distribution.ppf(tau)
