"""Standard errors of a nonlinear quantile mixed model at its maximum likelihood, from the groups' scores."""

from __future__ import annotations

import copy

import numpy as np

from qmixed.exceptions import InputError
from qmixed.records import AnalyticCovariance, Estimate, FloatArray, Note, Sample
from qmixed.solvers.nonlinear.effect_sampler import settled_chains
from qmixed.solvers.nonlinear.em_step import Stepper
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, balanced_root
from qmixed.solvers.nonlinear.variates import Variates

_SCORE_DRAWS, _CURVATURE_DRAWS = 1200, 400
# The curvature is a difference of scores this many rough standard errors to either side.
_REACH = 2.5
# How many times the sandwich may exceed the empirical information without a remark, and without a warning.
_NOTICEABLE, _SERIOUS = 1.3, 1.75


def has_enough_groups(n_groups: int, n_params: int) -> bool:
    """Tell whether the groups' scores can span all the parameters, with some freedom left."""
    return n_groups > n_params + 1


class ScoreCovariance:
    """The scores of the groups at an estimate, averaged over draws of their effects."""

    def __init__(
        self, sample: Sample, model: MixedCurve, structure: str, estimate: Estimate, seed: int
    ) -> None:
        if not has_enough_groups(sample.n_groups, estimate.n_params):
            raise InputError(
                f"These standard errors need more groups than parameters, but there are {sample.n_groups} "
                f"groups for {estimate.n_params} parameters. Use with_inference('bootstrap')."
            )
        chains = settled_chains(
            sample, model, estimate, estimate.extra.effects.mean, Variates(seed, sample.n_groups, True)
        )
        self._stepper, self._seed, self._names = Stepper(chains, structure), seed, model.fixed_names
        self._weights, self._n_chains = sample.group_weights, chains.n_chains
        for _ in range(12):
            self._stepper.average_scores(1, curvature_rate=0.3)
            chains.adapt(0.2)
        self._scores = self._stepper.average_scores(_SCORE_DRAWS // self._n_chains)

    def opg(self) -> AnalyticCovariance:
        """Invert Meilijson's (1989) empirical information, which trusts the asymmetric Laplace law."""
        influence, changes = self._stepper.influence(self._scores)
        p, rows_and_columns = len(self._names), np.tril_indices(changes.shape[1])
        in_cov_re = influence[:, p:-1] @ changes[:, *rows_and_columns]
        n_groups, n_params = influence.shape
        influence = np.column_stack([influence[:, :p], in_cov_re, influence[:, -1]])
        cov, notes = influence.T @ influence, []
        if n_groups < 2 * n_params:
            message = (
                f"With {n_groups} groups for {n_params} parameters the empirical information is rough. "
                "Prefer with_inference('bootstrap')."
            )
            notes.append(Note(message, "InferenceWarning"))
        ratios = np.sqrt(np.diag(self.sandwich().cov) / np.maximum(np.diag(cov)[:p], 1e-300))
        if ratios.max() > _NOTICEABLE:
            message = (
                "The errors may not follow the asymmetric Laplace law that 'opg' assumes: without it, the "
                f"standard error of {self._names[ratios.argmax()]!r} is {ratios.max():.1f} times as large. "
                "Use with_inference('sandwich') or the bootstrap."
            )
            notes.append(Note(message, "InferenceWarning" if ratios.max() > _SERIOUS else None))
        return AnalyticCovariance(cov, np.inf, "empirical information (opg)", influence, notes=tuple(notes))

    def sandwich(self) -> AnalyticCovariance:
        """Return the sandwich for the coefficients, allowing for the scale and taking `cov_re` as known."""
        chains, p = self._stepper.chains, len(self._names)
        # The steps are those of unit weights, since the Monte Carlo noise does not fall with the weights.
        unit, copies = float(self._weights.mean()), float(self._weights.sum())
        axes = np.zeros((p + 1, p + 1))
        axes[:p, :p] = balanced_root(unit * self._stepper.rough_cov_params()).T
        axes[p, p] = chains.scale * min(len(chains.sample.y) ** -0.5, 0.2 / _REACH)
        slopes = np.array([self._score_at(-_REACH * axis) - self._score_at(_REACH * axis) for axis in axes])
        curvature = slopes @ axes.T / (2 * _REACH)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        # A curvature lost in the Monte Carlo noise must give a large error, not a negative variance.
        bread = axes.T @ (vectors / np.maximum(values, 0.01 * unit)) @ vectors.T @ axes
        scores = np.column_stack([self._scores.beta, self._scores.scale])
        centred = (scores - self._weights @ scores / copies) * self._weights[:, None]
        n_groups = len(scores)
        influence = centred @ bread[:, :p] * np.sqrt(n_groups / (n_groups - p))
        return AnalyticCovariance(influence.T @ influence, n_groups - 1.0, "sandwich over groups", influence)

    def _score_at(self, move: FloatArray) -> FloatArray:
        """Return the total score in the coefficients and the scale, with these moved by `move`."""
        stepper = copy.copy(self._stepper)
        chains = stepper.chains = copy.copy(stepper.chains)
        chains.variates = Variates(self._seed, chains.sample.n_groups, True)
        chains.scale += move[-1]
        stepper.shift(move[:-1], 0 * chains.curve.root)
        for _ in range(4):
            chains.sweep()
        scores = stepper.average_scores(_CURVATURE_DRAWS // self._n_chains)
        return self._weights @ np.column_stack([scores.beta, scores.scale])
