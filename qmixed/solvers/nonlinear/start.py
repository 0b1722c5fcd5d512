"""Starting values of the nonlinear quantile mixed model, with the fall-backs of Geraci (2019, Appendix A)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed.exceptions import EstimationError
from qmixed.laplace import check_loss, weighted_quantile
from qmixed.records import FloatArray, Note, Sample, StartValues
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, per_row, undetermined_notes
from qmixed.solvers.nonlinear.nlrq import least_squares, minimise_check_loss
from qmixed.solvers.nonlinear.normal import NormalFit, effect_units, fit_normal_nlme

# A residual beyond this many times the 90th centile of their sizes is pulled in, for the start alone.
_GROSS = 8.0


@dataclass(frozen=True)
class Start:
    """Where a search sets out: `params` (p,), `cov_re` (q, q), `effects` (m, q), and `residuals` (n,).

    `scale` is that of an asymmetric Laplace error, and `variance` that of the normal error beside `cov_re`.
    """

    params: FloatArray
    cov_re: FloatArray
    scale: float
    variance: float
    effects: FloatArray
    residuals: FloatArray
    source: str
    notes: tuple[Note, ...]

    def record(self) -> StartValues:
        """Return what the optimiser record keeps."""
        return {"params": self.params, "cov_re": self.cov_re, "scale": self.scale, "source": self.source}


def _tamed(sample: Sample, residuals: FloatArray) -> FloatArray:
    limit = _GROSS * weighted_quantile(np.abs(residuals), sample.row_weights, 0.9)
    return np.clip(residuals, -limit, limit) if limit > 0 else residuals


def _normal_fit(
    sample: Sample, model: MixedCurve, structure: str, start: FloatArray, hold: bool = False
) -> NormalFit | None:
    """Return None for a failure. With the coefficients held, even a search that goes on is a fair start."""
    try:
        fit = fit_normal_nlme(sample, model, structure, start, hold=hold)
    except (EstimationError, np.linalg.LinAlgError):
        return None
    return (
        fit if hold or (fit.converged and not undetermined_notes(sample, model, start, fit.params)) else None
    )


def find_start(
    sample: Sample, model: MixedCurve, tau: float, structure: str, crude: FloatArray, initialize: str | None
) -> Start:
    """Refine the `crude` coefficients by the fit that `initialize` names, and add the other starting values.

    If ``"nlrq"`` fails, the coefficients come from the normal mixed model, and if that fails, from least
    squares. The covariance comes from the normal mixed model; failing that, from the same with its
    coefficients held; and failing that, from the size of the residuals.
    """
    # One wild response would ruin every fit by least squares below, and with them the quantile fit.
    median = minimise_check_loss(sample, model, 0.5, crude, 40, 1e-4)[0]
    tamed = replace(sample, y=sample.y + (_tamed(sample, median.residuals) - median.residuals))
    central = crude if undetermined_notes(sample, model, crude, median.points[0]) else median.points[0]
    normal = _normal_fit(tamed, model, structure, central)

    notes = []
    beta, source = crude, initialize or "start"
    if source == "nlrq":
        descent, converged = minimise_check_loss(sample, model, tau, central, 200, 1e-9)
        beta = descent.points[0]
        if not converged or undetermined_notes(sample, model, crude, beta):
            source = "nlme"
    if source == "nlme" and normal is not None:
        beta = normal.params
    elif source in ("nlme", "nls"):
        beta, source = least_squares(tamed, model, central), "nls"
        beta = central if undetermined_notes(sample, model, crude, beta) else beta
    normal = normal or _normal_fit(tamed, model, structure, beta if source == "nls" else central, hold=True)
    if initialize not in (None, source):
        notes.append(Note(f"The start by {initialize} failed, so the fixed effects started from {source}."))

    effects = np.zeros((sample.n_groups, sample.Z.shape[1])) if normal is None else normal.effects
    residuals = _tamed(
        sample,
        sample.y - model.value(sample.rows, beta, per_row(sample, effects) if source == "nlme" else None),
    )
    scale = float(np.average(check_loss(residuals, tau), weights=sample.row_weights))
    if not scale > 1e-14 * np.abs(sample.y).mean():
        raise EstimationError("The curve passes through every observation, so there is no error to model.")
    if normal is None:
        units = effect_units(sample, model.jacobians(sample.rows, beta)[1], structure)
        variance = float(np.average(residuals**2, weights=sample.row_weights)) / 2
        cov_re = np.diag(units**2 * variance * sample.group_sizes.mean() / len(units))
        message = "The normal mixed model failed, so the variances started from a guess. Try another start."
        notes.append(Note(message, "ConvergenceWarning"))
    else:
        cov_re, variance = normal.cov_re, normal.sigma**2
    return Start(beta, cov_re, scale, variance, effects, residuals, source, tuple(notes))
