"""Very many groups, rows and effects."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qmixed as qm
from tests.models import over
from tests.test_lqmm import clustered
from tests.test_qmer import in_errors, quiet


@over(lambda case: case.mixed and case.name not in ("nlqmm-saem", "lqmm-slope", "qmer-slope"))
def test_a_hundred_thousand_groups_of_two(case):
    res = case.fit(case.data(n_groups=100_000, size=2), "x")
    assert res.n_groups == 100_000
    assert res.params.filter(regex="x$").item() == pytest.approx(0.2 if case.counts else 1, rel=0.05)


@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
def test_two_million_rows_fit_in_linear_memory():
    peaks = []
    for n_groups in (20_000, 200_000):
        data = clustered(n_groups, 10, sd=1)
        tracemalloc.start()
        res = qm.lqmm("y ~ x", data, group="g", control={"LP_max_iter": 40, "UP_max_iter": 2})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert_allclose(res.params, [1, 1], atol=0.03)
    assert peaks[1] < min(11 * peaks[0], 300 * len(data))


def test_six_correlated_effects():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(100), 14)
    X, cov = rng.normal(size=(1400, 5)), 0.5 * np.eye(6) + 0.25
    effects = rng.multivariate_normal(np.zeros(6), cov, 100)
    y = X.sum(axis=1) + effects[g, 0] + (X * effects[g, 1:]).sum(axis=1) + rng.exponential(size=1400)
    data, terms = pd.DataFrame(X, columns=list("abcde")).assign(y=y, g=g), "a + b + c + d + e"
    fits = quiet(f"y ~ {terms} + ({terms} | g)", data, tau=[0.5, 0.9])
    assert in_errors(fits, np.vstack([-np.log([0.5, 0.1]), np.ones((5, 2))])) < 3
    assert_allclose(fits.cov_re, np.cov(effects.T), atol=0.12)
