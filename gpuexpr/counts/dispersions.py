"""Cox and Reid's adjusted likelihood of the dispersion on a grid, and its maximum (McCarthy et al. 2012)."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.absorbed import AbsorbedDesign
from gpuexpr.backend.kernels.newton import likelihood_sums, log_gamma_sums, routed
from gpuexpr.backend.space import Array, Host, space_of

#: As a share of the bandwidth, from Loader's (1999) adaptive tree. Ties, whose bandwidth is 0, need the limit.
_LONGEST_PIECE, _MOST_HALVINGS = 0.8, 8


class DispersionGrid(NamedTuple):
    """Dispersions that double from one to the next."""

    least: float
    points: int

    @property
    def logs(self) -> Host:
        return math.log(self.least) + math.log(2) * np.arange(self.points)

    @property
    def sizes(self) -> list[float]:
        return [float(size) for size in np.exp(-self.logs)]


class CountModels(NamedTuple):
    """What a way to estimate dispersions finds for each gene that has reads. All are on the host."""

    #: (genes, K + q) finite even for a group of zeros.
    coefficients: Host
    converged: Host
    dispersions: Host
    trend: Host
    #: The mean of the counts over their size factors.
    means: Host
    df_residual: Host
    #: None unless the tests are of deviances.
    deviances: Host | None = None
    prior_df: float | None = None
    #: For quasi-likelihood: each gene's moderated scale, its degrees of freedom, and if it undercuts Poisson's.
    scales: Host | None = None
    df: Host | None = None
    below_poisson: Host | None = None
    #: For Wald's test: the genes whose fit rests on one count.
    outliers: Host | None = None


def adjusted_likelihood(counts: Array, means: Array, design: AbsorbedDesign, size: float) -> Array:
    """(genes) Cox and Reid's log-likelihood, but for ``sum(counts * log(means))`` and terms of the counts alone."""
    sums, log_determinants = routed(likelihood_sums, space_of(means), design)(means, counts, design, size)
    at_zero = log_gamma_sums(np.array([[size]]), size)[0] - size * math.log(size)
    return sums - (log_determinants / 2 + (design.rank * math.log(size) / 2 + counts.shape[0] * float(at_zero)))


@lru_cache(maxsize=8)
def _spline_slopes(count: int) -> Host:
    """(count, count) takes values at the points 0, 1, ... to the slopes of the cubic spline through them."""
    left, right = np.zeros((count, count)), np.zeros((count, count))
    for at in range(1, count - 1):
        left[at, at - 1 : at + 2], right[at, at - 1 : at + 2] = (1, 4, 1), (-3, 0, 3)
    # The first two pieces are one cubic, and so are the last two.
    left[0, :2], right[0, :3] = (1, 2), (-2.5, 2, 0.5)
    left[-1, -2:], right[-1, -3:] = (2, 1), (-0.5, -2, 2.5)
    return np.linalg.solve(left, right).T


def best_log_dispersions(curves: Array, grid: DispersionGrid) -> Array:
    """(rows) where the spline through each row of (rows, grid) peaks, next to its highest point."""
    space = space_of(curves)
    xp = space.xp
    top = xp.argmax(curves, axis=1, keepdims=True)
    curves = curves - xp.take_along_axis(curves, top, axis=1)
    slopes = curves @ space.floats(_spline_slopes(grid.points))
    first = xp.where(xp.take_along_axis(slopes, top, axis=1) > 0, top, top - 1)
    first = xp.minimum(xp.maximum(first, 0), grid.points - 2)
    start, end, leaving, arriving = (
        xp.take_along_axis(values, first + side, axis=1) for values in (curves, slopes) for side in (0, 1)
    )
    square, cube = 3 * (end - start) - 2 * leaving - arriving, leaving + arriving - 2 * (end - start)
    # The root of the piece's slope at which it curves down, in the form that holds as the cubic term vanishes.
    place = leaving / (xp.sqrt(square * square - 3 * cube * leaving) - square)
    peak = xp.where((place >= 0) & (place <= 1), space.floats(first) + place, space.floats(top))
    peak = xp.where(place * (leaving + place * (square + place * cube)) + start >= 0, peak, space.floats(top))
    return math.log(grid.least) + math.log(2) * peak[:, 0]


def fixed_sample(count: int, most: int) -> Host:
    """Up to `most` increasing positions among `count`, with no period that the order of a table could share."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def bandwidth(anchor: float, places: Host, span: float) -> float:
    """The distance within which a share `span` of the places lie."""
    last = max(int(span * len(places) + 1e-9) - 1, 0)
    return float(np.partition(np.abs(places - anchor), last)[last]) * (1 + 1e-9) + 1e-12


def tricube_weights(anchor: float, places: Host, span: float) -> Host:
    gaps = np.minimum(np.abs(places - anchor) / bandwidth(anchor, places, span), 1)
    nearness = 1 - gaps * gaps * gaps
    return nearness * nearness * nearness


def vertices(places: Host, span: float) -> Host:
    """Where a local fit is computed: the range is halved until each piece is short beside its ends' bandwidths."""
    low, high = float(places.min()), float(places.max()) + 1e-9
    widths = {end: bandwidth(end, places, span) for end in (low, high)}
    pieces = [(low, high, 0)]
    while pieces:
        start, end, depth = pieces.pop()
        if end - start > _LONGEST_PIECE * min(widths[start], widths[end]) and depth < _MOST_HALVINGS:
            middle = (start + end) / 2
            widths[middle] = bandwidth(middle, places, span)
            pieces += [(start, middle, depth + 1), (middle, end, depth + 1)]
    return np.array(sorted(widths))
