"""GPBoost's quantile regression with a random intercept, at its default settings."""

import contextlib
import io

import numpy as np
import pandas as pd

from benchmarks.harness import MissingPeer
from qmixed.records import FloatArray


def fit_gpboost(data: pd.DataFrame, tau: float, factors: str | list[str] = "g") -> FloatArray:
    """Fit ``y ~ x + z`` with an intercept for each of `factors`; give the coefficients and variances."""
    try:
        import gpboost
    except ImportError:
        raise MissingPeer("the Python package gpboost is not installed") from None
    design = np.column_stack([np.ones(len(data)), data.x, data.z])
    # It reports on standard output whenever its line search gives up.
    with contextlib.redirect_stdout(io.StringIO()):
        model = gpboost.GPModel(
            group_data=data[factors].to_numpy(),
            likelihood="quantile_regression",
            likelihood_additional_param=tau,
        )
        model.fit(y=data.y.to_numpy(), X=design)
    return np.append(model.get_coef(), model.get_cov_pars())
