"""A fit that is wrong says so, with its cause; a sound one says nothing."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qmixed as qm
from qmixed.estimators import calibration, spread
from qmixed.records import Rows, Sample
from tests.models import over

ORTHODONT = qm.datasets.load("orthodont").assign(age_c=lambda d: d.age - 11)


def said(fit, *args, **options):
    """Return the fit, and its warnings as 'Category: message' lines."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit(*args, **options)
    return found, "\n".join(f"{warning.category.__name__}: {warning.message}" for warning in caught)


def clustered(n_groups, size, seed=0):
    """Return a table with a covariate, an effect per group and standard normal errors, and its generator."""
    rng = np.random.default_rng(seed)
    g = np.arange(n_groups).repeat(size)
    columns = {"g": g, "x": rng.uniform(0, 2, len(g)), "u": rng.normal(size=n_groups)[g]}
    return pd.DataFrame(columns | {"e": rng.normal(size=len(g))}), rng


def exact(formula, data, **options):
    return said(qm.lqmm, formula, data, group="g", method="exact", **options)


class TestSearchesAgainstTheExactFit:
    @pytest.mark.parametrize("seed", range(4))
    def test_a_coefficient_far_from_the_exact_one_is_quoted_beside_it(self, seed):
        data, rng = clustered(15, 14, seed)
        data = data.assign(day=rng.uniform(10, 70, 210), y=1000 + 400 * data.u + rng.exponential(1500, 210))
        (found, text), (best, _) = (
            said(qm.lqmm, "y ~ day", data, group="g", tau=0.05),
            exact("y ~ day", data, tau=0.05),
        )
        gaps = (found.params - best.params).abs() / said(lambda: best.bse)[0]
        assert gaps.max() > 3
        assert "ApproximationWarning: At tau = 0.05: Method 'gs' has missed" in text
        assert f"{gaps.idxmax()!r} is {found.params[gaps.idxmax()]:.4g}" in text

    def test_a_deviation_stuck_at_its_start_is_not_called_zero(self):
        data, _ = clustered(60, 6)
        found, text = said(qm.lqmm, "I(1500 + 750 * u + 600 * e) ~ I(2000 * x)", data, group="g")
        assert found.cov_re.iloc[0, 0] == pytest.approx(1, abs=0.2)
        assert "hardly left its start, 1." in text
        assert "estimated at zero" not in text + repr(found)

    def test_the_examples_of_the_paper_and_the_readme_are_quiet(self):
        girls = ORTHODONT[ORTHODONT.Sex == "Female"]
        for formula, data, options in [
            ("distance ~ age_c", girls, {"tau": [0.5, 0.75]}),
            ("distance ~ age_c", girls, {"random": "~age_c", "covariance": "pdSymm", "method": "df"}),
            ("distance ~ age", ORTHODONT, {}),
            ("distance ~ age + Sex", ORTHODONT, {"tau": [0.1, 0.5, 0.9], "method": "exact"}),
        ]:
            fit, text = said(qm.lqmm, formula, data, group="Subject", **options)
            assert text + said(fit.summary)[1] == ""

    def test_replicates_skip_the_check(self, monkeypatch):
        from qmixed.solvers.exact.solver import ExactSolver

        calls, real = [], ExactSolver.__call__
        monkeypatch.setattr(ExactSolver, "__call__", lambda *args: calls.append(1) or real(*args))
        qm.lqmm("distance ~ age", ORTHODONT, group="Subject").summary()
        assert len(calls) == 1  # It serves the estimate and its standard errors.

    @pytest.mark.parametrize("function", [qm.lqm, qm.lqm_counts])
    def test_a_gradient_search_that_stalls_on_a_raw_covariate_warns(self, function):
        data, rng = clustered(400, 1)
        data = data.assign(height=1000 * data.x, y=rng.poisson(np.exp(3 + data.u)))
        assert "from the minimum" in said(function, "y ~ height", data, tau=0.9)[1]
        assert said(function, "y ~ I(x - 1)", data, tau=0.9)[1] == ""


class TestCalibration:
    @given(st.integers(0, 1000), st.floats(0.02, 0.98), st.sampled_from([0.0, 1.0]))
    def test_a_true_quantile_passes_with_or_without_ties_and_a_shifted_one_fails(self, seed, tau, step):
        y = np.random.default_rng(seed).normal(size=2000)
        y = np.round(y) if step else y
        sample = Sample(y, Rows(np.ones((2000, 1)), np.empty((2000, 0))), np.arange(2001), np.ones(2000))
        quantile = np.full(2000, np.quantile(y, tau, method="inverted_cdf"))
        inwards = 2.5 if tau < 0.5 else -2.5
        assert calibration.share_miss(calibration.FittedRows(sample, quantile, tau, 1)) is None
        assert calibration.share_miss(calibration.FittedRows(sample, quantile + inwards, tau, 1))

    def test_a_spread_that_grows_with_the_level_names_a_transform(self):
        data, _ = clustered(300, 7)
        data["y"] = np.exp(data.u + 0.6 * data.e + 0.3 * data.x)
        text = exact("y ~ x", data, tau=[0.1, 0.5])[1]
        assert "below the smallest response" in text
        assert "such as the logarithm" in text
        assert exact("log(y) ~ x", data, tau=[0.1, 0.5])[1] == ""

    def test_conditional_means_calibrate_skewed_errors(self, tmp_path):
        data, rng = clustered(100, 30)
        data["y"] = 2 * data.u + rng.lognormal(0, 1.2, 3000)
        (usual, text), (cured, quiet) = exact("y ~ x", data), exact("y ~ x", data, predictor="conditional")
        assert usual.pnr > 0.65
        assert 'predictor="conditional"' in text
        assert (cured.pnr, quiet) == (pytest.approx(0.5, abs=0.02), "")
        assert_allclose(cured.params, usual.params)
        effects = usual.ranef("conditional").loc[data.g, "Intercept"].to_numpy()
        cured.save(tmp_path / "fit.qm")
        assert_allclose(qm.load(tmp_path / "fit.qm").predict(data, level=1), usual.predict() + effects)

    @pytest.mark.parametrize("predictor", ["blp", "conditional"])
    @pytest.mark.parametrize("size", [2, 4, 8])
    def test_group_size_explains_the_share_in_a_large_sound_sample(self, size, predictor):
        data = clustered(8000 // size, size)[0]
        assert exact("I(x + 2 * u + e) ~ x", data, tau=[0.05, 0.1, 0.25, 0.5], predictor=predictor)[1] == ""

    def test_a_ceiling_is_named(self):
        data = clustered(200, 12)[0]
        text = exact("I(pmin(2 * x + u + e, 4.5)) ~ x", data, tau=0.9)[1]
        assert "above the largest response, 4.5" in text
        assert "has a limit at 4.5" in text

    def test_an_unknown_predictor_is_refused(self):
        with pytest.raises(qm.InputError, match="predictor='mode'"):
            qm.lqmm("distance ~ age", ORTHODONT, group="Subject", predictor="mode")

    def test_panel_counts_have_the_right_shares_or_name_the_remedy(self):
        data, rng = clustered(200, 12)
        month = np.tile(np.arange(12), 200)
        data["y"] = rng.poisson(1000 * np.exp(0.2 * data.u + 0.2 * np.cos(np.pi * month / 6)))
        for tau in (0.5, 0.9):
            fit, text = said(qm.glqmm, "y ~ x", data, group="g", tau=tau)
            assert abs(fit.pnr - tau) < 0.06 or 'correlation="independence"' in text


class TestTies:
    def test_a_fit_that_collapses_on_a_rare_value_warns(self):
        data, _ = clustered(60, 60)
        data["y"] = np.clip(np.round(3.2 + 0.4 * data.u + 1.5 * data.e), 1, 5)
        fit, text = exact("y ~ I(x > 1)", data, tau=0.1)
        assert (data.y == 1).mean() < 0.15
        assert abs(fit.params.iloc[1]) < 0.02
        assert "TiesWarning" in text

    @pytest.mark.parametrize("function", [qm.lqm, qm.lqmm])
    def test_common_values_that_the_fit_does_not_sit_on_are_quiet(self, function):
        data, _ = clustered(100, 5)
        data["y"] = np.round(1.3 * data.x + data.u + data.e)
        assert (data.y == data.y.median()).mean() > 0.2
        assert said(function, "y ~ x", data, group="g", method="exact")[1] == ""


class TestSmallGroups:
    def test_a_tail_quantile_gets_a_line_and_the_median_none(self):
        fits, text = exact("I(x + 2 * u + e) ~ x", clustered(100, 5)[0], tau=[0.5, 0.9])
        assert text == ""
        assert "qmer" in str(fits[0.9].summary())
        assert "qmer" not in str(fits[0.5].summary())

    @pytest.mark.parametrize("random", ["~1", "~x"])
    def test_a_spread_that_changes_with_a_covariate_warns(self, random):
        data = clustered(300, 5)[0].assign(noise=lambda d: np.cos(d.index))
        text = exact("I(2 * u + e * (1 + x / 2)) ~ noise + x", data, tau=0.9, random=random)[1]
        assert "spread within groups changes with 'x'" in text

    def test_outliers_that_inflate_the_variance_warn_and_outlying_groups_do_not(self):
        data, rng = clustered(400, 4)
        fit, text = exact(
            "y ~ x", data.assign(y=2 * data.u + data.e * np.where(rng.random(1600) < 0.02, 30, 1)), tau=0.9
        )
        assert fit.cov_re.iloc[0, 0] > 20
        assert "inflated the variance" in text
        assert exact("y ~ x", data.assign(y=2 * data.u**3 + data.e), tau=0.9)[1] == ""

    @given(st.integers(0, 1000))
    def test_skewed_errors_alone_are_no_growth_with_the_level(self, seed):
        data, rng = clustered(300, 4, seed)
        sample = qm.LQMM.from_formula("y ~ 1", data.assign(y=rng.lognormal(size=1200)), group="g").sample
        assert spread.growth_with_level(sample, sample.y) is None


def test_a_standard_error_that_collapses_in_a_small_sample_is_flagged():
    truth, flagged, quiet = np.sqrt(2 * 0.09 / 20) / 0.1755, [], []
    for seed in range(30):
        data = clustered(10, 4, seed)[0].assign(arm=np.tile([0, 1], 20))
        fit = exact("I(u + e) ~ arm", data, tau=0.1)[0]
        errors, text = said(lambda fit=fit: fit.bse)
        (flagged if "far too small" in text else quiet).append(errors["arm"] / truth)
    assert min(flagged) < 0.3 < min(quiet)
    assert max(flagged) < 0.6


@over(lambda case: case.function in ("nlqmm", "aqmm"))
def test_curves_remark_on_a_tail_quantile_in_small_groups(case):
    def remarks(fit):
        return "Groups this small" in str(fit.with_inference("bootstrap", n_boot=4).summary())

    fits = case.process()
    assert [remarks(fits[tau]) for tau in (0.25, 0.5, 0.75)] == [True, False, True]
    assert not remarks(case.fit(case.data(n_groups=12, size=15), tau=0.75))
