"""Reading the right side of a nonlinear formula into a curve and the covariates that it needs."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from numbers import Real

import numpy as np

from qmixed.design.arithmetic import SUMMARIES
from qmixed.design.columns import Table, is_vector
from qmixed.design.curve import ExpressionCurve
from qmixed.design.curve_functions import ARITIES, OPERATORS
from qmixed.design.functions import FUNCTIONS
from qmixed.design.misreadings import check_arguments
from qmixed.design.namespace import Namespace
from qmixed.design.self_start import SELF_STARTING
from qmixed.design.tokens import Token, refuse_r_operator, tokenize, unquote
from qmixed.exceptions import InputError, suggestion
from qmixed.records import Note

_STAND_IN = re.compile(r"_n(\d+)_")
_SYNTAX_WORDS = {"and", "or", "not", "if", "else", "True", "False"}
_CONSTANTS = ("pi", "np.pi", "TRUE", "FALSE")
_LIBRARIES = ("np", "numpy", "math")
_SYNONYMS = {
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "where": "ifelse", "minimum": "pmin",
    "maximum": "pmax", "expit": "plogis", "gammaln": "lgamma", "pow": "power",
}  # fmt: skip


@dataclass(frozen=True)
class ReadCurve:
    """A curve, with the text of each of its `covariates` by key.

    If the whole curve is a self-starting one, `self_starting` has its name, the parameters in R's order, and
    its last input as a curve of the same arguments.
    """

    curve: ExpressionCurve
    covariates: dict[str, str]
    self_starting: tuple[str, list[str], ExpressionCurve] | None
    notes: tuple[Note, ...]


class Expression:
    """The parsed text. Every name is replaced by a stand-in, so it may be ``age.c``, ``lambda`` or ``E``."""

    def __init__(
        self, text: str, table: Table, visible: Mapping[str, object], own: Mapping[str, object]
    ) -> None:
        self.text, self._table, self._visible, self._own = text, table, visible, own
        self._spellings: list[str] = []
        code = "".join(map(self._stand_in, tokenize(text)))
        try:
            self._tree = ast.parse(code.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            reason = f"{getattr(error, 'msg', error)}.{table.quoting_advice(text)}"
            raise InputError(f"The curve {text!r} cannot be read: {reason}") from None
        self.names = self._names(self._tree)

    def _stand_in(self, token: Token) -> str:
        if token.kind not in ("name", "quoted") or token.text in _SYNTAX_WORDS:
            refuse_r_operator(token.text, self.text)
            return "**" if token.text == "^" else " " if token.kind == "space" else token.text
        self._spellings.append(token.text)
        return f"_n{len(self._spellings) - 1}_"

    def _restore(self, code: str) -> str:
        return _STAND_IN.sub(lambda match: self._spellings[int(match[1])], code)

    def _name(self, node: ast.AST) -> str | None:
        return unquote(self._restore(node.id)) if isinstance(node, ast.Name) else None

    def _names(self, tree: ast.AST) -> list[str]:
        """List the names that are not called, in the order written."""
        called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called]
        return list(
            dict.fromkeys(str(self._name(node)) for node in sorted(nodes, key=lambda node: node.col_offset))
        )

    def _is_data(self, name: str) -> bool:
        head = name.partition(".")[0]
        outside = self._visible.get(head)
        in_scope = (is_vector(outside) and not self._table.names) or (head != name and outside is not None)
        return self._table.has(name) or self._table.has(head) or in_scope or name in _CONSTANTS

    def implied_parameters(self, guess: bool) -> list[str]:
        """List what self-starting curves take as parameters and, if `guess`, all else that is not data."""
        found, inputs = [], []
        for node in ast.walk(self._tree):
            if isinstance(node, ast.Call) and (shape := SELF_STARTING.get(self._known(node) or "")):
                found += [self._name(argument) for argument in node.args[len(shape.inputs) :]]
                inputs += [
                    name for argument in node.args[: len(shape.inputs)] for name in self._names(argument)
                ]
        found += [name for name in self.names if guess and name not in inputs]
        return [name for name in self.names if name in found and not self._is_data(name)]

    def _known(self, call: ast.Call) -> str | None:
        """Return the name of a function with exact derivatives, unless the caller has written their own."""
        name = self._name(call.func) or ""
        library, _, bare = name.rpartition(".")
        theirs = self._visible.get(name)
        home = (getattr(theirs, "__module__", None) or "numpy").partition(".")[0]
        foreign = callable(theirs) and home not in ("numpy", "scipy", "math", "sympy", "patsy", "builtins")
        bare = _SYNONYMS.get(bare, bare)
        ours = name not in self._own and not foreign and library in ("", *_LIBRARIES)
        return bare if ours and bare in ARITIES else None

    def read(self, parameters: list[str], offsets: Mapping[str, list[str]]) -> ReadCurve:
        """Split the expression into a curve in `parameters`, each plus its `offsets`, and covariates."""
        self._parameters, self._offsets = parameters, offsets
        self._covariates: list[str] = []
        self._calls: list[tuple[str, list[str]]] = []
        self._functions: dict[str, object] = {}
        self._constants: dict[str, float] = {}
        tree = self._translate(self._tree)
        keys = {f"curve {position}": text for position, text in enumerate(self._covariates)}
        functions = Namespace(self._functions) if self._functions else None

        def curve(node: ast.expr) -> ExpressionCurve:
            return ExpressionCurve(ast.unparse(node), parameters, list(keys), self._calls, functions)

        starter = None
        if isinstance(self._tree, ast.Call) and (
            shape := SELF_STARTING.get(name := self._known(self._tree) or "")
        ):
            assert isinstance(tree, ast.Call)
            given = [str(self._name(argument)) for argument in self._tree.args[len(shape.inputs) :]]
            if sorted(given) == sorted(parameters):
                starter = name, given, curve(tree.args[len(shape.inputs) - 1])
        taken = ", ".join(f"{name} = {value:g}" for name, value in self._constants.items())
        notes = (
            (Note(f"The curve takes {taken} from your variables, and does not estimate it."),)
            if taken
            else ()
        )
        return ReadCurve(curve(tree), keys, starter, (*notes, *dict.fromkeys(self._table.notes)))

    def _translate(self, node: ast.expr) -> ast.expr:
        match node:
            case ast.Constant(value=int() | float()):
                return node
            case ast.Name():
                return self._translate_name(node)
            case ast.UnaryOp() if type(node.op) in OPERATORS:
                return ast.UnaryOp(node.op, self._translate(node.operand))
            case ast.BinOp() if self._is_fixed(node) and any(map(self._is_summary, (node.left, node.right))):
                return self._covariate(self._restore(ast.unparse(node)))
            case ast.BinOp() if type(node.op) in OPERATORS:
                return ast.BinOp(self._translate(node.left), node.op, self._translate(node.right))
            case ast.Call() if (name := self._known(node)) is not None:
                if self._name(node.func) in ("pmin", "pmax") and len(node.args) > 2 and not node.keywords:
                    parts = map(self._translate, node.args)
                    return reduce(lambda left, right: ast.Call(ast.Name(name), [left, right], []), parts)
                if node.keywords and name in FUNCTIONS and self._is_fixed(node):
                    return self._covariate(self._restore(ast.unparse(node)))
                if node.keywords or len(node.args) not in ARITIES[name]:
                    shape = SELF_STARTING.get(name)
                    wanted = (
                        ", ".join(shape.inputs + shape.parameters)
                        if shape
                        else f"{ARITIES[name][0]} argument(s)"
                    )
                    raise InputError(
                        f"{name}() takes {wanted}, by position, not {self._restore(ast.unparse(node))}."
                    )
                return ast.Call(ast.Name(name), [self._translate(argument) for argument in node.args], [])
            case _ if self._is_fixed(node):
                return self._covariate(self._restore(ast.unparse(node)))
            case ast.Compare(ops=[test], comparators=[right]) if type(test) in OPERATORS:
                return ast.Compare(self._translate(node.left), [test], [self._translate(right)])
            case ast.Call(func=ast.Name()):
                return self._translate_call(node)
        raise InputError(
            f"A parameter cannot stand in {self._restore(ast.unparse(node))!r}. A curve may use "
            "+ - * / ^, one of < <= > >=, and functions such as exp, ifelse or your own."
        )

    def _is_fixed(self, node: ast.expr) -> bool:
        return set(self._names(node)).isdisjoint(self._parameters)

    def _is_summary(self, node: ast.expr) -> bool:
        """Tell whether this is like ``mean(x)``, which is no covariate by itself."""
        return isinstance(node, ast.Call) and (self._name(node.func) or "").rpartition(".")[2] in SUMMARIES

    def _translate_name(self, node: ast.Name) -> ast.expr:
        name = str(self._name(node))
        if name in self._parameters:
            total: ast.expr = ast.Name(f"p{self._parameters.index(name)}")
            for text in self._offsets.get(name, ()):
                total = ast.BinOp(total, ast.Add(), self._covariate(text))
            return total
        if not self._table.has(name):
            if name.rpartition(".")[::2] in [(library, "pi") for library in ("", *_LIBRARIES)]:
                return ast.Name("pi")
            value = self._look_up(name)
            if isinstance(value, Real) and np.isfinite(float(value)):
                self._constants[name] = float(value)
                self._table.note_variable(name, value)
                return ast.parse(repr(float(value)), mode="eval").body
            if not is_vector(value):
                raise InputError(
                    f"The curve names {name!r}, which is neither a parameter nor a column of the data."
                    f"{suggestion(name, [*self._table.names, *self._parameters])} If it is a parameter, "
                    "give it a value in start." + self._table.quoting_advice(self.text)
                )
        return self._covariate(self._restore(ast.unparse(node)))

    def _look_up(self, name: str) -> object:
        head, *attributes = name.split(".")
        found = self._own.get(head, self._visible.get(head, np if head in ("np", "numpy") else None))
        return reduce(lambda owner, attribute: getattr(owner, attribute, None), attributes, found)

    def _covariate(self, text: str) -> ast.expr:
        if text not in self._covariates:
            self._covariates.append(text)
        return ast.Name(f"c{self._covariates.index(text)}")

    def _translate_call(self, node: ast.Call) -> ast.expr:
        name = str(self._name(node.func))
        function = self._look_up(name)
        if not callable(function):
            reason = "cannot take a parameter" if name in FUNCTIONS else "is not defined"
            raise InputError(f"The curve calls {name}(), which {reason}.{suggestion(name, ARITIES)}")
        check_arguments(function, name, len(node.args))
        self._functions[name] = function
        arguments = [
            self._translate(part) for part in [*node.args, *(keyword.value for keyword in node.keywords)]
        ]
        self._calls.append((name, [self._restore(str(keyword.arg)) for keyword in node.keywords]))
        return ast.Call(ast.Name(f"f{len(self._calls) - 1}"), arguments, [])


def check_declared(names: Collection[str], expression: Expression, argument: str) -> None:
    """Raise `InputError` if `argument` declares a parameter that the curve does not have."""
    for name in names:
        if name not in expression.names:
            raise InputError(
                f"{argument} names the parameter {name!r}, which is not in the curve {expression.text!r}."
                + suggestion(name, expression.names)
            )
