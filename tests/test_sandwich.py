"""The shared parts of the sandwiches, against least squares, where each has a closed form."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qmixed.inference import sandwich


def least_squares(seed: int, m: int, size: int = 4):
    rng = np.random.default_rng(seed)
    X = np.concatenate([np.ones((m, size, 1)), rng.normal(size=(m, size, 2))], axis=2)
    y = rng.normal(size=(m, size)) + rng.normal(size=(m, 1))
    parts = X.transpose(0, 2, 1) @ X
    information = parts.sum(axis=0)
    residuals = y - X @ np.linalg.solve(information, np.einsum("gnp,gn->p", X, y))
    return X, residuals, parts, information


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([12, 2000]))
def test_the_leverage_correction_is_bell_and_mccaffreys_for_least_squares(seed, m):
    X, residuals, parts, information = least_squares(seed, m)
    inverse = np.linalg.inv(information)
    values, vectors = np.linalg.eigh(np.eye(4) - X @ inverse @ X.transpose(0, 2, 1))
    enlarged = np.einsum("gnk,gk,gjk,gj->gn", vectors, values**-0.5, vectors, residuals)
    expected = np.einsum("gnp,gn->gp", X, enlarged) @ inverse

    raw = np.einsum("gnp,gn->gp", X, residuals)
    scores, _ = sandwich.correct_by_leverage(raw, information, lambda clusters: parts[clusters])
    found = sandwich.sandwich(scores, inverse, m - 1.0, "")
    assert_allclose(np.diag(found.cov), np.diag(expected.T @ expected), rtol=1e-4)


def test_the_first_order_correction_adds_each_clusters_leverage():
    X, residuals, _, information = least_squares(0, 12)
    basis = X @ np.linalg.inv(np.linalg.cholesky(information)).T
    raw = np.einsum("gnp,gn->gp", basis, residuals)
    rows = basis.reshape(-1, 3)
    found = sandwich.correct_to_first_order(raw, rows, rows, np.arange(0, 49, 4))
    assert_allclose(found, raw + np.einsum("gnp,gnq,gq->gp", basis, basis, raw))


def test_equal_leverages_give_the_even_correction():
    scores = np.random.default_rng(0).normal(size=(10, 1))
    found, largest = sandwich.correct_by_leverage(scores, np.array([[10.0]]), lambda _: np.ones((10, 1, 1)))
    assert_allclose(found, sandwich.correct_evenly(scores, 1))
    assert_allclose(largest, 0.1)
