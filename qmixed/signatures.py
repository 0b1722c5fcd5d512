"""The keywords of the fit functions and of `fit`, for the overloads that tell one quantile from several.

A keyword that a function gains is added here too; `tests/test_public_api.py` compares the two.
"""

from collections.abc import Iterable, Mapping
from typing import TypedDict

Quantiles = Iterable[float]


class FitOptions(TypedDict, total=False):
    start: object
    control: object


class MethodOptions(FitOptions, total=False):
    method: str | None


class SeededOptions(MethodOptions, total=False):
    seed: int


class JitterOptions(SeededOptions, total=False):
    M: int
    zeta: float
    B: float
    cn: float | None


class DataOptions(TypedDict, total=False):
    group: object
    weights: object
    subset: object
    missing: str


class LQMOptions(DataOptions, MethodOptions, total=False):
    pass


class LQMMFitOptions(MethodOptions, total=False):
    predictor: str


class LQMMOptions(DataOptions, LQMMFitOptions, total=False):
    random: str
    re_formula: str | None
    covariance: str
    nK: int
    type: str
    rule: int


class LQMCountsOptions(DataOptions, JitterOptions, total=False):
    offset: object


class NLRQOptions(DataOptions, FitOptions, total=False):
    fixed: object


class NLQMMOptions(NLRQOptions, SeededOptions, total=False):
    random: object
    covariance: str


class AQMMOptions(LQMOptions, total=False):
    random: str
    re_formula: str | None
    covariance: str
    knots: Mapping[str, object] | None


class GLQMMOptions(DataOptions, FitOptions, total=False):
    time: object
    power: float
    observation_effects: bool
    offset: object
    correlation: str
    density_weights: bool


class QMEROptions(FitOptions, total=False):
    spread: str | None
    transform: str | float | None
    censored: object
    weights: object
    subset: object
    missing: str
