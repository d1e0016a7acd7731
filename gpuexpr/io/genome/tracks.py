"""Genomic intervals in tables, bedGraph and BED."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError
from gpuexpr.io.text.delimited import all_lines, from_text
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.layout import records
from gpuexpr.io.text.numbers import are_exact_integers, looks_numeric
from gpuexpr.io.text.source import ReadOptions
from gpuexpr.table.aliases import Frame

INTERVAL = ["chrom", "start", "end"]


def positional_grid(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Grid:
    """A text table that keeps its columns of dots, since BED and GFF know a column by its place."""
    grid = from_text(data, source, options, notes)
    if grid.has_header:
        # A word among the numbers of the first row makes it look like a header, but for its chromosome.
        is_row = any(map(looks_numeric, grid.names[1:3])) and grid.names[0] == str(grid.columns[0][0]) != ""
        if options.header is None and is_row:
            return positional_grid(data, source, replace(options, header=False), notes)
        return grid
    first_row = next(records(islice(all_lines(data), grid.line_of(0) - 1, None), grid.separator))
    if first_row.filled <= len(grid.columns):
        return grid
    return from_text(data, source, replace(options, header=False), notes, text=True)


def coordinates(grid: Grid, column: int) -> Host:
    values = grid.numeric([column], required=True)[column]
    bad = np.flatnonzero((values < 0) | ~are_exact_integers(values))
    if bad.size:
        raise InputError(f"{grid.place(int(bad[0]), column)}: a position must be a whole number, not {values[bad[0]]}.")
    return values.astype(np.int64)


def intervals_of(grid: Grid, chrom: int, start: int, end: int) -> Frame:
    frame = pd.DataFrame(
        {"chrom": grid.categories(chrom), "start": coordinates(grid, start), "end": coordinates(grid, end)}
    )
    if "" in frame["chrom"].cat.categories:
        raise InputError(f"{grid.place(int(np.argmax(frame['chrom'] == '')), chrom)}: the chromosome is missing.")
    if (backwards := np.flatnonzero(frame["end"] < frame["start"])).size:
        raise InputError(f"{grid.place(int(backwards[0]), end)}: the interval ends before it starts.")
    return frame


def starts_like_bed(grid: Grid, least_columns: int = 4) -> bool:
    """Whether a table without a header begins with chromosome, start and end."""
    if grid.has_header or len(grid.columns) < least_columns:
        return False
    start, end = (parsed.values for parsed in grid.parse([1, 2], guess=True).values())
    whole = not (start % 1).any() and not (end % 1).any()
    spans = (end >= start).all() and (end > start).mean() > 0.99
    return bool(whole and spans and len(grid.categories(0).categories) < grid.n_rows)


def bedgraph(grid: Grid) -> Frame:
    if len(grid.columns) != 4:
        raise InputError(
            f"{grid.source} has {len(grid.columns)} columns. With several files, each must be a bedGraph "
            "(chromosome, start, end, value), a bigWig, a BAM, a NimbleGen pair or pos, or a GenePix file."
        )
    return intervals_of(grid, 0, 1, 2).assign(value=grid.numeric([3], required=True)[3])


def as_bed(regions: Frame, colours: dict[str, str]) -> Frame:
    """The nine columns of a BED file, with the confidence as the score and a colour per call."""
    shades = {name: ",".join(map(str, bytes.fromhex(code[1:]))) for name, code in colours.items()}
    return regions[[*INTERVAL, "call"]].assign(
        score=(1000 * regions["confidence"]).round().clip(0, 1000).astype(int),
        strand=".",
        thick_start=regions["start"],
        thick_end=regions["end"],
        colour=regions["call"].map(shades),
    )
