"""From whatever holds the numbers to rows that passes can run over."""

import numpy as np

from gpuexpr.backend.devices import device_space, is_worth_a_card
from gpuexpr.backend.fallback import goes_up_whole
from gpuexpr.backend.rows import Rows, SparseRows, StreamedRows
from gpuexpr.backend.space import Host, Space, host_space, is_array, space_of, to_host
from gpuexpr.backend.sparse_tables import SparseTable, device_array_of
from gpuexpr.backend.tensors import plain
from gpuexpr.backend.views import by_sparse_rows, is_sparse
from gpuexpr.backend.workers import DaskRows, is_dask_array
from gpuexpr.errors import InputError
from gpuexpr.table.aliases import Data
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.labels import is_pandas
from gpuexpr.table.workloads import Size, automatic_device, seconds_of_call


def as_numbers(values: Data, argument: str) -> Host:
    """Numbers on the host, from whatever holds them. Masked and null entries become NaN."""
    values = with_named_rows(values)
    try:
        array = to_host(values)
        if array.dtype.kind == "O" and is_pandas(values):
            array = np.where(values.isna(), np.nan, array)
        if array.dtype.kind in "OUS":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument} is not a table of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{argument} holds {array.dtype} values; give real numbers.")
    return array


def _streams(values: Data) -> bool:
    sliceable = hasattr(values, "shape") and hasattr(values, "dtype") and len(values.shape) == 2
    return sliceable and (isinstance(values, np.memmap) or not is_array(values))


def _host_space_for(values: Data) -> Space:
    return host_space(4 if values.dtype == np.float32 else 8)


def _computing_space(home: Space, device: str | None, size: Size) -> Space:
    if device == "auto":
        device = automatic_device(size if home.on_host else None).name
    return home if device is None else device_space(device, home.itemsize)


def _place_sparse(values: Data, device: str | None, argument: str) -> tuple[Rows, Space]:
    if len(values.shape) != 2:
        raise InputError(f"{argument} is sparse, of shape {tuple(values.shape)}; give observations x variables.")
    on_card = device_array_of(values)
    home = _host_space_for(values) if on_card is None else space_of(on_card)
    with home.active():
        table = by_sparse_rows(values)
        space = _computing_space(home, device, Size(*table.shape, table.nnz))
        if on_card is not None and space != home:
            table = by_sparse_rows(table[:])
    if not space.on_host and device_array_of(table) is None:
        table = _kept_if_it_fits(table, space)
    return SparseRows(table, space), space if space.on_host else home


def _kept_if_it_fits(table: SparseTable, space: Space) -> SparseTable:
    # A transpose that is read through its source has no entries of its own.
    if table.values is not None and goes_up_whole(0 if space.device.id in table.uploads else table.stored_bytes, space):
        with space.active():
            return table.kept_on(space)
    table.uploads.clear()
    return table


def _place_stream(values: Data, device: str | None) -> tuple[Rows, Space]:
    home = _host_space_for(values)
    rows = StreamedRows(values, space := _computing_space(home, device, Size(*values.shape)))
    if space.on_host or not goes_up_whole(rows.shape[0] * rows.shape[1] * space.itemsize, space) or 0 in rows.shape:
        return rows, home
    with space.active():
        return Rows(rows.whole()), home


def _place_chunks(values: Data, device: str | None) -> tuple[Rows, Space]:
    home, values = _host_space_for(values), values[:, None] if values.ndim == 1 else values
    # Only the workers know whether they have a card. A size that is unknown is refused next.
    if device == "auto" and isinstance(values._meta, np.ndarray):
        device = device if is_worth_a_card(seconds_of_call(Size(*values.shape[:2]))) else "cpu"
    return DaskRows(values, home, device), home


def _place_array(values: Data, device: str | None, argument: str) -> tuple[Rows, Space]:
    if not is_array(values) or isinstance(values, np.ndarray):
        values = as_numbers(values, argument)
    if values.ndim not in (1, 2):
        raise InputError(f"{argument} has shape {tuple(values.shape)}; give observations x variables.")
    home = space_of(values)
    values = plain(values)
    if not home.on_host and home.xp.isdtype(values.dtype, "complex floating"):
        raise InputError(f"{argument} holds {values.dtype} values; give real numbers.")
    with home.active():
        values = values[:, None] if values.ndim == 1 else values
    space = _computing_space(home, device, Size(*values.shape))
    size = values.shape[0] * values.shape[1] * space.itemsize
    if home.on_host and not space.on_host and not goes_up_whole(size, space):
        return StreamedRows(values, space), home
    with space.active():
        return Rows(space.floats(values)), space if space.on_host else home


def place_rows(values: Data, device: str | None, argument: str) -> tuple[Rows, Space]:
    """The rows where they are to be computed, and the space that their results go to."""
    if isinstance(values, Rows):
        # Rows that a study derived are computed where it placed them.
        return values, values.home or values.space
    if is_sparse(values):
        return _place_sparse(values, device, argument)
    if is_dask_array(values):
        return _place_chunks(values, device)
    return _place_stream(values, device) if _streams(values) else _place_array(values, device, argument)


def finite_numbers(values: Data, argument: str) -> Host:
    """An option that is a number or a list of them, as a flat array."""
    numbers = as_numbers(values, argument).astype(np.float64).ravel()
    if not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"{argument} is {values!r}; give finite numbers.")
    return numbers
