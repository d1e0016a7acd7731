"""From the table of integers that Python passes to the arrays and numbers that a kernel takes."""

from collections.abc import Callable, Sequence

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from gpuexpr.backend.kernels.compiled.aliases import Builder, Context, Integers, Kind, Signature, Value
from gpuexpr.backend.kernels.compiled.target import FLOAT
from gpuexpr.backend.kernels.machine import parse_arguments

_ELEMENTS = {"f": FLOAT, "d": types.float64, "i": types.int64}
#: Words into an array object, which NumPy's binary interface fixes. Asking Python for them outlasts a small kernel.
_DATA, _SHAPE, _STRIDES = (object.__basicsize__ // 8 + field for field in (0, 2, 3))


def unpacker(arguments: str) -> Callable[[Integers], tuple[object, ...]]:
    """A function from the table to a tuple. It holds the address of each array object, and the bits of each number."""
    kinds = types.Tuple([_kind_of(letter, ndim) for letter, ndim in parse_arguments(arguments)])

    def generate(context: Context, builder: Builder, _: Signature, operands: Sequence[Value]) -> Value:
        values = []
        for place, kind in enumerate(kinds):
            entry = _word(builder, operands[0], place)
            if isinstance(kind, types.Array):
                values.append(_array_at(context, builder, kind, entry))
            else:
                values.append(builder.bitcast(entry, context.get_value_type(kind)))
        return context.make_tuple(builder, kinds, values)

    return intrinsic(lambda _, table: (kinds(table), generate))


def _kind_of(letter: str, ndim: int) -> Kind:
    return types.Array(_ELEMENTS[letter], ndim, "A") if ndim else _ELEMENTS[letter]


def _word(builder: Builder, words: Value, place: int) -> Value:
    return builder.load(builder.gep(words, [cgutils.intp_t(place)]))


def _word_at(builder: Builder, address: Value, place: int) -> Value:
    """`_word` where the address is itself held as an integer."""
    return _word(builder, builder.inttoptr(address, cgutils.intp_t.as_pointer()), place)


def _array_at(context: Context, builder: Builder, kind: Kind, address: Value) -> Value:
    """Numba's view of the NumPy array object at `address`."""

    def per_axis(field: int) -> list[Value]:
        numbers = _word_at(builder, address, field)
        return [_word_at(builder, numbers, axis) for axis in range(kind.ndim)]

    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(_word_at(builder, address, _DATA), array.data.type)
    shape, strides = per_axis(_SHAPE), per_axis(_STRIDES)
    # The last axis is packed. As a constant, its stride lets LLVM simplify the addresses.
    itemsize = cgutils.intp_t(kind.dtype.bitwidth // 8)
    populate_array(array, data, shape, [*strides[:-1], itemsize], itemsize, meminfo=None)
    return array._getvalue()
