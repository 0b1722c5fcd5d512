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
from qmixed.kernels.histogram import compressed_histogram
from qmixed.records import FloatArray
from qmixed.solvers.exact.integrals import Point
from qmixed.solvers.exact.problem import StandardProblem
from qmixed.solvers.exact.search import LEAST_SCALE, LocalSearch, Maximum, principal_axes
from qmixed.solvers.interior_point import solve_quantile_regression

# Below this many rows further starts are always tried; above it, only where the effects are in doubt.
_FEW_ROWS = 600
# With several effects, a smaller lead may be integration error.
_CLEAR_LEAD = 0.005
_BINS = 512


def rough_quantile(values: FloatArray, weights: FloatArray, tau: float) -> float:
    """Return a weighted quantile from a histogram: it needs no sort, and ties do not make it jump."""
    total = weights.sum()
    centre = weights @ values / total
    distances = values - centre
    spread = weights @ np.abs(distances, out=distances) / total + 1e-300
    mass = np.zeros(_BINS + 1)
    compressed_histogram(values, weights, centre, spread, mass)
    cumulative = np.cumsum(mass / total + 1e-6)
    found = np.interp(tau * cumulative[-1], cumulative, np.arange(_BINS + 1) + 0.5) * 2 / _BINS - 1
    found = min(max(found, -0.99), 0.99)
    return float(centre + spread * found / (1 - abs(found)))


def usual_start(problem: StandardProblem) -> FloatArray:
    """Start from the normal model, with the quantile and the mean check loss of its residuals."""
    params, root, residuals, deviation = problem.standard.normal_start
    weights, n = problem.row_weights, problem.n_rows
    shift = rough_quantile(residuals, weights, problem.tau)
    scale = max(float(weights @ laplace.check_loss(residuals - shift, problem.tau)) / n, 0.01 * deviation)
    # Having no effects is a local maximum, so the start keeps a standard error of an effect away from it.
    sizes, axes = principal_axes(problem, root)
    root = (axes * np.maximum(sizes, deviation * np.sqrt(problem.n_groups / n))) @ axes.T
    return problem.vector(Point(params + shift * problem.standard.constant, root, scale))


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


def highest_maximum(search: LocalSearch, usual: FloatArray, given: FloatArray | None) -> Maximum:
    """Search from the `usual` start, from others where that may pay, and from the caller's."""
    problem = search.problem
    first = search.run(usual)
    assert first is not None
    if first.x[-1] < np.log(LEAST_SCALE):
        raise EstimationError(
            "The fixed and random effects reproduce the response exactly, so the scale falls to zero and the "
            "likelihood has no maximum. Check that the response varies within groups, or use fewer random "
            "effects."
        )
    in_doubt = search.vanished(first.x) or _has_wild_row(problem) or _effects_in_doubt(problem, first)
    maxima = [_without_effects(problem)] if search.vanished(first.x) else [first]
    starts: list[FloatArray] = []
    if first.converged and (in_doubt or problem.n_rows < _FEW_ROWS):
        starts.extend(_other_starts(problem, usual, first, in_doubt))
    if given is not None:
        starts.append(given)

    for x in starts:
        maximum = search.run(x, maxima)
        if maximum is not None and search.vanished(maximum.x):
            in_doubt = True
        elif maximum is not None and maximum.x[-1] >= np.log(LEAST_SCALE):
            maxima.append(maximum)
    if in_doubt and first.converged and not search.vanished(first.x):
        maxima.append(_without_effects(problem))

    best = maxima[0]
    if len(maxima) > 1:
        loglikes = [_comparable_loglike(search, maximum) for maximum in maxima]
        if max(loglikes) > loglikes[0] + (1e-6 if problem.q == 1 else _CLEAR_LEAD):
            best = maxima[int(np.argmax(loglikes))]
    return best


def _comparable_loglike(search: LocalSearch, maximum: Maximum) -> float:
    """Return a log-likelihood that can be compared: a search profits a little from the errors of its rule."""
    problem = search.problem
    if problem.q == 1 or search.vanished(maximum.x):
        return maximum.loglike
    point = problem.point(maximum.x)
    problem.integrals.adapt(point)
    return problem.integrals.total(point, maximum.level + 1)[0]


def _other_starts(
    problem: StandardProblem, usual: FloatArray, first: Maximum, in_doubt: bool
) -> Iterator[FloatArray]:
    identity = np.eye(problem.q)
    if in_doubt:
        params, _, scale = problem.point(usual)
        yield problem.vector(Point(params, 2 * identity, scale))
        params, _, scale = problem.point(_shifted_without_effects(problem, usual)[0].x)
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


def _without_variances(
    problem: StandardProblem, params: FloatArray, scale: float, converged: bool = True
) -> Maximum:
    """Return the fit with these fixed effects and no random ones, whose mean check loss is `scale`."""
    x = problem.vector(Point(params, np.zeros((problem.q, problem.q)), scale))
    return Maximum(x, laplace.profile_loglike(scale, problem.tau, problem.n_rows), converged)


def _without_effects(problem: StandardProblem) -> Maximum:
    """With no effects the maximum is the ordinary quantile regression, a linear programme."""
    sample = problem.sample
    params, converged = np.zeros(0), True
    if problem.p:
        solution = solve_quantile_regression(sample.X, sample.y, problem.tau, problem.row_weights)
        params, converged = solution.params, solution.converged
    losses = laplace.check_loss(sample.y - sample.X @ params, problem.tau)
    return _without_variances(
        problem, params, float(problem.row_weights @ losses) / problem.n_rows, converged
    )


def _shifted_without_effects(problem: StandardProblem, x: FloatArray) -> tuple[Maximum, FloatArray]:
    """Drop the effects, and shift the fit to the quantile of its residuals; also return its score."""
    sample, params, weights = problem.sample, x[: problem.p], problem.row_weights
    shift = rough_quantile(sample.y - sample.X @ params, weights, problem.tau)
    params = params + shift * problem.standard.constant
    residuals = sample.y - sample.X @ params
    signs = weights * (problem.tau - (residuals < 0))
    return _without_variances(problem, params, float(signs @ residuals) / problem.n_rows), signs @ sample.X


def _has_wild_row(problem: StandardProblem) -> bool:
    """Tell whether one row is so far out that either the scale or the effects might be spent on it."""
    # The response has unit variance, so this row holds 2% of the sum of squares.
    return bool(np.abs(problem.sample.y).max() > max(5.0, np.sqrt(0.02 * problem.n_rows)))


def _effects_in_doubt(problem: StandardProblem, maximum: Maximum) -> bool:
    """Tell, without solving it, whether the ordinary quantile regression could come near the maximum."""
    (shifted, score), tau = _shifted_without_effects(problem, maximum.x), problem.tau
    # Refitting gains about half the score statistic; ten times that is allowed for.
    statistic = score @ score / (problem.n_rows * tau * (1 - tau))
    return maximum.loglike - shifted.loglike < 25 + 2 * problem.p + 5 * statistic
