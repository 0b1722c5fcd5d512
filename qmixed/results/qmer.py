"""What the results of `qmer` add."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, cast, overload

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qmixed import threads
from qmixed.control import check_count, check_flag
from qmixed.estimators.qmer import QMEREstimator
from qmixed.exceptions import InputError
from qmixed.records import DEFAULT_SEED, FloatArray, saveable
from qmixed.results import centile_plots
from qmixed.results.common import Reportable
from qmixed.results.fit import Results
from qmixed.results.forecasting import MixtureModel, predictive_distribution
from qmixed.results.predictive import MAX_CELLS, PredictiveDistribution
from qmixed.results.process import QuantileProcess
from qmixed.signatures import Quantiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qmixed.results.figures import Panels

_MOST_TRENDS = 4
_ALLOWED_CONSTRAINTS = 4
# The error of a slope's curvature across quantiles rests on the mixture's shape, and varies by a quarter
# between samples of any size. A test that involves it has at most these degrees of freedom.
_DF_OF_CURVATURE = 25.0


class _OneFit(Reportable):
    """What the one fit behind all quantiles gives."""

    @property
    def _estimator(self) -> QMEREstimator:
        return cast(QMEREstimator, self._fits[0].estimator)

    @overload
    def at(self, tau: float) -> QMERResults: ...
    @overload
    def at(self, tau: Quantiles) -> QMERProcess: ...
    def at(self, tau: float | Quantiles) -> QMERResults | QMERProcess:
        """Return the same fit, with the same kind of standard errors, at other quantiles."""
        found = cast(MixtureModel, self.model)._fit(tau, self._estimator)
        for fit in found._fits:
            fit.choice = self._fits[0].choice
        return found

    @property
    def power(self) -> float | None:
        """The power of the Box-Cox transform, 0 for the logarithm, or None without a transform."""
        return self._estimator.transform.power

    def predict_distribution(
        self, newdata: object = None, *, population: bool = False, history: object = None
    ) -> PredictiveDistribution:
        """Return the distribution of a new response in each row.

        It allows for the error of a measurement, for what is not known of the group's effects, and for the
        uncertainty of the fixed effects.

        Parameters
        ----------
        newdata : table, optional
            A group that the fit has seen uses what its rows say; any other is drawn from the population. By
            default the fitted rows, each left out in turn.
        population : bool
            Draw every group from the population, for reference centiles. No group column is then needed.
        history : table, optional
            Earlier rows, with their responses, of groups that the fit has not seen.

        Returns
        -------
        PredictiveDistribution
            With `quantiles`, and the methods of a frozen distribution of scipy, such as `cdf` and `rvs`.

        Examples
        --------
        >>> import qmixed as qm
        >>> fit = qm.qmer("Reaction ~ Days + (Days | Subject)", qm.datasets.load("sleepstudy"))
        >>> low, high = fit.predict_distribution({"Subject": [309], "Days": [10]}).interval(0.9)
        >>> bool(150 < low[0] < high[0] < 300)
        True
        """
        return predictive_distribution(self._estimator, newdata, population, history)

    def _scores(self, distribution: PredictiveDistribution, seed: int) -> pd.Series:
        check_count("seed", seed, 0)
        model = self.model
        below, above, sides = (
            np.asarray(distribution.cdf(model.endog)),
            np.asarray(distribution.sf(model.endog)),
            model.sample.rows.censored,
        )
        if sides is not None:
            draws, sides = map(
                model.design.unsort, (np.random.default_rng(seed).uniform(size=len(sides)), sides)
            )
            beyond = draws * np.where(sides < 0, below, above)
            below, above = (
                np.select([sides == side, sides == -side], [beyond, 1 - beyond], own)
                for side, own in ((-1, below), (1, above))
            )
        scores = np.sign(above - below) * ndtri(np.maximum(np.minimum(below, above), 1e-300))
        return pd.Series(scores, distribution.index)

    def quantile_residuals(self, seed: int = DEFAULT_SEED) -> pd.Series:
        """Return the normal score of each response in the distribution that the other rows give it.

        If the model holds they are standard normal (Dunn and Smyth 1996). That of a censored row is drawn, by
        the `seed`, from beyond its limit.
        """
        return self._scores(self.predict_distribution(), seed)

    def simulate(self, n: int = 1, seed: int = DEFAULT_SEED) -> pd.DataFrame:
        """Return `n` columns of new responses for the fitted rows, with new effects and no censoring."""
        check_count("n", n)
        check_count("seed", seed, 0)
        if n * self.nobs > MAX_CELLS:
            raise InputError(f"n={n} for {self.nobs:,} rows is above the limit of {MAX_CELLS:,} values.")
        solution, rng, design = self._estimator.solution, np.random.default_rng(seed), self.model.design
        drawn = np.empty((self.nobs, n))
        with threads.single_threaded_blas:
            for column in drawn.T:
                column[design.order[solution.data.order]] = self._estimator.transform.invert(
                    solution.draw(rng)
                )
        return pd.DataFrame(drawn, design.index)

    def plot_centiles(
        self,
        x: Hashable | None = None,
        by: Hashable | None = None,
        ax: Panels = None,
        population: bool = True,
    ) -> Figure:
        """Plot the population's centiles over the data, along the column `x`, with a panel per level of `by`.

        Other covariates vary as they do in the data. With ``population=False`` the curves are those of a
        group whose effects are zero, which the coefficients describe.
        """
        check_flag("population", population)
        if not population:
            return super().plot_centiles(x, by, ax)
        return centile_plots.population_centiles(self._estimator, self._fits, x, by, ax)

    def plot_residuals(self, x: Hashable | None = None, ax: Panels = None) -> Figure:
        """Plot the `quantile_residuals` against normal quantiles, the predicted median, and `x`."""
        distribution = self.predict_distribution()
        scores, medians = (
            self._scores(distribution, DEFAULT_SEED).to_numpy(),
            distribution.median().to_numpy(),
        )
        return centile_plots.residual_panels(self._estimator, self._fits[0], scores, medians, x, ax)

    def plot_subject(
        self,
        newdata: object,
        x: Hashable | None = None,
        *,
        history: object = None,
        confidence: float = 0.9,
        ax: Panels = None,
    ) -> Figure:
        """Plot one subject's measurements along `x`, with the range for their next ones and the population's.

        `newdata` holds that subject's coming visits, and `history` is as in `predict_distribution`.
        """
        return centile_plots.subject(self._estimator, self._fits[0], newdata, x, history, confidence, ax)


@saveable
class QMERResults(_OneFit, Results):
    """The results of `qmer` at one quantile. All quantiles share the likelihood and the effects."""


@saveable
class QMERProcess(_OneFit, QuantileProcess[QMERResults]):
    """The results of `qmer` at several quantiles. They share their random effects, which are given once."""

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects."""
        return self._members[0].cov_re

    @property
    def cov_re_by_factor(self) -> dict[Hashable, pd.DataFrame]:
        """The covariance of the random effects of each grouping factor."""
        return self._members[0].cov_re_by_factor

    def _joint_correction(self, n_constraints: int, df: float) -> tuple[float, float]:
        """Hotelling's correction, for the constraints beyond those that the standard errors allow for.

        It is squared, as the scores of a tail quantile have about half the degrees of freedom of normal ones.
        """
        counts = {"model": len(self._estimator.solution.data.weights), "sandwich": self.model.sample.n_groups}
        groups = counts.get(self.cov_type, df + 1) - 1
        left = groups - max(n_constraints - _ALLOWED_CONSTRAINTS, 0)
        if left < min(groups, _ALLOWED_CONSTRAINTS):
            raise InputError(
                f"The groups are too few to test {n_constraints} differences at once. Name fewer terms, or "
                "take fewer quantiles with at()."
            )
        if len(self) > 2 and self.cov_type in counts:
            df = min(df, _DF_OF_CURVATURE)
        return (groups / left) ** 2, min(df, left)

    def _quantile_contrasts(self) -> FloatArray:
        """Close quantiles of one smooth fit are nearly collinear, so only their smooth trends are tested."""
        if len(self) <= _MOST_TRENDS + 1:
            return super()._quantile_contrasts()
        return np.linalg.qr(np.vander(ndtri(self.taus), _MOST_TRENDS + 1, increasing=True))[0].T[1:]

    def variance_components(self, alpha: float = 0.05, method: str = "t") -> pd.DataFrame:
        """Return the variances and correlations, with intervals by `method` "t" or "percentile"."""
        return self._members[0].variance_components(alpha, method)

    def ranef(self, factor: str | None = None) -> pd.DataFrame:  # type: ignore[override]
        """Return the predicted random effects, a row per group; name the `factor` if there are several."""
        return self._members[0].ranef(factor)

    def ranef_sd(self, factor: str | None = None) -> pd.DataFrame:  # type: ignore[override]
        """Return the standard deviations of the errors of `ranef`, with the parameters taken as known."""
        return self._members[0].ranef_sd(factor)
