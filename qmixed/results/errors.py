"""Choosing how standard errors are obtained, and computing them once for all quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from qmixed import threads
from qmixed.control import read_control
from qmixed.exceptions import InferenceWarning, InputError, check_choice, warn
from qmixed.inference.resampling import BootstrapOptions, LittleBootstrapOptions, resample
from qmixed.inference.uncertainty import Linearised, Uncertainty
from qmixed.records import saveable
from qmixed.results.report import merge_notes

if TYPE_CHECKING:
    from qmixed.results.fit import Results

_OPTIONS: dict[str, type[BootstrapOptions]] = {"bootstrap": BootstrapOptions, "blb": LittleBootstrapOptions}


@saveable
@dataclass(frozen=True)
class InferenceChoice:
    """A `cov_type`, with its options if it resamples."""

    cov_type: str
    options: BootstrapOptions | None

    @classmethod
    def of(cls, cov_type: str, options: dict[str, Any], allowed: Sequence[str]) -> InferenceChoice:
        check_choice("cov_type", cov_type, allowed)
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
        return replace(self.options, n_jobs=other.options.n_jobs) == other.options


def compute_errors(fits: Sequence[Results]) -> None:
    """Give each of the fits, which share a model and a choice, its uncertainty, with one warning in all."""
    waiting = [fit for fit in fits if fit._computed is None]
    if not waiting:
        return
    model, choice = waiting[0].model, waiting[0]._choice
    found: Sequence[Uncertainty]
    with threads.single_threaded_blas:
        if choice.options is None:
            found = [
                Linearised.of(f._estimate, model._analytic(choice.cov_type, f._solver, f._estimate))
                for f in waiting
            ]
        else:
            solvers = {fit.tau: model._replicate_solver(fit._solver, fit._estimate) for fit in waiting}
            found = resample(
                model.sample, solvers, choice.options, "rows" if model.design.group_name is None else "groups"
            )
    for fit, uncertainty in zip(waiting, found, strict=True):
        fit._computed = uncertainty
    notes = merge_notes((fit.tau, part.notes) for fit, part in zip(waiting, found, strict=True))
    if messages := [note.message for note in notes if note.category]:
        warn(" ".join(messages), InferenceWarning)
