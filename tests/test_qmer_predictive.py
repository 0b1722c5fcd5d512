"""The predictive distributions of qmer, its residuals and its centile plots."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal
from scipy import stats

import qmixed as qm
from benchmarks.qmer_designs import censor, simulate

NEW = pd.DataFrame({"x": [0.3, 1.0, np.nan, 1.8], "z": 1, "g": [3, 4, 5, -1]}, index=list("abcd"))


@cache
def fitted(kind="plain"):
    data = simulate("skew", 300, 4)
    if kind == "log":
        return qm.qmer("y ~ x + z + (1 | g)", data.assign(y=np.exp(data.y / 4)), transform="log")
    if kind == "slope":
        data.y += np.random.default_rng(1).normal(size=300)[data.g] * data.x
    return qm.qmer(f"y ~ x + z + ({'x' if kind == 'slope' else 1} | g)", data, tau=[0.1, 0.5, 0.9])


@given(st.sampled_from(["plain", "slope", "log"]), st.floats(1e-4, 1 - 1e-4))
def test_ppf_cdf_and_pdf_agree(kind, share):
    distribution = fitted(kind).predict_distribution(NEW)
    y = distribution.ppf(share)
    assert_index_equal(y.index, NEW.index)
    assert y.isna().tolist() == [False, False, True, False]
    assert_allclose(distribution.cdf(y[::-1]).dropna(), share, rtol=1e-7)
    assert_allclose(distribution.sf(y).dropna(), 1 - share, rtol=1e-7)
    assert_allclose(
        (distribution.cdf(y + 1e-6) - distribution.cdf(y - 1e-6)) / 2e-6, distribution.pdf(y), rtol=1e-4
    )


@pytest.mark.parametrize("kind", ["plain", "log"])
def test_draws_have_the_stated_mean_and_quantiles(kind):
    distribution = fitted(kind).predict_distribution(NEW.dropna())
    draws, (low, high) = distribution.rvs(40_000, random_state=1), distribution.interval(0.8)
    assert_allclose(draws.mean(axis=1), distribution.mean(), atol=0.02 * draws.std(axis=1).max())
    assert_allclose((draws.gt(low, axis=0) & draws.lt(high, axis=0)).mean(axis=1), 0.8, atol=0.01)
    assert distribution.ppf([0.1, 0.5, 0.9]).columns.tolist() == [0.1, 0.5, 0.9]
    assert distribution.cdf(np.ones((5, 1))).shape == (5, 3)
    assert distribution.ppf(0).eq(0 if kind == "log" else -np.inf).all()


@pytest.mark.parametrize("kind", ["plain", "slope"])
def test_a_history_says_what_fitted_rows_say(kind):
    fits, own = fitted(kind), simulate("skew", 300, 4).assign(y=fitted(kind).model.endog).query("g == 3")
    known = fits.predict_distribution(NEW[:1]).ppf([0.05, 0.95])
    assert_frame_equal(
        fits.predict_distribution(NEW[:1].assign(g="new"), history=own.assign(g="new")).ppf([0.05, 0.95]),
        known,
    )
    left_out = fits.predict_distribution(own[:1].assign(g=-1), history=own[1:].assign(g=-1)).cdf(
        own.y.iloc[0]
    )
    assert fits.quantile_residuals()[own.index[0]] == pytest.approx(stats.norm.ppf(left_out.iloc[0]))
    unseen = fits.predict_distribution(NEW[3:]).ppf([0.05, 0.95])
    assert_frame_equal(
        fits.predict_distribution(NEW[3:].drop(columns="g"), population=True).ppf([0.05, 0.95]), unseen
    )


def test_one_row_after_another_gives_the_likelihood():
    fits, data, total = fitted(), simulate("skew", 300, 4).eval("g = -1 - g"), 0
    for visit in range(4):
        earlier = data[data.index % 4 < visit] if visit else None
        total += np.log(
            fits.predict_distribution(data[visit::4], history=earlier).pdf(data.y[visit::4])
        ).sum()
    # The distributions also allow for the uncertainty of the coefficients.
    assert total == pytest.approx(fits.llf[0.5], abs=1.5)


@pytest.mark.parametrize("kind", ["known", "history", "unseen", "censored"])
def test_bands_hold_new_responses(kind):
    data = simulate("skew", 1200, 5)
    train, test = data[(data.index % 5 < 3) & (data.g < 600)], data[data.index % 5 >= 3]
    fit = qm.qmer(
        "y ~ x + z + (1 | g)",
        censor(train, 0) if kind == "censored" else train,
        censored="c" if kind == "censored" else None,
    )
    test = test[(test.g < 600) == (kind in ("known", "censored"))]
    history = data[(data.index % 5 < 3) & (data.g >= 600)] if kind == "history" else None
    shares = fit.predict_distribution(test, history=history).cdf(test.y)
    # Three binomial errors, for 600 groups in the fit and as many in the test.
    for tau in (0.5, 0.95):
        assert (shares < tau).mean() == pytest.approx(tau, abs=3 * np.sqrt(tau * (1 - tau) / 300))
    assert shares.between(0.05, 0.95).mean() == pytest.approx(0.9, abs=0.03)


def test_the_band_holds_real_visits_left_out():
    data = qm.datasets.load("pbcseq")
    place = data.sample(frac=1, random_state=0).groupby("id").cumcount().sort_index()
    fit = qm.qmer("bili ~ day + age + (day | id)", data[place < 3], transform="log")
    low, high = fit.predict_distribution(data[place >= 3]).interval(0.9)
    assert 0.87 < data.bili[place >= 3].between(low, high).mean() < 0.93


def test_quantile_residuals_are_normal():
    assert stats.kstest(fitted().quantile_residuals(), "norm").statistic < 0.03
    censored = qm.qmer("y ~ x + z + (1 | g)", censor(simulate("skew", 300, 4), 0), tau=0.7, censored="c")
    assert stats.kstest(censored.quantile_residuals(), "norm").statistic < 0.04
    large = qm.qmer("y ~ x + (1 | g)", simulate("normal", 12, 100))
    assert stats.kstest(large.quantile_residuals(), "norm").statistic < 0.03


def test_simulations_have_the_populations_distribution_and_new_effects():
    fits = fitted("slope")
    drawn = fits.simulate(200, seed=1)
    assert_frame_equal(drawn, fits.simulate(200, seed=1))
    assert drawn.lt(
        fits.predict_distribution(population=True).ppf(0.9), axis=0
    ).to_numpy().mean() == pytest.approx(0.9, abs=0.005)
    noise, Z = drawn.sub(drawn.mean(axis=1), axis=0).to_numpy(), fits.model.exog_re
    assert (noise[::4] * noise[1::4]).mean() == pytest.approx(
        ((Z[::4] @ fits.cov_re.to_numpy()) * Z[1::4]).sum(axis=1).mean(), rel=0.05
    )


def test_what_would_be_misread_is_refused_or_warned_of():
    fits, own = fitted(), simulate("skew", 300, 4).query("g == 3")
    for options, message in (
        ({"newdata": NEW, "history": own}, "whose fitted rows are used already"),
        ({"newdata": NEW, "history": own, "population": True}, "would ignore it"),
        ({"newdata": NEW.drop(columns="g")}, "or pass population=True"),
        ({"newdata": NEW, "history": own.drop(columns="y")}, "no column 'y'"),
    ):
        with pytest.raises(qm.InputError, match=message):
            fits.predict_distribution(**options)
    with pytest.warns(qm.DataWarning, match="look like fitted ones"):
        fits.predict_distribution(NEW.assign(g="3"))
    with pytest.warns(qm.DataWarning, match="No group of history occurs"):
        fits.predict_distribution(NEW, history=own.assign(g=-2))
    with pytest.raises(qm.InputError, match=r"write 0\.9"):
        fits.predict_distribution(NEW).ppf(90)


def test_plots():
    fits, data = fitted(), simulate("skew", 300, 4)
    low, _, high = (np.interp(data.x, *line.get_data()) for line in fits.plot_centiles("x").axes[0].lines)
    assert data.y.between(low, high).mean() == pytest.approx(0.8, abs=0.04)
    assert len(fits.plot_residuals().axes) == 3
    axis = fits.plot_subject(NEW[:1], "x").axes[0]
    assert axis.get_title() == "g 3"
    assert sorted(axis.lines[1].get_ydata()) == sorted(data.y[data.g == 3])
    assert_allclose(
        axis.collections[-1].get_segments()[0][:, 1],
        np.ravel(fits.predict_distribution(NEW[:1]).interval(0.9)),
    )
    plt.close("all")
