"""Sandwich standard errors of an additive quantile mixed model, and of its curves.

Each stage of the fit solves penalised estimating equations on what the earlier stages leave. A group moves a
stage's coefficients through its own score, and the later stages respond to that. The groups' total moves give
the covariance, which is the cluster bootstrap to first order.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qmixed.inference import sandwich
from qmixed.kernels.level_products import level_products
from qmixed.records import AnalyticCovariance, FloatArray, Sample
from qmixed.solvers.additive.methods import Stages
from qmixed.solvers.additive.modes import Smoothing
from qmixed.solvers.normal.equations import Equations, Problem, Variances
from qmixed.solvers.normal.one_factor import group_information
from qmixed.solvers.normal.search import unit_variances

_MOST_STAGES = 5
# The standard deviation of the density's normal kernel, over the width of the fit's uniform one. Equal
# variances would give 0.29; a little more makes up for the noise of a sandwich.
_KERNEL_WIDTH = 0.33
# The share that is added of the squared bias that the prior expects of a penalised curve. With all of it,
# the Bayesian band, 95% bands held 98% in `benchmarks.study_additive`, and with none as little as 90%.
_BIAS_SHARE = 0.5
# Stands in for the curvature where the loss is linear at every row of a level.
_LEAST_CURVATURE = 1e-3


@dataclass(frozen=True)
class _Move:
    """The derivatives of coefficients, (P, k), and effects, (N, k), by the summed scores of all stages."""

    coefficients: FloatArray
    effects: FloatArray

    def __add__(self, other: _Move) -> _Move:
        return _Move(self.coefficients + other.coefficients, self.effects + other.effects)


class _Linearisation:
    """The stages added so far, with the equations and the rows' errors of each."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.width = problem, problem.X.shape[1]
        self.stages: list[tuple[Equations, FloatArray]] = []
        columns = _MOST_STAGES * self.width
        self.still = _Move(np.zeros((self.width, columns)), np.zeros((problem.pattern.size, columns)))

    def add(
        self,
        taken_out: _Move,
        variances: Variances,
        curvatures: FloatArray,
        errors: FloatArray,
        held: FloatArray | None = None,
    ) -> _Move:
        """Add the stage that fits the response less `taken_out`, and return how it moves.

        `errors` and `curvatures`, shape (n,), are the two derivatives of its loss. It has effects if
        `variances` has a root for them, and leaves the columns marked in `held` at zero.
        """
        problem = self.problem.changed(precisions=curvatures)
        (XX, ZX, ZZ), c, u = problem.gram, taken_out.coefficients, taken_out.effects
        Xy, Zy = -XX @ c - (ZX.T * problem.effect_copies) @ u, -ZX @ c
        Xy[:, len(self.stages) * self.width :][:, : self.width] += np.eye(self.width)
        if variances.root.size:
            Zy -= np.einsum("amb,bmk->amk", ZZ[0], problem.pattern.part(0, u)).reshape(u.shape)
        else:
            problem, Zy = problem.without_effects(), Zy[:0]
        if held is not None:
            problem, variances = (
                problem.holding(held),
                Variances(variances.root, np.append(variances.smooths, 0)),
            )
        equations = Equations(problem, variances)
        self.stages.append((equations, errors))
        coefficients, effects = equations.solve_many(Xy, Zy)
        return _Move(coefficients, effects if len(effects) else self.still.effects)


def _densities(problem: Problem, smoothing: Smoothing, residuals: FloatArray, df: float) -> FloatArray:
    """Estimate the curvature of the check loss at each row, by a normal kernel as wide as `smoothing`."""
    deviation = _KERNEL_WIDTH * smoothing.omega
    kernel = np.exp(-0.5 * np.minimum((residuals / deviation) ** 2, 1000))
    near = float(problem.copies @ kernel)
    # A fit draws about one row to itself for each degree of freedom; as many count as evenly spread.
    drawn = min(df / near, 0.5)
    kernel = (1 - drawn) * ((1 - drawn) * kernel + drawn * near / problem.n_rows)
    return kernel / (deviation * np.sqrt(2 * np.pi)) * smoothing.omega / smoothing.share


def _linearise(stages: Stages) -> tuple[_Linearisation, FloatArray]:
    """Follow the stages, and return them with the derivatives of the final coefficients."""
    data, centre, departure = stages.data, stages.centre, stages.departure
    problem, narrow = centre.working.equations.problem, departure.smoothing
    linear, df = _Linearisation(problem), float(np.trace(departure.working.equations.influence))
    root, smooths = departure.working.variances
    # A variance near zero is estimated no better than this, and at zero no curve would seem to depart.
    smooths = np.hypot(smooths, unit_variances(problem).smooths)

    curvatures = centre.smoothing.covers(centre.residuals) / centre.smoothing.share + _LEAST_CURVATURE
    errors = centre.smoothing.working_errors(centre.residuals)
    first = linear.add(linear.still, centre.working.variances, curvatures, errors)
    curvatures = _densities(problem, narrow, departure.residuals, df)
    second = linear.add(
        first, Variances(root, smooths), curvatures, narrow.working_errors(departure.residuals)
    )
    if (found := stages.continuation) is None:
        return linear, (first + second).coefficients

    def exact(
        taken_out: _Move, roots: FloatArray, residuals: FloatArray, omega: float, held: FloatArray | None
    ) -> FloatArray:
        last = Smoothing.centred(narrow.tau, omega, narrow.share * omega / narrow.omega)
        variances, curvatures = Variances(np.empty((0, 0)), roots), _densities(problem, narrow, residuals, df)
        return linear.add(taken_out, variances, curvatures, last.working_errors(residuals), held).coefficients

    fixed = first
    if normal := stages.start.normal:
        fixed = linear.add(linear.still, normal.variances, problem.precisions, stages.start.residuals)
    kept = np.where(problem.penalised[:, None] > 0, fixed.coefficients, first.coefficients)
    slopes = exact(
        _Move(kept, fixed.effects), 0 * smooths, found.slopes.residuals, found.slopes.omegas[-1], None
    )
    slopes = data.slopes[:, None] * (slopes + found.replaced * (second.coefficients - slopes))
    taken_out = first + _Move(slopes, second.effects)
    curves = exact(taken_out, smooths, found.curves.residuals, found.curves.omegas[-1], data.slopes)
    return linear, taken_out.coefficients + curves


def _corrected_scores(sample: Sample, equations: Equations, errors: FloatArray) -> tuple[FloatArray, float]:
    """Return the groups' weighted scores for ``c / column_scaling``, shape (m, P), and the most leverage."""
    scaling, weights, X = equations.column_scaling, sample.group_weights, equations.problem.X
    scores = level_products(errors[:, None], X, sample.group_codes, sample.n_groups, np.ones(len(X)))[0]
    scores, leverage = sandwich.correct_by_leverage(
        sandwich.centred(scores * scaling, weights),
        equations.information,
        lambda groups: (
            group_information(equations, sample.group_offsets, groups) * np.outer(scaling, scaling)
        ),
    )
    return scores * weights[:, None], leverage


def additive_sandwich(sample: Sample, stages: Stages) -> AnalyticCovariance:
    """Return the covariance of the linear coefficients, then of the spline coefficients."""
    linear, derivatives = _linearise(stages)
    problem, width, weights = linear.problem, linear.width, sample.group_weights
    breads = np.split(stages.data.changes(derivatives), _MOST_STAGES, axis=1)
    influence, bias, leverages = np.zeros((sample.n_groups, width)), np.zeros((width, width)), []
    for position, (equations, errors) in enumerate(linear.stages):
        bread = breads[position] / np.where(equations.column_scaling > 0, equations.column_scaling, np.inf)
        scores, leverage = _corrected_scores(sample, equations, errors)
        influence += scores @ bread.T
        leverages.append(leverage)
        # The final curves are the sum of those of the first stage and of the last.
        if position in (0, len(linear.stages) - 1):
            bias += np.average(errors**2, weights=problem.copies) * (bread * problem.penalised) @ bread.T
    unit = "group" if problem.terms else "row"
    return AnalyticCovariance(
        influence.T @ influence + _BIAS_SHARE * bias,
        sample.n_groups - (1.0 if problem.terms else problem.n_unpenalised),
        f"sandwich over {unit}s, with a small-sample correction",
        influence[:, : sample.X.shape[1]].copy(),
        notes=sandwich.cluster_notes(weights, leverages[0], unit),
        extra_field="spline_coefficients",
    )
