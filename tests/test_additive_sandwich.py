"""The sandwich of `aqmm` against the bootstrap, and `aqmm` without a group."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import qmixed as qm
from benchmarks.additive_data import ONE_CURVE_FORMULA as FORMULA
from benchmarks.additive_data import one_curve_sample


def test_predictions_and_tests_across_quantiles_agree_with_the_bootstrap():
    data, options, _ = one_curve_sample("80 x 10", 1)
    fits = qm.aqmm(FORMULA, data, tau=[0.25, 0.75], method="twostep", **options)
    resampled = fits.with_inference("bootstrap", n_boot=30)
    for level in (0, 1):
        ours, theirs = (
            each[0.75].predict_interval(data[::40], level=level).std_error for each in (fits, resampled)
        )
        assert (ours / theirs).median() == pytest.approx(1, abs=0.25)
    ours, theirs = (each.difference(0.75, 0.25).std_error for each in (fits, resampled))
    assert_allclose(ours, theirs, rtol=0.35)


@pytest.mark.filterwarnings("ignore::qmixed.InferenceWarning")  # So few replicates are too few.
@pytest.mark.usefixtures("short_default_bootstrap")
def test_percentile_intervals_start_their_own_bootstrap():
    data, options, _ = one_curve_sample("15 x 12", 0)
    res = qm.aqmm(FORMULA, data, **options)
    expected = res.with_inference("bootstrap").conf_int(method="percentile")
    pd.testing.assert_frame_equal(res.conf_int(method="percentile"), expected)


@pytest.mark.parametrize("method", ["laplace", "twostep"])
def test_without_a_group_the_curves_follow_a_changing_spread(method, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.random(3000)
    spread = 0.2 + np.sin(np.pi * x) ** 2
    data = {"x": x, "y": np.sin(6 * x) + spread * rng.normal(size=3000)}
    fits = qm.aqmm("y ~ s(x)", data, tau=[0.1, 0.9], method=method)
    for tau in (0.1, 0.9):
        error = fits[tau].fittedvalues - np.sin(6 * x) - spread * norm.ppf(tau)
        assert np.sqrt(np.mean(error**2)) < 0.09
        assert fits[tau].pnr == pytest.approx(tau, abs=0.01)
    assert "independent rows" in (text := str(fits.summary())) and "sandwich over rows" in text
    fits.save(tmp_path / "fit.qm")
    assert str(qm.load(tmp_path / "fit.qm").summary()) == text
    arrays = qm.AQMM(data["y"], np.ones((3000, 1)), exog_smooth=x).fit(0.9, method=method)
    assert_allclose(arrays.fittedvalues, fits[0.9].fittedvalues, atol=1e-6)
    with pytest.raises(qm.InputError, match="group is required"):
        qm.aqmm("y ~ s(x)", data, random="~x")


def test_without_a_group_or_a_smooth_it_is_quantile_regression():
    data = one_curve_sample("300 rows", 2)[0]
    expected = qm.lqm("y ~ x + z", data, tau=0.317, method="exact")
    found = qm.aqmm("y ~ x + z", data, tau=0.317, control={"LL_tol": 1e-9})
    assert_allclose(found.params, expected.params, atol=1e-4)
    assert found.llf == pytest.approx(expected.llf, abs=1e-3)
