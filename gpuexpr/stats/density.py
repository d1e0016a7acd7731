"""Histograms and kernel densities of all variables at once. Missing values are left out."""

import math

from gpuexpr.backend.blocks import block_values, spans
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, space_of
from gpuexpr.errors import check_between, check_count
from gpuexpr.stats.describe import mean_and_gaps, over_variables, present_shares
from gpuexpr.stats.quantiles import row_quantiles
from gpuexpr.table.aliases import Data, Vector
from gpuexpr.table.containers import computing


def histogram(
    x: Data, bins: int = 20, *, weights: Vector | None = None, device: str | None = None
) -> tuple[Array, Array]:
    """(p, bins) shares of each column in equal bins over its own range, and the (p, bins + 1) edges."""
    with computing(x, device) as table:
        shares, edges = over_variables(table, weights, _histogram, check_count("bins", bins), cost=bins)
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
    filled, shares = present_shares(x, counts)
    below_inner_edges = (space.floats(filled[:, None, :] < edges[:, 1:-1, None]) @ shares[..., None])[..., 0]
    below_edges = xp.concat([space.zeros(x.shape[0], 1), below_inner_edges, space.ones(x.shape[0], 1)], axis=1)
    return xp.diff(below_edges, axis=1), edges


def kernel_density(
    x: Data,
    *,
    bandwidth: float | None = None,
    n_points: int = 128,
    weights: Vector | None = None,
    device: str | None = None,
) -> tuple[Array, Array]:
    """(p, n_points) Gaussian kernel densities of each column, and the (p, n_points) places.

    `bandwidth` is the kernel's deviation; by default Silverman's rule, as R's ``bw.nrd0``.
    """
    if bandwidth is not None:
        check_between("bandwidth", bandwidth, 1e-300, math.inf)
    with computing(x, device) as table:
        n_points = check_count("n_points", n_points, 2)
        densities, places = over_variables(table, weights, _density, bandwidth, n_points, cost=n_points)
        return table.deliver((densities, places))


def _density(x: Array, counts: Array | None, bandwidth: float | None, n_points: int) -> tuple[Array, Array]:
    space = space_of(x)
    xp = space.xp
    filled, shares = present_shares(x, counts)
    low, q1, q3, high = xp.unstack(row_quantiles(x, counts, (0, 0.25, 0.75, 1)), axis=1)
    if bandwidth is None:
        n = 1 / row_dots(shares, shares)
        sd = xp.sqrt(mean_and_gaps(filled, shares)[2] * n / (n - 1))
        spread = xp.where(q3 > q1, xp.minimum(sd, (q3 - q1) / 1.34), sd)
        width = 0.9 * xp.where(high > low, spread, 1.0) * n**-0.2
    else:
        width = space.full(bandwidth, x.shape[0])
    places = _grid(low - 3 * width, high + 3 * width, n_points)
    total = space.zeros(*places.shape)
    for span in spans(0, x.shape[1], block_values(space) // math.prod(places.shape)):
        standard = (places[:, :, None] - filled[:, None, span]) / width[:, None, None]
        total += (xp.exp(xp.maximum(-standard * standard / 2, -80.0)) @ shares[:, span, None])[..., 0]
    return total / (width[:, None] * math.sqrt(2 * math.pi)), places
