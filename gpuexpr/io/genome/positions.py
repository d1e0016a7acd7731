"""Where the rows of a table lie: from columns of positions, or from names such as ``chr1:100-200``."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpuexpr.backend.space import Host
from gpuexpr.io.genome.columns import PositionColumns, counts_from_one
from gpuexpr.io.genome.tracks import INTERVAL, intervals_of
from gpuexpr.io.text.grid import Column, Grid
from gpuexpr.table.aliases import Frame

#: The chromosome of a table that names none.
_ONE_SEQUENCE = "sequence"
_REGION_NAMES = (
    r"^(?P<chrom>[^\s:]+): ?(?P<start>\d[\d,]*)(?:-|\.\.|_|:)(?P<end>\d[\d,]*)(?:[:_(]?[-+*.]\)?)?$",
    # Without a colon, only a name that starts like a chromosome tells chr1_100_200 from spot_1_2.
    r"^(?P<chrom>(?i:chr)\S+?|\d\d?|[XY]|MT|[A-Z]{2}\d+\.\d)[-_.](?P<start>\d+)[-_.](?P<end>\d\d+)$",
)


def table_intervals(grid: Grid, columns: PositionColumns, one_based: bool | None) -> Frame | None:
    """The rows' intervals, 0-based and half-open, or None if the table does not place them."""
    chrom, start, end = columns
    if (chrom is None or start is None) and (named := _from_region_names(grid)) is not None:
        return zero_based(named, one_based, grid.notes)
    if start is None:
        return None
    if chrom is None:
        intervals = _without_named_chromosome(grid, start, start if end is None else end)
    elif end is not None and _has_lists(grid.columns[start]):
        intervals = _spans_of_lists(grid, chrom, start, end)
    else:
        intervals = intervals_of(grid, chrom, start, start if end is None else end)
    if intervals is None:
        return None
    if end is not None:
        return zero_based(intervals, one_based, grid.notes, expected=counts_from_one(grid.names))
    one_based = bool(intervals["start"].min() > 0) if one_based is None else one_based
    grid.notes.append(f"Each position was taken as a single base, counted from {int(one_based)}.")
    if one_based:
        return intervals.assign(start=(intervals["start"] - 1).clip(lower=0))
    return intervals.assign(end=intervals["end"] + 1)


def zero_based(intervals: Frame, one_based: bool | None, notes: list[str], *, expected: bool = False) -> Frame:
    """Tiles that start one after the previous end, or on 1, 1001, 2001, are 1-based and closed.

    So are the intervals of a format in which that is `expected`, unless they tile as in BED.
    """
    start, end = intervals["start"].to_numpy(), intervals["end"].to_numpy()
    if one_based is None:
        closed = (intervals["start"] - 1).isin(end).mean()
        half_open = intervals["start"].isin(end).mean()
        round_ends = np.mean((start % 10 == 1) & (end % 10 == 0))
        looks_closed = closed > max(0.2, 2 * half_open) or round_ends > 0.9
        one_based = bool(start.min() > 0 and (looks_closed or (expected and half_open < 0.2)))
        notes.append(
            "The intervals look 1-based and closed; regions are written 0-based, as BED requires."
            if one_based
            else "The intervals were taken as 0-based and half-open, as in BED; if they are not, use --one-based."
        )
    return intervals.assign(start=np.maximum(start - 1, 0)) if one_based else intervals


def _is_text(cells: Column) -> bool:
    return not isinstance(cells, np.ndarray)


def _with_columns(grid: Grid, columns: list[Column]) -> Grid:
    """Other cells for chromosome, start and end, on the same lines of the same file."""
    return replace(grid, names=INTERVAL, columns=columns)


def _from_region_names(grid: Grid) -> Frame | None:
    for name, cells in zip(grid.names, grid.columns, strict=True):
        if isinstance(cells, np.ndarray):
            continue
        pattern = next((known for known in _REGION_NAMES if re.match(known, cells[0].as_py(), re.ASCII)), None)
        if pattern is None or (parts := pc.extract_regex(cells, pattern)).null_count:
            continue
        start, end = (
            pc.cast(pc.replace_substring(parts.field(part), ",", ""), pa.float64()).to_numpy() for part in INTERVAL[1:]
        )
        if (end >= start).all():
            grid.notes.append(f"Positions were read from the names in column {name or 1!r}.")
            return intervals_of(_with_columns(grid, [parts.field("chrom"), start, end]), 0, 1, 2)
    return None


def _without_named_chromosome(grid: Grid, start: int, end: int) -> Frame | None:
    parsed = grid.parse([start, end], guess=True)
    first, last = parsed[start].values, parsed[end].values
    if not ((first >= 0) & (last >= first) & (first % 1 == 0) & (last % 1 == 0)).all():
        return None
    if start > 0 and _is_text(grid.columns[start - 1]) and _holds_runs(grid.categories(start - 1).codes):
        grid.notes.append(f"Column {grid.names[start - 1] or start!r} was taken for the chromosome.")
        return intervals_of(grid, start - 1, start, end)
    grid.notes.append(
        f"No column names the chromosome, so all positions were taken to lie on one, called {_ONE_SEQUENCE!r}. "
        "If they do not, add a column named chrom."
    )
    return intervals_of(_with_columns(grid, [pa.repeat(_ONE_SEQUENCE, grid.n_rows), first, last]), 0, 1, 2)


def _holds_runs(codes: Host) -> bool:
    """Whether a few values each fill one stretch of rows, as chromosomes do."""
    n_runs = 1 + np.count_nonzero(np.diff(codes))
    return bool(n_runs == codes.max() + 1 and 2 * n_runs <= len(codes))


def _has_lists(cells: Column) -> bool:
    return _is_text(cells) and bool(pc.any(pc.match_substring(cells, ";")).as_py())


def _spans_of_lists(grid: Grid, chrom: int, start: int, end: int) -> Frame | None:
    """featureCounts lists a gene's exons in one cell. The row spans those on its first chromosome."""
    lists = [pc.split_pattern(pa.array(grid.text(j), pa.string()), ";") for j in (chrom, start, end)]
    row_of_chrom, row_of_part, row_of_end = (pc.list_parent_indices(cells).to_numpy() for cells in lists)
    if not np.array_equal(row_of_part, row_of_end):
        grid.notes.append("The lists of starts and of ends differ in length, so the rows have no positions.")
        return None
    chroms, starts, ends = (cells.flatten() for cells in lists)
    if not np.array_equal(row_of_chrom, row_of_part):
        chroms = pc.list_element(lists[0], 0).take(row_of_part)
    flat = replace(_with_columns(grid, [chroms, starts, ends]), line_of=lambda part: grid.line_of(row_of_part[part]))
    parts = intervals_of(flat, 0, 1, 2).assign(row=row_of_part)
    first_part = np.flatnonzero(np.diff(row_of_part, prepend=-1))
    codes = parts["chrom"].cat.codes.to_numpy()
    spans = parts[codes == codes[first_part][row_of_part]].groupby("row").agg({"start": "min", "end": "max"})
    return pd.DataFrame({"chrom": parts["chrom"].array[first_part], **spans.reset_index(drop=True)})
