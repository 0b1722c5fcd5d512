"""qmer's likelihood against brute force, and its derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import qmixed as qm
from benchmarks.qmer_designs import censor, simulate
from qmixed.solvers.mixture import coarse
from qmixed.solvers.mixture.likelihood import centring, derivatives, evaluate, gradient_and_hessian
from qmixed.solvers.mixture.penalty import Penalty
from qmixed.solvers.mixture.posterior import NormalGuide, Placement, rule_of
from qmixed.solvers.mixture.problem import Problem
from qmixed.solvers.mixture.quantiles import QuantileEquations

pytestmark = pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")


def brute_force(fit, data):
    """Integrate each group on a fine grid, in the data's units, with scipy's distributions."""
    solution = fit._estimator.solution
    units, shares, X, Z = solution.fit.units, solution.mixture.shares, fit.model.exog, fit.model.exog_re
    errors = solution.mixture.at(units.spread_covariates(X))
    y = data.y.to_numpy() if fit.power is None else stats.boxcox(data.y, fit.power)
    q, residuals = Z.shape[1], y - X @ units.params(solution.fixed)
    line = np.linspace(-7, 7, 801 if q == 1 else 121)
    v = np.stack(np.meshgrid(*[line] * q), -1).reshape(-1, q)
    e = residuals - v @ np.linalg.cholesky(fit.cov_re.to_numpy()).T @ Z.T
    parts = [
        stats.norm(units.unit * m, units.unit * np.sqrt(s))
        for m, s in zip(errors.means, errors.variances, strict=True)
    ]
    parts.append(stats.t(2, scale=3 * units.unit))
    sides = data.c.to_numpy() if "c" in data else np.zeros(len(y))
    rows = sum(
        share
        * (np.select([sides < 0, sides > 0], [p.cdf(e), p.sf(e)], p.pdf(e)) if sides.any() else p.pdf(e))
        for share, p in zip(shares, parts, strict=True)
    )
    prior = stats.norm.logpdf(v).sum(axis=1) + q * np.log(line[1] - line[0])
    total = sum(logsumexp(np.log(rows[:, data.g == g]).sum(axis=1) + prior) for g in data.g.unique())
    return total + (0 if fit.power is None else (fit.power - 1) * np.log(data.y[sides == 0]).sum())


@pytest.mark.parametrize("case", ["intercept", "slope", "censored", "log", "boxcox", "outlier"])
def test_the_likelihood_is_the_integral(case):
    data, options = simulate("skew", 30, 4), {}
    if case == "slope":
        data.y += np.random.default_rng(1).normal(size=30)[data.g] * 1.5 * data.x
    elif case == "censored":
        data, options = censor(data, 0), {"censored": "c"}
        data.loc[data.y > 8, ["y", "c"]] = 8, 1
    elif case == "outlier":
        data.loc[5, "y"] = 1e4
    elif case != "intercept":
        data, options = data.assign(y=np.exp(data.y / 4)), {"transform": case}
    fit = qm.qmer(f"y ~ x + z + ({'x' if case == 'slope' else 1} | g)", data, **options)
    assert fit.llf == pytest.approx(brute_force(fit, data), abs=0.05 if case == "slope" else 0.005)


def test_with_crossed_factors_the_likelihood_is_near_a_monte_carlo_integral():
    rng = np.random.default_rng(0)
    data = simulate("skew", 40, 4).assign(h=rng.integers(0, 3, 160))
    data.y += np.array([-1.0, 0.3, 1.2])[data.h]
    fit = qm.qmer("y ~ x + (1 | g) + (1 | h)", data)
    solution, (var_g, var_h) = fit._estimator.solution, np.diag(fit.cov_re)
    units, X = solution.fit.units, fit.model.exog
    errors, residuals = (
        solution.mixture.at(units.spread_covariates(X)),
        data.y.to_numpy() - X @ units.params(solution.fixed),
    )
    proposal = stats.multivariate_normal(fit.ranef("h").iloc[:, 0], 0.12 * np.eye(3) + 0.15, seed=1)
    line, logs = np.linspace(-5, 5, 61), []
    for v in proposal.rvs(400):
        rows = np.log(
            errors.density((residuals - v[data.h] - np.sqrt(var_g) * line[:, None]) / units.unit) / units.unit
        )
        groups = logsumexp(
            rows.reshape(61, 40, 4).sum(axis=2).T + stats.norm.logpdf(line) + np.log(1 / 6), axis=1
        )
        logs.append(groups.sum() + stats.norm.logpdf(v, 0, np.sqrt(var_h)).sum() - proposal.logpdf(v))
    assert fit.llf == pytest.approx(logsumexp(logs) - np.log(400), abs=2.0)


def random_problem(seed, q, censored, n_shaping):
    rng, m, n = np.random.default_rng(seed), 12, 48
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    y, sides = rng.normal(size=m).repeat(4) + rng.standard_t(3, n), censored * rng.integers(-1, 2, n) * 1.0
    free = np.tril(np.ones((q, q), bool))
    problem = Problem(
        y,
        X,
        X[:, :q].copy(),
        X.copy(),
        n_shaping,
        sides,
        rng.uniform(0, 0.2, n),
        0.01,
        np.arange(0, n + 1, 4),
        rng.uniform(1, 2, m),
        free,
    )
    theta = 0.2 * rng.normal(size=problem.layout.size)
    theta[problem.layout.log_weights] += 2
    theta[problem.layout.roots] += 0.7
    guide, rule = NormalGuide.of(problem, y, np.ones(n)), rule_of(q, 6 if q == 1 else 4)
    return problem, guide, rule, evaluate(problem, guide, rule, theta, Placement.standard(m, q), True)[0], rng


SHAPES = st.integers(0, 99), st.integers(0, 2), st.booleans(), st.sampled_from([1, 3])


@given(*SHAPES)
def test_scores_and_hessians_are_derivatives(seed, q, censored, n_shaping):
    problem, guide, rule, first, rng = random_problem(seed, q, censored, n_shaping)
    direction, penalty = 1e-5 * rng.normal(size=len(first.theta)), Penalty(problem, guide)

    def likelihood(theta):
        found, posteriors = evaluate(problem, guide, rule, theta, first.relative, False)
        return found.value, *gradient_and_hessian(theta, posteriors)

    for function in (likelihood, penalty):
        behind, here, ahead = (function(first.theta + sign * direction) for sign in (-1, 0, 1))
        assert_allclose((ahead[0] - behind[0]) / 2, here[1] @ direction, 1e-3, 1e-7)
        assert_allclose((ahead[1] - behind[1]) / 2, here[2] @ direction, 1e-3, 1e-6)


@given(*SHAPES)
def test_the_quantile_equations_have_the_stated_derivatives(seed, q, censored, n_shaping):
    problem, _, rule, first, rng = random_problem(seed, q, censored, n_shaping)
    direction, change, step = (
        1e-6 * rng.normal(size=len(first.theta)),
        0.3 * rng.normal(size=3),
        1e-6 * rng.normal(size=3),
    )
    direction[problem.layout.spread] = direction[problem.layout.roots] = (
        0  # These also move the kernel's width.
    )

    def equations(theta):
        return QuantileEquations(problem, theta, rule, first.nodes, problem.X)

    here = equations(first.theta)
    behind, ahead = (here.sums(change + sign * step, 0.6)[0] for sign in (-1, 1))
    assert_allclose((ahead - behind) / 2, here.sums(change, 0.6)[1] @ step, 1e-3, 1e-9)
    (sensitivity,) = here.map(
        lambda part: part.linearised(part.S @ change, 0.6, derivatives(part.posterior))[1][0]
    )
    jacobian = centring(problem.layout, first.theta, 0 * first.theta)[0]
    behind, ahead = (equations(first.theta + sign * direction).sums(change, 0.6)[0] for sign in (-1, 1))
    assert_allclose((ahead - behind) / 2, sensitivity @ jacobian @ direction, 0.02, 2e-7)


def test_held_variances_give_the_same_likelihood():
    problem, guide, rule, first, _ = random_problem(0, 2, False, 3)
    held = replace(problem, held=problem.root(first.theta).repeat(12, axis=0))
    again = evaluate(held, guide, rule, first.theta[: held.layout.size], first.relative, True)[0]
    assert again.value == pytest.approx(first.value, abs=1e-3)


@pytest.mark.parametrize("errors", ["spread", "skew"])
def test_the_shortcuts_of_a_long_search_end_at_a_maximum_of_the_whole_likelihood(errors, monkeypatch):
    data = simulate(errors, 2500, 3)
    monkeypatch.setattr(coarse, "_SUBSET_ROWS", 500)
    quick = qm.qmer("y ~ x + z + (1 | g)", data, tau=[0.1, 0.5, 0.9])
    monkeypatch.setattr(coarse, "_LEAST_ROWS", np.inf)
    monkeypatch.setattr(
        "qmixed.solvers.mixture.fit.starting_point", lambda *_: quick._estimator.mixture.theta
    )
    plain = qm.qmer("y ~ x + z + (1 | g)", data, tau=[0.1, 0.5, 0.9], control={"tol": 1e-5})
    assert_allclose((quick.params - plain.params) / plain.bse, 0, atol=0.05)
    assert_allclose(quick.bse, plain.bse, rtol=0.05)
