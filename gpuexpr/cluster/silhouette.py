"""Silhouettes: how well each row sits within its class."""

import numpy as np

from gpuexpr.backend.blocks import stack_blocks
from gpuexpr.backend.indexing import cut_each
from gpuexpr.backend.ops import one_hot, positions
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array
from gpuexpr.distance import tiles
from gpuexpr.distance.condensed import given_distances
from gpuexpr.distance.filling import defined_points
from gpuexpr.errors import InputError
from gpuexpr.table.aliases import Data, Vector
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.labels import encode_labels


def silhouette(x: Data, labels: Vector, *, metric: str = "euclidean", device: str | None = None) -> Array:
    """(n) silhouette widths, from -1 to 1; 0 for a row alone in its class. No n x n table is formed."""
    with computing(x, device) as table:
        space, xp = table.space, table.space.xp
        square, named = None, table
        if metric == "precomputed":
            square, names = given_distances(table)
            named = Table(Rows(square), names, None, table.home, "x")
        codes, levels = encode_labels(named.per_row(labels, "labels"), "labels")
        if len(levels) < 2:
            raise InputError("labels has a single class; a silhouette compares each row's class with the next.")
        members = one_hot(space.index(codes), len(levels), space.zeros(1))
        sizes = space.floats(np.bincount(codes))
        sums = _class_sums(table, metric, members) if square is None else square @ members
        own_size = members @ sizes
        inside = xp.sum(sums * members, axis=1) / (own_size - 1)
        outside = xp.min(xp.where(members > 0, xp.inf, sums / sizes), axis=1)
        larger = xp.maximum(inside, outside)
        return table.deliver(xp.where((own_size > 1) & (larger > 0), (outside - inside) / larger, 0.0))


def _class_sums(table: Table, name: str, members: Array) -> Array:
    """(n, classes) summed distances from each row to the members of each class."""
    n = table.shape[0]
    metric, points = defined_points(table, name, cells=n * n)

    def step(span: slice) -> Array:
        return tiles.strip(metric, cut_each(points, span), points) @ members

    sums = stack_blocks(step, n, table.space, cost=n, least=tiles.STRIP_ROWS)
    undefined = positions(table.space.xp.isnan(sums[:, 0]))
    if undefined.size:
        raise InputError(f"{table.name_rows(undefined)} shares too few columns with some other row to be compared.")
    return sums
