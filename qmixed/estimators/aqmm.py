"""The estimator of the additive quantile mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmixed import laplace
from qmixed.control import idle_option_notes
from qmixed.estimators.absorbed_errors import curve_bias_notes
from qmixed.estimators.base import SeparateEstimator
from qmixed.estimators.model import Facts
from qmixed.inference.additive_covariance import additive_sandwich
from qmixed.records import AnalyticCovariance, Effects, Estimate, FloatArray, Note, saveable
from qmixed.solvers.additive.solver import AdditiveExtra, AdditiveSolver
from qmixed.solvers.normal.one_factor import best_linear_predictor

METHODS = {
    "laplace": "smoothed loss and Laplace approximation",
    "twostep": "effects at the median, then a smoothed quantile fit",
}


@saveable
@dataclass(frozen=True, eq=False)
class AdditiveEstimator(SeparateEstimator):
    """`laplace` and `twostep`, which differ in their solver alone."""

    solver: AdditiveSolver

    def describe(self) -> Facts:
        return [("Method", f"{self.solver.method}, {METHODS[self.solver.method]}")]

    @property
    def likelihood_kind(self) -> str:
        return "Laplace approximation"

    def notes(self, estimate: Estimate) -> list[Note]:
        advice = "qmer with a spline, such as bs(x, df=5), does not have this bias."
        bias = curve_bias_notes(self.model.sample, estimate, advice)
        return super().notes(estimate) + idle_option_notes(self.solver.control) + bias

    def negligible_variances(self, estimate: Estimate[AdditiveExtra]) -> FloatArray:
        # A few wild responses inflate the scale, but not the variance of the errors that the centre sees.
        robust = np.sqrt(estimate.extra.error_variance / laplace.error_variance(1.0, 0.5))
        return super().negligible_variances(replace(estimate, scale=min(estimate.scale, robust)))

    def effects(self, estimate: Estimate[AdditiveExtra]) -> list[Effects]:
        assert estimate.extra.effects is not None
        return [estimate.extra.effects]

    def effects_of_draw(self, draw: Estimate, estimate: Estimate[AdditiveExtra]) -> list[FloatArray]:
        # The effects take up part of the gap between the draw's level-0 curve and the fit's own.
        model, sample = self.model, self.model.sample
        gap = model._predict(estimate, sample.rows, None) - model._predict(draw, sample.rows, None)
        move = best_linear_predictor(sample, sample.Z, gap, estimate.cov_re, estimate.extra.error_variance)
        return [self.effects(estimate)[0].mean + move.mean]

    @property
    def cov_types(self) -> tuple[str, ...]:
        return ("sandwich", "bootstrap", "blb")

    @property
    def bootstraps_on_demand(self) -> bool:
        return True

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        # The stages hold several copies of the rows, so they are found again and not kept with the fit.
        sample = self.model.sample
        return [additive_sandwich(sample, self.solver.stages(sample, estimate.tau)) for estimate in estimates]

    def replicate_solver(self, estimate: Estimate) -> AdditiveSolver:
        return replace(self.solver, keep_effects=False)
