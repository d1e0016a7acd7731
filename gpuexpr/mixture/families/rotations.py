"""Turning the axes that components share, a few disjoint pairs at a time."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.space import Array, Host, space_of
from gpuexpr.mixture.layouts import pooled


class AxisPairs(NamedTuple):
    """Disjoint pairs of axes, and where they stand in a flat d x d matrix."""

    first: Array
    second: Array
    cells: Array
    #: For each cell of the rotation, its place in (0, 1, cosines, sines, minus the sines).
    layout: Array


@lru_cache(maxsize=4)
def rounds_of_pairs(d: int) -> list[AxisPairs]:
    """On the host. Between them the rounds hold every pair."""
    rows, columns = np.triu_indices(d, 1)
    rounds = [(rows + columns) % d == (remainder if d > 2 else 1) for remainder in range(d)]
    return [_pairs(rows[chosen], columns[chosen], d) for chosen in rounds if chosen.any()]


def _pairs(first: Host, second: Host, d: int) -> AxisPairs:
    cosines, sines, minus_sines = 2 + np.arange(3 * len(first)).reshape(3, -1)
    layout = np.eye(d, dtype=np.int32)
    layout[first, first] = layout[second, second] = cosines
    layout[second, first] = sines
    layout[first, second] = minus_sines
    return AxisPairs(first, second, first * d + second, layout.ravel())


def best_rotation(shares: Array, scatter: Array, variances: Array, pairs: AxisPairs) -> Array:
    """The (starts, 1, d, d) matrices that turn each pair of axes by its best angle.

    `scatter` (starts, K, d, d) is along the present axes, whose fitted `variances` are (starts, K, d).
    """
    space, (starts, k, d) = space_of(scatter), variances.shape
    xp, spreads = space.xp, linalg.diagonal(scatter)

    def gaps(values: Array) -> Array:
        return xp.take(values, pairs.first, axis=-1) - xp.take(values, pairs.second, axis=-1)

    contrast = -gaps(1 / variances)
    products = xp.take(xp.reshape(scatter, (starts, k, d * d)), pairs.cells, axis=-1)
    across = pooled(shares, contrast * products)
    along = pooled(shares, contrast * gaps(spreads))
    angles = xp.atan2(2 * across, along) / 2
    sines = xp.sin(angles)
    entries = xp.concat([space.zeros(starts, 1, 1), space.ones(starts, 1, 1), xp.cos(angles), sines, -sines], axis=-1)
    return xp.reshape(xp.take(entries, pairs.layout, axis=-1), (starts, 1, d, d))
