"""Sandwich standard errors for a fit by the exact likelihood.

The asymmetric Laplace distribution is only a working likelihood, so the inverse information is not a
valid covariance. The sandwich of the groups' scores is, whatever the distribution of the errors.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed import threads
from qmixed.inference import sandwich
from qmixed.records import AnalyticCovariance, Estimate, FloatArray, Note, Sample
from qmixed.solvers.exact.problem import StandardProblem
from qmixed.solvers.normal.one_factor import group_information

# Steps for the curvature, in standard errors. That of the fixed effects spans a 95% interval: the curvature
# at the estimate is a density estimate of tiny bandwidth, noisy, and too high where the search stopped.
_FIXED_STEP = 2.0
_OTHER_STEP = 0.3
_LEAST_STEP = 1e-11
_MAX_PASSES = 40
_MANY_GROUPS = 400
_ONE_SIDED_SHARE = 0.25
_ON_TIES = Note(
    "The fit passes through many tied values, where the response has no density, so the sandwich standard "
    'errors are only a rough guide. Use with_inference("bootstrap"), or lqm_counts for counts.',
    "InferenceWarning",
)


def exact_sandwich(
    sample: Sample, estimate: Estimate, *, structure: str, effect_law: str
) -> AnalyticCovariance:
    """Return the cluster-robust covariance of `params`, the lower triangle of `cov_re`, and `scale`.

    It is ``inv(H) @ sum_i(outer(s_i, s_i)) @ inv(H)`` for the groups' weighted scores s_i and the curvature
    H of the log-likelihood, with three allowances for small samples. H is a secant across the confidence
    region. The scores are enlarged by their group's leverage, as by Kauermann and Carroll (2001), JASA 96,
    1387-1396. The reference distribution is t, with the number of groups less one as degrees of freedom.

    Weights act as sampling weights, as in the bootstrap: their size does not change the covariance.
    A variance estimated as zero gets a standard error of zero.
    """
    m, weights = sample.n_groups, sample.group_weights / sample.group_weights.mean()
    if (weights != sample.group_weights).any():
        sample = replace(sample, group_weights=weights)
    with threads.single_threaded_blas:
        problem = StandardProblem(sample, estimate.tau, structure, effect_law)
        p = problem.p
        x = problem.from_user(estimate.params, estimate.cov_re, estimate.scale)
        level = _level(problem, estimate)
        problem.integrals.adapt(problem.point(x))
        information, normal = problem.information(x), problem.normal_equations(x)[0]

        scores = problem.scores(x, level)
        gradient = -weights @ scores if _nearly_quadratic(problem, x, information) else None
        scores = sandwich.centred(scores, weights)
        # A group's own curvature is too noisy to measure its leverage, so that comes from the normal model.
        scores[:, :p], leverage = sandwich.correct_by_leverage(
            scores[:, :p],
            normal.XVX,
            lambda groups: group_information(normal, sample.group_offsets, groups),
        )
        scores[:, p:] = sandwich.correct_evenly(scores[:, p:], 1)
        scores *= weights[:, None]

        inverse, on_ties = _inverse_curvature(problem, x, level, information, scores.T @ scores, gradient)
        return sandwich.sandwich(
            scores,
            (problem.jacobian(x) @ inverse).T,
            m - 1.0,
            "sandwich over groups, with a small-sample correction",
            sandwich.cluster_notes(weights, leverage) + (_ON_TIES,) * on_ties,
        )


def sandwich_distance(
    sample: Sample, estimate: Estimate, params: FloatArray, *, structure: str, effect_law: str
) -> float:
    """Return about how many standard errors, at most, any combination of `params` is from the estimate's.

    For a move d that is ``sqrt(d' H inv(S) H d)``, where S holds the products of the scores. The move changes
    the gradient by ``H d``, so H itself, which takes most of the sandwich's time, is not needed. The
    sandwich's correction for leverage would only lessen the distance. It is infinite if S is singular.
    """
    problem, weights = StandardProblem(sample, estimate.tau, structure, effect_law), sample.group_weights
    x = problem.from_user(estimate.params, estimate.cov_re, estimate.scale)
    level = _level(problem, estimate)
    problem.integrals.adapt(problem.point(x))
    scores = problem.scores(x, level)
    x[: problem.p] += problem.standard.x_factor @ (params - estimate.params) / problem.standard.unit
    change = weights @ (problem.scores(x, level) - scores)
    scores = sandwich.centred(scores, weights) * weights[:, None]
    sizes, axes = np.linalg.eigh(scores.T @ scores)
    return float(np.sqrt((change @ axes) ** 2 @ (1 / sizes))) if sizes[0] > 1e-12 * sizes[-1] else np.inf


def _level(problem: StandardProblem, estimate: Estimate) -> int:
    """Choose the rule: a curvature feels its errors more than a maximum does, unless groups are many."""
    searched = int(estimate.optimizer.details.get("level", 1))
    if problem.q > 3 or problem.n_groups >= _MANY_GROUPS:
        return max(searched - 1, 0)
    return searched + (problem.q == 2)


def _nearly_quadratic(problem: StandardProblem, x: FloatArray, information: FloatArray) -> bool:
    """Tell whether many groups, clear effects and the absence of kinks make one-sided differences enough."""
    root = slice(problem.p, -1)
    clarity = np.linalg.eigvalsh(information[root, root])[0] * (x[root] @ x[root])
    return bool(min(problem.n_groups, 2 * clarity) >= _MANY_GROUPS and problem.sample.Z[:, 0].all())


def _inverse_curvature(
    problem: StandardProblem,
    x: FloatArray,
    level: int,
    information: FloatArray,
    meat: FloatArray,
    gradient: FloatArray | None,
) -> tuple[FloatArray, bool]:
    """Invert differences of the gradient, with steps that agree with the resulting errors.

    They are central differences, unless the `gradient` at `x` is given. On a point mass the errors shrink
    with the steps without end; then the first steps are kept, and the flag returned is true.
    """
    p = problem.p
    axes = np.linalg.inv(np.linalg.cholesky(information)).T
    meat = axes.T @ meat @ axes

    def secant(axis: int, step: float) -> FloatArray:
        move = step * axes[:, axis]
        if gradient is not None:
            move *= _ONE_SIDED_SHARE
            return (problem.objective(x + move, level)[1] - gradient) @ axes / (step * _ONE_SIDED_SHARE)
        ahead, behind = problem.objective(x + move, level)[1], problem.objective(x - move, level)[1]
        return (ahead - behind) @ axes / (2 * step)

    steps = np.full(len(x), _OTHER_STEP)
    steps[:p] = _FIXED_STEP * np.sqrt(np.clip(np.diag(meat)[:p], 0.25, 4))
    secants = np.array([secant(axis, step) for axis, step in enumerate(steps)])
    first = inverse = _invert(secants, p)
    for _ in range(_MAX_PASSES):
        wanted = _FIXED_STEP * np.sqrt(np.clip(np.diag(inverse @ meat @ inverse)[:p], 0, 100))
        if (wanted < _LEAST_STEP).any():
            return axes @ first @ axes.T, True
        unsuited = np.flatnonzero(np.abs(np.log(wanted / steps[:p])) > np.log(2))
        if not len(unsuited):
            break
        for axis in unsuited.tolist():
            # Half way on the log scale when growing, which damps a swing between two steps.
            steps[axis] = min(wanted[axis], np.sqrt(wanted[axis] * steps[axis]))
            secants[axis] = secant(axis, steps[axis])
        inverse = _invert(secants, p)
    return axes @ inverse @ axes.T, False


def _invert(secants: FloatArray, p: int) -> FloatArray:
    """Return the inverse of the nearby positive definite matrix."""
    curvature = (secants + secants.T) / 2
    # Only the long steps smooth the kinks, so the cross terms come from them.
    curvature[:p, p:], curvature[p:, :p] = secants[:p, p:], secants[:p, p:].T
    return sandwich.positive_inverse(curvature)
