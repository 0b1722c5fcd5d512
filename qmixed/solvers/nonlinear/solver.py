"""Runs the chosen method of the nonlinear quantile mixed model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmixed.control import idle_option_notes
from qmixed.exceptions import EstimationError
from qmixed.records import Effects, Estimate, Sample, StartValues, saveable
from qmixed.solvers.nonlinear.control import LaplaceControl, SAEMControl
from qmixed.solvers.nonlinear.effect_sampler import settled_chains
from qmixed.solvers.nonlinear.laplace import fit_laplace
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, require_determined
from qmixed.solvers.nonlinear.saem import Schedule, fit_saem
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
            estimate = self._search(sample, tau)
            estimate = require_determined(estimate) if self.strict else estimate
            return replace(estimate, extra=None) if self.replicate else self._integrate(sample, estimate)
        except np.linalg.LinAlgError as error:
            raise EstimationError(
                f"The search broke down ({error}). Try another start, or fewer random effects."
            ) from None

    def _search(self, sample: Sample, tau: float) -> Estimate:
        control = self.control
        shared: dict[str, Any] = {
            "model": self.model,
            "structure": self.structure,
            "start": self.start["params"],
            "cov_re": self.start.get("cov_re"),
            "scale": self.start.get("scale"),
            "initialize": control.initialize,
        }
        if isinstance(control, SAEMControl):
            schedule = Schedule.of(control, self.method)
            progress = False if self.replicate else control.verbose
            return fit_saem(sample, tau, schedule=schedule, seed=self.seed, progress=progress, **shared)
        estimate = fit_laplace(
            sample,
            tau,
            shrink=control.beta,
            tolerance=control.LL_tol,
            max_iter=control.max_iter,
            verbose=control.verbose and not self.replicate,
            **shared,
        )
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
