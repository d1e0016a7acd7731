"""Leaving out the rows that touch a blacklist."""

from dataclasses import replace

import numpy as np

from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.intervals.overlaps import annotated_share, touching
from gpuexpr.io.genome.channels import ChipChannels
from gpuexpr.table.aliases import Frame


def without_blacklisted(
    channels: ChipChannels, blacklist: Frame, source: str, notes: list[str], *, drop: bool
) -> ChipChannels:
    """Such rows are dropped, or stay in place with missing values."""
    if (intervals := channels.intervals) is None:
        raise InputError("--blacklist needs positions: columns named chrom, start and end, or chr and position.")
    if annotated_share(intervals, blacklist) == 0:
        raise InputError(
            f"{source} shares no chromosome with the data: it has {name_some(blacklist['chrom'].unique(), 3)}, and "
            f"the data {name_some(intervals['chrom'].dropna().unique(), 3)}. Rename them, or leave out --blacklist."
        )
    listed = touching(intervals, blacklist)
    if listed.all():
        raise InputError(f"Every row overlaps {source}; is it the blacklist?")
    fate = "were left out" if drop else "count as missing"
    notes.append(f"Rows that overlap the blacklist {fate}: {counted(int(listed.sum()), 'row')}.")
    if not drop:
        values = {name: np.where(listed, np.nan, column) for name, column in channels.values.items()}
        return replace(channels, values=values)
    kept = intervals[~listed].reset_index(drop=True)
    values = {name: column[~listed] for name, column in channels.values.items()}
    controls = {name: column[~listed] for name, column in channels.controls.items()}
    return replace(channels, rows=kept, intervals=kept, values=values, controls=controls)
