"""Modes and variances of an additive mixed model under a smoothed check loss.

The loss is Geraci's kappa: quadratic for residuals between ``(tau - 1) omega`` and ``tau omega``, linear
outside. Its derivative is therefore the residual clipped to that zone, divided by omega.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmixed.kernels.additive import best_step
from qmixed.records import FloatArray
from qmixed.solvers.additive.bordered import Equations, Modes, Problem, Response, Variances
from qmixed.solvers.additive.normal import NormalFit, fit_normal, solve_normal

_NEWTON_STEPS = 50
# Stands in for the curvature where no residual of a group or a level is inside the zone.
_DAMPING = 1e-3
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Zone:
    """Where the loss is quadratic: from ``location + (tau - 1) omega`` to ``location + tau omega``.

    `share` is the share of residuals expected inside, so that ``share / omega`` is the mean curvature.
    """

    tau: float
    omega: float
    share: float
    location: float = 0.0

    @classmethod
    def centred(cls, tau: float, omega: float, share: float) -> Zone:
        """Centre the zone on zero: the loss is then the check loss averaged over a uniform kernel."""
        return cls(tau, omega, share, (0.5 - tau) * omega)

    @property
    def low(self) -> float:
        return (self.tau - 1) * self.omega

    @property
    def high(self) -> float:
        return self.tau * self.omega

    def holds(self, residuals: FloatArray) -> np.ndarray:
        """Tell which residuals are inside."""
        return (residuals > self.location + self.low) & (residuals < self.location + self.high)

    def working_errors(self, residuals: FloatArray) -> FloatArray:
        """Return the derivative of the loss divided by its mean curvature: errors that act as normal ones."""
        return np.minimum(np.maximum(residuals - self.location, self.low), self.high) / self.share


@dataclass(frozen=True)
class LossFit:
    """Modes with their `residuals`, shape (n,), and the normal model whose variances they were found at."""

    modes: Modes
    residuals: FloatArray
    zone: Zone
    working: NormalFit
    rounds: int
    converged: bool


def find_modes(
    problem: Problem, y: FloatArray, zone: Zone, variances: Variances, modes: Modes, tolerance: float
) -> tuple[Modes, FloatArray]:
    """Minimise the loss over its mean curvature plus ``|white|^2 / 2``, from `modes`; also return residuals.

    Newton's method with an exact line search; it ends when a step gains less than `tolerance`.
    """
    residuals = y - problem.fitted(modes.coefficients, modes.effects)
    weights = problem.row_weights / zone.share
    for _ in range(_NEWTON_STEPS):
        inside = zone.holds(residuals)
        if zone.share > 0.5:
            gram = problem.gram_of(~inside).blend(-1 / zone.share, problem.gram, 1 / zone.share + _DAMPING)
        else:
            gram = problem.gram_of(inside).blend(1 / zone.share, problem.gram, _DAMPING)
        errors = zone.working_errors(residuals)
        descent = problem.response(errors)
        weighted_effects = modes.effects * problem.weights[:, None]
        target = Response(
            descent.Cy + gram.CC @ modes.coefficients + np.einsum("ma,map->p", weighted_effects, gram.ZC),
            descent.Zy + gram.ZC @ modes.coefficients + np.einsum("mab,mb->ma", gram.ZZ, modes.effects),
            0.0,
        )
        goal = Equations(problem, gram, variances).solve(target)[0]
        change = problem.fitted(goal.coefficients - modes.coefficients, goal.effects - modes.effects)
        white_change = goal.white - modes.white
        slope = float(modes.white @ white_change)
        gain = (problem.row_weights * errors) @ change - slope
        if abs(gain) < _ROUNDING * (modes.white @ modes.white + problem.n_rows * zone.omega**2):
            # The line search would follow rounding error, while the Newton step is still accurate.
            return goal, residuals - change
        if not gain > 0:
            break
        step = best_step(
            residuals - zone.location,
            change,
            weights,
            zone.low,
            zone.high,
            slope,
            float(white_change @ white_change),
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
    zone: Zone,
    variances: Variances,
    retune: Callable[[LossFit], Zone],
    max_rounds: int,
    tick: Callable[[], None],
) -> LossFit:
    """Find the modes and choose the variances in turn, until neither moves.

    Around the current fit, the Laplace approximation of the likelihood is that of a normal model for the
    fitted values plus `Zone.working_errors` (the pseudo-data of Oh, Nychka and Lee 2007), whose restricted
    likelihood gives the variances. Its dispersion is estimated, not taken from the asymmetric Laplace law,
    which overstates what the data say about a tail quantile several times over and would undersmooth.

    Parameters
    ----------
    y, residuals : ndarray, shape (n,)
        The response, and its residuals from a first guess.
    retune : callable
        Proposes a zone for the latest fit. It is followed while that matters, and for a few rounds only,
        since the share inside a zone moves in jumps that could keep the search going for ever.
    tick : callable
        Called once per round.
    """
    tuning, step, change = True, 1.0, np.zeros(len(y))
    for rounds in range(1, max_rounds + 1):
        tick()
        pseudo_data = y - residuals + zone.working_errors(residuals)
        response = problem.response(pseudo_data)
        working, settled = fit_normal(problem, response, variances, 0.05 if rounds == 1 else 1e-3)
        if step < 1:
            damped = variances.toward(working.variances, step)
            working = solve_normal(Equations(problem, problem.gram, damped), response)
        variances, previous = working.variances, residuals
        modes, residuals = find_modes(problem, y, zone, variances, working.modes, 1e-2 * working.dispersion)
        change, earlier_change = residuals - previous, change
        fit = LossFit(modes, residuals, zone, working, rounds, False)
        if tuning:
            proposal = retune(fit)
            drift = max(abs(np.log(proposal.omega / zone.omega)), abs(np.log(proposal.share / zone.share)))
            if drift > 0.03 and (rounds < 4 or (drift > 0.3 and rounds < 20)):
                zone = proposal
                continue
            tuning = False
        elif problem.row_weights @ (change * earlier_change) < 0:
            # With few rows in the zone, the mean curvature is rough and whole steps can swing for ever.
            step /= 2
        # In squared standard errors, of which the fit's own error has one per degree of freedom.
        moved = problem.row_weights @ change**2 / working.dispersion
        if rounds > 1 and settled and moved < 1e-3 * max(degrees_of_freedom(working.equations), 10):
            return LossFit(modes, residuals, zone, working, rounds, True)
    return fit


def degrees_of_freedom(equations: Equations) -> float:
    """Count the degrees of freedom of coefficients and effects together."""
    return float(np.trace(equations.influence) + equations.problem.weights @ equations.effect_df)


def interpolates(fit: NormalFit) -> bool:
    """Tell whether the fit has nearly a degree of freedom for every row."""
    return degrees_of_freedom(fit.equations) > 0.9 * fit.equations.problem.n_rows
