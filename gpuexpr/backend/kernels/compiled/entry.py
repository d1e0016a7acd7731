"""From the table of integers that Python passes to the arrays and numbers that a kernel takes."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from gpuexpr.backend.kernels.compiled.aliases import Builder, Context, Integers, Kind, Signature, Value


def unpacker(parameters: list[tuple[str, str, int]]) -> Callable[[Integers], tuple[object, ...]]:
    """A function from the table to a tuple. It holds each number's bits, and each array's address, shape and strides.

    No Python object is read, so the code suits every build of Python and NumPy.
    """
    elements = [(from_dtype(np.dtype(element)), ndim) for _, element, ndim in parameters]
    kinds = types.Tuple([types.Array(element, ndim, "A") if ndim else element for element, ndim in elements])

    def generate(context: Context, builder: Builder, _: Signature, operands: Sequence[Value]) -> Value:
        words = (builder.load(builder.gep(operands[0], [cgutils.intp_t(place)])) for place in count())
        values = []
        for kind in kinds:
            if isinstance(kind, types.Array):
                values.append(_next_array(context, builder, kind, words))
            else:
                values.append(builder.bitcast(next(words), context.get_value_type(kind)))
        return context.make_tuple(builder, kinds, values)

    return intrinsic(lambda _, table: (kinds(table), generate))


def _next_array(context: Context, builder: Builder, kind: Kind, words: Iterator[Value]) -> Value:
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(next(words), array.data.type)
    shape, strides = list(islice(words, kind.ndim)), list(islice(words, kind.ndim))
    # The last axis is packed. As a constant, its stride lets LLVM simplify the addresses.
    itemsize = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    populate_array(array, data, shape, [*strides[:-1], itemsize], itemsize, meminfo=None)
    return array._getvalue()
