"""Smooth terms fitted to the data: centred, scaled, and split by the levels of a factor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qmixed.design.smooth_terms import MAX_K, SmoothTerm
from qmixed.design.splines import SMALLEST_K, Spline, build_spline
from qmixed.design.variables import Evaluated
from qmixed.exceptions import InputError
from qmixed.records import FloatArray, Note, saveable
from qmixed.solvers.additive.problem import RANK_TOLERANCE, Layout
from qmixed.solvers.least_squares import triangular_factor

DEFAULT_K = 10
MAX_COLUMNS = 2000
MAX_CELLS = 2**28


@saveable
@dataclass(frozen=True)
class Smooth:
    """One curve of the model.

    Attributes
    ----------
    label, term, covariate : str
        The curve, the term that it comes from, and its covariate, as the user reads them.
    kind : str
        The basis.
    x, by : str, and str or None
        Keys of the design's expressions.
    level : int or None
        The code of the level that the curve belongs to, if `by` is a factor.
    spline : Spline
        Its first `n_straight` functions are unpenalised. The others have independent coefficients of equal
        variance, and are scaled so that this is also the variance of their sum, averaged over the rows.
    k : int
    low, high : float
        The range of the covariate in the rows that the curve applies to.
    """

    label: str
    term: str
    covariate: str
    kind: str
    x: str
    by: str | None
    level: int | None
    spline: Spline
    n_straight: int
    k: int
    low: float
    high: float

    def columns(self, expressions: Mapping[str, Evaluated], functions: slice = slice(None)) -> FloatArray:
        """Return the curve's columns of the design, shape (n, functions)."""
        spline = self.spline.combine(np.eye(self.spline.n_functions)[:, functions])
        values = (
            spline(expressions[self.x]) if spline.n_functions else np.empty((len(expressions[self.x]), 0))
        )
        if self.by is not None:
            by = expressions[self.by]
            values *= (by if isinstance(by, np.ndarray) else by.codes == self.level)[:, None]
        return values


def spans(smooths: Sequence[Smooth]) -> list[slice]:
    """Return where each smooth's columns stand in `spline_columns`."""
    ends = np.cumsum([0, *(smooth.spline.n_functions for smooth in smooths)]).tolist()
    return [slice(*ends[position : position + 2]) for position in range(len(smooths))]


def spline_columns(
    smooths: Sequence[Smooth], expressions: Mapping[str, Evaluated], n_rows: int
) -> FloatArray:
    """Return the columns of all smooths side by side, shape (n_rows, H)."""
    matrix = np.empty((n_rows, sum(smooth.spline.n_functions for smooth in smooths)))
    for smooth, span in zip(smooths, spans(smooths), strict=True):
        matrix[:, span] = smooth.columns(expressions)
    return matrix


def layout_of(smooths: Sequence[Smooth]) -> Layout:
    """Describe `spline_columns` to a solver."""
    owner = [position for position, smooth in enumerate(smooths) for _ in range(smooth.spline.n_functions)]
    penalised = [j >= smooth.n_straight for smooth in smooths for j in range(smooth.spline.n_functions)]
    return Layout(np.array(owner, dtype=np.int64), np.array(penalised, dtype=bool))


def build_smooths(
    terms: Sequence[SmoothTerm],
    expressions: Mapping[str, Evaluated],
    X: FloatArray,
    weights: FloatArray | None = None,
) -> tuple[list[Smooth], list[Note]]:
    """Fit the bases of `terms` to the data, whose linear columns are `X`, shape (n, p).

    `expressions` holds the values under the keys of `qmixed.design.smooth_terms.expressions_of`.
    """
    weights = np.ones(len(X)) if weights is None else weights
    smooths: list[Smooth] = []
    notes: list[Note] = []
    for position, term in enumerate(terms):
        x_key, by_key = f"x{position}", f"by{position}" if term.by else None
        x = expressions[x_key]
        by: pd.Categorical = expressions[by_key] if by_key else None
        _check_values(term, x, by)
        distinct, codes = np.unique(x, return_inverse=True)
        k = _dimension(term, len(distinct), notes)
        is_factor = isinstance(by, pd.Categorical)
        width = (
            X.shape[1] + sum(smooth.k for smooth in smooths) + k * (len(by.categories) if is_factor else 1)
        )
        _check_size(term, width, len(X))
        try:
            spline = build_spline(term.kind, distinct, k, term.knots)
        except InputError as error:
            raise InputError(f"The knots of {term.label} do not fit: {error}.") from None
        # A curve that multiplies a number keeps its constant, which no other term stands in for.
        spline, n_straight = _standardised(
            spline, distinct, np.bincount(codes, weights), by is None or is_factor
        )
        covariate = replace(term, by=None).label[2:-1]
        smooth = Smooth(
            term.label,
            term.label,
            covariate,
            term.kind,
            x_key,
            by_key,
            None,
            spline,
            n_straight,
            k,
            x.min(),
            x.max(),
        )
        smooths += _by_level(smooth, x, by) if is_factor else [smooth]
    return _without_repeats(smooths, expressions, X, weights, notes), notes


def _check_values(term: SmoothTerm, x: Evaluated, by: Evaluated | None) -> None:
    if isinstance(x, pd.Categorical):
        raise InputError(
            f"The covariate of {term.label} must be numeric, but is a factor. Enter it as a linear term, or "
            "use it as by= in the smooth of another covariate."
        )
    if x.ndim != 1 or (by is not None and by.ndim != 1):
        raise InputError(f"The covariate and the by= of {term.label} must each be one column.")
    if isinstance(by, np.ndarray) and not by.any():
        raise InputError(f"The by= of {term.label} is zero in every row; drop the term.")


def _dimension(term: SmoothTerm, n_distinct: int, notes: list[Note]) -> int:
    if n_distinct < 3:
        raise InputError(
            f"The covariate of {term.label} has too few distinct values ({n_distinct}): a curve needs at "
            "least 3. Enter it as a linear term."
        )
    n_knots = 0 if term.knots is None else len(term.knots)
    if n_knots > 2:
        implied = {"tp": min(n_knots, DEFAULT_K), "ps": n_knots - 4}.get(term.kind, n_knots)
        return term.k or max(implied, SMALLEST_K[term.kind])
    k, supported = term.k or DEFAULT_K, max(n_distinct, SMALLEST_K[term.kind])
    if k > supported:
        message = (
            f"The covariate of {term.label} has only {n_distinct} distinct values, so its basis was "
            f"shrunk from k={k} to k={supported}. Write k={supported} to say so."
        )
        notes.append(Note(message, "DataWarning"))
    return min(k, supported)


def _check_size(term: SmoothTerm, width: int, n_rows: int) -> None:
    too_many_knots = (
        term.knots is not None and term.k is None and term.kind != "tp" and len(term.knots) > MAX_K
    )
    if width > MAX_COLUMNS or width * n_rows > MAX_CELLS or too_many_knots:
        raise InputError(
            f"With {term.label} the model has {width:,} columns for {n_rows:,} rows; the limits are "
            f"{MAX_K} for k, {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Lower k, or use a by= factor "
            "with fewer levels."
        )


def _standardised(spline: Spline, distinct: FloatArray, mass: NDArray, centred: bool) -> tuple[Spline, int]:
    """Make the line and the wiggly functions orthogonal, over the rows, to what the penalty ignores."""
    n_straight, values, mass = 1 if spline.cyclic else 2, spline(distinct), mass / mass.sum()
    mixing = np.eye(spline.n_functions)
    for j in range(n_straight):
        unit = values @ mixing[:, j]
        size = np.sqrt(mass @ unit**2)
        mixing[:, j] /= size
        mixing[:, j + 1 :] -= np.outer(mixing[:, j], (mass * unit / size) @ values @ mixing[:, j + 1 :])
    mixing[:, n_straight:] /= np.sqrt(np.sum(mass @ (values @ mixing[:, n_straight:]) ** 2))
    return spline.combine(mixing[:, int(centred) :]), n_straight - centred


def _by_level(smooth: Smooth, x: FloatArray, by: pd.Categorical) -> list[Smooth]:
    curves = []
    for code, level in enumerate(by.categories):
        own = x[by.codes == code]
        if own.min() == own.max():
            raise InputError(
                f"{smooth.covariate} takes one value only in the level {level!r} of {smooth.label}, "
                "which gives no curve. Merge that level with another, or leave it out with subset=."
            )
        curves.append(
            replace(smooth, label=f"{smooth.label}[{level}]", level=code, low=own.min(), high=own.max())
        )
    return curves


def _without_repeats(
    smooths: list[Smooth],
    expressions: Mapping[str, Evaluated],
    X: FloatArray,
    weights: FloatArray,
    notes: list[Note],
) -> list[Smooth]:
    """Drop the unpenalised functions that earlier terms already span, as in ``x + s(x)``."""
    straight = [smooth.columns(expressions, slice(smooth.n_straight)) for smooth in smooths]
    factor = triangular_factor([X, *straight], weights)
    factor /= np.maximum(np.linalg.norm(factor, axis=0), np.finfo(float).tiny)
    basis, column, result = np.linalg.qr(factor[:, : X.shape[1]])[0], X.shape[1], []
    for smooth in smooths:
        kept = np.ones(smooth.spline.n_functions, dtype=bool)
        for j in range(smooth.n_straight):
            new = factor[:, column + j] - basis @ (basis.T @ factor[:, column + j])
            kept[j] = np.linalg.norm(new) > 100 * RANK_TOLERANCE
            if kept[j]:
                basis = np.linalg.qr(np.column_stack((basis, new)))[0]
        column += smooth.n_straight
        if not kept.all():
            notes.append(
                Note(f"{smooth.label} leaves out the constant or straight part that other terms hold.")
            )
            spline = smooth.spline.combine(np.eye(len(kept))[:, kept])
            smooth = replace(smooth, spline=spline, n_straight=smooth.n_straight - int((~kept).sum()))
        result.append(smooth)
    return result
