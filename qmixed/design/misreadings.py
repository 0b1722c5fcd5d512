"""Expressions that Python would evaluate without complaint, but not as R does."""

import ast
from collections.abc import Container, Mapping
from functools import reduce

import numpy as np

from qmixed.design.remarks import remark
from qmixed.exceptions import InputError

_INSTEAD = {"maximum": "pmax(a, b, c)", "fmax": "pmax(a, b, c)", "minimum": "pmin(a, b, c)",
            "fmin": "pmin(a, b, c)", "log": "log(x, base)"}  # fmt: skip


def check_arguments(function: object, name: str, count: int) -> None:
    """Refuse an argument that numpy would take as the place for its result, and so ignore."""
    if isinstance(function, np.ufunc) and count > function.nin:
        instead = _INSTEAD.get(function.__name__)
        raise InputError(
            f"{name}() takes {function.nin} argument(s), not {count}. "
            + (f"Write {instead}." if instead else "Leave out the others.")
        )


def check_expression(code: str, columns: Container[str], functions: Mapping[str, object]) -> None:
    """Refuse surplus arguments, and remark on positions, which R counts from 1."""
    try:
        tree = ast.parse(code)
    except SyntaxError as error:
        if ":" in code:
            raise InputError(f"{error.msg}. R's 1:4 is written seq(1, 4), and m[, 1] is m[:, 0].") from None
        raise
    for node in ast.walk(tree):
        match node:
            case ast.Call():
                head, *attributes = (name := ast.unparse(node.func)).split(".")
                found = reduce(
                    lambda owner, part: getattr(owner, part, None), attributes, functions.get(head)
                )
                check_arguments(found, name, len(node.args))
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int() as place)):
                if name in columns and place > 0:
                    _remark_on_position(place, f"x.iloc[{place - 1}] for R's, or x.iloc[{place}] for this")
            case ast.Subscript(
                value=ast.Call(func=ast.Name(id=name)), slice=ast.Constant(value=int() as place)
            ):
                if name in ("quantile", "range", "seq") and place > 0:
                    _remark_on_position(place, "the one value that you mean, such as quantile(x, 0.25)")


def _remark_on_position(place: int, remedy: str) -> None:
    remark(f"counts from 0, so [{place}] is what R calls [{place + 1}]. Write {remedy}.")
