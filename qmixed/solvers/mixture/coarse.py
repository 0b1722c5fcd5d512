"""The cheap beginning of a long search: on few nodes, and at first on some of the groups."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qmixed.records import FloatArray
from qmixed.solvers.mixture.likelihood import evaluate
from qmixed.solvers.mixture.penalty import MANY_GROUPS
from qmixed.solvers.mixture.posterior import NormalGuide, Placement, Rule, rule_of
from qmixed.solvers.mixture.problem import Problem
from qmixed.solvers.mixture.search import Maximum, maximise

# With fewer rows it saves nothing, and with more effects the coarsest rule misleads.
_LEAST_ROWS, _MOST_EFFECTS = 6000, 2
# The search stays on the coarsest rule while the squared errors of the groups' log-likelihoods sum to less
# than the first number. They are measured after so many steps.
_HARMLESS_ERROR, _STEPS = 0.003, 12
# A subset with fewer rows leads the search astray by as many steps as it saves. It must only give a start: a
# fit that stays near it inherits its noise, which the standard errors do not show.
_STRIDE, _SUBSET_ROWS = 10, 20_000


def coarse_search_pays(problem: Problem) -> bool:
    return len(problem.y) >= _LEAST_ROWS and len(problem.free) <= _MOST_EFFECTS


def search_coarsely(
    problem: Problem, guide: NormalGuide, rule: Rule, start: FloatArray, tolerance: float, most_steps: int
) -> Maximum:
    """Climb on the coarsest rule. The result is evaluated on `rule`, and converged only if the two agree."""
    coarse = rule_of(len(problem.free), 0)
    theta = _start_from_subset(problem, guide, coarse, start)
    relative, taken = Placement.standard(len(problem.weights), len(problem.free)), 0
    while True:
        found = maximise(problem, guide, coarse, theta, relative, tolerance, min(_STEPS, most_steps - taken))
        theta, relative, taken = found.point.theta, found.point.relative, taken + found.iterations
        fine = evaluate(problem, guide, rule, theta, relative, False)[0]
        errors = fine.logliks - found.point.logliks
        harmless = bool(problem.weights @ (errors - errors.mean()) ** 2 < _HARMLESS_ERROR)
        if not harmless or found.converged or found.iterations < _STEPS:
            return Maximum(fine, found.information, harmless and found.converged, taken)


def _start_from_subset(problem: Problem, guide: NormalGuide, rule: Rule, start: FloatArray) -> FloatArray:
    """Come as near to the maximum as every so many groups can tell."""
    groups = np.arange(0, len(problem.weights), _STRIDE)
    if problem.sizes[groups].sum() < _SUBSET_ROWS or len(groups) < MANY_GROUPS + 10 * problem.X.shape[1]:
        return start
    part = problem.take(groups, *problem.rows_of(groups))
    part = replace(part, weights=part.weights * _STRIDE)
    if np.linalg.eigvalsh((part.X.T * part.row_weights) @ part.X)[0] < 0.1 * part.row_weights.sum():
        return start
    relative = Placement.standard(len(groups), len(problem.free))
    return maximise(part, guide.groups(groups), rule, start, relative, _STRIDE, 30).point.theta
