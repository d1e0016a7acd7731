"""Array operations that the standard lacks, or that the libraries do best in different ways."""

from functools import lru_cache

import array_api_compat as compat
import numpy as np

from gpuexpr.backend.blocks import HOST_BLOCK, each_block
from gpuexpr.backend.folding import VALUES_PER_BLOCK
from gpuexpr.backend.space import Array, DType, Host, namespace, space_of, to_host


def _mutable(array: Array) -> bool:
    """NumPy and CuPy take `out=` and integer-array assignment; the standard does not."""
    return isinstance(array, np.ndarray) or bool(compat.is_cupy_array(array))


@lru_cache(maxsize=8)
def _constant_row(length: int, value: float, dtype: DType) -> Host:
    return np.full(length, value, dtype)


def overwrite(name: str, array: Array, *operands: Array | float) -> Array:
    """An elementwise function of a temporary that the caller gives up, reusing its memory."""
    function = getattr(namespace(array), name)
    bounding = name in ("minimum", "maximum") and isinstance(operands[0], float)
    if bounding and isinstance(array, np.ndarray) and array.shape[-1] <= HOST_BLOCK:
        # NumPy vectorises these against a row, but not against a scalar.
        operands = (_constant_row(array.shape[-1], operands[0], array.dtype),)
    return function(array, *operands, out=array) if _mutable(array) else function(array, *operands)


def put(target: Array, index: Array, values: Array) -> Array:
    """``target[index] = values`` along the first axis, for distinct indices. Use the returned array."""
    space = space_of(target)
    if _mutable(target):
        target[space.adopt(index)] = values
        return target
    source = np.arange(target.shape[0])
    source[to_host(index)] = target.shape[0] + np.arange(values.shape[0])
    return space.xp.take(space.xp.concat([target, values]), space.index(source), axis=0)


def put_cells(matrix: Array, rows: Array, columns: Array, values: Array) -> Array:
    """``matrix[rows, columns] = values``. Use the returned array."""
    if _mutable(matrix):
        matrix[rows, columns] = values
        return matrix
    xp = namespace(matrix)
    return xp.reshape(put(xp.reshape(matrix, (-1,)), rows * matrix.shape[1] + columns, values), matrix.shape)


def true_cells(mask: Array) -> tuple[Array, Array]:
    """Rows and columns of a sparse 2-D mask. The flat search is many times faster on NumPy."""
    xp = namespace(mask)
    flat = xp.nonzero(xp.reshape(mask, (-1,)))[0]
    return flat // mask.shape[1], flat % mask.shape[1]


def write_upper(output: Array, offset: int, strip: Array) -> None:
    """Write what lies right of a strip's diagonal, row after row, from `offset` of a vector."""
    height, width = strip.shape
    if isinstance(strip, np.ndarray):
        for row in range(min(height, width - 1)):
            output[offset : offset + width - row - 1] = strip[row, row + 1 :]
            offset += width - row - 1
        return
    space = space_of(strip)
    values = strip[space.arange(width)[None, :] > space.arange(height)[:, None]]
    output[offset : offset + values.shape[0]] = space_of(output).floats(values)


def contiguous(array: Array) -> Array:
    """The array laid out row by row."""
    if _mutable(array):
        return namespace(array).ascontiguousarray(array)
    return array


def row_dots(left: Array, right: Array) -> Array:
    """Dot products along the last axis. CuPy's `vecdot` is a stack of tiny matrix products."""
    if isinstance(left, np.ndarray):
        return np.einsum("...i,...i->...", left, right)
    return namespace(left).sum(left * right, axis=-1)


def long_product(left: Array, right: Array) -> Array:
    """``left @ right`` for vectors and matrices, along an axis that grows with the data.

    When the result is a single number, CuPy does not call cuBLAS but gives the whole sum to one block of threads.
    """
    is_one_number_on_gpu = compat.is_cupy_array(left) and left.size == right.size == left.shape[-1]
    if not is_one_number_on_gpu or left.size <= VALUES_PER_BLOCK:
        return left @ right
    return namespace(left).sum(left.ravel() * right.ravel()).reshape(left.shape[:-1] + right.shape[1:])


def column_sums(matrix: Array) -> Array:
    """As a product, because a GPU's reduction over a long first axis is slow."""
    return long_product(space_of(matrix).ones(matrix.shape[0]), matrix)


def one_hot(codes: Array, count: int, like: Array) -> Array:
    """Indicators along a new last axis, in the float type of `like`."""
    space = space_of(like)
    return space.xp.astype(codes[..., None] == space.arange(count), space.dtype)


def group_sums(codes: Array, count: int, values: Array, weights: Array | None = None) -> Array:
    """(s, count, p) sums of the rows of (n, p) under each of the s groupings in `codes` and `weights` (n, s)."""
    n, groupings = codes.shape
    if isinstance(values, np.ndarray):
        from scipy.sparse import csc_array

        cells = (codes + count * np.arange(groupings)).ravel()
        starts = np.arange(0, n * groupings + 1, groupings)
        entries = np.ones(cells.size, values.dtype) if weights is None else weights.flatten()
        members = csc_array((entries, cells, starts), shape=(groupings * count, n))
        if weights is not None:
            members.eliminate_zeros()
    else:
        members = one_hot(codes, count, values)
        members = namespace(values).reshape(members if weights is None else members * weights[..., None], (n, -1)).T
    return namespace(values).reshape(members @ values, (groupings, count, values.shape[1]))


def kth_smallest(matrix: Array, k: int) -> Array:
    """Of each row, counting from 1."""
    if isinstance(matrix, np.ndarray):
        return np.partition(matrix, k - 1, axis=1)[:, k - 1]
    return namespace(matrix).sort(matrix, axis=1)[:, k - 1]


def scale_columns(matrix: Array, factors: Array) -> None:
    """Multiply the columns of a matrix in place."""

    def step(span: slice) -> None:
        matrix[span, :] *= factors

    each_block(step, matrix.shape[0], space_of(matrix), cost=matrix.shape[1])


def positions(mask: Array) -> Host:
    """Where a 1-D mask is true, on the host."""
    return np.flatnonzero(to_host(mask))


def where_rows(mask: Array, chosen: Array, other: Array) -> Array:
    """`where` with a mask over the leading axis."""
    xp = namespace(chosen)
    return xp.where(xp.reshape(mask, (-1,) + (1,) * (chosen.ndim - 1)), chosen, other)


def fetch(*arrays: Array) -> list[Host]:
    """Several arrays with one leading length, in a single read from the device, as float64."""
    if all(isinstance(array, np.ndarray) for array in arrays):
        return [array.astype(np.float64) for array in arrays]
    space = space_of(arrays[0]).wide
    flat = [space.xp.reshape(space.floats(array), (array.shape[0], -1)) for array in arrays]
    packed = to_host(space.xp.concat(flat, axis=1)).astype(np.float64, copy=False)
    parts = np.split(packed, np.cumsum([part.shape[1] for part in flat[:-1]]), axis=1)
    return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]


def row_keys(matrix: Array) -> Array:
    """A number per row, along an irregular direction, so that one sort brings equal rows together."""
    wide = space_of(matrix).wide
    direction = np.sqrt(np.arange(matrix.shape[1]) + np.pi)
    # A matrix product may round two equal rows differently; a sum does not.
    return wide.xp.sum(wide.floats(matrix) * wide.floats(direction), axis=1)


def interpolate(x: Array, places: Host, heights: Host) -> Array:
    """Straight lines through points that are given on the host, and level beyond them. NaN stays NaN."""
    space = space_of(x)
    xp = space.xp
    if _mutable(x):
        found = xp.interp(contiguous(x), space.wide.floats(places), space.wide.floats(heights)).reshape(x.shape)
        return space.floats(xp.where(xp.isnan(x), xp.nan, found))
    slopes = np.append(np.diff(heights) / np.diff(places), 0.0)
    first, last = float(places[0]), float(places[-1])
    flat = xp.minimum(xp.maximum(xp.reshape(x, (-1,)), first), last)
    ends = space.floats(np.append(places[1:], np.inf))
    left = xp.searchsorted(ends, xp.where(xp.isnan(flat), first, flat))
    start, height, slope = (xp.take(space.floats(values), left) for values in (places, heights, slopes))
    return xp.reshape(height + slope * (flat - start), x.shape)
