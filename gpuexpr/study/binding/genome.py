"""A ChIP comparison's rows along the genome: their chains and their regions."""

from typing import TypedDict

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, warn
from gpuexpr.intervals.nearest import nearest_genes
from gpuexpr.intervals.regions import DIFFERENTIAL, call_regions
from gpuexpr.intervals.sorting import sort_rows
from gpuexpr.study.binding.table import ChipTable
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Frame


class ChainArguments(TypedDict):
    """Where the HMM's chains run, as `compare_ip` takes it."""

    sequences: Host | None
    positions: Host | None
    max_gap: int | None


def chain_arguments(table: ChipTable, max_gap: int | None, record: Record) -> ChainArguments | None:
    """None for peaks, which have no neighbours."""
    if table.are_peaks:
        record.add("The HMM was not used, since peaks are not neighbours; see --tiling.")
        return None
    if table.intervals is None:
        warn("The rows have no positions, so the HMM took them as one chain in the file's order.")
        return ChainArguments(sequences=None, positions=None, max_gap=None)
    # A probe that has no place is a chain of its own.
    codes = table.intervals["chrom"].factorize()[0]
    sequences = np.where(codes < 0, -1 - np.arange(len(codes)), codes)
    positions = table.intervals["start"].fillna(0).to_numpy(float)
    return ChainArguments(sequences=sequences, positions=positions, max_gap=max_gap)


def relative_widths(intervals: Frame | None) -> Host | None:
    """log2 of each row's width over the median, if they differ enough to matter."""
    if intervals is None:
        return None
    widths = np.log2(np.maximum((intervals["end"] - intervals["start"]).to_numpy(float, na_value=np.nan), 1))
    widths = np.nan_to_num(widths - np.nanmedian(widths))
    return widths if np.quantile(np.abs(widths), 0.75) > 0.2 else None


def placed(table: ChipTable, calls: Frame) -> tuple[Frame, Frame]:
    if table.intervals is None:
        raise InputError("The rows have no positions.")
    has_place = table.intervals["chrom"].notna().to_numpy()
    return (table.intervals, calls) if has_place.all() else (table.intervals[has_place], calls[has_place])


def _naming_columns(rows: Frame, calls: Frame) -> list[str]:
    """The input's columns of text, such as a peak's name and its gene, as `calls` has them."""
    from gpuexpr.io.genome.columns import position_columns

    places = position_columns([str(name) for name in rows])
    own = calls.iloc[:0, : rows.shape[1]]
    return [name for j, name in enumerate(own) if j not in places and own[name].dtype.kind == "O"]


def ranked_regions(table: ChipTable, calls: Frame, max_gap: int | None, genes: Frame | None) -> Frame:
    """Runs of one differential call, or single peaks, the surest first; see `DifferentialBinding`."""
    intervals, calls = placed(table, calls)
    confidence = calls["p_enriched"].to_numpy() + calls["p_depleted"].to_numpy()
    # No gap is that small, so no two peaks are merged, even if they overlap.
    gap = np.iinfo(np.int64).min if table.are_peaks else max_gap
    regions = call_regions(intervals, calls["call"].array, confidence=confidence, max_gap=gap)
    # The regions hold the differential rows in genome order, one run after another.
    order = sort_rows(intervals).order
    rows = order[calls["call"].isin(DIFFERENTIAL).to_numpy()[order]]
    member_of = np.repeat(np.arange(len(regions)), regions["n_rows"])
    members = calls.iloc[rows].groupby(member_of)
    for name in ("mean_reference", "mean_other", "log2_fold_change"):
        regions[name] = members[name].mean().to_numpy().round(4)
    regions["q"] = members["q"].min().to_numpy()
    row_scores = -np.log10(np.maximum(calls["q"].to_numpy()[rows], 1e-300))
    scores = np.bincount(member_of, row_scores, len(regions))
    regions["score"] = scores.round(2)
    regions["confidence"] = regions["confidence"].round(8)
    if genes is not None:
        regions = regions.join(nearest_genes(regions, genes))
    regions["stable"] = members["stable"].any().to_numpy()
    if table.are_peaks:
        for name in _naming_columns(table.rows, calls):
            regions[f"input_{name}" if name in regions else name] = calls[name].to_numpy()[rows]
    surest_first = np.lexsort((-regions["log2_fold_change"].abs(), -scores))
    return regions.iloc[surest_first].reset_index(drop=True)
