"""From the table of integers that Python passes to the arrays and numbers that a kernel takes."""

from itertools import count
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from gpuexpr.backend.kernels.compiled.target import FLOAT

_ELEMENTS = {"f": FLOAT, "d": types.float64, "i": types.int64}


def unpacker(arguments: str) -> Any:
    """A function from the table to a tuple. An array is its address, shape and strides; a number is its 64 bits."""
    codes = [(_ELEMENTS[code[0]], int(code[1:] or 0)) for code in arguments.split()]
    kinds = types.Tuple([types.Array(element, ndim, "A") if ndim else element for element, ndim in codes])

    def generate(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        entries = (builder.load(builder.gep(operands[0], [cgutils.intp_t(place)])) for place in count())
        values = []
        for kind in kinds:
            if not isinstance(kind, types.Array):
                values.append(builder.bitcast(next(entries), context.get_value_type(kind)))
                continue
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(next(entries), array.data.type)
            shape, strides = ([next(entries) for _ in range(kind.ndim)] for _ in range(2))
            itemsize = cgutils.intp_t(kind.dtype.bitwidth // 8)
            populate_array(array, data, shape, [*strides[:-1], itemsize], itemsize, meminfo=None)
            values.append(array._getvalue())
        return context.make_tuple(builder, kinds, values)

    return intrinsic(lambda _, table: (kinds(table), generate))
