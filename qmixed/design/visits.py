"""Numbering the visits of each subject."""

import numpy as np
import pandas as pd

from qmixed.design.columns import listing
from qmixed.exceptions import InputError
from qmixed.records import FloatArray, IntArray, Sample

_MOST_VISITS = 2**31
_REMEDY = "Pass the visit number as time, or use correlation='exchangeable' or 'independence'."


def visits_by_position(sample: Sample) -> IntArray:
    """Number each subject's rows 0, 1, ... in the order in which they stand."""
    return np.arange(len(sample.y)) - np.repeat(sample.group_offsets[:-1], sample.group_sizes)


def visits_by_time(sample: Sample, times: FloatArray, labels: pd.Index) -> IntArray:
    """Count the steps from each subject's first time, shape (n,); `labels` names the subjects.

    A step is the greatest common divisor of whole-numbered gaps, or else the shortest gap. So weeks 0, 2, 6
    are the visits 0, 1, 3, as are the years 0, 0.5, 1.5.
    """
    codes = sample.group_codes
    elapsed = times - np.minimum.reduceat(times, sample.group_offsets[:-1])[codes]
    within = np.diff(codes) == 0
    gaps = np.diff(elapsed[np.lexsort((elapsed, codes))])[within]
    if not gaps.all():
        repeated = labels[np.unique(codes[1:][within][gaps == 0])]
        raise InputError(f"time repeats a value within the groups {listing(repeated)}. {_REMEDY}")
    whole = gaps.max() < 2**53 and np.array_equal(gaps, np.rint(gaps))
    steps = elapsed / (np.gcd.reduce(gaps.astype(np.int64)) if whole else gaps.min())
    visits = np.rint(steps)
    if visits.max() > _MOST_VISITS or np.abs(steps - visits).max() > 0.05:
        raise InputError(
            f"time must number the visits, but its spacings, such as {listing(np.unique(gaps.round(6)), 3)}, "
            f"are not multiples of one step. {_REMEDY}"
        )
    return visits.astype(np.int64)
