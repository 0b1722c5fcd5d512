"""Maximum likelihood for the nonlinear quantile mixed model, by SAEM or by Monte Carlo EM."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmixed import covariance, threads
from qmixed.exceptions import EstimationError
from qmixed.records import Estimate, FloatArray, OptimizerRecord, Sample
from qmixed.solvers.effect_sampler import Chains
from qmixed.solvers.em_step import Scores, Stepper
from qmixed.solvers.mixed_curve import MixedCurve, balanced_inverse, per_row, undetermined_notes
from qmixed.solvers.nlqmm_start import Start, find_start
from qmixed.solvers.normal_nlme import effect_units

# After the burn-in, Monte Carlo EM multiplies its sweeps per iteration by this, up to the limit.
_GROWTH, _MOST_SWEEPS = 1.15, 100
_CONSECUTIVE = 3


@dataclass(frozen=True)
class Schedule:
    """How long to run; `qmixed.solvers.nlqmm.SAEMControl` explains the fields."""

    max_iter: int = 500
    n_chains: int = 20
    cut_point: float = 0.25
    precision: float = 1e-4
    se_precision: float = 2e-4
    memory: bool = True


def _open_start(sample: Sample, model: MixedCurve, tau: float, structure: str, first: Start) -> FloatArray:
    """Lift the start off the boundary, which EM leaves only slowly."""
    units = effect_units(sample, model.jacobians(sample.rows, first.params)[1], structure)
    variances = np.diag(first.cov_re)
    floor = 0.1 * units**2 * first.scale**2 / (tau * (1 - tau))
    return 0.95 * first.cov_re + np.diag(np.maximum(0.05 * variances, floor))


def _free_scores(chains: Chains, scores: Scores, structure: str) -> tuple[FloatArray, FloatArray]:
    """Return the groups' scores in the free parameters, (m, k), and how those move the lower triangle of cov_re."""
    root, q = chains.root, len(chains.root)
    directions = covariance.basis(structure, q)
    if structure == "pdSymm":
        # A triangle in the axes of the root, so that its near-zero axes add no noise to the others.
        units = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
        left, _, right = np.linalg.svd(root / units[:, None])
        directions = np.array(
            [np.outer(units * left[:, a], right[b]) for a, b in zip(*np.tril_indices(q), strict=True)]
        )
    changes = directions @ root.T
    changes = (changes + changes.swapaxes(1, 2))[:, *np.tril_indices(q)]
    in_scale = (scores.loss / chains.scale - chains.sample.group_sizes) / chains.scale
    return np.column_stack(
        [scores.beta, np.einsum("iab,kab->ik", scores.root, directions), in_scale]
    ), changes.T


def fit_saem(
    sample: Sample,
    tau: float,
    *,
    model: MixedCurve,
    structure: str,
    start: FloatArray,
    schedule: Schedule,
    seed: int,
    initialize: str | None = "nlme",
    cov_re: FloatArray | None = None,
    scale: float | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Maximise the likelihood of asymmetric Laplace errors around a curve with normal random effects.

    The scheme is that of Galarza, Castro, Louzada and Lachos (2020), Statistical Papers 61, 1281-1307: full
    steps during the burn-in, then steps of length 1 / k. Without ``schedule.memory`` the steps stay full and
    the Monte Carlo sample grows. The search ends when, three times running, every parameter has changed by
    less than `precision` of its size or `se_precision` of its standard error. See `em_step` for the steps.

    The estimate has no `llf`, for which see `effect_sampler.integrate_effects`. ``extra`` holds the posterior
    means ``"effects"``, and the ``"scores"`` and ``"cov_re_changes"`` that `empirical_information` needs.
    """
    first = find_start(sample, model, tau, structure, start, initialize)
    cov_re = _open_start(sample, model, tau, structure, first) if cov_re is None else cov_re
    scale = first.scale if scale is None else scale
    rng = np.random.default_rng(seed)
    method, burn_in = "saem" if schedule.memory else "mcem", int(schedule.cut_point * schedule.max_iter)
    chains = Chains(sample, model, tau, first.params, cov_re, scale, first.effects, schedule.n_chains, rng)
    with threads.progress_bar(schedule.max_iter, f"{method} at tau={tau:g}", progress) as bar:
        trace, scores, converged = _iterate(chains, structure, schedule, burn_in, bar.update)

    message = "Every parameter met a stopping rule three times running."
    if not converged:
        message = (
            f"The stopping rules were not met in {schedule.max_iter} iterations. If plot_trace() is flat, what "
            "is left is Monte Carlo noise. Raise MaxIter or M."
        )
    effects = chains.mean @ chains.root.T
    group_scores, changes = _free_scores(chains, scores, structure)
    used = first.record() | {"cov_re": cov_re, "scale": scale}
    return Estimate(
        tau, chains.beta, covariance.project(structure, chains.root @ chains.root.T), float(chains.scale), None,
        trace.shape[1], OptimizerRecord(method, converged, len(trace) - 1, message, used, {"trace": trace, "burn_in": burn_in}),
        {"effects": effects, "scores": group_scores, "cov_re_changes": changes},
        first.notes + undetermined_notes(sample, model, start, chains.beta, per_row(sample, effects)),
    )  # fmt: skip


def _iterate(
    chains: Chains, structure: str, schedule: Schedule, burn_in: int, tick: Callable[[], object]
) -> tuple[FloatArray, Scores, bool]:
    """Return the parameters at the start and after each iteration, the averaged scores, and whether it converged."""

    def parameters() -> FloatArray:
        return np.concatenate(
            [chains.beta, covariance.to_parameters(structure, chains.root @ chains.root.T), [chains.scale]]
        )

    stepper = Stepper(chains, structure)
    trace, averaged, total_sweeps, streak = [parameters()], stepper.scores(), 0, 0
    least_scale = 1e-13 * np.abs(chains.sample.y).mean()
    for iteration in range(1, schedule.max_iter + 1):
        settled = max(iteration - burn_in, 0)
        n_sweeps = (
            1 if schedule.memory else round(_GROWTH ** min(settled, np.log(_MOST_SWEEPS) / np.log(_GROWTH)))
        )
        # The curvature only shapes the steps, so it need not be fresh once they are small.
        refresh = iteration <= 20 or iteration % (10 if settled else 2) == 0
        for sweep in range(n_sweeps):
            threads.checkpoint()
            chains.sweep()
            fresh = stepper.scores(0.5 if refresh and sweep == n_sweeps - 1 else 0.0)
            scores: Scores = scores.towards(fresh, 1 / (sweep + 1)) if sweep else fresh
        total_sweeps = total_sweeps + n_sweeps if settled else 0
        averaged = averaged.towards(scores, n_sweeps / total_sweeps if settled else 0.2)
        moved = stepper.step(scores, 1 / settled if settled and schedule.memory else 1.0)
        chains.adapt(1 / max(settled, 1))
        if not chains.scale > least_scale:
            raise EstimationError(
                "The scale fell to zero: the random effects can pass the curve through every observation. "
                "Use fewer random effects."
            )
        trace.append(parameters())
        tick()
        if settled == 1 or (settled and refresh):
            errors = stepper.rough_errors()
        if settled:
            allowed = np.maximum(schedule.precision * np.abs(trace[-2]), schedule.se_precision * errors)
            streak = streak + 1 if moved and (np.abs(trace[-1] - trace[-2]) <= allowed).all() else 0
            if streak == _CONSECUTIVE:
                break
    return np.array(trace), averaged, streak == _CONSECUTIVE


def empirical_information(estimate: Estimate, group_weights: FloatArray) -> FloatArray:
    """Return each group's influence under Meilijson's (1989) empirical information, shape (m, k).

    Its cross-product is the inverse of the information, for the coefficients, the lower triangle of the
    covariance, and the scale.
    """
    scores, changes, p = estimate.extra["scores"], estimate.extra["cov_re_changes"], len(estimate.params)
    centred = (scores - np.average(scores, axis=0, weights=group_weights)) * np.sqrt(group_weights)[:, None]
    influence = centred @ balanced_inverse(centred.T @ centred)
    return np.column_stack([influence[:, :p], influence[:, p:-1] @ changes.T, influence[:, -1]])
