"""Lloyd's iteration (the course's moving centres), for all starts at once."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.indexing import weights_of_starts
from gpuexpr.backend.kernels import assignment
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.progress import progress
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host

#: Convergence is looked at only this often.
ITERATIONS_PER_CHECK = 3


class Centres(NamedTuple):
    """Host arrays: `centres` is (starts, k, p), and the others have one entry per start."""

    centres: Host
    #: The within-class sum of squares, less the total sum of squares about the origin.
    loss: Host
    iterations: Host
    converged: Host


def with_ones(block: Array, mean: Array) -> Array:
    """Centred rows and a column of ones: one product then gives distances, and one sum gives counts."""
    space = space_of(block)
    return space.xp.concat([block - mean, space.ones(block.shape[0], 1)], axis=1)


def linear_scores(centres: Array) -> Array:
    """(starts, k, p + 1) coefficients of ``|c|^2 - 2 c.x``, which the nearest centre minimises."""
    return namespace(centres).concat([-2 * centres, row_dots(centres, centres)[..., None]], axis=-1)


def class_means(sums: Array, centres: Array) -> Array:
    """From (starts, k, p + 1) sums of rows from `with_ones`. An empty class keeps its centre."""
    counts = sums[..., -1:]
    return namespace(sums).where(counts > 0, sums[..., :-1] / counts, centres)


def loss_of(sums: Array, means: Array) -> Array:
    """`Centres.loss` of each start."""
    return -namespace(sums).sum(sums[..., -1:] * means**2, axis=(1, 2))


def lloyd(rows: Rows, weights: Array | None, centres: Host, *, shift: float, max_iter: int) -> Centres:
    """Iterate on rows from `with_ones` until a start's centres move by at most `shift`, squared.

    `weights` is (rows), or (rows, starts). An empty class keeps its centre. The centres are moved on the host, which
    is sooner done than a GPU could be told to.
    """
    starts, k, _ = centres.shape
    state = Centres(centres.copy(), np.zeros(starts), np.zeros(starts, int), np.zeros(starts, bool))
    with progress("k-means", starts) as report:
        while (active := np.flatnonzero(~state.converged & (state.iterations < max_iter))).size:
            current = state.centres[active]
            steps = min(ITERATIONS_PER_CHECK, max_iter - int(state.iterations[active].max()))
            cost, beside = len(active) * k, (weights_of_starts(weights, active),)
            for _ in range(steps):
                coefficients = rows.space.floats(linear_scores(current))
                sums = to_host(rows.sum(assignment.class_sums, coefficients, beside=beside, cost=cost, least=2048))
                previous, current = current, class_means(sums, current)
            moved = np.sum((current - previous) ** 2, axis=(1, 2))
            state.centres[active], state.loss[active] = current, loss_of(sums, current)
            state.iterations[active] += steps
            state.converged[active] = moved <= shift
            report(int(state.converged.sum()))
    return state
