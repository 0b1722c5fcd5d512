"""Damped Gauss-Newton searches under the smoothed check loss, for the fixed effects and for the modes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qmixed import threads
from qmixed.exceptions import EstimationError
from qmixed.kernels.smoothed_newton import solve_blocks
from qmixed.laplace import check_loss
from qmixed.records import FloatArray, IntArray, Sample
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, balanced_inverse, per_row
from qmixed.solvers.smoothed_loss import smoothed_loss

_LEAST_DAMPING = 1e-12


@dataclass
class Descent:
    """Minimises ``sum(weights * loss(residuals(x))) + prior |x|^2 / 2`` in each block of rows.

    A step solves the linearised problem exactly, with a Levenberg-Marquardt ridge. One that does not lower
    the objective, or that overflows, is rejected and raises the ridge of its block.

    Attributes
    ----------
    residuals_at, jacobian_at : callable
        From the points, shape (m, k), to the residuals (n,) and the derivatives of the curve (n, k).
    offsets : ndarray, shape (m + 1,)
    weights : ndarray, shape (n,)
    points : ndarray, shape (m, k)
    prior : float
        If zero, the ridge of a block follows the longest that each of its columns has been.
    unsettled : ndarray of bool, shape (m,)
        The blocks that still expected a gain when `run` last ended.
    """

    residuals_at: Callable[[FloatArray], FloatArray]
    jacobian_at: Callable[[FloatArray], FloatArray]
    offsets: IntArray
    weights: FloatArray
    points: FloatArray
    prior: float
    tau: float

    def __post_init__(self) -> None:
        self.residuals = self.residuals_at(self.points)
        if not np.isfinite(self.residuals).all():
            raise EstimationError("The curve is not finite at the starting values.")
        self.steps = 0
        self._sizes = np.diff(self.offsets)
        self._damping = np.full(len(self.points), 1e-4)
        self._lengths = np.zeros(self.points.shape)
        self.unsettled = np.ones(len(self.points), bool)
        self._design: FloatArray | None = None
        # Fewer Newton steps per call on a large block, so that Ctrl-C is not kept waiting.
        self._newton_steps = int(np.clip(3e7 / (self._sizes.max() * self.points.shape[1]), 8, 200))

    def _sums(self, values: FloatArray | float) -> FloatArray:
        return np.add.reduceat(self.weights * values, self.offsets[:-1])

    def objective(self, residuals: FloatArray, points: FloatArray, omega: float) -> FloatArray:
        """Return the objective of each block."""
        losses = self._sums(smoothed_loss(residuals, self.tau, omega))
        return losses + self.prior / 2 * (points * points).sum(axis=1) if self.prior else losses

    def _linearise(self) -> tuple[FloatArray, FloatArray]:
        """Return the design, and the length that each of its columns was divided by."""
        if self._design is None:
            design = self.jacobian_at(self.points)
            self._divisors = np.ones(1)
            if not self.prior:
                squares = np.add.reduceat(self.weights * design.T**2, self.offsets[:-1], axis=1).T
                self._lengths = np.maximum(self._lengths, np.sqrt(squares))
                self._divisors = np.where(self._lengths > 0, self._lengths, 1.0)
                design = design / np.repeat(self._divisors, self._sizes, axis=0)
            self._design = np.ascontiguousarray(design)
        return self._design, self._divisors

    @np.errstate(all="ignore")
    def run(self, omega: float, tolerance: float, max_steps: int, caution: float = 0.0) -> bool:
        """Descend until no block expects to gain more than the share `tolerance`; tell whether that held.

        `caution` is a damping to begin with, for a start that is far off.
        """
        current = self.objective(self.residuals, self.points, omega)
        unit = self.prior or 1 / np.maximum(omega, self._sums(np.abs(self.residuals)) / self._sums(1.0))
        active = self.unsettled = np.ones(len(self.points), bool)
        # Damping left by the kinks of another omega would pass for convergence at this one.
        self._damping = np.minimum(self._damping, 1.0 if self.prior else 1e-4) + caution
        for _ in range(max_steps):
            threads.checkpoint()
            design, divisors = self._linearise()
            ridges = self.prior + unit * self._damping
            linear = self.residuals.copy()
            moves = solve_blocks(
                design,
                linear,
                self.weights,
                self.offsets,
                -self.prior / ridges[:, None] * self.points,
                ridges * active,
                self.tau,
                omega,
                self._newton_steps,
            )
            trial = self.points + moves / divisors
            expected = current - self.objective(linear, trial, omega)
            active &= expected > tolerance * current
            if not active.any():
                return True
            self.steps += 1
            residuals = self.residuals_at(trial)
            reached = self.objective(residuals, trial, omega)
            gain = (current - reached) / expected
            better = active & (gain > 1e-3)
            factors = np.where(gain > 0.6, 0.2, np.where(gain > 0.25, 1.0, np.where(better, 3.0, 10.0)))
            self._damping = np.maximum(self._damping * np.where(active, factors, 1.0), _LEAST_DAMPING)
            if better.any():
                self.points = np.where(better[:, None], trial, self.points)
                self.residuals = np.where(np.repeat(better, self._sizes), residuals, self.residuals)
                current, self._design = np.where(better, reached, current), None
        return False


def coefficient_descent(
    sample: Sample, model: MixedCurve, tau: float, beta: FloatArray, effects: FloatArray | None = None
) -> Descent:
    """Set up the search for the fixed effects, with the random `effects`, shape (m, q), held."""
    spread = None if effects is None else per_row(sample, effects)
    return Descent(
        lambda points: sample.y - model.value(sample.rows, points[0], spread),
        lambda points: model.jacobians(sample.rows, points[0], spread)[0],
        np.array([0, len(sample.y)]),
        sample.row_weights,
        beta[None],
        0.0,
        tau,
    )


def mode_descent(
    sample: Sample,
    model: MixedCurve,
    tau: float,
    beta: FloatArray,
    root: FloatArray,
    scale: float,
    near: FloatArray,
) -> Descent:
    """Set up the search for each group's v, whose effects are ``root @ v``, from the effects `near`."""

    def residuals_at(points: FloatArray) -> FloatArray:
        return sample.y - model.value(sample.rows, beta, per_row(sample, points @ root.T))

    def jacobian_at(points: FloatArray) -> FloatArray:
        return model.jacobians(sample.rows, beta, per_row(sample, points @ root.T))[1] @ root

    guess = near @ balanced_inverse(root @ root.T) @ root
    return group_descent(sample, residuals_at, jacobian_at, tau, scale, guess)


def group_descent(
    sample: Sample,
    residuals_at: Callable[[FloatArray], FloatArray],
    jacobian_at: Callable[[FloatArray], FloatArray],
    tau: float,
    scale: float,
    guess: FloatArray,
) -> Descent:
    """Set up the search for the v that minimise ``loss(v) / scale + |v|^2 / 2`` in each group.

    A group starts from its row of `guess`, shape (m, q), or from zero if that is better.
    """
    with np.errstate(all="ignore"):
        from_guess, from_zero = (
            sample.group_sums(check_loss(residuals_at(points), tau)) / scale + (points**2).sum(axis=1) / 2
            for points in (guess, 0 * guess)
        )
    points = np.where(((from_guess < from_zero) | np.isnan(from_zero))[:, None], guess, 0.0)
    return Descent(
        residuals_at, jacobian_at, sample.group_offsets, np.ones(len(sample.y)), points, scale, tau
    )


def least_omega(y: FloatArray, residuals: FloatArray) -> float:
    """Return an omega at which the smoothing no longer matters, but which rounding does not swamp."""
    sizes = np.abs(residuals)
    return float(max(1e-10 * (np.median(sizes) or sizes.mean()), 1e-13 * np.abs(y).mean(), 1e-300))
