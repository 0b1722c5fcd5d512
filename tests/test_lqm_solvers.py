import numpy as np
import patsy
import pytest

from qmixed.records import Rows, Sample
from qmixed.solvers.lqm_search import LQMControl, fit_lqm_search
from tests.reference import cases, r_name, read_data


def independent_sample(X, y, weights=None, **columns):
    n = len(y)
    weights = np.ones(n) if weights is None else np.asarray(weights, dtype=float)
    return Sample(y, Rows(np.ascontiguousarray(X), np.zeros((n, 0)), columns), np.arange(n + 1), weights)


def recorded_design(case):
    y, X = patsy.dmatrices(case["args"]["formula"], read_data(case["data"]))
    return np.asarray(X), np.asarray(y).ravel(), [r_name(name) for name in X.design_info.column_names]


@pytest.mark.parametrize("case", cases("lqm"), ids=lambda case: f"{case['data']}-{case['args']['tau']}")
def test_search_gives_the_recorded_fit(case):
    X, y, names = recorded_design(case)
    fit = fit_lqm_search(independent_sample(X, y), case["args"]["tau"], control=LQMControl())
    np.testing.assert_allclose(fit.params, [case["params"][name] for name in names], rtol=0, atol=1e-5)
    assert fit.scale == pytest.approx(case["scale"], rel=1e-6)
    assert fit.llf == pytest.approx(case["llf"], rel=1e-6)
