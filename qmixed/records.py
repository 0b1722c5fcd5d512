"""The frozen records that pass between the layers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, TypedDict, TypeVar

import numpy as np
from numpy.typing import NDArray

from qmixed import exceptions
from qmixed.schema import saveable as saveable

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
E = TypeVar("E", covariant=True)

DEFAULT_SEED = 52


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
    offset : ndarray, shape (n,), or None
        Added to the linear predictor.
    weights : ndarray, shape (n,), or None
        A row's own weight, where weights vary within groups.
    visits : ndarray, shape (n,), or None
        The place of each row in its group's series.
    splines : ndarray, shape (n, H), or None
        The bases of the smooths.
    covariates : dict of ndarray, shape (n,)
        What a curve reads, by its key.
    levels : ndarray of int64, shape (n, k), or None
        The level of each of several grouping factors.
    censored : ndarray, shape (n,), or None
        -1 where the response lies below the value given, 1 where it lies above, else 0.
    """

    X: FloatArray
    Z: FloatArray
    offset: FloatArray | None = None
    weights: FloatArray | None = None
    visits: NDArray | None = None
    splines: FloatArray | None = None
    covariates: dict[str, FloatArray] = field(default_factory=dict)
    levels: IntArray | None = None
    censored: FloatArray | None = None

    def take(self, rows: slice | BoolArray | IntArray) -> Rows:
        """Return the rows that a slice, a mask or positions select."""

        def pick(values: NDArray) -> NDArray:
            # `take` is several times faster than indexing for narrow matrices.
            return (
                values[rows] if isinstance(rows, slice) or rows.dtype == bool else values.take(rows, axis=0)
            )

        arrays = {name: pick(part) for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        return Rows(**arrays, covariates={key: pick(part) for key, part in self.covariates.items()})


@saveable
@dataclass(frozen=True)
class Sample:
    """The data as solvers see them: rows sorted by group.

    The groups are the independent clusters, which resampling, sandwiches and weights take as their unit.
    Where there are none, each row is a group of its own. A solver for one grouping factor takes them as its
    levels.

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
        return self.group_offsets[1:] - self.group_offsets[:-1]

    @property
    def group_codes(self) -> IntArray:
        """The position of each row's group, shape (n,)."""
        return np.repeat(np.arange(self.n_groups), self.group_sizes)

    @property
    def row_weights(self) -> FloatArray:
        """The weight of each row, shape (n,): that of its group times its own, if it has one."""
        weights = np.repeat(self.group_weights, self.group_sizes)
        return weights if self.rows.weights is None else weights * self.rows.weights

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

    def resampled(self, counts: FloatArray | IntArray) -> Sample:
        """Multiply the weights by `counts`, shape (m,), and drop the groups counted zero times."""
        drawn = np.flatnonzero(counts)
        kept = self if len(drawn) == self.n_groups else self.take_groups(drawn)
        return replace(kept, group_weights=kept.group_weights * counts[drawn])


class StartValues(TypedDict, total=False):
    """Where a search begins: what the user gave, or in an `OptimizerRecord` what the method used."""

    params: FloatArray
    cov_re: FloatArray
    scale: float
    #: gs and df: the free entries of the root of `cov_re`.
    theta_z: FloatArray
    #: lqm's gs: the length of the first step.
    step: float
    #: nlqmm: the fit that gave the values.
    source: str
    #: aqmm: "normal", "naive" or "given", and the rest of that model.
    kind: str
    spline_coefficients: FloatArray
    smooth_variances: FloatArray
    error_variance: float
    #: glqmm: the coefficients of the mean model.
    mean_params: FloatArray


class SearchDetails(TypedDict, total=False):
    """The counts and traces that a method keeps of its search."""

    #: gs and df.
    last_round_trials: int
    #: exact: evaluations of the likelihood, and the rank of the last cubature rule.
    evaluations: int
    level: int
    #: lqm_counts.
    unconverged_fits: int
    #: nlrq: the check loss.
    loss: float
    #: The laplace methods, by round: the width of the smoothing; for nlqmm also the other two.
    omega: FloatArray
    params: FloatArray
    loglik: FloatArray
    #: saem and mcem: the parameters by iteration, and where the averaging begins.
    trace: FloatArray
    burn_in: int
    #: aqmm: the rounds of each stage, and the share of the slopes that come from the joint fit.
    rounds: list[int]
    joint_slopes: float
    #: glqmm.
    mean_iterations: int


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
    start: StartValues = field(default_factory=StartValues, repr=False)
    details: SearchDetails = field(default_factory=SearchDetails, repr=False)


@saveable
@dataclass(frozen=True)
class Estimate(Generic[E]):
    """One fit at one quantile.

    Attributes
    ----------
    tau : float
    params : ndarray, shape (p,)
        The coefficients that the summary tabulates.
    cov_re : ndarray, shape (q, q)
        Covariance of the random effects, with a block per grouping factor; shape (0, 0) where there are none.
    scale : float
        Scale of the asymmetric Laplace distribution; NaN where the model has none.
    llf : float or None
        None where the model has no likelihood.
    n_params : int
        The count that AIC uses.
    optimizer : OptimizerRecord
    extra : record or None
        What else the method found, in a record of its own. Quantiles may share one; it is then saved once.
    notes : tuple of Note
    """

    tau: float
    params: FloatArray
    cov_re: FloatArray
    scale: float
    llf: float | None
    n_params: int
    optimizer: OptimizerRecord
    extra: E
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


@saveable(renamed={"sign_scores": "bridge"})
@dataclass(frozen=True)
class AnalyticCovariance:
    """A covariance of the estimates that comes from a formula and not from resampling.

    Attributes
    ----------
    cov : ndarray, shape (k, k)
        Of `params` alone, or of `params`, then ``cov_re[np.tril_indices(q)]``, then `scale` if there is one.
        Or of `params`, then the array of the estimate's `extra` that `extra_field` names.
    df : float or ndarray, shape (p,)
        Degrees of freedom of the t distribution, for all coefficients or for each; ``inf`` for the normal.
    description : str
        How the errors were obtained, for the summary.
    influence : ndarray, shape (m, k), or None
        Each group's contribution, whose cross products give `cov`, or its first rows. Its products between
        two quantiles give their joint covariance, unless the estimator has another way.
    sign_scores : bool
        Whether those products still lack the factor ``(min(a, b) - a b) / sqrt(a (1 - a) b (1 - b))``,
        the correlation of the sign scores at quantiles a and b.
    notes : tuple of Note
    """

    cov: FloatArray
    df: float | FloatArray
    description: str
    influence: FloatArray | None = None
    sign_scores: bool = False
    notes: tuple[Note, ...] = ()
    extra_field: str | None = None


#: Fits one quantile to a sample. It is sent to worker processes, so it must pickle and hold no rows.
Solver = Callable[[Sample, float], Estimate]
