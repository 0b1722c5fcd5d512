"""Whether a fit has collapsed on tied values of the response."""

from collections.abc import Callable

import numpy as np

from qmixed.estimators.calibration import FittedRows
from qmixed.records import FloatArray, Note

# A value is tied if so many rows, and such a share of them, have it.
_LEAST_TIES, _LEAST_MASS = 3, 0.005
# A row is on the fit within this share of its value's width, which chance gives to a fifth of those near it.
_ON_THE_FIT, _COLLAPSED = 0.1, 0.5
# Ties matter once they hold more than the 95% interval of a share, which is four standard errors wide.
_STANDARD_ERRORS, _LEAST_ROWS, _LEAST_SHARE = 4.0, 10, 0.02


def tie_notes(y: FloatArray, tau: float, fit: Callable[[], FittedRows]) -> list[Note]:
    """Warn when the fit passes through more tied rows than its unknowns can explain.

    `fit` gives the rows of `y` with their fitted quantiles, and is called only where there are enough ties.
    """
    n = len(y)
    needed = max(_STANDARD_ERRORS * np.sqrt(n * tau * (1 - tau)), _LEAST_ROWS, _LEAST_SHARE * n)
    values, counts = np.unique(y, return_counts=True)
    tied = counts >= max(_LEAST_TIES, _LEAST_MASS * n)
    if counts[tied].sum() < needed or len(values) < 2:
        return []
    # A value's width is the step to the next, or else the stretch over which its rows would have spread.
    steps = np.diff(values, prepend=-np.inf, append=np.inf)
    widths = np.maximum(np.minimum(steps[:-1], steps[1:]), np.abs(y - np.median(y)).mean() * counts / n)
    rows, codes = fit(), values.searchsorted(y)
    distance = np.where(tied[codes], np.abs(rows.residuals) / widths[codes], np.inf)
    on, near = distance < _ON_THE_FIT, distance < 0.5
    # The unknowns can place the fit on a row each, tied or not.
    n_groups = len(np.unique(rows.sample.group_codes[on]))
    placed = min(rows.n_unknowns, rows.sample.X.shape[1] + rows.sample.Z.shape[1] * n_groups)
    if on.sum() - placed < max(needed, _COLLAPSED * (near.sum() - placed)):
        return []
    commonest = np.bincount(codes[on]).argmax()
    others = " and other values" * bool(np.ptp(codes[on]))
    are_counts = values[0] >= 0 and not (values % 1).any()
    message = (
        f"The fit has collapsed on a point mass: it passes through {on.mean():.0%} of the rows, whose "
        f"responses are tied at {values[commonest]:g}{others}. Coefficients can then stick at zero or at a "
        "whole step, with standard errors that are too small. Choose a quantile beyond the ties"
        f"{' or, for counts and scores, use lqm_counts' if are_counts else ''}."
    )
    return [Note(message, "TiesWarning")]
