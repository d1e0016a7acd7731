"""The noise that a difference is judged against: that among replicates, or failing them that of most rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.ops import interpolate
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.chip.differential.differences import (
    DF,
    ERROR,
    ESTIMATE,
    LN2,
    MOST_DF,
    UNREPLICATED_DF,
    CountPair,
    Differences,
    count_residuals,
    count_table,
    log_residuals,
    statistics,
    tail_df,
)
from gpuexpr.chip.differential.offsets import Offsets, Samples
from gpuexpr.chip.differential.trend import LEAST_DISPERSION, dispersions, level_bands
from gpuexpr.linear.moderation import moderate
from gpuexpr.linear.ordinary import lm
from gpuexpr.table.aliases import Frame

#: A row's Pearson statistic counts up to this many times its df, so that artefacts do not set the dispersion.
_MOST_EXCESS = 15.0
_LEAST_PRIOR_DF, _MOST_PRIOR_DF = 4.0, 50.0
_FIRST_DISPERSION, _ROUNDS = 0.05, 12
#: How dispersions vary is judged on rows with more reads per sample than this, if there are enough of them.
_TELLING_READS, _FEWEST_TELLING_ROWS = 15, 200


class Dispersion(NamedTuple):
    """Among replicates of counts: its value along the log2 of a row's reads, and the df of its spread over rows."""

    levels: Host
    values: Host
    prior_df: float

    def at(self, reads: Array) -> Array:
        xp = namespace(reads)
        return xp.exp(interpolate(xp.log2(xp.sum(reads, axis=1) + 1), self.levels, np.log(self.values)))


def _by_blocks(step: Callable[..., Array], samples: Samples, *args: object) -> Array:
    """``step(samples of a block, *args)``, stacked."""
    return Rows(samples.values).stack(
        _on_block, step, samples.n_reference, samples.are_counts, args, beside=(samples.widths,), cost=12
    )


def _on_block(
    block: Array,
    widths: Array | None,
    step: Callable[..., Array],
    n_reference: int,
    are_counts: bool,
    args: tuple[object, ...],
) -> Array:
    return step(Samples(block, n_reference, are_counts, widths), *args)


def side_means(samples: Samples, offsets: Offsets) -> Array:
    """(n, 2) each side's mean reads or mean log, at the common depth."""
    return _by_blocks(_side_means, samples, offsets)


def _side_means(samples: Samples, offsets: Offsets) -> Array:
    xp = namespace(samples.values)
    own = offsets.of(samples)
    if not samples.are_counts:
        return xp.stack(samples.pool(samples.values - own), axis=1)
    return xp.stack(samples.pooled(), axis=1) / xp.stack(samples.pool(2.0**own), axis=1)


def unreplicated(samples: Samples, offsets: Offsets) -> Differences:
    """Against the noise that most rows of each level show between the pooled sides."""
    residuals = count_residuals if samples.are_counts else log_residuals
    return Differences(_by_blocks(_unreplicated, samples, offsets), residuals)


def _unreplicated(samples: Samples, offsets: Offsets) -> Array:
    xp = namespace(samples.values)
    first, second = samples.pooled()
    noise = offsets.between.noise_at(offsets.between.level(first, second, samples.widths))
    if samples.are_counts:
        depths = samples.pool(2.0 ** offsets.of(samples))
        pair = CountPair(first, second, *depths, noise, noise)
        return count_table(pair, xp.ones_like(first), tail_df(UNREPLICATED_DF, pair.dispersed_share()))
    means = _side_means(samples, offsets)
    return xp.stack([means[:, 1] - means[:, 0], xp.sqrt(noise), xp.full_like(noise, UNREPLICATED_DF)], axis=1)


def _expected_reads(samples: Samples, depths: Array) -> Array:
    """(n, samples) if each side had one signal."""
    sides = []
    for columns, reads, depth in zip(samples.columns, samples.pooled(), samples.pool(depths), strict=True):
        sides.append(depths[:, columns.start : columns.stop] * (reads / depth)[:, None])
    return namespace(depths).concat(sides, axis=1)


def _pearson(samples: Samples, expected: Array, dispersion: Array) -> tuple[Array, Array]:
    """Each row's statistic about its sides' means, and its df: a side with no reads has none."""
    space = space_of(expected)
    xp = space.xp
    variances = expected * (1 + dispersion[:, None] * expected)
    statistic = xp.sum(xp.where(expected > 0, (samples.values - expected) ** 2 / variances, 0.0), axis=1)
    sides = zip(samples.columns, samples.pooled(), strict=True)
    return statistic, sum(space.floats(reads > 0) * (len(columns) - 1) for columns, reads in sides)


def fit_dispersion(seen: Samples, offsets: Offsets) -> Dispersion:
    """By moments in bands of level, on rows that are on the host."""
    totals = seen.values.sum(axis=1)
    usable = np.flatnonzero(totals > 0)
    rows, bands, _ = level_bands(np.log2(totals[usable] + 1))
    rows = usable[rows]
    seen = seen._replace(values=seen.values[rows], widths=None if seen.widths is None else seen.widths[rows])
    expected = _expected_reads(seen, 2.0 ** offsets.of(seen))
    levels = np.bincount(bands, np.log2(totals[rows] + 1)) / np.bincount(bands)
    found = Dispersion(levels, np.full(len(levels), _FIRST_DISPERSION), _MOST_PRIOR_DF)
    # What counting adds to a replicate's relative variance, in each band.
    counting = np.bincount(bands) / np.bincount(bands, totals[rows] / seen.values.shape[1])
    for _ in range(_ROUNDS):
        statistic, df = _pearson(seen, expected, found.at(seen.values))
        summed_df = np.maximum(np.bincount(bands, df), 1e-9)
        excess = np.bincount(bands, np.minimum(statistic, _MOST_EXCESS * df)) / summed_df
        total = counting + found.values
        found = found._replace(values=dispersions(levels, found.values + (excess - 1) * total, total, summed_df / 4))
    shares = (found.values / (found.values + counting))[bands]
    telling = (df > 0) & (counting[bands] < 1 / _TELLING_READS) & (shares >= np.median(shares))
    if np.count_nonzero(telling) < _FEWEST_TELLING_ROWS:
        return found._replace(prior_df=UNREPLICATED_DF)
    prior_df = moderate(statistic[telling] / df[telling], df[telling], None).prior_df or 0.0
    # Those are of the whole variance, of which only the dispersion's share varies; see `tail_df`.
    prior_df *= np.mean(shares[telling] ** 2)
    return found._replace(prior_df=float(np.clip(prior_df, _LEAST_PRIOR_DF, _MOST_PRIOR_DF)))


def replicated_counts(samples: Samples, offsets: Offsets, dispersion: Dispersion) -> Differences:
    """The negative binomial's test of two sides, with each row's own dispersion shrunk towards its level's."""
    return Differences(_by_blocks(_replicated_counts, samples, offsets, dispersion), count_residuals)


def _replicated_counts(samples: Samples, offsets: Offsets, dispersion: Dispersion) -> Array:
    xp = namespace(samples.values)
    depths = 2.0 ** offsets.of(samples)
    own = dispersion.at(samples.values)
    reads, summed, squared = samples.pooled(), samples.pool(depths), samples.pool(depths * depths)
    # A sum of replicates is less dispersed than one, the more so as their depths are alike.
    of_sides = [own * square / depth**2 for depth, square in zip(summed, squared, strict=True)]
    if offsets.fixed is None:
        # Rows depart from a steep trend in ways that replicates share, and so cannot show.
        blur = offsets.between.blur_at(offsets.between.level(*reads, samples.widths))
        of_sides = [side + (LN2 * blur) ** 2 / 2 for side in of_sides]
    pair = CountPair(*reads, *summed, *of_sides)
    statistic, df = _pearson(samples, _expected_reads(samples, depths), own)
    share = pair.dispersed_share()
    prior_df = tail_df(dispersion.prior_df, share)
    # The prior's mean is 1, and no row varies less than counting alone makes it.
    scale = xp.maximum((prior_df - 2 + statistic) / (prior_df + df), 1 - share)
    return count_table(pair, scale, prior_df + df)


def replicated_logs(
    samples: Samples, offsets: Offsets, dispersion: Dispersion | None, formula: str, sheet: Frame, contrast: Host
) -> Differences:
    """The moderated t of a `contrast` of coefficients. Counts are logged, and weighted by their expected variance."""
    space = space_of(samples.values)
    xp = space.xp
    logs = _by_blocks(_corrected_logs, samples, offsets)
    weights = None if dispersion is None else _by_blocks(_precisions, samples, offsets, dispersion).T
    fit = lm(logs.T, formula, sheet.reset_index(drop=True), moderated=True, trend=True, weights=weights)
    estimate, error, df = (values[:, 0] for values in fit._estimate(fit._design.contrasts(contrast[None, :])))
    is_told = np.isfinite(error) & (error > 0) & ~to_host(xp.any(xp.isnan(logs), axis=1))
    table = np.column_stack([np.where(is_told, estimate, np.nan), error, np.minimum(df, MOST_DF)])
    return Differences(space.floats(table), log_residuals)


def at_least_as_noisy(background: Differences, replicated: Differences) -> Differences:
    """The background's noise, which holds the dyes' bias too; or a probe's own, where its replicates disagree more."""
    xp = namespace(background.table)
    error = xp.maximum(background.table[:, ERROR], replicated.table[:, ERROR])
    return replicated._replace(table=xp.stack([replicated.table[:, ESTIMATE], error, background.table[:, DF]], axis=1))


def with_empirical_null(differences: Differences, tolerated: float) -> tuple[Differences, float]:
    """Errors widened until most rows fit them, if that takes `tolerated` times or more; and the factor."""
    from scipy.special import stdtrit

    t, _, df = statistics(differences)
    told = np.isfinite(t)
    # The smallest 40% of the sizes are those of unchanged rows, and should reach the t distribution's 70% point.
    factor = float(np.quantile(np.abs(t[told]) / stdtrit(np.median(df[told]), 0.7), 0.4))
    if factor < tolerated:
        return differences, 1.0
    widening = np.ones(differences.table.shape[1])
    widening[ERROR] = factor
    return differences._replace(table=differences.table * space_of(differences.table).floats(widening)), factor


def _corrected_logs(samples: Samples, offsets: Offsets) -> Array:
    xp, own = namespace(samples.values), offsets.of(samples)
    if not samples.are_counts:
        return samples.values - own
    has_reads = xp.any(samples.values > 0, axis=1, keepdims=True)
    return xp.where(has_reads, xp.log2(samples.values * 2.0**-own + 0.5), xp.nan)


def _precisions(samples: Samples, offsets: Offsets, dispersion: Dispersion) -> Array:
    """(n, samples) inverse variances of `_corrected_logs`."""
    xp = namespace(samples.values)
    expected = _expected_reads(samples, 2.0 ** offsets.of(samples))
    variances = 1 / (expected + 0.5) + xp.maximum(dispersion.at(samples.values), LEAST_DISPERSION)[:, None]
    return xp.where(xp.isnan(variances), 0.0, LN2**2 / variances)
