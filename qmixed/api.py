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
        A variable stands for its terms, as time does for ``ns(time, df=3)``. ``"~1"`` gives parallel curves.
    transform : {"log", "boxcox"} or float, optional
        Fit the logarithm of the response, or its Box-Cox transform with the power estimated or given. The
        coefficients are on that scale; predictions, residuals and the likelihood are on the response's own.
        A positive power takes zeros too.
    censored : str or array, optional
        For each row "left", "none" or "right", or -1, 0 or 1. A censored row's response is its limit.
    weights : str or array, optional
        A weight per group, repeated on its rows; for nested factors, per outermost group.
    subset : boolean array, column name, query or index labels, optional
        The rows to fit.
    missing : {"drop", "na.omit", "raise"}
        What to do with rows that have a missing value in a column that the model uses. "na.omit" drops them
        too, but terms such as ``scale(x)`` then learn from all rows, as in R's ``lm``.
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
    >>> round(float(fits[0.5].params["Days"]))  # ms a day, at a subject's median
    10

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
    """Fit a linear quantile mixed model, as R's lqmm does.

    Given its group's random effects u, the tau-quantile of the response is ``x'beta + z'u``. A coefficient is
    the change in that quantile per unit of its covariate, at the same effects. Each quantile is fitted by
    itself, with an asymmetric Laplace likelihood. For a new analysis, see `qmer`.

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
        The random effects, under either name: ``"~1"`` for an intercept, ``"~age"`` for an intercept and a
        slope.
    covariance : {"pdDiag", "pdIdent", "pdCompSymm", "pdSymm"}
        Independent effects; the same with one variance; one variance and one correlation; or any covariance.
    nK : int
        The nodes per effect in the grid on which `gs` and `df` integrate the effects.
    type : {"normal", "robust"}
        Normal or Laplace random effects.
    rule : {1, 2, 3, 4}
        The product grid; a sparse one; a nested sparse one; or the smaller of the first two.
    tau : float or sequence of float
        The quantiles, strictly between 0 and 1.
    method : {"gs", "df", "exact"}
        `gs`, the default, is R's gradient search, and `df` its derivative-free (Nelder-Mead) search; both
        give R's numbers. `exact` maximises the true likelihood, without a fixed grid.
    weights : str or array, optional
        A weight per group, repeated on its rows. In the estimate a weight of 2 counts as two copies of the
        group.
    subset : boolean array, column name, query or index labels, optional
        The rows to fit.
    missing : {"drop", "na.omit", "raise"}
        What to do with rows that have a missing value in a column that the model uses. "na.omit" drops them
        too, but terms such as ``scale(x)`` then learn from all rows, as in R's ``lm``.
    start : dict, array or results, optional
        Any of "params", "cov_re" (or "theta_z") and "scale"; coefficients by label; or an earlier fit.
    control : dict, LQMMControl or ExactControl, optional
        Options of the search.
    predictor : {"blp", "conditional"}
        The random effects in a group's own (level-1) predictions and residuals: R's best linear predictor, or
        their mean given the group's rows, which suits skewed errors. The estimates do not depend on it.

    Returns
    -------
    LQMMResults or QuantileProcess
        The latter, a mapping from tau to results, if `tau` is a sequence.

    Examples
    --------
    >>> import qmixed as qm
    >>> df = qm.datasets.load("orthodont")
    >>> fit = qm.lqmm("distance ~ age", df, group="Subject", tau=0.75, method="exact")
    >>> round(float(fit.params["age"]), 1)  # mm a year, at a child's upper quartile
    0.6

    References
    ----------
    Geraci, M. and Bottai, M. (2014). Linear quantile mixed models. Statistics and Computing 24, 461-479.

    Geraci, M. (2014). Linear quantile mixed models: the lqmm package for Laplace quantile regression. Journal
    of Statistical Software 57(13), 1-29.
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

    The tau-quantile of the response is ``x'beta``. A coefficient is the difference in the population's
    quantile between rows that differ by one unit of its covariate.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``, in patsy's or R's spelling; also taken as ``fixed=``. It is evaluated as
        Python code.
    data : DataFrame, polars frame, Arrow table or dict, optional
        Names that it lacks are looked up where the call was made.
    group : str or array, optional
        Clusters for the standard errors; the estimates do not depend on it.
    tau : float or sequence of float
        The quantiles, strictly between 0 and 1.
    method : {"gs", "exact"}
        `gs`, the default, is R's gradient search, which stops near the minimum. `exact` finds the minimum;
        use it unless you are reproducing R.
    weights : str or array, optional
        A weight per row. Standard errors read them as sampling weights.
    subset : boolean array, column name, query or index labels, optional
        The rows to fit.
    missing : {"drop", "na.omit", "raise"}
        What to do with rows that have a missing value in a column that the model uses. "na.omit" drops them
        too, but terms such as ``scale(x)`` then learn from all rows, as in R's ``lm``.
    start : dict, array or results, optional
        Starting coefficients, by label or in order, or an earlier fit.
    control : dict or LQMControl, optional
        Options of the search.

    Returns
    -------
    Results or QuantileProcess
        The latter, a mapping from tau to results, if `tau` is a sequence.

    Examples
    --------
    >>> import qmixed as qm
    >>> df = qm.datasets.load("sleepstudy")
    >>> fit = qm.lqm("Reaction ~ Days", df, group="Subject", tau=0.75, method="exact")
    >>> round(float(fit.params["Days"]), 1)  # ms a day, at the upper quartile
    11.7

    References
    ----------
    Koenker, R. and Bassett, G. (1978). Regression quantiles. Econometrica 46, 33-50.

    Bottai, M., Orsini, N. and Geraci, M. (2015). A gradient search maximization algorithm for the asymmetric
    Laplace likelihood. Journal of Statistical Computation and Simulation 85, 1919-1925.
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
    """Fit quantiles of counts by jittering, without random effects.

    Uniform noise is added to each count, and the tau-quantile of the sum is ``tau + exp(x'beta + offset)``.
    So `exp` of a coefficient is about the ratio of the counts' quantiles per unit of its covariate. The fits
    to several draws of the noise are averaged.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``, in patsy's or R's spelling; also taken as ``fixed=``. It is evaluated as
        Python code.
    data : DataFrame, polars frame, Arrow table or dict, optional
        Names that it lacks are looked up where the call was made.
    offset : str or array, optional
        The log of the exposure, added to ``x'beta``. Name a column, so that `predict` finds it in new data.
    M : int
        The number of draws of the noise.
    seed : int
        Their seed.
    zeta : float
        What stands in for values that have no logarithm.
    B : float
        The noise is uniform between 0 and this.
    cn : float, optional
        The smoothing in the "sandwich" standard errors; by default ``0.5 log(log(n)) / sqrt(n)``.
    group : str or array, optional
        Clusters for the standard errors; the estimates do not depend on it.
    tau : float or sequence of float
        The quantiles, strictly between 0 and 1.
    method : {"gs", "exact"}
        `gs`, the default, is R's gradient search, which stops near the minimum. `exact` finds the minimum;
        use it unless you are reproducing R.
    weights : str or array, optional
        A weight per row. Standard errors read them as sampling weights.
    subset : boolean array, column name, query or index labels, optional
        The rows to fit.
    missing : {"drop", "na.omit", "raise"}
        What to do with rows that have a missing value in a column that the model uses. "na.omit" drops them
        too, but terms such as ``scale(x)`` then learn from all rows, as in R's ``lm``.
    start : dict, array or results, optional
        Starting coefficients, by label or in order, or an earlier fit.
    control : dict or LQMControl, optional
        Options of the search.

    Returns
    -------
    Results or QuantileProcess
        The latter, a mapping from tau to results, if `tau` is a sequence.

    Examples
    --------
    >>> import qmixed as qm
    >>> df = qm.datasets.load("epil")
    >>> fit = qm.lqm_counts("y ~ lbase + trt", df, group="subject", method="exact")
    >>> round(float(fit.params["trt[T.progabide]"]), 1)  # the log of a ratio of medians
    -0.4

    References
    ----------
    Machado, J. A. F. and Santos Silva, J. M. C. (2005). Quantiles for counts. Journal of the American
    Statistical Association 100, 1226-1237.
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
    """Fit a nonlinear quantile mixed model, such as a growth curve or a drug's concentration.

    Given its group's normal random effects u, the tau-quantile of the response is a curve ``f(x, phi)``, each
    of whose parameters phi is ``x'beta + z'u``. The coefficients describe the curve of a group whose effects
    are zero, which is not the population's centile.

    Parameters
    ----------
    formula : str
        ``"response ~ expression"`` in parameters and columns, or a self-starting curve such as ``SSlogis``.
        It is evaluated as Python code.
    data : DataFrame, polars frame, Arrow table or dict, optional
        Names that it lacks are looked up where the call was made.
    group : str or array
        The grouping factor; also taken as ``groups=``.
    fixed, random : str or list of str, optional
        A linear formula per parameter, as in nlme: ``["Asym ~ Variety", "xmid + scal ~ 1"]``. By default
        every parameter has a fixed and a random intercept.
    covariance : {"pdDiag", "pdIdent", "pdCompSymm", "pdSymm"}
        Independent effects; the same with one variance; one variance and one correlation; or any covariance.
    seed : int
        For `saem` and `mcem`, and for the log-likelihood of `laplace`.
    tau : float or sequence of float
        The quantiles, strictly between 0 and 1.
    method : {"laplace", "saem", "mcem"}
        `laplace`, the default, is Geraci's quick approximation. `saem` (stochastic approximation EM) and
        `mcem` (Monte Carlo EM) maximise the likelihood, as Galarza et al. do.
    weights : str or array, optional
        A weight per group, repeated on its rows. In the estimate a weight of 2 counts as two copies of the
        group.
    subset : boolean array, column name, query or index labels, optional
        The rows to fit.
    missing : {"drop", "na.omit", "raise"}
        What to do with rows that have a missing value in a column that the model uses. "na.omit" drops them
        too, but terms such as ``scale(x)`` then learn from all rows, as in R's ``lm``.
    start : dict, array or results, optional
        Each parameter's intercept, any coefficient by its label, "cov_re" and "scale"; or an earlier fit.
        Self-starting curves need none.
    control : dict, LaplaceControl or SAEMControl, optional
        Options of the search.

    Returns
    -------
    NLQMMResults or NLQMMProcess
        The latter, a mapping from tau to results, if `tau` is a sequence.

    Examples
    --------
    >>> import qmixed as qm
    >>> df = qm.datasets.load("theoph")
    >>> fit = qm.nlqmm("conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", df, group="Subject", random="lCl ~ 1")
    >>> round(float(fit.params["lCl"]), 1)  # the log of the clearance, on the median curve
    -3.2

    References
    ----------
    Geraci, M. (2019). Modelling and estimation of nonlinear quantile regression with clustered data.
    Computational Statistics and Data Analysis 136, 30-46.

    Galarza, C. E., Castro, L. M., Louzada, F. and Lachos, V. H. (2020). Quantile regression for nonlinear
    mixed effects models: a likelihood based perspective. Statistical Papers 61, 1281-1307.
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

    The tau-quantile of the response in the population is a curve ``f(x, phi)``, each of whose parameters phi
    is a constant or ``x'beta``.

    Parameters
    ----------
    formula : str
        ``"response ~ expression"`` in parameters and columns, or a self-starting curve such as ``SSlogis``.
        It is evaluated as Python code.
    data : DataFrame, polars frame, Arrow table or dict, optional
        Names that it lacks are looked up where the call was made.
    fixed : str or list of str, optional
        A linear formula per parameter, as in nlme: ``["Asym ~ Variety", "xmid + scal ~ 1"]``. Without it, the
        parameters are the names in `start` or in a self-starting curve.
    group : str or array, optional
        Clusters for the standard errors; the estimates do not depend on it.
    tau : float or sequence of float
        The quantiles, strictly between 0 and 1.
    weights : str or array, optional
        A weight per row. Standard errors read them as sampling weights.
    subset : boolean array, column name, query or index labels, optional
        The rows to fit.
    missing : {"drop", "na.omit", "raise"}
        What to do with rows that have a missing value in a column that the model uses. "na.omit" drops them
        too, but terms such as ``scale(x)`` then learn from all rows, as in R's ``lm``.
    start : dict, array or results, optional
        Each parameter's intercept, any coefficient by its label, or an earlier fit. Self-starting curves need
        none.
    control : dict or NLRQControl, optional
        Options of the search.

    Returns
    -------
    Results or QuantileProcess
        The latter, a mapping from tau to results, if `tau` is a sequence.

    Examples
    --------
    >>> import qmixed as qm
    >>> df = qm.datasets.load("soybean")
    >>> fit = qm.nlrq("weight ~ SSlogis(Time, Asym, xmid, scal)", df, group="Plot")
    >>> round(float(fit.params["Asym"]))  # the final median weight, in grams
    19

    References
    ----------
    Koenker, R. and Park, B. J. (1996). An interior point algorithm for nonlinear quantile regression. Journal
    of Econometrics 71, 265-283.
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
    """Fit an additive quantile mixed model, with smooth curves of unknown shape.

    Given its group's random effects u, the tau-quantile of the response is ``x'beta + f(s) + z'u``, with any
    number of penalised splines f. Their smoothness is chosen at each quantile. A coefficient is the change in
    the quantile per unit of its covariate, at the same effects and values of the curves.

    Parameters
    ----------
    formula : str
        Linear terms, random terms as in lme4, and smooths as in mgcv, such as ``s(time, by=weekend)`` or
        ``s(bmi, bs='cr', k=8)``. It is evaluated as Python code.
    data : DataFrame, polars frame, Arrow table or dict, optional
        Names that it lacks are looked up where the call was made.
    group : str or array, optional
        The grouping factor; also taken as ``groups=``. Without one the rows are independent.
    random, re_formula : str
        The random effects, under either name: ``"~1"`` for an intercept, ``"~age"`` for an intercept and a
        slope.
    covariance : {"pdDiag", "pdIdent", "pdCompSymm", "pdSymm"}
        Independent effects; the same with one variance; one variance and one correlation; or any covariance.
    knots : dict, optional
        The knots of the smooths, by covariate.
    tau : float or sequence of float
        The quantiles, strictly between 0 and 1.
    method : {"laplace", "twostep"}
        `laplace`, the default, is Geraci's algorithm. `twostep` estimates the group effects at the median,
        and so assumes that a group shifts all its quantiles alike.
    weights : str or array, optional
        A weight per group, repeated on its rows. In the estimate a weight of 2 counts as two copies of the
        group.
    subset : boolean array, column name, query or index labels, optional
        The rows to fit.
    missing : {"drop", "na.omit", "raise"}
        What to do with rows that have a missing value in a column that the model uses. "na.omit" drops them
        too, but terms such as ``scale(x)`` then learn from all rows, as in R's ``lm``.
    start : {"normal", "naive"}, dict or results, optional
        A normal additive mixed model, the default; least squares; coefficients by label; or an earlier fit.
    control : dict or AQMMControl, optional
        Options of the search.

    Returns
    -------
    AQMMResults or AQMMProcess
        The latter, a mapping from tau to results, if `tau` is a sequence.

    Examples
    --------
    >>> import qmixed as qm
    >>> df = qm.datasets.load("soybean")
    >>> fit = qm.aqmm("log(weight) ~ s(Time, by=Variety) + Variety + C(Year)", df, group="Plot", tau=0.9)
    >>> round(float(fit.params["Variety[T.P]"]), 1)  # the log of a ratio of 0.9 quantiles
    0.3

    References
    ----------
    Geraci, M. (2019). Additive quantile regression for clustered data with an application to children's
    physical activity. Journal of the Royal Statistical Society C 68, 1071-1089.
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
    """Fit quantiles of counts that are repeated on subjects.

    Given a subject's effect u, which has mean 1, the tau-quantile of the response is ``u * exp(x'beta +
    offset)``. So `exp` of a coefficient is the ratio of quantiles per unit of its covariate, at the same
    effect. The effects are predicted from a model for the mean, and then held fixed. The equations were
    derived from the prose of Lu and Fan, and not compared with the published ones.

    Parameters
    ----------
    formula : str
        ``"response ~ terms"``, in patsy's or R's spelling; also taken as ``fixed=``. It is evaluated as
        Python code.
    data : DataFrame, polars frame, Arrow table or dict, optional
        Names that it lacks are looked up where the call was made.
    group : str or array
        The subjects; also taken as ``groups=``.
    time : str or array, optional
        The number of each visit; by default the order of a subject's rows.
    power : float
        The Tweedie power of the mean model: 1 for Poisson counts, 2 for a gamma response, and between them
        for amounts with exact zeros.
    observation_effects : bool
        Add an effect per observation to that per subject.
    offset : str or array, optional
        The log of the exposure, added to ``x'beta``. Name a column, so that `predict` finds it in new data.
    correlation : {"stationary", "independence", "exchangeable", "ar1"}
        The working correlation between visits.
    density_weights : bool
        Weight each row by its estimated density, as the paper does.
    tau : float or sequence of float
        The quantiles, above the share of zeros and below 1.
    weights : str or array, optional
        A weight per group, repeated on its rows. In the estimate a weight of 2 counts as two copies of the
        group.
    subset : boolean array, column name, query or index labels, optional
        The rows to fit.
    missing : {"drop", "na.omit", "raise"}
        What to do with rows that have a missing value in a column that the model uses. "na.omit" drops them
        too, but terms such as ``scale(x)`` then learn from all rows, as in R's ``lm``.
    start : dict, array or results, optional
        Starting coefficients, by label or in order, or an earlier fit.
    control : dict or GLQMMControl, optional
        Options of the search.

    Returns
    -------
    GLQMMResults or QuantileProcess
        The latter, a mapping from tau to results, if `tau` is a sequence.

    Examples
    --------
    >>> import qmixed as qm
    >>> df = qm.datasets.load("epil")
    >>> fit = qm.glqmm("y ~ lbase + trt", df, group="subject", time="period")
    >>> round(float(fit.params["trt[T.progabide]"]), 1)  # the log of a ratio of medians
    -0.3

    References
    ----------
    Lu, X. and Fan, Z. (2020). Generalized linear mixed quantile regression with panel data. PLoS ONE 15,
    e0237326.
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
