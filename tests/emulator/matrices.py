"""Column-major matrices in a card's memory, as cuBLAS and cuSOLVER are given them."""

import numpy as np

from tests.emulator.cards import require_local, view

#: By cudaDataType, and by the first letter of a routine's name.
TYPES = {0: np.float32, 1: np.float64, "s": np.float32, "d": np.float64}


def vector(address, dtype, length):
    require_local(address, "A library call")
    return view(address, dtype, (length,), (1,))


def stack(address, dtype, rows, columns, leading, stride, count):
    require_local(address, "A library call")
    return view(address, dtype, (count, rows, columns), (stride, 1, leading))


def matrix(address, dtype, rows, columns, leading):
    return stack(address, dtype, rows, columns, leading, 0, 1)[0]


class Scattered:
    """A batch that is given as an array of addresses."""

    def __init__(self, addresses, dtype, rows, columns, leading, count):
        addresses = vector(addresses, np.int64, count)
        first, itemsize = int(addresses.min()), np.dtype(dtype).itemsize
        self._places = (addresses - first) // itemsize
        self._everywhere = stack(first, dtype, rows, columns, leading, 1, int(self._places.max()) + 1)

    def read(self):
        return self._everywhere[self._places]

    def write(self, values):
        self._everywhere[self._places] = values
