"""The way in and out of every public function: checked rows on a device, with their labels."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.devices import gpu_of
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import (
    Array,
    DType,
    Host,
    Space,
    Tree,
    is_float,
    map_arrays,
    namespace,
    space_of,
    to_host,
)
from gpuexpr.backend.sparse import Block, entries, row_totals, takes_sparse
from gpuexpr.backend.views import transpose
from gpuexpr.errors import InputError, name_some
from gpuexpr.table.aliases import Data, Vector
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import as_numbers, place_rows
from gpuexpr.table.labels import Names, align, align_columns, check_same_names, is_pandas, noun_of


class Stated(NamedTuple):
    """What a file format says of its own numbers, for `study` to act on."""

    #: ``"counts"``, ``"normalized"``, ``"intensities"``, ``"ratios"`` or ``"logs"``.
    kind: str
    #: Who says so, to follow "as": ``"salmon's NumReads are estimated counts"``.
    reason: str


@dataclass(frozen=True, repr=False, eq=False)
class Labelled:
    """Any table that the package accepts, with names: for data that no DataFrame could hold.

    Steps hand one another these, since a DataFrame would bring the values back from a GPU.
    """

    values: Data
    index: Names
    columns: Names

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def transposed(self) -> "Labelled":
        """The table with its rows and columns exchanged, without reading it. Every method takes it as `x`."""
        if not isinstance(self.values, Rows):
            return Labelled(transpose(self.values), self.columns, self.index)
        with computing(self) as table:
            return table.handing_on(table.rows.transposed(), self.columns, self.index)


def load_rows(x: Labelled, rows: Host) -> Labelled:
    """The rows at increasing positions."""
    with computing(x.values) as table:
        return Labelled(table.rows.take(rows), None if x.index is None else x.index[rows], x.columns)


@dataclass(frozen=True)
class Table:
    """An argument that has been taken in. `home` is where its results are delivered."""

    rows: Rows
    row_names: Names
    column_names: Names
    home: Space
    argument: str

    @property
    def space(self) -> Space:
        return self.rows.space

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    def array(self) -> Array:
        """The whole table, for methods that cannot stream."""
        return self.rows.whole(self.argument)

    def holding(self, array: Array) -> "Table":
        """The same labels and destination, over other values."""
        return replace(self, rows=Rows(array))

    def handing_on(self, rows: Rows, row_names: Names, column_names: Names) -> Labelled:
        """Rows derived from this table's, as a table for any method. They stay unread, and sparse if they are."""
        rows = copy.copy(rows)
        rows.home = self.home
        return Labelled(rows, row_names, column_names)

    def shares(self, weights: Host | None) -> Array:
        """(n) checked weights scaled to sum to 1, on the device."""
        n = self.shape[0]
        return self.space.full(1 / n, n) if weights is None else self.space.floats(weights / weights.sum())

    def deliver(self, result: Tree) -> Tree:
        """Move a result's arrays to the caller's library, device and float type."""
        return map_arrays(lambda array: self.home.floats(array) if is_float(array) else self.home.adopt(array), result)

    def name_rows(self, positions: Iterable[int]) -> str:
        return _name(positions, self.row_names, "row")

    def name_columns(self, positions: Iterable[int]) -> str:
        return _name(positions, self.column_names, "column")

    def reject_non_finite(self, *, allow_missing: bool = False) -> None:
        """Raise for the first infinite or missing value, if there is one. Costs a pass."""
        counts = to_host(self.rows.sum(_count_bad, allow_missing))
        if not counts.any():
            return
        row = int(np.argmax(to_host(self.rows.stack(_any_bad, allow_missing))))
        values = to_host(self.rows.take(np.array([row])))[0]
        column = int(np.argmax(_bad(values, allow_missing)))
        if np.isnan(values[column]):
            kind, remedy = "a missing", "Drop such rows or columns, or fill them with gpuexpr.impute."
        else:
            kind, remedy = "an infinite", "If it is the log of zero, add a pseudo-count first."
        raise InputError(
            f"{self.argument} has {kind} value in {self.name_rows([row])}, {self.name_columns([column])} "
            f"({int(counts.sum()):,} such in all). {remedy}"
        )

    def has_missing(self) -> bool:
        """Whether any value is NaN. Raises for an infinite one."""
        if not to_host(self.rows.sum(_count_bad, False)).any():
            return False
        self.reject_non_finite(allow_missing=True)
        return True

    def per_row(self, values: Vector, argument: str) -> Host:
        """One entry per row, on the host. A Series is matched to labelled rows by name."""
        values = with_named_rows(values)
        if is_pandas(values):
            values = align(values, self.row_names, argument)
            values = values.iloc[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
        values = to_host(values)
        if values.ndim == 0 or len(values) != self.shape[0]:
            raise InputError(f"{argument} has shape {values.shape}, but {self.argument} has {self.shape[0]:,} rows.")
        return values

    def weights(self, weights: Vector | None) -> Host | None:
        """Checked observation weights, on the host."""
        if weights is None:
            return None
        values = as_numbers(self.per_row(weights, "weights"), "weights").astype(np.float64, copy=False)
        if values.ndim != 1:
            raise InputError(f"weights has shape {values.shape}; give one number per row.")
        bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
        if bad.size:
            raise InputError(f"weights must be finite and not negative; see {self.name_rows(bad)}.")
        if not values.any():
            raise InputError("weights are all zero; give at least one row a positive weight.")
        return values


def _bad(block: Array, allow_missing: bool) -> Array:
    xp = namespace(block)
    return xp.isinf(block) if allow_missing else ~xp.isfinite(block)


@takes_sparse
def _count_bad(block: Block, allow_missing: bool) -> Array:
    values = entries(block)
    xp = namespace(values)
    return xp.reshape(xp.count_nonzero(_bad(values, allow_missing)), (1,))


@takes_sparse
def _any_bad(block: Block, allow_missing: bool) -> Array:
    values = entries(block)
    return row_totals(block, space_of(values).floats(_bad(values, allow_missing))) > 0


def _name(positions: Iterable[int], names: Names, noun: str) -> str:
    positions = [int(position) for position in positions]
    listed = name_some(positions if names is None else names[positions])
    plural = "s" if len(positions) > 1 else ""
    return f"{noun_of(names, noun)}{plural} {listed}"


def _is_numeric(dtype: DType) -> bool:
    # Arrow's decimals, and its type for a column with no value, have the kind of Python objects.
    return dtype.kind in "fiub" or str(getattr(dtype, "pyarrow_dtype", "")).startswith(("decimal", "null"))


def unlabel(x: Data, argument: str) -> tuple[Data, Names, Names]:
    """The values of any container, and the names of its rows and columns if it has them."""
    if isinstance(x, Labelled):
        return x.values, x.index, x.columns
    if hasattr(x, "obs_names") and hasattr(x, "X"):
        if x.X is None:
            raise InputError(f"{argument} is an AnnData without X; pass one of its layers.")
        return x.X, x.obs_names, x.var_names
    x = with_named_rows(x)
    if not is_pandas(x):
        return x, None, None
    frame = x.to_frame() if x.ndim == 1 else x
    types = set(frame.dtypes)
    if not all(map(_is_numeric, types)):
        text = [name for name, dtype in frame.dtypes.items() if not _is_numeric(dtype)]
        raise InputError(f"{argument} has columns that are not numeric: {name_some(text)}. Drop them first.")
    single = all(dtype == np.float32 for dtype in types)
    has_nullable_types = not all(isinstance(dtype, np.dtype) for dtype in types)
    options = {"na_value": np.nan} if has_nullable_types else {}
    values = frame.to_numpy(dtype=np.float32 if single else np.float64, **options)
    return values, frame.index, frame.columns


def take_in(x: Data, device: str | None = None, argument: str = "x") -> Table:
    """Accept an array, list, DataFrame, AnnData, sparse matrix, on-disk array or Dask array.

    A DataFrame may be of pandas, Polars or Arrow. One dimension means one variable. The input is never modified.
    """
    values, row_names, column_names = unlabel(x, argument)
    rows, home = place_rows(values, device, argument)
    if 0 in rows.shape:
        raise InputError(f"{argument} is empty: it has {rows.shape[0]} rows and {rows.shape[1]} columns.")
    return Table(rows, row_names, column_names, home, argument)


def take_in_beside(first: Table, y: Data, device: str | None, argument: str) -> Table:
    """`take_in` for a second table. One that is on a GPU goes to where the first is computed."""
    if device is None and gpu_of(y.values if isinstance(y, Labelled) else y):
        device = gpu_of(first.space.empty(0)) or "cpu"
    return take_in(y, device, argument)


@contextmanager
def computing(x: Data, device: str | None = None, argument: str = "x") -> Iterator[Table]:
    """`take_in`, with the table's device current for the block."""
    table = take_in(x, device, argument)
    with table.space.active():
        yield table


@contextmanager
def computing_like(
    x: Data, columns: Names, width: int, device: str | None = None, *, allow_missing: bool = False
) -> Iterator[Table]:
    """`computing` for new rows of a fitted table: named columns are put in the fit's order."""
    with computing(align_columns(with_named_rows(x), columns, "x"), device) as table:
        if table.shape[1] != width:
            raise InputError(f"x has {table.shape[1]} columns, but the fit was made on {width}.")
        check_same_names(table.column_names, columns, "x", "the fit's variables")
        table.reject_non_finite(allow_missing=allow_missing)
        yield table
