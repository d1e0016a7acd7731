"""No barcode has so few counts that it is likely an empty droplet."""

import math

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import name_some
from gpuexpr.study.record import Record
from gpuexpr.table.labels import Names

#: A droplet is taken for empty below this share of a good cell's depth, and never from Cell Ranger's own floor on.
_EMPTY_SHARE, _SURELY_A_CELL = 0.04, 500


def check_droplets(names: Names, totals: Host, record: Record, *, are_logs: bool) -> None:
    """The `totals` of logs are those before the log."""
    if are_logs:
        empty = np.flatnonzero(totals < np.finfo(float).tiny)
        how_few = "no counts"
        remedy = "Remove them, or name them to --exclude."
    else:
        good = _depth_of_a_good_cell(totals)
        least = max(min(_SURELY_A_CELL, math.floor(_EMPTY_SHARE * good)), 1)
        empty = np.flatnonzero(totals < least)
        how_few = f"fewer than {least:,} counts, where a good cell has {good:,.0f}"
        remedy = f"Leave them out with --min-counts {least}."
    fault = (
        f"{len(empty):,} of {len(totals):,} barcodes have {how_few}: {name_some(names[empty], 3)}. They are "
        f"likely empty droplets, whose noise becomes the first axes. {remedy}"
    )
    record.check("droplets", [fault] if empty.size else [], "No barcode looks like an empty droplet.")


def _depth_of_a_good_cell(totals: Host) -> float:
    """The upper quartile, weighted by counts so that millions of empty droplets do not move it."""
    ordered = np.sort(totals)
    return float(ordered[np.searchsorted(np.cumsum(ordered), 0.75 * ordered.sum())])
