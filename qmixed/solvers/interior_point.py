"""The exact linear quantile regression, by a primal-dual interior-point method."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qmixed import threads
from qmixed.exceptions import EstimationError
from qmixed.records import DEFAULT_SEED, FloatArray
from qmixed.solvers.least_squares import cross_products

_MAX_ITERATIONS = 1000
_FEWEST_ROWS_TO_REDUCE = 5000
_MAX_REPAIRS = 4
_RELATIVE_GAP = 1e-11
# The share of the way to the boundary that a step may go.
_STEP_SHARE = 0.9995


@dataclass(frozen=True)
class QuantileSolution:
    """The coefficients `params`, shape (p,), the Newton `iterations` used, and whether the gap closed."""

    params: FloatArray
    iterations: int
    converged: bool


def solve_quantile_regression(
    X: FloatArray, y: FloatArray, tau: float, weights: FloatArray | None = None
) -> QuantileSolution:
    """Minimise ``sum(weights * check_loss(y - X b, tau))`` over b.

    The method is the Frisch-Newton algorithm of Portnoy and Koenker (1997), Statistical Science 12, 279-300:
    Mehrotra's predictor and corrector on the dual, ``max y'a`` subject to ``X'a = (1 - tau) X'1`` and
    ``0 <= a <= 1``. It runs on an orthonormal basis of the design, so units do not matter. Where the
    minimum is not unique, the answer is a point inside the set of minimisers.

    Parameters
    ----------
    X : ndarray, shape (n, p)
    y : ndarray, shape (n,)
    tau : float
    weights : ndarray, shape (n,), optional
        Not negative.

    Raises
    ------
    EstimationError
        If the columns of `X` are collinear, or a value is not finite.
    """
    if weights is not None and not weights.all():
        X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
    own = np.array(X, float, order="F")
    if weights is not None:
        own *= weights[:, None]
        y = y * weights
    if not (np.isfinite(own).all() and np.isfinite(y).all()):
        raise EstimationError("The quantile regression was given values that are not finite.")
    return _solve(own, y, tau, reduce=True)


def _solve(X: FloatArray, y: FloatArray, tau: float, reduce: bool = False) -> QuantileSolution:
    """Solve without weights, overwriting `X`; with `reduce`, try a smaller problem first if rows are many."""
    from scipy.linalg import qr, solve_triangular

    n, p = X.shape
    basis, triangle = qr(X, mode="economic", overwrite_a=True, check_finite=False)
    if n < p or np.any(np.abs(np.diag(triangle)) <= 1e-13 * np.abs(triangle).max(axis=0)):
        raise EstimationError("The columns of the design are collinear in this sample.")
    unit = float(np.abs(y).mean()) or 1.0
    found = _solve_reduced(basis, y / unit, tau) if reduce else None
    found = found or _follow_central_path(basis.T, y / unit, tau)
    return replace(found, params=unit * solve_triangular(triangle, found.params, check_finite=False))


def _solve_reduced(basis: FloatArray, y: FloatArray, tau: float) -> QuantileSolution | None:
    """Solve through Portnoy and Koenker's preprocessing, or return None where it does not pay.

    A fit to a subsample tells which rows lie well above or below the plane. Each side is summed into one
    row, which leaves the solution unchanged provided that no member changes side; that is checked.
    """
    n, p = basis.shape
    size = int((p * n) ** (2 / 3))
    if n < max(4 * size, _FEWEST_ROWS_TO_REDUCE):
        return None
    leverage = np.sqrt(np.einsum("ij,ij->i", basis, basis))
    # Drawing by leverage keeps rare levels in the subsample. The solution does not depend on the draw.
    chance = np.minimum(size * leverage**2 / p + 0.1 * size / n, 1)
    drawn = np.random.default_rng(DEFAULT_SEED).random(n) < chance
    try:
        pilot = _solve(basis[drawn] / chance[drawn, None], y[drawn] / chance[drawn], tau)
        y = y - basis @ pilot.params
        distance = y / np.maximum(leverage, 1e-100)
        centre = np.mean(y < 0)
        low, high = np.quantile(distance, np.clip([centre - size / n, centre + size / n], 0, 1))
        below, above = distance < low, distance > high
        iterations = pilot.iterations
        for _ in range(_MAX_REPAIRS):
            kept, sides = ~(below | above), np.array([below, above], dtype=float)
            reduced = basis.T.take(np.append(np.flatnonzero(kept), [0, 0]), axis=1).T
            reduced[-2:] = sides @ basis
            found = _solve(reduced, np.append(y[kept], sides @ y), tau)
            del reduced
            iterations += found.iterations
            residuals = y - basis @ found.params
            crossed = (below & (residuals > 0)) | (above & (residuals < 0))
            if found.converged and not crossed.any():
                return QuantileSolution(pilot.params + found.params, iterations, True)
            if crossed.sum() > size:
                break
            below, above = below & ~crossed, above & ~crossed
    except EstimationError:
        pass  # The chosen rows do not span the design, though all the rows do.
    return None


def _follow_central_path(basis: FloatArray, y: FloatArray, tau: float) -> QuantileSolution:
    """Solve for a design with orthonormal columns, given as the rows of `basis`, and ``mean |y| <= 1``.

    Row 0 of `shares` is the dual variable a and row 1 is 1 - a, kept apart so that each can come close to
    zero. The rows of `parts` are the negative and positive parts of the residuals. At the optimum
    ``shares * parts`` vanishes, and its sum bounds the excess loss.
    """
    p, n = basis.shape
    coefficients = basis @ y
    residuals = y - coefficients @ basis
    # Below this the gap is lost in the rounding of the loss.
    rounding = 1e-17 * n * min(tau, 1 - tau)
    if np.abs(residuals).sum() <= 1e-15 * n:
        return QuantileSolution(coefficients, 0, True)
    totals = basis.sum(axis=1)
    coefficients += totals * np.partition(residuals, int(tau * n))[int(tau * n)]
    residuals = y - coefficients @ basis
    signs = np.array([[1.0], [-1.0]])
    shares = np.repeat([[1 - tau], [tau]], n, axis=1)
    parts = np.maximum(-signs * residuals, 0)
    parts += (np.vdot(shares, parts) / n) / shares

    gap = np.inf
    for iteration in range(_MAX_ITERATIONS):
        threads.checkpoint()
        previous_gap, gap = gap, np.vdot(shares, parts)
        # Where most rows lie on the plane, their residuals are rounding, and the gap can fall no further.
        if gap > previous_gap / 2 and gap <= 1e-15 * np.abs(y - residuals).sum():
            return QuantileSolution(coefficients, iteration, True)
        # The median and not the loss sets the tolerance, so that a gross outlier does not loosen it.
        allowed = _RELATIVE_GAP * min(tau, 1 - tau) * n
        if gap <= rounding or (gap <= 1e3 * allowed and gap <= allowed * np.median(np.abs(residuals))):
            return QuantileSolution(coefficients, iteration, True)
        ratios = parts / shares
        curvature = 1 / (ratios[0] + ratios[1])
        normal = cross_products(basis.T, curvature)
        # With ties the matrix turns singular along the set of minimisers, where any move will do.
        normal.flat[:: p + 1] *= 1 + 1e-14
        infeasibility = basis @ shares[0] - (1 - tau) * totals

        move = np.linalg.solve(normal, basis @ (curvature * residuals) + infeasibility)
        share_moves = signs * (curvature * (residuals - move @ basis))
        part_moves = -parts - ratios * share_moves
        share_step, part_step = _step_length(shares, share_moves), _step_length(parts, part_moves)
        predicted = np.vdot(shares + share_step * share_moves, parts + part_step * part_moves)

        barrier = (predicted / gap) ** 3 * gap / (2 * n)
        centring = (barrier - share_moves * part_moves) / shares
        target = residuals + centring[0] - centring[1]
        move = np.linalg.solve(normal, basis @ (curvature * target) + infeasibility)
        share_moves = signs * (curvature * (target - move @ basis))
        part_moves = centring - parts - ratios * share_moves

        # One length for both sides stays better centred, which halves the iterations in heavy tails.
        step = min(_step_length(shares, share_moves), _step_length(parts, part_moves))
        shares += step * share_moves
        parts += step * part_moves
        coefficients += step * move
        residuals = y - coefficients @ basis
    return QuantileSolution(coefficients, _MAX_ITERATIONS, False)


def _step_length(values: FloatArray, moves: FloatArray) -> float:
    """Return the longest step, at most 1, that keeps `values` positive."""
    return _STEP_SHARE / max(-float((moves / values).min()), _STEP_SHARE)
