"""R's self-starting curves, and starting values for them.

Each curve is linear in some parameters. The others are tried on a grid that follows the range of the input.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from qmixed.exceptions import InputError
from qmixed.records import FloatArray

#: The rows that are enough to choose among the grid's points.
SEARCH_ROWS = 400

Grid = list[tuple[float, ...]]


def _midpoints(x: FloatArray) -> FloatArray:
    return x.min() + np.ptp(x) * np.linspace(-0.1, 1.1, 9)


def _widths(x: FloatArray) -> FloatArray:
    return np.ptp(x) * np.geomspace(0.02, 0.6, 5)


def _log_rates(x: FloatArray, count: int = 12) -> FloatArray:
    """Span rates from one that hardly acts over the whole range to one that is spent by the first times."""
    later = x[x > x.min()] - x.min()
    return np.linspace(np.log(0.15 / later.max()), np.log(3 / np.quantile(later, 0.05)), count)


def _gompertz_grid(x: FloatArray) -> Grid:
    rates = np.concatenate([1 / _widths(x), -1 / _widths(x)])
    return [(np.exp(rate * middle), np.exp(-rate)) for middle, rate in product(_midpoints(x), rates)]


def _offset_grid(x: FloatArray) -> Grid:
    # The share of the asymptote that is still to come at the first input.
    remaining = np.log([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 1, 1.3, 2, 4, 10])
    return [(rate, x.min() + left / np.exp(rate)) for rate, left in product(_log_rates(x), remaining)]


def _weibull_grid(x: FloatArray) -> Grid:
    # The input at which 63% of the drop is spent.
    scales = np.geomspace(np.quantile(np.abs(x[x != 0]), 0.05), 2 * np.abs(x).max(), 14)
    return [(-power * np.log(scale), power) for scale, power in product(scales, np.geomspace(0.5, 12, 10))]


@dataclass(frozen=True)
class SelfStarting:
    """A curve by its arguments and `text`.

    `grid` lists values of the parameters that are not `linear`, given the last input. If `log_divisor`, the
    curve is proportional to the exponential of minus its one linear parameter.
    """

    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    text: str
    linear: tuple[str, ...]
    grid: Callable[[FloatArray], Grid]
    log_divisor: bool = False


SELF_STARTING = {
    "SSlogis": SelfStarting(
        ("x",),
        ("Asym", "xmid", "scal"),
        "Asym / (1 + exp((xmid - x) / scal))",
        ("Asym",),
        lambda x: list(product(_midpoints(x), [*_widths(x), *-_widths(x)])),
    ),
    "SSfpl": SelfStarting(
        ("x",),
        ("A", "B", "xmid", "scal"),
        "A + (B - A) / (1 + exp((xmid - x) / scal))",
        ("A", "B"),
        lambda x: list(product(_midpoints(x), _widths(x))),
    ),
    "SSbiexp": SelfStarting(
        ("x",),
        ("A1", "lrc1", "A2", "lrc2"),
        "A1 * exp(-exp(lrc1) * x) + A2 * exp(-exp(lrc2) * x)",
        ("A1", "A2"),
        lambda x: list(combinations(_log_rates(x)[::-1], 2)),
    ),
    "SSasymp": SelfStarting(
        ("x",),
        ("Asym", "R0", "lrc"),
        "Asym + (R0 - Asym) * exp(-exp(lrc) * x)",
        ("Asym", "R0"),
        lambda x: list(product(_log_rates(x, 24))),
    ),
    "SSasympOff": SelfStarting(
        ("x",), ("Asym", "lrc", "c0"), "Asym * (1 - exp(-exp(lrc) * (x - c0)))", ("Asym",), _offset_grid
    ),
    "SSasympOrig": SelfStarting(
        ("x",),
        ("Asym", "lrc"),
        "Asym * (1 - exp(-exp(lrc) * x))",
        ("Asym",),
        lambda x: list(product(_log_rates(np.append(np.abs(x), 0), 24))),
    ),
    "SSweibull": SelfStarting(
        ("x",),
        ("Asym", "Drop", "lrc", "pwr"),
        "Asym - Drop * exp(-exp(lrc) * x ** pwr)",
        ("Asym", "Drop"),
        _weibull_grid,
    ),
    "SSgompertz": SelfStarting(
        ("x",), ("Asym", "b2", "b3"), "Asym * exp(-b2 * b3 ** x)", ("Asym",), _gompertz_grid
    ),
    "SSmicmen": SelfStarting(
        ("x",), ("Vm", "K"), "Vm * x / (K + x)", ("Vm",), lambda x: list(product(np.exp(-_log_rates(x, 24))))
    ),
    "SSfol": SelfStarting(
        ("Dose", "x"),
        ("lKe", "lKa", "lCl"),
        "Dose * exp(lKe + lKa - lCl) * (exp(-exp(lKe) * x) - exp(-exp(lKa) * x)) / (exp(lKa) - exp(lKe))",
        ("lCl",),
        lambda x: list(combinations(_log_rates(x), 2)),
        log_divisor=True,
    ),
}


@np.errstate(all="ignore")
def self_start(
    name: str, curve: Callable[[Sequence[FloatArray]], FloatArray], x: FloatArray, y: FloatArray
) -> FloatArray:
    """Return starting values, in R's order, with a small sum of absolute residuals.

    Parameters
    ----------
    curve : callable
        From the parameters, each of shape (g, 1), to the curve on the rows, shape (g, n).
    x, y : ndarray, shape (n,)
        The last input and the response.
    """
    shape = SELF_STARTING[name]
    finite = x[np.isfinite(x)]
    if len(np.unique(finite)) < 2:
        raise InputError(f"{name} cannot find a start, since its input has only one value.")
    grid = np.array(shape.grid(finite))
    is_linear = np.isin(shape.parameters, shape.linear)
    values = np.zeros((len(grid), len(is_linear)))
    values[:, ~is_linear] = grid

    def basis(position: int) -> FloatArray:
        unit = values.copy()
        unit[:, position] = 0.0 if shape.log_divisor else 1.0
        return curve(list(unit.T[:, :, None]))

    bases = np.stack([basis(position) for position in np.flatnonzero(is_linear).tolist()], axis=1)
    lengths = np.sqrt(np.einsum("gkn,gkn->gk", bases, bases))
    usable = (np.isfinite(lengths) & (lengths > 0)).all(axis=1)
    values, lengths, bases = values[usable], lengths[usable], bases[usable] / lengths[usable, :, None]
    # Reweighting towards least absolute deviations, from weights that already discount a wild response.
    distances = np.abs(y - np.median(y))
    weights = 1 / np.maximum(distances, np.quantile(distances, 0.9) or distances.max() or 1.0)
    for _ in range(3):
        weighted = bases * (weights / weights.mean(axis=-1, keepdims=True))[..., None, :]
        gram = weighted @ bases.swapaxes(1, 2) + 1e-12 * np.eye(bases.shape[1])
        coefficients = np.linalg.solve(gram, (weighted @ y)[..., None])[..., 0]
        sizes = np.abs(y - np.einsum("gk,gkn->gn", coefficients, bases))
        weights = 1 / np.maximum(sizes, 1e-3 * (np.median(distances) or distances.max() or 1.0))
    values[:, is_linear] = -np.log(coefficients / lengths) if shape.log_divisor else coefficients / lengths
    losses = np.where(np.isfinite(values).all(axis=1), sizes.sum(axis=1), np.inf)
    if not np.isfinite(losses).any():
        raise InputError(f"{name} found no start on these data. Give one for each parameter with start=.")
    return values[np.nanargmin(losses)]
