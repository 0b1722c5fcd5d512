"""Runs the chosen method of the nonlinear quantile mixed model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed.control import idle_option_notes
from qmixed.exceptions import EstimationError
from qmixed.records import Effects, Estimate, FloatArray, Sample, StartValues, saveable
from qmixed.solvers.nonlinear.control import LaplaceControl, SAEMControl
from qmixed.solvers.nonlinear.effect_sampler import settled_chains
from qmixed.solvers.nonlinear.laplace import fit_laplace
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, require_determined
from qmixed.solvers.nonlinear.saem import Schedule, fit_saem
from qmixed.solvers.nonlinear.start import CurveTask
from qmixed.solvers.nonlinear.variates import Variates

# Rows times draws: the default number of importance draws falls on large data, to keep within this.
_IMPORTANCE_CELLS = 2e7


@saveable
@dataclass(frozen=True)
class NLQMMExtra:
    """The groups' effects, and the Monte Carlo error of the log-likelihood."""

    effects: Effects
    llf_error: float


@saveable
@dataclass(frozen=True)
class NLQMMSolver:
    """Fits by `method`, then integrates over the effects, unless the fit is a bootstrap `replicate`.

    If `strict`, a fit that leaves a coefficient undetermined fails.
    """

    method: str
    model: MixedCurve
    structure: str
    start: StartValues
    control: LaplaceControl | SAEMControl
    seed: int
    replicate: bool = False
    strict: bool = False

    def __call__(self, sample: Sample, tau: float) -> Estimate:
        try:
            estimate: Estimate = self._search(sample, tau)
            estimate = require_determined(estimate) if self.strict else estimate
            return replace(estimate, extra=None) if self.replicate else self._integrate(sample, estimate)
        except np.linalg.LinAlgError as error:
            raise EstimationError(
                f"The search broke down ({error}). Try another start, or fewer random effects."
            ) from None

    @property
    def task(self) -> CurveTask:
        return CurveTask(self.model, self.structure, self.start, self.control.initialize)

    def _search(self, sample: Sample, tau: float) -> Estimate[FloatArray]:
        control = replace(self.control, verbose=False) if self.replicate else self.control
        if isinstance(control, SAEMControl):
            schedule, variates = Schedule.of(control, self.method), Variates(self.seed, sample.n_groups)
            return fit_saem(sample, tau, self.task, schedule, variates, control.verbose)
        estimate = fit_laplace(sample, tau, self.task, control)
        return replace(estimate, notes=(*estimate.notes, *idle_option_notes(control)))

    def _integrate(self, sample: Sample, estimate: Estimate) -> Estimate:
        n_draws = self.control.n_importance or int(np.clip(_IMPORTANCE_CELLS / len(sample.y), 200, 2000))
        found = estimate.extra
        variates = Variates(self.seed + 1, sample.n_groups)
        integral = settled_chains(sample, self.model, estimate, found, variates).integrate(n_draws)
        effects = integral.effects
        if self.method == "laplace":
            miss = found - effects.mean
            effects = Effects(found, effects.cov + miss[:, :, None] * miss[:, None, :])
        return replace(
            estimate,
            llf=integral.llf,
            extra=NLQMMExtra(effects, integral.error),
        )
