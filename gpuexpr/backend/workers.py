"""The same passes over a Dask array. Chunks stay on the workers; parameters and sums travel."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np

from gpuexpr.backend.blocks import Partial, add_up, ceil_div, join, spans
from gpuexpr.backend.devices import card_memory, device_space, free_memory, gpu_count
from gpuexpr.backend.indexing import on_host, take_rows
from gpuexpr.backend.jobs import Job, unchanged
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.settings import (
    current_routes,
    host_memory,
    settings,
    settings_for_tasks,
    thread_count,
    under_routes,
    under_settings,
)
from gpuexpr.backend.space import Array, Host, Space, host_space, is_array, map_arrays, space_of, to_host
from gpuexpr.backend.sparse import SciPyMatrix, Sparse
from gpuexpr.backend.sparse_tables import INDEX_BYTES, SparseTable, device_array_of, gather
from gpuexpr.backend.views import Sliceable, by_sparse_rows, dense, is_sparse
from gpuexpr.errors import InputError, check_count, missing_extra

#: Objects of Dask, whose types are not checked. A `_Delayed` stands for a chunk that stays on a worker.
DaskArray: TypeAlias = Any
Client: TypeAlias = Any
_Cluster: TypeAlias = Any
_Delayed: TypeAlias = Any

_CHUNK_BYTES = 64 * 2**20
#: What a worker may take beyond its share of a budget, for Python, LLVM and CUDA's libraries.
_WORKER_OVERHEAD = 2 * 10**9


def is_dask_array(value: object) -> bool:
    return type(value).__module__.startswith("dask.array")


class DaskRows(Rows):
    """Rows in a Dask array's chunks, of NumPy or CuPy, dense or sparse. `device` is where each worker computes."""

    in_memory = False

    def __init__(self, array: DaskArray, space: Space, device: str | None) -> None:
        if any(np.isnan(size) for size in array.shape):
            raise InputError("The Dask array's chunk sizes are unknown; call compute_chunk_sizes() first.")
        whole_rows = array if array.numblocks[1] == 1 else array.rechunk({0: "auto", 1: -1})
        super().__init__(whole_rows, space)
        self.device = device
        edges = pairwise(accumulate(whole_rows.chunks[0], initial=0))
        chunks = zip(edges, whole_rows.to_delayed().ravel(), strict=True)
        self.chunks = [(slice(start, stop), chunk) for (start, stop), chunk in chunks if stop > start]
        #: Holds the chunks as the first pass left them on the cards. Rows that are derived from these share it.
        self._placed: list[list[tuple[slice, _Delayed]]] = [self.chunks] if device in (None, "cpu") else []

    def transposed(self) -> Rows:
        if self.stages or self.sparse:
            return super().transposed()
        return DaskRows(self.source.T, self.space, self.device)

    def held(self) -> Rows:
        return self

    def _has_sparse_source(self) -> bool:
        return is_sparse(self.source._meta)

    def _chunks_for_a_pass(self) -> list[tuple[slice, _Delayed]]:
        """Those that fit stay on their workers' cards while these rows live. The others go up on each pass."""
        import dask

        if not self._placed:
            chunks = self.chunks
            if settings.memory is None or self.source.nbytes <= settings.memory // 2:
                send = dask.delayed(_kept_on_card, pure=False)
                sent = dask.persist(*(send(chunk, self.device, self.space.itemsize) for _, chunk in chunks))
                stays = dask.compute(*(dask.delayed(_is_kept)(chunk) for chunk in sent))
                chunks = [
                    (span, kept if fits else own) for (span, own), kept, fits in zip(chunks, sent, stays, strict=True)
                ]
            self._placed.append(chunks)
        return self._placed[0]

    def _within_chunks(self, index: Host) -> list[tuple[_Delayed, Host]]:
        """The chunks that hold some of these rows, each with their positions in it."""
        found = []
        for span, chunk in self._placed[0] if self._placed else self.chunks:
            inside = index[(index >= span.start) & (index < span.stop)]
            if inside.size:
                found.append((chunk, inside - span.start))
        return found

    def _pick(self, index: Host) -> Rows:
        import dask
        import dask.array

        width, like = self.source.shape[1], self.source._meta
        chunks = [
            dask.array.from_delayed(dask.delayed(_pick_in_chunk)(chunk, at), (len(at), width), meta=like)
            for chunk, at in self._within_chunks(index)
        ]
        picked = DaskRows(dask.array.concatenate(chunks), self.space, self.device)
        if self._placed:
            # They are taken from chunks that have been placed already.
            picked._placed = [picked.chunks]
        return picked

    def _compute(self, job: Job, chunks: list[tuple[slice, _Delayed]], adding: bool) -> tuple[Partial, ...]:
        import dask

        # Wrapped in a callable so that Dask does not search the parameters for collections.
        tasks = [
            dask.delayed(_ChunkTask(on_host(job.cut(span)), self.device, self.space.itemsize, adding))(chunk)
            for span, chunk in chunks
        ]
        return dask.compute(*tasks)

    def _partials(self, job: Job) -> Iterator[Partial]:
        # Per-row results come back to this process, so only so many chunks run at a time.
        largest = max(self.source.chunks[0]) * job.cost * self.space.itemsize
        at_a_time = max(2, host_memory() // (4 * largest))
        for wave in spans(0, len(self.chunks), at_a_time):
            for partials in self._compute(job, self._chunks_for_a_pass()[wave], adding=False):
                yield from partials

    def _sum(self, job: Job) -> Partial:
        return add_up(self._compute(job, self._chunks_for_a_pass(), adding=True))

    def _take(self, index: Host) -> Host | Sparse:
        import dask

        parts = dask.compute(*(dask.delayed(_take_on_host)(chunk, at) for chunk, at in self._within_chunks(index)))
        if isinstance(parts[0], Sparse):
            return gather(parts, self.source.shape[1]).block(slice(0, len(index)))
        return join(parts, len(index), host_space())


class _ChunkTask:
    def __init__(self, job: Job, device: str | None, itemsize: int, adding: bool) -> None:
        self.job, self.device, self.itemsize, self.adding = job, device, itemsize, adding
        self.settings, self.routes = settings_for_tasks(), current_routes()

    def __call__(self, chunk: Sliceable) -> Partial:
        chunk = _ready(chunk)
        if self.device is None:
            space = _space_of_chunk(chunk, self.itemsize)
        else:
            space = device_space(self.device, self.itemsize)
        with under_settings(self.settings), space.active(), under_routes(self.routes):
            stages = tuple(replace(stage, args=map_arrays(space.adopt, stage.args)) for stage in self.job.stages)
            partials = replace(self.job, stages=stages).partials(chunk, space)
            return on_host(add_up(partials) if self.adding else list(partials))


def _kept_on_card(chunk: Sliceable, device: str, itemsize: int) -> Array | SparseTable | None:
    """None if the worker has no card, or if keeping the chunk would leave under half of it for the work."""
    if (space := device_space(device, itemsize)).on_host or not _space_of_chunk(chunk := _ready(chunk), 8).on_host:
        return None
    size = chunk.stored_bytes if isinstance(chunk, SparseTable) else chunk.size * itemsize
    with space.active():
        if free_memory(space, budgeted=False) - size < card_memory(space.device.id) // 2:
            return None
        return chunk.kept_on(space) if isinstance(chunk, SparseTable) else space.floats(chunk)


def _is_kept(chunk: object) -> bool:
    return chunk is not None


def _ready(chunk: Sliceable) -> Array | SparseTable:
    if is_sparse(chunk):
        return by_sparse_rows(chunk)
    return chunk if is_array(chunk) else dense(chunk)


def _space_of_chunk(chunk: Array | SparseTable, itemsize: int) -> Space:
    if not isinstance(chunk, SparseTable):
        return space_of(chunk)
    values = device_array_of(chunk)
    return host_space(itemsize) if values is None else space_of(values)


def _pick_in_chunk(chunk: Sliceable, index: Host) -> Sliceable:
    chunk = _ready(chunk)
    with (space := _space_of_chunk(chunk, 8)).active():
        if not isinstance(chunk, SparseTable):
            return take_rows(chunk, index)
        return chunk.pick(index)[:] if space.on_host else chunk.pick(index).load(slice(0, len(index)))


def _take_on_host(chunk: Sliceable, index: Host) -> Host | Sparse:
    picked = _pick_in_chunk(chunk, index)
    return on_host(by_sparse_rows(picked).block(slice(0, len(index)))) if is_sparse(picked) else to_host(picked)


@contextmanager
def connect(scheduler: str | None, workers: int | None, device: str) -> Iterator[Client]:
    """Yield a client of a running scheduler, or of local workers bound to loopback.

    Local workers take a GPU each, or share the one that `device` names.
    """
    try:
        import distributed
    except ImportError:
        raise missing_extra("Running on several workers", "cluster") from None
    if scheduler is not None and workers is not None:
        raise InputError("Give --scheduler or --workers, not both.")
    with ExitStack() as stack:
        target = scheduler or stack.enter_context(_local_cluster(check_count("workers", workers), device))
        try:
            client = stack.enter_context(distributed.Client(target, timeout=10))
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler!r}: {error}") from None
        yield client


def worker_environments(workers: int, gpus: int) -> list[dict[str, str]]:
    """Each worker's share of the cores, and the one GPU that it sees."""
    if 0 < gpus < workers:
        raise InputError(f"{workers} workers were asked for, but there are {gpus} GPUs and each takes one.")
    cores = {"OMP_NUM_THREADS": str(max(1, thread_count() // workers))}
    if not gpus:
        return [dict(cores) for _ in range(workers)]
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    cards = listed.split(",") if listed else [str(number) for number in range(gpus)]
    return [cores | {"CUDA_VISIBLE_DEVICES": cards[worker]} for worker in range(workers)]


def worker_memory(workers: int, machine: int) -> int:
    """Bytes at which Dask holds a worker. Left to itself it grants one core's share, however few workers there are."""
    if settings.memory is None:
        return machine // workers
    return min(machine // workers, settings.memory // workers + _WORKER_OVERHEAD)


@contextmanager
def _local_cluster(workers: int, device: str) -> Iterator[_Cluster]:
    import dask
    import distributed
    from distributed.system import MEMORY_LIMIT

    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    each = local | {"nthreads": 1, "memory_limit": worker_memory(workers, MEMORY_LIMIT), "silence_logs": logging.ERROR}
    # A card that is named must keep its number on the workers, so none is hidden from them.
    environments = worker_environments(workers, gpu_count() if device in ("auto", "cuda") else 0)
    # Dask hands these to a worker by setting them in this process, at the start and after each death.
    inherited = "distributed.nanny.pre-spawn-environ"
    own = {name: os.environ.get(name) for name in (*dask.config.get(inherited), "PYTHONHASHSEED")}
    try:
        with dask.config.set({f"{inherited}.OMP_NUM_THREADS": None}):
            cluster = distributed.SpecCluster(
                scheduler={"cls": distributed.Scheduler, "options": local | {"port": 0}},
                workers={
                    number: {"cls": distributed.Nanny, "options": each | {"env": environment}}
                    for number, environment in enumerate(environments)
                },
                silence_logs=logging.ERROR,
            )
        with cluster:
            _restore_environment(own)
            yield cluster
    finally:
        _restore_environment(own)


def _restore_environment(values: dict[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def distribute(table: Sliceable | Rows, client: Client, axis: int = 0) -> DaskArray:
    """A Dask array of a sliceable table, cut along `axis`, and sent to the workers once.

    The scheduler keeps a copy of each chunk, so that the fit survives a worker's death.
    """
    import dask
    import dask.array

    chunks = []
    for slab in _slabs_to_send(table, axis, shares=max(len(client.nthreads()), 1)):
        chunk = dask.array.from_delayed(dask.delayed(unchanged)(slab), slab.shape, meta=slab[:0, :0])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            chunks.append(client.persist(chunk))
    return dask.array.concatenate(chunks, axis=axis)


def _slabs_to_send(table: Sliceable | Rows, axis: int, shares: int) -> Iterator[Host | SciPyMatrix]:
    """At least as many as `shares`, if the table allows. Sparse rows travel sparse."""
    table = table.in_host_memory() if isinstance(table, Rows) else table
    if axis == 0 and is_sparse(table):
        rows = by_sparse_rows(table)
        share = ceil_div(rows.nnz + rows.shape[0], shares)
        for span in rows.slabs(min(share, _CHUNK_BYTES // (8 + INDEX_BYTES))):
            yield rows[span]
        return
    length, width = table.shape[axis], table.shape[1 - axis]
    for span in spans(0, length, min(ceil_div(length, shares), _CHUNK_BYTES // (8 * width))):
        yield np.array(dense(table[span] if axis == 0 else table[:, span]), order="C")
