"""The samples, positions and annotation among the columns of one ChIP table."""

import re

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.matrix import first_column_names_rows
from gpuexpr.io.genome.channels import ChipChannels, numbered_rows
from gpuexpr.io.genome.columns import (
    annotation_columns,
    has_featurecounts_columns,
    position_columns,
    without_homer_wording,
)
from gpuexpr.io.genome.peaks import HOW_TO_COUNT, bed_annotation, refuse_peak_list
from gpuexpr.io.genome.positions import table_intervals
from gpuexpr.io.genome.tracks import INTERVAL, starts_like_bed
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.source import ReadOptions
from gpuexpr.table.containers import Stated
from gpuexpr.table.patterns import expand, kept_apart

FEATURECOUNTS = Stated("counts", "featureCounts writes counts of reads")


def from_table(
    grid: Grid, columns: tuple[str, str] | None, one_based: bool | None, options: ReadOptions
) -> ChipChannels:
    """Columns of numbers are channels, unless their names say otherwise and `columns` does not ask for them."""
    if columns is None:
        refuse_peak_list(grid)
    described = set() if grid.has_header else _name_columns(grid)
    described |= annotation_columns(grid.names)
    names = _distinct_names(grid, described, columns)
    wanted = [] if columns is None else _wanted(names, described, columns)
    places = position_columns(grid.names, wanted)
    grid.names = names
    may_name_rows = 0 not in described and 0 not in wanted and (len(grid.columns) > 2 or columns is not None)
    if may_name_rows and first_column_names_rows(grid, options):
        described.add(0)
    values = _channel_values(grid, described, wanted)
    others = [j for j in range(len(names)) if j not in values]
    intervals = table_intervals(grid, places, one_based)
    if annotation := [names[j] for j in others if j > 0 and j not in places]:
        grid.notes.append(f"Taken as annotation rather than samples: column {name_some(annotation, 8)}.")
    if len(values) < 2 and intervals is not None and annotation and columns is None:
        raise InputError(
            f"{grid.source} lists regions with {name_some(annotation, 8)}, but not the signal of two samples. "
            f"{HOW_TO_COUNT} If two of these columns are samples, name them with --columns."
        )
    shown = {names[j] or "id": grid.cells(j) for j in others}
    # Tables of normalised values often keep featureCounts' first columns, but seldom its names for samples.
    counted = has_featurecounts_columns(names) and all(re.search(r"(?i)\.[bs]am$", names[j]) for j in values)
    return ChipChannels(
        rows=pd.DataFrame(shown) if shown else numbered_rows(grid.n_rows),
        intervals=intervals,
        values={grid.name_of(j): column for j, column in values.items()},
        stated=FEATURECOUNTS if counted else None,
    )


def _name_columns(grid: Grid) -> set[int]:
    """Number the columns of a table without a header, name its positions, and return BED's other columns."""
    grid.names = [str(j + 1) for j in range(len(grid.columns))]
    grid.notes.append("No row names the columns, so they were numbered from 1; if the first row does, use --header.")
    if starts_like_bed(grid):
        grid.names[:3] = INTERVAL
        return bed_annotation(grid)
    if _starts_with_positions(grid):
        grid.names[:2] = "chrom", "position"
    return set()


def _starts_with_positions(grid: Grid) -> bool:
    """Whether rows begin with a chromosome and a position that rises along it, as `samtools depth` writes them."""
    if len(grid.columns) < 3 or grid.n_rows < 10:
        return False
    position = grid.guess(1).values
    same_chromosome = np.diff(grid.categories(0).codes) == 0
    rising = (np.diff(position)[same_chromosome] > 0).all()
    return bool(same_chromosome.mean() > 0.5 and rising and not (position % 1).any())


def _distinct_names(grid: Grid, described: set[int], columns: tuple[str, str] | None) -> list[str]:
    asked = "".join(columns or ())
    names = [name if name in asked else without_homer_wording(name) for name in grid.names]
    distinct = kept_apart(names)
    if renamed := [new for j, new in enumerate(distinct) if new != names[j] and j not in described]:
        grid.notes.append(f"Columns with the same name were kept apart, as {name_some(renamed, 8)}.")
    return distinct


def _wanted(names: list[str], described: set[int], columns: tuple[str, str]) -> list[int]:
    samples = [name for j, name in enumerate(names) if j not in described]
    annotation = [names[j] for j in sorted(described)]
    return [names.index(name) for pattern in columns for name in expand(pattern, samples, annotation)]


def _channel_values(grid: Grid, described: set[int], wanted: list[int]) -> dict[int, Host]:
    """Once columns are asked for, a stray word in another one is no error."""
    rest = [j for j in range(len(grid.columns)) if j not in described and j not in wanted]
    if wanted:
        found = {j: parsed.values for j, parsed in grid.parse(rest, guess=True).items() if not parsed.bad.any()}
    else:
        found = grid.numeric(rest)
    filled = {j: values for j, values in found.items() if not np.isnan(values).all()}
    return dict(sorted((filled | grid.numeric(wanted, required=True)).items()))
