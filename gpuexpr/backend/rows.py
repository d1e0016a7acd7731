"""A pass over the data: map a function over row blocks, then add or stack the results.

`Rows` runs passes over an array in memory, `StreamedRows` over anything that can be sliced, and
`workers.DaskRows` over chunks on workers. Algorithms see only this interface.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpuexpr.backend.blocks import add_up, join, run_blocks, spans, stack_blocks
from gpuexpr.backend.devices import free_memory
from gpuexpr.backend.ops import contiguous
from gpuexpr.backend.progress import progress
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Array, Host, Space, host_space, map_arrays, space_of, to_host
from gpuexpr.backend.views import Tail, dense, transpose

_Step = Callable[..., Any]

_SLAB_BYTES = 64 * 2**20
_LEAST_SLAB_BYTES = 128 * 2**10
_CACHE_BYTES = 256 * 2**20


@dataclass(frozen=True)
class _Stage:
    """One call on each block: ``step(block, *blocks of beside, *args)``."""

    step: _Step
    beside: tuple[Array | None, ...]
    args: tuple[Any, ...]

    def cut(self, span: slice) -> "_Stage":
        return replace(self, beside=cut_each(self.beside, span))


@dataclass(frozen=True)
class Job:
    """Stages to apply in turn, with the block sizing of `run_blocks`."""

    stages: tuple[_Stage, ...]
    cost: int
    least: int

    def cut(self, span: slice) -> "Job":
        return replace(self, stages=tuple(stage.cut(span) for stage in self.stages))

    def run(self, slab: Array, span: slice, space: Space) -> Any:
        """The result on one block of a slab. A slab on the host goes to `space` block by block."""
        block = space.floats(slab[span, ...])
        for stage in self.stages:
            beside = (None if a is None else space.adopt(a[span, ...]) for a in stage.beside)
            block = stage.step(block, *beside, *stage.args)
        return block

    def partials(self, slab: Array, space: Space) -> Iterator[Any]:
        return run_blocks(
            lambda span: self.run(slab, span, space), slab.shape[0], space, cost=self.cost, least=self.least
        )


class Rows:
    """The rows of an n x p array in memory."""

    #: Whether the whole table is held at once, so that per-row results may be too.
    in_memory = True

    def __init__(self, array: Any, space: Space | None = None) -> None:
        self.source = array
        self.space = space or space_of(array)
        self.shape: tuple[int, int] = (int(array.shape[0]), int(array.shape[1]))
        self.stages: tuple[_Stage, ...] = ()

    def derive(self, step: _Step, *args: Any, beside: tuple[Array | None, ...] = (), width: int | None = None) -> Self:
        """Rows that are `step` of these, computed block by block whenever they are passed over."""
        derived = copy.copy(self)
        derived.stages = (*self.stages, _Stage(step, beside, args))
        derived.shape = (self.shape[0], width or self.shape[1])
        return derived

    def sum(self, step: _Step, *args: Any, beside: tuple[Array | None, ...] = (), cost: int = 0, least: int = 1) -> Any:
        """Add up ``step(block, *blocks of beside, *args)``, an array or a tuple of them, in float64.

        `beside` holds arrays with one entry per row, or None. `cost` counts working values per row.
        """
        return self._sum(self._job(_Stage(step, beside, args), cost, least))

    def stack(
        self, step: _Step, *args: Any, beside: tuple[Array | None, ...] = (), cost: int = 0, least: int = 1
    ) -> Any:
        """Like `sum`, for a step that returns one result per row."""
        job = self._job(_Stage(step, beside, args), cost, least)
        if not self.in_memory:
            return join(self._partials(job), self.shape[0], self.space)
        return stack_blocks(
            lambda span: job.run(self.source, span, self.space), self.shape[0], self.space, cost=job.cost, least=least
        )

    def each(self, step: _Step, *args: Any, cost: int = 0, least: int = 1) -> Iterator[Any]:
        """Like `sum`, yielding each block's result in order."""
        return self._partials(self._job(_Stage(step, (), args), cost, least))

    def after(self, first: int) -> "Rows":
        """The rows from `first` on, of rows that are not derived."""
        return Rows(self.source[first:, ...])

    def whole(self) -> Array:
        """All rows as one array. The caller has checked that they fit."""
        return self.source if self.in_memory and not self.stages else self.stack(_unchanged)

    def cached(self, *, by_columns: bool = False) -> "Rows":
        """Keep derived rows for the passes to come, if they are small. `by_columns` is their layout in memory."""
        size = self.shape[0] * self.shape[1] * self.space.itemsize
        limit = min(_CACHE_BYTES, (settings.memory or 4 * _CACHE_BYTES) // 4)
        if not self.in_memory or size > limit or (not self.space.on_host and size > free_memory(self.space) // 4):
            return self
        return Rows(contiguous(self.whole().T).T if by_columns else self.whole())

    def take(self, index: Host) -> Array:
        """The rows at increasing positions `index`."""
        block = self.space.floats(self._take(index))
        for stage in self.stages:
            beside = (None if a is None else self.space.adopt(take_rows(a, index)) for a in stage.beside)
            block = stage.step(block, *beside, *stage.args)
        return block

    def transposed(self) -> "Rows":
        """The columns, as rows."""
        return Rows(self.whole().T)

    def _job(self, last: _Stage, cost: int, least: int) -> Job:
        return Job((*self.stages, last), max(cost, self.shape[1], int(self.source.shape[1])), least)

    def _partials(self, job: Job) -> Iterator[Any]:
        return job.partials(self.source, self.space)

    def _sum(self, job: Job) -> Any:
        return add_up(self._partials(job))

    def _take(self, index: Host) -> Array:
        return take_rows(self.source, index)


class StreamedRows(Rows):
    """Rows read slab by slab from a memory map, Zarr, HDF5, a sparse matrix or host memory."""

    in_memory = False

    def transposed(self) -> Rows:
        if self.stages:
            return super().transposed()
        return StreamedRows(transpose(self.source), self.space)

    def after(self, first: int) -> Rows:
        return StreamedRows(Tail(self.source, first), self.space)

    def _slabs(self) -> list[slice]:
        budget = min(_SLAB_BYTES, (settings.memory or 8 * _SLAB_BYTES) // 8)
        if not self.space.on_host:
            # A slab that filled the card would leave no room for the results that are gathered there.
            budget = min(budget, max(free_memory(self.space) // 8, _LEAST_SLAB_BYTES))
        return spans(0, self.shape[0], budget // (8 * int(self.source.shape[1])))

    def _partials(self, job: Job) -> Iterator[Any]:
        with progress("Reading", self.shape[0]) as report:
            for span in self._slabs():
                yield from job.cut(span).partials(dense(self.source[span]), self.space)
                report(span.stop)

    def _take(self, index: Host) -> Array:
        parts = []
        for span in self._slabs():
            inside = index[slice(*np.searchsorted(index, (span.start, span.stop)))]
            if inside.size:
                parts.append(dense(self.source[int(inside[0]) : int(inside[-1]) + 1])[inside - inside[0]])
        return np.concatenate(parts)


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
