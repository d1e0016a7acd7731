"""Weighted quantiles of many variables at once."""

from collections.abc import Sequence

import numpy as np

from gpuexpr.backend.space import Array, Host, space_of


def as_counts(weights: Host | None) -> Host | None:
    """Whole weights count rows. Any others are scaled so that the lightest row counts once."""
    if weights is None or np.array_equal(weights, np.round(weights)):
        return weights
    return weights / weights[weights > 0].min()


def sort_with_weights(x: Array, counts: Array | None) -> tuple[Array, Array]:
    """Each row in increasing order, and its running weight. Absent values come last, with none."""
    space = space_of(x)
    xp = space.xp
    absent = xp.isnan(x) if counts is None else xp.isnan(x) | (counts == 0)
    filled = xp.where(absent, xp.inf, x)
    if counts is None:
        ordered = xp.sort(filled, axis=1, stable=False)
        return ordered, xp.cumulative_sum(space.wide.floats(ordered < xp.inf), axis=1)
    order = xp.argsort(filled, axis=1, stable=False)
    weights = xp.take_along_axis(xp.where(absent, 0.0, space.wide.floats(counts)), order, axis=1)
    return xp.take_along_axis(filled, order, axis=1), xp.cumulative_sum(weights, axis=1)


def sorted_quantiles(ordered: Array, running: Array, shares: Sequence[float]) -> Array:
    """(rows, shares) by linear interpolation: R's type 7, on the rows repeated by their weights."""
    space = space_of(ordered)
    xp, total = space.xp, running[:, -1:]

    def at(place: Array) -> Array:
        index = xp.count_nonzero((running <= place) & (running < total), axis=1, keepdims=True)
        return xp.take_along_axis(ordered, index, axis=1)

    columns = []
    for share in shares:
        place = (total - 1) * float(share)
        below = xp.floor(place)
        columns.append(at(below) + space.floats(place - below) * (at(below + 1) - at(below)))
    return xp.where(total > 0, xp.concat(columns, axis=1), xp.nan)


def row_quantiles(x: Array, counts: Array | None, shares: Sequence[float]) -> Array:
    return sorted_quantiles(*sort_with_weights(x, counts), shares)
