"""The two steps of glqmm against dense matrix formulas, on arrays."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import norm

from qmixed.exceptions import InputError
from qmixed.records import Rows, Sample
from qmixed.solvers.panel.solver import GLQMMControl, GLQMMSolver
from qmixed.solvers.panel.tweedie_mean import Predictors, fit_tweedie_mean
from qmixed.solvers.panel.working_correlation import SMALLEST_EIGENVALUE, STRUCTURES

BETA = np.array([2.0, 0.6, -0.4])


def panel(seed, m=40, visits=5, kept=0.7, sigma2=0.25, nu2=0.2, gamma2=None):
    """Gappy Poisson counts, or with `gamma2` a compound Poisson response of power 1.5."""
    rng = np.random.default_rng(seed)
    subject, visit = np.nonzero(rng.random((m, visits)) < kept)
    n = len(subject)
    X = np.column_stack([np.ones(n), rng.normal(size=m)[subject], rng.normal(size=n)])
    offset = rng.uniform(-0.3, 0.3, n)
    effect = rng.gamma(1 / sigma2, sigma2, m)[subject] if sigma2 else np.ones(n)
    effect = rng.gamma(effect / nu2, nu2) if nu2 else effect
    mean = np.exp(X @ BETA + offset)
    if gamma2 is None:
        y = rng.poisson(mean * effect).astype(float)
    else:
        y = rng.gamma(rng.poisson(2 * effect * mean**0.5 / gamma2), gamma2 * mean**0.5 / 2)
    offsets = np.append(np.unique(subject, return_index=True)[1], n)
    rows = Rows(X, np.ones((n, 1)), offset, visits=visit)
    return Sample(y, rows, offsets, np.ones(len(offsets) - 1))


def fit(sample, tau, power=1, observation_effects=True, correlation="stationary", density=False, **control):
    return GLQMMSolver(power, observation_effects, correlation, density, GLQMMControl(**control))(sample, tau)


class Dense:
    """The orthodox predictor E(U) + Cov(U, Y) Var(Y)^-1 (Y - E(Y)) of all effects at once."""

    def __init__(self, sample, params, dispersions, power):
        sigma2, nu2, gamma2 = dispersions
        self.mu = mu = np.exp(sample.X @ params + sample.rows.offset)
        member = np.eye(sample.n_groups)[:, sample.group_codes]
        self.loading = np.hstack([np.eye(sample.n_groups), member]).T
        prior = sigma2 * self.loading @ self.loading.T
        self.rows = rows = slice(sample.n_groups, None)
        prior[rows, rows] += nu2 * np.eye(len(mu))
        self.variance = prior[rows, rows] * np.outer(mu, mu) + np.diag(gamma2 * mu**power)
        cross = prior[:, rows] * mu
        effects = 1 + cross @ np.linalg.solve(self.variance, sample.y - mu)
        self.errors = prior - cross @ np.linalg.solve(self.variance, cross.T)
        self.subject, self.observation = effects[: sample.n_groups], effects[rows]


def dense_correlation(sample, by_lag):
    table = np.concatenate(([1], by_lag, np.zeros(200)))
    visits = [sample.rows.visits[a:b] for a, b in pairwise(sample.group_offsets)]
    return block_diag(*(table[np.abs(v[:, None] - v)] for v in visits))


@given(
    seed=st.integers(0, 1000),
    power=st.sampled_from([-1, 0, 1, 1.5, 2, 3]),
    dispersions=st.tuples(st.floats(0, 2), st.floats(0, 2), st.floats(0.1, 3)),
)
def test_predictors_equal_the_dense_formula(seed, power, dispersions):
    sample = panel(seed, m=8)
    found, dense = (
        Predictors(sample, BETA, np.array(dispersions), power),
        Dense(sample, BETA, dispersions, power),
    )
    np.testing.assert_allclose(found.subject, dense.subject, atol=1e-8)
    np.testing.assert_allclose(found.observation, dense.observation, atol=1e-8)
    np.testing.assert_allclose(found.subject_error, np.diag(dense.errors)[: sample.n_groups], atol=1e-8)
    codes = sample.group_codes
    shared = (codes[:, None] == codes) * found.subject_error[codes] * np.outer(found.carried, found.carried)
    np.testing.assert_allclose(
        shared + np.diag(found.own_error), dense.errors[dense.rows, dense.rows], atol=1e-8
    )


def test_mean_step_solves_the_adjusted_pearson_equations():
    sample = panel(0, m=80, gamma2=0.8)
    mean = fit_tweedie_mean(sample, power=1.5, fixed=(None, None, None), tolerance=1e-11)
    dense = Dense(sample, mean.params, mean.dispersions, 1.5)
    mu, codes, m = dense.mu, sample.group_codes, sample.n_groups
    gradient = sample.X * mu[:, None]
    np.testing.assert_allclose(gradient.T @ np.linalg.solve(dense.variance, sample.y - mu), 0, atol=1e-7)
    np.testing.assert_allclose(
        mean.cov, np.linalg.inv(gradient.T @ np.linalg.solve(dense.variance, gradient))
    )
    subject_error, row_error = np.diag(dense.errors)[:m], np.diag(dense.errors)[m:]
    between = dense.errors[codes, m + np.arange(len(mu))]
    pearson = [
        np.mean((dense.subject - 1) ** 2 + subject_error),
        np.mean(
            (dense.observation - dense.subject[codes]) ** 2 + row_error + subject_error[codes] - 2 * between
        ),
        np.mean((sample.y - dense.observation * mu) ** 2 / mu**1.5 + row_error * mu**0.5),
    ]
    assert mean.dispersions.min() > 0.05
    np.testing.assert_allclose(mean.dispersions, pearson, rtol=1e-8)


def test_mean_step_recovers_the_truth():
    mean = fit_tweedie_mean(panel(1, m=20_000, gamma2=0.8), power=1.5, fixed=(None, None, None))
    np.testing.assert_allclose(mean.params, BETA, atol=0.015)
    deviations = np.array([0.005, 0.013, 0.036])  # of the estimates over 30 such samples
    np.testing.assert_array_less(np.abs(mean.dispersions - [0.25, 0.2, 0.8]), 3 * deviations)


def test_a_dispersion_without_a_positive_root_is_exactly_zero():
    sample = panel(2, sigma2=0, nu2=0)
    even = replace(sample, y=np.rint(np.exp(sample.X @ BETA + sample.rows.offset)))
    mean = fit_tweedie_mean(even, power=1, fixed=(None, None, 1.0))
    assert mean.converged
    assert mean.dispersions.tolist() == [0, 0, 1]


@pytest.mark.parametrize("name", STRUCTURES)
@given(seed=st.integers(0, 1000), visits=st.sampled_from([2, 6, 80]), shared=st.sampled_from([-1, 0, 5]))
def test_working_correlations_invert_the_dense_matrix(name, seed, visits, shared):
    sample = panel(seed, m=6, visits=visits, kept=0.6)
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=len(sample.y))
    scores += shared * (sample.group_sums(scores) / sample.group_sizes)[sample.group_codes]
    structure = STRUCTURES[name](sample, sample.rows.visits, 4 if name == "stationary" else 100)
    weights = sample.row_weights[None]
    parameters = structure.estimate(scores[None], weights)
    matrix = dense_correlation(sample, structure.by_lag(parameters)[0])
    assert np.linalg.eigvalsh(matrix)[0] > SMALLEST_EIGENVALUE - 0.01
    np.testing.assert_allclose(
        matrix @ structure.solve(parameters, sample.X[None], weights)[0], sample.X, atol=1e-10
    )


@pytest.mark.parametrize(
    ("name", "truth"),
    [("stationary", [0.4, 0.1, 0]), ("ar1", [0.5, 0.25, 0.125]), ("exchangeable", [0.3] * 3)],
)
def test_working_correlations_recover_the_truth_across_gaps(name, truth):
    sample = panel(3, m=20_000, visits=4)
    matrix = np.append(1, truth)[np.abs(np.arange(4)[:, None] - np.arange(4))]
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), 9 * matrix, sample.n_groups)
    visits = sample.rows.visits
    structure = STRUCTURES[name](sample, visits, 30)
    found = structure.by_lag(
        structure.estimate(draws[None, sample.group_codes, visits], sample.row_weights[None])
    )[0]
    np.testing.assert_allclose(found, truth, atol=0.025)


def test_quantile_step_solves_the_dense_equations():
    sample, tau = panel(4), 0.7
    estimate = fit(sample, tau, tol=1e-10)
    mean, omega, X = estimate.extra.mean, estimate.extra.conditional_cov, sample.X
    dense = Dense(sample, mean.params, mean.dispersions, 1)
    y = np.maximum(sample.y, 0.1)
    errors = np.log(y / dense.observation) - X @ estimate.params - sample.rows.offset
    bandwidths = np.sqrt(np.diag(X @ omega @ X.T))
    scores, slopes = tau - norm.sf(errors / bandwidths), norm.pdf(errors, scale=bandwidths)
    instruments = np.linalg.solve(dense_correlation(sample, estimate.extra.correlations), X)
    np.testing.assert_allclose(instruments.T @ scores, 0, atol=1e-7)
    totals, effect_slopes = (
        sample.group_sums(instruments * scores[:, None]),
        instruments.T * slopes / dense.observation,
    )
    meat = totals.T @ totals + effect_slopes @ dense.errors[dense.rows, dense.rows] @ effect_slopes.T
    inverse = np.linalg.inv(instruments.T * slopes @ X)
    np.testing.assert_allclose(omega, inverse @ meat @ inverse.T, rtol=1e-6)


@pytest.mark.parametrize("correlation", STRUCTURES)
def test_a_weight_counts_as_copies_of_the_subject(correlation):
    sample = panel(5, gamma2=0.8)
    counts = np.random.default_rng(0).integers(0, 4, sample.n_groups)
    copied = sample.take_groups(np.repeat(np.arange(sample.n_groups), counts))
    one, other = (fit(s, 0.6, 1.5, True, correlation, True) for s in (sample.resampled(counts), copied))
    np.testing.assert_allclose(one.params, other.params, atol=1e-6)
    np.testing.assert_allclose(one.extra.conditional_cov, other.extra.conditional_cov, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("power", [0, 1.5, 3])
def test_units_move_only_their_own_coefficient(unit, power):
    sample = panel(6, gamma2=0.8, nu2=0)
    scaled = replace(sample, y=sample.y * unit, rows=replace(sample.rows, X=sample.X * [1, unit, 1]))
    expected, found = (fit(s, 0.5, power, False).params for s in (sample, scaled))
    np.testing.assert_allclose(found * [1, unit, 1] - [np.log(unit), 0, 0], expected, atol=1e-5)


@pytest.mark.parametrize("tau", [0.02, 0.98])
def test_extreme_quantiles_do_not_cycle(tau):
    samples = (panel(seed, m=60, nu2=0, sigma2=0.1) for seed in range(12))
    shifted = (replace(sample, y=sample.y + 1) for sample in samples)
    assert all(fit(sample, tau, observation_effects=False).optimizer.converged for sample in shifted)


def test_a_level_of_zeros_is_explained():
    sample = panel(7)
    level = sample.group_codes < 3
    sample = replace(
        sample, y=sample.y * ~level, rows=replace(sample.rows, X=np.column_stack([sample.X, level]))
    )
    with pytest.raises(InputError, match="zero in every row of some level"):
        fit(sample, 0.5)


@pytest.mark.parametrize(
    ("correlation", "options"),
    [
        ("stationary", {}),
        ("ar1", {"observation_effects": False, "density": True}),
        ("exchangeable", {"power": 1.5, "observation_effects": False}),
    ],
)
def test_resamples_fitted_together_are_those_fitted_one_by_one(correlation, options):
    sample, taus = panel(4, visits=7, kept=0.5), [0.3, 0.8]
    chosen = {"power": 1, "observation_effects": True, "density": False} | options
    control = GLQMMControl(tol=1e-9, check_shares=False)
    solver = GLQMMSolver(
        chosen["power"], chosen["observation_effects"], correlation, chosen["density"], control
    )
    m = sample.n_groups
    counts = np.random.default_rng(0).multinomial(m, np.ones(m) / m, 4).astype(float)
    together = solver.fit_resamples(sample, counts, solver(sample, 0.5).extra.mean, taus, [False, True])
    for row, (low, high) in zip(counts, together, strict=True):
        alone = sample.resampled(row)
        np.testing.assert_allclose(low.params, solver(alone, 0.3).params, atol=1e-5)
        np.testing.assert_allclose(
            high.params, replace(solver, correlation="independence")(alone, 0.8).params, atol=1e-5
        )
