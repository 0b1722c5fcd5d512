"""Grouping factors: the groups that one column, or the combinations of several, divide the rows into."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qmixed.design import columns as col
from qmixed.design.doubts import plain_labels
from qmixed.exceptions import DataWarning, InputError, warn
from qmixed.records import IntArray, saveable


@saveable
@dataclass(frozen=True)
class GroupingFactor:
    """The groups of the fitted rows.

    Attributes
    ----------
    columns : tuple
        The names of the columns, the outermost first.
    labels : Index
        The groups that occur, in order; a MultiIndex if there are several columns.
    """

    columns: tuple[Hashable, ...]
    labels: pd.Index

    @property
    def name(self) -> str:
        return ":".join(map(str, self.columns))

    def row_labels(self, frame: Mapping[Hashable, pd.Series]) -> pd.Index:
        """Return the label of each row of `frame`, whether or not the fit knows it."""
        if len(self.columns) == 1:
            return pd.Index(frame[self.columns[0]], tupleize_cols=False)
        return pd.MultiIndex.from_arrays([frame[name] for name in self.columns], names=self.columns)

    def codes(self, labels: pd.Index) -> IntArray:
        """Return the position of each of these row labels among the fitted groups, or -1."""
        if len(self.columns) == 1:
            return match_labels(self.labels, labels)
        by_column = [
            match_labels(level, labels.get_level_values(position))
            for position, level in enumerate(self.labels.levels)
        ]
        return pd.MultiIndex.from_arrays(self.labels.codes).get_indexer(pd.MultiIndex.from_arrays(by_column))


def match_labels(known: pd.Index, values: pd.Series | pd.Index) -> IntArray:
    """Return the position of each value in `known`, or -1, whatever types hold the two."""
    codes, labels = pd.factorize(values)
    if labels.dtype != known.dtype:
        known, labels = known.astype(object), pd.Index(labels.tolist(), dtype=object, tupleize_cols=False)
    positions = known.get_indexer(labels)
    if known.dtype.kind in "OU" and (positions < 0).any():
        fitted, unseen = dict(zip(plain_labels(known), known, strict=True)), labels[positions < 0]
        pairs = [
            f"{new!r} for {fitted[key]!r}"
            for new, key in zip(unseen, plain_labels(unseen), strict=True)
            if key in fitted
        ]
        if pairs:
            warn(
                f"These labels count as new groups, though they look like fitted ones: "
                f"{'; '.join(pairs[:3])}.",
                DataWarning,
            )
    return positions[codes]


def encode_factor(
    columns: Sequence[Hashable], by_column: Mapping[Hashable, tuple[IntArray, pd.Index]]
) -> tuple[GroupingFactor, IntArray]:
    """Return the factor of these columns and each row's group, given each column's codes and levels."""
    encoded = [by_column[name] for name in columns]
    codes, labels = encoded[0][0], encoded[0][1].rename(columns[0])
    if len(columns) > 1:
        for inner, levels in encoded[1:]:  # Renumbering at each step keeps the product within int64.
            _, first, codes = np.unique(codes * len(levels) + inner, return_index=True, return_inverse=True)
        labels = pd.MultiIndex(
            [levels for _, levels in encoded], [inner[first] for inner, _ in encoded], names=columns
        )
    factor = GroupingFactor(tuple(columns), labels)
    if len(labels) < 2:
        raise InputError(
            f"There is only one group in {factor.name!r} ({col.listing(labels)}). At least two are needed; "
            "for independent rows leave the group out, as in lqm or nlrq."
        )
    return factor, codes
