"""The estimators of the linear quantile mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmixed import quadrature
from qmixed.estimators.base import SeparateEstimator
from qmixed.estimators.model import Facts
from qmixed.inference.exact_covariance import exact_sandwich
from qmixed.records import AnalyticCovariance, Effects, Estimate, Note, saveable
from qmixed.solvers.exact.likelihood import conditional_effects
from qmixed.solvers.exact.solver import ExactSolver
from qmixed.solvers.grid.check import grid_failure_notes
from qmixed.solvers.grid.solver import NODE_VARIANCE, GridReplicates, GridSolver

METHODS = {"gs": "gradient search", "df": "Nelder-Mead", "exact": "maximum of the true likelihood"}


@dataclass(frozen=True, eq=False)
class LQMMEstimator(SeparateEstimator):
    """What the methods share."""

    solver: GridSolver | ExactSolver

    @property
    def effect_distribution(self) -> str:
        return self.solver.effect_law

    def conditional_effects(self, estimate: Estimate) -> Effects:
        """Return the mean and the covariance of each group's effects, given its rows."""
        return conditional_effects(self.model.sample, estimate, effect_law=self.solver.effect_law)


@saveable
@dataclass(frozen=True, eq=False)
class GridEstimator(LQMMEstimator):
    """`gs` and `df`, which give R's numbers."""

    solver: GridSolver

    def describe(self) -> Facts:
        method = self.solver.method
        return [("Method", f"{method}, {METHODS[method]} on a {self.likelihood_kind}")]

    @property
    def likelihood_kind(self) -> str:
        return f"grid with nK={self.solver.model.points}, rule {self.solver.model.rule}"

    def notes(self, estimate: Estimate) -> list[Note]:
        grid, model = self.solver.model, self.model
        nodes = quadrature.grid(1, grid.points, grid.effect_law, grid.rule).nodes
        standardised = nodes / np.sqrt(NODE_VARIANCE[grid.effect_law])
        failures = grid_failure_notes(model.sample, estimate, standardised, model.effect_names)
        return [*super().notes(estimate), *failures]

    def replicate_solver(self, estimate: Estimate) -> GridReplicates:
        return GridReplicates(self.solver, self.model.sample)


@saveable
@dataclass(frozen=True, eq=False)
class ExactEstimator(LQMMEstimator):
    """The maximum of the true likelihood."""

    solver: ExactSolver

    def describe(self) -> Facts:
        return [("Method", f"exact, {METHODS['exact']}")]

    @property
    def cov_types(self) -> tuple[str, ...]:
        return ("sandwich", "bootstrap", "blb")

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        sample, solver = self.model.sample, self.solver
        return [
            exact_sandwich(sample, estimate, structure=solver.structure, effect_law=solver.effect_law)
            for estimate in estimates
        ]
