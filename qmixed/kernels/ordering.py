"""Sorting rows by group, and canonically within each."""

import numpy as np

from qmixed.kernels.jit import kernel
from qmixed.records import FloatArray, IntArray

_MOST_ROWS_TO_COUNT = 256


@kernel
def _place_rows(codes: IntArray, keys: FloatArray, starts: IntArray, ends: IntArray, order: IntArray) -> None:
    """Append each row to its group, then sort each group by key, with ties in input order.

    A small group is sorted by counting the smaller keys, which vectorises, and a large one by Shell's method.
    """
    own_rows, own_keys = np.empty(_MOST_ROWS_TO_COUNT, np.int64), np.empty(_MOST_ROWS_TO_COUNT)
    for row in range(len(codes)):
        order[ends[codes[row]]] = row
        ends[codes[row]] += 1
    for group in range(len(ends)):
        first, stop = starts[group], ends[group]
        if stop - first <= _MOST_ROWS_TO_COUNT:
            for i in range(stop - first):
                own_rows[i], own_keys[i], order[first + i] = order[first + i], keys[order[first + i]], -1
            for i in range(stop - first):
                slot = first
                for j in range(stop - first):
                    slot += own_keys[j] < own_keys[i]
                while order[slot] >= 0:
                    slot += 1
                order[slot] = own_rows[i]
            continue
        gap = 1
        while 9 * gap < stop - first:
            gap = 3 * gap + 1
        while gap > 0:
            for position in range(first + gap, stop):
                row = order[position]
                slot = position
                while slot - gap >= first:
                    other = order[slot - gap]
                    if keys[other] < keys[row] or (keys[other] == keys[row] and other < row):
                        break
                    order[slot] = other
                    slot -= gap
                order[slot] = row
            gap //= 3


def order_by_group(codes: IntArray, keys: FloatArray, n_groups: int) -> tuple[IntArray, IntArray]:
    """Return the row order, shape (n,), and the offsets of the groups in it, shape (n_groups + 1,)."""
    offsets = np.concatenate(([0], np.cumsum(np.bincount(codes, minlength=n_groups))))
    order = np.empty(len(codes), np.int64)
    _place_rows(np.require(codes, requirements=["C", "W"]), keys, offsets, offsets[:-1].copy(), order)
    return order, offsets
