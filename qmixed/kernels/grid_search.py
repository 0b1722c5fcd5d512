"""The searches of Geraci (2014, section 4), written once and run in two ways.

Called as a kernel, `search` is compiled whole, which suits small data. Called as ``search.py_func``, the same
code spreads each evaluation over threads and can be interrupted between two of them.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from qmixed import threads
from qmixed.kernels.grid_likelihood import (
    GRADIENT,
    NEW_THETA,
    SAME_THETA,
    Loss,
    Problem,
    Source,
    integrate_packs,
    pack_groups,
)
from qmixed.kernels.jit import kernel, optimise_for_size
from qmixed.kernels.lanes import WIDTH, aligned_zeros
from qmixed.records import FloatArray

_EPS = float(np.finfo(float).eps)
SCALE_TOLERANCE = _EPS**0.25
_GOLDEN = (3 - 5**0.5) / 2
_FIRST_PACK = cast(int, np.int64(0))  # Not a literal, for which numba would compile the likelihood again.
_BLOCK_WORK = 100_000  # Packed rows times nodes that are worth a thread.

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


class GradientSettings(NamedTuple):
    """The options of a round of `gs`; see `LQMMControl`."""

    max_trials: int
    step: float
    contraction: float
    expansion: float
    reset_step: bool
    check_theta: bool
    tolerance: float
    theta_tolerance: float


class SimplexSettings(NamedTuple):
    """The options of a round of `df`.

    Its tolerance is relative to the objective plus `offset` per unit of weight.
    """

    max_trials: int
    offset: float


Settings = GradientSettings | SimplexSettings


class Rounds(NamedTuple):
    """The options of the outer loop; the scale is sought up to `reach` times its last value."""

    most: int
    tolerance: float
    reach: float


def integrate(
    problem: Problem, theta: FloatArray, scale: float, loss: Loss, task: int, gradient: FloatArray
) -> tuple[float, float]:
    """Apply `integrate_packs` to all packs."""
    blocks = threads.group_blocks(problem.pack_offsets, _BLOCK_WORK // (len(problem.node_weights) + 8))
    if len(blocks) == 1:
        threads.checkpoint()
        return integrate_packs(problem, *blocks[0], theta, scale, loss, task, gradient)

    def work(first: int, stop: int) -> tuple[float, float, FloatArray]:
        own, part = problem._replace(work=aligned_zeros(len(problem.work))), np.empty_like(theta)
        return (*integrate_packs(own, first, stop, theta, scale, loss, task, part), part)

    values, left_out, parts = zip(*threads.map_blocks(work, blocks), strict=True)
    if task == GRADIENT:
        gradient[:] = sum(parts)
    return sum(values), sum(left_out)


def objective(
    problem: Problem, theta: FloatArray, scale: float, loss: Loss, task: int, gradient: FloatArray
) -> float:
    """Return the negative log-likelihood."""
    return integrate(problem, theta, scale, loss, task, gradient)[0]


def _whole_objective(
    problem: Problem, theta: FloatArray, scale: float, loss: Loss, task: int, gradient: FloatArray
) -> float:
    return integrate_packs(problem, _FIRST_PACK, len(problem.groups), theta, scale, loss, task, gradient)[0]


@overload(objective, strict=False, jit_options=_OPTIONS)
def _compiled_objective(*arguments: types.Type) -> Callable[..., float]:
    return _whole_objective


@register_jitable(**_OPTIONS)
def _scale_step(problem: Problem, theta: FloatArray, highest: float, loss: Loss) -> float:
    """Minimise over the scale on (eps, `highest`) by golden sections and parabolas.

    This is the procedure localmin of Brent (1973), Algorithms for Minimization without Derivatives, with the
    least step of its published Fortran form, FMIN.
    """
    optimise_for_size()
    low, high = _EPS, highest
    best = second = third = low + _GOLDEN * (high - low)
    f_best = f_second = f_third = objective(problem, theta, best, loss, NEW_THETA, theta)
    step = earlier_step = 0.0
    while True:
        middle = (low + high) / 2
        least = _EPS**0.5 * abs(best) + SCALE_TOLERANCE / 3
        if not abs(best - middle) > 2 * least - (high - low) / 2:
            return best
        numerator = denominator = limit = 0.0
        if abs(earlier_step) > least:
            left, right = (best - second) * (f_best - f_third), (best - third) * (f_best - f_second)
            numerator, denominator = (best - third) * right - (best - second) * left, 2 * (right - left)
            numerator, denominator = (-numerator if denominator > 0 else numerator), abs(denominator)
            limit, earlier_step = earlier_step, step
        inside = denominator * (low - best) < numerator < denominator * (high - best)
        if inside and abs(numerator) < abs(0.5 * denominator * limit):
            step = numerator / denominator
            if best + step - low < 2 * least or high - (best + step) < 2 * least:
                step = least if best < middle else -least
        else:
            earlier_step = (high if best < middle else low) - best
            step = _GOLDEN * earlier_step
        trial = best + (step if abs(step) >= least else least if step > 0 else -least)
        f_trial = objective(problem, theta, trial, loss, SAME_THETA, theta)
        if f_trial <= f_best:
            low, high = (low, best) if trial < best else (best, high)
            third, f_third, second, f_second, best, f_best = second, f_second, best, f_best, trial, f_trial
        else:
            low, high = (trial, high) if trial < best else (low, trial)
            if f_trial <= f_second or second == best:
                third, f_third, second, f_second = second, f_second, trial, f_trial
            elif f_trial <= f_third or third == best or third == second:  # noqa: SIM109
                third, f_third = trial, f_trial


def _gradient_round(
    problem: Problem, theta: FloatArray, scale: float, loss: Loss, settings: GradientSettings
) -> tuple[float, int]:
    """Move `theta` downhill at a fixed scale; return the objective and the trials, or -1 at the limit."""
    optimise_for_size()
    gradient, trial = np.empty(len(theta)), np.empty(len(theta))
    value = objective(problem, theta, scale, loss, NEW_THETA, gradient)
    objective(problem, theta, scale, loss, GRADIENT, gradient)
    step = settings.step
    for trials in range(settings.max_trials):
        settled = True
        for i in range(len(theta)):
            trial[i] = theta[i] - step * gradient[i]
            settled = settled and abs(trial[i] - theta[i]) < settings.theta_tolerance
        trial_value = objective(problem, trial, scale, loss, NEW_THETA, gradient)
        if trial_value > value:
            step *= settings.contraction
        elif value - trial_value < settings.tolerance and (settled or not settings.check_theta):
            return value, trials + 1
        else:
            for i in range(len(theta)):
                theta[i] = trial[i]
            value = trial_value
            objective(problem, theta, scale, loss, GRADIENT, gradient)
            step = settings.step if settings.reset_step else step * settings.expansion
    return value, -1


@register_jitable(**_OPTIONS)
def _blend(target: FloatArray, share: float, first: FloatArray, second: FloatArray) -> None:
    optimise_for_size()
    for i in range(len(target)):
        target[i] = share * first[i] + (1 - share) * second[i]


def _simplex_round(
    problem: Problem, theta: FloatArray, scale: float, loss: Loss, settings: SimplexSettings
) -> tuple[float, int]:
    """Move `theta` by Nelder-Mead at a fixed scale; return the objective and the evaluations, or -1.

    This is Algorithm 19 of Nash (1990), Compact Numerical Methods for Computers. He has no limit on the
    evaluations and no step for a start of zeros; those follow the points that R's optim is seen to try.
    """
    optimise_for_size()
    n = len(theta)
    vertices, values = np.empty((n + 1, n)), np.empty(n + 1)
    centroid, trial = np.empty(n), np.empty(n)
    step = 0.0
    for i in range(n):
        step = max(step, 0.1 * abs(theta[i]))
    step = step if step > 0 else 0.1
    for vertex in range(n + 1):
        for i in range(n):
            vertices[vertex, i] = theta[i] + step * (vertex == i + 1)
        values[vertex] = objective(problem, vertices[vertex], scale, loss, NEW_THETA, trial)
    first_value = values[0]
    for pack in range(len(problem.groups)):
        for lane in range(WIDTH):
            first_value += settings.offset * problem.groups[pack, 0, lane]
    tolerance = _EPS**0.5 * (abs(first_value) + _EPS**0.5)
    # Nash counts each first edge at ten times its length, so that an early shrink seldom ends the search.
    evaluations, size, best = n + 1, 10 * n * step, 0
    while True:
        worst = best
        for vertex in range(n + 1):
            best = vertex if values[vertex] < values[best] else best
            worst = vertex if values[vertex] > values[worst] else worst
        f_best, f_worst = values[best], values[worst]
        if f_worst <= f_best + tolerance:
            break
        for i in range(n):
            total = -vertices[worst, i]
            for vertex in range(n + 1):
                total += vertices[vertex, i]
            centroid[i] = total / n
        replaced = vertices[worst]
        _blend(trial, 2.0, centroid, replaced)
        f_reflected = objective(problem, trial, scale, loss, NEW_THETA, trial)
        if f_reflected < f_worst:
            _blend(replaced, 1.0, trial, trial)
            values[worst] = f_reflected
        # Beyond a reflection that beat the best vertex, and otherwise back towards the centroid.
        _blend(trial, 2.0 if f_reflected < f_best else 0.5, replaced, centroid)
        f_trial = objective(problem, trial, scale, loss, NEW_THETA, trial)
        evaluations += 2
        if f_trial < values[worst]:
            _blend(replaced, 1.0, trial, trial)
            values[worst] = f_trial
        elif f_reflected >= f_worst:
            new_size = 0.0
            for vertex in range(n + 1):
                for i in range(n):
                    vertices[vertex, i] = 0.5 * (vertices[vertex, i] - vertices[best, i]) + vertices[best, i]
                    new_size += abs(vertices[vertex, i] - vertices[best, i])
            if not new_size < size:
                break
            size = new_size
            if evaluations <= settings.max_trials:
                for vertex in range(n + 1):
                    if vertex != best:
                        values[vertex] = objective(problem, vertices[vertex], scale, loss, NEW_THETA, trial)
                evaluations += n
                continue
        if evaluations > settings.max_trials:
            break
    _blend(theta, 1.0, vertices[best], vertices[best])
    return values[best], evaluations if evaluations <= settings.max_trials else -1


def _move_theta(
    problem: Problem, theta: FloatArray, scale: float, loss: Loss, settings: Settings
) -> tuple[float, int]:
    if isinstance(settings, GradientSettings):
        return _gradient_round(problem, theta, scale, loss, settings)
    return _simplex_round(problem, theta, scale, loss, settings)


@overload(_move_theta, strict=False, jit_options=_OPTIONS)
def _compiled_move_theta(*arguments: types.Type) -> Callable[..., tuple[float, int]]:
    # Chosen by type, so that only the method in use is compiled.
    return _gradient_round if arguments[-1].instance_class is GradientSettings else _simplex_round


@kernel
def search(
    source: Source,
    weights: FloatArray,
    problem: Problem,
    losses: tuple[Loss, Loss],
    settings: Settings,
    rounds: Rounds,
    thetas: FloatArray,
    outcomes: FloatArray,
) -> None:
    """Fit once for each row of `weights`, shape (fits, m), moving theta at a fixed scale and then the scale.

    `losses` serve those two steps. `thetas`, shape (fits, k), is updated in place. So is `outcomes`, shape
    (fits, 5), whose columns are the scale, its last move, the log-likelihood before that move, the rounds so
    far, and the trials of the last round (-1 if they ran out).
    """
    optimise_for_size()
    for fit in range(len(weights)):
        pack_groups(source, weights[fit], problem)
        theta, outcome = thetas[fit], outcomes[fit]
        for _ in range(rounds.most):
            scale = outcome[0]
            value, trials = _move_theta(problem, theta, scale, losses[0], settings)
            outcome[0] = _scale_step(problem, theta, rounds.reach * scale, losses[1])
            outcome[1], outcome[2], outcome[3], outcome[4] = (
                abs(outcome[0] - scale),
                -value,
                outcome[3] + 1,
                trials,
            )
            if outcome[1] < rounds.tolerance:
                break
