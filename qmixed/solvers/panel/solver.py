"""Lu and Fan's generalized linear mixed quantile regression: the mean step, then the quantile step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed.control import Control, check_count, check_number
from qmixed.exceptions import EstimationError
from qmixed.laplace import weighted_quantile
from qmixed.records import Estimate, FloatArray, IntArray, Note, OptimizerRecord, Sample, saveable
from qmixed.solvers.bandwidth import hall_sheather
from qmixed.solvers.panel.induced_smoothing import SmoothedEquations, SmoothedFit
from qmixed.solvers.panel.tweedie_mean import MeanFit, fit_tweedie_mean
from qmixed.solvers.panel.working_correlation import STRUCTURES, Independence, WorkingCorrelation


@saveable
@dataclass(frozen=True)
class GLQMMControl(Control):
    """Options of `glqmm`.

    Attributes
    ----------
    max_iter : int
        The most iterations of the quantile step.
    tol : float
        The quantile step ends when no fitted quantile changes by more than this share.
    mean_max_iter : int
    mean_tol : float
        The same for the mean step.
    max_lag : int
        The stationary working correlation is zero between visits further apart than this.
    sigma2, nu2, gamma2 : float, optional
        Hold a dispersion at this value. Otherwise sigma2 is estimated, nu2 is estimated if there are
        observation effects, and gamma2 is estimated unless `power` is 1, where it is 1.
    """

    max_iter: int = 200
    tol: float = 1e-5
    mean_max_iter: int = 200
    mean_tol: float = 1e-7
    max_lag: int = 30
    sigma2: float | None = None
    nu2: float | None = None
    gamma2: float | None = None

    def __post_init__(self) -> None:
        for name in ("max_iter", "mean_max_iter", "max_lag"):
            check_count(name, getattr(self, name))
        for name in ("tol", "mean_tol"):
            check_number(name, getattr(self, name))
        for name in ("sigma2", "nu2", "gamma2"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), closed=name != "gamma2")


@saveable
@dataclass(frozen=True)
class PanelExtra:
    """The mean step, the covariance of the coefficients given it, and the working correlations by lag."""

    mean: MeanFit
    conditional_cov: FloatArray
    correlations: FloatArray


def share_of_zeros(sample: Sample) -> float:
    """Return the weighted share of responses that are zero."""
    return float(np.average(sample.y == 0, weights=sample.row_weights))


@saveable
@dataclass(frozen=True)
class GLQMMSolver:
    """Fits ``Q(tau) = u exp(X b + offset)``, where u is the effect that a Tweedie mean model predicts.

    The method is that of Lu and Fan (2020), PLoS ONE 15, e0237326; `fit_tweedie_mean` and
    `SmoothedEquations` state the equations of its two steps. The sample's rows have `visits`, whole numbers
    that differ within a subject.

    Attributes
    ----------
    power : float
    observation_effects : bool
    correlation : str
        A key of `STRUCTURES`.
    density_weights : bool
    control : GLQMMControl
    start : ndarray, shape (p,), or None
        For b; by default the mean coefficients, shifted to the quantile.
    """

    power: float
    observation_effects: bool
    correlation: str
    density_weights: bool
    control: GLQMMControl
    start: FloatArray | None = None

    def __call__(self, sample: Sample, tau: float) -> Estimate:
        if tau <= share_of_zeros(sample):
            raise EstimationError("The share of zeros was at least tau.")
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._both_steps(*_in_visit_order(sample), tau)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            raise EstimationError(
                f"The iterations diverged at tau={tau:g} ({error}). Try a power nearer to how the variance "
                "grows with the mean, correlation='independence', or a quantile nearer to the median."
            ) from error

    def _both_steps(self, sample: Sample, visits: IntArray, tau: float) -> Estimate:
        control = self.control
        nu2 = control.nu2 if self.observation_effects else 0.0
        gamma2 = 1.0 if control.gamma2 is None and self.power == 1 else control.gamma2
        mean = fit_tweedie_mean(
            sample,
            power=self.power,
            fixed=(control.sigma2, nu2, gamma2),
            tolerance=control.mean_tol,
            max_iter=control.mean_max_iter,
        )
        equations = SmoothedEquations(
            sample, mean.params, mean.predictors(sample), control.tol, control.max_iter
        )
        notes, density = list(mean.notes), None
        if self.density_weights:
            density = _density_weights(equations, tau, Independence(sample, visits, control.max_lag))
            if density is None:
                message = "The density could not be estimated, so the fit does not use density weights."
                notes.append(Note(message, "ApproximationWarning"))
        structure = STRUCTURES[self.correlation](sample, visits, control.max_lag)
        fit = equations.solve(tau, structure, density, self.start)
        if fit.floored:
            message = (
                "The smoothing reached its lower limit, as happens when many responses tie at the quantile "
                "or the effects reproduce them. The conditional standard errors are then too small."
            )
            notes.append(Note(message, "TiesWarning"))
        if self.correlation == "stationary" and structure.span > control.max_lag:
            notes.append(Note(f"The working correlation is zero beyond max_lag={control.max_lag} visits."))
        extra = PanelExtra(mean, fit.cov, fit.correlations)
        cov_re, optimizer = mean.dispersions[:1, None].copy(), _record(mean, fit, self.start)
        return Estimate(
            tau, fit.params, cov_re, np.nan, None, len(fit.params), optimizer, extra, tuple(notes)
        )


def _in_visit_order(sample: Sample) -> tuple[Sample, IntArray]:
    """Sort each subject's rows by visit, and return the visits too."""
    visits = np.asarray(sample.rows.visits, np.int64)
    order = np.lexsort((visits, sample.group_codes))
    sample = replace(sample, y=sample.y[order], rows=sample.rows.take(order))
    return sample, visits[order]


def _density_weights(
    equations: SmoothedEquations, tau: float, independence: WorkingCorrelation
) -> FloatArray | None:
    """Return each row's quantile times its density there, up to a factor (Hendricks and Koenker 1992)."""
    sample = equations.sample
    half_width = min(hall_sheather(equations.weights.sum(), tau), min(tau, 1 - tau) / 2)
    if tau - half_width <= share_of_zeros(sample):
        return None
    lower, upper = (equations.solve(level, independence) for level in (tau - half_width, tau + half_width))
    spacing = np.sinh(sample.X @ (upper.params - lower.params) / 2)
    middle = weighted_quantile(spacing, equations.weights, 0.5)
    if not (lower.converged and upper.converged and middle > 0):
        return None
    return 1 / np.clip(spacing / middle, 1 / 3, 3)


def _record(mean: MeanFit, fit: SmoothedFit, start: FloatArray | None) -> OptimizerRecord:
    if not mean.converged:
        message = (
            f"The mean step used all {mean.iterations} iterations; raise mean_max_iter or try another power."
        )
    elif not fit.converged:
        message = (
            f"The quantile step used all {fit.iterations} iterations; raise max_iter or try "
            "correlation='independence'."
        )
    else:
        message = "The quantiles and their bandwidths changed by less than tol."
    return OptimizerRecord(
        "newton",
        mean.converged and fit.converged,
        fit.iterations,
        message,
        {"mean_params": mean.params} if start is None else {"params": start},
        {"mean_iterations": mean.iterations},
    )
