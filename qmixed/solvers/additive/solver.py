"""The two estimators of an additive quantile mixed model.

Both fit a centre, with a loss so smooth that it hardly depends on the quantile, and then the quantile's
departure from it. The departure has variances of its own, so that a curve or a group's effect follows
tau as far as the data bear out, and no further.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from qmixed import covariance, threads
from qmixed.exceptions import EstimationError
from qmixed.laplace import check_loss
from qmixed.records import Effects, Estimate, FloatArray, Note, OptimizerRecord, Sample, StartValues, saveable
from qmixed.solvers.additive.bordered import Equations, Variances
from qmixed.solvers.additive.control import AQMMControl
from qmixed.solvers.additive.laplace import sharpen
from qmixed.solvers.additive.modes import LossFit, interpolates
from qmixed.solvers.additive.problem import Layout, Standardised, standardise
from qmixed.solvers.additive.stages import (
    Search,
    effects_can_follow,
    fit_centre,
    fit_departure,
    relative_spread,
    robust_spread,
    spread_weights,
)
from qmixed.solvers.additive.start import Start, StartChoice, find_start
from qmixed.solvers.smoothed_loss import laplace_loglik, laplace_scale

_DEFAULTS = AQMMControl()


@saveable
@dataclass(frozen=True)
class AdditiveExtra:
    """The curves' coefficients, each smooth's variance and degrees of freedom, and the groups' effects."""

    spline_coefficients: FloatArray
    smooth_variances: FloatArray
    smooth_edf: FloatArray
    error_variance: float
    effects: Effects | None


@saveable
@dataclass(frozen=True)
class AdditiveSolver:
    """Fits by either method. Replicates drop the groups' effects, which would fill the memory unused."""

    method: str
    layout: Layout
    structure: str
    start: StartChoice
    control: AQMMControl
    keep_effects: bool = True

    def __call__(self, sample: Sample, tau: float) -> Estimate[AdditiveExtra]:
        fit = fit_laplace if self.method == "laplace" else fit_twostep
        found = fit(
            sample, tau, layout=self.layout, structure=self.structure, start=self.start, control=self.control
        )
        return found if self.keep_effects else replace(found, extra=replace(found.extra, effects=None))


def fit_laplace(
    sample: Sample,
    tau: float,
    *,
    layout: Layout,
    structure: str,
    start: StartChoice = "normal",
    control: AQMMControl = _DEFAULTS,
) -> Estimate[AdditiveExtra]:
    """Fit by the smoothed loss and Laplace approximation of Geraci (2019), JRSS C 68, 1071-1089.

    The objective is ``sum(rho(y - X b - B v - Z u)) / scale`` plus normal penalties on the spline
    coefficients v and the effects u, with rho rounded off over a width omega. As in the paper's Appendix A,
    the modes of u and v are found first, by the normal model or at a wide omega, and stay fixed while omega
    shrinks and b follows.

    The paper's last step finds the modes again under the exact loss, which overfits small groups in the
    tails. Here they move at a width that suits the size of the groups, and by no more than the data bear out.

    Parameters
    ----------
    sample : Sample
        With the spline columns, shape (n, H), in ``rows.splines``.
    start : {"normal", "naive"} or dict
        A normal additive mixed model; least squares with zero effects; or given values.
    """
    with _search(tau, control) as search:
        data = standardise(sample, layout, structure)
        problem = data.problem
        # A more lopsided zone would reach so far on one side that an outlier there could drag its group.
        centre, begun = _first_centre(sample, data, min(max(tau, 0.25), 0.75), start, search)
        moving = problem if effects_can_follow(problem, tau) else problem.without_effects()
        departure = fit_departure(moving, centre, tau, search)
        departure, paths, replaced = sharpen(
            data, begun.modes or centre.modes, centre, departure, control, search
        )
        total = _Total.of(centre, departure, departure.residuals)
        rounds = [centre.rounds, departure.rounds, *(len(path.omegas) for path in paths)]
        record = _record("laplace", centre.converged and departure.converged, rounds, begun.record)
        if not all(path.converged for path in paths):
            message = "Omega was still shrinking: raise max_iter or LL_tol, or lower beta."
            record = replace(record, converged=False, message=message)
        omega = data.unit * np.array([centre.zone.omega, *paths[0].omegas])
        record = replace(record, details=record.details | {"omega": omega, "joint_slopes": replaced})
        scale, llf = _laplace_likelihood(data, total)
        return replace(_estimate(data, layout, total, record), scale=scale, llf=llf)


def fit_twostep(
    sample: Sample,
    tau: float,
    *,
    layout: Layout,
    structure: str,
    start: StartChoice = "normal",
    control: AQMMControl = _DEFAULTS,
) -> Estimate[AdditiveExtra]:
    """Estimate the groups' effects at the median, subtract them, and fit the tau-quantile of what is left.

    The first step is a smoothed median regression, the same for every tau. The second is a penalised
    quantile regression with the check loss averaged over a uniform kernel (Fernandes, Guerre and Horta 2021).
    Both weigh a row inversely to the spread estimated at its covariates. Arguments are as in `fit_laplace`.
    """
    with _search(tau, control) as search:
        data = standardise(sample, layout, structure)
        pilot, begun = _first_centre(sample, data, 0.5, start, search)
        spread = relative_spread(data.problem, pilot.residuals)
        # Dividing a row divides its quantiles alike. In place, since the columns are the largest array here.
        for matrix in (data.problem.C, data.problem.Z):
            matrix /= spread[:, None]
        problem = replace(data.problem)
        weights = spread_weights(sample.y, problem.row_weights)
        centre = fit_centre(
            problem, data.y / spread, 0.5, pilot.residuals / spread, pilot.working.variances, weights, search
        )
        departure = fit_departure(problem.without_effects(), centre, tau, search)
        rounds = [fit.rounds for fit in (pilot, centre, departure)]
        record = _record("twostep", centre.converged and departure.converged, rounds, begun.record)
        return _estimate(data, layout, _Total.of(centre, departure, departure.residuals * spread), record)


@contextmanager
def _search(tau: float, control: AQMMControl) -> Iterator[Search]:
    with (
        threads.single_threaded_blas,
        threads.progress_bar(None, f"aqmm at tau={tau:g}", control.verbose) as bar,
    ):

        def tick() -> None:
            threads.checkpoint()
            bar.update()

        yield Search(control.max_iter, tick)


def _first_centre(
    sample: Sample, data: Standardised, tau: float, start: StartChoice, search: Search
) -> tuple[LossFit, Start]:
    """Fit the centre from the chosen start, and return it with the starting values."""
    problem = data.problem
    weights = spread_weights(sample.y, problem.row_weights)
    begun = find_start(sample, data, start, weights)
    centre = fit_centre(problem, data.y, tau, begun.residuals, begun.variances, weights, search)
    if robust_spread(centre.residuals, weights) < 1e-8:
        raise EstimationError(
            "The terms and the random effects fit the response exactly, which leaves no quantiles. "
            "Check that it varies within groups; with few rows, remove terms or lower k."
        )
    return centre, begun


def _record(method: str, converged: bool, rounds: list[int], start: StartValues) -> OptimizerRecord:
    message = (
        "The fit settled." if converged else "The variances were still moving: raise max_iter, or lower k."
    )
    return OptimizerRecord(method, converged, sum(rounds), message, start, {"rounds": rounds})


@dataclass(frozen=True)
class _Total:
    """The centre and the departure added up, in working units."""

    centre: LossFit
    departure: LossFit
    residuals: FloatArray
    coefficients: FloatArray
    smooth_variances: FloatArray
    effects: Effects
    cov: FloatArray

    @classmethod
    def of(cls, centre: LossFit, departure: LossFit, residuals: FloatArray) -> _Total:
        problem, both = centre.working.equations.problem, (centre, departure)
        mean, errors, errors_given_curves = np.zeros((3, 1))
        for fit in (fit for fit in both if fit.modes.effects.size):
            equations, dispersion = fit.working.equations, fit.working.dispersion
            mean = mean + fit.modes.effects
            errors = errors + dispersion * equations.effect_errors()
            errors_given_curves = errors_given_curves + dispersion * equations.effect_cov
        # Second moments, and not the sum of two covariances: a group's level and spread often go together.
        moments = np.average(mean[:, :, None] * mean[:, None, :] + errors, axis=0, weights=problem.weights)
        return cls(
            centre,
            departure,
            residuals,
            centre.modes.coefficients + departure.modes.coefficients,
            np.sum([fit.working.dispersion * fit.working.variances.smooths**2 for fit in both], axis=0),
            Effects(mean, errors_given_curves),
            covariance.project(problem.structure, moments),
        )


def _laplace_likelihood(data: Standardised, total: _Total) -> tuple[float, float]:
    """Return the paper's scale (A.9) and log-likelihood (A.8), in the data's units.

    The Hessian is held where omega began to shrink: beyond that, the few rows left in the zone would make
    it grow like 1 / omega whatever the data.
    """
    problem, zone, effects = data.problem, total.departure.zone, total.effects.mean
    loss = float(problem.row_weights @ check_loss(total.residuals, zone.tau))
    precision = np.linalg.pinv(total.cov, hermitian=True)
    squares = np.einsum("m,ma,ab,mb->", problem.weights, effects, precision, effects)
    squares += np.sum(problem.membership @ total.coefficients**2 / total.smooth_variances)
    # The paper's penalty is on covariances divided by the scale, which therefore stands on both sides of A.9.
    penalty = squares * loss / max(problem.n_rows - squares / 2, problem.n_rows / 2)
    scale = laplace_scale(loss, penalty, problem.n_rows)
    curvature = zone.share / zone.omega / scale
    variances = Variances(
        covariance.symmetric_root(curvature * total.cov), np.sqrt(curvature * total.smooth_variances)
    )
    log_determinant = Equations(problem, problem.gram, variances).log_determinant(restricted=False)
    llf = laplace_loglik(data.unit * loss, data.unit * penalty, log_determinant, problem.n_rows, zone.tau)
    return data.unit * scale, llf


def _estimate(
    data: Standardised, layout: Layout, total: _Total, record: OptimizerRecord
) -> Estimate[AdditiveExtra]:
    problem, tau, p = data.problem, total.departure.zone.tau, len(record.start["params"])
    coefficients = data.coefficients(total.coefficients)
    first, second = (fit.working.equations.influence for fit in (total.centre, total.departure))
    column_df = data.reordered(np.diag(first + second - second @ first))
    n_variances = layout.n_smooths + covariance.n_parameters(problem.structure, len(total.cov))
    notes = []
    if interpolates(total.centre.working):
        message = (
            "The curves and the random effects pass through nearly every row, so the quantiles lie too "
            "close together. Use fewer random effects, or lower k."
        )
        notes.append(Note(message, "ApproximationWarning"))
    return Estimate(
        tau=tau,
        params=coefficients[:p],
        cov_re=data.effects_cov(total.cov),
        scale=data.unit * float(np.average(check_loss(total.residuals, tau), weights=problem.row_weights)),
        llf=None,
        n_params=problem.n_unpenalised + n_variances + 1,
        optimizer=record,
        extra=AdditiveExtra(
            spline_coefficients=coefficients[p:],
            smooth_variances=data.unit**2 * total.smooth_variances,
            smooth_edf=np.bincount(layout.owner, column_df[p:], layout.n_smooths).astype(float),
            error_variance=data.unit**2 * total.centre.working.dispersion,
            effects=Effects(data.effects(total.effects.mean), data.effects_cov(total.effects.cov)),
        ),
        notes=tuple(notes),
    )
