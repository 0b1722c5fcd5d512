"""Drawing the random effects of a nonlinear quantile model given the data, and integrating over them."""

from __future__ import annotations

from dataclasses import dataclass
from math import lgamma

import numpy as np

from qmixed import threads
from qmixed.kernels.group_products import group_products
from qmixed.records import Effects, Estimate, FloatArray, Sample
from qmixed.solvers.nonlinear.gauss_newton import mode_descent
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, balanced_root, per_row

# Proposals follow a t law, whose tails are heavier than those of any posterior here.
_DEGREES = 6
_WIDENING = 1.1
_BATCH_CELLS = 2**16


@dataclass(frozen=True)
class Integral:
    """The log-likelihood, its Monte Carlo standard error, and the posterior moments of the effects."""

    llf: float
    error: float
    effects: Effects


def transform(matrices: np.ndarray, vectors: FloatArray) -> FloatArray:
    """Multiply each group's `vectors`, shape (q, chains, m), by its matrix, shape (m, q, q)."""
    return np.einsum("abi,bci->aci", np.ascontiguousarray(matrices.transpose(1, 2, 0)), vectors)


def cross_moments(left: FloatArray, right: FloatArray) -> FloatArray:
    """Average the outer products of arrays of shape (q, chains, m) over chains; the result is (m, q, q)."""
    return np.einsum("aci,bci->iab", left, right) / left.shape[1]


class Chains:
    """Metropolis-Hastings chains for each group's standard normal v, whose effects are ``root @ v``.

    Attributes
    ----------
    states : ndarray, shape (q, chains, m)
    losses : ndarray, shape (chains, m)
        The check loss of each state; infinite where the curve is not finite.
    mean, cov : ndarray, shapes (m, q) and (m, q, q)
        Running moments of the states, which shape the proposals.
    """

    def __init__(
        self,
        sample: Sample,
        model: MixedCurve,
        tau: float,
        beta: FloatArray,
        cov_re: FloatArray,
        scale: float,
        near: FloatArray,
        n_chains: int,
        rng: np.random.Generator,
    ) -> None:
        self.sample, self.model, self.tau, self.rng = sample, model, tau, rng
        self.beta, self.root, self.scale = beta, balanced_root(cov_re), scale
        self._sizes = sample.group_sizes
        modes = mode_descent(sample, model, tau, beta, self.root, scale, near)
        modes.run(scale, 1e-3, 20)
        self.mean = modes.points
        jacobian = model.jacobians(sample.rows, beta, per_row(sample, self.mean @ self.root.T))[1] @ self.root
        information = (
            tau * (1 - tau) * group_products(jacobian / scale, jacobian / scale, sample.group_offsets)
        )
        self.cov = _inverse_plus_one(information)
        self._factor: np.ndarray = np.linalg.cholesky(self.cov)
        self.states = np.repeat(self.mean.T[:, None, :], n_chains, axis=1)
        self.losses = self.group_losses(beta, self.root, self.states)
        for _ in range(3):
            self.sweep()

    def row_effects(self, root: FloatArray, states: FloatArray) -> FloatArray:
        """Return the effects of `states` on each row, shape (q, chains, n)."""
        return np.repeat((root @ states.reshape(len(root), -1)).reshape(states.shape), self._sizes, axis=2)

    @np.errstate(all="ignore")
    def group_losses(self, beta: FloatArray, root: FloatArray, states: FloatArray) -> FloatArray:
        """Return the check loss of each of `states`, shape (chains, m)."""
        residuals = self.sample.y - self.model.value(self.sample.rows, beta, self.row_effects(root, states))
        losses = np.maximum(self.tau * residuals, (self.tau - 1) * residuals)
        return np.fmin(np.add.reduceat(losses, self.sample.group_offsets[:-1], axis=1), np.inf)

    def energy(self, losses: FloatArray, states: FloatArray) -> FloatArray:
        """Return minus the log posterior density, up to a constant."""
        return losses / self.scale + _squares(states) / 2

    def _t_draws(self, n_chains: int) -> FloatArray:
        q, _, m = self.states.shape
        spreads = np.sqrt(_DEGREES / 2 / self.rng.standard_gamma(_DEGREES / 2, (n_chains, m)))
        return self.rng.standard_normal((q, n_chains, m)) * spreads

    @np.errstate(invalid="ignore")
    def _offer(self, proposals: FloatArray, correction: FloatArray | float) -> None:
        losses = self.group_losses(self.beta, self.root, proposals)
        rise = self.energy(losses, proposals) - self.energy(self.losses, self.states) - correction
        accepted = rise < self.rng.standard_exponential(rise.shape)
        self.states = np.where(accepted, proposals, self.states)
        self.losses = np.where(accepted, losses, self.losses)

    def sweep(self) -> None:
        """Offer each chain an independent draw, then a random-walk step. A refusal repeats the state."""
        threads.checkpoint()
        centre, draws = self.mean.T[:, None, :], self._t_draws(self.states.shape[1])
        current = transform(np.linalg.inv(self._factor), self.states - centre)
        self._offer(centre + transform(self._factor, draws), _t_energy(draws) - _t_energy(current))
        steps = self.rng.standard_normal(self.states.shape) * (2.0 / np.sqrt(len(self.root)))
        self._offer(self.states + transform(self._factor, steps), 0.0)

    def adapt(self, rate: float) -> None:
        """Move the running moments towards those of the states, by at most the share `rate`."""
        # Few chains need a long memory, or the proposals would close in on them.
        rate = min(rate, 0.3, self.states.shape[1] / (20 + 15 * len(self.root)))
        deviations = self.states - self.mean.T[:, None, :]
        self._follow(deviations.mean(axis=1).T, cross_moments(deviations, deviations), rate)

    def _follow(self, shift: FloatArray, second: FloatArray, rate: float) -> None:
        """Mix in the share `rate` of a law with these first and `second` moments about `mean`."""
        self.mean = self.mean + rate * shift
        second = second - rate * shift[:, :, None] * shift[:, None, :]
        self.cov = self.cov + rate * (second - self.cov)
        self._factor = np.linalg.cholesky(self.cov * (1 + 1e-10 * np.eye(len(self.root))))

    def integrate(self, n_draws: int) -> Integral:
        """Integrate over the effects by importance sampling, with about `n_draws` draws per group."""
        # In the tails the posterior is skewed, and a pilot finds its long side sooner than the chains do.
        for _ in range(2):
            _, _, shift, cov = self._weigh(n_draws // 8 + 1)
            self._follow(shift, cov + shift[:, :, None] * shift[:, None, :], 0.4)
        logliks, variances, shift, cov = self._weigh(n_draws)
        weights = self.sample.group_weights
        effects = Effects((self.mean + shift) @ self.root.T, self.root @ cov @ self.root.T)
        return Integral(float(weights @ logliks), float(np.sqrt(weights**2 @ variances)), effects)

    @np.errstate(all="ignore")
    def _weigh(self, n_draws: int) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return by group the log-likelihood, its variance, v's mean less `mean`, and v's covariance."""
        sample, (q, _, m) = self.sample, self.states.shape
        # Too narrow a proposal costs far more precision than one too wide.
        factor = _WIDENING * self._factor
        batch = int(np.clip(_BATCH_CELLS // len(sample.y), 1, n_draws))
        n_batches = -(-n_draws // batch)
        # Weights are kept relative to the largest so far, which is `level`.
        level = np.full(m, -1e300)
        total, squares, first, second = np.zeros(m), np.zeros(m), np.zeros((m, q)), np.zeros((m, q, q))
        for _ in range(n_batches):
            threads.checkpoint()
            draws = self._t_draws(batch)
            deviations = transform(factor, draws)
            states = self.mean.T[:, None, :] + deviations
            logs = _t_energy(draws) - self.energy(self.group_losses(self.beta, self.root, states), states)
            highest = np.maximum(level, logs.max(axis=0))
            weights, kept, level = np.exp(logs - highest), np.exp(level - highest), highest
            total = kept * total + weights.sum(axis=0)
            squares = kept**2 * squares + (weights**2).sum(axis=0)
            first = kept[:, None] * first + (deviations * weights).sum(axis=1).T
            second = kept[:, None, None] * second + batch * cross_moments(deviations * weights, deviations)

        variances = np.maximum(squares / total**2 - 1 / (batch * n_batches), 0)
        constant = lgamma(_DEGREES / 2) - lgamma((_DEGREES + q) / 2) + q / 2 * np.log(_DEGREES / 2)
        volumes = np.log(np.einsum("iaa->ia", factor)).sum(axis=1)
        # Half the variance makes up for taking the log of an average.
        logliks = level + np.log(total / (batch * n_batches)) + constant + volumes + variances / 2
        logliks += self._sizes * np.log(self.tau * (1 - self.tau) / self.scale)
        total = np.maximum(total, 1e-300)
        shift = first / total[:, None]
        return (
            logliks,
            variances,
            shift,
            second / total[:, None, None] - shift[:, :, None] * shift[:, None, :],
        )


def _squares(vectors: FloatArray) -> FloatArray:
    return np.einsum("aci,aci->ci", vectors, vectors)


def _t_energy(draws: FloatArray) -> FloatArray:
    return (_DEGREES + len(draws)) / 2 * np.log1p(_squares(draws) / _DEGREES)


def _inverse_plus_one(information: FloatArray) -> FloatArray:
    """Return ``inv(I + information)``, positive definite even where rounding has spoiled `information`."""
    values, vectors = np.linalg.eigh(information)
    shares = 1 / (1 + np.maximum(values, 1e-12 * values[:, -1:]))
    return (vectors * shares[:, None, :]) @ vectors.swapaxes(1, 2)


def settled_chains(
    sample: Sample, model: MixedCurve, estimate: Estimate, near: FloatArray, seed: int
) -> Chains:
    """Return chains whose proposals fit the posterior at `estimate`; `near` (m, q) guesses the effects."""
    n_chains, rng = int(np.clip(2e6 // len(sample.y), 4, 20)), np.random.default_rng(seed)
    chains = Chains(
        sample, model, estimate.tau, estimate.params, estimate.cov_re, estimate.scale, near, n_chains, rng
    )
    for sweep in range(12):
        chains.sweep()
        chains.adapt(1 / max(sweep - 8, 1))
    return chains
