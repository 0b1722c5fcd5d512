"""The options of the nonlinear quantile mixed model, and the solver that runs the chosen method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmixed.control import Control, check_count, check_flag, check_number
from qmixed.exceptions import EstimationError, InputError, check_choice
from qmixed.records import Effects, Estimate, Note, Sample, saveable
from qmixed.solvers.nonlinear.effect_sampler import settled_chains
from qmixed.solvers.nonlinear.laplace import fit_laplace
from qmixed.solvers.nonlinear.mixed_curve import MixedCurve, require_determined
from qmixed.solvers.nonlinear.saem import Schedule, fit_saem
from qmixed.solvers.nonlinear.start import INITIALIZERS

# Rows times draws: the default number of importance draws falls on large data, to keep within this.
_IMPORTANCE_CELLS = 2e7
# The most iterations, and the two precisions. Without memory, the paper's would take a million draws.
_DEFAULTS = {"saem": (2000, 1e-4, 2e-4), "mcem": (250, 1e-4, 0.05)}
_PAPER_ITERATIONS = 500


def _check_shared(control: LaplaceControl | SAEMControl) -> None:
    if control.initialize is not None:
        check_choice("initialize", control.initialize, INITIALIZERS)
    if control.n_importance is not None:
        check_count("n_importance", control.n_importance, 10)


@saveable
@dataclass(frozen=True)
class LaplaceControl(Control):
    """The options of ``nlqmm(method="laplace")``, named as in R's ``nlqmmControl``.

    Attributes
    ----------
    initialize : {"nlrq", "nlme", "nls", None}
        The fit that gives the starting fixed effects, on which the estimate depends; None keeps `start`.
    LL_tol : float
        The search ends when the log-likelihood changes by less.
    beta : float
        The factor that shrinks omega each round; the paper's gamma.
    max_iter : int
        The most rounds.
    verbose : bool
        Print each round.
    n_importance : int, optional
        Draws per group for the log-likelihood; by default 2,000, or fewer beyond 10,000 rows.
    method, analytic, REoptimizer, REcontrol
        Accepted from R code, with a note. They choose among R's optimisers; here each step is solved exactly.
    """

    initialize: str | None = "nlrq"
    LL_tol: float = 1e-5
    beta: float = 0.2
    max_iter: int = 500
    verbose: bool = False
    n_importance: int | None = None
    method: str | None = None
    analytic: bool | None = None
    REoptimizer: str | None = None
    REcontrol: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        _check_shared(self)
        check_number("LL_tol", self.LL_tol)
        check_number("beta", self.beta, 0, 1)
        check_count("max_iter", self.max_iter)
        check_flag("verbose", self.verbose)
        for name, choices in (("method", ("Nelder-Mead", "BFGS")), ("REoptimizer", ("nlm", "optim"))):
            if getattr(self, name) is not None:
                check_choice(f"The control's {name}", getattr(self, name), choices)

    def notes(self) -> tuple[Note, ...]:
        """Say which of the given options have no effect."""
        idle = [
            name
            for name in ("method", "analytic", "REoptimizer", "REcontrol")
            if getattr(self, name) is not None
        ]
        return (Note(f"The control's {', '.join(idle)} had no effect: each step is solved exactly."),) * bool(
            idle
        )


@saveable
@dataclass(frozen=True)
class SAEMControl(Control):
    """The options of ``nlqmm(method="saem")`` and ``"mcem"``, named as in R's ``QRNLMM``.

    Attributes
    ----------
    MaxIter : int, optional
        The most iterations; the paper's W. By default the burn-in is that of its 500, and the search may go
        on to 2,000 for `saem` and 250 for `mcem`.
    M : int
        Chains per group, and so draws per iteration; the paper's m. `mcem` draws more after the burn-in.
    cp : float
        The share of `MaxIter` that is burn-in, without memory; the paper's c.
    precision, se_precision : float, optional
        The two stopping rules: the largest change of a parameter, as a share of its size and of its standard
        error. By default 1e-4 and 2e-4, or 0.05 for `mcem`. Zero turns a rule off.
    initialize : {"nlme", "nlrq", "nls", None}
        The fit that gives the starting fixed effects; None takes `start` as it is.
    verbose : bool, optional
        Whether to show the progress bar; by default it appears after two seconds.
    n_importance : int, optional
        Draws per group for the log-likelihood; by default 2,000, or fewer beyond 10,000 rows.
    """

    MaxIter: int | None = None
    M: int = 20
    cp: float = 0.25
    precision: float | None = None
    se_precision: float | None = None
    initialize: str | None = "nlme"
    verbose: bool | None = None
    n_importance: int | None = None

    def __post_init__(self) -> None:
        _check_shared(self)
        if self.MaxIter is not None:
            check_count("MaxIter", self.MaxIter)
        check_count("M", self.M)
        check_number("cp", self.cp, closed=True)
        if self.cp > 1:
            raise InputError(f"cp is a share of the iterations, from 0 to 1, not {self.cp!r}.")
        for name in ("precision", "se_precision"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), closed=True)
        if self.verbose is not None:
            check_flag("verbose", self.verbose)

    def schedule(self, method: str) -> Schedule:
        """Fill in the defaults of `method`."""
        max_iter, precision, se_precision = _DEFAULTS[method]
        return Schedule(
            self.MaxIter or max_iter,
            int(self.cp * (self.MaxIter or _PAPER_ITERATIONS)),
            self.M,
            precision if self.precision is None else self.precision,
            se_precision if self.se_precision is None else self.se_precision,
            memory=method == "saem",
        )


@saveable
@dataclass(frozen=True)
class NLQMMSolver:
    """Fits by `method`, then integrates over the effects, unless the fit is a bootstrap `replicate`.

    If `strict`, a fit that leaves a coefficient undetermined fails.
    """

    method: str
    model: MixedCurve
    structure: str
    start: dict[str, Any]
    control: LaplaceControl | SAEMControl
    seed: int
    replicate: bool = False
    strict: bool = False

    def __call__(self, sample: Sample, tau: float) -> Estimate:
        try:
            estimate = self._search(sample, tau)
            estimate = require_determined(estimate) if self.strict else estimate
            return replace(estimate, extra={}) if self.replicate else self._integrate(sample, estimate)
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
            schedule, progress = control.schedule(self.method), False if self.replicate else control.verbose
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
        return replace(estimate, notes=estimate.notes + control.notes())

    def _integrate(self, sample: Sample, estimate: Estimate) -> Estimate:
        n_draws = self.control.n_importance or int(np.clip(_IMPORTANCE_CELLS / len(sample.y), 200, 2000))
        found = estimate.extra["effects"]
        integral = settled_chains(sample, self.model, estimate, found, self.seed + 1).integrate(n_draws)
        effects = integral.effects
        if self.method == "laplace":
            miss = found - effects.mean
            effects = Effects(found, effects.cov + miss[:, :, None] * miss[:, None, :])
        return replace(
            estimate,
            llf=integral.llf,
            extra=estimate.extra | {"effects": effects, "llf_error": integral.error},
        )
