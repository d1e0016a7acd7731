"""The rows of compressed entries: row i is ``offsets[i]:offsets[i + 1]``. On the host, `sparse` uses NumPy's own."""

from collections.abc import Iterator

import numpy as np

from gpuexpr.backend.kernels.cuda import Compiled, CudaKernel
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.space import Array, space_of

_WARP = 32


def added_at(places: Array, values: Array, length: int) -> Array:
    """On a GPU the order of the additions varies, so they are made in float64."""
    space = space_of(values)
    totals = space.wide.zeros(length)
    space.xp.add.at(totals, places, space.wide.floats(values))
    return space.floats(totals)


@Primitive
def rows_of_entries(values: Array, offsets: Array) -> Array:
    space = space_of(values)
    return space.xp.searchsorted(offsets[1:], space.arange(values.shape[0]), side="right")


@Primitive
def row_sums(values: Array, offsets: Array) -> Array:
    return added_at(rows_of_entries(values, offsets), values, offsets.shape[0] - 1)


def _trial(kernel: Compiled) -> Iterator[tuple[Array, Array]]:
    offsets = np.cumsum([0, 3, 0, 100, 32, 1, 0, 65, 7, 33, 0])
    values = np.random.default_rng(0).random(offsets[-1])
    yield kernel.beside(_number_on_card, rows_of_entries.definition, values, offsets)
    yield kernel.beside(_add_on_card, row_sums.definition, values, offsets)


_KERNEL = CudaKernel("segments.cu", _trial)


@rows_of_entries.on_card(_KERNEL)
def _number_on_card(kernel: Compiled, values: Array, offsets: Array) -> Array:
    rows, height = kernel.space.xp.empty(len(values), dtype=np.int32), len(offsets) - 1
    kernel.launch_over("number_entries", _WARP * height, offsets.astype(np.int64, copy=False), rows, height)
    return rows


@row_sums.on_card(_KERNEL)
def _add_on_card(kernel: Compiled, values: Array, offsets: Array) -> Array:
    space, height = kernel.space, len(offsets) - 1
    totals, offsets = space.empty(height), offsets.astype(np.int64, copy=False)
    kernel.launch_over("add_rows", _WARP * height, space.floats(values), offsets, totals, height)
    return totals
