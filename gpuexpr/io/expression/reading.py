"""An expression table with its sample sheet, whatever the files."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Number
from pathlib import Path

import numpy as np
import pandas as pd

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.progress import progress
from gpuexpr.backend.space import host_space, is_array
from gpuexpr.backend.storage import PathLike
from gpuexpr.backend.views import dense, transpose
from gpuexpr.errors import InputError, check_choice, check_path, counted, name_some
from gpuexpr.io.expression.annotated import loaded_if_small
from gpuexpr.io.expression.formats import read_table
from gpuexpr.io.expression.leaving_out import without_annotation, without_excluded
from gpuexpr.io.expression.matrix import CLASSES, LONG, Layer, Matrix, keep_columns, remarks_on_names, text_index
from gpuexpr.io.expression.nf_core import by_library
from gpuexpr.io.expression.own_sheet import sheet_beside
from gpuexpr.io.expression.samples import read_sheet
from gpuexpr.io.text.source import ReadOptions, existing
from gpuexpr.table.aliases import Frame, Series, Sheets
from gpuexpr.table.containers import Labelled, Stated
from gpuexpr.table.labels import Names, are_barcodes, has_names
from gpuexpr.table.matching import SampleSheet, join, match_names, sheet_of
from gpuexpr.table.steps import Recorded, Step, history

#: Beyond this, rows without names are numbered rather than given a string each.
_MOST_MADE_NAMES = 1_000_000
#: The rows, and the columns, that a table of single cells has at least.
_FEWEST_OF_CELLS = 150
#: A cytometer measures up to some dozens of markers, on thousands of cells or more.
_WIDEST_PANEL, _FEWEST_OF_PANEL = 100, 500


class TableRead(Step):
    """`how` is the evidence for the side that the samples are on."""

    how: str
    samples_in: str
    n_samples: int
    n_genes: int
    in_memory: bool
    OPTION = "--samples-in"

    def note(self) -> str:
        sample, gene = self.nouns
        genes, samples = counted(self.n_genes, gene), counted(self.n_samples, sample)
        if self.how == "long":
            return f"Read {genes} and {samples}."
        genes_in = "rows" if self.samples_in == "columns" else "columns"
        remedy = "transpose it" if self.in_memory else f"use {self.OPTION} {genes_in}"
        why = {
            "asked": "as asked",
            "format": "as the format has them",
            "names": "from the sample sheet's names",
            "barcodes": "as they are named by barcodes",
            "headings": f"from the headings; if it is the other way, {remedy}",
            "length": "from the sample sheet's length",
            "default": f"the default; if it is the other way, {remedy}",
        }[self.how]
        return f"Read {genes} in {genes_in} and {samples} in {self.samples_in} ({why})."

    @property
    def nouns(self) -> tuple[str, str]:
        is_of_cells = self.samples_in == "rows" and is_panel(self.n_samples, self.n_genes)
        return ("observation", "variable") if is_of_cells else ("sample", "gene")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Expression(Labelled, Recorded):
    """`values` is samples x genes, named by `index` and `columns`. Every method takes it as `x`.

    It is a NumPy array, or for large and sparse files something that is read a block at a time.
    `samples` and `genes` hold what is known about each, and `notes` how the files were understood.
    """

    samples: Frame
    genes: Frame
    #: What the format says that the numbers are, the sheets that had no names to match, and the files read.
    _stated: Stated | None = None
    _by_position: tuple[SampleSheet, ...] = ()
    _sources: tuple[Path, ...] = ()
    #: The share of the rows, or of their signal, that the files had in common.
    _shared_share: float = 1.0
    #: The matrices of an AnnData that a study may choose among. Empty once `_layer` has been chosen.
    _layers: Mapping[str, Layer] = field(default_factory=dict)
    _layer: str | None = None

    def with_layer(self, name: str) -> "Expression":
        """The same samples in one of an AnnData's layers, in ``"raw"`` or in ``"X"``."""
        if name not in self._layers:
            held = f"it has {name_some(self._layers, 12)}" if self._layers else "only an AnnData has layers"
            raise InputError(f"The table has no layer {name!r}; {held}.")
        if name == "X":
            return replace(self, _layers={}, _layer=name)
        values, names, facts = self._layers[name]
        if facts is None:
            facts = pd.DataFrame(index=range(len(names)))
        genes = facts.set_axis(names.rename("gene"))
        if not is_array(values) and not hasattr(values, "tocsr"):
            values = loaded_if_small(values)
        return replace(self, values=values, columns=genes.index, genes=genes, _layers={}, _layer=name)

    def to_frame(self) -> Frame:
        """A DataFrame of samples x genes."""
        size = 8.0 * self.shape[0] * self.shape[1]
        require_memory(size, host_space(), "Loading the whole table", "This method cannot stream it.")
        values = dense(self.values[:])
        return pd.DataFrame(values if values.dtype.kind == "f" else values.astype(float), self.index, self.columns)

    def _headline(self) -> str:
        return f"of {counted(self.shape[0], 'sample')} and {counted(self.shape[1], 'gene')}"


@progress("Reading")
def read_expression(
    path: PathLike | Sequence[PathLike],
    *,
    samples: Sheets = None,
    samples_in: str = "auto",
    exclude: str | Sequence[str] = (),
    tx2gene: PathLike | None = None,
    options: ReadOptions | None = None,
    layer: str | None = None,
) -> Expression:
    """Read a matrix in any supported format, and join sample sheets (files or DataFrames) to it by name.

    Files that hold one sample each are given as a list, a pattern or a folder; `tx2gene` names a
    table that sums their transcripts to genes. Genes are in rows unless the format, the sheet's
    names or ``samples_in="rows"`` say otherwise. `exclude` names samples to leave out, or gives patterns.
    `layer` names the matrix to read from an AnnData: ``"X"``, ``"raw"`` or one of its layers.
    """
    check_choice("samples_in", samples_in, ("auto", "rows", "columns"))
    options = options or ReadOptions()
    tx2gene = None if tx2gene is None else check_path("tx2gene", tx2gene)
    matrix = read_table(path, options, tx2gene=tx2gene)
    if samples is None or (isinstance(samples, list | tuple) and not samples):
        samples = _classes_beside(matrix)
    return in_layer(with_sheets(matrix, samples, samples_in, exclude, options), layer)


def in_layer(data: Expression, layer: str | None) -> Expression:
    if layer is None:
        return data
    chosen = data.with_layer(layer)
    return replace(chosen, **history([*data._steps, f"The layer {layer!r} was used, as asked."]))


def with_sheets(
    matrix: Matrix,
    samples: Sheets,
    samples_in: str,
    exclude: str | Sequence[str],
    options: ReadOptions,
    *,
    usual_side: str = "columns",
) -> Expression:
    """Turn a matrix so that its samples are in rows, and give each its row of every sheet."""
    # The rows of a long table are neither genes nor samples, so there is no side to ask for.
    samples_in = "auto" if matrix.form == LONG else samples_in
    sheets, sheet_paths = take_sheets(samples, options, lambda path, how: sheet_beside(matrix, path, how, samples_in))
    side, how = _orientation(matrix, sheets, samples_in, usual_side)
    matrix = _transposed(matrix) if side == "columns" else _without_classes(matrix)
    matrix, sheets = without_excluded(matrix, sheets, exclude)
    for sheet in sheets:
        matrix = without_annotation(matrix, sheet)
    n_samples, n_genes = matrix.values.shape
    notes: list[str] = []
    read = TableRead(how, side, n_samples, n_genes, in_memory=not matrix.sources)
    parts = [_typed(matrix.row_facts)] if matrix.row_facts is not None else []
    joined = [join(sheet, matrix.row_names, n_samples, notes) for sheet in sheets]
    for sheet, (table, column) in zip(sheets, joined, strict=True):
        # A column that named the samples by their group, as WT, WT, KO, KO, is still a factor.
        is_names = column is not None and (column == sheet.name_column or table[column].is_unique)
        parts.append(table.drop(columns=[sheet.row_numbers, column if is_names else None], errors="ignore"))
    sample_names = _names(matrix.row_names, n_samples, "sample", read, notes)
    gene_names = _names(matrix.column_names, n_genes, "gene", read, notes)
    described = pd.concat(parts, axis=1) if parts else pd.DataFrame(index=range(n_samples))
    genes = pd.DataFrame(index=range(n_genes)) if matrix.column_facts is None else matrix.column_facts
    unmatched = [sheet for sheet, (_, column) in zip(sheets, joined, strict=True) if column is None]
    return Expression(
        values=matrix.values,
        index=sample_names,
        columns=gene_names,
        samples=described.loc[:, ~described.columns.duplicated(keep="last")].set_axis(sample_names),
        genes=genes.set_axis(gene_names),
        **history([read, *matrix.notes, *matrix.steps, *notes]),
        _shared_share=matrix.shared_share,
        _stated=matrix.stated,
        _layers=matrix.layers,
        _by_position=tuple(unmatched) if has_names(matrix.row_names) else (),
        _sources=(*matrix.sources, *sheet_paths),
    )


def is_panel(n_samples: int, n_genes: int) -> bool:
    """Whether a table is shaped like cells by markers, for which "samples" and "genes" are the wrong words."""
    return n_samples >= _FEWEST_OF_PANEL and n_genes <= _WIDEST_PANEL


def _without_classes(matrix: Matrix) -> Matrix:
    """Beside samples in rows, a column such as ``label`` says what they are, and is no measurement."""
    is_plain_file = matrix.sources and matrix.samples_in is None and matrix.column_facts is None
    if not is_plain_file or matrix.column_names is None or not isinstance(matrix.values, np.ndarray):
        return matrix
    titled = [j for j, name in enumerate(matrix.column_names) if CLASSES.fullmatch(str(name))]
    columns = {j: pd.Series(matrix.values[:, j]) for j in titled}
    found = {j: column for j, column in columns.items() if _are_codes(column)}
    if len(found) in (0, len(matrix.column_names)):
        return matrix
    names = matrix.column_names[list(found)]
    matrix.notes.append(
        f"Taken as annotation rather than data: column {name_some(names, 8)}, which holds classes by their numbers. "
        "If it is a measurement, give it another title."
    )
    classes = pd.concat(found.values(), axis=1, keys=names).astype("Int64").astype("category")
    facts = pd.concat([matrix.row_facts, classes], axis=1)
    return replace(keep_columns(matrix, ~np.isin(np.arange(len(matrix.column_names)), list(found))), row_facts=facts)


def _are_codes(column: Series) -> bool:
    return bool((column.dropna() % 1 == 0).all()) and column.nunique() <= len(column) / 2


def take_sheets(
    samples: Sheets, options: ReadOptions, read: Callable[[Path, ReadOptions], SampleSheet | None] = read_sheet
) -> tuple[list[SampleSheet], list[Path]]:
    """None, a file, a list of files, or a table in memory; and the files among them."""
    if samples is None:
        return [], []
    if isinstance(samples, Number):
        raise InputError(f"samples is {samples!r}; give a path, or a DataFrame.")
    if isinstance(samples, str | os.PathLike):
        samples = [samples]
    if not (isinstance(samples, list | tuple) and all(isinstance(path, str | os.PathLike) for path in samples)):
        return [by_library(sheet_of(samples))], []
    paths = [existing(path, "samples") for path in samples]
    sheets = (read(path, ReadOptions(encoding=options.encoding)) for path in paths)
    return [by_library(sheet) for sheet in sheets if sheet is not None], paths


def read_samples(path: PathLike, *, options: ReadOptions | None = None) -> Frame:
    """A sample sheet or CLS file alone, indexed by the samples' names if it has them."""
    sheet = read_sheet(existing(path), options or ReadOptions())
    if sheet.name_column is None:
        return sheet.typed
    return sheet.typed.drop(columns=sheet.name_column).set_axis(text_index(sheet.text[sheet.name_column], "sample"))


def _classes_beside(matrix: Matrix) -> list[Path]:
    path = matrix.sources[0]
    stem = path.name.removesuffix(".gz")
    if not stem.endswith(".gct"):
        return []
    beside = path.with_name(stem.removesuffix(".gct") + ".cls")
    if not beside.is_file():
        return []
    matrix.notes.append(f"{beside.name}, beside the table, gave the samples' classes.")
    return [beside]


def _transposed(matrix: Matrix) -> Matrix:
    return replace(
        matrix,
        values=transpose(matrix.values),
        row_names=matrix.column_names,
        column_names=matrix.row_names,
        row_facts=matrix.column_facts,
        column_facts=matrix.row_facts,
        layers={},
    )


def _orientation(matrix: Matrix, sheets: list[SampleSheet], asked: str, usual_side: str) -> tuple[str, str]:
    if asked != "auto":
        return asked, "asked"
    if matrix.samples_in is not None:
        return matrix.samples_in, "long" if matrix.form == LONG else "format"
    usual_side = "rows" if matrix.rows_seem_samples else usual_side
    other_side = "rows" if usual_side == "columns" else "columns"
    names = {"rows": matrix.row_names, "columns": matrix.column_names}
    for sheet in sheets:
        usual = match_names(sheet, names[usual_side])
        is_whole = usual is not None and usual.share == 1
        other = None if is_whole else match_names(sheet, names[other_side])
        if usual is not None or other is not None:
            is_other = usual is None or (other is not None and other.share > usual.share)
            return other_side if is_other else usual_side, "names"
    sizes = dict(zip(names, matrix.values.shape, strict=True))
    # A screen's guides are named by their bases too, but it has few samples.
    if (
        min(sizes.values()) >= _FEWEST_OF_CELLS
        and are_barcodes(names[other_side])
        and not are_barcodes(names[usual_side])
    ):
        return other_side, "barcodes"
    if sheets and len(sheets[0].text) == sizes[other_side] != sizes[usual_side]:
        return other_side, "length"
    return usual_side, "headings" if matrix.rows_seem_samples else "default"


def _names(given: Names, count: int, noun: str, read: TableRead, notes: list[str]) -> Names:
    if given is not None:
        notes += remarks_on_names(given.astype(str), noun)
        return given.rename(noun)
    called, where = read.nouns[noun == "gene"], "" if read.in_memory else " in the file"
    notes.append(f"The {called}s have no names{where}, so they were numbered from 1.")
    if count > _MOST_MADE_NAMES:
        return pd.RangeIndex(1, count + 1, name=noun)
    return text_index([f"{noun}{i}" for i in range(1, count + 1)], noun)


def _typed(facts: Frame) -> Frame:
    """Annotations that a format stores as text, with the columns of numbers converted."""
    facts = facts.copy()
    for name in facts.columns[facts.dtypes == np.dtype(object)]:
        facts[name] = facts[name].mask(facts[name].isin(["", "NA"]))
        values = pd.to_numeric(facts[name], errors="coerce")
        if values.isna().equals(facts[name].isna()) and not facts[name].astype(str).str.fullmatch(r"0\d+").any():
            facts[name] = values
    return facts
