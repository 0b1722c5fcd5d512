"""The linear quantile mixed model, fitted by its true likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmixed import covariance, laplace, threads
from qmixed.control import Control, check_count, check_number
from qmixed.exceptions import EstimationError, InputError, check_choice
from qmixed.records import Estimate, FloatArray, Note, OptimizerRecord, Sample, saveable
from qmixed.solvers.exact_gaussian import rough_quantile
from qmixed.solvers.exact_integrals import Point
from qmixed.solvers.exact_likelihood import check_effects, exact_loglike
from qmixed.solvers.exact_problem import StandardProblem
from qmixed.solvers.exact_search import LEAST_SCALE, Climber, Summit
from qmixed.solvers.interior_point import solve_quantile_regression

_START_NAMES = ("params", "cov_re", "scale")
# An error in the log-likelihood of this size moves AIC by 2.
_ERROR_THAT_MATTERS = 1.0
_ERROR_PER_GROUP_THAT_MATTERS = 0.002


@saveable
@dataclass(frozen=True)
class ExactControl(Control):
    """Options of ``lqmm(method="exact")``. None needs setting in ordinary use.

    Attributes
    ----------
    max_iter : int
        The most quasi-Newton steps from each start.
    tol : float
        The search stops when it expects to gain less log-likelihood than this.
    max_nodes : int, optional
        With two or more random effects, the most nodes that a group's rule may grow to. The rules grow only
        while their error matters. By default the limit depends on the number of effects.
    """

    max_iter: int = 2000
    tol: float = 1e-10
    max_nodes: int | None = None

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol)
        if self.max_nodes is not None:
            check_count("max_nodes", self.max_nodes)
            check_number("max_nodes", self.max_nodes, high=2e6)


def fit_exact(
    sample: Sample,
    tau: float,
    *,
    structure: str,
    effect_law: str,
    control: ExactControl,
    start: Mapping[str, Any] | None = None,
) -> Estimate:
    """Maximise the likelihood of Geraci and Bottai (2014), Statistics and Computing 24, 461-479.

    The objective is ``sum_i w_i log E[prod_j ALD(y_ij - x_ij' params - z_ij' u; scale, tau)]``, the mean being
    over the effects u of group i. It is a closed form for one effect; see `exact_cubature` for more.

    Parameters
    ----------
    sample : Sample
    tau : float
    structure : {"pdIdent", "pdDiag", "pdCompSymm", "pdSymm"}
    effect_law : {"normal", "robust"}
        "robust" means independent Laplace effects.
    control : ExactControl
    start : dict, optional
        Any of "params" (p,), "cov_re" (q, q) and "scale". The likelihood can have several maxima, so this
        start is tried besides the usual ones, and wins only by reaching a higher one.

    Returns
    -------
    Estimate
        With two or more effects, ``extra["integration_error"]`` estimates the error of `llf`.
    """
    p, q = sample.X.shape[1], sample.Z.shape[1]
    check_choice("covariance", structure, covariance.STRUCTURES)
    check_effects(effect_law, q)
    if effect_law == "robust" and q > 1 and structure not in ("pdIdent", "pdDiag"):
        raise InputError(
            'Laplace effects (type="robust") are independent: use covariance="pdDiag" or "pdIdent".'
        )

    with threads.single_threaded_blas, threads.progress_bar(None, f"tau = {tau:g}") as bar:
        problem = StandardProblem(sample, tau, structure, effect_law)
        climber = Climber(problem, control.tol, control.max_iter, control.max_nodes, bar)
        starts = [climber.guide.start()]
        started = dict(zip(_START_NAMES, problem.to_user(starts[0]), strict=True))
        if start:
            started.update({name: start[name] for name in _START_NAMES if start.get(name) is not None})
            starts.append(_usable_start(problem, started))
        best = _highest_summit(climber, starts)
        params, cov_re, scale = problem.to_user(best.x)
        del problem, climber
        loglikes, error = exact_loglike(
            sample, tau, params, cov_re, scale, effect_law=effect_law, max_nodes=control.max_nodes
        )

    message = "The log-likelihood can rise no further."
    if not best.converged:
        message = f"The search was still climbing after {best.iterations} steps; raise max_iter in control."
    record = OptimizerRecord(
        "exact",
        best.converged,
        best.iterations,
        message,
        started,
        {"evaluations": best.evaluations, "level": best.level},
    )
    return Estimate(
        tau,
        params,
        cov_re,
        scale,
        float(sample.group_weights @ loglikes),
        p + covariance.n_parameters(structure, q) + 1,
        record,
        {"integration_error": error} if q > 1 else {},
        _integration_notes(error, sample),
    )


def _usable_start(problem: StandardProblem, start: dict[str, Any]) -> FloatArray:
    """Bring a caller's start into range, and off the boundary, where the gradient in the root vanishes."""
    cov_re = np.reshape(start["cov_re"], (problem.q, problem.q))
    params, root, scale = problem.point(
        problem.from_user(np.asarray(start["params"], float), cov_re, start["scale"])
    )
    sizes, axes = np.linalg.eigh(root)
    scale = min(max(scale, 1e-4), 1e3)
    return problem.vector(Point(params, (axes * np.clip(sizes, 0.05 * scale, 1e3)) @ axes.T, scale))


def _highest_summit(climber: Climber, starts: list[FloatArray]) -> Summit:
    """Climb from each start, and compare with the model that has no effects at all."""
    problem = climber.problem
    summits = [climber.climb(x) for x in starts]
    if summits[0].x[-1] < np.log(LEAST_SCALE):
        raise EstimationError(
            "The fixed and random effects reproduce the response exactly, so the scale falls to zero and the "
            "likelihood has no maximum. Check that the response varies within groups, or use fewer random effects."
        )
    best = summits[0]
    margin = 1e-6 if problem.q == 1 else 0.01 + 1e-3 * np.sqrt(problem.n_groups)
    for summit in summits[1:]:
        if summit.loglike > best.loglike + margin and summit.x[-1] >= np.log(LEAST_SCALE):
            best = summit
    if climber.vanished(best.x) or _effects_in_doubt(problem, best):
        plain = _without_effects(problem)
        if climber.vanished(best.x) or plain.loglike > best.loglike:
            best = replace(best, x=plain.x, loglike=plain.loglike, converged=plain.converged)
    return replace(
        best,
        iterations=sum(summit.iterations for summit in summits),
        evaluations=sum(summit.evaluations for summit in summits),
    )


def _plain_summit(problem: StandardProblem, params: FloatArray, converged: bool) -> Summit:
    """Return the fit with these fixed effects, no random effects and the best scale."""
    sample, tau, n = problem.sample, problem.tau, problem.n_rows
    scale = float(sample.row_weights @ laplace.check_loss(sample.y - sample.X @ params, tau)) / n
    x = problem.vector(Point(params, np.zeros((problem.q, problem.q)), scale))
    return Summit(x, n * (np.log(tau * (1 - tau) / scale) - 1), converged)


def _without_effects(problem: StandardProblem) -> Summit:
    """With no effects the maximum is the ordinary quantile regression, a linear programme."""
    sample = problem.sample
    solution = solve_quantile_regression(sample.X, sample.y, problem.tau, sample.row_weights)
    return _plain_summit(problem, solution.params, solution.converged)


def _effects_in_doubt(problem: StandardProblem, summit: Summit) -> bool:
    """Tell whether dropping the effects, and only shifting the fit, comes near the summit."""
    sample, params = problem.sample, summit.x[: problem.p]
    weights = sample.row_weights
    shift = rough_quantile(sample.y - sample.X @ params, weights, problem.tau)
    shifted = _plain_summit(problem, params + shift * (weights @ sample.X) / problem.n_rows, True)
    return summit.loglike - shifted.loglike < 50 + 5 * problem.p


def _integration_notes(error: float, sample: Sample) -> tuple[Note, ...]:
    if error < max(_ERROR_THAT_MATTERS, _ERROR_PER_GROUP_THAT_MATTERS * sample.group_weights.sum()):
        return ()
    message = (
        f"The log-likelihood may be off by {error:.2g} through numerical integration, which matters when "
        "models are compared by it. Set max_nodes in control, to 65536 for example, or use fewer random effects."
    )
    return (Note(message, "ApproximationWarning"),)
