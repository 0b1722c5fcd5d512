"""The covariances of the average-jittering estimator for counts."""

from __future__ import annotations

import numpy as np

from qmixed import threads
from qmixed.covariance import symmetric_root
from qmixed.exceptions import EstimationError
from qmixed.inference.lqm_covariance import ScoreDesign, density_bandwidth
from qmixed.records import AnalyticCovariance, Estimate, FloatArray, Note, Sample
from qmixed.solvers.independent.jittering import Jitter, canonical_order
from qmixed.solvers.least_squares import triangular_factor
from qmixed.solvers.poisson import row_offsets

# With fewer rows than this behind the density, intervals cover far less than they claim.
_ROWS_PER_COEFFICIENT = 3
# The narrowest window, as a share of the quantile, and the halvings that find the width to about 0.1%.
_NARROWEST, _BISECTIONS = 1e-9, 14


def jitter_kernel_sandwich(sample: Sample, estimate: Estimate, jitter: Jitter) -> AnalyticCovariance:
    """Return a sandwich whose density comes from a window as wide as the sample needs, for any size of count.

    The noise is integrated out: the chance that ``y + noise`` lies below q is ``clip(q - y, 0, 1)``. So the
    result depends on the seed only through the estimate. The window spans the same share of every row's
    quantile, and holds the rows that Hall and Sheather's bandwidth asks for, given the clustering.
    """
    design, tau = ScoreDesign(sample), estimate.tau
    n, p = sample.X.shape
    growth = np.exp(np.clip(sample.X @ estimate.params + row_offsets(sample.rows), -300, 300))
    excess = tau + growth - sample.y
    below = np.clip(excess, 0, 1)
    signs = tau - below
    design_effect = max((sample.group_sums(signs) ** 2).sum() / max(signs @ signs, 1e-300), 1.0)

    def inside(width: float) -> FloatArray:
        return np.clip(excess + width * growth, 0, 1) - np.clip(excess - width * growth, 0, 1)

    # The fit is drawn to about p clusters, whose rows say nothing of the density between clusters.
    n_drawn = min(round(p * design_effect), n // 2)
    wanted, narrow, width = 2 * n * density_bandwidth(n / design_effect, tau) + n_drawn, _NARROWEST, 1.0
    for _ in range(_BISECTIONS):
        middle = np.sqrt(narrow * width)
        narrow, width = (middle, width) if inside(middle).sum() < wanted else (narrow, middle)
    mass = inside(width)
    distance = np.abs(excess - 0.5) / growth
    drawn = np.lexsort((sample.y, *sample.X.T, distance))[:n_drawn]
    clusters, positions = np.unique(sample.group_codes[drawn], return_inverse=True)
    centres = np.array([sample.X[slice(*sample.group_offsets[k : k + 2])].mean(axis=0) for k in clusters])
    within = (sample.X[drawn] - centres.reshape(-1, p)[positions]) @ design.to_params
    slope = (within.T * (design.weights * mass)[drawn]) @ within
    # One average row in each direction keeps a rare level, with no count in its window, from a density of 0.
    floor = design.leverage * max(mass.mean(), 1 / n)
    mass[drawn] = 0
    slope += design.products(mass + floor)
    bread = np.linalg.inv(slope / (2 * width)) @ design.to_params.T

    influence = design.influence(signs, bread)
    cov = influence.T @ influence + _noise_covariance(design, below, bread) / jitter.copies
    description = ("cluster-robust " if design.clustered else "") + "kernel sandwich for jittered counts"
    return AnalyticCovariance(
        cov, design.df, description, _with_covariance(influence, cov), notes=design.notes(tau)
    )


def _noise_covariance(design: ScoreDesign, below: FloatArray, bread: FloatArray) -> FloatArray:
    """Return what the noise of one copy adds, given each row's chance of lying `below` the fit."""
    return bread.T @ design.products(design.weights * below * (1 - below)) @ bread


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
            scores = design.influence(tau - below, bread)
        else:
            scores = design.moves(tau - below, bread)
        cov += scores.T @ scores + _noise_covariance(design, below, bread) / jitter.copies
        influence += scores
        used += 1
    if used == 0:
        raise EstimationError(
            f"At tau={tau:g} too few counts equal their fitted quantile for Machado and Santos Silva's "
            "standard errors, as with large counts or rare levels. Use with_inference('kernel')."
        )
    notes = design.notes(tau)
    if used < 0.9 * jitter.copies or n_near < _ROWS_PER_COEFFICIENT * p * jitter.copies:
        message = (
            "Too few counts equal their fitted quantile, as with large counts or rare levels, so Machado and "
            "Santos Silva's standard errors are unreliable. Use with_inference('kernel')."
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
    triangle = triangular_factor([influence], np.ones(len(influence))) * np.sqrt(len(influence))
    if len(influence) <= len(cov) or np.any(np.abs(np.diag(triangle)) <= 1e-8 * np.abs(triangle).max(axis=0)):
        return None
    inverse = np.linalg.inv(triangle)
    return influence @ (inverse @ symmetric_root(inverse.T @ cov @ inverse) @ triangle)
