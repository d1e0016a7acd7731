"""Calls by each row's difference between the sides, against the noise."""

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.chip.counts import stabilise
from gpuexpr.chip.differential.calls import call_rows, find_changes, group_posteriors, viterbi_groups
from gpuexpr.chip.differential.contrast import SideContrast, blurred_rows, complete_subsample, in_reads
from gpuexpr.chip.differential.differences import ESTIMATE
from gpuexpr.chip.differential.noise import side_means
from gpuexpr.chip.differential.offsets import Samples
from gpuexpr.chip.ipip.channels import Channels, balance, checked_values
from gpuexpr.chip.ipip.levels import background_probability
from gpuexpr.mixture.chains import find_chains
from gpuexpr.study.binding.by_mixture import call_by_mixture, fit_quietly, mixture_fits_better
from gpuexpr.study.binding.genome import relative_widths
from gpuexpr.study.binding.noise import differences_of
from gpuexpr.study.binding.options import CallOptions, ChipPlan
from gpuexpr.study.binding.result import NO_REPLICATES, ChipOutcome, RowCalls, RowsCalled
from gpuexpr.study.binding.size_factors import SidesBalanced, balance_sides
from gpuexpr.study.binding.table import side_names
from gpuexpr.study.checks.chip_replicates import check_chip_replicates, check_likeness
from gpuexpr.study.checks.findings import check_order_of_input
from gpuexpr.study.checks.normalization import check_efficiency
from gpuexpr.study.record import Record
from gpuexpr.study.subsample import evenly
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Table, take_in
from gpuexpr.table.result import make_frame

_MOST_FITTED = 200_000


def call_by_differences(tables: tuple[Table, Table], plan: ChipPlan, how: CallOptions, record: Record) -> ChipOutcome:
    """Or by the paper's model, for two arrays that it describes better."""
    with tables[0].space.wide.active():
        tentative = Record()
        contrast, units = _contrast(tables, plan, tentative)
        is_two_arrays = not (plan.transform == "counts" or contrast.has_replicates or plan.table.are_peaks)
        may_mix = is_two_arrays and not plan.expects_a_trend
        if may_mix and mixture_fits_better(balance(tables, plan.transform, True, []), contrast, how):
            record.add("Many probes change, and the paper's mixture describes these two arrays best.")
            return call_by_mixture(tables, plan, how, record)
        record.add(*tentative.steps)
        channels = _corrected_channels(contrast, plan.transform, units)
        called = _calls(channels, contrast, plan, how, record)
        means, change = to_host(contrast.means), to_host(contrast.differences.table[:, ESTIMATE])
    if plan.factors is None:
        record.add(_on_scaling(contrast, channels, plan.against_input))
    if how.checkpoint is not None:
        record.add("The checkpoint was not used: only the paper's mixture, as with --pool, takes that long.")
    if called.fit is None and not (plan.against_input or plan.table.are_peaks):
        record.add("Background could not be told from signal, so unchanged rows are called identical.")
    _check(contrast, plan, record)
    unit = float(np.exp(np.log(units).mean()))
    change = np.where(np.isnan(change), means[:, 1] - means[:, 0], change)
    method = "input" if plan.against_input else "replicates" if contrast.has_replicates else "single"
    return ChipOutcome(method, called, channels, means * unit, change, _trend_table(contrast, unit))


def _contrast(tables: tuple[Table, Table], plan: ChipPlan, record: Record) -> tuple[SideContrast, Host]:
    """The contrast of the sides, and what a read is worth in each sample."""
    space, are_counts = tables[0].space.wide, plan.transform == "counts"
    notes: list[str] = []
    values = space.xp.concat([space.floats(side) for side in checked_values(tables, plan.transform, notes)], axis=1)
    record.add(*notes)
    widths = relative_widths(plan.table.intervals) if are_counts else None
    samples = Samples(values, tables[0].shape[1], are_counts, None if widths is None else space.floats(widths))
    units = np.ones(values.shape[1])
    if are_counts:
        samples, units = in_reads(samples, [*plan.comparison.reference, *plan.comparison.other])
    seen = complete_subsample(samples)
    trend, offsets, removed_trend, _ = balanced = balance_sides(seen, plan, units)
    if plan.factors is None:
        record.add(SidesBalanced("trend" if removed_trend else "depth" if are_counts else "bias"))
    differences = differences_of(samples, seen, balanced, plan, record)
    blurred = blurred_rows(samples, trend) if removed_trend else np.zeros(values.shape[0], bool)
    means, level = side_means(samples, offsets), to_host(sum(samples.pooled()))
    return SideContrast(differences, means, trend, offsets, removed_trend, seen, level, blurred), units


def _check(contrast: SideContrast, plan: ChipPlan, record: Record) -> None:
    check_efficiency(contrast, side_names(plan.table), plan.expects_a_trend, record)
    if contrast.has_replicates:
        check_chip_replicates(contrast, plan.comparison, record)
    else:
        record.add(NO_REPLICATES)
    if plan.against_input:
        check_order_of_input(contrast.differences, record)
    elif not contrast.has_replicates:
        check_likeness(contrast.trend.scatter, record)


def _calls(channels: Channels, contrast: SideContrast, plan: ChipPlan, how: CallOptions, record: Record) -> RowCalls:
    """Changes come from the differences. The mixture tells background from identical among the other rows."""
    chains = None if plan.chains is None else find_chains(take_in(channels.values), **plan.chains)
    against_input, are_peaks = plan.against_input, plan.table.are_peaks
    by_test = contrast.has_replicates and chains is None and not against_input
    changes = find_changes(
        contrast, chains, by_test=by_test, one_sided=against_input, fdr=how.fdr, threshold=how.threshold
    )
    record.add(RowsCalled("tested" if by_test else "bayesian", how.threshold, how.fdr, chains is not None))
    values = to_host(channels.values)
    level = values.mean(axis=1)
    missing = np.isnan(level)
    rows = evenly(len(level), _MOST_FITTED)
    values = values[rows]
    if are_peaks or against_input:
        variant = "no_background" if are_peaks else "no_depleted"
        fit = fit_quietly(channels, values, how, variant)
        background = np.full(len(level), 0.0 if are_peaks else 1.0)
    else:
        unchanged = _as_if_shared(values, changes.direction[rows] != 0)
        fit = fit_quietly(channels, unchanged, how, "no_difference")
        background = np.zeros(len(level)) if fit is None else background_probability(fit, level)
        if contrast.seen.are_counts:
            # Counts with no estimate have next to no reads.
            background[np.isnan(to_host(contrast.differences.table[:, ESTIMATE]))] = 1.0
    posterior = group_posteriors(changes, background, missing)
    codes = call_rows(posterior, changes.direction, how.groups, how.threshold)
    path = None if changes.path is None else viterbi_groups(changes.path, background)
    return RowCalls(codes, posterior, np.where(missing, np.nan, changes.q), path, changes.transitions, fit)


def _as_if_shared(values: Host, is_changed: Host) -> Host:
    """Changed rows moved to the diagonal at their higher side, with the noise of the unchanged ones.

    They show the fit what a marked row is like. Two marks may share no row, and their background would pass for it.
    """
    gaps = (values - values.mean(axis=1, keepdims=True))[~is_changed & ~np.isnan(values).any(axis=1)]
    shared = values.copy()
    shared[is_changed] = values[is_changed].max(axis=1, keepdims=True) + np.resize(gaps, (is_changed.sum(), 2))
    return shared


def _corrected_channels(contrast: SideContrast, transform: str, units: Host) -> Channels:
    """The sides' corrected means on the mixture's scale, where counting has variance 1."""
    between, seen = contrast.offsets.between, contrast.seen
    n_other = seen.values.shape[1] - seen.n_reference
    ratio = 2.0 ** _log_ratio(contrast)
    if not seen.are_counts:
        return Channels(
            values=to_host(contrast.means), transform=transform, ratio=ratio, dispersion=None, min_noise=0.0, notes=()
        )
    dispersion = float(np.median(between.noise[len(between.noise) // 2 :]))
    # A mean of replicates is as sure as their sum, so it is scaled by the harmonic mean of their numbers.
    values = stabilise(to_host(contrast.means) * 2 / (1 / seen.n_reference + 1 / n_other), dispersion)
    ratio *= units[seen.n_reference :].mean() / units[: seen.n_reference].mean()
    return Channels(values=values, transform=transform, ratio=ratio, dispersion=dispersion, min_noise=1.0, notes=())


def _log_ratio(contrast: SideContrast) -> float:
    """Of the pooled sides, at a typical row: what was removed."""
    if contrast.offsets.fixed is None:
        return contrast.offsets.between.typical_offset
    seen, fixed = contrast.seen, contrast.offsets.fixed[None, :]
    first, second = seen._replace(values=2.0**fixed if seen.are_counts else fixed).pooled()
    return float(np.log2(second / first)[0] if seen.are_counts else (second - first)[0])


def _on_scaling(contrast: SideContrast, channels: Channels, against_input: bool) -> str:
    where = "the background" if against_input else "a typical row"
    ratio, quantity = channels.ratio, "brightness"
    if contrast.seen.are_counts:
        # The channels' ratio is of the sides' sums.
        reference, other = contrast.seen.columns
        ratio, quantity = ratio * (len(reference) / len(other)), "depth"
    return (
        f"At {where}, the second sample has {ratio:.3f} times the {quantity} of the first; both were scaled to match."
    )


def _trend_table(contrast: SideContrast, unit: float) -> Frame:
    """The trend against the sides' mean at one depth, about the offset that was removed from a typical row."""
    trend, seen = contrast.trend, contrast.seen
    mean = (2.0**trend.levels - 1) / seen.values.shape[1] * unit if seen.are_counts else trend.levels
    return make_frame(
        {"mean": mean, "log2_fold_change": trend.offsets - _log_ratio(contrast), "removed": contrast.removed_trend}
    )
