"""The solver of the additive quantile mixed model, which turns a method's stages into an estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed import covariance, threads
from qmixed.laplace import check_loss
from qmixed.records import (
    Effects,
    Estimate,
    FloatArray,
    Note,
    OptimizerRecord,
    Sample,
    SearchDetails,
    saveable,
)
from qmixed.solvers.additive.control import AQMMControl
from qmixed.solvers.additive.methods import Stages, fit_laplace, fit_twostep
from qmixed.solvers.additive.modes import Rounds, interpolates
from qmixed.solvers.additive.problem import Layout, standardise
from qmixed.solvers.additive.start import StartChoice
from qmixed.solvers.normal.equations import Equations, Variances
from qmixed.solvers.normal.search import term_basis
from qmixed.solvers.smoothed_loss import laplace_loglik, laplace_scale

_INTERPOLATES = Note(
    "The curves and the random effects pass through nearly every row, so the quantiles lie too "
    "close together. Use fewer random effects, or lower k.",
    "ApproximationWarning",
)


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
        with threads.single_threaded_blas:
            return self._estimate(self.stages(sample, tau), sample.X.shape[1])

    def stages(self, sample: Sample, tau: float) -> Stages:
        """Run the method on a sample whose rows have `splines`."""
        with threads.progress_bar(None, f"aqmm at tau={tau:g}", self.control.verbose) as bar:

            def tick() -> None:
                threads.checkpoint()
                bar.update()

            data, rounds = (
                standardise(sample, self.layout, self.structure),
                Rounds(self.control.max_iter, tick),
            )
            if self.method == "laplace":
                return fit_laplace(sample, data, tau, self.start, self.control, rounds)
            return fit_twostep(sample, data, tau, self.start, rounds)

    def _estimate(self, stages: Stages, p: int) -> Estimate[AdditiveExtra]:
        data, layout, tau = stages.data, self.layout, stages.departure.smoothing.tau
        problem, both = data.problem, (stages.centre.working, stages.departure.working)
        smooth_variances = np.sum([fit.dispersion * fit.variances.smooths**2 for fit in both], axis=0)
        effects, cov = _effects(stages)
        loss = float(problem.copies @ check_loss(stages.residuals, tau))
        scale, llf = data.unit * loss / problem.n_rows, None
        if stages.continuation:
            scale, llf = _laplace_likelihood(stages, loss, effects.mean, cov, smooth_variances)

        coefficients = data.coefficients(stages.coefficients)
        first, second = (fit.equations.influence for fit in both)
        column_df = data.reordered(np.diag(first + second - second @ first))
        extra = AdditiveExtra(
            coefficients[p:],
            data.unit**2 * smooth_variances,
            np.bincount(layout.owner, column_df[p:], layout.n_smooths).astype(float),
            data.unit**2 * stages.centre.working.dispersion,
            Effects(data.effects(effects.mean), data.effects_cov(effects.cov)) if self.keep_effects else None,
        )
        n_params = problem.n_unpenalised + layout.n_smooths + len(term_basis(problem)) + 1
        notes = (_INTERPOLATES,) if interpolates(stages.centre.working) else ()
        record = _record(self.method, stages)
        return Estimate(
            tau, coefficients[:p], data.effects_cov(cov), scale, llf, n_params, record, extra, notes
        )


def _record(method: str, stages: Stages) -> OptimizerRecord:
    details: SearchDetails = {"rounds": stages.rounds}
    trouble = None
    if not (stages.centre.converged and stages.departure.converged):
        trouble = "The variances were still moving: raise max_iter, or lower k."
    if found := stages.continuation:
        details["omega"] = stages.data.unit * np.array([stages.centre.smoothing.omega, *found.slopes.omegas])
        details["joint_slopes"] = found.replaced
        if not (found.slopes.converged and found.curves.converged):
            trouble = "Omega was still shrinking: raise max_iter or LL_tol, or lower beta."
    message = trouble or "The fit settled."
    return OptimizerRecord(method, not trouble, sum(stages.rounds), message, stages.start.record, details)


def _effects(stages: Stages) -> tuple[Effects, FloatArray]:
    """Add up the effects of the centre and of the departure; also return their covariance between groups."""
    problem = stages.data.problem
    if not problem.terms:
        return Effects(np.zeros((0, 0)), np.zeros((0, 0, 0))), np.zeros((0, 0))
    moving = [fit for fit in (stages.centre, stages.departure) if fit.modes.effects.size]
    mean = np.sum([fit.modes.effects for fit in moving], axis=0).reshape(problem.terms[0].q, -1).T

    def errors(known: bool) -> FloatArray:
        working = [fit.working for fit in moving]
        return np.sum(
            [fit.dispersion * fit.equations.effect_cov(known_coefficients=known) for fit in working], 0
        )

    # Second moments, and not the sum of two covariances: a group's level and spread often go together.
    moments = np.average(mean[:, :, None] * mean[:, None, :] + errors(False), 0, problem.level_copies(0))
    return Effects(mean, errors(True)), covariance.project(problem.terms[0].structure, moments)


def _laplace_likelihood(
    stages: Stages, loss: float, effects: FloatArray, cov: FloatArray, smooth_variances: FloatArray
) -> tuple[float, float]:
    """Return the paper's scale (A.9) and log-likelihood (A.8), in the data's units.

    The Hessian is held where omega began to shrink: beyond that, the few rows left with any curvature
    would make it grow like 1 / omega whatever the data.
    """
    problem, unit, smoothing = stages.data.problem, stages.data.unit, stages.departure.smoothing
    precision = np.linalg.pinv(cov, hermitian=True)
    squares = np.vdot(precision, effects.T * problem.effect_copies[: len(effects)] @ effects)
    squares += np.sum(problem.membership @ stages.coefficients**2 / smooth_variances)
    # The paper's penalty is on covariances divided by the scale, which therefore stands on both sides of A.9.
    penalty = squares * loss / max(problem.n_rows - squares / 2, problem.n_rows / 2)
    scale = laplace_scale(loss, penalty, problem.n_rows)
    curvature = smoothing.share / smoothing.omega / scale
    variances = Variances(covariance.symmetric_root(curvature * cov), np.sqrt(curvature * smooth_variances))
    log_determinant = Equations(problem, variances).log_determinant(restricted=False)
    llf = laplace_loglik(unit * loss, unit * penalty, log_determinant, problem.n_rows, smoothing.tau)
    return unit * scale, llf
