"""Giving the operators in a formula's expressions the meaning that they have in R."""

import ast
import operator
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qmixed.design.categorical import Factor, as_text
from qmixed.design.dates import as_dates, to_days
from qmixed.design.remarks import remark

Operand: TypeAlias = pd.Series | NDArray | float

#: The functions whose first argument may be dates, which they take as days.
_TAKE_DATES = ("scale", "poly", "center", "standardize", "bs", "cr", "cc", "ns", "as_numeric")
_METHODS = ("add", "radd", "sub", "rsub", "mul", "rmul", "diff")
_EQUALITY = {ast.Eq: "_qm_equal", ast.NotEq: "_qm_unequal"}
_LOGICAL = {ast.BitAnd: "_qm_and", ast.BitOr: "_qm_or"}


def _kind(values: Operand) -> str:
    return getattr(getattr(values, "dtype", None), "kind", "")


def _number(values: Operand) -> Operand:
    """Booleans as 0 and 1, since numpy adds them by a logical or; unsigned integers so that none wraps."""
    target = {"b": np.int64, "u": np.float64}.get(_kind(values))
    return values if target is None or isinstance(values, float) else values.astype(target)


def _days(values: Operand) -> Operand:
    column = pd.Series(values) if np.ndim(values) == 1 and _kind(values) in "MmO" else None
    dates = None if column is None else as_dates(column)
    return _number(values) if dates is None else to_days(dates)


def _power(base: Operand, exponent: Operand) -> Operand:
    """``**`` in floating point, since integers overflow silently and refuse negative powers."""
    result = (base * 1.0) ** exponent  # This also refuses 9^9^9 at once.
    return base**exponent if isinstance(base, int) and isinstance(exponent, int) else result


def _logical(combine: Callable[[Operand, Operand], Operand]) -> Callable[[Operand, Operand], Operand]:
    def apply(left: Operand, right: Operand) -> Operand:
        kinds = {_kind(left), _kind(right)}
        if isinstance(left, Integral) or isinstance(right, Integral) or not kinds <= set("bif"):
            return combine(left, right)  # A mask of bits, as in flags & 4.
        result = combine(left != 0, right != 0)
        return result if "b" in kinds else _number(result)

    return apply


def _not(values: Operand) -> Operand:
    return values == 0 if _kind(values) in ("i", "u", "f") else np.logical_not(values)


def _compared(values: Operand) -> Operand:
    if _kind(values) == "f" and np.ndim(values) and np.isnan(values).any():
        remark(
            "compares values that are undefined (NaN), as from 0 / 0, and counts them as neither equal, "
            "above nor below. R leaves such rows out; do that with subset=.",
            on_new_rows=True,
        )
    return values


def _equal(left: Operand | Factor, right: Operand | Factor) -> Operand:
    """``==``, which in R compares a number with text as text, where pandas finds them always unequal."""
    sides = [pd.Series(side.values) if isinstance(side, Factor) else side for side in (left, right)]
    same = sides[0] == sides[1]
    for column, value in (sides, sides[::-1]):
        if np.ndim(column) == 1 and isinstance(value, str | Real) and _kind(column) in ("f", "i", "b", "O"):
            if _kind(column) != "O" and not isinstance(value, str):
                break
            codes, levels = pd.factorize(column)
            alike = [as_text(level) == as_text(value) for level in levels.tolist()]
            same = same | np.array([*alike, False])[codes]
    return same


OPERATIONS: dict[str, object] = {
    "_qm_compared": _compared,
    "_qm_equal": _equal,
    "_qm_unequal": lambda left, right: np.logical_not(_equal(left, right)),
    "_qm_number": _number,
    "_qm_days": _days,
    "_qm_power": _power,
    "_qm_and": _logical(operator.and_),
    "_qm_or": _logical(operator.or_),
    "_qm_not": _not,
}


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class PythonOperators(ast.NodeTransformer):
    """Guards only powers and the precedence of ``&`` and ``|``, as fits saved in format 1 need."""

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        for side in (node.left, *node.comparators):
            if isinstance(side, ast.BinOp) and type(side.op) in _LOGICAL:
                raise ValueError("& and | bind before comparisons; write (a > 1) & (b > 1)")
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        return _call("_qm_power", node.left, node.right) if isinstance(node.op, ast.Pow) else node


class ROperators(PythonOperators):
    """Also makes booleans numbers in arithmetic, numbers booleans in logic, and dates days in transforms.

    The arguments of the functions named in `theirs`, the caller's own, are left as they are.
    """

    def __init__(self, theirs: Mapping[str, object]) -> None:
        self._theirs = theirs

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        super().visit_Compare(node)
        if len(node.ops) > 1 or ast.dump(node.left) == ast.dump(node.comparators[0]):  # x != x asks for NaN.
            return node
        left, right = (_call("_qm_compared", side) for side in (node.left, *node.comparators))
        name = _EQUALITY.get(type(node.ops[0]))
        return _call(name, left, right) if name else ast.Compare(left, node.ops, [right])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if type(node.op) in _LOGICAL:
            return _call(_LOGICAL[type(node.op)], self.visit(node.left), self.visit(node.right))
        node.left, node.right = _call("_qm_number", node.left), _call("_qm_number", node.right)
        return super().visit_BinOp(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            return _call("_qm_not", node.operand)
        return (
            node if isinstance(node.op, ast.Not) else ast.UnaryOp(node.op, _call("_qm_number", node.operand))
        )

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        library, _, name = ast.unparse(node.func).rpartition(".")
        function = self._theirs.get(name, getattr(np, name, None)) if library in ("", "np", "numpy") else None
        own = self._theirs.get(name) if not library else None
        if (
            name in _TAKE_DATES
            and not library
            and (own is None or hasattr(own, "__patsy_stateful_transform__"))
        ):
            node.args[:1] = [_call("_qm_days", argument) for argument in node.args[:1]]
            for keyword in (keyword for keyword in node.keywords if keyword.arg == "x"):
                keyword.value = _call("_qm_days", keyword.value)
        elif isinstance(node.func, ast.Attribute) and name in _METHODS and library not in ("np", "numpy"):
            node.func.value = _call("_qm_number", node.func.value)
        elif isinstance(function, np.ufunc) and {"d->d", "dd->d"} & set(function.types):
            # numpy would take the exponential of a boolean in half precision.
            node.args = [_call("_qm_number", argument) for argument in node.args]
        return node
