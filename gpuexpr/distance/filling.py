"""Filling a vector or a matrix with all the distances, and naming those that are undefined."""

from collections.abc import Iterator

import numpy as np

from gpuexpr.backend.blocks import each_block, spans
from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.indexing import cut_each
from gpuexpr.backend.ops import positions, write_upper
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Array, Host, Space, namespace, space_of, to_host
from gpuexpr.distance import tiles
from gpuexpr.distance.condensed import given_distances, pair_at, pair_index
from gpuexpr.distance.metrics import METRICS, Metric, Points
from gpuexpr.errors import InputError
from gpuexpr.table.containers import Table
from gpuexpr.table.labels import Names

_PANEL_BYTES = 128 * 2**20
#: A panel takes no more than one part in so many of the memory allowed.
_MEMORY_PARTS = 16
#: How many distances are searched for a NaN at a time.
_SEARCHED_AT_ONCE = 2**22


def _panels(table: Table, metric: Metric, incomplete: bool, space: Space) -> Iterator[tuple[int, Points]]:
    """Prepared rows to compare against: all of them if they are in memory, else a panel at a time."""
    n, width = table.shape
    budget = min(_PANEL_BYTES, settings.memory // _MEMORY_PARTS) if settings.memory else _PANEL_BYTES
    height = n if table.rows.in_memory else budget // (8 * width)
    for span in spans(0, n, height):
        rows = table.rows.whole() if span == slice(0, n) else table.rows.take(np.arange(span.start, span.stop))
        yield span.start, tiles.prepare(metric, space.floats(rows), incomplete)


def _against_panel(block: Array, metric: Metric, incomplete: bool, panel: Points) -> Array:
    return tiles.strip(metric, metric.prepare(block, incomplete), panel)


def _streamed_strips(rows: Rows, metric: Metric, incomplete: bool, panel: Points) -> Iterator[tuple[int, Array]]:
    """Each block of rows against a panel, wherever the rows live, with the block's first row."""
    start = 0
    for strip in rows.each(_against_panel, metric, incomplete, panel, cost=panel.fast.shape[0], least=tiles.STRIP_ROWS):
        yield start, strip
        start += strip.shape[0]


def fill_condensed(table: Table, name: str, output: Array) -> list[str]:
    """Write all pairs into a vector. Returns sentences about those that are undefined."""
    metric, incomplete = tiles.build_metric(name, table, cells=output.shape[0])
    n, space = table.shape[0], table.space
    undefined: list[int] = []
    for first, panel in _panels(table, metric, incomplete, space):
        undefined.extend(first + positions(tiles.undefined_rows(panel)))
        if table.rows.in_memory:
            _fill_upper(metric, panel, output)
            continue
        # The panel's rows are the i of each pair, and the stream's rows its j.
        for start, strip in _streamed_strips(table.rows.after(first), metric, incomplete, panel):
            _scatter_upper(output, to_host(strip).T, first, first + start, n)
    problems = undefined_problem(table, name, undefined)
    if incomplete and not problems:
        at = _first_nan(output)
        if at is not None:
            problems.append(_unshared_problem(table, table, *pair_at(at, n)))
    return problems


def _fill_upper(metric: Metric, points: Points, output: Array) -> None:
    n = points.fast.shape[0]

    def step(span: slice) -> None:
        strip = tiles.strip(metric, cut_each(points, span), cut_each(points, slice(span.start, n)), upper=True)
        write_upper(output, pair_index(span.start, span.start + 1, n), strip)

    each_block(step, n, space_of(points.fast), cost=n, least=tiles.STRIP_ROWS)


def _scatter_upper(output: Array, tile: Array, first_row: int, first_column: int, n: int) -> None:
    """Write a tile's pairs i < j to their places in the condensed vector."""
    stop = first_column + tile.shape[1]
    for i in range(first_row, min(first_row + tile.shape[0], stop - 1)):
        j = max(i + 1, first_column)
        output[pair_index(i, j, n) : pair_index(i, stop, n)] = tile[i - first_row, j - first_column :]


def fill_matrix(table: Table, other: Table, name: str, output: Array) -> list[str]:
    """Write all pairs of two tables into a matrix. Returns sentences as `fill_condensed` does."""
    tables = (table,) if other is table else (table, other)
    metric, incomplete = tiles.build_metric(name, *tables, cells=table.shape[0] * other.shape[0])
    destination = space_of(output)
    undefined: list[int] = []
    for first, panel in _panels(other, metric, incomplete, table.space):
        undefined.extend(first + positions(tiles.undefined_rows(panel)))
        columns = slice(first, first + panel.fast.shape[0])
        if other is table and table.rows.in_memory and destination == table.space:
            _fill_symmetric(metric, panel, output)
            continue
        if table.rows.in_memory and table.space.on_host and destination == table.space:
            _fill_in_place(metric, table.array(), incomplete, panel, output[:, columns])
            continue
        for start, strip in _streamed_strips(table.rows, metric, incomplete, panel):
            output[start : start + strip.shape[0], columns] = destination.adopt(strip)
    problems = undefined_problem(other, name, undefined)
    if other is not table:
        own = table.rows.stack(_undefined_in_block, metric, incomplete)
        problems += undefined_problem(table, name, list(positions(own)))
    if incomplete and not problems:
        at = _first_nan(destination.xp.reshape(output, (-1,)))
        if at is not None:
            problems.append(_unshared_problem(table, other, *divmod(at, other.shape[0])))
    return problems


def _fill_in_place(metric: Metric, x: Host, incomplete: bool, panel: Points, output: Host) -> None:
    """Each thread writes its own strips, so that none is copied or waits for its turn."""
    least = min(tiles.block_size(metric, incomplete, tiles.STRIP_ROWS, space_of(x)), 2 * tiles.STRIP_ROWS)

    def step(span: slice) -> None:
        tiles.strip(metric, metric.prepare(x[span], incomplete), panel, into=output[span])

    each_block(step, len(x), space_of(x), cost=max(output.shape[1], x.shape[1]), least=least)


def _fill_symmetric(metric: Metric, points: Points, output: Array) -> None:
    """Compute the upper triangle and mirror it, so that the matrix is exactly symmetric."""
    space, n = space_of(output), output.shape[0]

    def step(span: slice) -> None:
        rest, height = slice(span.start, n), span.stop - span.start
        strip = tiles.strip(metric, cut_each(points, span), cut_each(points, rest), upper=True)
        corner = space.xp.triu(strip[:, :height], k=1)
        strip[:, :height] = corner + corner.T
        output[span, rest] = strip
        output[rest, span] = strip.T

    each_block(step, n, space, cost=n, least=tiles.STRIP_ROWS)


def _undefined_in_block(block: Array, metric: Metric, incomplete: bool) -> Array:
    return tiles.undefined_rows(metric.prepare(block, incomplete))


def undefined_problem(table: Table, name: str, rows: list[int]) -> list[str]:
    if not rows:
        return []
    reason = METRICS[name].undefined_for
    if reason is None:
        raise InputError(f"{table.name_rows(rows)} of {table.argument}: too large to square; rescale the data.")
    return [f"The {name} distance is undefined for {table.name_rows(rows)} of {table.argument}: {reason}."]


def _unshared_problem(table: Table, other: Table, i: int, j: int) -> str:
    return (
        f"Some pairs have too few shared columns to be compared, or are constant on them; "
        f"the first is {table.name_rows([i])} and {other.name_rows([j])}."
    )


def _first_nan(vector: Array) -> int | None:
    xp = namespace(vector)
    for span in spans(0, vector.shape[0], _SEARCHED_AT_ONCE):
        missing = xp.isnan(vector[span])
        if to_host(xp.any(missing)):
            return int(span.start + positions(missing)[0])
    return None


def reject_undefined(problems: list[str]) -> None:
    if problems:
        raise InputError(f"{problems[0]} Remove them first; gpuexpr.filter_variables can.")


def defined_points(table: Table, name: str, cells: float = 0) -> tuple[Metric, Points]:
    """The metric and all the rows prepared for it, for a method that cannot do with an undefined row."""
    metric, incomplete = tiles.build_metric(name, table, cells=cells)
    points = tiles.prepare(metric, table.array(), incomplete)
    reject_undefined(undefined_problem(table, name, list(positions(tiles.undefined_rows(points)))))
    return metric, points


def square_distances(table: Table, metric: str) -> tuple[Array, Names]:
    """The full matrix for a method that needs every distance defined, and the rows' names."""
    if metric == "precomputed":
        return given_distances(table)
    n, space = table.shape[0], table.space
    require_memory(n * n * space.itemsize, space, f"The distances between {n:,} rows", "Keep fewer rows.")
    loaded = Table(Rows(table.array()), table.row_names, table.column_names, space, table.argument)
    output = space.empty(n, n)
    reject_undefined(fill_matrix(loaded, loaded, metric, output))
    return output, table.row_names
