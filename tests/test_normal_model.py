"""The normal mixed-model core, against dense algebra and against lme4."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from qmixed import covariance
from qmixed.exceptions import EstimationError, InputError
from qmixed.solvers.normal.model import NormalModel
from qmixed.solvers.normal.terms import Term, dense_size

DESIGNS = ("one", "nested", "crossed", "both")


def simulate(design, seed, structure="pdSymm", n=90):
    """Return X, terms, y, precisions and covariances, with raw covariates and levels in no order."""
    rng = np.random.default_rng(seed)
    time = rng.uniform(20, 60, n)
    X = np.column_stack([np.ones(n), time, rng.normal(size=n)])
    inner = np.sort(rng.integers(24, size=n))
    middle = rng.permutation(24)[inner] // 3
    terms = [Term(inner, X[:, :2], 24, structure)]
    if design in ("crossed", "both"):
        terms.append(Term(rng.integers(11, size=n), X[:, [0, 2]], 11))
    if design in ("nested", "both"):
        terms += [Term(middle // 3, X[:, :1], 3), Term(middle, X[:, [0, 2]], 8, (1, 1))]
    covs, y = [], 100 + X @ [1, 0.1, 1] + rng.normal(size=n)
    for term in terms:
        root = rng.normal(size=(term.q, term.q)) / np.abs(term.Z).mean(axis=0)[:, None]
        covs.append(covariance.project(term.structure, root @ root.T))
        y += (term.Z * (rng.normal(size=(term.n_levels, term.q)) @ root.T)[term.codes]).sum(axis=1)
    return X, terms, y, rng.uniform(0.3, 3, n), covs


def wide(term):
    return (np.eye(term.n_levels)[term.codes][:, :, None] * term.Z[:, None, :]).reshape(len(term.Z), -1)


class Dense:
    """The model with its (n, n) covariance written out."""

    def __init__(self, X, terms, y, precisions, covs, variance):
        self.Z = np.hstack([wide(term) for term in terms])
        self.G = block_diag(*(np.kron(np.eye(t.n_levels), cov) for t, cov in zip(terms, covs, strict=True)))
        self.V = self.Z @ self.G @ self.Z.T + np.diag(variance / precisions)
        inverse = np.linalg.inv(self.V)
        self.cov_params = np.linalg.inv(X.T @ inverse @ X)
        self.params = self.cov_params @ X.T @ inverse @ y
        self.left = y - X @ self.params
        self.P = inverse - inverse @ X @ self.cov_params @ X.T @ inverse
        self.llf = -(np.linalg.slogdet(2 * np.pi * self.V)[1] + self.left @ inverse @ self.left) / 2
        self.restricted_llf = self.llf + np.linalg.slogdet(2 * np.pi * self.cov_params)[1] / 2

    def posterior(self, rows=slice(None)):
        gain = np.linalg.solve(self.V[rows][:, rows], self.Z[rows] @ self.G).T
        return gain @ self.left[rows], self.G - gain @ self.Z[rows] @ self.G


@settings(max_examples=16, deadline=None, derandomize=True)
@given(st.sampled_from(DESIGNS), st.integers(0, 10_000), st.booleans())
def test_solution_at_given_variances_is_that_of_dense_algebra(design, seed, singular):
    X, terms, y, precisions, covs = simulate(design, seed)
    if singular:
        covs[-1], covs[0] = 0 * covs[-1], np.outer([1, -0.02], [1, -0.02])
    model = NormalModel(X, terms).with_precisions(precisions)
    fit, dense = model.at(y, covs, 1.7), Dense(X, terms, y, precisions, covs, 1.7)
    assert_allclose(fit.params, dense.params, rtol=1e-8)
    assert_allclose(fit.cov_params, dense.cov_params, rtol=1e-7)
    assert fit.llf == pytest.approx(dense.restricted_llf, abs=1e-8)
    assert model.at(y, covs, 1.7, restricted=False).llf == pytest.approx(dense.llf, abs=1e-8)
    mean, cov = dense.posterior()
    assert_allclose(fit.residuals, dense.left - dense.Z @ mean, atol=1e-8)
    errors = dense.G - dense.G @ dense.Z.T @ dense.P @ dense.Z @ dense.G
    spans = covariance.consecutive([term.n_levels * term.q for term in terms])
    for k, (term, span) in enumerate(zip(terms, spans, strict=True)):
        assert_allclose(fit.modes(k).ravel(), mean[span], atol=1e-8)
        for known, matrix in ((True, cov), (False, errors)):
            blocks = np.einsum("iaib->iab", matrix[span, span].reshape((term.n_levels, term.q) * 2))
            assert_allclose(fit.effects(k, known_params=known).cov, blocks, atol=1e-8)

    # New rows join levels that never met, and levels that were never seen.
    rng = np.random.default_rng(seed)
    rows, loadings, prior = {}, np.zeros((40, len(mean))), 0
    for k in {0, len(terms) - 1, len(terms) // 3}:
        codes, Z = rng.integers(-1, terms[k].n_levels, 40), terms[k].Z[:40]
        rows[k] = codes, Z
        loadings[:, spans[k]] = wide(Term(codes, Z, terms[k].n_levels)) * (codes >= 0)[:, None]
        prior += (codes < 0) * np.einsum("na,ab,nb->n", Z, covs[k], Z)
    expected = loadings @ mean, np.einsum("na,ab,nb->n", loadings, cov, loadings) + prior
    assert_allclose(fit.predict_effects(rows), expected, atol=1e-7)


@pytest.mark.parametrize("design", DESIGNS)
def test_left_out_moments_are_those_of_a_fit_without_the_group(design):
    X, terms, y, precisions, covs = simulate(design, 3)
    found = NormalModel(X, terms, precisions).at(y, covs, 0.8).left_out()
    dense, first = Dense(X, terms, y, precisions, covs, 0.8), terms[0]
    for group in np.unique(first.codes):
        own = first.codes == group
        mean, cov = dense.posterior(~own)
        others = dense.Z[own] * (np.arange(len(mean)) >= 48)
        cov, Z, root = others @ cov @ others.T, first.Z[own], np.sqrt(precisions[own])
        projection = Z @ np.linalg.pinv(Z * root[:, None]) * root
        rest = np.eye(len(Z)) - projection
        assert_allclose(found.mean[own], others @ mean, atol=1e-7)
        assert_allclose(found.variance[own], np.diag(cov), atol=1e-7)
        assert_allclose(Z @ found.common[group] @ Z.T, projection @ cov @ projection.T, atol=1e-7)
        assert_allclose(found.remainder[own], np.diag(rest @ cov @ rest.T), atol=1e-7)


def test_information_is_the_average_information():
    X, terms, y, precisions, covs = simulate("both", 5)
    covs[2] *= 0
    dense = Dense(X, terms, y, precisions, covs, 1.3)
    changes = [
        wide(term) @ np.kron(np.eye(term.n_levels), matrix) @ wide(term).T
        for term in terms
        for matrix in covariance.basis(term.structure, term.q)
    ]
    moves = np.array([change @ dense.P @ y for change in (*changes, np.diag(1 / precisions))])
    expected = moves @ dense.P @ moves.T / 2
    found = NormalModel(X, terms, precisions).at(y, covs, 1.3).information()
    sizes = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found / sizes, expected / sizes, atol=1e-4)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.sampled_from(DESIGNS), st.sampled_from(covariance.STRUCTURES), st.booleans(), st.integers(0, 10_000)
)
def test_no_nearby_variances_are_more_likely(design, structure, restricted, seed):
    X, terms, y, precisions, _ = simulate(design, seed, structure)
    model = NormalModel(X, terms, precisions)
    fit = model.fit(y, restricted=restricted, tolerance=1e-9)
    assert fit.converged
    assert_allclose(fit.covs[0], covariance.project(structure, fit.covs[0]), atol=1e-12)
    rng = np.random.default_rng(seed)
    for _ in range(10):
        moved = [
            covariance.symmetric_root(cov)
            + covariance.project(term.structure, 1e-3 * rng.normal(size=cov.shape))
            for term, cov in zip(terms, fit.covs, strict=True)
        ]
        nearby = model.at(y, [root @ root for root in moved], fit.error_variance, restricted=restricted)
        assert nearby.llf < fit.llf + 1e-7
    again = model.fit(y, restricted=restricted, start=(fit.covs, fit.error_variance))
    assert again.solution.iterations == 0


@pytest.mark.parametrize("restricted", [True, False])
def test_weights_are_copies_of_the_outermost_clusters(restricted):
    X, terms, y, precisions, _ = simulate("nested", 1)
    weights = np.array([2, 1, 3])[terms[1].codes]
    rows = np.repeat(np.arange(len(y)), weights)
    copy = np.concatenate([np.arange(count) for count in weights])
    copied = [Term(3 * t.codes[rows] + copy, t.Z[rows], 3 * t.n_levels, t.structure) for t in terms]
    options = {"restricted": restricted, "tolerance": 1e-11}
    weighted = NormalModel(X, terms, precisions, weights).fit(y, **options)
    expanded = NormalModel(X[rows], copied, precisions[rows]).fit(y[rows], **options)
    assert weighted.llf == pytest.approx(expanded.llf, abs=1e-7)
    assert_allclose(weighted.cov_params, expanded.cov_params, rtol=1e-3)
    assert_allclose(weighted.information(), expanded.information(), rtol=1e-2)
    with pytest.raises(InputError, match="cannot vary within a group"):
        NormalModel(X, terms, weights=1 + terms[0].codes % 2).fit(y)


def test_no_terms_is_weighted_least_squares_and_no_columns_is_allowed():
    X, terms, y, precisions, covs = simulate("crossed", 2)
    fit, root = NormalModel(X, precisions=precisions).fit(y), np.sqrt(precisions)
    params, squares = np.linalg.lstsq(X * root[:, None], y * root)[:2]
    assert_allclose(fit.params, params)
    assert fit.error_variance == pytest.approx(squares[0] / 87)
    assert_allclose(fit.information(), [[87 / 2 / fit.error_variance**2]])
    full = NormalModel(X, terms).at(y, covs, 1.0)
    assert_allclose(NormalModel(X[:, :0], terms).at(y - X @ full.params, covs, 1.0).modes(1), full.modes(1))
    with pytest.raises(EstimationError, match="collinear"):
        NormalModel(X[:, [0, 1, 1]], terms)


def test_the_origin_and_unit_of_a_covariate_do_not_matter():
    X, terms, y, _, _ = simulate("one", 4)
    raw = X * [1, 86_400, 1] + [0, 1.7e9, 0]
    moved = NormalModel(raw, [Term(terms[0].codes, raw[:, :2], 24)]).fit(y, restricted=False)
    assert moved.llf == pytest.approx(NormalModel(X, terms).fit(y, restricted=False).llf, abs=1e-7)


def test_only_crossed_effects_are_dense():
    sizes = [dense_size(simulate(design, 0)[1]) for design in DESIGNS]
    assert sizes == [0, 0, 22, 22]


LME4_CASES = [
    ("sleepstudy", "Reaction ~ Days + (Days | Subject)", True),
    ("sleepstudy", "Reaction ~ Days + (Days || Subject)", False),
    ("Dyestuff2", "Yield ~ 1 + (1 | Batch)", True),
    ("Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", True),
    ("Pastes", "strength ~ 1 + (1 | batch / cask)", False),
    ("as.data.frame(nlme::Oats)", "yield ~ nitro + (1 | Variety:Block) + (nitro | Block)", True),
    ("droplevels(InstEval[1:2500, ])", "y ~ service + (1 | s) + (1 | d) + (1 | dept)", True),
]


@pytest.mark.r
@pytest.mark.parametrize(("data", "formula", "restricted"), LME4_CASES)
def test_fit_is_that_of_lme4(r, data, formula, restricted):
    r.library("lme4")
    fitting = (
        f"d <- {data}; d$w <- 1 + seq_len(nrow(d)) %% 3; m <- suppressMessages(suppressWarnings(lmer("
        f"{formula}, d, weights = w, REML = {str(restricted).upper()}, "
        "control = lmerControl(optimizer = 'bobyqa', optCtrl = list(rhoend = 1e-9)))))"
    )
    r.eval(fitting)
    owners = r("attr(getME(m, 'flist'), 'assign')")
    terms = []
    for k in pd.unique(owners):
        parts = [r(f"getME(m, 'mmList')[[{j + 1}]]") for j in np.flatnonzero(owners == k)]
        codes = r(f"as.integer(getME(m, 'flist')[[{k}]])").astype(np.int64) - 1
        terms.append(Term(codes, np.hstack(parts), codes.max() + 1, tuple(part.shape[1] for part in parts)))
    fit = NormalModel(r("getME(m, 'X')"), terms, r("d$w")).fit(
        r("getME(m, 'y')"), restricted=restricted, tolerance=1e-10
    )
    assert fit.llf == pytest.approx(r("logLik(m)")[0], abs=1e-6)
    assert_allclose(fit.params, r("fixef(m)"), rtol=1e-5)
    assert_allclose(fit.cov_params, r("as.matrix(vcov(m))"), rtol=1e-4)
    assert fit.error_variance == pytest.approx(r("sigma(m)")[0] ** 2, rel=1e-5)
    expected = r("as.matrix(Matrix::bdiag(VarCorr(m)))")
    assert_allclose(block_diag(*fit.covs), expected, rtol=1e-4, atol=1e-8 * fit.error_variance)
    for k, term in enumerate(terms):
        effects = fit.effects(k)
        assert_allclose(effects.mean, r(f"as.matrix(ranef(m)[[{k + 1}]])"), rtol=1e-4, atol=1e-4)
        if len(term.structure) == 1:
            conditional = r(f"attr(ranef(m)[[{k + 1}]], 'postVar')").transpose(2, 0, 1)
            assert_allclose(effects.cov, conditional, rtol=1e-3, atol=1e-9)


@pytest.mark.r
def test_a_search_far_from_quadratic_reaches_the_likelihood_of_lme4(r):
    """The fixed part lacks the curvature that all wafers share, so the average information misleads."""
    r.library("lme4")
    formula = "current ~ voltage + (voltage + I(voltage^2) | Wafer) + (voltage | Site:Wafer)"
    r.eval(f"d <- as.data.frame(nlme::Wafer); m <- suppressMessages(suppressWarnings(lmer({formula}, d)))")
    columns = np.vander(r("d$voltage"), 3, increasing=True)
    wafer, site = (
        r(f"as.integer({factor})").astype(np.int64) - 1 for factor in ("d$Wafer", "d$Site:d$Wafer")
    )
    fit = NormalModel(columns[:, :2], [Term(site, columns[:, :2], 80), Term(wafer, columns, 10)]).fit(
        r("d$current")
    )
    assert fit.converged and fit.llf > r("logLik(m)")[0] - 1e-5
