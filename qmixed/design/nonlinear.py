"""The arguments of a nonlinear model: a linear formula per parameter, or arrays and a function."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qmixed.design.bars import BARS
from qmixed.design.columns import Table, is_vector
from qmixed.design.one_factor import SeveralFactors, bars_of_random, join_bars, split_random
from qmixed.design.tokens import join_summands, quote, split_at, summands, unbracket, unquote
from qmixed.exceptions import InputError


def read_parameter_formulas(
    given: object, argument: str, group: object = None
) -> tuple[dict[str, str], object]:
    """Return the terms of each parameter in formulas such as ``"xmid + scal ~ Year"``, and the group.

    Only `argument` "random" may name the group, after a bar.
    """
    terms: dict[str, str] = {}
    bars, argued = list[str](), group
    if argument == "random" and isinstance(given, Mapping):  # nlme's list: each group lies in those before.
        names = [quote(str(name)) for name in given]
        given = [f"{part} | {':'.join(names[: level + 1])}" for level, part in enumerate(given.values())]
    for formula in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        sides = split_at(formula, "~") if isinstance(formula, str) else []
        if len(sides) != 2 or not all(sides):
            raise InputError(
                f'{argument} must be a formula with parameters on its left, such as "Asym + xmid ~ 1", '
                f"or a list of them, not {formula!r}."
            )
        right = sides[1]
        if argument == "random":
            bars += bars_of_random(right) or ()
            right, group = split_random(right, group)
            if isinstance(group, SeveralFactors):
                group = join_bars(list(dict.fromkeys(bars)), argued)[1]
        for name in map(unquote, split_at(sides[0], "+")):
            if name in terms and not isinstance(group, SeveralFactors):
                raise InputError(f"{argument} gives the parameter {name!r} two formulas; keep one.")
            terms[name] = right
    return terms, group


def take_out_bars(curve: str, group: object) -> tuple[str, object]:
    """Find lme4's terms in a curve, which takes none; in ``(x < 1) | (x > 2)`` the bar is a logical or."""
    if "|" not in curve:
        return curve, group
    parts = [(sign, part, split_at(unbracket(part), *BARS)) for sign, part in summands(curve)]
    bars = [
        unbracket(part)
        for _, part, sides in parts
        if len(sides) > 1 and split_at(sides[0], "+")[0] in ("0", "1")
    ]
    if not bars:
        return curve, group
    group = join_bars(bars, group)[1]
    if not isinstance(group, SeveralFactors):
        raise InputError(
            'The random effects of a curve belong to its parameters: write random="Asym ~ 1" and group=, '
            f"and leave ({bars[0]}) out of the formula."
        )
    return join_summands([(sign, part) for sign, part, _ in parts if unbracket(part) not in bars]), group


def table_and_formula(
    endog: object, exog: object, curve: str | Callable
) -> tuple[dict[Hashable, object], str, dict[str, Callable]]:
    """Rewrite arrays and a curve as a table, a formula, and the function that it calls by name.

    The arguments of a function that are not columns of `exog` are its parameters. If none is a column, the
    first ones are given the columns in order. In text, unnamed columns are ``x``, or ``x1``, ``x2``, ...
    """
    table = _columns(exog)
    functions = {}
    if not isinstance(curve, str):
        try:
            signature = inspect.signature(curve).parameters.values()
        except (TypeError, ValueError):
            raise InputError(
                f"curve must be an expression or a function with named arguments, not {curve!r}."
            ) from None
        named = [part for part in signature if part.kind not in (part.VAR_POSITIONAL, part.VAR_KEYWORD)]
        needed = [part for part in named if part.default is part.empty or part.name in table]
        if not any(part.name in table for part in needed) or isinstance(exog, np.ndarray | list | tuple):
            if len(needed) <= len(table):
                raise InputError(
                    f"curve must take the {len(table)} column(s) of exog and then each parameter by its "
                    "name, as in def logistic(x, Asym, xmid, scal)."
                )
            table = {part.name: column for part, column in zip(needed, table.values(), strict=False)}
        name = getattr(curve, "__name__", "")
        name = name if name.isidentifier() else "curve"
        by_position = [part.kind != part.KEYWORD_ONLY and part.default is part.empty for part in needed]
        arguments = [
            p.name if plain else f"{p.name}={p.name}" for p, plain in zip(needed, by_position, strict=True)
        ]
        functions, curve = {name: curve}, f"{name}({', '.join(arguments)})"
    response = getattr(endog, "name", None)
    response = response if isinstance(response, str) else "y"
    while response in table:
        response += "_"
    return {response: endog, **table}, f"{quote(response)} ~ {curve}", functions


def _columns(exog: Any) -> dict[Hashable, object]:
    if isinstance(exog, pd.Series):
        return {exog.name if isinstance(exog.name, str) else "x": exog}
    if isinstance(exog, pd.DataFrame):
        return {
            name if isinstance(name, str) else f"x{k}": part for k, (name, part) in enumerate(exog.items(), 1)
        }
    if isinstance(exog, Mapping) or hasattr(exog, "columns") or not is_vector(exog):
        table = Table(exog, "exog")
        return {name: exog[name] for name in table.names}
    matrix = np.asarray(exog)
    columns = [matrix] if matrix.ndim == 1 else list(matrix.T)
    return (
        {"x": columns[0]} if len(columns) == 1 else {f"x{k}": column for k, column in enumerate(columns, 1)}
    )
