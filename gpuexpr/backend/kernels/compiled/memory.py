"""Moving lanes to and from arrays, along their last axis. Indices are never negative, and those left out are 0."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpuexpr.backend.kernels.compiled.aliases import (
    Buffer,
    Builder,
    Context,
    Definition,
    Floats,
    Kind,
    Signature,
    Value,
    ValueType,
)
from gpuexpr.backend.kernels.compiled.lanes import FUSABLE, SCALAR, VECTOR, lanes, repeat, shuffle
from gpuexpr.backend.kernels.compiled.target import BITS, REGISTER, WIDTH, compiled

_ONE_REGISTER = ir.VectorType(SCALAR, REGISTER)
_BYTES = BITS // 8
_Branch: TypeAlias = AbstractContextManager[None]


class _Cell:
    """The place that the last two arguments of an intrinsic name: an array, and its indices."""

    def __init__(self, context: Context, builder: Builder, signature: Signature, operands: Sequence[Value]) -> None:
        kind, index_kinds = signature.args[-2:]
        self.builder = builder
        array = context.make_array(kind)(context, builder, operands[-2])
        given = zip(cgutils.unpack_tuple(builder, operands[-1]), index_kinds, strict=True)
        indices = [context.cast(builder, index, index_kind, types.intp) for index, index_kind in given]
        indices += [cgutils.intp_t(0)] * (kind.ndim - len(indices))
        offset = builder.mul(indices[-1], cgutils.intp_t(_BYTES))
        for index, stride in zip(indices[:-1], cgutils.unpack_tuple(builder, array.strides), strict=False):
            offset = builder.add(offset, builder.mul(index, stride))
        self._bytes = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])
        #: How many values the row has from here on.
        self.remaining = builder.sub(builder.extract_value(array.shape, kind.ndim - 1), indices[-1])

    def pointer(self, kind: ValueType) -> Value:
        return self.builder.bitcast(self._bytes, kind.as_pointer())

    def read(self, kind: ValueType = VECTOR) -> Value:
        return self.builder.load(self.pointer(kind), align=_BYTES)

    def write(self, value: Value) -> None:
        self.builder.store(value, self.pointer(value.type), align=_BYTES)

    def whole_or_part(self) -> AbstractContextManager[tuple[_Branch, _Branch]]:
        return self.builder.if_else(self.builder.icmp_signed(">=", self.remaining, cgutils.intp_t(WIDTH)), likely=True)


def _at_cell(result: Kind, emit: Callable[..., Value], *kinds: Kind) -> Definition:
    """An intrinsic whose arguments are some lanes, an array and indices. `emit` takes the cell and the lanes."""

    def generate(context: Context, builder: Builder, signature: Signature, operands: Sequence[Value]) -> Value:
        return emit(_Cell(context, builder, signature, operands), *operands[:-2])

    return result(*kinds[:-1], types.StarArgTuple.from_types(kinds[-1])), generate


@intrinsic
def load(_: Context, array: Kind, *indices: Kind) -> Definition:
    return _at_cell(lanes, _Cell.read, array, indices)


@intrinsic
def spread(_: Context, array: Kind, *indices: Kind) -> Definition:
    """One value in every lane."""
    return _at_cell(lanes, lambda cell: repeat(cell.builder, cell.read(SCALAR)), array, indices)


@intrinsic
def store(_: Context, value: Kind, array: Kind, *indices: Kind) -> Definition:
    return _at_cell(types.void, _Cell.write, value, array, indices)


@intrinsic
def load_some(_: Context, array: Kind, *indices: Kind) -> Definition:
    """`load`, with zeros for what lies beyond the end of the row."""

    def emit(cell: _Cell) -> Value:
        builder = cell.builder
        loaded, padded = (cgutils.alloca_once(builder, VECTOR) for _ in range(2))
        with cell.whole_or_part() as (whole, part):
            with whole:
                builder.store(cell.read(), loaded)
            with part:
                builder.store(ir.Constant(VECTOR, None), padded)
                cgutils.raw_memcpy(builder, padded, cell.pointer(SCALAR), cell.remaining, _BYTES)
                builder.store(builder.load(padded), loaded)
        return builder.load(loaded)

    return _at_cell(lanes, emit, array, indices)


@intrinsic
def store_some(_: Context, value: Kind, array: Kind, *indices: Kind) -> Definition:
    """`store`, up to the end of the row."""

    def emit(cell: _Cell, value: Value) -> None:
        with cell.whole_or_part() as (whole, part):
            with whole:
                cell.write(value)
            with part:
                held = cgutils.alloca_once_value(cell.builder, value)
                cgutils.raw_memcpy(cell.builder, cell.pointer(SCALAR), held, cell.remaining, _BYTES)

    return _at_cell(types.void, emit, value, array, indices)


@intrinsic
def add_products(_: Context, left: Kind, right: Kind, tallies: Kind, *indices: Kind) -> Definition:
    """Add all the lanes' products to a tally, which is one register of partial sums."""

    def emit(cell: _Cell, left: Value, right: Value) -> None:
        builder, tally = cell.builder, cell.read(_ONE_REGISTER)
        for first in range(0, WIDTH, REGISTER):
            factors = (shuffle(builder, factor, list(range(first, first + REGISTER))) for factor in (left, right))
            tally = builder.fadd(tally, builder.fmul(*factors, flags=FUSABLE), flags=FUSABLE)
        cell.write(tally)

    return _at_cell(types.void, emit, left, right, tallies, indices)


@intrinsic
def take_tally(_: Context, tallies: Kind, *indices: Kind) -> Definition:
    """A tally's total, in float64. The tally starts again from zero."""

    def emit(cell: _Cell) -> Value:
        builder, tally = cell.builder, cell.read(_ONE_REGISTER)
        cell.write(ir.Constant(_ONE_REGISTER, None))
        if BITS == 32:
            tally = builder.fpext(tally, ir.VectorType(ir.DoubleType(), REGISTER))
        half = REGISTER // 2
        while half:
            lower = shuffle(builder, tally, list(range(half)))
            upper = shuffle(builder, tally, list(range(half, 2 * half)))
            tally = builder.fadd(lower, upper)
            half //= 2
        return builder.extract_element(tally, ir.IntType(32)(0))

    return _at_cell(types.float64, emit, tallies, indices)


@compiled
def transpose_into(panel: Buffer, rows: Floats, first_row: int, first_variable: int) -> None:
    """Lay `WIDTH` rows across the lanes, as many variables as both have. The last row stands for those beyond it."""
    for lane in range(WIDTH):
        source = rows[min(first_row + lane, rows.shape[0] - 1), first_variable:]
        for v in range(min(panel.shape[0], len(source))):
            panel[v, lane] = source[v]
