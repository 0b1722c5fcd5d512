"""The options of `qmer`."""

from dataclasses import dataclass

from qmixed.control import Control, check_count, check_number
from qmixed.exceptions import check_choice
from qmixed.records import saveable


@saveable
@dataclass(frozen=True)
class QMERControl(Control):
    """Options of `qmixed.qmer`. None needs setting in ordinary use.

    Attributes
    ----------
    max_iter : int
        The most Newton steps.
    tol : float
        The search stops when it expects to gain less log-likelihood than this, for each 2,000 rows, on
        data that have more.
    refine : {0, 1, 2}
        Each step up integrates the random effects on two to four times as many nodes, as a check.
    """

    max_iter: int = 300
    tol: float = 1e-3
    refine: int = 0

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        check_number("tol", self.tol)
        check_choice("refine", self.refine, (0, 1, 2))

    def level(self, q: int) -> int:
        """Return the level of the cubature rule for q effects."""
        return 2 + 2 * self.refine if q == 1 else 1 + self.refine
