"""Two samples without replicates, whose difference is judged against that of most rows of the same level."""

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, namespace
from gpuexpr.chip.differential import differences
from gpuexpr.chip.differential.differences import LN2, UNREPLICATED_DF, CountPair, Differences, count_table
from gpuexpr.chip.differential.offsets import Offsets, Samples
from gpuexpr.chip.differential.trend import Trend


def unreplicated(samples: Samples, offsets: Offsets, noise: Trend, expected: Array | None = None) -> Differences:
    """`expected` is (n, 2) in log2: a difference that is no change, and its variance."""
    beside = samples.widths, expected
    table = Rows(samples.values).stack(_table, samples.are_counts, offsets, noise, beside=beside, cost=12)
    if samples.are_counts:
        return Differences(table, differences.count_residuals)
    return Differences(table, differences.log_residuals, differences.ARRAY_COMPRESSION)


def _table(
    block: Array, widths: Array | None, expected: Array | None, are_counts: bool, offsets: Offsets, trend: Trend
) -> Array:
    xp, first, second = namespace(block), block[:, 0], block[:, 1]
    own = offsets.of(Samples(block, are_counts, widths))
    shift, variance = (0.0, 0.0) if expected is None else (expected[:, 0], expected[:, 1])
    noise = trend.noise_at(trend.ruler.level(first, second, widths)) + (
        variance * LN2**2 / 2 if are_counts else variance
    )
    if are_counts:
        return count_table(CountPair(first, second, 2.0 ** own[:, 0], 2.0 ** (own[:, 1] + shift), noise, noise))
    estimate = second - first - (own[:, 1] - own[:, 0]) - shift
    return xp.stack([estimate, xp.sqrt(noise), xp.full_like(noise, UNREPLICATED_DF)], axis=1)
