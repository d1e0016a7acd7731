"""`pdist` and `cdist`: all pairs of rows, in memory or straight to disk."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.ops import write_upper
from gpuexpr.backend.space import Array, space_of
from gpuexpr.backend.storage import PathLike, replacing, reserved_array
from gpuexpr.distance.condensed import expand, given_distances, pair_count, row_count
from gpuexpr.distance.filling import fill_condensed, fill_matrix
from gpuexpr.errors import InputError, check_path, warn
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Table, computing, take_in_beside
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.labels import align_columns, check_same_names

_TO_DISK = "Write them to disk with out=, or keep fewer rows."
_LEFT_UNDEFINED = "The distances concerned are NaN."


def pdist(x: Data, metric: str = "euclidean", *, out: PathLike | None = None, device: str | None = None) -> Array:
    """Distances between the rows of (n, p), as SciPy's condensed vector of n(n-1)/2 values.

    `metric` is ``euclidean``, ``sqeuclidean``, ``cityblock``, ``cosine``, ``mahalanobis``,
    ``correlation`` (1 - r), ``squared_correlation`` (sqrt(1 - r^2)), ``spearman``,
    ``squared_spearman``, or ``precomputed`` to check and condense a table of distances.

    A pair with missing values is compared on the columns it shares, and sums are scaled up to p
    columns, as in R. An undefined distance is NaN, with a `DataWarning` that names the rows.
    With `out`, the vector goes to that .npy file strip by strip and comes back memory-mapped.
    """
    out = None if out is None else check_path("out", out)
    with computing(x, device) as table:
        if metric != "precomputed":
            return _filled(table, (pair_count(table.shape[0]),), out, partial(fill_condensed, table, metric))
        square = given_distances(table)[0]

        def condense(output: Array) -> list[str]:
            write_upper(output, 0, space_of(output).floats(square))
            return []

        return _filled(table, (pair_count(square.shape[0]),), out, condense)


def cdist(
    x: Data, y: Data, metric: str = "euclidean", *, out: PathLike | None = None, device: str | None = None
) -> Array:
    """The (n, m) distances from the rows of `x` to the rows of `y`. Named columns are matched.

    Options are those of `pdist`.
    """
    out = None if out is None else check_path("out", out)
    with computing(x, device) as table:
        other = take_in_beside(table, align_columns(with_named_rows(y), table.column_names, "y"), device, "y")
        if table.shape[1] != other.shape[1]:
            raise InputError(f"x has {table.shape[1]} columns and y has {other.shape[1]}; they must agree.")
        if table.shape[1] > 1:
            check_same_names(other.column_names, table.column_names, "y", "the variables of x")
        return _filled(table, (table.shape[0], other.shape[0]), out, partial(fill_matrix, table, other, metric))


def squareform(distances: Data) -> Array:
    """The symmetric (n, n) matrix of a condensed vector, on the same device."""
    with computing(distances, None, "distances") as table:
        if table.shape[1] != 1:
            raise InputError("distances must be a condensed vector; pdist(x, 'precomputed') makes one.")
        return expand(table.array()[:, 0], row_count(table.shape[0]))


def _filled(table: Table, shape: tuple[int, ...], path: PathLike | None, fill: Callable[[Array], list[str]]) -> Array:
    """The distances that `fill` writes, in memory or mapped from `path`. It returns what left some undefined."""
    # A card cannot write into another's memory, so what is bound for another is moved when it is whole.
    space = table.home if table.home.on_host else table.space
    count = int(np.prod(shape, dtype=object))
    if path is None:
        require_memory(count * space.itemsize, space, f"The {count:,} distances", _TO_DISK)
        problems = fill(output := space.empty(*shape))
    else:
        with replacing(path) as temporary:
            problems = fill(output := reserved_array(temporary, shape, space.host_dtype))
            output.flush()
            # This ends the map: Windows cannot rename a file that has one.
            del output
    for problem in problems:
        warn(f"{problem} {_LEFT_UNDEFINED}")
    return table.deliver(output) if path is None else np.load(path, mmap_mode="r")
