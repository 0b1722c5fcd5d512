"""Ridge regression under the smoothed check loss, for many small blocks of rows or one large one."""

import numpy as np

from qmixed.kernels.jit import kernel
from qmixed.records import FloatArray, IntArray


@kernel
def _score(residual: float, tau: float, omega: float) -> float:
    return min(max(residual / omega, tau - 1.0), tau)


@kernel
def _side(residual: float, tau: float, omega: float) -> int:
    """Return 0 on the parabola, and -1 or 1 on the lines beside it."""
    return int(residual >= tau * omega) - int(residual <= (tau - 1.0) * omega)


@kernel
def _solve_in_place(matrix: FloatArray, vector: FloatArray) -> None:
    """Solve by Cholesky, reading the lower triangle. A pivot lost to rounding is raised to a tiny one."""
    size = len(vector)
    for a in range(size):
        for b in range(a + 1):
            total = matrix[a, b]
            for c in range(b):
                total -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = total / matrix[b, b] if b < a else np.sqrt(max(total, 1e-14 * matrix[a, a]))
        for c in range(a):
            vector[a] -= matrix[a, c] * vector[c]
        vector[a] /= matrix[a, a]
    for a in range(size - 1, -1, -1):
        for c in range(a + 1, size):
            vector[a] -= matrix[c, a] * vector[c]
        vector[a] /= matrix[a, a]


@kernel
def _line_minimum(
    residuals: FloatArray,
    moves: FloatArray,
    weights: FloatArray,
    open_rows: IntArray,
    slope: float,
    curvature: float,
    tau: float,
    omega: float,
) -> float:
    """Minimise the loss of ``residuals - t moves`` plus a parabola over t > 0, exactly.

    The derivative is piecewise linear. As in quickselect, each pass tests one of its knots, and folds the
    rows that have no knot left in the bracket into the parabola.
    """
    low, high, trial = 0.0, np.inf, 1.0
    n_open = 0
    for row in range(len(residuals)):
        if moves[row] != 0.0:
            open_rows[n_open] = row
            n_open += 1
    while n_open > 0:
        derivative = slope + curvature * trial
        for position in range(n_open):
            row = open_rows[position]
            derivative -= weights[row] * moves[row] * _score(residuals[row] - trial * moves[row], tau, omega)
        if derivative < 0.0:
            low = trial
        else:
            high = trial
        kept = 0
        for position in range(n_open):
            row = open_rows[position]
            move, pull = moves[row], weights[row] * moves[row]
            first, second = (residuals[row] - tau * omega) / move, (residuals[row] + (1 - tau) * omega) / move
            enters, leaves = min(first, second), max(first, second)
            if low < enters < high or low < leaves < high:
                # A knot from the middle of the list keeps sorted rows from being the worst case.
                if kept == 0 or 2 * position <= n_open:
                    trial = enters if low < enters < high else leaves
                open_rows[kept] = row
                kept += 1
            elif enters <= low and high <= leaves:
                slope -= pull * residuals[row] / omega
                curvature += pull * move / omega
            else:
                slope -= pull * (tau if (high <= enters) == (move > 0.0) else tau - 1.0)
        n_open = kept
    return min(max(-slope / curvature, low), high) if curvature > 0.0 else low


@kernel
def solve_blocks(
    design: FloatArray,
    residuals: FloatArray,
    weights: FloatArray,
    offsets: IntArray,
    centres: FloatArray,
    ridges: FloatArray,
    tau: float,
    omega: float,
    max_steps: int,
) -> FloatArray:
    """In each block, minimise ``sum(weights * loss(residuals - design d)) + ridge |d - centre|^2 / 2``.

    Newton steps with an exact line search end once no row changes its piece of the loss.

    Parameters
    ----------
    design : ndarray, shape (n, k)
    residuals : ndarray, shape (n,)
        Overwritten with those at the solution.
    weights : ndarray, shape (n,)
    offsets : ndarray, shape (m + 1,)
    centres : ndarray, shape (m, k)
    ridges : ndarray, shape (m,)
        A block whose ridge is not positive is skipped.

    Returns
    -------
    ndarray, shape (m, k)
    """
    n_blocks, size = centres.shape
    solution = np.zeros((n_blocks, size))
    hessian, direction = np.zeros((size, size)), np.zeros(size)
    moves, open_rows = np.zeros(len(residuals)), np.zeros(len(residuals), np.int64)
    for block in range(n_blocks):
        first, stop, ridge = offsets[block], offsets[block + 1], ridges[block]
        for _ in range(max_steps if ridge > 0.0 else 0):
            for a in range(size):
                direction[a] = ridge * (centres[block, a] - solution[block, a])
                for b in range(a):
                    hessian[a, b] = 0.0
                hessian[a, a] = ridge
            for row in range(first, stop):
                pull = weights[row] * _score(residuals[row], tau, omega)
                for a in range(size):
                    direction[a] += pull * design[row, a]
                if _side(residuals[row], tau, omega) == 0:
                    for a in range(size):
                        for b in range(a + 1):
                            hessian[a, b] += weights[row] / omega * design[row, a] * design[row, b]
            _solve_in_place(hessian, direction)

            slope = curvature = 0.0
            for a in range(size):
                slope += ridge * direction[a] * (solution[block, a] - centres[block, a])
                curvature += ridge * direction[a] * direction[a]
            if not 0.0 < curvature < np.inf:
                break
            for row in range(first, stop):
                move = 0.0
                for a in range(size):
                    move += design[row, a] * direction[a]
                moves[row] = move
            length = _line_minimum(
                residuals[first:stop],
                moves[first:stop],
                weights[first:stop],
                open_rows,
                slope,
                curvature,
                tau,
                omega,
            )

            changed = False
            for a in range(size):
                solution[block, a] += length * direction[a]
            for row in range(first, stop):
                before = _side(residuals[row], tau, omega)
                residuals[row] -= length * moves[row]
                changed |= _side(residuals[row], tau, omega) != before
            if not changed:
                break
    return solution
