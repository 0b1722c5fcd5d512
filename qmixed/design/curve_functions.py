"""The operators and functions that a curve may use."""

import ast
import operator
from collections.abc import Callable

from qmixed.design.self_start import SELF_STARTING

OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip

SYMPY_NAMES = ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "gamma")
#: Functions by their arguments and their body.
DEFINITIONS = {
    "I": ("x", "x"),
    "offset": ("x", "x"),
    "log2": ("x", "log(x) / log(2)"),
    "log10": ("x", "log(x) / log(10)"),
    "abs": ("x", "ifelse(x < 0, -x, x)"),
    "pmin": ("x y", "ifelse(x < y, x, y)"),
    "pmax": ("x y", "ifelse(x > y, x, y)"),
    "clip": ("x low high", "pmin(pmax(x, low), high)"),
    "power": ("x y", "x ** y"),
    "plogis": ("x", "1 / (1 + exp(-x))"),
    "pnorm": ("x", "erfc(-x / sqrt(2)) / 2"),
    "dnorm": ("x", "exp(-x ** 2 / 2) / sqrt(2 * pi)"),
    **{
        name: (" ".join(shape.inputs + shape.parameters), shape.text) for name, shape in SELF_STARTING.items()
    },
}
#: The functions that have exact derivatives, and the numbers of arguments that each takes.
ARITIES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys((*SYMPY_NAMES, "erfc", "log1p", "expm1", "lgamma"), (1,)),
    **{name: (len(arguments.split()),) for name, (arguments, _) in DEFINITIONS.items()},
    "log": (1, 2),
    "ifelse": (3,),
}
