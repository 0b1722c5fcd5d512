"""The normal model of several factors for a censored response, by stochastic EM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, softmax

from qmixed import covariance
from qmixed.records import DEFAULT_SEED, FloatArray
from qmixed.solvers.mixture.errors import RowErrors
from qmixed.solvers.mixture.messages import NormalWorking
from qmixed.solvers.mixture.start import OUTLYING
from qmixed.solvers.normal.model import NormalModel
from qmixed.solvers.normal.terms import Term

# Sweeps times rows: small data need more sweeps for the same Monte Carlo error, and can afford them.
_CELLS, _FEWEST_SWEEPS, _MOST_SWEEPS = 100_000, 12, 60
# A row far beyond its limit says next to nothing, but a precision must be positive.
_LEAST_INFORMATION = 0.01


def draw_effects(
    terms: Sequence[Term], covs: Sequence[FloatArray], rng: np.random.Generator
) -> FloatArray | float:
    """Draw new effects for every level, and return their sum on each row."""
    total: FloatArray | float = 0.0
    for term, cov in zip(terms, covs, strict=True):
        sizes = np.sqrt(np.diag(cov))
        root = covariance.symmetric_root(np.nan_to_num(covariance.correlation(cov))) * sizes
        effects = rng.standard_normal((term.n_levels, term.q)) @ root
        total = total + np.einsum("na,na->n", term.Z, effects[term.codes])
    return total


def _beyond(errors: RowErrors, limits: FloatArray, sides: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Return a draw, the mean and the variance of errors that lie beyond their limits, shape (3, n)."""
    deviations = np.sqrt(errors.variances)
    t = sides * (limits - errors.means) / deviations
    log_chances = log_ndtr(-t)
    shares = softmax(np.log(errors.shares[:-1, None]) + log_chances, axis=0)
    hazards = np.exp(-t * t / 2 - log_chances) / np.sqrt(2 * np.pi)
    means = errors.means + sides * deviations * hazards
    mean = (shares * means).sum(axis=0)
    variance = (shares * (deviations**2 * (1 - hazards * (hazards - t)) + (means - mean) ** 2)).sum(axis=0)
    draws = errors.means - sides * deviations * ndtri_exp(log_chances - rng.exponential(size=len(limits)))
    chosen = (shares.cumsum(axis=0)[:-1] < rng.uniform(size=len(limits))).sum(axis=0)
    return np.array([np.choose(chosen, draws), mean, variance])


def censored_normal(
    model: NormalModel,
    terms: Sequence[Term],
    working: NormalWorking,
    errors: RowErrors,
    limits: FloatArray,
    sides: FloatArray,
) -> NormalWorking:
    """Estimate the variances by drawing in turn the effects and the censored values, with REML between.

    In the model returned, a censored row has the response and the precision with which a normal row would
    tell as much about its effects.
    """
    rng, rows, response = np.random.default_rng(DEFAULT_SEED), np.flatnonzero(sides), working.response.copy()
    errors, reach = errors.take(rows), OUTLYING / np.sqrt(working.precisions[rows])
    model, start = model.with_precisions(working.precisions), (working.covs, working.error_variance)
    n_sweeps = int(np.clip(_CELLS / len(response), _FEWEST_SWEEPS, _MOST_SWEEPS))
    kept, sums = [], np.zeros((3, len(rows)))
    for sweep in range(n_sweeps):
        # Solving for a perturbed response draws the effects from their posterior.
        noise = rng.normal(0, np.sqrt(start[1] / working.precisions))
        perturbed = response - draw_effects(terms, start[0], rng) - noise
        fitted = (response - noise - model.at(perturbed, *start).residuals)[rows]
        draw, mean, variance = _beyond(errors, (limits[rows] - fitted).clip(-reach, reach), sides[rows], rng)
        response[rows] = fitted + draw.clip(-reach, reach)
        fit = model.fit(response, start=start, tolerance=0.01)
        start = fit.covs, fit.error_variance
        if sweep >= n_sweeps // 4:
            kept.append(start)
            sums += fitted, mean.clip(-reach, reach), 1 - variance / errors.variance
    fitted, mean, information = sums / len(kept)
    information, precisions = information.clip(_LEAST_INFORMATION, 1), working.precisions.copy()
    response[rows] = fitted + mean / information
    precisions[rows] *= information
    covs = [np.mean(term, axis=0) for term in zip(*(covs for covs, _ in kept), strict=True)]
    error_variance = float(np.mean([variance for _, variance in kept]))
    return replace(
        working, response=response, precisions=precisions, covs=covs, error_variance=error_variance
    )
