"""Two sides made comparable: their reads, the offset between them, and the slides that they share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.chip.counts import read_units
from gpuexpr.chip.differential.differences import Differences
from gpuexpr.chip.differential.offsets import Offsets, Samples
from gpuexpr.chip.differential.trend import Trend, fit_trend
from gpuexpr.chip.robust import at_most
from gpuexpr.counts.reads import require_reads
from gpuexpr.counts.size_factors import library_sizes
from gpuexpr.errors import name_some
from gpuexpr.table.containers import take_in

_MOST_SEEN, _MOST_FOR_TMM, _MOST_FOR_UNITS = 1_000_000, 100_000, 100_000
#: In log2. Samples that scatter more than this about their trend differ in biology, and so does the trend.
UNLIKE = 0.85
#: Replicates on one slide share their spots' brightness, and so correlate more than this about their means.
_SHARED_SLIDE = 0.3
#: In log2: the uncertainty of a row's offset beyond which the row is `blurred`.
_MOST_BLUR = 0.35


@dataclass(frozen=True)
class SideContrast:
    """`means` is (n, 2) reads or logs at one depth. `trend` is the one seen, and `offsets` what was removed."""

    differences: Differences
    means: Array
    trend: Trend
    offsets: Offsets
    removed_trend: bool
    #: The rows that the curves were fitted on, on the host.
    seen: Samples
    #: (n) on the host: each row's total reads or mean log, which says nothing of its ratio.
    level: Host
    #: (n) on the host: rows so weak, under a trend so steep, that their offset is unsure by more than a drift.
    blurred: Host

    @property
    def has_replicates(self) -> bool:
        return bool(self.seen.values.shape[1] > 2)


def in_reads(samples: Samples, names: Sequence[str]) -> tuple[Samples, Host]:
    """Coverage that was scaled, as to reads per million, in reads again; and what a read was worth in each sample."""
    seen = complete_subsample(samples, _MOST_FOR_UNITS).values
    # A sample that has reads may still have none in the rows that are complete.
    require_reads(seen.sum(axis=0), lambda empty: name_some(names[j] for j in empty))
    count = seen.shape[1]
    # A sample's neighbour is its replicate, if it has one.
    partners = [j + 1 if j in (0, samples.n_reference) and j + 1 < count else j - 1 for j in range(count)]
    units = np.array([read_units(seen[:, [j, partner]])[0] for j, partner in enumerate(partners)], dtype=float)
    if (units == 1).all():
        return samples, units
    return samples._replace(values=samples.values / space_of(samples.values).floats(units)), units


def complete_subsample(samples: Samples, most: int = _MOST_SEEN) -> Samples:
    """Complete rows spread over the table, on the host."""
    n = samples.values.shape[0]
    rows = np.arange(*at_most(n, most).indices(n))
    values = to_host(take_rows(samples.values, rows))
    complete = ~np.isnan(values).any(axis=1)
    widths = None if samples.widths is None else to_host(take_rows(samples.widths, rows))[complete]
    return samples._replace(values=values[complete], widths=widths)


def without_trend(seen: Samples, trend: Trend, against_input: bool) -> Trend:
    """One offset: that of the background against an input, else the main mode's, or TMM's if there is no such mode."""
    first, second = seen.pooled()
    if against_input and seen.are_counts:
        totals = first + second
        weak = totals <= max(np.median(totals[totals > 0]), 4)
        return fit_trend(first[weak], second[weak], True, flat=True)
    if against_input:
        return _from_the_lower_half(first, second)
    if trend.scatter < UNLIKE or not seen.are_counts:
        # The noise about the trend, which is the lesser, stays: a trend that is kept is a change and no noise.
        return trend.flat(fit_trend(first, second, seen.are_counts, flat=True).typical_offset)
    counts = np.stack([first, second])[:, at_most(len(first), _MOST_FOR_TMM)]
    sizes = library_sizes(take_in(counts), counts, "tmm")
    return trend.flat(float(np.log2(sizes[1] / sizes[0])))


def _from_the_lower_half(first: Host, second: Host) -> Trend:
    """The background of two arrays. Enrichment lies above its mode, so the rows below, mirrored, show its noise."""
    mode = fit_trend(first, second, False, flat=True).typical_offset
    below = second - first <= mode
    level = np.tile((first + second)[below] / 2, 2)
    half_deviation = (second - first - mode)[below] / 2
    half_gap = np.append(half_deviation, -half_deviation) + mode / 2
    return fit_trend(level - half_gap, level + half_gap, False, flat=True)


def slide_partners(seen: Samples, *, in_order: bool, search: bool) -> Host | None:
    """For arrays, the reference that shares a slide with each of the other side's samples, if they come in pairs.

    They are known to if they are `in_order`; otherwise pairs are looked for only with `search`.
    """
    from scipy.optimize import linear_sum_assignment

    count = seen.n_reference
    if seen.are_counts or count < 2 or 2 * count != seen.values.shape[1]:
        return None
    if in_order:
        return np.arange(count)
    if not search:
        return None
    gaps = [side - side.mean(axis=1, keepdims=True) for side in np.hsplit(seen.values, 2)]
    signs = [np.sign(side - np.median(side, axis=0)) for side in gaps]
    # The share of like signs gives a correlation that outliers do not sway.
    correlations = np.sin(np.pi / 2 * signs[1].T @ signs[0] / len(seen.values))
    others, partners = linear_sum_assignment(correlations, maximize=True)
    return partners if correlations[others, partners].min() > _SHARED_SLIDE else None


def blurred_rows(samples: Samples, trend: Trend) -> Host:
    """Those whose offset is unsure, if this trend is removed."""
    if not (samples.are_counts and trend.is_steep):
        return np.zeros(samples.values.shape[0], bool)
    return to_host(trend.blur_at(trend.level(*samples.pooled(), samples.widths)) > _MOST_BLUR)
