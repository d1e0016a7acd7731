"""Tables on disk, seen transposed, cut or in another float type without being read."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from gpuexpr.backend.space import DType, Host, is_array, unmasked
from gpuexpr.backend.sparse_tables import Key, SparseTable, rows_and_columns

#: Whatever has a `shape` and a `dtype` and can be sliced by rows: an array, a sparse matrix, a dataset or a view.
Sliceable: TypeAlias = Any
#: A group of HDF5 or Zarr.
_Group: TypeAlias = Any


class _Transposed:
    """A sliceable table seen with its rows and columns exchanged."""

    def __init__(self, table: Sliceable) -> None:
        self.table = table
        self.shape = tuple(table.shape[::-1])
        self.dtype = table.dtype

    def __getitem__(self, key: Key) -> Host:
        rows, columns = rows_and_columns(key)
        return dense(self.table[columns] if rows == slice(None) else self.table[columns, rows]).T


def transpose(table: Sliceable) -> Sliceable:
    """Exchange rows and columns without reading anything."""
    if isinstance(table, _Transposed):
        return table.table
    if isinstance(table, Cast):
        return Cast(transpose(table.table), table.dtype)
    lazily = is_array(table) or hasattr(table, "tocsr")
    return table.T if lazily else _Transposed(table)


class Cast:
    """A sliceable table seen in another float type."""

    def __init__(self, table: Sliceable, dtype: DType) -> None:
        self.table, self.dtype = table, dtype
        self.shape = tuple(table.shape)

    def __getitem__(self, key: Key) -> Host:
        return dense(self.table[key]).astype(self.dtype)


class Picked:
    """The rows of a sliceable table at increasing positions."""

    def __init__(self, table: Sliceable, index: Host) -> None:
        self.table, self.index = table, index
        self.shape = (len(index), table.shape[1])
        self.dtype = table.dtype

    def __getitem__(self, key: Key) -> Host:
        rows, columns = rows_and_columns(key)
        wanted = self.index[rows]
        # No read spans many more rows than were asked for.
        stretches = wanted // max(len(wanted), 1)
        runs = np.split(wanted, 1 + np.flatnonzero(np.diff(stretches)))
        return np.concatenate([self._read(run, columns) for run in runs])

    def _read(self, rows: Host, columns: slice) -> Host:
        span = slice(int(rows[0]), int(rows[-1]) + 1)
        slab = dense(self.table[span] if columns == slice(None) else self.table[span, columns])
        return slab[rows - rows[0]]


def is_sparse(table: Sliceable) -> bool:
    """A matrix of SciPy or CuPy, a sparse table in a file, or a view of one."""
    if isinstance(table, _Transposed | Cast):
        return is_sparse(table.table)
    return isinstance(table, SparseTable) or hasattr(table, "tocsr") or _is_backed(table)


def _is_backed(table: Sliceable) -> bool:
    """The X of an AnnData that was opened with ``backed``."""
    return getattr(table, "format", None) in ("csr", "csc") and hasattr(table, "group")


def stored_sparse(group: _Group, layout: str, shape: tuple[int, int], name: str) -> Sliceable:
    """The table in a group of HDF5 or Zarr that holds ``data``, ``indices`` and ``indptr``."""
    stored_shape = shape if layout == "csr" else shape[::-1]
    table = SparseTable.stored(group["data"], group["indices"], group["indptr"], stored_shape, name)
    return table if layout == "csr" else _Transposed(table)


def by_sparse_rows(table: Sliceable) -> SparseTable:
    """Whatever `is_sparse`, ready for passes."""
    if isinstance(table, SparseTable):
        return table
    if isinstance(table, _Transposed):
        return by_sparse_rows(table.table).flipped
    if isinstance(table, Cast):
        return replace(by_sparse_rows(table.table), dtype=table.dtype)
    if _is_backed(table):
        return by_sparse_rows(stored_sparse(table.group, table.format, table.shape, "x"))
    return SparseTable.of_matrix(table)


def dense(slab: Sliceable) -> Host:
    return slab.toarray() if hasattr(slab, "toarray") else np.asarray(unmasked(slab))
