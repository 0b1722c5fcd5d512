"""Nonlinear quantile regression, and the smoothed loss and Newton kernel beneath it."""

import ast

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qmixed as qm
from qmixed.kernels.smoothed_newton import solve_blocks
from qmixed.laplace import check_loss
from qmixed.solvers.interior_point import solve_quantile_regression
from qmixed.solvers.smoothed_loss import smoothed_loss, smoothed_score

LOGISTIC = "weight ~ Asym / (1 + exp((xmid - Time) / scal))"
seeds, taus = st.integers(0, 9999), st.sampled_from([0.02, 0.25, 0.5, 0.9])


@given(taus, st.floats(0.01, 5))
def test_the_smoothed_loss_is_equation_8_of_geraci(tau, omega):
    r = np.linspace(-6, 6, 97)
    s = (r >= tau * omega) * 1 - (r <= (tau - 1) * omega)
    b, c = s * ((2 * tau - 1) * s + 1), omega / 2 * ((1 - 2 * tau) * s - (1 - 2 * tau + 2 * tau**2) * s**2)
    assert_allclose(smoothed_loss(r, tau, omega), ((1 - s**2) / omega * r**2 + b * r + c) / 2, atol=1e-12)


@given(seeds, taus, st.sampled_from([1e-6, 0.01, 10.0]))
def test_the_kernel_reaches_a_zero_gradient_in_every_block(seed, tau, omega):
    rng, offsets = np.random.default_rng(seed), np.array([0, 1, 3, 12, 200])
    X, y, weights = rng.normal(size=(200, 3)).round(1), rng.normal(size=200).round(), rng.uniform(1, 3, 200)
    centres, ridges, left = rng.normal(size=(4, 3)), rng.uniform(0.01, 2, 4), y.copy()
    solution = solve_blocks(X, left, weights, offsets, centres, ridges, tau, omega, 200)
    assert_allclose(left, y - (X * np.repeat(solution, np.diff(offsets), axis=0)).sum(axis=1), atol=1e-10)
    pulls = np.add.reduceat(X * (weights * smoothed_score(left, tau, omega))[:, None], offsets[:-1])
    assert_allclose(pulls, ridges[:, None] * (solution - centres), atol=1e-6)


@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
@given(seeds, taus, st.booleans())
def test_a_linear_curve_reaches_the_minimum_of_linear_programming(seed, tau, tied):
    rng = np.random.default_rng(seed)
    x, w = rng.integers(0, 9, 120) + 2000.0, rng.uniform(0.2, 3, 120)
    y = x + rng.standard_t(2, 120).round(0 if tied else 9)
    fit = qm.NLRQ(y, x, "a + b * x", weights=w).fit(tau, start={"a": 0, "b": 0})
    X = np.column_stack([np.ones(120), x])
    least = w @ check_loss(y - X @ solve_quantile_regression(X, y, tau, w).params, tau)
    assert fit.converged
    assert_allclose(w @ check_loss(fit.resid.to_numpy(), tau), least, rtol=1e-8)


@pytest.mark.r
@pytest.mark.parametrize(
    ("table", "formula"),
    [
        ("Orange", "circumference ~ SSlogis(age, A, B, C)"),
        ("DNase", "density ~ SSfpl(log(conc), A, B, C, D)"),
        ("DNase", "density ~ SSgompertz(log(conc), A, B, C)"),
        ("Indometh", "conc ~ SSbiexp(time, A, B, C, D)"),
        ("CO2", "uptake ~ SSasymp(conc, A, B, C)"),
        ("Puromycin", "rate ~ SSmicmen(conc, A, B)"),
    ],
)
def test_the_loss_is_no_higher_than_quantregs(r, table, formula):
    r.library("quantreg")
    names = r(f"intersect(all.vars({formula}), names({table}))")
    fits = qm.nlrq(formula, {name: r(f"{table}${name}") for name in names}, tau=[0.05, 0.5, 0.9])
    for tau, fit in fits.items():
        theirs = r(f"c(resid(nlrq({formula}, as.data.frame({table}), tau = {tau})))")
        assert fit.check_loss() <= check_loss(theirs, tau).mean() * (1 + 1e-9)


@pytest.mark.parametrize("start", [[1, 1, 1], [100, 200, 2], [5, 90, 0.13], [60, 20, 30]])
def test_far_starts_and_overflows_do_no_harm(start):
    soybean = qm.datasets.load("soybean")
    expected = qm.nlrq("weight ~ SSlogis(Time, Asym, xmid, scal)", soybean).params
    assert_allclose(qm.nlrq(LOGISTIC, soybean, start=start).params, expected, rtol=1e-6)


def test_a_step_out_of_the_domain_is_rejected():
    x = np.linspace(1, 5, 60)
    y = 3 * np.log(x - 0.99) + np.random.default_rng(0).normal(0, 0.01, 60)
    assert_allclose(qm.NLRQ(y, x, "a * log(x - b)").fit(start=[1, -3]).params, [3, 0.99], atol=0.01)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    frame = pd.DataFrame({"x": np.arange(30.0), "y": np.arange(30.0) + np.sin(np.arange(30))})
    with pytest.warns(qm.BoundaryWarning, match="do not determine 'a', 'b':"):
        qm.nlrq("y ~ a * b * x + c", frame, start={"a": 1, "b": 2, "c": 0})


def test_a_fit_no_better_than_a_constant_warns():
    frame = pd.DataFrame({"x": np.arange(1.0, 31), "y": 30 - np.arange(30.0)})
    with pytest.warns(qm.ConvergenceWarning, match="no better than a constant.*check that its form"):
        qm.nlrq("y ~ a * x", frame, start={"a": 1})


@pytest.mark.filterwarnings("error::qmixed.ConvergenceWarning")
def test_a_weak_covariate_is_not_blamed_on_the_start():
    rng = np.random.default_rng(0)
    fit = qm.NLRQ(rng.normal(25, 8, 300), rng.uniform(0.6, 3.6, 300), "a * x^b").fit(start=[20, 0.1])
    assert "explain little" in " ".join(repr(fit).split())


def test_a_stranded_search_is_given_a_start_that_works():
    soybean, options = qm.datasets.load("soybean"), {"group": "Plot", "random": "Asym ~ 1"}
    with pytest.warns(qm.QMixedWarning) as caught:
        qm.nlqmm(LOGISTIC, soybean, start=[5, 900, 2], control={"initialize": None}, **options)
    (advice,) = [str(each.message) for each in caught if "stranded" in str(each.message)]
    start = ast.literal_eval(advice[advice.index("{") : advice.index("}") + 1])
    assert_allclose(qm.nlqmm(LOGISTIC, soybean, start=start, **options).params, [19, 55, 8.5], rtol=0.05)


def test_sandwich_and_bootstrap_errors_match_the_asymptotic_ones():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 2, 1500)
    fit = qm.NLRQ(2 * np.exp(x) + rng.normal(size=1500), x, "a * exp(b * x)").fit(start=[1, 1])
    jacobian = np.column_stack([np.exp(x), 2 * x * np.exp(x)])
    expected = np.sqrt(np.pi / 2 * np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    assert_allclose(fit.with_inference("sandwich").bse, expected, rtol=0.25)
    assert_allclose(fit.with_inference("bootstrap", n_boot=60).bse, expected, rtol=0.3)
