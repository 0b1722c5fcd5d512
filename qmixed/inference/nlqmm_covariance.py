"""Standard errors of a nonlinear quantile mixed model at its maximum likelihood, from the groups' scores."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qmixed.exceptions import EstimationError, InputError
from qmixed.inference import sandwich
from qmixed.kernels.group_products import group_products
from qmixed.records import AnalyticCovariance, Estimate, FloatArray, IntArray, Note, Sample
from qmixed.solvers.nonlinear.effect_sampler import settled_chains
from qmixed.solvers.nonlinear.em_step import Stepper
from qmixed.solvers.nonlinear.mixed_curve import (
    MixedCurve,
    balanced_inverse,
    balanced_root,
    per_row,
    undetermined,
)
from qmixed.solvers.nonlinear.solver import NLQMMExtra
from qmixed.solvers.nonlinear.variates import Variates

# Draws per group: for the scores at the estimate, and for their total at each end of a secant.
_SCORE_DRAWS, _SECANT_DRAWS = 1200, 400
# The curvature is a secant of the scores. Its first steps, to either side, are so many of the standard errors
# that EM's own curvature implies; that of the scale is at most the given share of it.
_FIRST_STEP, _ROOT_STEP, _MOST_SCALE_STEP = 2.5, 0.5, 0.2
# The curvature at a point is a density estimate of tiny bandwidth, so the steps should span a 95% interval.
# They are redone, at most `_MOST_LENGTHENING` times as long, if the errors want `_TOO_SHORT` times more.
_WANTED_STEP, _TOO_SHORT, _MOST_LENGTHENING = 2.0, 1.5, 6.0
# Longer steps that raise a standard error by more than this have left the region where the curve is tame.
_MOST_GROWTH = 2.5
# Scaled to a unit diagonal, a curvature with a smaller eigenvalue owes it to the bend of the curve.
_LEAST_EIGENVALUE = 0.3
# A curvature lost in the Monte Carlo noise counts as this share of EM's: a large error, not a negative one.
_LEAST_CURVATURE = 0.01
_LEAST_FIRST = _LEAST_CURVATURE * _FIRST_STEP**2
# The variance of the scores that the model expects counts as this many groups, where it is the larger.
# It is taken as at most so many times the one found, since the covariance structure may be far off.
_EXPECTED_GROUPS, _MOST_EXPECTED = 2, 4.0
_MOST_HALVINGS = 8
# How many times the sandwich may exceed the empirical information without a remark, and without a warning.
_NOTICEABLE, _SERIOUS = 1.3, 1.75


def has_enough_groups(n_groups: int, n_params: int) -> bool:
    """Tell whether the groups' scores can span all the parameters, with some freedom left."""
    return n_groups > n_params + 1


class ScoreCovariance:
    """The scores of the groups at an estimate, averaged over draws of their effects.

    The parameters are the p coefficients, k moves of the root of `cov_re`, and the scale. Weights act as
    sampling weights, as in the bootstrap: their size does not change a covariance.
    """

    def __init__(
        self,
        sample: Sample,
        model: MixedCurve,
        structure: str,
        estimate: Estimate[NLQMMExtra],
        seed: int,
        by_numpy: bool = False,
    ) -> None:
        self._weights = sample.group_weights / sample.group_weights.mean()
        self._sample = sample = replace(sample, group_weights=self._weights)
        self._model, self._estimate, self._p = model, estimate, len(estimate.params)
        self._variates = lambda: Variates(seed, sample.n_groups, by_numpy)
        chains = settled_chains(sample, model, estimate, estimate.extra.effects.mean, self._variates())
        self._stepper = Stepper(chains, structure)
        for _ in range(12):
            self._stepper.average_scores(1, curvature_rate=0.3)
            chains.adapt(0.2)
        self._scores = self._stepper.average_scores(_SCORE_DRAWS // chains.n_chains)
        self._directions = self._stepper.free_directions()
        #: The positions of the coefficients and the scale.
        self._main = np.r_[: self._p, self._p + len(self._directions)]

    def opg(self) -> AnalyticCovariance:
        """Invert Meilijson's (1989) empirical information, which trusts the asymmetric Laplace errors."""
        n_groups, n_params = self._sample.n_groups, self._estimate.n_params
        if not has_enough_groups(n_groups, n_params):
            raise InputError(
                f"'opg' needs more groups than parameters, but there are {n_groups} groups for {n_params} "
                "parameters. Use with_inference('sandwich') or the bootstrap."
            )
        influence, notes = self._reported(self._stepper.influence(self._scores)), []
        cov = influence.T @ influence
        if n_groups < 2 * n_params:
            message = (
                f"With {n_groups} groups for {n_params} parameters the empirical information is rough. "
                "Prefer with_inference('sandwich')."
            )
            notes.append(Note(message, "InferenceWarning"))
        ratios = np.sqrt(np.diag(self.plain_sandwich().cov) / np.maximum(np.diag(cov)[: self._p], 1e-300))
        if ratios.max() > _NOTICEABLE:
            message = (
                "The errors may not follow the asymmetric Laplace distribution that 'opg' assumes: without "
                f"it, the standard error of {self._model.fixed_names[ratios.argmax()]!r} is "
                f"{ratios.max():.1f} times as large. Use with_inference('sandwich') or the bootstrap."
            )
            notes.append(Note(message, "InferenceWarning" if ratios.max() > _SERIOUS else None))
        return AnalyticCovariance(cov, np.inf, "empirical information (opg)", influence, notes=tuple(notes))

    def plain_sandwich(self) -> AnalyticCovariance:
        """Return the sandwich of the coefficients from the first steps, as in fits of format version 1."""
        scores = self._centred_scores()[:, self._main] * self._weights[:, None]
        bread = self._first_bread()[0][:, : self._p]
        corrected = sandwich.correct_evenly(scores, min(self._p, len(scores) - 1))
        return sandwich.sandwich(corrected, bread, len(scores) - 1.0, "sandwich over groups")

    def sandwich(self) -> AnalyticCovariance:
        """Return the cluster-robust covariance of `params`, the lower triangle of `cov_re`, and `scale`.

        There are four allowances for small samples. The curvature is a secant across the confidence region.
        The scores are enlarged by their group's leverage. A variance is raised towards the one that the model
        expects, much as by Morel, Bokossa and Neerchal (2003), Biometrical Journal 45, 395-409. And tests use
        t, with the number of groups less one as degrees of freedom.
        """
        p, m, main, scores = self._p, self._sample.n_groups, self._main, self._centred_scores()
        scores[:, :p], leverage, expected = self._correct_by_leverage(scores[:, :p])
        scores[:, p:] = sandwich.correct_evenly(scores[:, p:], 1)
        scores *= self._weights[:, None]

        bread, slopes = self._bread(scores[:, main])
        influence = np.empty_like(scores)
        influence[:, main] = scores[:, main] @ bread
        # The variances follow the coefficients, but their noisier curvature is kept out of those errors.
        influence[:, p:-1] = (scores[:, p:-1] - influence[:, main] @ slopes[:, p:-1]) @ self._root_bread()

        found = (influence[:, :p] ** 2).sum(axis=0)
        ratios = np.clip(
            np.diag(bread[:p, :p] @ expected @ bread[:p, :p]) / (found + 1e-300), 1, _MOST_EXPECTED
        )
        influence[:, :p] *= np.sqrt((m - 1 + _EXPECTED_GROUPS * ratios) / (m - 1 + _EXPECTED_GROUPS))
        estimate = self._estimate
        effects = per_row(self._sample, estimate.extra.effects.mean)
        start = estimate.optimizer.start["params"]
        influence[
            :, np.flatnonzero(undetermined(self._sample, self._model, start, estimate.params, effects))
        ] = np.nan
        influence = self._reported(influence)
        return AnalyticCovariance(
            influence.T @ influence,
            m - 1.0,
            "sandwich over groups, with a small-sample correction",
            influence,
            notes=sandwich.cluster_notes(self._weights, leverage),
        )

    def _centred_scores(self) -> FloatArray:
        return sandwich.centred(self._scores.along(self._directions), self._weights)

    def _reported(self, influence: FloatArray) -> FloatArray:
        """Turn the groups' influence on the moves of the root into that on the lower triangle of `cov_re`."""
        p, changes = self._p, self._stepper.covariance_changes(self._directions)
        in_cov_re = influence[:, p:-1] @ changes[:, *np.tril_indices(changes.shape[1])]
        return np.column_stack([influence[:, :p], in_cov_re, influence[:, -1]])

    def _correct_by_leverage(self, scores: FloatArray) -> tuple[FloatArray, float, FloatArray]:
        """Return the corrected `scores`, the largest leverage, and their expected weighted cross-product.

        A group's own curvature is too noisy for these, so they come from the linearised model.
        """
        sample, estimate, weights = self._sample, self._estimate, self._weights
        X, Z = self._model.jacobians(
            sample.rows, estimate.params, per_row(sample, estimate.extra.effects.mean)
        )
        root_precision = np.sqrt(estimate.tau * (1 - estimate.tau)) / estimate.scale
        X, Z = root_precision * X, root_precision * Z @ self._stepper.chains.curve.root
        cross = group_products(Z, X, sample.group_offsets)
        solved = np.linalg.solve(group_products(Z, Z, sample.group_offsets) + np.eye(Z.shape[1]), cross)

        def total(weights: FloatArray) -> FloatArray:
            within = (X.T * np.repeat(weights, sample.group_sizes)) @ X
            return within - np.einsum("i,iap,iar->pr", weights, cross, solved, optimize=True)

        def parts(groups: slice) -> FloatArray:
            offsets = sample.group_offsets[groups.start : groups.stop + 1]
            own = X[offsets[0] : offsets[-1]]
            within = group_products(own, own, offsets - offsets[0])
            return (within - cross[groups].swapaxes(1, 2) @ solved[groups]) * weights[groups, None, None]

        # The ridge is for coefficients that the data do not determine.
        ridge = np.diag(1e-12 * np.einsum("np,np->p", X, X) + 1e-300)
        return *sandwich.correct_by_leverage(scores, total(weights) + ridge, parts), total(weights**2)

    def _first_bread(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the inverse curvature in the coefficients and the scale, with its steps and falls."""
        steps = np.zeros((self._p + 1, self._p + 1))
        steps[:-1, :-1] = _FIRST_STEP * balanced_root(self._stepper.rough_cov_params()).T
        steps[-1, -1] = self._estimate.scale * min(_FIRST_STEP / len(self._sample.y) ** 0.5, _MOST_SCALE_STEP)
        falls = self._falls(steps, self._main)
        return _inverse(steps, _curvature(steps, falls[:, self._main]), _LEAST_FIRST), steps, falls

    def _bread(self, scores: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the inverse curvature in the coefficients and scale, and how all scores fall in each."""
        p, main, (bread, steps, falls) = self._p, self._main, self._first_bread()
        influence, curvature = (scores @ bread)[:, :p], _curvature(steps, falls[:, main])[:p, :p]
        sound = np.linalg.eigvalsh(_unit_diagonal(curvature, _LEAST_FIRST)[0])[0] > _LEAST_EIGENVALUE
        # Along the axes of the first curvature, the second is nearly diagonal and so is well measured.
        values, axes = np.linalg.eigh(curvature)
        wanted = _WANTED_STEP * np.linalg.norm(influence @ _left_inverse(steps[:p, :p]) @ axes, axis=0)
        lengths = np.where(values > _LEAST_FIRST, np.clip(wanted, 1, _MOST_LENGTHENING), 1.0)
        if sound and lengths.max() < _TOO_SHORT:
            return bread, _left_inverse(steps) @ falls
        with suppress(EstimationError):
            new_steps = np.vstack([(axes * lengths).T @ steps[:p], steps[p:]])
            new_falls = np.vstack([self._falls(new_steps[:p], main, adapt=True), falls[p:]])
            least = _LEAST_FIRST * np.append(lengths, 1) ** 2
            scaled, sizes = _unit_diagonal(_curvature(new_steps, new_falls[:, main]), least)
            new = _inverse(new_steps / sizes[:, None], scaled, _LEAST_EIGENVALUE)
            errors = np.linalg.norm((scores @ new)[:, :p], axis=0)
            if not sound or (errors <= _MOST_GROWTH * np.linalg.norm(influence, axis=0)).all():
                bread, steps, falls = new, new_steps, new_falls
        return bread, _left_inverse(steps) @ falls

    def _root_bread(self) -> FloatArray:
        """Return the inverse curvature in the moves of the root."""
        rough = balanced_inverse(self._stepper.root_information(self._directions))
        own = np.arange(self._p, self._main[-1])
        steps = _ROOT_STEP * balanced_root(rough).T
        falls = self._falls(steps, own)
        return _inverse(steps, _curvature(steps, falls[:, own]), _LEAST_CURVATURE * _ROOT_STEP**2)

    def _falls(self, steps: FloatArray, positions: IntArray, adapt: bool = False) -> FloatArray:
        """Return the fall of every total score over each of the `steps` in the parameters at `positions`.

        It is measured over a part of a step whose ends would leave the curve's domain.
        """
        falls = np.empty((len(steps), self._main[-1] + 1))
        for step, fall in zip(steps, falls, strict=True):
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                move = np.zeros(len(fall))
                move[positions] = share * step
                fall[:] = (self._score_at(-move, adapt) - self._score_at(move, adapt)) / (2 * share)
                if np.isfinite(fall).all():
                    break
            else:
                raise EstimationError(
                    "The estimate lies at the edge of where the curve is defined, so the sandwich has no "
                    "curvature. Use with_inference('bootstrap')."
                )
        return falls

    @np.errstate(all="ignore")
    def _score_at(self, move: FloatArray, adapt: bool) -> FloatArray:
        """Return the total score after a `move` of the parameters; after a long one, proposals `adapt`."""
        stepper = copy.copy(self._stepper)
        chains = stepper.chains = copy.copy(stepper.chains)
        chains.variates, chains.scale = self._variates(), chains.scale + move[-1]
        stepper.shift(move[: self._p], np.tensordot(move[self._p : -1], self._directions, 1))
        for _ in range(4):
            chains.sweep()
            if adapt:
                chains.adapt(0.3)
        return self._weights @ stepper.average_scores(_SECANT_DRAWS // chains.n_chains).along(
            self._directions
        )


def _left_inverse(steps: FloatArray) -> FloatArray:
    """Return a generalised inverse of the square matrix of `steps`, whatever the units of its columns."""
    return balanced_inverse(steps.T @ steps) @ steps.T


def _curvature(steps: FloatArray, falls: FloatArray) -> FloatArray:
    """Return the symmetric curvature, in units of the `steps` over which the scores had these `falls`."""
    return (falls @ steps.T + steps @ falls.T) / 2


def _unit_diagonal(curvature: FloatArray, least: FloatArray | float) -> tuple[FloatArray, FloatArray]:
    """Scale a `curvature` by the roots of its diagonal, raised to `least`; also return those roots."""
    sizes = np.sqrt(np.maximum(np.diag(curvature), least))
    scaled = curvature / np.outer(sizes, sizes)
    np.fill_diagonal(scaled, 1.0)
    return scaled, sizes


def _inverse(steps: FloatArray, curvature: FloatArray, least: float) -> FloatArray:
    """Invert a `curvature` in units of `steps`, with its eigenvalues raised to `least`."""
    values, vectors = np.linalg.eigh(curvature)
    return steps.T @ (vectors / np.maximum(values, least)) @ vectors.T @ steps
