"""Climbing the exact likelihood from one start to a local maximum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qmixed.records import FloatArray
from qmixed.solvers.bfgs import Bfgs
from qmixed.solvers.exact_gaussian import GaussianGuide
from qmixed.solvers.exact_integrals import Point
from qmixed.solvers.exact_problem import StandardProblem

#: In standard units. A search that gets here has found a likelihood without bound.
LEAST_SCALE = 1e-9
_ROUGH_TOLERANCE = 0.02
_MAX_ROUNDS = 100
# A variance is reported as zero if that costs less log-likelihood than this.
_COST_OF_ZERO = 1e-6


@dataclass(frozen=True)
class Summit:
    """Where a climb ended: the vector `x`, the log-likelihood in standard units, and what it took."""

    x: FloatArray
    loglike: float
    converged: bool
    iterations: int = 0
    evaluations: int = 0
    level: int = 0


class Climber:
    """Runs searches on one problem.

    With several effects a search goes in rounds. Each places the rules at the current point and maximises the
    likelihood that they define. The first rounds use the smallest rule, and the last one a rule that is
    accurate enough for this sample.
    """

    def __init__(
        self, problem: StandardProblem, tolerance: float, max_iterations: int, max_nodes: int | None, bar: Any
    ) -> None:
        self.problem, self.guide = problem, GaussianGuide(problem)
        self._tolerance, self._max_iterations, self._bar = tolerance, max_iterations, bar
        self._max_nodes = max_nodes or {2: 200, 3: 2000}.get(problem.q, 4096)
        self._root_rows = np.sqrt(problem.sample.group_sizes.max())

    def climb(self, x: FloatArray) -> Summit:
        """Return the local maximum that the search reaches from `x`."""
        problem = self.problem
        search = Bfgs(x, self.guide.information, self._longest_step, 2e-14 * problem.n_rows)
        level, settled = 0, True
        if problem.q == 1:
            self._descend(search, level, self._tolerance)
        else:
            problem.integrals.forget()
            self._rounds(search, refine=False)
            level, settled = self._rounds(search, refine=True)
        converged = self.vanished(search.x) or (settled and search.iterations < self._max_iterations)
        x, value = self._zero_small_variances(search.x, search.value, level)
        return Summit(x, -value, converged, search.iterations, search.evaluations, level)

    def vanished(self, x: FloatArray) -> bool:
        """Tell whether the effects are far too small for even the largest group to show."""
        return bool(np.abs(x[self.problem.p : -1]).max() * self._root_rows < 1e-3 * np.exp(x[-1]))

    def _rounds(self, search: Bfgs, refine: bool) -> tuple[int, bool]:
        """Place the rules and search in turn, until a round stays near where its rules were placed."""
        problem, level = self.problem, 0
        accuracy = float(np.clip(0.02 / problem.n_groups, 3e-4, 4e-3))
        for _ in range(_MAX_ROUNDS):
            point = problem.point(search.x)
            problem.integrals.adapt(point)
            if refine and not self._leave(search.x):
                level = problem.integrals.refine(point, accuracy, self._max_nodes, level)[0] - 1
            gain = self._descend(search, level, self._tolerance if refine else _ROUGH_TOLERANCE)
            if gain < (0.5 + 0.002 * problem.n_groups if refine else 1 + 0.02 * problem.n_groups):
                return level, True
        return level, False

    def _descend(self, search: Bfgs, level: int, tolerance: float) -> float:
        objective = partial(self.problem.objective, level=level)
        return search.minimise(objective, tolerance, self._max_iterations, self._leave)

    def _leave(self, x: FloatArray) -> bool:
        self._bar.update()
        return self.vanished(x) or x[-1] < np.log(LEAST_SCALE)

    def _longest_step(self, x: FloatArray, direction: FloatArray) -> float:
        """Limit the change of the scale and of the root's size.

        No effects at all is always a local maximum, a narrow cusp, which one long step could fall into.
        """
        root, move = x[self.problem.p : -1], direction[self.problem.p : -1]
        shrinking = -(root @ move) / (root @ root)
        growing = np.linalg.norm(move) / (np.linalg.norm(root) + np.exp(x[-1]))
        return 1 / max(abs(direction[-1]), shrinking / 0.6, growing / 3, 1e-6)

    def _zero_small_variances(self, x: FloatArray, value: float, level: int) -> tuple[FloatArray, float]:
        """Put on the boundary what the search could only bring near it."""
        problem = self.problem
        params, root, scale = problem.point(x)
        sizes, axes = (
            (np.diag(root).copy(), np.eye(problem.q))
            if problem.structure == "pdDiag"
            else np.linalg.eigh(root)
        )
        for axis in np.argsort(np.abs(sizes))[:-1]:
            if abs(sizes[axis]) > 0.1 * scale:
                break
            sizes[axis] = 0.0
            trial = problem.vector(Point(params, (axes * sizes) @ axes.T, scale))
            trial_value = problem.objective(trial, level)[0]
            if trial_value <= value + _COST_OF_ZERO:
                x, value = trial, trial_value
        return x, value
