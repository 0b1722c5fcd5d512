"""Every model behind one call, so that the shared tests cover a new one when it gets a line in MODELS."""

import warnings
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pytest

import qmixed as qm


def make_data(n_groups=24, size=6, seed=3, counts=False, slopes=False):
    """x and t vary within the groups g, as does the factor f; w is a weight per group."""
    rng = np.random.default_rng(seed)
    codes = np.repeat(np.arange(n_groups), size)
    n = len(codes)
    data = pd.DataFrame(
        {
            "x": rng.integers(4, 25, n) / 8,  # exact in float32
            "t": (np.tile(np.arange(size), n_groups) + rng.uniform(0, 0.9, n)) * 2 / size,
            "f": rng.choice(["a", "b", "c"], n),
            "g": [f"g{code:02}" for code in codes],
            "w": 1.0 + codes % 3,
            "visit": np.tile(np.arange(1, size + 1), n_groups),
        }
    )
    centre = 5 + data.x + (data.f == "b") + np.exp(0.8 * data.t) + rng.normal(0, 1.3, n_groups)[codes]
    if slopes:
        centre += rng.normal(0, 1.0, n_groups)[codes] * (data.t - 0.5)
    y = rng.poisson(np.exp(1.5 + centre / 5)) if counts else centre + rng.normal(0, 0.8, n)
    return data.assign(y=y)


@dataclass(frozen=True, eq=False)
class Case:
    """`formula` and `options` are templates in which {y} is the response and {terms} the linear terms."""

    name: str
    function: str
    formula: str = "{y} ~ {terms}"
    options: dict = field(default_factory=dict)
    mixed: bool = True
    counts: bool = False
    #: Whether the estimate is an optimum, which does not depend on the path of a search or on random numbers.
    optimum: bool = True

    @property
    def has_bars(self):
        return "|" in self.formula

    def data(self, **shape):
        return make_data(counts=self.counts, slopes=self.name.endswith("slope"), **shape)

    def arguments(self, terms="x + f", y="y", **options):
        defaults = dict(self.options)
        if "fixed" in defaults:
            defaults["fixed"] = [part.format(terms=terms) for part in defaults["fixed"]]
        grouping = {"group": "g"} if self.mixed and not self.has_bars else {}
        if self.has_bars and isinstance(options.get("group"), str) and options["group"] == "g":
            del options["group"]
        return {"formula": self.formula.format(y=y, terms=terms), **grouping, **defaults, **options}

    def call(self, **arguments):
        return getattr(qm, self.function)(**arguments)

    def fit(self, data=None, terms="x + f", y="y", **options):
        """Fit, and let through only the warnings about the data."""
        with warnings.catch_warnings():
            for category in (qm.ApproximationWarning, qm.BoundaryWarning, qm.ConvergenceWarning):
                warnings.simplefilter("ignore", category)
            return self.call(
                data=self.data() if data is None else data, **self.arguments(terms, y, **options)
            )

    @cache  # noqa: B019 - the cases live as long as the test run
    def clean(self):
        """The fit to the clean data; do not change it."""
        return self.fit()

    @cache  # noqa: B019
    def process(self):
        """Three quantiles with quick standard errors; do not change it."""
        fits = self.fit(tau=[0.25, 0.5, 0.75])
        return fits.with_inference("bootstrap", n_boot=12) if fits.cov_type == "bootstrap" else fits


CURVE = "{y} ~ a + exp(b * t)"
NONLINEAR = {"fixed": ["a ~ {terms}", "b ~ 1"], "start": {"a": 5, "b": 0.7}}
NONLINEAR_MIXED = NONLINEAR | {"random": "a ~ 1"}
SMOOTH = "{y} ~ {terms} + s(t, k=5)"

MODELS = [
    Case("lqmm-gs", "lqmm", optimum=False),
    Case("lqmm-exact", "lqmm", options={"method": "exact"}),
    Case("lqm-exact", "lqm", options={"method": "exact"}, mixed=False),
    Case("lqm_counts", "lqm_counts", options={"M": 5}, mixed=False, counts=True, optimum=False),
    Case("nlrq", "nlrq", CURVE, NONLINEAR, mixed=False),
    Case("nlqmm-laplace", "nlqmm", CURVE, NONLINEAR_MIXED),
    Case("nlqmm-saem", "nlqmm", CURVE, NONLINEAR_MIXED | {"method": "saem"}, optimum=False),
    Case("aqmm-laplace", "aqmm", SMOOTH),
    Case("aqmm-twostep", "aqmm", SMOOTH, {"method": "twostep"}),
    Case("lqmm-slope", "lqmm", options={"method": "exact", "random": "~t", "covariance": "pdSymm"}),
    Case("glqmm", "glqmm", options={"time": "visit"}, counts=True),
    Case("qmer", "qmer", "{y} ~ {terms} + (1 | g)"),
    Case("qmer-slope", "qmer", "{y} ~ {terms} + (1 + t | g)"),
]


def over(condition=lambda case: True):
    """Parametrise a test's `case` over the models that meet the condition."""
    return pytest.mark.parametrize(
        "case", [case for case in MODELS if condition(case)], ids=lambda case: case.name
    )


every_model = over()
mixed_models = over(lambda case: case.mixed)
# One method per model, for what happens before any solver runs.
ONE_METHOD_EACH = [
    case for case in MODELS if not case.name.endswith(("lqmm-exact", "-slope", "-saem", "-twostep"))
]
each_function = over(lambda case: case in ONE_METHOD_EACH)


def assert_same_fit(res, expected, rtol=1e-6):
    np.testing.assert_allclose(res.params, expected.params, rtol=rtol, atol=rtol)
    np.testing.assert_allclose(res.cov_re, expected.cov_re, rtol=rtol, atol=rtol)
    np.testing.assert_allclose(res.scale, expected.scale, rtol=rtol)
