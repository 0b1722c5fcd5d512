"""The loop over omega of the paper's algorithm, and the order in which it fixes the coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed.laplace import check_loss
from qmixed.records import FloatArray
from qmixed.solvers.additive.control import AQMMControl
from qmixed.solvers.additive.modes import LossFit, Rounds, Smoothing, find_modes
from qmixed.solvers.additive.problem import Standardised
from qmixed.solvers.normal.equations import Modes, Problem, Variances

# In standard errors: up to the first the paper's slopes stand, and from the second they are replaced.
_TRUSTED, _REFUTED = 2.0, 3.0


@dataclass(frozen=True)
class Path:
    """The end of a loop over omega: coefficients, shape (P,), residuals, shape (n,), and every omega."""

    coefficients: FloatArray
    residuals: FloatArray
    omegas: list[float]
    converged: bool


@dataclass(frozen=True)
class Continuation:
    """The loop for the `slopes`, that for the intercept and the `curves`, and the `coefficients` from both.

    `replaced` is 0 if the slopes are the paper's, and 1 if they are those found together with the modes.
    """

    slopes: Path
    curves: Path
    replaced: float
    coefficients: FloatArray


def shrink_omega(
    problem: Problem,
    y: FloatArray,
    smoothing: Smoothing,
    roots: FloatArray,
    start: FloatArray,
    control: AQMMControl,
    rounds: Rounds,
) -> Path:
    """Follow the coefficients from `start` while omega shrinks, until the log-likelihood per row settles.

    `problem` has no effects by group. `roots` are as in `Variances.smooths`; columns with a root of zero
    are left out.
    """
    tau, density, shrink = smoothing.tau, smoothing.share / smoothing.omega, control.beta
    variances, spread = Variances(np.empty((0, 0)), roots), roots @ problem.membership
    spherical = np.divide(start, spread, out=np.zeros_like(start), where=spread > 0)
    start = np.where(problem.penalised > 0, spherical * spread, start)
    # The scale of the Laplace distribution with this density at its quantile, which outliers cannot inflate.
    enough = control.LL_tol * problem.n_rows * tau * (1 - tau) / density

    def solve(smoothing: Smoothing, guess: Modes) -> tuple[Modes, FloatArray, float]:
        rounds.tick()
        modes, residuals = find_modes(problem, y, smoothing, variances, guess, 0.1 * enough / density)
        loss = problem.copies @ check_loss(residuals, tau)
        return modes, residuals, float(loss + density * modes.spherical @ modes.spherical / 2)

    modes, residuals, value = solve(smoothing, Modes(start, np.empty(0), spherical))
    previous, omegas, settled = modes, [smoothing.omega], False
    while not settled and len(omegas) <= rounds.limit:
        smoothing = Smoothing.centred(tau, smoothing.omega * shrink, smoothing.share * shrink)
        omegas.append(smoothing.omega)
        # The solution is piecewise linear in omega, so the last move foretells the next.
        guess, previous, before = previous.toward(modes, 1 + shrink), modes, value
        modes, residuals, value = solve(smoothing, guess)
        # Scaled, so that gentler shrinking does not stop sooner.
        settled = abs(before - value) <= 2 * (1 - shrink) * enough
        if (
            control.check_theta
            and np.abs(modes.coefficients - previous.coefficients).max() > control.theta_tol
        ):
            settled = False
        settled = settled or bool(smoothing.omega < 1e-9 * omegas[0])
    return Path(modes.coefficients, residuals, omegas, settled)


def _share_replaced(data: Standardised, distance: FloatArray, fits: tuple[LossFit, ...]) -> float:
    """Return what share of the `distance` to move the slopes, by its largest size in standard errors."""
    slopes = np.flatnonzero(data.slopes)
    loadings = data.whitener[:, slopes]
    cov = sum(fit.working.dispersion * fit.working.equations.coefficient_cov for fit in fits)
    errors = np.sqrt(np.einsum("ja,ab,jb->j", loadings, np.asarray(cov)[np.ix_(slopes, slopes)], loadings))
    sizes = np.abs(loadings @ distance[slopes])[errors > 0] / errors[errors > 0]
    return float(np.interp(sizes.max(initial=0), [_TRUSTED, _REFUTED], [0, 1]))


def to_check_loss(
    data: Standardised,
    fixed: Modes,
    centre: LossFit,
    departure: LossFit,
    control: AQMMControl,
    rounds: Rounds,
) -> Continuation:
    """Take `departure` to the exact check loss, with the slopes of the linear terms that the paper gives.

    The paper finds them while the modes stay at `fixed`, and moves the modes only afterwards. That
    biases a slope whose covariate goes with a change in a curve's shape, however large the sample, so the
    slopes of `departure`, found together with the modes, take over when they clearly differ.
    """
    problem, smoothing = data.problem.without_effects(), departure.smoothing
    joint = departure.modes.coefficients
    roots = departure.working.variances.smooths
    # Like those of `departure`, the coefficients are counted from those of `centre`.
    kept = np.where(problem.penalised > 0, fixed.coefficients, centre.modes.coefficients)
    y = data.y - data.problem.fitted(kept, fixed.effects)
    first = shrink_omega(problem, y, smoothing, np.zeros_like(roots), joint, control, rounds)
    replaced = _share_replaced(data, joint - first.coefficients, (centre, departure))
    held = data.slopes * (first.coefficients + replaced * (joint - first.coefficients))

    y = departure.residuals + problem.X @ (joint - held)
    last = shrink_omega(
        problem.holding(data.slopes), y, smoothing, np.append(roots, 0), joint, control, rounds
    )
    return Continuation(first, last, replaced, last.coefficients + held)
