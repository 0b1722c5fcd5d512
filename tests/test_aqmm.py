"""The additive model as users meet it: against R's records, against known truths, and on bad input."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qmixed as qm
from benchmarks.additive_data import PAPER_MODEL, STUDY_MODEL, paper_sample, study_sample
from qmixed.design.smooth_terms import split_smooths
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::qmixed.BoundaryWarning")
CASES = reference.cases("aqmm")
both_methods = pytest.mark.parametrize("method", ["laplace", "twostep"])
SMALL, SMALL_TRUTH = paper_sample(30, 8, "normal", 0)
SMALL["f"] = np.where(SMALL.x3 == 1, "b", "a")


def rmse(first, second):
    return np.sqrt(np.mean((np.asarray(first) - np.asarray(second)) ** 2))


def fit(formula, data=SMALL, **options):
    return qm.aqmm(formula, data, group="g", **options)


@cache
def recorded_fits(method, start=None):
    data = reference.read_data("additive.csv")
    fits = [qm.aqmm(data=data, method=method, start=start, **case["args"]) for case in CASES]
    return fits, [
        rmse(res.fittedvalues, data[c["truth"]]) / c["rmse"] for res, c in zip(fits, CASES, strict=True)
    ]


@cache
def process():
    fits = fit("y ~ s(x1) + s(x2, by=f, k=6) + f + x4", tau=[0.25, 0.75])
    return fits.with_inference("bootstrap", n_boot=10)


@pytest.mark.parametrize(
    ("method", "start", "most"),
    [("laplace", None, 1.05), ("laplace", "naive", 1.05), ("twostep", None, 0.90)],
)
def test_errors_on_the_recorded_cases(method, start, most):
    fits, ratios = recorded_fits(method, start)
    assert np.mean(ratios) <= most
    for res in fits:
        assert res.converged
        assert res.optimizer.start["kind"] == (start or "normal")
        assert abs(res.pnr - res.tau) <= 0.03


@pytest.mark.parametrize("position", range(len(CASES)))
def test_linear_coefficients_are_rs_within_a_standard_error(position):
    res, theirs = recorded_fits("laplace")[0][position], pd.Series(CASES[position]["params"])
    errors = res.with_inference("bootstrap", n_boot=15).bse
    assert ((res.params - theirs).abs() <= errors)[theirs.index].all()


@both_methods
def test_the_curve_changes_shape_with_the_spread(method):
    data = paper_sample(150, 20, "spread along x2", 3)[0]
    curves = qm.aqmm(data=data, tau=[0.1, 0.9], method=method, **PAPER_MODEL).predict_terms()
    spread = 2 * np.sin(np.pi * data.x2) ** 2
    truth = 2 * 1.2816 * (spread - spread.mean())
    change = curves[0.9] - curves[0.1]
    assert rmse(change["s(x2)"], truth) < 0.25 * truth.std()
    assert rmse(change["s(x1)"], 0) < 0.1 * truth.std()


def test_the_effects_of_large_groups_follow_the_quantile_under_laplace_only():
    data, truth = paper_sample(20, 200, "spread by group", 4)
    fits = {
        method: qm.aqmm(data=data, tau=[0.2, 0.9], method=method, **PAPER_MODEL)
        for method in ("laplace", "twostep")
    }
    errors = {method: rmse(found[0.9].fittedvalues, truth(0.9)) for method, found in fits.items()}
    assert errors["laplace"] < 0.5 * errors["twostep"]
    pd.testing.assert_frame_equal(fits["twostep"][0.2].ranef(), fits["twostep"][0.9].ranef())


@both_methods
def test_a_slope_is_not_biased_by_a_covariate_that_goes_with_the_spread(method):
    rng = np.random.default_rng(5)
    x, g = rng.random(8000), np.arange(8000) // 40
    spread = 0.3 + 2 * np.sin(np.pi * x) ** 2
    treated = 1.0 * (rng.random(8000) < spread / 2.6)
    y = np.sin(6 * x) + treated + rng.normal(size=200)[g] + spread * rng.normal(size=8000)
    res = fit("y ~ s(x) + treated", {"y": y, "x": x, "treated": treated, "g": g}, tau=0.9, method=method)
    assert res.params["treated"] == pytest.approx(1, abs=0.15)


@both_methods
def test_the_shape_of_the_study(method):
    data, truth = study_sample(40)
    res = qm.aqmm(data=data, tau=0.9, method=method, **STUDY_MODEL)
    assert (len(res.params), len(res.edf), res.cov_re.shape) == (16, 3, (4, 4))
    assert res.converged
    assert res.pnr == pytest.approx(0.9, abs=0.005)
    assert rmse(res.fittedvalues, truth(0.9)) < 0.3 * truth(0.9).std()


@both_methods
def test_variances_are_in_the_units_of_the_response(method):
    res = qm.aqmm(data=paper_sample(1500, 6, "normal", 6)[0], tau=0.9, method=method, **PAPER_MODEL)
    np.testing.assert_allclose(res.cov_re, [[2, 0.8], [0.8, 1]], atol=0.2)


def test_smoothness_comes_from_the_data():
    data = paper_sample(100, 10, "normal", 7)[0]
    res = fit("y ~ s(x1) + s(x2) + s(x4) + x3", data, random="~x4")
    assert res.edf["s(x1)"] > 8 > res.edf["s(x2)"] - 1 > 4
    assert res.edf["s(x4)"] == pytest.approx(1, abs=0.7)
    assert res.smooth_variances["s(x4)"] < 0.01 < 1 < res.smooth_variances["s(x2)"]


def test_the_log_likelihood_is_laplaces_approximation_when_there_is_no_smooth():
    data = paper_sample(60, 25, "normal", 8)[0]
    data = data.assign(y=lambda d: d.x4 + d.g % 7 + np.random.default_rng(108).laplace(size=len(d)))
    res, exact = fit("y ~ x4", data), qm.lqmm("y ~ x4", data, group="g", method="exact")
    effects, variance, omega = res.ranef().Intercept, res.cov_re.iloc[0, 0], res.optimizer.details["omega"][1]
    at_modes = (
        qm.asymmetric_laplace.logpdf(res.resid, 0, res.scale, 0.5).sum() - effects @ effects / variance / 2
    )
    curvature = 25 * (res.resid.abs() < omega / 2).mean() / omega / res.scale
    assert res.llf == pytest.approx(at_modes - 60 / 2 * np.log1p(variance * curvature), abs=0.5)
    # The approximation's own error cancels between two formulas, which is what AIC needs.
    larger = fit("y ~ x4 + x3", data), qm.lqmm("y ~ x4 + x3", data, group="g", method="exact")
    assert larger[0].llf - res.llf == pytest.approx(larger[1].llf - exact.llf, abs=0.5)
    assert res.scale == pytest.approx(exact.scale, rel=0.03)
    assert res.n_params == exact.n_params


@settings(max_examples=6)
@given(st.sampled_from(["laplace", "twostep"]), st.integers(-9, 9), st.integers(-4, 4), st.floats(0.1, 0.9))
def test_units_and_origins_do_not_matter(method, y_power, x_power, tau):
    unit, x_unit = 10.0**y_power, 10.0**x_power
    moved = SMALL.assign(
        y=(SMALL.y + 1000) * unit, x1=(SMALL.x1 + 2000) * x_unit, x4=(SMALL.x4 + 50) * x_unit
    )
    res, again = (qm.aqmm(data=data, tau=tau, method=method, **PAPER_MODEL) for data in (SMALL, moved))
    assert rmse(again.fittedvalues / unit - 1000, res.fittedvalues) < 0.01
    np.testing.assert_allclose(again.smooth_variances / unit**2, res.smooth_variances, rtol=0.01)


@both_methods
@pytest.mark.parametrize("wild", [1e3, -1e6, 1e12])
def test_wild_values_do_little_harm(method, wild):
    spoiled = SMALL.assign(y=SMALL.y.mask(SMALL.index % 60 == 5, wild))
    res, clean = (qm.aqmm(data=data, tau=0.75, method=method, **PAPER_MODEL) for data in (spoiled, SMALL))
    assert res.optimizer.start["kind"] == "naive"
    assert rmse(res.fittedvalues, SMALL_TRUTH(0.75)) < 1.25 * rmse(clean.fittedvalues, SMALL_TRUTH(0.75))


@both_methods
@pytest.mark.parametrize("seed", range(4))
def test_the_search_settles_with_few_rows_in_the_tail(method, seed):
    res = qm.aqmm(data=paper_sample(12, 5, "normal", seed)[0], tau=0.95, method=method, **PAPER_MODEL)
    assert res.converged


def test_a_response_without_noise_is_refused():
    with pytest.raises(qm.EstimationError, match="exactly"):
        fit("y ~ s(x1) + x4", SMALL.assign(y=SMALL.x1 + 2 * SMALL.x4))
    with pytest.raises(qm.EstimationError, match="varies within groups"):
        fit("y ~ s(x1)", SMALL.assign(y=np.sin(SMALL.g)))


def test_a_model_that_interpolates_says_so():
    data, truth = paper_sample(3, 8, "normal", 0)
    with pytest.warns(qm.ApproximationWarning, match="nearly every row"):
        fit(PAPER_MODEL["formula"], data.assign(y=truth(0.5)), random="~x4")


def test_terms_add_up_to_the_prediction():
    res, new = process()[0.25], SMALL.iloc[[7, 3, 90]].assign(x1=[1.0, np.nan, 40.0])
    terms = res.predict_terms(new.drop(columns=["y", "g"]))
    assert list(terms) == ["Intercept", "f", "x4", "s(x1)", "s(x2):f[a]", "s(x2):f[b]"]
    pd.testing.assert_series_equal(terms.sum(axis=1, skipna=False), res.predict(new), check_names=False)
    assert res.predict_terms()["s(x1)"].mean() == pytest.approx(0, abs=1e-10)
    assert (res.predict_terms()["s(x2):f[b]"][SMALL.f == "a"] == 0).all()
    assert res.predict_terms(new.iloc[[1]]).isna().all(axis=None)


@pytest.mark.parametrize("basis", ["tp", "cr", "ps"])
def test_a_curve_goes_on_as_a_straight_line(basis):
    res = fit(f"y ~ s(x2, bs='{basis}')")
    for edge, outward in ((SMALL.x2.min(), -1), (SMALL.x2.max(), 1)):
        values = res.predict({"x2": edge + outward * np.array([-0.001, 0, 0.01, 5, 50])}).to_numpy()
        slopes = np.diff(values) / [0.001, 0.01, 4.99, 45]
        assert slopes[3] == pytest.approx(slopes[2])
        assert slopes[0] == pytest.approx(slopes[2], abs=0.3)


def test_a_cyclic_curve_repeats():
    ends = [0, 4 * np.pi]
    res = fit("y ~ s(x1, bs='cc') + s(x2)", knots={"x1": ends})
    values = res.predict({"x1": 1 + 4 * np.pi * np.array([-1, 0, 3]), "x2": 0.5})
    assert np.ptp(values) < 1e-9
    pd.testing.assert_series_equal(
        qm.aqmm("y ~ s(x1, bs='cc', knots=ends) + s(x2)", SMALL, group="g").params, res.params
    )


@pytest.mark.parametrize("basis", ["tp", "cr", "cc", "ps"])
@pytest.mark.parametrize("distinct", [3, 6])
def test_few_distinct_values_shrink_the_basis(basis, distinct):
    data = SMALL.assign(visit=np.arange(len(SMALL)) % distinct)
    with pytest.warns(qm.DataWarning, match=f"only {distinct} distinct values.*shrunk from k=10") as caught:
        res = fit(f"y ~ s(visit, bs='{basis}') + s(x2)", data)
    assert caught[0].filename == __file__
    assert res.edf["s(visit)"] <= distinct - 1 + 1e-6
    assert "shrunk" in repr(res)


def test_a_term_that_repeats_the_straight_part_changes_no_prediction():
    plain, repeated = (fit(f"y ~ {terms} + s(x1) + s(x2)", method="twostep") for terms in ("1", "x2"))
    np.testing.assert_allclose(repeated.fittedvalues, plain.fittedvalues, atol=1e-6)
    assert repeated.edf["s(x2)"] == pytest.approx(plain.edf["s(x2)"] - 1)
    assert "s(x2) leaves out" in repr(repeated)


def test_a_numeric_by_gives_a_varying_coefficient():
    data = paper_sample(100, 10, "normal", 9)[0]
    data["z"] = np.random.default_rng(1).normal(size=1000)
    data["y"] += data.z * (2 + np.cos(6 * data.x2))
    res = fit("y ~ s(x1) + s(x2) + s(x2, by=z) + x3 + x4", data, random="~x4")
    curve = res.smooth_curves("s(x2):z", alpha=None)
    assert rmse(curve.estimate, 2 + np.cos(6 * curve.x)) < 0.15


def test_awkward_names_and_the_callers_variables():
    size = 6  # noqa: F841 - the formula reads it
    data = SMALL.rename(columns={"x1": "age.c", "x2": "body, mass (s(x))", "x4": "s", "f": "class"})
    formula = "y ~ s + s(age.c, k = size) + s(`body, mass (s(x))`, by=class, k=6) + class"
    res = qm.aqmm(formula, data, group="g")
    expected = fit("y ~ x4 + s(x1, k=6) + s(x2, by=f, k=6) + f")
    np.testing.assert_allclose(res.fittedvalues, expected.fittedvalues)
    assert list(res.edf.index)[:2] == ["s(age.c)", "s(body, mass (s(x))):class[a]"]


@pytest.mark.parametrize(
    ("terms", "linear"),
    [
        ("s(a)", "1"),
        ("s(a) - 1 + f", "1 - 1 + f"),
        ("f + s(log(a + 1), k=5) - 1", "f - 1"),
        ("0 + s(a) + cos(b) + bs(c, 4) + np.abs(s)", "0 + cos(b) + bs(c, 4) + np.abs(s)"),
    ],
)
def test_smooths_are_split_from_the_linear_terms(terms, linear):
    found, smooths = split_smooths(terms)
    assert (found, len(smooths)) == (linear, 1)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(x1, x2)", {}, "exactly one covariate"),
        ("s()", {}, "exactly one covariate"),
        ("te(x1, x2)", {}, r"te\(\) terms are not supported"),
        ("s(x1):f", {}, r"write s\(x, by=f\)"),
        ("f * s(x1)", {}, "a term of its own"),
        ("s(x1", {}, "never closed"),
        ("s(x1) + s(x1, k=5)", {}, "twice"),
        ("s(x1, bs='re')", {}, "choose from 'tp'"),
        ("s(x1, bs=cr)", {}, "needs quotes"),
        ("s(x1, df=4)", {}, "unknown or repeated option 'df'"),
        ("s(x1, k=2)", {}, "at least 3"),
        ("s(x1, k=10**9)", {}, "limit of 500"),
        ("s(x1, k=200, by=C(g))", {}, "6,001 columns"),
        ("s(f)", {}, "must be numeric"),
        ("s(x3)", {}, "too few distinct values"),
        ("s(y)", {}, "response"),
        ("s(x9)", {}, "x9"),
        ("s(g, by=C(g))", {}, "one value only in the level"),
        ("s(x1)", {"knots": {"X1": [0, 1]}}, "Did you mean 'x1'"),
        ("s(x1)", {"knots": [0, 1]}, "dict by covariate"),
        ("s(x1)", {"knots": {"x1": [0, 0, np.nan]}}, "distinct, finite"),
        ("s(x1, bs='cr', k=5)", {"knots": {"x1": [0, 4, 12]}}, "3 knots but needs k=5"),
        ("s(x1)", {"method": "exact"}, "'laplace', 'twostep'"),
        ("s(x1)", {"start": "gamm"}, "'normal', 'naive'"),
        ("s(x1)", {"control": {"beta": 1}}, "beta must be"),
        ("s(x1)", {"method": "laplace", "control": {"method": "twostep"}}, "contradicts"),
    ],
)
def test_bad_terms_and_options_are_refused(terms, options, message):
    with pytest.raises(qm.InputError, match=message):
        fit(f"y ~ {terms}", **options)


def test_rs_control_options():
    formula = "y ~ s(x1) + s(x2) + x4"
    res = fit(formula, control={"method": "BFGS", "gamm": False, "beta": 0.2, "check_theta": True})
    omega = res.optimizer.details["omega"]
    np.testing.assert_allclose(omega[2:] / omega[1:-1], 0.2)
    assert omega[-1] < fit(formula).optimizer.details["omega"][-1]
    assert res.optimizer.start["kind"] == "naive"
    assert "has no effect" in repr(res)
    with pytest.warns(qm.ConvergenceWarning, match="raise max_iter"):
        fit(formula, control={"max_iter": 1})


def test_given_starting_values_lead_where_the_naive_ones_do():
    naive = qm.aqmm(data=SMALL, start="naive", **PAPER_MODEL)
    for start in (naive, {"x4": -40.0}):
        res = qm.aqmm(data=SMALL, start=start, **PAPER_MODEL)
        assert res.optimizer.start["kind"] == "given"
        assert rmse(res.fittedvalues, naive.fittedvalues) < 0.05


def test_progress_is_shown_on_request(capsys):
    fit("y ~ s(x1)", control={"verbose": True})
    assert "aqmm at tau=0.5" in capsys.readouterr().err


def test_survey_weights_get_a_warning():
    with pytest.warns(qm.DataWarning, match="count as copies"):
        fit("y ~ s(x1)", weights=np.full(len(SMALL), 5000.0))


def test_arrays_give_what_the_formula_gives():
    exog = np.column_stack((np.ones(len(SMALL)), SMALL.x4))
    model = qm.AQMM(SMALL.y, exog, SMALL.g, exog_smooth=SMALL[["x1", "x2"]].to_numpy(), bs="cr", k=8)
    res, expected = model.fit(0.3), fit("y ~ x4 + s(x1, bs='cr', k=8) + s(x2, bs='cr', k=8)", tau=0.3)
    np.testing.assert_allclose(res.fittedvalues, expected.fittedvalues)
    assert list(res.edf.index) == ["s(s1)", "s(s2)"]


def test_bands_come_from_the_replicates():
    res = process()[0.75]
    curve = res.smooth_curves("s(x1)", n_points=5, alpha=0.1)
    grid = SMALL.iloc[:5].assign(x1=curve.x.to_numpy())
    np.testing.assert_allclose(curve.estimate, res.predict_terms(grid)["s(x1)"])
    assert ((curve.conf_low < curve.estimate) & (curve.std_error < 1.5)).all()
    assert list(process().smooth_curves("s(x2):f").term.unique()) == ["s(x2):f[a]", "s(x2):f[b]"]
    with pytest.raises(qm.InputError, match="Did you mean"):
        res.smooth_curves("s(x11)")


def test_the_plot_has_a_panel_per_smooth_and_a_band_per_quantile():
    import matplotlib.pyplot as plt

    figure = process().plot_smooths()
    assert [axis.get_title() for axis in figure.axes] == list(process().edf.index)
    assert all(len(axis.collections) == 2 for axis in figure.axes)
    curve = process()[0.75].smooth_curves("s(x1)", 200)
    np.testing.assert_allclose(figure.axes[0].lines[-1].get_ydata(), curve.estimate)
    assert not process()[0.25].plot_smooths("s(x1)", alpha=None).axes[0].collections
    plt.close("all")


def test_a_loaded_fit_keeps_its_curves(tmp_path):
    process().summary()
    process().save(tmp_path / "fit.qm")
    loaded, new = qm.load(tmp_path / "fit.qm"), SMALL.assign(x1=SMALL.x1 * 2)
    pd.testing.assert_frame_equal(loaded.predict_terms(new), process().predict_terms(new))
    pd.testing.assert_frame_equal(loaded.smooth_curves(), process().smooth_curves())
    pd.testing.assert_frame_equal(loaded.smooth_variances, process().smooth_variances)


def test_little_bootstraps_give_bands_too():
    res = fit("y ~ s(x1) + s(x2) + x3 + x4", paper_sample(200, 10, "normal", 10)[0], tau=0.75)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        little = res.with_inference("blb", n_subsets=3, n_boot=12).smooth_curves().std_error
    ordinary = res.with_inference("bootstrap", n_boot=30).smooth_curves().std_error
    assert 0.7 < little.mean() / ordinary.mean() < 1.4


def test_wild_responses_do_not_make_a_variance_look_like_zero():
    wild = SMALL.assign(y=SMALL.y.where(SMALL.index % 97 > 0, 1e9 + SMALL.y))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = qm.aqmm("y ~ s(x1) + s(x2) + x3 + x4", wild, group="g")
    assert res.cov_re.iloc[0, 0] > 0.5
    assert qm.BoundaryWarning not in [warning.category for warning in caught]
