"""The arguments of a nonlinear model: a linear formula per parameter, or arrays and a function."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from qmixed.design.columns import Table, is_vector
from qmixed.design.one_factor import split_random
from qmixed.design.tokens import quote, split_at, unquote
from qmixed.exceptions import InputError


def read_parameter_formulas(given: Any, argument: str, group: Any = None) -> tuple[dict[str, str], Any]:
    """Return the terms of each parameter in formulas such as ``"xmid + scal ~ Year"``, and the group.

    Only `argument` "random" may name the group, after a bar.
    """
    terms: dict[str, str] = {}
    for formula in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        sides = split_at(formula, "~") if isinstance(formula, str) else []
        if len(sides) != 2 or not all(sides):
            raise InputError(
                f'{argument} must be a formula with parameters on its left, such as "Asym + xmid ~ 1", '
                f"or a list of them, not {formula!r}."
            )
        right = sides[1]
        if argument == "random":
            right, group = split_random(right, group)
        for name in map(unquote, split_at(sides[0], "+")):
            if name in terms:
                raise InputError(f"{argument} gives the parameter {name!r} two formulas; keep one.")
            terms[name] = right
    return terms, group


def table_and_formula(
    endog: Any, exog: Any, curve: str | Callable[..., Any]
) -> tuple[dict[Hashable, Any], str, dict[str, Any]]:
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


def _columns(exog: Any) -> dict[Hashable, Any]:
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
