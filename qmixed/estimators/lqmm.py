"""The estimators of the linear quantile mixed model."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from qmixed import threads
from qmixed.design.columns import listing
from qmixed.estimators import absorbed_errors, against_exact, calibration, checks, spread, ties
from qmixed.estimators.base import SeparateEstimator, laplace_predictor
from qmixed.estimators.calibration import FittedRows
from qmixed.estimators.exact_reference import ExactReference
from qmixed.estimators.model import Facts
from qmixed.exceptions import EstimationError, InputError
from qmixed.inference.exact_covariance import exact_sandwich
from qmixed.inference.resampling import Refitter, SeparateRefitter
from qmixed.inference.uncertainty import Uncertainty
from qmixed.records import (
    AnalyticCovariance,
    Effects,
    Estimate,
    Note,
    Sample,
    StartValues,
    saveable,
)
from qmixed.solvers.exact.likelihood import conditional_effects
from qmixed.solvers.exact.solver import ExactSolver
from qmixed.solvers.grid.control import LQMMControl
from qmixed.solvers.grid.solver import GridExtra, GridReplicates, GridSolver

METHODS = {"gs": "gradient search", "df": "Nelder-Mead", "exact": "maximum of the true likelihood"}
PREDICTORS = ("blp", "conditional")
# The best linear predictor takes the errors' mean from the asymmetric Laplace distribution. Errors of another
# shape move the share below it by up to this much, while the coefficients are right.
_MARGIN_OF_BLP = 0.12
# Where the spread grows with the level, a smaller miss overall hides large ones in the low and high groups.
_LEAST_MARGIN = 0.015
# With fewer rows the search ends before a second thread could do much. With over two effects the exact fit
# can outlast it, and then needs all the cores itself.
_ROWS_WORTH_A_THREAD = 2000


@dataclass(frozen=True, eq=False)
class LQMMEstimator(SeparateEstimator):
    """What the methods share. `predictor` names the effects that level-1 predictions use."""

    solver: GridSolver | ExactSolver
    predictor: str = "blp"

    @property
    def effect_distribution(self) -> str:
        return self.solver.effect_law

    def describe(self) -> Facts:
        return [("Level 1", "conditional means of the effects")] * (self.predictor == "conditional")

    def effects(self, estimate: Estimate) -> list[Effects]:
        return [self.predicted_effects(self.predictor, estimate, self.model.sample)]

    def predicted_effects(self, kind: str, estimate: Estimate, sample: Sample) -> Effects:
        """Return the best linear predictor of each group's effects, or their mean given its rows."""
        if kind == "conditional":
            return conditional_effects(sample, estimate, effect_law=self.solver.effect_law)
        return laplace_predictor(sample, self.level_0_residuals(estimate, sample), estimate)

    @cached_property
    def _checked(self) -> Sample:
        return calibration.some_groups(self.model.sample)

    def fitted_rows(self, estimate: Estimate, kind: str | None = None) -> FittedRows:
        sample = self._checked
        means = self.predicted_effects(kind or self.predictor, estimate, sample).mean
        fitted = self.model._predict(estimate, sample.rows, means[sample.group_codes])
        # Conditional means follow a group's own rows about twice as closely as a linear predictor does.
        n_effects = means.size * (2 if self.predictor == "conditional" else 1)
        return FittedRows(sample, fitted, estimate.tau, len(estimate.params) + n_effects)

    def tie_notes(self, estimate: Estimate) -> list[Note]:
        # The likelihood sees ties through the conditional effects, whichever the predictions use.
        return ties.tie_notes(
            self._checked.y, estimate.tau, lambda: self.fitted_rows(estimate, "conditional")
        )

    def calibration_notes(self, estimate: Estimate) -> list[Note]:
        rows = self.fitted_rows(estimate)
        notes = calibration.calibration_notes(rows, lambda: self.calibration_remedy(estimate, rows.sample))
        if self.predictor == "conditional" or not (miss := calibration.share_miss(rows, _LEAST_MARGIN)):
            return notes
        if calibration.share_miss(self.fitted_rows(estimate, "conditional")):
            return notes
        # The miss is the best linear predictor's alone, and a modest one gets only a remark.
        serious = (
            calibration.share_miss(rows, _MARGIN_OF_BLP)
            or calibration.range_miss(rows)
            or spread.growth_with_level(rows.sample, self.level_0_residuals(estimate, rows.sample))
        )
        cure = 'With predictor="conditional" the share is right.'
        if not serious:
            return [Note(f"The best linear predictor is shifted: {miss}. {cure}")] if notes else []
        return calibration.calibration_notes(
            rows, lambda: f"{self.calibration_remedy(estimate, rows.sample)} {cure}", _LEAST_MARGIN
        )

    def outlier_notes(self, estimate: Estimate) -> list[Note]:
        """Warn if outlying rows have been taken for differences between groups."""
        return absorbed_errors.outlier_notes(
            self._checked, self.level_0_residuals(estimate, self._checked), estimate
        )

    def bias_notes(self, estimate: Estimate) -> list[Note]:
        """Remark on, or warn of, the bias of a tail quantile in small groups."""
        residuals = self.level_0_residuals(estimate, self._checked)
        return absorbed_errors.bias_notes(self._checked, residuals, estimate, self.model.param_names)


@saveable
@dataclass(frozen=True, eq=False)
class GridEstimator(LQMMEstimator):
    """`gs` and `df`, which give R's numbers."""

    solver: GridSolver

    def describe(self) -> Facts:
        method = self.solver.method
        return [("Method", f"{method}, {METHODS[method]} on a {self.likelihood_kind}"), *super().describe()]

    @property
    def likelihood_kind(self) -> str:
        return f"grid with nK={self.solver.model.points}, rule {self.solver.model.rule}"

    @cached_property
    def _references(self) -> dict[float, ExactReference]:
        return {}

    def _reference(self, tau: float) -> ExactReference:
        return self._references.setdefault(tau, ExactReference(self.model.sample, self.solver.model, tau))

    def fit(self, taus: Sequence[float]) -> list[Estimate]:
        """Search, while another core finds the exact fits that the checks will need."""
        search, sample = partial(super().fit, taus), self.model.sample
        if len(sample.y) < _ROWS_WORTH_A_THREAD or sample.Z.shape[1] > 2 or self._shares_out(taus):
            return search()
        return threads.alongside(search, [self._reference(tau).prepare for tau in taus])

    def notes(self, estimate: Estimate[GridExtra]) -> list[Note]:
        model, method, reference = self.model, self.solver.method, self._reference(estimate.tau)
        try:
            exact, misses = reference.estimate(), []
            if reference.may_be_far(estimate.params):
                gap = against_exact.coefficient_gap(model, estimate.params, exact.params, reference.cov())
                misses = [gap.description] * (gap.size > against_exact.FAR)
        except (EstimationError, InputError) as error:
            message = f'Method {method!r} could not be checked against method="exact", which fails: {error}'
            return [*super().notes(estimate), Note(message, "ApproximationWarning")]
        if deviation := against_exact.deviation_gap(model.sample, model.effect_names, estimate, exact):
            misses.append(deviation)
        if not misses:
            # The grid alone can inflate a variance, so outliers are blamed only if the exact fit feels them
            # too.
            outliers = self.outlier_notes(exact) and self.outlier_notes(estimate)
            return super().notes(estimate) + outliers + self.bias_notes(estimate)
        message = (
            f"Method {method!r} has missed the maximum of the likelihood: {'; and '.join(misses)}."
            f"{self._unmoved(estimate)} {self._refit_remedy}"
        )
        # A failed fit says nothing of the data, so what concerns them is read from the exact one.
        return [
            Note(message, "ApproximationWarning"),
            *checks.search_notes(estimate),
            *checks.small_group_notes(model.random_terms, estimate, self.negligible_variances(estimate)),
            *self.tie_notes(exact),
            *self.bias_notes(exact),
        ]

    @property
    def _refit_remedy(self) -> str:
        """Name the exact method, which refuses the options of these searches."""
        usual = LQMMControl(LP_step=float(self.model.sample.y.std(ddof=1)))
        own_control = "" if self.solver.control == usual else ", without this control"
        return f'Refit with method="exact"{own_control}.'

    def _unmoved(self, estimate: Estimate[GridExtra]) -> str:
        """Say which standard deviations are still where the search began."""
        names = np.array(self.model.effect_names)
        start = np.diag(self.solver.model.cov_re(estimate.optimizer.start["theta_z"], len(names)))
        stayed = np.abs(np.diag(estimate.cov_re) - start) < 0.2 * start
        if not stayed.any():
            return ""
        return (
            f" The standard deviation of the random {listing(names[stayed])} has hardly left its start, "
            f"{start[stayed][0] ** 0.5:.3g}."
        )

    def error_notes(self, estimate: Estimate, found: Uncertainty) -> list[Note]:
        # Replicates can stay at their start, or scatter with the search.
        if found.df >= against_exact.LEAST_REPLICATES:
            with suppress(EstimationError, InputError):  # The fit has said so.
                exact = self._reference(estimate.tau).cov()
                if miss := against_exact.error_gap(self.model.param_names, found.cov_params(), exact):
                    message = (
                        f"The standard errors of method {self.solver.method!r} are unreliable: {miss}. "
                        f"{self._refit_remedy}"
                    )
                    return [Note(message, "InferenceWarning")]
        return super().error_notes(estimate, found)

    def replicate_solver(self, estimate: Estimate) -> GridReplicates:
        return GridReplicates(self.solver, self.model.sample)

    def refitter_from_fit(self, estimates: Sequence[Estimate]) -> Refitter:
        sample = self.model.sample
        return SeparateRefitter({fit.tau: GridReplicates(self.solver, sample, fit) for fit in estimates})


@saveable
@dataclass(frozen=True, eq=False)
class ExactEstimator(LQMMEstimator):
    """The maximum of the true likelihood."""

    solver: ExactSolver

    def describe(self) -> Facts:
        return [("Method", f"exact, {METHODS['exact']}"), *super().describe()]

    def refitter_from_fit(self, estimates: Sequence[Estimate]) -> Refitter:
        starts = {fit.tau: StartValues(params=fit.params, scale=fit.scale) for fit in estimates}
        return SeparateRefitter({tau: replace(self.solver, start=start) for tau, start in starts.items()})

    def notes(self, estimate: Estimate) -> list[Note]:
        return super().notes(estimate) + self.outlier_notes(estimate) + self.bias_notes(estimate)

    @property
    def cov_types(self) -> tuple[str, ...]:
        return ("sandwich", "bootstrap", "blb")

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        sample, solver = self.model.sample, self.solver
        return [
            exact_sandwich(sample, estimate, structure=solver.structure, effect_law=solver.effect_law)
            for estimate in estimates
        ]
