"""`lanes`: a Numba type of `WIDTH` floats that are worked on at once, and its arithmetic.

LLVM vectorises plain loops only when it can prove them safe, and then avoids the widest registers.
A number may stand wherever lanes are expected. Sums are never reordered, though a product may be
fused with the addition that follows.
"""

import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gpuexpr.backend.kernels.compiled.aliases import Builder, Context, Definition, Emitter, Kind, Signature, Value
from gpuexpr.backend.kernels.compiled.target import BITS, FLOAT, WIDTH

SCALAR = ir.DoubleType() if BITS == 64 else ir.FloatType()
VECTOR = ir.VectorType(SCALAR, WIDTH)
FUSABLE = ("contract",)
_INTEGERS = ir.VectorType(ir.IntType(BITS), WIDTH)
_MANTISSA, _BIAS = (52, 1023) if BITS == 64 else (23, 127)
#: Adding this to a small float rounds it, and leaves the integer in the lowest bits.
ROUNDER = 1.5 * 2.0**_MANTISSA


class _LanesType(types.Type):
    pass


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _LanesType) -> None:
        super().__init__(manager, kind, VECTOR)


lanes = _LanesType("lanes")


def shuffle(builder: Builder, vector: Value, places: list[int]) -> Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places))


def repeat(builder: Builder, scalar: Value) -> Value:
    first = builder.insert_element(ir.Constant(VECTOR, None), scalar, ir.IntType(32)(0))
    return shuffle(builder, first, [0] * WIDTH)


def _on_lanes(emit: Callable[..., Value]) -> Emitter:
    """A code generator that hands `emit` the builder, and every operand as a vector."""

    def generate(context: Context, builder: Builder, signature: Signature, operands: Sequence[Value]) -> Value:
        vectors = (
            operand if kind == lanes else repeat(builder, context.cast(builder, operand, kind, FLOAT))
            for operand, kind in zip(operands, signature.args, strict=True)
        )
        return emit(builder, *vectors)

    return generate


def _define_operator(symbol: Callable[..., object], instruction: str) -> None:
    def result_type(left: Kind, right: Kind) -> Kind | None:
        return lanes if lanes in (left, right) else None

    def emit(builder: Builder, left: Value, right: Value) -> Value:
        return getattr(builder, instruction)(left, right, flags=FUSABLE)

    type_callable(symbol)(lambda _: result_type)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(symbol, *kinds)(_on_lanes(emit))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _llvm_function(name: str) -> Emitter:
    def emit(builder: Builder, vector: Value) -> Value:
        kind = ir.FunctionType(VECTOR, [VECTOR])
        declared = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f{BITS}")
        return builder.call(declared, [vector])

    return _on_lanes(emit)


@intrinsic
def everywhere(_: Context, number: Kind) -> Definition:
    return lanes(number), _on_lanes(lambda _, vector: vector)


@intrinsic
def absolute(_: Context, x: Kind) -> Definition:
    return lanes(x), _llvm_function("fabs")


@intrinsic
def root(_: Context, x: Kind) -> Definition:
    return lanes(x), _llvm_function("sqrt")


@intrinsic
def if_less(_: Context, left: Kind, right: Kind, then: Kind, otherwise: Kind) -> Definition:
    """A NaN on either side gives `otherwise`."""

    def emit(builder: Builder, left: Value, right: Value, then: Value, otherwise: Value) -> Value:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return lanes(left, right, then, otherwise), _on_lanes(emit)


def _bounded(beyond: str) -> Emitter:
    def emit(builder: Builder, x: Value, bound: Value) -> Value:
        return builder.select(builder.fcmp_ordered(beyond, x, bound), bound, x)

    return _on_lanes(emit)


@intrinsic
def at_least(_: Context, x: Kind, bound: Kind) -> Definition:
    """The maximum. A NaN in `x` stays, and one in `bound` is ignored."""
    return lanes(x, bound), _bounded("<")


@intrinsic
def at_most(_: Context, x: Kind, bound: Kind) -> Definition:
    return lanes(x, bound), _bounded(">")


@intrinsic
def any_less(_: Context, left: Kind, right: Kind) -> Definition:
    def emit(builder: Builder, left: Value, right: Value) -> Value:
        bits = builder.bitcast(builder.fcmp_ordered("<", left, right), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(left, right), _on_lanes(emit)


def _integers(value: int) -> Value:
    return ir.Constant(_INTEGERS, [value] * WIDTH)


@intrinsic
def power_of_two(_: Context, rounded: Kind) -> Definition:
    """``2^k``, from ``k + ROUNDER``."""

    def emit(builder: Builder, rounded: Value) -> Value:
        biased = builder.add(builder.bitcast(rounded, _INTEGERS), _integers(_BIAS))
        return builder.bitcast(builder.shl(biased, _integers(_MANTISSA)), VECTOR)

    return lanes(rounded), _on_lanes(emit)


@intrinsic
def rounded_exponent(_: Context, x: Kind) -> Definition:
    """``floor(log2 x) + ROUNDER``, for positive normal numbers."""

    def emit(builder: Builder, x: Value) -> Value:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _integers(_MANTISSA))
        offset = builder.bitcast(repeat(builder, SCALAR(ROUNDER - _BIAS)), _INTEGERS)
        return builder.bitcast(builder.add(biased, offset), VECTOR)

    return lanes(x), _on_lanes(emit)
