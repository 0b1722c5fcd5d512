"""What every method of estimation provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qmixed import laplace
from qmixed.estimators import checks
from qmixed.estimators.model import Facts, Model
from qmixed.exceptions import UnavailableError
from qmixed.inference.parallel import THREADED_ROWS, leaves_process, run_tasks
from qmixed.inference.resampling import BootstrapOptions, Refitter, SeparateRefitter, resample
from qmixed.inference.uncertainty import Linearised, Resampled, influence_products
from qmixed.records import AnalyticCovariance, Effects, Estimate, FloatArray, IntArray, Note, Sample, Solver
from qmixed.solvers.normal.one_factor import best_linear_predictor


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """A method with its settings, applied to one model. The fits at all quantiles share it.

    A subclass is a `saveable` dataclass. It stays in the caller's process: workers get a solver or a
    refitter, which hold no rows. `estimates` are always those of one fit at several quantiles.
    """

    model: Model

    @abstractmethod
    def fit(self, taus: Sequence[float]) -> list[Estimate]:
        """Estimate each quantile."""

    @abstractmethod
    def describe(self) -> Facts:
        """Return the lines of the summary that state the method."""

    @property
    def likelihood_kind(self) -> str:
        """How the log-likelihood is computed; comparing two kinds gives a warning."""
        return "exact"

    @property
    def error_distribution(self) -> str:
        """What the likelihood assumes of the errors; fits that differ in it are not nested."""
        return "asymmetric Laplace"

    @property
    def effect_distribution(self) -> str:
        """The same for the random effects."""
        return "normal"

    # Checks

    def notes(self, estimate: Estimate) -> list[Note]:
        """Return the warnings and remarks on a fit. Bootstrap replicates skip this."""
        model, notes = self.model, list(estimate.notes)
        if not estimate.optimizer.converged:
            notes.append(
                Note(f"The fit did not converge. {estimate.optimizer.message}", "ConvergenceWarning")
            )
        if model.effect_names:
            negligible = self.negligible_variances(estimate)
            notes += checks.boundary_notes(estimate, model.effect_names, negligible)
            notes += checks.small_group_notes(model.random_terms, estimate, negligible)
        return notes + ([] if model.discrete else checks.point_mass_notes(model.sample.y, estimate.tau))

    def negligible_variances(self, estimate: Estimate) -> FloatArray:
        """Return, per effect, the variance at which it moves the response by 1% of the error's spread."""
        Z = self.model.sample.Z
        return 1e-4 * laplace.error_variance(estimate.scale, 0.5) * len(Z) / np.einsum("na,na->a", Z, Z)

    # Random effects: lists have an entry for each of the model's random terms

    def effects(self, estimate: Estimate) -> list[Effects]:
        """Predict the random effects: by default, the best linear predictor for one factor."""
        sample, scale, tau = self.model.sample, estimate.scale, estimate.tau
        residuals = (
            sample.y - self.model._predict(estimate, sample.rows, None) - laplace.error_mean(scale, tau)
        )
        error_variance = laplace.error_variance(scale, tau)
        return [best_linear_predictor(sample, sample.Z, residuals, estimate.cov_re, error_variance)]

    def effects_of_draw(self, draw: Estimate, estimate: Estimate) -> list[FloatArray]:
        """Predict the effects of all levels at a replicate, or at a slightly moved copy, of `estimate`."""
        return [effects.mean for effects in self.effects(draw)]

    def effect_variance(
        self,
        estimate: Estimate,
        effects: Sequence[Effects],
        slopes: FloatArray,
        codes: Mapping[int, IntArray],
    ) -> FloatArray:
        """Return the variance that the errors of the predicted `effects` give to each row's prediction.

        `slopes`, shape (n, q), are its derivatives in the effects, and `codes` hold the rows' levels by the
        position of each term in use. By default the errors of different terms count as independent.
        """
        terms, variance = self.model.random_terms, np.zeros(len(slopes))
        for position, levels in codes.items():
            own = slopes[:, terms[position].columns]
            variance += np.einsum("na,nab,nb->n", own, effects[position].cov[levels], own)
        return variance

    def fitted(self, estimate: Estimate, effects: FloatArray) -> FloatArray:
        """Predict the sample's own rows, given the `effects` of each row's levels, shape (n, q)."""
        return self.model._predict(estimate, self.model.sample.rows, effects)

    # Standard errors

    @property
    def cov_types(self) -> tuple[str, ...]:
        """The kinds of standard error, the default first."""
        return ("bootstrap", "blb")

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        """Compute a `cov_type` that does not resample."""
        raise UnavailableError(f"This model has no {cov_type!r} standard errors.")

    def joint_covariance(self, cov_type: str, parts: Sequence[Linearised]) -> FloatArray:
        """Return the covariance of the stacked coefficients of the quantiles of `parts`."""
        return influence_products(parts)

    def replicates(self, options: BootstrapOptions, estimates: Sequence[Estimate]) -> list[Resampled]:
        """Draw and fit the replicates: by default, resamples of the independent clusters."""
        unit = "rows" if self.model.design.group_name is None else "groups"
        return resample(self.model.sample, self.refitter(estimates), options, unit)

    @abstractmethod
    def refitter(self, estimates: Sequence[Estimate]) -> Refitter:
        """Return what fits resamples at the quantiles of `estimates`."""


def _solve(shared: tuple[Solver, Sample], taus: Sequence[float]) -> list[Estimate]:
    solver, sample = shared
    return [solver(sample, tau) for tau in taus]


@dataclass(frozen=True, eq=False)
class SeparateEstimator(Estimator):
    """A method whose quantiles share no work: its `solver` fits each by itself."""

    solver: Solver

    def fit(self, taus: Sequence[float]) -> list[Estimate]:
        sample = self.model.sample
        if len(taus) > 1 and (len(sample.y) >= THREADED_ROWS or leaves_process()):
            return run_tasks(_solve, (self.solver, sample), taus, len(taus), label="quantiles")
        return _solve((self.solver, sample), taus)

    def refitter(self, estimates: Sequence[Estimate]) -> Refitter:
        return SeparateRefitter({estimate.tau: self.replicate_solver(estimate) for estimate in estimates})

    def replicate_solver(self, estimate: Estimate) -> Solver:
        """Return the solver for resamples at the quantile of `estimate`."""
        return self.solver
