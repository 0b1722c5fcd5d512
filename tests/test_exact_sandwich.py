"""Sandwich errors of the exact fit, against a plain textbook sandwich."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from qmixed.inference.exact_covariance import exact_sandwich
from qmixed.records import Rows
from qmixed.solvers.exact.likelihood import exact_loglike
from tests.test_exact_fit import fit, simulate


def sandwich(sample, tau=0.5, structure="pdDiag", law="normal"):
    return exact_sandwich(sample, fit(sample, tau, structure, law), structure=structure, effect_law=law)


def errors(covariance):
    return np.sqrt(np.diag(covariance.cov))


@pytest.mark.parametrize(
    ("m", "deviations", "law"),
    [(300, (2.0,), "robust"), (2000, (2.0,), "normal"), (150, (2.0, 1.5), "normal")],
)
def test_many_groups_give_the_textbook_sandwich(m, deviations, law):
    sample, q = simulate(m, 6, deviations), len(deviations)
    found = fit(sample, 0.7, "pdSymm", law)
    covariance = exact_sandwich(sample, found, structure="pdSymm", effect_law=law)
    lower = np.tril_indices(q)

    def loglikes(x):
        cov_re = np.zeros((q, q))
        cov_re[lower] = cov_re[lower[::-1]] = x[3:-1]
        return exact_loglike(sample, 0.7, x[:3], cov_re, x[-1], effect_law=law)[0]

    x, steps = (
        np.concatenate([found.params, found.cov_re[lower], [found.scale]]),
        np.diag(errors(covariance) / 2),
    )
    scores = np.array([loglikes(x + step) - loglikes(x - step) for step in steps]) / 2
    curvature = np.zeros(steps.shape)
    for i, j in zip(*np.tril_indices(len(x)), strict=True):
        corners = [a * b * loglikes(x + a * steps[i] + b * steps[j]).sum() for a in (1, -1) for b in (1, -1)]
        curvature[i, j] = curvature[j, i] = sum(corners) / 4
    influence = steps @ np.linalg.solve(curvature, scores)
    np.testing.assert_allclose(errors(covariance), np.linalg.norm(influence, axis=1), rtol=0.05)
    # A positive sign matters to tests across quantiles.
    assert all(
        np.corrcoef(-a, b)[0, 1] > 0.99 for a, b in zip(influence, covariance.influence.T, strict=True)
    )
    np.testing.assert_allclose(covariance.influence.T @ covariance.influence, covariance.cov)
    assert covariance.df == m - 1 and not covariance.notes


@pytest.mark.parametrize("deviations", [(2.0,), (2.0, 1.0)])
def test_the_size_of_the_weights_does_not_change_the_errors(deviations):
    sample, counts = simulate(16, 4, deviations), np.arange(16) % 3 + 1
    small, large = (sandwich(sample.resampled(counts * unit)) for unit in (20, 1000))
    np.testing.assert_allclose(errors(large), errors(small), rtol=1e-6)
    assert small.df == large.df == 15


def test_intervals_cover_under_unequal_weights():
    hits = []
    for seed in range(200):
        sample = simulate(60, 5, seed=seed).resampled(50 * np.random.default_rng(seed).lognormal(0, 0.8, 60))
        found = fit(sample, 0.5)
        covariance = exact_sandwich(sample, found, structure="pdDiag", effect_law="normal")
        hits.append(
            np.abs(found.params[1:] - 1) < stats.t.ppf(0.975, covariance.df) * errors(covariance)[1:3]
        )
    assert (np.abs(np.mean(hits, axis=0) - 0.95) < 0.04).all()


def test_errors_follow_the_units():
    sample = simulate(30, 5, (2.0, 1.0))
    rescaled = replace(sample, y=1e6 * sample.y, rows=Rows(sample.X * [1, 1e-6, 1], sample.Z * [1, 1e-6]))
    units = [1e6, 1e12, 1e6, 1e12, 1e18, 1e24, 1e6]
    np.testing.assert_allclose(
        errors(sandwich(rescaled, 0.9, "pdSymm")), errors(sandwich(sample, 0.9, "pdSymm")) * units, rtol=1e-5
    )


def test_a_wild_value_inflates_the_scale_but_not_the_errors():
    sample, found = simulate(60, 6), []
    for wild in (1e5, 1e11):
        found.append(errors(sandwich(replace(sample, y=np.append(wild, sample.y[1:]))))[:3])
    np.testing.assert_allclose(found[1], found[0], rtol=0.3)
    assert (found[1] < 1.5).all()


def test_a_point_mass_does_not_collapse_the_errors():
    sample = simulate(40, 10, (0.0,))
    y = np.where(np.arange(400) % 5 < 3, 0.0, np.abs(sample.y))
    covariance = sandwich(replace(sample, y=y), 0.25)
    assert (errors(covariance)[:3] > 1e-3).all()
    assert ["tied values" in note.message for note in covariance.notes] == [True]


def test_notes_name_what_weakens_the_sandwich():
    (few,) = sandwich(simulate(12, 5)).notes
    assert "only 12 groups" in few.message and few.category is None

    sample = simulate(40, 5)
    lonely = np.column_stack([sample.X, np.arange(200) < 5])
    (alone,) = sandwich(replace(sample, rows=Rows(lonely, sample.Z))).notes
    assert "One group alone" in alone.message and alone.category == "InferenceWarning"

    (uneven,) = sandwich(replace(sample, group_weights=np.repeat([1.0, 4.0], [30, 10]))).notes
    assert "only 26 effective groups" in uneven.message
