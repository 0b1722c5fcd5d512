"""The formula functions: each builds a model, fits it and returns the results.

Each imports its own model, so that a program pays only for the one it uses.
"""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any, Unpack, overload

from qmixed.keywords import DEFAULT_COVARIANCE, check_keywords
from qmixed.records import DEFAULT_SEED
from qmixed.saving import archive
from qmixed.signatures import (
    AQMMOptions,
    GLQMMOptions,
    LQMCountsOptions,
    LQMMOptions,
    LQMOptions,
    NLQMMOptions,
    NLRQOptions,
    QMEROptions,
    Quantiles,
)

if TYPE_CHECKING:
    from qmixed.results.aqmm import AQMMProcess, AQMMResults
    from qmixed.results.fit import Results
    from qmixed.results.glqmm import GLQMMResults
    from qmixed.results.lqmm import LQMMResults
    from qmixed.results.nlqmm import NLQMMProcess, NLQMMResults
    from qmixed.results.process import QuantileProcess
    from qmixed.results.qmer import QMERProcess, QMERResults

_MODEL_MODULES = ("lqmm", "lqm", "lqm_counts", "nlqmm", "nlrq", "aqmm", "glqmm", "qmer")

# fmt: off


@overload
def qmer(
    formula: str, data: object = None, *, tau: float = 0.5, **options: Unpack[QMEROptions]
) -> QMERResults: ...
@overload
def qmer(
    formula: str, data: object = None, *, tau: Quantiles, **options: Unpack[QMEROptions]
) -> QMERProcess: ...
@check_keywords
def qmer(
    formula: str, data: object = None, *, tau: float | Quantiles = 0.5, spread: str | None = None,
    transform: str | float | None = None, censored: object = None, weights: object = None,
    subset: object = None, missing: str = "drop", start: object = None, control: object = None,
) -> QMERResults | QMERProcess:
    """Fit a quantile mixed model, with every quantile from one fit. This is the model for a new analysis.

    Given its groups' random effects u, which are normal, the tau-quantile of the response is
    ``x'beta(tau) + z'u``. A coefficient is the change in that quantile per unit of its covariate, within a
    group. The errors may have any shape, which may change with the covariates.

    Parameters
    ----------
    formula : str
        As in lme4: ``"y ~ x + (1 + x | g)"`` has correlated effects and ``(1 + x || g)`` independent ones;
        ``(1 | site/subject)`` is nested and ``(1 | a) + (1 | b)`` crossed. Without a bar the rows are
        independent. It is evaluated as Python code.
    data : DataFrame, polars frame, Arrow table or dict, optional
        Names that it lacks are looked up where the call was made.
    tau : float or sequence of float
        The quantiles, strictly between 0 and 1.
    spread : str, optional
        The terms whose coefficients may change across quantiles, as in ``"~time"``; by default all.
        ``"~1"`` gives parallel curves.
    transform : {"log", "boxcox"} or float, optional
        Fit the logarithm of the response, or its Box-Cox transform with the power estimated or given. The
        coefficients are on that scale; predictions, residuals and the likelihood are on the response's own.
    censored : str or array, optional
        For each row "left", "none" or "right", or -1, 0 or 1. A censored row's response is its limit.
    weights : str or array, optional
        A weight per group, repeated on its rows; for nested factors, per outermost group.
    subset : boolean array, column name, query or index labels, optional
        The rows to fit.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value in a column that the model uses.
    start : results or dict, optional
        An earlier fit, or ``{"cov_re": ...}``, whose variances are tried as a start besides the usual one.
    control : dict or QMERControl, optional
        Options of the search.

    Returns
    -------
    QMERResults or QMERProcess
        The latter, a mapping from tau to results, if `tau` is a sequence.

    Examples
    --------
    >>> import qmixed as qm
    >>> df = qm.datasets.load("sleepstudy")
    >>> fits = qm.qmer("Reaction ~ Days + (Days | Subject)", df, tau=[0.1, 0.5, 0.9])
    >>> round(float(fits[0.5].params["Days"]))
    11

    References
    ----------
    Arellano, M. and Bonhomme, S. (2016). Nonlinear panel data estimation via quantile regressions.
    Econometrics Journal 19, C61-C94.
    """
    from qmixed.models.qmer import QMER

    model = QMER.from_formula(
        formula, data, spread=spread, transform=transform, censored=censored, weights=weights, subset=subset,
        missing=missing,
    )
    return model.fit(tau, start=start, control=control)


@overload
def lqmm(
    formula: str, data: object = None, *, tau: float = 0.5, **options: Unpack[LQMMOptions]
) -> LQMMResults: ...
@overload
def lqmm(
    formula: str, data: object = None, *, tau: Quantiles, **options: Unpack[LQMMOptions]
) -> QuantileProcess[LQMMResults]: ...
@check_keywords
def lqmm(
    formula: str, data: object = None, *, group: object = None, random: str = "~1",
    covariance: str = DEFAULT_COVARIANCE, nK: int = 7, type: str = "normal", rule: int = 1,
    tau: float | Quantiles = 0.5, method: str | None = None, weights: object = None, subset: object = None,
    missing: str = "drop", start: object = None, control: object = None, predictor: str = "blp",
    re_formula: str | None = None,
) -> LQMMResults | QuantileProcess[LQMMResults]:
    """Fit a linear quantile mixed model (Geraci and Bottai 2014).

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``, in patsy's or R's spelling; also taken as ``fixed=``. It is evaluated as
        Python code. It may hold the random terms as in lme4: ``(1 + age | Subject)`` for correlated effects,
        and ``(1 + age || Subject)`` for uncorrelated ones.
    data : DataFrame, polars frame, Arrow table or dict, optional
        Names that it lacks are looked up where the call was made.
    group : str or array
        The grouping factor; also taken as ``groups=``. It may stand in `random`, as in ``"~ age | Subject"``.
    random, re_formula : str
        The random effects: ``"~1"`` for an intercept, ``"~age"`` for an intercept and a slope.
    covariance : {"pdDiag", "pdIdent", "pdCompSymm", "pdSymm"}
        Independent effects; the same with one variance; one variance and one correlation; or any covariance.
    nK, rule : int
        The grid of `gs` and `df`: nodes per effect, and 1 for the product grid, 2 for a sparse one, 3 for a
        nested sparse one, 4 for the smaller of 1 and 2.
    type : {"normal", "robust"}
        Normal or Laplace random effects.
    tau : float or sequence of float
        The quantiles, strictly between 0 and 1.
    method : {"gs", "df", "exact"}
        `gs`, the default, and `df` give R's numbers. `exact` maximises the true likelihood.
    weights : str or array, optional
        A weight per group, repeated on its rows, that multiplies the group's log-likelihood.
    subset : boolean array, column name, query or index labels, optional
        The rows to fit.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value in a column that the model uses.
    start : dict, array or results, optional
        Any of "params", "cov_re" (or "theta_z") and "scale"; coefficients by label; or an earlier fit.
    control : dict, LQMMControl or ExactControl, optional
        Options of the search.
    predictor : {"blp", "conditional"}
        The random effects in level-1 predictions and residuals: R's best linear predictor, or their mean
        given the group's rows, which suits skewed errors. The estimates do not depend on it.

    Returns
    -------
    LQMMResults or QuantileProcess
        The latter if `tau` is a sequence.
    """
    from qmixed.models.lqmm import LQMM

    model = LQMM.from_formula(
        formula, data, group=group, random=random, covariance=covariance, nK=nK, type=type, rule=rule,
        weights=weights, subset=subset, missing=missing, re_formula=re_formula,
    )
    return model.fit(tau, method=method, start=start, control=control, predictor=predictor)


@overload
def lqm(
    formula: str, data: object = None, *, tau: float = 0.5, **options: Unpack[LQMOptions]
) -> Results: ...
@overload
def lqm(
    formula: str, data: object = None, *, tau: Quantiles, **options: Unpack[LQMOptions]
) -> QuantileProcess[Results]: ...
@check_keywords
def lqm(
    formula: str, data: object = None, *, group: object = None, tau: float | Quantiles = 0.5,
    method: str | None = None, weights: object = None, subset: object = None, missing: str = "drop",
    start: object = None, control: object = None,
) -> Results | QuantileProcess[Results]:
    """Fit a linear quantile regression, without random effects.

    The arguments not listed here are as in `lqmm`; the control is an `LQMControl`.

    Parameters
    ----------
    group : str or array, optional
        Clusters for the standard errors; the estimates do not depend on it.
    method : {"gs", "exact"}
        `gs`, the default, is R's gradient search. `exact` finds the minimum of the check loss.
    weights : str or array, optional
        A weight per row.
    """
    from qmixed.models.lqm import LQM

    model = LQM.from_formula(formula, data, group=group, weights=weights, subset=subset, missing=missing)
    return model.fit(tau, method=method, start=start, control=control)


@overload
def lqm_counts(
    formula: str, data: object = None, *, tau: float = 0.5, **options: Unpack[LQMCountsOptions]
) -> Results: ...
@overload
def lqm_counts(
    formula: str, data: object = None, *, tau: Quantiles, **options: Unpack[LQMCountsOptions]
) -> QuantileProcess[Results]: ...
@check_keywords
def lqm_counts(
    formula: str, data: object = None, *, offset: object = None, M: int = 50, seed: int = DEFAULT_SEED,
    zeta: float = 1e-5, B: float = 0.999, cn: float | None = None, group: object = None,
    tau: float | Quantiles = 0.5, method: str | None = None, weights: object = None, subset: object = None,
    missing: str = "drop", start: object = None, control: object = None,
) -> Results | QuantileProcess[Results]:
    """Fit quantiles of counts by jittering (Machado and Santos Silva 2005).

    The arguments not listed here are as in `lqm`.

    Parameters
    ----------
    offset : str or array, optional
        Added to the linear predictor, on the log scale.
    M, seed : int
        The number of jittered samples to average, and their seed.
    zeta, B, cn : float
        As in R: what stands in for values without a logarithm, the width of the noise, and the smoothing
        in the standard errors.
    """
    from qmixed.models.lqm_counts import LQMCounts

    model = LQMCounts.from_formula(
        formula, data, offset=offset, group=group, weights=weights, subset=subset, missing=missing
    )
    return model.fit(tau, method=method, M=M, seed=seed, zeta=zeta, B=B, cn=cn, start=start, control=control)


@overload
def nlqmm(
    formula: str, data: object = None, *, tau: float = 0.5, **options: Unpack[NLQMMOptions]
) -> NLQMMResults: ...
@overload
def nlqmm(
    formula: str, data: object = None, *, tau: Quantiles, **options: Unpack[NLQMMOptions]
) -> NLQMMProcess: ...
@check_keywords
def nlqmm(
    formula: str, data: object = None, *, group: object = None, fixed: object = None, random: object = None,
    covariance: str = "pdDiag", seed: int = DEFAULT_SEED, tau: float | Quantiles = 0.5,
    method: str | None = None, weights: object = None, subset: object = None, missing: str = "drop",
    start: object = None, control: object = None,
) -> NLQMMResults | NLQMMProcess:
    """Fit a nonlinear quantile mixed model.

    The arguments not listed here are as in `lqmm`; the control is a `LaplaceControl` or a `SAEMControl`.

    Parameters
    ----------
    formula : str
        ``"response ~ expression"`` in parameters and columns, or a self-starting curve such as ``SSlogis``.
    fixed, random : str or list of str
        A linear formula per parameter, as in nlme: ``["Asym ~ Variety", "xmid + scal ~ 1"]``.
        By default every parameter has a random intercept.
    method : {"laplace", "saem", "mcem"}
        `laplace`, the default, is Geraci's (2019) algorithm; the others are Galarza and Lachos's.
    seed : int
        For `saem` and `mcem`, and for the log-likelihood of `laplace`.
    start : dict
        Each parameter's intercept, or any coefficient by its label. Self-starting curves need none.
    """
    from qmixed.models.nlqmm import NLQMM

    model = NLQMM.from_formula(
        formula, data, group=group, fixed=fixed, random=random, covariance=covariance, start=start,
        weights=weights, subset=subset, missing=missing,
    )
    return model.fit(tau, method=method, start=start, control=control, seed=seed)


@overload
def nlrq(
    formula: str, data: object = None, *, tau: float = 0.5, **options: Unpack[NLRQOptions]
) -> Results: ...
@overload
def nlrq(
    formula: str, data: object = None, *, tau: Quantiles, **options: Unpack[NLRQOptions]
) -> QuantileProcess[Results]: ...
@check_keywords
def nlrq(
    formula: str, data: object = None, *, fixed: object = None, group: object = None,
    tau: float | Quantiles = 0.5, weights: object = None, subset: object = None, missing: str = "drop",
    start: object = None, control: object = None,
) -> Results | QuantileProcess[Results]:
    """Fit a nonlinear quantile regression, without random effects.

    The arguments not listed here are as in `lqm`.

    Parameters
    ----------
    formula : str
        As in `nlqmm`.
    fixed, start : optional
        As in `nlqmm`. Without `fixed`, the parameters are the names in `start`.
    """
    from qmixed.models.nlrq import NLRQ

    model = NLRQ.from_formula(
        formula, data, fixed=fixed, start=start, group=group, weights=weights, subset=subset, missing=missing
    )
    return model.fit(tau, start=start, control=control)


@overload
def aqmm(
    formula: str, data: object = None, *, tau: float = 0.5, **options: Unpack[AQMMOptions]
) -> AQMMResults: ...
@overload
def aqmm(
    formula: str, data: object = None, *, tau: Quantiles, **options: Unpack[AQMMOptions]
) -> AQMMProcess: ...
@check_keywords
def aqmm(
    formula: str, data: object = None, *, group: object = None, random: str = "~1",
    covariance: str = DEFAULT_COVARIANCE,
    knots: Mapping[str, object] | None = None, tau: float | Quantiles = 0.5,
    method: str | None = None, weights: object = None, subset: object = None, missing: str = "drop",
    start: object = None, control: object = None,
    re_formula: str | None = None,
) -> AQMMResults | AQMMProcess:
    """Fit an additive quantile mixed model (Geraci 2019).

    The arguments not listed here are as in `lqmm`; the control is an `AQMMControl`.

    Parameters
    ----------
    formula : str
        Linear terms and smooths written as in mgcv:
        ``"y ~ s(time, by=weekend) + s(bmi, bs='cr', k=8) + sex"``.
    group : str or array, optional
        Without it the rows are independent.
    knots : dict, optional
        Knots by covariate.
    method : {"laplace", "twostep"}
        `laplace`, the default, is the paper's algorithm. `twostep` estimates the group effects at the median.
    start : {"normal", "naive"}
        A normal additive mixed model, the default, or least squares. Values as in `lqmm` also serve.
    """
    from qmixed.models.aqmm import AQMM

    model = AQMM.from_formula(
        formula, data, group=group, random=random, covariance=covariance, knots=knots, weights=weights,
        subset=subset, missing=missing, re_formula=re_formula,
    )
    return model.fit(tau, method=method, start=start, control=control)


@overload
def glqmm(
    formula: str, data: object = None, *, tau: float = 0.5, **options: Unpack[GLQMMOptions]
) -> GLQMMResults: ...
@overload
def glqmm(
    formula: str, data: object = None, *, tau: Quantiles, **options: Unpack[GLQMMOptions]
) -> QuantileProcess[GLQMMResults]: ...
@check_keywords
def glqmm(
    formula: str, data: object = None, *, group: object = None, time: object = None, power: float = 1,
    observation_effects: bool = False, offset: object = None, correlation: str = "stationary",
    density_weights: bool = False, tau: float | Quantiles = 0.5, weights: object = None,
    subset: object = None, missing: str = "drop", start: object = None, control: object = None,
) -> GLQMMResults | QuantileProcess[GLQMMResults]:
    """Fit a generalized linear mixed quantile regression for panel counts (Lu and Fan 2020).

    The arguments not listed here are as in `lqmm`; the control is a `GLQMMControl`.

    Parameters
    ----------
    time : str or array, optional
        The number of each visit; by default the order of a subject's rows.
    power : float
        The Tweedie power of the mean model: 1 for Poisson counts.
    observation_effects : bool
        Add an effect per observation to that per subject.
    offset : str or array, optional
        Added to the linear predictor, on the log scale.
    correlation : {"stationary", "independence", "exchangeable", "ar1"}
        The working correlation between visits.
    density_weights : bool
        Weight each row by its estimated density, as the paper does.
    """
    from qmixed.models.glqmm import GLQMM

    model = GLQMM.from_formula(
        formula, data, group=group, time=time, power=power, observation_effects=observation_effects,
        offset=offset, correlation=correlation, density_weights=density_weights, weights=weights,
        subset=subset, missing=missing,
    )
    return model.fit(tau, start=start, control=control)


# fmt: on


def load(path: str | PathLike[str]) -> Any:
    """Open a fit written by ``save``.

    Predicting from it runs its formulas as code, so open only files you trust.
    """
    for name in _MODEL_MODULES:
        import_module(f"qmixed.models.{name}")  # This registers the classes that a file may hold.
    return archive.read(path)
