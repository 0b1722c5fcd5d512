"""The two methods for an additive quantile mixed model, stage by stage.

Both fit a centre, with a loss so smooth that it hardly depends on the quantile, and then the quantile's
departure from it. The departure has variances of its own, so that a curve or a group's effect follows
tau as far as the data bear out, and no further.
"""

from __future__ import annotations

from dataclasses import dataclass

from qmixed.exceptions import EstimationError
from qmixed.records import FloatArray, Sample
from qmixed.solvers.additive.continuation import Continuation, to_check_loss
from qmixed.solvers.additive.control import AQMMControl
from qmixed.solvers.additive.modes import LossFit, Rounds
from qmixed.solvers.additive.problem import Standardised
from qmixed.solvers.additive.stages import (
    effects_can_follow,
    fit_centre,
    fit_departure,
    relative_spread,
    robust_spread,
    spread_weights,
)
from qmixed.solvers.additive.start import Start, StartChoice, find_start


@dataclass(frozen=True)
class Stages:
    """What a method did, in working units. Only `laplace` has a `continuation` to the exact check loss."""

    data: Standardised
    start: Start
    centre: LossFit
    departure: LossFit
    continuation: Continuation | None
    residuals: FloatArray
    rounds: list[int]

    @property
    def coefficients(self) -> FloatArray:
        return self.centre.modes.coefficients + (self.continuation or self.departure.modes).coefficients


def fit_laplace(
    sample: Sample, data: Standardised, tau: float, start: StartChoice, control: AQMMControl, rounds: Rounds
) -> Stages:
    """Fit by the smoothed loss and Laplace approximation of Geraci (2019), JRSS C 68, 1071-1089.

    The objective is ``sum(rho(y - X b - B v - Z u)) / scale`` plus normal penalties on the spline
    coefficients v and the effects u, with rho rounded off over a width omega. As in the paper's Appendix A,
    the modes of u and v are found first, by the normal model or at a wide omega, and stay fixed while omega
    shrinks and b follows.

    The paper's last step finds the modes again under the exact loss, which overfits small groups in the
    tails. Here they move at a width that suits the size of the groups, and by no more than the data bear out.
    """
    problem = data.problem
    # A more lopsided loss would be quadratic so far out that an outlier there could drag its group.
    centre, begun = _first_centre(sample, data, min(max(tau, 0.25), 0.75), start, rounds)
    moving = problem if effects_can_follow(problem, tau) else problem.without_effects()
    departure = fit_departure(moving, centre, tau, rounds)
    found = to_check_loss(data, (begun.normal or centre).modes, centre, departure, control, rounds)
    counts = [centre.rounds, departure.rounds, len(found.slopes.omegas), len(found.curves.omegas)]
    return Stages(data, begun, centre, departure, found, found.curves.residuals, counts)


def fit_twostep(sample: Sample, data: Standardised, tau: float, start: StartChoice, rounds: Rounds) -> Stages:
    """Estimate the groups' effects at the median, subtract them, and fit the tau-quantile of what is left.

    The first step is a smoothed median regression, the same for every tau. The second is a penalised
    quantile regression with the check loss averaged over a uniform kernel (Fernandes, Guerre and Horta 2021).
    Both weigh a row inversely to the spread estimated at its covariates, by which `data` is divided in place.
    """
    pilot, begun = _first_centre(sample, data, 0.5, start, rounds)
    spread = relative_spread(data.problem, pilot.residuals)
    # Dividing a row divides its quantiles alike.
    for matrix in (data.problem.X, *(term.Z for term in data.problem.terms)):
        matrix /= spread[:, None]
    problem = data.problem.changed()
    weights = spread_weights(sample.y, problem.copies)
    centre = fit_centre(
        problem, data.y / spread, 0.5, pilot.residuals / spread, pilot.working.variances, weights, rounds
    )
    departure = fit_departure(problem.without_effects(), centre, tau, rounds)
    counts = [fit.rounds for fit in (pilot, centre, departure)]
    return Stages(data, begun, centre, departure, None, departure.residuals * spread, counts)


def _first_centre(
    sample: Sample, data: Standardised, tau: float, start: StartChoice, rounds: Rounds
) -> tuple[LossFit, Start]:
    """Fit the centre from the chosen start, and return it with the starting values."""
    problem = data.problem
    weights = spread_weights(sample.y, problem.copies)
    begun = find_start(sample, data, start, weights)
    centre = fit_centre(problem, data.y, tau, begun.residuals, begun.variances, weights, rounds)
    if robust_spread(centre.residuals, weights) < 1e-8:
        raise EstimationError(
            "The terms and the random effects fit the response exactly, which leaves no quantiles. "
            "Check that it varies within groups; with few rows, remove terms or lower k."
        )
    return centre, begun
