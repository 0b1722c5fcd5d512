"""The nonlinear mixed model with normal errors, which gives the quantile models their start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed import covariance, threads
from qmixed.exceptions import EstimationError
from qmixed.kernels.group_products import group_products
from qmixed.records import FloatArray, Sample
from qmixed.solvers.least_squares import sum_over_groups
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, balanced_inverse, per_row


@dataclass(frozen=True)
class NormalFit:
    """The coefficients (p,), the covariance (q, q) and modes (m, q) of the effects, and the error's SD."""

    params: FloatArray
    cov_re: FloatArray
    effects: FloatArray
    sigma: float
    llf: float
    converged: bool


def effect_units(sample: Sample, jacobian: FloatArray, structure: str) -> FloatArray:
    """Return for each effect the change, shape (q,), that moves a group's curve by a length of one."""
    squares = sample.row_weights @ jacobian**2 / sample.group_weights.sum()
    if structure in ("pdIdent", "pdCompSymm"):
        squares = np.full_like(squares, squares.mean())
    return 1 / np.sqrt(np.where(squares > 0, squares, 1.0))


class _LinearModel:
    """A linear mixed model, held as cross-products; a root S gives the effects the covariance sigma^2 S S."""

    def __init__(self, sample: Sample, X: FloatArray, Z: FloatArray, y: FloatArray) -> None:
        both = np.column_stack([X, y])
        self.weights, self.n_rows = sample.group_weights, sample.row_weights.sum()
        self.total = (both.T * sample.row_weights) @ both
        self.ZZ, self.ZB = (
            group_products(Z, Z, sample.group_offsets),
            group_products(Z, both, sample.group_offsets),
        )
        if not (np.isfinite(self.total).all() and np.isfinite(self.ZZ).all()):
            raise EstimationError("The derivatives of the curve overflow.")

    def profile(self, root: FloatArray) -> float:
        """Solve for the coefficients and the modes, and return the deviance up to a constant."""
        precision = root @ self.ZZ @ root + np.eye(len(root))
        self.posterior = np.linalg.inv(precision)
        rotated = root @ self.ZB
        solved = self.posterior @ rotated
        reduced = self.total - sum_over_groups(self.weights, rotated, solved)
        self.coefficients = balanced_inverse(reduced[:-1, :-1]) @ reduced[:-1, -1]
        self.contrast = np.append(-self.coefficients, 1.0)
        self.squares = max(self.contrast @ reduced @ self.contrast, 1e-14 * self.total[-1, -1], 1e-300)
        self.modes = solved @ self.contrast
        return float(self.n_rows * np.log(self.squares) + self.weights @ np.linalg.slogdet(precision)[1])

    def _newton_move(self, root: FloatArray, basis: FloatArray) -> tuple[FloatArray, float]:
        """Return a move of the root by Fisher scoring, and the fall in deviance that it promises.

        The curvature of squaring the root is kept, so a variance of zero is reached as fast as any other.
        """
        loaded = self.ZZ @ root
        information = self.ZZ - loaded @ self.posterior @ loaded.swapaxes(1, 2)
        scores = self.ZB @ self.contrast - np.einsum("iab,ib->ia", loaded, self.modes)
        summed = np.tensordot(self.weights, information, 1)
        slope = summed - self.n_rows / self.squares * (scores.T * self.weights) @ scores
        changes = root @ basis + basis @ root
        gradient, traces = np.einsum("kab,ab->k", changes, slope), np.einsum("kab,ab->k", changes, summed)
        pairs = np.tensordot(information * self.weights[:, None, None], information, (0, 0))
        hessian = np.einsum("kbc,bcda,lda->kl", changes, pairs.transpose(1, 2, 3, 0), changes)
        hessian += (
            2 * np.einsum("kab,lbc,ca->kl", basis, basis, slope) - np.outer(traces, traces) / self.n_rows
        )
        values, vectors = np.linalg.eigh(hessian)
        step = -vectors @ (
            gradient @ vectors / np.maximum(np.abs(values), 1e-12 * np.abs(values).max() + 1e-300)
        )
        return np.tensordot(step, basis, 1), float(-gradient @ step)

    def maximise(self, root: FloatArray, basis: FloatArray, tolerance: float) -> tuple[FloatArray, float]:
        """Return the root that maximises the likelihood, and the deviance there."""
        # A root of zero is a stationary point, from which no step leads away.
        root = _with_eigenvalues_above(root, 0.05)
        deviance = self.profile(root)
        for _ in range(30):
            move, promised = self._newton_move(root, basis)
            if not promised > tolerance:
                break
            move *= min(1.0, 3 * (1 + np.abs(root).max()) / np.abs(move).max())
            for halving in range(12):
                trial = _with_eigenvalues_above(root + move / 2**halving, 0.0)
                if (reached := self.profile(trial)) < deviance:
                    break
            else:
                return root, self.profile(root)
            root, deviance = trial, reached
        return root, deviance


def _with_eigenvalues_above(root: FloatArray, floor: float) -> FloatArray:
    values, vectors = np.linalg.eigh(root)
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T


@np.errstate(all="ignore")
def fit_normal_nlme(
    sample: Sample,
    model: MixedCurve,
    structure: str,
    beta: FloatArray,
    *,
    hold: bool = False,
    tolerance: float = 1e-3,
    max_rounds: int = 40,
) -> NormalFit:
    """Fit by the alternating algorithm of Lindstrom and Bates (1990), Biometrics 46, 673-687.

    From the coefficients `beta`, each round maximises the likelihood of the linearised model, then takes a
    step of penalised nonlinear least squares. It ends when that step promises to lower the deviance by less
    than `tolerance`. If `hold`, the coefficients do not move.

    Raises
    ------
    EstimationError, LinAlgError
        If the linearised model cannot be solved, or a coefficient runs off to where it has no effect.
    """
    q, weights = sample.Z.shape[1], sample.row_weights
    basis, tolerance = covariance.basis(structure, q), tolerance * sample.group_weights.mean()
    X, Z = model.jacobians(sample.rows, beta)
    units, first_lengths = effect_units(sample, Z, structure), np.linalg.norm(X, axis=0)
    root, effects = np.eye(q), np.zeros((sample.n_groups, q))
    residuals = sample.y - model.value(sample.rows, beta)
    converged = False
    for round_number in range(max_rounds):
        threads.checkpoint()
        spread = per_row(sample, effects * units)
        X, Z = model.jacobians(sample.rows, beta, spread)
        if (np.linalg.norm(X, axis=0) < 1e-6 * first_lengths).any():
            raise EstimationError("A coefficient of the normal mixed model runs off.")
        linear = _LinearModel(sample, X * (not hold), Z * units, residuals + np.einsum("nq,qn->n", Z, spread))
        best, deviance = linear.maximise(root, basis, tolerance / 10)
        if round_number < 10:
            root = best
        else:  # The two steps can undo each other for ever; half a move ends the cycle.
            root = (root + best) / 2
            deviance = linear.profile(root)

        inverse = balanced_inverse(root @ root + 1e-12 * np.eye(q))
        current = weights @ residuals**2 + sample.group_weights @ ((effects @ inverse) * effects).sum(axis=1)
        converged = bool(linear.n_rows * (current / linear.squares - 1) < tolerance)
        for halving in range(20):
            trial_beta = beta + linear.coefficients / 2**halving
            trial = effects + (linear.modes @ root - effects) / 2**halving
            left = sample.y - model.value(sample.rows, trial_beta, per_row(sample, trial * units))
            if weights @ left**2 + sample.group_weights @ ((trial @ inverse) * trial).sum(axis=1) <= current:
                beta, effects, residuals = trial_beta, trial, left
                break
        else:
            break
        if converged:
            break
    variance = linear.squares / linear.n_rows
    cov_re = covariance.project(structure, variance * np.outer(units, units) * (root @ root))
    if not (np.isfinite(cov_re).all() and np.isfinite(deviance)):
        raise EstimationError("The normal mixed model could not be fitted (its variances overflow).")
    llf = -(deviance + linear.n_rows * (1 + np.log(2 * np.pi / linear.n_rows))) / 2
    return NormalFit(beta, cov_re, effects * units, float(np.sqrt(variance)), float(llf), converged)
