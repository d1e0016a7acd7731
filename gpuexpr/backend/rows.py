"""A pass over the data: map a function over row blocks, then add or stack the results.

`Rows` runs passes over an array in memory, `StreamedRows` over anything that can be sliced, `SparseRows`
over a sparse table, and `workers.DaskRows` over chunks on workers. Algorithms see only this interface.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpuexpr.backend.blocks import add_up, join, run_blocks, spans, stack_blocks
from gpuexpr.backend.devices import free_memory, require_memory
from gpuexpr.backend.ops import contiguous
from gpuexpr.backend.progress import progress
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Array, Host, Space, host_space, map_arrays, space_of, to_host
from gpuexpr.backend.sparse import Block, Sparse, expanded, takes_sparse
from gpuexpr.backend.sparse_tables import SparseTable, gather
from gpuexpr.backend.views import Picked, dense, transpose

_Step = Callable[..., Any]

_SLAB_BYTES = 64 * 2**20
_LEAST_SLAB_BYTES = 128 * 2**10
_CACHE_BYTES = 256 * 2**20
#: A sparse block holds this many times the usual number of values, to outweigh its sums over all the columns.
_SPARSE_BLOCK = 2
_PILOT_ROWS = 256


@dataclass(frozen=True)
class _Stage:
    """One call on each block: ``step(block, *blocks of beside, *args)``."""

    step: _Step
    beside: tuple[Array | None, ...]
    args: tuple[Any, ...]
    #: Of the blocks that it is given.
    width: int

    @property
    def takes_sparse(self) -> bool:
        return hasattr(self.step, "takes_sparse")

    def cut(self, span: slice) -> "_Stage":
        return replace(self, beside=cut_each(self.beside, span))

    def pick(self, index: Host) -> "_Stage":
        return replace(self, beside=take_each(self.beside, index))

    def run(self, block: Block, span: slice, space: Space) -> Any:
        beside = (None if a is None else space.adopt(a[span, ...]) for a in self.beside)
        return self.step(block if self.takes_sparse else expanded(block), *beside, *self.args)


@dataclass(frozen=True)
class Job:
    """Stages to apply in turn, with the block sizing of `run_blocks`."""

    stages: tuple[_Stage, ...]
    cost: int
    least: int
    #: The `cost` of a sparse row beside its entries: the width counts only from the stage that expands it.
    sparse_cost: int

    def cut(self, span: slice) -> "Job":
        return replace(self, stages=tuple(stage.cut(span) for stage in self.stages))

    def run(self, slab: Array, span: slice, space: Space) -> Any:
        """The result on one block of a slab. A slab on the host goes to `space` block by block."""
        block = slab.block(span).to(space) if isinstance(slab, SparseTable) else space.floats(slab[span, ...])
        for stage in self.stages:
            block = stage.run(block, span, space)
        return block

    def partials(self, slab: Array, space: Space) -> Iterator[Any]:
        height, cost, least = slab.shape[0], self.cost, self.least
        if isinstance(slab, SparseTable):
            cost = max(self.sparse_cost, slab.nnz // (_SPARSE_BLOCK * height), 1)
            # A slab no longer bounds the size of an expanded block. And an odd last block would leave a core idle.
            least = max(min(least, _slab_bytes(space) // (8 * cost)), 1)
            least = least if height <= least else -(-height // (2 * -(-height // (2 * least))))
        return run_blocks(lambda span: self.run(slab, span, space), height, space, cost=cost, least=least)


def _slab_bytes(space: Space) -> int:
    budget = min(_SLAB_BYTES, (settings.memory or 8 * _SLAB_BYTES) // 8)
    # A slab that filled the card would leave no room for the results that are gathered there.
    return budget if space.on_host else min(budget, max(free_memory(space) // 8, _LEAST_SLAB_BYTES))


def _cache_bytes() -> int:
    return min(_CACHE_BYTES, (settings.memory or 4 * _CACHE_BYTES) // 4)


class Rows:
    """The rows of an n x p array in memory."""

    #: Whether the whole table is held at once, so that per-row results may be too.
    in_memory = True
    #: Where results go, for rows that are handed on in the place of a table. None for where they are computed.
    home: Space | None = None

    def __init__(self, array: Any, space: Space | None = None) -> None:
        self.source = array
        self.space = space or space_of(array)
        self.shape: tuple[int, int] = (int(array.shape[0]), int(array.shape[1]))
        self.stages: tuple[_Stage, ...] = ()

    @property
    def dtype(self) -> Any:
        return np.dtype(self.space.host_dtype)

    @property
    def sparse(self) -> bool:
        """Whether a step that is marked with `takes_sparse` gets sparse blocks."""
        return self._has_sparse_source() and all(stage.takes_sparse for stage in self.stages)

    def derive(self, step: _Step, *args: Any, beside: tuple[Array | None, ...] = (), width: int | None = None) -> Self:
        """Rows that are `step` of these, computed block by block whenever they are passed over."""
        derived = copy.copy(self)
        derived.stages = (*self.stages, _Stage(step, beside, args, self.shape[1]))
        derived.shape = (self.shape[0], width or self.shape[1])
        return derived

    def sum(self, step: _Step, *args: Any, beside: tuple[Array | None, ...] = (), cost: int = 0, least: int = 1) -> Any:
        """Add up ``step(block, *blocks of beside, *args)``, an array or a tuple of them, in float64.

        `beside` holds arrays with one entry per row, or None. `cost` counts working values per row.
        """
        return self._sum(self._job(step, beside, args, cost, least))

    def stack(
        self, step: _Step, *args: Any, beside: tuple[Array | None, ...] = (), cost: int = 0, least: int = 1
    ) -> Any:
        """Like `sum`, for a step that returns one result per row."""
        job = self._job(step, beside, args, cost, least)
        if not self.in_memory:
            return join(self._partials(job), self.shape[0], self.space)
        return stack_blocks(
            lambda span: job.run(self.source, span, self.space), self.shape[0], self.space, cost=job.cost, least=least
        )

    def each(self, step: _Step, *args: Any, cost: int = 0, least: int = 1) -> Iterator[Any]:
        """Like `sum`, yielding each block's result in order."""
        return self._partials(self._job(step, (), args, cost, least))

    def after(self, first: int) -> "Rows":
        """The rows from `first` on."""
        return self.pick(np.arange(first, self.shape[0])) if first else self

    def pick(self, index: Host) -> "Rows":
        """The rows at increasing positions. Those of a file are not read."""
        picked = self._pick(index)
        picked.stages, picked.shape = tuple(stage.pick(index) for stage in self.stages), (len(index), self.shape[1])
        return picked

    def whole(self, name: str = "the table") -> Array:
        """All rows as one dense array, or a refusal that calls them `name` if they would not fit."""
        if not self.in_memory:
            size = self.shape[0] * self.shape[1] * self.space.itemsize
            require_memory(size, self.space, *_why_not_loaded(self, name))
        return self.source if self.in_memory and not self.stages else self.stack(_unchanged)

    def blocks(self) -> Iterator[Block]:
        """The rows in order, a block at a time, and sparse if they are."""
        return self.each(_as_it_is)

    def in_host_memory(self) -> Host | SparseTable:
        """A copy of the rows as they are derived, sparse if they are."""
        return gather(self.blocks(), self.shape[1]) if self.sparse else to_host(self.whole())

    def densities(self) -> Host:
        """Each column's share of non-zeros, roughly: among a few rows that are spread through the table."""
        count = min(self.shape[0], _PILOT_ROWS, max(_slab_bytes(self.space) // (8 * self.shape[1]), 2))
        pilot = self.take(np.linspace(0, self.shape[0] - 1, count).astype(np.int64))
        return np.mean(to_host(pilot) != 0, axis=0)

    def held(self) -> "Rows":
        """Sparse rows as they are derived, kept in memory for the passes to come if they seem to be small."""
        if not self.sparse or self.shape[0] * self.densities().sum() * (self.space.itemsize + 4) > _cache_bytes():
            return self
        return SparseRows(self.in_host_memory(), self.space)

    def cached(self, *, by_columns: bool = False) -> "Rows":
        """Keep derived rows for the passes to come, if they are small. `by_columns` is their layout in memory."""
        size = self.shape[0] * self.shape[1] * self.space.itemsize
        is_too_large = size > _cache_bytes() or (not self.space.on_host and size > free_memory(self.space) // 4)
        if not self.in_memory or is_too_large:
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
        return SparseRows(self.in_host_memory().flipped, self.space) if self.sparse else Rows(self.whole().T)

    def _has_sparse_source(self) -> bool:
        return False

    def _pick(self, index: Host) -> "Rows":
        return Rows(take_rows(self.source, index), self.space)

    def _job(self, step: _Step, beside: tuple[Array | None, ...], args: tuple[Any, ...], cost: int, least: int) -> Job:
        stages = (*self.stages, _Stage(step, beside, args, self.shape[1]))
        widths = [stage.width for stage in stages]
        expanding = next((k for k, stage in enumerate(stages) if not stage.takes_sparse), len(stages))
        return Job(stages, max(cost, *widths), least, max([cost, *widths[expanding:]]))

    def _partials(self, job: Job) -> Iterator[Any]:
        return job.partials(self.source, self.space)

    def _sum(self, job: Job) -> Any:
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
        return spans(0, self.shape[0], _slab_bytes(self.space) // (8 * int(self.source.shape[1])))

    def _load(self, span: slice) -> Array:
        return dense(self.source[span])

    def _partials(self, job: Job) -> Iterator[Any]:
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
        # Arrays of this size are reused by the allocator. Larger ones are mapped afresh, at the cost of a read.
        return self.source.slabs(_slab_bytes(self.space) // (8 if self.source.is_loaded else 12))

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


def take_rows(array: Array, index: Any) -> Array:
    """Rows of an array at positions given on the host or on its own device."""
    if isinstance(array, np.ndarray):
        index = to_host(index)
        # `take` is many times faster on short rows, but would first copy an array of any other layout.
        return array.take(index, axis=0) if array.flags.c_contiguous and index.dtype.kind == "i" else array[index]
    space = space_of(array)
    return space.xp.take(array, space.adopt(index), axis=0)


def take_each(tree: Any, index: Any) -> Any:
    """`take_rows` of every array in a tuple or dataclass."""
    return map_arrays(lambda array: take_rows(array, index), tree)


def cut_each(tree: Any, span: slice) -> Any:
    """A slice of the first axis of every array in a tuple or dataclass."""
    return map_arrays(lambda array: array[span, ...], tree)


def on_host(tree: Any) -> Any:
    return map_arrays(host_space().adopt, tree)


def _unchanged(block: Array) -> Array:
    return block


@takes_sparse
def _as_it_is(block: Block) -> Block:
    return block
