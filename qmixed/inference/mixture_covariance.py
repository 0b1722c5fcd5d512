"""The covariance of `qmer`'s estimates, from the stacked equations of its two steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmixed import covariance
from qmixed.inference.sandwich import centred, correct_by_leverage, positive_inverse, rows_beyond
from qmixed.inference.spread_by_level import shared_moves
from qmixed.kernels.group_products import group_products
from qmixed.records import FloatArray, IntArray
from qmixed.solvers.mixture.likelihood import centring, derivatives
from qmixed.solvers.mixture.penalty import shape_freedom
from qmixed.solvers.mixture.posterior import NormalGuide
from qmixed.solvers.mixture.quantiles import Part, steadied
from qmixed.solvers.mixture.solution import Solution
from qmixed.solvers.mixture.stacks import times

# How far the slope of the quantile's equations moves from the mixture's to the observed one, which is
# noisier.
_TRUST = 0.35
# The least share of the likelihood's own variance that the errors' parameters get: the first number, plus the
# second times their count over the residual degrees of freedom. These gave 95% coverage in simulations.
_LEAST_SHARE, _PER_PARAMETER, _MOST_SHARE = 0.72, 5.5, 3.0
# Shared among the coefficients that change with tau. This gave 93% coverage with 8 to 20 covariates.
_DF_PER_ROW_BEYOND = 5.0
# The relative step of the differences in the variances.
_STEP = 1e-4


@dataclass(frozen=True)
class Influence:
    """Moves of the coefficients, in working units, whose products sum to their covariance.

    Attributes
    ----------
    groups : ndarray, shape (T, m, p)
        By each group of the first factor, at each of T quantiles.
    added : ndarray, shape (T, k, p)
        For the variation that so few groups are unlikely to show.
    of_mean : ndarray, shape (m, p)
        The part of `groups` that all quantiles share.
    of_root : ndarray, shape (m + k, entries)
        The moves of the free entries of the root.
    leverage : float
        The largest of a group.
    """

    groups: FloatArray
    added: FloatArray
    of_mean: FloatArray
    of_root: FloatArray
    leverage: float


def influence(solution: Solution, taus: Sequence[float], changes: Sequence[FloatArray]) -> Influence:
    """Return each group's influence on the quantiles `taus`, given their `changes` from the mean."""
    problem, fit, equations = solution.problem, solution.fit, solution.equations
    layout, weights, (r, p) = problem.layout, problem.weights, (len(changes[0]), problem.X.shape[1])

    def work(part: Part) -> tuple[FloatArray, ...]:
        likelihood, own = derivatives(part.posterior), part.posterior.problem
        weighted = part.S.T * own.row_weights
        scores, slopes, sensitivities = [], [], []
        for tau, change in zip(taus, changes, strict=True):
            terms, sensitivity = part.linearised(part.S @ change, tau, likelihood)
            scores.append(np.add.reduceat(part.S * terms.scores[:, None], own.offsets[:-1]))
            slopes.append([(weighted * values) @ part.S for values in (terms.slopes, terms.densities)])
            sensitivities.append(sensitivity)
        return np.hstack([likelihood.scores, *scores]), np.array(slopes), np.array(sensitivities)

    by_group, slopes, sensitivities = zip(*equations.map(work), strict=True)
    jacobian, inverse = (
        centring(layout, fit.theta, np.zeros(layout.size))[0],
        positive_inverse(fit.information),
    )
    stacked = centred(np.vstack(by_group), weights) * weights[:, None]
    moves = stacked[:, : layout.size] @ (jacobian @ inverse)
    freedom = max(problem.df_within.sum() - p, 1)
    n_fitted = solution.n_spread_params + (problem.n_shaping - 1) * shape_freedom(problem)
    least = min(_LEAST_SHARE + _PER_PARAMETER * n_fitted / freedom, _MOST_SHARE)
    added = _unseen_moves(moves, inverse, p, least)

    moving, groups, unseen = np.linalg.solve(fit.units.x_transform, fit.units.moving), [], []
    for position, (slope, sensitivity) in enumerate(
        zip(np.sum(slopes, axis=0), np.sum(sensitivities, axis=0), strict=True)
    ):
        expected = slope[1] + 1e-8 * weights.sum() * np.eye(r)
        bread = -np.linalg.solve(steadied(slope[0], expected, _TRUST), moving.T)
        own = stacked[:, layout.size + position * r :][:, :r]
        groups.append(moves[:, :p] + (own + moves @ (sensitivity[0] @ jacobian).T) @ bread)
        unseen.append(added[:, :p] + added @ (sensitivity[1] @ jacobian).T @ bread)
    corrected, leverage = _undo_shrinkage(solution, [*groups, moves[:, :p]])
    of_root = np.vstack([moves, added])[:, layout.roots]
    # What cannot change with the quantile must keep one error at all of them.
    corrected[:-1] = corrected[-1] + (corrected[:-1] - corrected[-1]) @ moving @ moving.T
    return Influence(corrected[:-1], np.array(unseen), corrected[-1], of_root, leverage)


def _unseen_moves(moves: FloatArray, inverse: FloatArray, p: int, least: float) -> FloatArray:
    """Return moves that lift the variance of the errors' parameters to the share `least` of the likelihood's.

    In a small sample, the groups' scores for the spread and the shape vary least when these are most wrong.
    """
    values, axes = np.linalg.eigh(inverse[p:, p:])
    whitener = axes / np.sqrt(values)
    standard = moves[:, p:] @ whitener
    shares, axes = np.linalg.eigh(standard.T @ standard)
    return np.sqrt(np.maximum(least - shares, 0))[:, None] * ((whitener @ axes).T @ inverse[p:])


def _normal_model(solution: Solution) -> tuple[FloatArray, NormalGuide, FloatArray, FloatArray]:
    """Return the rows' precisions, the groups' products, the information, and the effects' covariance."""
    problem, root = solution.problem, solution.problem.root(solution.fit.theta)
    precisions = 1 / (solution.errors.spreads**2 + problem.floor + problem.noise)
    guide = NormalGuide.of(problem, problem.y, precisions)
    return precisions, guide, guide.information(root, problem.weights), guide.shrinkage(root)


def degrees_of_freedom(solution: Solution) -> FloatArray:
    """Return each coefficient's: the groups less one, or fewer if a few groups hold most of its variance.

    That count of groups is Satterthwaite's, from their shares in the normal model. An ordinary design gives
    over half of the groups, which the small-sample floor of the errors already allows for.
    """
    problem, (precisions, guide, information, shrinkage) = solution.problem, _normal_model(solution)
    bread = np.linalg.solve(information, solution.fit.units.x_transform.T)
    shares = np.add.reduceat((problem.X @ bread) ** 2 * precisions[:, None], problem.offsets[:-1])
    between, m = guide.ZX @ bread, len(problem.weights)
    shares = (shares - (between * times(shrinkage, between)).sum(axis=1)) * problem.weights[:, None] ** 2
    shares /= shares.sum(axis=0)
    return np.interp(1 / (shares**2).sum(axis=0), [0, m / 4, m / 2], [0, m / 4, m - 1]).clip(1, None)


def tail_df(solution: Solution, tau: float) -> float:
    """Return the most degrees of freedom of a coefficient, whose error rests on the rows beyond `tau`."""
    beyond = rows_beyond(len(solution.data.y), tau)
    return _DF_PER_ROW_BEYOND * max(beyond / max(solution.fit.units.moving.shape[1], 1), 1)


def _undo_shrinkage(solution: Solution, moves: Sequence[FloatArray]) -> tuple[FloatArray, float]:
    """Enlarge each group's moves by its leverage in the normal model, which is less noisy than its own."""
    problem, (precisions, guide, information, shrinkage) = solution.problem, _normal_model(solution)

    def parts(groups: slice) -> FloatArray:
        offsets = problem.offsets[groups.start : groups.stop + 1]
        X, ZX = problem.X[offsets[0] : offsets[-1]], guide.ZX[groups]
        own = group_products(X * precisions[offsets[0] : offsets[-1], None], X, offsets - offsets[0])
        return (own - times(ZX.mT, times(shrinkage[groups], ZX))) * problem.weights[groups, None, None]

    scores, leverage = correct_by_leverage(np.array(moves) @ information, information, parts)
    return scores @ np.linalg.inv(information), leverage


def with_other_factors(solution: Solution, own: Influence) -> FloatArray:
    """Return the moves, shape (T, rows, p), with what the dependence between groups adds.

    The groups' equations take the other factors' effects as known. The normal model's covariance of the
    coefficients, over that which it gives on the same assumption, says how much that leaves out.
    """
    factor = np.linalg.cholesky(solution.first_factor_information)
    ratios, axes = np.linalg.eigh(factor.T @ solution.normal.cov_params @ factor)
    back = axes.T @ np.linalg.inv(factor)
    smaller = own.of_mean @ (factor @ axes * (np.sqrt(np.minimum(ratios, 1)) - 1)) @ back
    larger = np.sqrt(np.maximum(ratios - 1, 0))[:, None] * back
    shared = shared_moves(solution, own.groups - own.of_mean)
    return np.concatenate([own.groups + smaller, own.added, [larger] * len(shared), shared], axis=1)


def by_cluster(solution: Solution, own: Influence, clusters: IntArray) -> FloatArray:
    """Return the moves, shape (T, rows, p), by the independent `clusters` in which the groups are nested."""
    problem, normal, messages = solution.problem, solution.normal, solution.fit.messages
    assert messages is not None
    # The messages themselves move with the normal model's coefficients.
    weighted = problem.X * (problem.row_weights * solution.working.precisions * normal.residuals)[:, None]
    scores = np.add.reduceat(weighted, problem.offsets[:-1]) / normal.error_variance
    moves = own.groups + scores @ (normal.cov_params - np.linalg.inv(solution.first_factor_information))
    sums = np.zeros((len(moves), clusters.max() + 1, moves.shape[2]))
    np.add.at(sums.swapaxes(0, 1), clusters, moves.swapaxes(0, 1))
    return np.concatenate(
        [
            sums * np.sqrt(sums.shape[1] / max(sums.shape[1] - cluster_level_count(solution, clusters), 1)),
            own.added,
        ],
        axis=1,
    )


def cluster_level_count(solution: Solution, clusters: IntArray) -> int:
    """Count the combinations of the coefficients whose covariates are constant within the `clusters`."""
    X, codes = solution.problem.X, np.repeat(clusters, solution.problem.sizes)
    example = np.empty((clusters.max() + 1, X.shape[1]))
    example[codes] = X
    within = X - example[codes]
    return max(int((np.linalg.eigvalsh(within.T @ within) < 1e-9 * len(X)).sum()), 1)


def variance_covariance(solution: Solution, own: Influence) -> FloatArray:
    """Return the covariance of the lower triangle of `cov_re`, in the data's units."""
    fit, problem, terms = solution.fit, solution.problem, solution.data.terms
    q = sum(term.q for term in terms)
    rows, columns = np.tril_indices(q)
    if fit.normal is None:
        free, loading = problem.layout.free, fit.units.z_transform @ problem.root(fit.theta)[0]
        changes = fit.units.z_transform @ np.eye(q * q)[free.ravel()].reshape(free.sum(), q, q) @ loading.T
        changes, m = changes + changes.mT, len(problem.weights)
        cov = own.of_root.T @ own.of_root * m / max(m - 2, 1)
    else:
        changes = covariance.joint_basis(tuple((term.structure, term.q) for term in terms))
        # Weights count as copies in the information, and as sampling weights here.
        copies = problem.weights @ problem.weights / problem.weights.sum()
        cov = copies * _variance_errors(solution)[:-1, :-1]
    jacobian = fit.units.unit**2 * changes[:, rows, columns]
    return jacobian.T @ cov @ jacobian


def _variance_errors(solution: Solution) -> FloatArray:
    information = solution.normal.information()
    sizes = np.sqrt(np.maximum(np.diag(information), 1e-300))
    return positive_inverse(information / np.outer(sizes, sizes)) / np.outer(sizes, sizes)


def satterthwaite(solution: Solution) -> FloatArray:
    """Return the sampling variance of each coefficient's variance in the normal model, in data units."""
    normal, units, terms = solution.normal, solution.fit.units, solution.data.terms
    zero, directions, slopes = np.zeros(len(normal.residuals)), [], []

    def variances(cov: FloatArray) -> FloatArray:
        return units.unit**2 * np.diag(covariance.transformed(units.x_transform, cov))

    for position, term in enumerate(terms):
        sizes = np.sqrt(
            np.diag(normal.covs[position]) + normal.error_variance * term.n_levels / (term.Z**2).sum(axis=0)
        )
        for entry in covariance.basis(term.structure, term.q):
            # A step that keeps a singular covariance positive semi-definite.
            along = sizes * entry.any(axis=0)
            steps = [
                np.outer(along, along) * (other == position) if other == position else 0 * cov
                for other, cov in enumerate(normal.covs)
            ]
            moved = normal.model.at(
                zero,
                [cov + _STEP * step for cov, step in zip(normal.covs, steps, strict=True)],
                normal.error_variance,
            )
            directions.append(
                np.concatenate(
                    [
                        covariance.to_parameters(t.structure, step)
                        for t, step in zip(terms, steps, strict=True)
                    ]
                )
            )
            slopes.append((variances(moved.cov_params) - variances(normal.cov_params)) / _STEP)
    gradient = np.linalg.solve(np.array(directions), np.array(slopes))
    return np.einsum("kp,kl,lp->p", gradient, _variance_errors(solution)[:-1, :-1], gradient)
