"""The sampling error of an estimate, and of any function of it, whichever way it was obtained."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmixed.covariance import symmetric_root
from qmixed.exceptions import EstimationError, InputError
from qmixed.records import AnalyticCovariance, Estimate, FloatArray, Note, saveable

Statistic = Callable[[Estimate], Any]
_NUDGE = 1e-3


class Uncertainty(ABC):
    """Sets of perturbed estimates, whose scatter gives the covariance of a statistic.

    Attributes
    ----------
    df : float
        Degrees of freedom of the t reference law.
    description : str
    notes : tuple of Note
    """

    df: float
    description: str
    notes: tuple[Note, ...]

    @abstractmethod
    def clouds(self) -> list[tuple[float, list[Estimate]]]:
        """Return each set with the factor that turns its sum of squared deviations into covariance."""

    def covariance(self, statistic: Statistic) -> FloatArray:
        """Return the covariance matrix of a vector-valued function of the estimate."""
        parts = [(factor, np.array([statistic(draw) for draw in draws])) for factor, draws in self.clouds()]
        centred = np.vstack([np.sqrt(factor) * (values - values.mean(axis=0)) for factor, values in parts])
        return centred.T @ centred

    def std_error(self, statistic: Statistic) -> FloatArray:
        """Return the standard error of each entry of `statistic`, holding one draw in memory at a time."""
        variance: Any = 0.0
        for factor, draws in self.clouds():
            first = np.asarray(statistic(draws[0]), float)
            sums, squares = np.zeros_like(first), np.zeros_like(first)
            for draw in draws[1:]:
                move = statistic(draw) - first
                sums += move
                squares += move * move
            variance = variance + factor * (squares - sums**2 / len(draws))
        return np.sqrt(np.maximum(variance, 0))

    def cov_params(self) -> FloatArray:
        """Return the covariance of the coefficients."""
        return self.covariance(lambda draw: draw.params)

    def covers_variances(self) -> bool:
        """Tell whether `cov_re` and `scale` vary among the draws too."""
        return True


@saveable
@dataclass(frozen=True)
class Resampled(Uncertainty):
    """Refits: one list for the bootstrap, one per subset for the bag of little bootstraps.

    None marks a failure.
    """

    replicates: list[list[Estimate | None]]
    df: float
    description: str
    notes: tuple[Note, ...]

    def clouds(self) -> list[tuple[float, list[Estimate]]]:
        kept = [[draw for draw in block if draw is not None] for block in self.replicates]
        freedom = sum(len(block) - 1 for block in kept if block)
        return [(1 / freedom, block) for block in kept if len(block) > 1]

    def percentiles(self, statistic: Statistic, alpha: float) -> FloatArray:
        """Return the lower and upper percentile limits of `statistic`, shape (2, ...)."""
        values = np.array([statistic(draw) for draw in self.replicates[0] if draw is not None])
        quantile = (
            np.nanquantile
            if np.isnan(values).any() and not np.isnan(values).all(axis=0).any()
            else np.quantile
        )
        return quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)


@saveable
@dataclass(frozen=True)
class Linearised(Uncertainty):
    """An analytic covariance. Its draws are small steps either way along each axis: the delta method."""

    estimate: Estimate
    analytic: AnalyticCovariance
    df: float
    description: str
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, estimate: Estimate, analytic: AnalyticCovariance) -> "Linearised":
        return cls(estimate, analytic, analytic.df, analytic.description, analytic.notes)

    def clouds(self) -> list[tuple[float, list[Estimate]]]:
        cov = np.nan_to_num(self.analytic.cov)
        sizes = np.sqrt(np.maximum(np.diag(cov), 0))
        units = np.where(sizes > 0, sizes, 1.0)
        axes = symmetric_root(cov / np.outer(units, units)) * sizes
        # A coefficient whose error is unknown must make unknown whatever depends on it.
        axes[:, np.flatnonzero(np.isnan(np.diag(self.cov_params())))] = np.nan
        return [(0.5 / _NUDGE**2, [self._moved(sign * _NUDGE * axis) for axis in axes for sign in (1, -1)])]

    def _moved(self, step: FloatArray) -> Estimate:
        estimate, p = self.estimate, len(self.estimate.params)
        if len(step) == p:
            return replace(estimate, params=estimate.params + step)
        lower = np.zeros_like(estimate.cov_re)
        lower[np.tril_indices(len(lower))] = step[p:-1]
        cov_re = estimate.cov_re + lower + np.tril(lower, -1).T
        return replace(
            estimate, params=estimate.params + step[:p], cov_re=cov_re, scale=estimate.scale + step[-1]
        )

    def cov_params(self) -> FloatArray:
        p = len(self.estimate.params)
        return self.analytic.cov[:p, :p]

    def covers_variances(self) -> bool:
        return len(self.analytic.cov) > len(self.estimate.params)


def joint_cov_params(parts: Sequence[Any]) -> tuple[FloatArray, float]:
    """Return the covariance of the stacked coefficients of several quantiles, and its degrees of freedom."""
    if isinstance(parts[0], Resampled):
        blocks = [
            [None if not all(draws) else replace(draws[0], params=np.concatenate([d.params for d in draws]))
             for draws in zip(*block, strict=True)]
            for block in zip(*(part.replicates for part in parts), strict=True)
        ]  # fmt: skip
        freedom = sum(max(sum(draw is not None for draw in block) - 1, 0) for block in blocks)
        if freedom == 0:
            raise EstimationError(
                "Too few resamples could be fitted at all of these quantiles; raise n_boot."
            )
        return Resampled(blocks, freedom, "", ()).cov_params(), min(freedom, *(part.df for part in parts))
    if any(part.analytic.influence is None for part in parts):
        raise InputError(
            'These standard errors say nothing across quantiles; call with_inference("bootstrap") first.'
        )
    p = len(parts[0].estimate.params)
    influence = np.hstack([part.analytic.influence[:, :p] for part in parts])
    cov = influence.T @ influence
    if parts[0].analytic.sign_scores:
        taus = np.repeat([part.estimate.tau for part in parts], p)
        spread = np.sqrt(taus * (1 - taus))
        cov *= (np.minimum.outer(taus, taus) - np.outer(taus, taus)) / np.outer(spread, spread)
    return cov, min(part.df for part in parts)
