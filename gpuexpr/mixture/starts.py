"""Starts for EM. They differ in kind, because starts of one kind tend to fail together."""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.kernels.assignment import lowest_score
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Host
from gpuexpr.cluster.lloyd import linear_scores, lloyd, with_ones
from gpuexpr.cluster.seeding import random_rows, spread_rows
from gpuexpr.mixture.expectation import Sample
from gpuexpr.mixture.gaussians import Gaussians, concatenate
from gpuexpr.mixture.samples import Prepared, leading_plane, standardised

#: The first word of the kind of a start that the user gave.
GIVEN = "given"
#: Each class of a drawn partition gets this share of all rows, so that none starts singular.
_BLUR = 1e-3
_FIRST_KINDS = ("k-means", "random points", "slices", "k-means++", "sectors")
_FURTHER_KINDS = ("random points", "k-means", "random points", "sectors", "k-means++", "random points")


class Starts(NamedTuple):
    """The kind of each start, and the moments that its first M-step reads, on the host."""

    kinds: tuple[str, ...]
    moments: Gaussians


def combine(parts: Sequence[Starts]) -> Starts:
    kinds = tuple(kind for part in parts for kind in part.kinds)
    return Starts(kinds, concatenate([part.moments for part in parts]))


def from_partitions(data: Prepared, kinds: Sequence[str], labels: Host, k: int) -> Starts:
    """Starts from (rows, starts) labels of the summary's points."""
    posteriors = (labels[..., None] == np.arange(k)) + _BLUR / k
    summary = Sample(Rows(data.points), data.weights, data.total, data.ordered.floors)
    return Starts(tuple(kinds), summary.moments_of(posteriors))


def general_starts(data: Prepared, k: int, count: int, rng: np.random.Generator) -> Starts:
    """`count` partitions of the standardised rows, of five kinds in turn."""
    kinds = np.array([*_FIRST_KINDS, *islice(cycle(_FURTHER_KINDS), count)][:count])
    points, weights = standardised(data.points, data.weights), data.weights
    extended = with_ones(points, 0.0)
    centres = points[random_rows(weights, k, count, rng)]
    spread = np.isin(kinds, ("k-means", "k-means++"))
    centres[spread] = points[spread_rows(points, weights, k, int(spread.sum()), rng)]
    settled = kinds == "k-means"
    centres[settled] = lloyd(Rows(extended), weights, centres[settled], shift=1e-4, max_iter=9).centres
    labels = lowest_score(extended, linear_scores(centres))
    plane = leading_plane(data.points, weights)
    for start in np.flatnonzero(np.isin(kinds, ("slices", "sectors"))):
        angle = (np.arctan2(plane[:, 1], plane[:, 0]) + rng.uniform(0, 2 * np.pi)) % (2 * np.pi)
        # Rows on a line have no sectors, and are cut by their distance from a random point.
        turned = angle if plane[:, 1].any() else np.abs(plane[:, 0] - rng.normal(0, 0.5))
        labels[:, start] = _equal_shares(plane[:, 0] if kinds[start] == "slices" else turned, weights, k)
    return from_partitions(data, kinds.tolist(), labels, k)


def _equal_shares(values: Host, weights: Host, k: int) -> Host:
    """Labels that cut the values into k classes of equal weight."""
    order = np.argsort(values, kind="stable")
    labels = np.empty(len(values), int)
    weight_below = np.cumsum(weights[order]) - weights[order] / 2
    labels[order] = np.minimum(weight_below * k / weights.sum(), k - 1)
    return labels
