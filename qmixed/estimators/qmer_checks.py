"""Where the model of `qmer` does not suit the data, and what to do then."""

from decimal import ROUND_CEILING, Context

import numpy as np

from qmixed.estimators.model import Model
from qmixed.estimators.qmer_residual_checks import residual_notes
from qmixed.inference.sandwich import rows_beyond
from qmixed.records import Estimate, Note
from qmixed.solvers.mixture.boxcox import LARGEST_POWER
from qmixed.solvers.mixture.control import QMERControl
from qmixed.solvers.mixture.data import Data
from qmixed.solvers.mixture.solution import Solution

# The effective number of distinct responses, one over the chance that two rows tie, below which it is too
# few.
_FEW_VALUES = 6.5
_POINT_MASS = 0.15
# The error of a group's log-likelihood from which it is remarked on. Five times as much is warned of.
_ROUGH_INTEGRALS = 0.1
_FEW_ROWS_BEYOND = 5
_MOSTLY_CENSORED = 0.45
# A component this narrow, in standard deviations of the errors, marks an edge like the exponential's.
_SHARP, _MANY_ROWS = 0.35, 5000


def fit_notes(solution: Solution, model: Model, power_estimated: bool) -> list[Note]:
    """Return what concerns every quantile."""
    notes = _few_values_notes(solution, model) or residual_notes(solution, model.param_names, power_estimated)
    fit, n_outliers = solution.fit, solution.mixture.shares[-1] * len(solution.data.y)
    if power_estimated and abs(fit.units.transform.power or 0) == LARGEST_POWER:
        message = (
            "The Box-Cox power is at the end of its range, so the data say little of it. Fit without a "
            "transform."
        )
        notes.append(Note(message, "BoundaryWarning"))
    if len(solution.data.terms) == 1 and fit.normal is not None:
        notes.append(
            Note("The variances of the random effects are those of robust REML, within its precision.")
        )
    if fit.integration_error > _ROUGH_INTEGRALS:
        # The search refines the rule by itself, so the one to compare with must be finer than its last.
        q = len(fit.units.z_transform)
        finer = [refine for refine in (1, 2) if QMERControl(refine=refine).level(q) > fit.level]
        compare = f", or compare with control={{'refine': {finer[0]}}}" if finer else ""
        message = (
            "The integrals over the random effects are rough, so the log-likelihood and AIC are only a "
            f"guide, and the tails may be a little too wide. Use fewer random effects{compare}."
        )
        notes.append(
            Note(message, "ApproximationWarning" if fit.integration_error > 5 * _ROUGH_INTEGRALS else None)
        )
    if n_outliers >= 0.5:
        notes.append(
            Note(
                "Some responses lie far from the rest. They count in the quantiles, but not by how far out "
                "they lie."
            )
        )
    return notes + _sharp_edge_notes(solution)


def _sharp_edge_notes(solution: Solution) -> list[Note]:
    """Remark where the mixture's misfit to a sharp edge can outweigh the sampling error."""
    n = len(solution.data.y)
    if n < _MANY_ROWS:
        return []
    errors = solution.errors.take(np.linspace(0, n - 1, 1000).astype(np.int64))
    if np.quantile(errors.variances.min(axis=0) / errors.variance, 0.1) > _SHARP**2:
        return []
    message = (
        "The errors' density has a sharp edge or peak, which the fit rounds off. That can bias a coefficient "
        "by a few hundredths of the errors' standard deviation, which the intervals leave out, and which in "
        "so many rows can exceed its standard error."
    )
    return [Note(message)]


def _few_values_notes(solution: Solution, model: Model) -> list[Note]:
    y = solution.data.y[solution.data.sides == 0]
    counts = np.unique(y, return_counts=True)[1]
    if counts @ (counts - 1) * _FEW_VALUES < len(y) * (len(y) - 1):
        return []
    message = (
        f"The response {model.design.response_name!r} has too few values for quantiles that change "
        f"smoothly: it takes {len(counts)}, and {counts.max() / len(y):.0%} of the rows share one. The fit "
        "describes a smoothed version of it. For counts use glqmm or lqm_counts, for a detection limit "
        "censored=, and for a rating an ordinal model."
    )
    return [Note(message, "TiesWarning")]


def quantile_notes(solution: Solution, estimate: Estimate) -> list[Note]:
    """Warn of a quantile that the data do not reach."""
    data, tau, notes = solution.data, estimate.tau, []
    n, needed = len(data.y), max(_FEW_ROWS_BEYOND, len(estimate.extra.coefficients) + 2)
    if rows_beyond(n, tau) < needed:
        lowest = Context(prec=2, rounding=ROUND_CEILING).divide(needed, n)
        remedy = f"Keep tau between {lowest:f} and {1 - lowest:f}" if 2 * needed < n else "Use more rows"
        # Fewer changing terms lower the rows needed, but only so far.
        if rows_beyond(n, tau) >= _FEW_ROWS_BEYOND:
            remedy += ", or let fewer terms change with spread="
        else:
            remedy += ", where enough rows lie beyond" * (2 * needed < n)
        message = (
            f"This quantile is too extreme for the data: fewer than {needed} of the {n} rows lie beyond it, "
            f"so it rests on the fitted shape of the errors. {remedy}."
        )
        notes.append(Note(message, "InferenceWarning"))
    if data.sides.any():
        notes += _censoring_notes(solution, estimate)
    return notes + _point_mass_notes(data, tau)


def _point_mass_notes(data: Data, tau: float) -> list[Note]:
    """Warn when the response's own quantile is a value that far more rows have than have its neighbours."""
    n, observed = len(data.y), data.y[data.sides == 0]
    value = np.partition(data.y, int(tau * n))[int(tau * n)]
    tied = np.count_nonzero(observed == value)
    if tied < max(_POINT_MASS * n, 10):
        return []
    below, above = observed[observed < value], observed[observed > value]
    remedy = "Choose a quantile away from it"
    if not (len(below) and len(above)):
        side = "right" if len(below) else "left"
        remedy += f" or, if they stand for values beyond it, mark them {side!r} in censored="
    elif tied < 2 * np.isin(observed, [below.max(), above.min()]).sum():
        return []
    message = (
        f"The quantile sits on a point mass: {tied / n:.0%} of the responses are tied at {value:g}, and the "
        f"fit smooths over that. {remedy}."
    )
    return [Note(message, "TiesWarning")]


def _censoring_notes(solution: Solution, estimate: Estimate) -> list[Note]:
    data = solution.data
    fitted = data.offset + data.X @ estimate.params
    for term, effects in zip(data.terms, solution.effects if data.terms else [], strict=True):
        fitted += np.einsum("na,na->n", term.Z, effects.mean[term.codes])
    y, notes = solution.fit.units.transform.apply(data.y), []
    for side, where, advice in ((-1, "below", "higher"), (1, "above", "lower")):
        if not (censored := data.sides == side).any():
            continue
        # An observed row has no limit on record; the typical one stands in, unless the row lies beyond that.
        typical = side * np.maximum(side * np.median(y[censored]), side * y)
        share = np.mean(side * (fitted - np.where(censored, y, typical)) > 0)
        if share > _MOSTLY_CENSORED:
            message = (
                f"This quantile lies {where} the censoring limit in {share:.0%} of the rows, where the data "
                f"cannot show it, so it rests on the fitted shape of the errors. Choose a {advice} tau."
            )
            notes.append(Note(message, "InferenceWarning"))
    return notes
