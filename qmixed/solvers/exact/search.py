"""The search from one start to a local maximum of the exact likelihood."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from qmixed.records import FloatArray
from qmixed.solvers.cubature import rule_size
from qmixed.solvers.exact.bfgs import Bfgs
from qmixed.solvers.exact.integrals import Point
from qmixed.solvers.exact.problem import StandardProblem

#: In standard units. A search that gets here has found a likelihood without bound.
LEAST_SCALE = 1e-9
_ROUGH_TOLERANCE = 0.02
_MAX_ROUNDS = 100
# A squared distance in standard errors.
_SAME_MAXIMUM = 0.1
# A variance is reported as zero if that costs less log-likelihood than this. The rules are exact for
# a normal effect that does nothing, but a Laplace effect keeps its kink, and with it some error.
_COST_OF_ZERO = {"normal": 1e-6, "robust": 5e-4}


@dataclass(frozen=True)
class Maximum:
    """Where a search ended: the vector `x`, the log-likelihood in standard units, and what it took."""

    x: FloatArray
    loglike: float
    converged: bool
    level: int = 0


def principal_axes(problem: StandardProblem, root: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the eigenvalues and eigenvectors of a root; those of a diagonal one stay in their order."""
    if problem.structure in ("pdIdent", "pdDiag"):
        return np.diag(root).copy(), np.eye(problem.q)
    return np.linalg.eigh(root)


class LocalSearch:
    """Runs searches on one problem.

    With several effects a search goes in rounds. Each places the rules at the current point and maximises the
    likelihood that they define. The first rounds use the smallest rule, and the last one a rule that is
    accurate enough for this sample.
    """

    def __init__(
        self,
        problem: StandardProblem,
        tolerance: float,
        max_iterations: int,
        max_nodes: int | None,
        tick: Callable[[], object],
    ) -> None:
        self.problem = problem
        self._tolerance, self._max_iterations, self._tick = tolerance, max_iterations, tick
        self._max_nodes = max_nodes or {2: 300, 3: 2000}.get(problem.q, 4096)
        self._known: list[tuple[FloatArray, FloatArray]] = []
        self.iterations = self.evaluations = 0
        self._root_rows = np.sqrt(problem.sample.group_sizes.max())

    def run(self, x: FloatArray, known: Sequence[Maximum] = ()) -> Maximum | None:
        """Return the local maximum that the search reaches from `x`.

        Return None as soon as it is plain that this will be one of the `known` maxima, or lower than them.
        """
        problem = self.problem
        self._known = [(maximum.x, problem.information(maximum.x)) for maximum in known]
        search = Bfgs(x, problem.information, self._longest_step, 2e-14 * problem.n_rows)
        try:
            problem.integrals.forget()
            if known or problem.q > 1:
                self._approach(search)
            doubt = 2 + 0.03 * problem.n_groups * (problem.q > 1)
            lower = any(-search.value < maximum.loglike - doubt for maximum in known)
            if self._is_known(search.x) or (lower and not self.vanished(search.x)):
                return None
            level, settled = self._finish(search)
            if self._is_known(search.x):
                return None
        finally:
            self.iterations += search.iterations
            self.evaluations += search.evaluations
        converged = self.vanished(search.x) or (settled and search.iterations < self._max_iterations)
        x, value = self._zero_small_variances(search.x, search.value, level)
        return Maximum(self._positive(x), -value, converged, level)

    def vanished(self, x: FloatArray) -> bool:
        """Tell whether the effects are far too small for even the largest group to show."""
        return bool(np.abs(x[self.problem.p : -1]).max() * self._root_rows < 1e-3 * np.exp(x[-1]))

    def _approach(self, search: Bfgs) -> None:
        """Get near a maximum with the smallest rule."""
        problem = self.problem
        for _ in range(_MAX_ROUNDS):
            problem.integrals.adapt(problem.point(search.x))
            gain = self._descend(search, 0, _ROUGH_TOLERANCE)
            if problem.q == 1 or gain < 1 + 0.02 * problem.n_groups or self._leave(search.x):
                return

    def _finish(self, search: Bfgs) -> tuple[int, bool]:
        """Converge with an accurate rule; return its level, and whether the rounds came to rest."""
        problem = self.problem
        level = problem.integrals.affordable_level(5000, self._max_nodes)
        accuracy = float(np.clip(0.01 / problem.n_groups, 2e-4, 4e-3))
        previous_gain = np.inf
        for _ in range(_MAX_ROUNDS):
            if problem.q > 1 and not self._leave(search.x):
                point = problem.point(search.x)
                problem.integrals.adapt(point)
                level = problem.integrals.refine(point, accuracy, self._max_nodes, level)[0] - 1
            gain = self._descend(search, level, self._tolerance)
            if problem.q == 1 or self._leave(search.x):
                return level, True
            # A long search amplifies rounding, and so goes on until the rules no longer remember its path.
            easy = search.evaluations < 20 + 3 * len(search.x) and gain < 0.05 + 0.002 * problem.n_groups
            if easy or gain < 1e-9:
                return level, True
            if previous_gain / 4 < gain < 0.1 + 0.002 * problem.n_groups:
                # The rounds chase the error of the rule, which only a finer one can lessen.
                if rule_size(problem.q - 1, level + 2) > self._max_nodes:
                    return level, True
                level += 1
            previous_gain = gain
        return level, False

    def _positive(self, x: FloatArray) -> FloatArray:
        """Return the same model with its root positive semi-definite."""
        params, root, scale = self.problem.point(x)
        sizes, axes = principal_axes(self.problem, root)
        return self.problem.vector(Point(params, (axes * np.abs(sizes)) @ axes.T, scale))

    def _is_known(self, x: FloatArray) -> bool:
        if self._known:
            x = self._positive(x)
        return any(
            (x - other) @ information @ (x - other) < _SAME_MAXIMUM for other, information in self._known
        )

    def _descend(self, search: Bfgs, level: int, tolerance: float) -> float:
        objective = partial(self.problem.objective, level=level)
        return search.minimise(objective, tolerance, self._max_iterations, self._leave)

    def _leave(self, x: FloatArray) -> bool:
        self._tick()
        return self.vanished(x) or x[-1] < np.log(LEAST_SCALE) or self._is_known(x)

    def _longest_step(self, x: FloatArray, direction: FloatArray) -> float:
        """Limit the change of the scale and of the root's size.

        No effects at all is always a local maximum, a narrow cusp, which one long step could fall into.
        """
        root, move = x[self.problem.p : -1], direction[self.problem.p : -1]
        shrinking = -(root @ move) / (root @ root)
        growing = np.linalg.norm(move) / (np.linalg.norm(root) + np.exp(x[-1]))
        return 1 / max(abs(float(direction[-1])), float(shrinking) / 0.6, float(growing) / 3, 1e-6)

    def _zero_small_variances(self, x: FloatArray, value: float, level: int) -> tuple[FloatArray, float]:
        """Put on the boundary what the search could only bring near it."""
        problem = self.problem
        params, root, scale = problem.point(x)
        sizes, axes = principal_axes(problem, root)
        for axis in np.argsort(np.abs(sizes))[:-1]:
            if abs(sizes[axis]) > 0.1 * scale:
                break
            sizes[axis] = 0.0
            trial = problem.vector(Point(params, (axes * sizes) @ axes.T, scale))
            trial_value = problem.objective(trial, level)[0]
            if trial_value <= value + _COST_OF_ZERO[problem.effect_law]:
                x, value = trial, trial_value
        return x, value
