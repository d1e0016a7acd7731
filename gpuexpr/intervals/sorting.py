"""Intervals in genome order, a chromosome at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.intervals.chromosomes import match_chromosomes
from gpuexpr.table.aliases import Frame
from gpuexpr.table.labels import Names


class SortedRows(NamedTuple):
    """Rows in genome order: chromosomes as they first appear, then by start."""

    order: Host
    codes: Host
    chromosomes: Host
    start: Host
    end: Host
    names: Names


def sort_rows(intervals: Frame, argument: str = "intervals") -> SortedRows:
    import pandas as pd

    if absent := [name for name in ("chrom", "start", "end") if name not in intervals]:
        raise InputError(f"{argument} lacks the column {name_some(absent)}.")
    codes, chromosomes = pd.factorize(intervals["chrom"])
    start, end = (intervals[name].to_numpy(np.int64) for name in ("start", "end"))
    bad = np.flatnonzero((codes < 0) | (start < 0) | (end < start))
    if bad.size:
        raise InputError(f"{argument} needs a chromosome and 0 <= start <= end; see rows {name_some(bad)}.")
    order = np.lexsort((start, codes))
    return SortedRows(
        order, codes[order], np.asarray(chromosomes).astype(str), start[order], end[order], intervals.index
    )


def chromosome_edges(rows: SortedRows) -> Host:
    """Where each chromosome's rows begin, and where the last one's end."""
    return np.searchsorted(rows.codes, np.arange(len(rows.chromosomes) + 1))


def shared_chromosomes(rows: SortedRows, features: SortedRows) -> Iterator[tuple[slice, slice]]:
    """The rows and the features of each chromosome that has both."""
    row_edges, feature_edges = chromosome_edges(rows), chromosome_edges(features)
    for code, own in enumerate(match_chromosomes(features.chromosomes, rows.chromosomes)):
        if own >= 0:
            yield slice(row_edges[own], row_edges[own + 1]), slice(feature_edges[code], feature_edges[code + 1])
