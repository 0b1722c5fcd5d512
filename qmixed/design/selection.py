"""Which rows a fit uses: `subset`, gaps and zero weights."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qmixed.design import columns as col
from qmixed.exceptions import InputError, check_choice
from qmixed.records import Note


def subset_mask(subset: Any, table: col.Table, visible: Mapping[str, Any]) -> Any:
    """Mark the rows chosen by a boolean column or array, a pandas query, or a list of index labels."""
    if isinstance(subset, str) and not table.has(subset):
        named = pd.DataFrame({name: table.read(name) for name in table.names if str(name) in subset})
        try:
            subset = np.asarray(named.eval(subset, local_dict=dict(visible)).fillna(False))
        except Exception as error:
            raise InputError(f"subset={subset!r} is neither a column nor a valid query: {error}.") from error
    elif isinstance(subset, str):
        name, subset = subset, table.read(subset).array
        if pd.api.types.infer_dtype(subset) != "boolean":
            raise InputError(
                f'The column {name!r} is not boolean; write a query, as in subset="{name} == 1".'
            )
    column = col.as_column(subset, "subset")
    if pd.api.types.infer_dtype(column) == "boolean":
        return table.adopt(subset, "subset").astype("boolean").to_numpy(bool, na_value=False)
    labels = table.row_labels(None)
    if len(column) == len(labels) > 2 and column.isin([0, 1]).all():
        raise InputError("subset holds zeros and ones; pass True and False, as in column == 1.")
    if not column.isin(labels).all():
        raise InputError(
            "subset must be boolean or list labels of the index, which lacks "
            f"{col.listing(column[~column.isin(labels)])}."
        )
    return labels.isin(column)


def usable_rows(
    columns: Mapping[Hashable, col.Column], chosen: Any, weights: col.Column | None, missing: str
) -> tuple[Any, int, list[Note]]:
    """Return the mask of rows to fit (None for all), how many had gaps, and notes on those left out."""
    check_choice("missing", missing, ("drop", "raise"))
    gaps = {name: mask for name, column in columns.items() if (mask := col.gaps(column) & chosen).any()}
    keep = chosen & ~np.any(list(gaps.values()), axis=0) if gaps else chosen
    n_missing = int(chosen.sum() - keep.sum())
    notes = []
    if gaps:
        where = ", ".join(f"{name!r} ({mask.sum()})" for name, mask in gaps.items())
        found = f"{n_missing} of {chosen.sum()} rows with missing values in {where}"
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
