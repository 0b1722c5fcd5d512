"""`gs` and `df` against the answers recorded from R's lqmm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qmixed as qm
from qmixed import quadrature
from qmixed.inference.draws import r_draws
from tests.reference import cases, r_name, read_data

pytestmark = pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
FITS = cases("lqmm")


def named(chosen):
    return pytest.mark.parametrize(
        "case",
        chosen,
        ids=["-".join([c["data"], *map(str, c["args"].values())]).replace(" ", "") for c in chosen],
    )


def fit(case):
    return qm.lqmm(data=read_data(case["data"]), control=case.get("control"), **case["args"])


def in_our_order(res, by_r_name):
    return np.array([by_r_name[r_name(label)] for label in res.params.index])


def normalised_llf(res, case):
    """R's robust weights sum to 2 per effect."""
    robust = case["args"].get("type") == "robust"
    return case["llf"] - robust * res.model.sample.group_weights.sum() * len(res.cov_re) * np.log(2)


def dense_predictor(res, data, group):
    """Equation 7 of the paper, with whole matrices."""
    tau, Z, cov = res.tau, res.model.exog_re, res.cov_re.to_numpy()
    centred = res.residuals(0).to_numpy() - res.scale * (1 - 2 * tau) / (tau * (1 - tau))
    noise = res.scale**2 * (1 - 2 * tau + 2 * tau**2) / (tau * (1 - tau)) ** 2
    return [
        cov
        @ Z[rows].T
        @ np.linalg.solve(Z[rows] @ cov @ Z[rows].T + noise * np.eye(len(rows)), centred[rows])
        for rows in data.groupby(group).indices.values()
    ]


@named([case for case in FITS if case["reproducible"]])
def test_reproducible_fit_equals_r(case):
    res = fit(case)
    close = {"atol": 1e-5, "rtol": 0}
    assert_allclose(res.params, in_our_order(res, case["params"]), **close)
    assert_allclose(res.theta_z, case["theta_z"], **close)
    assert_allclose(res.scale, case["scale"], **close)
    assert_allclose(res.llf, normalised_llf(res, case), **close)
    assert_allclose(res.aic + 2 * res.llf, case["aic"] + 2 * case["llf"], **close)
    assert_allclose(res.predict()[:12], case["predict0"], **close)
    assert res.optimizer.iterations == case["opt"]["upp_loop"] or case["opt"]["upp_loop"] < 0
    assert res.converged == (min(case["opt"].values()) > 0)
    if case["r_variance_fault"]:
        node_variance = 2 if case["args"].get("type") == "robust" else 1
        assert_allclose(np.diag(res.cov_re), node_variance * np.square(case["theta_z"]), **close)
        assert_allclose(
            res.ranef(), dense_predictor(res, read_data(case["data"]), case["args"]["group"]), **close
        )
    else:
        assert_allclose(res.cov_re, case["cov_re"], **close)
        assert_allclose(res.ranef().loc[list(case["ranef"])], list(case["ranef"].values()), **close)
        assert_allclose(res.predict(level=1)[:12], case["predict1"], **close)


@named([case for case in FITS if not case["reproducible"]])
def test_chaotic_fit_has_rs_likelihood_and_ends_within_its_drift(case):
    res = fit(case)
    expected = normalised_llf(res, case)
    at_r = res.model.loglike(
        in_our_order(res, case["params"]), theta_z=case["theta_z"], scale=case["scale"], tau=res.tau
    )
    # R's value predates its last scale update, which can only raise it, and barely does once the scale has
    # settled.
    assert -1e-4 < at_r - expected < (1e-3 if case["opt"]["upp_loop"] > 0 else 0.1)
    assert res.llf > expected - max(3 * case["drift"], 1e-3)


@named(FITS[::7])
def test_start_equals_rs(case):
    res = fit(case)
    start = res.optimizer.start
    theta = case["start"]["theta"]
    assert_allclose(
        start["params"], in_our_order(res, dict(zip(case["params"], theta, strict=False))), atol=1e-7
    )
    assert_allclose(start["scale"], case["start"]["scale"], rtol=1e-7)


def test_the_papers_printed_example(recwarn):
    girls = qm.datasets.load("orthodont").query("Sex == 'Female'")
    res = qm.lqmm("distance ~ I(age - 11)", random="~1", group="Subject", data=girls)
    assert res.params.round(4).tolist() == [22.9410, 0.4417]
    assert (round(res.cov_re.iloc[0, 0], 3), round(res.scale, 4), round(res.llf, 2)) == (
        2.341,
        0.2969,
        -68.19,
    )
    assert (round(res.resid_sd, 4), round(res.icc, 2)) == (0.8397, 0.77)
    assert "Warning" not in res.summary().as_text()
    assert not recwarn.list


@named(cases("lqmm_bootstrap"))
def test_bootstrap_has_rs_resamples_and_table(case):
    res = fit(case).with_inference("bootstrap", n_boot=case["n_boot"], seed=case["seed"])
    drawn = next(r_draws(res.n_groups, case["seed"]))
    assert res.ranef().index[drawn].tolist() == case["first_resample"]
    table = res.tidy().set_index(res.params.index.map(r_name)).loc[case["terms"]]
    expected = np.array(case["table"])
    if case["reproducible"]:
        assert_allclose(
            table[["estimate", "std_error", "conf_low", "conf_high", "p_value"]], expected, atol=1e-4, rtol=0
        )
        boot = res.bootstrap(case["n_boot"], case["seed"])
        assert_allclose(boot.scale, np.array(case["replicates"])[:, -1], atol=1e-4)
    else:
        assert_allclose(table["std_error"], expected[:, 1], rtol=0.25)


@pytest.mark.parametrize(
    "case", cases("quadrature"), ids=lambda c: f"{c['type']}-rule{c['rule']}-q{c['q']}-{c['nK']}"
)
def test_grid_equals_rs(case):
    def by_node(nodes, weights):
        table = np.column_stack([nodes, weights / np.sum(weights)])[np.asarray(weights) != 0]
        return table[np.lexsort(table[:, :-1].round(8).T)]

    grid = quadrature.grid(case["q"], case["nK"], case["type"], case["rule"])
    assert_allclose(
        by_node(grid.nodes, grid.weights), by_node(case["nodes"], np.array(case["weights"])), atol=1e-12
    )
