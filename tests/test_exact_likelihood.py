"""The exact likelihood and the posterior of the effects, against brute-force integrals."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from qmixed.exceptions import InputError
from qmixed.laplace import check_loss
from qmixed.records import Estimate, Rows, Sample
from qmixed.solvers.cubature import rule
from qmixed.solvers.exact.integrals import GroupIntegrals, Point
from qmixed.solvers.exact.likelihood import conditional_effects, exact_loglike

LAWS = ["normal", "robust"]
PARAMS = np.array([0.3, -0.2])


def draw(sizes, root, seed=0, decimals=8):
    """Rows with an intercept and normal covariates; a root of shape (q, rank) makes the effects."""
    rng = np.random.default_rng(seed)
    n, (q, rank) = sum(sizes), root.shape
    columns = np.column_stack([np.ones(n), rng.normal(size=(n, max(q - 1, 1))).round(decimals)])
    effects = np.repeat(rng.normal(size=(len(sizes), rank)) @ root.T, sizes, axis=0)
    y = ((columns[:, :q] * effects).sum(axis=1) + rng.normal(size=n)).round(decimals)
    rows = Rows(columns[:, :2].copy(), columns[:, :q].copy())
    return Sample(y, rows, np.cumsum([0, *sizes]), np.ones(len(sizes)))


def groups(sample, root):
    """Yield each group's residuals and loadings."""
    cuts = sample.group_offsets[1:-1]
    yield from zip(np.split(sample.y - sample.X @ PARAMS, cuts), np.split(sample.Z @ root, cuts), strict=True)


def log_joint(residuals, loadings, effects, tau, scale, law):
    loss = check_loss(residuals - effects @ loadings.T, tau).sum(axis=1)
    if law == "normal":
        prior = -0.5 * effects**2 - 0.5 * np.log(2 * np.pi)
    else:
        prior = -np.sqrt(2) * np.abs(effects) - 0.5 * np.log(2)
    return len(residuals) * np.log(tau * (1 - tau) / scale) - loss / scale + prior.sum(axis=1)


def summarise(effects, log_terms, root):
    total = logsumexp(log_terms)
    shares, effects = np.exp(log_terms - total), effects @ root.T
    mean = shares @ effects
    return total, mean, ((effects - mean).T * shares) @ (effects - mean)


def panels(cuts, order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (nodes + 1)).ravel(), np.log(half * weights).ravel()


def brute_line(sample, root, tau, scale, law):
    """Gauss-Legendre panels that end at every kink and shrink towards it."""
    for residuals, loadings in groups(sample, root):
        moving = loadings[:, 0] != 0
        kinks = np.append(residuals[moving] / loadings[moving, 0], 0)
        steps = np.geomspace(1e-9, 1, 25 if len(kinks) < 30 else 0)
        cuts = np.append(kinks[:, None] + np.concatenate([-steps, [0], steps]), np.linspace(-60, 60, 481))
        effects, log_weights = panels(np.unique(np.clip(cuts, -60, 60)), 12)
        effects = effects[:, None]
        yield summarise(effects, log_weights + log_joint(residuals, loadings, effects, tau, scale, law), root)


def brute_grid(sample, root, tau, scale, law, points):
    """A product of midpoint rules, each pass zooming in on the mass that the one before found."""
    rank = root.shape[1]
    for residuals, loadings in groups(sample, root):
        centre, frame = np.zeros(rank), np.eye(rank)
        for count in (41, 41, points):
            even = (np.arange(count) + 0.5) / count * 5.6 - 2.8
            grid = np.stack(np.meshgrid(*[even] * rank), axis=-1).reshape(-1, rank)
            effects = centre + 1.5 * np.sinh(grid) @ frame.T
            volume = np.log(1.5 * np.cosh(grid) * 5.6 / count).sum(axis=1) + np.linalg.slogdet(frame)[1]
            log_terms = volume + log_joint(residuals, loadings, effects, tau, scale, law)
            _, centre, spread = summarise(effects, log_terms, np.eye(rank))
            # Turned, so that no kink runs along the grid.
            turn = np.linalg.qr(np.random.default_rng(1).normal(size=(rank, rank)))[0]
            frame = np.linalg.cholesky(spread + 0.002 * frame @ frame.T) @ turn
        yield summarise(effects, log_terms, root)


def ours(sample, root, tau, scale, law):
    cov_re = root @ root.T
    loglikes, error = exact_loglike(sample, tau, PARAMS, cov_re, scale, effect_law=law)
    effects = conditional_effects(
        sample, Estimate(tau, PARAMS, cov_re, scale, None, 0, None, None), effect_law=law
    )
    return loglikes, error, effects


def assert_matches_line(sample, root, tau, scale, law):
    loglikes, error, effects = ours(sample, root, tau, scale, law)
    expected, means, covariances = map(np.array, zip(*brute_line(sample, root, tau, scale, law), strict=True))
    np.testing.assert_allclose(loglikes, expected, rtol=1e-13, atol=1e-10)
    np.testing.assert_allclose(effects.mean, means, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(effects.cov, covariances, rtol=1e-6, atol=1e-14)
    assert error == 0


@pytest.mark.parametrize("law", LAWS)
@given(
    sizes=st.lists(st.integers(1, 12), min_size=1, max_size=11),
    tau=st.sampled_from([0.02, 0.1, 0.25, 0.5, 0.9, 0.98]),
    log_deviation=st.floats(-3, 3),
    log_scale=st.floats(-1, 1),
    decimals=st.sampled_from([0, 8]),
    seed=st.integers(0, 1000),
)
def test_random_intercept(law, sizes, tau, log_deviation, log_scale, decimals, seed):
    root = np.array([[10**log_deviation]])
    assert_matches_line(draw(sizes, root, seed, decimals), root, tau, 10**log_scale, law)


@pytest.mark.parametrize("law", LAWS)
def test_slope_alone_with_rows_that_it_does_not_touch(law):
    sample = draw([1, 2, 5, 9, 20], np.array([[1.0]]), decimals=0)
    sample = replace(sample, rows=Rows(sample.X, sample.X[:, 1:].copy()))
    assert (sample.Z == 0).any() and (sample.Z < 0).any()
    assert_matches_line(sample, np.array([[0.7]]), 0.25, 0.4, law)


@pytest.mark.parametrize("law", LAWS)
def test_group_so_large_that_its_likelihood_underflows(law):
    root = np.array([[2.0]])
    assert_matches_line(draw([600, 3], root), root, 0.9, 0.15, law)


def test_singular_covariance_is_a_closed_form():
    root = np.array([[1.0], [-0.5], [2.0]])
    assert_matches_line(draw([1, 4, 7], root), root, 0.3, 0.4, "normal")


def test_no_effects_leave_the_plain_likelihood():
    sample = draw([1, 4, 7], np.eye(2))
    loglikes, error, effects = ours(sample, np.zeros((2, 1)), 0.3, 0.4, "normal")
    by_row = np.log(0.3 * 0.7 / 0.4) - check_loss(sample.y - sample.X @ PARAMS, 0.3) / 0.4
    np.testing.assert_allclose(loglikes, sample.group_sums(by_row), rtol=1e-13)
    assert error == 0 and not effects.mean.any() and effects.cov.shape == (3, 2, 2)


@pytest.mark.parametrize(
    ("root", "law", "tau", "scale"),
    [
        ([[2, 0], [0.6, 0.8]], "normal", 0.5, 0.4),
        ([[2, 0], [-0.6, 0.8]], "normal", 0.02, 0.05),
        ([[0.05, 0], [0, 2]], "normal", 0.9, 0.18),
        ([[2, 0], [0, 1]], "robust", 0.9, 0.18),
        ([[1, 0], [0.5, 1], [-1, 0.3]], "normal", 0.25, 0.3),
        ([[1.5, 0, 0], [0.3, 1, 0], [0, -0.4, 0.7]], "normal", 0.1, 0.18),
        ([[1.5, 0, 0], [0, 1, 0], [0, 0, 0.3]], "robust", 0.5, 0.4),
    ],
)
def test_two_and_three_effects(root, law, tau, scale):
    root = np.array(root, float)
    rank = root.shape[1]
    sample = draw([1, 2, 4, 9, 30] if rank == 2 else [1, 3, 8], root)
    loglikes, _, effects = ours(sample, root, tau, scale, law)
    brute = brute_grid(sample, root, tau, scale, law, 400 if rank == 2 else 80)
    expected, means, covariances = map(np.array, zip(*brute, strict=True))
    assert np.abs(loglikes - expected).mean() < 5e-4
    deviations = np.sqrt(np.einsum("gii->gi", covariances))
    assert np.abs((effects.mean - means) / deviations).max() < 0.005
    np.testing.assert_allclose(np.sqrt(np.einsum("gii->gi", effects.cov)), deviations, rtol=0.005)


@pytest.mark.parametrize(("q", "tau"), [(2, 0.5), (2, 0.02), (3, 0.9)])
def test_cheaper_rules_of_large_samples_keep_the_promised_accuracy(q, tau):
    root, scale = np.diag([2.0, 1.0, 1.0][:q]), 1.6 * tau * (1 - tau)
    sample = draw([5] * 600, root)
    loglikes, error = exact_loglike(sample, tau, PARAMS, root**2, scale, effect_law="normal")
    fine, point = GroupIntegrals(sample, tau, "normal", q), Point(PARAMS, root, scale)
    fine.adapt(point)
    missed = loglikes - fine.loglikes(point, 9 - q)
    assert np.abs(missed).mean() < 5e-4
    assert abs(missed.sum()) < error < 0.5


def test_six_effects_agree_with_importance_sampling_within_the_reported_error():
    root = np.diag([1.5, 1, 1, 0.5, 0.5, 0.2])
    sample = draw([3, 6, 12], root)
    loglikes, error, effects = ours(sample, root, 0.25, 0.35, "normal")
    rng, expected, variance = np.random.default_rng(0), 0.0, 0.0
    inverse = np.linalg.inv(root)
    for (residuals, loadings), mean, cov in zip(groups(sample, root), effects.mean, effects.cov, strict=True):
        frame, normal = 1.25 * np.linalg.cholesky(inverse @ cov @ inverse), rng.normal(size=(200_000, 6))
        log_density = -0.5 * (normal**2).sum(axis=1) - 3 * np.log(2 * np.pi) - np.log(np.diag(frame)).sum()
        points = inverse @ mean + normal @ frame.T
        ratios = np.exp(log_joint(residuals, loadings, points, 0.25, 0.35, "normal") - log_density)
        expected += np.log(ratios.mean())
        variance += ratios.var() / ratios.mean() ** 2 / len(ratios)
    assert 0 < error < 0.03
    assert abs(loglikes.sum() - expected) < error + 3 * np.sqrt(variance)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("q", [1, 2, 3, 5])
def test_gradient_is_that_of_the_computed_likelihood(q, law):
    rng = np.random.default_rng(q)
    root = np.eye(q) + 0.2 * rng.normal(size=(q, q))
    sample = replace(draw([1, 2, 5, 11], root), group_weights=np.array([1, 2, 0.5, 3.0]))
    integrals = GroupIntegrals(sample, 0.2, law, q)

    def point(x):
        return Point(x[:2], x[2:-1].reshape(q, q), np.exp(x[-1]))

    x = np.concatenate([PARAMS, root.ravel(), [-1.0]])
    integrals.adapt(point(x + 0.05))
    differences = [
        (integrals.loglikes(point(x + step), 0) - integrals.loglikes(point(x - step), 0)) / 2e-6
        for step in 1e-6 * np.eye(len(x))
    ]
    np.testing.assert_allclose(integrals.scores(point(x), 0).T, differences, atol=1e-6)
    np.testing.assert_allclose(integrals.total(point(x), 0)[1], differences @ sample.group_weights, atol=1e-5)


@pytest.mark.parametrize("dimension", [1, 2, 3, 7, 15])
def test_rules_integrate_a_normal_density_and_its_moments(dimension):
    table = rule(dimension, 0).swapaxes(1, 2).reshape(-1, dimension + 1)
    nodes = table[:, 1:]
    shares = np.exp(table[:, 0] - 0.5 * (nodes**2).sum(axis=1)) / (2 * np.pi) ** (dimension / 2)
    assert shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(shares @ nodes**3, 0, atol=1e-12)
    np.testing.assert_allclose((nodes.T * shares) @ nodes, np.eye(dimension), atol=1e-12)


def test_impossible_effects_are_refused():
    with pytest.raises(InputError, match="diagonal"):
        exact_loglike(draw([3, 3], np.eye(2)), 0.5, PARAMS, np.eye(2) + 1, 1.0, effect_law="robust")
    with pytest.raises(InputError, match="at most 16 random effects"):
        exact_loglike(draw([3, 3], np.eye(17)), 0.5, PARAMS, np.eye(17), 1.0, effect_law="normal")
