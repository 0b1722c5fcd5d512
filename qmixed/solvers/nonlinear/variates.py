"""The random numbers of the chains, laid out as their kernels read them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from qmixed.kernels.lanes import WIDTH
from qmixed.kernels.random_numbers import fill
from qmixed.records import FloatArray

#: Gives the numbers of a run of groups. Any thread may call it, once for each run.
Draws = Callable[[slice], FloatArray]
# Beyond this many groups numpy's generator would take most of a sweep's time.
_MANY_GROUPS = 500


def padded(n_chains: int) -> int:
    """Round a number of chains up to whole vectors."""
    return -(-n_chains // WIDTH) * WIDTH


def _filled(key: float, shape: int, size: tuple[int, ...], groups: slice) -> FloatArray:
    values = np.empty((groups.stop - groups.start, *size))
    fill(values.reshape(-1), key + groups.start, shape)
    return values


class Variates:
    """Draws for `n_groups` groups: by numpy's generator or, for many groups, by a kernel that it seeds.

    `by_numpy` keeps to numpy at any size, as fits saved in format version 1 did.
    """

    def __init__(self, seed: int, n_groups: int, by_numpy: bool = False) -> None:
        self._rng, self._n_groups = np.random.default_rng(seed), n_groups
        self._compiled = n_groups > _MANY_GROUPS and not by_numpy

    def normal(self, q: int, n_chains: int) -> Draws:
        """Draw standard normals, shape (groups, q, padded chains)."""
        if self._compiled:
            return partial(_filled, self._rng.random(), 0, (q, padded(n_chains)))
        values = np.zeros((self._n_groups, q, padded(n_chains)))
        values[:, :, :n_chains] = self._rng.standard_normal((q, n_chains, self._n_groups)).transpose(2, 0, 1)
        return values.__getitem__

    def gamma(self, shape: int, n_chains: int) -> Draws:
        """Draw standard gamma variates, exponential for a `shape` of 1; shape (groups, padded chains)."""
        if self._compiled:
            return partial(_filled, self._rng.random(), shape, (padded(n_chains),))
        values = np.ones((self._n_groups, padded(n_chains)))
        values[:, :n_chains] = self._rng.standard_gamma(shape, (n_chains, self._n_groups)).T
        return values.__getitem__
