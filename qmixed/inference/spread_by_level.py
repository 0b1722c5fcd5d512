"""What a spread or a skewness that differs between the levels of further factors adds to `qmer`'s errors.

The sandwich over the first factor takes its groups' errors as independent. But the patients of one site often
share a spread, and then a covariate of the sites has far less to say about the tails than its rows suggest.
So each row gets a score for the spread and one for the skewness, and a normal mixed model finds how much
these vary between levels. A quantile's sensitivity to a score is the regression of its influence on it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from qmixed.covariance import symmetric_root
from qmixed.records import FloatArray, IntArray
from qmixed.solvers.mixture.solution import Solution
from qmixed.solvers.normal.model import NormalModel

_TAUS = (0.1, 0.5, 0.9)


def _shifts(solution: Solution, tau: float) -> tuple[FloatArray, float]:
    """Return each row's pull on a quantile, and the quantile's place, both in units of the spread."""
    equations, spreads = solution.equations, solution.errors.spreads
    change = equations.solve(tau)[0]
    terms = equations.map(lambda part: part.terms(part.S @ change, tau))
    density = np.mean(np.concatenate([own.densities for own in terms]) * spreads)
    place = float(np.mean(equations.S @ change / spreads))
    return np.concatenate([own.scores for own in terms]) / density, place


def _row_scores(solution: Solution) -> FloatArray:
    """Return each row's scores, shape (2, n). A level's location moves neither, its spread only the first."""
    shifts, places = zip(*(_shifts(solution, tau) for tau in _TAUS), strict=True)
    return np.array([[-1, 0, 1], np.cross(np.ones(3), places)]) @ np.array(shifts)


def _sums(values: FloatArray, codes: IntArray) -> FloatArray:
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ values


def shared_moves(solution: Solution, changes: FloatArray) -> FloatArray:
    """Return the moves to add, shape (T, 2 r, p), in working units.

    `changes`, shape (T, m, p), is each group's influence on a quantile less that on the mean.
    """
    (first, *others), units = solution.data.terms, solution.fit.units
    if not units.moving.size:
        return changes[:, :0]
    scaled = solution.equations.S / solution.errors.spreads[:, None]
    factor = np.linalg.cholesky(scaled.T @ scaled)
    # On this basis a row's design is also its weight in a regression.
    design, moving = scaled @ np.linalg.inv(factor).T, np.linalg.solve(units.x_transform, units.moving)
    scores = _row_scores(solution)
    by_group = np.array([_sums(design * score[:, None], first.codes).ravel() for score in scores])
    sensitivities = np.linalg.lstsq(by_group.T, (changes @ moving @ factor).reshape(len(changes), -1).T)[0]

    model = NormalModel(design, [replace(first, Z=np.ones((len(design), 1)), structure=(1,)), *others])
    moves = []
    for score, sensitivity in zip(scores, sensitivities, strict=True):
        shared = np.zeros_like(factor)
        for term, cov in zip(others, model.fit(score).covs[1:], strict=True):
            cells = np.unique(first.codes * term.n_levels + term.codes, return_inverse=True)[1]
            for loading in symmetric_root(cov) @ term.Z.T:
                of_levels, of_cells = (_sums(design * loading[:, None], own) for own in (term.codes, cells))
                # The sandwich already holds each group's own part.
                shared += of_levels.T @ of_levels - of_cells.T @ of_cells
        root = symmetric_root(shared) @ np.linalg.solve(factor, moving.T)
        moves.append(sensitivity[:, None, None] * root)
    return np.concatenate(moves, axis=1)
