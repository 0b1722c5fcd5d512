"""Starting values for the additive estimators."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed.covariance import symmetric_root
from qmixed.laplace import error_variance
from qmixed.records import FloatArray, Sample, StartValues
from qmixed.solvers.additive.modes import interpolates
from qmixed.solvers.additive.problem import Standardised
from qmixed.solvers.additive.stages import robust_spread
from qmixed.solvers.normal.equations import Variances
from qmixed.solvers.normal.search import Solution, fit_normal

STARTS = ("normal", "naive")
#: One of `STARTS`, or whichever of "params", "cov_re" and "scale" should replace the naive values.
StartChoice = str | StartValues


@dataclass(frozen=True)
class Start:
    """First `residuals` and `variances`, in working units, and the `record` of them in the data's.

    `normal` is the normal model, or None for any other start.
    """

    residuals: FloatArray
    variances: Variances
    normal: Solution | None
    record: StartValues


def find_start(sample: Sample, data: Standardised, choice: StartChoice, spread_weights: FloatArray) -> Start:
    """Start from a normal additive mixed model, from least squares with zero effects, or from given values.

    A normal model that chases outliers, or every row, would lead the search into a false optimum; the
    start is then naive, as the paper prescribes when the normal model fails.
    """
    problem, p = data.problem, sample.X.shape[1]
    root_mean_square = np.sqrt(np.average(data.y**2, weights=spread_weights))
    usable = choice == "normal" and root_mean_square <= 3 * robust_spread(data.y, spread_weights)
    normal = fit_normal(problem, problem.response(data.y)) if usable else None
    if normal is not None and not interpolates(normal):
        kind, modes, variances, dispersion = "normal", normal.modes, normal.variances, normal.dispersion
        coefficients = data.coefficients(modes.coefficients)
        residuals = data.y - problem.fitted(modes.coefficients, modes.effects)
    else:
        given: StartValues = choice if isinstance(choice, dict) else {}
        kind, normal = "given" if given else "naive", None
        coefficients = data.coefficients(np.zeros(problem.X.shape[1]))
        shift = given.get("params", coefficients[:p]) - coefficients[:p]
        coefficients[:p] += shift
        residuals = data.y - sample.X @ shift / data.unit
        dispersion = error_variance(given["scale"] / data.unit, 0.5) if "scale" in given else 1.0
        root = np.eye(sample.Z.shape[1])
        if "cov_re" in given:
            back = np.linalg.inv(data.effects_transform) / data.unit
            root = symmetric_root(back @ given["cov_re"] @ back.T / dispersion)
        variances = Variances(root, np.ones(len(problem.membership)))
    record: StartValues = {
        "kind": kind,
        "params": coefficients[:p],
        "spline_coefficients": coefficients[p:],
        "cov_re": data.effects_cov(dispersion * variances.root @ variances.root),
        "smooth_variances": dispersion * (data.unit * variances.smooths) ** 2,
        "error_variance": dispersion * data.unit**2,
    }
    return Start(residuals, variances, normal, record)
