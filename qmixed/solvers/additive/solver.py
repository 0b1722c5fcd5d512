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
from qmixed.solvers.additive.continuation import to_check_loss
from qmixed.solvers.additive.control import AQMMControl
from qmixed.solvers.additive.modes import LossFit, Rounds, interpolates
from qmixed.solvers.additive.problem import Layout, Standardised, standardise
from qmixed.solvers.additive.stages import (
    effects_can_follow,
    fit_centre,
    fit_departure,
    relative_spread,
    robust_spread,
    spread_weights,
)
from qmixed.solvers.additive.start import Start, StartChoice, find_start
from qmixed.solvers.normal.equations import Equations, Variances
from qmixed.solvers.normal.search import term_basis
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
    with _rounds(tau, control) as rounds:
        data = standardise(sample, layout, structure)
        problem = data.problem
        # A more lopsided loss would be quadratic so far out that an outlier there could drag its group.
        centre, begun = _first_centre(sample, data, min(max(tau, 0.25), 0.75), start, rounds)
        moving = problem if effects_can_follow(problem, tau) else problem.without_effects()
        departure = fit_departure(moving, centre, tau, rounds)
        departure, paths, replaced = to_check_loss(
            data, begun.modes or centre.modes, centre, departure, control, rounds
        )
        total = _Total.of(centre, departure, departure.residuals)
        counts = [centre.rounds, departure.rounds, *(len(path.omegas) for path in paths)]
        record = _record("laplace", centre.converged and departure.converged, counts, begun.record)
        if not all(path.converged for path in paths):
            message = "Omega was still shrinking: raise max_iter or LL_tol, or lower beta."
            record = replace(record, converged=False, message=message)
        omega = data.unit * np.array([centre.smoothing.omega, *paths[0].omegas])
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
    with _rounds(tau, control) as rounds:
        data = standardise(sample, layout, structure)
        pilot, begun = _first_centre(sample, data, 0.5, start, rounds)
        spread = relative_spread(data.problem, pilot.residuals)
        # Dividing a row divides its quantiles alike. In place, since the columns are the largest array here.
        for matrix in (data.problem.X, *(term.Z for term in data.problem.terms)):
            matrix /= spread[:, None]
        problem = data.problem.changed()
        weights = spread_weights(sample.y, problem.copies)
        centre = fit_centre(
            problem, data.y / spread, 0.5, pilot.residuals / spread, pilot.working.variances, weights, rounds
        )
        departure = fit_departure(problem.without_effects(), centre, tau, rounds)
        counts = [fit.rounds for fit in (pilot, centre, departure)]
        record = _record("twostep", centre.converged and departure.converged, counts, begun.record)
        return _estimate(data, layout, _Total.of(centre, departure, departure.residuals * spread), record)


@contextmanager
def _rounds(tau: float, control: AQMMControl) -> Iterator[Rounds]:
    with (
        threads.single_threaded_blas,
        threads.progress_bar(None, f"aqmm at tau={tau:g}", control.verbose) as bar,
    ):

        def tick() -> None:
            threads.checkpoint()
            bar.update()

        yield Rounds(control.max_iter, tick)


def _first_centre(
    sample: Sample, data: Standardised, tau: float, start: StartChoice, rounds: Rounds
) -> tuple[LossFit, Start]:
    """Fit the centre from the chosen start, and return it with the starting values."""
    problem = data.problem
    weights = spread_weights(sample.y, problem.copies)
    begun = find_start(sample, data, start, weights)
    centre = fit_centre(problem, data.y, tau, begun.residuals, begun.variances, weights, rounds)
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
        mean, cov, errors_given_curves = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0, 0))
        for term in problem.terms:
            moving = [fit for fit in both if fit.modes.effects.size]
            working = [fit.working for fit in moving]
            mean = np.sum([fit.modes.effects for fit in moving], axis=0).reshape(term.q, -1).T
            errors, errors_given_curves = (
                np.sum(
                    [one.dispersion * one.equations.effect_cov(known_coefficients=known) for one in working],
                    axis=0,
                )
                for known in (False, True)
            )
            # Second moments, not the sum of two covariances: a group's level and spread often go together.
            moments = np.average(mean[:, :, None] * mean[:, None, :] + errors, 0, problem.level_copies(0))
            cov = covariance.project(term.structure, moments)
        return cls(
            centre,
            departure,
            residuals,
            centre.modes.coefficients + departure.modes.coefficients,
            np.sum([fit.working.dispersion * fit.working.variances.smooths**2 for fit in both], axis=0),
            Effects(mean, errors_given_curves),
            cov,
        )


def _laplace_likelihood(data: Standardised, total: _Total) -> tuple[float, float]:
    """Return the paper's scale (A.9) and log-likelihood (A.8), in the data's units.

    The Hessian is held where omega began to shrink: beyond that, the few rows left with any curvature
    would make it grow like 1 / omega whatever the data.
    """
    problem, smoothing, effects = data.problem, total.departure.smoothing, total.effects.mean
    loss = float(problem.copies @ check_loss(total.residuals, smoothing.tau))
    precision = np.linalg.pinv(total.cov, hermitian=True)
    squares = np.vdot(precision, effects.T * problem.effect_copies[: len(effects)] @ effects)
    squares += np.sum(problem.membership @ total.coefficients**2 / total.smooth_variances)
    # The paper's penalty is on covariances divided by the scale, which therefore stands on both sides of A.9.
    penalty = squares * loss / max(problem.n_rows - squares / 2, problem.n_rows / 2)
    scale = laplace_scale(loss, penalty, problem.n_rows)
    curvature = smoothing.share / smoothing.omega / scale
    variances = Variances(
        covariance.symmetric_root(curvature * total.cov), np.sqrt(curvature * total.smooth_variances)
    )
    log_determinant = Equations(problem, variances).log_determinant(restricted=False)
    llf = laplace_loglik(
        data.unit * loss, data.unit * penalty, log_determinant, problem.n_rows, smoothing.tau
    )
    return data.unit * scale, llf


def _estimate(
    data: Standardised, layout: Layout, total: _Total, record: OptimizerRecord
) -> Estimate[AdditiveExtra]:
    problem, tau, p = data.problem, total.departure.smoothing.tau, len(record.start["params"])
    coefficients = data.coefficients(total.coefficients)
    first, second = (fit.working.equations.influence for fit in (total.centre, total.departure))
    column_df = data.reordered(np.diag(first + second - second @ first))
    n_variances = layout.n_smooths + len(term_basis(problem))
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
        scale=data.unit * float(np.average(check_loss(total.residuals, tau), weights=problem.copies)),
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
