"""A table from no tool in particular: which of its columns are samples, and whether it is a table at all."""

from dataclasses import replace

import numpy as np

from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.matrix import Matrix, NoNumbers, from_grid, keep_columns
from gpuexpr.io.expression.opened import Opened
from gpuexpr.io.expression.quantifiers import refuse_edited_estimates
from gpuexpr.io.expression.result_columns import are_fold_changes, result_columns
from gpuexpr.io.expression.totals import without_totals
from gpuexpr.io.expression.unit_columns import choose_unit
from gpuexpr.io.genome.peaks import refuse_peak_list
from gpuexpr.io.genome.tracks import starts_like_bed
from gpuexpr.io.text.delimited import head_lines
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.layout import SPACES, names_identifiers, records, triangle_rows
from gpuexpr.io.text.source import ReadOptions

_FOR_A_TABLE = "For a table of samples, count with featureCounts or deepTools' multiBamSummary."


def read_plain(file: Opened) -> Matrix:
    try:
        _refuse_intervals(file.grid)
        _refuse_long_format(file.grid)
        matrix = samples_of(file.grid, file.options)
        refuse_edited_estimates(file.grid, matrix)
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


def _refuse_long_format(grid: Grid) -> None:
    """A row per gene and sample, which would be read as one sample of many repeated genes."""
    sample = grid.find("sample", "sample_id", "sample_name", "sample name", "sampleid")
    if sample is None or len(grid.columns) > 8 or grid.n_rows < 40:
        return
    n_samples = len(set(grid.text(sample)))
    identifiers = [j for j, name in enumerate(grid.names) if j != sample and names_identifiers(name)]
    for j in identifiers:
        n_genes = len(set(grid.text(j)))
        both_repeat = min(n_samples, n_genes) > 1 and max(n_samples, n_genes) <= grid.n_rows / 2
        if both_repeat and n_samples * n_genes >= grid.n_rows / 2:
            raise InputError(
                f"{grid.source} is in long format, with a row for each {grid.names[j]!r} and {grid.names[sample]!r}. "
                "Give it a column per sample first, with pivot_wider in R or pivot in pandas."
            )


def samples_of(grid: Grid, options: ReadOptions) -> Matrix:
    """The matrix without results, other units, empty columns and totals."""
    results = result_columns(grid)
    unit = choose_unit({j: name for j, name in enumerate(grid.names) if j not in results})
    if unit is not None:
        grid.notes.append(unit.note)
        kept = [j for j in range(len(grid.names)) if j not in unit.repeats]
        if kept[0] in unit.samples:
            # Counts that now come first must not pass for numbered genes.
            kept.sort(key=lambda j: not names_identifiers(grid.names[j]))
        results = {kept.index(j) for j in results}
        names = [unit.samples.get(j, grid.names[j]) for j in kept]
        grid = replace(grid, names=names, columns=[grid.columns[j] for j in kept])
    try:
        matrix = _without_empty_columns(from_grid(grid, options, annotation=results), grid.source)
    except NoNumbers:
        if not results:
            raise
        if not are_fold_changes(grid, results):
            raise InputError(
                f"{grid.source} holds the results of a test ({name_some(grid.names[j] for j in sorted(results))}) "
                "and no samples. Give the table of counts or intensities that they were computed from."
            ) from None
        matrix = from_grid(grid, options)
    return without_totals(replace(matrix, stated=None if unit is None else unit.stated))


def _without_empty_columns(matrix: Matrix, source: str) -> Matrix:
    empty = np.isnan(matrix.values).all(axis=0)
    if empty.all():
        raise NoNumbers(f"{source} has no column of numbers: all its values are missing.")
    if not empty.any():
        return matrix
    names = np.flatnonzero(empty) + 1 if matrix.column_names is None else matrix.column_names[empty]
    matrix.notes.append(f"Left out columns that hold no value: {name_some(names, 8)}.")
    return keep_columns(matrix, ~empty)
