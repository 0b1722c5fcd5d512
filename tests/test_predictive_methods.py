"""The methods of a predictive distribution: how they read their values, and what they warn of."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import integrate, stats

import qmixed as qm
from tests.models import make_data

DATA, TAUS = make_data(40).set_axis(np.arange(240) * 2), [0.1, 0.5, 0.9]
pytestmark = pytest.mark.filterwarnings("error::qmixed.UsageWarning")


@cache
def fitted(transform=None):
    """The row labelled 6 is dropped."""
    with pytest.warns(qm.DataWarning, match="missing"):
        return qm.qmer("y ~ x + t + (1 | g)", DATA.assign(x=DATA.x.drop(6)), transform=transform)


@pytest.mark.parametrize("n", [0, 1, 2, 3, 4])
def test_quantiles_are_a_table_for_any_number_of_rows(n):
    distribution = fitted().predict_distribution(DATA.head(n))
    expected = pd.DataFrame({tau: distribution.ppf(tau) for tau in TAUS}).rename_axis(columns="tau")
    for taus in (TAUS, np.array(TAUS), pd.Series(TAUS)):
        assert_frame_equal(distribution.quantiles(taus), expected)
    assert_frame_equal(distribution.quantiles(0.5), expected[[0.5]])
    if n == 3:
        assert_allclose(distribution.ppf(np.array(TAUS)), np.diag(expected))
    else:
        with pytest.warns(qm.UsageWarning, match=r"call quantiles\(taus\)"):
            assert_allclose(distribution.ppf(np.array(TAUS)), expected)


@pytest.mark.parametrize("taus", [[10, 90], [[0.1], [0.9]], "median", [0.5, np.nan], None])
def test_quantiles_refuses_what_are_no_shares(taus):
    with pytest.raises(qm.InputError, match="share"):
        fitted().predict_distribution(DATA.head(2)).quantiles(taus)


def test_responses_that_are_not_one_for_each_row_warn_and_name_a_call_that_does_not():
    distribution, limits = fitted().predict_distribution(DATA.head(4)), [7.0, 8.0, 9.0]
    with pytest.warns(qm.UsageWarning, match=r"np\.c_\[values\]"):
        table = distribution.cdf(limits)
    assert_allclose(distribution.cdf(np.c_[limits]).T, table)
    assert_allclose(fitted().predict_distribution(DATA.head(1)).cdf(limits), table[:1])


@pytest.mark.parametrize("method", ["cdf", "sf", "pdf", "logcdf", "logsf", "logpdf"])
def test_a_series_is_aligned_on_its_index(method):
    score = getattr(fitted().predict_distribution(), method)
    expected = score(DATA.y.drop(6).to_numpy())
    assert_series_equal(score(DATA.y), expected)
    assert_series_equal(score(DATA.y[::-1]), expected)
    with pytest.warns(qm.UsageWarning, match="only 79 of the 239 rows"):
        assert_series_equal(
            score(DATA.y.drop(6)[DATA.y.drop(6).index % 6 == 0]), expected.where(expected.index % 6 == 0)
        )


def test_a_series_that_cannot_be_aligned_is_not_misread():
    distribution, y = fitted().predict_distribution(), DATA.y.drop(6)
    with pytest.warns(qm.UsageWarning, match=r"to_numpy\(\)"):
        assert_allclose(distribution.cdf(y.reset_index(drop=True)), distribution.cdf(y.to_numpy()))
    with pytest.warns(qm.UsageWarning, match="whose index has no repeats"):
        distribution.cdf(DATA.y.set_axis(DATA.g)[:5])
    repeated = DATA.head(9).set_axis(DATA.g[:9]).assign(g="new")
    distribution = fitted().predict_distribution(repeated)
    assert_allclose(distribution.cdf(repeated.y), distribution.cdf(repeated.y.to_numpy()))


@pytest.mark.parametrize("n", [1, 2, 5])
def test_a_series_of_shares_or_limits_still_gives_a_table(n):
    distribution = fitted().predict_distribution(DATA.head(n).reset_index())
    for method, values in (
        (distribution.ppf, pd.Series(TAUS, name="tau")),
        (distribution.pdf, pd.Series([7.0, 8.0, 9.0])),
        (distribution.cdf, DATA.y.quantile([0, 0.5, 1])),
    ):
        with pytest.warns(qm.UsageWarning, match="each gives a column"):
            assert_allclose(method(values), method(np.c_[values]).T)


@given(st.sampled_from([None, "log", 0.5]), st.floats(1e-6, 1 - 1e-6))
def test_the_methods_of_scipy_agree_with_each_other(transform, share):
    distribution = fitted(transform).predict_distribution(DATA.head(2))
    y = distribution.isf(share)
    assert_allclose(y, distribution.ppf(1 - share), rtol=1e-6)
    for plain in ("cdf", "sf", "pdf"):
        assert_allclose(
            np.exp(getattr(distribution, f"log{plain}")(y)), getattr(distribution, plain)(y), 1e-9
        )


def test_far_tails_keep_their_digits():
    distribution = fitted().predict_distribution(DATA.head(1))
    far = distribution.isf(1e-40)
    assert distribution.sf(far).item() == pytest.approx(1e-40, rel=1e-6, abs=0)
    assert distribution.logcdf(far).item() == pytest.approx(-1e-40, rel=1e-6, abs=0)
    assert distribution.sf(1e6).item() == 0
    assert -np.inf < distribution.logsf(2e6).item() < distribution.logsf(1e6).item() < -1000
    assert -np.inf < distribution.logpdf(1e6).item() < -1000


@pytest.mark.parametrize("transform", [None, "log"])
def test_the_variance_is_that_of_the_density(transform):
    distribution = fitted(transform).predict_distribution(DATA.head(2).assign(g=["g00", "new"]))
    y = np.linspace(0.01, 30, 600)[:, None]
    squares = (y - distribution.mean().to_numpy()) ** 2
    assert_allclose(
        distribution.var(), integrate.simpson(squares * distribution.pdf(y), y, axis=0), rtol=2e-3
    )
    assert_allclose(distribution.std() ** 2, distribution.var())


def test_scoring_a_response_that_the_forecast_has_seen_warns():
    fit, others = fitted(), DATA.drop(6).assign(g=lambda d: "new " + d.g)
    for options in (
        {"newdata": DATA.drop(6)},
        {"newdata": DATA.drop(6).drop(columns="y")},
        {"newdata": others, "history": others},
    ):
        with pytest.warns(qm.UsageWarning, match=r"239 of these responses.*predict_distribution\(\) without"):
            assert stats.norm.ppf(fit.predict_distribution(**options).cdf(others.y)).std() < 0.87
    assert stats.norm.ppf(fit.predict_distribution().cdf(DATA.y)).std() == pytest.approx(1, abs=0.05)
    last = others.visit == 6
    with pytest.warns(qm.UsageWarning, match="1 of these.*only the visits before"):
        fit.predict_distribution(others[last][:1], history=others).logpdf(others.y)
    with pytest.warns(qm.UsageWarning, match="1 of these"):
        fit.predict_distribution(DATA[:1]).cdf(DATA.y[0])
    assert fit.predict_distribution(others[last], history=others[~last]).cdf(others.y).notna().all()
    assert fit.predict_distribution(DATA, population=True).cdf(DATA.y).notna().all()
    assert fit.predict_distribution(DATA).cdf(DATA.y + 0.1).notna().all()


def test_a_rounded_response_may_repeat_an_earlier_one():
    data = DATA.assign(y=DATA.y.round())
    fit, last = qm.qmer("y ~ 1 + (1 | g)", data[data.visit < 6]), data[data.visit == 6]
    assert last.merge(data[data.visit < 6], on=["g", "y"]).size
    assert fit.predict_distribution(last).cdf(last.y).notna().all()
    first, second = (data[data.visit == visit].assign(g=lambda d: "new " + d.g) for visit in (1, 2))
    assert (first.y.to_numpy() == second.y.to_numpy()).any()
    assert fit.predict_distribution(second, history=first).cdf(second.y).notna().all()
    with pytest.warns(qm.UsageWarning, match="of these responses"):
        fit.predict_distribution(data).cdf(data.y.mask(data.index == 0))
