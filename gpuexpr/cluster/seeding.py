"""Starting centres, for all starts at once. Random numbers are drawn on the host."""

import math

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.kernels.assignment import drawn_rows
from gpuexpr.backend.ops import overwrite, row_dots
from gpuexpr.backend.space import Array, Host, space_of, to_host


def random_rows(weights: Host, k: int, n_starts: int, rng: np.random.Generator) -> Host:
    """(n_starts, k) distinct positions, drawn in proportion to the weights (Forgy's start)."""
    share = weights / weights.sum()
    distinct = np.count_nonzero(share) >= k
    return np.array([rng.choice(len(share), k, replace=not distinct, p=share) for _ in range(n_starts)])


def spread_rows(points: Array, weights: Array, k: int, n_starts: int, rng: np.random.Generator) -> Host:
    """(n_starts, k) positions by greedy k-means++ (Arthur and Vassilvitskii 2007), on centred points."""
    return greedy_rows(points, weights, spread_draws(k, n_starts, rng))


def spread_draws(k: int, n_starts: int, rng: np.random.Generator) -> Host:
    """(k, n_starts, trials) uniform numbers: all that is random in `spread_rows`."""
    return rng.random((k, n_starts, 2 + int(math.log(k))))


def greedy_rows(points: Array, weights: Array, draws: Host) -> Host:
    """`weights` is (n), or (n_starts, n)."""
    space, (k, n_starts, trials) = space_of(points), draws.shape
    xp, n = space.xp, points.shape[0]
    squares, ones, uniforms = row_dots(points, points)[:, None], space.ones(n, 1), space.floats(draws)
    # One product of these gives squared distances.
    left, right = xp.concat([-2 * points, squares, ones], axis=1), xp.concat([points, ones, squares], axis=1).T
    # Squared distances to the nearest row chosen. Ones make the first draw follow the weights alone.
    nearest = space.ones(n_starts, n)
    # Where the candidates outnumber the rows, each row's distances are worked out once.
    all_gaps = left @ right if n_starts * trials >= n else None
    chosen, first_trials = [], trials * space.arange(n_starts)
    for step in range(k):
        candidates = xp.reshape(drawn_rows(nearest, weights, uniforms[step, :, : trials if step else 1]), (-1,))
        gaps = take_rows(left, candidates) @ right if all_gaps is None else take_rows(all_gaps, candidates)
        gaps = overwrite("maximum", gaps, 0.0)
        if step:
            # Each start keeps the candidate that leaves the least inertia.
            gaps = overwrite("minimum", xp.reshape(gaps, (n_starts, trials, n)), nearest[:, None, :])
            inertias = xp.reshape(gaps, (-1, n)) @ weights if weights.ndim == 1 else row_dots(gaps, weights[:, None, :])
            picked = first_trials + xp.argmin(xp.reshape(inertias, (n_starts, trials)), axis=1)
            gaps, candidates = take_rows(xp.reshape(gaps, (-1, n)), picked), take_rows(candidates, picked)
        nearest = gaps
        chosen.append(candidates)
    return to_host(xp.stack(chosen, axis=1))
