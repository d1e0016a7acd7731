"""One variable at a time, for all variables at once. Missing values are left out."""

import math
from collections.abc import Callable, Sequence

from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.space import Array, space_of, to_host
from gpuexpr.errors import check_between
from gpuexpr.stats.moments import is_flat
from gpuexpr.stats.quantiles import as_counts, row_quantiles, sort_with_weights, sorted_quantiles
from gpuexpr.table.aliases import Data, Frame, Vector
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.intake import finite_numbers
from gpuexpr.table.result import labelled_like, make_frame

_SUMMARIES = (
    "n", "missing", "mean", "variance", "sd", "skewness", "kurtosis", "min", "lower_whisker", "q1", "median", "q3",
    "upper_whisker", "max", "outliers", "kolmogorov",
)  # fmt: skip


def over_variables(
    table: Table, weights: Vector | None, step: Callable[..., Array], *args: object, cost: int = 8
) -> Array:
    """Stack ``step(variables x rows, counts or None, *args)`` over blocks of variables."""
    table.reject_non_finite(allow_missing=True)
    counts = as_counts(table.weights(weights))
    placed = None if counts is None else table.space.floats(counts)
    return table.rows.transposed().stack(step, placed, *args, cost=cost * table.shape[0])


def describe(x: Data, *, weights: Vector | None = None, device: str | None = None) -> Frame:
    """A row of summaries for each column of (n, p).

    Moments divide by n, and ``kurtosis`` is 0 for a normal distribution. Whiskers end at the last values
    within 1.5 interquartile ranges of the box, and ``outliers`` counts those beyond. ``kolmogorov``
    is the largest gap between the distribution and the normal distribution with its mean and variance.
    """
    with computing(x, device) as table:
        values = to_host(over_variables(table, weights, _summarise))
        frame = make_frame(dict(zip(_SUMMARIES, values.T, strict=True)), table.column_names)
        return frame.astype(dict.fromkeys(("n", "missing", "outliers"), int))


def present_shares(x: Array, counts: Array | None) -> tuple[Array, Array]:
    """Values with 0 for NaN, and weights that sum to 1 over those present."""
    space = space_of(x)
    present = ~space.xp.isnan(x)
    weights = space.floats(present) if counts is None else space.floats(present) * counts
    return space.xp.where(present, x, 0.0), weights / space.xp.sum(weights, axis=1, keepdims=True)


def mean_and_gaps(filled: Array, shares: Array) -> tuple[Array, Array, Array]:
    mean = row_dots(filled, shares)
    mean = mean + row_dots(filled - mean[:, None], shares)
    gaps = filled - mean[:, None]
    return mean, gaps, row_dots(gaps * gaps, shares)


def _normal_cdf(z: Array) -> Array:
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
    filled, shares = present_shares(x, counts)
    mean, gaps, variance = mean_and_gaps(filled, shares)
    flat = is_flat(variance, mean, space)
    sd = xp.where(flat, xp.nan, xp.sqrt(variance))[:, None]
    standard = gaps / sd
    cubes = standard * standard * standard
    ordered, running = sort_with_weights(x, counts)
    low, q1, median, q3, high = xp.unstack(sorted_quantiles(ordered, running, (0, 0.25, 0.5, 0.75, 1)), axis=1)
    whisker = 1.5 * (q3 - q1)
    inside = (ordered >= (q1 - whisker)[:, None]) & (ordered <= (q3 + whisker)[:, None])
    reached = space.floats(running / running[:, -1:])
    expected = _normal_cdf((ordered - mean[:, None]) / sd)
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
    x: Data,
    probabilities: Sequence[float] = (0.25, 0.5, 0.75),
    *,
    weights: Vector | None = None,
    device: str | None = None,
) -> Array | Frame:
    """(probabilities, p) quantiles of each column, as R's type 7. Whole weights count rows."""
    shares = tuple(finite_numbers(probabilities, "probabilities").tolist())
    for share in shares:
        check_between("A probability", share, 0, 1)
    with computing(x, device) as table:
        found = table.deliver(over_variables(table, weights, row_quantiles, shares).T)
        return labelled_like(found, None if table.column_names is None else shares, table.column_names)
