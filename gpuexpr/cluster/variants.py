"""The course's two variants of k-means. Both take centred rows from `with_ones`, held in memory."""

import numpy as np

from gpuexpr.backend.kernels.assignment import lowest_score
from gpuexpr.backend.ops import fetch, group_sums, one_hot, row_dots
from gpuexpr.backend.rows import take_rows
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.cluster.lloyd import ITERATIONS_PER_READ, Centres, linear_scores


def macqueen(extended: Array, centres: Host, max_iter: int) -> Centres:
    """Move the two centres concerned after each reassignment, in the rows' order (MacQueen 1967).

    Each step depends on the last, so it runs on the host, with the starts as its only batch.
    """
    rows, (starts, k, _) = to_host(extended).astype(np.float64), centres.shape
    labels, every = lowest_score(rows, linear_scores(centres)), np.arange(starts)
    sums, iterations = group_sums(labels, k, rows), np.zeros(starts, int)
    centres = np.where(sums[..., -1:] > 0, sums[..., :-1] / np.maximum(sums[..., -1:], 1), centres)
    moving = np.ones(starts, bool)
    while moving.any() and iterations.max() < max_iter:
        iterations += moving
        moving[:] = False
        coefficients = linear_scores(centres)
        for row, own in zip(rows, labels, strict=True):
            nearest = (coefficients @ row).argmin(axis=1)
            if (changed := np.flatnonzero((nearest != own) & (sums[every, own, -1] > 1))).size:
                for classes, sign in ((own[changed], -1), (nearest[changed], 1)):
                    sums[changed, classes] += sign * row
                    centres[changed, classes] = sums[changed, classes, :-1] / sums[changed, classes, -1:]
                    coefficients[changed, classes] = linear_scores(centres[changed, classes])
                own[changed], moving[changed] = nearest[changed], True
    return Centres(centres, -(sums[..., -1:] * centres**2).sum(axis=(1, 2)), iterations, ~moving)


def dynamic_clouds(extended: Array, centres: Host, core_size: int, max_iter: int) -> tuple[Centres, Array]:
    """Stand for each class by its `core_size` most central members (Diday 1971).

    A row joins the core to which its mean squared distance is least. That is linear in the row, so
    the coefficients that assign rows are returned too.
    """
    space, (starts, k, _) = space_of(extended), centres.shape
    xp, points = space.xp, extended[:, :-1]
    squares, current = row_dots(points, points), space.floats(centres)
    coefficients, iterations, converged = linear_scores(current), np.zeros(starts, int), np.zeros(starts, bool)
    while not converged.all() and iterations.max() < max_iter:
        for _step in range(ITERATIONS_PER_READ):
            labels = lowest_score(extended, coefficients)
            sums = group_sums(labels, k, extended)
            counts, previous = sums[..., -1:], current
            current = xp.where(counts > 0, sums[..., :-1] / counts, current)
            members = xp.permute_dims(one_hot(labels, k, points), (1, 2, 0)) > 0
            gaps = xp.where(members, linear_scores(current) @ extended.T + squares, xp.inf)
            central = xp.argsort(gaps, axis=2)[..., : min(core_size, points.shape[0])]
            cores = xp.reshape(take_rows(points, xp.reshape(central, (-1,))), (*central.shape, -1))
            inside = space.floats(xp.take_along_axis(members, central, axis=2))[..., None]
            averaged = xp.sum(linear_scores(cores) * inside, axis=2) / xp.sum(inside, axis=2)
            coefficients = xp.where(counts > 0, averaged, coefficients)
        iterations += ITERATIONS_PER_READ * ~converged
        loss, moved = -xp.sum(counts * current**2, axis=(1, 2)), xp.max(xp.abs(current - previous), axis=(1, 2))
        centres, loss, moved = fetch(current, loss, moved)
        converged = moved == 0
    return Centres(centres, loss, iterations, converged), coefficients
