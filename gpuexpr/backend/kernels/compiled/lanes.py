"""`lanes`: a Numba type of `WIDTH` floats that are worked on at once, and its arithmetic.

LLVM vectorises plain loops only when it can prove them safe, and then avoids the widest registers.
A number may stand wherever lanes are expected. Sums are never reordered, though a product may be
fused with the addition that follows.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gpuexpr.backend.kernels.compiled.target import BITS, FLOAT, WIDTH

SCALAR = ir.DoubleType() if BITS == 64 else ir.FloatType()
VECTOR = ir.VectorType(SCALAR, WIDTH)
FUSABLE = ("contract",)
_INTEGERS = ir.VectorType(ir.IntType(BITS), WIDTH)
_MANTISSA, _BIAS = (52, 1023) if BITS == 64 else (23, 127)
#: Adding this to a small float rounds it, and leaves the integer in the lowest bits.
ROUNDER = 1.5 * 2.0**_MANTISSA


class Lanes(types.Type):
    pass


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, VECTOR)


lanes = Lanes("lanes")


def shuffle(builder: Any, vector: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places))


def repeat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(VECTOR, None), scalar, ir.IntType(32)(0))
    return shuffle(builder, first, [0] * WIDTH)


def _on_lanes(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that hands `emit` the builder, and every operand as a vector."""

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        vectors = (
            operand if kind == lanes else repeat(builder, context.cast(builder, operand, kind, FLOAT))
            for operand, kind in zip(operands, signature.args, strict=True)
        )
        return emit(builder, *vectors)

    return generate


def _define_operator(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda left, right: lanes if lanes in (left, right) else None)
    generate = _on_lanes(lambda builder, left, right: getattr(builder, instruction)(left, right, flags=FUSABLE))
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(symbol, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _llvm_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(VECTOR, [VECTOR])
        declared = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f{BITS}")
        return builder.call(declared, [vector])

    return _on_lanes(emit)


@intrinsic
def everywhere(_: Any, number: Any) -> Any:
    return lanes(number), _on_lanes(lambda _, vector: vector)


@intrinsic
def absolute(_: Any, x: Any) -> Any:
    return lanes(x), _llvm_function("fabs")


@intrinsic
def root(_: Any, x: Any) -> Any:
    return lanes(x), _llvm_function("sqrt")


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """A NaN on either side gives `otherwise`."""

    def emit(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return lanes(left, right, then, otherwise), _on_lanes(emit)


@intrinsic
def at_least(_: Any, x: Any, bound: Any) -> Any:
    """The maximum. A NaN in `x` stays, and one in `bound` is ignored."""
    return lanes(x, bound), _on_lanes(lambda b, x, bound: b.select(b.fcmp_ordered("<", x, bound), bound, x))


@intrinsic
def at_most(_: Any, x: Any, bound: Any) -> Any:
    return lanes(x, bound), _on_lanes(lambda b, x, bound: b.select(b.fcmp_ordered(">", x, bound), bound, x))


@intrinsic
def any_less(_: Any, left: Any, right: Any) -> Any:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", left, right), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(left, right), _on_lanes(emit)


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * WIDTH)


@intrinsic
def power_of_two(_: Any, rounded: Any) -> Any:
    """``2^k``, from ``k + ROUNDER``."""

    def emit(builder: Any, rounded: Any) -> Any:
        biased = builder.add(builder.bitcast(rounded, _INTEGERS), _integers(_BIAS))
        return builder.bitcast(builder.shl(biased, _integers(_MANTISSA)), VECTOR)

    return lanes(rounded), _on_lanes(emit)


@intrinsic
def rounded_exponent(_: Any, x: Any) -> Any:
    """``floor(log2 x) + ROUNDER``, for positive normal numbers."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _integers(_MANTISSA))
        offset = builder.bitcast(repeat(builder, SCALAR(ROUNDER - _BIAS)), _INTEGERS)
        return builder.bitcast(builder.add(biased, offset), VECTOR)

    return lanes(x), _on_lanes(emit)
