"""How each class of calls overlaps each type of annotated feature (the paper's section 5.4)."""

import numpy as np

from gpuexpr.backend.draws import generator
from gpuexpr.backend.space import Host
from gpuexpr.chip.ipip.calls import CALLS
from gpuexpr.errors import InputError, check_count, name_some
from gpuexpr.intervals.chromosomes import match_chromosomes
from gpuexpr.intervals.overlaps import touches_in_order
from gpuexpr.intervals.regions import call_codes_of
from gpuexpr.intervals.sorting import SortedRows, chromosome_edges, sort_rows
from gpuexpr.table.aliases import Frame, Vector
from gpuexpr.table.result import from_records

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
    edges = chromosome_edges(rows)
    shifts = generator(seed).integers(np.diff(edges), size=(check_count("n_shifts", n_shifts), len(edges) - 1))
    _check_chromosomes(rows, features)
    by_type = features.groupby("type", observed=True) if "type" in features else [("feature", features)]
    records = []
    for kind, group in by_type:
        touched = touches_in_order(rows, sort_rows(group, "features"))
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


def _check_chromosomes(rows: SortedRows, features: Frame) -> None:
    annotated = sort_rows(features, "features").chromosomes
    if (match_chromosomes(annotated, rows.chromosomes) < 0).all():
        raise InputError(
            f"The annotation shares no chromosome with the data: it has {name_some(annotated)}, "
            f"and the data {name_some(rows.chromosomes)}."
        )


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
