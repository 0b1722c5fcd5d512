"""Linear quantile regression for independent data, by the method that the options name."""

from __future__ import annotations

from dataclasses import dataclass

from qmixed.records import Estimate, FloatArray, OptimizerRecord, Sample, saveable
from qmixed.solvers.independent.search import LQMControl, gradient_search, laplace_estimate
from qmixed.solvers.interior_point import solve_quantile_regression


def fit_linear_quantile(
    X: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    tau: float,
    control: LQMControl,
    start: FloatArray | None = None,
) -> tuple[FloatArray, OptimizerRecord]:
    """Return the coefficients, shape (p,), and how they were found. The exact method needs no `start`."""
    if control.method != "exact":
        return gradient_search(X, y, weights, tau, control, start)
    solution = solve_quantile_regression(X, y, tau, weights)
    message = (
        "The minimum was reached."
        if solution.converged
        else "The minimum was not reached; transform the response or remove its most extreme values."
    )
    return solution.params, OptimizerRecord("exact", solution.converged, solution.iterations, message)


@saveable
@dataclass(frozen=True)
class LQMSolver:
    """Minimises ``sum(w * check_loss(y - X b))``, which maximises the asymmetric Laplace likelihood."""

    control: LQMControl
    start: FloatArray | None = None

    def __call__(self, sample: Sample, tau: float) -> Estimate:
        weights = sample.row_weights
        found = fit_linear_quantile(sample.X, sample.y, weights, tau, self.control, self.start)
        return laplace_estimate(sample, tau, *found)
