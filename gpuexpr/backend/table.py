"""The way in and out of every public function: checked rows on a device, with their labels."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from gpuexpr.backend.cluster import DaskRows, is_dask_array
from gpuexpr.backend.devices import device_space, free_memory, require_memory
from gpuexpr.backend.rows import Rows, StreamedRows, transpose
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import (
    Array,
    Host,
    Space,
    Tree,
    host_space,
    is_array,
    is_float,
    map_arrays,
    namespace,
    space_of,
    to_host,
)
from gpuexpr.errors import InputError, name_some

#: A pandas index, or None for data that came without labels.
Names: TypeAlias = Any


@dataclass(frozen=True, repr=False, eq=False)
class Labelled:
    """Any table that the package accepts, with names: for data that no DataFrame could hold."""

    values: Any
    index: Names
    columns: Names

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def transposed(self) -> "Labelled":
        return Labelled(transpose(self.values), self.columns, self.index)

    def take(self, rows: Host) -> "Labelled":
        """The rows at increasing positions, loaded."""
        return Labelled(
            take_in(self.values).rows.take(rows), None if self.index is None else self.index[rows], self.columns
        )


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
        if not self.rows.in_memory:
            size = self.shape[0] * self.shape[1] * self.space.itemsize
            require_memory(size, self.space, f"Loading {self.argument}", "This method cannot stream it.")
        return self.rows.whole()

    def deliver(self, result: Tree) -> Tree:
        """Move a result's arrays to the caller's library, device and float type."""
        return map_arrays(lambda a: self.home.floats(a) if is_float(a) else self.home.adopt(a), result)

    def name_rows(self, positions: Any) -> str:
        return _name(positions, self.row_names, "row")

    def name_columns(self, positions: Any) -> str:
        return _name(positions, self.column_names, "column")

    def reject_non_finite(self, *, allow_missing: bool = False) -> None:
        """Raise for the first infinite or missing value, if there is one. Costs a pass."""
        counts = to_host(self.rows.sum(_count_bad, allow_missing))
        if not counts.any():
            return
        row = int(np.argmax(to_host(self.rows.stack(_any_bad, allow_missing))))
        values = to_host(self.rows.take(np.array([row])))[0]
        column = int(np.argmax(np.isinf(values) if allow_missing else ~np.isfinite(values)))
        kind, remedy = (
            ("a missing", "Drop such rows or columns, or fill them with gpuexpr.impute.")
            if np.isnan(values[column])
            else ("an infinite", "If it is the log of zero, add a pseudo-count first.")
        )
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

    def per_row(self, values: Any, argument: str) -> Host:
        """One entry per row, on the host. A Series is matched to labelled rows by name."""
        if is_pandas(values):
            values = align(values, self.row_names, argument)
            values = values.iloc[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
        values = to_host(values)
        if values.ndim == 0 or len(values) != self.shape[0]:
            raise InputError(f"{argument} has shape {values.shape}, but {self.argument} has {self.shape[0]:,} rows.")
        return values

    def weights(self, weights: Any) -> Host | None:
        """Checked observation weights, on the host."""
        if weights is None:
            return None
        values = as_numbers(self.per_row(weights, "weights"), "weights").astype(np.float64, copy=False)
        if values.ndim != 1:
            raise InputError(f"weights has shape {values.shape}; give one number per row.")
        if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
            raise InputError(f"weights must be finite and not negative; see {self.name_rows(bad)}.")
        if not values.any():
            raise InputError("weights are all zero; give at least one row a positive weight.")
        return values


def _bad(block: Array, allow_missing: bool) -> Array:
    xp = namespace(block)
    return xp.isinf(block) if allow_missing else ~xp.isfinite(block)


def _count_bad(block: Array, allow_missing: bool) -> Array:
    xp = namespace(block)
    return xp.reshape(xp.count_nonzero(_bad(block, allow_missing)), (1,))


def _any_bad(block: Array, allow_missing: bool) -> Array:
    return namespace(block).any(_bad(block, allow_missing), axis=1)


def _name(positions: Any, names: Names, noun: str) -> str:
    positions = [int(position) for position in positions]
    listed = name_some(positions if names is None else names[positions])
    return f"{noun}{'s' if len(positions) > 1 else ''} {listed}"


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def has_names(names: Names) -> bool:
    """A default pandas index numbers the rows; it does not name them."""
    return names is not None and not (type(names).__name__ == "RangeIndex" and names.start == 0)


def align(labelled: Any, names: Names, argument: str) -> Any:
    """Reorder a Series or DataFrame to `names`, when both sides have names."""
    if not has_names(names) or not has_names(labelled.index) or labelled.index.equals(names):
        return labelled
    if not labelled.index.is_unique:
        repeated = labelled.index[labelled.index.duplicated()].unique()
        raise InputError(f"{argument} names {name_some(repeated)} more than once; keep one entry for each.")
    if len(absent := names[~names.isin(labelled.index)]):
        raise InputError(f"{argument} has no entry for {name_some(absent)}; its names are {name_some(labelled.index)}.")
    return labelled.loc[names]


def as_numbers(values: Any, argument: str) -> Host:
    try:
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
        if array.dtype.kind in "OUS":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument} is not a table of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{argument} holds {array.dtype} values; give real numbers.")
    return array


def _unlabel(x: Any, argument: str) -> tuple[Any, Names, Names]:
    if isinstance(x, Labelled):
        return x.values, x.index, x.columns
    if hasattr(x, "obs_names") and hasattr(x, "X"):
        if x.X is None:
            raise InputError(f"{argument} is an AnnData without X; pass one of its layers.")
        return x.X, x.obs_names, x.var_names
    if not is_pandas(x):
        return x, None, None
    frame = x.to_frame() if x.ndim == 1 else x
    types = set(frame.dtypes)
    if any(dtype.kind not in "fiub" for dtype in types):
        text = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "fiub"]
        raise InputError(f"{argument} has columns that are not numeric: {name_some(text)}. Drop them first.")
    single = all(dtype == np.float32 for dtype in types)
    nullable = {} if all(isinstance(dtype, np.dtype) for dtype in types) else {"na_value": np.nan}
    return frame.to_numpy(dtype=np.float32 if single else np.float64, **nullable), frame.index, frame.columns


def _streams(values: Any) -> bool:
    sliceable = hasattr(values, "shape") and hasattr(values, "dtype") and len(values.shape) == 2
    return sliceable and (isinstance(values, np.memmap) or not is_array(values))


def _rows(values: Any, device: str | None, argument: str) -> tuple[Rows, Space]:
    if is_dask_array(values) or _streams(values):
        home = host_space(4 if values.dtype == np.float32 else 8)
        if is_dask_array(values):
            return DaskRows(values[:, None] if values.ndim == 1 else values, home, device), home
        if hasattr(values, "tocsr") and values.format not in ("csr", "csc"):
            values = values.tocsr()
        return StreamedRows(values, home if device is None else device_space(device, home.itemsize)), home
    if not is_array(values) or isinstance(values, np.ndarray):
        values = as_numbers(values, argument)
    if values.ndim not in (1, 2):
        raise InputError(f"{argument} has shape {tuple(values.shape)}; give observations x variables.")
    home = space_of(values)
    space = home if device is None else device_space(device, home.itemsize)
    with home.active():
        values = values[:, None] if values.ndim == 1 else values
    size = values.shape[0] * values.shape[1] * space.itemsize
    if home.on_host and not space.on_host and size > free_memory(space) // 2:
        return StreamedRows(values, space), home
    with space.active():
        return Rows(space.floats(values)), space if space.on_host else home


def take_in(x: Any, device: str | None = None, argument: str = "x") -> Table:
    """Accept an array, list, DataFrame, AnnData, sparse matrix, on-disk array or Dask array.

    One dimension means one variable. The input is never modified.
    """
    values, row_names, column_names = _unlabel(x, argument)
    rows, home = _rows(values, device, argument)
    if 0 in rows.shape:
        raise InputError(f"{argument} is empty: it has {rows.shape[0]} rows and {rows.shape[1]} columns.")
    return Table(rows, row_names, column_names, home, argument)


@contextmanager
def computing(x: Any, device: str | None = None, argument: str = "x") -> Iterator[Table]:
    """`take_in`, with the table's device current for the block."""
    table = take_in(x, device, argument)
    with table.space.active():
        yield table


@contextmanager
def computing_like(x: Any, columns: Names, width: int, device: str | None = None) -> Iterator[Table]:
    """`computing` for new rows of a fitted table: named columns are put in the fit's order."""
    if is_pandas(x) and x.ndim == 2 and has_names(columns) and has_names(x.columns):
        x = align(x.T, columns, "x").T.infer_objects() if not x.columns.equals(columns) else x
    with computing(x, device) as table:
        if table.shape[1] != width:
            raise InputError(f"x has {table.shape[1]} columns, but the fit was made on {width}.")
        if has_names(columns) and has_names(table.column_names) and not table.column_names.equals(columns):
            raise InputError(f"x must have the fit's variables in their order: {name_some(columns)}.")
        table.reject_non_finite()
        yield table


class Deferred:
    """A per-row result: computed at once for data in memory, and on first use for larger data."""

    def __init__(self, table: Table, compute: Callable[[], Any], *, values_per_row: int) -> None:
        self._pending: tuple[Table, Callable[[], Any]] | None = (table, compute)
        self._value: Any = None
        size = table.shape[0] * values_per_row * table.space.itemsize
        if table.rows.in_memory or size <= min(2**26, (settings.memory or 2**29) // 8):
            self.get()

    def get(self) -> Any:
        if self._pending is not None:
            table, compute = self._pending
            with table.space.active():
                self._value, self._pending = table.deliver(compute()), None
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        return {"_pending": None, "_value": self.get()}


def encode_labels(values: Host, argument: str) -> tuple[Host, Sequence[Any]]:
    """Codes from 0 and the sorted levels of a qualitative variable."""
    import pandas as pd

    if values.ndim != 1:
        raise InputError(f"{argument} has shape {values.shape}; give one label per row.")
    codes, levels = pd.factorize(values, sort=True)
    if (absent := np.flatnonzero(codes < 0)).size:
        raise InputError(f"{argument} is missing at positions {name_some(absent)}; drop those rows.")
    return codes, np.asarray(levels).tolist()
