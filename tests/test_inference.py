"""Tests, contrasts and intervals against hand calculation."""

from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qmixed as qm
from qmixed.inference.draws import little_resamples
from qmixed.records import Sample
from tests.models import MODELS, every_model, make_data, mixed_models, over

GRID, LINEAR = MODELS[:2]


def labels(res, *endings):
    return [next(name for name in res.params.index if name.endswith(ending)) for ending in endings]


@every_model
def test_t_and_wald_tests(case):
    res = case.process()[0.5]
    x, b, c = labels(res, "x", "[T.b]", "[T.c]")
    cov, df = res.cov_params(), res.df_inference
    law = stats.t(df) if res.use_t else stats.norm()
    test = res.t_test(f"{b} - 2 * {c} = 0.5")
    effect, sd = res.params[b] - 2 * res.params[c], np.sqrt(cov[b][b] - 4 * cov[b][c] + 4 * cov[c][c])
    assert_allclose([*test.effect, *test.sd, test.tvalue], [effect, sd, (effect - 0.5) / sd])
    assert_allclose(test.pvalue, 2 * law.sf(abs(effect - 0.5) / sd))
    assert_allclose(test.conf_int(0.1)[0], effect + sd * law.ppf([0.05, 0.95]))
    assert_allclose(res.t_test(np.eye(len(cov))).pvalue, res.pvalues)

    excess = res.params[[x, b]] - [1, 0]
    wald = excess @ np.linalg.solve(cov.loc[[x, b], [x, b]], excess)
    chi2 = res.wald_test(f"{x} = 1, {b} = 0", use_f=False)
    assert_allclose([chi2.statistic, chi2.pvalue], [wald, stats.chi2.sf(wald, 2)])
    if res.use_t:
        f = res.wald_test([f"{x} = 1", f"{b} = 0", f"2 * {b} = 0"])
        assert_allclose([f.statistic, f.pvalue, f.df_num], [wald / 2, stats.f.sf(wald / 2, 2, df), 2])

    terms = res.wald_test_terms()
    (row,) = terms.table[terms.table.index.str.endswith("f")].itertuples()
    both = res.wald_test(f"{b} = {c} = 0")
    assert_allclose([row.statistic, row.pvalue, row.df_constraint], [both.statistic, both.pvalue, 2])
    assert f"{both.statistic:.3f}" in str(terms)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [("z = 0", "'Intercept'"), ("x = 0, x = 1", "contradict"), ([1, 0], "cannot be read")],
)
def test_bad_constraints(constraint, message):
    with pytest.raises(qm.InputError, match=message):
        LINEAR.clean().wald_test(constraint)


def test_constraints_take_rs_spelling_of_a_power():
    res = LINEAR.fit(None, "x + I(x^2)")
    assert res.t_test("I(x^2) = 0").pvalue == pytest.approx(res.pvalues["I(x ** 2)"])


@pytest.mark.parametrize("case", [GRID, LINEAR], ids=["bootstrap", "sandwich"])
def test_adjusted_predictions_and_pairwise_differences(case):
    res = case.fit(None, "x * f + t")
    grid = pd.DataFrame({"x": np.repeat([1.0, 2.0], 3), "f": list("abc") * 2, "t": make_data().t.mean()})
    table = res.adjusted_predictions({"x": [1, 2], "f": None})
    assert_allclose(table[["estimate", "std_error", "conf_low", "conf_high"]], res.predict_interval(grid))
    assert_allclose(res.adjusted_predictions({"x": [1, 2]}).estimate, table.groupby("x").estimate.mean())
    pairs = res.pairwise("f", at={"x": [1, 2]})
    assert pairs.contrast.tolist() == ["b - a", "c - a", "c - b"] * 2
    test = res.t_test("f[T.c] + 2 * x:f[T.c] - f[T.b] - 2 * x:f[T.b]")
    assert_allclose(
        pairs.iloc[-1][["x", "estimate", "std_error", "p_value"]].astype(float),
        [2, *test.effect, *test.sd, test.pvalue],
        1e-6,
    )
    assert_allclose(
        res.pairwise("f", {"x": [1, 2]}, adjust="bonferroni").p_value, np.minimum(3 * pairs.p_value, 1)
    )


@every_model
def test_pairwise_differences_of_an_additive_factor_are_its_coefficients(case):
    process = case.process()
    pairs, (b,) = process.pairwise("f").query("contrast == 'b - a'"), labels(process, "[T.b]")
    assert_allclose(pairs[["estimate", "std_error"]].T, [process.params.loc[b], process.bse.loc[b]], 1e-5)


@every_model
def test_differences_across_quantiles(case):
    process = case.process()
    if process.cov_type != "bootstrap":
        process = process.with_inference("bootstrap", n_boot=12)
    table = process.difference(0.75, 0.25)
    boots, (x,) = process.bootstrap(12), labels(process, "x")  # It reuses the replicates.
    assert_allclose(table.estimate, process.params[0.75] - process.params[0.25])
    assert_allclose(table.std_error, (boots[0.75].params - boots[0.25].params).std(), atol=1e-12)
    steps = np.diff(process.params.loc[x])
    cov = np.cov(np.diff([boot.params[x] for boot in boots.values()], axis=0))
    assert process.test_equal_slopes(x).statistic == pytest.approx(steps @ np.linalg.solve(cov, steps) / 2)


def test_the_joint_sandwich_agrees_with_the_bootstrap_and_finds_unequal_slopes():
    data = make_data(150, 12)
    noise = np.random.default_rng(0).normal(size=len(data))
    process = qm.lqmm(
        "y ~ x + t",
        data.assign(y=data.x + noise * data.x + data.w),
        group="g",
        tau=[0.25, 0.75],
        method="exact",
    )
    by_bootstrap = process.with_inference("bootstrap", n_boot=100).difference(0.75, 0.25)
    assert_allclose(process.difference(0.75, 0.25).std_error, by_bootstrap.std_error, rtol=0.25)
    assert process.test_equal_slopes().df_num == 2
    assert process.test_equal_slopes("x").pvalue < 1e-6 < 0.01 < process.test_equal_slopes("t").pvalue


def test_crossings_are_found_and_rearranged():
    data = make_data()
    data["y"] = data.w + data.x * np.random.default_rng(0).normal(size=len(data))
    process = LINEAR.fit(data, "x", tau=[0.8, 0.2, 0.5])
    new = pd.DataFrame({"x": [2, -50, np.nan]}, index=["inside", "outside", "gap"])
    raw, sorted_ = process.predict(new), process.predict(new, rearrange=True)
    crossings = process.crossings(new)
    assert crossings.index.tolist() == ["outside"] * 2
    assert_allclose(crossings.excess, -np.diff(raw.loc["outside", [0.2, 0.5, 0.8]]))
    assert_allclose(sorted_[[0.2, 0.5, 0.8]], np.sort(raw, axis=1))


def test_variance_components():
    res = LINEAR.fit(random="~t", covariance="pdSymm").with_inference("bootstrap", n_boot=20)
    boot, table = res.bootstrap(20), res.variance_components(method="percentile").set_index("term")
    assert list(table.index) == ["var(Intercept)", "var(t)", "corr(Intercept, t)", "scale"]
    assert_allclose(
        table.loc["var(Intercept)", ["conf_low", "conf_high"]],
        np.quantile(boot.cov_re[:, 0, 0], [0.025, 0.975]),
    )
    assert table.std_error["scale"] == pytest.approx(boot.scale.std())
    assert_allclose(boot.conf_int(0.1, "percentile").T, boot.params.quantile([0.05, 0.95]))
    limits = res.variance_components().dropna()
    assert ((limits.conf_low <= limits.estimate) & (limits.estimate <= limits.conf_high)).all()
    assert (limits.conf_low >= [0, 0, -1, 0]).all()


def test_sandwich_intervals_of_the_variance_cover_the_truth():
    covered = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        g = np.repeat(np.arange(80), 5)
        y = rng.normal(0, 2, 80)[g] + rng.laplace(0, 1, 400)
        table = qm.lqmm("y ~ 1", {"y": y, "g": g}, group="g", method="exact").variance_components()
        covered.append((table.conf_low < [4, 0.5]) & (table.conf_high > [4, 0.5]))
    assert (np.mean(covered, axis=0) > 0.87).all()


@mixed_models
@pytest.mark.usefixtures("short_default_bootstrap")
def test_every_mixed_model_has_intervals_for_its_variances(case):
    res = case.process()[0.5]
    row = res.variance_components().iloc[0]
    assert row.conf_low < row.estimate == res.cov_re.iloc[0, 0] < row.conf_high


def test_comparing_fits():
    small, large, other = (LINEAR.fit(None, terms) for terms in ("x", "x + f", "t + f"))
    statistic, pvalue, df = ratio = large.compare_lr_test(small)
    assert (statistic, pvalue, df) == pytest.approx(
        (2 * (large.llf - small.llf), stats.chi2.sf(statistic, 2), 2)
    )
    assert "working likelihood" in repr(ratio)
    table = qm.compare(small=small, large=large)
    assert list(table.index) == ["large", "small"]
    assert_allclose(table.delta_aic, [0, small.aic - large.aic])
    assert large.bic == pytest.approx(-2 * large.llf + 6 * np.log(144))
    with pytest.raises(qm.InputError, match="not nested"):
        other.compare_lr_test(small)
    with pytest.raises(qm.InputError, match="fewer parameters"):
        small.compare_lr_test(large)
    with pytest.raises(qm.InputError, match="same response"):
        qm.compare(large, LINEAR.fit(make_data()[1:]))
    with pytest.warns(qm.InferenceWarning, match="computed differently"):
        qm.compare([large, GRID.clean()])


def test_errors_are_computed_once_and_the_choice_is_checked(monkeypatch):
    res = GRID.fit()
    first = res.bse
    monkeypatch.setattr("qmixed.estimators.base.resample", None)
    assert res.bootstrap(n_jobs=1).bse.equals(first)
    for cov_type, options in (
        ("sandwich", {}),
        ("bootstrap", {"R": 5}),
        ("bootstrap", {"n_boot": 1}),
        ("bootstrap", {"seed": 0.5}),
    ):
        with pytest.raises(qm.InputError):
            res.with_inference(cov_type, **options)


@every_model
def test_the_bootstrap_is_the_same_for_any_number_of_jobs(case):
    one = case.clean().bootstrap(4, seed=7, n_jobs=1)
    assert one.params.equals(case.clean().bootstrap(4, seed=7, n_jobs=2).params)
    with joblib.parallel_config(backend="threading"):
        assert one.params.equals(case.clean().bootstrap(4, seed=7, n_jobs=2).params)
    assert not one.params.equals(case.clean().bootstrap(4, seed=8).params)


def test_a_short_bootstrap_shows_no_bar(capsys):
    GRID.clean().bootstrap(5)
    assert "bootstrap" not in capsys.readouterr().err


@over(lambda case: case.mixed and case.optimum)
def test_little_bootstraps_pool_the_variances_of_weighted_fits(case):
    data = case.data(n_groups=60)
    # The replicates of glqmm stop at a multiple of its tolerance.
    control = {"tol": 1e-7} if case.function == "glqmm" else None
    little = case.fit(data, control=control).with_inference(
        "blb", n_subsets=2, subset_size=30, n_boot=3, seed=1
    )
    assert "2 subsets of 30 groups" in little.summary().as_text()
    fits = []
    for groups, counts in little_resamples(60, 2, 30, 3, seed=1):
        weights = np.bincount(groups, counts, 60)[data.g.str[1:].astype(int)]
        fits.append(case.fit(data, weights=weights, control=control).params)
    pooled = np.reshape(fits, (2, 3, -1)).var(axis=1, ddof=1).mean(axis=0)
    # A smooth takes its basis and its centre from the rows of the fit, which a resample keeps.
    smooth = case.function == "aqmm"
    assert_allclose(little.bse[int(smooth) :], np.sqrt(pooled)[int(smooth) :], rtol=0.03 if smooth else 1e-3)


def test_little_bootstraps_agree_with_the_sandwich():
    res = LINEAR.fit(make_data(1200, 4))
    little = res.with_inference("blb", n_subsets=8, subset_size=150, n_boot=25)
    assert_allclose(little.bse, res.bse, rtol=0.15)


def test_a_little_bootstrap_touches_only_its_subset(monkeypatch):
    res, seen = LINEAR.fit(make_data(100)), []
    solve = type(res._fit.estimator.solver).__call__

    def spy(solver, sample: Sample, tau):
        seen.append((len(sample.y), sample.group_weights.sum()))
        return solve(solver, sample, tau)

    monkeypatch.setattr(type(res._fit.estimator.solver), "__call__", spy)
    assert res.with_inference("blb", n_subsets=2, subset_size=20, n_boot=3).bse.gt(0).all()
    assert len(seen) == 6
    assert all(rows <= 20 * 6 and weight == 100 for rows, weight in seen)
    first, second = (set(groups) for groups, _ in little_resamples(1000, 2, 20, 1, seed=1))
    assert not first & second
    with pytest.raises(qm.InputError, match="lower n_subsets"):
        res.with_inference("blb", n_subsets=6, subset_size=20).summary()


def test_each_coefficient_may_have_its_own_degrees_of_freedom(monkeypatch):
    process, df = LINEAR.fit(tau=[0.4, 0.6]), np.array([5.0, 9, 40, np.inf])
    kind = type(process[0.4]._fit.estimator)
    covariances = kind.covariances
    monkeypatch.setattr(kind, "covariances", lambda *given: [replace(c, df=df) for c in covariances(*given)])
    res = process[0.4]
    assert_allclose(res.pvalues, 2 * stats.t.sf(abs(res.tvalues), df))
    assert_allclose(res.t_test(np.eye(4)).pvalue, res.pvalues)
    assert_allclose(res.pairwise("f").p_value[:2], res.pvalues[1:3], 1e-5)
    assert res.wald_test("f[T.b] = 0, f[T.c] = 0").df_denom == pytest.approx(9)
    assert process.test_equal_slopes("f[T.c]").df_denom == 40
    assert "t with 5 to inf degrees" in " ".join(process.summary().as_text().split())
