"""The sampling error of an estimate, and of any function of it, whichever way it was obtained."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qmixed.covariance import symmetric_root
from qmixed.exceptions import EstimationError, InputError
from qmixed.records import AnalyticCovariance, Estimate, FloatArray, Note, saveable

Statistic = Callable[[Estimate], FloatArray]
# The step of the delta method's central differences, in standard errors.
_STEP = 1e-3


class Uncertainty(ABC):
    """Sets of perturbed estimates, whose scatter gives the covariance of a statistic.

    Attributes
    ----------
    df : float
        Degrees of freedom of the t distribution; the least, if they differ between coefficients.
    description : str
    notes : tuple of Note
    """

    df: float
    description: str
    notes: tuple[Note, ...]

    @abstractmethod
    def draw_sets(self) -> list[tuple[float, list[Estimate]]]:
        """Return each set with the factor that turns its sum of squared deviations into covariance."""

    def covariance(self, statistic: Statistic) -> FloatArray:
        """Return the covariance matrix of a vector-valued function of the estimate."""
        parts = [
            (factor, np.array([statistic(draw) for draw in draws])) for factor, draws in self.draw_sets()
        ]
        centred = np.vstack([np.sqrt(factor) * (values - values.mean(axis=0)) for factor, values in parts])
        return centred.T @ centred

    def std_error(self, statistic: Statistic) -> FloatArray:
        """Return the standard error of each entry of `statistic`, holding one draw in memory at a time."""
        variance = np.zeros(())
        for factor, draws in self.draw_sets():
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

    @property
    def df_params(self) -> float | FloatArray:
        """The degrees of freedom of all coefficients, or of each."""
        return self.df

    def df_of(self, statistic: Statistic) -> float | FloatArray:
        """Return the degrees of freedom of all entries of `statistic`, or of each."""
        return self.df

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

    def draw_sets(self) -> list[tuple[float, list[Estimate]]]:
        kept = [[draw for draw in block if draw is not None] for block in self.replicates]
        freedom = count_freedom(kept)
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
        return cls(estimate, analytic, float(np.min(analytic.df)), analytic.description, analytic.notes)

    def draw_sets(self) -> list[tuple[float, list[Estimate]]]:
        cov = np.nan_to_num(self.analytic.cov)
        sizes = np.sqrt(np.maximum(np.diag(cov), 0))
        units = np.where(sizes > 0, sizes, 1.0)
        axes = symmetric_root(cov / np.outer(units, units)) * sizes
        # A coefficient whose error is unknown must make unknown whatever depends on it.
        axes[:, np.flatnonzero(np.isnan(np.diag(self.cov_params())))] = np.nan
        return [(0.5 / _STEP**2, [self._moved(sign * _STEP * axis) for axis in axes for sign in (1, -1)])]

    def _moved(self, step: FloatArray) -> Estimate:
        estimate, p = self.estimate, len(self.estimate.params)
        if len(step) == p:
            return replace(estimate, params=estimate.params + step)
        if name := self.analytic.extra_field:
            extra = replace(estimate.extra, **{name: getattr(estimate.extra, name) + step[p:]})
            return replace(estimate, params=estimate.params + step[:p], extra=extra)
        lower = np.zeros_like(estimate.cov_re)
        lower[np.tril_indices(len(lower))] = step[p : p + len(lower) * (len(lower) + 1) // 2]
        cov_re = estimate.cov_re + lower + np.tril(lower, -1).T
        # A model without a scale has NaN for it, whatever is added.
        return replace(
            estimate, params=estimate.params + step[:p], cov_re=cov_re, scale=estimate.scale + step[-1]
        )

    def cov_params(self) -> FloatArray:
        p = len(self.estimate.params)
        return self.analytic.cov[:p, :p]

    @property
    def df_params(self) -> float | FloatArray:
        return self.analytic.df

    def df_of(self, statistic: Statistic) -> float | FloatArray:
        """Return the harmonic mean over the coefficients, weighted by the variance that each brings."""
        if not isinstance(df := self.analytic.df, np.ndarray):
            return df
        centre, total, weighted = statistic(self.estimate), np.zeros(()), np.zeros(())
        for step, own in zip(np.diag(_STEP * np.sqrt(np.diag(self.cov_params()))), df, strict=True):
            share = (statistic(self._moved(step)) - centre) ** 2
            total, weighted = total + share, weighted + share / own
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(total > 0, total / weighted, self.df)

    def covers_variances(self) -> bool:
        return len(self.analytic.cov) > len(self.estimate.params) and not self.analytic.extra_field


def joint_replicates(parts: Sequence[Resampled]) -> Resampled:
    """Stack the coefficients of several quantiles, on the resamples that could be fitted at all of them."""

    def stack(draws: tuple[Estimate | None, ...]) -> Estimate | None:
        fitted = [draw for draw in draws if draw is not None]
        if len(fitted) < len(draws):
            return None
        return replace(fitted[0], params=np.concatenate([draw.params for draw in fitted]))

    blocks = [
        list(map(stack, zip(*block, strict=True)))
        for block in zip(*(p.replicates for p in parts), strict=True)
    ]
    if (freedom := count_freedom(blocks)) == 0:
        raise EstimationError("Too few resamples could be fitted at all of these quantiles; raise n_boot.")
    return Resampled(blocks, freedom, "", ())


def count_freedom(blocks: Sequence[Sequence[Estimate | None]]) -> int:
    """Count the replicates that were fitted, less one in each block."""
    return sum(max(sum(draw is not None for draw in block) - 1, 0) for block in blocks)


def influence_products(parts: Sequence[Linearised]) -> FloatArray:
    """Return the covariance of the stacked coefficients of several quantiles, from their influence."""
    p = len(parts[0].estimate.params)
    known = [part.analytic.influence[:, :p] for part in parts if part.analytic.influence is not None]
    if len(known) < len(parts):
        raise InputError(
            'These standard errors say nothing across quantiles; call with_inference("bootstrap") first.'
        )
    influence = np.hstack(known)
    cov = influence.T @ influence
    if parts[0].analytic.sign_scores:
        taus = np.repeat([part.estimate.tau for part in parts], p)
        spread = np.sqrt(taus * (1 - taus))
        cov *= (np.minimum.outer(taus, taus) - np.outer(taus, taus)) / np.outer(spread, spread)
    return cov
