"""The few cells of a matrix product that are at most their row's limit."""

import numpy as np

from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded, packed
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.space import Array, Host, namespace

#: Beyond this the product is nearly all of the work, and BLAS does it about as well.
MOST_VARIABLES = 64
#: The kernel's buffer holds one cell in so many. The definition takes a tile that has more.
_SPARSEST = 16


def cells_within(tile: Array, limits: Array) -> tuple[Array, Array, Array]:
    """Rows, columns and values. Each row's cells come in the order of their columns."""
    xp, width = namespace(tile), tile.shape[1]
    cells = xp.nonzero(xp.reshape(tile <= limits[:, None], (-1,)))[0]
    return cells // width, cells % width, xp.take(xp.reshape(tile, (-1,)), cells)


@Primitive
def products_within(a: Array, b: Array, limits: Array) -> tuple[Array, Array, Array]:
    """`cells_within` of ``a @ b.T``. Work is counted in cells."""
    return cells_within(a @ b.T, limits)


# It stores no tile, so the size of a block only spreads the cost of a call.
@products_within.on_cpu(CpuKernel("selection.products_below"), saves=1e-9, widest=MOST_VARIABLES, blocks=6)
def _on_cpu(kernel: Loaded, a: Host, b: Host, limits: Host) -> tuple[Host, Host, Host]:
    capacity = len(a) * len(b) // _SPARSEST + 1
    places, values, count = np.empty((2, capacity), np.int64), np.empty(capacity, a.dtype), np.zeros(1, np.int64)
    # The kernel's comparison is strict.
    above = np.nextafter(limits, np.inf, dtype=a.dtype)
    kernel(packed(a), packed(b), above, kernel.lanes(a.shape[1]), kernel.lanes(), places, values, count)
    if count[0] > capacity:
        return products_within.definition(a, b, limits)
    rows, columns = places[:, : count[0]].copy()
    return rows, columns, values[: count[0]].copy()
