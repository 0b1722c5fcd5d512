"""The scale of a table of predictions or contrasts, where a model has a transform or a log link."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qmixed.exceptions import InputError, UsageWarning, warn
from qmixed.records import FloatArray
from qmixed.results.state import QuantileFit
from qmixed.transform import PowerTransform

_LOGARITHM = re.compile(r"(np\.)?log(2|10|1p)?\(")


@dataclass(frozen=True)
class Scale:
    """A function of predictions that are on the scale of the coefficients, with its derivative."""

    name: str
    value: Callable[[FloatArray], FloatArray]
    slope: Callable[[FloatArray], FloatArray]


def _link(fit: QuantileFit) -> PowerTransform:
    return fit.model._link(fit.estimate)


def has_two_scales(fit: QuantileFit) -> bool:
    """Tell whether the coefficients are on another scale than the response."""
    return _link(fit).power is not None


def link_scale(fit: QuantileFit) -> Scale:
    """Return the scale of the coefficients."""
    return Scale(_link(fit).spell(fit.model.design.response_name), np.asarray, np.ones_like)


def response_scale(fit: QuantileFit) -> Scale:
    """Return the scale of the response, without the rounding of a count."""
    link = _link(fit)

    def slope(values: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return np.exp(-link.log_slope(link.invert(values)))

    return Scale(fit.model.design.response_name, link.invert, slope)


def unrounded_scale(fit: QuantileFit) -> Scale:
    """Return `response_scale` for contrasts, under a name that says if a count's rounding is left out."""
    scale, probe = response_scale(fit), np.array([0.5])
    is_rounded = not np.array_equal(scale.value(probe), fit.to_response(probe))
    return replace(scale, name=f"unrounded {scale.name}") if is_rounded else scale


def log_response_scale(fit: QuantileFit) -> Scale:
    """Return the scale on which a difference is the logarithm of a ratio."""
    response = unrounded_scale(fit)
    if _LOGARITHM.match(response.name):
        raise InputError(
            f"The response is {response.name}, and a ratio of logarithms means nothing. Leave scale out: a "
            "difference is then the logarithm of the ratio."
        )

    def value(values: FloatArray) -> FloatArray:
        predicted = response.value(values)
        if (predicted <= 0).any():
            raise InputError(
                f"A ratio needs positive predictions, but one is {np.nanmin(predicted):.3g}. Take "
                "differences, with scale='response'."
            )
        return np.log(predicted)

    return Scale(
        f"ratio of {response.name}", value, lambda values: response.slope(values) / response.value(values)
    )


def warn_of_two_scales(fit: QuantileFit) -> None:
    """Say what `predict_interval` gives where no scale is asked for."""
    if has_two_scales(fit):
        warn(
            f"In this table std_error is on the scale {link_scale(fit).name}, and the other columns on that "
            f"of {response_scale(fit).name}. For one scale, pass scale='response' or scale='link'.",
            UsageWarning,
        )
