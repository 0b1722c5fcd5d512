"""The options of the additive estimators."""

from dataclasses import dataclass
from typing import Any

from qmixed.control import Control, check_count, check_flag, check_number
from qmixed.exceptions import InputError, check_choice
from qmixed.records import Note, saveable

R_OPTIMIZERS = ("Nelder-Mead", "BFGS")


@saveable
@dataclass(frozen=True)
class AQMMControl(Control):
    """Options of `qmixed.aqmm`, under the names of R's ``aqmmControl``.

    Attributes
    ----------
    max_iter : int
        The most rounds of each stage.
    beta : float
        The factor by which `laplace` shrinks omega.
    LL_tol : float
        It stops when the log-likelihood per row changes by less than this.
    check_theta, theta_tol : bool, float
        Whether the coefficients, on a standardised scale, must also change by less than `theta_tol`.
    gamm : bool
        False is R's way to ask for ``start="naive"``.
    verbose : bool, optional
        Whether to show progress; by default after two seconds.
    method : str, optional
        The estimator, or one of R's optimisers.
    analytic, REoptimizer, REcontrol
        Like R's optimisers, these are accepted so that a ported call runs, and the summary says that they
        have no effect: every search here is Newton's, with analytic derivatives.
    """

    max_iter: int = 500
    beta: float = 0.5
    LL_tol: float = 1e-5
    check_theta: bool = False
    theta_tol: float = 1e-5
    gamm: bool = True
    verbose: bool | None = None
    method: str | None = None
    analytic: bool | None = None
    REoptimizer: str | None = None
    REcontrol: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        check_number("beta", self.beta, 0, 1)
        check_number("LL_tol", self.LL_tol)
        check_number("theta_tol", self.theta_tol)
        check_flag("check_theta", self.check_theta)
        check_flag("gamm", self.gamm)
        for name in ("verbose", "analytic"):
            if getattr(self, name) is not None:
                check_flag(name, getattr(self, name))
        if self.method is not None:
            check_choice("method", self.method, ("laplace", "twostep", *R_OPTIMIZERS))
        if self.REoptimizer is not None:
            check_choice("REoptimizer", self.REoptimizer, ("optim", "nlm"))
        if not isinstance(self.REcontrol, dict | None):
            raise InputError(f"REcontrol must be a dict, not {self.REcontrol!r}.")

    def notes(self) -> list[Note]:
        """Name the options that were given but have no effect."""
        given = [name for name in ("analytic", "REoptimizer", "REcontrol") if getattr(self, name) is not None]
        given += ["method"] * (self.method in R_OPTIMIZERS)
        message = f"R's choice of optimiser ({', '.join(given)}) has no effect: the searches are Newton's."
        return [Note(message)] if given else []
