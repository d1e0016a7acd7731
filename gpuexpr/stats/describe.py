"""One variable at a time, for all variables at once. Missing values are left out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuexpr.backend.blocks import block_values, spans
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.result import Frame, labelled_like, make_frame
from gpuexpr.backend.space import Array, space_of, to_host
from gpuexpr.backend.table import Table, computing
from gpuexpr.errors import check_between, check_count
from gpuexpr.stats.moments import is_flat
from gpuexpr.stats.quantiles import as_counts, row_quantiles, sort_with_weights, sorted_quantiles

_SUMMARIES = (
    "n", "missing", "mean", "variance", "sd", "skewness", "kurtosis", "min", "lower_whisker", "q1", "median", "q3",
    "upper_whisker", "max", "outliers", "kolmogorov",
)  # fmt: skip


def _over_variables(table: Table, weights: Any, step: Any, *args: Any, cost: int = 8) -> Any:
    table.reject_non_finite(allow_missing=True)
    counts = as_counts(table.weights(weights))
    placed = None if counts is None else table.space.floats(counts)
    return table.rows.transposed().stack(step, placed, *args, cost=cost * table.shape[0])


def describe(x: Any, *, weights: Any = None, device: str | None = None) -> Frame:
    """A row of summaries for each column of (n, p).

    Moments divide by n, and ``kurtosis`` is 0 for a normal law. Whiskers end at the last values
    within 1.5 interquartile ranges of the box, and ``outliers`` counts those beyond. ``kolmogorov``
    is the largest gap between the distribution and the normal law with its mean and variance.
    """
    with computing(x, device) as table:
        values = to_host(_over_variables(table, weights, _summarise))
        frame = make_frame(dict(zip(_SUMMARIES, values.T, strict=True)), table.column_names)
        return frame.astype(dict.fromkeys(("n", "missing", "outliers"), int))


def _shares(x: Array, counts: Array | None) -> tuple[Array, Array]:
    """Values with 0 for NaN, and weights that sum to 1 over those present."""
    space = space_of(x)
    present = ~space.xp.isnan(x)
    weights = space.floats(present) if counts is None else space.floats(present) * counts
    return space.xp.where(present, x, 0.0), weights / space.xp.sum(weights, axis=1, keepdims=True)


def _mean_and_gaps(filled: Array, shares: Array) -> tuple[Array, Array, Array]:
    mean = row_dots(filled, shares)
    mean = mean + row_dots(filled - mean[:, None], shares)
    gaps = filled - mean[:, None]
    return mean, gaps, row_dots(gaps * gaps, shares)


def normal_cdf(z: Array) -> Array:
    """The standard has no `erf`. Marsaglia's (2004) series has positive terms, so nothing cancels."""
    xp = space_of(z).xp
    z = xp.minimum(xp.maximum(z, -7.0), 7.0)
    squares, total = z * z, xp.ones_like(z)
    for odd in range(161, 1, -2):
        total *= squares
        total *= 1 / odd
        total += 1.0
    return 0.5 + z * total * xp.exp(-squares / 2) / math.sqrt(2 * math.pi)


def _summarise(x: Array, counts: Array | None) -> Array:
    space = space_of(x)
    xp = space.xp
    filled, shares = _shares(x, counts)
    mean, gaps, variance = _mean_and_gaps(filled, shares)
    flat = is_flat(variance, mean, space)
    sd = xp.where(flat, xp.nan, xp.sqrt(variance))[:, None]
    standard = gaps / sd
    cubes = standard * standard * standard
    ordered, running = sort_with_weights(x, counts)
    low, q1, median, q3, high = xp.unstack(sorted_quantiles(ordered, running, (0, 0.25, 0.5, 0.75, 1)), axis=1)
    inside = (ordered >= (q1 - 1.5 * (q3 - q1))[:, None]) & (ordered <= (q3 + 1.5 * (q3 - q1))[:, None])
    reached = space.floats(running / running[:, -1:])
    expected = normal_cdf((ordered - mean[:, None]) / sd)
    before = xp.concat([space.zeros(x.shape[0], 1), reached[:, :-1]], axis=1)
    n = xp.sum(space.floats(ordered < xp.inf), axis=1)
    summaries = (
        n,
        xp.sum(space.floats(xp.isnan(x)), axis=1),
        mean,
        xp.where(flat, 0.0, variance),
        xp.where(flat, 0.0, sd[:, 0]),
        row_dots(cubes, shares),
        row_dots(cubes * standard, shares) - 3,
        low,
        xp.where(n > 0, xp.min(xp.where(inside, ordered, xp.inf), axis=1), xp.nan),
        q1,
        median,
        q3,
        xp.where(n > 0, xp.max(xp.where(inside, ordered, -xp.inf), axis=1), xp.nan),
        high,
        n - xp.sum(space.floats(inside), axis=1),
        xp.max(xp.maximum(reached - expected, expected - before), axis=1),
    )
    return xp.stack(summaries, axis=1)


def quantiles(
    x: Any, probabilities: Sequence[float] = (0.25, 0.5, 0.75), *, weights: Any = None, device: str | None = None
) -> Any:
    """(probabilities, p) quantiles of each column, as R's type 7. Whole weights count rows."""
    shares = tuple(map(float, np.atleast_1d(probabilities)))
    for share in shares:
        check_between("A probability", share, 0, 1)
    with computing(x, device) as table:
        found = table.deliver(_over_variables(table, weights, row_quantiles, shares).T)
        return labelled_like(found, None if table.column_names is None else shares, table.column_names)


def histogram(x: Any, bins: int = 20, *, weights: Any = None, device: str | None = None) -> tuple[Array, Array]:
    """(p, bins) shares of each column in equal bins over its own range, and the (p, bins + 1) edges."""
    with computing(x, device) as table:
        shares, edges = _over_variables(table, weights, _histogram, check_count("bins", bins), cost=bins)
        return table.deliver((shares, edges))


def _grid(low: Array, high: Array, count: int) -> Array:
    space = space_of(low)
    return low[:, None] + (high - low)[:, None] * (space.floats(space.arange(count)) / (count - 1))


def _histogram(x: Array, counts: Array | None, bins: int) -> tuple[Array, Array]:
    space = space_of(x)
    xp = space.xp
    low, high = xp.unstack(row_quantiles(x, counts, (0, 1)), axis=1)
    margin = xp.where(high > low, 0.0, space.full(0.5, 1))
    edges = _grid(low - margin, high + margin, bins + 1)
    filled, shares = _shares(x, counts)
    below = (space.floats(filled[:, None, :] < edges[:, 1:-1, None]) @ shares[..., None])[..., 0]
    return xp.diff(xp.concat([space.zeros(x.shape[0], 1), below, space.ones(x.shape[0], 1)], axis=1), axis=1), edges


def kernel_density(
    x: Any, *, bandwidth: float | None = None, n_points: int = 128, weights: Any = None, device: str | None = None
) -> tuple[Array, Array]:
    """(p, n_points) Gaussian kernel densities of each column, and the (p, n_points) places.

    `bandwidth` is the kernel's deviation; by default Silverman's rule, as R's ``bw.nrd0``.
    """
    if bandwidth is not None:
        check_between("bandwidth", bandwidth, 1e-300, math.inf)
    with computing(x, device) as table:
        n_points = check_count("n_points", n_points, 2)
        densities, places = _over_variables(table, weights, _density, bandwidth, n_points, cost=n_points)
        return table.deliver((densities, places))


def _density(x: Array, counts: Array | None, bandwidth: float | None, n_points: int) -> tuple[Array, Array]:
    space = space_of(x)
    xp = space.xp
    filled, shares = _shares(x, counts)
    low, q1, q3, high = xp.unstack(row_quantiles(x, counts, (0, 0.25, 0.75, 1)), axis=1)
    if bandwidth is None:
        n = 1 / row_dots(shares, shares)
        sd = xp.sqrt(_mean_and_gaps(filled, shares)[2] * n / (n - 1))
        spread = xp.where(q3 > q1, xp.minimum(sd, (q3 - q1) / 1.34), sd)
        width = 0.9 * xp.where(high > low, spread, 1.0) * n**-0.2
    else:
        width = space.full(bandwidth, x.shape[0])
    places = _grid(low - 3 * width, high + 3 * width, n_points)
    total = space.zeros(*places.shape)
    for span in spans(0, x.shape[1], block_values(space) // places.size):
        standard = (places[:, :, None] - filled[:, None, span]) / width[:, None, None]
        total += (xp.exp(xp.maximum(-standard * standard / 2, -80.0)) @ shares[:, span, None])[..., 0]
    return total / (width[:, None] * math.sqrt(2 * math.pi)), places
