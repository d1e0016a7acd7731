"""How two ChIP samples are made comparable, and what their differences are judged against."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.chip.counts import read_units
from gpuexpr.chip.differential import noise
from gpuexpr.chip.differential.differences import Differences
from gpuexpr.chip.differential.offsets import Offsets, Samples, fit_offsets, fit_slides
from gpuexpr.chip.differential.trend import Trend, fit_trend
from gpuexpr.chip.robust import at_most
from gpuexpr.counts.size_factors import library_sizes
from gpuexpr.errors import InputError
from gpuexpr.study.record import Record
from gpuexpr.study.sides import Covariates
from gpuexpr.table.containers import take_in

_MOST_SEEN, _MOST_FOR_TMM, _MOST_FOR_UNITS = 1_000_000, 100_000, 100_000
#: In log2. Samples that scatter more than this about their trend differ in biology, and so does the trend.
UNLIKE = 0.85
#: Replicates on one slide share their spots' brightness, and so correlate more than this about their means.
_SHARED_SLIDE = 0.3
#: In log2: the doubt in a row's offset beyond which the row is `blurred`.
_MOST_BLUR = 0.35


class Plan(NamedTuple):
    """The user's choices. `factors` multiply the samples to one scale."""

    against_input: bool
    follow_trend: bool
    factors: Host | None
    covariates: Covariates | None
    dye_swap: bool
    #: Whether each side has both dyes, as `dye_swap` or the samples' names say.
    swaps_dyes: bool

    @property
    def expects_a_trend(self) -> bool:
        """Over an input, or on a scale that was given, a difference that follows the level is the finding itself."""
        return self.against_input or self.factors is not None


@dataclass(frozen=True)
class Contrast:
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
    #: (n) on the host: rows so weak, under a trend so steep, that their offset is in doubt by more than a drift.
    blurred: Host

    @property
    def has_replicates(self) -> bool:
        return bool(self.seen.values.shape[1] > 2)


def in_reads(samples: Samples) -> tuple[Samples, Host]:
    """Coverage that was scaled, as to reads per million, in reads again; and what a read was worth in each sample."""
    seen = _rows_seen(samples, _MOST_FOR_UNITS).values
    # A sample that has reads may still have none in the rows that are complete.
    if not len(seen) or not seen.any(axis=0).all():
        raise InputError("One of the samples has no reads. Check the columns that were chosen.")
    count = seen.shape[1]
    # A sample's neighbour is its replicate, if it has one.
    partners = [j + 1 if j in (0, samples.n_reference) and j + 1 < count else j - 1 for j in range(count)]
    units = np.array([read_units(seen[:, [j, partner]])[0] for j, partner in enumerate(partners)], dtype=float)
    if (units == 1).all():
        return samples, units
    return samples._replace(values=samples.values / space_of(samples.values).floats(units)), units


def _rows_seen(samples: Samples, most: int = _MOST_SEEN) -> Samples:
    """Complete rows spread over the table, on the host."""
    n = samples.values.shape[0]
    rows = np.arange(*at_most(n, most).indices(n))
    values = to_host(take_rows(samples.values, rows))
    complete = ~np.isnan(values).any(axis=1)
    widths = None if samples.widths is None else to_host(take_rows(samples.widths, rows))[complete]
    return samples._replace(values=values[complete], widths=widths)


def contrast_sides(samples: Samples, plan: Plan, record: Record) -> Contrast:
    seen = _rows_seen(samples)
    trend = fit_trend(*seen.pooled(), seen.are_counts, widths=seen.widths)
    removed_trend = plan.follow_trend and not plan.expects_a_trend and trend.scatter < UNLIKE
    between = trend if removed_trend else _without_trend(seen, trend, plan.against_input)
    partners = _slide_partners(seen, plan)
    if plan.factors is not None:
        offsets = Offsets(trend, fixed=-np.log2(plan.factors))
    elif partners is not None:
        offsets = fit_slides(seen, between, partners, flat=not removed_trend)
    else:
        offsets = fit_offsets(seen, between, flat=not plan.follow_trend)
    differences = _differences(samples, seen, offsets, partners, plan, record.notes)
    level = to_host(sum(samples.pooled()))
    blurred = np.zeros(samples.values.shape[0], bool)
    if removed_trend and samples.are_counts and trend.is_steep:
        blurred = to_host(trend.blur_at(trend.level(*samples.pooled(), samples.widths)) > _MOST_BLUR)
    return Contrast(
        differences, noise.side_means(samples, offsets), trend, offsets, removed_trend, seen, level, blurred
    )


def _without_trend(seen: Samples, trend: Trend, against_input: bool) -> Trend:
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


def _slide_partners(seen: Samples, plan: Plan) -> Host | None:
    """For arrays, the reference that shares a slide with each of the other side's samples, if they come in pairs."""
    from scipy.optimize import linear_sum_assignment

    count = seen.n_reference
    if seen.are_counts or count < 2 or 2 * count != seen.values.shape[1]:
        return None
    if plan.dye_swap:
        return np.arange(count)
    if plan.covariates is not None:
        return None
    gaps = [side - side.mean(axis=1, keepdims=True) for side in np.hsplit(seen.values, 2)]
    signs = [np.sign(side - np.median(side, axis=0)) for side in gaps]
    # The share of like signs gives a correlation that outliers do not sway.
    correlations = np.sin(np.pi / 2 * signs[1].T @ signs[0] / len(seen.values))
    others, partners = linear_sum_assignment(correlations, maximize=True)
    return partners if correlations[others, partners].min() > _SHARED_SLIDE else None


def _differences(
    samples: Samples, seen: Samples, offsets: Offsets, partners: Host | None, plan: Plan, notes: list[str]
) -> Differences:
    import pandas as pd

    count = samples.values.shape[1]
    if count == 2:
        if plan.covariates is not None:
            raise InputError("The formula has more terms than two samples can estimate.")
        return noise.unreplicated(samples, offsets)
    dispersion = noise.fit_dispersion(seen, offsets) if samples.are_counts else None
    notes.append(
        f"Differences were judged against the variance among replicates ({seen.n_reference} and "
        f"{count - seen.n_reference} samples); --pool would pool them."
    )
    if dispersion is not None and plan.covariates is None:
        strong = float(np.median(dispersion.values[len(dispersion.values) // 2 :]))
        notes.append(f"Their dispersion is {strong:.3g} in strong rows (0 would be pure counting noise).")
        return noise.replicated_counts(samples, offsets, dispersion)
    terms, sheet = plan.covariates or ("1", pd.DataFrame(index=range(count)))
    is_other = np.arange(count) >= seen.n_reference
    sheet = sheet.reset_index(drop=True).assign(_side=is_other.astype(float))
    if partners is not None and plan.covariates is None:
        terms = "C(_slide)"
        sheet = sheet.assign(_slide=np.append(np.arange(len(partners)), partners))
        notes.append("The samples come in pairs that share a slide, and were compared within those.")
    elif plan.covariates is not None:
        notes.append(f"The comparison is adjusted for {terms}.")
    try:
        differences = noise.replicated_logs(samples, offsets, dispersion, f"~ {terms} + _side", sheet)
    except InputError as error:
        raise InputError(str(error).replace("'_side'", "the comparison")) from None
    if samples.are_counts or plan.factors is not None:
        return differences
    if plan.against_input:
        return noise.at_least_as_noisy(noise.unreplicated(samples, offsets), differences)
    # A dye swap has no bias of the dyes to guard against, so more of its spread is taken to be real.
    differences, factor = noise.with_empirical_null(differences, 2.0 if plan.swaps_dyes else 1.4)
    if factor > 1:
        notes.append(
            f"Most probes differ between the sides {factor:.1f} times as much as the replicates predict, as when a "
            "slide or a dye goes with the sides. The noise was widened by as much."
        )
    return differences
