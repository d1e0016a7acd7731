"""`pdist` and `cdist`: all pairs of rows, in memory or straight to disk."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpuexpr.backend.blocks import each_block, spans
from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.ops import positions, write_upper
from gpuexpr.backend.rows import Rows, cut_each
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Array, Space, namespace, space_of, to_host
from gpuexpr.backend.storage import PathLike, replacing, reserved_array
from gpuexpr.backend.table import Table, computing, is_pandas, take_in
from gpuexpr.distance import tiles
from gpuexpr.distance.condensed import expand, given_distances, pair_at, pair_count, pair_index, row_count
from gpuexpr.distance.metrics import ANGULAR, Metric, Points
from gpuexpr.errors import InputError, warn

_PANEL_BYTES = 128 * 2**20
_TO_DISK = "Write them to disk with out=, or keep fewer rows."


def pdist(x: Any, metric: str = "euclidean", *, out: PathLike | None = None, device: str | None = None) -> Array:
    """Distances between the rows of (n, p), as SciPy's condensed vector of n(n-1)/2 values.

    `metric` is ``euclidean``, ``sqeuclidean``, ``cityblock``, ``cosine``, ``mahalanobis``,
    ``correlation`` (1 - r), ``squared_correlation`` (sqrt(1 - r^2)), ``spearman``,
    ``squared_spearman``, or ``precomputed`` to check and condense a table of distances.

    A pair with missing values is compared on the columns it shares, and sums are scaled up to p
    columns, as in R. An undefined distance is NaN, with a `DataWarning` that names the rows.
    With `out`, the vector goes to that .npy file strip by strip and comes back memory-mapped.
    """
    with computing(x, device) as table:
        if metric == "precomputed":
            square = given_distances(table)[0]
            with _output(table.home, (pair_count(square.shape[0]),), out) as output:
                write_upper(output, 0, table.home.floats(square))
        else:
            with _output(table.home, (pair_count(table.shape[0]),), out) as output:
                for problem in fill_condensed(table, metric, output):
                    warn(f"{problem} The distances concerned are NaN.")
        return output if out is None else np.load(out, mmap_mode="r")


def cdist(
    x: Any, y: Any, metric: str = "euclidean", *, out: PathLike | None = None, device: str | None = None
) -> Array:
    """The (n, m) distances from the rows of `x` to the rows of `y`. Options are those of `pdist`."""
    if is_pandas(x) and is_pandas(y) and x.ndim == y.ndim == 2 and set(x.columns) == set(y.columns):
        y = y if y.columns.equals(x.columns) else y[x.columns]
    with computing(x, device) as table:
        other = take_in(y, device, "y")
        if table.shape[1] != other.shape[1]:
            raise InputError(f"x has {table.shape[1]} columns and y has {other.shape[1]}; they must agree.")
        with _output(table.home, (table.shape[0], other.shape[0]), out) as output:
            for problem in fill_matrix(table, other, metric, output):
                warn(f"{problem} The distances concerned are NaN.")
        return output if out is None else np.load(out, mmap_mode="r")


def squareform(distances: Any) -> Array:
    """The symmetric (n, n) matrix of a condensed vector, on the same device."""
    with computing(distances, None, "distances") as table:
        if table.shape[1] != 1:
            raise InputError("distances must be a condensed vector; pdist(x, 'precomputed') makes one.")
        return expand(table.array()[:, 0], row_count(table.shape[0]))


@contextmanager
def _output(space: Space, shape: tuple[int, ...], path: PathLike | None) -> Iterator[Array]:
    count = int(np.prod(shape, dtype=object))
    if path is None:
        require_memory(count * space.itemsize, space, f"The {count:,} distances", _TO_DISK)
        yield space.empty(*shape)
        return
    with replacing(path) as temporary:
        array = reserved_array(temporary, shape, space.host_dtype)
        yield array
        array.flush()


def _panels(table: Table, metric: Metric, incomplete: bool, space: Space) -> Iterator[tuple[int, Points]]:
    """Prepared rows to compare against: all of them if they are in memory, else a panel at a time."""
    n, width = table.shape
    budget = min(_PANEL_BYTES, (settings.memory or 16 * _PANEL_BYTES) // 16)
    for span in spans(0, n, n if table.rows.in_memory else budget // (8 * width)):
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
    metric, incomplete = tiles.build_metric(name, table)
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
    if incomplete and not problems and (at := _first_nan(output)) is not None:
        problems.append(_unshared_problem(table, table, *pair_at(at, n)))
    return problems


def _fill_upper(metric: Metric, points: Points, output: Array) -> None:
    n = points.fast.shape[0]

    def step(span: slice) -> None:
        strip = tiles.strip(metric, cut_each(points, span), cut_each(points, slice(span.start, n)), upper=True)
        write_upper(output, pair_index(span.start, span.start + 1, n), strip)

    each_block(step, n, space_of(points.fast), cost=n, least=tiles.STRIP_ROWS)


def _scatter_upper(output: Array, tile: Array, first_row: int, first_column: int, n: int) -> None:
    stop = first_column + tile.shape[1]
    for i in range(first_row, min(first_row + tile.shape[0], stop - 1)):
        j = max(i + 1, first_column)
        output[pair_index(i, j, n) : pair_index(i, stop, n)] = tile[i - first_row, j - first_column :]


def fill_matrix(table: Table, other: Table, name: str, output: Array) -> list[str]:
    """Write all pairs of two tables into a matrix. Returns sentences as `fill_condensed` does."""
    metric, incomplete = tiles.build_metric(name, *((table,) if other is table else (table, other)))
    destination = space_of(output)
    undefined: list[int] = []
    for first, panel in _panels(other, metric, incomplete, table.space):
        undefined.extend(first + positions(tiles.undefined_rows(panel)))
        columns = slice(first, first + panel.fast.shape[0])
        if other is table and table.rows.in_memory and destination == table.space:
            _fill_symmetric(metric, panel, output)
            continue
        for start, strip in _streamed_strips(table.rows, metric, incomplete, panel):
            output[start : start + strip.shape[0], columns] = destination.adopt(strip)
    problems = undefined_problem(other, name, undefined)
    if other is not table:
        own = table.rows.stack(_undefined_in_block, metric, incomplete)
        problems += undefined_problem(table, name, list(positions(own)))
    if incomplete and not problems and (at := _first_nan(destination.xp.reshape(output, (-1,)))) is not None:
        problems.append(_unshared_problem(table, other, *divmod(at, other.shape[0])))
    return problems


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
    if name not in ANGULAR:
        raise InputError(f"{table.name_rows(rows)} of {table.argument}: too large to square; rescale the data.")
    reason = "all zero" if name == "cosine" else "constant"
    return [f"The {name} distance is undefined for {table.name_rows(rows)} of {table.argument}: {reason}."]


def _unshared_problem(table: Table, other: Table, i: int, j: int) -> str:
    return (
        f"Some pairs have too few shared columns to be compared, or are constant on them; "
        f"the first is {table.name_rows([i])} and {other.name_rows([j])}."
    )


def _first_nan(vector: Array) -> int | None:
    xp = namespace(vector)
    for span in spans(0, vector.shape[0], 2**22):
        missing = xp.isnan(vector[span])
        if to_host(xp.any(missing)):
            return int(span.start + positions(missing)[0])
    return None


def reject_undefined(problems: list[str]) -> None:
    if problems:
        raise InputError(f"{problems[0]} Remove them first; gpuexpr.filter_variables can.")


def square_distances(table: Table, metric: str) -> tuple[Array, Any]:
    """The full matrix for a method that needs every distance defined, and the rows' names."""
    if metric == "precomputed":
        return given_distances(table)
    n, space = table.shape[0], table.space
    require_memory(n * n * space.itemsize, space, f"The distances between {n:,} rows", "Keep fewer rows.")
    loaded = Table(Rows(table.array()), table.row_names, table.column_names, space, table.argument)
    output = space.empty(n, n)
    reject_undefined(fill_matrix(loaded, loaded, metric, output))
    return output, table.row_names
