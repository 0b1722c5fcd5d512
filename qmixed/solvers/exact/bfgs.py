"""A BFGS search that keeps its curvature between calls and copes with kinks.

SciPy's line search demands a small slope, which a kink never offers, and judges convergence by the size of
the gradient. This one asks only for the weak Wolfe conditions, under which BFGS also converges on piecewise
smooth functions (Lewis and Overton 2013, Mathematical Programming 141, 135-163), and it stops by the
predicted gain, which no change of units alters.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qmixed.records import FloatArray

Objective = Callable[[FloatArray], tuple[float, FloatArray]]
_MAX_TRIALS = 40


class Bfgs:
    """The state of a minimisation: the point `x`, its `value`, and the `inverse_hessian`.

    Parameters
    ----------
    x : ndarray, shape (k,)
    hessian : callable
        Gives a positive definite guess at the Hessian at a point, to start and to restart from.
    longest_step : callable
        Gives the largest multiple of a direction that may be added to a point.
    noise : float
        Differences in value below this are rounding, so slopes decide instead.
    """

    def __init__(
        self,
        x: FloatArray,
        hessian: Callable[[FloatArray], FloatArray],
        longest_step: Callable[[FloatArray, FloatArray], float],
        noise: float,
    ) -> None:
        self.x, self.value = x, np.inf
        self._hessian, self._longest_step, self._noise = hessian, longest_step, noise
        self.iterations = self.evaluations = 0
        self.restart()

    def restart(self) -> None:
        """Drop the curvature learned so far."""
        self.inverse_hessian = np.linalg.inv(self._hessian(self.x))

    def minimise(
        self, objective: Objective, tolerance: float, max_iterations: int, leave: Callable[[FloatArray], bool]
    ) -> float:
        """Descend until the predicted gain is below `tolerance` or no step helps; return the gain made.

        It also stops if `leave(x)` holds, or `iterations`, counted over all calls, reaches `max_iterations`.
        """
        self.value, gradient = objective(self.x)
        self.evaluations += 1
        first_value, value_at_restart = self.value, np.inf
        while self.iterations < max_iterations and not leave(self.x):
            direction = -self.inverse_hessian @ gradient
            slope = float(gradient @ direction)
            if 0 <= -slope < 2 * tolerance:
                break
            found = self._line_search(objective, direction, slope) if slope < 0 else None
            self.iterations += 1
            if found is None:
                if self.value > value_at_restart - max(tolerance, 100 * self._noise):
                    break
                value_at_restart = self.value
                self.restart()
                continue
            step, self.value, new_gradient = found
            self._learn(step * direction, new_gradient - gradient, -step * step * slope)
            self.x, gradient = self.x + step * direction, new_gradient
        return first_value - self.value

    def _line_search(
        self, objective: Objective, direction: FloatArray, slope: float
    ) -> tuple[float, float, FloatArray] | None:
        longest = self._longest_step(self.x, direction)
        low, low_slope, high, step = 0.0, slope, np.inf, min(1.0, longest)
        best = None
        for _ in range(_MAX_TRIALS):
            value, gradient = objective(self.x + step * direction)
            self.evaluations += 1
            new_slope = float(gradient @ direction)
            fell = value < self.value + 1e-4 * step * slope - self._noise
            level = value <= self.value + self._noise and new_slope < -0.8 * slope
            if not (np.isfinite(new_slope) and (fell or level)):
                high = step
            elif new_slope > 0.9 * slope or step >= longest:
                return step, value, gradient
            else:
                low, low_slope = step, new_slope
                best = (step, value, gradient) if fell else best
            if high == np.inf:
                step = min(4 * step, longest)
            elif high == step and new_slope > 0:
                step = low + (high - low) * min(max(low_slope / (low_slope - new_slope), 0.1), 0.5)
            else:
                step = (low + high) / 2
            if -slope * (high - low) < 0.01 * self._noise:
                break
        return best

    def _learn(self, move: FloatArray, change: FloatArray, expected: float) -> None:
        curvature = move @ change
        if curvature > 1e-3 * expected:
            projector = np.eye(len(move)) - np.outer(move, change) / curvature
            self.inverse_hessian = (
                projector @ self.inverse_hessian @ projector.T + np.outer(move, move) / curvature
            )
