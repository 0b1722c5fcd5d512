"""A curve whose parameters are linear in fixed and random effects, as the nonlinear solvers see it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qmixed import covariance
from qmixed.exceptions import EstimationError
from qmixed.records import BoolArray, Estimate, FloatArray, IntArray, Note, Rows, Sample, saveable

UNDETERMINED_RESAMPLE = "The resample does not determine every coefficient of the curve."
#: Takes each parameter and then each covariate, and gives several numbers or arrays.
RowFunction = Callable[..., list[FloatArray]]


@dataclass(frozen=True)
class Program:
    """A curve and its derivatives as instructions for `qmixed.kernels.curve_chains`.

    The first `value_length` rows of `code` give the value. `outputs` lists the terms of the value and of
    each derivative, and `inputs` gives the parts that do not depend on the random effects.
    """

    code: IntArray
    value_length: int
    outputs: IntArray
    inputs: RowFunction


class Curve(Protocol):
    """A function of s parameters and named columns. Arguments broadcast, with rows on the last axis."""

    @property
    def parameters(self) -> Sequence[str]: ...

    def value(self, parameters: Sequence[FloatArray], columns: Mapping[str, FloatArray]) -> FloatArray:
        """Return the curve; an overflow gives a value that is not finite, and no warning."""

    def gradient(self, parameters: Sequence[FloatArray], columns: Mapping[str, FloatArray]) -> FloatArray:
        """Return the finite derivatives in the parameters, shape (s, ..., n)."""

    def program(self, random_owners: tuple[int, ...]) -> Program | None:
        """Return the program for random effects on these parameters, if the kernel can run the curve."""

    def apply(
        self, function: RowFunction, parameters: Sequence[FloatArray], columns: Mapping[str, FloatArray]
    ) -> list[FloatArray]:
        """Call `function` with the curve's arguments."""


@saveable
@dataclass(frozen=True)
class MixedCurve:
    """The curve, and the parameter to which each column of ``Rows.X`` and ``Rows.Z`` adds.

    Attributes
    ----------
    curve : Curve
    fixed_owners : ndarray of int64, shape (p,)
    random_owners : ndarray of int64, shape (q,)
    fixed_names : list of str
        The label of each coefficient, for messages.
    """

    curve: Curve
    fixed_owners: IntArray
    random_owners: IntArray
    fixed_names: list[str]

    def parameters(self, rows: Rows, beta: FloatArray, effects: FloatArray | None = None) -> list[FloatArray]:
        """Return each parameter on each row. `beta` has shape (p,) or (p, n), and `effects` (q, ..., n)."""
        membership = np.zeros((len(self.curve.parameters), len(beta)))
        membership[self.fixed_owners, np.arange(len(beta))] = 1.0
        values = list((membership * beta) @ rows.X.T if beta.ndim == 1 else membership @ (beta * rows.X.T))
        if effects is not None:
            for column, owner in enumerate(self.random_owners):
                values[owner] = values[owner] + effects[column] * rows.Z[:, column]
        return values

    def value(self, rows: Rows, beta: FloatArray, effects: FloatArray | None = None) -> FloatArray:
        """Return the curve, shape (..., n); `effects` has shape (q, ..., n)."""
        return self.curve.value(self.parameters(rows, beta, effects), rows.covariates)

    def jacobians(
        self, rows: Rows, beta: FloatArray, effects: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the derivatives in the fixed effects, (n, p), and in the random `effects`, (n, q)."""
        gradient = self.curve.gradient(self.parameters(rows, beta, effects), rows.covariates)
        return rows.X * gradient[self.fixed_owners].T, rows.Z * gradient[self.random_owners].T


def per_row(sample: Sample, effects: FloatArray) -> FloatArray:
    """Spread `effects`, shape (m, q), over the rows; the result has shape (q, n)."""
    return np.repeat(effects.T, sample.group_sizes, axis=1)


def balanced_root(matrix: FloatArray) -> FloatArray:
    """Return an L with ``L @ L.T == matrix`` whose rows follow the units of the effects."""
    deviations = np.sqrt(np.maximum(np.diag(matrix), 0))
    divisors = np.where(deviations > 0, deviations, 1.0)
    return deviations[:, None] * covariance.symmetric_root(matrix / np.outer(divisors, divisors))


def balanced_inverse(matrix: FloatArray) -> FloatArray:
    """Return a generalised inverse of a positive semi-definite matrix, whatever the units of its rows."""
    lengths = np.sqrt(np.maximum(np.diag(matrix), 0))
    divisors = np.outer(*[np.where(lengths > 0, lengths, 1.0)] * 2)
    values, vectors = np.linalg.eigh(matrix / divisors)
    kept = values > 1e-13
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / divisors


def require_determined(estimate: Estimate) -> Estimate:
    """Pass on a bootstrap replicate, unless a coefficient has run off and would swamp the standard errors."""
    if is_undetermined(estimate):
        raise EstimationError(UNDETERMINED_RESAMPLE)
    return estimate


def is_undetermined(estimate: Estimate) -> bool:
    """Tell whether the fit has a note from `undetermined_notes`, or a descent that never settled."""
    adrift = not estimate.optimizer.converged and estimate.optimizer.method in ("gauss-newton", "laplace")
    return adrift or any(note.category == "BoundaryWarning" for note in estimate.notes)


def undetermined(
    sample: Sample, model: MixedCurve, start: FloatArray, beta: FloatArray, effects: FloatArray | None = None
) -> BoolArray:
    """Flag the coefficients to which, alone or in a combination, the curve no longer responds."""
    jacobian = model.jacobians(sample.rows, beta, effects)[0]
    return unresponsive(sample, model, start, beta, jacobian.T @ jacobian)


def unresponsive(
    sample: Sample, model: MixedCurve, start: FloatArray, beta: FloatArray, gram: FloatArray
) -> BoolArray:
    """Do the work of `undetermined`, given the cross-products of the derivatives in the coefficients."""
    lengths = np.sqrt(np.diag(gram))
    lost = lengths * np.abs(beta) <= 1e-4 * np.linalg.norm(sample.y - sample.y.mean())
    if lost.any():
        lost &= lengths <= 1e-4 * np.linalg.norm(model.jacobians(sample.rows, start)[0], axis=0)
    scaled = gram / np.maximum(np.outer(lengths, lengths), 1e-300)
    # The determinant is quick to find, and at most e times the least eigenvalue.
    if lost.any() or np.linalg.det(scaled) > 1e-10:
        return lost
    values, vectors = np.linalg.eigh(scaled)
    return np.abs(vectors[:, values < 1e-11]).sum(axis=1) > 0.05


def undetermined_notes(
    sample: Sample, model: MixedCurve, start: FloatArray, beta: FloatArray, effects: FloatArray | None = None
) -> tuple[Note, ...]:
    """Return a warning if any coefficient is `undetermined`."""
    lost = undetermined(sample, model, start, beta, effects)
    if not lost.any():
        return ()
    names = ", ".join(repr(name) for name, flag in zip(model.fixed_names, lost, strict=True) if flag)
    message = (
        f"The data do not determine {names}: very different values give the same curve. Use a curve with "
        "fewer parameters."
    )
    return (Note(message, "BoundaryWarning"),)
