"""Starting centres, for all starts at once. Random numbers are drawn on the host."""

import math

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.distance.metrics import squared_gaps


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
    squares, uniforms = row_dots(points, points), space.floats(draws)
    # Squared distances to the nearest row chosen. Ones make the first draw follow the weights alone.
    nearest = space.ones(n_starts, n)
    # Where the candidates outnumber the rows, each row's distances are worked out once.
    all_gaps = squared_gaps(points, squares, points, squares) if n_starts * trials >= n else None
    chosen = []
    for step in range(k):
        is_first = step == 0
        mass = xp.cumulative_sum(nearest * weights, axis=1)
        draws = uniforms[step, :, : 1 if is_first else trials] * mass[:, -1:]
        candidates = xp.reshape(xp.count_nonzero(mass[:, None, :-1] <= draws[..., None], axis=2), (-1,))
        if all_gaps is None:
            gaps = squared_gaps(take_rows(points, candidates), take_rows(squares, candidates), points, squares)
        else:
            gaps = take_rows(all_gaps, candidates)
        gaps = xp.reshape(xp.maximum(gaps, 0.0), (n_starts, -1, n))
        if not is_first:
            gaps = xp.minimum(gaps, nearest[:, None, :])
        # Each start keeps the candidate that leaves the least inertia.
        best = xp.argmin(gaps @ weights if weights.ndim == 1 else row_dots(gaps, weights[:, None, :]), axis=1)
        picked = best + gaps.shape[1] * space.arange(n_starts)
        nearest = take_rows(xp.reshape(gaps, (-1, n)), picked)
        chosen.append(take_rows(candidates, picked))
    return to_host(xp.stack(chosen, axis=1))
