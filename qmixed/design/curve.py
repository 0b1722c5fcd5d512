"""A curve kept as text, and compiled with its exact derivatives on first use."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from qmixed.design.namespace import Namespace
from qmixed.design.self_start import SELF_STARTING
from qmixed.exceptions import InputError
from qmixed.records import FloatArray, saveable
from qmixed.solvers.nonlinear.mixed_curve import Program, RowFunction

if TYPE_CHECKING:
    from sympy import Expr

#: The operators that a curve may use.
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.USub: operator.neg, ast.UAdd: operator.pos,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip

_SYMPY_NAMES = ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "gamma")
_DEFINITIONS = {
    "I": ("x", "x"),
    "log2": ("x", "log(x) / log(2)"),
    "log10": ("x", "log(x) / log(10)"),
    "abs": ("x", "ifelse(x < 0, -x, x)"),
    "pmin": ("x y", "ifelse(x < y, x, y)"),
    "pmax": ("x y", "ifelse(x > y, x, y)"),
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
    **dict.fromkeys((*_SYMPY_NAMES, "erfc", "log1p", "expm1", "lgamma"), (1,)),
    **{name: (len(arguments.split()),) for name, (arguments, _) in _DEFINITIONS.items()},
    "log": (1, 2),
    "ifelse": (3,),
}


@cache
def _primitives() -> dict[str, Any]:
    import sympy
    from sympy.codegen.cfunctions import expm1, log1p

    return {
        **{name: getattr(sympy, name) for name in (*_SYMPY_NAMES, "log", "erfc", "pi")},
        "log1p": log1p,
        "expm1": expm1,
        "lgamma": sympy.loggamma,
        "ifelse": lambda test, yes, no: sympy.Piecewise((no, sympy.Eq(test, 0)), (yes, True)),
    }


def _to_sympy(node: ast.expr, names: Mapping[str, Any]) -> Any:
    """Translate code node by node; sympify would take columns named E, I or S for its own objects."""
    import sympy

    match node:
        case ast.Constant(value=int() | float() as value):
            whole = abs(value) < 1e15 and value == int(value)
            return sympy.Integer(int(value)) if whole else sympy.Float(repr(value), 17)
        case ast.Name(id=name):
            return names[name] if name in names else _primitives()[name]
        case ast.UnaryOp():
            return OPERATORS[type(node.op)](_to_sympy(node.operand, names))
        case ast.BinOp():
            return OPERATORS[type(node.op)](_to_sympy(node.left, names), _to_sympy(node.right, names))
        case ast.Compare():
            return sympy.Piecewise((1, _comparison(node, names)), (0, True))
        case ast.Call(func=ast.Name(id="ifelse"), args=[ast.Compare() as test, yes, no]):
            return sympy.Piecewise(
                (_to_sympy(yes, names), _comparison(test, names)), (_to_sympy(no, names), True)
            )
        case ast.Call(func=ast.Name(id=name)):
            arguments = [_to_sympy(argument, names) for argument in node.args]
            if name not in _DEFINITIONS:
                return _to_sympy(node.func, names)(*arguments)
            formals, body = _DEFINITIONS[name]
            return _to_sympy(
                ast.parse(body, mode="eval").body, dict(zip(formals.split(), arguments, strict=True))
            )
    raise InputError(f"A curve cannot hold {ast.unparse(node)!r}.")


def _comparison(node: ast.Compare, names: Mapping[str, Any]) -> Any:
    return OPERATORS[type(node.ops[0])](_to_sympy(node.left, names), _to_sympy(node.comparators[0], names))


def _symbolic(
    code: str, n_parameters: int, n_covariates: int, n_calls: int
) -> tuple[Expr, list[Expr], Callable]:
    """Return the expression, its parameters, and what turns expressions into functions of its arguments."""
    import sympy

    symbols = [sympy.Symbol(f"p{k}") for k in range(n_parameters)] + [
        sympy.Symbol(f"c{k}") for k in range(n_covariates)
    ]
    calls = [sympy.Function(f"f{k}") for k in range(n_calls)]
    expression = _to_sympy(ast.parse(code, mode="eval").body, {str(item): item for item in symbols + calls})
    if expression.has(sympy.zoo, sympy.nan, sympy.I):
        raise InputError(
            "The curve is not finite anywhere: it divides by zero, or takes a log or root of a negative."
        )
    special = expression.has(sympy.erfc, sympy.gamma, sympy.loggamma)
    options = {"modules": ["scipy", "numpy"] if special else [{}, "numpy"], "cse": True, "docstring_limit": 0}
    arguments = symbols + [sympy.Symbol(str(call)) for call in calls]
    return expression, symbols[:n_parameters], partial(sympy.lambdify, arguments, **options)


@lru_cache(maxsize=128)
def _compile(code: str, n_parameters: int, n_covariates: int, n_calls: int) -> tuple[Any, Any]:
    """Return the value as a function of parameters, covariates and calls; without calls, the gradient too."""
    expression, parameters, to_function = _symbolic(code, n_parameters, n_covariates, n_calls)
    gradient = None if n_calls else to_function([expression.diff(parameter) for parameter in parameters])
    return to_function(expression), gradient


@lru_cache(maxsize=128)
def _program(
    code: str, n_parameters: int, n_covariates: int, random_owners: tuple[int, ...]
) -> Program | None:
    from qmixed.design.curve_program import translate

    expression, parameters, to_function = _symbolic(code, n_parameters, n_covariates, 0)
    return translate(expression, parameters, random_owners, to_function)


@saveable
class ExpressionCurve:
    """A function of parameters and covariates; see `qmixed.solvers.nonlinear.mixed_curve.Curve`.

    Attributes
    ----------
    code : str
        Arithmetic in the parameters ``p0, p1, ...``, the covariates ``c0, ...`` and the calls ``f0, ...``.
    parameters : list of str
    covariates : list of str
        Keys of ``Rows.covariates``.
    calls : list of (str, list of str)
        The name in `functions` of each of the caller's functions, and the keywords of its last arguments.
        With any, the derivatives are central differences.
    """

    code: str
    parameters: list[str]
    covariates: list[str]
    calls: list[tuple[str, list[str]]]
    functions: Namespace | None
    probe: tuple[list[FloatArray], dict[str, FloatArray], FloatArray] | None

    def __init__(
        self,
        code: str,
        parameters: Sequence[str],
        covariates: Sequence[str],
        calls: Sequence[tuple[str, list[str]]] = (),
        functions: Namespace | None = None,
    ) -> None:
        self.code = code
        self.parameters = list(parameters)
        self.covariates = list(covariates)
        self.calls = list(calls)
        self.functions = functions
        self.probe = None

    def remember(self, parameters: list[FloatArray], columns: dict[str, Any]) -> None:
        """Keep a few values, by which a loaded fit can tell that the caller's functions are the same."""
        if self.calls:
            self.probe = parameters, columns, self.value(parameters, columns)

    def restore_functions(self) -> None:
        """After loading, find the caller's functions again; only the caller's own thread can."""
        if self.functions is None or all(name in self.functions.values for name, _ in self.calls):
            return
        lost = {name for name, _ in self.calls} - set(self.functions.values)
        self.functions.values |= {name: self.functions.resolve(name) for name in lost}
        if self.probe and not np.allclose(
            self.value(*self.probe[:2]), self.probe[2], 1e-8, 0, equal_nan=True
        ):
            for name in lost:
                del self.functions.values[name]
            raise InputError(
                f"Your {', '.join(map(repr, lost))} no longer gives the values that it gave in the fit. "
                "Restore it, or fit again."
            )

    def _compiled(self) -> tuple[Any, Any]:
        return _compile(self.code, len(self.parameters), len(self.covariates), len(self.calls))

    def program(self, random_owners: tuple[int, ...]) -> Program | None:
        """Return the kernel's program for random effects on these parameters, if it can run the curve."""
        sizes = len(self.parameters), len(self.covariates)
        return None if self.calls else _program(self.code, *sizes, random_owners)

    @np.errstate(all="ignore")
    def apply(
        self, function: RowFunction, parameters: Sequence[FloatArray], columns: Mapping[str, FloatArray]
    ) -> list[FloatArray]:
        """Call `function` with the parameters and the covariates."""
        return function(*parameters, *(columns[name] for name in self.covariates))

    def _flattening(self, name: str, keywords: list[str]) -> Callable[..., FloatArray]:
        """Wrap the caller's function, which is then only ever given vectors of one length."""
        assert self.functions is not None
        function = self.functions.resolve(name)

        def call(*arguments: Any) -> FloatArray:
            shape = np.broadcast_shapes(*map(np.shape, arguments))
            flat = [
                np.broadcast_to(value, shape).flatten() if np.ndim(value) else value for value in arguments
            ]
            n_plain = len(flat) - len(keywords)
            try:
                result = function(*flat[:n_plain], **dict(zip(keywords, flat[n_plain:], strict=True)))
                return np.asarray(result, float).reshape(shape)
            except ArithmeticError:
                return np.full(shape, np.nan)
            except Exception as error:
                raise InputError(
                    f"Your function {name!r} failed ({type(error).__name__}: {error}). It must take "
                    "arrays of one length and return one such array."
                ) from error

        return call

    @np.errstate(all="ignore")
    def value(self, parameters: Sequence[FloatArray], columns: Mapping[str, Any]) -> FloatArray:
        """Return the curve, broadcast over its arguments."""
        arguments = [*parameters, *(columns[name] for name in self.covariates)]
        result = self._compiled()[0](*arguments, *(self._flattening(*call) for call in self.calls))
        shape = np.broadcast(*arguments).shape
        return result if np.shape(result) == shape else np.broadcast_to(result, shape).astype(float)

    @np.errstate(all="ignore")
    def gradient(self, parameters: Sequence[FloatArray], columns: Mapping[str, Any]) -> FloatArray:
        """Return the derivatives in the parameters, stacked along a new first axis."""
        arguments = [*parameters, *(columns[name] for name in self.covariates)]
        gradient = np.empty((len(parameters), *np.broadcast(*arguments).shape))
        exact = self._compiled()[1]
        for position, derivative in enumerate(exact(*arguments) if exact else [np.nan] * len(parameters)):
            gradient[position] = derivative
        if not np.isfinite(gradient.sum()):
            # A formula can give inf / inf or 0 * log(0) where the derivative itself is plain.
            for position, derivative in enumerate(gradient):
                if (lost := ~np.isfinite(derivative)).any():
                    derivative[lost] = self._difference(parameters, columns, position)[lost]
        return gradient

    def _difference(
        self, parameters: Sequence[FloatArray], columns: Mapping[str, Any], position: int
    ) -> FloatArray:
        def shifted(step: float) -> FloatArray:
            return self.value(
                [*parameters[:position], parameters[position] + step, *parameters[position + 1 :]], columns
            )

        step = 6e-6 * (float(np.abs(parameters[position]).mean()) or 1.0)
        for _ in range(4):
            above, below = shifted(step), shifted(-step)
            slope = (above - below) / (2 * step)
            # A parameter that is passing through zero needs a longer step than its size suggests.
            if np.any(np.abs(above - below) > 1e-8 * np.abs(above)) or step > 1e-6:
                break
            step *= 1e3
        if not np.isfinite(slope).all():
            centre = shifted(0.0)
            for one_sided in ((above - centre) / step, (centre - below) / step, 0.0):
                slope = np.where(np.isfinite(slope), slope, one_sided)
        return slope
