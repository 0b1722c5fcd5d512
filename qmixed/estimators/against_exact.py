"""Checks of the searches that follow R, against the exact solution of the same model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmixed import laplace
from qmixed.estimators.model import Model
from qmixed.records import Estimate, FloatArray, Sample

#: A coefficient this many standard errors from the exact one is wrong.
FAR = 2.5
# The same for the fit at the mean of the covariates.
_FAR_LINE = 4.0
# A standard deviation, and a standard error, that are off by these factors are wrong.
_RATIO, _RATIO_OF_ERRORS = 3.0, 2.5
#: Fewer replicates cannot tell a standard error to within that factor.
LEAST_REPLICATES = 10
# A grid that loses this much log-likelihood a group is too coarse for groups so large, and a smaller factor
# in a standard deviation is then no accident.
_COARSE_GRID, _RATIO_IF_COARSE = 8.0, 1.5
# An effect matters if it moves the response by this share of its whole spread about level 0.
_MATTERS = 0.3


class Gap(NamedTuple):
    """The worst difference: its `size` to hold against `FAR`, its standard errors, and the words for it."""

    size: float
    standard_errors: float
    description: str


def coefficient_gap(model: Model, found: FloatArray, exact: FloatArray, cov: FloatArray) -> Gap:
    """Compare the coefficients `found` with the `exact` ones, whose covariance leads `cov`.

    With covariates far from zero each can be near while the fitted line is not, so that is compared too.
    """
    p, centre = len(found), model.sample.X.mean(axis=0)
    ours, theirs = np.append(found, centre @ found), np.append(exact, centre @ exact)
    errors = np.sqrt(np.append(np.diag(cov)[:p], max(centre @ cov[:p, :p] @ centre, 0)))
    sizes = np.nan_to_num(np.abs(ours - theirs) / np.maximum(errors, 1e-150), nan=np.inf)
    graded = np.append(sizes[:p], sizes[p] * FAR / _FAR_LINE if sizes[:p].max() <= FAR else 0)
    worst = int(graded.argmax())
    what = (
        f"the coefficient of {model.param_names[worst]!r}"
        if worst < p
        else "the fit at the mean of the covariates"
    )
    return Gap(
        float(graded[worst]),
        float(sizes[worst]),
        f'{what} is {ours[worst]:.4g}, where method="exact" gives {theirs[worst]:.4g} with a standard error '
        f"of {errors[worst]:.2g}",
    )


def deviation_gap(sample: Sample, names: Sequence[str], found: Estimate, exact: Estimate) -> str | None:
    """Describe the worst of the standard deviations that matter and are far off, if there is one."""
    ours, theirs = (
        np.sqrt(np.append(np.diag(each.cov_re).clip(0), laplace.error_variance(each.scale, each.tau)))
        for each in (found, exact)
    )
    reach = np.append(np.sqrt(np.einsum("na,na->a", sample.Z, sample.Z) / len(sample.y)), 1.0)
    coarse = (exact.llf or 0) - (found.llf or 0) > _COARSE_GRID * sample.group_weights.sum()
    ratio = _RATIO_IF_COARSE if coarse else _RATIO
    low, high = np.minimum(ours, theirs), np.maximum(ours, theirs)
    # The fitted variance of the errors grows toward the tails far more than their spread about the quantile.
    whole = np.sqrt(exact.scale**2 / (exact.tau * (1 - exact.tau)) + (theirs[:-1] ** 2) @ reach[:-1] ** 2)
    matters = np.append(high[:-1] * reach[:-1] > _MATTERS * whole, True)
    misses = np.where(matters & (high > ratio * low), (high - low) * reach, 0)
    if not misses.any():
        return None
    worst = int(misses.argmax())
    what = f"the random {names[worst]!r}" if worst < len(names) else "the errors"
    return (
        f'the standard deviation of {what} is {ours[worst]:.3g}, where method="exact" gives '
        f"{theirs[worst]:.3g}"
    )


def error_gap(names: Sequence[str], found: FloatArray, exact: FloatArray) -> str | None:
    """Describe the worst of the standard errors from the covariance `found`, if one is far off."""
    ours, theirs = (np.sqrt(np.diag(cov)[: len(names)]).clip(1e-300) for cov in (found, exact))
    misses = np.abs(np.log(ours) - np.log(theirs))
    worst = int(misses.argmax())
    if not misses[worst] > np.log(_RATIO_OF_ERRORS):
        return None
    return f'that of {names[worst]!r} is {ours[worst]:.3g}, where method="exact" gives {theirs[worst]:.3g}'
