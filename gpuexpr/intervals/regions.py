"""Runs of equal calls along the genome."""

from collections.abc import Collection

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.errors import InputError, name_some
from gpuexpr.intervals.sorting import SortedRows, sort_rows
from gpuexpr.table.aliases import Frame, Vector
from gpuexpr.table.labels import one_each
from gpuexpr.table.result import make_frame

DIFFERENTIAL = ("enriched", "depleted", "different")
#: By default a region may skip this many times the usual gap between neighbours: none, for tiled bins.
_GAP_FACTOR = 3


def _beside(rows: SortedRows, values: Vector, argument: str) -> Vector:
    """One value per interval, in the intervals' order. A Series is matched to named intervals."""
    return one_each(values, rows.names, len(rows.order), argument, "intervals")


def call_codes_of(calls: Vector, rows: SortedRows) -> tuple[Host, Host]:
    """Codes of the calls in genome order, and the names that they stand for."""
    import pandas as pd

    codes, names = pd.factorize(pd.Series(_beside(rows, calls, "calls")))
    if (absent := np.flatnonzero(codes < 0)).size:
        raise InputError(f"calls is missing at positions {name_some(absent)}; write 'unclassified' there.")
    return codes[rows.order], np.asarray(names).astype(str)


def call_regions(
    intervals: Frame,
    calls: Vector,
    *,
    confidence: Vector = None,
    keep: Collection[str] = DIFFERENTIAL,
    max_gap: int | None = None,
) -> Frame:
    """Merge neighbouring rows with the same call, for the calls in `keep`.

    `intervals` has ``chrom``, ``start`` and ``end``, 0-based and half-open as in BED, in any order.
    The result has the same three, ``call``, ``n_rows``, and the mean of each row's `confidence`.
    """
    rows = sort_rows(intervals)
    codes, names = call_codes_of(calls, rows)
    same = rows.codes[1:] == rows.codes[:-1]
    gaps = rows.start[1:] - rows.end[:-1]
    if max_gap is None:
        max_gap = int(_GAP_FACTOR * max(np.median(gaps[same]), 0)) if same.any() else 0
    begins = np.ones(len(codes), bool)
    begins[1:] = ~same | (codes[1:] != codes[:-1])
    begins[1:] |= rows.start[1:] - _furthest_ends(rows.end, begins)[:-1] > max_gap
    first = np.flatnonzero(begins)
    sizes = np.diff(first, append=len(codes))
    columns = {
        "chrom": rows.chromosomes[rows.codes[first]],
        "start": rows.start[first],
        "end": np.maximum.reduceat(rows.end, first),
        "call": names[codes[first]],
        "n_rows": sizes,
    }
    if confidence is not None:
        in_order = to_host(_beside(rows, confidence, "confidence"))[rows.order]
        columns["confidence"] = np.add.reduceat(in_order, first) / sizes
    kept = np.isin(columns["call"], [keep] if isinstance(keep, str) else list(keep))
    return make_frame({name: values[kept] for name, values in columns.items()})


def _furthest_ends(ends: Host, begins: Host) -> Host:
    """The greatest end so far in each run of rows, since a row may lie within an earlier one."""
    lifts = np.cumsum(begins) * (ends.max(initial=0) + 1)
    return np.maximum.accumulate(ends + lifts) - lifts


def signal_track(intervals: Frame, values: Host) -> Frame:
    """Sorted rows with a value, trimmed so that none overlaps the next, as bedGraph requires."""
    import pandas as pd

    rows = sort_rows(intervals)
    end = np.array(rows.end)
    np.minimum(end[:-1], rows.start[1:], out=end[:-1], where=rows.codes[1:] == rows.codes[:-1])
    columns = {"chrom": intervals["chrom"].array[rows.order], "start": rows.start, "end": end}
    # A genome's track is among the largest things in memory, so it is not copied unless it must be.
    track = pd.DataFrame(columns | {"value": values[rows.order]}, copy=False)
    kept = (end > rows.start) & ~np.isnan(track["value"].to_numpy())
    return track if kept.all() else track[kept].reset_index(drop=True)
