"""The results of a fit at one quantile."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from math import log
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from qmixed import laplace, threads
from qmixed.control import check_number
from qmixed.exceptions import InputError, UnavailableError, check_choice
from qmixed.inference.parallel import leaves_process
from qmixed.inference.uncertainty import Uncertainty
from qmixed.records import DEFAULT_SEED, Effects, Estimate, FloatArray, Note, OptimizerRecord, saveable
from qmixed.results import comparison, prediction
from qmixed.results.bootstrap import Bootstrap
from qmixed.results.common import Reportable
from qmixed.results.errors import InferenceChoice, compute_errors
from qmixed.results.protocol import Model
from qmixed.results.summary import Table

if TYPE_CHECKING:
    from qmixed.results.hypotheses import TermTests, TTest, WaldTest

_STORED = ("model", "_solver", "_estimate", "_notes", "_choice", "_computed")


@saveable
class Results(Reportable):
    """A model fitted at one quantile. Names shared with statsmodels mean what they mean there.

    Standard errors are computed on first use, once. Per-row output follows the order and index of the
    caller's table, without the rows that were dropped.
    """

    model: Model
    _solver: Any
    _estimate: Estimate
    _notes: tuple[Note, ...]
    _choice: InferenceChoice
    _computed: Uncertainty | None

    def __init__(self, model: Model, solver: Any, estimate: Estimate, notes: Sequence[Note]) -> None:
        self.model = model
        self._solver = solver
        self._estimate = estimate
        self._notes = tuple(notes)
        self._choice = InferenceChoice.of(model._cov_types(solver)[0], {}, model._cov_types(solver))
        self._computed = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in _STORED}

    @property
    def _fits(self) -> Sequence[Results]:
        return (self,)

    def _extra_facts(self) -> list[tuple[str, str]]:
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
    def scale(self) -> float:
        """The scale, sigma, of the asymmetric Laplace law."""
        return float(self._estimate.scale)

    @cached_property
    def _effects(self) -> Effects:
        if not self.model.effect_names:
            raise UnavailableError(f"This model ({self.model.title.lower()}) has no random effects.")
        with threads.single_threaded_blas:
            return self.model._effects(self._solver, self._estimate)

    def _by_group(self, values: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(values, self.model.design.group_labels, self.model.effect_names, copy=True)

    def ranef(self) -> pd.DataFrame:
        """Return the predicted random effects, a row per group."""
        return self._by_group(self._effects.mean)

    def ranef_sd(self) -> pd.DataFrame:
        """Return the standard deviations of the errors of `ranef`, with the parameters taken as known."""
        return self._by_group(self._effects.sd)

    @property
    def random_effects(self) -> dict[Any, pd.Series]:
        """The rows of `ranef`, by group."""
        return dict(self.ranef().iterrows())

    # Fit

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        if self._estimate.llf is None:
            raise UnavailableError(f"There is no log-likelihood, AIC or BIC: {self.model.no_likelihood}")
        return float(self._estimate.llf)

    @property
    def n_params(self) -> int:
        """The number of parameters that the information criteria count."""
        return self._estimate.n_params

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return -2 * self.llf + 2 * self.n_params

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of rows as the sample size."""
        return -2 * self.llf + log(self.nobs) * self.n_params

    @property
    def hqic(self) -> float:
        """Hannan and Quinn's criterion."""
        return -2 * self.llf + 2 * log(log(self.nobs)) * self.n_params

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self.model.sample.y)

    @property
    def n_groups(self) -> int:
        """The number of groups; of rows, where no group was given."""
        return self.model.sample.n_groups

    @property
    def df_resid(self) -> int:
        """Rows minus coefficients. Tests and intervals use `df_inference`."""
        return self.nobs - len(self._estimate.params)

    @property
    def optimizer(self) -> OptimizerRecord:
        """The start, the iterations, and why the search stopped."""
        return self._estimate.optimizer

    @property
    def converged(self) -> bool:
        """Whether the search met its tolerance."""
        return bool(self.optimizer.converged)

    @property
    def pnr(self) -> float:
        """The share of negative level-1 residuals, which should be near tau."""
        return float((self.resid < 0).mean())

    def compare_lr_test(self, restricted: Results) -> comparison.LikelihoodRatio:
        """Compare with a nested fit: ``(statistic, pvalue, df)``, printed with its caveat."""
        return comparison.likelihood_ratio(self, restricted)

    # Inference

    @property
    def _uncertainty(self) -> Uncertainty:
        compute_errors([self])
        assert self._computed is not None
        return self._computed

    def _errors_for(self, method: str, alpha: float) -> Any:
        """Return the uncertainty, after checking that it can give intervals by `method`."""
        check_number("alpha", alpha, 0, 1)
        check_choice("method", method, ("t", "percentile"))
        if method == "percentile" and self.cov_type != "bootstrap":
            raise InputError(
                "Percentile intervals need the bootstrap; call with_inference('bootstrap') first."
            )
        return self._uncertainty

    def _choosing(self, cov_type: str, options: dict[str, Any]) -> Self:
        chosen = copy.copy(self)
        chosen._choice = InferenceChoice.of(cov_type, options, self.model._cov_types(self._solver))
        if not chosen._choice.same_numbers(self._choice):
            chosen._computed = None
        return chosen

    def with_inference(self, cov_type: str, **options: Any) -> Self:
        """Return the same fit with standard errors of another kind.

        Parameters
        ----------
        cov_type : {"bootstrap", "blb", "sandwich", "opg", "nid", "conditional"}
            As the model and the method allow.
        **options
            For "bootstrap": `n_boot` (200), `seed`, `n_jobs`. For "blb", the bag of little bootstraps:
            `n_boot` (50 a subset), `n_subsets`, `subset_size`, `seed`, `n_jobs`.
        """
        chosen = self._choosing(cov_type, options)
        if leaves_process():  # The caller's backend may be gone by the time of first use.
            compute_errors([chosen])
        return chosen

    def bootstrap(self, n_boot: int = 200, seed: int = DEFAULT_SEED, n_jobs: int | None = None) -> Bootstrap:
        """Refit on resamples of whole groups. A seed gives R's resamples, whatever `n_jobs` is."""
        return Bootstrap(self._choosing("bootstrap", {"n_boot": n_boot, "seed": seed, "n_jobs": n_jobs}))

    @property
    def cov_type(self) -> str:
        """How the standard errors are obtained."""
        return self._choice.cov_type

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of the t law behind tests and intervals; infinite for the normal law."""
        return self._uncertainty.df

    @property
    def use_t(self) -> bool:
        """Whether tests use the t law."""
        return bool(np.isfinite(self.df_inference))

    @cached_property
    def _cov(self) -> FloatArray:
        return self._uncertainty.cov_params()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the coefficients."""
        return pd.DataFrame(self._cov, self.model.param_names, self.model.param_names, copy=True)

    def _tidy_column(self, name: str) -> pd.Series:
        return pd.Series(self.tidy()[name].to_numpy(), self.model.param_names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients."""
        return self._tidy_column("std_error")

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
        uncertainty = self._errors_for(method, alpha)
        if method == "percentile":
            return pd.DataFrame(
                uncertainty.percentiles(lambda draw: draw.params, alpha).T, self.model.param_names
            )
        return pd.DataFrame(self.tidy(alpha)[["conf_low", "conf_high"]].to_numpy(), self.model.param_names)

    def t_test(self, r_matrix: Any) -> TTest:
        """Test each linear constraint, given as text such as ``"age = 0.5"``, a matrix, or a pair (R, q)."""
        from qmixed.results import hypotheses

        return hypotheses.t_test(
            r_matrix, self.model.param_names, self._estimate.params, self._cov, self.df_inference
        )

    def wald_test(self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True) -> WaldTest:
        """Test linear constraints jointly, such as ``"age = 0, age:Sex[T.Male] = 0"``.

        The test is F if `use_t`, unless `use_f` says otherwise. Its statistic is always a scalar; `scalar` is
        accepted for code written for statsmodels.
        """
        from qmixed.results import hypotheses

        contrast, target = hypotheses.read_constraints(r_matrix, self.model.param_names)
        excess = contrast @ self._estimate.params - target
        return hypotheses.wald_test(contrast, excess, self._cov, self.df_inference, use_f)

    def wald_test_terms(self, use_f: bool | None = None, scalar: bool = True) -> TermTests:
        """Test each term of the formula, with all the columns of a factor or spline together; see `table`."""
        from qmixed.results import hypotheses

        return hypotheses.term_tests(
            self.model.terms, self._estimate.params, self._cov, self.df_inference, use_f
        )

    # Prediction

    def predict(self, newdata: Any = None, level: int = 0, new_groups: str = "raise") -> pd.Series:
        """Predict the quantile for each row.

        Parameters
        ----------
        newdata : table, optional
            By default the fitted rows. It needs no response, and at level 0 no group. A gap gives NaN for its
            row.
        level : {0, 1}
            0 sets the random effects to zero; 1 uses each group's effects from the fit.
        new_groups : {"raise", "population", "nan"}
            What to do at level 1 with a group that the fit has not seen.
        """
        target = prediction.make_target(self.model, newdata, level, new_groups)
        return pd.Series(prediction.predict(self, target), target.index, copy=False)

    def predict_interval(
        self,
        newdata: Any = None,
        level: int = 0,
        alpha: float = 0.05,
        new_groups: str = "raise",
        method: str = "t",
    ) -> pd.DataFrame:
        """Return the predicted quantile with confidence limits: estimate, std_error, lower, upper.

        The limits are for the quantile, not for a new response. At level 1, `method` "t" includes the error
        of the predicted effects; "percentile" is R's ``predint``, which leaves it out. In count models
        `std_error` is on the log scale.
        """
        return prediction.interval(
            self, prediction.make_target(self.model, newdata, level, new_groups), alpha, method
        )

    def residuals(self, level: int = 0, newdata: Any = None, new_groups: str = "raise") -> pd.Series:
        """Return the response minus its prediction at `level`, on the fitted rows or on `newdata`."""
        target = prediction.make_target(self.model, newdata, level, new_groups, response=True)
        return pd.Series(
            target.spread(target.response) - prediction.predict(self, target), target.index, copy=False
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The predictions at level 1."""
        return self.predict(level=1)

    @property
    def resid(self) -> pd.Series:
        """The residuals at level 1."""
        return self.residuals(level=1)

    def check_loss(self, newdata: Any = None, level: int = 0, new_groups: str = "raise") -> float:
        """Return the mean check loss over the rows that can be predicted: lower is better."""
        return float(laplace.check_loss(self.residuals(level, newdata, new_groups), self.tau).mean())
