"""lqm as a user calls it."""

import numpy as np
import pandas as pd
import pytest

import qmixed as qm
from tests.reference import cases, r_name, read_data

recorded = pytest.mark.parametrize(
    "case", cases("lqm"), ids=lambda case: f"{case['data']}-{case['args']['tau']}"
)


@pytest.fixture(scope="module")
def ragged():
    return read_data("ragged.csv")


@recorded
@pytest.mark.filterwarnings("ignore::qmixed.ConvergenceWarning")  # R too runs out of trials on one of these
def test_search_gives_the_recorded_fit_and_nid_errors(case):
    fit = qm.lqm(data=read_data(case["data"]), **case["args"]).with_inference("nid")
    assert fit.params.rename(r_name).to_dict() == pytest.approx(case["params"], abs=1e-5)
    assert fit.scale == pytest.approx(case["scale"], rel=1e-6)
    assert fit.llf == pytest.approx(case["llf"], rel=1e-6)
    np.testing.assert_allclose(fit.bse.rename(r_name)[list(case["params"])], case["nid_se"], rtol=1e-5)
    assert fit.df_inference == fit.df_resid


@recorded
def test_exact_reaches_quantregs_loss(case):
    fit = qm.lqm(data=read_data(case["data"]), method="exact", **case["args"])
    assert fit.check_loss() * fit.nobs == pytest.approx(case["rq_loss"], rel=1e-10)


def test_a_search_that_stops_short_says_so():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"year": rng.uniform(2000, 2020, 500)})
    data["y"] = (data["year"] - 1999) * rng.normal(size=500)
    with pytest.warns(qm.ApproximationWarning, match="standard errors from the minimum"):
        qm.lqm("y ~ year", data, tau=0.9)
    exact = qm.lqm("y ~ year", data, tau=0.9, method="exact")
    assert exact.params["year"] == pytest.approx(1.28, abs=0.3)
    assert "from the minimum" not in repr(qm.lqm("y ~ year", data, tau=0.9, start=exact))


def test_group_changes_the_errors_and_not_the_estimates(ragged):
    plain, grouped = (
        qm.lqm("y ~ x + arm", ragged, group=g, weights="w", method="exact") for g in (None, "id")
    )
    np.testing.assert_allclose(plain.check_loss(), grouped.check_loss(), rtol=1e-6)
    assert (plain.cov_type, grouped.cov_type) == ("bootstrap", "sandwich")
    assert grouped.df_inference == grouped.n_groups - 1
    with pytest.warns(qm.InferenceWarning, match="ignore the groups"):
        assert (grouped.with_inference("nid").bse > 0).all()


def test_row_weights_may_vary_within_a_group(ragged):
    copies = np.arange(len(ragged)) % 3 + 1
    weighted = qm.lqm("y ~ x", ragged, group="id", weights=copies, tau=0.3, method="exact")
    repeated = qm.lqm("y ~ x", ragged.loc[ragged.index.repeat(copies)], group="id", tau=0.3, method="exact")
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-7)
    np.testing.assert_allclose(weighted.bootstrap(10).params, repeated.bootstrap(10).params, atol=1e-4)


@pytest.mark.parametrize("cov_type", ["nid", "sandwich"])
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_errors_follow_the_units_and_not_the_size_of_weights(ragged, cov_type, unit):
    scaled = ragged.assign(y=ragged["y"] * unit, x=ragged["x"] / unit, w=ragged["w"] * unit)
    expected, found = (
        qm.lqm("y ~ x", data, weights="w", tau=0.3, method="exact").with_inference(cov_type).bse
        for data in (ragged, scaled)
    )
    np.testing.assert_allclose(found / [unit, unit**2], expected, rtol=1e-6)


def test_clustered_sandwich_agrees_with_the_cluster_bootstrap():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(1500) // 6, "x": rng.normal(size=250).repeat(6)})
    data["y"] = rng.normal(size=250).repeat(6) + 0.5 * rng.normal(size=1500)
    fits = qm.lqm("y ~ x", data, group="id", tau=[0.3, 0.6], method="exact")
    resampled = fits.with_inference("bootstrap")
    np.testing.assert_allclose(fits.tidy()["std_error"], resampled.tidy()["std_error"], rtol=0.25)
    unclustered = qm.lqm("y ~ x", data, tau=0.3, method="exact").with_inference("sandwich")
    assert (fits[0.3].bse > 1.7 * unclustered.bse).all()


def test_a_level_in_one_cluster_is_flagged(ragged):
    data = ragged.assign(lone=ragged["id"] == ragged["id"].mode()[0])
    with pytest.warns(qm.InferenceWarning, match="A single group determines"):
        qm.lqm("y ~ x + lone", data, group="id", method="exact").summary()


def test_nid_errors_on_a_point_mass_are_refused():
    data = pd.DataFrame({"x": np.arange(200) % 2, "y": np.tile([1.0] * 18 + [0.0, 5.0], 10)})
    with pytest.warns(qm.TiesWarning):
        fit = qm.lqm("y ~ x", data, method="exact")
    with pytest.raises(qm.EstimationError, match="bootstrap"):
        fit.with_inference("nid").summary()


def test_the_method_is_given_once(ragged):
    assert qm.lqm("y ~ x", ragged, control={"method": "exact"}).optimizer.method == "exact"
    assert "gs2" in repr(qm.lqm("y ~ x", ragged, method="gs", control={"method": "gs2"}))
    with pytest.raises(qm.InputError, match="contradicts"):
        qm.lqm("y ~ x", ragged, method="exact", control={"method": "gs2"})


@pytest.mark.parametrize("cov_type", ["nid", "sandwich"])
def test_errors_in_an_empty_tail_are_flagged(ragged, cov_type):
    with pytest.warns(qm.InferenceWarning, match="Fewer than 5 rows"):
        qm.lqm("y ~ x", ragged, tau=0.02, method="exact").with_inference(cov_type).summary()


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_five_rows_are_enough_in_either_tail(ragged, tau):
    assert "Fewer than" not in str(qm.lqm("y ~ 1", ragged[:50], tau=tau, method="exact").summary())
