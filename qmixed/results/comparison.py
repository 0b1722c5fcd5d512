"""Comparing fits by their likelihoods."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from qmixed.exceptions import InferenceWarning, InputError, warn
from qmixed.results.common import Reportable
from qmixed.results.nesting import why_not_nested
from qmixed.results.state import QuantileFit
from qmixed.results.summary import Summary, Table, p_value

_CAVEAT = (
    "The asymmetric Laplace distribution is only a working likelihood, so the chi-squared reference is a "
    "rough guide; it is also conservative for a variance at zero. For fixed effects prefer wald_test."
)


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, its p-value and its degrees of freedom; see `caveat`."""

    statistic: float
    pvalue: float
    df: int

    @property
    def caveat(self) -> str:
        return _CAVEAT

    def _summary(self) -> Summary:
        facts = [
            ("Chi-squared", f"{self.statistic:.3f}"),
            ("Degrees of freedom", str(self.df)),
            ("p-value", p_value(self.pvalue)),
        ]
        return Summary("Likelihood-ratio comparison", [Table("", [], facts)], [self.caveat])

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()


class _MixtureLikelihoodRatio(LikelihoodRatio):
    @property
    def caveat(self) -> str:
        return (
            "This tests the terms' effect on the whole distribution. The errors are a penalised mixture, "
            "so the chi-squared reference is a rough guide. For a coefficient at one quantile use "
            "wald_test."
        )


def _check_comparable(first: QuantileFit, second: QuantileFit) -> None:
    one, other = first.model._observed, second.model._observed
    pairs = [np.array([s.y, s.row_weights])[:, np.lexsort((s.row_weights, s.y))] for s in (one, other)]
    if len(one.y) != len(other.y) or not np.allclose(pairs[0], pairs[1], 1e-12, 0):
        raise InputError(
            f"Likelihoods are comparable only on the same response, rows and weights, but these fits differ "
            f"({len(one.y)} and {len(other.y)} rows). Missing values can drop rows from one fit only."
        )
    censored = [0 if s.rows.censored is None else np.count_nonzero(s.rows.censored) for s in (one, other)]
    if censored[0] != censored[1]:
        raise InputError(
            f"Likelihoods are comparable only with the same censoring, but these fits have {censored[0]} and "
            f"{censored[1]} censored rows."
        )
    kinds = [fit.estimator.likelihood_kind for fit in (first, second)]
    if kinds[0] != kinds[1]:
        warn(
            f"These log-likelihoods are computed differently ({kinds[0]}; {kinds[1]}), so part of the "
            "difference is numerical.",
            InferenceWarning,
        )


def likelihood_ratio(full: QuantileFit, restricted: QuantileFit) -> LikelihoodRatio:
    """Compare two nested fits at one quantile."""
    if abs(full.tau - restricted.tau) > 1e-9:
        raise InputError("A likelihood ratio needs two fits at the same quantile.")
    statistic, df = 2 * (full.llf - restricted.llf), full.estimate.n_params - restricted.estimate.n_params
    _check_comparable(full, restricted)
    if df < 1:
        raise InputError(
            f"The restricted fit must have fewer parameters, but has {restricted.estimate.n_params} against "
            f"{full.estimate.n_params}. Call full.compare_lr_test(restricted)."
        )
    if reason := why_not_nested(restricted, full):
        raise InputError(f"The fits are not nested: {reason}. Use qmixed.compare.")
    if statistic < -1e-6 and full.estimator.has_working_likelihood:
        warn(
            "The larger model has the lower likelihood, so its search stopped short of the maximum.",
            InferenceWarning,
        )
    kind = LikelihoodRatio if full.estimator.has_working_likelihood else _MixtureLikelihoodRatio
    return kind(statistic, float(special.chdtrc(df, max(statistic, 0))), df)


def compare(*fits: Any, **named: Any) -> pd.DataFrame:
    """Tabulate fits to the same data by AIC, best first within each quantile.

    Parameters
    ----------
    *fits, **named
        Results or `QuantileProcess` objects, one by one, by name, or in one list or dict.

    Returns
    -------
    DataFrame
        Indexed by name, with the columns tau, formula, n_params, llf, aic, bic, delta_aic and converged.
    """
    if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) and not isinstance(fits[0], Reportable):
        named, fits = ({**fits[0], **named}, ()) if isinstance(fits[0], Mapping) else (named, tuple(fits[0]))
    labelled = {f"model {number}": fit for number, fit in enumerate(fits, 1)} | named
    if not labelled or not all(isinstance(fit, Reportable) for fit in labelled.values()):
        raise InputError("compare needs one or more fitted models.")
    singles = [(name, single) for name, fit in labelled.items() for single in fit._fits]
    table = pd.DataFrame(
        [
            (
                round(f.tau, 12),
                f.model.formula,
                f.estimate.n_params,
                f.llf,
                f.aic,
                f.bic,
                0.0,
                f.estimate.optimizer.converged,
            )
            for _, f in singles
        ],
        pd.Index([name for name, _ in singles], name="model"),
        ["tau", "formula", "n_params", "llf", "aic", "bic", "delta_aic", "converged"],
    )
    for fit in list(labelled.values())[1:]:
        _check_comparable(singles[0][1], fit._fits[0])
    table["delta_aic"] = table["aic"].to_numpy() - table.groupby("tau")["aic"].transform("min").to_numpy()
    return table.sort_values(["tau", "aic"], kind="stable")
