"""From whatever holds the numbers to rows that passes can run over."""

import numpy as np

from gpuexpr.backend.devices import device_space
from gpuexpr.backend.fallback import goes_up_whole
from gpuexpr.backend.rows import Rows, SparseRows, StreamedRows
from gpuexpr.backend.space import Host, Space, host_space, is_array, space_of, to_host
from gpuexpr.backend.sparse_tables import device_array_of
from gpuexpr.backend.tensors import plain
from gpuexpr.backend.views import by_sparse_rows, is_sparse
from gpuexpr.backend.workers import DaskRows, is_dask_array
from gpuexpr.errors import InputError
from gpuexpr.table.aliases import Data
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.labels import is_pandas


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


def _computing_space(home: Space, device: str | None) -> Space:
    return home if device is None else device_space(device, home.itemsize)


def _place_sparse(values: Data, device: str | None, argument: str) -> tuple[Rows, Space]:
    if len(values.shape) != 2:
        raise InputError(f"{argument} is sparse, of shape {tuple(values.shape)}; give observations x variables.")
    on_card = device_array_of(values)
    home = _host_space_for(values) if on_card is None else space_of(on_card)
    space = _computing_space(home, device)
    with home.active():
        table = by_sparse_rows(values)
        if on_card is not None and space != home:
            table = by_sparse_rows(table[:])
    return SparseRows(table, space), space if space.on_host else home


def _place_array(values: Data, device: str | None, argument: str) -> tuple[Rows, Space]:
    if not is_array(values) or isinstance(values, np.ndarray):
        values = as_numbers(values, argument)
    if values.ndim not in (1, 2):
        raise InputError(f"{argument} has shape {tuple(values.shape)}; give observations x variables.")
    home = space_of(values)
    values = plain(values)
    if not home.on_host and home.xp.isdtype(values.dtype, "complex floating"):
        raise InputError(f"{argument} holds {values.dtype} values; give real numbers.")
    space = _computing_space(home, device)
    with home.active():
        values = values[:, None] if values.ndim == 1 else values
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
        home = _host_space_for(values)
        return DaskRows(values[:, None] if values.ndim == 1 else values, home, device), home
    if _streams(values):
        home = _host_space_for(values)
        return StreamedRows(values, _computing_space(home, device)), home
    return _place_array(values, device, argument)


def finite_numbers(values: Data, argument: str) -> Host:
    """An option that is a number or a list of them, as a flat array."""
    numbers = as_numbers(values, argument).astype(np.float64).ravel()
    if not numbers.size or not np.isfinite(numbers).all():
        raise InputError(f"{argument} is {values!r}; give finite numbers.")
    return numbers
