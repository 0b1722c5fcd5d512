"""Many resamples as one sample, so that numpy takes a step of all their searches at once."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from qmixed import covariance
from qmixed.kernels.group_products import group_products
from qmixed.records import BoolArray, FloatArray, IntArray, Sample
from qmixed.solvers.nonlinear.mixed_curve import balanced_root, per_row
from qmixed.solvers.nonlinear.normal import NormalFit
from qmixed.solvers.nonlinear.start import CurveTask

T = TypeVar("T", bound=np.generic)
# Enough to leave `fit_normal_nlme` one round for most resamples of the textbook data.
_ROUNDS, _UPDATES_PER_ROUND = 5, 3
# A variance cannot be multiplied away from zero, so it begins at this share of that of a group's mean error.
_LEAST_VARIANCE = 0.02
# Full steps overshoot by about a third, so after the first only this share is taken.
_RELAXATION = 0.8
# The most by which one step may multiply or divide a variance.
_MOST_RATIO = 10.0


class Stack:
    """The resamples that hold each group of `sample` `counts` times, (resamples, m), one after another.

    For each group of the stacked `sample`, `owners` gives its resample and `groups` its original position.
    """

    def __init__(self, sample: Sample, counts: FloatArray) -> None:
        self._source, self._counts = sample, counts
        self.owners, self.groups = np.nonzero(counts)
        stacked = sample.take_groups(self.groups)
        # Stored by columns, since the curve's parameters run along the rows.
        rows = replace(stacked.rows, X=np.asfortranarray(stacked.X), Z=np.asfortranarray(stacked.Z))
        self.sample = replace(stacked, rows=rows, group_weights=stacked.group_weights * counts[counts > 0])
        self.group_offsets: IntArray = np.searchsorted(self.owners, np.arange(len(counts) + 1))
        self.row_offsets: IntArray = stacked.group_offsets[self.group_offsets]

    def part(self, chosen: BoolArray) -> Stack:
        """Return the stack of the `chosen` resamples."""
        return Stack(self._source, self._counts[chosen])

    def per_row(self, values: NDArray[T]) -> NDArray[T]:
        """Spread the resamples' `values`, shape (resamples, ...), over the rows, along a last axis."""
        return np.repeat(values.T, np.diff(self.row_offsets), axis=-1)

    def sums(self, values: FloatArray) -> FloatArray:
        """Add up the groups' `values`, shape (groups, ...), with their weights, in each resample."""
        return np.add.reduceat((values.T * self.sample.group_weights).T, self.group_offsets[:-1])

    def split(self, values: FloatArray) -> list[FloatArray]:
        """Split the groups' `values` by resample."""
        return np.split(values, self.group_offsets[1:-1])


def _root_factor(structure: str, excess: FloatArray, information: FloatArray) -> FloatArray:
    """Return the factors, (resamples, q, q), by which a step of Fisher scoring multiplies the roots."""
    values, vectors = np.linalg.eigh(covariance.project(structure, np.nan_to_num(information)))
    whitener = (vectors / np.sqrt(np.maximum(values, 1e-20))[:, None, :]) @ vectors.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(
        whitener @ covariance.project(structure, np.nan_to_num(excess)) @ whitener
    )
    ratios = np.clip(1 + values, 1 / _MOST_RATIO, _MOST_RATIO)
    return (vectors * np.sqrt(ratios)[:, None, :]) @ vectors.swapaxes(1, 2)


@np.errstate(all="ignore")
def approach_normal_fits(
    stack: Stack, task: CurveTask, normal: NormalFit, units: FloatArray
) -> list[NormalFit]:
    """Move the `normal` fit of the data towards that of each resample, as a start for `fit_normal_nlme`.

    Each round is a Gauss-Newton step in the coefficients and the effects, kept where it lowers the penalised
    sum of squares, and the variances follow by Fisher scoring.
    `normal` has the effects of the stack's groups, and `units` is from `effect_units`.
    """
    sample, model, owners, q = stack.sample, task.model, stack.owners, len(units)
    n_resamples, n_rows, weights = (
        owners[-1] + 1,
        stack.sums(sample.group_sizes.astype(float)),
        sample.row_weights,
    )
    relative = normal.cov_re / normal.sigma**2 + _LEAST_VARIANCE * np.diag(units**2)
    roots, betas = (
        np.tile(balanced_root(relative), (n_resamples, 1, 1)),
        np.tile(normal.params, (n_resamples, 1)),
    )
    effects, lengths = normal.effects, np.ones(n_resamples)
    residuals = sample.y - model.value(sample.rows, normal.params, per_row(sample, effects))

    def penalised(residuals: FloatArray, effects: FloatArray) -> FloatArray:
        spherical = np.einsum("iab,ib->ia", np.linalg.inv(roots)[owners], effects)
        return stack.sums(sample.group_sums(residuals**2) + (spherical**2).sum(axis=1))

    for round_number in range(_ROUNDS):
        spread = per_row(sample, effects)
        X, Z = model.jacobians(sample.rows, stack.per_row(betas), spread)
        columns = np.vstack([Z.T, X.T, residuals + np.einsum("nq,qn->n", Z, spread)]).T
        by_group = group_products(Z, columns, sample.group_offsets)
        totals = group_products(columns[:, q:] * weights[:, None], columns[:, q:], stack.row_offsets)
        for update in range(_UPDATES_PER_ROUND):
            rotated = roots[owners].swapaxes(1, 2) @ by_group
            posterior = np.linalg.inv(rotated[:, :, :q] @ roots[owners] + np.eye(q))
            solved = posterior @ rotated[:, :, q:]
            reduced = totals - stack.sums(rotated[:, :, q:].swapaxes(1, 2) @ solved)
            moves = np.linalg.solve(reduced[:, :-1, :-1], reduced[:, :-1, -1:])[:, :, 0]
            contrasts = np.column_stack([-moves, np.ones(n_resamples)])
            variances = np.einsum("bk,bk->b", reduced[:, -1], contrasts) / n_rows
            spherical = np.einsum("iak,ik->ia", solved, contrasts[owners])
            modes = np.einsum("iab,ib->ia", roots[owners], spherical)
            if update < _UPDATES_PER_ROUND - 1:
                seen = stack.sums(spherical[:, :, None] * spherical[:, None, :]) / variances[:, None, None]
                due = np.eye(q) - posterior
                roots = roots @ _root_factor(task.structure, seen - stack.sums(due), stack.sums(due @ due))
        lengths *= _RELAXATION if round_number == 1 else 1.0
        trial_betas = betas + lengths[:, None] * moves
        trial = effects + lengths[owners, None] * (modes - effects)
        left = sample.y - model.value(sample.rows, stack.per_row(trial_betas), per_row(sample, trial))
        better = penalised(left, trial) <= penalised(residuals, effects)
        betas, effects = (
            np.where(better[:, None], trial_betas, betas),
            np.where(better[owners, None], trial, effects),
        )
        residuals, lengths = (
            np.where(stack.per_row(better), left, residuals),
            np.where(better, lengths, lengths / 2),
        )
    covs = variances[:, None, None] * roots @ roots.swapaxes(1, 2)
    return [
        NormalFit(beta, cov_re, own, float(np.sqrt(variance)), np.nan, False)
        for beta, cov_re, own, variance in zip(betas, covs, stack.split(effects), variances, strict=True)
    ]
