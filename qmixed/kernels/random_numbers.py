"""Random numbers eight at a time, several times faster than numpy draws them one by one.

Uniforms come from the SplitMix64 generator of Steele, Lea and Flood (2014), whose n-th number is a hash of n.
"""

import math

from llvmlite import ir

from qmixed.kernels.jit import bare_kernel
from qmixed.kernels.lanes import WIDTH, as_lanes, define, log, multiply_add, sqrt, store
from qmixed.records import FloatArray

_INCREMENT = 0x9E3779B97F4A7C15
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
_BITS_OF_ONE = 0x3FF0000000000000
# The series of sin(x) / x in x^2, highest power first; its error is below 1e-11 for |x| < pi / 2.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(8)))


def _emit_uniform(builder: ir.IRBuilder, key: ir.Value, count: ir.Value) -> ir.Value:
    integers = ir.VectorType(ir.IntType(64), WIDTH)

    def constant(value: int) -> ir.Constant:
        return ir.Constant(integers, [value] * WIDTH)

    position = builder.mul(builder.fptoui(count, integers), constant(WIDTH))
    position = builder.add(position, ir.Constant(integers, list(range(WIDTH))))
    bits = builder.add(builder.bitcast(key, integers), builder.mul(position, constant(_INCREMENT)))
    for shift, multiplier in _MIXING:
        bits = builder.mul(builder.xor(bits, builder.lshr(bits, constant(shift))), constant(multiplier))
    from_one = builder.bitcast(
        builder.or_(builder.lshr(bits, constant(12)), constant(_BITS_OF_ONE)), key.type
    )
    return builder.fsub(from_one, ir.Constant(key.type, [1 - 2**-53] * WIDTH))


#: ``_uniform(key, count)`` is the vector of that number in the key's sequence, strictly between 0 and 1.
_uniform = define(_emit_uniform, 2)


@bare_kernel
def fill(values: FloatArray, key: float, shape: int) -> None:
    """Fill a flat array of whole vectors with gamma variates of a whole `shape`, or normals for 0.

    Different keys give independent numbers.
    """
    keys, n_vectors = as_lanes(key), len(values) // WIDTH
    if shape:
        for j in range(n_vectors):
            product = as_lanes(1.0)
            for k in range(shape):
                product = product * _uniform(keys, 1.0 * (j * shape + k))
            store(values, j * WIDTH, 0.0 - log(product))
        return
    for j in range((n_vectors + 1) // 2):  # Box and Muller's pairs, from the sine of half the angle
        radius = sqrt(-2.0 * log(_uniform(keys, 2.0 * j)))
        half = math.pi * (_uniform(keys, 2.0 * j + 1.0) - 0.5)
        series = as_lanes(0.0)
        for coefficient in _SINE:
            series = multiply_add(series, half * half, coefficient)
        sine = half * series
        store(values, j * WIDTH, radius * (1.0 - 2.0 * sine * sine))
        store(values, (n_vectors - 1 - j) * WIDTH, 2.0 * radius * sine * sqrt(1.0 - sine * sine))
