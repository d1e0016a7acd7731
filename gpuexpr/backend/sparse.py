"""A block of sparse rows, and the operations that read alike on it and on a dense block.

A step that is marked with `takes_sparse` gets such blocks as they are. Any other gets them expanded.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpuexpr.backend.kernels.segments import added_at, row_sums, rows_of_entries
from gpuexpr.backend.ops import group_sums, long_product
from gpuexpr.backend.space import Array, Space, namespace, space_of, to_host

_Step = TypeVar("_Step", bound=Callable[..., Any])
#: A matrix of `scipy.sparse`, which ships no types.
SciPyMatrix: TypeAlias = Any


@dataclass(frozen=True)
class Sparse:
    """Compressed rows in NumPy or CuPy arrays. Row i is ``offsets[i]:offsets[i + 1]``, and repeats no column."""

    values: Array
    columns: Array
    offsets: Array
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.offsets.shape[0] - 1, self.width

    @property
    def on_host(self) -> bool:
        return isinstance(self.values, np.ndarray)

    def to(self, space: Space) -> "Sparse":
        values = space.floats(space.adopt(self.values))
        return Sparse(values, space.adopt(self.columns), space.adopt(self.offsets), self.width)

    def as_scipy(self, *, transposed: bool = False) -> SciPyMatrix:
        from scipy.sparse import csc_matrix, csr_matrix

        # Made without the constructor, which would copy arrays that are views, and search them for a narrower type.
        kind, shape = (csc_matrix, self.shape[::-1]) if transposed else (csr_matrix, self.shape)
        matrix = kind(shape, dtype=self.values.dtype)
        columns = to_host(self.columns)
        matrix.data, matrix.indices = to_host(self.values), columns
        matrix.indptr = to_host(self.offsets).astype(columns.dtype, copy=False)
        return matrix

    def row_of_entries(self) -> Array:
        if self.on_host:
            return np.repeat(np.arange(self.shape[0]), np.diff(self.offsets))
        return rows_of_entries(self.values, self.offsets)


Block: TypeAlias = Array | Sparse


def takes_sparse(step: _Step) -> _Step:
    vars(step)["takes_sparse"] = True
    return step


def expanded(block: Block) -> Array:
    if not isinstance(block, Sparse):
        return block
    if block.on_host:
        return block.as_scipy().toarray()
    dense = space_of(block.values).zeros(*block.shape)
    dense[block.row_of_entries(), block.columns] = block.values
    return dense


def entries(block: Block) -> Array:
    """The stored values: all of a dense block's. The functions below take arrays of this shape."""
    return block.values if isinstance(block, Sparse) else block


def with_entries(block: Block, values: Array) -> Block:
    """The block with other stored values. For the two kinds to agree, a zero must have stayed zero."""
    return replace(block, values=values) if isinstance(block, Sparse) else values


def by_row(block: Block, per_row: Array) -> Array:
    """Each entry's value of a vector over the rows."""
    if not isinstance(block, Sparse):
        return per_row[:, None]
    return np.repeat(per_row, np.diff(block.offsets)) if block.on_host else per_row[block.row_of_entries()]


def by_column(block: Block, per_column: Array) -> Array:
    return per_column.take(block.columns) if isinstance(block, Sparse) else per_column


def row_totals(block: Block, values: Array) -> Array:
    if not isinstance(block, Sparse):
        return namespace(block).sum(values, axis=1)
    if not block.on_host:
        return row_sums(values, block.offsets)
    totals = np.zeros(block.shape[0], values.dtype)
    filled = np.flatnonzero(np.diff(block.offsets))
    totals[filled] = np.add.reduceat(values, block.offsets[filled])
    return totals


def column_totals(block: Block, values: Array, weights: Array | None = None) -> Array:
    """With `weights` for the rows, if any."""
    weights = space_of(values).ones(block.shape[0]) if weights is None else weights
    if not isinstance(block, Sparse):
        return long_product(weights, values)
    if not block.on_host:
        return added_at(block.columns, values * by_row(block, weights), block.width)
    return replace(block, values=values).as_scipy(transposed=True) @ weights


@takes_sparse
def group_totals(block: Block, codes: Array, count: int) -> Array:
    """(count, p) sums of the rows that have each code, in float64."""
    values = space_of(entries(block)).wide.floats(entries(block))
    if not isinstance(block, Sparse):
        return group_sums(codes[:, None], count, values)[0, ...]
    cells = by_row(block, codes * block.width) + block.columns
    return added_at(cells, values, count * block.width).reshape(count, block.width)


@takes_sparse
def keep_columns(block: Block, index: Array) -> Block:
    """The columns at increasing positions."""
    space = space_of(entries(block))
    xp = space.xp
    index = space.adopt(index)
    if not isinstance(block, Sparse):
        return xp.take(block, index, axis=1)
    is_kept = xp.zeros(block.width, dtype=xp.bool, device=space.device)
    is_kept[index] = True
    place_of = xp.astype(xp.cumulative_sum(xp.astype(is_kept, xp.int32)) - 1, block.columns.dtype)
    stays = xp.nonzero(is_kept.take(block.columns))[0]
    columns = place_of.take(block.columns.take(stays))
    return Sparse(block.values.take(stays), columns, xp.searchsorted(stays, block.offsets), index.shape[0])


def times(block: Block, matrix: Array) -> Array:
    """``block @ matrix``. A GPU expands the block and uses its dense product.

    At the density of single cells, that moves no more bytes than fetching a row of the matrix for each entry would.
    """
    if isinstance(block, Sparse) and block.on_host:
        return block.as_scipy() @ matrix
    return expanded(block) @ matrix


def transposed_times(block: Block, matrix: Array) -> Array:
    if isinstance(block, Sparse) and block.on_host:
        return block.as_scipy(transposed=True) @ matrix
    return expanded(block).T @ matrix
