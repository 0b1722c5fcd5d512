"""Whether standard errors from a small sample are believable.

Sandwiches and the bootstrap learn a coefficient's error from the few rows near the fit, or from few groups,
which by chance can give a small part of the truth. Assuming one spread in all rows gives a steadier figure.
"""

from collections.abc import Sequence

import numpy as np

from qmixed.estimators.model import Model, RandomTerm
from qmixed.exceptions import EstimationError, InputError
from qmixed.inference.lqm_covariance import density_bandwidth
from qmixed.inference.sandwich import FEW_CLUSTERS, rows_beyond
from qmixed.records import FloatArray, Note
from qmixed.solvers.normal.model import NormalModel
from qmixed.solvers.normal.terms import Term

# Rows beyond the quantile, for each coefficient.
_FEW_IN_TAIL = 5
# A standard error below this share of the steadier one is in doubt.
_TOO_SMALL = 0.4


def shortage(model: Model, tau: float) -> str | None:
    """Say what the sample has few of, if anything."""
    sample, p = model.sample, len(model.param_names)
    if (beyond := rows_beyond(len(sample.y), tau)) < _FEW_IN_TAIL * p:
        return f"about {beyond:.0f} rows beyond this quantile for {p} coefficients"
    return f"{sample.n_groups} groups" if 1 < sample.n_groups < FEW_CLUSTERS else None


def homoscedastic_errors(
    X: FloatArray, Z: FloatArray, terms: Sequence[RandomTerm], residuals: FloatArray, tau: float
) -> FloatArray:
    """Return the standard errors of a normal mixed model whose rows tell as much as a quantile's do."""
    normal = NormalModel(X, [Term(t.codes, Z[:, t.columns], len(t.labels), "pdDiag") for t in terms])
    fit, step = normal.fit(residuals), density_bandwidth(len(residuals), tau)
    errors = fit.residuals * np.sqrt(fit.error_variance / np.mean(fit.residuals**2))
    sparsity = np.ptp(np.quantile(errors, [tau - step, tau + step])) / (2 * step)
    variance = max(tau * (1 - tau) * sparsity**2, 1e-6 * fit.error_variance)
    return np.sqrt(np.diag(normal.at(residuals, fit.covs, variance).cov_params))


def error_notes(
    model: Model, X: FloatArray, Z: FloatArray, residuals: FloatArray, tau: float, cov: FloatArray
) -> list[Note]:
    """Warn if the covariance `cov` has a standard error far below the steadier one."""
    try:
        steady = homoscedastic_errors(X, Z, model.random_terms, residuals, tau)
    except (EstimationError, InputError, np.linalg.LinAlgError):  # There is nothing to compare with.
        return []
    errors = np.sqrt(np.diag(cov))
    worst = int(np.nan_to_num(errors / steady, nan=np.inf).argmin())
    if not errors[worst] < _TOO_SMALL * steady[worst]:
        return []
    message = (
        f"The standard error of {model.param_names[worst]!r}, {errors[worst]:.2g}, may be far too small: it "
        f"rests on only {shortage(model, tau)}, and errors of one spread in all rows would give "
        f"{steady[worst]:.2g}. Take the larger, or fit fewer terms."
    )
    return [Note(message, "InferenceWarning")]
