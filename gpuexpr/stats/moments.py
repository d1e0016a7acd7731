"""Weighted means and variances of columns in one pass, and the test for a flat variable."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import long_product, row_dots
from gpuexpr.backend.space import Array, Space, namespace, space_of, to_host
from gpuexpr.backend.sparse import Block, Sparse, by_column, by_row, column_totals, takes_sparse
from gpuexpr.errors import InputError
from gpuexpr.stats.sparse_products import RARE, split_products
from gpuexpr.table.containers import Table

_PILOT_ROWS = 64

#: The standard deviation of a normal distribution, in median absolute deviations.
SD_PER_MAD = 1.4826


class ColumnMoments(NamedTuple):
    mean: Array
    #: Divided by the total weight, not by n - 1.
    variance: Array


def column_moments(table: Table, weights: Array | None = None) -> ColumnMoments:
    """Means and variances in float64. Raises for a missing or infinite value."""
    xp, n = table.space.xp, table.shape[0]
    shift = _pilot_centre(table, weights)
    total, first, second = table.rows.sum(_shifted_sums, shift, beside=(weights,), least=min(n, 16))
    offset = first / total
    variance = xp.maximum(second / total - offset * offset, 0.0)
    _require_finite(table, second)
    return ColumnMoments(table.space.wide.floats(shift) + offset, variance)


def observed_moments(table: Table, weights: Array | None = None) -> ColumnMoments:
    """`column_moments` of the values that are not missing. It takes two passes, the second about the means."""
    space, shift = table.space, table.space.zeros(table.shape[1])
    for _ in range(2):
        total, first, second = table.rows.sum(_observed_sums, space.floats(shift), beside=(weights,))
        if (empty := np.flatnonzero(to_host(total) == 0)).size:
            raise InputError(f"{table.name_columns(empty)} has only missing values; drop it.")
        offset = first / total
        shift = space.wide.floats(space.floats(shift)) + offset
    if not to_host(space.xp.all(space.xp.isfinite(second))):
        raise InputError(f"{table.argument} has values too large to square in its float type; rescale it.")
    return ColumnMoments(shift, space.xp.maximum(second / total - offset * offset, 0.0))


def _observed_sums(block: Array, weights: Array | None, shift: Array) -> tuple[Array, Array, Array]:
    space = space_of(block)
    weights, absent = space.ones(block.shape[0]) if weights is None else weights, space.xp.isnan(block)
    gaps = space.xp.where(absent, 0.0, block - shift)
    return long_product(weights, space.floats(~absent)), long_product(weights, gaps), long_product(weights, gaps * gaps)


def gram_block_rows(width: int) -> int:
    """Enough rows for a block's product with itself to outweigh the adding of its result."""
    return min(2 * width, 2048)


def column_covariance(table: Table, weights: Array | None) -> tuple[ColumnMoments, Array]:
    """`column_moments` and the (p, p) covariance, in float64 and usually from a single pass."""
    xp, wide = table.space.xp, table.space.wide
    shift = _pilot_centre(table, weights)
    # On the host, the columns of a sparse table that are mostly zeros are multiplied as they are.
    is_rare = table.rows.densities() < RARE if table.rows.sparse and table.space.on_host else np.zeros(1, bool)
    for _ in range(2):
        if is_rare.any():
            shift = np.where(is_rare, 0, shift)
            total, first, second = split_products(table.rows, weights, shift, is_rare)
        else:
            least = gram_block_rows(table.shape[1])
            total, first, second = table.rows.sum(_shifted_products, shift, beside=(weights,), least=least)
        _require_finite(table, second)
        offset = first / total
        covariance = second / total - linalg.outer(offset)
        moments = ColumnMoments(wide.floats(shift) + offset, xp.maximum(linalg.diagonal(covariance), 0.0))
        # A pilot that outliers drew away from the mean would cost digits.
        is_near = offset * offset <= moments.variance
        if to_host(xp.all(is_near | is_flat(offset * offset, moments.mean, table.space))):
            break
        shift = table.space.floats(moments.mean)
        is_rare = is_rare & to_host(is_near)
    return moments, covariance


def _pilot_centre(table: Table, weights: Array | None = None) -> Array:
    """A point inside the data, so that sums of squares about it lose few digits."""
    present = None if weights is None else np.flatnonzero(to_host(weights) > 0)
    count = table.shape[0] if present is None else len(present)
    index = np.unique(np.linspace(0, count - 1, min(count, _PILOT_ROWS)).astype(np.int64))
    pilot = table.rows.take(index if present is None else present[index])
    first = pilot[0, :]
    return first + table.space.xp.mean(pilot - first, axis=0)


def _require_finite(table: Table, sums_of_squares: Array) -> None:
    """Sums carry any bad value along, so the table is only searched when they show one."""
    xp = namespace(sums_of_squares)
    if not to_host(xp.all(xp.isfinite(sums_of_squares))):
        table.reject_non_finite()
        raise InputError(f"{table.argument} has values too large to square in its float type; rescale it.")


def _shifted_sparse_sums(block: Sparse, weights: Array | None, shift: Array) -> tuple[Array, Array, Array]:
    """The zeros of a column all lie at the same distance from its shift, so only their weight is needed."""
    wide = space_of(block.values).wide
    weights = wide.ones(block.shape[0]) if weights is None else wide.floats(weights)
    shift = wide.floats(shift)
    total = wide.xp.sum(weights, keepdims=True)
    of_entries = by_row(block, weights)
    of_zeros = total - column_totals(block, of_entries)
    # In a full column, what is left is the rounding of the weights' sum.
    of_zeros = wide.xp.where(of_zeros > block.shape[0] * wide.eps * total, of_zeros, 0.0)
    gaps = block.values - by_column(block, shift)
    weighted = of_entries * gaps
    first = column_totals(block, weighted) - of_zeros * shift
    return total, first, column_totals(block, weighted * gaps) + of_zeros * shift * shift


@takes_sparse
def _shifted_sums(block: Block, weights: Array | None, shift: Array) -> tuple[Array, Array, Array]:
    """The total weight, and the weighted sums of ``block - shift`` and of its squares."""
    if isinstance(block, Sparse):
        return _shifted_sparse_sums(block, weights, shift)
    space = space_of(block)
    weights = space.ones(block.shape[0]) if weights is None else space.floats(weights)
    shifted = block - shift
    first = long_product(weights, shifted)
    shifted *= shifted
    return space.xp.sum(weights, keepdims=True), first, long_product(weights, shifted)


def _shifted_products(block: Array, weights: Array | None, shift: Array) -> tuple[Array, Array, Array]:
    space = space_of(block)
    roots = space.ones(block.shape[0]) if weights is None else space.xp.sqrt(weights)
    shifted = block - shift
    if weights is not None:
        shifted *= roots[:, None]
    return space.xp.sum(roots * roots, keepdims=True), long_product(roots, shifted), long_product(shifted.T, shifted)


def is_flat(variance: Array, mean: Array, space: Space) -> Array:
    """Whether a spread is no more than the rounding of values of this size.

    A comparison with zero would not do: the computed deviation of [.1, .1, .1] is 1.4e-17.
    """
    return namespace(variance).sqrt(variance) <= 2 * space.eps * namespace(mean).abs(mean)


def centre_rows(x: Array, present: Array | None = None) -> tuple[Array, Array, Array]:
    """Rows minus their means, their squared lengths, and which are flat. Absent cells become 0."""
    space = space_of(x)
    xp = space.xp
    count = x.shape[-1] if present is None else xp.sum(space.floats(present), axis=-1, keepdims=True)

    def zero_absent(values: Array) -> Array:
        return values if present is None else xp.where(present, values, 0.0)

    centred = zero_absent(x)
    mean = xp.sum(centred, axis=-1, keepdims=True) / count
    centred = centred - mean
    centred = zero_absent(centred)
    # A second sweep removes the rounding error of the first mean.
    centred -= xp.sum(centred, axis=-1, keepdims=True) / count
    centred = zero_absent(centred)
    squares = row_dots(centred, centred)
    flat = is_flat(squares[..., None] / count, mean, space)[..., 0]
    return centred, squares, flat | ~(squares > 0)
