"""The gene nearest to each region."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.intervals.sorting import shared_chromosomes, sort_rows
from gpuexpr.table.aliases import Frame
from gpuexpr.table.result import make_frame


def nearest_genes(regions: Frame, genes: Frame) -> Frame:
    """``nearest_gene`` and ``distance`` for each region; both are missing on a chromosome with no gene.

    `genes` has ``chrom``, ``start``, ``end``, ``name`` and perhaps ``strand``. The distance is 0 for an overlap
    and 1 for a neighbour that only touches, as in ``bedtools closest -d``. Among overlapping genes, one that
    starts in the region is preferred, the nearest to its middle. In any other tie, the gene on the left wins.
    """
    import pandas as pd

    rows, features = sort_rows(regions, "regions"), sort_rows(genes, "genes")
    on_minus = (genes["strand"] == "-").to_numpy()[features.order] if "strand" in genes else False
    first_base = np.where(on_minus, features.end - 1, features.start)
    nearest, distance = np.full(len(regions), -1), np.full(len(regions), np.inf)
    for here, there in shared_chromosomes(rows, features):
        gene, gap = _nearest(rows.start[here], rows.end[here], features.start[there], features.end[there])
        starting = _starting_within(rows.start[here], rows.end[here], first_base[there])
        gene = features.order[there][np.where(starting >= 0, starting, gene)]
        # The genes may spell one chromosome in two ways, so that its regions come up twice.
        places = rows.order[here]
        closer = gap < distance[places]
        nearest[places[closer]] = gene[closer]
        distance[places[closer]] = gap[closer]
    names = np.append(genes["name"].to_numpy(object), [None])[nearest]
    gaps = pd.array(np.where(nearest < 0, np.nan, distance), dtype="Int64")
    return make_frame({"nearest_gene": names, "distance": gaps}, regions.index)


def _nearest(start: Host, end: Host, gene_start: Host, gene_end: Host) -> tuple[Host, Host]:
    """The nearest of one chromosome's sorted genes, and its distance."""
    furthest = np.maximum.accumulate(gene_end)
    n_before = np.searchsorted(gene_start, end)
    # The first gene to reach into the region, or else the first to come as near to it as any does from the left.
    reach = np.minimum(furthest[n_before - 1], start + 1)
    left = np.searchsorted(furthest, reach)
    right = np.minimum(n_before, len(gene_start) - 1)
    left_gap = np.where(n_before > 0, start + 1 - reach, np.inf)
    right_gap = np.where(n_before < len(gene_start), gene_start[right] - end + 1, np.inf)
    return np.where(left_gap <= right_gap, left, right), np.minimum(left_gap, right_gap)


def _starting_within(start: Host, end: Host, first_base: Host) -> Host:
    """The gene whose first base is nearest to each region's middle, or -1 if that base is outside the region."""
    order = np.argsort(first_base, kind="stable")
    bases, middle = first_base[order], (start + end - 1) / 2
    right = np.minimum(np.searchsorted(bases, middle), len(bases) - 1)
    left = np.maximum(right - 1, 0)
    best = np.where(np.abs(bases[left] - middle) <= np.abs(bases[right] - middle), left, right)
    return np.where((bases[best] >= start) & (bases[best] < end), order[best], -1)
