"""Eight doubles as one numba value.

A group has seven nodes by default, too few for LLVM to vectorise a loop over them. Written with these types, the
loop is vector code on every processor: LLVM splits the eight lanes into whatever registers there are.
The functions here can be called from kernels only.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_LOWEST_EXPONENT = -600.0


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _constant(value: float) -> Any:
    return ir.Constant(_DOUBLES, [value] * WIDTH)


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), picks))


def _widen(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    return _shuffle(builder, builder.insert_element(_constant(0.0), value, ir.IntType(32)(0)), [0] * WIDTH)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    signature = ir.FunctionType(_DOUBLES, [_DOUBLES] * 3)
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{WIDTH}f64"), [a, b, c]
    )


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _exp(builder: Any, x: Any) -> Any:
    """exp(x) for x <= 0 as 2^n exp(r), |r| <= log(2) / 2; the floor keeps later products from going subnormal."""
    x = _larger(builder, _constant(_LOWEST_EXPONENT), x)
    magic = _constant(1.5 * 2**52)  # Adding it rounds to an integer, which lands in the low bits.
    shifted = _multiply_add(builder, x, _constant(1 / math.log(2)), magic)
    n = builder.fsub(shifted, magic)
    r = _multiply_add(builder, n, _constant(-_LN2_LOW), _multiply_add(builder, n, _constant(-_LN2_HIGH), x))
    # Estrin's scheme for the Taylor series, whose chain of dependent steps is short.
    terms = [_constant(1 / math.factorial(degree)) for degree in range(14)]
    while len(terms) > 1:
        pairs = [
            _multiply_add(builder, high, r, low) for low, high in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms = pairs + terms[2 * len(pairs) :]
        r = builder.fmul(r, r)
    exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), ir.Constant(_INTEGERS, [52] * WIDTH))
    one = builder.bitcast(_constant(1.0), _INTEGERS)
    return builder.fmul(terms[0], builder.bitcast(builder.add(exponent, one), _DOUBLES))


def _across(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        for half in (4, 2, 1):
            vector = combine(
                builder, vector, _shuffle(builder, vector, [lane ^ half for lane in range(WIDTH)])
            )
        return builder.extract_element(vector, ir.IntType(32)(0))

    return emit


def _define(emit: Callable[..., Any], arity: int, result: Any = lanes, function: Any = None) -> Any:
    """Make `emit(builder, *vectors)` callable from kernels; a float argument fills all lanes."""

    def name_only(*values: Any) -> Any:
        raise TypeError("This function exists in compiled kernels only.")

    def result_type(*given: Any) -> Any:
        ours = all(kind in (lanes, types.float64) for kind in given) and (function is None or lanes in given)
        return result if ours else None

    typers = (lambda a: result_type(a), lambda a, b: result_type(a, b), lambda a, b, c: result_type(a, b, c))
    target = function or name_only
    type_callable(target)(lambda context: typers[arity - 1])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_widen(builder, value) for value in values))

    if function is None:
        lower_builtin(target, *[types.Any] * arity)(lower)
    else:
        for kinds in ((lanes, lanes), (lanes, types.float64), (types.float64, lanes)):
            lower_builtin(target, *kinds)(lower)
    return target


_define(ir.IRBuilder.fadd, 2, function=operator.add)
_define(ir.IRBuilder.fsub, 2, function=operator.sub)
_define(ir.IRBuilder.fmul, 2, function=operator.mul)

fill = _define(lambda builder, value: value, 1)
multiply_add = _define(_multiply_add, 3)
smaller = _define(_smaller, 2)
larger = _define(_larger, 2)
exp_of_negative = _define(_exp, 1)
#: ``by_sign(x, a, b)`` is a where x < 0, and b elsewhere.
by_sign = _define(
    lambda builder, x, a, b: builder.select(builder.fcmp_ordered("<", x, _constant(0.0)), a, b), 3
)
total = _define(_across(ir.IRBuilder.fadd), 1, types.float64)
lowest = _define(_across(_smaller), 1, types.float64)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [values[1]])


@intrinsic
def item(typing: Any, array: Any, position: Any) -> Any:
    """Read one double at a flat position of a contiguous array, without the test for a negative index."""
    return types.float64(array, types.intp), lambda *call: call[1].load(_address(*call))


@intrinsic
def load(typing: Any, array: Any, position: Any) -> Any:
    """Read eight doubles from a flat position of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), _DOUBLES.as_pointer())
        return builder.load(address, align=8)

    return lanes(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, position: Any, vector: Any) -> Any:
    """Write eight doubles at a flat position of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), _DOUBLES.as_pointer())
        builder.store(values[2], address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, lanes), emit
