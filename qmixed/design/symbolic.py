"""A curve's code as a sympy expression. Imported only when a curve is used, since sympy is slow to load."""

import ast
import sys
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import sympy
from sympy.codegen.cfunctions import expm1, log1p

from qmixed.design.curve_functions import DEFINITIONS, OPERATORS, SYMPY_NAMES
from qmixed.exceptions import InputError

# sympy keeps whole numbers exact, however long that takes: 9^9^9 has 370 million digits.
_LARGEST_EXACT = 64
_LARGEST_FLOAT = sympy.Float(sys.float_info.max)


class choose(sympy.Function):
    """``choose(test, yes, no)`` is `yes` where `test` is negative.

    sympy's Piecewise would do, but one in the condition of another becomes logic that numpy cannot run.
    """

    @classmethod
    def eval(cls, test: sympy.Expr, yes: sympy.Expr, no: sympy.Expr) -> sympy.Expr | None:
        if test.is_Number:
            return yes if test.is_negative else no
        return yes if yes == no else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        test, yes, no = self.args
        return choose(test, yes.diff(symbol), no.diff(symbol))


def _inexact(value: sympy.Expr) -> sympy.Expr:
    return sympy.Float(value, 17) if value.is_Rational and abs(value) > _LARGEST_EXACT else value


_PRIMITIVES = {
    **{name: getattr(sympy, name) for name in (*SYMPY_NAMES, "log", "erfc", "pi")},
    "log1p": log1p,
    "expm1": expm1,
    "gamma": lambda x: sympy.gamma(_inexact(x)),
    "lgamma": lambda x: sympy.loggamma(_inexact(x)),
    "ifelse": lambda test, yes, no: choose(-(test**2), yes, no),
}


def _choice(
    test: ast.Compare, yes: sympy.Expr, no: sympy.Expr, names: Mapping[str, sympy.Expr]
) -> sympy.Expr:
    excess = _translate(test.left, names) - _translate(test.comparators[0], names)
    match test.ops[0]:
        case ast.Lt():
            return choose(excess, yes, no)
        case ast.Gt():
            return choose(-excess, yes, no)
        case ast.LtE():
            return choose(-excess, no, yes)
    return choose(excess, no, yes)


def _translate(node: ast.expr, names: Mapping[str, sympy.Expr]) -> sympy.Expr:
    """Translate code node by node; sympify would take columns named E, I or S for its own objects."""
    match node:
        case ast.Constant(value=int() | float() as value):
            whole = abs(value) < 1e15 and value == int(value)
            result = sympy.Integer(int(value)) if whole else sympy.Float(repr(value), 17)
        case ast.Name(id=name):
            return names[name] if name in names else _PRIMITIVES[name]
        case ast.UnaryOp():
            result = OPERATORS[type(node.op)](_translate(node.operand, names))
        case ast.BinOp(op=ast.Pow()):
            result = _translate(node.left, names) ** _inexact(_translate(node.right, names))
        case ast.BinOp():
            result = OPERATORS[type(node.op)](_translate(node.left, names), _translate(node.right, names))
        case ast.Compare():
            result = _choice(node, sympy.S.One, sympy.S.Zero, names)
        case ast.Call(func=ast.Name(id="ifelse"), args=[ast.Compare() as test, yes, no]):
            result = _choice(test, _translate(yes, names), _translate(no, names), names)
        case ast.Call(func=ast.Name(id=name)) if name in DEFINITIONS:
            formals, body = DEFINITIONS[name]
            arguments = [_translate(argument, names) for argument in node.args]
            result = _translate(
                ast.parse(body, mode="eval").body, dict(zip(formals.split(), arguments, strict=True))
            )
        case ast.Call():
            result = _translate(node.func, names)(*(_translate(argument, names) for argument in node.args))
        case _:
            raise InputError(f"A curve cannot hold {ast.unparse(node)!r}.")
    factor = result.as_coeff_Mul()[0]
    if factor is not sympy.nan and max(abs(factor), getattr(factor, "q", 1)) > _LARGEST_FLOAT:
        raise InputError("The curve holds a number that is too large for floating point, as 9^9^9 is.")
    return result


def to_symbolic(
    code: str, n_parameters: int, n_covariates: int, n_calls: int
) -> tuple[sympy.Expr, list[sympy.Symbol], Callable]:
    """Return the expression, its parameters, and what turns expressions into functions of its arguments."""
    parameters = [sympy.Symbol(f"p{k}") for k in range(n_parameters)]
    symbols = parameters + [sympy.Symbol(f"c{k}") for k in range(n_covariates)]
    calls = [sympy.Function(f"f{k}") for k in range(n_calls)]
    expression = _translate(ast.parse(code, mode="eval").body, {str(item): item for item in symbols + calls})
    if expression.has(sympy.zoo, sympy.nan, sympy.I):
        raise InputError(
            "The curve is not finite anywhere: it divides by zero, or takes a log or root of a negative."
        )
    own = {"choose": lambda test, yes, no: np.asarray(np.where(test < 0, yes, no), float)}
    special = ["scipy"] * expression.has(sympy.erfc, sympy.gamma, sympy.loggamma)
    arguments = symbols + [sympy.Symbol(str(call)) for call in calls]
    options = {"modules": [own, *special, "numpy"], "cse": True, "docstring_limit": 0}
    return expression, parameters, partial(sympy.lambdify, arguments, **options)
