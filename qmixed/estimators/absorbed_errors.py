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


def _is_biased(sample: Sample, estimate: Estimate) -> bool:
    if not estimate.cov_re.any() or round(abs(estimate.tau - 0.5), 9) < _TAIL:
        return False
    return bool(np.median(sample.group_sizes) <= _SMALL * len(estimate.cov_re))


def curve_bias_notes(sample: Sample, estimate: Estimate, advice: str) -> list[Note]:
    """Remark on a tail quantile of a smooth or nonlinear curve in small groups."""
    message = (
        "Groups this small pull a tail quantile's curve toward the median's, most of all where the spread "
        f"is large. {advice}"
    )
    return [Note(message)] if _is_biased(sample, estimate) else []


def bias_notes(sample: Sample, residuals: FloatArray, estimate: Estimate, names: Sequence[str]) -> list[Note]:
    """Remark on a tail quantile in small groups, and warn if the spread changes with one of the `names`."""
    if not _is_biased(sample, estimate):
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
