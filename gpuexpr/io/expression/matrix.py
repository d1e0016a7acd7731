"""A matrix of numbers with its names, and how it is found among a grid's columns."""

import re
from collections.abc import Set
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.layout import names_identifiers
from gpuexpr.io.text.source import ReadOptions
from gpuexpr.table.aliases import Data, Frame, Index, Vector
from gpuexpr.table.containers import Stated
from gpuexpr.table.labels import Names
from gpuexpr.table.steps import Step

#: Columns that describe a gene even when they hold numbers.
_DESCRIPTIVE = re.compile(
    r"chr|chrom|chromosome(_name)?|seqnames|strand|description|entrez\w*|(gene|tax|transcript|probe)[ _.]?id|\w+_id"
    r"|plate id|qc deviation.*"
    r"|(gene|tx|transcript|exon|eff|effective)[ _.]?len(gth)?"
    r"|%? ?gc[ _.]?(content|percent|pct)|(percent|pct)[ _.]?gc",
    re.IGNORECASE,
)
#: Columns that do so in a table of genes, but may be measurements in another.
_EXTENT = re.compile(r"((chrom|gene|tx)[ _.]?)?(start|end|stop|length|width|position|pos)", re.IGNORECASE)
#: A group's mean or spread, which is no sample if the group's members stand beside it.
_SUMMARY = re.compile(r"(.+[ _.])?(mean|average|median|stdev|std[ _.]?dev)([ _.].+)?", re.IGNORECASE)
#: Titles of columns that class the rows, even if they do so by numbers.
CLASSES = re.compile(
    r"(?i)(label|class|cluster|population|cell[ _.]?type|gate|group|batch|sample|donor|patient)s?([ _.]?id)?"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|sept|oct|nov|dec)"
_DATE = (
    rf"(?i)(\d{{1,2}}[-/ ]{_MONTH}([-/ ]\d+)?|{_MONTH}[-/ ]\d{{1,2}}"
    r"|\d{4}-\d\d-\d\d( 00:00:00)?|\d\d?/\d\d?/\d{2,4})"
)
#: What R, pandas and spreadsheets put above the numbers of the rows.
_NUMBERING = re.compile(r"(?i)|x|v1|\.\.\.1|unnamed: 0|index|idx|row|no\.?|#")
#: Rows keep their numbers when others are filtered out, but identifiers such as Entrez's are far larger.
_MOST_FILTERED = 10
LONG = "a long table"
NUMBERED_NOTE = "No row names the columns, so they were numbered; if the first row does, use --header."


class NoNumbers(InputError):
    """A table has no column that could be a sample."""


class Layer(NamedTuple):
    """One of an AnnData's matrices, of the same samples in rows. Its ``raw`` may have more genes than the others."""

    values: Data
    genes: Index
    facts: Frame | None


@dataclass
class Matrix:
    """A file's numbers as they are laid out there. Names are None where the file has none."""

    values: Data
    row_names: Names = None
    column_names: Names = None
    #: What the file says about each row and each column, besides its name.
    row_facts: Frame | None = None
    column_facts: Frame | None = None
    #: ``"rows"`` or ``"columns"``, if the format itself says where the samples are.
    samples_in: str | None = None
    notes: list[str] = field(default_factory=list)
    #: What was done to the values since they were read.
    steps: list[Step] = field(default_factory=list)
    #: What the format itself says that the numbers are.
    stated: Stated | None = None
    #: The files that were read.
    sources: list[Path] = field(default_factory=list)
    #: The share of the rows that joined files had in common, or of the signal that a map of transcripts covered.
    shared_share: float = 1.0
    #: All the matrices of a file that has several, by name.
    layers: dict[str, Layer] = field(default_factory=dict)
    #: Whether the headings suggest that the samples are in rows. A sheet's names overrule them.
    rows_seem_samples: bool = False
    #: How a message calls a table that describes its own samples, such as `LONG`.
    form: str = ""


def text_index(names: Vector, title: str | None = None) -> Index:
    return pd.Index(np.asarray(names, dtype=object), dtype=object, name=title or None)


def keep_rows(matrix: Matrix, rows: Host) -> Matrix:
    """The rows that a mask or positions select."""
    facts = None if matrix.row_facts is None else matrix.row_facts.iloc[rows].reset_index(drop=True)
    return replace(matrix, values=matrix.values[rows], row_names=matrix.row_names[rows], row_facts=facts)


def keep_columns(matrix: Matrix, columns: Host) -> Matrix:
    """The columns that a mask selects."""
    facts = None if matrix.column_facts is None else matrix.column_facts[columns].reset_index(drop=True)
    names = None if matrix.column_names is None else matrix.column_names[columns]
    return replace(matrix, values=matrix.values[:, columns], column_names=names, column_facts=facts)


def without_empty_columns(matrix: Matrix, source: str) -> Matrix:
    empty = np.isnan(matrix.values).all(axis=0)
    if empty.all():
        raise NoNumbers(f"{source} has no column of numbers: all its values are missing.")
    if not empty.any():
        return matrix
    names = np.flatnonzero(empty) + 1 if matrix.column_names is None else matrix.column_names[empty]
    matrix.notes.append(f"Left out columns that hold no value: {name_some(names, 8)}.")
    return keep_columns(matrix, ~empty)


def has_row_numbers(grid: Grid) -> bool:
    """Whether the first column only counts the rows, and the second names them."""
    if len(grid.columns) < 3 or not grid.has_header or not _NUMBERING.fullmatch(grid.names[0]):
        return False
    counts, names = grid.guess(0).values, grid.guess(1)
    are_small = ((counts >= 0) & (counts <= _MOST_FILTERED * len(counts)) & (counts == np.round(counts))).all()
    is_text = names_identifiers(grid.names[1]) or not names.is_mostly_numbers
    are_distinct = are_small and len(set(counts)) == len(counts)
    return bool(are_distinct and is_text and 4 * len(set(grid.text(1))) > 3 * len(counts))


def first_column_names_rows(grid: Grid, options: ReadOptions) -> bool:
    """Whether the first column holds identifiers or text, rather than measurements."""
    if options.ids is not None:
        return options.ids
    if grid.names_rows or names_identifiers(grid.names[0]):
        return True
    if len(grid.columns) == 1:
        return False
    cells = grid.text(0)
    parsed = grid.guess(0)
    has_leading_zeros = any(re.fullmatch(r"0\d+", cell) for cell in cells[:1000])
    if has_leading_zeros or not parsed.is_mostly_numbers:
        return True
    are_identifiers = _numbers_name_rows(parsed.values, grid)
    if are_identifiers:
        grid.notes.append("The first column holds distinct whole numbers and was taken for identifiers; see --no-ids.")
    return are_identifiers


def _numbers_name_rows(values: Host, grid: Grid) -> bool:
    """Whether the first column's `values` are distinct whole numbers, unlike those of the next few columns."""
    if not (np.array_equal(values, np.round(values)) and len(np.unique(values)) == len(values) >= 3):
        return False
    following = grid.parse(range(1, min(len(grid.columns), 9)), guess=True).values()
    others = [parsed.values[~parsed.missing] for parsed in following if not parsed.bad.any()]
    whole = [column for column in others if np.array_equal(column, np.round(column))]
    numbered = bool((np.diff(values) == 1).all()) and len(values) >= 10
    # Measured whole numbers repeat, and come with others like them.
    repeating = len(values) >= 50 and all(len(np.unique(column)) < 0.95 * len(column) for column in whole)
    return bool(others) and (numbered or not whole or repeating)


def from_grid(grid: Grid, options: ReadOptions, *, descriptive: int = 0, annotation: Set[int] = frozenset()) -> Matrix:
    """Identifiers, annotation columns and numbers. The first `descriptive` columns are known to be text.

    The columns in `annotation` are not data, whatever they hold.
    """
    has_ids = descriptive > 0 or first_column_names_rows(grid, options)
    rest = range(max(descriptive, int(has_ids)), len(grid.columns))
    described = set() if descriptive else _descriptive_columns(grid, rest) | set(annotation)
    numeric = grid.numeric([j for j in rest if j not in described], required=descriptive > 0)
    if not numeric:
        raise NoNumbers(f"{grid.source} has no column of numbers; its columns are {name_some(grid.names)}.")
    ids = grid.text(0) if has_ids else None
    others = [j for j in range(int(has_ids), len(grid.columns)) if j not in numeric]
    are_ids_certain = descriptive or options.ids or grid.names_rows
    if ids is not None and not are_ids_certain and not _could_be_names(grid.names[0], ids):
        ids, others = None, [0, *others]
    title = grid.names[0]
    naming = next((j for j in others if names_identifiers(grid.names[j])), None)
    if ids is None and options.ids is None and naming is not None:
        ids, title = grid.text(naming), grid.names[naming]
        others.remove(naming)
    notes = grid.notes
    if not grid.has_header:
        notes.append(NUMBERED_NOTE)
    if others and not descriptive:
        notes.append(
            f"Taken as annotation rather than data: column {name_some([grid.names[j] or j + 1 for j in others], 8)}."
        )
    values = np.empty((len(numeric), grid.n_rows))
    for row, column in zip(values, numeric.values(), strict=True):
        row[:] = column
    return Matrix(
        values=values.T,
        row_names=None if ids is None else text_index(ids, title),
        column_names=text_index([grid.name_of(j) for j in numeric]) if grid.has_header else None,
        row_facts=pd.DataFrame({grid.name_of(j): grid.text(j) for j in others}) if others else None,
        column_facts=_described(grid, list(numeric)),
        notes=notes,
    )


def _described(grid: Grid, columns: list[int]) -> Frame | None:
    """What further header rows say of these columns, unless it is the same for all."""
    if not grid.labels:
        return None
    grid.notes.append(f"The header has further rows, which describe the columns: {name_some(grid.labels)}.")
    facts = pd.DataFrame(grid.with_columns(columns).labels, dtype=object)
    return facts.loc[:, facts.nunique() > 1]


def _could_be_names(title: str, cells: Host) -> bool:
    """A first column with a few levels, such as species, is a factor."""
    return names_identifiers(title) or len(cells) < 8 or 3 * len(set(cells)) > len(cells)


def _descriptive_columns(grid: Grid, columns: range) -> set[int]:
    certain = {j for j in columns if _DESCRIPTIVE.fullmatch(grid.names[j])}
    naming = [j for j in columns if names_identifiers(grid.names[j])]
    certain |= {j for j, parsed in grid.parse(naming, guess=True).items() if parsed.bad.any()}
    extents = {j for j in columns if _EXTENT.fullmatch(grid.names[j])}
    # GC may be a sample, of germinal centres, and is taken for a base composition only beside a length.
    if any(re.search(r"(?i)len(gth)?$", grid.names[j]) for j in certain | extents):
        extents |= {j for j in columns if grid.names[j].lower() == "gc"}
    summaries = {j for j in columns if _SUMMARY.fullmatch(grid.names[j])}
    if 2 * len(summaries) < len(columns) - len(certain):
        certain |= summaries
    genomic = certain or re.match("gene|probe|feature|transcript|chr|locus|peak", grid.names[0], re.IGNORECASE)
    spanned = {"start", "end"} <= {grid.names[j].lower() for j in extents}
    return certain | extents if genomic or spanned else certain


def remarks_on_names(names: Index, noun: str) -> list[str]:
    notes = []
    if len(repeated := names[names.duplicated()].unique()):
        notes.append(
            f"{counted(len(repeated), f'{noun} name')} occur more than once and were kept apart: {name_some(repeated)}."
        )
    if noun == "gene" and len(dates := names[names.str.fullmatch(_DATE)]):
        notes.append(
            f"Some gene names look like dates, as when a spreadsheet converts SEPT2 or MARCH1: {name_some(dates)}."
        )
    return notes
