"""Choosing the power of Box and Cox's transform by the likelihood."""

from __future__ import annotations

import numpy as np

from qmixed.exceptions import EstimationError
from qmixed.solvers.mixture.control import QMERControl
from qmixed.solvers.mixture.data import Data
from qmixed.solvers.mixture.fit import MixtureFit, fit_mixture
from qmixed.transform import PowerTransform

#: The power lies between minus and plus this.
LARGEST_POWER = 3.0
# Powers are whole hundredths, so that the one printed defines the scale of the coefficients.
_PER_UNIT = 100


def fit_boxcox(data: Data, control: QMERControl) -> MixtureFit:
    """Return the best fit. The logarithm and the power one are always tried, so neither can be better."""
    fits: dict[int, MixtureFit | None] = {}

    def loglik(step: int) -> float:
        if step not in fits:
            power, fits[step] = step / _PER_UNIT, None
            if abs(power) <= LARGEST_POWER:
                try:
                    fits[step] = fit_mixture(data, PowerTransform.suited_to(data.y, power), control)
                except (EstimationError, np.linalg.LinAlgError):
                    if step == 0:
                        raise
        fit = fits[step]
        return -np.inf if fit is None else fit.llf

    best, stride = max((0, _PER_UNIT), key=loglik), _PER_UNIT
    while (higher := max((best, best - stride, best + stride), key=loglik)) != best:
        best = higher
    # Successive parabolas through the best power and its neighbours.
    for _ in range(8):
        low, high = max(step for step in fits if step < best), min(step for step in fits if step > best)
        values = np.array([loglik(step) for step in (low, best, high)])
        if np.isfinite(values).all():
            curvature, slope, _ = np.polyfit([low - best, 0, high - best], values - values[1], 2)
            if high - low <= _PER_UNIT and slope**2 < -0.04 * curvature:
                break
            trial = best + round(-slope / (2 * curvature)) if curvature < 0 else best
        else:
            trial = (best + (low if np.isinf(values[0]) and low < best - 1 else high)) // 2
        if trial in fits or abs(trial - best) < (high - low) / 20:
            trial = best + round(0.3 * ((high if high - best > best - low else low) - best))
        if trial in fits:
            break
        best = max((best, trial), key=loglik)
    fit = fits[best]
    assert fit is not None
    return fit
