"""The estimator of the generalized linear mixed quantile model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmixed.design.columns import listing
from qmixed.estimators.base import SeparateEstimator
from qmixed.estimators.model import Facts
from qmixed.inference.resampling import Outcome, attempt
from qmixed.records import AnalyticCovariance, Effects, Estimate, FloatArray, Note, Sample, saveable
from qmixed.solvers.panel.solver import GLQMMSolver, PanelExtra
from qmixed.solvers.panel.tweedie_mean import MeanFit

# In multiples of the median effect.
_OUTLYING_EFFECT = 20
# Fits times rows times columns that share a pass, unless one quantile alone has more.
_CELLS_PER_PASS = 500_000


@dataclass(frozen=True)
class PanelRefitter:
    """Fits a batch of resamples at all quantiles together, and by themselves those that need more care."""

    solver: GLQMMSolver
    mean: MeanFit
    taus: list[float]
    fell_back: list[bool]
    compiled = True

    def __call__(self, sample: Sample, counts: FloatArray) -> list[list[Outcome]]:
        solvers = [
            replace(self.solver, correlation="independence") if fell else self.solver
            for fell in self.fell_back
        ]
        step = max(_CELLS_PER_PASS // (len(counts) * sample.X.size), 1)
        found: list[list[Estimate | None]] = [[] for _ in counts]
        for some in (slice(first, first + step) for first in range(0, len(self.taus), step)):
            fits = self.solver.fit_resamples(
                sample, counts * sample.group_weights, self.mean, self.taus[some], self.fell_back[some]
            )
            found = [earlier + later for earlier, later in zip(found, fits, strict=True)]
        return [
            [
                fit or attempt(solver, sample.resampled(row), tau)
                for fit, solver, tau in zip(fits, solvers, self.taus, strict=True)
            ]
            for row, fits in zip(counts, found, strict=True)
        ]


@saveable
@dataclass(frozen=True, eq=False)
class PanelEstimator(SeparateEstimator):
    """Effects from a mean model, then estimating equations for the quantile.

    Replicates stop at `slack` times the tolerances, which moves a standard error by less than 0.1%.
    """

    solver: GLQMMSolver
    slack: float = 30.0

    def describe(self) -> Facts:
        return [("Method", "induced smoothing" + " with density weights" * self.solver.density_weights)]

    def notes(self, estimate: Estimate[PanelExtra]) -> list[Note]:
        notes, y = super().notes(estimate), self.model.sample.y
        if self.solver.control.sigma2 == 0:  # A zero that was asked for is no finding.
            notes = [note for note in notes if note in estimate.notes or note.category != "BoundaryWarning"]
        if estimate.extra.mean.dispersions[1] > 0:
            message = (
                "Each observation effect contains its own response, which draws the quantiles towards the "
                "mean. They describe y over its predicted effect, and are not limits for a new response."
            )
            notes.append(Note(message))
        elif (
            self.solver.observation_effects
            and self.solver.control.nu2 is None
            and not estimate.extra.mean.notes
        ):
            notes.append(
                Note("The variance of the observation effects is estimated at zero.", "BoundaryWarning")
            )
        if (
            self.solver.power == 1
            and self.solver.control.gamma2 is None
            and not np.array_equal(y, np.rint(y))
        ):
            message = (
                "power=1 takes the response for Poisson counts, but it has fractional values, so the fit "
                "depends on its units. Choose a power above 1."
            )
            notes.append(Note(message, "DataWarning"))
        return notes + self._outlier_notes(estimate)

    def _outlier_notes(self, estimate: Estimate[PanelExtra]) -> list[Note]:
        """Warn when one subject's effect dwarfs the others, which the mean step does not resist."""
        sample = self.model.sample
        effects = sample.group_sums(estimate.extra.mean.predictors(sample).observation) / sample.group_sizes
        if effects.max() < _OUTLYING_EFFECT * np.median(effects) or 4 * effects.max() < effects.sum():
            return []
        label = listing(self.model.design.group_labels[[effects.argmax()]])
        message = (
            f"The effect of the group {label} is {effects.max() / np.median(effects):.0f} times the median "
            "effect. Effects come from a mean model, so one group can move every coefficient; check its "
            "responses, and compare the fit without it."
        )
        return [Note(message, "DataWarning")]

    def calibration_remedy(self, estimate: Estimate, sample: Sample) -> str:
        if self.solver.correlation == "independence" or estimate.extra.fell_back:
            return super().calibration_remedy(estimate, sample)
        return (
            "A working correlation can cause this where the formula misses a pattern over the visits: refit "
            'with correlation="independence", or add that pattern.'
        )

    def negligible_variances(self, estimate: Estimate[PanelExtra]) -> FloatArray:
        return np.zeros(1)  # The mean step reaches the boundary exactly.

    def effects(self, estimate: Estimate[PanelExtra]) -> list[Effects]:
        predictors = estimate.extra.mean.predictors(self.model.sample)
        return [Effects(predictors.subject[:, None], predictors.subject_error[:, None, None])]

    def fitted(self, estimate: Estimate[PanelExtra], effects: FloatArray) -> FloatArray:
        observation = estimate.extra.mean.predictors(self.model.sample).observation
        return self.model._predict(estimate, self.model.sample.rows, observation[:, None])

    @property
    def cov_types(self) -> tuple[str, ...]:
        return ("bootstrap", "conditional", "blb")

    def covariances(self, cov_type: str, estimates: Sequence[Estimate]) -> list[AnalyticCovariance]:
        note = Note(
            "Conditional standard errors are too small, as they ignore the mean step; report the bootstrap."
        )
        return [
            AnalyticCovariance(
                estimate.extra.conditional_cov, np.inf, "conditional on the mean step", notes=(note,)
            )
            for estimate in estimates
        ]

    def refitter(self, estimates: Sequence[Estimate[PanelExtra]]) -> PanelRefitter:
        # Where the fit gave up its observation effects or its correlation, the replicates do so too.
        mean, solver, control = estimates[0].extra.mean, self.solver, self.solver.control
        solver = replace(
            solver,
            observation_effects=solver.observation_effects and not mean.notes,
            control=replace(
                control,
                check_shares=False,
                tol=self.slack * control.tol,
                mean_tol=self.slack * control.mean_tol,
            ),
            start=None,
        )
        return PanelRefitter(
            solver, mean, [fit.tau for fit in estimates], [fit.extra.fell_back for fit in estimates]
        )
