"""The shortcuts that keep `lqmm` quick give what the general ways do."""

import threading

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_index_equal

import qmixed as qm
from qmixed import threads
from qmixed.design.columns import encode_levels
from qmixed.inference.exact_covariance import sandwich_distance
from tests.models import make_data


@given(st.lists(st.sampled_from(["x", "t", "visit", "x:t", "t:x", "x*visit", "t:w:x", "0", "1"]), min_size=1))
def test_numeric_terms_get_the_columns_that_patsy_gives(terms):
    formula, data = f"y ~ {' + '.join(terms)} + w", make_data()
    model, expected = qm.LQM.from_formula(formula, data), patsy.dmatrices(formula, data)[1]
    assert model.param_names == expected.design_info.column_names
    assert list(model.terms) == expected.design_info.term_names
    assert_allclose(model.exog, expected)


@given(st.lists(st.text(max_size=2), min_size=1) | st.lists(st.integers(-5, 5), min_size=1))
def test_levels_are_encoded_as_pandas_does(labels):
    for dtype in ("string[pyarrow]", "string[python]") if isinstance(labels[0], str) else ("int8", "int64"):
        column = pd.Series(labels, dtype=dtype)
        (codes, levels), expected = encode_levels(column), pd.factorize(column, sort=True)
        assert_array_equal(codes, expected[0])
        assert_index_equal(levels, expected[1])


@pytest.mark.parametrize("random", ["~1", "~t"])
def test_the_distance_in_standard_errors_is_that_of_the_sandwich(random):
    fit = qm.lqmm(
        "y ~ x + t", make_data(300, slopes=True), group="g", random=random, weights="w", method="exact"
    )
    cov = fit._fit.uncertainty.analytic.cov
    informative = np.flatnonzero(np.diag(cov) > 0)
    precision = np.linalg.inv(cov[np.ix_(informative, informative)])[:3, :3]
    for move in np.linalg.cholesky(fit.cov_params()).T * 1.5:
        moved = fit.params.to_numpy() + move
        found = sandwich_distance(
            fit.model.sample, fit._estimate, moved, structure="pdDiag", effect_law="normal"
        )
        assert found == pytest.approx(np.sqrt(move @ precision @ move), rel=0.1)
        assert found > 0.9 * np.abs(move / fit.bse).max()


@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
@pytest.mark.parametrize("start", [None, [0, 0, 0]])
def test_checking_beside_the_search_changes_nothing(start, monkeypatch):
    data, shown, control = make_data(400), [], {"LP_max_iter": 2} if start else None
    for count in ("1", "2"):
        monkeypatch.setenv("QMIXED_NUM_THREADS", count)
        shown.append(
            repr(qm.lqmm("y ~ x + t", data, group="g", tau=[0.3, 0.5], start=start, control=control))
        )
    assert shown[0] == shown[1]
    assert ("has missed the maximum" in " ".join(shown[0].split())) == bool(start)


def test_a_search_that_fails_stops_the_work_beside_it(monkeypatch):
    monkeypatch.setenv("QMIXED_NUM_THREADS", "2")
    started, stopped = threading.Event(), threading.Event()

    def endless():
        started.set()
        try:
            while True:
                threads.checkpoint()
        finally:
            stopped.set()

    def interrupted():
        assert started.wait(30)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads.alongside(interrupted, [endless])
    assert stopped.wait(30)
