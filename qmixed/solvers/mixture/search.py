"""Maximising the penalised likelihood, by Newton's method in a trust region."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed.records import FloatArray
from qmixed.solvers.mixture.likelihood import Evaluation, evaluate
from qmixed.solvers.mixture.penalty import Penalty
from qmixed.solvers.mixture.posterior import NormalGuide, Placement, Rule
from qmixed.solvers.mixture.problem import Problem

# Once a step promises less, the nodes stop following the posterior, so that the equations are smooth.
_NODES_SETTLE = 0.05
# Steps this short, or so many that gain next to nothing, are lost in the error of the integrals.
_SHORTEST_STEP, _PATIENCE = 2e-3, 6
# A gain below this moves no estimate by more than about a third of its standard error.
_IMMATERIAL = 0.05


@dataclass(frozen=True)
class Maximum:
    """The end of a search: the penalised `point`, the plain log-likelihood, and the information."""

    point: Evaluation
    loglik: float
    information: FloatArray
    converged: bool
    iterations: int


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
    pilot: FloatArray | None = None,
) -> Maximum:
    """Climb from `start` until a step promises less than `tolerance`."""
    layout, penalty = problem.layout, Penalty(problem, guide, pilot)

    def penalised(theta: FloatArray, relative: Placement, adapt: bool) -> Evaluation:
        plain = evaluate(problem, guide, rule, theta, relative, adapt)
        value, gradient, hessian = penalty(theta)
        return replace(
            plain,
            value=plain.value + value,
            gradient=plain.gradient + gradient,
            hessian=plain.hessian + hessian,
        )

    units = np.ones(layout.size)
    units[layout.fixed] = units[layout.roots] = 1 + 0.3 * np.abs(problem.root(start)).max(initial=0)
    # The integrals are not exact, so values this close say nothing; the gradients then decide.
    noise = 2e-3 * np.sqrt(problem.weights.sum()) * max(problem.Z.shape[1], 0.01) ** 2
    point, radius, adapt, iterations = penalised(start, relative, True), 0.7, True, 0
    gains: list[float] = []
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
        trial = penalised(point.theta + axes @ step, point.relative, adapt)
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
        gains.append(gain if gain > 0 else 0.0)
        if gain > 0 and np.isfinite(trial.hessian).all():
            point = trial
        elif adapt and radius < 0.02:
            # The value to beat may owe something to where its nodes lay.
            point, adapt, radius = penalised(point.theta, point.relative, False), False, 0.3
    converged = remaining < (max(_IMMATERIAL, 10 * noise, tolerance) if stalled else tolerance)
    # The data cannot say less than nothing, so the information is at least the prior's.
    values, axes = np.linalg.eigh((-point.hessian - penalty.precision) * np.outer(units, units))
    axes /= units[:, None]
    information = (axes * np.abs(values)) @ axes.T + penalty.precision
    return Maximum(point, float(problem.weights @ point.logliks), information, bool(converged), iterations)
