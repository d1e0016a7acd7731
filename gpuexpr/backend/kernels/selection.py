"""The few cells of a matrix product that are at most their row's limit."""

import numpy as np

from gpuexpr.backend.kernels.cpu import CpuKernel, packed
from gpuexpr.backend.space import Array, Space, namespace, space_of

_SECONDS_SAVED_PER_CELL = 1e-9
#: Beyond this the product is nearly all of the work, and BLAS does it about as well.
MOST_VARIABLES = 64
#: The kernel has room for one cell in so many. The definition takes a tile that has more.
_SPARSEST = 16

CPU = CpuKernel("selection.products_below", "f2 f2 f1 f2 f1 i2 f1 i1")


def kernel_pays(space: Space, cells: float, width: int) -> bool:
    return width <= MOST_VARIABLES and CPU.pays(space, _SECONDS_SAVED_PER_CELL * cells)


def cells_within(tile: Array, limits: Array) -> tuple[Array, Array, Array]:
    """Rows, columns and values. Each row's cells come in the order of their columns."""
    xp, width = namespace(tile), tile.shape[1]
    cells = xp.nonzero(xp.reshape(tile <= limits[:, None], (-1,)))[0]
    return cells // width, cells % width, xp.take(xp.reshape(tile, (-1,)), cells)


def products_within(a: Array, b: Array, limits: Array, fused: bool = False) -> tuple[Array, Array, Array]:
    """`cells_within` of ``a @ b.T``, which the kernel never stores."""
    if fused and (kernel := CPU.loaded(space_of(a))) is not None:
        room = len(a) * len(b) // _SPARSEST + 1
        places, values = np.empty((2, room), np.int64), np.empty(room, a.dtype)
        count = np.zeros(1, np.int64)
        # The kernel's comparison is strict.
        above = np.nextafter(limits, np.inf, dtype=a.dtype)
        kernel(packed(a), packed(b), above, kernel.lanes(a.shape[1]), kernel.lanes(), places, values, count)
        if count[0] <= room:
            rows, columns = places[:, : count[0]].copy()
            return rows, columns, values[: count[0]].copy()
    return cells_within(a @ b.T, limits)
