"""The canonical order of the rows, against NumPy's stable sort."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qmixed.kernels.ordering import order_by_group


@given(st.lists(st.sampled_from([1, 2, 9, 256, 257, 700]), min_size=1, max_size=5), st.integers(0, 6))
def test_rows_are_sorted_by_group_then_key_then_position(sizes, decimals):
    rng = np.random.default_rng(decimals)
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    keys = rng.normal(size=len(codes)).round(decimals)
    order, offsets = order_by_group(codes, keys, len(sizes))
    assert (order == np.lexsort((keys, codes))).all()
    assert np.diff(offsets).tolist() == sizes
