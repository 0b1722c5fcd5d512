"""The linear quantile mixed model, fitted by its true likelihood."""

from __future__ import annotations

from dataclasses import dataclass

from qmixed import covariance, threads
from qmixed.control import Control, check_count, check_number
from qmixed.exceptions import InputError, check_choice
from qmixed.records import Estimate, Note, OptimizerRecord, Sample, SearchDetails, StartValues, saveable
from qmixed.solvers.exact.likelihood import check_effects, exact_loglike
from qmixed.solvers.exact.problem import StandardProblem
from qmixed.solvers.exact.search import LocalSearch
from qmixed.solvers.exact.starts import highest_maximum, usable_start, usual_start

# An error in the log-likelihood of this size moves AIC by 2.
_ERROR_THAT_MATTERS = 1.0
_ERROR_PER_GROUP_THAT_MATTERS = 0.002
_MANY_NODES, _MOST_NODES = 65536, 2e6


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
            check_number("max_nodes", self.max_nodes, high=_MOST_NODES)


@saveable
@dataclass(frozen=True)
class ExactExtra:
    """An estimate of the error that cubature leaves in the log-likelihood."""

    integration_error: float


@saveable
@dataclass(frozen=True)
class ExactSolver:
    """Fits by the exact likelihood."""

    structure: str
    effect_law: str
    control: ExactControl
    start: StartValues
    method: str = "exact"

    def __call__(self, sample: Sample, tau: float) -> Estimate:
        return fit_exact(
            sample,
            tau,
            structure=self.structure,
            effect_law=self.effect_law,
            control=self.control,
            start=self.start or None,
        )


def fit_exact(
    sample: Sample,
    tau: float,
    *,
    structure: str,
    effect_law: str,
    control: ExactControl,
    start: StartValues | None = None,
) -> Estimate:
    """Maximise the likelihood of Geraci and Bottai (2014), Statistics and Computing 24, 461-479.

    The objective is ``sum_i w_i log E[prod_j ALD(y_ij - x_ij' params - z_ij' u; scale, tau)]``, the mean
    being over the effects u of group i. It is a closed form for one effect; see `exact_cubature` for more.

    Parameters
    ----------
    sample : Sample
    tau : float
    structure : {"pdIdent", "pdDiag", "pdCompSymm", "pdSymm"}
    effect_law : {"normal", "robust"}
        "robust" means independent Laplace effects.
    control : ExactControl
    start : dict, optional
        Some of "params" (p,), "cov_re" (q, q) and "scale". The likelihood can have several maxima, so this
        start is tried besides the usual ones, and wins only by reaching a higher one.

    Returns
    -------
    Estimate
        With two or more effects, `extra` is an `ExactExtra`.
    """
    p, q = sample.X.shape[1], sample.Z.shape[1]
    check_choice("covariance", structure, covariance.STRUCTURES)
    check_effects(effect_law, q)
    if effect_law == "robust" and q > 1 and structure not in ("pdIdent", "pdDiag"):
        raise InputError(
            'Laplace effects (type="robust") are independent: use covariance="pdDiag" or "pdIdent".'
        )

    # Small fits take two seconds only while compiling, which has a notice of its own.
    show = None if len(sample.y) * 10 ** min(q, 4) > 1_000_000 else False
    with threads.single_threaded_blas, threads.progress_bar(None, f"tau = {tau:g}", show) as bar:
        problem = StandardProblem(sample, tau, structure, effect_law)
        search = LocalSearch(problem, control.tol, control.max_iter, control.max_nodes, bar.update)
        usual = usual_start(problem)
        params, cov_re, scale = problem.to_user(usual)
        started = StartValues(params=params, cov_re=cov_re, scale=scale) | (start or {})
        given = (
            usable_start(problem, started["params"], started["cov_re"], started["scale"]) if start else None
        )
        best = highest_maximum(search, usual, given)
        iterations, details = (
            search.iterations,
            SearchDetails(evaluations=search.evaluations, level=best.level),
        )
        params, cov_re, scale = problem.to_user(best.x)
        llf, error = problem.loglike_to_user(best.loglike), 0.0
        if q > 1:
            del problem, search
            loglikes, error = exact_loglike(
                sample, tau, params, cov_re, scale, effect_law=effect_law, max_nodes=control.max_nodes
            )
            llf = float(sample.group_weights @ loglikes)

    message = "The log-likelihood can rise no further."
    if not best.converged:
        message = f"The likelihood was still rising after {iterations} steps; raise max_iter in control."
    record = OptimizerRecord("exact", best.converged, iterations, message, started, details)
    return Estimate(
        tau,
        params,
        cov_re,
        scale,
        llf,
        p + covariance.n_parameters(structure, q) + 1,
        record,
        ExactExtra(error) if q > 1 else None,
        _integration_notes(error, sample, control.max_nodes),
    )


def _integration_notes(error: float, sample: Sample, max_nodes: int | None) -> tuple[Note, ...]:
    if error < max(_ERROR_THAT_MATTERS, _ERROR_PER_GROUP_THAT_MATTERS * sample.group_weights.sum()):
        return ()
    more = max(_MANY_NODES, 8 * (max_nodes or 0))
    remedy = f"Set max_nodes in control, to {more} for example, or use" if more < _MOST_NODES else "Use"
    message = (
        f"The log-likelihood may be off by {error:.2g} through numerical integration, which matters when "
        f"models are compared by it. {remedy} fewer random effects."
    )
    return (Note(message, "ApproximationWarning"),)
