"""glqmm as a user calls it."""

import numpy as np
import pandas as pd
import pytest

import qmixed as qm
from tests.reference import read_data

FORMULA = "y ~ Base + Trt + Age + Visit + Base:Trt"


@pytest.fixture(scope="module")
def epil():
    return read_data("epil.csv")


def fit(data, tau=0.5, control=None, **options):
    model = qm.GLQMM.from_formula(FORMULA, data, **{"group": "subject", "time": "period"} | options)
    return model.fit(tau, control=control)


# The numbers for the epilepsy data are from `tests.glqmm_reference`; the paper's table was not available.
@pytest.mark.parametrize(
    ("observation_effects", "tau", "expected"),
    [
        (True, 0.25, [-1.979, 0.962, -1.440, 0.587, -0.323, 0.536]),
        (True, 0.5, [-1.274, 0.882, -0.909, 0.476, -0.208, 0.344]),
        (True, 0.85, [-0.613, 0.814, -0.741, 0.369, -0.260, 0.279]),
        (False, 0.5, [-1.034, 0.874, -0.887, 0.403, -0.161, 0.338]),
    ],
)
def test_epilepsy_coefficients(epil, observation_effects, tau, expected):
    np.testing.assert_allclose(
        fit(epil, tau, observation_effects=observation_effects).params, expected, atol=1e-3
    )


def test_epilepsy_mean_model_and_standard_errors(epil):
    found = fit(epil, observation_effects=True)
    np.testing.assert_allclose(found.mean_params, [-1.300, 0.881, -0.881, 0.493, -0.260, 0.339], atol=1e-3)
    np.testing.assert_allclose(found.dispersions, [0.224, 0.230, 1], atol=1e-3)
    assert found.with_inference("conditional").bse["Trt"] == pytest.approx(0.234, abs=1e-3)
    assert found.cov_type == "bootstrap"
    assert found.bse["Trt"] == pytest.approx(0.403, rel=0.15)


@pytest.mark.filterwarnings("error")
def test_without_dispersions_the_mean_step_is_poisson_regression(epil):
    import statsmodels.api as sm

    data = epil.assign(exposure=np.log(epil["period"]))
    found = fit(data, offset="exposure", control={"sigma2": 0})
    glm = sm.GLM(data["y"], found.model.exog, sm.families.Poisson(), offset=data["exposure"]).fit(tol=1e-12)
    np.testing.assert_allclose(found.mean_params, glm.params, atol=1e-8)
    np.testing.assert_allclose(found.mean_bse, glm.bse, rtol=1e-6)


@pytest.mark.parametrize("density_weights", [False, True])
def test_about_tau_of_fresh_responses_fall_below_the_fit(density_weights):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(6000) // 12, "x": rng.normal(size=6000)})
    mean = np.exp(2.5 + 0.4 * data["x"]) * rng.gamma(4, 1 / 4, 500).repeat(12)
    model = qm.GLQMM.from_formula(
        "y ~ x", data.assign(y=rng.poisson(mean)), group="id", density_weights=density_weights
    )
    for tau, found in model.fit([0.25, 0.5, 0.85]).items():
        assert (rng.poisson(mean) <= found.fittedvalues).mean() == pytest.approx(tau, abs=0.04)


def test_effects_multiply(epil):
    data = epil.sample(frac=1, random_state=0)
    found = fit(data, observation_effects=True)
    population = found.predict()
    np.testing.assert_allclose(population, np.exp(found.model.exog @ found.params))
    pd.testing.assert_series_equal(found.fittedvalues, population * found.observation_ranef())
    # New rows have no response of their own, so they get their subject's effect; they need no time either.
    subject = found.ranef().loc[data["subject"], "Intercept"].to_numpy()
    pd.testing.assert_series_equal(
        found.predict(data.drop(columns=["y", "period"]), level=1), population * subject
    )
    stranger = data.head(1).assign(subject="new")
    assert found.predict(stranger, level=1, new_groups="typical").iloc[0] == pytest.approx(population.iloc[0])


def test_there_is_no_likelihood(epil):
    found = fit(epil).with_inference("conditional")
    text = found.summary().as_text()
    assert "AIC" not in text
    assert "report the bootstrap" in text
    with pytest.raises(qm.UnavailableError, match="estimating equations"):
        _ = found.aic


def test_a_saved_fit_keeps_the_mean_model(epil, tmp_path):
    found = fit(epil, observation_effects=True, correlation="ar1").with_inference("conditional")
    found.save(tmp_path / "fit.qmixed")
    loaded = qm.load(tmp_path / "fit.qmixed")
    assert loaded.summary().as_text() == found.summary().as_text()
    pd.testing.assert_series_equal(loaded.observation_ranef(), found.observation_ranef())


@pytest.mark.parametrize("correlation", ["stationary", "ar1"])
def test_lags_follow_time_in_any_unit_and_row_order(epil, correlation):
    gappy = epil.sample(frac=0.75, random_state=1)
    expected = fit(gappy.sort_index(), correlation=correlation)
    for time in (gappy["period"], "Visit", 14 * gappy["period"] + gappy["subject"].str.len()):
        np.testing.assert_allclose(
            fit(gappy, time=time, correlation=correlation).params, expected.params, atol=1e-9
        )
    closed_up = fit(gappy.sort_index(), time=None, correlation=correlation)
    assert not np.allclose(closed_up.working_correlation, expected.working_correlation, atol=1e-3)


def test_without_time_the_rows_are_the_visits(epil):
    np.testing.assert_allclose(fit(epil, time=None).params, fit(epil).params, atol=1e-9)


def test_long_series_use_a_banded_correlation():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"id": np.arange(6000) // 2000, "x": rng.normal(size=6000)})
    data["y"] = rng.poisson(np.exp(3 + 0.3 * data["x"] + 0.5 * data["id"]))
    found = qm.glqmm("y ~ x", data, group="id")
    assert found.converged
    assert found.params["x"] == pytest.approx(0.3, abs=0.015)
    assert found.working_correlation.index.tolist() == list(range(1, 31))


def test_weights_that_sum_to_one_do_not_widen_the_smoothing(epil):
    np.testing.assert_allclose(
        fit(epil, 0.85, weights=np.full(len(epil), 1 / 59)).params, fit(epil, 0.85).params
    )


@pytest.mark.parametrize(("power", "cause"), [(2, "identified"), (3, "all the noise")])
def test_observation_effects_that_cannot_be_told_from_noise_are_dropped(epil, power, cause):
    with pytest.warns(qm.BoundaryWarning, match=cause):
        found = fit(epil, power=power, observation_effects=True)
    np.testing.assert_allclose(found.params, fit(epil, power=power).params)


def test_at_power_two_a_given_gamma2_splits_the_noise(epil):
    split = fit(epil, power=2, observation_effects=True, control={"gamma2": 0.3}).dispersions
    assert split["nu2"] + 0.3 == pytest.approx(fit(epil, power=2).dispersions["gamma2"], rel=1e-5)


def test_a_continuous_response_at_power_one_is_flagged(epil):
    with pytest.warns(qm.DataWarning, match="depends on its units"):
        fit(epil.assign(y=epil["y"] * 1.5))


def test_running_out_of_iterations_names_the_option(epil):
    for option in ("max_iter", "mean_max_iter"):
        with pytest.warns(qm.ConvergenceWarning, match=f"raise {option}"):
            assert not fit(epil, control={option: 2}).converged


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tau": [0.5, 0.05]}, "share of zeros"),
        ({"tau": 23 / 236}, "share of zeros"),
        ({"power": 0.5}, "Tweedie"),
        ({"correlation": "AR1"}, "Did you mean 'ar1'"),
        ({"time": "Base"}, "repeats a value"),
        ({"time": np.sqrt(np.arange(236))}, "not multiples of one step"),
        ({"group": np.arange(236)}, "one row"),
        ({"group": None}, "group is required"),
        ({"offset": np.full(236, 365.0)}, "log of the exposure"),
        ({"control": {"nu2": 0.2}}, "observation_effects=True"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments_are_explained(epil, options, cause):
    with pytest.raises(qm.InputError, match=cause):
        fit(epil, **options)


def test_a_negative_response_is_explained(epil):
    with pytest.raises(qm.InputError, match="negative in 23 rows"):
        fit(epil.assign(y=epil["y"] - 1))


@pytest.mark.parametrize("observation_effects", [False, True])
def test_an_outlier_that_takes_over_the_mean_step_is_named(epil, observation_effects):
    with pytest.warns(qm.DataWarning, match="group 'g2'"):
        fit(epil.assign(y=epil["y"].mask(epil.index == 5, 99_999)), observation_effects=observation_effects)


@pytest.mark.parametrize("season", [0.3, 0.0])
def test_a_missed_season_leaves_the_right_shares_below(season):
    rng = np.random.default_rng(0)
    subject, month = np.divmod(np.arange(2400), 12)
    x = rng.normal(size=2400)
    mean = 1000 * rng.gamma(5, 0.2, 200)[subject] * np.exp(0.1 * x + season * np.sin(np.pi * month / 6))
    data = {"y": rng.poisson(mean), "x": x, "subject": subject, "month": month}
    fit = qm.glqmm("y ~ x", data, group="subject", time="month").with_inference("bootstrap", n_boot=8)
    assert fit.pnr == pytest.approx(0.5, abs=0.01)
    assert ("therefore uses independence" in str(fit.summary())) == bool(season)
    if season:
        plain = qm.glqmm("y ~ x", data, group="subject", time="month", correlation="independence")
        np.testing.assert_allclose(fit.bse, plain.with_inference("bootstrap", n_boot=8).bse)
        unchecked = qm.glqmm("y ~ x", data, group="subject", time="month", control={"check_shares": False})
        assert abs(unchecked.pnr - 0.5) > 0.02
