"""How each class of calls overlaps each type of annotated feature (the paper's section 5.4)."""

from collections.abc import Iterator

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.space import Host
from gpuexpr.chip.calls import CALLS
from gpuexpr.chip.regions import SortedRows, call_codes_of, match_chromosomes, sort_rows
from gpuexpr.errors import InputError, check_count, name_some
from gpuexpr.table.aliases import Frame, Vector
from gpuexpr.table.result import from_records, make_frame

CAVEAT = (
    "The chi-squared test treats rows as independent. Neighbouring probes are not, so its p-values are "
    "too small; the circular-shift p-value keeps that dependence, and is the one to trust."
)


def annotation_overlap(
    intervals: Frame, calls: Vector, features: Frame, *, n_shifts: int = 999, seed: int = 0
) -> Frame:
    """A row per feature type and call: the share of the call's rows that touch such a feature.

    `intervals` and `features` have ``chrom``, ``start`` and ``end`` as in BED, and `features` a
    ``type``. ``chi2`` and ``p_chi2`` compare the call with all other rows, as if rows were
    independent, which neighbours are not. ``p_shift`` is two-sided, from rotating the calls around
    each chromosome `n_shifts` times; it cannot be below 2 / (n_shifts + 1).
    """
    from scipy.special import chdtrc

    rows = sort_rows(intervals)
    codes, names = call_codes_of(calls, rows)
    shown = sorted(range(len(names)), key=lambda k: CALLS.index(names[k]) if names[k] in CALLS else len(CALLS))
    members = codes == np.array(shown)[:, None]
    sizes, n = members.sum(axis=1), len(codes)
    edges = _edges(rows)
    shifts = generator(seed).integers(np.diff(edges), size=(check_count("n_shifts", n_shifts), len(edges) - 1))
    _check_chromosomes(rows, features)
    by_type = features.groupby("type", observed=True) if "type" in features else [("feature", features)]
    records = []
    for kind, group in by_type:
        touched = _touches(rows, sort_rows(group, "features"))
        hits = (members & touched).sum(axis=1)
        share = touched.mean()
        with np.errstate(all="ignore"):
            chi2 = (hits - sizes * share) ** 2 / (sizes * (1 - sizes / n) * share * (1 - share))
        rotated = _rotated_hits(members, touched, edges, shifts)
        tail = np.minimum((rotated >= hits).sum(axis=0), (rotated <= hits).sum(axis=0))
        records += [
            {
                "feature": kind,
                "call": names[k],
                "n_rows": sizes[i],
                "n_overlapping": hits[i],
                "share": hits[i] / sizes[i],
                "share_overall": share,
                "chi2": chi2[i],
                "p_chi2": chdtrc(1, chi2[i]),
                "p_shift": min(1.0, 2 * (tail[i] + 1) / (n_shifts + 1)),
            }
            for i, k in enumerate(shown)
        ]
    return from_records(records)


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
    touched[placed[rows.order]] = _touches(rows, sort_rows(features, "features"))
    return touched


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
    for here, there in _shared_chromosomes(rows, features):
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


def _check_chromosomes(rows: SortedRows, features: Frame) -> None:
    annotated = sort_rows(features, "features").chromosomes
    if (match_chromosomes(annotated, rows.chromosomes) < 0).all():
        raise InputError(
            f"The annotation shares no chromosome with the data: it has {name_some(annotated)}, "
            f"and the data {name_some(rows.chromosomes)}."
        )


def _edges(rows: SortedRows) -> Host:
    """Where each chromosome's rows begin, and where the last one's end."""
    return np.searchsorted(rows.codes, np.arange(len(rows.chromosomes) + 1))


def _shared_chromosomes(rows: SortedRows, features: SortedRows) -> Iterator[tuple[slice, slice]]:
    """The rows and the features of each chromosome that has both."""
    row_edges, feature_edges = _edges(rows), _edges(features)
    for code, own in enumerate(match_chromosomes(features.chromosomes, rows.chromosomes)):
        if own >= 0:
            yield slice(row_edges[own], row_edges[own + 1]), slice(feature_edges[code], feature_edges[code + 1])


def _touches(rows: SortedRows, features: SortedRows) -> Host:
    touched = np.zeros(len(rows.order), bool)
    for here, there in _shared_chromosomes(rows, features):
        furthest = np.append(-1, np.maximum.accumulate(features.end[there]))
        n_before = np.searchsorted(features.start[there], rows.end[here])
        touched[here] |= furthest[n_before] > rows.start[here]
    return touched


def _rotated_hits(members: Host, touched: Host, edges: Host, shifts: Host) -> Host:
    """(shifts, calls) overlaps. One Fourier transform per chromosome gives those of all its rotations."""
    from scipy import fft

    hits = np.zeros((len(shifts), len(members)))
    for chromosome in range(len(edges) - 1):
        here = slice(edges[chromosome], edges[chromosome + 1])
        if touched[here].any():
            spectrum = fft.rfft(members[:, here].astype(float)) * fft.rfft(touched[here].astype(float)).conj()
            hits += fft.irfft(spectrum, here.stop - here.start)[:, shifts[:, chromosome]].T
    return hits.round()
