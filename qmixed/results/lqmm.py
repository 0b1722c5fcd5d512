"""What the results of a linear quantile mixed model add."""

import numpy as np
import pandas as pd

from qmixed import laplace, threads
from qmixed.estimators.lqmm import PREDICTORS, LQMMEstimator
from qmixed.exceptions import UnavailableError, check_choice
from qmixed.records import Effects, FloatArray, saveable
from qmixed.results.fit import Results
from qmixed.results.prediction import term_position
from qmixed.results.summary import number
from qmixed.solvers.exact.solver import ExactExtra
from qmixed.solvers.grid.solver import GridExtra


@saveable
class LQMMResults(Results):
    """The results of `lqmm` at one quantile."""

    @property
    def theta_z(self) -> FloatArray:
        """The free entries of the symmetric root of the covariance, as R's ``theta_z``; for `gs` and `df`."""
        if not isinstance(self._estimate.extra, GridExtra):
            raise UnavailableError("theta_z belongs to the methods gs and df; use cov_re.")
        return self._estimate.extra.theta_z.copy()

    @property
    def resid_sd(self) -> float:
        """The standard deviation of the asymmetric Laplace error."""
        return float(np.sqrt(laplace.error_variance(self.scale, self.tau)))

    def _has_icc(self) -> bool:
        return self.model.sample.Z.shape[1] == 1 and bool((self.model.sample.Z == 1).all())

    @property
    def icc(self) -> float:
        """The intraclass correlation, var(u) / (var(u) + `resid_sd` squared); NaN with a random slope."""
        variance = float(self._estimate.cov_re[0, 0])
        return variance / (variance + self.resid_sd**2) if self._has_icc() else np.nan

    def _predicted(self, kind: str, factor: str | None) -> Effects:
        check_choice("kind", kind, PREDICTORS)
        term, estimator = term_position(self.model, factor), self._fit.estimator
        assert isinstance(estimator, LQMMEstimator)
        if kind == estimator.predictor:
            return self._fit.effects[term]
        with threads.single_threaded_blas:
            return estimator.predicted_effects(kind, self._estimate, self.model.sample)

    def ranef(self, kind: str = "blp", factor: str | None = None) -> pd.DataFrame:  # type: ignore[override]
        """Return the random effects, a row per group.

        Parameters
        ----------
        kind : {"blp", "conditional"}
            The best linear predictor, which R gives, or the mean given the group's data. Predictions use
            the one that the fit's `predictor` names.
        factor : str, optional
            The grouping factor, of which this model has one.
        """
        return self._by_level(0, self._predicted(kind, factor).mean)

    def ranef_sd(self, kind: str = "blp", factor: str | None = None) -> pd.DataFrame:  # type: ignore[override]
        """Return the standard deviations that go with ``ranef(kind)``, with the parameters taken as known."""
        return self._by_level(0, self._predicted(kind, factor).sd)

    def _extra_facts(self) -> list[tuple[str, str]]:
        facts = [("Residual SD", number(self.resid_sd))]
        if self._has_icc():
            facts.append(("ICC", f"{self.icc:.3f}"))
        if isinstance(extra := self._estimate.extra, ExactExtra) and (error := extra.integration_error):
            facts.append(("Integration error", f"{error:.1g} in the log-likelihood"))
        return facts
