"""The nonlinear quantile mixed model by smoothing and a Laplace approximation."""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np

from qmixed import covariance, threads
from qmixed.exceptions import EstimationError
from qmixed.kernels.group_products import group_products
from qmixed.records import Estimate, FloatArray, Note, OptimizerRecord, Sample, SearchDetails
from qmixed.solvers.nonlinear.control import LaplaceControl
from qmixed.solvers.nonlinear.gauss_newton import coefficient_descent, least_omega, mode_descent
from qmixed.solvers.nonlinear.mixed_curve import balanced_root, per_row, undetermined_notes
from qmixed.solvers.nonlinear.start import CurveTask, Starter
from qmixed.solvers.smoothed_loss import initial_omega, laplace_loglik, smoothed_curvature


def _level_zero_notes(source: str, tau: float) -> tuple[Note, ...]:
    """Say so if the modes, which are measured from the starting curve, need not centre on zero."""
    remedy = "For a typical group's quantile, use control={'initialize': 'nlme'}."
    if source == "nlrq" and tau != 0.5:
        message = (
            "From the nlrq start, level 0 is not the quantile of a group whose effects are zero, nor that of "
            "the population: it tends to lie beyond both, and cov_re includes that shift."
        )
    elif source == "start":
        message = (
            "The random effects are measured from start, so level 0 is not the quantile of a typical group "
            "unless start is that group's mean curve."
        )
    else:
        return ()
    return (Note(f"{message} {remedy}"),)


def free_rows(sample: Sample) -> float:
    """Return ``N - M q / 2`` for N rows and M groups of q effects, the divisor of the loss in the scale."""
    q = sample.Z.shape[1]
    count = float(sample.row_weights.sum() - sample.group_weights.sum() * q / 2)
    if count <= 0:
        raise EstimationError(
            f"With {q} random effects the Laplace approximation needs more than {q / 2:g} rows per group on "
            "average. Use fewer random effects, or method='saem'."
        )
    return count


def fit_laplace(sample: Sample, tau: float, task: CurveTask, control: LaplaceControl) -> Estimate[FloatArray]:
    """Maximise equation 14 of Geraci (2019), Computational Statistics and Data Analysis 136, 30-46.

    As in its Appendix A, the modes of the effects and their Hessian are found before the loop and after it,
    and are held while omega shrinks. With them held, the maximum has three parts: the coefficients minimise
    the smoothed loss; the covariance is the second moment of the modes, projected on its structure; and the
    scale is the loss divided by `free_rows`.

    The estimate has no `llf`: equation 14 at the last modes falls without bound as omega shrinks. Its values
    with the modes held are in ``optimizer.details``, and `extra` has the last modes.
    """
    n_rows, n_groups, q = sample.row_weights.sum(), sample.group_weights.sum(), sample.Z.shape[1]
    n_free = free_rows(sample)
    model, structure, tolerance, max_iter = task.model, task.structure, control.LL_tol, control.max_iter
    first = Starter(sample, task).at(tau)
    omega, root = initial_omega(first.residuals, tau), balanced_root(task.start.get("cov_re", first.cov_re))
    # On the parabola the error has the variance omega * scale, so these modes shrink as in the normal fit.
    first_scale = task.start.get("scale") or first.variance / omega
    modes = mode_descent(sample, model, tau, first.params, root, first_scale, first.effects)
    modes.run(omega, 1e-10, 100)
    effects = modes.points @ root.T
    cov_re = covariance.project(structure, (effects.T * sample.group_weights) @ effects / n_groups)

    # log |cov_re H / first_scale| summed over groups, in terms that stay finite when a variance is zero.
    jacobian = model.jacobians(sample.rows, first.params, per_row(sample, effects))[1] @ root
    curved = jacobian * smoothed_curvature(modes.residuals, tau, omega)[:, None] / first_scale
    held = (
        sample.group_weights
        @ np.linalg.slogdet(group_products(curved, jacobian, sample.group_offsets) + np.eye(q))[1]
    )
    moments = covariance.project(structure, (modes.points.T * sample.group_weights) @ modes.points / n_groups)
    held += n_groups * np.log(np.maximum(np.linalg.eigvalsh(moments), 1e-12)).sum()

    descent = coefficient_descent(sample, model, tau, first.params, effects)
    floor = least_omega(sample.y, modes.residuals)
    omegas: list[float] = []
    logliks: list[float] = []
    path = []
    converged, scale = False, first_scale
    while len(logliks) < max_iter and not converged:
        omega = max(omega * control.beta, floor) if omegas else omega
        solved = descent.run(omega, max(tolerance / n_free / 10, 1e-13), 50)
        loss = float(descent.objective(descent.residuals, descent.points, omega)[0])
        if not loss > 0:
            raise EstimationError(
                "The curve passes through every observation, so there is no error to model."
            )
        scale = loss / n_free
        log_determinant = held + n_groups * q * np.log(first_scale / scale)
        logliks.append(laplace_loglik(loss, n_groups * q * scale, log_determinant, n_rows, tau))
        omegas.append(omega)
        path.append(descent.points[0])
        converged = solved and len(logliks) > 1 and abs(logliks[-1] - logliks[-2]) < tolerance
        if control.verbose and not threads.in_worker():
            print(
                f"round {len(logliks)}: omega {omega:.3g}, log-likelihood {logliks[-1]:.6f}", file=sys.stderr
            )

    beta, root = descent.points[0], balanced_root(cov_re)
    # The modes pass the curve through up to q rows per group. Centring the parabola on zero, a shift far
    # below any error, leaves each on the side to which it pulls, so the share of negative residuals is fair.
    omega = max(omega, 1e-4 * scale)
    modes = mode_descent(
        replace(sample, y=sample.y + omega * (tau - 0.5)), model, tau, beta, root, scale, effects
    )
    modes.run(omega, 1e-9, 60)
    effects = modes.points @ root.T
    message = f"The log-likelihood changed by less than {tolerance:g}."
    if not converged:
        message = (
            f"The log-likelihood was still changing after {max_iter} rounds. Raise max_iter, or lower beta."
        )
    details: SearchDetails = {
        "params": np.array(path),
        "omega": np.array(omegas),
        "loglik": np.array(logliks),
    }
    used = first.record() | {"cov_re": task.start.get("cov_re", first.cov_re), "scale": first_scale}
    return Estimate(
        tau,
        beta,
        cov_re,
        scale,
        None,
        len(beta) + covariance.n_parameters(structure, q) + 1,
        OptimizerRecord("laplace", converged, len(logliks), message, used, details),
        effects,
        first.notes
        + _level_zero_notes(first.source, tau)
        + undetermined_notes(sample, model, task.start["params"], beta, per_row(sample, effects)),
    )
