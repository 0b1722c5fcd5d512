"""Wald statistics and their reference distributions."""

import numpy as np
from scipy import special

from qmixed.control import check_number
from qmixed.exceptions import InputError
from qmixed.records import FloatArray


def critical_value(df: float | FloatArray, alpha: float) -> FloatArray:
    """Return the two-sided critical value of t on `df` degrees of freedom."""
    check_number("alpha", alpha, 0, 1)
    return -np.where(np.isfinite(df), special.stdtrit(df, alpha / 2), special.ndtri(alpha / 2))


def t_columns(
    estimate: FloatArray, std_error: FloatArray, df: float | FloatArray, alpha: float
) -> dict[str, FloatArray]:
    """Return the columns of a tidy table of t tests against zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate / std_error
    tail = np.where(np.isfinite(df), special.stdtr(df, -np.abs(statistic)), special.ndtr(-np.abs(statistic)))
    margin = critical_value(df, alpha) * std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "statistic": statistic,
        "p_value": 2 * tail,
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }


def wald_statistic(contrast: FloatArray, excess: FloatArray, cov: FloatArray) -> tuple[float, int]:
    """Return chi-squared for ``contrast @ params - target == excess``, and its degrees of freedom."""
    scaled = contrast * np.sqrt(np.diag(cov))
    if not np.isfinite(scaled).all():
        raise InputError("The standard errors are not finite, so there is no test; choose other inference.")
    lengths = np.linalg.norm(scaled, axis=1)
    if not lengths.all():
        raise InputError("A constraint involves no coefficient with a standard error above zero.")
    contrast, excess = contrast / lengths[:, None], excess / lengths
    scaled /= lengths[:, None]
    n_constraints = int(np.linalg.matrix_rank(scaled))
    with_targets = np.column_stack([scaled, excess / max(np.abs(excess).max(), 1)])
    if np.linalg.matrix_rank(with_targets, 1e-9) > n_constraints:
        raise InputError("The constraints contradict one another.")
    values, vectors = np.linalg.eigh(contrast @ cov @ contrast.T)
    values, vectors = values[-n_constraints:], vectors[:, -n_constraints:]
    if values[0] <= 1e-13 * values[-1]:
        raise InputError(
            f"The covariance has too low a rank for {n_constraints} constraints at once; test fewer, or use "
            "more replicates or groups."
        )
    return float(((excess @ vectors) ** 2 / values).sum()), n_constraints
