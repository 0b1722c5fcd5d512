"""What the results of a generalized linear mixed quantile model add."""

import numpy as np
import pandas as pd

from qmixed.records import saveable
from qmixed.results.fit import Results
from qmixed.results.summary import Table, number
from qmixed.solvers.panel.tweedie_mean import MeanFit

_LAGS_SHOWN = 5


@saveable
class GLQMMResults(Results):
    """The results of `glqmm` at one quantile.

    Effects multiply: `ranef` lies around 1, level 0 predicts with an effect of 1, and `cov_re` is the
    variance of the subject effects, which has no unit. The mean model is the same at every quantile.
    """

    @property
    def _mean(self) -> MeanFit:
        return self._estimate.extra.mean

    @property
    def mean_params(self) -> pd.Series:
        """The coefficients of the mean model, on the log scale."""
        return pd.Series(self._mean.params, self.model.param_names, copy=True)

    @property
    def mean_bse(self) -> pd.Series:
        """The standard errors of `mean_params`, if the mean model's variance is right."""
        return pd.Series(np.sqrt(np.diag(self._mean.cov)), self.model.param_names)

    @property
    def dispersions(self) -> pd.Series:
        """The dispersions of subject effects (sigma2), observation effects (nu2) and response (gamma2)."""
        return pd.Series(self._mean.dispersions, ["sigma2", "nu2", "gamma2"], copy=True)

    def observation_ranef(self) -> pd.Series:
        """Return each row's predicted effect, which includes its subject's; `fittedvalues` use these."""
        design = self.model.design
        return pd.Series(
            design.unsort(self._mean.predictors(self.model.sample).observation), design.index.copy()
        )

    @property
    def working_correlation(self) -> pd.Series:
        """The working correlation of the smoothed signs of two visits, by their lag from 1 to `max_lag`."""
        values = self._estimate.extra.correlations
        return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name="lag"), copy=True)

    def _extra_facts(self) -> list[tuple[str, str]]:
        dispersions = ", ".join(
            f"{name} {number(value) if value else 0}" for name, value in self.dispersions.items()
        )
        facts, values = [("Dispersions", dispersions)], self._estimate.extra.correlations
        if values.any():
            shown = [f"{value:.3f}" for value in values[:_LAGS_SHOWN]] + ["..."] * (len(values) > _LAGS_SHOWN)
            facts.append(("Correlation by lag", ", ".join(shown)))
        return facts

    def _extra_tables(self) -> list[Table]:
        return [
            Table.of_frame(
                "Mean model, with model-based errors",
                pd.DataFrame({"Estimate": self.mean_params, "Std. error": self.mean_bse}),
            )
        ]
