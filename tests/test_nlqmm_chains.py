"""The kernels beneath SAEM: interpreted curves beside numpy, random numbers, and the chains' target."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import qmixed as qm
from benchmarks.study_nonlinear import growth_sample
from qmixed.kernels.random_numbers import fill
from qmixed.laplace import check_loss
from qmixed.solvers.nonlinear import chain_curve
from qmixed.solvers.nonlinear.chain_curve import BlockCurve, split
from qmixed.solvers.nonlinear.effect_sampler import Chains
from qmixed.solvers.nonlinear.variates import Variates, padded

SIZES = [1, 2, 40, 7, 17]


def logistic(x, a, b, c):
    return a / (1 + np.exp((b - x) / c))


#: Each curve, and whether the kernel interprets it.
CURVES = {
    "SSlogis(x, a, b, c)": True,
    "SSfol(2, x, a, b, c)": True,
    "SSgompertz(x, a, b, c)": True,
    "a * (x - b)^3 + sin(c * x) / (a - x)^2": True,
    "log10(exp(a - x) + exp(b * c)) + sqrt(a + x)": True,
    "ifelse(x < a, b, c * a) + pmax(x - b, 0) + ifelse(x >= 1, a, 2) + ifelse(b <= x, 1, 0)": True,
    "tanh(a * x) + log1p(b) * expm1(c * a)": True,
    "exp(400 * a) / (1 + exp(400 * b)) / 1e250 + c": True,
    "c * dose^b / (a + dose^b)": True,
    "c * sin(a * x + b)": False,
    "logistic(x, a, b, c)": False,
}


def curve_model(curve):
    rng, n = np.random.default_rng(0), sum(SIZES)
    data = {"y": rng.normal(1, 1, n), "x": rng.uniform(0.1, 3, n), "dose": rng.integers(0, 4, n)}
    return qm.NLQMM.from_formula(
        f"y ~ {curve}",
        data | {"g": np.repeat(np.arange(len(SIZES)), SIZES), "z": rng.normal(size=n)},
        group="g",
        fixed=["a ~ z", "b + c ~ 1"],
        random=["a ~ z", "b ~ 1"],
    )


@pytest.mark.parametrize("text", CURVES)
@settings(max_examples=4)
@given(st.integers(0, 9999), st.sampled_from([1, 8, 20, 450]))
@np.errstate(all="ignore")
def test_losses_and_derivatives_are_those_of_numpy(text, seed, n_chains):
    model, rng, tau, scale = curve_model(text), np.random.default_rng(seed), 0.3, 0.7
    sample, curve, beta = model.sample, model._mixed_curve, np.array([1.0, 0.05, 1.3, 0.6])
    assert (curve.curve.program((0, 0, 1)) is not None) == CURVES[text]
    states, root = rng.normal(size=(len(SIZES), 3, padded(n_chains))), rng.normal(0, 0.02, (3, 3))

    def parameters(root):
        effects = np.repeat((root @ states[:, :, :n_chains]).T.swapaxes(0, 1), SIZES, axis=2)
        return curve.parameters(sample.rows, beta, effects), sample.rows.covariates

    # Wide effects also leave the domains of the curves, and overflow.
    for wide in (root, 40 * root):
        residuals = sample.y - curve.curve.value(*parameters(wide))
        expected = np.fmin(sample.group_sums(check_loss(residuals, tau).T), np.inf)
        found = BlockCurve(split(sample)[0], curve, tau, beta, wide).losses(states, n_chains)
        assert_allclose(found[:, :n_chains], expected, rtol=1e-7)

    shares = (np.arange(states.shape[2]) < n_chains) / n_chains
    in_beta, in_effects, curvature = BlockCurve(split(sample)[0], curve, tau, beta, root).derivatives(
        states, shares, scale, True
    )
    residuals = sample.y - curve.curve.value(*parameters(root))
    slopes = (
        curve.curve.gradient(*parameters(root))[[0, 0, 1, 2, 0, 0, 1]] * np.c_[sample.X, sample.Z].T[:, None]
    )
    pulls = sample.group_sums((slopes * (tau - (residuals < 0)) / scale).transpose(2, 0, 1))
    weights = 0.5 / scale / np.maximum(np.abs(residuals), scale / 2) / n_chains
    products = sample.group_sums(np.einsum("acn,bcn,cn->nab", slopes, slopes, weights))
    assert_allclose(in_beta, pulls[:, :4].mean(axis=2), rtol=1e-6, atol=1e-9)
    assert_allclose(in_effects[:, :, :n_chains], pulls[:, 4:], rtol=1e-6, atol=1e-9)
    assert_allclose(curvature, products, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("shape", [0, 1, 3])
def test_the_compiled_random_numbers_are_independent_and_follow_their_distribution(shape):
    draws = np.empty((2, 8 * 12_501))
    for row, key in zip(draws, (0.37, 1.37), strict=True):
        fill(row, key, shape)
    assert stats.kstest(draws.ravel(), stats.gamma(shape).cdf if shape else "norm").pvalue > 0.01
    partners = [draws[1], np.roll(draws[0], 1), np.roll(draws[0], 8), draws[0].reshape(-1, 8)[::-1].ravel()]
    for power in (1, 2):
        assert np.abs(np.corrcoef(np.array([draws[0], *partners]) ** power)[0, 1:]).max() < 0.012


@pytest.mark.parametrize("by_numpy", [True, False])
def test_the_chains_draw_from_the_posterior(by_numpy):
    m, x, y, tau, scale = 600, np.array([0.5, 1.0, 2.0]), np.array([1.0, 2.5, 2.0]), 0.8, 0.3
    model = qm.NLQMM(np.tile(y, m), np.tile(x, m), np.repeat(np.arange(m), 3), "a * exp(b * x)")
    zeros, variates = np.zeros((m, 2)), Variates(0, m, by_numpy)
    chains = Chains(
        model.sample, model._mixed_curve, tau, np.r_[1.0, 0], np.eye(2), scale, zeros, 8, variates
    )
    for _ in range(40):
        chains.sweep()
    a, b = np.array(np.meshgrid(*[np.linspace(-5, 5, 501)] * 2)).reshape(2, -1)
    losses = check_loss(y[:, None] - (1 + a) * np.exp(b * x[:, None]), tau).sum(axis=0)
    density = np.exp(-losses / scale - (a**2 + b**2) / 2)
    draws = chains.states.swapaxes(0, 1).reshape(2, -1)
    assert_allclose(draws.mean(axis=1), np.average([a, b], axis=1, weights=density), atol=0.03)
    assert_allclose(np.cov(draws), np.cov([a, b], aweights=density, bias=True), atol=0.03)


@pytest.mark.filterwarnings("ignore::qmixed.ConvergenceWarning")
def test_many_groups_give_one_answer_on_any_number_of_threads_and_for_your_own_function(monkeypatch):
    monkeypatch.setattr(chain_curve, "_BLOCK_ROWS", 1500)
    data, control = (
        growth_sample(600, 0.5, np.random.default_rng(0)),
        {"MaxIter": 12, "M": 4, "n_importance": 10},
    )
    options = {"group": "g", "random": "a ~ 1", "start": {"a": 190, "b": 650, "c": 300}, "method": "saem"}
    fits = []
    for n_threads, curve in (("1", "SSlogis"), ("3", "SSlogis"), ("3", "logistic")):
        monkeypatch.setenv("QMIXED_NUM_THREADS", n_threads)
        fits.append(qm.nlqmm(f"y ~ {curve}(t, a, b, c)", data, control=control, **options))
    assert_array_equal(fits[0].trace, fits[1].trace)
    assert_allclose(fits[2].trace, fits[0].trace, rtol=1e-3)
    assert_allclose(fits[0].params, [200, 700, 350], atol=1)
