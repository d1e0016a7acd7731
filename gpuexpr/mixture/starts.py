"""Starts for EM. They differ in kind, because starts of one kind tend to fail together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.kernels import assignment
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Host, host_space
from gpuexpr.cluster.lloyd import linear_scores, lloyd, with_ones
from gpuexpr.cluster.seeding import greedy_rows, random_rows, spread_draws
from gpuexpr.mixture import layouts
from gpuexpr.mixture.parameters import Moments, concatenate
from gpuexpr.mixture.partitions import partition_moments
from gpuexpr.mixture.samples import Prepared, is_rich
from gpuexpr.mixture.subsamples import leading_plane, standardised

#: The first word of the kind of a start that the user gave.
GIVEN = "given"
K_MEANS, SEEDS, RANDOM, SLICES, SECTORS = "k-means", "k-means++", "random points", "slices", "sectors"
FIRST_KINDS = (K_MEANS, RANDOM, SLICES, SEEDS, SECTORS)
FURTHER_KINDS = (RANDOM, K_MEANS, RANDOM, SECTORS, SEEDS, RANDOM)


class Heat(NamedTuple):
    """Starts that are drawn together, whether or not all of them are wanted."""

    kinds: Sequence[str]
    #: The places of those that keep the data's own scale. The others see standardised columns.
    #: The data's scale suits principal axes, and standardising suits variables in unlike units.
    unscaled: Sequence[int] = ()


HEAT = Heat((*FIRST_KINDS, *FURTHER_KINDS), unscaled=(6, 9))
#: With many variables or components, only starts that follow the groups have a chance.
RICH_HEAT = Heat(
    (K_MEANS, K_MEANS, K_MEANS, K_MEANS, SEEDS, K_MEANS, RANDOM, K_MEANS, SEEDS, SLICES, SECTORS),
    unscaled=(0, 2, 4, 5, 6),
)


class Starts(NamedTuple):
    """The kind of each start, and the moments that its first M-step reads, on the host."""

    kinds: tuple[str, ...]
    moments: Moments


class Partitions(NamedTuple):
    kinds: tuple[str, ...]
    #: (rows, starts) classes of the prepared points.
    labels: Host
    k: int

    def starts(self, data: Prepared, layout: str = layouts.FULL) -> Starts:
        return Starts(self.kinds, partition_moments(data.points, data.weights, self.labels, self.k, layout))


def combine(parts: Sequence[Starts]) -> Starts:
    kinds = tuple(kind for part in parts for kind in part.kinds)
    return Starts(kinds, concatenate([part.moments for part in parts]))


def general_partitions(data: Prepared, k: int, count: int, rng: np.random.Generator) -> Partitions:
    """The first n are the same whatever the `count`."""
    heat = RICH_HEAT if is_rich(k, data.points.shape[1]) else HEAT
    parts = [draw_heat(data, k, heat, rng, count - done) for done in range(0, count, len(heat.kinds))]
    return Partitions(
        tuple(kind for part in parts for kind in part.kinds), np.hstack([part.labels for part in parts]), k
    )


def draw_heat(data: Prepared, k: int, heat: Heat, rng: np.random.Generator, most: int | None = None) -> Partitions:
    """Only the first `most` are worked out, from the random numbers of them all."""
    kinds, weights = np.array(heat.kinds), data.weights
    chosen = random_rows(weights, k, len(kinds), rng)
    spread = np.flatnonzero(np.isin(kinds, (K_MEANS, SEEDS)))
    draws = spread_draws(k, len(spread), rng)
    kinds = kinds[:most]
    labels = np.empty((len(weights), len(kinds)), int)
    is_cut, is_unscaled = np.isin(kinds, (SLICES, SECTORS)), np.isin(np.arange(len(kinds)), heat.unscaled)
    for unscaled in (False, True):
        if (own := np.flatnonzero(~is_cut & (is_unscaled == unscaled))).size:
            points, seeded = standardised(data.points, weights, alike=unscaled), np.isin(spread, own)
            if seeded.any():
                chosen[spread[seeded]] = greedy_rows(points, weights, draws[:, seeded])
            labels[:, own] = _nearest(points, weights, points[chosen[own]], settled=kinds[own] == K_MEANS)
    plane = leading_plane(data.points, weights) if is_cut.any() else np.empty((0, 2))
    for start in np.flatnonzero(is_cut):
        labels[:, start] = _equal_shares(_along(plane, kinds[start], rng), weights, k)
    return Partitions(tuple(kinds.tolist()), labels, k)


def _nearest(points: Host, weights: Host, centres: Host, settled: Host) -> Host:
    """(rows, starts) labels. The `settled` starts have their centres moved by k-means first."""
    extended = with_ones(points, 0.0)
    if settled.any():
        scores = 9 * len(points) * int(settled.sum()) * centres.shape[1]
        assignment.class_sums.expect(host_space(), 30 * scores, extended.shape[1])
        centres[settled] = lloyd(Rows(extended), weights, centres[settled], shift=1e-4, max_iter=9).centres
    return Rows(extended).stack(assignment.lowest_score, linear_scores(centres), cost=centres[..., 0].size, least=1024)


def _along(plane: Host, kind: str, rng: np.random.Generator) -> Host:
    angle = (np.arctan2(plane[:, 1], plane[:, 0]) + rng.uniform(0, 2 * np.pi)) % (2 * np.pi)
    # Rows on a line have no sectors, and are cut by their distance from a random point.
    turned = angle if plane[:, 1].any() else np.abs(plane[:, 0] - rng.normal(0, 0.5))
    return plane[:, 0] if kind == SLICES else turned


def _equal_shares(values: Host, weights: Host, k: int) -> Host:
    """Labels that cut the values into k classes of equal weight."""
    order = np.argsort(values, kind="stable")
    labels = np.empty(len(values), int)
    weight_below = np.cumsum(weights[order]) - weights[order] / 2
    labels[order] = np.minimum(weight_below * k / weights.sum(), k - 1)
    return labels
