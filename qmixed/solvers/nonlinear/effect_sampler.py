"""Drawing the random effects of a nonlinear quantile model given the data, and integrating over them."""

from __future__ import annotations

from dataclasses import dataclass
from math import lgamma

import numpy as np

from qmixed.kernels import metropolis
from qmixed.kernels.group_products import group_products
from qmixed.kernels.metropolis import DEGREES
from qmixed.records import Effects, Estimate, FloatArray, Sample
from qmixed.solvers.nonlinear.chain_curve import BlockCurve, ChainCurve, split
from qmixed.solvers.nonlinear.gauss_newton import mode_descent
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, balanced_root, per_row
from qmixed.solvers.nonlinear.variates import Variates, padded

# Too narrow a proposal costs importance sampling far more precision than one too wide.
_WIDENING = 1.1
# Importance draws are made in batches of this many rows times draws, or of two vectors on large data.
_BATCH_CELLS, _LEAST_BATCH = 2**16, 16
_RANDOM_WALK = np.empty((0, 0))


@dataclass(frozen=True)
class Integral:
    """The log-likelihood, its Monte Carlo standard error, and the posterior moments of the effects."""

    llf: float
    error: float
    effects: Effects


def transform(matrices: FloatArray, vectors: FloatArray, shifts: FloatArray) -> FloatArray:
    """Multiply each group's `vectors`, (m, q, chains), by its matrix, (m, q, q), and add `shifts`, (m, q)."""
    result = np.empty_like(vectors)
    metropolis.transform(matrices, vectors, shifts, result)
    return result


def moments(
    left: FloatArray, right: FloatArray, weights: FloatArray, centres: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Sum `left`, and its outer products with `right`, over the chains; both have shape (m, q, chains).

    The `weights` have shape (chains,) or (m, chains). The `centres`, (m, q), are first taken from both sides.
    """
    m, q, width = left.shape
    first, second = np.empty((m, q)), np.empty((m, q, q))
    centres = np.zeros((m, q)) if centres is None else centres
    metropolis.moments(left, right, centres, weights.reshape(-1, width), first, second)
    return first, second


class Chains:
    """Metropolis-Hastings chains for each group's standard normal v, whose effects are ``curve.root @ v``.

    Attributes
    ----------
    states : ndarray, shape (m, q, chains)
    shares : ndarray, shape (chains,)
        The weight of each chain in an average; zero for those beyond `n_chains`, which fill the last vector.
    losses : ndarray, shape (m, chains)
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
        variates: Variates,
    ) -> None:
        root = balanced_root(cov_re)
        self.sample, self.curve = sample, ChainCurve(split(sample), model, tau, beta, root)
        self.scale, self.n_chains, self.variates = scale, n_chains, variates
        self.shares = (np.arange(padded(n_chains)) < n_chains) / n_chains
        modes = mode_descent(sample, model, tau, beta, root, scale, near)
        modes.run(scale, 1e-3, 20)
        self.mean = modes.points
        jacobian = model.jacobians(sample.rows, beta, per_row(sample, self.mean @ root.T))[1] @ root / scale
        self.cov = _inverse_plus_one(
            tau * (1 - tau) * group_products(jacobian, jacobian, sample.group_offsets)
        )
        self._factor: np.ndarray = np.linalg.cholesky(self.cov)
        self.states = np.repeat(self.mean[:, :, None], len(self.shares), axis=2)
        self.losses = self.curve.losses(self.states, n_chains)
        for _ in range(3):
            self.sweep()

    def sweep(self) -> None:
        """Offer each chain an independent draw, then a random-walk step. A refusal repeats the state."""
        q, n_chains, draw = self.states.shape[1], self.n_chains, self.variates
        offers = [
            (gammas, draw.normal(q, n_chains), draw.gamma(1, n_chains))
            for gammas in (draw.gamma(DEGREES // 2, n_chains), None)
        ]

        def advance(part: BlockCurve) -> None:
            own, work = part.groups, np.empty((q, padded(1)))
            states, losses, mean, factor = (
                self.states[own],
                self.losses[own],
                self.mean[own],
                self._factor[own],
            )
            for gammas, normals, exponentials in offers:
                spreads = gammas(own) if gammas else _RANDOM_WALK
                proposals, allowances = normals(own), exponentials(own)
                metropolis.propose(states, mean, factor, spreads, proposals, allowances, work)
                metropolis.accept(
                    proposals, part.losses(proposals, n_chains), allowances, self.scale, states, losses
                )

        self.curve.map(advance)

    def adapt(self, rate: float) -> None:
        """Move the running moments towards those of the states, by at most the share `rate`."""
        # Few chains need a long memory, or the proposals would close in on them.
        rate = min(rate, 0.3, self.n_chains / (20 + 15 * self.states.shape[1]))
        self._follow(*moments(self.states, self.states, self.shares, self.mean), rate)

    def _follow(self, shift: FloatArray, second: FloatArray, rate: float) -> None:
        """Mix in the share `rate` of a distribution with these first and `second` moments about `mean`."""
        self.mean = self.mean + rate * shift
        second = second - rate * shift[:, :, None] * shift[:, None, :]
        self.cov = self.cov + rate * (second - self.cov)
        self._factor = np.linalg.cholesky(self.cov * (1 + 1e-10 * np.eye(shift.shape[1])))

    def integrate(self, n_draws: int) -> Integral:
        """Integrate over the effects by importance sampling, with about `n_draws` draws per group."""
        # In the tails the posterior is skewed, and a pilot finds its long side sooner than the chains do.
        for _ in range(2):
            _, _, shift, cov = self._weigh(n_draws // 8 + 1)
            self._follow(shift, cov + shift[:, :, None] * shift[:, None, :], 0.4)
        logliks, variances, shift, cov = self._weigh(n_draws)
        weights, root = self.sample.group_weights, self.curve.root
        effects = Effects((self.mean + shift) @ root.T, root @ cov @ root.T)
        return Integral(float(weights @ logliks), float(np.sqrt(weights**2 @ variances)), effects)

    @np.errstate(all="ignore")
    def _weigh(self, n_draws: int) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return by group the log-likelihood, its variance, v's mean less `mean`, and v's covariance."""
        sample, tau, (m, q, _) = self.sample, self.curve.tau, self.states.shape
        factor = _WIDENING * self._factor
        batch = min(max(_BATCH_CELLS // len(sample.y), _LEAST_BATCH), n_draws)
        n_batches = -(-n_draws // batch)
        # Weights are kept relative to the largest so far.
        largest = np.full(m, -1e300)
        total, squares, first, second = np.zeros(m), np.zeros(m), np.zeros((m, q)), np.zeros((m, q, q))
        for _ in range(n_batches):
            spreads = np.sqrt(DEGREES / 2 / self.variates.gamma(DEGREES // 2, batch)(slice(0, m)))
            draws = self.variates.normal(q, batch)(slice(0, m)) * spreads[:, None, :]
            states = transform(factor, draws, self.mean)
            logs = (DEGREES + q) / 2 * np.log1p(_squares(draws) / DEGREES) - _squares(states) / 2
            logs -= self.curve.losses(states, batch) / self.scale
            logs[:, batch:] = -np.inf
            highest = np.maximum(largest, logs.max(axis=1))
            weights, kept, largest = np.exp(logs - highest[:, None]), np.exp(largest - highest), highest
            total = kept * total + weights.sum(axis=1)
            squares = kept**2 * squares + np.einsum("ic,ic->i", weights, weights)
            sums, products = moments(states, states, weights, self.mean)
            first, second = kept[:, None] * first + sums, kept[:, None, None] * second + products

        variances = np.maximum(squares / total**2 - 1 / (batch * n_batches), 0)
        constant = lgamma(DEGREES / 2) - lgamma((DEGREES + q) / 2) + q / 2 * np.log(DEGREES / 2)
        volumes = np.log(np.einsum("iaa->ia", factor)).sum(axis=1)
        # Half the variance makes up for taking the log of an average.
        logliks = largest + np.log(total / (batch * n_batches)) + constant + volumes + variances / 2
        logliks += sample.group_sizes * np.log(tau * (1 - tau) / self.scale)
        total = np.maximum(total, 1e-300)
        shift = first / total[:, None]
        return (
            logliks,
            variances,
            shift,
            second / total[:, None, None] - shift[:, :, None] * shift[:, None, :],
        )


def _squares(vectors: FloatArray) -> FloatArray:
    return np.einsum("iac,iac->ic", vectors, vectors)


def _inverse_plus_one(information: FloatArray) -> FloatArray:
    """Return ``inv(I + information)``, positive definite even where rounding has spoiled `information`."""
    values, vectors = np.linalg.eigh(information)
    shares = 1 / (1 + np.maximum(values, 1e-12 * values[:, -1:]))
    return (vectors * shares[:, None, :]) @ vectors.swapaxes(1, 2)


def settled_chains(
    sample: Sample, model: MixedCurve, estimate: Estimate, near: FloatArray, variates: Variates
) -> Chains:
    """Return chains whose proposals fit the posterior at `estimate`; `near` (m, q) guesses the effects."""
    n_chains = int(np.clip(2e6 // len(sample.y), 4, 20))
    chains = Chains(
        sample,
        model,
        estimate.tau,
        estimate.params,
        estimate.cov_re,
        estimate.scale,
        near,
        n_chains,
        variates,
    )
    for sweep in range(12):
        chains.sweep()
        chains.adapt(1 / max(sweep - 8, 1))
    return chains
