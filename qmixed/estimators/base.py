"""What every method of estimation provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qmixed import laplace
from qmixed.estimators import calibration, checks, small_samples, spread, ties
from qmixed.estimators.calibration import FittedRows
from qmixed.estimators.model import Facts, Model
from qmixed.exceptions import UnavailableError, check_choice
from qmixed.inference.parallel import THREADED_ROWS, leaves_process, run_tasks
from qmixed.inference.resampling import BootstrapOptions, Refitter, SeparateRefitter, resample
from qmixed.inference.uncertainty import Linearised, Resampled, Uncertainty, influence_products
from qmixed.records import (
    AnalyticCovariance,
    BoolArray,
    Effects,
    Estimate,
    FloatArray,
    IntArray,
    Note,
    Sample,
    Solver,
)
from qmixed.solvers.normal.one_factor import best_linear_predictor


def laplace_predictor(sample: Sample, residuals: FloatArray, estimate: Estimate) -> Effects:
    """Return the best linear predictor from level-0 `residuals`, for asymmetric Laplace errors."""
    mean, variance = (
        moment(estimate.scale, estimate.tau) for moment in (laplace.error_mean, laplace.error_variance)
    )
    return best_linear_predictor(sample, sample.Z, residuals - mean, estimate.cov_re, variance)


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """A method with its settings, applied to one model. The fits at all quantiles share it.

    A subclass is a `saveable` dataclass. It stays in the caller's process: workers get a solver or a
    refitter, which hold no rows. `estimates` are always those of one fit at several quantiles.
    """

    model: Model
    #: What to do about a correlation of one between random effects.
    correlation_remedy = checks.CORRELATION_REMEDY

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
    def has_working_likelihood(self) -> bool:
        """Whether the likelihood only serves to find a quantile, and does not describe the errors."""
        return True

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
        model, notes = self.model, checks.search_notes(estimate)
        if model.effect_names:
            negligible = self.negligible_variances(estimate)
            notes += checks.boundary_notes(estimate, model.effect_names, negligible, self.correlation_remedy)
            notes += checks.small_group_notes(model.random_terms, estimate, negligible)
        # A collapse on ties is cause enough for any poor calibration.
        return notes + (self.tie_notes(estimate) or self.calibration_notes(estimate))

    def fitted_rows(self, estimate: Estimate) -> FittedRows:
        """Return the rows on which the fit is checked, with their level-1 quantiles."""
        model, terms = self.model, self.model.random_terms
        means = [effects.mean for effects in self.effects(estimate)] if terms else []
        by_row = [mean[term.codes] for mean, term in zip(means, terms, strict=True)]
        fitted = (
            self.fitted(estimate, np.hstack(by_row))
            if terms
            else model._predict(estimate, model.sample.rows, None)
        )
        n_unknowns = len(estimate.params) + sum(mean.size for mean in means)
        return FittedRows(model.sample, model._to_response(fitted, estimate), estimate.tau, n_unknowns)

    def tie_notes(self, estimate: Estimate) -> list[Note]:
        """Warn if the fit has collapsed on tied values."""
        if self.model.discrete:
            return []
        return ties.tie_notes(self.model.sample.y, estimate.tau, lambda: self.fitted_rows(estimate))

    def calibration_notes(self, estimate: Estimate) -> list[Note]:
        """Warn if the level-1 quantiles do not divide the rows as they should."""
        rows = self.fitted_rows(estimate)
        return calibration.calibration_notes(rows, lambda: self.calibration_remedy(estimate, rows.sample))

    def calibration_remedy(self, estimate: Estimate, sample: Sample) -> str:
        """Name the likely cure for a fit that is not calibrated on the rows of `sample`."""
        if self.model.discrete:
            return "Look for a missing term with plot_share_below()."
        transform = "the logarithm" if sample.y.min() > 0 else "the square root"
        if sample.y.min() < 0:
            transform = "the logarithm, after adding a constant that makes it positive"
        advice = f"a transform of the response, such as {transform}"
        if growth := spread.growth_with_level(sample, self.level_0_residuals(estimate, sample)):
            return (
                f"The spread in the highest third of the groups is {growth:.1f} times that in the lowest: "
                f"fit {advice}."
            )
        limit = sample.y.min() if estimate.tau < 0.5 else sample.y.max()
        if (share := np.mean(sample.y == limit)) > calibration.AT_A_LIMIT:
            # qmer fits no nonlinear curve.
            censoring = "" if sample.rows.covariates else ", or treat those rows as censored in qmer"
            return (
                f"The response has a limit at {limit:g}, which holds {share:.0%} of the rows: choose a "
                f"quantile further from it{censoring}."
            )
        return f"Look for a missing term with plot_share_below(), or try {advice}."

    def level_0_residuals(self, estimate: Estimate, sample: Sample) -> FloatArray:
        """Return the response of `sample` less its quantile without random effects."""
        return sample.y - self.model._to_response(self.model._predict(estimate, sample.rows, None), estimate)

    def negligible_variances(self, estimate: Estimate) -> FloatArray:
        """Return, per effect, the variance at which it moves the response by 1% of the error's spread."""
        Z = self.model.sample.Z
        return 1e-4 * laplace.error_variance(estimate.scale, 0.5) * len(Z) / np.einsum("na,na->a", Z, Z)

    # Random effects: lists have an entry for each of the model's random terms

    def effects(self, estimate: Estimate) -> list[Effects]:
        """Predict the random effects: by default, the best linear predictor for one factor."""
        sample = self.model.sample
        return [laplace_predictor(sample, self.level_0_residuals(estimate, sample), estimate)]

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

    @property
    def bootstraps_on_demand(self) -> bool:
        """Whether percentile intervals, and those of variances, bootstrap if the errors did not."""
        return False

    def check_cov_type(self, cov_type: str) -> None:
        """Refuse a kind of standard error that the fit does not have."""
        check_choice("cov_type", cov_type, self.cov_types)

    def can_change(self, contrasts: FloatArray) -> BoolArray:
        """Tell which combinations of the coefficients, one a row, may differ between quantiles."""
        return np.ones(len(contrasts), bool)

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        """Compute a `cov_type` that does not resample."""
        raise UnavailableError(f"This model has no {cov_type!r} standard errors.")

    def error_notes(self, estimate: Estimate, found: Uncertainty) -> list[Note]:
        """Return the warnings on the standard errors `found`, of whatever kind."""
        model, sample, tau = self.model, self.model.sample, estimate.tau
        if not small_samples.shortage(model, tau):
            return []
        fixed = model._predict(estimate, sample.rows, None)
        if not np.array_equal(fixed, model._to_response(fixed, estimate)):  # The check needs additive errors.
            return []
        return small_samples.error_notes(
            model, *self.tangents(estimate), sample.y - fixed, tau, found.cov_params()
        )

    def tangents(self, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
        """Return the derivatives of each row's prediction in the coefficients and in the effects."""
        return self.model.sample.X, self.model.sample.Z

    def joint_covariance(self, cov_type: str, parts: Sequence[Linearised]) -> FloatArray:
        """Return the covariance of the stacked coefficients of the quantiles of `parts`."""
        return influence_products(parts)

    def replicates(self, options: BootstrapOptions, estimates: Sequence[Estimate]) -> list[Resampled]:
        """Draw and fit the replicates: by default, resamples of the independent clusters."""
        unit = "rows" if self.model.design.group_name is None else "groups"
        refitter = self.refitter_from_fit(estimates) if options.startQR else self.refitter(estimates)
        return resample(self.model.sample, refitter, options, unit)

    def refitter_from_fit(self, estimates: Sequence[Estimate]) -> Refitter:
        """Return what `refitter` does, but with each search starting at the estimate."""
        raise UnavailableError("startQR is an option of R's lqmm and lqm only; leave it out for this model.")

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
        if self._shares_out(taus):
            return run_tasks(_solve, (self.solver, sample), taus, len(taus), label="quantiles")
        return _solve((self.solver, sample), taus)

    def _shares_out(self, taus: Sequence[float]) -> bool:
        """Tell whether the quantiles are fitted side by side."""
        return len(taus) > 1 and (len(self.model.sample.y) >= THREADED_ROWS or leaves_process())

    def refitter(self, estimates: Sequence[Estimate]) -> Refitter:
        return SeparateRefitter({estimate.tau: self.replicate_solver(estimate) for estimate in estimates})

    def replicate_solver(self, estimate: Estimate) -> Solver:
        """Return the solver for resamples at the quantile of `estimate`."""
        return self.solver
