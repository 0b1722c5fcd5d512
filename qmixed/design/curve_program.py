"""Translating a symbolic curve into the instructions that `qmixed.kernels.curve_chains` interprets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy
from sympy.codegen.cfunctions import expm1, log1p

from qmixed.design.symbolic import choose
from qmixed.kernels.curve_chains import (
    ADD,
    CHOOSE,
    COPY,
    EFFECT,
    EXP,
    FIRST_INPUTS,
    LOG,
    MULTIPLY,
    RECIPROCAL,
)
from qmixed.solvers.nonlinear.mixed_curve import Program, RowFunction

# A whole power up to this is a product, which also holds for a negative base.
_MOST_FACTORS = 16


class _NoInstruction(Exception):
    """The curve has a function that the kernel lacks, so numpy must evaluate it."""


class _Term(NamedTuple):
    """A register times `gain` plus `shift`, which do not depend on the random effects."""

    register: int
    gain: sympy.Expr = sympy.S.One
    shift: sympy.Expr = sympy.S.Zero


class _Translator:
    """Collects instructions. A part without random effects is the same in every chain, and is an input."""

    def __init__(self, parameters: Sequence[sympy.Symbol], random_owners: Sequence[int]) -> None:
        self._parameters = set(parameters)
        self._owners = [parameters[owner] for owner in random_owners]
        self.instructions: dict[tuple[int, ...], int] = {}
        self.inputs = {sympy.Integer(value): position for position, value in enumerate(FIRST_INPUTS)}
        self._done: dict[sympy.Expr, _Term] = {}
        self._effects = [self._emit(EFFECT, _Term(0), column) for column in range(len(random_owners))]

    def _numbers(self, term: _Term) -> tuple[int, ...]:
        return term.register, *(self.inputs.setdefault(part, len(self.inputs)) for part in term[1:])

    def _emit(self, operation: int, term: _Term, b: int = 0, c: int = 0) -> _Term:
        instruction = operation, *self._numbers(term), b, c
        return _Term(self.instructions.setdefault(instruction, len(self.instructions)))

    def _stored(self, term: _Term) -> int:
        return (term if term == _Term(term.register) else self._emit(COPY, term)).register

    def _combine(self, operation: int, terms: list[_Term]) -> _Term:
        terms = sorted(terms, key=lambda term: term == _Term(term.register))  # The first needs no copy.
        return reduce(lambda left, right: self._emit(operation, left, self._stored(right)), terms)

    def output(self, expression: sympy.Expr) -> tuple[int, ...]:
        """Return the term that stands for `expression`, or raise `_NoInstruction`."""
        return self._numbers(self._term(expression))

    def _term(self, node: sympy.Expr) -> _Term:
        if node not in self._done:
            varies = node.has(*self._owners)
            self._done[node] = self._translate(node) if varies else _Term(0, sympy.S.Zero, node)
        return self._done[node]

    def _translate(self, node: sympy.Expr) -> _Term:
        if node in self._owners:
            own = [effect for effect, owner in zip(self._effects, self._owners, strict=True) if owner == node]
            return self._combine(ADD, own)._replace(shift=node)
        if node.is_Add or node.is_Mul:
            varying = [self._term(part) for part in node.args if part.has(*self._owners)]
            rest = node.func(*(part for part in node.args if not part.has(*self._owners)))
            register, gain, shift = self._combine(ADD if node.is_Add else MULTIPLY, varying)
            return (
                _Term(register, gain, shift + rest)
                if node.is_Add
                else _Term(register, gain * rest, shift * rest)
            )
        if node.is_Pow:
            return self._power(*node.args)
        if node.func is choose:
            test, *options = map(self._term, node.args)
            return self._emit(CHOOSE, test, *map(self._stored, options))
        x = node.args[0]
        if node.func in (sympy.exp, sympy.log):
            return self._emit(EXP if node.func is sympy.exp else LOG, self._term(x))
        if node.func not in (expm1, log1p, sympy.tanh):
            raise _NoInstruction
        same = {expm1: sympy.exp(x) - 1, log1p: sympy.log(1 + x), sympy.tanh: 1 - 2 / (1 + sympy.exp(2 * x))}
        return self._term(same[node.func])

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> _Term:
        if exponent.is_Integer and abs(exponent) <= _MOST_FACTORS:
            factor = self._term(base) if exponent > 0 else self._emit(RECIPROCAL, self._term(base))
            return self._combine(MULTIPLY, [factor] * abs(int(exponent)))
        if exponent.is_Integer or not (exponent.is_Number or exponent.has(*self._parameters)):
            raise _NoInstruction  # A column of whole exponents may have a negative base.
        factors = [self._term(sympy.log(base, evaluate=False)), self._term(exponent)]
        return self._emit(EXP, self._combine(MULTIPLY, factors))


def translate(
    expression: sympy.Expr,
    parameters: Sequence[sympy.Symbol],
    random_owners: Sequence[int],
    to_function: Callable[[list[sympy.Expr]], RowFunction],
) -> Program | None:
    """Return the program of a curve and its derivatives, or None if the kernel lacks one of its functions.

    `to_function` makes the numpy function of a list of expressions.
    """
    translator = _Translator(parameters, random_owners)
    try:
        outputs = [translator.output(expression)]
        value_length = len(translator.instructions)
        outputs += [translator.output(expression.diff(parameter)) for parameter in parameters]
    except _NoInstruction:
        return None
    code = np.array(list(translator.instructions), np.int64)
    return Program(code, value_length, np.array(outputs, np.int64), to_function(list(translator.inputs)))
