"""Checks of the search and of the fitted variances that all methods share."""

from collections.abc import Sequence

import numpy as np

from qmixed import covariance
from qmixed.design.columns import listing
from qmixed.estimators.model import RandomTerm
from qmixed.records import Estimate, FloatArray, Note

CORRELATION_REMEDY = (
    "If the covariate lies far from zero, centre it. Otherwise make the effects independent: write two bars, "
    "as in (1 + x || g), or, if they are given in random=, use covariance='pdDiag'."
)
# In multiples of a negligible variance: a thousand times that of the errors.
_OVERWHELMING = 1e7


def search_notes(estimate: Estimate) -> list[Note]:
    """Return the solver's own notes, and a warning if it did not converge."""
    unconverged = Note(f"The fit did not converge. {estimate.optimizer.message}", "ConvergenceWarning")
    return [*estimate.notes, *[unconverged] * (not estimate.optimizer.converged)]


def boundary_notes(
    estimate: Estimate, names: Sequence[str], negligible: FloatArray, remedy: str = CORRELATION_REMEDY
) -> list[Note]:
    """Warn of variances below `negligible`, shape (q,), and of correlations at one, with their `remedy`."""
    vanished = np.diag(estimate.cov_re) <= negligible
    notes = []
    if vanished.any():
        message = f"The variance of the random {listing(np.array(names)[vanished])} is estimated at zero."
        remark = "It adds nothing to the fitted quantiles, and can be left out of the model."
        notes.append(Note(f"{message} {remark}", "BoundaryWarning"))
    tight = (
        (np.abs(np.tril(covariance.correlation(estimate.cov_re), -1)) > 0.999)
        & ~vanished
        & ~vanished[:, None]
    )
    for a, b in zip(*np.nonzero(tight), strict=True):
        message = (
            f"The correlation of the random {names[b]!r} and {names[a]!r} is estimated at plus or minus one."
        )
        notes.append(Note(f"{message} {remedy}", "BoundaryWarning"))
    return notes


def small_group_notes(terms: Sequence[RandomTerm], estimate: Estimate, negligible: FloatArray) -> list[Note]:
    """Warn where the effects can absorb the errors, so that the fit says little about the quantile."""
    if all(np.bincount(term.codes).max() > len(term.names) for term in terms):
        return []
    message = (
        "No group has more rows than there are random effects, so only the assumed shapes of their "
        "distributions separate errors from effects, and the quantile is weakly identified."
    )
    if (np.diag(estimate.cov_re) > _OVERWHELMING * negligible).any():
        message += " The scale has fallen to about zero, so the coefficients describe the centre of the data."
    return [Note(message + " Use fewer random effects, or none.", "BoundaryWarning")]
