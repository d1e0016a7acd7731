"""A pass over the data: map a function over row blocks, then add or stack the results.

`Rows` runs passes over an array in memory, `StreamedRows` over anything that can be sliced, `SparseRows`
over a sparse table, and `workers.DaskRows` over chunks on workers. Algorithms see only this interface.
"""

import copy
from collections.abc import Iterator
from typing import Self

import numpy as np

from gpuexpr.backend.blocks import Partial, add_up, join, spans, stack_blocks
from gpuexpr.backend.devices import free_memory, require_memory
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.jobs import Beside, Job, Stage, Step, slab_bytes, slab_height, unchanged
from gpuexpr.backend.ops import contiguous
from gpuexpr.backend.progress import progress
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Array, DType, Host, Space, space_of, to_host
from gpuexpr.backend.sparse import Block, Sparse, expanded, takes_sparse
from gpuexpr.backend.sparse_tables import INDEX_BYTES, SparseTable, device_array_of, gather
from gpuexpr.backend.views import Picked, Sliceable, dense, transpose

_CACHE_BYTES = 256 * 2**20
_PILOT_ROWS = 256


def _cache_bytes(space: Space) -> int:
    if not space.on_host:
        return free_memory(space) // 4
    return _CACHE_BYTES if settings.memory is None else min(_CACHE_BYTES, settings.memory // 4)


class Rows:
    """The rows of an n x p array in memory."""

    #: Whether the whole table is held at once, so that per-row results may be too.
    in_memory = True
    #: Where results go, for rows that are handed on in the place of a table. None for where they are computed.
    home: Space | None = None

    def __init__(self, array: Sliceable, space: Space | None = None) -> None:
        self.source = array
        self.space = space or space_of(array)
        self.shape: tuple[int, int] = (int(array.shape[0]), int(array.shape[1]))
        self.stages: tuple[Stage, ...] = ()

    @property
    def dtype(self) -> DType:
        return np.dtype(self.space.host_dtype)

    @property
    def sparse(self) -> bool:
        """Whether a step that is marked with `takes_sparse` gets sparse blocks."""
        return self._has_sparse_source() and all(stage.takes_sparse for stage in self.stages)

    def derive(self, step: Step, *args: object, beside: Beside = (), width: int | None = None) -> Self:
        """Rows that are `step` of these, computed block by block whenever they are passed over."""
        derived = copy.copy(self)
        derived.stages = (*self.stages, Stage(step, beside, args, self.shape[1]))
        derived.shape = (self.shape[0], width or self.shape[1])
        return derived

    def sum(self, step: Step, *args: object, beside: Beside = (), cost: int = 0, least: int = 1) -> Partial:
        """Add up ``step(block, *blocks of beside, *args)``, an array or a tuple of them, in float64.

        `beside` holds arrays with one entry per row, or None. `cost` counts working values per row.
        """
        return self._sum(self._job(step, beside, args, cost, least))

    def stack(self, step: Step, *args: object, beside: Beside = (), cost: int = 0, least: int = 1) -> Partial:
        """Like `sum`, for a step that returns one result per row."""
        job = self._job(step, beside, args, cost, least)
        if not self.in_memory:
            return join(self._partials(job), self.shape[0], self.space)
        return stack_blocks(
            lambda span: job.run(self.source, span, self.space), self.shape[0], self.space, cost=job.cost, least=least
        )

    def each(self, step: Step, *args: object, cost: int = 0, least: int = 1) -> Iterator[Partial]:
        """Like `sum`, yielding each block's result in order."""
        return self._partials(self._job(step, (), args, cost, least))

    def after(self, first: int) -> "Rows":
        """The rows from `first` on."""
        return self.pick(np.arange(first, self.shape[0])) if first else self

    def pick(self, index: Host) -> "Rows":
        """The rows at increasing positions. Those of a file are not read."""
        picked = self._pick(index)
        picked.stages = tuple(stage.pick(index) for stage in self.stages)
        picked.shape = (len(index), self.shape[1])
        return picked

    def whole(self, name: str = "the table") -> Array:
        """All rows as one dense array, or a refusal that calls them `name` if they would not fit."""
        if not self.in_memory:
            require_memory(self._dense_bytes(), self.space, *_why_not_loaded(self, name))
        return self.source if self.in_memory and not self.stages else self.stack(unchanged)

    def blocks(self) -> Iterator[Block]:
        """The rows in order, a block at a time, and sparse if they are."""
        return self.each(_as_it_is)

    def in_host_memory(self) -> Host | SparseTable:
        """A copy of the rows as they are derived, sparse if they are."""
        return self._gathered() if self.sparse else to_host(self.whole())

    def densities(self) -> Host:
        """Each column's share of non-zeros, roughly: among a few rows that are spread through the table."""
        count = min(self.shape[0], _PILOT_ROWS, max(slab_height(self.space, self.shape[1]), 2))
        pilot = self.take(np.linspace(0, self.shape[0] - 1, count).astype(np.int64))
        return np.mean(to_host(pilot) != 0, axis=0)

    def held(self) -> "Rows":
        """Sparse rows as they are derived, kept in memory for the passes to come if they seem to be small."""
        if not self.sparse:
            return self
        entries = self.shape[0] * self.densities().sum()
        if entries * (self.space.itemsize + INDEX_BYTES) > _cache_bytes(self.space):
            return self
        return SparseRows(gather(self.blocks(), self.shape[1], self.space), self.space)

    def cached(self, *, by_columns: bool = False) -> "Rows":
        """Keep derived rows for the passes to come, if they are small. `by_columns` is their layout in memory."""
        if not self.in_memory or self._dense_bytes() > _cache_bytes(self.space):
            return self
        return Rows(contiguous(self.whole().T).T if by_columns else self.whole())

    def take(self, index: Host) -> Array:
        """The rows at increasing positions `index`."""
        taken = self._take(index)
        block = taken.to(self.space) if isinstance(taken, Sparse) else self.space.floats(taken)
        for stage in self.stages:
            block = stage.pick(index).run(block, slice(None), self.space)
        return expanded(block)

    def transposed(self) -> "Rows":
        """The columns, as rows."""
        return SparseRows(self._gathered().flipped, self.space) if self.sparse else Rows(self.whole().T)

    def _dense_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.space.itemsize

    def _gathered(self) -> SparseTable:
        return gather(self.blocks(), self.shape[1])

    def _has_sparse_source(self) -> bool:
        return False

    def _pick(self, index: Host) -> "Rows":
        return Rows(take_rows(self.source, index), self.space)

    def _job(self, step: Step, beside: Beside, args: tuple[object, ...], cost: int, least: int) -> Job:
        return Job.of((*self.stages, Stage(step, beside, args, self.shape[1])), cost, least)

    def _partials(self, job: Job) -> Iterator[Partial]:
        return job.partials(self.source, self.space)

    def _sum(self, job: Job) -> Partial:
        return add_up(self._partials(job))

    def _take(self, index: Host) -> Array:
        return take_rows(self.source, index)


class StreamedRows(Rows):
    """Rows read slab by slab from a memory map, Zarr, HDF5 or host memory."""

    in_memory = False

    def transposed(self) -> Rows:
        if self.stages:
            return super().transposed()
        return StreamedRows(transpose(self.source), self.space)

    def _pick(self, index: Host) -> Rows:
        return StreamedRows(Picked(self.source, index), self.space)

    def _slabs(self) -> list[slice]:
        return spans(0, self.shape[0], slab_height(self.space, int(self.source.shape[1])))

    def _load(self, span: slice) -> Array:
        return dense(self.source[span])

    def _partials(self, job: Job) -> Iterator[Partial]:
        with progress("Reading", self.shape[0]) as report:
            for span in self._slabs():
                yield from job.cut(span).partials(self._load(span), self.space)
                report(span.stop)

    def _take(self, index: Host) -> Array:
        return Picked(self.source, index)[:]


class SparseRows(StreamedRows):
    """The rows of a `SparseTable`. They reach the device sparse, and are expanded there a block at a time if at all."""

    source: SparseTable

    def transposed(self) -> Rows:
        return super().transposed() if self.stages else SparseRows(self.source.flipped, self.space)

    def _has_sparse_source(self) -> bool:
        return True

    def _pick(self, index: Host) -> Rows:
        return SparseRows(self.source.pick(index), self.space)

    def _slabs(self) -> list[slice]:
        if device_array_of(self.source) is not None and self.source.picked is None:
            return [slice(0, self.shape[0])]
        # Arrays of this size are reused by the allocator. Larger ones are mapped afresh, at the cost of a read.
        entry_bytes = 8 if self.source.is_loaded else 8 + INDEX_BYTES
        return self.source.slabs(slab_bytes(self.space) // entry_bytes)

    def _load(self, span: slice) -> SparseTable:
        return self.source.load(span)

    def _take(self, index: Host) -> Sparse:
        return self.source.pick(index).read(slice(0, len(index)))


def _why_not_loaded(rows: Rows, name: str) -> tuple[str, str]:
    """The two halves of a refusal to load a table whole."""
    if not rows.sparse:
        return f"Loading {name}", "This method cannot stream it."
    return (
        f"Making {name} dense ({rows.shape[0]:,} x {rows.shape[1]:,})",
        "This method cannot keep it sparse. Give it fewer genes (--top), or the axes of a PCA, which can.",
    )


@takes_sparse
def _as_it_is(block: Block) -> Block:
    """`unchanged`, for blocks that are to stay sparse."""
    return block
