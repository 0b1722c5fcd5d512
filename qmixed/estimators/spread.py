"""What the rows within groups show of the errors' spread. `residuals` are those at level 0, shape (n,)."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from qmixed.records import DEFAULT_SEED, BoolArray, FloatArray, Sample

# The chance of finding a change of spread where there is none.
_FALSE_ALARMS = 0.003
# The changes that matter: the ratio between the top and the bottom third of levels, and the relative change
# for one standard deviation of a covariate.
_RATIO_OF_THIRDS, _CHANGE_PER_SD = 2.0, 0.1
# A fitted variance of this many times that of the groups' medians is inflated.
_INFLATED = 2.8
# In robust standard deviations.
_OUTLIER = 5.0
_LEAST_PAIRS = 15
_SD_PER_MAD = 1.4826


def mid_ranks(values: FloatArray) -> FloatArray:
    """Return mid-ranks, scaled to lie between 0 and 1."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[codes] / len(values)


def _strength(sample: Sample, products: FloatArray) -> FloatArray:
    """Return the cluster-robust score statistic of each column of centred `products`, (n, k)."""
    totals = sample.group_sums(products)
    return totals.sum(axis=0) / np.sqrt(np.maximum((totals**2).sum(axis=0), 1e-300))


def growth_with_level(sample: Sample, residuals: FloatArray) -> float | None:
    """Return the spread in the highest third of groups over that in the lowest, if it clearly grows.

    The spread is the difference of two rows, and the level the mean of the others in their group, since
    skewed errors tie a group's own mean to its own spread.
    """
    codes, sizes = sample.group_codes, sample.group_sizes
    shuffled = residuals[np.argsort(codes + np.random.default_rng(DEFAULT_SEED).random(len(codes)))]
    place, size = np.arange(len(codes)) - sample.group_offsets[codes], sizes[codes]
    first = np.flatnonzero((place % 2 == 0) & (place + 1 < size) & (size > 2))
    if len(first) < _LEAST_PAIRS:
        return None
    a, b = shuffled[first], shuffled[first + 1]
    level = mid_ranks((sample.group_sums(shuffled)[codes[first]] - a - b) / (size[first] - 2))
    spread, products = np.abs(a - b), np.zeros((len(codes), 1))
    products[first, 0] = (level - 0.5) * (mid_ranks(spread) - 0.5)
    if _strength(sample, products)[0] < NormalDist().inv_cdf(1 - _FALSE_ALARMS):
        return None
    low, high = spread[level <= 1 / 3], spread[level >= 2 / 3]
    if not (len(low) and len(high)) or high.mean() < _RATIO_OF_THIRDS * low.mean():
        return None
    return float(high.mean() / max(low.mean(), 1e-3 * high.mean()))


class _WithinGroups(NamedTuple):
    """Each group's own least squares on Z.

    `basis`, (q, n), is orthonormal within each group. `sizes` are the absolute standardised residuals of the
    rows that are `free`, that is, not fitted exactly.
    """

    basis: FloatArray
    leverage: FloatArray
    free: BoolArray
    sizes: FloatArray


def _within_groups(sample: Sample, residuals: FloatArray) -> _WithinGroups:
    within = residuals.copy()
    basis, codes = np.array(sample.Z.T), sample.group_codes
    for a, column in enumerate(basis):
        before = sample.group_sums(column**2)
        for earlier in basis[:a]:
            column -= earlier * sample.group_sums(earlier * column)[codes]
        after = sample.group_sums(column**2)
        column /= np.sqrt(np.where(after > 1e-12 * before, after, np.inf))[codes]
        within -= column * sample.group_sums(column * residuals)[codes]
    leverage = (basis**2).sum(axis=0)
    free = leverage < 0.99
    return _WithinGroups(basis, leverage, free, np.abs(within[free]) / np.sqrt(1 - leverage[free]))


def covariate_of_spread(sample: Sample, residuals: FloatArray) -> int | None:
    """Return the column of X with which the spread within groups changes most clearly, if it does with any.

    This is a score test on the ranks of the residuals from each group's own least squares. Each of those
    mixes its group's errors, so it is compared with the same mixture of their covariates.
    """
    (basis, leverage, free, sizes), codes = _within_groups(sample, residuals), sample.group_codes
    X = sample.X - sample.X.mean(axis=0)
    varying = np.flatnonzero(np.ptp(sample.X, axis=0) > 0)
    if not len(varying) or free.sum() < 2 * _LEAST_PAIRS:
        return None
    X = X[:, varying] / X[:, varying].std(axis=0)
    mixed = (1 - 2 * leverage)[:, None] * X
    for one in basis:
        for other in basis:
            pair = (one * other)[:, None]
            mixed += pair * sample.group_sums(pair * X)[codes]
    mixed = mixed[free] / (1 - leverage[free, None])
    mixed -= mixed.mean(axis=0)
    # Exponential scores, which are near the best ones for normal errors and bound the pull of an outlier.
    scores = -np.log1p(-mid_ranks((sizes / (sizes.mean() + 1e-300)).round(9)))
    products = np.zeros(X.shape)
    products[free] = mixed * (scores - scores.mean())[:, None]
    sizes = np.minimum(sizes, np.quantile(sizes, 0.98))
    matters = np.abs(sizes @ mixed) > _CHANGE_PER_SD * sizes.mean() * (mixed**2).sum(axis=0)
    strength = np.abs(_strength(sample, products)) * matters * (mixed.std(axis=0) > 1e-6)
    if strength.max() < NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * len(varying))):
        return None
    return int(varying[strength.argmax()])


def inflated_variance(
    sample: Sample, residuals: FloatArray, cov_re: FloatArray
) -> tuple[float, float] | None:
    """Return the fitted variance between groups and that of their medians, if outlying rows inflate it."""
    codes, sizes, starts = sample.group_codes, sample.group_sizes, sample.group_offsets[:-1]
    kept = sizes > 1
    if kept.sum() < 2:
        return None
    order = np.argsort(residuals)
    ordered = residuals[order[np.argsort(codes[order], kind="stable")]]
    # Of two middle rows, the one nearer to the centre is less likely to be the outlier.
    medians = np.clip(np.median(residuals), ordered[starts + (sizes - 1) // 2], ordered[starts + sizes // 2])
    centres = (sample.group_sums(sample.Z) / sizes[:, None])[kept]
    fitted = float(((centres @ cov_re) * centres).sum(axis=1).mean())
    robust = float(np.var(np.compress(kept, medians), ddof=1))
    if fitted <= _INFLATED * robust or not (deviations := _within_groups(sample, residuals).sizes).any():
        return None
    error_sd = _SD_PER_MAD * np.median(deviations[deviations > 0])
    return (fitted, robust) if deviations.max() > _OUTLIER * error_sd and fitted > error_sd**2 / 4 else None
