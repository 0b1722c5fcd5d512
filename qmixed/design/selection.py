"""Which rows a fit uses: `subset`, missing values and zero weights."""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from qmixed.design import columns as col
from qmixed.design.tokens import tokenize, unquote
from qmixed.exceptions import InputError, check_choice, suggestion
from qmixed.records import BoolArray, Note


def _query(text: str, table: col.Table, visible: Mapping[str, object]) -> BoolArray:
    known = [*table.names, *([] if table.index is None else filter(None, table.index.names))]
    named = pd.DataFrame({name: table.read(name) for name in known if str(name) in text})
    pieces = [
        f"`{token.text}`"
        if token.kind == "name" and "." in token.text and table.has(token.text)
        else token.text
        for token in tokenize(text)
    ]

    def evaluate(plus: str) -> BoolArray:
        query = "".join(plus if piece == "+" else piece for piece in pieces)
        return np.asarray(named.eval(query, local_dict=dict(visible)).fillna(False))

    with suppress(Exception):  # pandas would add two booleans by a logical or; text and dates refuse the 0.
        return evaluate("+ 0 +")
    try:
        return evaluate("+")
    except Exception as error:
        unknown = re.match(r"name '(.*)' is not defined", str(error))
        advice = table.quoting_advice(text) or (suggestion(unknown[1], known) if unknown else "")
        raise InputError(
            f"subset={text!r} is neither a column nor a valid query: {error}.{advice}"
        ) from error


def subset_mask(subset: object, table: col.Table, visible: Mapping[str, object]) -> BoolArray:
    """Mark the rows chosen by a boolean column or array, a pandas query, or a list of index labels."""
    if isinstance(subset, str) and not table.has(subset):
        subset = _query(subset, table, visible)
    elif isinstance(subset, str):
        name, subset = subset, pd.Series(table.read(subset)).array
        if pd.api.types.infer_dtype(subset) != "boolean":
            raise InputError(
                f'The column {name!r} is not boolean; write a query, as in subset="{name} == 1".'
            )
    column: pd.Series = col.as_column(subset, "subset")
    if pd.api.types.infer_dtype(column) == "boolean":
        return pd.Series(table.adopt(subset, "subset")).astype("boolean").to_numpy(bool, na_value=False)
    labels = table.row_labels(None)
    if len(column) == len(labels) > 2 and column.isin([0, 1]).all():
        raise InputError("subset holds zeros and ones; pass True and False, as in column == 1.")
    if not column.isin(labels).all():
        raise InputError(
            "subset must be boolean or list labels of the index, which lacks "
            f"{col.listing(column[~column.isin(labels)])}."
        )
    return labels.isin(column)


def negation_notes(subset: object, table: col.Table, keep: BoolArray | None) -> list[Note]:
    """Point out fitted rows that pass a query such as ``a != 1`` only because `a` is missing."""
    if not isinstance(subset, str) or table.has(subset):
        return []
    words = dict.fromkeys(
        unquote(token.text) if token.kind == "quoted" else token.text for token in tokenize(subset)
    )
    if not words.keys() & {"!=", "~", "not"} or words.keys() & {"|", "or"}:
        return []
    gaps = {name: col.is_missing(col.take(table.read(name), keep)).sum() for name in words if table.has(name)}
    return [
        Note(
            f"subset keeps {count} rows in which {name!r} is missing, which R would leave out. To do so, "
            'write it as in "a != 1 and a.notna()".',
            "DataWarning",
        )
        for name, count in gaps.items()
        if count
    ]


def usable_rows(
    columns: Mapping[Hashable, col.Column],
    chosen: BoolArray,
    weights: pd.Series | None,
    missing: str,
    blank_is_missing: bool,
) -> tuple[BoolArray | None, int, list[Note]]:
    """Return the mask of rows to fit (None for all), how many had missing values, and notes."""
    check_choice("missing", missing, ("drop", "na.omit", "raise"))
    keep, counts = chosen, []
    for name, column in columns.items():
        blank = col.is_blank(column) & chosen if blank_is_missing else False
        if (absent := (col.is_missing(column) & chosen) | blank).any():
            keep = keep & ~absent
            counts.append(f"{name!r} ({absent.sum()}{', counting blank text' * bool(np.any(blank))})")
    n_missing = int(chosen.sum() - keep.sum())
    notes = []
    if counts:
        found = f"{n_missing} of {chosen.sum()} rows with missing values in {', '.join(counts)}"
        if missing == "raise":
            raise InputError(f"There are {found}. Fill them in, or pass missing='drop'.")
        if not keep.any():
            raise InputError(f"No rows are left after dropping {found}.")
        notes.append(Note(f"Dropped {found}.", "DataWarning"))
    if weights is not None:
        unweighted = keep & (weights == 0).to_numpy(bool, na_value=False)
        if unweighted.any():
            keep = keep & ~unweighted
            notes.append(Note(f"{unweighted.sum()} rows of weight zero were left out."))
    if not keep.any():
        raise InputError(
            "No rows are left to fit: the data is empty, or subset or the weights exclude every row."
        )
    return None if keep.all() else keep, n_missing, notes
