"""Which rows overlap a feature."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.intervals.chromosomes import match_chromosomes
from gpuexpr.intervals.sorting import SortedRows, shared_chromosomes, sort_rows
from gpuexpr.table.aliases import Frame


def annotated_share(intervals: Frame, features: Frame) -> float:
    """The share of the rows with a position that lie on chromosomes which the annotation has."""
    sizes = intervals["chrom"].value_counts()
    annotated = match_chromosomes(sizes.index, features["chrom"].dropna().unique()) >= 0
    return float(sizes[annotated].sum() / max(sizes.sum(), 1))


def touching(intervals: Frame, features: Frame) -> Host:
    """Whether each row overlaps a feature. A row with no position does not."""
    placed = np.flatnonzero(intervals["chrom"].notna())
    rows = sort_rows(intervals.iloc[placed])
    touched = np.zeros(len(intervals), bool)
    touched[placed[rows.order]] = touches_in_order(rows, sort_rows(features, "features"))
    return touched


def touches_in_order(rows: SortedRows, features: SortedRows) -> Host:
    touched = np.zeros(len(rows.order), bool)
    for here, there in shared_chromosomes(rows, features):
        furthest = np.append(-1, np.maximum.accumulate(features.end[there]))
        n_before = np.searchsorted(features.start[there], rows.end[here])
        touched[here] |= furthest[n_before] > rows.start[here]
    return touched
