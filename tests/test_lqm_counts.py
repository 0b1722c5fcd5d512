"""lqm_counts as a user calls it."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import qmixed as qm
from tests.reference import cases, r_name, read_data


def poisson_counts(seed, n, means=(2.2, 6.4)):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": np.arange(n) % 2})
    return data.assign(y=rng.poisson(np.take(means, data["x"])))


@pytest.mark.parametrize("case", cases("lqm_counts"), ids=lambda case: str(case["args"]["tau"]))
def test_recorded_fits_agree_up_to_the_noise_of_jittering(case):
    fit = qm.lqm_counts(data=read_data(case["data"]), **case["args"])
    expected = pd.Series(case["params"])
    np.testing.assert_array_less(
        (fit.params.rename(r_name) - expected).abs()[expected.index] / case["se"], 0.1
    )
    # A few copies with a nearly singular D move R's own standard errors by this much from seed to seed.
    published = fit.with_inference("sandwich").bse
    np.testing.assert_allclose(published.rename(r_name)[expected.index], case["se"], rtol=0.15)


@pytest.mark.parametrize("tau", [0.25, 0.5, 0.9])
def test_predictions_and_errors_match_the_poisson_truth(tau):
    n, means = 6000, np.array([2.2, 6.4])
    fit = qm.lqm_counts("y ~ 0 + C(x)", poisson_counts(0, n), tau=tau, M=20, method="exact")
    counts = poisson.ppf(tau, means)
    np.testing.assert_array_equal(fit.predict(pd.DataFrame({"x": [0, 1]})), counts)
    mass, lower = poisson.pmf(counts, means), poisson.cdf(counts - 1, means)
    part = (tau - lower) / mass
    growth = counts + part - tau
    score_variance = tau * (1 - tau) - (1 - 1 / 20) * mass * part * (1 - part)
    errors = np.sqrt(score_variance / (n / 2)) / (mass * growth)
    np.testing.assert_array_less(np.abs(fit.params - np.log(growth)), 3 * errors)
    np.testing.assert_allclose(fit.bse, errors, rtol=0.2)


def test_an_offset_moves_the_coefficient_and_not_the_prediction():
    data = poisson_counts(1, 301).assign(exposure=lambda d: 0.3 + 0.5 * d["x"])
    plain, offset = (
        qm.lqm_counts("y ~ x", data, offset=o, M=10, tau=0.43, method="exact") for o in (None, "exposure")
    )
    np.testing.assert_allclose(offset.params, plain.params - [0.3, 0.5], atol=1e-7)
    np.testing.assert_allclose(offset.bse, plain.bse, rtol=1e-6)
    np.testing.assert_array_equal(offset.predict(data.head()), plain.predict(data.head()))


@pytest.mark.r
def test_offsets_and_weights_follow_r(r):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(
        {"x": rng.normal(size=400), "o": rng.uniform(0, 1.5, 400), "w": rng.integers(1, 4, 400)}
    )
    data["y"] = rng.poisson(np.exp(0.5 + 0.4 * data["x"] + data["o"]))
    r.library("lqmm")
    r.assign("d", data)
    expected = r(
        "set.seed(1); c(lqm.counts(y ~ x, d, weights = d$w, offset = d$o, tau = 0.7, M = 200)$theta)"
    )
    fit = qm.lqm_counts("y ~ x", data, offset="o", weights="w", tau=0.7, M=200)
    np.testing.assert_array_less(np.abs(fit.params - expected), fit.bse / 3)


def test_only_the_seed_changes_the_noise():
    data = poisson_counts(3, 200).assign(id=np.arange(200) % 40)
    first = qm.lqm_counts("y ~ x", data, M=5)
    shuffled = qm.lqm_counts("y ~ x", data.sample(frac=1, random_state=0), M=5, group="id")
    np.testing.assert_allclose(shuffled.params, first.params, atol=1e-9)
    assert not np.allclose(qm.lqm_counts("y ~ x", data, M=5, seed=1).params, first.params, atol=1e-4)


def test_copies_within_a_cluster_add_no_information():
    data = poisson_counts(4, 400).rename_axis("id").reset_index()
    once = qm.lqm_counts("y ~ x", data, M=20)
    copied = qm.lqm_counts("y ~ x", data.loc[data.index.repeat(4)], M=20, group="id")
    np.testing.assert_allclose(copied.bse, once.bse, rtol=0.15)


def test_differences_between_quantiles_agree_with_the_bootstrap():
    fits = qm.lqm_counts("y ~ x", poisson_counts(5, 1000), tau=[0.3, 0.7], M=10)
    analytic, resampled = (
        f.difference(0.7, 0.3)["std_error"] for f in (fits, fits.with_inference("bootstrap"))
    )
    np.testing.assert_allclose(analytic, resampled, rtol=0.25)


def test_large_counts_warn_about_the_published_errors():
    with pytest.warns(qm.InferenceWarning, match="equal their fitted quantile"):
        qm.lqm_counts("y ~ x", poisson_counts(6, 200, (400, 500))).with_inference("sandwich").summary()


@pytest.mark.parametrize("tau", [0.1, 0.5])
@pytest.mark.parametrize("mean", [50, 1000, 10**6])
def test_default_errors_of_large_counts_match_the_normal_limit(mean, tau):
    fit = qm.lqm_counts("y ~ 0 + C(x)", poisson_counts(6, 4000, (mean, mean)), tau=tau, M=2, method="exact")
    quantile = poisson.ppf(tau, mean)
    expected = np.sqrt(tau * (1 - tau) / 2000) / (poisson.pmf(quantile, mean) * quantile)
    np.testing.assert_allclose(fit.bse, expected, rtol=0.25)


@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
def test_default_errors_hardly_depend_on_the_seed_in_a_level_of_mostly_zeros():
    data = poisson_counts(10, 200, (0.4, 12)).assign(id=np.arange(200) // 4)
    errors = [
        qm.lqm_counts("y ~ x", data, group="id", tau=0.3, M=20, seed=seed, method="exact").bse
        for seed in range(3)
    ]
    np.testing.assert_array_less(np.max(errors, axis=0), 1.3 * np.min(errors, axis=0))


@pytest.mark.parametrize(("value", "cause"), [(-1, "negative"), (2.5, "fractional")])
def test_other_responses_than_counts_are_refused(value, cause):
    data = poisson_counts(7, 50).astype(float)
    data.loc[3, "y"] = value
    with pytest.raises(qm.InputError, match=cause):
        qm.lqm_counts("y ~ x", data)


@pytest.mark.parametrize(
    "option", [{"M": 0}, {"M": 10**9}, {"B": 2}, {"zeta": 0}, {"cn": 0.6}, {"seed": -1}], ids=str
)
def test_bad_options_are_named(option):
    with pytest.raises(qm.InputError, match=next(iter(option))):
        qm.LQMCounts.from_formula("y ~ x", poisson_counts(8, 50)).fit(**option)


def test_zeros_that_leave_a_coefficient_meaningless_are_flagged():
    with pytest.warns(qm.DataWarning, match="zero in every row of some level"):
        qm.lqm_counts("y ~ x", poisson_counts(9, 200, (3, 0)), M=5, method="exact")
    with pytest.warns(qm.TiesWarning, match="quantile is zero in every row"):
        qm.lqm_counts("y ~ x", poisson_counts(9, 200, (0.2, 0.3)), M=5, method="exact", tau=0.25)
