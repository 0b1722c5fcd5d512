"""Which groups each resample holds."""

from collections.abc import Iterator

import numpy as np

from qmixed.records import IntArray

#: The positions of the groups drawn at least once, and how often each was drawn.
Resample = tuple[IntArray, IntArray]


def r_draws(n_groups: int, seed: int) -> Iterator[IntArray]:
    """Yield what R's successive ``sample(n_groups, replace = TRUE)`` give after ``set.seed(seed)``."""
    state, words = seed % 2**32, []
    for _ in range(51 + 624):
        state = (69069 * state + 1) % 2**32
        words.append(state)
    generator = np.random.MT19937()
    generator.state = {
        "bit_generator": "MT19937",
        "state": {"key": np.array(words[51:], np.uint32), "pos": 624},
    }
    bits = (n_groups - 1).bit_length()
    ready = np.empty(0, np.int64)
    while True:
        while len(ready) < n_groups:
            halves = generator.random_raw((max(n_groups, 4096), bits // 16 + 1)).astype(np.int64) >> 16
            joined = (halves << 16 * np.arange(halves.shape[1])[::-1]).sum(axis=1) & (2**bits - 1)
            ready = np.concatenate([ready, joined[joined < n_groups]])
        yield ready[:n_groups]
        ready = ready[n_groups:]


def bootstrap_resamples(n_groups: int, n_boot: int, seed: int) -> Iterator[Resample]:
    """Resample whole groups, as R's ``boot.lqmm`` does for the same seed."""
    for _, drawn in zip(range(n_boot), r_draws(n_groups, seed), strict=False):
        counts = np.bincount(drawn)
        groups = counts.nonzero()[0]
        yield groups, counts[groups]


def little_resamples(
    n_groups: int, n_subsets: int, subset_size: int, n_boot: int, seed: int
) -> Iterator[Resample]:
    """Take disjoint subsets of the groups, and from each `n_boot` resamples of the full size."""
    generator = np.random.default_rng(seed % 2**32)
    for subset in generator.permutation(n_groups)[: n_subsets * subset_size].reshape(n_subsets, -1):
        subset = np.sort(subset)
        for _ in range(n_boot):
            counts = generator.multinomial(n_groups, np.full(subset_size, 1 / subset_size))
            yield subset[counts > 0], counts[counts > 0]
