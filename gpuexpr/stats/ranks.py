"""Ranks with ties."""

from gpuexpr.backend.blocks import stack_blocks
from gpuexpr.backend.space import Array, space_of


def rank_rows(x: Array, weights: Array | None = None) -> Array:
    """Ranks from 1 within each row of (n, p). Ties share their mean rank; NaN stays NaN.

    With `weights` (p), a value's rank is the weight below it plus half of that tied with it.
    """
    return stack_blocks(lambda span: _rank(x[span, :], weights), x.shape[0], space_of(x), cost=4 * x.shape[1])


def _rank(x: Array, weights: Array | None) -> Array:
    space = space_of(x)
    xp = space.xp
    missing = xp.isnan(x)
    filled = xp.where(missing, xp.inf, x)
    forward = xp.argsort(filled, axis=1, stable=False)
    ordered = xp.take_along_axis(filled, forward, axis=1)
    edge = xp.ones((x.shape[0], 1), dtype=xp.bool, device=space.device)
    changes = ordered[:, 1:] != ordered[:, :-1]
    # Each value's run of ties goes from `first` up to, but without, `after`.
    first = _run_starts(xp.concat([edge, changes], axis=1))
    after = x.shape[1] - xp.flip(_run_starts(xp.flip(xp.concat([changes, edge], axis=1), axis=1)), axis=1)
    if weights is None:
        ranks = xp.astype(first + after + 1, space.dtype) / 2
    else:
        sorted_weights = xp.take_along_axis(xp.broadcast_to(weights, x.shape), forward, axis=1)
        running = xp.cumulative_sum(sorted_weights, axis=1, include_initial=True)
        ranks = (xp.take_along_axis(running, first, axis=1) + xp.take_along_axis(running, after, axis=1)) / 2
    backward = xp.argsort(forward, axis=1, stable=False)
    return xp.where(missing, xp.nan, xp.take_along_axis(ranks, backward, axis=1))


def _run_starts(begins: Array) -> Array:
    """For each cell, the position at which its run of equal values begins."""
    space = space_of(begins)
    xp = space.xp
    run = xp.cumulative_sum(xp.astype(begins, xp.int64), axis=1) - 1
    # A stable sort brings the positions of the beginnings to the front, in order.
    beginnings = xp.argsort(xp.astype(~begins, xp.int8), axis=1, stable=True)
    return xp.take_along_axis(beginnings, run, axis=1)
