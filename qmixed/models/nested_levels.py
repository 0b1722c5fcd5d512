"""Levels of new rows, where the fit found one grouping factor nested in another."""

import numpy as np
import pandas as pd

from qmixed.design.columns import listing
from qmixed.estimators.model import Levels, RandomTerm
from qmixed.exceptions import DataWarning, warn


def within_outer(inner: RandomTerm, levels: Levels, outer: RandomTerm, outer_levels: Levels) -> Levels:
    """Take a fitted label that appears in another level of the `outer` factor for a new level.

    Sites often number their subjects afresh, so only the two labels together tell new subjects apart.
    """
    homes = np.empty(len(inner.labels), np.int64)
    homes[inner.codes] = outer.codes
    elsewhere = (levels.codes >= 0) & (homes[levels.codes] != outer_levels.codes)
    if elsewhere.any():
        warn(
            f"In the fitted rows each {inner.factor} belongs to one {outer.factor}, but here {inner.factor} "
            f"{listing(pd.unique(levels.labels[elsewhere]))} appears in another, and so counts as new. If "
            f"the labels repeat between levels of {outer.factor}, say so by fitting "
            f"(1 | {outer.factor}/{inner.factor}).",
            DataWarning,
        )
    return Levels(levels.labels, np.where(elsewhere, -1, levels.codes), (*levels.outer, outer_levels.labels))
