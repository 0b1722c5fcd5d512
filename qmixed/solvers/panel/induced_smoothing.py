"""The quantile step of `glqmm`: smoothed estimating equations, with the predicted effects held fixed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from qmixed import threads
from qmixed.exceptions import EstimationError
from qmixed.kernels.level_products import level_products
from qmixed.records import FloatArray, IntArray, Sample
from qmixed.solvers.panel.tweedie_mean import Predictors
from qmixed.solvers.panel.working_correlation import WorkingCorrelation
from qmixed.solvers.poisson import row_offsets

#: A zero has no logarithm. It counts as this share of the smallest positive response.
ZERO_SUBSTITUTE = 0.1
# Ties can drive the bandwidths to zero; they stop at this share of their starting values.
_BANDWIDTH_FLOOR = 0.1
_MAX_HALVINGS = 20
_UNDAMPED_ITERATIONS = 10
# A share of rows below the fit is clearly wrong at this many standard errors overall, or at this many in the
# root mean square over the columns of X.
_CLEAR_OVERALL, _CLEAR_ANYWHERE = 2.0, 1.5
# It matters beyond the chance error of independent rows, kept between these multiples of a sign's standard
# deviation: 1.5 and 4 points at the median.
_MATERIAL = (0.03, 0.08)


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


class _Live(NamedTuple):
    """What stays the same during the search, for the fits that are still going on."""

    fits: IntArray
    tau: FloatArray
    weights: FloatArray
    basis: FloatArray
    design: FloatArray
    floor: FloatArray


def row_quantiles(values: FloatArray, weights: FloatArray, taus: FloatArray) -> FloatArray:
    """Return the `laplace.weighted_quantile` of each row of `values`, shape (fits, n), at its own tau."""
    order, fits = np.argsort(values, axis=1), np.arange(len(values))
    reached = np.cumsum(weights[fits[:, None], order], axis=1)
    return values[fits, order[fits, (reached < taus[:, None] * reached[:, -1:]).sum(axis=1)]]


def _apply(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return (matrices @ vectors[..., None])[..., 0]


class SmoothedEquations:
    """Lu and Fan's (2020) estimating equations for ``Q(tau) = u exp(X b + offset)``, on the log scale.

    They are ``sum_i X_i' diag(a) C_i^-1 psi_i = 0`` with ``psi = tau - 1 + Phi(e / s)``, ``e = log(y / Q)``.
    That is the sign score averaged over ``b + Normal(0, Omega)``, the induced smoothing of Brown and Wang
    (2005): ``s = sqrt(x' Omega x)``, where Omega, the covariance of b, is solved for along with it.

    The first axis of every array counts fits, so that one pass serves many resamples of a small sample.

    Parameters
    ----------
    sample : Sample
    weights : ndarray, shape (fits, m)
        Of the subjects; zero leaves one out.
    mean_params : ndarray, shape (fits, p)
    predictors : Predictors
    tolerance : float
        For the largest change of a log quantile; the bandwidths must settle to ten times this, relatively.
    max_iter : int
    """

    def __init__(
        self,
        sample: Sample,
        weights: FloatArray,
        mean_params: FloatArray,
        predictors: Predictors,
        tolerance: float,
        max_iter: int,
    ) -> None:
        self.sample, self.mean_params, self.predictors = sample, mean_params, predictors
        self.tolerance, self.max_iter, self.subject_weights = tolerance, max_iter, weights
        self.weights = by_row = weights.repeat(sample.group_sizes, axis=1)
        self.totals = by_row.sum(axis=1)
        # The unknown is the move away from the mean coefficients, on a basis orthonormal in the weights.
        self.to_params = np.linalg.inv(np.linalg.qr(sample.X * np.sqrt(by_row)[..., None], mode="r"))
        self.basis = sample.X @ self.to_params * (by_row > 0)[..., None]
        smallest = np.where((sample.y > 0) & (by_row > 0), sample.y, np.inf).min(axis=1, keepdims=True)
        y = np.where(sample.y > 0, sample.y, ZERO_SUBSTITUTE * smallest)
        self.errors = np.log(y / predictors.observation) - row_offsets(sample.rows) - mean_params @ sample.X.T
        centred = self.errors - (np.vecdot(by_row, self.errors) / self.totals)[:, None]
        self.variance = np.vecdot(by_row, centred**2) / self.totals
        if not (self.variance > 1e-20).all():
            raise EstimationError(
                "The mean model fits the response exactly, which leaves no quantiles to fit."
            )
        self._has_own_errors = bool(predictors.own_error.any())
        self._cells = (np.arange(len(weights))[:, None] * sample.n_groups + sample.group_codes).ravel()

    def solve(
        self,
        taus: FloatArray,
        correlation: WorkingCorrelation,
        density: FloatArray | None = None,
        start: FloatArray | None = None,
    ) -> list[SmoothedFit]:
        """Find each fit's root by Newton's method; `density`, (fits, n), is a, and `start` a value of b."""
        from scipy.special import ndtr

        (count, _, p), basis, weights = self.basis.shape, self.basis, self.weights
        if start is None:
            shift = row_quantiles(self.errors, weights, taus)[:, None] * _apply(basis.mT, weights)
        else:
            shift = _apply(np.linalg.inv(self.to_params), start - self.mean_params)
        omega = self.variance[:, None, None] * np.eye(p)
        bandwidths = np.maximum(_bandwidths(basis, omega), 1e-150)
        # A row that is left out has no basis, and so would have no bandwidth.
        bandwidths[weights == 0] = 1
        floor = np.where(weights > 0, _BANDWIDTH_FLOOR, 1) * bandwidths
        design = basis if density is None else basis * density[..., None]
        live = _Live(np.arange(count), taus[:, None], weights, basis, design, floor)

        # The ridge matters only in a direction where no row is within reach of its bandwidth.
        ridge = 1e-8 / np.sqrt(self.variance)[:, None, None] * np.eye(p)
        rho, last_step, relaxation = correlation.estimate(0 * weights, weights), 0 * shift, np.ones(count)
        residuals, found = self.errors - _apply(basis, shift), cast(list[SmoothedFit], [None] * count)
        for iteration in range(1, self.max_iter + 1):
            threads.checkpoint()
            z = residuals / bandwidths
            scores = live.tau - 1 + ndtr(z)
            slopes = np.exp(-0.5 * np.minimum(z * z, 1400)) / (np.sqrt(2 * np.pi) * bandwidths)
            rho = rho + relaxation[:, None] * (correlation.estimate(scores, live.weights) - rho)
            instruments = correlation.solve(rho, live.design, live.weights)
            bread = instruments.mT @ (live.basis * (live.weights * slopes)[..., None])
            inverse = np.linalg.inv(bread + ridge[live.fits])

            step = _apply(inverse, _apply(instruments.mT, live.weights * scores))
            change = _apply(live.basis, step)
            largest, length = np.abs(change).max(axis=1), np.vecdot(step, step)
            sizes, doubtful = 1 / np.maximum(largest, 1), np.ones(len(step), bool)
            for _ in range(_MAX_HALVINGS):
                some = slice(None) if doubtful.all() else np.flatnonzero(doubtful)
                trial = (
                    live.tau[some]
                    - 1
                    + ndtr((residuals[some] - sizes[some, None] * change[some]) / bandwidths[some])
                )
                remaining = _apply(inverse[some], _apply(instruments[some].mT, live.weights[some] * trial))
                doubtful[some] = np.vecdot(remaining, remaining) > length[some]
                if not doubtful.any():
                    break
                sizes[doubtful] /= 2
            step *= sizes[:, None]
            shift, residuals = shift + step, residuals - sizes[:, None] * change

            # Where few rows lie near the quantile, b, Omega and the correlation can chase each other in a
            # cycle. Slowing the last two ends it, and leaves the root where it is.
            reversed_ = np.vecdot(step, last_step) < -0.5 * np.vecdot(last_step, last_step)
            relaxation *= np.where(reversed_ & (iteration > _UNDAMPED_ITERATIONS), 0.7, 1.05)
            relaxation, last_step = relaxation.clip(0.1, 1), step
            update = inverse @ self._score_covariance(live, instruments, scores, slopes) @ inverse.mT
            omega = omega + relaxation[:, None, None] / 2 * (update - omega)
            previous, bandwidths = bandwidths, np.maximum(_bandwidths(live.basis, omega), live.floor)
            drift = np.abs(bandwidths / previous - 1).max(axis=1) / relaxation
            converged = (largest < self.tolerance) & (drift < 10 * self.tolerance)

            done = converged | (iteration == self.max_iter)
            if not done.any():
                continue
            fits, back = live.fits[done], self.to_params[live.fits[done]]
            floored = (
                (bandwidths[done] == live.floor[done])
                & (live.floor[done] > 1e-150)
                & (live.weights[done] > 0)
            ).any(axis=1)
            params, covs = self.mean_params[fits] + _apply(back, shift[done]), back @ omega[done] @ back.mT
            parts = zip(
                fits, params, covs, correlation.by_lag(rho[done]), converged[done], floored, strict=True
            )
            for fit, b, cov, by_lag, settled, at_floor in parts:
                found[fit] = SmoothedFit(b, cov, by_lag, iteration, bool(settled), bool(at_floor))
            if done.all():
                break
            going = np.flatnonzero(~done)
            live = _Live._make(array[going] for array in live)
            shift, residuals, omega, bandwidths, rho, last_step, relaxation = (
                array[going] for array in (shift, residuals, omega, bandwidths, rho, last_step, relaxation)
            )
        return found

    def misses_shares(self, tau: float, params: FloatArray, cov: FloatArray) -> bool:
        """Tell whether the only fit clearly leaves a wrong share of rows below it, overall or along X.

        A correlation weighs the visits unequally, so its equations can hold while those of independence fail.
        """
        from scipy.special import ndtr

        sample, basis, weights = self.sample, self.basis[0], self.subject_weights[0]
        residuals = self.errors[0] - sample.X @ (params - self.mean_params[0])
        scores = tau - 1 + ndtr(residuals / np.maximum(_bandwidths(sample.X, cov), 1e-150))
        by_subject = sample.group_sums(basis * scores[:, None])
        total, constant = weights @ by_subject, self.weights[0] @ basis
        noise = (by_subject - total / weights.sum()) * weights[:, None]
        overall = abs(total @ constant) > _CLEAR_OVERALL * np.linalg.norm(noise @ constant)
        anywhere = np.linalg.norm(total) > _CLEAR_ANYWHERE * np.linalg.norm(noise)
        off = (
            np.linalg.norm(total) / np.sqrt(self.totals[0])
            if anywhere
            else abs(total @ constant) / self.totals[0]
        )
        material = np.clip(2 / np.sqrt(len(scores)), *_MATERIAL) * np.sqrt(tau * (1 - tau))
        return bool((overall or anywhere) and off > material)

    def _score_covariance(
        self, live: _Live, instruments: FloatArray, scores: FloatArray, slopes: FloatArray
    ) -> FloatArray:
        """Return the covariance of the equations: from the scores, and from errors in predicted effects."""
        predictors, fits, m, p = self.predictors, live.fits, self.sample.n_groups, instruments.shape[2]
        by_effect, weights = slopes / predictors.observation[fits], self.subject_weights[fits]
        both = np.stack((scores, by_effect * predictors.carried[fits]), axis=-1).reshape(-1, 2)
        held = np.sign(live.weights).ravel()
        sums = level_products(both, instruments.reshape(-1, p), self._cells[: len(held)], len(fits) * m, held)
        totals, carried = sums.reshape(2, -1, m, p)
        cov = totals.mT @ (totals * weights[..., None])
        cov += carried.mT @ (carried * (weights * predictors.subject_error[fits])[..., None])
        if self._has_own_errors:
            own = live.weights * predictors.own_error[fits] * by_effect**2
            cov += instruments.mT @ (instruments * own[..., None])
        return cov


def _bandwidths(basis: FloatArray, omega: FloatArray) -> FloatArray:
    return np.sqrt(np.maximum(np.einsum("...j,...j->...", basis @ omega, basis), 0))
