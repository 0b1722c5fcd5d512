"""Starting values of the nonlinear quantile mixed model, with the fall-backs of Geraci (2019, Appendix A)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmixed.exceptions import EstimationError
from qmixed.laplace import check_loss, weighted_quantile
from qmixed.records import FloatArray, Note, Sample, StartValues
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, per_row, undetermined_notes
from qmixed.solvers.nonlinear.nlrq import least_squares, minimise_check_loss
from qmixed.solvers.nonlinear.normal import NormalFit, effect_units, fit_normal_nlme

# A residual beyond this many times the 90th centile of their sizes is pulled in, for the start alone.
_GROSS = 8.0
# The promised fall in deviance at which a normal fit takes its last step. That of a resample has been brought
# near its end already, and what it lacks is small beside the spread of the resamples.
_TOLERANCE, _RESAMPLE_TOLERANCE = 1e-3, 3e-2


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
    sizes, weights = np.abs(residuals), sample.row_weights
    if weights @ (sizes >= sizes.max() / _GROSS) > 0.11 * weights.sum():  # None is gross; this spares a sort.
        return residuals
    limit = _GROSS * weighted_quantile(sizes, weights, 0.9)
    return np.clip(residuals, -limit, limit) if limit > 0 else residuals


@dataclass(frozen=True)
class Guide:
    """Where the searches on all the data ended, for those of a resample to begin.

    `normal` is the normal mixed model, if any could be fitted; if `held`, only with its coefficients held.
    """

    median: FloatArray
    normal: NormalFit | None
    held: bool


@dataclass(frozen=True)
class CurveTask:
    """What every method fits: the curve, the covariance structure, the user's start, and what refines it."""

    model: MixedCurve
    structure: str
    start: StartValues
    initialize: str | None


class Starter:
    """Refines the user's coefficients, and adds the other starting values; all quantiles share its fits.

    If the start by ``"nlrq"`` fails, the coefficients come from the normal mixed model, and if that fails,
    from least squares. The covariance comes from the normal mixed model; failing that, from the same with its
    coefficients held; and failing that, from the size of the residuals.
    """

    def __init__(self, sample: Sample, task: CurveTask, guide: Guide | None = None) -> None:
        model, crude = task.model, task.start["params"]
        self._sample, self._task, self._guide = sample, task, guide
        self._model, self._structure, self._crude = model, task.structure, crude
        self._held_fits: dict[str, NormalFit | None] = {}
        # One wild response would ruin every fit by least squares below, and with them the quantile fit.
        median = (
            guide.median if guide else minimise_check_loss(sample, model, 0.5, crude, 40, 1e-4)[0].points[0]
        )
        residuals = sample.y - model.value(sample.rows, median)
        self._tamed = replace(sample, y=sample.y + (_tamed(sample, residuals) - residuals))
        self._median = crude if not guide and undetermined_notes(sample, model, crude, median) else median
        # A resample is fitted as the data were, or its replicates would mix two estimators.
        self._normal = None if guide and guide.held else self._free_fit()

    def guide(self) -> Guide:
        """Return the guide for resamples, which holds nothing by group."""
        normal = self._normal or self._held_fit("nls")
        return Guide(self._median, normal and replace(normal, effects=np.empty((0, 0))), self._normal is None)

    def _normal_fit(self, beta: FloatArray, hold: bool) -> NormalFit | None:
        start, tolerance = (self._guide.normal, _RESAMPLE_TOLERANCE) if self._guide else (None, _TOLERANCE)
        # The paper's start keeps to the plain steps, and where they fail, to the paper's fall-backs.
        exact_modes = self._task.initialize != "nlrq"
        try:
            return fit_normal_nlme(
                self._tamed,
                self._model,
                self._structure,
                beta,
                start=start,
                hold=hold,
                exact_modes=exact_modes,
                tolerance=tolerance,
            )
        except (EstimationError, np.linalg.LinAlgError):
            return None

    def _free_fit(self) -> NormalFit | None:
        beta = self._guide.normal.params if self._guide and self._guide.normal else self._median
        fit = self._normal_fit(beta, hold=False)
        sound = (
            fit
            and fit.converged
            and not undetermined_notes(self._tamed, self._model, self._median, fit.params)
        )
        return fit if sound else None

    @cached_property
    def _least_squares(self) -> FloatArray:
        beta = least_squares(self._tamed, self._model, self._median)
        return self._median if undetermined_notes(self._sample, self._model, self._crude, beta) else beta

    def _held_fit(self, source: str) -> NormalFit | None:
        """With the coefficients held, even a search that goes on is a fair start."""
        if source not in self._held_fits:
            beta = self._least_squares if source == "nls" else self._median
            self._held_fits[source] = self._normal_fit(beta, hold=True)
        return self._held_fits[source]

    def _coefficients(self, tau: float, source: str) -> tuple[FloatArray, str]:
        """Return those of the fit that `source` names, or of the first fall-back that works, and its name."""
        sample, model = self._sample, self._model
        if source == "nlrq":
            descent, converged = minimise_check_loss(sample, model, tau, self._median, 200, 1e-9)
            if converged and not undetermined_notes(sample, model, self._crude, descent.points[0]):
                return descent.points[0], source
        if source in ("nlrq", "nlme") and self._normal is not None:
            return self._normal.params, "nlme"
        return (self._crude, source) if source == "start" else (self._least_squares, "nls")

    def at(self, tau: float) -> Start:
        """Return the start at the quantile `tau`."""
        sample, model, initialize, notes = self._sample, self._model, self._task.initialize, []
        beta, source = self._coefficients(tau, initialize or "start")
        normal = self._normal or self._held_fit(source)
        if initialize not in (None, source):
            notes.append(
                Note(f"The start by {initialize} failed, so the fixed effects started from {source}.")
            )

        effects = np.zeros((sample.n_groups, sample.Z.shape[1])) if normal is None else normal.effects
        fitted = model.value(sample.rows, beta, per_row(sample, effects) if source == "nlme" else None)
        residuals, weights = _tamed(sample, sample.y - fitted), sample.row_weights
        scale = float(weights @ check_loss(residuals, tau) / weights.sum())
        if not scale > 1e-14 * np.abs(sample.y).mean():
            raise EstimationError(
                "The curve passes through every observation, so there is no error to model."
            )
        if normal is None:
            units = effect_units(sample, model.jacobians(sample.rows, beta)[1], self._structure)
            variance = float(weights @ residuals**2 / weights.sum()) / 2
            cov_re = np.diag(units**2 * variance * sample.group_sizes.mean() / len(units))
            message = (
                "The normal mixed model failed, so the variances started from a guess. Try another start."
            )
            notes.append(Note(message, "ConvergenceWarning"))
        else:
            cov_re, variance = normal.cov_re, normal.sigma**2
        return Start(beta, cov_re, scale, variance, effects, residuals, source, tuple(notes))
