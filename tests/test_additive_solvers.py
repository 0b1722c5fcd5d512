"""The pieces of the additive estimators, against dense algebra, general optimisers and mgcv."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import optimize

import qmixed as qm
from benchmarks.additive_data import paper_sample
from qmixed import covariance
from qmixed.design.smooths import layout_of
from qmixed.kernels.additive import best_step
from qmixed.solvers.additive.modes import Smoothing, find_modes
from qmixed.solvers.additive.problem import quantiles
from qmixed.solvers.additive.solver import AdditiveSolver
from qmixed.solvers.normal.equations import Problem, Variances
from qmixed.solvers.normal.search import fit_normal, solve_normal
from qmixed.solvers.normal.terms import Term
from qmixed.solvers.smoothed_loss import smoothed_loss, smoothed_score

ROOT = np.array([[1.2, 0.3], [0.3, 0.7]])


def small_problem(seed, structure="pdSymm", n_groups=9):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 9, n_groups)
    n, codes = sizes.sum(), np.repeat(np.arange(n_groups), sizes)
    C, Z = rng.normal(size=(n, 9)), np.column_stack((np.ones(n), rng.normal(size=n)))
    membership = np.array([[0, 0, 1, 1, 1, 1, 0, 0, 0], [0, 0, 0, 0, 0, 0, 1, 1, 1]], float)
    effects = rng.normal(size=(n_groups, 2)) @ ROOT * rng.choice([0, 1, 5], 2)
    y = C @ (rng.normal(size=9) * (rng.choice([0, 1, 30], 2) @ membership)) + (Z * effects[codes]).sum(axis=1)
    terms = (Term(codes, Z, n_groups, structure),)
    return Problem(C, terms, np.ones(n), np.ones(n), membership), y + rng.normal(size=n)


def dense_random_columns(problem, variances):
    (term,), (lengths, axes) = problem.terms, np.linalg.eigh(variances.root)
    by_group = (term.Z @ axes * lengths)[:, :, None] * np.eye(term.n_levels)[term.codes][:, None, :]
    smooths = (problem.X * (variances.smooths @ problem.membership))[:, 2:]
    return np.hstack((smooths, by_group.reshape(len(term.Z), -1)))


@given(st.integers(0, 10_000))
def test_eliminating_the_groups_gives_what_dense_algebra_gives(seed):
    (problem, y), variances = small_problem(seed), Variances(ROOT, np.array([0.5, 2.0]))
    fit = solve_normal(problem, problem.response(y), variances, True)

    G, F = dense_random_columns(problem, variances), problem.X[:, :2]
    V = np.eye(len(y)) + G @ G.T
    information = F.T @ np.linalg.solve(V, F)
    fixed = np.linalg.solve(information, F.T @ np.linalg.solve(V, y))
    errors = np.linalg.solve(V, y - F @ fixed)
    deviance = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1] + (len(y) - 2) * np.log(y @ errors)
    np.testing.assert_allclose(
        y - problem.fitted(fit.modes.coefficients, fit.modes.effects), errors, atol=1e-8
    )
    assert fit.deviance == pytest.approx(deviance)
    assert fit.equations.log_determinant(restricted=False) == pytest.approx(np.linalg.slogdet(V)[1])


@pytest.mark.parametrize("structure", covariance.STRUCTURES)
@pytest.mark.parametrize("seed", range(5))
def test_no_general_optimiser_improves_on_the_variance_search(structure, seed):
    problem, y = small_problem(seed, structure, n_groups=30)
    response = problem.response(y)
    fit = fit_normal(problem, response, restricted=seed % 2 == 0)

    def deviance(theta):
        variances = Variances(covariance.to_matrix(structure, theta[:-2], 2), theta[-2:])
        return solve_normal(problem, response, variances, fit.restricted).deviance

    found = np.concatenate((covariance.to_parameters(structure, fit.variances.root), fit.variances.smooths))
    assert fit.converged
    assert fit.deviance <= optimize.minimize(deviance, found + 0.1).fun + 1e-4


@given(st.integers(0, 10_000), st.floats(0.05, 0.95), st.floats(0.05, 20))
@example(9999, 0.5, 0.56640625)
def test_the_modes_solve_the_score_equations_of_the_smoothed_loss(seed, tau, omega):
    (problem, y), variances = small_problem(seed), Variances(ROOT, np.array([0.5, 2.0]))
    start = solve_normal(problem, problem.response(y), variances, True).modes
    share = min(0.3 * omega, 0.9)
    modes, residuals = find_modes(problem, y, Smoothing(tau, omega, share), variances, start, 1e-14)

    scores = smoothed_score(residuals, tau, omega) * omega / share
    np.testing.assert_allclose(residuals, y - problem.fitted(modes.coefficients, modes.effects), atol=1e-8)
    np.testing.assert_allclose(scores @ problem.X[:, :2], 0, atol=1e-5)
    np.testing.assert_allclose(
        scores @ dense_random_columns(problem, variances), modes.spherical[2:], atol=1e-5
    )


@given(st.integers(0, 10_000), st.floats(1e-3, 10), st.floats(-3, 3))
def test_the_line_search_is_exact(seed, omega, log_size):
    residuals, noise = np.random.default_rng(seed).normal(size=(2, 40))
    change = (residuals + 0.3 * noise) * 10**log_size

    def loss(step):
        return omega * smoothed_loss(residuals - step * change, 0.3, omega).sum()

    step = best_step(residuals, change, np.ones(40), -0.7 * omega, 0.3 * omega, 0.0, 0.0)
    assert loss(step) <= min(loss(step * 0.9999), loss(step * 1.0001))


@given(st.integers(0, 10_000), st.floats(1 / 30, 29 / 30))  # Further out, the averaging window narrows.
def test_weighted_quantiles_are_those_of_the_repeated_values(seed, level):
    rng = np.random.default_rng(seed)
    values, counts = rng.normal(size=30), rng.integers(1, 4, 30)
    expected = np.quantile(np.repeat(values, counts), level, method="hazen")
    assert quantiles(values, counts.astype(float), [level])[0] == pytest.approx(expected)


@pytest.mark.parametrize("method", ["laplace", "twostep"])
@pytest.mark.parametrize("tau", [0.5, 0.85])
def test_a_weight_of_two_is_a_repeated_group(method, tau):
    data = paper_sample(25, 16, "spread by group", 1)[0]
    model = qm.AQMM.from_formula("y ~ s(x1) + s(x2) + x3 + x4", data, group="g", random="~x4")
    counts = np.random.default_rng(0).multinomial(25, np.ones(25) / 25)
    repeated = model.sample.take_groups(np.repeat(np.arange(25), counts))
    solver = AdditiveSolver(method, layout_of(model.smooths), "pdSymm", "normal", qm.AQMMControl())
    weighted, copied = solver(model.sample.resampled(counts), tau), solver(repeated, tau)
    np.testing.assert_allclose(weighted.params, copied.params, atol=1e-6)
    np.testing.assert_allclose(weighted.cov_re, copied.cov_re, atol=1e-6)
    np.testing.assert_allclose(weighted.extra.smooth_edf, copied.extra.smooth_edf, atol=1e-5)
    assert weighted.scale == pytest.approx(copied.scale)
    if method == "laplace":
        assert float(weighted.llf) == pytest.approx(copied.llf)


@pytest.mark.r
@pytest.mark.parametrize(
    ("terms", "structure"),
    [
        ("s(x1, bs='cr') + s(x2, bs='cr') + x3", "pdSymm"),
        ("s(x1) + s(x2, bs='ps', k=8) + x3", "pdDiag"),
        ("s(x1, bs='cc') + s(x2, by=f, k=6) + f", "pdIdent"),
        ("s(x1, bs='ps') + s(x2, k=6) + s(x2, by=x3, bs='cr', k=5)", "pdCompSymm"),
    ],
)
def test_the_normal_start_is_gamms(r, terms, structure):
    data = paper_sample(40, 8, "normal", 2)[0].assign(f=lambda d: np.where(d.x3 == 1, "b", "a"))
    data["y"] += 3 * data.x3 * np.sin(5 * data.x2)
    r.library("mgcv")
    r.assign("d", data)
    r.eval(f"m <- gamm(y ~ x4 + {terms}, random = list(g = {structure}(~x4)), data = d, method = 'REML')")
    res = qm.aqmm(f"y ~ x4 + {terms}", data, group="g", random="~x4", covariance=structure)
    start, sample = res.optimizer.start, res.model.sample

    curve = sample.X @ start["params"] + sample.rows.splines @ start["spline_coefficients"]
    np.testing.assert_allclose(res.model.design.unsort(curve), r("as.vector(predict(m$gam))"), atol=2e-3)
    theirs = r("unname(coef(m$gam)[seq_len(m$gam$nsdf)])")
    np.testing.assert_allclose(np.sort(start["params"]), np.sort(theirs), atol=1e-3)
    assert start["error_variance"] == pytest.approx(r("m$lme$sigma^2")[0], rel=1e-3)
    their_cov = r("as.matrix(m$lme$modelStruct$reStruct[[1]]) * m$lme$sigma^2")
    np.testing.assert_allclose(start["cov_re"], their_cov, atol=5e-3)
