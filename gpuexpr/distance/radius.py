"""`radius_graph`: the pairs of rows that are near each other, chosen where their distances are computed."""

from collections.abc import Callable, Iterator

import numpy as np

from gpuexpr.backend.blocks import block_values, run_blocks, spans
from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.indexing import cut_each
from gpuexpr.backend.kernels.selection import cells_within
from gpuexpr.backend.ops import positions
from gpuexpr.backend.space import Array, Host, Space, host_space, to_host
from gpuexpr.backend.sparse import SciPyMatrix
from gpuexpr.distance import tiles
from gpuexpr.distance.condensed import given_distances, pair_count
from gpuexpr.distance.filling import undefined_problem
from gpuexpr.distance.metrics import relative_error
from gpuexpr.errors import check_between, warn
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Table, computing

#: The host's tiles are this many blocks: enough for BLAS, and still in the outer cache when they are searched.
_TILE = 8
#: What the matrix is built in, over the bytes of the pairs that have been found.
_ASSEMBLY = 3.5


def radius_graph(x: Data, radius: float, metric: str = "euclidean", *, device: str | None = None) -> SciPyMatrix:
    """The distances of `pdist` up to `radius`, within rounding, as a symmetric (n, n) CSR matrix on the host.

    The diagonal is absent. Equal rows are joined by a stored zero, so count neighbours with ``getnnz``. A pair whose
    distance is undefined is not joined. For genes correlated by 0.8 or more, give ``0.2, "correlation"``.
    Memory follows the table and the pairs that are kept.
    """
    from scipy.sparse import coo_matrix

    check_between("radius", radius, 0, np.inf)
    with computing(x, device) as table:
        n, tile_of = _tiles(table, metric)
        found, size, checked = [], 0, 0
        for pairs in _near_pairs(tile_of, n, radius, table.space):
            found.append(pairs)
            size += sum(part.nbytes for part in pairs)
            if size > 1.2 * checked:
                what, checked = f"The first {sum(len(part[0]) for part in found):,} pairs within {radius:g}", size
                require_memory(_ASSEMBLY * size, host_space(), what, "Give a smaller radius, or use neighbors.")
    rows, columns, distances = zip(*found, strict=True)
    del found
    # With the mirror image first, each row's columns come in order. Adding the two halves would drop the zeros.
    both = np.concatenate(distances * 2), (np.concatenate(columns + rows), np.concatenate(rows + columns))
    del rows, columns, distances
    return coo_matrix(both, shape=(n, n)).tocsr()


def _tiles(table: Table, name: str) -> tuple[int, Callable[[slice, slice], Array]]:
    """The number of rows, and a function that gives the distances from some to others that start no earlier."""
    if name == "precomputed":
        square = given_distances(table)[0]
        return square.shape[0], lambda rows, columns: square[rows, columns]
    metric, incomplete = tiles.build_metric(name, table, cells=pair_count(table.shape[0]))
    points = tiles.prepare(metric, table.array(), incomplete)
    for problem in undefined_problem(table, name, list(positions(tiles.undefined_rows(points)))):
        warn(f"{problem} They are joined to no other.")

    def tile_of(rows: slice, columns: slice) -> Array:
        return tiles.strip(metric, cut_each(points, rows), cut_each(points, columns), upper=rows.start == columns.start)

    return table.shape[0], tile_of


def _near_pairs(
    tile_of: Callable[[slice, slice], Array], n: int, radius: float, space: Space
) -> Iterator[tuple[Host, Host, Host]]:
    """The rows i, the columns j > i and the distances, a strip of rows at a time."""

    # Whole numbers and ranks put many pairs exactly at the radius, where rounding must not choose among them.
    reach = radius * (1 + relative_error(space))

    def step(strip: slice) -> tuple[Host, Host, Host]:
        height, parts = strip.stop - strip.start, []
        width = max((_TILE if space.on_host else 1) * block_values(space) // height, 2 * height)
        for span in spans(strip.start, n, width):
            rows, columns, distances = map(to_host, cells_within(tile_of(strip, span), space.full(reach, height)))
            rows, columns = rows.astype(np.int32) + strip.start, columns.astype(np.int32) + span.start
            above = columns > rows if span.start == strip.start else slice(None)
            parts.append((rows[above], columns[above], distances[above]))
        rows, columns, distances = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, np.minimum(distances, radius)

    return run_blocks(step, n, space, cost=n, least=tiles.STRIP_ROWS)
