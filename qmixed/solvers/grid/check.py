"""Cheap signs that the fixed grid or the fixed start of `gs` and `df` has failed."""

import numpy as np

from qmixed.kernels.grid_search import SCALE_TOLERANCE
from qmixed.kernels.group_products import group_products
from qmixed.records import Estimate, FloatArray, Note, Sample

_SPREAD_RATIO = 4.0
_SPACING_RATIO = 16.0
_MEDIAN_OF_CHI2 = 0.4549


def grid_failure_notes(sample: Sample, estimate: Estimate, nodes: FloatArray, names: list[str]) -> list[Note]:
    """Return one warning if the fit visibly misses the data; `nodes`, shape (k, q), have variance one."""
    grams = group_products(sample.Z, sample.Z, sample.group_offsets)
    symptom = (
        _misfit_spread(sample, estimate, grams, names)
        or _coarse_grid(estimate, grams, nodes, names)
        or (estimate.scale < 30 * SCALE_TOLERANCE and "the scale is as small as the tolerance of its search")
    )
    if not symptom:
        return []
    message = (
        f"The fixed grid or start of method {estimate.optimizer.method!r} does not suit these data: "
        f'{symptom}. The estimates may be far off, and depend on the units. Refit with method="exact".'
    )
    return [Note(message, "ApproximationWarning")]


def _misfit_spread(sample: Sample, estimate: Estimate, grams: FloatArray, names: list[str]) -> str | None:
    """Compare how much the groups' own coefficients vary with how much the fit says they should."""
    q = len(names)
    residuals = sample.y - sample.X @ estimate.params
    residuals = residuals - residuals.mean()
    products = sample.group_sums(sample.Z * residuals[:, None])
    lengths = np.einsum("maa->ma", grams)
    ridge = (1e-9 * lengths + 1e-300)[:, :, None] * np.eye(q)
    own = (
        products / (lengths + 1e-300)
        if q == 1
        else np.linalg.solve(grams + ridge, products[..., None])[..., 0]
    )
    freedom = np.maximum(sample.group_sizes - q, 0).sum()
    if freedom < 5 or sample.n_groups < 4:
        return None
    noise = max(residuals @ residuals - (own * products).sum(), 0) / freedom
    expected = ((grams @ estimate.cov_re) * grams).sum(axis=2) + noise * lengths
    for a, name in enumerate(names):
        informative = expected[:, a] > 0
        if informative.sum() < 4:
            continue
        ratios = products[informative, a] ** 2 / expected[informative, a]
        # Both must agree, so that neither an outlying group nor a cluster of central ones raises the alarm.
        low, high = sorted([ratios.mean(), np.median(ratios) / _MEDIAN_OF_CHI2])
        if low > _SPREAD_RATIO:
            return f"the groups differ far more in {name} than the fitted variance allows"
        if high < 1 / _SPREAD_RATIO:
            return f"the groups differ far less in {name} than the fitted variance implies"
    return None


def _coarse_grid(estimate: Estimate, grams: FloatArray, nodes: FloatArray, names: list[str]) -> str | None:
    """Compare the gap between nodes with the precision to which a group's rows fix its effect."""
    tau, line = estimate.tau, np.unique(nodes[:, 0])
    gap = line[len(line) // 2 + 1] - line[len(line) // 2] if len(line) > 2 else 2.0
    for a, name in enumerate(names):
        precision = np.sqrt(np.median(grams[:, a, a]) * tau * (1 - tau)) / estimate.scale
        ratio = gap * np.sqrt(estimate.cov_re[a, a]) * precision
        if ratio > _SPACING_RATIO:
            return f"the nodes for {name} lie {ratio:.0f} standard errors of a group's effect apart"
    return None
