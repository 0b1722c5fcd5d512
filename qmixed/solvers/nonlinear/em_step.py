"""The E step and the M step that SAEM and Monte Carlo EM share.

Plain EM holds the sampled effects while it moves the fixed effects, so it barely moves one that has a random
effect beside it. Here each group's effects move too, as far as its posterior would follow. That is a change
of variables, so the fixed point is still the maximum of the likelihood, but the step is nearly Newton's and
the scores lose most of their Monte Carlo noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed import covariance
from qmixed.kernels.group_products import group_products
from qmixed.records import FloatArray
from qmixed.solvers.nonlinear.effect_sampler import Chains, cross_moments, transform
from qmixed.solvers.nonlinear.mixed_curve import balanced_inverse

# E(1 / u) is proportional to 1 / |residual|; it is capped at a residual of this many scales.
_LEAST_RESIDUAL = 0.5
# A chain that a step throws out of the curve's domain counts as this much worse, and does not veto the step.
_WORST_RISE = 50.0
# The fall in log-likelihood, on the current draws, that a step may cause.
_TOLERATED_HARM = 0.25


@dataclass(frozen=True)
class Scores:
    """Each group's derivatives of the log-likelihood in `beta` (m, p), `root` (m, q, q) and `scale` (m,)."""

    beta: FloatArray
    root: FloatArray
    scale: FloatArray

    def towards(self, other: Scores, rate: float) -> Scores:
        """Return the average that gives `other` the share `rate`."""
        pairs = ((self.beta, other.beta), (self.root, other.root), (self.scale, other.scale))
        return Scores(*(old + rate * (new - old) for old, new in pairs))


@dataclass(frozen=True)
class _Move:
    """New parameters, the chains that follow them, and the factor by which each group's volumes change."""

    beta: FloatArray
    root: FloatArray
    states: FloatArray
    losses: FloatArray
    mean: FloatArray
    volumes: FloatArray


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
        self._n_rows = chains.sample.row_weights.sum()
        self._scores(curvature_rate=1.0)

    def average_scores(self, n_sweeps: int, curvature_rate: float = 0.0) -> Scores:
        """The E step: advance the chains, and average the scores over `n_sweeps` of their states."""
        self.chains.sweep()
        average = self._scores(curvature_rate)
        for sweep in range(2, n_sweeps + 1):
            self.chains.sweep()
            average = average.towards(self._scores(0.0), 1 / sweep)
        return average

    @np.errstate(all="ignore")
    def _scores(self, curvature_rate: float) -> Scores:
        """Average the scores over the chains, then update the curvature by the share `curvature_rate`."""
        chains = self.chains
        sample, model, states, root = chains.sample, chains.model, chains.states, chains.root
        parameters = model.parameters(sample.rows, chains.beta, chains.row_effects(root, states))
        residuals = sample.y - model.curve.value(parameters, sample.rows.covariates)
        gradient = model.curve.gradient(parameters, sample.rows.covariates)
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
            (chains.losses.mean(axis=0) / chains.scale - sample.group_sizes) / chains.scale,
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
                cross[:, random] = group_products(sample.Z[:, random], weighted, sample.group_offsets)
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

    def _moved(self, beta_move: FloatArray, root_move: FloatArray) -> _Move:
        chains = self.chains
        maps, shifts = np.eye(len(root_move)) - self._follow_root @ root_move, self._follow_beta @ beta_move
        beta, root = chains.beta + beta_move, chains.root + root_move
        states = transform(maps, chains.states) - shifts.T[:, None, :]
        mean = np.einsum("iab,ib->ia", maps, chains.mean) - shifts
        return _Move(beta, root, states, chains.group_losses(beta, root, states), mean, np.linalg.det(maps))

    def _adopt(self, move: _Move) -> None:
        chains, states, losses = self.chains, move.states, move.losses
        if not np.isfinite(losses).all():
            donors = np.where(np.isfinite(losses), np.arange(len(losses))[:, None], losses.argmin(axis=0))
            states = np.take_along_axis(states, donors[None], 1)
            losses = np.take_along_axis(losses, donors, 0)
        chains.beta, chains.root, chains.mean = move.beta, move.root, move.mean
        chains.states, chains.losses = states, losses

    def shift(self, beta_move: FloatArray) -> None:
        """Add `beta_move` to the coefficients, and let the chains follow."""
        self._adopt(self._moved(beta_move, 0 * self.chains.root))

    @np.errstate(all="ignore")
    def step(self, scores: Scores, length: float) -> bool:
        """Take the share `length` of a full step, and tell whether one was found that does no harm."""
        chains, weights = self.chains, self.chains.sample.group_weights
        in_directions = np.einsum("kab,iab,i->k", self._directions, scores.root, weights)
        before = chains.energy(chains.losses, chains.states)
        for _ in range(12):
            root_move = np.einsum("k,kab->ab", self._root_inverse @ in_directions, self._directions)
            move = self._moved(length * self._beta_inverse @ (weights @ scores.beta), length * root_move)
            inside = np.isfinite(move.losses)
            rises = np.where(inside, chains.energy(move.losses, move.states) - before, _WORST_RISE)
            harm = weights @ (rises.mean(axis=0) - np.log(move.volumes))
            if harm < _TOLERATED_HARM * weights.mean() and inside.any(axis=0).all():
                self._adopt(move)
                self._damping = max(self._damping / 2, 1e-9)
                # A full step makes the scale the mean check loss.
                chains.scale += length * chains.scale**2 * (weights @ scores.scale) / self._n_rows
                return True
            self._damping = max(10 * self._damping, 1e-3)
            self._invert()
        self._damping = 1.0
        self._invert()
        return False

    def influence(self, scores: Scores) -> tuple[FloatArray, FloatArray]:
        """Return each group's influence under the empirical information of Meilijson (1989).

        Weights act as sampling weights, as in the bootstrap: their size does not change a covariance.

        Returns
        -------
        influence : ndarray, shape (m, p + k + 1)
            On the coefficients, k moves of the root, and the scale. Its cross-product is their covariance.
        changes : ndarray, shape (k, q, q)
            What each of those moves does to the covariance of the effects.
        """
        root, weights = self.chains.root, self.chains.sample.group_weights
        directions = covariance.basis(self._structure, len(root))
        if self._structure == "pdSymm":
            # A triangle in the axes of the root, so that its near-zero axes add no noise to the others.
            units = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
            left, _, right = np.linalg.svd(root / units[:, None])
            rows, columns = np.tril_indices(len(root))
            directions = (units * left.T)[rows, :, None] * right[columns, None, :]
        free = np.column_stack([scores.beta, np.einsum("iab,kab->ik", scores.root, directions), scores.scale])
        centred = free - weights @ free / weights.sum()
        weighted = centred * weights[:, None]
        changes = directions @ root.T
        return weighted @ balanced_inverse(weighted.T @ centred), changes + changes.swapaxes(1, 2)

    def rough_cov_params(self) -> FloatArray:
        """Return the covariance of the coefficients that the curvature implies; it errs on the small side."""
        return balanced_inverse(self._beta_information)

    def standard_errors(self, scores: Scores) -> FloatArray:
        """Return those of the coefficients, the free covariances and the scale, for the stopping rule.

        The curvature gives a floor, and serves alone where the groups are too few for their `scores`.
        """
        chains, information = self.chains, self._effect_information
        weights, basis = chains.sample.group_weights, covariance.basis(self._structure, len(chains.root))
        pairs = np.tensordot(information * weights[:, None, None], information, (0, 0))
        cov_free = balanced_inverse(np.einsum("kbc,abcd,lda->kl", basis, pairs, basis) / 2)
        variances = np.r_[np.diag(self.rough_cov_params()), np.diag(cov_free), chains.scale**2 / self._n_rows]
        variances *= weights.mean()
        if len(weights) >= 2 * len(variances):
            (influence, changes), p = self.influence(scores), len(chains.beta)
            influence[:, p:-1] = influence[:, p:-1] @ [
                covariance.to_parameters(self._structure, c) for c in changes
            ]
            variances = np.maximum(variances, (influence**2).sum(axis=0))
        return np.sqrt(variances)
