"""The cluster bootstrap and the bag of little bootstraps, for any solver that takes group weights."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil
from typing import ParamSpec, Protocol, TypeVar, runtime_checkable

import numpy as np

from qmixed import threads
from qmixed.control import Control, check_count, check_flag
from qmixed.exceptions import EstimationError, InputError
from qmixed.inference.draws import Resample, bootstrap_resamples, little_resamples
from qmixed.inference.parallel import THREADED_ROWS, run_tasks
from qmixed.inference.uncertainty import Resampled, count_freedom
from qmixed.records import (
    DEFAULT_SEED,
    Estimate,
    FloatArray,
    IntArray,
    Note,
    OptimizerRecord,
    Sample,
    Solver,
    saveable,
)

MAX_REPLICATES = 100_000
_CELLS_PER_BATCH = 60_000
# Up to this many groups resamples often repeat, and are fitted once: five groups have only 126.
_FEW_TO_REPEAT = 7
#: A replicate, or the reason why it failed.
Outcome = Estimate | str
P = ParamSpec("P")
T = TypeVar("T")


@saveable
@dataclass(frozen=True)
class BootstrapOptions(Control):
    """`n_boot` replicates from `seed`, in `n_jobs` threads or processes.

    `startQR` is R's option to start each replicate's search at the fit.
    """

    n_boot: int = 200
    seed: int = DEFAULT_SEED
    n_jobs: int | None = None
    startQR: bool = False

    def __post_init__(self) -> None:
        check_flag("startQR", self.startQR)
        check_count("n_boot", self.n_boot, 2)
        check_count("seed", self.seed, -(2**31))
        if self.n_boot > MAX_REPLICATES:
            raise InputError(f"n_boot={self.n_boot} is above the limit of {MAX_REPLICATES:,}.")
        if self.n_jobs is not None and not (isinstance(self.n_jobs, int | np.integer) and self.n_jobs != 0):
            raise InputError(
                f"n_jobs must be a positive count, -1 for all cores, or None, not {self.n_jobs!r}."
            )


@saveable
@dataclass(frozen=True)
class LittleBootstrapOptions(BootstrapOptions):
    """`n_boot` replicates in each of `n_subsets` disjoint subsets of `subset_size` groups."""

    n_boot: int = 50
    n_subsets: int | None = None
    subset_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("n_subsets", 1), ("subset_size", 2)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)

    def partition(self, n_groups: int) -> tuple[int, int]:
        """Return the number of subsets and their size. The default size, m^0.7, is that of Kleiner et al."""
        size = self.subset_size or min(ceil(n_groups**0.7), n_groups // (self.n_subsets or 1))
        count = self.n_subsets or min(n_groups // size, 10)
        if size < 2 or not 0 < count * size <= n_groups:
            raise InputError(
                f"{max(count, 1)} disjoint subsets of {max(size, 2)} groups need more than the {n_groups} "
                "there are; lower n_subsets or subset_size."
            )
        return count, size


def _ranks(sample: Sample, counts: FloatArray) -> IntArray:
    """Return the rank of X in each resample; `counts` has shape (resamples, m)."""
    grams = (np.repeat(counts > 0, sample.group_sizes, axis=1)[:, None, :] * sample.X.T) @ sample.X
    lengths = np.sqrt(np.einsum("bpp->bp", grams)) + 1e-150
    return (np.linalg.eigvalsh(grams / lengths[:, None, :] / lengths[:, :, None]) > 1e-14).sum(axis=1)


class Refitter(Protocol):
    """Fits resamples at several quantiles. It is sent to workers, so it must pickle and hold no rows."""

    @property
    def compiled(self) -> bool:
        """Whether nearly all its time is spent without the GIL, so that threads pay even on small data."""

    @property
    def taus(self) -> Sequence[float]: ...

    def __call__(self, sample: Sample, counts: FloatArray) -> Sequence[Sequence[Outcome]]:
        """Fit the resamples that hold each group `counts` times, shape (resamples, m), at every quantile.

        Returns
        -------
        For each resample, the outcome at each quantile.
        """


@runtime_checkable
class BatchSolver(Protocol):
    """A solver whose fits are too quick for a call each."""

    def fit_many(self, sample: Sample, tau: float, weights: FloatArray) -> Sequence[Outcome]:
        """Fit once for each row of group `weights`, shape (fits, m); a zero leaves the group out."""


def attempt(fit: Callable[P, T], *args: P.args, **options: P.kwargs) -> T | str:
    """Return what `fit` returns, or the reason if it fails as a replicate may."""
    threads.checkpoint()
    try:
        return fit(*args, **options)
    except (EstimationError, InputError, np.linalg.LinAlgError) as error:
        return str(error).rstrip(".")


@dataclass(frozen=True)
class SeparateRefitter:
    """Fits each quantile by a solver of its own."""

    solvers: dict[float, Solver]

    @property
    def compiled(self) -> bool:
        return all(isinstance(solver, BatchSolver) for solver in self.solvers.values())

    @property
    def taus(self) -> list[float]:
        return list(self.solvers)

    def __call__(self, sample: Sample, counts: FloatArray) -> list[Sequence[Outcome]]:
        return list(zip(*(self._at(tau, sample, counts) for tau in self.solvers), strict=True))

    def _at(self, tau: float, sample: Sample, counts: FloatArray) -> Sequence[Outcome]:
        solver = self.solvers[tau]
        if isinstance(solver, BatchSolver):
            with suppress(np.linalg.LinAlgError):  # Then one at a time, to find which one fails.
                return solver.fit_many(sample, tau, counts * sample.group_weights)
        return [attempt(solver, sample.resampled(row), tau) for row in counts]


def _refit(shared: tuple[Sample, Refitter, int], resamples: list[Resample]) -> list[list[Outcome]]:
    """Fit a batch of resamples, reading only the groups drawn. X must keep its `rank` in each."""
    sample, refitter, rank = shared
    drawn = np.unique(np.concatenate([groups for groups, _ in resamples]))
    part, counts = sample.take_groups(drawn), np.zeros((len(resamples), len(drawn)))
    for row, (groups, times) in zip(counts, resamples, strict=True):
        row[drawn.searchsorted(groups)] = times
    usable = _ranks(part, counts) >= rank
    fits = iter(refitter(part, counts[usable]) if usable.any() else ())
    lost = ["a coefficient could not be estimated, as when a rare level is lost"] * len(refitter.taus)
    return [list(map(slim, next(fits) if full_rank else lost)) for full_rank in usable]


def slim(fit: Outcome) -> Outcome:
    """Drop from a replicate what no statistic needs."""
    if isinstance(fit, str):
        return fit
    if not np.isfinite(fit.params).all():
        return "the estimate was not finite"
    record = OptimizerRecord(fit.optimizer.method, fit.optimizer.converged, fit.optimizer.iterations, "")
    return Estimate(fit.tau, fit.params, fit.cov_re, fit.scale, fit.llf, fit.n_params, record, fit.extra)


def _without_repeats(resamples: Iterable[Resample]) -> tuple[list[Resample], list[int]]:
    """Return the distinct resamples, and the position of each of the given ones among them."""
    seen: dict[bytes, tuple[int, Resample]] = {}
    positions = [seen.setdefault(np.concatenate(each).tobytes(), (len(seen), each))[0] for each in resamples]
    return [each for _, each in seen.values()], positions


def resample(sample: Sample, refitter: Refitter, options: BootstrapOptions, unit: str) -> list[Resampled]:
    """Refit each quantile on the same resamples. `unit` is "groups" or "rows", for the description."""
    n_boot, seed = int(options.n_boot), int(options.seed)
    if isinstance(options, LittleBootstrapOptions):
        n_blocks, size = options.partition(sample.n_groups)
        resamples = little_resamples(sample.n_groups, n_blocks, size, n_boot, seed)
        most_df = n_blocks * (size - 1)
        method = (
            f"bag of little bootstraps, {n_blocks} subsets of {size} {unit} with {n_boot} replicates each"
        )
    else:
        n_blocks, size = 1, sample.n_groups
        resamples, most_df = bootstrap_resamples(size, n_boot, seed), n_boot - 1
        method = f"{'cluster bootstrap' if unit == 'groups' else 'bootstrap of rows'}, {n_boot} replicates"
    batch_size = min(max(_CELLS_PER_BATCH // max(sample.X.size, len(sample.y)), 1), ceil(n_boot / 8))
    positions: Sequence[int] = range(n_blocks * n_boot)
    if size <= _FEW_TO_REPEAT:
        distinct, positions = _without_repeats(resamples)
        resamples = iter(distinct)
    outcomes = run_tasks(
        _refit,
        (sample, refitter, _ranks(sample, np.ones((1, sample.n_groups)))[0]),
        resamples,
        max(positions) + 1,
        n_jobs=options.n_jobs,
        batch_size=batch_size,
        label="bootstrap",
        in_threads=refitter.compiled or len(sample.y) * size / sample.n_groups >= THREADED_ROWS,
    )
    outcomes = [outcomes[position] for position in positions]
    found = [
        collect(column, n_boot, most_df, f"{method}, seed {seed}") for column in zip(*outcomes, strict=True)
    ]
    message = (
        "With startQR, replicates are started at the fit and may stay near it, which understates errors."
    )
    warned = (Note(message, "InferenceWarning"),) * bool(options.startQR)
    return [replace(part, notes=(*part.notes, *warned)) if warned else part for part in found]


def collect(outcomes: Sequence[Outcome], n_boot: int, most_df: int, description: str) -> Resampled:
    """Gather one quantile's replicates, in blocks of `n_boot`, with notes on those that failed."""
    reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
    fits = [None if isinstance(outcome, str) else outcome for outcome in outcomes]
    blocks = [fits[start : start + n_boot] for start in range(0, len(fits), n_boot)]
    freedom = count_freedom(blocks)
    notes = []
    if reasons:
        failed = f"{len(reasons)} of {len(fits)} bootstrap replicates failed"
        commonest = max(dict.fromkeys(reasons), key=reasons.count)
        if freedom == 0:
            raise EstimationError(f"{failed}, too many for standard errors: {commonest}.")
        notes.append(Note(f"{failed} and were left out: {commonest}.", "InferenceWarning"))
    stopped = sum(not fit.optimizer.converged for fit in fits if fit)
    if stopped:
        category = "InferenceWarning" if stopped > len(fits) / 2 else None
        notes.append(
            Note(
                f"{stopped} of {len(fits)} bootstrap replicates stopped at an iteration limit; they are "
                "kept.",
                category,
            )
        )
    return Resampled(blocks, min(freedom, most_df), description, tuple(notes))
