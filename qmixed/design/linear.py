"""The design matrix of one linear formula: patsy chooses the coding, which is then kept as plain arrays."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np
import pandas as pd
import patsy

from qmixed.design.columns import listing
from qmixed.design.limits import check_effects, check_term_count, size_excess
from qmixed.design.variables import Evaluated, Variable
from qmixed.exceptions import InputError
from qmixed.records import FloatArray, Note, saveable

# Work on a wide design goes by blocks of rows of this many cells, so that it needs no second copy.
_BLOCK_CELLS = 2**21
_RANK_TOLERANCE = 1e-9
# patsy goes one call deeper with each term of a sum, so a long one is bracketed in runs.
_LONG_SUM = re.compile(r"\+\s*((?:_qm\d+_\s*\+\s*){49}_qm\d+_)(?=\s*\+)")

#: Each term as the codes of the variables that it multiplies; the intercept has none.
Terms = tuple[tuple[str, ...], ...]


@lru_cache(maxsize=256)
def _parse(code: str) -> Terms:
    description = patsy.ModelDesc.from_formula(_LONG_SUM.sub(r"+ (\1)", code))
    if description.lhs_termlist:
        raise patsy.PatsyError("only one ~ is allowed")
    return tuple(tuple(factor.code for factor in term.factors) for term in description.rhs_termlist)


def parse_terms(code: str, text: str) -> Terms:
    """Expand the rewritten formula `code`; `text` is what the user wrote."""
    try:
        check_term_count(code, text)
        return _parse(code)
    except (patsy.PatsyError, SyntaxError, RecursionError) as error:
        reason = getattr(error, "message", error)
        raise InputError(f"The formula terms {text!r} cannot be read: {reason}.") from None


@saveable
@dataclass(frozen=True)
class LinearDesign:
    """How variables become columns.

    Attributes
    ----------
    names : list of str
        The label of each column.
    terms : dict
        Each term's label, and the start and stop of its columns.
    products : list
        Runs of columns, each a product of variables given as (code, contrast matrix or None).
    """

    names: list[str]
    terms: dict[str, tuple[int, int]]
    products: list[list[tuple[str, FloatArray | None]]]

    @property
    def codes(self) -> list[str]:
        """The variables that the columns use."""
        return list(dict.fromkeys(code for product in self.products for code, _ in product))

    def build(self, values: Mapping[str, Evaluated], n_rows: int) -> FloatArray:
        """Return the matrix, shape (n_rows, columns), from the values of the variables."""
        matrix = np.empty((n_rows, len(self.names)))
        for rows in _row_blocks(matrix):
            start, target = 0, matrix[rows]
            for product in self.products:
                block = np.ones((1, 1))
                for code, contrast in product:
                    part = _coded(values[code][rows], contrast)
                    # As in patsy and R, the first variable's columns vary fastest.
                    block = (part[:, :, None] * block[:, None, :]).reshape(len(target), -1)
                target[:, start : start + block.shape[1]] = block
                start += block.shape[1]
        return matrix


def _coded(values: Evaluated, contrast: FloatArray | None) -> FloatArray:
    if isinstance(values, np.ndarray):
        return values.reshape(len(values), -1)
    assert contrast is not None
    columns = contrast[values.codes]
    columns[values.codes < 0] = np.nan
    return columns


def _row_blocks(matrix: FloatArray, at_least: int = 1) -> list[slice]:
    step = max(_BLOCK_CELLS // max(matrix.shape[1], 1), at_least)
    return [slice(start, start + step) for start in range(0, len(matrix), step)]


def plan_columns(
    terms: Terms,
    variables: Mapping[str, Variable],
    values: Mapping[str, Evaluated],
    contrasts: Mapping[str, object],
    n_rows: int,
    n_groups: int | None = None,
) -> LinearDesign:
    """Choose the coding of `terms`, given each variable's values; they are random if `n_groups` is given."""
    codes = list(dict.fromkeys(code for term in terms for code in term))
    _check_size(terms, variables, values, n_rows, n_groups)
    if () in terms and any(variables[code].label == "Intercept" for code in codes):
        raise InputError(
            "A column is named 'Intercept', like the constant term; rename it, or add 0 + to the formula."
        )
    if all(isinstance(values[code], np.ndarray) and values[code].ndim == 1 for code in codes):
        return _column_per_term(terms, variables)
    # One row tells patsy all it needs: the levels and the widths.
    example = {}
    for code in codes:
        value, label = values[code], variables[code].label
        if isinstance(value, pd.Categorical):
            levels = value.categories.tolist()
            if len(levels) < 2:
                raise InputError(
                    f"The factor {label!r} has only the level {listing(levels)}; drop it from the formula."
                )
            example[label] = patsy.builtins.C(levels[:1], contrasts[code], levels)
        else:
            example[label] = value[:1]
    lookups = {code: patsy.LookupFactor(variables[code].label) for code in codes}
    code_of = {lookup: code for code, lookup in lookups.items()}
    try:
        termlist = list(dict.fromkeys(patsy.Term([lookups[code] for code in term]) for term in terms))
        (info,) = patsy.design_matrix_builders([termlist], lambda: iter([example]), patsy.EvalEnvironment([]))
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"The formula cannot be coded: {getattr(error, 'message', error)}.") from None
    products = [
        [
            (
                code_of[factor],
                part.contrast_matrices[factor].matrix if factor in part.contrast_matrices else None,
            )
            for factor in part.factors
        ]
        for parts in info.term_codings.values()
        for part in parts
    ]
    spans = {name: (span.start, span.stop) for name, span in info.term_name_slices.items()}
    names = list(info.column_names)
    for code in (code for code in codes if variables[code].levels is None):
        label, marked = variables[code].label, contrasts[code]
        if isinstance(marked, list):
            names = [_with_levels(name, label, marked) for name in names]
    return LinearDesign(names, spans, products)


def _column_per_term(terms: Terms, variables: Mapping[str, Variable]) -> LinearDesign:
    """Plan terms of plain numbers. They need no coding, and patsy would take much of a small fit's time."""
    distinct: dict[frozenset[str], tuple[str, ...]] = {}
    for term in sorted(terms, key=bool):
        distinct.setdefault(frozenset(variables[code].label for code in term), term)
    names = [":".join(variables[code].label for code in term) or "Intercept" for term in distinct.values()]
    spans = {name: (position, position + 1) for position, name in enumerate(names)}
    return LinearDesign(names, spans, [[(code, None) for code in term] for term in distinct.values()])


def _with_levels(name: str, label: str, levels: list[object]) -> str:
    """Name a column of indicators by its level, since patsy's number would read as one."""
    return re.sub(rf"{re.escape(label)}\[(\d+)\]", lambda found: f"{label}[{levels[int(found[1])]}]", name)


def margin_notes(terms: Terms, variables: Mapping[str, Variable]) -> list[Note]:
    """Point out an interaction that has fewer columns in R, which takes ``x:t`` to span ``x`` in ``x:f``."""
    numbers = {code for term in terms for code in term if variables[code].levels is None}
    ordered, notes = sorted(terms, key=len), []
    for position, term in enumerate(ordered):
        for factor in (code for code in term if code not in numbers and len(term) > 1):
            margin = [code for code in term if code != factor]
            around = [set(other) for other in ordered[:position] if set(margin) <= set(other)]
            if around and all(other.difference(margin) & numbers for other in around):
                whole, part = (":".join(variables[code].label for code in own) for own in (term, margin))
                message = (
                    f"{whole} has a column for every level of {variables[factor].label}. R leaves the first "
                    f"out here, and so fits another model. Add the term {part} to get the same in both."
                )
                notes.append(Note(message, "DataWarning"))
    return notes


def _check_size(
    terms: Terms,
    variables: Mapping[str, Variable],
    values: Mapping[str, Evaluated],
    n_rows: int,
    n_groups: int | None,
) -> None:
    def width(term: tuple[str, ...], dropped: int) -> float:
        sizes = ((variables[code].levels, values[code].size // n_rows) for code in term)
        return prod(float(size if levels is None else len(levels) - dropped) for levels, size in sizes)

    # A term spans every cell of its factors, whether or not its margins are terms too.
    widest = max(terms, key=lambda term: width(term, 0), default=())
    total = max(sum(width(term, 1) for term in terms), width(widest, 0))
    if n_groups is not None:
        check_effects(total, n_groups)
    if excess := size_excess(n_rows, total):
        label = ":".join(variables[code].label for code in widest)
        raise InputError(
            f"The formula gives {excess}. Its widest term is {label}. A factor that identifies subjects "
            "belongs in group= or, in qmer, in a random term such as (1 | g)."
        )


def check_full_rank(matrix: FloatArray, names: list[str], what: str) -> None:
    """Raise `InputError`, naming the columns, if `matrix` has an empty or a collinear one."""
    n_rows, width = matrix.shape
    if n_rows < width:
        raise InputError(
            f"There are fewer rows ({n_rows}) than parameters ({width} {what}). Simplify the model."
        )
    gram = matrix.T @ matrix
    lengths = np.sqrt(np.diag(gram))
    if not np.isfinite(lengths).all():
        raise InputError(
            f"The {what} {listing(np.array(names)[~np.isfinite(lengths)])} overflow; rescale them."
        )
    if not lengths.all():
        raise InputError(
            f"The {what} {listing(np.array(names)[lengths == 0])} are zero in every row, as for an empty "
            "cell of an interaction. Drop the term, or merge levels."
        )
    if width < 2 or np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0] > 1e-10:
        return
    triangle = np.empty((0, width))
    for rows in _row_blocks(matrix, 4 * width):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, matrix[rows] / lengths]), mode="r"))
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _RANK_TOLERANCE)
    if len(dependent):
        first = dependent[0]
        loadings = np.linalg.solve(triangle[:first, :first], triangle[:first, first])
        partners = np.array(names[:first])[np.abs(loadings) > 1e-6]
        raise InputError(
            f"The {what} are collinear: {names[first]!r} is a linear combination of {listing(partners, 8)}. "
            "Drop one of these terms or, if an interaction has an empty cell, merge levels."
        )
