"""The fixed grids of nodes on which `gs` and `df` integrate over the random effects."""

import json
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from itertools import combinations, pairwise
from math import comb
from pathlib import Path
from typing import Any

import numpy as np

from qmixed.exceptions import InputError
from qmixed.records import FloatArray

MAX_NODES = 1_000_000
MAX_POINTS = 200
MAX_NESTED_LEVEL = 25
#: The most random effects of the exact method, which needs no grid.
MAX_EXACT_EFFECTS = 16

Line = tuple[FloatArray, FloatArray]


@dataclass(frozen=True)
class Grid:
    """`nodes`, shape (k, q), and `weights`, shape (k,), that sum to one.

    A sparse grid has negative weights.
    """

    nodes: FloatArray
    weights: FloatArray


def _hermite(points: int) -> Line:
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, weights / weights.sum()


def _laguerre(points: int) -> Line:
    """The Gauss-Laguerre rule mirrored about zero, for the density exp(-|v|) / 2."""
    if points == 1:
        return np.zeros(1), np.ones(1)
    nodes, weights = np.polynomial.laguerre.laggauss(points // 2)
    return np.concatenate([-nodes[::-1], nodes]), np.concatenate([weights[::-1], weights]) / 2


@cache
def _nested_tables() -> Any:
    return json.loads(Path(__file__).with_name("genz_keister.json").read_text())


def _nested(level: int) -> Line:
    tables = _nested_tables()
    half = tables["rules"][str(tables["points_by_level"][level - 1])]
    nodes, weights = np.array(half["nodes"], float), np.array(half["weights"], float)
    return np.concatenate([-nodes[:0:-1], nodes]), np.concatenate([weights[:0:-1], weights])


def _product(lines: list[Line]) -> Grid:
    axes = np.meshgrid(*(nodes for nodes, _ in lines), indexing="ij")
    weights = reduce(np.multiply.outer, (weights for _, weights in lines))
    return Grid(np.column_stack([axis.ravel() for axis in axes]), weights.ravel())


def _smolyak_size(lines: list[Line], q: int) -> float:
    """Count the nodes of a sparse grid before equal ones are merged."""
    sizes = np.array([len(nodes) for nodes, _ in lines], float)
    by_total = reduce(lambda left, right: np.convolve(left, right)[: len(lines)], [sizes] * q)
    return float(by_total[max(len(lines) - q, 0) :].sum())


def _smolyak(lines: list[Line], q: int) -> Grid:
    """Smolyak's combination of product rules (Heiss and Winschel 2008); ``lines[i]`` has level i + 1."""
    top = len(lines) - 1
    nodes, weights = [], []
    for excess in range(max(top - q + 1, 0), top + 1):
        factor = (-1) ** (top - excess) * comb(q - 1, top - excess)
        for cuts in combinations(range(1, excess + q), q - 1):
            part = _product([lines[stop - start - 1] for start, stop in pairwise((0, *cuts, excess + q))])
            nodes.append(part.nodes)
            weights.append(factor * part.weights)
    stacked = np.vstack(nodes)
    _, first, merged = np.unique(stacked.round(10) + 0.0, axis=0, return_index=True, return_inverse=True)
    return Grid(stacked[first], np.bincount(merged.ravel(), np.concatenate(weights)).astype(float))


@lru_cache(maxsize=8)
def grid(q: int, points: int, effect_law: str = "normal", rule: int = 1) -> Grid:
    """Return the grid for q independent standard normal, or standard Laplace ("robust"), effects.

    `rule` is 1 for the product of `points`-point rules, 2 for a Smolyak grid of that level, 3 for the nested
    Genz-Keister grid and 4 for the smaller of 1 and 2.
    """
    if rule == 3 and effect_law == "robust":
        raise InputError("rule=3 has nodes for normal effects only; with type='robust' use rule 1, 2 or 4.")
    most = MAX_NESTED_LEVEL if rule == 3 else MAX_POINTS
    if points > most:
        raise InputError(
            f"nK={points} is above the limit of {most} for rule={rule}; method='exact' needs no grid."
        )
    line = _nested if rule == 3 else _laguerre if effect_law == "robust" else _hermite
    product_size = min(points, MAX_NODES) ** q
    lines = [] if rule == 1 else [line(level) for level in range(1, points + 1)]
    if lines and _smolyak_size(lines, q) <= MAX_NODES:
        sparse = _smolyak(lines, q)
        if rule != 4 or len(sparse.weights) < product_size:
            return sparse
    if rule in (1, 4) and product_size <= MAX_NODES:
        return _product([line(points)] * q)
    remedies = ["Lower nK", "use fewer effects"]
    if rule == 1 and _smolyak_size([line(level) for level in range(1, points + 1)], q) <= MAX_NODES:
        remedies.append("use the sparse grid of rule=2")
    if q <= MAX_EXACT_EFFECTS:
        remedies.append("use method='exact'")
    raise InputError(
        f"The quadrature grid for {q} random effects at nK={points} has more than {MAX_NODES:,} nodes, the "
        f"limit. {', '.join(remedies[:-1])}, or {remedies[-1]}."
    )
