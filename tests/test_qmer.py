"""qmer with one grouping factor or none, against known truths and R."""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import qmixed as qm
from benchmarks.qmer_designs import TAUS, censor, departure, simulate, truth

FORMULA = "y ~ x + z + (1 | g)"


def quiet(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", qm.QMixedWarning)
        return qm.qmer(*arguments, **options)


@cache
def clean():
    return quiet(FORMULA, simulate("spread", 100, 5), tau=TAUS)


def in_errors(fits, expected):
    return np.abs((fits.params - np.asarray(expected)) / fits.bse).to_numpy().max()


@pytest.mark.parametrize("errors", ["spread", "skew", "shape"])
def test_slopes_in_groups_of_three_are_not_shrunk(errors):
    fits = quiet(FORMULA, simulate(errors, 3000, 3), tau=TAUS)
    assert in_errors(fits, truth(errors).T) < 3
    assert fits.bse.loc["x"].max() < 0.1
    assert fits.cov_re.iloc[0, 0] == pytest.approx(4, rel=0.1)
    assert fits.test_equal_slopes("x").pvalue < 1e-6


def test_standard_errors_agree_with_the_bootstrap():
    # From 40 replicates a standard error is off by 11%, and the sandwich has as much noise.
    ratios = np.log(clean().bse / clean().with_inference("bootstrap", n_boot=40).bse).to_numpy()
    assert np.abs(ratios).max() < 0.45
    assert abs(ratios.mean()) < 0.2


@settings(max_examples=6)
@given(st.floats(-8, 8), st.floats(-8, 8), st.floats(-100, 100), st.integers(0, 99))
def test_units_origins_and_row_order_change_nothing(log_y, log_x, origin, seed):
    data, a, b = simulate("spread", 100, 5).sample(frac=1, random_state=seed), 10**log_y, 10**log_x
    moved = data.assign(y=a * (data.y + origin), x=b * (data.x + origin), g=-data.g)
    fits = quiet(FORMULA, moved, tau=TAUS)
    assert_allclose(fits.predict(moved, level=1) / a - origin, clean().predict(data, level=1), atol=1e-6)
    assert_allclose(fits.bse.loc["x"] * b / a, clean().bse.loc["x"], rtol=1e-5)
    assert_allclose(fits.llf + 500 * np.log(a), clean().llf)


def test_a_mirrored_response_mirrors_the_quantiles():
    fits = quiet(FORMULA, simulate("spread", 100, 5).eval("y = -y"), tau=TAUS[::-1])
    assert_allclose(-fits.params.to_numpy(), clean().params, atol=1e-6)


def test_large_data_give_the_same_digits_on_any_number_of_threads(monkeypatch):
    data, found = simulate("skew", 6000, 5), []
    for count in "13":
        monkeypatch.setenv("QMIXED_NUM_THREADS", count)
        found.append(quiet(FORMULA, data, tau=0.9).tidy())
    assert_frame_equal(*found, check_exact=True)


@pytest.mark.parametrize("rows", [[3, 77, 260], [10, 11], [20, 21, 22, 23, 24]])
def test_gross_outliers_move_nothing_by_a_standard_error(rows):
    data = simulate("spread", 100, 5)
    data.loc[rows, "y"] += 2e4
    fits = quiet(FORMULA, data, tau=TAUS)
    assert in_errors(clean(), fits.params) < 1
    assert_allclose(fits.cov_re, clean().cov_re, rtol=0.05)
    assert "far from the rest" in repr(fits)


def test_cauchy_errors():
    fits = quiet(FORMULA, departure("Cauchy errors", 1000, 0), tau=[0.25, 0.5, 0.75])
    assert in_errors(fits, [[0, 1, 2], [0.5, 1, 1.5], [1, 1, 1]]) < 3
    assert fits.cov_re.iloc[0, 0] == pytest.approx(4, rel=0.2)


def test_at_gives_what_a_fit_gives_without_searching(monkeypatch):
    expected, fits = quiet(FORMULA, simulate("spread", 100, 5), tau=0.75), clean()
    monkeypatch.setattr("qmixed.solvers.mixture.fit.maximise", None)
    assert_frame_equal(fits.at(0.75).tidy(), expected.tidy())
    assert_frame_equal(fits[0.1].at([0.5, 0.9]).params, fits.params[[0.5, 0.9]])
    assert fits.with_inference("bootstrap", n_boot=3).at(0.3).cov_type == "bootstrap"
    assert set(fits.llf) == {expected.llf}


def test_spread_chooses_the_slopes_that_change():
    data = simulate("spread", 100, 5)
    fits, parallel = (quiet(FORMULA, data, tau=TAUS, spread=spread) for spread in ("~x", "~1"))
    assert np.ptp(fits.params.loc["z"]) == 0 < np.ptp(fits.params.loc["x"])
    assert np.ptp(fits.bse.loc["z"]) < 1e-12
    assert fits.test_equal_slopes().df_num == 2
    assert not np.ptp(parallel.params.loc[["x", "z"]], axis=1).any()
    assert fits.aic[0.5] < parallel.aic[0.5]
    assert fits[0.5].compare_lr_test(parallel[0.5]).pvalue < 0.01
    with pytest.raises(qm.InputError, match="nothing to test"):
        parallel.test_equal_slopes()
    by_level = quiet("y ~ 0 + C(z) + x + (1 | g)", data, tau=TAUS, spread="~x")
    assert_allclose(by_level.predict(), fits.predict(), atol=1e-6)


def test_transforms():
    data = simulate("spread", 100, 5)
    positive = data.assign(y=np.exp(data.y / 3))
    logged, estimated = (quiet(FORMULA, positive, tau=TAUS, transform=name) for name in ("log", "boxcox"))
    assert_allclose(3 * logged.params, clean().params, atol=1e-3)
    assert_allclose(logged.predict(level=1), np.exp(clean().predict(level=1) / 3), rtol=1e-3)
    assert_allclose(logged.resid[0.5], positive.y - logged.fittedvalues[0.5])
    assert logged.llf[0.5] == pytest.approx(clean().llf[0.5] + np.log(3 / positive.y).sum(), abs=0.01)
    assert abs(estimated.power) < 0.15
    assert estimated.llf[0.5] >= logged.llf[0.5]
    with pytest.warns(qm.QMixedWarning) as caught:
        raw = qm.qmer(FORMULA, positive)
    assert any("spread grows" in str(w.message) and "transform='log'" in str(w.message) for w in caught)
    assert qm.compare(raw=raw, log=logged[0.5]).index[0] == "log"
    rooted = quiet(FORMULA, data.assign(y=1e3 * (data.y + 9) ** 2), transform="boxcox")
    assert rooted.power == pytest.approx(0.5, abs=0.2)


@pytest.mark.parametrize(("n_groups", "size"), [(12, 20), (20, 6), (40, 4)])
def test_a_spread_that_grows_with_the_level_is_seen_in_few_groups(n_groups, size):
    rng, g = np.random.default_rng(n_groups), np.arange(n_groups).repeat(size)
    data = {"y": np.exp(rng.normal(0, 0.8, n_groups)[g] + rng.normal(0, 0.3, len(g))), "g": g}
    with pytest.warns(qm.ApproximationWarning, match="spread grows"):
        qm.qmer("y ~ 1 + (1 | g)", data)
    quiet("y ~ 1 + (1 | g)", data, transform="log")


@pytest.mark.parametrize(
    ("effects", "shape"), [(" + (1 | g)", (100, 5)), (" + (1 | g)", (8, 12)), ("", (100, 5))]
)
def test_a_missing_curve_is_named_and_the_remedy_works(effects, shape):
    data = simulate("normal", *shape).assign(y=lambda d: d.y + 6 * (d.x - 1) ** 2)
    with pytest.warns(qm.CalibrationWarning, match="curves with 'x'"):
        qm.qmer(f"y ~ z + x{effects}", data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for curve in ("x + I(x^2)", "bs(x, df=4)"):
            qm.qmer(f"y ~ z + {curve}{effects}", data)


@pytest.mark.parametrize(
    ("errors", "n_groups", "said"), [("skew", 3000, True), ("skew", 300, False), ("spread", 3000, False)]
)
def test_large_samples_with_a_sharp_edge_get_a_remark(errors, n_groups, said):
    summary = " ".join(str(quiet(FORMULA, simulate(errors, n_groups, 3)).summary()).split())
    assert ("sharp edge" in summary) == said


def test_an_offset_is_on_the_scale_of_the_transform():
    data = simulate("spread", 100, 5).assign(t=lambda d: np.cos(d.index))
    fits = quiet(f"{FORMULA} + offset(t)", data.assign(y=np.exp(data.y + data.t)), tau=TAUS, transform="log")
    assert_allclose(fits.params, clean().params, atol=0.01)
    assert_allclose(np.log(fits.predict(data)[0.5]) - data.t, clean().predict(data)[0.5], atol=0.02)


def test_the_size_of_sampling_weights_does_not_matter():
    data = simulate("spread", 100, 5).assign(w=lambda d: 0.5 + d.g % 3)
    small, large = (quiet(FORMULA, data, tau=0.9, weights=data.w * size) for size in (1, 1234))
    assert_frame_equal(small.tidy(), large.tidy())
    assert large.llf == pytest.approx(1234 * small.llf)


@pytest.mark.parametrize("side", [-1, 1])
def test_censoring_recovers_the_identified_quantiles(side):
    data, kept = censor(simulate("spread", 1000, 4), 0, side), slice(1, None) if side < 0 else slice(2)
    fits = quiet(FORMULA, data, tau=TAUS[kept], censored=data.c.map({-1: "left", 0: "none", 1: "right"}))
    assert in_errors(fits, truth("spread")[kept].T) < 3
    assert fits.cov_re.iloc[0, 0] == pytest.approx(4, rel=0.15)
    with pytest.warns(qm.InferenceWarning, match="the censoring limit in"):
        fits.at(0.5 + 0.4 * side)


@pytest.mark.r
def test_censored_normal_errors_agree_with_survreg(r):
    r.library("survival")
    data = censor(simulate("normal", 1500, 1), 0)
    r.assign("d", data)
    r.eval("fit <- survreg(Surv(y, c == 0, type = 'left') ~ x + z, d, dist = 'gaussian')")
    fit = quiet("y ~ x + z", data, censored="c")
    assert in_errors(fit, r("coef(fit)")) < 1.5
    assert 0 < 2 * (fit.llf - r("logLik(fit)")[0]) < stats.chi2.ppf(0.999, fit.n_params - 4)
    assert_allclose(fit.bse, r("sqrt(diag(vcov(fit)))")[:3], rtol=0.5)
    theirs = r("predict(fit, data.frame(x = 1, z = 0), type = 'quantile', p = c(0.5, 0.9))")
    assert_allclose(fit.predict_distribution({"x": 1, "z": 0}).ppf([0.5, 0.9]).iloc[0], theirs, atol=0.2)


def test_without_groups_it_is_near_ordinary_quantile_regression():
    data = qm.datasets.load("pbcseq").groupby("id").head(1)
    fits = quiet("albumin ~ age + edema", data, tau=TAUS)
    assert in_errors(fits, qm.lqm("albumin ~ age + edema", data, tau=TAUS, method="exact").params) < 1
    assert_allclose(fits.pnr, TAUS, atol=0.02)


@pytest.mark.r
@pytest.mark.parametrize(
    ("data", "formula"),
    [
        ("nlme::MathAchieve", "MathAch ~ Sex + (1 | School)"),  # a ceiling
        ("nlme::bdf", "aritPOST ~ ses + (1 | schoolNR)"),  # a ceiling and whole numbers
        ("nlme::Oxboys", "height ~ age + (age | Subject)"),
        ("mlmRev::Exam", "normexam ~ standLRT + (standLRT | school)"),
    ],
)
def test_the_median_and_the_variances_are_near_lmers(r, data, formula):
    r.library("lme4")
    r.library(data.partition(":")[0])
    r.eval(
        f"frame <- data.frame(lapply({data}[all.vars({formula})], as.numeric)); fit <- lmer({formula}, frame)"
    )
    frame = pd.DataFrame({name: r(f"frame${name}") for name in r("names(frame)")})
    fit = quiet(formula, frame)
    assert_allclose(np.sqrt(np.diag(fit.cov_re)), r("attr(VarCorr(fit)[[1]], 'stddev')"), rtol=0.15)
    # Under a ceiling the median's slope is not the mean's, so add that of lmer's residuals.
    r.library("quantreg")
    theirs = r("fixef(fit) + suppressWarnings(rq.fit(model.matrix(fit), resid(fit))$coefficients)")
    low, high = fit.conf_int().to_numpy().T
    assert ((low < theirs) & (theirs < high)).all()


def test_aic_seldom_prefers_a_covariate_of_noise():
    preferred = 0
    for index in range(20):
        data = simulate("skew", 100, 5, index).assign(w=np.random.default_rng(index).normal(size=500))
        plain, noisy = (quiet(f"y ~ x + z {more} + (1 | g)", data) for more in ("", "+ w"))
        preferred += noisy.aic < plain.aic
    assert preferred <= 4
    assert "whole distribution" in str(noisy.compare_lr_test(plain))
    with pytest.raises(qm.InputError, match="same censoring"):
        qm.compare(plain, quiet(FORMULA, data, censored=-1 * (data.y < 0)))


def test_a_response_that_is_constant_within_groups_is_refused():
    data = simulate("normal", 60, 4)
    with pytest.raises(qm.EstimationError, match="varies within groups"):
        qm.qmer(FORMULA, data.assign(y=data.groupby("g").y.transform("mean")))


def test_equal_weights_change_nothing():
    data = simulate("spread", 100, 5).assign(w=4)
    assert_frame_equal(quiet(FORMULA, data, tau=TAUS, weights="w").params, clean().params)


def test_only_a_test_of_curvature_has_few_degrees_of_freedom():
    fits = quiet(FORMULA, simulate("normal", 300, 3), tau=TAUS)
    assert fits.test_equal_slopes().df_denom == 25
    assert fits.at([0.1, 0.9]).test_equal_slopes().df_denom > 100


def test_equal_slopes_are_not_rejected_for_asking_at_many_quantiles():
    tests = [
        quiet(FORMULA, simulate("normal", 100, 5, k), tau=np.arange(1, 20) / 20).test_equal_slopes()
        for k in range(4)
    ]
    assert [test.df_num for test in tests] == [8] * 4
    assert min(test.pvalue for test in tests) > 0.01
    assert clean().at(np.arange(1, 20) / 20).test_equal_slopes("x").pvalue < 0.05


def test_it_warns_of_few_values_and_of_extreme_quantiles():
    data = simulate("normal", 100, 5)
    with pytest.warns(qm.QMixedWarning) as caught:
        qm.qmer(FORMULA, data.assign(y=(data.y / 2).round().clip(0, 3)))
    assert any(w.category is qm.TiesWarning and "too few values" in str(w.message) for w in caught)
    quiet(FORMULA, data.assign(y=data.y.round()), tau=TAUS)
    with pytest.warns(qm.InferenceWarning, match=r"too extreme.*between 0\.01 and 0\.99"):
        clean().at(0.999)


@pytest.mark.parametrize("n_rows", [50, 70, 110, 230])
def test_the_quantiles_that_the_warning_advises_give_none(n_rows):
    data = simulate("normal", n_rows, 1)
    with pytest.warns(qm.InferenceWarning, match="too extreme") as caught:
        qm.qmer("y ~ x", data, tau=0.001)
    advised = re.search(r"between ([\d.]+) and ([\d.]+),", str(caught[0].message)).groups()
    quiet("y ~ x", data, tau=[float(tau) for tau in advised])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": ["below"] * 500}, "unknown codes 'below'"),
        ({"censored": np.full(500, 2)}, "unknown codes 2"),
        ({"censored": np.arange(500) < 9}, "do not say on which side"),
        ({"censored": ["left"] * 500}, "500 of the 500 responses are censored"),
        ({"censored": "left"}, "name a column"),
        ({"transform": "log"}, "needs a positive response"),
        ({"transform": "sqrt"}, "choose from 'log', 'boxcox'"),
        ({"spread": "~g"}, "not among the formula's terms"),
        ({"spread": "y ~ x"}, "one-sided formula"),
        ({"control": {"tol": -1}}, "tol must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(qm.InputError, match=message):
        qm.qmer(FORMULA, simulate("normal", 100, 5), **options)


def test_arrays_give_the_fit_of_the_formula():
    data = simulate("spread", 100, 5)
    model = qm.QMER(data.y, np.column_stack([np.ones(500), data.x, data.z]), data.g)
    assert_allclose(model.fit(TAUS).params, clean().params, atol=1e-6)


def test_an_exposure_of_few_groups_has_few_degrees_of_freedom():
    data = simulate("normal", 100, 5).assign(z=lambda rows: rows.g < 8)
    fit = qm.qmer("y ~ z + (1 | g)", data, spread="~1")
    means = data.groupby("g").y.mean()
    welch = stats.ttest_ind(stats.zscore(means[:8]), stats.zscore(means[8:]), equal_var=False)
    half_width = np.diff(fit.conf_int().iloc[1])[0] / 2
    assert half_width / fit.bse.iloc[1] == pytest.approx(stats.t.ppf(0.975, welch.df), rel=0.03)


@pytest.mark.parametrize(
    ("terms", "short", "long"),
    [
        ("ns(x, df=3) + z", "x", "ns(x, df=3)"),
        ("log(x) + I(x^2) + z", "x", "log(x) + I(x^2)"),
        ("factor(z) * sqrt(x)", "z + x:z", "factor(z) + factor(z):sqrt(x)"),
        ("x + x:factor(z)", "z", "x:factor(z)"),
    ],
)
def test_a_variable_in_spread_stands_for_its_terms(terms, short, long):
    data, formula = simulate("spread", 30, 4), f"y ~ {terms} + (1 | g)"
    by_name, by_term = (
        qm.QMER.from_formula(formula, data, spread=f"~{own}")._structure.spread for own in (short, long)
    )
    assert by_name.tolist() == by_term.tolist()
    assert 1 < by_name.sum() < len(by_name)


@pytest.mark.parametrize(
    ("spread", "remedy"),
    [("~ns(x, df=2)", "~x"), ("~x + (1 | g)", "~x"), ("~(1 | g)", "~1"), ("~x | g", "~1"), ("~log(x)", "~x")],
)
def test_a_spread_that_is_refused_names_one_that_is_taken(spread, remedy):
    data, formula = simulate("spread", 30, 4), "y ~ ns(x, df=3) + (1 | g)"
    with pytest.raises(qm.InputError, match=f'spread="{remedy}"'):
        qm.qmer(formula, data, spread=spread)
    assert qm.qmer(formula, data, spread=remedy).converged


def test_a_term_of_spread_can_be_added_to_the_formula():
    data = simulate("spread", 30, 4)
    with pytest.raises(qm.InputError, match="Add it to the formula too"):
        qm.qmer("y ~ x + (1 | g)", data, spread="~z")
    assert qm.qmer("y ~ x + z + (1 | g)", data, spread="~z").converged
