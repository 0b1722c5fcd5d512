"""The covariance of the average-jittering estimator for counts."""

from __future__ import annotations

import numpy as np

from qmixed import threads
from qmixed.covariance import symmetric_root
from qmixed.exceptions import EstimationError
from qmixed.inference.lqm_covariance import ScoreDesign
from qmixed.records import AnalyticCovariance, Estimate, FloatArray, Note, Sample
from qmixed.solvers.independent.jittering import Jitter, canonical_order
from qmixed.solvers.poisson import row_offsets

# With fewer rows than this behind the density, intervals cover far less than they claim.
_ROWS_PER_COEFFICIENT = 3


def smoothed_floor(values: FloatArray, width: float) -> FloatArray:
    """Return the floor, with each jump from 1 upwards replaced by a ramp that reaches `width` either side."""
    nearest = np.maximum(np.rint(values), 1)
    return nearest - 0.5 + np.clip((values - nearest) / (2 * width), -0.5, 0.5)


def jitter_covariance(
    sample: Sample, estimate: Estimate, jitter: Jitter, cn: float | None = None
) -> AnalyticCovariance:
    """Return ``D^-1 (A / M + (1 - 1 / M) B) D^-1`` of Machado and Santos Silva (2005) for M copies.

    A is the covariance of the scores of one copy, B that of their mean over the noise, and D weights each
    row by its density at the quantile: the chance of the count there, smoothed over `cn` either side of a
    whole number. As in R, the sandwich is taken at each copy's coefficients and averaged over the copies
    whose D can be inverted. With groups, B sums the scores by cluster.
    """
    design, tau = ScoreDesign(sample), estimate.tau
    n, p = sample.X.shape
    width = max(0.5 * np.log(np.log(n)) / np.sqrt(n), 0.01 / np.sqrt(n)) if cn is None else cn
    order, offset = canonical_order(sample), row_offsets(sample.rows)
    jittered, n_near = np.empty(n), 0
    cov, influence, used = np.zeros((p, p)), np.zeros((sample.n_groups, p)), 0
    for params, noise in zip(estimate.extra.jittered_params, jitter.draws(n), strict=True):
        threads.checkpoint()
        jittered[order] = sample.y[order] + noise
        growth = np.exp(sample.X @ params + offset)
        quantile = tau + growth
        near = (smoothed_floor(quantile, width) <= jittered) & (
            jittered < smoothed_floor(quantile + 1, width)
        )
        n_near += int(near.sum())
        bread = design.bread(growth * near)
        if bread is None:
            continue
        below = np.clip(quantile - sample.y, 0, 1)
        if design.clustered:
            scores = design.cluster_scores(tau - below) @ bread
        else:
            scores = (design.weighted * (tau - below)[:, None]) @ bread
        noise_cov = (design.weighted.T * (below * (1 - below))) @ design.weighted / jitter.copies
        cov += scores.T @ scores + bread.T @ noise_cov @ bread
        influence += scores
        used += 1
    if used == 0:
        raise EstimationError(
            f"At tau={tau:g} too few counts equal their fitted quantile for Machado and Santos Silva's "
            "standard errors, as with large counts or rare levels. Use with_inference('bootstrap')."
        )
    notes = design.notes(tau)
    if used < 0.9 * jitter.copies or n_near < _ROWS_PER_COEFFICIENT * p * jitter.copies:
        message = (
            "Too few counts equal their fitted quantile, as with large counts or rare levels, so Machado and "
            "Santos Silva's standard errors are unreliable. Use with_inference('bootstrap')."
        )
        notes += (Note(message, "InferenceWarning"),)
    description = "Machado and Santos Silva's sandwich" + (", cluster-robust" if design.clustered else "")
    cov /= used
    return AnalyticCovariance(cov, design.df, description, _with_covariance(influence, cov), notes=notes)


def _with_covariance(influence: FloatArray, cov: FloatArray) -> FloatArray | None:
    """Stretch `influence` until its products equal `cov`, without turning it; None if it is degenerate.

    The averaged influences give the correlation between quantiles, but a smaller spread than the averaged
    sandwiches. Stretching in coordinates where they are white does not depend on the units of the design.
    """
    white, triangle = np.linalg.qr(influence)
    if len(influence) <= len(cov) or np.any(np.abs(np.diag(triangle)) <= 1e-8 * np.abs(triangle).max(axis=0)):
        return None
    inverse = np.linalg.inv(triangle)
    return white @ symmetric_root(inverse.T @ cov @ inverse) @ triangle
