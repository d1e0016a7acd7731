"""Distances between two sets of prepared rows, a tile at a time."""

import numpy as np

from gpuexpr.backend.blocks import add_up, block_values, spans, stack_blocks
from gpuexpr.backend.indexing import cut_each, take_rows
from gpuexpr.backend.kernels.products import product_tile
from gpuexpr.backend.ops import column_sums, put_cells, true_cells
from gpuexpr.backend.space import Array, Host, Space, map_arrays, namespace, space_of, to_host
from gpuexpr.distance.metrics import Metric, Points, metric_named
from gpuexpr.errors import InputError
from gpuexpr.table.containers import Table

#: Rows per strip on the host: fewer starve the matrix product, more leave the cache.
STRIP_ROWS = 192


def build_metric(name: str, *tables: Table, cells: float) -> tuple[Metric, bool]:
    """The metric for these tables, and whether any value is missing. About `cells` distances will be asked of it."""
    metric = metric_named(name)
    centre, incomplete = _pooled_centre(tables)
    metric = metric.fitted(tables, centre, incomplete)
    if (primitive := metric.primitive(incomplete)) is not None:
        # A product leaves the variables to BLAS.
        primitive.expect(tables[0].space, cells * (1 if primitive is product_tile else tables[0].shape[1]))
    return metric, incomplete


def block_size(metric: Metric, incomplete: bool, size: int, space: Space) -> int:
    primitive = metric.primitive(incomplete)
    return size if primitive is None else primitive.block_size(size, space)


def _pooled_centre(tables: tuple[Table, ...]) -> tuple[Array, bool]:
    """The columns' means over the values that are present in all the tables, and whether any is missing."""
    space = tables[0].space
    partials = [map_arrays(space.adopt, table.rows.sum(_present_sums, least=16)) for table in tables]
    sums, n_missing = add_up(partials)
    on_host = to_host(space.xp.stack([sums, n_missing]))
    if not np.isfinite(on_host).all():
        for table in tables:
            table.reject_non_finite(allow_missing=True)
        raise InputError("x has values too large to add in its float type; rescale it.")
    n_present = sum(table.shape[0] for table in tables) - n_missing
    return space.floats(sums / space.xp.maximum(n_present, 1.0)), bool(on_host[1].any())


def _present_sums(block: Array) -> tuple[Array, Array]:
    """Column sums, and counts of missing values."""
    space = space_of(block)
    missing = space.xp.isnan(block)
    return column_sums(space.xp.where(missing, 0.0, block)), column_sums(space.floats(missing))


def prepare(metric: Metric, x: Array, incomplete: bool) -> Points:
    """`Metric.prepare` by blocks."""

    def step(span: slice) -> tuple[Array, ...]:
        _, fast, squares, present = metric.prepare(x[span, :], incomplete)
        return (fast, squares) if present is None else (fast, squares, present)

    fast, squares, *present = stack_blocks(step, x.shape[0], space_of(x), cost=2 * x.shape[1])
    return Points(x, fast, squares, present[0] if present else None)


def strip(metric: Metric, a: Points, b: Points, *, upper: bool = False, into: Host | None = None) -> Array:
    """Distances from a few rows to many. With `upper`, `b` starts at `a` and only pairs i < j count.

    On the host, `into` may give the array to write them in.
    """
    space = space_of(a.fast)
    height, width = a.fast.shape[0], b.fast.shape[0]
    cells = block_size(metric, a.present is not None, 2 * block_values(space), space)
    tiles = spans(0, width, max(height, cells // height))
    if len(tiles) == 1 and not space.on_host:
        return _tile(metric, a, b, 0 if upper else None, None)
    output = space.empty(height, width) if into is None else into
    for span in tiles:
        first_column = span.start if upper and span.start < height else None
        buffer = output[:, span]
        values = _tile(metric, a, cut_each(b, span), first_column, buffer)
        if values is not buffer:
            output[:, span] = values
    return output


def _tile(metric: Metric, a: Points, b: Points, first_column: int | None, buffer: Array | None) -> Array:
    """Fast distances, with the inexact ones recomputed. They may be written into `buffer`.

    With `first_column`, the place of `b`'s first row among those of `a`, only pairs i < j are recomputed.
    """
    space = space_of(a.fast)
    if (form := metric.product_form(a, b)) is not None:
        values, rows, columns = product_tile(a.fast, b.fast, form, buffer)
    else:
        inner, inexact = metric.tile(a, b)
        values = metric.finish(inner)
        if inexact is None:
            return values
        rows, columns = true_cells(inexact)
    if first_column is not None:
        wanted = space.xp.nonzero(columns + first_column > rows)[0]
        rows, columns = take_rows(rows, wanted), take_rows(columns, wanted)
    if not rows.shape[0]:
        return values
    return put_cells(values, rows, columns, exact_distances(metric, a.exact, rows, b.exact, columns))


def exact_distances(metric: Metric, a: Array, rows: Array, b: Array, columns: Array) -> Array:
    """From each of `rows` of `a` to the matching one of `columns` of `b`, by differences."""
    inner = stack_blocks(
        lambda span: metric.pairs(take_rows(a, rows[span]), take_rows(b, columns[span])),
        rows.shape[0],
        space_of(a),
        cost=metric.pair_cost(a.shape[1]),
    )
    return metric.finish(inner)


def undefined_rows(points: Points) -> Array:
    return ~namespace(points.squares).isfinite(points.squares)
