"""The ways from the two sides of a ChIP comparison to a verdict on each row, and the choice among them."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.chip.counts import stabilise
from gpuexpr.chip.differential.differences import ESTIMATE
from gpuexpr.chip.differential.offsets import Samples
from gpuexpr.chip.ipip.channels import Channels, balance, checked_values
from gpuexpr.errors import InputError, name_some
from gpuexpr.study import genome, verdicts
from gpuexpr.study.checks import stages
from gpuexpr.study.checks.catalogue import run_checks
from gpuexpr.study.contrast import Contrast, Plan, contrast_sides, in_reads
from gpuexpr.study.record import Record
from gpuexpr.study.verdicts import Calling, Verdict
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Table
from gpuexpr.table.result import make_frame

if TYPE_CHECKING:
    from gpuexpr.io import ChipTable

_NO_REPLICATES = (
    "With no replicates, the variation between cultures is not known. A call says that these two samples differ at "
    "a row by more than their usual scatter, not that the conditions do."
)


class Outcome(NamedTuple):
    """On the host: (n, 2) `means` in the input's reads or in logs, and each row's log2 fold `change`."""

    method: str
    verdict: Verdict
    channels: Channels
    means: Host
    change: Host
    trend: Frame | None = None


def pooled(tables: tuple[Table, Table], transform: str, factors: Host | None, how: Calling, record: Record) -> Outcome:
    """The paper's model, on the sums or the mean logs of each side."""
    if factors is not None and (factors != 1).any():
        tables = _multiplied(tables, transform, factors)
    return _by_mixture(tables, balance(tables, transform, factors is None, []), how, record)


def _by_mixture(tables: tuple[Table, Table], channels: Channels, how: Calling, record: Record) -> Outcome:
    """`channels` are the `tables`, balanced."""
    verdict = verdicts.by_mixture(channels, how)
    assert verdict.fit is not None
    record.notes += [*channels.notes, *verdict.fit.notes]
    if tables[0].shape[1] + tables[1].shape[1] == 2:
        record.notes.append(_NO_REPLICATES)
    if channels.transform != "counts":
        means = to_host(channels.values).astype(float)
        return Outcome("mixture", verdict, channels, means, means[:, 1] - means[:, 0])
    with tables[0].space.active():
        reads = np.column_stack([to_host(table.space.xp.sum(table.array(), axis=1)) for table in tables])
    # Half a read of the input's own unit, which is no whole number once coverage has been scaled.
    prior = min(reads[reads > 0].min(), 1.0) / 2
    balanced = reads * channels.ratio ** np.array([0.5, -0.5])
    change = np.log2((balanced[:, 1] + prior) / (balanced[:, 0] + prior))
    means = balanced / np.sqrt(tables[0].shape[1] * tables[1].shape[1])
    return Outcome("mixture", verdict, channels, means, change)


def _multiplied(tables: tuple[Table, Table], transform: str, factors: Host) -> tuple[Table, Table]:
    def scaled(table: Table, own: Host) -> Table:
        with table.space.active():
            placed = table.space.floats(np.log2(own) if transform == "none" else own)
            values = table.array() + placed if transform == "none" else table.array() * placed
        return table.holding(values)

    n_reference = tables[0].shape[1]
    return scaled(tables[0], factors[:n_reference]), scaled(tables[1], factors[n_reference:])


def contrasted(
    table: "ChipTable", tables: tuple[Table, Table], transform: str, plan: Plan, how: Calling, record: Record
) -> Outcome:
    """Each row's difference against the noise; or the paper's model, for two arrays that it describes better."""
    with tables[0].space.wide.active():
        contrast, units = _contrast(table, tables, transform, plan, record)
        is_two_arrays = not (transform == "counts" or contrast.has_replicates or table.are_peaks)
        if is_two_arrays and not plan.expects_a_trend:
            channels = balance(tables, transform, True, [])
            if verdicts.mixture_fits_better(channels, contrast, how):
                record.notes.append("Many probes change, and the paper's mixture describes these two arrays best.")
                return _by_mixture(tables, channels, how, record)
        channels = _corrected_channels(contrast, transform, units)
        verdict = verdicts.by_differences(
            channels, contrast, how, against_input=plan.against_input, are_peaks=bool(table.are_peaks)
        )
        means, change = to_host(contrast.means), to_host(contrast.differences.table[:, ESTIMATE])
    if plan.factors is None:
        record.notes.append(_on_scaling(contrast, channels, plan.against_input))
    if how.checkpoint is not None:
        record.notes.append("The checkpoint was not used: only the paper's mixture, as with --pool, takes that long.")
    if verdict.fit is None and not (plan.against_input or table.are_peaks):
        record.notes.append("Background could not be told from signal, so unchanged rows are called identical.")
    run_checks(stages.ChipSides(table, contrast, plan), record)
    if not contrast.has_replicates:
        record.notes.append(_NO_REPLICATES)
    unit = float(np.exp(np.log(units).mean()))
    change = np.where(np.isnan(change), means[:, 1] - means[:, 0], change)
    return Outcome(_method(contrast, plan), verdict, channels, means * unit, change, _trend_table(contrast, unit))


def _contrast(
    table: "ChipTable", tables: tuple[Table, Table], transform: str, plan: Plan, record: Record
) -> tuple[Contrast, Host]:
    """The contrast of the sides, and what a read is worth in each sample."""
    space = tables[0].space.wide
    are_counts = transform == "counts"
    if are_counts:
        _require_reads(table)
    values = space.xp.concat([space.floats(side) for side in checked_values(tables, transform, record.notes)], axis=1)
    widths = genome.relative_widths(table.intervals) if are_counts else None
    samples = Samples(values, tables[0].shape[1], are_counts, None if widths is None else space.floats(widths))
    units = np.ones(values.shape[1])
    if are_counts:
        samples, units = in_reads(samples)
    if plan.factors is not None:
        plan = plan._replace(factors=plan.factors * units)
    return contrast_sides(samples, plan, record), units


def _require_reads(table: "ChipTable") -> None:
    empty = [name for side in (table.reference, table.other) for name in side if not side[name].any()]
    if empty:
        raise InputError(f"There are no reads in {name_some(empty)}. Check the columns that were chosen.")


def _method(contrast: Contrast, plan: Plan) -> str:
    if plan.against_input:
        return "input"
    return "replicates" if contrast.has_replicates else "single"


def _corrected_channels(contrast: Contrast, transform: str, units: Host) -> Channels:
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


def _log_ratio(contrast: Contrast) -> float:
    """Of the pooled sides, at a typical row: what was removed."""
    if contrast.offsets.fixed is None:
        return contrast.offsets.between.typical_offset
    seen, fixed = contrast.seen, contrast.offsets.fixed[None, :]
    first, second = seen._replace(values=2.0**fixed if seen.are_counts else fixed).pooled()
    return float(np.log2(second / first)[0] if seen.are_counts else (second - first)[0])


def _on_scaling(contrast: Contrast, channels: Channels, against_input: bool) -> str:
    where = "the background" if against_input else "a typical row"
    ratio, quantity = channels.ratio, "brightness"
    if contrast.seen.are_counts:
        # The channels' ratio is of the sides' sums.
        reference, other = contrast.seen.columns
        ratio, quantity = ratio * (len(reference) / len(other)), "depth"
    return (
        f"At {where}, the second sample has {ratio:.3f} times the {quantity} of the first; both were scaled to match."
    )


def _trend_table(contrast: Contrast, unit: float) -> Frame:
    """The trend against the sides' mean at one depth, about the offset that was removed from a typical row."""
    trend, seen = contrast.trend, contrast.seen
    mean = (2.0**trend.levels - 1) / seen.values.shape[1] * unit if seen.are_counts else trend.levels
    return make_frame(
        {"mean": mean, "log2_fold_change": trend.offsets - _log_ratio(contrast), "removed": contrast.removed_trend}
    )
