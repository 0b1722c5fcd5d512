"""What is added to the log-likelihood: weak priors on the errors' shape, and REML's term."""

from __future__ import annotations

import numpy as np

from qmixed.kernels.mixture import N_COMPONENTS
from qmixed.records import FloatArray
from qmixed.solvers.mixture.likelihood import normal_shares, softmax_slope
from qmixed.solvers.mixture.posterior import NormalGuide
from qmixed.solvers.mixture.problem import Problem
from qmixed.solvers.mixture.stacks import times

# Standard deviations of the priors, in units of the errors' robust one, and per standard deviation of a
# covariate. The covariates share those of the spread and of the shape's slopes. A third less for the latter
# saves 2% in error, and adds half to the bias where the skewness changes.
_SHIFT_SD, _LOG_WIDTH_SD, _COMMON_LOG_WIDTH_SD, _SPREAD_SD = 0.9, 0.6, 0.3, 1.0
#: Components that are all much narrower than this make a distribution with several peaks.
COMMON_LOG_WIDTH = -0.25
_SHAPE_SLOPE_SD = 0.45
#: The log of a normal component's weight over the tail's, where no row speaks for the tail.
TAIL_LOG_ODDS = 11.0
_TAIL_LOG_ODDS_SD = 4.0
# Beyond this many rows the priors on the shape grow with the data. They then move no quantile, but they keep
# the search from wandering among mixtures that all give the same distribution.
_MANY_ROWS = 10_000
#: With this many groups for each coefficient, REML's term moves a variance by under 1%, and is left out.
MANY_GROUPS = 100
# With fewer degrees of freedom within groups for each covariate, the shape's slopes are held more tightly.
# Left free they fit noise, which adds a fifth to the error of a tail quantile, unseen by its standard error.
_DF_PER_COVARIATE = 100
# Roughly the rows for each covariate at which the data and the prior weigh equally in a slope of the shape.
_ROWS_PER_COVARIATE = 104


class Penalty:
    """The log prior, up to a constant. `precision` is the matrix of its normal part."""

    def __init__(self, problem: Problem, guide: NormalGuide) -> None:
        self._problem, self._guide = problem, guide
        layout, K = problem.layout, N_COMPONENTS
        self.precision, self._centre = np.zeros((layout.size,) * 2), np.zeros(layout.size)
        first = np.zeros((problem.n_shaping,) * 2)
        first[0, 0] = 1
        slopes, mean = (
            np.kron(np.eye(K), np.eye(len(first)) - first) / _shape_variance(problem),
            np.full((K, K), 1 / K),
        )
        widths = (np.eye(K) - mean) / _LOG_WIDTH_SD**2 + mean / (K * _COMMON_LOG_WIDTH_SD**2)
        for part, block in (
            (layout.spread, _spread_precision(problem)),
            (layout.shifts, slopes + np.kron(np.eye(K), first) / _SHIFT_SD**2),
            (layout.log_widths, slopes + np.kron(widths, first)),
            (layout.log_weights, mean / (K * _TAIL_LOG_ODDS_SD**2)),
        ):
            self.precision[part, part] = block
        self._strength = _strength(problem)
        self.precision[layout.shifts.start : layout.log_widths.stop] *= self._strength
        self._centre[layout.log_widths][:: problem.n_shaping] = COMMON_LOG_WIDTH
        self._centre[layout.log_weights] = TAIL_LOG_ODDS

    def __call__(self, theta: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """Return the value, the gradient and the Hessian."""
        layout = self._problem.layout
        gradient, hessian = self.precision @ (self._centre - theta), -self.precision
        value = gradient @ (theta - self._centre) / 2
        # One pseudo-count keeps each normal component alive.
        shares, logs = normal_shares(layout, theta), layout.log_weights
        value += self._strength * np.log(shares).sum()
        gradient[logs] += self._strength * (1 - N_COMPONENTS * shares)
        hessian[logs, logs] -= self._strength * N_COMPONENTS * softmax_slope(shares)
        if layout.free.any() and self._problem.weights.sum() < MANY_GROUPS * layout.fixed.stop:
            restricted, by_root, curvature = self._restriction(layout.root(theta))
            value += restricted
            gradient[layout.roots] += by_root
            hessian[layout.roots, layout.roots] += curvature
        return float(value), gradient, hessian

    def _restriction(self, root: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """Return ``-log|X' inv(V) X| / 2`` of the normal model, with its derivatives in the root's entries.

        It allows for the fixed effects' share of the variation between groups, which matters if these are
        few.
        """
        guide, weights, free = self._guide, self._problem.weights, self._problem.free
        (m, q, p), weights = guide.ZX.shape, weights[:, None, None]
        shrinkage = times(times(root, guide.covariance(root[None])), root.T)
        absorbed = times(shrinkage, guide.ZX)
        information = guide.XX * (1 + 1e-12) - (guide.ZX * weights).reshape(-1, p).T @ absorbed.reshape(-1, p)
        factor = np.linalg.cholesky(information)
        ZVX = (guide.ZX - times(guide.ZZ, absorbed)).reshape(-1, p) @ np.linalg.inv(factor).T
        ZVX, ZVZ = ZVX.reshape(m, q, p), guide.ZZ - times(guide.ZZ, times(shrinkage, guide.ZZ))
        products = ((ZVX * weights).reshape(m, -1).T @ ZVX.reshape(m, -1)).reshape(q, p, q, p)
        leverages = np.einsum("map,mbp->mab", ZVX * weights, ZVX)
        paired = (leverages.reshape(m, -1).T @ ZVZ.reshape(m, -1)).reshape(q, q, q, q)

        entries = np.eye(q * q)[free.ravel()].reshape(-1, q, q)
        changes = entries @ root.T + root @ entries.mT
        moves = np.einsum("kab,aibj->kij", changes, products).reshape(len(entries), -1)
        leverage = leverages.sum(axis=0)
        hessian = moves @ moves.T / 2 - np.einsum("kab,dabc,lcd->kl", changes, paired, changes)
        hessian += np.einsum("kab,ac,lcb->kl", entries, leverage, entries)
        return -float(np.log(np.diag(factor)).sum()), (leverage @ root)[free], hessian


def _spread_precision(problem: Problem) -> FloatArray:
    """Hold back the spread of rows with high leverage, as in a rare level, whose residuals are too small."""
    C, weights = problem.C[:, 1:], problem.row_weights
    leverage = np.einsum("nc,nc->n", C, C)
    excess = np.maximum(leverage - 2 * C.shape[1], 0) * weights / weights.sum()
    return np.eye(C.shape[1]) * C.shape[1] / _SPREAD_SD**2 + 4 * (C.T * excess) @ C


def shape_freedom(problem: Problem) -> int:
    """Return about how many of one covariate's slopes of the shape the data decide, and not their prior."""
    information = problem.row_weights.sum() / (_ROWS_PER_COVARIATE * _n_shaping(problem) * _strength(problem))
    return round(2 * (N_COMPONENTS - 1) * information / (1 + information))


def _strength(problem: Problem) -> float:
    return max(problem.row_weights.sum() / _MANY_ROWS, 1.0)


def _n_shaping(problem: Problem) -> int:
    """Count the covariates that share the prior of the shape's slopes."""
    return max(problem.n_shaping - 1, 2)


def shape_allowance(problem: Problem) -> float:
    """Return the share of `_SHAPE_SLOPE_SD` that data of this size can bear."""
    return min(float(problem.weights @ problem.df_within) / (_DF_PER_COVARIATE * _n_shaping(problem)), 1.0)


def _shape_variance(problem: Problem) -> float:
    return (shape_allowance(problem) * _SHAPE_SLOPE_SD) ** 2 / _n_shaping(problem)
