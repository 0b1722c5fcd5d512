"""Box and Cox's power transform of a response."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from qmixed.records import FloatArray, saveable

# Subtracting one from a power of the response that is below this would leave under half of a double's digits.
_SMALLEST_SHIFTED = 2.0**-26


@saveable
@dataclass(frozen=True)
class PowerTransform:
    """``(y ** power - 1) / power``, which is the logarithm at the power 0.

    Attributes
    ----------
    power : float or None
        None leaves the response as it is.
    shifted : bool
        Whether one is subtracted. That moves only the intercept.
    """

    power: float | None = None
    shifted: bool = True

    @classmethod
    def suited_to(cls, y: FloatArray, power: float | None) -> PowerTransform:
        """Return the transform, without its shift if that would round away the variation of `y`."""
        if not power:
            return cls(power)
        return cls(power, bool(power * np.log(y[y > 0]).mean() > np.log(_SMALLEST_SHIFTED)))

    def spell(self, name: str) -> str:
        """Write the transform of a response with this `name`."""
        if self.power is None:
            return name
        if self.power == 0:
            return f"log({name})"
        base = name if name.isidentifier() else f"({name})"
        raised = f"{base}^{self.power:g}"
        return f"({raised} - 1) / {self.power:g}" if self.shifted else f"{raised} / {self.power:g}"

    def accepts(self, y: FloatArray) -> np.ndarray:
        """Tell which values have a finite transform, if they are finite themselves."""
        if self.power is None:
            return np.ones(np.shape(y), bool)
        return y >= 0 if self.power > 0 else y > 0

    def apply(self, y: FloatArray) -> FloatArray:
        """Transform the response."""
        if self.power is None:
            return y
        if self.shifted:
            return special.boxcox(y, self.power)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            return y**self.power / self.power

    def invert(self, values: FloatArray) -> FloatArray:
        """Undo `apply`. Values beyond its range give the response's own limit, zero or infinity."""
        power = self.power
        if power is None:
            return values
        with np.errstate(over="ignore", divide="ignore"):
            if not self.shifted:
                return np.exp(np.log(np.maximum(power * values, 0)) / power)
            return np.exp(np.log1p(np.maximum(power * values, -1)) / power if power else values)

    def log_slope(self, y: FloatArray) -> FloatArray:
        """Return the log of the derivative of `apply` at positive values."""
        return np.zeros_like(y) if self.power is None else (self.power - 1) * np.log(y)

    def log_jacobian(self, y: FloatArray) -> FloatArray:
        """Return what each response of a sample adds to a log-likelihood on the transformed scale.

        The derivative at zero is zero or infinite. So a zero stands for the values that would round to it,
        up to half the least positive one, and gets the mean slope over those.
        """
        if not self.power or y.all():
            return self.log_slope(y)
        rounded_down = y[y > 0].min() / 2
        return self.log_slope(np.where(y > 0, y, rounded_down)) - (y == 0) * np.log(self.power)
