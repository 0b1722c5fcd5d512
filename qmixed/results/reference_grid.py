"""The rows, and their weights, whose predictions average to that over every combination of some factors."""

from collections import Counter
from collections.abc import Hashable, Mapping
from itertools import chain, combinations
from math import prod

import numpy as np

from qmixed.design.frame import Design
from qmixed.records import FloatArray, IntArray

# Up to this size the full grid costs less than finding a smaller one.
_SMALL_GRID = 1024
# The points that stand for a curve's grid. They are a power of two, which balances two levels exactly.
_SAMPLED_POINTS = 2**14


def _interactions(design: Design) -> list[set[Hashable]]:
    """List the sets of columns that meet in one term of a linear or additive predictor."""

    def columns(codes: list[str]) -> set[Hashable]:
        return {name for code in codes for name in design.variables[code].sources.values()}

    along = [code for key, code in design.expressions.items() if not key.startswith("by")]
    products = [[code for code, _ in product] for product in design.linear["fixed"].products]
    return [
        columns(codes) for codes in [*products, *([code, *along] for code in design.expressions.values())]
    ]


def _subsets(members: tuple[int, ...]) -> list[tuple[int, ...]]:
    return list(chain.from_iterable(combinations(members, size) for size in range(len(members) + 1)))


def _combinations(sizes: list[int], varied: tuple[int, ...]) -> IntArray:
    """Return every combination of the levels of the factors `varied`, with the others at their first."""
    shape = [sizes[position] for position in varied]
    codes = np.zeros((prod(shape), len(sizes)), np.int64)
    codes[:, varied] = np.indices(shape).reshape(len(varied), len(codes)).T
    return codes


def averaging_rows(
    design: Design, n_levels: Mapping[Hashable, int], most: int
) -> tuple[IntArray, FloatArray] | None:
    """Return rows of level codes, a column per factor, and their weights; None if it takes over `most` rows.

    The mean of a sum of terms needs only the grid of each term's own factors, with the others held at one
    level, and inclusion and exclusion to cancel what was held. A curve has no such terms: where its grid is
    too large, evenly spread points of it (Sobol's) stand for it.
    """
    names, sizes = list(n_levels), list(n_levels.values())
    grids = Counter([tuple(range(len(sizes)))])
    if "fixed" in design.linear and prod(sizes) > min(_SMALL_GRID, most):
        terms = {
            tuple(k for k, name in enumerate(names) if name in term and sizes[k] > 1)
            for term in _interactions(design)
        }
        if sum(prod(sizes[k] + 1 for k in term) for term in terms) > 2 * most:
            return None
        grids = Counter()
        for part in {part for term in terms for part in _subsets(term)}:
            grids.update({varied: (-1) ** (len(part) - len(varied)) for varied in _subsets(part)})
    elif prod(sizes) > most:
        from scipy.stats import qmc

        if most < _SMALL_GRID:
            return None
        points = qmc.Sobol(len(sizes), seed=0).random_base2(min(most, _SAMPLED_POINTS).bit_length() - 1)
        return (points * sizes).astype(np.int64), np.full(len(points), 1 / len(points))
    blocks = [(_combinations(sizes, varied), times) for varied, times in sorted(grids.items()) if times]
    weights = np.concatenate([np.full(len(codes), times / len(codes)) for codes, times in blocks])
    return np.vstack([codes for codes, _ in blocks]), weights
