"""Whether a fit divides its own rows as a quantile must."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmixed.records import DEFAULT_SEED, FloatArray, Note, Sample

# A share may miss tau by this many binomial standard errors, and by the two allowances below.
_STANDARD_ERRORS = 3.0
# Fitted effects take up part of the errors. Per effect and row, they move the share by up to this much.
_PER_EFFECT = 0.2
#: A miss that is too small to matter, at the median. It narrows toward the tails as the binomial error does.
MARGIN = 0.04
# Fitted quantiles beyond every response: the share of rows that matters, and how many responses should then
# have been beyond them. None at all has a chance of exp(-4).
_STRAY_SHARE, _STRAY_EXPECTED = 0.1, 4.0
# On the fit, in mean absolute residuals; and within the range, in standard deviations of the response.
_ON_THE_FIT, _WITHIN_RANGE = 1e-4, 0.01
#: A smallest or largest response that this share of the rows have is a floor or a ceiling.
AT_A_LIMIT = 0.05
# So many rows fix a share to within half a point, and checking more would slow the quickest fits.
_ENOUGH_ROWS, _ENOUGH_GROUPS = 10_000, 100


def some_groups(sample: Sample) -> Sample:
    """Return the sample, or of a large one enough random groups to check a fit on."""
    count = max(_ENOUGH_ROWS * sample.n_groups // len(sample.y), _ENOUGH_GROUPS)
    if 2 * count > sample.n_groups:
        return sample
    chosen = np.random.default_rng(DEFAULT_SEED).choice(sample.n_groups, count, replace=False, shuffle=False)
    return sample.take_groups(np.sort(chosen))


@dataclass(frozen=True)
class FittedRows:
    """Rows with their level-1 quantiles.

    Attributes
    ----------
    sample : Sample
        All the groups, or some of them.
    fitted : ndarray, shape (n,)
        On the scale of the response.
    tau : float
    n_unknowns : int
        The coefficients and the effects that were fitted to these rows.
    """

    sample: Sample
    fitted: FloatArray
    tau: float
    n_unknowns: int

    @property
    def residuals(self) -> FloatArray:
        return self.sample.y - self.fitted


def share_miss(rows: FittedRows, margin: float = MARGIN) -> str | None:
    """Describe the share of rows below the fit, if sampling, ties and group size do not explain it."""
    tau, weights, residuals = rows.tau, rows.sample.row_weights, rows.residuals
    weights = weights / weights.sum()
    rounding = _ON_THE_FIT * (np.abs(residuals).mean() + _ON_THE_FIT * np.abs(rows.sample.y).mean())
    below, up_to = weights @ (residuals < -rounding), weights @ (residuals <= rounding)
    spread = np.sqrt(tau * (1 - tau))
    explained = (
        _STANDARD_ERRORS * spread * np.sqrt(weights @ weights)
        + _PER_EFFECT * min(rows.n_unknowns / len(weights), 1)
        + margin * 2 * spread
    )
    if up_to + explained >= tau >= below - explained:
        return None
    share = (
        f"{below:.0%} of the rows lie below"
        if below > tau
        else f"only {up_to:.0%} of the rows lie at or below"
    )
    return f"{share} their fitted quantile, where {100 * tau:g}% should"


def range_miss(rows: FittedRows) -> str | None:
    """Describe the fitted quantiles that lie beyond every response, if chance does not explain them."""
    y, tau = rows.sample.y, rows.tau
    slack = _WITHIN_RANGE * y.std()
    for strays, chance, side, limit in (
        (rows.fitted < y.min() - slack, tau, "below the smallest", y.min()),
        (rows.fitted > y.max() + slack, 1 - tau, "above the largest", y.max()),
    ):
        if strays.mean() > _STRAY_SHARE and chance * strays.sum() > _STRAY_EXPECTED:
            return f"{strays.mean():.0%} of the fitted quantiles lie {side} response, {limit:g}"
    return None


def calibration_notes(rows: FittedRows, remedy: Callable[[], str], margin: float = MARGIN) -> list[Note]:
    """Warn of either miss, with the likely `remedy`."""
    misses = [miss for miss in (share_miss(rows, margin), range_miss(rows)) if miss]
    if not misses:
        return []
    return [Note(f"The fit is not calibrated: {', and '.join(misses)}. {remedy()}", "CalibrationWarning")]
