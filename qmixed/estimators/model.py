"""What estimators and results ask of a model: its data, and prediction."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import pandas as pd

from qmixed.design.frame import Design, NewRows, Values
from qmixed.records import Estimate, FloatArray, IntArray, Rows, Sample
from qmixed.transform import PowerTransform

#: Labelled lines for the head of a summary.
Facts = list[tuple[str, str]]


@dataclass(frozen=True)
class RandomTerm:
    """The random effects of one grouping factor.

    This is apart from the independent clusters, which are the groups of the `Sample`. With one factor the two
    coincide; with nested factors the clusters are the outermost, and crossed factors have none.

    Attributes
    ----------
    factor : str
    labels : Index, shape (m,)
        The levels of the factor.
    codes : ndarray of int64, shape (n,)
        The level of each row of the sample.
    columns : slice
        Its columns of Z, and so its diagonal block of `cov_re`.
    names : list of str
        The labels of those effects.
    """

    factor: Hashable
    labels: pd.Index
    codes: IntArray
    columns: slice
    names: list[str]


class Levels(NamedTuple):
    """A factor on new rows: their `labels`, and their `codes`, -1 for a level that the fit has not seen.

    `outer` holds the labels of the factors in which the fit found this one nested.
    """

    labels: pd.Series
    codes: IntArray
    outer: tuple[pd.Series, ...] = ()

    @property
    def identities(self) -> pd.Series:
        """What tells the levels apart: each row's label, with those of its outer factors."""
        return pd.Series(list(zip(*self.outer, self.labels, strict=True))) if self.outer else self.labels


class Model(Protocol):
    """`models.base.QuantileModel` documents each member."""

    title: ClassVar[str]
    no_likelihood: ClassVar[str]
    null_effect: ClassVar[float]
    discrete: ClassVar[bool]
    design: Design
    sample: Sample
    formula: str

    @property
    def param_names(self) -> list[str]: ...
    @property
    def effect_names(self) -> list[str]: ...
    @property
    def terms(self) -> dict[str, tuple[int, int]]: ...
    @property
    def random_terms(self) -> list[RandomTerm]: ...
    @property
    def _subtracted_offset(self) -> FloatArray | None: ...
    @property
    def _observed(self) -> Sample: ...
    @property
    def endog(self) -> FloatArray: ...
    @property
    def exog(self) -> FloatArray: ...
    @property
    def exog_re(self) -> FloatArray: ...
    @property
    def _calls_own_functions(self) -> bool: ...
    def fit(self, *args: Any, **options: Any) -> Any: ...
    def _describe(self) -> Facts: ...
    def _evaluate(
        self, newdata: object, terms: Sequence[RandomTerm], response: bool
    ) -> tuple[NewRows, list[Levels]]: ...
    def _rows(self, values: Values) -> Rows: ...
    def _predict(self, estimate: Estimate, rows: Rows, effects: FloatArray | None) -> FloatArray: ...
    def _link(self, estimate: Estimate) -> PowerTransform: ...
    def _to_response(self, values: FloatArray, estimate: Estimate) -> FloatArray: ...
