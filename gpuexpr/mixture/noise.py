"""The box in which the noise component is uniform."""

import numpy as np

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, to_host
from gpuexpr.errors import InputError
from gpuexpr.stats.moments import column_covariance
from gpuexpr.table.containers import Table

#: With more columns, the principal axes would cost more than a diagonal model's whole fit.
_MOST_ROTATED = 1000


def enclosing_box(table: Table, centred: Rows, weights: Array | None, incomplete: bool) -> Host:
    """(d) logs of its sides. As in mclust, it lies along the columns or along the principal axes, whichever is smaller.

    A row with missing values needs a side for each column, so a smaller turned box shrinks all of those alike.
    """
    sides = _sides(centred, weights)
    if (flat := np.flatnonzero(sides <= 0)).size:
        raise InputError(f"{table.name_columns(flat)} is constant, so noise has no volume to fill; drop it.")
    log_sides, (n, d) = np.log(sides), table.shape
    if incomplete or not 1 < d < min(n, _MOST_ROTATED):
        return log_sides
    variances, axes = np.linalg.eigh(to_host(column_covariance(table, weights)[1]))
    if variances[0] <= 100 * table.space.eps * variances[-1]:
        return log_sides
    turned = np.log(_sides(centred.derive(_turn, table.space.floats(axes)), weights))
    return log_sides + min(turned.mean() - log_sides.mean(), 0.0)


def _turn(block: Array, axes: Array) -> Array:
    return block @ axes


def _sides(rows: Rows, weights: Array | None) -> Host:
    """Of the rows that have some weight."""
    counted = rows.derive(_without_weightless, beside=(weights,))
    return np.max([to_host(extremes) for extremes in counted.each(_extremes)], axis=0).sum(axis=0).astype(np.float64)


def _without_weightless(block: Array, weights: Array | None) -> Array:
    xp = namespace(block)
    return block if weights is None else xp.where(weights[:, None] > 0, block, xp.nan)


def _extremes(block: Array) -> Array:
    """(2, d) the largest value, and minus the smallest."""
    xp = namespace(block)
    both = xp.stack([block, -block])
    return xp.max(xp.where(xp.isnan(both), -xp.inf, both), axis=1)
