"""Lu and Fan's generalized linear mixed quantile regression: the mean step, then the quantile step."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from qmixed.control import Control, check_count, check_flag, check_number
from qmixed.exceptions import EstimationError
from qmixed.records import BoolArray, Estimate, FloatArray, IntArray, Note, OptimizerRecord, Sample, saveable
from qmixed.solvers.bandwidth import hall_sheather
from qmixed.solvers.panel.induced_smoothing import SmoothedEquations, SmoothedFit, row_quantiles
from qmixed.solvers.panel.tweedie_mean import Held, MeanFit, Predictors, fit_tweedie_mean, refit_tweedie_mean
from qmixed.solvers.panel.working_correlation import STRUCTURES, Independence, Stationary, WorkingCorrelation

_NO_DENSITY = Note(
    "The density could not be estimated, so the fit does not use density weights.", "ApproximationWarning"
)
_FLOORED = Note(
    "The smoothing reached its lower limit, as happens when many responses tie at the quantile "
    "or the effects reproduce them. The conditional standard errors are then too small.",
    "TiesWarning",
)
_FELL_BACK = Note(
    "The working correlation left a wrong share of the responses below the quantile, as happens when the "
    "formula misses a pattern over the visits. The fit therefore uses independence."
)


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
    check_shares : bool
        Whether to fall back on independence where the working correlation leaves a clearly wrong share of
        the responses below the quantile.
    """

    max_iter: int = 200
    tol: float = 1e-5
    mean_max_iter: int = 200
    mean_tol: float = 1e-7
    max_lag: int = 30
    sigma2: float | None = None
    nu2: float | None = None
    gamma2: float | None = None
    check_shares: bool = True

    def __post_init__(self) -> None:
        for name in ("max_iter", "mean_max_iter", "max_lag"):
            check_count(name, getattr(self, name))
        check_flag("check_shares", self.check_shares)
        for name in ("tol", "mean_tol"):
            check_number(name, getattr(self, name))
        for name in ("sigma2", "nu2", "gamma2"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), closed=name != "gamma2")


@saveable
@dataclass(frozen=True)
class PanelExtra:
    """The mean step, the covariance of the coefficients given it, and the working correlations by lag.

    `fell_back` tells whether independence took the place of the working correlation that was asked for.
    """

    mean: MeanFit
    conditional_cov: FloatArray
    correlations: FloatArray
    fell_back: bool = False


def share_of_zeros(sample: Sample) -> float:
    """Return the weighted share of responses that are zero."""
    return float(_zeros(sample, sample.group_weights))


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

    def fit_resamples(
        self,
        sample: Sample,
        weights: FloatArray,
        start: MeanFit,
        taus: Sequence[float],
        fell_back: Sequence[bool],
    ) -> list[list[Estimate | None]]:
        """Fit each row of subject `weights`, shape (fits, m), at every quantile, all in one pass.

        The mean step sets out from `start`. None marks a fit that needs a call of its own, as it may fail.
        """
        (sample, visits), control = _in_visit_order(sample), self.control
        found: list[list[Estimate | None]] = [[None] * len(taus) for _ in weights]
        trouble = (FloatingPointError, np.linalg.LinAlgError, EstimationError)
        with suppress(*trouble), np.errstate(over="raise", invalid="raise", divide="raise"):
            means = refit_tweedie_mean(
                sample, weights, start, self._held, control.mean_tol, control.mean_max_iter
            )
            usable = np.array([mean.converged for mean in means])[:, None] & (
                _zeros(sample, weights)[:, None] < taus
            )
            for independent in set(fell_back):
                rows, columns = np.nonzero(usable & (np.array(fell_back) == independent))
                if len(rows):
                    own = [means[row] for row in rows]
                    equations = self._equations(sample, weights[rows], own, control.tol)
                    fits = self._quantiles(equations, visits, own, np.take(taus, columns), independent)
                    for row, column, fit in zip(rows, columns, fits, strict=True):
                        found[row][column] = fit
        return found

    @property
    def _held(self) -> Held:
        control = self.control
        gamma2 = 1.0 if control.gamma2 is None and self.power == 1 else control.gamma2
        return control.sigma2, control.nu2 if self.observation_effects else 0.0, gamma2

    def _both_steps(self, sample: Sample, visits: IntArray, tau: float) -> Estimate:
        control, taus = self.control, np.array([tau])
        mean = fit_tweedie_mean(
            sample,
            power=self.power,
            fixed=self._held,
            tolerance=control.mean_tol,
            max_iter=control.mean_max_iter,
        )
        equations = self._equations(sample, sample.group_weights[None], [mean], control.tol)
        (estimate,) = self._quantiles(equations, visits, [mean], taus, False)
        checked = control.check_shares and self.correlation != "independence"
        if checked and equations.misses_shares(tau, estimate.params, estimate.extra.conditional_cov):
            (estimate,) = self._quantiles(equations, visits, [mean], taus, True)
        return estimate

    def _equations(
        self, sample: Sample, weights: FloatArray, means: list[MeanFit], tolerance: float
    ) -> SmoothedEquations:
        params, dispersions = (
            np.array([mean.params for mean in means]),
            np.array([mean.dispersions for mean in means]),
        )
        predictors = Predictors(sample, params, dispersions, self.power)
        return SmoothedEquations(sample, weights, params, predictors, tolerance, self.control.max_iter)

    def _quantiles(
        self,
        equations: SmoothedEquations,
        visits: IntArray,
        means: list[MeanFit],
        taus: FloatArray,
        fall_back: bool,
    ) -> list[Estimate[PanelExtra]]:
        """Take the quantile step of each fit."""
        sample, max_lag = equations.sample, self.control.max_lag
        density, has_density = None, np.ones(len(taus), bool)
        if self.density_weights:
            density, has_density = _density_weights(equations, taus, Independence(sample, visits, max_lag))
        structure = (Independence if fall_back else STRUCTURES[self.correlation])(sample, visits, max_lag)
        shared = (_FELL_BACK,) * fall_back
        if isinstance(structure, Stationary) and structure.span > max_lag:
            shared += (Note(f"The working correlation is zero beyond max_lag={max_lag} visits."),)
        fits = equations.solve(taus, structure, density, self.start)
        return [
            Estimate(
                tau,
                fit.params,
                mean.dispersions[:1, None].copy(),
                np.nan,
                None,
                len(fit.params),
                _record(mean, fit, self.start),
                PanelExtra(mean, fit.cov, fit.correlations, fall_back),
                mean.notes + (_NO_DENSITY,) * (not weighted) + (_FLOORED,) * fit.floored + shared,
            )
            for tau, mean, fit, weighted in zip(taus.tolist(), means, fits, has_density, strict=True)
        ]


def _zeros(sample: Sample, weights: FloatArray) -> FloatArray:
    """Return the share of responses that are zero, for each row of subject `weights`."""
    return weights @ sample.group_sums((sample.y == 0) * 1.0) / (weights @ sample.group_sizes)


def _in_visit_order(sample: Sample) -> tuple[Sample, IntArray]:
    """Sort each subject's rows by visit, and return the visits too."""
    visits = np.asarray(sample.rows.visits, np.int64)
    order = np.lexsort((visits, sample.group_codes))
    sample = replace(sample, y=sample.y[order], rows=sample.rows.take(order))
    return sample, visits[order]


def _density_weights(
    equations: SmoothedEquations, taus: FloatArray, independence: WorkingCorrelation
) -> tuple[FloatArray, BoolArray]:
    """Return each row's quantile times its density there, up to a factor (Hendricks and Koenker 1992).

    Also tell for which fits that could be estimated; the others get ones.
    """
    sample = equations.sample
    half_widths = np.minimum(list(map(hall_sheather, equations.totals, taus)), np.minimum(taus, 1 - taus) / 2)
    usable = taus - half_widths > _zeros(sample, equations.subject_weights)
    lower, upper = (equations.solve(taus + sign * usable * half_widths, independence) for sign in (-1, 1))
    pairs = list(zip(lower, upper, strict=True))
    spacing = np.sinh(np.array([high.params - low.params for low, high in pairs]) @ sample.X.T / 2)
    middle = row_quantiles(spacing, equations.weights, np.full(len(taus), 0.5))
    usable &= (middle > 0) & [low.converged and high.converged for low, high in pairs]
    ratios = np.divide(spacing, middle[:, None], out=np.ones_like(spacing), where=usable[:, None])
    return 1 / np.clip(ratios, 1 / 3, 3), usable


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
