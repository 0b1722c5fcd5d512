"""The options of the additive estimators."""

from dataclasses import dataclass

from qmixed.control import PortedControl, check_count, check_flag, check_number
from qmixed.records import saveable


@saveable
@dataclass(frozen=True)
class AQMMControl(PortedControl):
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
    method, analytic, REoptimizer, REcontrol
        R's choices of optimiser. They are accepted, and the summary says that they have no effect.
    """

    max_iter: int = 500
    beta: float = 0.5
    LL_tol: float = 1e-5
    check_theta: bool = False
    theta_tol: float = 1e-5
    gamm: bool = True
    verbose: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_iter", self.max_iter)
        check_number("beta", self.beta, 0, 1)
        check_number("LL_tol", self.LL_tol)
        check_number("theta_tol", self.theta_tol)
        check_flag("check_theta", self.check_theta)
        check_flag("gamm", self.gamm)
        if self.verbose is not None:
            check_flag("verbose", self.verbose)
