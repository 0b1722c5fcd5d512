"""Standard errors, coverage and accuracy over many simulated samples."""

import numpy as np
import pytest
from scipy import stats

import qmixed as qm
from benchmarks.additive_data import ONE_CURVE_FORMULA, one_curve_sample
from benchmarks.qmer_designs import departure
from qmixed.inference.exact_covariance import exact_sandwich
from tests.test_exact_fit import fit, simulate
from tests.test_exact_sandwich import errors
from tests.test_qmer import FORMULA


def test_qmers_intervals_of_tail_quantiles_cover_with_many_covariates():
    formula, covered = " + ".join([FORMULA, *(f"w{k}" for k in range(12))]), []
    for index in range(30):
        fits = qm.qmer(formula, departure("Skewed effects", 120, index, n_noise=12), tau=[0.1, 0.9])
        table = fits.tidy().query("term.str.startswith('w')")
        covered += list((table.conf_low < 0.3) & (table.conf_high > 0.3))
    assert np.mean(covered) > 0.9


def test_exact_intervals_for_slopes_and_their_change_across_quantiles_cover():
    hits = []
    for seed in range(200):
        sample = simulate(20, 8, seed=seed)
        low, high = fit(sample, 0.25), fit(sample, 0.75)
        a, b = (exact_sandwich(sample, e, structure="pdDiag", effect_law="normal") for e in (low, high))
        misses = np.append(high.params[1:] - 1, high.params[1] - low.params[1])
        spread = np.append(errors(b)[1:3], np.linalg.norm(a.influence[:, 1] - b.influence[:, 1]))
        hits.append(np.abs(misses) < stats.t.ppf(0.975, b.df) * spread)
    assert (np.abs(np.mean(hits, axis=0) - 0.95) < 0.04).all()


@pytest.mark.parametrize(("method", "design"), [("laplace", "80 x 10"), ("twostep", "300 rows")])
def test_aqmms_standard_errors_match_the_spread_between_samples(method, design):
    estimates, errors = [], []
    for seed in range(40):
        data, options, _ = one_curve_sample(design, seed)
        res = qm.aqmm(ONE_CURVE_FORMULA, data, tau=0.75, method=method, **options)
        curve = res.smooth_curves(n_points=5)[1:-1]
        estimates.append([*res.params, *curve.estimate])
        errors.append([*res.bse, *curve.std_error])
    assert res.cov_type == "sandwich"
    # Forty samples give each spread to 11%, and the sandwich errs on the wide side.
    ratios = np.mean(errors, axis=0) / np.std(estimates, axis=0, ddof=1)
    assert 0.75 < ratios.min() < ratios.max() < 1.5 and 0.95 < ratios.mean() < 1.25


@pytest.mark.r
def test_without_a_group_aqmm_is_nearer_the_truth_than_rqss_with_its_aic(r):
    r.library("quantreg")
    ours, theirs = [], []
    for seed in range(4):
        data, _, truth = one_curve_sample("300 rows", seed)
        r.assign("d", data)
        target = truth(data.t, 0.8) + data.x + data.z
        r.eval("fits <- lapply(2^(-4:1), function(l) rqss(y ~ qss(t, lambda = l) + x + z, 0.8, data = d))")
        theirs.append(np.mean((r("fitted(fits[[which.min(sapply(fits, AIC))]])").ravel() - target) ** 2))
        ours.append(np.mean((qm.aqmm(ONE_CURVE_FORMULA, data, tau=0.8).fittedvalues - target) ** 2))
    assert np.mean(ours) < np.mean(theirs)
