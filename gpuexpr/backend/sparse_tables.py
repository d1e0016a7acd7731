"""A sparse table in memory, on a GPU or in a file, read by rows. Offsets are 64-bit; only a slab's are ever less."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from gpuexpr.backend.blocks import ceil_div
from gpuexpr.backend.kernels.segments import rows_of_entries
from gpuexpr.backend.settings import host_memory
from gpuexpr.backend.space import Array, Host, Space, host_space, is_array, space_of, to_host
from gpuexpr.backend.sparse import SciPyMatrix, Sparse, keep_columns
from gpuexpr.errors import InputError, first_line

#: An array, or a dataset of HDF5 or Zarr, which is read by slicing it.
Stored: TypeAlias = Any
#: What a table is sliced by: rows, or rows and columns.
Key: TypeAlias = slice | tuple[slice, slice]

#: Wanted rows that fewer entries separate are read together.
_SKIPPED = 2**18
#: The most entries in one read.
_READ_AT_ONCE = 2**23
#: The bytes of the column number that is kept with each value.
INDEX_BYTES = 4


@dataclass(frozen=True, eq=False)
class SparseTable:
    """Slicing it by rows gives a SciPy matrix."""

    values: Stored
    columns: Stored
    offsets: Host
    width: int
    dtype: np.dtype[Any]
    #: What an error calls it.
    name: str = "x"
    #: The stored rows that are the table's, in increasing order. None for all.
    picked: Host | None = field(default=None, kw_only=True)
    #: The stored rows on each card that has them. All views of one table share it.
    uploads: dict[object, "SparseTable | None"] = field(default_factory=dict, kw_only=True, repr=False)

    @classmethod
    def stored(cls, values: Stored, columns: Stored, offsets: Stored, shape: Iterable[int], name: str) -> "SparseTable":
        """Over the three arrays of compressed rows. The columns are checked as they are read."""
        height, width = map(int, shape)
        starts = to_host(offsets[:])
        if values.dtype.kind not in "fiub" or columns.dtype.kind not in "iu" or starts.dtype.kind not in "iu":
            raise InputError(f"{name} is sparse, but its entries are not real numbers.")
        starts = starts.astype(np.int64)
        is_ordered = starts.shape == (height + 1,) and starts[0] == 0 and (np.diff(starts) >= 0).all()
        # A row is read whole, so a file may not declare one of any length.
        is_bounded = is_ordered and (is_array(values) or np.diff(starts).max(initial=0) <= max(width, _READ_AT_ONCE))
        if not is_bounded or not starts[-1] == values.shape[0] == columns.shape[0]:
            raise InputError(f"{name} is cut short or damaged: its offsets do not fit its entries.")
        return cls(values, columns, starts, width, np.dtype(values.dtype), name)

    @classmethod
    def of_matrix(cls, matrix: SciPyMatrix) -> "SparseTable":
        """Over a matrix of SciPy or CuPy. Only compressed rows are taken without a copy."""
        if _on_gpu(matrix):
            matrix = matrix if matrix.format == "csr" and matrix.has_canonical_format else matrix.get()
        rows = matrix.tocsr()
        return cls.stored(rows.data[: rows.nnz], rows.indices[: rows.nnz], rows.indptr, rows.shape, "x")

    @cached_property
    def starts(self) -> Host:
        """(n + 1): how many of the table's entries come before each row."""
        return self.offsets if self.picked is None else np.append(0, np.cumsum(np.diff(self.offsets)[self.picked]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.starts) - 1, self.width

    @property
    def nnz(self) -> int:
        return int(self.starts[-1])

    @property
    def is_loaded(self) -> bool:
        return is_array(self.values)

    def pick(self, index: Host) -> "SparseTable":
        """The rows at increasing positions, without reading them."""
        return replace(self, picked=index if self.picked is None else self.picked[index])

    @property
    def stored_bytes(self) -> int:
        """Of all the stored rows, picked or not."""
        return int(self.offsets[-1]) * (self.values.dtype.itemsize + INDEX_BYTES)

    def __sizeof__(self) -> int:
        """By which Dask judges what a chunk would cost to move."""
        return self.stored_bytes if self.is_loaded else object.__sizeof__(self)

    def kept_on(self, space: Space) -> "SparseTable":
        """The table on a card, in its stored type, sent only the first time. Itself if a row repeats a column."""
        if space.device.id not in self.uploads:
            self.uploads[space.device.id] = replace(self, picked=None)._uploaded(space)
        kept = self.uploads[space.device.id]
        return self if kept is None else replace(kept, dtype=self.dtype, picked=self.picked)

    def _uploaded(self, space: Space) -> "SparseTable | None":
        xp, stored = space.xp, np.dtype(self.values.dtype).newbyteorder("=")
        values = xp.empty(self.nnz, dtype=stored, device=space.device)
        columns = xp.empty(self.nnz, dtype=xp.int32, device=space.device)
        for span in self.slabs(_READ_AT_ONCE):
            block, held = self.read(span), slice(self.offsets[span.start], self.offsets[span.stop])
            if len(block.values) < held.stop - held.start:
                return None
            values[held] = space.adopt(block.values.astype(stored, copy=False))
            columns[held] = space.adopt(block.columns.astype(np.int32, copy=False))
        return SparseTable(values, columns, self.offsets, self.width, self.dtype, self.name)

    def slabs(self, most_entries: int) -> list[slice]:
        """Runs of rows with nearly equal numbers of entries. An empty row counts for one."""
        weights = self.starts + np.arange(len(self.starts))
        count = ceil_div(int(weights[-1]), max(most_entries, 1))
        edges = np.unique(np.searchsorted(weights, np.linspace(0, weights[-1], count + 1)))
        return [slice(int(start), int(stop)) for start, stop in pairwise(edges)]

    def load(self, span: slice) -> "SparseTable":
        """These rows in memory, in the type that they are stored in."""
        if self.picked is None:
            return self._read(span.start, span.stop)
        rows = self.picked[span]
        if device_array_of(self) is not None:
            return self._gathered_on_card(rows)
        gaps = self.offsets[rows[1:]] - self.offsets[rows[:-1] + 1]
        needs_new_read = (gaps > _SKIPPED) | (np.diff(self.offsets[rows] // _READ_AT_ONCE) > 0)
        runs = np.split(rows, 1 + np.flatnonzero(needs_new_read))
        parts = (self._read(run[0], run[-1] + 1)._only(run - run[0]) for run in runs if run.size)
        return replace(gather(parts, self.width), dtype=self.dtype, name=self.name)

    def _gathered_on_card(self, rows: Host) -> "SparseTable":
        space, offsets = space_of(self.values), np.append(0, np.cumsum(self.offsets[rows + 1] - self.offsets[rows]))
        places = space.arange(int(offsets[-1]))
        places += space.index(self.offsets[rows] - offsets[:-1])[rows_of_entries(places, space.index(offsets))]
        return SparseTable(self.values[places], self.columns[places], offsets, self.width, self.dtype, self.name)

    def read(self, span: slice) -> Sparse:
        """These rows as one block."""
        loaded = self.load(span)
        return loaded.block(slice(0, loaded.shape[0]))

    def _read(self, start: int, stop: int) -> "SparseTable":
        offsets = self.offsets[start : stop + 1]
        held = slice(int(offsets[0]), int(offsets[-1]))
        try:
            values, columns = self.values[held], self.columns[held]
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"{self.name} is cut short or damaged ({first_line(error)}).") from None
        return SparseTable(values, columns, offsets - offsets[0], self.width, self.dtype, self.name)

    def _only(self, rows: Host) -> Sparse:
        matrix = self.block(slice(0, self.shape[0])).as_scipy()
        return _as_block(matrix if len(rows) == self.shape[0] else matrix[rows])

    def block(self, span: slice) -> Sparse:
        """Rows of a table that is loaded. SciPy trusts its indices, and would write wherever a bad one points."""
        part = self._read(span.start, span.stop)
        values, columns = part.values, part.columns
        if not isinstance(values, np.ndarray):
            return Sparse(values, columns, space_of(values).index(part.offsets), self.width)
        if columns.size and not 0 <= columns.min() <= columns.max() < self.width:
            raise InputError(f"{self.name} is damaged: an entry lies outside its {self.width:,} columns.")
        index_type = np.int32 if max(self.width, len(values)) < 2**31 else np.int64
        # SciPy has neither half floats nor another byte order, and would add repeated entries in a narrow type.
        values = values if values.dtype in (np.float32, np.float64, np.int32, np.int64) else values.astype(np.float64)
        block = Sparse(values, columns.astype(index_type, copy=False), part.offsets.astype(index_type), self.width)
        if (matrix := block.as_scipy()).has_canonical_format:
            return block
        matrix = matrix.copy()
        matrix.sum_duplicates()
        return _as_block(matrix)

    def __getitem__(self, key: Key) -> SciPyMatrix:
        rows, columns = rows_and_columns(key)
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            wanted, order = np.unique(np.arange(self.shape[0])[rows], return_inverse=True)
            return self.pick(wanted)[:][np.ravel(order)][:, columns]
        start, stop, _ = rows.indices(self.shape[0])
        matrix = self.read(slice(start, max(start, stop))).as_scipy().astype(self.dtype, copy=False)
        return matrix if isinstance(columns, slice) and columns == slice(None) else matrix[:, columns]

    @cached_property
    def flipped(self) -> "SparseTable":
        """The transpose, in memory if it fits. If not, each read of it passes over this table."""
        if 2 * self.nnz * (self.dtype.itemsize + INDEX_BYTES) <= host_memory() // 2:
            return replace(SparseTable.of_matrix(self[:].T), name=self.name)
        lengths = sum(np.bincount(to_host(block.columns), minlength=self.width) for block in self.blocks())
        offsets = np.append(0, np.cumsum(lengths))
        return _Turned(None, None, offsets, self.shape[0], self.dtype, self.name, source=self)

    def blocks(self) -> Iterator[Sparse]:
        for span in self.slabs(min(_READ_AT_ONCE, host_memory() // 128)):
            yield self.read(span)


@dataclass(frozen=True, eq=False)
class _Turned(SparseTable):
    """The columns of `source`, as rows."""

    source: SparseTable = field(kw_only=True)

    def load(self, span: slice) -> SparseTable:
        wanted = np.arange(span.start, span.stop) if self.picked is None else self.picked[span]
        columns = gather((keep_columns(block, wanted) for block in self.source.blocks()), len(wanted))
        return replace(SparseTable.of_matrix(columns[:].T), dtype=self.dtype, name=self.name)


def rows_and_columns(key: Key) -> tuple[slice, slice]:
    return key if isinstance(key, tuple) else (key, slice(None))


def _on_gpu(matrix: object) -> bool:
    return type(matrix).__module__.startswith("cupyx.")


def _as_block(matrix: SciPyMatrix) -> Sparse:
    return Sparse(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])


def gather(blocks: Iterable[Sparse], width: int, space: Space | None = None) -> SparseTable:
    """One table, by default on the host, of blocks that follow one another."""
    space = space or host_space()
    values: list[Array] = []
    columns = [space.adopt(np.empty(0, np.int32))]
    lengths = [np.zeros(1, np.int64)]
    for block in blocks:
        values.append(space.adopt(block.values))
        columns.append(space.adopt(block.columns))
        lengths.append(np.diff(to_host(block.offsets)))
    joined = space.xp.concat(values) if values else space.empty(0)
    return SparseTable(joined, space.xp.concat(columns), np.cumsum(np.concatenate(lengths)), width, joined.dtype)


def device_array_of(matrix: SparseTable | SciPyMatrix) -> Array | None:
    """One of the arrays of a sparse matrix that is on a GPU."""
    if isinstance(matrix, SparseTable):
        values = matrix.values
    elif _on_gpu(matrix):
        values = matrix.data
    else:
        return None
    return values if is_array(values) and not isinstance(values, np.ndarray) else None
