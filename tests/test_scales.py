"""Each table of predictions or contrasts is on one scale, and names it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import qmixed as qm
from tests.models import MODELS, make_data, over

NUMBERS, AT = ["estimate", "std_error", "conf_low", "conf_high"], {"f": None, "x": [2]}
ROWS = pd.DataFrame({"f": list("abc"), "x": 2})
pytestmark = pytest.mark.filterwarnings("error::qmixed.UsageWarning")


@cache
def fitted(transform):
    return qm.qmer("y ~ x + f + (1 | g)", make_data(), transform=transform, tau=0.7)


@pytest.mark.parametrize(
    ("transform", "name", "inverse"),
    [("log", "log(y)", np.exp), (0.5, "(y^0.5 - 1) / 0.5", lambda values: (1 + values / 2) ** 2)],
)
def test_tables_agree_with_draws_of_the_coefficients(transform, name, inverse):
    fit = fitted(transform)
    # The standard errors are of first order, so the draws are a hundredth as wide.
    draws = np.random.default_rng(0).multivariate_normal(fit.params, fit.cov_params() / 1e4, 100_000)
    linear = draws @ np.array([[1, 0, 0, 2], [1, 1, 0, 2], [1, 0, 1, 2]]).T
    later, earlier = inverse(linear[:, [1, 2, 2]]), inverse(linear[:, [0, 0, 1]])
    for table, label, drawn in (
        (fit.adjusted_predictions(AT), "y", inverse(linear)),
        (fit.adjusted_predictions(AT, scale="link"), name, linear),
        (fit.pairwise("f", {"x": 2}), name, linear[:, [1, 2, 2]] - linear[:, [0, 0, 1]]),
        (fit.pairwise("f", {"x": 2}, scale="response"), "y", later - earlier),
        (fit.pairwise("f", {"x": 2}, scale="ratio"), "ratio of y", later / earlier),
    ):
        assert (table["scale"] == label).all()
        assert_allclose(table.std_error, 100 * drawn.std(axis=0), rtol=0.01)
        assert_allclose((table.estimate - drawn.mean(axis=0)) / table.std_error, 0, atol=2e-4)
        assert_allclose((table.conf_high - table.conf_low) / table.std_error, 4.2, atol=0.25)


def test_a_ratio_after_the_logarithm_is_the_exponential_of_the_difference():
    differences, ratios = (
        fitted("log").pairwise("f", adjust="bonferroni", scale=scale) for scale in ("link", "ratio")
    )
    assert ratios.contrast.tolist() == ["b / a", "c / a", "c / b"]
    limits = ["estimate", "conf_low", "conf_high"]
    assert_allclose(ratios[limits], np.exp(differences[limits]))
    assert_allclose(ratios.p_value, differences.p_value)


@over(lambda case: case.counts)
def test_count_models_name_their_scales_too(case):
    fits = case.process()
    link, response = (fits.adjusted_predictions(AT, scale=scale) for scale in ("link", "response"))
    assert (link["scale"][0], response["scale"][0], fits.pairwise("f")["scale"][0]) == (
        "log(y)",
        "y",
        "log(y)",
    )
    rounding = "unrounded " * (case.function == "lqm_counts")
    assert fits.pairwise("f", scale="response")["scale"][0] == f"{rounding}y"
    assert_allclose(response.std_error, link.std_error * np.exp(link.estimate))
    assert_allclose(response.estimate, fits.predict(ROWS).T.to_numpy().ravel())
    assert_allclose(fits.pairwise("f", scale="ratio").estimate[::3], np.exp(fits.params.loc["f[T.b]"]))


def test_an_interval_on_two_scales_warns_and_names_the_cure():
    fits = fitted("log").at([0.3, 0.7])
    with pytest.warns(qm.UsageWarning, match=r"scale log\(y\).*scale='response' or scale='link'") as caught:
        mixed = fits.predict_interval(ROWS)[0.7]
    assert len(caught) == 1
    link, response = (fits[0.7].predict_interval(ROWS, scale=scale) for scale in ("link", "response"))
    assert_frame_equal(mixed, response.assign(std_error=link.std_error))
    assert_allclose(link, fits[0.7].adjusted_predictions(AT, scale="link")[NUMBERS], rtol=1e-6)
    assert_allclose(response, fits[0.7].adjusted_predictions(AT)[NUMBERS], rtol=1e-6)


def test_without_a_transform_there_is_one_scale():
    fit = fitted(None)
    assert list(fit.adjusted_predictions(AT)) == ["tau", "f", "x", *NUMBERS]
    assert_frame_equal(fit.pairwise("f", scale="response"), fit.pairwise("f"))
    a, b, _ = fit.predict(ROWS)
    assert fit.pairwise("f", {"x": 2}, scale="ratio").estimate[0] == pytest.approx(b / a)


def test_ratios_that_mean_nothing_are_refused():
    with pytest.raises(qm.InputError, match=r"positive predictions.*scale='response'"):
        fitted(None).pairwise("f", {"x": -50}, scale="ratio")
    assert len(fitted(None).pairwise("f", {"x": -50}, scale="response")) == 3
    with pytest.raises(qm.InputError, match="ratio of logarithms"):
        MODELS[2].fit(y="log(y)").pairwise("f", scale="ratio")
    with pytest.raises(qm.InputError, match="choose from 'response', 'link'"):
        fitted("log").adjusted_predictions(scale="ratio")


@pytest.mark.r
def test_emmeans_gives_the_same_from_our_coefficients(r):
    r.library("emmeans")
    fit = qm.qmer("y ~ f + x + (1 | g)", make_data(), transform="log")
    r.assign("d", make_data())
    r.assign("v", fit.cov_params())
    r.assign("b", fit.params.to_frame("value"))
    r.eval(
        "grid <- emmeans(qdrg(~ f + x, d, b$value, unname(as.matrix(v)), link = 'log'), 'f', type = "
        "'response')"
    )
    for ours, theirs in (
        (fit.adjusted_predictions({"f": None}), "grid"),
        (fit.pairwise("f", scale="ratio"), "pairs(grid, reverse = TRUE)"),
        (fit.pairwise("f", scale="response"), "pairs(regrid(grid), reverse = TRUE)"),
    ):
        assert_allclose(ours[["estimate", "std_error"]], r(f"as.matrix(as.data.frame({theirs})[2:3])"), 1e-6)
