"""The frozen records that pass between the layers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qmixed import exceptions

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
T = TypeVar("T", bound=type)

DEFAULT_SEED = 52
SAVEABLE: dict[str, type] = {}


def saveable(cls: T) -> T:
    """Let instances of `cls` appear in a saved fit.

    The class name and its attribute names become part of the file format. Attributes may hold numbers,
    text, None, arrays, pandas objects, lists, tuples, dicts and other saveable objects.
    """
    if SAVEABLE.setdefault(cls.__name__, cls).__module__ != cls.__module__:
        raise TypeError(f"Two saveable classes are named {cls.__name__}.")
    return cls


@saveable
@dataclass(frozen=True)
class Note:
    """A remark for the summary; one with a `category`, the name of a warning class, is also a warning."""

    message: str
    category: str | None = None

    def emit(self) -> None:
        """Give the warning, if this note is one."""
        if self.category is not None:
            exceptions.warn(self.message, getattr(exceptions, self.category))


@saveable
@dataclass(frozen=True)
class Rows:
    """What a model needs in order to predict.

    Attributes
    ----------
    X : ndarray, shape (n, p)
        Fixed-effects design, C-contiguous.
    Z : ndarray, shape (n, q)
        Random-effects design, C-contiguous; q is 0 in a model without random effects.
    columns : dict of ndarray, each of length n
        Whatever else the model keeps per row: an offset, a time, covariates of a curve, a spline basis.
    """

    X: FloatArray
    Z: FloatArray
    columns: dict[str, Any] = field(default_factory=dict)

    def take(self, rows: Any) -> Rows:
        """Return the rows that a slice, a mask or positions select."""
        by_position = not isinstance(rows, slice) and rows.dtype != bool

        def pick(values: Any) -> Any:
            # `take` is several times faster than indexing for narrow matrices.
            return (
                values.take(rows, axis=0) if by_position and isinstance(values, np.ndarray) else values[rows]
            )

        return Rows(pick(self.X), pick(self.Z), {name: pick(value) for name, value in self.columns.items()})


@saveable
@dataclass(frozen=True)
class Sample:
    """The data as solvers see them: rows sorted by group.

    In a model for independent data without `group`, each row is a group of its own.

    Attributes
    ----------
    y : ndarray, shape (n,)
    rows : Rows
    group_offsets : ndarray of int64, shape (m + 1,)
        Group i owns the rows ``group_offsets[i]:group_offsets[i + 1]``.
    group_weights : ndarray, shape (m,)
        Positive; a weight of 2 counts as two copies of the group.
    """

    y: FloatArray
    rows: Rows
    group_offsets: IntArray
    group_weights: FloatArray

    @property
    def X(self) -> FloatArray:
        return self.rows.X

    @property
    def Z(self) -> FloatArray:
        return self.rows.Z

    @property
    def n_groups(self) -> int:
        return len(self.group_weights)

    @property
    def group_sizes(self) -> IntArray:
        return np.diff(self.group_offsets)

    @property
    def group_codes(self) -> IntArray:
        """The position of each row's group, shape (n,)."""
        return np.repeat(np.arange(self.n_groups), self.group_sizes)

    @property
    def row_weights(self) -> FloatArray:
        """The weight of each row's group, shape (n,)."""
        return np.repeat(self.group_weights, self.group_sizes)

    @property
    def observation_weights(self) -> FloatArray:
        """The weight of each row, shape (n,): that of its group times its own, if it has one."""
        return self.row_weights * self.rows.columns.get("weights", 1.0)

    def group_sums(self, values: FloatArray) -> FloatArray:
        """Sum `values`, shape (n, ...), within each group; the result has shape (m, ...)."""
        return np.add.reduceat(values, self.group_offsets[:-1], axis=0)

    def take_groups(self, groups: IntArray) -> Sample:
        """Return the groups at the given positions, reading no other rows."""
        starts = self.group_offsets[groups]
        sizes = self.group_offsets[groups + 1] - starts
        offsets = np.concatenate(([0], np.cumsum(sizes)))
        rows = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], sizes)
        return Sample(self.y[rows], self.rows.take(rows), offsets, self.group_weights[groups])

    def resampled(self, counts: NDArray[Any]) -> Sample:
        """Multiply the weights by `counts`, shape (m,), and drop the groups counted zero times."""
        drawn = np.flatnonzero(counts)
        kept = self if len(drawn) == self.n_groups else self.take_groups(drawn)
        return replace(kept, group_weights=kept.group_weights * counts[drawn])


@saveable
@dataclass(frozen=True)
class OptimizerRecord:
    """How a search went.

    Attributes
    ----------
    method : str
    converged : bool
    iterations : int
        Rounds of the outermost loop.
    message : str
        Why it stopped; when it did not converge, which setting to move and which way.
    start : dict
        The starting values, by name.
    details : dict
        Counts and traces that belong to the method.
    """

    method: str
    converged: bool
    iterations: int
    message: str
    start: dict[str, Any] = field(default_factory=dict, repr=False)
    details: dict[str, Any] = field(default_factory=dict, repr=False)


@saveable
@dataclass(frozen=True)
class Estimate:
    """One fit at one quantile.

    Attributes
    ----------
    tau : float
    params : ndarray, shape (p,)
        The coefficients that the summary tabulates.
    cov_re : ndarray, shape (q, q)
        Covariance of the random effects; shape (0, 0) where there are none.
    scale : float
        Scale of the asymmetric Laplace law; NaN where the model has none.
    llf : float or None
        None where the model has no likelihood.
    n_params : int
        The count that AIC uses.
    optimizer : OptimizerRecord
    extra : dict
        Whatever else the model needs in order to predict or report.
    notes : tuple of Note
    """

    tau: float
    params: FloatArray
    cov_re: FloatArray
    scale: float
    llf: float | None
    n_params: int
    optimizer: OptimizerRecord
    extra: dict[str, Any] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()


@saveable
@dataclass(frozen=True)
class Effects:
    """Predicted random effects, `mean` (m, q), and the covariance of their errors, `cov` (m, q, q)."""

    mean: FloatArray
    cov: FloatArray

    @property
    def sd(self) -> FloatArray:
        return np.sqrt(np.maximum(np.einsum("maa->ma", self.cov), 0))


@saveable
@dataclass(frozen=True)
class AnalyticCovariance:
    """A covariance of the estimates that comes from a formula and not from resampling.

    Attributes
    ----------
    cov : ndarray, shape (k, k)
        Of `params` alone, or of `params`, then ``cov_re[np.tril_indices(q)]``, then `scale`.
    df : float
        Degrees of freedom of the t reference law; ``inf`` for the normal.
    description : str
        How the errors were obtained, for the summary.
    influence : ndarray, shape (m, k), or None
        Each group's contribution, with ``influence.T @ influence`` equal to `cov`. Its products between
        two quantiles give their joint covariance; without it, tests across quantiles need the bootstrap.
    bridge : bool
        Whether those products still lack the factor ``(min(a, b) - a b) / sqrt(a (1 - a) b (1 - b))``,
        the correlation of the sign scores at quantiles a and b.
    notes : tuple of Note
    """

    cov: FloatArray
    df: float
    description: str
    influence: FloatArray | None = None
    bridge: bool = False
    notes: tuple[Note, ...] = ()


#: Fits one quantile to a sample. It is sent to worker processes, so it must pickle and hold no rows.
#: One whose fits are too quick for a call each may add ``fit_many(sample, tau, weights)``; see
#: `GridReplicates`.
Solver = Callable[[Sample, float], Estimate]
