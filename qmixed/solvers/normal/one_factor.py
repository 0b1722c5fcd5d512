"""The normal mixed model of a `Sample`, whose rows are sorted by its one grouping factor."""

import numpy as np

from qmixed import covariance
from qmixed.kernels.group_products import group_products
from qmixed.records import Effects, FloatArray, IntArray, Sample
from qmixed.solvers.normal.equations import Equations, Problem, Variances
from qmixed.solvers.normal.terms import Term


def best_linear_predictor(
    sample: Sample, Z: FloatArray, residuals: FloatArray, cov_re: FloatArray, error_variance: float
) -> Effects:
    """Predict u in ``residuals = Z u + error``, where the error has mean zero (Geraci 2014, equation 7)."""
    problem = Problem.of(Z[:, :0], (Term(sample.group_codes, Z, sample.n_groups),), np.ones(len(Z)))
    equations = Equations(problem, Variances(covariance.symmetric_root(cov_re / error_variance)))
    modes = equations.solve(problem.response(residuals))[0]
    return Effects(modes.effects.reshape(len(cov_re), -1).T.copy(), error_variance * equations.effect_cov())


def group_information(equations: Equations, offsets: IntArray, groups: slice) -> FloatArray:
    """Return some groups' shares of `Equations.XVX`, with their copies, shape (groups, P, P)."""
    problem, ends = equations.problem, offsets[groups.start : groups.stop + 1]
    rows = slice(ends[0], ends[-1])
    X, precisions = problem.X[rows], problem.precisions[rows, None]
    shares = group_products(X if (precisions == 1).all() else X * precisions, X, ends - ends[0])
    for term in range(len(problem.terms)):
        for reduced in problem.pattern.part(term, equations.reduced)[:, groups]:
            shares -= reduced[:, :, None] * reduced[:, None, :]
    shares *= problem.copies[ends[:-1], None, None]
    return shares
