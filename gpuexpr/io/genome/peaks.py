"""Lists of peaks and features, which look like tables of numbers but hold no samples."""

import numpy as np

from gpuexpr.errors import InputError
from gpuexpr.io.genome.tracks import starts_like_bed
from gpuexpr.io.text.grid import Grid

HOW_TO_COUNT = "To count reads in them, give the BAM files, and this file to --regions."
_STRANDS = {"+", "-", ".", "*", "?", ""}
_BY_WIDTH = {9: "broadPeak", 10: "narrowPeak", 15: "gappedPeak"}
_GFF_WIDTH, _GFF_TYPE, _GFF_STRAND = 9, 2, 6
#: BED's columns.
_NAME, _SCORE, _STRAND, _THICK_START = 3, 4, 5, 6


def holds_strands(grid: Grid, column: int) -> bool:
    return column < len(grid.columns) and set(grid.categories(column).categories) <= _STRANDS


def holds_numbers(grid: Grid, column: int) -> bool:
    parsed = grid.guess(column)
    return bool(2 * parsed.resembles.sum() > (~parsed.missing).sum())


def bed_annotation(grid: Grid) -> set[int]:
    """The columns of a table without a header that are BED's name, score and strand."""
    if holds_strands(grid, _STRAND):
        return {_NAME, _SCORE, _STRAND}
    numbers = grid.guess(_NAME).values if len(grid.columns) > _NAME else np.empty(0)
    return {_NAME} if len(numbers) >= 10 and (np.diff(numbers) == 1).all() else set()


def peak_format(grid: Grid) -> str | None:
    width = len(grid.columns)
    could_be_gff = width == _GFF_WIDTH and not grid.has_header
    if could_be_gff and holds_strands(grid, _GFF_STRAND) and not holds_numbers(grid, _GFF_TYPE):
        return "GFF"
    is_bedgraph = width == 4 and holds_numbers(grid, _NAME)
    if is_bedgraph or not starts_like_bed(grid, least_columns=3):
        return None
    if width == 3 or (width <= 5 and (bed_annotation(grid) or not holds_numbers(grid, _NAME))):
        return "BED"
    # SEACR ends with the place of the highest signal, as chr1:100-200.
    if width == 6 and str(grid.text(5)[0]).startswith(f"{grid.text(0)[0]}:"):
        return "SEACR"
    if not holds_strands(grid, _STRAND):
        return None
    if width == 6:
        return "BED"
    start, end, thick = (parsed.values for parsed in grid.parse([1, 2, _THICK_START], guess=True).values())
    if width != 15 and ((thick >= start) & (thick <= end)).all():
        return "BED"
    return _BY_WIDTH.get(width)


def refuse_peak_list(grid: Grid) -> None:
    """Raise if a file without a header is in a format whose numbers are scores and coordinates."""
    if (kind := peak_format(grid)) is not None:
        otherwise = " If its last columns are counts, name them with --columns." if kind in _BY_WIDTH.values() else ""
        raise InputError(
            f"{grid.source} looks like a {kind} file: it lists regions, but not the signal of two samples. "
            f"{HOW_TO_COUNT}{otherwise}"
        )
