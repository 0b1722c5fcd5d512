"""Modes and variances of an additive mixed model under the smoothed check loss of `smoothed_loss`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmixed.kernels.additive import best_step
from qmixed.records import FloatArray
from qmixed.solvers.normal.equations import Equations, Modes, Problem, Variances
from qmixed.solvers.normal.search import Solution, fit_normal, solve_normal
from qmixed.solvers.smoothed_loss import smoothed_curvature, smoothed_score

_NEWTON_STEPS = 50
# Stands in for the curvature where the loss is linear at every residual of a group or a level.
_DAMPING = 1e-3
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Smoothing:
    """A check loss made quadratic from ``location + (tau - 1) omega`` to ``location + tau omega``.

    `share` is the share of residuals expected inside, so that ``share / omega`` is the mean curvature.
    """

    tau: float
    omega: float
    share: float
    location: float = 0.0

    @classmethod
    def centred(cls, tau: float, omega: float, share: float) -> Smoothing:
        """Centre the quadratic part on zero, which gives the check loss averaged over a uniform kernel."""
        return cls(tau, omega, share, (0.5 - tau) * omega)

    @property
    def low(self) -> float:
        return (self.tau - 1) * self.omega

    @property
    def high(self) -> float:
        return self.tau * self.omega

    def covers(self, residuals: FloatArray) -> FloatArray:
        """Return 1 for the residuals where the loss is quadratic, and 0 for the others."""
        return np.sign(smoothed_curvature(residuals - self.location, self.tau, self.omega))

    def working_errors(self, residuals: FloatArray) -> FloatArray:
        """Return the derivative of the loss divided by its mean curvature: errors that act as normal ones."""
        return smoothed_score(residuals - self.location, self.tau, self.omega) * (self.omega / self.share)


@dataclass(frozen=True)
class Rounds:
    """A `limit` on the rounds of each stage, and a callable to mark each."""

    limit: int
    tick: Callable[[], None]


@dataclass(frozen=True)
class LossFit:
    """Modes with their `residuals`, shape (n,), and the normal model whose variances they were found at."""

    modes: Modes
    residuals: FloatArray
    smoothing: Smoothing
    working: Solution
    rounds: int
    converged: bool


def find_modes(
    problem: Problem,
    y: FloatArray,
    smoothing: Smoothing,
    variances: Variances,
    modes: Modes,
    tolerance: float,
) -> tuple[Modes, FloatArray]:
    """Minimise the loss over its mean curvature plus half the penalty, from `modes`; also return residuals.

    Newton's method with an exact line search; it ends when a step gains less than `tolerance`.
    """
    residuals = y - problem.fitted(modes.coefficients, modes.effects)
    share = smoothing.share
    for _ in range(_NEWTON_STEPS):
        inside = smoothing.covers(residuals)
        if share > 0.5:
            gram = problem.gram_at(1 - inside).blend(-1 / share, problem.gram, 1 / share + _DAMPING)
        else:
            gram = problem.gram_at(inside).blend(1 / share, problem.gram, _DAMPING)
        errors = smoothing.working_errors(residuals)
        target = problem.response(errors + (inside / share + _DAMPING) * (y - residuals))
        goal = Equations(problem, variances, gram).solve(target)[0]
        change = problem.fitted(goal.coefficients - modes.coefficients, goal.effects - modes.effects)
        spherical_change = goal.spherical - modes.spherical
        slope = float(modes.spherical @ spherical_change)
        gain = (problem.copies * errors) @ change - slope
        if abs(gain) < _ROUNDING * (modes.spherical @ modes.spherical + problem.n_rows * smoothing.omega**2):
            # The line search would follow rounding error, while the Newton step is still accurate.
            return goal, residuals - change
        if not gain > 0:
            break
        step = best_step(
            residuals - smoothing.location,
            change,
            problem.copies / share,
            smoothing.low,
            smoothing.high,
            slope,
            float(spherical_change @ spherical_change),
        )
        modes = modes.toward(goal, step)
        residuals -= step * change
        if gain * max(step, 1) < tolerance:
            break
    return modes, residuals


def fit_loss(
    problem: Problem,
    y: FloatArray,
    residuals: FloatArray,
    smoothing: Smoothing,
    variances: Variances,
    retune: Callable[[LossFit], Smoothing],
    rounds: Rounds,
) -> LossFit:
    """Find the modes and choose the variances in turn, until neither moves.

    Around the current fit, the Laplace approximation of the likelihood is that of a normal model for the
    fitted values plus `Smoothing.working_errors` (the pseudo-data of Oh, Nychka and Lee 2007), whose
    restricted likelihood gives the variances. Its dispersion is estimated, not taken from the asymmetric
    Laplace distribution, which overstates what the data say about a tail quantile and would undersmooth.

    Parameters
    ----------
    y, residuals : ndarray, shape (n,)
        The response, and its residuals from a first guess.
    retune : callable
        Proposes a smoothing for the latest fit. It is followed while that matters, and for a few rounds only,
        since the share inside it moves in jumps that could keep the search going for ever.
    """
    tuning, step, change = True, 1.0, np.zeros(len(y))
    for done in range(1, rounds.limit + 1):
        rounds.tick()
        pseudo_data = y - residuals + smoothing.working_errors(residuals)
        response = problem.response(pseudo_data)
        working = fit_normal(problem, response, variances, 0.05 if done == 1 else 1e-3)
        settled = working.converged
        if step < 1:
            damped = variances.toward(working.variances, step)
            working = solve_normal(problem, response, damped, True)
        variances, previous = working.variances, residuals
        modes, residuals = find_modes(
            problem, y, smoothing, variances, working.modes, 1e-2 * working.dispersion
        )
        change, earlier_change = residuals - previous, change
        fit = LossFit(modes, residuals, smoothing, working, done, False)
        if tuning:
            proposal = retune(fit)
            drift = max(
                abs(np.log(proposal.omega / smoothing.omega)), abs(np.log(proposal.share / smoothing.share))
            )
            if drift > 0.03 and (done < 4 or (drift > 0.3 and done < 20)):
                smoothing = proposal
                continue
            tuning = False
        elif problem.copies @ (change * earlier_change) < 0:
            # Where few rows have any curvature, its mean is rough, and whole steps can swing for ever.
            step /= 2
        # In squared standard errors, of which the fit's own error has one per degree of freedom.
        moved = problem.copies @ change**2 / working.dispersion
        if done > 1 and settled and moved < 1e-3 * max(degrees_of_freedom(working.equations), 10):
            return LossFit(modes, residuals, smoothing, working, done, True)
    return fit


def degrees_of_freedom(equations: Equations) -> float:
    """Count the degrees of freedom of coefficients and effects together."""
    problem, total = equations.problem, float(np.trace(equations.influence))
    return total + float(problem.level_copies(0) @ equations.effect_df() if problem.terms else 0)


def interpolates(fit: Solution) -> bool:
    """Tell whether the fit has nearly a degree of freedom for every row."""
    return degrees_of_freedom(fit.equations) > 0.9 * fit.equations.problem.n_rows
