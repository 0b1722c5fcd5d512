"""Maximum likelihood for the nonlinear quantile mixed model, by SAEM or by Monte Carlo EM."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qmixed import covariance, threads
from qmixed.exceptions import EstimationError
from qmixed.records import Estimate, FloatArray, OptimizerRecord, Sample, SearchDetails
from qmixed.solvers.nonlinear.control import SAEMControl
from qmixed.solvers.nonlinear.effect_sampler import Chains
from qmixed.solvers.nonlinear.em_step import Stepper
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, per_row, undetermined_notes
from qmixed.solvers.nonlinear.normal import effect_units
from qmixed.solvers.nonlinear.start import CurveTask, Start, Starter
from qmixed.solvers.nonlinear.variates import Variates

# After the burn-in, Monte Carlo EM multiplies its sweeps per iteration by this, up to the limit.
_GROWTH, _MOST_SWEEPS = 1.15, 200
_CONSECUTIVE = 3
# The most iterations, and the two precisions. Without memory, the paper's would take a million draws.
_DEFAULTS = {"saem": (2000, 1e-4, 2e-4), "mcem": (250, 1e-4, 0.05)}
_PAPER_ITERATIONS = 500
# A quarter of the iterations is burn-in, by when a resample has left its start behind.
_REPLICATE_ITERATIONS, _REPLICATE_PRECISION = 200, 0.05


@dataclass(frozen=True)
class Schedule:
    """How long to run; `SAEMControl` explains the fields."""

    max_iter: int
    burn_in: int
    n_chains: int
    precision: float
    se_precision: float
    memory: bool

    @classmethod
    def of(cls, control: SAEMControl, method: str) -> Schedule:
        """Fill in the defaults of `method`."""
        max_iter, precision, se_precision = _DEFAULTS[method]
        return cls(
            control.MaxIter or max_iter,
            int(control.cp * (control.MaxIter or _PAPER_ITERATIONS)),
            control.M,
            precision if control.precision is None else control.precision,
            se_precision if control.se_precision is None else control.se_precision,
            memory=method == "saem",
        )


def replicate_control(control: SAEMControl) -> SAEMControl:
    """Shorten the default schedule for a resample, whose noise need only be small beside a standard error."""
    if (control.MaxIter, control.precision, control.se_precision) != (None, None, None):
        return control
    return replace(control, MaxIter=_REPLICATE_ITERATIONS, se_precision=_REPLICATE_PRECISION)


def _open_start(sample: Sample, model: MixedCurve, tau: float, structure: str, first: Start) -> FloatArray:
    """Lift the start off the boundary, which EM leaves only slowly."""
    units = effect_units(sample, model.jacobians(sample.rows, first.params)[1], structure)
    variances = np.diag(first.cov_re)
    floor = 0.1 * units**2 * first.scale**2 / (tau * (1 - tau))
    return 0.95 * first.cov_re + np.diag(np.maximum(0.05 * variances, floor))


def fit_saem(
    sample: Sample, tau: float, task: CurveTask, schedule: Schedule, variates: Variates, progress: bool | None
) -> Estimate[FloatArray]:
    """Maximise the likelihood of asymmetric Laplace errors around a curve with normal random effects.

    The scheme is that of Galarza, Castro, Louzada and Lachos (2020), Statistical Papers 61, 1281-1307: full
    steps during the burn-in, then steps of length 1 / k. Without ``schedule.memory`` the steps stay full and
    the Monte Carlo sample grows. The search ends when, three times running, every parameter has changed by
    less than `precision` of its size or `se_precision` of its standard error. See `em_step` for the steps.

    The estimate has no `llf`, for which see `Chains.integrate`; `extra` has the posterior means.
    """
    model, structure, first = task.model, task.structure, Starter(sample, task).at(tau)
    cov_re = task.start.get("cov_re", _open_start(sample, model, tau, structure, first))
    scale = task.start.get("scale", first.scale)
    method = "saem" if schedule.memory else "mcem"
    chains = Chains(
        sample, model, tau, first.params, cov_re, scale, first.effects, schedule.n_chains, variates
    )
    with threads.progress_bar(schedule.max_iter, f"{method} at tau={tau:g}", progress) as bar:
        trace, converged = _iterate(chains, structure, schedule, bar.update)

    message = "Every parameter met a stopping rule three times running."
    if not converged:
        message = (
            f"The stopping rules were not met in {schedule.max_iter} iterations. If plot_trace() is flat, "
            "what is left is Monte Carlo noise. Raise MaxIter or M."
        )
    effects = chains.mean @ chains.curve.root.T
    details: SearchDetails = {"trace": trace, "burn_in": schedule.burn_in}
    used = first.record() | {"cov_re": cov_re, "scale": scale}
    return Estimate(
        tau,
        chains.curve.beta,
        covariance.project(structure, chains.curve.root @ chains.curve.root.T),
        float(chains.scale),
        None,
        trace.shape[1],
        OptimizerRecord(method, converged, len(trace) - 1, message, used, details),
        effects,
        first.notes
        + undetermined_notes(
            sample, model, task.start["params"], chains.curve.beta, per_row(sample, effects)
        ),
    )


def _iterate(
    chains: Chains, structure: str, schedule: Schedule, tick: Callable[[], object]
) -> tuple[FloatArray, bool]:
    """Return the parameters at the start and after each iteration, and whether they converged."""

    def parameters() -> FloatArray:
        free = covariance.to_parameters(structure, chains.curve.root @ chains.curve.root.T)
        return np.concatenate([chains.curve.beta, free, [chains.scale]])

    stepper = Stepper(chains, structure)
    trace, averaged, n_sweeps, streak = [parameters()], stepper.average_scores(1), 1.0, 0
    least_scale = 1e-9 * chains.scale
    for iteration in range(1, schedule.max_iter + 1):
        settled = max(iteration - schedule.burn_in, 0)
        if settled and not schedule.memory:
            n_sweeps = min(_GROWTH * n_sweeps, _MOST_SWEEPS)
        # The curvature only shapes the steps, so it need not be fresh once they are small.
        refresh = iteration <= 20 or iteration % (10 if settled else 2) == 0
        scores = stepper.average_scores(round(n_sweeps), 0.5 if refresh else 0.0)
        averaged = averaged.towards(scores, 1 / max(settled, 5) if schedule.memory else 0.2)
        moved = stepper.step(scores, 1 / settled if settled and schedule.memory else 1.0)
        chains.adapt(1 / max(settled, 1))
        if not chains.scale > least_scale:
            raise EstimationError(
                "The scale fell to zero: the random effects can pass the curve through every observation. "
                "Use fewer random effects."
            )
        trace.append(parameters())
        tick()
        if settled % 10 == 1:
            errors = stepper.standard_errors(averaged)
        if settled:
            allowed = np.maximum(schedule.precision * np.abs(trace[-2]), schedule.se_precision * errors)
            streak = streak + 1 if moved and (np.abs(trace[-1] - trace[-2]) <= allowed).all() else 0
            if streak == _CONSECUTIVE:
                break
    return np.array(trace), streak == _CONSECUTIVE
