"""Sums of absolute differences between two sets of rows, which no matrix product gives."""

from collections.abc import Iterator

import numpy as np

from gpuexpr.backend.blocks import block_values, ceil_div, spans
from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded, packed
from gpuexpr.backend.kernels.cuda import Compiled, CudaKernel
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.ops import contiguous, overwrite
from gpuexpr.backend.space import Array, Host, space_of

#: Variables per panel, which then stays in the first cache.
_PANEL_DEPTH = 64
#: As in cityblock.cu.
_SQUARE = 64


@Primitive
def absolute_gaps(a: Array, b: Array, incomplete: bool) -> Array:
    """(n, m) sums for rows (n, p) and (m, p). If `incomplete`, a difference that is NaN counts as 0."""
    space = space_of(a)
    xp = space.xp
    left, right = contiguous(a.T), contiguous(b.T)
    tile = space.zeros(a.shape[0], b.shape[0])
    variables_at_once = block_values(space) // (tile.shape[0] * tile.shape[1])
    for columns in spans(0, a.shape[1], variables_at_once):
        gaps = overwrite("abs", left[columns, :, None] - right[columns, None, :])
        gaps = xp.where(xp.isnan(gaps), 0.0, gaps) if incomplete else gaps
        tile += gaps[0, ...] if gaps.shape[0] == 1 else xp.sum(gaps, axis=0)
    return tile


@absolute_gaps.on_cpu(CpuKernel("distances.cityblock"), saves=2e-9, blocks=32)
def _on_cpu(kernel: Loaded, a: Host, b: Host, incomplete: bool) -> Host:
    tile = np.empty((len(a), len(b)), a.dtype)
    kernel(packed(a), packed(b), incomplete, tile, kernel.lanes(_PANEL_DEPTH))
    return tile


def _trial(kernel: Compiled) -> Iterator[tuple[Array, Host]]:
    a, b = np.split(np.random.default_rng(0).normal(size=(137, 37)), [70])
    a[3, 5] = np.nan
    for incomplete in (False, True):
        yield kernel.beside(_on_card, absolute_gaps.definition, a, b, incomplete)


@absolute_gaps.on_card(CudaKernel("cityblock.cu", _trial))
def _on_card(kernel: Compiled, a: Array, b: Array, incomplete: bool) -> Array:
    (n, p), m = a.shape, b.shape[0]
    tile = kernel.space.empty(n, m)
    kernel.launch("cityblock", ceil_div(n, _SQUARE) * ceil_div(m, _SQUARE), a, b, tile, n, m, p, incomplete)
    return tile
