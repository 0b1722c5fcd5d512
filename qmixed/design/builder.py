"""From a table, formulas and per-row arguments to a `Design` and a `Sample`."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd

from qmixed.design import columns as col
from qmixed.design import doubts
from qmixed.design.all_rows import Learning, with_difference
from qmixed.design.arrays import ArrayTable
from qmixed.design.bars import find_bars
from qmixed.design.dot import copied_columns, derived_notes
from qmixed.design.factors import encode_factor
from qmixed.design.frame import Design, Values
from qmixed.design.linear import Terms, margin_notes, parse_terms, plan_columns
from qmixed.design.namespace import Namespace, caller_variables
from qmixed.design.one_factor import SeveralFactors, bars_of_group, join_bars
from qmixed.design.selection import negation_notes, subset_mask, usable_rows
from qmixed.design.syntax import Translator
from qmixed.design.tokens import split_offsets, unquote
from qmixed.design.variables import Frame, Variable
from qmixed.exceptions import InputError
from qmixed.kernels.ordering import order_by_group
from qmixed.records import BoolArray, FloatArray, IntArray, Note, Rows, Sample

_RECODES = re.compile(r"[<>%]|[=!]=|//|\b(pmin|pmax|minimum|maximum|clip|replace|isin|to_datetime)\(")


@dataclass(frozen=True)
class Draft:
    """A design whose rows are still in the caller's order, with their values.

    `factor_codes` holds each row's group, for each of the design's `factors` by name.
    """

    design: Design
    values: Values
    y: FloatArray
    group_codes: IntArray | None
    weights: FloatArray | None
    row_weights: bool
    factor_codes: dict[str, IntArray]

    def finish(self, rows: Rows, *, canonical: bool = True) -> tuple[Design, Sample]:
        """Sort the model's `rows` by group.

        If `canonical`, the rows of a group are ordered by their content, so that shuffling the table changes
        no digit. Otherwise they keep the caller's order.
        """
        n_rows = len(self.y)
        keys = self._content_keys(rows) if canonical else np.zeros(n_rows)
        if self.group_codes is None:
            order, offsets = np.argsort(keys, kind="stable"), np.arange(n_rows + 1)
        else:
            order, offsets = order_by_group(self.group_codes, keys, len(self.design.group_labels))
        rows = rows.take(order)
        group_weights = np.ones(len(offsets) - 1)
        if self.weights is not None and self.row_weights and self.group_codes is not None:
            rows = replace(rows, weights=self.weights[order])
        elif self.weights is not None:
            group_weights = self._group_weights(self.weights[order], offsets)
        return replace(self.design, order=order), Sample(self.y[order], rows, offsets, group_weights)

    def _content_keys(self, rows: Rows) -> FloatArray:
        # Each part is scaled by its largest size, so that the order does not depend on the units.
        parts = [self.y, *rows.X.T, *rows.Z.T, *([] if self.weights is None else [self.weights])]
        optional = rows.offset, rows.visits, *rows.covariates.values(), rows.censored
        parts += [part for part in optional if part is not None]
        parts += [] if rows.levels is None else list(rows.levels.T)
        keys = np.zeros(len(self.y))
        for position, part in enumerate(parts):
            low, high = part.min(), part.max()
            if low < high:
                keys += part * (np.cos(position) / max(-low, high))
        return keys

    def _group_weights(self, weights: FloatArray, offsets: IntArray) -> FloatArray:
        lowest, highest = (extreme.reduceat(weights, offsets[:-1]) for extreme in (np.minimum, np.maximum))
        varying = highest - lowest > 1e-12 * highest
        if varying.any():
            design = self.design
            raise _varying_weights(design.group_labels[varying], design.group_name, len(design.factors) > 1)
        return highest


def _varying_weights(labels: pd.Index, factor: Hashable, nested: bool = False) -> InputError:
    why = (
        f"A weight counts copies of an independent group, and with nested factors only those of the "
        f"outermost, {factor!r}, are independent. Give all the rows of each the same weight, or leave "
        f"{factor!r} out of the random terms."
        if nested
        else "A weight belongs to a whole group: give all its rows the same one."
    )
    return InputError(f"The weights vary within the groups {col.listing(labels)} of {factor!r}. {why}")


def _argument(
    role: str, value: object, table: col.Table, taken: Mapping[Hashable, col.Column]
) -> tuple[Hashable, pd.Series]:
    """Read an argument that is a column name or an array. An array goes by its own name, or else its role."""
    if isinstance(value, list | tuple) and len(value) == 1 != table.n_rows:
        value = value[0]
    if isinstance(value, str) and value.startswith("~") and not table.has(value):
        value = unquote(value[1:].strip())
    if isinstance(value, str) or (isinstance(value, int) and table.has(value)):
        if table.has(value) or value not in (visible := caller_variables()):
            return value, table.read(value)
        table.note_variable(str(value), visible[str(value)])
        return value, table.adopt(visible[str(value)], value)
    column = table.adopt(value, role)
    if isinstance(column, np.ndarray):
        raise InputError(f"{role} must be one column.")
    name = getattr(value, "name", None)
    if not (isinstance(name, str) and name):
        copied = (known for known in table.names if column.equals(table.read(known)))
        name = next(copied, role) if role == "group" and len(set(table.names)) == len(table.names) else role
    elif role != "group" and not (table.has(name) and column.equals(table.read(name))):
        name = role  # np.log(df.t) is still called "t".
    # It may borrow a name only from a column with the same content, or new data would be misread.
    while (name in taken or table.has(name)) and not column.equals(
        taken[name] if name in taken else table.read(name)
    ):
        name = f"{name}_"
    return name, column


def _check_grouping(
    table: col.Table,
    response: str,
    formulas: Mapping[str, str],
    expressions: Mapping[str, str],
    group: object,
) -> None:
    """Refuse several grouping factors given as one, and bar terms that the model has not taken out."""
    fixed, bars = find_bars(formulas.get("fixed", "1"))
    if bars:
        terms, named = join_bars(bars, group)
        if not isinstance(named, SeveralFactors):
            name = named if isinstance(named, str) else "g"
            raise InputError(
                f'This model takes no random terms in its formula. Write "{response} ~ {fixed}" with '
                f'group="{name}", or use lqmm or qmer for the effects ({terms} | {name}).'
            )
        group = named
    elif bars := bars_of_group(group, formulas.get("random", "1"), table) or []:
        group = SeveralFactors(tuple(bars))
    if isinstance(group, SeveralFactors):
        linear = [fixed, *(terms for key, terms in formulas.items() if key.startswith("fixed "))]
        linear += [text for key, text in expressions.items() if key.startswith("by")]
        raise group.error(response, linear, (text for text in expressions.values() if text not in linear))


def build_design(
    data: object,
    response: str,
    formulas: Mapping[str, str],
    *,
    expressions: Mapping[str, str] | None = None,
    arguments: Mapping[str, object] | None = None,
    group: object = None,
    factors: Sequence[tuple[str, ...]] = (),
    weights: object = None,
    subset: object = None,
    missing: str = "drop",
    row_weights: bool = False,
) -> Draft:
    """Clean the data and evaluate a model's terms.

    Parameters
    ----------
    response : str
        The left side of the formula.
    formulas : dict of str
        Right-hand sides of linear formulas. Keys that start with "random" are not needed at level 0.
    expressions : dict of str
        Single expressions, numeric or categorical, such as the covariate of a smooth.
    arguments : dict
        Numeric per-row arguments, such as an offset: a column name, an array, or None to leave it out.
        If "offset" is among the keys, the formula "fixed" may also hold ``offset()`` terms; the expression
        "offset" is the sum of them all.
    factors : sequence of tuple of str
        The columns of each grouping factor of a model that takes several.
    missing : {"drop", "na.omit", "raise"}
        With "na.omit", terms such as ``scale(x)`` also learn from the rows that are left out, as in R.
    row_weights : bool
        Whether weights may vary within a group; with a group they then become ``rows.weights``.
    """
    table, expressions, arguments = col.Table(data), expressions or {}, arguments or {}
    _check_grouping(table, response, formulas, expressions, group)
    written = " + ".join([response, *formulas.values(), *expressions.values()])
    with _quoting_advice(table, written):
        per_row = {"group": group, "weights": weights, **arguments}
        parsed = _parse(table, response, formulas, expressions, per_row, factors, subset)
    if table.n_rows is None:
        raise table.unknown(response)

    translator, roles, role_columns = parsed.translator, parsed.roles, parsed.role_columns
    chosen = np.ones(table.n_rows, bool) if subset is None else subset_mask(subset, table, caller_variables())
    weight_column: pd.Series | None = role_columns[roles["weights"]] if "weights" in roles else None
    names_blank = '""' in written or "''" in written
    keep, n_missing, notes = usable_rows(
        role_columns | translator.columns, chosen, weight_column, missing, not names_blank
    )
    notes += [*translator.notes, *dict.fromkeys(table.notes), *derived_notes(per_row, translator.only_in_dot)]
    notes += negation_notes(subset, table, keep)
    frame = {name: col.simplify(col.take(column, keep)) for name, column in translator.columns.items()}
    index = table.row_labels(keep)

    namespace, named = Namespace(translator.captured), dict(parsed.named)
    variables = {
        code: Variable(code, translator.label(code), translator.placeholders)
        for code in [parsed.response, *parsed.in_terms, *named.values()]
    }
    learning = Learning(translator.columns, keep, frame, namespace, not names_blank, missing == "na.omit")
    with _quoting_advice(table, written):
        fits = {code: learning.fit(own, parsed.numeric.get(code)) for code, own in variables.items()}
    variables = {code: fit.variable for code, fit in fits.items()}
    values = {code: fit.values for code, fit in fits.items()}
    contrasts = {code: fit.coding for code, fit in fits.items()}
    notes = with_difference(
        notes, [fit.variable.label for fit in fits.values() if fit.differs], n_missing > 0
    )
    notes += [note for fit in fits.values() for note in fit.notes]
    y = values[parsed.response]
    _check_response(y, variables[parsed.response].label)
    day_columns = data.day_columns if isinstance(data, ArrayTable) else ()
    notes += _number_notes(frame, list(variables.values()), day_columns)
    if "offset" in named and values[named["offset"]].ndim != 1:
        raise InputError("The offset must be one column.")
    row_weight_values = values[named.pop("weights")] if "weights" in roles else None
    if row_weight_values is not None and row_weight_values.min() < 0:
        raise InputError(f"The weights must not be negative, but the lowest is {row_weight_values.min():g}.")

    grouped_by = [roles["group"]] if "group" in roles else []
    grouping = dict.fromkeys([*(name for factor in factors for name in factor), *grouped_by])
    levels = {name: col.encode_levels(col.take(role_columns[name], keep)) for name in grouping}
    for name, (_, labels) in levels.items():
        what = f"Labels of the group {name!r}"
        notes += doubts.label_notes(labels, what) + doubts.coded_group_notes(labels, what)
    encoded = [encode_factor(factor, levels) for factor in dict.fromkeys(factors)]
    group_codes, labels = None, pd.Index([])
    if grouped_by:
        only, group_codes = encode_factor(grouped_by, levels)
        labels = only.labels
    if len(levels) == 1 and weight_column is not None and keep is not None and not row_weights:
        ((name, (_, own)),) = levels.items()
        _check_zero_weights(pd.Series(role_columns[name], name=name), own, weight_column, chosen)

    linear = {
        key: plan_columns(
            terms, variables, values, contrasts, len(index), len(labels) if key.startswith("random") else None
        )
        for key, terms in parsed.terms.items()
    }
    notes += [note for terms in parsed.terms.values() for note in margin_notes(terms, variables)]
    design = Design(
        frame,
        index,
        np.empty(0, np.int64),
        variables,
        parsed.response,
        linear,
        named,
        namespace,
        roles.get("group"),
        labels,
        roles.get("weights"),
        n_missing,
        tuple(notes),
        tuple(factor for factor, _ in encoded),
        day_columns,
    )
    evaluated = Values(
        len(index),
        {key: plan.build(values, len(index)) for key, plan in linear.items()},
        {key: values[code] for key, code in named.items()},
    )
    codes = {factor.name: codes for factor, codes in encoded}
    return Draft(design, evaluated, y, group_codes, row_weight_values, row_weights, codes)


@dataclass(frozen=True)
class _Parsed:
    """A model's formulas as code, and the columns of its per-row arguments by their role.

    `named` holds the code of each expression and argument, and `numeric` the role of code that must give
    numbers.
    """

    translator: Translator
    response: str
    terms: dict[str, Terms]
    named: dict[str, str]
    numeric: dict[str, str]
    roles: dict[str, Hashable]
    role_columns: dict[Hashable, col.Column]

    @property
    def in_terms(self) -> list[str]:
        return [code for formula in self.terms.values() for term in formula for code in term]


def _parse(
    table: col.Table,
    response: str,
    formulas: Mapping[str, str],
    expressions: Mapping[str, str],
    arguments: Mapping[str, object],
    factors: Sequence[tuple[str, ...]],
    subset: object,
) -> _Parsed:
    translator = Translator(table, caller_variables())
    response_code = translator.rewrite(response)
    formulas, offsets = dict(formulas), []
    if "offset" in arguments and "fixed" in formulas:
        formulas["fixed"], written = split_offsets(formulas["fixed"])
        offsets = [translator.rewrite(text) for text in written]
    roles: dict[str, Hashable] = {}
    role_columns: dict[Hashable, col.Column] = {}
    for role, value in arguments.items():
        if value is not None:
            roles[role], column = _argument(role, value, table, translator.columns | role_columns)
            role_columns[roles[role]] = column
    role_columns |= dict(_argument("group", name, table, {}) for factor in factors for name in factor)
    reserved = {*translator.columns, *role_columns}
    terms = {}
    for key, text in formulas.items():
        not_in_dot = chain(reserved, copied_columns(table, {**arguments, "subset": subset}))
        terms[key] = parse_terms(translator.rewrite(text, not_in_dot), text)
    if terms.get("random") == ():
        raise InputError(
            f"random={formulas['random']!r} leaves no random effect; for independent rows use lqm."
        )
    named = {key: translator.rewrite(text) for key, text in expressions.items()}
    for role in (role for role in roles if role != "group"):
        named[role] = translator.placeholder(roles[role], values=pd.Series(role_columns[roles[role]]).array)
    if offsets:
        offsets += [named["offset"]] if "offset" in named else []
        named["offset"] = offsets[0] if len(offsets) == 1 else " + ".join(f"({code})" for code in offsets)
    numeric = {response_code: "response"} | {named[role]: role for role in arguments if role in named}
    parsed = _Parsed(translator, response_code, terms, named, numeric, roles, role_columns)
    if response_code in (*parsed.in_terms, *offsets):
        raise InputError(
            f"The response {response!r} also stands among the terms; remove it from the right side."
        )
    return parsed


@contextmanager
def _quoting_advice(table: col.Table, text: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if advice := table.quoting_advice(text):
            raise InputError(f"{error}{advice}") from error.__cause__
        raise


def _number_notes(frame: Frame, variables: list[Variable], day_columns: tuple[str, ...]) -> list[Note]:
    """Look over the columns that are used as numbers, unless the formula itself sorts their values out."""
    notes = []
    for name, column in frame.items():
        users = [variable for variable in variables if name in variable.sources.values()]
        if name in day_columns:
            notes.append(Note(f"{name!r} holds dates or durations, and is counted in days; dates from 1970."))
        elif (
            column.ndim == 1
            and column.dtype.kind in "fiu"
            and any(variable.levels is None for variable in users)
            and not any(_RECODES.search(variable.code) for variable in users)
        ):
            values = np.asarray(column, float)
            notes += doubts.number_notes(values, name) if np.isfinite(values).all() else []
    return notes


def _check_zero_weights(groups: pd.Series, labels: pd.Index, weights: pd.Series, chosen: BoolArray) -> None:
    partly_zero = labels.isin(groups[chosen & (weights == 0).to_numpy(bool, na_value=False)])
    if partly_zero.any():
        raise _varying_weights(labels[partly_zero], groups.name)


def _check_response(y: FloatArray, label: str) -> None:
    if y.ndim != 1:
        raise InputError(f"The response {label!r} must be one column, but has {y.shape[1]}.")
    if y.min() == y.max():
        raise InputError(
            f"The response {label!r} is constant ({y[0]:g} in every row), so there is nothing to fit."
        )
