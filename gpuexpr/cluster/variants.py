"""The course's two variants of k-means. Both take centred rows from `with_ones`, held in memory."""

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.kernels.assignment import lowest_score
from gpuexpr.backend.ops import fetch, group_sums, one_hot, row_dots
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.cluster.lloyd import ITERATIONS_PER_CHECK, Centres, class_means, linear_scores, loss_of


def macqueen(extended: Array, centres: Host, max_iter: int) -> Centres:
    """Move the two centres concerned after each reassignment, in the rows' order (MacQueen 1967).

    Each step depends on the last, so it runs on the host, with the starts as its only batch.
    """
    rows = to_host(extended).astype(np.float64)
    starts, k, _ = centres.shape
    every_start = np.arange(starts)
    labels = lowest_score(rows, linear_scores(centres))
    sums = group_sums(labels, k, rows)
    centres = class_means(sums, centres)
    iterations, moving = np.zeros(starts, int), np.ones(starts, bool)
    while moving.any() and iterations.max() < max_iter:
        iterations += moving
        moving[:] = False
        coefficients = linear_scores(centres)
        for row, own in zip(rows, labels, strict=True):
            nearest = (coefficients @ row).argmin(axis=1)
            has_company = sums[every_start, own, -1] > 1
            changed = np.flatnonzero((nearest != own) & has_company)
            if not changed.size:
                continue
            for classes, sign in ((own[changed], -1), (nearest[changed], 1)):
                sums[changed, classes] += sign * row
                centres[changed, classes] = sums[changed, classes, :-1] / sums[changed, classes, -1:]
                coefficients[changed, classes] = linear_scores(centres[changed, classes])
            own[changed] = nearest[changed]
            moving[changed] = True
    return Centres(centres, loss_of(sums, centres), iterations, ~moving)


def dynamic_clouds(extended: Array, centres: Host, core_size: int, max_iter: int) -> tuple[Centres, Array]:
    """Stand for each class by its `core_size` most central members (Diday 1971).

    A row joins the core to which its mean squared distance is least. That is linear in the row, so
    the coefficients that assign rows are returned too.
    """
    space = space_of(extended)
    xp = space.xp
    starts, k, _ = centres.shape
    points = extended[:, :-1]
    squares = row_dots(points, points)

    def core_coefficients(labels: Array, means: Array) -> Array:
        """The mean of `linear_scores` over the members of each class that are nearest to its mean."""
        members = xp.permute_dims(one_hot(labels, k, points), (1, 2, 0)) > 0
        gaps = xp.where(members, linear_scores(means) @ extended.T + squares, xp.inf)
        central = xp.argsort(gaps, axis=2)[..., : min(core_size, points.shape[0])]
        cores = xp.reshape(take_rows(points, xp.reshape(central, (-1,))), (*central.shape, -1))
        # A class may have fewer members than a core has places.
        inside = space.floats(xp.take_along_axis(members, central, axis=2))[..., None]
        return xp.sum(linear_scores(cores) * inside, axis=2) / xp.sum(inside, axis=2)

    current = space.floats(centres)
    coefficients = linear_scores(current)
    iterations, converged = np.zeros(starts, int), np.zeros(starts, bool)
    while not converged.all() and iterations.max() < max_iter:
        for _step in range(ITERATIONS_PER_CHECK):
            labels = lowest_score(extended, coefficients)
            sums = group_sums(labels, k, extended)
            previous, current = current, class_means(sums, current)
            coefficients = xp.where(sums[..., -1:] > 0, core_coefficients(labels, current), coefficients)
        iterations[~converged] += ITERATIONS_PER_CHECK
        moved = xp.max(xp.abs(current - previous), axis=(1, 2))
        centres, loss, moved = fetch(current, loss_of(sums, current), moved)
        converged = moved == 0
    return Centres(centres, loss, iterations, converged), coefficients
