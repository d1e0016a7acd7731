"""Hierarchical clustering: distances on the device, merging on the host."""

import numpy as np

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.kernels import merging
from gpuexpr.backend.ops import row_dots, write_upper
from gpuexpr.backend.space import Array, Host, host_space, space_of, to_host
from gpuexpr.cluster.tree import Hierarchy, leaf_spans
from gpuexpr.cluster.ward import ward_linkage
from gpuexpr.distance.condensed import given_distances, pair_count
from gpuexpr.distance.filling import defined_points, fill_condensed, reject_undefined
from gpuexpr.distance.metrics import METRICS
from gpuexpr.errors import InputError, check_choice, format_bytes
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.labels import Names

METHODS = ("ward", "single", "complete", "average", "centroid")
#: These merge by squared Euclidean distances.
_GEOMETRIC = ("ward", "centroid")


def hclust(x: Data, method: str = "ward", metric: str = "euclidean", *, device: str | None = None) -> Hierarchy:
    """Cluster the rows of (n, p), or a table of distances with ``metric="precomputed"``.

    `method` is ``ward``, ``single``, ``complete``, ``average`` or ``centroid``. Ward is SciPy's and
    R's ``ward.D2``. Ward and centroid need Euclidean distances: 1 - r, the cosine distance and
    ``sqeuclidean`` are squares of such, so their roots are used. With coordinates and no missing
    value, Ward needs no n x n table.
    """
    check_choice("method", method, METHODS)
    check_choice("metric", metric, (*METRICS, "precomputed"))
    with computing(x, device) as table:
        is_computed = metric != "precomputed"
        if table.shape[0] < 2 and is_computed:
            raise InputError("x has a single row; there is nothing to cluster.")
        points = None
        if is_computed and METRICS[metric].has_coordinates and not table.has_missing():
            points = _coordinates(table, metric)
        if method == "ward" and points is not None:
            linkage, names = ward_linkage(points), table.row_names
        else:
            linkage, names = _from_table(table, method, metric)
        notes = []
        if method in _GEOMETRIC and is_computed and METRICS[metric].geometry == "other":
            notes.append(f"{metric} is not Euclidean, so {method} has no meaning in terms of inertia here.")
        return Hierarchy(
            linkage=table.home.wide.floats(linkage),
            method=method,
            metric=metric,
            row_names=names,
            notes=tuple(notes),
            _losses=None if method == "ward" or points is None else _losses(points, linkage),
        )


def merges_by_roots(method: str, metric: str) -> bool:
    """Whether the method needs Euclidean distances, and the metric is the square of one."""
    return method in _GEOMETRIC and metric in METRICS and METRICS[metric].geometry == "squared"


def _coordinates(table: Table, name: str) -> Array:
    """Rows whose Euclidean distance is the metric, or its root if that is squared."""
    if name in ("euclidean", "sqeuclidean"):
        return table.array()
    metric, points = defined_points(table, name)
    return metric.coordinates(points)


def _from_table(table: Table, method: str, name: str) -> tuple[Host, Names]:
    """The linkage from all the distances, and the rows' names."""
    if name == "precomputed":
        square, names = given_distances(table)
        n, ceiling = square.shape[0], None
        condensed = _allocate_distances(n)
        write_upper(condensed, 0, square)
        np.maximum(condensed, 0, out=condensed)
    else:
        names = table.row_names
        n, ceiling = table.shape[0], METRICS[name].ceiling
        condensed = _allocate_distances(n)
        reject_undefined(fill_condensed(table.holding(table.array()), name, condensed))
        if merges_by_roots(method, name):
            np.sqrt(condensed, out=condensed)
    largest = condensed.max(initial=0.0) if ceiling is None else ceiling
    power = 2 if method in _GEOMETRIC else 1
    if not np.isfinite(n * largest**power):
        raise InputError("The distances are too large to be combined without overflow; rescale x.")
    return merging.linkage(condensed, n, method), names


def _allocate_distances(n: int) -> Host:
    size = 8 * pair_count(n)
    what = f"The distances between {n:,} rows ({format_bytes(size)}) and a working copy"
    require_memory(2 * size, host_space(), what, "Ward on complete data needs no table; or keep fewer rows.")
    return np.empty(pair_count(n))


def _losses(points: Array, linkage: Host) -> Host:
    """Each node is a stretch of the ordered leaves, so running sums give all the class means."""
    wide = space_of(points).wide
    xp = wide.xp
    starts, sizes = leaf_spans(linkage)
    ordered = wide.floats(take_rows(points, np.argsort(starts[: points.shape[0]])))
    running = xp.cumulative_sum(ordered - xp.mean(ordered, axis=0), axis=0, include_initial=True)

    def means(nodes: Host) -> Array:
        sums = take_rows(running, starts[nodes] + sizes[nodes]) - take_rows(running, starts[nodes])
        return sums / wide.floats(sizes[nodes])[:, None]

    left, right = linkage[:, :2].astype(int).T
    gaps = means(left) - means(right)
    return to_host(row_dots(gaps, gaps)) / (1 / sizes[left] + 1 / sizes[right])
