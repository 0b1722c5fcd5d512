"""The options of the nonlinear estimators."""

from __future__ import annotations

from dataclasses import dataclass

from qmixed.control import Control, PortedControl, check_count, check_flag, check_number
from qmixed.exceptions import InputError, check_choice
from qmixed.records import saveable

INITIALIZERS = ("nlrq", "nlme", "nls")


def _check_shared(control: LaplaceControl | SAEMControl) -> None:
    if control.initialize is not None:
        check_choice("initialize", control.initialize, INITIALIZERS)
    if control.n_importance is not None:
        check_count("n_importance", control.n_importance, 10)


@saveable
@dataclass(frozen=True)
class LaplaceControl(PortedControl):
    """The options of ``nlqmm(method="laplace")``, named as in R's ``nlqmmControl``.

    Attributes
    ----------
    initialize : {"nlme", "nlrq", "nls", None}
        The fit that gives the starting fixed effects; None keeps `start`. The random effects are measured
        from that curve, so it must be a central one for level 0 to be the quantile of a typical group.
        "nlrq", the start of Geraci (2019), is not.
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
        R's choices of optimiser. They are accepted, and the summary says that they have no effect.
    """

    initialize: str | None = "nlme"
    LL_tol: float = 1e-5
    beta: float = 0.2
    max_iter: int = 500
    verbose: bool = False
    n_importance: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_shared(self)
        check_number("LL_tol", self.LL_tol)
        check_number("beta", self.beta, 0, 1)
        check_count("max_iter", self.max_iter)
        check_flag("verbose", self.verbose)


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


@saveable
@dataclass(frozen=True)
class NLRQControl(Control):
    """The options of `nlrq`.

    Attributes
    ----------
    maxiter : int
        The most Gauss-Newton steps on the check loss itself.
    eps : float
        The search ends when a step promises to lower the loss by less than this share.
    """

    maxiter: int = 500
    eps: float = 1e-12

    def __post_init__(self) -> None:
        check_count("maxiter", self.maxiter)
        check_number("eps", self.eps, 0, 1)
