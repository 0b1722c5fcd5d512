"""The results of a fit at one quantile."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from copy import deepcopy
from math import log
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from qmixed import laplace
from qmixed.estimators.model import Facts
from qmixed.exceptions import InputError, UnavailableError
from qmixed.inference.parallel import leaves_process
from qmixed.records import DEFAULT_SEED, Estimate, FloatArray, OptimizerRecord, saveable
from qmixed.results import comparison, prediction
from qmixed.results.bootstrap import Bootstrap
from qmixed.results.common import Reportable
from qmixed.results.prediction import Level
from qmixed.results.report import Additions
from qmixed.results.state import QuantileFit, compute_uncertainty
from qmixed.results.summary import Table

if TYPE_CHECKING:
    from qmixed.results.hypotheses import TermTests, TTest, WaldTest


@saveable
class Results(Reportable):
    """A model fitted at one quantile. Names shared with statsmodels mean the same, except `scale`.

    Standard errors are computed on first use, once. Per-row output follows the order and index of the
    caller's table, without the rows that were dropped.
    """

    _fit: QuantileFit

    def __init__(self, fit: QuantileFit) -> None:
        self._fit = fit

    @property
    def _fits(self) -> Sequence[QuantileFit]:
        return (self._fit,)

    @property
    def _estimate(self) -> Estimate:
        return self._fit.estimate

    def _additions(self) -> list[Additions]:
        return [Additions(self._extra_facts(), self._extra_tables())]

    def _extra_facts(self) -> Facts:
        """Lines that a model adds to the head of its summary."""
        return []

    def _extra_tables(self) -> list[Table]:
        """Tables that a model adds to its summary; they must not need standard errors."""
        return []

    # Estimates

    @property
    def tau(self) -> float:
        """The quantile."""
        return self._estimate.tau

    @property
    def params(self) -> pd.Series:
        """The fixed effects."""
        return pd.Series(self._estimate.params, self.model.param_names, copy=True)

    @property
    def fe_params(self) -> pd.Series:
        """The same as `params`."""
        return self.params

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects; empty for a model that has none."""
        return pd.DataFrame(
            self._estimate.cov_re, self.model.effect_names, self.model.effect_names, copy=True
        )

    @property
    def cov_re_by_factor(self) -> dict[Hashable, pd.DataFrame]:
        """The covariance of the random effects of each grouping factor."""
        cov = self._estimate.cov_re
        return {
            term.factor: pd.DataFrame(cov[term.columns, term.columns], term.names, term.names, copy=True)
            for term in self.model.random_terms
        }

    @property
    def scale(self) -> float:
        """The sigma of the asymmetric Laplace distribution, or NaN if there is none; not a variance."""
        return float(self._estimate.scale)

    def _by_level(self, term: int, values: FloatArray) -> pd.DataFrame:
        random = self.model.random_terms[term]
        return pd.DataFrame(values, random.labels.copy(), random.names, copy=True)

    def ranef(self, factor: str | None = None) -> pd.DataFrame:
        """Return the predicted random effects, a row per group; name the `factor` if there are several."""
        term = prediction.term_position(self.model, factor)
        return self._by_level(term, self._fit.effects[term].mean)

    def ranef_sd(self, factor: str | None = None) -> pd.DataFrame:
        """Return the standard deviations of the errors of `ranef`, with the parameters taken as known."""
        term = prediction.term_position(self.model, factor)
        return self._by_level(term, self._fit.effects[term].sd)

    @property
    def random_effects(self) -> dict[Hashable, pd.Series]:
        """The rows of `ranef`, by group."""
        if len(terms := self.model.random_terms) > 1:
            raise UnavailableError(
                "random_effects is for one grouping factor; call ranef for each, as in "
                f"ranef({terms[0].factor!r})."
            )
        return dict(self.ranef().iterrows())

    # Fit

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.llf

    @property
    def n_params(self) -> int:
        """The number of parameters that the information criteria count."""
        return self._estimate.n_params

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of rows as the sample size."""
        return self._fit.bic

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's criterion."""
        return -2 * self.llf + 2 * log(log(self.nobs)) * self.n_params

    @property
    def df_resid(self) -> int:
        """Rows minus coefficients. Tests and intervals use `df_inference`."""
        return self.nobs - len(self._estimate.params)

    @property
    def optimizer(self) -> OptimizerRecord:
        """The start, the iterations, and why the search stopped."""
        return deepcopy(self._estimate.optimizer)

    @property
    def converged(self) -> bool:
        """Whether the search met its tolerance."""
        return bool(self._estimate.optimizer.converged)

    @property
    def pnr(self) -> float:
        """The share of negative level-1 residuals, which should be near tau."""
        return float((self.resid < 0).mean())

    def compare_lr_test(self, restricted: Results) -> comparison.LikelihoodRatio:
        """Compare with a nested fit: ``(statistic, pvalue, df)``, printed with its caveat."""
        if not isinstance(restricted, Results):
            raise InputError("A likelihood ratio needs two single fits at the same quantile.")
        return comparison.likelihood_ratio(self._fit, restricted._fit)

    # Inference

    def with_inference(self, cov_type: str, **options: object) -> Self:
        """Return the same fit with standard errors of another kind.

        Parameters
        ----------
        cov_type : {"bootstrap", "blb", "sandwich", "kernel", "opg", "nid", "conditional"}
            As the model and the method allow.
        **options
            For "bootstrap": `n_boot` (200), `seed`, `n_jobs`, `startQR`. For "blb", the bag of little
            bootstraps: `n_boot` (50 a subset), `n_subsets`, `subset_size`, `seed`, `n_jobs`.
        """
        chosen = self._fit.choosing(cov_type, options)
        if leaves_process():  # The caller's backend may be gone by the time of first use.
            compute_uncertainty([chosen])
        return type(self)(chosen)

    def bootstrap(
        self, n_boot: int = 200, seed: int = DEFAULT_SEED, n_jobs: int | None = None, *, startQR: bool = False
    ) -> Bootstrap:
        """Refit on resamples of whole groups. A seed gives R's resamples, whatever `n_jobs` is.

        As in R, `startQR` starts each replicate of `lqmm` or `lqm` at the fit. That can understate errors.
        """
        chosen = self.with_inference("bootstrap", n_boot=n_boot, seed=seed, n_jobs=n_jobs, startQR=startQR)
        return Bootstrap(chosen._fit, chosen.summary)

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of the t distribution behind tests and intervals; infinite for the normal.

        Where they differ between coefficients, this is the least.
        """
        return self._fit.uncertainty.df

    @property
    def use_t(self) -> bool:
        """Whether tests use the t distribution."""
        return bool(np.isfinite(self.df_inference))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the coefficients."""
        return pd.DataFrame(self._fit.cov, self.model.param_names, self.model.param_names, copy=True)

    def _tidy_column(self, name: str) -> pd.Series:
        return pd.Series(self._fit.test_columns()[name], self.model.param_names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients."""
        return self._tidy_column("std_error")

    @property
    def bse_fe(self) -> pd.Series:
        """The same as `bse`."""
        return self.bse

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._tidy_column("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return self._tidy_column("p_value")

    def conf_int(self, alpha: float = 0.05, method: str = "t") -> pd.DataFrame:
        """Return the lower and upper limits, in columns 0 and 1, by `method` "t" or "percentile"."""
        return self._fit.conf_int(alpha, method)

    def t_test(self, r_matrix: object) -> TTest:
        """Test each linear constraint, given as text such as ``"age = 0.5"``, a matrix, or a pair (R, q)."""
        from qmixed.results import hypotheses

        return hypotheses.t_test(self._fit, r_matrix)

    def wald_test(self, r_matrix: object, use_f: bool | None = None, scalar: bool = True) -> WaldTest:
        """Test linear constraints jointly, such as ``"age = 0, age:Sex[T.Male] = 0"``.

        The test is F if `use_t`, unless `use_f` says otherwise. Its statistic is always a scalar; `scalar` is
        accepted for code written for statsmodels.
        """
        from qmixed.results import hypotheses

        contrast, target = hypotheses.read_constraints(r_matrix, self.model.param_names)
        return hypotheses.joint_test(self._fit, contrast, target, use_f)

    def f_test(self, r_matrix: object) -> WaldTest:
        """Return `wald_test` as an F test."""
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(self, use_f: bool | None = None, scalar: bool = True) -> TermTests:
        """Test each term of the formula, with all the columns of a factor or spline together; see `table`."""
        from qmixed.results import hypotheses

        return hypotheses.term_tests(self._fit, use_f)

    # Prediction

    def predict(self, newdata: object = None, level: Level = 0, new_groups: str = "raise") -> pd.Series:
        """Predict the quantile for each row.

        Parameters
        ----------
        newdata : table, optional
            By default the fitted rows. It needs no response, and at level 0 no group. A missing value gives
            NaN for its row.
        level : {0, 1} or list of str
            0 sets the random effects to zero; 1 uses each group's effects from the fit; a list uses those of
            the grouping factors named.
        new_groups : {"raise", "typical", "nan"}
            What to do at level 1 with a group that the fit has not seen. "typical" gives it zero effects, as
            does the misleading name "population", which warns.

        Notes
        -----
        `newdata` may also be called `exog`, as in statsmodels.
        """
        target = prediction.make_target(self.model, newdata, level, new_groups)
        return target.series(prediction.predict(self._fit, target))

    def predict_interval(
        self,
        newdata: object = None,
        level: Level = 0,
        alpha: float = 0.05,
        new_groups: str = "raise",
        method: str = "t",
        *,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """Return the predicted quantile with confidence limits: estimate, std_error, lower, upper.

        The limits are for the quantile, not for a new response. At level 1, `method` "t" includes the error
        of the predicted effects; "percentile" is R's ``predint``, which leaves it out.

        After a transform, and in count models, `scale` puts the whole table on that of the "response" or of
        the coefficients, "link". Without it only `std_error` is on the latter, with a warning.
        """
        target = prediction.make_target(self.model, newdata, level, new_groups)
        prediction.check_interval_scale(self._fit, scale)
        return prediction.interval(self._fit, target, alpha, method, scale)

    def residuals(self, level: Level = 0, newdata: object = None, new_groups: str = "raise") -> pd.Series:
        """Return the response minus its prediction at `level`, on the fitted rows or on `newdata`."""
        return prediction.residuals(self._fit, level, newdata, new_groups)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predictions at level 1."""
        return self.predict(level=1)

    @property
    def resid(self) -> pd.Series:
        """The residuals at level 1."""
        return self.residuals(level=1)

    def check_loss(self, newdata: object = None, level: Level = 0, new_groups: str = "raise") -> float:
        """Return the mean check loss over the rows that can be predicted: lower is better."""
        return float(laplace.check_loss(self.residuals(level, newdata, new_groups), self.tau).mean())
