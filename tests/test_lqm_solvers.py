"""The solvers and covariances for independent data, on arrays."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from qmixed.exceptions import EstimationError, InputError
from qmixed.inference.jitter_covariance import smoothed_floor
from qmixed.inference.lqm_covariance import kernel_sandwich, nid_covariance
from qmixed.laplace import check_loss
from qmixed.records import Rows, Sample
from qmixed.solvers import interior_point
from qmixed.solvers.independent.search import LQMControl, fit_lqm_search
from qmixed.solvers.independent.solver import LQMSolver
from qmixed.solvers.interior_point import solve_quantile_regression
from qmixed.solvers.poisson import fit_poisson
from tests.reference import read_data

EXACT = LQMControl(method="exact")


def independent_sample(X, y, weights=None):
    n = len(y)
    weights = np.ones(n) if weights is None else np.asarray(weights, dtype=float)
    return Sample(y, Rows(np.ascontiguousarray(X), np.zeros((n, 0))), np.arange(n + 1), weights)


def simplex_loss(X, y, tau, weights):
    n, p = X.shape
    solution = linprog(
        np.concatenate([np.zeros(p), tau * weights, (1 - tau) * weights]),
        A_eq=sparse.hstack([X, sparse.eye(n), -sparse.eye(n)]),
        b_eq=y,
        bounds=[(None, None)] * p + [(0, None)] * 2 * n,
    )
    return weights @ check_loss(y - X @ solution.x[:p], tau)


@pytest.fixture(scope="module")
def ragged():
    data = read_data("ragged.csv")
    return data, np.asarray(patsy.dmatrix("arm + x", data)), data["y"].to_numpy()


@pytest.mark.r
@pytest.mark.parametrize(
    "options",
    [
        {"check_theta": True, "loop_tol_theta": 1e-6},
        {"reset_step": True},
        {"beta": 0.7, "gamma": 1.1, "loop_step": 0.1, "loop_tol_ll": 1e-4},
        {"method": "gs2"},
        {"method": "gs2", "check_theta": True, "loop_tol_theta": 1e-5},
        {"method": "gs2", "smooth": True, "omicron": 0.5},
    ],
    ids=str,
)
def test_search_options_follow_r(r, ragged, options):
    data, X, y = ragged
    r.library("lqmm")
    r.assign("d", data)
    listed = ", ".join(
        f"{k} = {str(v).upper() if isinstance(v, bool) else repr(v)}" for k, v in options.items()
    )
    expected = r(f"lqm(y ~ arm + x, d, tau = 0.1, control = list({listed}))$theta").ravel()
    fit = fit_lqm_search(independent_sample(X, y), 0.1, control=LQMControl(**options))
    np.testing.assert_allclose(fit.params, expected, rtol=0, atol=1e-7)


@pytest.mark.r
def test_weighted_search_follows_r(r, ragged):
    data, X, y = ragged
    r.library("lqmm")
    r.assign("d", data)
    expected = r("f <- lqm(y ~ arm + x, d, tau = 0.1, weights = w); c(f$theta, f$scale)")
    fit = fit_lqm_search(independent_sample(X, y, data["w"]), 0.1, control=LQMControl())
    np.testing.assert_allclose([*fit.params, fit.scale], expected, rtol=0, atol=1e-7)


@pytest.mark.r
@pytest.mark.parametrize("tau", [0.1, 0.6])
def test_weighted_nid_errors_equal_quantregs(r, tau):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.uniform(1, 4, 400), "w": rng.uniform(0.5, 3, 400)})
    data["y"] = data["x"] * rng.normal(size=400)
    r.library("quantreg")
    r.assign("d", data)
    expected = r(f"summary(rq(y ~ x, {tau}, d, weights = w), se = 'nid')$coefficients")
    sample = independent_sample(np.column_stack([np.ones(400), data["x"]]), data["y"].to_numpy(), data["w"])
    solver = LQMSolver(EXACT)
    fit = solver(sample, tau)
    np.testing.assert_allclose(fit.params, expected[:, 0], atol=1e-7)
    np.testing.assert_allclose(
        np.diag(nid_covariance(sample, fit, solver).cov) ** 0.5, expected[:, 1], rtol=1e-5
    )


def test_an_unfinished_search_ends_where_r_does(ragged):
    _, X, y = ragged
    fit = fit_lqm_search(independent_sample(X, y), 0.1, control=LQMControl(loop_max_iter=2))
    assert not fit.optimizer.converged
    assert "raise loop_max_iter" in fit.optimizer.message
    recorded = [-58.69673751, -21.97367277, -28.69499937, -4.52376666]
    np.testing.assert_allclose(fit.params, recorded, atol=1e-7)


def test_reporting_each_trial_does_not_change_the_path(ragged, capsys):
    sample = independent_sample(*ragged[1:])
    quiet, loud = (fit_lqm_search(sample, 0.3, control=LQMControl(verbose=flag)) for flag in (False, True))
    np.testing.assert_array_equal(quiet.params, loud.params)
    assert capsys.readouterr().err.count("trial ") == loud.optimizer.iterations


@pytest.mark.parametrize(
    "options", [{"beta": 1}, {"gamma": 0.5}, {"loop_step": 0}, {"smooth": True}, {"method": "df"}], ids=str
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        LQMControl(**options)


@pytest.mark.parametrize("kind", ["normal", "heavy", "tied", "nearly exact"])
@given(
    seed=st.integers(0, 10_000),
    n=st.sampled_from([6, 40, 150]),
    p=st.integers(1, 4),
    tau=st.sampled_from([0.001, 0.1, 0.5, 0.98]),
)
def test_interior_point_reaches_the_simplex_loss_in_any_units(kind, seed, n, p, tau):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 2, (n, p)).astype(float) if kind == "tied" else rng.normal(size=(n, p))
    assume(np.linalg.matrix_rank(X) == p)
    y = {
        "normal": rng.normal(size=n),
        "heavy": rng.standard_cauchy(n) ** 3,
        "tied": rng.poisson(0.7, n).astype(float),
        "nearly exact": X.sum(axis=1) + (rng.random(n) < 0.1),
    }[kind]
    weights = np.exp(rng.normal(size=n))
    units, unit = 10.0 ** rng.integers(-8, 9, p), 10.0 ** rng.integers(-8, 9)
    solution = solve_quantile_regression(X * units, y * unit, tau, weights)
    loss = weights @ check_loss(y - X @ (solution.params * units / unit), tau)
    assert solution.converged
    assert loss <= simplex_loss(X, y, tau, weights) * (1 + 1e-9) + 1e-13 * (weights @ np.abs(y))


@pytest.mark.parametrize("tau", [0.001, 0.1, 0.98])
def test_a_plane_through_most_rows_is_found_in_few_steps(tau):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(40, 3))
        y = X.sum(axis=1) + (rng.random(40) < 0.1)
        assert solve_quantile_regression(X, y, tau, np.exp(rng.normal(size=40))).iterations < 40


@pytest.mark.parametrize("tau", [0.01, 0.5, 0.9])
@pytest.mark.parametrize("kind", ["heavy", "tied", "spreading"])
def test_preprocessing_does_not_change_the_minimum(monkeypatch, kind, tau):
    rng = np.random.default_rng(1)
    n = 8000
    X = np.column_stack([np.ones(n), np.arange(n) < 3, rng.integers(1, 9, n)])
    y = {
        "heavy": rng.standard_cauchy(n),
        "tied": rng.poisson(X[:, 2]),
        "spreading": rng.normal(0, X[:, 2] ** 2),
    }
    y = y[kind].astype(float)
    reduced = solve_quantile_regression(X, y, tau)
    monkeypatch.setattr(interior_point, "_FEWEST_ROWS_TO_REDUCE", n + 1)
    whole = solve_quantile_regression(X, y, tau)
    losses = [check_loss(y - X @ solution.params, tau).sum() for solution in (reduced, whole)]
    assert reduced.converged
    assert losses[0] == pytest.approx(losses[1], rel=1e-10)


def test_a_gross_outlier_does_not_loosen_the_solution(ragged):
    _, X, y = ragged
    moved = np.where(y == y.max(), 1e11, y)
    expected = X @ solve_quantile_regression(X, y, 0.37).params
    np.testing.assert_allclose(X @ solve_quantile_regression(X, moved, 0.37).params, expected, atol=1e-5)


def test_weights_count_as_copies(ragged):
    data, X, y = ragged
    copies = data["w"].to_numpy() - 1
    weighted = LQMSolver(EXACT)(independent_sample(X, y, copies), 0.37)
    repeated = LQMSolver(EXACT)(independent_sample(X.repeat(copies, axis=0), y.repeat(copies)), 0.37)
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-7)
    assert weighted.llf == pytest.approx(repeated.llf)


@pytest.mark.parametrize("control", [LQMControl(), EXACT])
def test_a_lost_level_is_an_estimation_error(ragged, control):
    data, X, y = ragged
    with pytest.raises(EstimationError, match="collinear"):
        LQMSolver(control)(independent_sample(X, y).resampled((data["arm"] != "a").to_numpy(int)), 0.5)


def test_kernel_sandwich_approaches_the_true_covariance():
    rng = np.random.default_rng(2)
    m, size, tau = 5000, 4, 0.5
    y = rng.normal(size=m).repeat(size) + rng.normal(size=m * size)
    sample = Sample(
        y, Rows(np.ones((m * size, 1)), np.zeros((m * size, 0))), np.arange(m + 1) * size, np.ones(m)
    )
    # The signs of two normal values with correlation 1/2 have correlation 1/3; the density is 1 / sqrt(4 pi).
    truth = 0.25 * (1 + (size - 1) / 3) * 4 * np.pi / (m * size)
    found = kernel_sandwich(sample, LQMSolver(EXACT)(sample, tau))
    assert found.cov[0, 0] ** 0.5 == pytest.approx(truth**0.5, rel=0.08)
    assert found.df == m - 1


def test_poisson_start_equals_statsmodels():
    import statsmodels.api as sm

    rng = np.random.default_rng(4)
    X = np.column_stack([np.ones(80), rng.normal(size=80)])
    offset, weights = rng.normal(size=80), rng.uniform(1, 3, 80)
    y = rng.poisson(np.exp(X @ [1, 2] + offset)).astype(float)
    expected = sm.GLM(y, X, sm.families.Poisson(), offset=offset, var_weights=weights).fit().params
    np.testing.assert_allclose(fit_poisson(X, y, weights, offset), expected, atol=1e-8)


def test_smoothed_floor_ramps_at_whole_numbers_only():
    values = np.array([0.01, 0.5, 0.95, 1.0, 1.05, 1.5, 2.89, 3.1])
    np.testing.assert_allclose(smoothed_floor(values, 0.1), [0, 0, 0.25, 0.5, 0.75, 1, 2, 3], atol=1e-12)
