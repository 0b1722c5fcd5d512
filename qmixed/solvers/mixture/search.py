"""Maximising the penalised likelihood, by Newton's method in a trust region."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed.records import FloatArray
from qmixed.solvers.mixture.likelihood import Evaluation, evaluate, gradient_and_hessian
from qmixed.solvers.mixture.penalty import Penalty
from qmixed.solvers.mixture.posterior import NormalGuide, Placement, Rule
from qmixed.solvers.mixture.problem import Problem

# Once a step promises less, the nodes stop following the posterior, so that the equations are smooth.
_NODES_SETTLE = 0.05
# Steps this short, or so many that gain next to nothing, are lost in the error of the integrals.
_SHORTEST_STEP, _PATIENCE = 2e-3, 6
# A gain below this moves no estimate by more than about a third of its standard error.
_IMMATERIAL = 0.05
_LONGEST_LAST_STEP = 0.5


@dataclass(frozen=True)
class Maximum:
    """The end of a search: the likelihood there, and the information of the penalised one."""

    point: Evaluation
    information: FloatArray
    converged: bool
    iterations: int


@dataclass(frozen=True)
class _Point:
    """The penalised log-likelihood. Its derivatives are NaN where the value was not worth them."""

    plain: Evaluation
    value: float
    gradient: FloatArray
    hessian: FloatArray


def _step(slopes: FloatArray, curvatures: FloatArray, radius: float) -> tuple[FloatArray, bool]:
    """Return the best step within about `radius` on the Hessian's axes, and whether it is Newton's."""
    damping = least = max(0.0, 1e-8 - 1.001 * curvatures[0])
    for _ in range(30):
        step = slopes / (curvatures + damping)
        length = np.sqrt(step @ step)
        if length <= 1.1 * radius:
            break
        # Newton's method on the reciprocal of the length (More and Sorensen 1983).
        damping += (length / radius - 1) * length**2 / (step @ (step / (curvatures + damping)))
    return step, damping == least


def maximise(
    problem: Problem,
    guide: NormalGuide,
    rule: Rule,
    start: FloatArray,
    relative: Placement,
    tolerance: float,
    max_iterations: int,
) -> Maximum:
    """Climb from `start` until a step promises less than `tolerance`."""
    layout, penalty = problem.layout, Penalty(problem, guide)

    def visit(theta: FloatArray, relative: Placement, adapt: bool, worth: float = -np.inf) -> _Point:
        plain, posteriors = evaluate(problem, guide, rule, theta, relative, adapt)
        value, gradient, hessian = penalty(theta)
        if plain.value + value < worth:
            return _Point(plain, plain.value + value, np.nan * gradient, np.nan * hessian)
        own = gradient_and_hessian(theta, posteriors)
        return _Point(plain, plain.value + value, own[0] + gradient, own[1] + hessian)

    units = np.ones(layout.size)
    units[layout.fixed] = units[layout.roots] = 1 + 0.3 * np.abs(problem.root(start)).max(initial=0)
    # The integrals are not exact, so values this close say nothing; the gradients then decide.
    noise = 2e-3 * np.sqrt(problem.weights.sum()) * max(problem.Z.shape[1], 0.01) ** 2
    point, radius, adapt, iterations = visit(start, relative, True), 0.7, True, 0
    gains: list[float] = []
    promised_before = 0.0
    while True:
        curvatures, axes = np.linalg.eigh(-point.hessian * np.outer(units, units))
        axes *= units[:, None]
        slopes = point.gradient @ axes
        sizes = np.maximum(np.abs(curvatures), 1e-3)
        remaining = slopes @ (slopes / sizes) / 2
        stalled = radius < _SHORTEST_STEP or (
            len(gains) >= _PATIENCE and radius < 0.2 and sum(gains[-_PATIENCE:]) < noise / 2
        )
        if remaining < tolerance or stalled or iterations == max_iterations:
            break
        step, is_newton = _step(slopes, curvatures, radius)
        promised = step @ (slopes - curvatures * step / 2)
        iterations += 1
        adapt = adapt and not (is_newton and promised < _NODES_SETTLE)
        theta, relative = point.plain.theta + axes @ step, point.plain.relative
        # Newton's steps shrink at least as fast as they have so far, and the last needs no derivatives.
        if is_newton and promised < _LONGEST_LAST_STEP and promised**2 < tolerance * promised_before:
            last = visit(theta, relative, False, np.inf)
            if abs(last.value - point.value - promised) < promised / 2 + noise:
                point, remaining = replace(point, plain=last.plain), promised**2 / promised_before
                break
        trial = visit(theta, relative, adapt, point.value - noise)
        gain, left = trial.value - point.value, trial.gradient @ axes
        # The trapezoid rule on the gradients measures a small gain better than the values do.
        by_gradients = float(step @ (slopes + left)) / 2
        if abs(gain - by_gradients) < noise:
            gain = by_gradients
        length = float(np.sqrt(step @ step))
        if not gain > 0.25 * promised:
            radius = length / 3
        elif gain > 0.6 * promised:
            radius = min(max(radius, 2 * length), 4.0)
        promised_before = promised if is_newton and gain > 0.6 * promised else 0.0
        gains.append(gain if gain > 0 else 0.0)
        if gain > 0 and np.isfinite(trial.hessian).all():
            point = trial
        elif adapt and radius < 0.02:
            # The value to beat may owe something to where its nodes lay.
            point, adapt, radius = visit(point.plain.theta, relative, False), False, 0.3
    converged = remaining < (max(_IMMATERIAL, 10 * noise, tolerance) if stalled else tolerance)
    # The data cannot say less than nothing, so the information is at least the prior's.
    values, axes = np.linalg.eigh((-point.hessian - penalty.precision) * np.outer(units, units))
    axes /= units[:, None]
    information = (axes * np.abs(values)) @ axes.T + penalty.precision
    return Maximum(point.plain, information, bool(converged), iterations)
