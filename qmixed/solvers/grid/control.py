"""The options of `gs` and `df`."""

from dataclasses import dataclass

from qmixed.control import Control, check_count, check_flag, check_number
from qmixed.exceptions import check_choice
from qmixed.records import saveable


@saveable
@dataclass(frozen=True)
class LQMMControl(Control):
    """Options of `gs` and `df`, with the names and defaults of R's ``lqmmControl``.

    Attributes
    ----------
    method : {"gs", "df"}, optional
        Another place to give the method.
    LP_tol_ll : float
        `gs` ends a round when a step gains less log-likelihood than this.
    LP_tol_theta, check_theta
        With `check_theta`, every parameter must also move by less than `LP_tol_theta`.
    LP_step : float, optional
        The first step of each round of `gs`; by default the standard deviation of the response.
    beta, gamma : float
        The step is multiplied by `beta` after a failed trial and by `gamma` after a successful one.
    reset_step : bool
        Return to `LP_step` after each successful trial.
    LP_max_iter : int
        The most trials (`gs`) or evaluations (`df`) in a round.
    UP_tol, UP_max_iter
        Rounds end when the scale moves by less than `UP_tol`, or after `UP_max_iter` of them.
    startQR : bool
        Start the fixed effects and the scale from `lqm` and not from least squares.
    verbose : bool
        Print a line per round.
    """

    method: str | None = None
    LP_tol_ll: float = 1e-5
    LP_tol_theta: float = 1e-5
    check_theta: bool = False
    LP_step: float | None = None
    beta: float = 0.5
    gamma: float = 1.0
    reset_step: bool = False
    LP_max_iter: int = 500
    UP_tol: float = 1e-4
    UP_max_iter: int = 20
    startQR: bool = False
    verbose: bool = False

    def __post_init__(self) -> None:
        if self.method is not None:
            check_choice("method", self.method, ("gs", "df"))
        for name in ("LP_tol_ll", "LP_tol_theta", "UP_tol", *["LP_step"] * (self.LP_step is not None)):
            check_number(name, getattr(self, name))
        check_number("beta", self.beta, 0, 1)
        check_number("gamma", self.gamma, 1, closed=True)
        for name in ("LP_max_iter", "UP_max_iter"):
            check_count(name, getattr(self, name))
        for name in ("check_theta", "reset_step", "startQR", "verbose"):
            check_flag(name, getattr(self, name))
