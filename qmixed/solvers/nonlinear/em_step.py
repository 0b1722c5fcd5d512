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
from qmixed.kernels.metropolis import mean_rises
from qmixed.records import FloatArray
from qmixed.solvers.nonlinear.chain_curve import BlockCurve, ChainCurve
from qmixed.solvers.nonlinear.effect_sampler import Chains, moments, transform
from qmixed.solvers.nonlinear.mixed_curve import balanced_inverse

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

    def along(self, directions: FloatArray) -> FloatArray:
        """Return them side by side, shape (m, p + k + 1), for k moves of the root, shape (k, q, q)."""
        return np.column_stack([self.beta, np.einsum("iab,kab->ik", self.root, directions), self.scale])

    def towards(self, other: Scores, rate: float) -> Scores:
        """Return the average that gives `other` the share `rate`."""
        pairs = ((self.beta, other.beta), (self.root, other.root), (self.scale, other.scale))
        return Scores(*(old + rate * (new - old) for old, new in pairs))


@dataclass(frozen=True)
class _Move:
    """New parameters, the chains that follow them, and the factor by which each group's volumes change."""

    curve: ChainCurve
    states: FloatArray
    losses: FloatArray
    mean: FloatArray
    volumes: FloatArray


class Stepper:
    """Moves the parameters of `chains` uphill, within a covariance structure."""

    def __init__(self, chains: Chains, structure: str) -> None:
        self.chains = chains
        q = len(chains.curve.root)
        # Every entry of a general root is free: turning a nearly singular matrix is slow otherwise.
        self._directions = (
            np.eye(q * q).reshape(-1, q, q) if structure == "pdSymm" else covariance.basis(structure, q)
        )
        self._structure = structure
        self._curvature: tuple[FloatArray, FloatArray] | None = None
        self._peak: FloatArray | float = 0.0
        self._damping = 1e-6
        self._sizes, self._n_rows = chains.sample.group_sizes, chains.sample.row_weights.sum()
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
        shares, root, p = chains.shares, chains.curve.root, len(chains.curve.beta)

        def averages(part: BlockCurve) -> tuple[FloatArray, ...]:
            states, weights = chains.states[part.groups], chains.sample.group_weights[part.groups]
            in_beta, in_effects, curvature = part.derivatives(
                states, shares, chains.scale, curvature_rate > 0
            )
            total = np.einsum("i,iab->ab", weights[: len(curvature)], curvature[:, :p, :p])
            losses = chains.losses[part.groups, : chains.n_chains] @ shares[: chains.n_chains]
            own = *moments(in_effects, states, shares), *moments(states, states, shares)
            return in_beta, *own, losses, total[None], curvature[:, p:]

        in_beta, in_effects, in_root, mean, second, losses, totals, cross = chains.curve.gather(averages)
        if curvature_rate == 1.0:
            self._update_curvature(totals.sum(axis=0), cross, 1.0)
        # The terms subtracted have a posterior mean of zero, by integration by parts.
        stein = root.T @ in_root - second + np.eye(len(root))
        result = Scores(
            in_beta - np.einsum("ia,iap->ip", in_effects @ root - mean, self._follow_beta),
            in_root - self._follow_root.swapaxes(1, 2) @ stein,
            (losses / chains.scale - self._sizes) / chains.scale,
        )
        if 0 < curvature_rate < 1:
            self._update_curvature(totals.sum(axis=0), cross, curvature_rate)
        return result

    def _update_curvature(self, total: FloatArray, cross: FloatArray, rate: float) -> None:
        """Mix in the curvature in the coefficients, (p, p), and in each group's effects, (m, q, p + q)."""
        chains, (old_total, old_cross) = self.chains, self._curvature or (total, cross)
        sample, root, p = chains.sample, chains.curve.root, len(total)
        total, cross = old_total + rate * (total - old_total), old_cross + rate * (cross - old_cross)
        self._curvature = total, cross
        rotated = root.T @ cross
        follow = np.linalg.solve(rotated[:, :, p:] @ root + np.eye(len(root)), rotated)
        self._follow_beta, self._follow_root = follow[:, :, :p], follow[:, :, p:]
        weights = sample.group_weights[:, None, None]
        self._beta_information = total - np.tensordot(
            rotated[:, :, :p] * weights, self._follow_beta, ((0, 1), (0, 1))
        )
        self._effect_information = cross[:, :, p:] - rotated[:, :, p:].swapaxes(1, 2) @ self._follow_root

        self._root_information = self.root_information(self._directions)
        # Damping by the most that a coefficient has mattered keeps one that fades from running away.
        self._peak = np.maximum(0.9 * self._peak, np.diag(self._beta_information))
        self._invert()

    def root_information(self, directions: FloatArray) -> FloatArray:
        """Return the curvature in moves of the root along `directions`, shape (k, q, q)."""
        chains, flat = self.chains, directions.reshape(len(directions), -1)
        second = chains.cov + chains.mean[:, :, None] * chains.mean[:, None, :]
        pairs = np.tensordot(
            self._effect_information * chains.sample.group_weights[:, None, None], second, (0, 0)
        )
        return 2 * flat @ pairs.transpose(0, 2, 1, 3).reshape(flat.shape[1], -1) @ flat.T

    def _invert(self) -> None:
        self._beta_inverse = balanced_inverse(self._beta_information + self._damping * np.diag(self._peak))
        self._root_inverse = balanced_inverse(self._root_information) / (1 + self._damping)

    def _moved(self, beta_move: FloatArray, root_move: FloatArray) -> _Move:
        chains = self.chains
        maps, shifts = np.eye(len(root_move)) - self._follow_root @ root_move, self._follow_beta @ beta_move
        curve = chains.curve.moved(beta_move, root_move)
        states = transform(maps, chains.states, -shifts)
        mean = np.einsum("iab,ib->ia", maps, chains.mean) - shifts
        return _Move(curve, states, curve.losses(states, chains.n_chains), mean, np.linalg.det(maps))

    def _adopt(self, move: _Move) -> None:
        chains, states, losses = self.chains, move.states, move.losses
        if not np.isfinite(losses.max()):
            best = losses[:, : chains.n_chains].argmin(axis=1)
            donors = np.where(np.isfinite(losses), np.arange(losses.shape[1]), best[:, None])
            states = np.take_along_axis(states, donors[:, None, :], 2)
            losses = np.take_along_axis(losses, donors, 1)
        chains.curve, chains.mean, chains.states, chains.losses = move.curve, move.mean, states, losses

    def _is_harmless(self, move: _Move) -> bool:
        chains, weights = self.chains, self.chains.sample.group_weights
        rises = np.empty(len(weights))
        mean_rises(
            chains.states,
            chains.losses,
            move.states,
            move.losses,
            chains.scale,
            _WORST_RISE,
            chains.shares,
            rises,
        )
        inside = (
            np.isfinite(move.losses.max()) or np.isfinite(move.losses[:, : chains.n_chains]).any(axis=1).all()
        )
        return bool(inside and weights @ (rises - np.log(move.volumes)) < _TOLERATED_HARM * weights.mean())

    def shift(self, beta_move: FloatArray, root_move: FloatArray) -> None:
        """Add these to the coefficients and to the root, and let the chains follow."""
        self._adopt(self._moved(beta_move, root_move))

    @np.errstate(all="ignore")
    def step(self, scores: Scores, length: float) -> bool:
        """Take the share `length` of a full step, and tell whether one was found that does no harm."""
        chains, weights = self.chains, self.chains.sample.group_weights
        in_directions = np.einsum("kab,iab,i->k", self._directions, scores.root, weights)
        for _ in range(12):
            root_move = np.einsum("k,kab->ab", self._root_inverse @ in_directions, self._directions)
            move = self._moved(length * self._beta_inverse @ (weights @ scores.beta), length * root_move)
            if self._is_harmless(move):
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

    def free_directions(self) -> FloatArray:
        """Return moves of the root, shape (k, q, q), one for each free parameter of the covariance."""
        root = self.chains.curve.root
        if self._structure != "pdSymm":
            return covariance.basis(self._structure, len(root))
        # A triangle in the axes of the root, so that its near-zero axes add no noise to the others.
        units = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
        left, _, right = np.linalg.svd(root / units[:, None])
        rows, columns = np.tril_indices(len(root))
        return (units * left.T)[rows, :, None] * right[columns, None, :]

    def covariance_changes(self, directions: FloatArray) -> FloatArray:
        """Return what each move of the root, shape (k, q, q), does to the covariance of the effects."""
        changes = directions @ self.chains.curve.root.T
        return changes + changes.swapaxes(1, 2)

    def influence(self, scores: Scores) -> FloatArray:
        """Return each group's influence under the empirical information of Meilijson (1989).

        Its p + k + 1 columns are for the coefficients, the `free_directions` and the scale, and its
        cross-product is their covariance. Weights act as sampling weights: their size does not change it.
        """
        weights, free = self.chains.sample.group_weights, scores.along(self.free_directions())
        centred = free - weights @ free / weights.sum()
        weighted = centred * weights[:, None]
        return weighted @ balanced_inverse(weighted.T @ centred)

    def rough_cov_params(self) -> FloatArray:
        """Return the covariance of the coefficients that the curvature implies; it errs on the small side."""
        return balanced_inverse(self._beta_information)

    def standard_errors(self, scores: Scores) -> FloatArray:
        """Return those of the coefficients, the free covariances and the scale, for the stopping rule.

        The curvature gives a floor, and serves alone where the groups are too few for their `scores`.
        """
        chains, information = self.chains, self._effect_information
        weights, basis = (
            chains.sample.group_weights,
            covariance.basis(self._structure, len(chains.curve.root)),
        )
        pairs = np.tensordot(information * weights[:, None, None], information, (0, 0))
        cov_free = balanced_inverse(np.einsum("kbc,abcd,lda->kl", basis, pairs, basis) / 2)
        variances = np.r_[np.diag(self.rough_cov_params()), np.diag(cov_free), chains.scale**2 / self._n_rows]
        variances *= weights.mean()
        if len(weights) >= 2 * len(variances):
            influence, p = self.influence(scores), len(chains.curve.beta)
            changes = self.covariance_changes(self.free_directions())
            influence[:, p:-1] = influence[:, p:-1] @ covariance.to_parameters(self._structure, changes)
            variances = np.maximum(variances, (influence**2).sum(axis=0))
        return np.sqrt(variances)
