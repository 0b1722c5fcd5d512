"""Choosing among the local maxima of the exact likelihood.

The likelihood is log-concave in the fixed effects, but not in the variances. Having no effects at all is
always a local maximum, and a small sample may have others, in which effects absorb outliers or one variance
is zero.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qmixed import laplace
from qmixed.exceptions import EstimationError
from qmixed.records import FloatArray
from qmixed.solvers.exact.gaussian import rough_quantile
from qmixed.solvers.exact.integrals import Point
from qmixed.solvers.exact.problem import StandardProblem
from qmixed.solvers.exact.search import LEAST_SCALE, Climber, Summit, principal_axes
from qmixed.solvers.interior_point import solve_quantile_regression

# Below this many rows further starts are always tried; above it, only where the effects are in doubt.
_FEW_ROWS = 600
# With several effects, a smaller lead may be integration error.
_CLEAR_LEAD = 0.005


def usable_start(
    problem: StandardProblem, params: FloatArray, cov_re: FloatArray, scale: float
) -> FloatArray:
    """Bring a caller's start into range, and off the boundary, where the gradient in the root vanishes."""
    x = problem.from_user(np.asarray(params, float), np.reshape(cov_re, (problem.q, problem.q)), scale)
    params, root, scale = problem.point(x)
    sizes, axes = principal_axes(problem, root)
    scale = min(max(scale, 1e-4), 1e3)
    root = (axes * np.clip(sizes, 0.05 * scale, 1e3)) @ axes.T
    return problem.vector(Point(np.clip(params, -1e3, 1e3), root, scale))


def highest_summit(climber: Climber, usual: FloatArray, given: FloatArray | None) -> Summit:
    """Climb from the `usual` start, from others where that may pay, and from the caller's."""
    problem = climber.problem
    first = climber.climb(usual)
    assert first is not None
    if first.x[-1] < np.log(LEAST_SCALE):
        raise EstimationError(
            "The fixed and random effects reproduce the response exactly, so the scale falls to zero and the "
            "likelihood has no maximum. Check that the response varies within groups, or use fewer random "
            "effects."
        )
    in_doubt = climber.vanished(first.x) or _has_wild_row(problem) or _effects_in_doubt(problem, first)
    summits = [_without_effects(problem)] if climber.vanished(first.x) else [first]
    starts: list[FloatArray] = []
    if first.converged and (in_doubt or problem.n_rows < _FEW_ROWS):
        starts.extend(_other_starts(problem, usual, first, in_doubt))
    if given is not None:
        starts.append(given)

    for x in starts:
        summit = climber.climb(x, summits)
        if summit is not None and climber.vanished(summit.x):
            in_doubt = True
        elif summit is not None and summit.x[-1] >= np.log(LEAST_SCALE):
            summits.append(summit)
    if in_doubt and first.converged and not climber.vanished(first.x):
        summits.append(_without_effects(problem))

    best = summits[0]
    if len(summits) > 1:
        heights = [_height(climber, summit) for summit in summits]
        if max(heights) > heights[0] + (1e-6 if problem.q == 1 else _CLEAR_LEAD):
            best = summits[int(np.argmax(heights))]
    return best


def _height(climber: Climber, summit: Summit) -> float:
    """Return a log-likelihood that can be compared: a search profits a little from the errors of its rule."""
    problem = climber.problem
    if problem.q == 1 or climber.vanished(summit.x):
        return summit.loglike
    point = problem.point(summit.x)
    problem.integrals.adapt(point)
    return problem.integrals.total(point, summit.level + 1)[0]


def _other_starts(
    problem: StandardProblem, usual: FloatArray, first: Summit, in_doubt: bool
) -> Iterator[FloatArray]:
    identity = np.eye(problem.q)
    if in_doubt:
        params, _, scale = problem.point(usual)
        yield problem.vector(Point(params, 2 * identity, scale))
        params, _, scale = problem.point(_shifted_without_effects(problem, usual).x)
        yield problem.vector(Point(params, 0.7 * scale * identity, scale))
    if problem.q in (2, 3) and problem.structure != "pdIdent":
        params, root, scale = problem.point(first.x)
        sizes, axes = principal_axes(problem, root)
        # Across the boundary: drop the smallest variance, or restore it. A repeated one moves as a whole.
        smallest = sizes <= sizes.min() + 1e-9 * sizes.max()
        if sizes.max() > 0.05 * scale:
            moved = np.where(
                smallest, 0.05 * sizes if sizes.min() > 0.05 * scale else 0.5 * sizes.max(), sizes
            )
            yield problem.vector(Point(params, (axes * moved) @ axes.T, scale))


def _plain_summit(problem: StandardProblem, params: FloatArray, converged: bool) -> Summit:
    """Return the fit with these fixed effects, no random effects and the best scale."""
    sample, tau, n = problem.sample, problem.tau, problem.n_rows
    scale = float(problem.row_weights @ laplace.check_loss(sample.y - sample.X @ params, tau)) / n
    x = problem.vector(Point(params, np.zeros((problem.q, problem.q)), scale))
    return Summit(x, laplace.profile_loglike(scale, tau, n), converged)


def _without_effects(problem: StandardProblem) -> Summit:
    """With no effects the maximum is the ordinary quantile regression, a linear programme."""
    sample = problem.sample
    if problem.p == 0:
        return _plain_summit(problem, np.zeros(0), True)
    solution = solve_quantile_regression(sample.X, sample.y, problem.tau, problem.row_weights)
    return _plain_summit(problem, solution.params, solution.converged)


def _shifted_without_effects(problem: StandardProblem, x: FloatArray) -> Summit:
    """Drop the effects, and shift the fit to the quantile of its residuals."""
    sample, params = problem.sample, x[: problem.p]
    weights = problem.row_weights
    shift = rough_quantile(sample.y - sample.X @ params, weights, problem.tau)
    return _plain_summit(problem, params + shift * (weights @ sample.X) / problem.n_rows, True)


def _has_wild_row(problem: StandardProblem) -> bool:
    """Tell whether one row is so far out that either the scale or the effects might be spent on it."""
    # The response has unit variance, so this row holds 2% of the sum of squares.
    return bool(np.abs(problem.sample.y).max() > max(5.0, np.sqrt(0.02 * problem.n_rows)))


def _effects_in_doubt(problem: StandardProblem, summit: Summit) -> bool:
    """Tell, without solving it, whether the ordinary quantile regression could come near the summit."""
    sample, tau = problem.sample, problem.tau
    shifted = _shifted_without_effects(problem, summit.x)
    below = sample.y < sample.X @ shifted.x[: problem.p]
    score = (problem.row_weights * (tau - below)) @ sample.X
    # Refitting gains about half the score statistic; ten times that is allowed for.
    statistic = score @ score / (problem.n_rows * tau * (1 - tau))
    return summit.loglike - shifted.loglike < 25 + 2 * problem.p + 5 * statistic
