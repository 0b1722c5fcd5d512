"""The spline bases: spans and penalties against mgcv, and behaviour outside the data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qmixed as qm
from qmixed.design.splines import build_spline
from qmixed.exceptions import InputError

KINDS = ["tp", "cr", "cc", "ps"]
X = np.random.default_rng(1).gamma(2.0, size=400).clip(max=9.5).round(3)
NEW = np.linspace(-3, 14, 60)


def penalty_of(spline):
    return np.diag((np.arange(spline.n_functions) >= (1 if spline.cyclic else 2)).astype(float))


@pytest.mark.r
@pytest.mark.parametrize(
    ("kind", "k", "knots", "n"),
    [
        *[(kind, k, None, n) for kind in KINDS for k, n in ((10, 400), (4, 400), (25, 90))],
        ("tp", 6, np.linspace(0, 9, 15), 400),
        ("tp", 6, np.linspace(1, 7, 6), 400),
        ("cr", 5, [0.5, 1, 2, 4, 7], 400),
        ("cc", 8, [0, 12], 400),
        ("cc", 5, [0, 1, 3, 6, 12], 400),
        ("ps", 8, [-1, 11], 400),
        ("ps", 6, [-3, -2, -1, 0, 2, 5, 10, 11, 13, 14], 400),
    ],
)
def test_span_penalty_and_extrapolation_are_mgcvs(r, kind, k, knots, n):
    r.library("mgcv")
    r.assign("d", pd.DataFrame({"x": X[:n]}))
    r.assign("new", pd.DataFrame({"x": NEW}))
    given_knots = "NULL" if knots is None else f"list(x = c({', '.join(map(str, knots))}))"
    r.eval(f"sm <- smoothCon(s(x, bs = '{kind}', k = {k}), d, knots = {given_knots})[[1]]")
    theirs, their_penalty = r("sm$X"), r("sm$S[[1]]")
    spline = build_spline(kind, np.unique(X[:n]), k, None if knots is None else np.array(knots, float))

    assert spline(X[:n]).shape == theirs.shape
    both = np.vstack((theirs, r("PredictMat(sm, new)")))
    ours = spline(np.r_[X[:n], NEW])
    change = np.linalg.lstsq(ours, both)[0]
    np.testing.assert_allclose(ours @ change, both, atol=1e-6 * np.abs(both).max())
    penalty = change.T @ penalty_of(spline) @ change
    np.testing.assert_allclose(
        penalty / np.abs(penalty).max(), their_penalty / np.abs(their_penalty).max(), atol=1e-6
    )


@pytest.mark.parametrize("kind", ["tp", "cr", "cc"])
def test_the_penalty_is_the_integrated_squared_second_derivative(kind):
    spline = build_spline(kind, np.unique(X), 7)
    t = np.linspace(0, 1, 20001)
    second = np.diff(spline(spline.origin + spline.width * t), 2, axis=0) / t[1] ** 2
    np.testing.assert_allclose(second.T @ second * t[1], penalty_of(spline), atol=5e-3)


@given(st.sampled_from(KINDS), st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_units_and_origin_do_not_change_the_smoother(kind, log_unit, shift):
    def smoother(x):
        spline = build_spline(kind, np.unique(x), 8)
        basis = spline(x)
        return basis @ np.linalg.solve(basis.T @ basis + 1e-3 * penalty_of(spline), basis.T @ np.sin(X))

    np.testing.assert_allclose(smoother((X + shift) * 10**log_unit), smoother(X), atol=1e-6)


def test_thinning_many_distinct_values_hardly_changes_the_thin_plate_fit():
    x = np.sort(np.random.default_rng(2).uniform(0, 6, 20_000))
    thinned, whole = build_spline("tp", x, 10), build_spline("tp", x, 10, knots=x)
    assert (len(thinned.breaks), len(whole.breaks)) == (2000, 20_000)
    fits = [spline(x) @ np.linalg.lstsq(spline(x), np.sin(2 * x))[0] for spline in (thinned, whole)]
    np.testing.assert_allclose(*fits, atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "knots", "message"),
    [
        ("cr", [0, 1, 2], "3 knots but needs k=6"),
        ("tp", [0, 1, 2], "at least k=6"),
        ("cc", [0, 5], "the data run from"),
        ("ps", [1, 12], "the data run from"),
        ("ps", [0, 5, 12], r"k \+ 4 = 10"),
    ],
)
def test_unusable_knots_are_refused(kind, knots, message):
    with pytest.raises(InputError, match=message):
        build_spline(kind, np.unique(X), 6, np.array(knots, float))


@pytest.mark.r
@pytest.mark.parametrize(
    "term",
    ["ns(x)", "ns(x, 2)", "splines::ns(x, df=3)", "ns(x, 7)", "ns(x, 4, intercept=TRUE)",
     "ns(x, knots=c(6, 2.5))", "ns(x, df=4, Boundary.knots=c(1, 8))",
     "ns(log(x), knots=quantile(log(x), 0.4))",
     "splines::bs(x, 5, Boundary.knots=c(-3, 14))"],
)  # fmt: skip
def test_spline_terms_have_the_basis_of_r(r, term):
    data = pd.DataFrame({"x": np.random.default_rng(1).uniform(0.3, 10, 60).round(1), "y": np.arange(60.0)})
    new = pd.DataFrame({"x": [0.01, 0.3, 5.0, 13.0]})
    r.library("splines")
    r.assign("d", data)
    r.assign("new", new)
    r.eval(f"fit <- lm(y ~ 0 + {term}, d)")
    model = qm.LQM.from_formula(f"y ~ 0 + {term}", data)
    np.testing.assert_allclose(model.exog, r("model.matrix(fit)"), atol=1e-12)
    expected = r("model.matrix(delete.response(terms(fit)), new)")
    np.testing.assert_allclose(model.design.evaluate(new).values.matrices["fixed"], expected, atol=1e-11)


def test_a_natural_spline_with_all_knots_on_tied_values_is_refused():
    with pytest.raises(qm.InputError, match="lower df or give knots"):
        qm.lqm("y ~ ns(x, 4)", {"y": np.arange(20.0), "x": np.maximum(np.arange(20) - 16, 0)})
