"""Silhouettes: how well each row sits within its class."""

from typing import Any

import numpy as np

from gpuexpr.backend.blocks import stack_blocks
from gpuexpr.backend.ops import one_hot, positions
from gpuexpr.backend.rows import Rows, cut_each
from gpuexpr.backend.space import Array
from gpuexpr.distance import tiles
from gpuexpr.distance.condensed import given_distances
from gpuexpr.distance.filling import defined_points
from gpuexpr.errors import InputError
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.labels import encode_labels


def silhouette(x: Any, labels: Any, *, metric: str = "euclidean", device: str | None = None) -> Array:
    """(n) silhouette widths, from -1 to 1; 0 for a row alone in its class. No n x n table is formed."""
    with computing(x, device) as table:
        space, xp = table.space, table.space.xp
        square, names = given_distances(table) if metric == "precomputed" else (None, None)
        named = table if square is None else Table(Rows(square), names, None, table.home, "x")
        codes, levels = encode_labels(named.per_row(labels, "labels"), "labels")
        if len(levels) < 2:
            raise InputError("labels has a single class; a silhouette compares each row's class with the next.")
        members, sizes = one_hot(space.index(codes), len(levels), space.zeros(1)), space.floats(np.bincount(codes))
        sums = _class_sums(table, metric, members) if square is None else square @ members
        own_size = members @ sizes
        inside = xp.sum(sums * members, axis=1) / (own_size - 1)
        outside = xp.min(xp.where(members > 0, xp.inf, sums / sizes), axis=1)
        larger = xp.maximum(inside, outside)
        return table.deliver(xp.where((own_size > 1) & (larger > 0), (outside - inside) / larger, 0.0))


def _class_sums(table: Table, name: str, members: Array) -> Array:
    (metric, points), n = defined_points(table, name, table.shape[0] ** 2), table.shape[0]
    sums = stack_blocks(
        lambda span: tiles.strip(metric, cut_each(points, span), points) @ members,
        n,
        table.space,
        cost=n,
        least=tiles.STRIP_ROWS,
    )
    if (undefined := positions(table.space.xp.isnan(sums[:, 0]))).size:
        raise InputError(f"{table.name_rows(undefined)} shares too few columns with some other row to be compared.")
    return sums
