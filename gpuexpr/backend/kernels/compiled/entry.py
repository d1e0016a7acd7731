"""From the table of integers that Python passes to the arrays and numbers that a kernel takes."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from gpuexpr.backend.kernels.compiled.target import FLOAT

_ELEMENTS = {"f": FLOAT, "d": types.float64, "i": types.int64}
#: Words into an array object, which NumPy's binary interface fixes. Asking Python for them outlasts a small kernel.
_DATA, _SHAPE, _STRIDES = (object.__basicsize__ // 8 + field for field in (0, 2, 3))


def unpacker(arguments: str) -> Any:
    """A function from the table to a tuple. It holds the address of each array object, and the bits of each number."""
    codes = [(_ELEMENTS[code[0]], int(code[1:] or 0)) for code in arguments.split()]
    kinds = types.Tuple([types.Array(element, ndim, "A") if ndim else element for element, ndim in codes])

    def generate(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        def word(address: Any, place: int) -> Any:
            return builder.load(builder.gep(address, [cgutils.intp_t(place)]))

        def words_at(address: Any) -> Any:
            return builder.inttoptr(address, cgutils.intp_t.as_pointer())

        values = []
        for place, kind in enumerate(kinds):
            entry = word(operands[0], place)
            if not isinstance(kind, types.Array):
                values.append(builder.bitcast(entry, context.get_value_type(kind)))
                continue
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(word(words_at(entry), _DATA), array.data.type)
            lists = (words_at(word(words_at(entry), field)) for field in (_SHAPE, _STRIDES))
            shape, strides = ([word(numbers, axis) for axis in range(kind.ndim)] for numbers in lists)
            itemsize = cgutils.intp_t(kind.dtype.bitwidth // 8)
            populate_array(array, data, shape, [*strides[:-1], itemsize], itemsize, meminfo=None)
            values.append(array._getvalue())
        return context.make_tuple(builder, kinds, values)

    return intrinsic(lambda _, table: (kinds(table), generate))
