"""The quantile step of `glqmm`: smoothed estimating equations, with the predicted effects held fixed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed import threads
from qmixed.exceptions import EstimationError
from qmixed.laplace import weighted_quantile
from qmixed.records import FloatArray, Sample
from qmixed.solvers.least_squares import orthonormaliser
from qmixed.solvers.panel.tweedie_mean import Predictors
from qmixed.solvers.panel.working_correlation import WorkingCorrelation
from qmixed.solvers.poisson import row_offsets

#: A zero has no logarithm. It counts as this share of the smallest positive response.
ZERO_SUBSTITUTE = 0.1
# Ties can drive the bandwidths to zero; they stop at this share of their starting values.
_BANDWIDTH_FLOOR = 0.1
_MAX_HALVINGS = 20
_UNDAMPED_ITERATIONS = 10


@dataclass(frozen=True)
class SmoothedFit:
    """A root of the smoothed equations.

    Attributes
    ----------
    params : ndarray, shape (p,)
    cov : ndarray, shape (p, p)
        Conditional on the mean step.
    correlations : ndarray
        The working correlation at lags 1, 2, ...
    iterations : int
    converged : bool
    floored : bool
        Whether a bandwidth ended at its floor.
    """

    params: FloatArray
    cov: FloatArray
    correlations: FloatArray
    iterations: int
    converged: bool
    floored: bool


class SmoothedEquations:
    """Lu and Fan's (2020) estimating equations for ``Q(tau) = u exp(X b + offset)``, on the log scale.

    They are ``sum_i X_i' diag(a) C_i^-1 psi_i = 0`` with ``psi = tau - 1 + Phi(e / s)``, ``e = log(y / Q)``.
    That is the sign score averaged over ``b + Normal(0, Omega)``, the induced smoothing of Brown and Wang
    (2005): ``s = sqrt(x' Omega x)``, where Omega, the covariance of b, is solved for along with it.

    Parameters
    ----------
    sample : Sample
    mean_params : ndarray, shape (p,)
    predictors : Predictors
    tolerance : float
        For the largest change of a log quantile; the bandwidths must settle to ten times this, relatively.
    max_iter : int
    """

    def __init__(
        self, sample: Sample, mean_params: FloatArray, predictors: Predictors, tolerance: float, max_iter: int
    ) -> None:
        self.sample, self.mean_params, self.predictors = sample, mean_params, predictors
        self.tolerance, self.max_iter = tolerance, max_iter
        self.weights = sample.row_weights
        # The unknown is the move away from the mean coefficients, on a basis orthonormal in the weights.
        self.to_params = orthonormaliser(sample.X, self.weights)
        self.basis = sample.X @ self.to_params
        y = np.where(sample.y > 0, sample.y, ZERO_SUBSTITUTE * sample.y[sample.y > 0].min())
        self.errors = np.log(y / predictors.observation) - row_offsets(sample.rows) - sample.X @ mean_params
        centred = self.errors - np.average(self.errors, weights=self.weights)
        self.variance = float(np.average(centred**2, weights=self.weights))
        if not self.variance > 1e-20:
            raise EstimationError(
                "The mean model fits the response exactly, which leaves no quantiles to fit."
            )

    def solve(
        self,
        tau: float,
        correlation: WorkingCorrelation,
        density: FloatArray | None = None,
        start: FloatArray | None = None,
    ) -> SmoothedFit:
        """Find the root by Newton's method; `density`, shape (n,), is a, and `start` a value of b."""
        from scipy.special import ndtr

        basis, weights = self.basis, self.weights
        design = basis if density is None else basis * density[:, None]
        if start is None:
            shift = weighted_quantile(self.errors, weights, tau) * (weights @ basis)
        else:
            shift = np.linalg.solve(self.to_params, start - self.mean_params).astype(float)
        omega = self.variance * np.eye(len(shift))
        bandwidths = np.maximum(_bandwidths(basis, omega), 1e-150)
        floor = _BANDWIDTH_FLOOR * bandwidths

        # The ridge matters only in a direction where no row is within reach of its bandwidth.
        ridge = 1e-8 / np.sqrt(self.variance) * np.eye(len(shift))
        rho, last_step = correlation.estimate(0 * weights), 0 * shift
        relaxation, converged, iteration = 1.0, False, 0
        while not converged and iteration < self.max_iter:
            threads.checkpoint()
            iteration += 1
            z = (self.errors - basis @ shift) / bandwidths
            scores = tau - 1 + ndtr(z)
            slopes = np.exp(-0.5 * np.minimum(np.abs(z), 40) ** 2) / (np.sqrt(2 * np.pi) * bandwidths)
            rho = rho + relaxation * (correlation.estimate(scores) - rho)
            instruments = correlation.solve(rho, design)
            weighted = instruments.T * weights
            inverse = np.linalg.inv((weighted * slopes) @ basis + ridge)

            step = inverse @ (weighted @ scores)
            largest, length = np.abs(basis @ step).max(), step @ step
            step /= max(largest, 1)
            for _ in range(_MAX_HALVINGS):
                trial = tau - 1 + ndtr((self.errors - basis @ (shift + step)) / bandwidths)
                remaining = inverse @ (weighted @ trial)
                if remaining @ remaining <= length:
                    break
                step /= 2
            shift = shift + step

            # Where few rows lie near the quantile, b, Omega and the correlation can chase each other in a
            # cycle. Slowing the last two ends it, and leaves the root where it is.
            if iteration > _UNDAMPED_ITERATIONS and step @ last_step < -0.5 * (last_step @ last_step):
                relaxation = max(0.7 * relaxation, 0.1)
            else:
                relaxation = min(1.05 * relaxation, 1.0)
            last_step = step
            update = inverse @ self._score_covariance(instruments, scores, slopes) @ inverse.T
            omega = omega + relaxation / 2 * (update - omega)
            previous, bandwidths = bandwidths, np.maximum(_bandwidths(basis, omega), floor)
            drift = np.abs(bandwidths / previous - 1).max() / relaxation
            converged = largest < self.tolerance and drift < 10 * self.tolerance

        return SmoothedFit(
            self.mean_params + self.to_params @ shift,
            self.to_params @ omega @ self.to_params.T,
            correlation.by_lag(rho),
            iteration,
            bool(converged),
            bool(((bandwidths == floor) & basis.any(axis=1)).any()),
        )

    def _score_covariance(
        self, instruments: FloatArray, scores: FloatArray, slopes: FloatArray
    ) -> FloatArray:
        """Return the covariance of the equations: from the scores, and from errors in predicted effects."""
        sample, predictors = self.sample, self.predictors
        totals = sample.group_sums(instruments * scores[:, None])
        effect_slopes = instruments * (slopes / predictors.observation)[:, None]
        carried = sample.group_sums(effect_slopes * predictors.carried[:, None])
        return (
            (totals.T * sample.group_weights) @ totals
            + (carried.T * (sample.group_weights * predictors.subject_error)) @ carried
            + (effect_slopes.T * (self.weights * predictors.own_error)) @ effect_slopes
        )


def _bandwidths(basis: FloatArray, omega: FloatArray) -> FloatArray:
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", basis @ omega, basis), 0))
