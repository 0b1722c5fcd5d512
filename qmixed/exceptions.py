"""Errors and warnings."""

import os
import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral
from types import FrameType

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """The data or an argument cannot be used; the message names the cause and the remedy."""


class UnavailableError(InputError, AttributeError):
    """The model has no such quantity, as a model without a likelihood has no AIC."""


class EstimationError(RuntimeError):
    """The input was valid, but the algorithm could not produce an estimate."""


class QMixedWarning(UserWarning):
    """Base of every warning that qmixed gives."""


class ConvergenceWarning(QMixedWarning):
    """A search stopped before it met its tolerance."""


class BoundaryWarning(QMixedWarning):
    """A variance is at zero, or a correlation at one."""


class ApproximationWarning(QMixedWarning):
    """A numerical approximation, such as a fixed quadrature grid, does not suit the data."""


class CalibrationWarning(QMixedWarning):
    """The fitted quantiles do not divide the data as they should, or the method is biased on such data."""


class DataWarning(QMixedWarning):
    """Rows were dropped, or the data look other than intended."""


class TiesWarning(QMixedWarning):
    """The fit has collapsed on tied values of the response."""


class InferenceWarning(QMixedWarning):
    """Standard errors need care: replicates failed, or there are few groups."""


class UsageWarning(QMixedWarning):
    """A call works as it always has, but may not mean what it seems to; the message names a clearer one."""


def warn(message: str, category: type[QMixedWarning]) -> None:
    """Warn, pointing at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE_FOLDER) or frame.f_globals.get("__name__") == "functools"
    ):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" for the known names near `name`, or an empty string."""
    folded = {str(option).strip().casefold(): option for option in known}
    near = get_close_matches(str(name).strip().casefold(), list(folded), n=3, cutoff=0.7)
    return f" Did you mean {' or '.join(repr(folded[key]) for key in near)}?" if near else ""


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Raise `InputError` unless `value` is one of `choices`."""
    choices = list(choices)
    if not any(isinstance(value, str | Integral) and value == choice for choice in choices):
        raise InputError(
            f"{name}={value!r} is not available: choose from {', '.join(map(repr, choices))}."
            + suggestion(value, choices)
        )
