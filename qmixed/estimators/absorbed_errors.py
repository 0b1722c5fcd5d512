"""Where the effects of an asymmetric Laplace model absorb its errors, which qmer avoids.

`residuals` are those at level 0, shape (n,).
"""

from collections.abc import Sequence

import numpy as np

from qmixed.estimators import spread
from qmixed.records import Estimate, FloatArray, Note, Sample

# The bias is material from this distance to the median, and up to so many rows a group for each effect.
_TAIL, _SMALL = 0.2, 10


def outlier_notes(sample: Sample, residuals: FloatArray, estimate: Estimate) -> list[Note]:
    """Warn if outlying rows have been taken for differences between groups."""
    if not (found := spread.inflated_variance(sample, residuals, estimate.cov_re)):
        return []
    message = (
        f"Outlying rows have inflated the variance between groups: it is fitted at {found[0]:.3g}, but that "
        f"of the groups' medians is {found[1]:.3g}. Use qmer, which resists outliers."
    )
    return [Note(message, "CalibrationWarning")]


def bias_notes(sample: Sample, residuals: FloatArray, estimate: Estimate, names: Sequence[str]) -> list[Note]:
    """Remark on a tail quantile in small groups, and warn if the spread changes with one of the `names`."""
    small = np.median(sample.group_sizes) <= _SMALL * sample.Z.shape[1]
    if not (small and round(abs(estimate.tau - 0.5), 9) >= _TAIL and estimate.cov_re.any()):
        return []
    if (column := spread.covariate_of_spread(sample, residuals)) is None:
        message = (
            "Groups this small make a tail quantile understate any change in a slope. qmer does not have "
            "this bias."
        )
        return [Note(message)]
    message = (
        f"The spread within groups changes with {names[column]!r}. In groups this small, a tail quantile "
        "then has that coefficient biased toward the median's, and more groups do not help. Use qmer, which "
        "does not have this bias."
    )
    return [Note(message, "CalibrationWarning")]
