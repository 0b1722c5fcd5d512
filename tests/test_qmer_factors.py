"""qmer with nested and crossed grouping factors."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import qmixed as qm
from benchmarks.qmer_designs import TAUS, censor, truth, two_factors, uneven_levels

FORMULA = "y ~ x + z + w + (1 | g) + (1 | h)"
both = pytest.mark.parametrize("crossed", [False, True], ids=["nested", "crossed"])


@cache
def fitted(crossed):
    return qm.qmer(FORMULA, two_factors("spread", 150, 30, crossed), tau=TAUS)


def mixed_design():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {name: rng.integers(0, size, 600) for name, size in zip("abcd", (8, 3, 2, 12), strict=True)}
    )
    data = data.assign(x=rng.normal(size=600), t=rng.normal(size=600), f=rng.choice(["p", "q", "r"], 600))
    return data.assign(
        y=rng.normal(size=600) + rng.normal(size=8)[data.a] * (1 + data.x) + rng.normal(size=12)[data.d]
    )


@pytest.mark.r
@pytest.mark.parametrize(
    "terms",
    [
        "(1 | a/b/c)",
        "(1 | a:b)",
        "(1 + x | a) + (1 | d)",
        "(1 + x * t || a)",
        "(1 + f || a)",
        "(1 | a) + (0 + x | a) + (x | a:b)",
    ],
)
def test_the_design_is_lme4s(r, terms):
    r.library("lme4")
    data = mixed_design()
    r.assign("d", data)
    r.eval(
        f"parts <- lFormula(y ~ x + {terms}, transform(d, a = factor(a), b = factor(b), c = factor(c), d = "
        "factor(d)))$reTrms"
    )
    model = qm.QMER.from_formula(f"y ~ x + {terms}", data)
    blocks = [size for sizes in model._structure.blocks for size in sizes]
    assert sorted(blocks) == sorted(r("lengths(parts$cnms)"))
    products = np.zeros((600, 600))
    for term in model.random_terms:
        codes, Z = model.design.unsort(term.codes), model.exog_re[:, term.columns]
        products += (codes[:, None] == codes) * (Z @ Z.T)
    assert_allclose(products, r("as.matrix(Matrix::crossprod(parts$Zt))"), atol=1e-10)


@pytest.mark.r
@pytest.mark.parametrize(
    ("data", "formula"),
    [
        ("lme4::Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
        ("lme4::Pastes", "strength ~ 1 + (1 | batch/cask)"),
        ("subset(mlmRev::star, as.integer(sch) <= 8)", "math ~ gr + (1 | id) + (1 | tch) + (1 | sch)"),
    ],
)
def test_variances_and_errors_are_near_lmers(r, data, formula):
    r.library("lme4")
    r.library("mlmRev")
    r.eval(
        f"fit <- lmer({formula}, {data}); frame <- fit@frame; frame[] <- lapply(frame, as.numeric); fit <- "
        "update(fit, data = frame)"
    )
    fit = qm.qmer(formula, pd.DataFrame({name: r(f"frame${name}") for name in r("names(frame)")}))
    assert_allclose(np.diag(fit.cov_re), r("unlist(VarCorr(fit))"), rtol=0.15)
    assert fit.bse.iloc[0] == pytest.approx(r("sqrt(diag(vcov(fit)))")[0], rel=0.15)


@both
def test_large_samples_are_unbiased(crossed):
    fits = qm.qmer(FORMULA, two_factors("skew", 3000, 600, crossed), tau=TAUS)
    expected = np.column_stack([truth("skew"), np.ones(3)]).T
    assert np.abs((fits.params - expected) / fits.bse).to_numpy().max() < 3
    assert_allclose(np.diag(fits.cov_re), [4, 1], rtol=0.2)


@both
def test_errors_allow_for_a_spread_that_differs_between_levels(crossed):
    """The truth: a level's 0.9 less its 0.1 quantile is 2.563 times its spread, and w has variance one."""
    fits = qm.qmer("y ~ x + w + (1 | g) + (1 | h)", uneven_levels(120, crossed), tau=TAUS)
    errors = fits.difference(0.9, 0.1).std_error
    between_levels = 2.563 * stats.lognorm(0.3).std() / np.sqrt(120)
    assert errors["w"] == pytest.approx(np.hypot(between_levels, errors["x"]), rel=0.2)
    assert errors["x"] < between_levels
    assert_allclose(fits.at(0.9).bse, fits[0.9].bse, rtol=1e-9)


def test_errors_when_no_coefficient_may_change():
    formula, data = "y ~ 0 + x + (1 | g) + (1 | h)", two_factors("spread", 60, 6, False)
    errors = qm.qmer(formula, data, tau=TAUS, spread="~1").bse.loc["x"]
    assert errors[0.5] > 0
    assert_allclose(errors, errors[0.5])


@both
def test_censoring_carries_over(crossed):
    data = two_factors("spread", 1000, 100, crossed)
    whole, fits = (
        qm.qmer(FORMULA, data, tau=TAUS[1:]),
        qm.qmer(FORMULA, censor(data, 0), tau=TAUS[1:], censored="c"),
    )
    assert np.abs((fits.params - whole.params) / fits.bse).to_numpy().max() < 1.5
    assert_allclose(np.diag(fits.cov_re), np.diag(whole.cov_re), rtol=0.15)


def test_nesting_is_found_from_the_data():
    data = two_factors("spread", 150, 30, False).assign(inner=lambda d: d.g // 30)
    spelt = qm.qmer("y ~ x + z + w + (1 | h/inner)", data.sample(frac=1, random_state=0), tau=TAUS)
    assert_allclose(spelt.params, fitted(False).params, atol=1e-6)
    assert_allclose(spelt.bse, fitted(False).bse, atol=1e-6)
    assert list(spelt.cov_re_by_factor) == ["h:inner", "h"]
    assert "g nested in h" in repr(fitted(False))
    assert "h crossed with inner" in repr(qm.qmer("y ~ x + (1 | h) + (1 | inner)", data))


@both
def test_effects_and_predictions_by_factor(crossed):
    fit, data = fitted(crossed)[0.5], two_factors("spread", 150, 30, crossed)
    parts = {name: fit.ranef(name).Intercept[data[name]].to_numpy() for name in "gh"}
    assert_allclose(fit.predict(data.drop(columns="g"), level=["h"]), fit.predict(data) + parts["h"])
    assert_allclose(fit.fittedvalues, fit.predict(data) + parts["g"] + parts["h"])
    assert (fit.predict_interval(data[:5], level=1).std_error < fit.ranef_sd("g").Intercept.max() * 1.5).all()
    components = fit.variance_components().set_index("term")
    assert components.conf_low["var(Intercept | g)"] < 4 < components.conf_high["var(Intercept | g)"]
    # The variance of 30 effects has the error of a chi-squared, and more for what their rows leave unknown.
    outer = components.loc["var(Intercept | h)"]
    assert 1 < outer.std_error / (outer.estimate * np.sqrt(2 / 29)) < (1.3 if crossed else 3)
    with pytest.raises(qm.InputError, match="name one of 'g', 'h'"):
        fit.ranef()


@both
@pytest.mark.parametrize("seen", ["both", "g", "h", "neither", "history"])
def test_bands_hold_for_any_mix_of_seen_and_unseen_groups(crossed, seen):
    data = two_factors("skew", 2400, 400, crossed)
    late = data.index % 3 == 2
    new_g, new_h = data.g >= 1600, data.h >= 300
    fit = _fitted_to_part(crossed)
    rows = {
        "both": ~new_g & ~new_h,
        "g": ~new_g & new_h,
        "h": new_g & ~new_h,
        "neither": new_g & new_h,
        "history": new_g,
    }[seen]
    test = data[late & rows]
    shares = fit.predict_distribution(test, history=data[~late & new_g] if seen == "history" else None).cdf(
        test.y
    )
    assert stats.kstest(shares, "uniform").pvalue > 1e-3
    assert shares.between(0.05, 0.95).mean() == pytest.approx(0.9, abs=0.02 + 0.6 / np.sqrt(len(test)))


@cache
def _fitted_to_part(crossed):
    data = two_factors("skew", 2400, 400, crossed)
    return qm.qmer(FORMULA, data[(data.index % 3 < 2) & (data.g < 1600) & (data.h < 300)])


@both
def test_the_bootstrap_respects_the_structure(crossed):
    fit = fitted(crossed)[0.5]
    resampled = fit.with_inference("bootstrap", n_boot=40)
    assert_allclose(resampled.bse, fit.bse, rtol=0.4)
    assert ("parametric" if crossed else "cluster") in str(resampled.summary())
    for kind in ("sandwich", "blb")[: 2 * crossed]:
        with pytest.raises(qm.InputError, match="needs independent groups"):
            fit.with_inference(kind)
    if not crossed:
        assert_allclose(fit.with_inference("sandwich").bse, fit.bse, rtol=0.3)


@both
def test_saving(crossed, tmp_path):
    fits, new = fitted(crossed), two_factors("spread", 150, 30, crossed)[:4].assign(g=[0, 0, -1, -1])
    fits.save(tmp_path / "fit.qm")
    again = qm.load(tmp_path / "fit.qm")
    assert str(again.at([0.3, 0.7]).summary()) == str(fits.at([0.3, 0.7]).summary())
    assert_frame_equal(again.predict_distribution(new).ppf([0.1]), fits.predict_distribution(new).ppf([0.1]))


def test_a_weight_of_two_is_a_duplicated_outer_group():
    data = two_factors("spread", 150, 30, False)
    copies = data[data.h < 4].eval("g = g + 1000").eval("h = h + 100")
    weighted, doubled = (
        qm.qmer(FORMULA, data, weights=1 + (data.h < 4)),
        qm.qmer(FORMULA, pd.concat([data, copies])),
    )
    assert_allclose(weighted.params, doubled.params, atol=1e-3)
    assert weighted.llf == pytest.approx(doubled.llf, abs=0.01)
    assert weighted.cov_type == "sandwich"


def test_a_zero_variance_five_levels_and_unbalanced_groups():
    data = (
        two_factors("spread", 150, 5, True)
        .sample(frac=0.7, random_state=0)
        .assign(noise=lambda d: np.arange(len(d)) % 7)
    )
    data["y"] -= data.groupby("noise").y.transform("mean") - data.y.mean()
    data["y"] -= qm.qmer(FORMULA, data).resid.groupby(data.noise).transform("mean")
    with pytest.warns(qm.BoundaryWarning, match=r"'Intercept \| noise' is estimated at zero"):
        fit = qm.qmer(f"{FORMULA} + (1 | noise)", data)
    without = qm.qmer(FORMULA, data)
    assert_allclose(fit.params, without.params, atol=0.02)
    assert_allclose(fit.bse, without.bse, rtol=0.05)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | g) + (1 | twin)", {}, "divide the rows into the same groups"),
        ("(1 | g/z)", {}, "divide the rows into the same groups"),
        ("(1 | g) + (1 | row)", {}, "a level for every row"),
        ("(1 | g) + (x | g)", {}, "stands in two terms"),
        ("(0 | g)", {}, "has no effect"),
        ("(1 | g) + (1 | h)", {"weights": "twin"}, "these factors have none"),
        ("(C(h) | g)", {}, "at most 12"),
    ],
)
def test_what_cannot_be_fitted_is_refused(terms, options, message):
    data = two_factors("spread", 150, 30, True).assign(twin=lambda d: d.g + 1, row=np.arange(450))
    with pytest.raises(qm.InputError, match=message):
        qm.qmer(f"y ~ x + {terms}", data, **options)


def test_too_many_crossed_levels_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("qmixed.estimators.qmer.fit_mixture", None)
    with pytest.raises(qm.InputError, match=r"6,000 effects in all.*limit is 5,000"):
        qm.qmer(FORMULA, two_factors("normal", 8000, 6000, True))
