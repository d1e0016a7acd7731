"""The few cells of a tile that matter: those at most their row's limit, or its lowest."""

from collections.abc import Iterator

import numpy as np

from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded, packed
from gpuexpr.backend.kernels.cuda import Compiled, CudaKernel
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.space import Array, Host, namespace, space_of

#: Beyond this the product is nearly all of the work, and BLAS does it about as well.
MOST_VARIABLES = 64
#: The kernel's buffer holds one cell in so many. The definition takes a tile that has more.
_SPARSEST = 16
#: As in selection.cu.
_MOST_KEPT = 256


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


@Primitive
def keep_lowest(scores: Array, columns: Array, tile: Array, first: int) -> tuple[Array, Array]:
    """Each row's (rows, count) lowest scores and their columns, with a tile whose columns start at `first` merged in.

    The two are given up. Of equal scores the earlier is kept, and a NaN never is. Unlike `cells_within`, its result has
    a size that is known beforehand, so that no one waits for it.
    """
    space, xp = space_of(tile), namespace(tile)
    both = xp.concat([scores, xp.where(xp.isnan(tile), xp.inf, tile)], axis=1)
    places = xp.concat([columns, xp.broadcast_to(space.arange(first, first + tile.shape[1]), tile.shape)], axis=1)
    order = xp.argsort(both, axis=1, stable=True)[:, : scores.shape[1]]
    return xp.take_along_axis(both, order, axis=1), xp.take_along_axis(places, order, axis=1)


def _trial(kernel: Compiled) -> Iterator[tuple[tuple[Array, Array], tuple[Host, Host]]]:
    tile = np.random.default_rng(0).integers(0, 900, (3, 3500)) / 1
    tile[1], tile[2, 9:] = np.sort(tile[1])[::-1], np.nan
    for count in (20, 150):
        kept = keep_lowest.definition(np.full((3, count), np.inf), np.zeros((3, count), np.int64), tile[:, :30], 0)
        yield kernel.beside(_keep_on_card, keep_lowest.definition, *kept, tile[:, 30:], 30)


@keep_lowest.on_card(CudaKernel("selection.cu", _trial), widest=_MOST_KEPT)
def _keep_on_card(kernel: Compiled, scores: Array, columns: Array, tile: Array, first: int) -> tuple[Array, Array]:
    kernel.launch("keep_lowest", len(tile), tile, scores, columns, tile.shape[1], first, scores.shape[1])
    return scores, columns
