"""The E step and the M step that SAEM and Monte Carlo EM share.

Plain EM holds the sampled effects while it moves the fixed effects, so it barely moves one that has a random
effect beside it. Here each group's effects move too, as far as its posterior would follow. That is a change of
variables, so the fixed point is still the maximum of the likelihood, but the step is nearly Newton's and the
scores lose most of their Monte Carlo noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed import covariance
from qmixed.records import FloatArray
from qmixed.solvers.effect_sampler import Chains, cross_moments, transform
from qmixed.solvers.mixed_curve import balanced_inverse, group_products

# E(1 / u) is proportional to 1 / |residual|; it is capped at a residual of this many scales.
_LEAST_RESIDUAL = 0.5
# A chain that a step throws out of the curve's domain counts as this much worse, and does not veto the step.
_WORST_RISE = 50.0


@dataclass(frozen=True)
class Scores:
    """Each group's derivatives of the log-likelihood: `beta` (m, p), `root` (m, q, q), and its mean `loss` (m,)."""

    beta: FloatArray
    root: FloatArray
    loss: FloatArray

    def towards(self, other: Scores, rate: float) -> Scores:
        """Return the average that gives `other` the share `rate`."""
        pairs = ((self.beta, other.beta), (self.root, other.root), (self.loss, other.loss))
        return Scores(*(old + rate * (new - old) for old, new in pairs))


class Stepper:
    """Moves the parameters of `chains` uphill, within a covariance structure."""

    def __init__(self, chains: Chains, structure: str) -> None:
        self.chains = chains
        q = len(chains.root)
        # Every entry of a general root is free: turning a nearly singular matrix is slow otherwise.
        self._directions = (
            np.eye(q * q).reshape(-1, q, q) if structure == "pdSymm" else covariance.basis(structure, q)
        )
        self._structure = structure
        self._row_curvature: FloatArray | float = 0.0
        self._peak: FloatArray | float = 0.0
        self._damping = 1e-6
        self.scores(curvature_rate=1.0)

    @np.errstate(all="ignore")
    def scores(self, curvature_rate: float = 0.0) -> Scores:
        """Average the scores over the chains, then update the curvature by the share `curvature_rate`."""
        chains = self.chains
        sample, model, states, root = chains.sample, chains.model, chains.states, chains.root
        parameters = model.parameters(sample.rows, chains.beta, chains.row_effects(root, states))
        residuals = sample.y - model.curve.value(parameters, sample.rows.columns)
        gradient = model.curve.gradient(parameters, sample.rows.columns)
        if curvature_rate == 1.0:
            self._update_curvature(gradient, residuals, 1.0)
        pulls = gradient * ((chains.tau - (residuals < 0)) / chains.scale)
        in_beta = sample.group_sums(sample.X * pulls.mean(axis=1)[model.fixed_owners].T)
        row_pulls = pulls[model.random_owners] * sample.Z.T[:, None, :]
        in_effects = np.add.reduceat(row_pulls, sample.group_offsets[:-1], axis=2)

        # The terms subtracted have a posterior mean of zero, by integration by parts.
        in_states = in_effects.mean(axis=1).T @ root - states.mean(axis=1).T
        in_root = cross_moments(in_effects, states)
        stein = root.T @ in_root - cross_moments(states, states) + np.eye(len(root))
        result = Scores(
            in_beta - np.einsum("ia,iap->ip", in_states, self._follow_beta),
            in_root - self._follow_root.swapaxes(1, 2) @ stein,
            chains.losses.mean(axis=0),
        )
        if 0 < curvature_rate < 1:
            self._update_curvature(gradient, residuals, curvature_rate)
        return result

    def _update_curvature(self, gradient: FloatArray, residuals: FloatArray, rate: float) -> None:
        chains = self.chains
        sample, model, root = chains.sample, chains.model, chains.root
        weights = 0.5 / (chains.scale * np.maximum(np.abs(residuals), _LEAST_RESIDUAL * chains.scale))
        fresh = np.einsum("acn,bcn->abn", gradient * weights, gradient) / len(residuals)
        curvature = self._row_curvature = self._row_curvature + rate * (fresh - self._row_curvature)

        design = np.column_stack([sample.X, sample.Z])
        owners, p = np.concatenate([model.fixed_owners, model.random_owners]), sample.X.shape[1]
        total = np.empty((p, p))
        cross = np.empty((sample.n_groups, len(root), len(owners)))
        for owner in np.unique(owners):
            weighted = design * curvature[owner][owners].T
            fixed, random = model.fixed_owners == owner, model.random_owners == owner
            total[fixed] = (sample.X[:, fixed].T * sample.row_weights) @ weighted[:, :p]
            if random.any():
                cross[:, random] = group_products(sample, sample.Z[:, random], weighted)
        rotated = root.T @ cross
        follow = np.linalg.solve(rotated[:, :, p:] @ root + np.eye(len(root)), rotated)
        self._follow_beta, self._follow_root = follow[:, :, :p], follow[:, :, p:]
        weights = sample.group_weights[:, None, None]
        self._beta_information = total - np.tensordot(
            rotated[:, :, :p] * weights, self._follow_beta, ((0, 1), (0, 1))
        )
        self._effect_information = cross[:, :, p:] - rotated[:, :, p:].swapaxes(1, 2) @ self._follow_root

        second = chains.cov + chains.mean[:, :, None] * chains.mean[:, None, :]
        pairs = np.tensordot(self._effect_information * weights, second, (0, 0))
        flat = self._directions.reshape(len(self._directions), -1)
        self._root_information = 2 * flat @ pairs.transpose(0, 2, 1, 3).reshape(flat.shape[1], -1) @ flat.T
        # Damping by the most that a coefficient has mattered keeps one that fades from running away.
        self._peak = np.maximum(0.9 * self._peak, np.diag(self._beta_information))
        self._invert()

    def _invert(self) -> None:
        self._beta_inverse = balanced_inverse(self._beta_information + self._damping * np.diag(self._peak))
        self._root_inverse = balanced_inverse(self._root_information) / (1 + self._damping)

    @np.errstate(all="ignore")
    def step(self, scores: Scores, length: float) -> bool:
        """Take the share `length` of a full step, and tell whether one was found that does no harm."""
        chains = self.chains
        weights, identity = chains.sample.group_weights, np.eye(len(chains.root))
        in_directions = np.einsum("kab,ab->k", self._directions, np.tensordot(weights, scores.root, 1))
        before = chains.energy(chains.losses, chains.states)
        for _ in range(12):
            beta_move = length * self._beta_inverse @ (weights @ scores.beta)
            root_move = length * np.tensordot(self._root_inverse @ in_directions, self._directions, 1)
            maps, shifts = identity - self._follow_root @ root_move, self._follow_beta @ beta_move
            states = transform(maps, chains.states) - shifts.T[:, None, :]
            losses = chains.group_losses(chains.beta + beta_move, chains.root + root_move, states)
            rises = np.where(np.isfinite(losses), chains.energy(losses, states) - before, _WORST_RISE)
            volumes = np.log(np.linalg.det(maps))
            if (
                weights @ (rises.mean(axis=0) - volumes) < 0.25 * weights.mean()
                and np.isfinite(losses).any(axis=0).all()
            ):
                break
            self._damping = max(10 * self._damping, 1e-3)
            self._invert()
        else:
            self._damping = 1.0
            self._invert()
            return False
        self._damping = max(self._damping / 2, 1e-9)
        if not np.isfinite(losses).all():
            donors = np.where(np.isfinite(losses), np.arange(len(losses))[:, None], losses.argmin(axis=0))
            states, losses = (
                np.take_along_axis(states, donors[None], 1),
                np.take_along_axis(losses, donors, 0),
            )
        chains.beta, chains.root = chains.beta + beta_move, chains.root + root_move
        chains.states, chains.losses = states, losses
        chains.mean = np.einsum("iab,ib->ia", maps, chains.mean) - shifts
        chains.scale += length * (
            weights @ scores.loss / (weights @ chains.sample.group_sizes) - chains.scale
        )
        return True

    def rough_errors(self) -> FloatArray:
        """Return the scale of each standard error, from the curvature: beta, the free covariances, the scale."""
        chains = self.chains
        weights, basis = chains.sample.group_weights, covariance.basis(self._structure, len(chains.root))
        pairs = np.tensordot(
            self._effect_information * weights[:, None, None], self._effect_information, (0, 0)
        )
        information = np.einsum("kbc,abcd,lda->kl", basis, pairs, basis) / 2
        variances = [np.diag(balanced_inverse(matrix)) for matrix in (self._beta_information, information)]
        return np.sqrt(
            np.concatenate([*variances, [chains.scale**2 / (weights @ chains.sample.group_sizes)]])
        )
