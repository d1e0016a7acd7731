"""The Broad Institute's GCT, versions 1.2 and 1.3."""

import re
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from gpuexpr.errors import InputError, counted
from gpuexpr.io.expression.matrix import Matrix, from_grid
from gpuexpr.io.expression.opened import Opened
from gpuexpr.io.text.delimited import all_lines, from_text
from gpuexpr.io.text.layout import find_separator, records

#: What the Connectivity Map's tools write for a missing value.
_MISSING = -666
_MISSING_TEXT = ("-666", "-666.0")
_VERSION = rb'(?m)^[ \t]*"?#1\.[23]\b'


def is_gct(file: Opened) -> bool:
    """Below a title, the version must stand alone on its line, or it could be any comment."""
    return re.match(rb'\s*"?#1\.[23]\b', file.start[:1000]) is not None or file.has_line(rb'#1\.[23][\t ",;]*$')


def read_gct(file: Opened) -> Matrix:
    source, options, notes = str(file.path), file.options, file.notes
    version = re.search(_VERSION, file.data)
    above = version.start() if version else 0
    data = b"\n" * file.data.count(b"\n", 0, above) + file.data[above:]
    filled = ((i, line) for i, line in enumerate(all_lines(data), 1) if line.strip('\t,; "'))
    top = list(islice(filled, 3))
    n_rows, n_columns, n_row_facts, n_column_facts = _declared_sizes([line for _, line in top], source)
    _, (line_of_sizes, _), (_, header) = top
    separator = find_separator([header])
    annotation = list(islice(filled, min(n_column_facts, len(data))))
    described = [record.cells for record in records((line for _, line in annotation), separator) if record.filled]
    # The annotation rows are blanked, not removed, so that line numbers in messages stay true.
    last_line = (top + annotation)[-1][0]
    body = b"\n" * (last_line - 1) + header.encode() + b"\n" + b"".join(data.split(b"\n", last_line)[last_line:])
    grid = from_text(body, source, replace(options, header=True), notes)
    if (grid.n_rows, len(grid.columns)) != (n_rows, 1 + n_row_facts + n_columns):
        raise InputError(
            f"{source}, line {line_of_sizes} declares {n_rows:,} rows and {n_columns:,} samples, but the table has "
            f"{grid.n_rows:,} and {len(grid.columns) - 1 - n_row_facts:,}."
        )
    if any(len(cells) < len(grid.columns) for cells in described):
        raise InputError(f"{source} has a row of sample annotations that is shorter than its header.")
    facts = {cells[0]: cells[1 + n_row_facts : len(grid.columns)] for cells in described}
    matrix = from_grid(grid, options, descriptive=1 + n_row_facts)
    matrix = replace(matrix, column_facts=pd.DataFrame(facts, dtype=object) if facts else None, samples_in="columns")
    return _with_missing(matrix)


def _declared_sizes(top: list[str], source: str) -> list[int]:
    """The numbers of rows, of samples, and of the facts about each, from the first three lines."""
    sizes = [int(size) for size in re.findall(r"\d+", top[1])] if len(top) == 3 else []
    declares_facts = "1.3" in top[0]
    if len(sizes) != (4 if declares_facts else 2):
        raise InputError(f"{source} begins like a GCT file, but its second line does not give the table's size.")
    # Version 1.2 has one description of each row, and nothing on the samples.
    return sizes if declares_facts else [*sizes, 1, 0]


def _with_missing(matrix: Matrix) -> Matrix:
    missing = matrix.values == _MISSING
    # Old Affymetrix signals go far below zero, and there it is a value like its neighbours.
    if (np.abs(matrix.values - _MISSING) < 100).sum() > 2 * missing.sum():
        missing[:] = False
    if missing.any():
        matrix.notes.append(
            f"{_MISSING}, GCT's mark of a missing value, was taken as such in {counted(int(missing.sum()), 'cell')}."
        )
    rows, columns = (
        None if facts is None else facts.mask(facts.isin(_MISSING_TEXT), "")
        for facts in (matrix.row_facts, matrix.column_facts)
    )
    return replace(matrix, values=np.where(missing, np.nan, matrix.values), row_facts=rows, column_facts=columns)
