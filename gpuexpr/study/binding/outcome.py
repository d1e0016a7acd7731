"""From the changes that were found to every row's call, which also tells background from identical."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, to_host
from gpuexpr.chip.counts import stabilise
from gpuexpr.chip.differential.calls import Calling, Changes
from gpuexpr.chip.differential.offsets import Offsets, Samples
from gpuexpr.chip.differential.trend import Trend
from gpuexpr.chip.ipip.channels import Channels
from gpuexpr.chip.ipip.levels import background_probability
from gpuexpr.mixture.chains import find_chains
from gpuexpr.study.binding.by_mixture import fit_quietly
from gpuexpr.study.binding.options import CallOptions, ChipPlan
from gpuexpr.study.binding.result import RowCalls
from gpuexpr.study.binding.samples import Measured
from gpuexpr.study.binding.scalings import is_tiled
from gpuexpr.study.binding.unchanged import call_rows, group_posteriors, viterbi_groups
from gpuexpr.study.record import Record
from gpuexpr.study.subsample import evenly
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import take_in
from gpuexpr.table.result import make_frame

_MOST_FITTED = 200_000


class TwoSides(NamedTuple):
    """The columns of the reference and of the other side, the `offsets` that scale them, and the `trend` seen."""

    columns: tuple[list[int], list[int]]
    offsets: Offsets
    trend: Trend | None

    def means(self, samples: Samples) -> Host:
        """(n, 2) each side's mean reads or mean log, at the common depth."""
        beside = (samples.widths,)
        return to_host(Rows(samples.values).stack(_means, samples.are_counts, self, beside=beside, cost=12))

    def log_ratio(self, are_counts: bool) -> float:
        """Of the pooled sides, at a typical row: what was removed."""
        if self.offsets.between and self.trend is not None:
            return self.trend.typical_offset
        flat = self.offsets.flat[None, :]
        first, second = (
            Samples(2.0**flat if are_counts else flat, are_counts).pooled(side)[0] for side in self.columns
        )
        return float(np.log2(second / first) if are_counts else second - first)


def _means(block: Array, widths: Array | None, are_counts: bool, sides: TwoSides) -> Array:
    samples = Samples(block, are_counts, widths)
    own = sides.offsets.of(samples)
    if not are_counts:
        return namespace(block).stack([Samples(block - own, False).pooled(side) for side in sides.columns], axis=1)
    depths = Samples(2.0**own, True)
    return namespace(block).stack([samples.pooled(side) / depths.pooled(side) for side in sides.columns], axis=1)


def calling_of(samples: Samples, plan: ChipPlan, how: CallOptions) -> Calling:
    level = to_host(samples.pooled(list(range(samples.values.shape[1]))))
    chains = None if plan.chains is None else find_chains(take_in(level[:, None]), **plan.chains)
    return Calling(level, chains, how.fdr, how.threshold, one_sided=plan.against_input)


def plain_change(means: Host, are_counts: bool) -> Host:
    """For rows that were not tested. Half a read keeps it finite."""
    return np.log2((means[:, 1] + 0.5) / (means[:, 0] + 0.5)) if are_counts else means[:, 1] - means[:, 0]


def corrected_channels(means: Host, sides: TwoSides, units: Host, transform: str, dispersion: float = 0.0) -> Channels:
    """The sides' corrected means on the mixture's scale, where counting has variance 1. A trend tells `dispersion`."""
    reference, other = sides.columns
    ratio = 2.0 ** sides.log_ratio(transform == "counts")
    if transform != "counts":
        return Channels(values=means, transform=transform, ratio=ratio, dispersion=None, min_noise=0.0, notes=())
    if sides.trend is not None:
        dispersion = float(np.median(sides.trend.noise[len(sides.trend.noise) // 2 :]))
    # A mean of replicates is as sure as their sum, so it is scaled by the harmonic mean of their numbers.
    count = 2 / (1 / len(reference) + 1 / len(other))
    values = Rows(means).stack(lambda block: stabilise(block * count, dispersion))
    ratio *= units[other].mean() / units[reference].mean()
    return Channels(values=values, transform=transform, ratio=ratio, dispersion=dispersion, min_noise=1.0, notes=())


def note_ratio(channels: Channels, sides: TwoSides, plan: ChipPlan, record: Record) -> None:
    """Only the background tells a depth. Peaks may have more reads because the mark was gained in most of them."""
    ratio, quantity = channels.ratio, "brightness"
    if plan.are_counts:
        # The channels' ratio is of the sides' sums.
        ratio *= len(sides.columns[0]) / len(sides.columns[1])
        quantity = "depth" if is_tiled(plan.table, plan.transform) else "reads"
    where = "the background" if plan.against_input else "a typical row"
    record.add(
        f"At {where}, the second sample has {ratio:.3f} times the {quantity} of the first; both were scaled to match."
    )


def trend_table(sides: TwoSides, measured: Measured, is_removed: bool) -> Frame | None:
    """The trend against the sides' mean at one depth, about the offset that was removed from a typical row."""
    if (trend := sides.trend) is None:
        return None
    count = sum(map(len, sides.columns))
    mean = (2.0**trend.levels - 1) / count * measured.unit if trend.are_counts else trend.levels
    change = trend.offsets - sides.log_ratio(trend.are_counts)
    return make_frame({"mean": mean, "log2_fold_change": change, "removed": is_removed})


def row_calls(
    changes: Changes, is_settled: Host, channels: Channels, plan: ChipPlan, how: CallOptions, record: Record
) -> RowCalls:
    """The mixture tells background from identical among the unchanged rows, of which some are `is_settled`."""
    values = to_host(channels.values)
    level = (values[:, 0] + values[:, 1]) / 2
    missing, rows = np.isnan(level), evenly(len(level), _MOST_FITTED)
    if plan.table.are_peaks or plan.against_input:
        fit = fit_quietly(channels, values[rows], how, "no_background" if plan.table.are_peaks else "no_depleted")
        background = np.full(len(level), 0.0 if plan.table.are_peaks else 1.0)
    else:
        fit = fit_quietly(channels, _as_if_shared(values[rows], changes.direction[rows] != 0), how, "no_difference")
        background = np.zeros(len(level)) if fit is None else background_probability(fit, level)
        if plan.are_counts:
            background[level <= stabilise(np.zeros(1), channels.dispersion or 0)] = 1.0
        if fit is None:
            record.add("Background could not be told from signal, so no row with a signal is called so.")
    posterior = group_posteriors(changes, background, missing)
    codes = call_rows(posterior, changes.direction, is_settled, how.groups, how.threshold)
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
