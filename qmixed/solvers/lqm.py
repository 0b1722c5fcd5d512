"""Linear quantile regression for independent data, by the method that the options name."""

from __future__ import annotations

from qmixed.records import Estimate, FloatArray, OptimizerRecord, Sample
from qmixed.solvers.interior_point import solve_quantile_regression
from qmixed.solvers.lqm_search import (
    LQMControl,
    gradient_search,
    laplace_estimate,
    observation_weights,
)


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
        "the duality gap closed"
        if solution.converged
        else "the duality gap did not close; transform the response or remove its most extreme values"
    )
    return solution.params, OptimizerRecord("exact", solution.converged, solution.iterations, message)


def fit_lqm(sample: Sample, tau: float, *, control: LQMControl, start: FloatArray | None = None) -> Estimate:
    """Minimise ``sum(w * check_loss(y - X b))``, which maximises the asymmetric Laplace likelihood."""
    found = fit_linear_quantile(sample.X, sample.y, observation_weights(sample), tau, control, start)
    return laplace_estimate(sample, tau, *found)
