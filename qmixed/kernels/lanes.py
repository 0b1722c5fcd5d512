"""Short vectors of doubles as numba values: `lanes` holds eight groups, a `tile` those at four nodes.

Groups and grids are too small for LLVM to vectorise loops over them. Code written with these types is vector
code on every processor, since LLVM splits them into whatever registers there are. In arithmetic a float fills
all lanes, and lanes repeat for each node of a tile. The functions on them can be called from kernels only.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import TYPE_CHECKING, NoReturn, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.datamodel import DataModelManager
    from numba.core.typing import Signature

    from qmixed.records import FloatArray

#: For annotations: lanes or a tile, with which a kernel computes as with one number.
Lanes = float
WIDTH, NODES = 8, 4
TILE = WIDTH * NODES
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_LOWEST_EXPONENT = -600.0


def aligned_zeros(size: int) -> FloatArray:
    """Return zeros that start on a cache line: lanes that span two take twice as long to move."""
    spare = np.zeros(size + WIDTH)
    return spare[-spare.__array_interface__["data"][0] // spare.itemsize % WIDTH :][:size]


class _Vector(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Vector{count}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _Vector) -> None:
        super().__init__(manager, kind, _doubles(kind.count))


_LANES, _TILE = _Vector(WIDTH), _Vector(TILE)
_BY_SIZE = (types.float64, _LANES, _TILE)


def _doubles(count: int) -> ir.VectorType:
    return ir.VectorType(ir.DoubleType(), count)


def _like(vector: ir.Value, value: float) -> ir.Value:
    return ir.Constant(vector.type, [value] * vector.type.count)


def _bits(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    return builder.bitcast(vector, ir.VectorType(ir.IntType(64), vector.type.count))


def _pick(builder: ir.IRBuilder, vector: ir.Value, picks: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks))
    )


def _widen(builder: ir.IRBuilder, value: ir.Value, count: int) -> ir.Value:
    if not isinstance(value.type, ir.VectorType):
        value = builder.insert_element(ir.Constant(_doubles(1), [0.0]), value, ir.IntType(32)(0))
    return (
        value
        if value.type.count == count
        else _pick(builder, value, [i % value.type.count for i in range(count)])
    )


def _multiply_add(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    signature, name = ir.FunctionType(a.type, [a.type] * 3), f"llvm.fmuladd.v{a.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [a, b, c])


def _sqrt(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    signature, name = ir.FunctionType(x.type, [x.type]), f"llvm.sqrt.v{x.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [x])


def _smaller(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _larger(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    terms = [_like(x, coefficient) for coefficient in reversed(coefficients)]
    return reduce(lambda higher, term: _multiply_add(builder, higher, x, term), terms)


def _exp(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """exp(x) for x <= 0, as 2^n exp(r) with |r| <= log(2) / 2. The floor keeps later products normal."""
    x = _larger(builder, _like(x, _LOWEST_EXPONENT), x)
    magic = _like(x, 1.5 * 2**52)  # Adding it rounds to an integer, which lands in the low bits.
    shifted = _multiply_add(builder, x, _like(x, 1 / math.log(2)), magic)
    n = builder.fsub(shifted, magic)
    r = _multiply_add(builder, n, _like(x, -_LN2_LOW), _multiply_add(builder, n, _like(x, -_LN2_HIGH), x))
    series = _bits(builder, _polynomial(builder, r, [1 / math.factorial(degree) for degree in range(13)]))
    return builder.bitcast(
        builder.add(series, builder.shl(_bits(builder, shifted), _like(series, 52))), x.type
    )


def _log(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """log(x) for normal x > 0, as n log(2) + 2 atanh((m - 1) / (m + 1)) with m in [sqrt(1/2), sqrt(2)]."""
    bits = _bits(builder, x)
    n = builder.ashr(builder.sub(bits, _bits(builder, _like(x, 0.5**0.5))), _like(bits, 52))
    m = builder.bitcast(builder.sub(bits, builder.shl(n, _like(bits, 52))), x.type)
    s = builder.fdiv(builder.fsub(m, _like(x, 1.0)), builder.fadd(m, _like(x, 1.0)))
    series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * degree + 1) for degree in range(10)])
    return _multiply_add(builder, s, series, builder.fmul(builder.sitofp(n, x.type), _like(x, math.log(2))))


def _block_sums(size: int) -> Callable[..., ir.Value]:
    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        firsts = [lane + (WIDTH - size) * (lane // size % 2) for lane in range(WIDTH)]
        kind = ir.VectorType(ir.IntType(32), WIDTH)
        picks = (ir.Constant(kind, [lane + shift for lane in firsts]) for shift in (0, size))
        return builder.fadd(*(builder.shuffle_vector(a, b, pick) for pick in picks))

    return emit


def folding(combine: Callable[..., ir.Value], count: int) -> Callable[..., ir.Value]:
    def emit(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
        while (size := vector.type.count) > count:
            halves = range(size // 2), range(size // 2, size)
            vector = combine(builder, *(_pick(builder, vector, half) for half in halves))
        return vector if count > 1 else builder.extract_element(vector, ir.IntType(32)(0))

    return emit


def define(
    emit: Callable[..., ir.Value], arity: int, result: types.Type = None, operation: object = None
) -> Callable[..., Lanes]:
    """Make ``emit(builder, *vectors)`` callable from kernels, with the arguments widened to one size."""

    def name_only(*values: object) -> NoReturn:
        raise TypeError("This function exists in compiled kernels only.")

    def widest(*kinds: types.Type) -> types.Type:
        return max((kind for kind in kinds if kind in _BY_SIZE), key=_BY_SIZE.index, default=types.float64)

    def result_type(*given: types.Type) -> types.Type:
        ours = all(kind in _BY_SIZE for kind in given) and widest(*given, result) != types.float64
        return (result or widest(*given)) if ours else None

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        count = widest(*signature.args, result).count
        return emit(builder, *(_widen(builder, value, count) for value in values))

    typers = (lambda a: result_type(a), lambda a, b: result_type(a, b), lambda a, b, c: result_type(a, b, c))
    target = operation or name_only
    type_callable(target)(lambda context: typers[arity - 1])
    # An operator is registered for our types alone, so that it keeps its meaning for all others.
    pairs = [kinds for kinds in product((types.float64, _Vector), repeat=2) if _Vector in kinds]
    for kinds in pairs if operation else [[types.Any] * arity]:
        lower_builtin(target, *kinds)(lower)
    return cast(Callable[..., Lanes], target)


define(ir.IRBuilder.fadd, 2, operation=operator.add)
define(ir.IRBuilder.fsub, 2, operation=operator.sub)
define(ir.IRBuilder.fmul, 2, operation=operator.mul)
define(ir.IRBuilder.fdiv, 2, operation=operator.truediv)

as_lanes = define(lambda builder, value: value, 1, _LANES)
as_tile = define(lambda builder, value: value, 1, _TILE)
multiply_add = define(_multiply_add, 3)
smaller = define(_smaller, 2)
larger = define(_larger, 2)
exp_of_negative = define(_exp, 1)
log = define(_log, 1)
sqrt = define(_sqrt, 1)
#: ``by_sign(x, a, b)`` is a where x < 0, and b elsewhere.
by_sign = define(
    lambda builder, x, a, b: builder.select(builder.fcmp_ordered("<", x, _like(x, 0.0)), a, b), 3
)
#: Add each block of four, two or one lanes to the next, and take the sums from two vectors in turn.
add_fours, add_twos, add_ones = (define(_block_sums(size), 2) for size in (4, 2, 1))
sum_over_nodes = define(folding(ir.IRBuilder.fadd, WIDTH), 1, _LANES)
least_over_nodes = define(folding(_smaller, WIDTH), 1, _LANES)
total = define(folding(ir.IRBuilder.fadd, 1), 1, types.float64)


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    values: Sequence[ir.Value],
    kind: ir.Type,
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), kind.as_pointer())


def _reader(count: int, result: _Vector) -> Callable[[object, int], Lanes]:
    """Make a function that reads `count` doubles at a flat position, and repeats each to fill `result`."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        vector = builder.load(_address(context, builder, signature, values, _doubles(count)), align=8)
        return _pick(builder, vector, [i * count // result.count for i in range(result.count)])

    return intrinsic(lambda typing, array, position: (result(array, types.intp), emit))


load = _reader(WIDTH, _LANES)
load_tile = _reader(TILE, _TILE)
load_number = _reader(1, _LANES)
load_nodes = _reader(NODES, _TILE)


@intrinsic
def store(
    typing: object, array: types.Array, position: types.Integer, vector: _Vector
) -> tuple[Signature, Callable[..., ir.Value]]:
    """Write lanes or a tile at a flat position of a contiguous array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        builder.store(values[2], _address(context, builder, signature, values, values[2].type), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), emit


def _element(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    return _address(context, builder, signature, values, context.get_data_type(signature.args[0].dtype))


# Indexing allows for negative positions and strides, and a long kernel then takes seconds more to compile.
# `peek`, `poke` and `add_to` take a flat position in a C-contiguous array, and no other kind of array.


@intrinsic
def peek(
    typing: object, array: types.Array, position: types.Integer
) -> tuple[Signature, Callable[..., ir.Value]] | None:
    """Read one element."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_element(context, builder, signature, values))

    return (array.dtype(array, types.intp), emit) if array.layout == "C" else None


def _writer(combine: Callable[..., ir.Value]) -> Callable[[object, int, float], None]:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        address = _element(context, builder, signature, values)
        builder.store(combine(builder, builder.load(address), values[2]), address)
        return context.get_dummy_value()

    return intrinsic(
        lambda typing, array, position, value: (
            (types.none(array, types.intp, array.dtype), emit) if array.layout == "C" else None
        )
    )


poke = _writer(lambda builder, old, new: new)
add_to = _writer(ir.IRBuilder.fadd)
