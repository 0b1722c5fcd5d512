"""The record behind the results at one quantile, which reports, plots and tests read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import log

import numpy as np
import pandas as pd

from qmixed import threads
from qmixed.control import check_number, read_control
from qmixed.estimators.base import Estimator
from qmixed.estimators.model import Model
from qmixed.exceptions import InferenceWarning, InputError, UnavailableError, check_choice, warn
from qmixed.inference.resampling import BootstrapOptions, LittleBootstrapOptions
from qmixed.inference.uncertainty import Linearised, Resampled, Uncertainty, joint_replicates
from qmixed.inference.wald import t_columns
from qmixed.records import Effects, Estimate, FloatArray, Note, saveable

#: The kinds of standard error that resample, with their options.
_OPTIONS: dict[str, type[BootstrapOptions]] = {"bootstrap": BootstrapOptions, "blb": LittleBootstrapOptions}


@saveable
@dataclass(frozen=True)
class InferenceChoice:
    """A `cov_type`, with its options if it resamples."""

    cov_type: str
    options: BootstrapOptions | None

    @classmethod
    def of(cls, cov_type: str, options: Mapping[str, object]) -> InferenceChoice:
        if cov_type in _OPTIONS:
            given = {name: value for name, value in options.items() if name != "seed" or value is not None}
            return cls(cov_type, read_control(_OPTIONS[cov_type], given))
        if options:
            raise InputError(f"cov_type={cov_type!r} takes no options, but got {', '.join(options)}.")
        return cls(cov_type, None)

    def same_numbers(self, other: InferenceChoice) -> bool:
        """Tell whether the two differ at most in `n_jobs`."""
        if self.options is None or other.options is None:
            return self == other
        return replace(self, options=replace(self.options, n_jobs=other.options.n_jobs)) == other


@saveable
@dataclass(eq=False)
class QuantileFit:
    """An estimate with its estimator and its notes, and the chosen standard errors once `computed`."""

    estimator: Estimator
    estimate: Estimate
    notes: tuple[Note, ...]
    choice: InferenceChoice
    computed: Uncertainty | None = None

    @classmethod
    def of(cls, estimator: Estimator, estimate: Estimate) -> QuantileFit:
        """Check the estimate, and choose the default standard errors."""
        choice = InferenceChoice.of(estimator.cov_types[0], {})
        return cls(estimator, estimate, tuple(estimator.notes(estimate)), choice)

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def model(self) -> Model:
        return self.estimator.model

    @property
    def tau(self) -> float:
        return self.estimate.tau

    @property
    def llf(self) -> float:
        if self.estimate.llf is None:
            raise UnavailableError(f"There is no log-likelihood, AIC or BIC: {self.model.no_likelihood}")
        return float(self.estimate.llf)

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.estimate.n_params

    @property
    def bic(self) -> float:
        return -2 * self.llf + log(len(self.model.sample.y)) * self.estimate.n_params

    @cached_property
    def effects(self) -> list[Effects]:
        """The predicted effects of each random term."""
        if not self.model.effect_names:
            raise UnavailableError(f"This model ({self.model.title.lower()}) has no random effects.")
        with threads.single_threaded_blas:
            return self.estimator.effects(self.estimate)

    def to_response(self, values: FloatArray) -> FloatArray:
        """Map predictions from the scale of the coefficients to that of the response."""
        return self.model._to_response(values, self.estimate)

    def choosing(self, cov_type: str, options: Mapping[str, object]) -> QuantileFit:
        """Return the same fit with another choice of standard errors."""
        self.estimator.check_cov_type(cov_type)
        choice = InferenceChoice.of(cov_type, options)
        return replace(
            self, choice=choice, computed=self.computed if choice.same_numbers(self.choice) else None
        )

    @property
    def uncertainty(self) -> Uncertainty:
        compute_uncertainty([self])
        assert self.computed is not None
        return self.computed

    def replicates_for(self, method: str) -> Resampled | None:
        """Return the replicates that intervals by `method` "percentile" read, or None for "t"."""
        check_choice("method", method, ("t", "percentile"))
        if method == "t":
            return None
        if self.resampling is not self:
            return self.resampling.replicates_for(method)
        if type(self.choice.options) is not BootstrapOptions:
            raise InputError(
                "Percentile intervals need the bootstrap; call with_inference('bootstrap') first."
            )
        assert isinstance(self.uncertainty, Resampled)
        return self.uncertainty

    @property
    def resampling(self) -> QuantileFit:
        """This fit, or its bootstrap if it has a formula's errors and `Estimator.bootstraps_on_demand`."""
        return (
            self._bootstrapped
            if self.choice.options is None and self.estimator.bootstraps_on_demand
            else self
        )

    @cached_property
    def _bootstrapped(self) -> QuantileFit:
        return self.choosing("bootstrap", {})

    @cached_property
    def cov(self) -> FloatArray:
        """The covariance of the coefficients."""
        return self.uncertainty.cov_params()

    def test_columns(self, alpha: float = 0.05) -> dict[str, FloatArray]:
        """Return the tidy columns of each coefficient's t test."""
        return t_columns(self.estimate.params, np.sqrt(np.diag(self.cov)), self.uncertainty.df_params, alpha)

    def tests(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `test_columns`, indexed by the coefficients' names."""
        return pd.DataFrame(self.test_columns(alpha), self.model.param_names)

    def conf_int(self, alpha: float, method: str) -> pd.DataFrame:
        """Return the lower and upper limits of the coefficients, in columns 0 and 1."""
        check_number("alpha", alpha, 0, 1)
        if (replicates := self.replicates_for(method)) is None:
            return self.tests(alpha)[["conf_low", "conf_high"]].set_axis(pd.RangeIndex(2), axis=1)
        return pd.DataFrame(replicates.percentiles(lambda draw: draw.params, alpha).T, self.model.param_names)


def compute_uncertainty(fits: Sequence[QuantileFit]) -> None:
    """Give the fits, which share an estimator and a choice, their standard errors; warn once in all."""
    waiting = [fit for fit in fits if fit.computed is None]
    if not waiting:
        return
    estimator, choice, estimates = waiting[0].estimator, waiting[0].choice, [fit.estimate for fit in waiting]
    found: Sequence[Linearised | Resampled]
    with threads.single_threaded_blas:
        if choice.options is None:
            found = list(map(Linearised.of, estimates, estimator.covariances(choice.cov_type, estimates)))
        else:
            found = estimator.replicates(choice.options, estimates)
        for fit, uncertainty in zip(waiting, found, strict=True):
            remarks = estimator.error_notes(fit.estimate, uncertainty)
            fit.computed = replace(uncertainty, notes=(*uncertainty.notes, *remarks))
    notes = merge_notes((fit.tau, fit.uncertainty.notes) for fit in waiting)
    if messages := [note.message for note in notes if note.category]:
        warn(" ".join(messages), InferenceWarning)


def joint_covariance(fits: Sequence[QuantileFit]) -> tuple[FloatArray, FloatArray]:
    """Return the covariance of the stacked coefficients, and the degrees of freedom of each term, (p,)."""
    compute_uncertainty(fits)
    parts, first = [fit.uncertainty for fit in fits], fits[0]
    df = np.min([np.broadcast_to(part.df_params, first.estimate.params.shape) for part in parts], axis=0)
    if resampled := [part for part in parts if isinstance(part, Resampled)]:
        stacked = joint_replicates(resampled)
        return stacked.cov_params(), np.minimum(df, stacked.df)
    analytic = [part for part in parts if isinstance(part, Linearised)]
    with threads.single_threaded_blas:
        return first.estimator.joint_covariance(first.choice.cov_type, analytic), df


def merge_notes(notes_by_tau: Iterable[tuple[float, Iterable[Note]]]) -> list[Note]:
    """Say each note once, with the quantiles that it concerns."""
    taus: dict[Note, list[str]] = {}
    for tau, notes in notes_by_tau:
        for note in notes:
            taus.setdefault(note, []).append(f"{tau:g}")
    return [
        Note(f"At tau = {', '.join(where)}: {note.message}", note.category) for note, where in taus.items()
    ]
