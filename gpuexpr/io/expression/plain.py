"""A table from no tool in particular: which of its columns are samples, and whether it is a table at all."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.long_columns import refuse_unnamed_long
from gpuexpr.io.expression.matrix import (
    CLASSES,
    Matrix,
    NoNumbers,
    from_grid,
    has_row_numbers,
    text_index,
    without_empty_columns,
)
from gpuexpr.io.expression.measures import NPX, Measure, choose_measure, measure_named, stated_by_all
from gpuexpr.io.expression.opened import Opened, key_of
from gpuexpr.io.expression.quantifiers import refuse_edited_estimates
from gpuexpr.io.expression.result_columns import are_fold_changes, result_columns
from gpuexpr.io.expression.totals import without_totals
from gpuexpr.io.genome.peaks import refuse_peak_list
from gpuexpr.io.genome.tracks import starts_like_bed
from gpuexpr.io.text.delimited import head_lines
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.layout import SPACES, names_identifiers, records, triangle_rows
from gpuexpr.io.text.source import ReadOptions
from gpuexpr.table.labels import could_group

_FOR_A_TABLE = "For a table of samples, count with featureCounts or deepTools' multiBamSummary."
#: Rows below the samples of a table whose columns are assays.
_FOOTER = (
    r"(?i)((max|plate|plate max) )?lod|[lu]loq|missing data freq\.?|normali[sz]ation|assay warning|lowest quanti.*"
)
_OF_MOLECULES = re.compile(r"(uniprot|olink|kegg|hmdb|pubchem|cas)(id)?|mz|formula")
_OF_SAMPLES = re.compile(r"(sample|patient|subject|mouse|animal|individual)s?(id|name)?")
_OF_GENES = re.compile(r"(?i)gene|biotype|chr|strand|pathway|formula|descr")


def read_plain(file: Opened) -> Matrix:
    try:
        _refuse_intervals(file.grid)
        if file.options.ids is None:
            refuse_unnamed_long(file.grid)
        matrix = samples_of(file.grid, file.options)
        refuse_edited_estimates(file.grid, matrix)
        if matrix.stated is None and file.has_line(rb"NPX data"):
            matrix.stated = NPX.stated(matrix.values)
        return matrix
    except InputError:
        triangle = triangle_rows(list(records(head_lines(file.start)[:12], SPACES)))
        if triangle is not None and len(triangle) > 4:
            raise InputError(
                f"{file.path} is a triangle of distances; give it to mds or cluster with --metric precomputed."
            ) from None
        raise


def _refuse_intervals(grid: Grid) -> None:
    try:
        refuse_peak_list(grid)
    except InputError as error:
        raise InputError(f"{error} Those are options of gpuexpr compare. {_FOR_A_TABLE}") from None
    if starts_like_bed(grid):
        raise InputError(f"{grid.source} is a track of intervals, not an expression table; use gpuexpr compare.")


def samples_of(grid: Grid, options: ReadOptions) -> Matrix:
    """The matrix without rows' numbers, results, other measures, empty columns and totals."""
    if options.ids is None and has_row_numbers(grid):
        grid.notes.append(f"The first column only numbers the rows, so {name_some([grid.name_of(1)])} names them.")
        grid = replace(grid.with_columns(range(1, len(grid.columns))), names_rows=True)
    elif options.ids is None and _samples_are_named_second(grid):
        grid = replace(grid.with_columns([1, 0, *range(2, len(grid.columns))]), names_rows=True)
    if grid.labels:
        grid = _without_footer(grid)
    grid, annotation, measure = _in_one_measure(grid, options.measure)
    results = result_columns(grid)
    try:
        matrix = from_grid(grid, options, annotation=results | annotation)
        matrix = without_empty_columns(matrix, grid.source)
    except NoNumbers:
        if not results:
            raise
        if not are_fold_changes(grid, results):
            raise InputError(
                f"{grid.source} holds the results of a test ({name_some(grid.names[j] for j in sorted(results))}) "
                "and no samples. Give the table of counts or intensities that they were computed from."
            ) from None
        matrix = from_grid(grid, options)
    units = [set(cells[1:]) - {""} for cells in grid.labels.values()]
    measure = measure or next(filter(None, (measure_named(*unit) for unit in units if len(unit) == 1)), None)
    if measure is not None:
        matrix.stated = measure.stated(matrix.values)
    elif matrix.column_names is not None:
        matrix.stated = stated_by_all(list(matrix.column_names), matrix.values)
    matrix.rows_seem_samples = _rows_seem_samples(grid)
    matrix.form = "a table with several header rows" if grid.labels else ""
    return without_totals(matrix)


def _in_one_measure(grid: Grid, asked: str | None) -> tuple[Grid, set[int], Measure | None]:
    """The grid without other measures, its columns that are no samples, and the measure that was chosen."""
    choice = choose_measure(dict(enumerate(grid.names)), asked, grid.source)
    if choice is None:
        return grid, set(), None
    grid.notes.append(choice.note)
    samples = choice.taken.samples
    kept = [j for j in range(len(grid.names)) if j not in choice.repeats]
    if kept[0] in samples:
        # Counts that now come first must not pass for numbered genes.
        kept.sort(key=lambda j: not names_identifiers(grid.names[j]))
    grid = replace(grid.with_columns(kept), names=[samples.get(j, grid.names[j]) for j in kept])
    return grid, {i for i, j in enumerate(kept) if j not in samples}, choice.taken.measure


def _without_footer(grid: Grid) -> Grid:
    titles = text_index(grid.text(0))
    is_footer = np.asarray(titles.str.fullmatch(_FOOTER), bool)
    if not is_footer.any() or is_footer.all():
        return grid
    grid.notes.append(f"Left out rows that describe the assays: {name_some(titles[is_footer])}.")
    return grid.with_rows(~is_footer)


def _samples_are_named_second(grid: Grid) -> bool:
    """A column such as Sample names each row once, after a column of something else."""
    if len(grid.columns) < 3 or grid.labels or _OF_SAMPLES.fullmatch(key_of(grid.names[0])):
        return False
    return _OF_SAMPLES.fullmatch(key_of(grid.names[1])) is not None and (
        not grid.guess(1).is_mostly_numbers and pd.Series(grid.text(1)).is_unique
    )


def _rows_seem_samples(grid: Grid) -> bool:
    """Further header rows identify molecules; or samples are named in the first column and classed in the next few."""
    if grid.labels:
        return any(_OF_MOLECULES.fullmatch(key_of(title)) for title in (*grid.labels, grid.names[0]))
    if not _OF_SAMPLES.fullmatch(key_of(grid.names[0])) or len(grid.columns) < 3:
        return False
    for j in range(1, min(len(grid.columns), 4)):
        is_class = CLASSES.fullmatch(grid.names[j]) or not grid.guess(j).is_mostly_numbers
        if is_class and not _OF_GENES.search(grid.names[j]) and could_group(pd.Series(grid.text(j))):
            return True
    return False
