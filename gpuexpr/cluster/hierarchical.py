"""Hierarchical clustering: distances on the device, merging on the host."""

from typing import Any

import numpy as np

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.kernels import merging
from gpuexpr.backend.ops import row_dots, write_upper
from gpuexpr.backend.rows import take_rows
from gpuexpr.backend.space import Array, Host, host_space, space_of, to_host
from gpuexpr.cluster.tree import Hierarchy, leaf_spans
from gpuexpr.cluster.ward import ward_linkage
from gpuexpr.distance.condensed import given_distances, pair_count
from gpuexpr.distance.filling import defined_points, fill_condensed, reject_undefined
from gpuexpr.distance.metrics import ANGULAR, METRICS
from gpuexpr.errors import InputError, check_choice, format_bytes
from gpuexpr.table.containers import Table, computing

METHODS = ("ward", "single", "complete", "average", "centroid")
#: These are squared Euclidean distances between some coordinates, so Ward works on their roots.
_SQUARES = ("sqeuclidean", "cosine", "correlation", "spearman")
_WITH_COORDINATES = ("euclidean", "mahalanobis", *_SQUARES)


def hclust(x: Any, method: str = "ward", metric: str = "euclidean", *, device: str | None = None) -> Hierarchy:
    """Cluster the rows of (n, p), or a table of distances with ``metric="precomputed"``.

    `method` is ``ward``, ``single``, ``complete``, ``average`` or ``centroid``. Ward is SciPy's and
    R's ``ward.D2``. Ward and centroid need Euclidean distances: 1 - r, the cosine distance and
    ``sqeuclidean`` are squares of such, so their roots are used. With coordinates and no missing
    value, Ward needs no n x n table.
    """
    check_choice("method", method, METHODS)
    check_choice("metric", metric, (*METRICS, "precomputed"))
    with computing(x, device) as table:
        names, notes, points = table.row_names, [], None
        if table.shape[0] < 2 and metric != "precomputed":
            raise InputError("x has a single row; there is nothing to cluster.")
        if metric in _WITH_COORDINATES and not table.has_missing():
            points = coordinates(table, metric)
        if method == "ward" and points is not None:
            linkage = ward_linkage(points)
        else:
            linkage, names = _from_table(table, method, metric)
            if method in ("ward", "centroid") and metric == "cityblock":
                notes.append(f"cityblock is not Euclidean, so {method} has no meaning in terms of inertia here.")
        return Hierarchy(
            linkage=table.home.wide.floats(linkage),
            method=method,
            metric=metric,
            row_names=names,
            notes=tuple(notes),
            _losses=None if method == "ward" or points is None else _losses(points, linkage),
        )


def coordinates(table: Table, metric: str) -> Array:
    """Rows whose Euclidean distance is the metric, or for those in `_SQUARES` its root."""
    if metric in ("euclidean", "sqeuclidean"):
        return table.array()
    points = defined_points(table, metric)[1]
    return points.fast if metric == "mahalanobis" else points.fast * 0.5**0.5


def _from_table(table: Table, method: str, metric: str) -> tuple[Host, Any]:
    square, names = given_distances(table) if metric == "precomputed" else (None, table.row_names)
    n = table.shape[0] if square is None else square.shape[0]
    what = f"The distances between {n:,} rows ({format_bytes(8 * pair_count(n))}) and a working copy"
    require_memory(16 * pair_count(n), host_space(), what, "Ward on complete data needs no table; or keep fewer rows.")
    condensed = np.empty(pair_count(n))
    if square is None:
        reject_undefined(fill_condensed(table.holding(table.array()), metric, condensed))
    else:
        write_upper(condensed, 0, square)
        np.maximum(condensed, 0, out=condensed)
    if method in ("ward", "centroid") and metric in _SQUARES:
        np.sqrt(condensed, out=condensed)
    largest = 2.0 if metric in ANGULAR else condensed.max(initial=0.0)
    if not np.isfinite(n * largest ** (2 if method in ("ward", "centroid") else 1)):
        raise InputError("The distances are too large to be combined without overflow; rescale x.")
    return merging.linkage(condensed, n, method), names


def _losses(points: Array, linkage: Host) -> Host:
    """Each node is a stretch of the ordered leaves, so running sums give all the class means."""
    wide = space_of(points).wide
    xp, (starts, sizes) = wide.xp, leaf_spans(linkage)
    ordered = wide.floats(take_rows(points, np.argsort(starts[: points.shape[0]])))
    running = xp.cumulative_sum(ordered - xp.mean(ordered, axis=0), axis=0, include_initial=True)
    left, right = linkage[:, :2].astype(int).T
    means = [
        (take_rows(running, starts[node] + sizes[node]) - take_rows(running, starts[node]))
        / wide.floats(sizes[node])[:, None]
        for node in (left, right)
    ]
    return to_host(row_dots(means[0] - means[1], means[0] - means[1])) / (1 / sizes[left] + 1 / sizes[right])
