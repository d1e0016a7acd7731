"""Tables of distances: square, or a lower triangle with or without its diagonal."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from gpuexpr.backend.space import Host
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError
from gpuexpr.io.expression.formats import read_table
from gpuexpr.io.expression.gct import is_gct
from gpuexpr.io.expression.matrix import from_grid, text_index
from gpuexpr.io.expression.opened import Opened
from gpuexpr.io.text import numbers
from gpuexpr.io.text.delimited import all_lines
from gpuexpr.io.text.layout import SPACES, Line, records, triangle_rows
from gpuexpr.io.text.numbers import shown
from gpuexpr.io.text.source import ReadOptions, existing, file_kind, read_text
from gpuexpr.io.text.tables import read_grid, workbook_records
from gpuexpr.table.aliases import Frame


def read_distances(path: PathLike, *, options: ReadOptions | None = None) -> Frame:
    """A square DataFrame, to be passed with ``metric="precomputed"``. Names come from the rows."""
    path, options = existing(path), options or ReadOptions()
    kind = file_kind(path)
    for split in _ways_to_split(path, kind, options):
        if (rows := triangle_rows(split)) is not None:
            return _from_triangle(rows, str(path), options)
    # Every column of a table is an item here, even one that is empty or is named like a result.
    is_table = kind in ("text", "workbook", "parquet") and not is_gct(Opened(path, options))
    matrix = from_grid(read_grid(path, options), options) if is_table else read_table(path, options)
    values = np.asarray(matrix.values, dtype=float)
    if kind == "npy" and values.shape[1] == 1:
        values = _from_condensed(values[:, 0], path)
    if values.shape[0] != values.shape[1]:
        raise InputError(f"{path} is {values.shape[0]} x {values.shape[1]}: not square, nor a lower triangle.")
    names = matrix.column_names if matrix.row_names is None else matrix.row_names
    has_both_names = matrix.row_names is not None and matrix.column_names is not None
    if has_both_names and set(names) == set(matrix.column_names) and names.is_unique:
        values = values[:, matrix.column_names.get_indexer(names)]
    return pd.DataFrame(_mirrored(values), names, names)


def _from_condensed(distances: Host, path: Path) -> Host:
    from scipy.spatial.distance import is_valid_y, squareform

    if not is_valid_y(distances):
        raise InputError(f"{path} has {len(distances):,} distances, which are not those of all pairs of any n items.")
    return squareform(distances)


def _ways_to_split(path: Path, kind: str, options: ReadOptions) -> Iterator[list[Line]]:
    """A triangle has no width by which to tell its separator, so each is tried."""
    if kind == "workbook":
        yield workbook_records(path, options, [])
    elif kind == "text":
        lines = list(all_lines(read_text(path, options, [])))
        for separator in ("\t", ";", ",", SPACES):
            yield list(records(lines, separator))


def _mirrored(values: Host) -> Host:
    """A half that is all missing or all zero is filled from the other."""
    upper = np.triu(np.ones(values.shape, bool), 1)
    for half in (upper, upper.T):
        if np.isnan(values[half]).all() or not values[half].any():
            values = np.where(half, values.T, values)
            np.fill_diagonal(values, np.nan_to_num(np.diagonal(values)))
    return values


def _from_triangle(rows: list[Line], source: str, options: ReadOptions) -> Frame:
    header, *rows = rows
    # Without names, the first cell of a row is a distance too, and the first row is a lone number.
    named = not all(numbers.looks_numeric(record.cells[0]) for record in rows) or len(rows[0].cells) == 2
    first_distance = 1 if named else 0
    places = [(record.line, cell) for record in rows for cell in record.cells[first_distance:]]
    cells = pa.array([cell for _, cell in places], pa.string())
    mark = options.decimal or numbers.decimal_mark(
        cells, np.zeros(len(cells)), "\t", lambda at: f"{source}, line {places[at][0]}"
    )
    values = numbers.parse(cells, mark or ".").values
    if np.isnan(values).any():
        line, cell = places[int(np.argmax(np.isnan(values)))]
        raise InputError(f"{source}, line {line}: {shown(cell)} is not a distance.")
    lengths = np.array([len(record.cells) - first_distance for record in rows])
    has_diagonal = lengths[0] == 1 and not values[np.cumsum(lengths) - 1].any()
    names = [record.cells[0] for record in rows] if named else None
    size = len(rows)
    if lengths[0] == 1 and not has_diagonal:
        # As R prints a dist: the first item has no row, and is named by the header alone.
        if names is not None and header.cells[-len(rows) :][1:] != names[:-1]:
            raise InputError(f"{source}, line {rows[0].line}: a triangle needs a zero diagonal, or a header of names.")
        names = None if names is None else [header.cells[-len(rows)], *names]
        size += 1
    square = np.zeros((size, size))
    square[np.tril_indices(size, 0 if has_diagonal else -1)] = values
    index = None if names is None else text_index(names)
    return pd.DataFrame(square + square.T, index, index)
