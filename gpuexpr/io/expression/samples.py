"""Sample sheets and CLS files."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from gpuexpr.errors import InputError
from gpuexpr.io.text.delimited import from_text
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.layout import names_identifiers
from gpuexpr.io.text.numbers import are_exact_integers, shown
from gpuexpr.io.text.source import ReadOptions, file_kind, read_text
from gpuexpr.io.text.tables import read_grid
from gpuexpr.table.aliases import Frame
from gpuexpr.table.matching import SampleSheet, is_titled_sample

#: Fewer than in a column of numbers: a level may well be called None or '-'.
_NO_LEVEL = ("", "NA", "N/A", "#N/A", "NaN", "nan")
CLS_START = re.compile(rb"\s*\d+[ \t]+\d+[ \t]+1\s*\n\s*#")


def read_sheet(path: Path, options: ReadOptions) -> SampleSheet:
    notes: list[str] = []
    if file_kind(path) != "text":
        return _from_grid(read_grid(path, options, text=True))
    data = read_text(path, options, notes)
    if CLS_START.match(data):
        classes = pd.DataFrame({"class": _classes(data.decode(), str(path))}, dtype=object)
        return SampleSheet(str(path), classes, classes, None, notes, in_order=True)
    return _from_grid(from_text(data, str(path), options, notes, text=True))


def _classes(text: str, source: str) -> list[str]:
    """A CLS file: sizes, the names of the classes, then a code or a name per sample."""
    sizes, names, *rest = (line.replace("#", " ").split() for line in text.strip().splitlines() if line.strip())
    labels = [label for line in rest for label in line]
    levels = list(dict.fromkeys(labels))
    if (len(labels), len(names)) != (int(sizes[0]), int(sizes[1])) or len(levels) > len(names):
        raise InputError(
            f"{source}, line 1 declares {sizes[0]} samples in {sizes[1]} classes, but the file has "
            f"{len(labels)} labels of {len(levels)} kinds, and {len(names)} class names."
        )
    if set(levels) <= set(names):
        return labels
    numbered = set(levels) <= {str(code) for code in range(len(names))}
    return [names[int(label) if numbered else levels.index(label)] for label in labels]


def _has_row_numbers(grid: Grid) -> bool:
    """R and pandas write an unnamed first column even for rows that have only their numbers, sorted or filtered."""
    cells = grid.text(0).tolist()
    if not (grid.names_rows and len(grid.names) > 1 and all(cell.isdigit() for cell in cells)):
        return False
    counts_rows = any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))
    return counts_rows or any(map(is_titled_sample, grid.names[1:]))


def _from_grid(grid: Grid) -> SampleSheet:
    numbered = _has_row_numbers(grid)
    corner = "row" if numbered or "sample" in grid.names else "sample"
    names = [name or (corner if j == 0 else f"column{j + 1}") for j, name in enumerate(grid.names)]
    if len(set(names)) < len(names):
        raise InputError(
            f"{grid.source} has two columns named {shown(Counter(names).most_common(1)[0][0])}; rename one."
        )
    text = pd.DataFrame({name: grid.text(j) for j, name in enumerate(names)}, dtype=object)
    typed = _typed(grid, text)
    name_column = _name_column(grid, text, typed, numbered)
    return SampleSheet(grid.source, text, typed, name_column, grid.notes, row_numbers=names[0] if numbered else None)


def _typed(grid: Grid, text: Frame) -> Frame:
    """The sheet with its missing values marked, and its columns of numbers converted."""
    typed = text.mask(text.isin(_NO_LEVEL))
    for j, name in enumerate(text.columns):
        parsed = grid.guess(j)
        has_level_none = text[name][parsed.missing].str.lower().eq("none").any()
        has_leading_zeros = text[name].str.fullmatch(r"0\d+").any()
        if not (parsed.bad.any() or has_level_none or has_leading_zeros):
            values = grid.parse([j])[j].values
            typed[name] = values.astype(np.int64) if are_exact_integers(values).all() else values
        elif parsed.bad.any() and parsed.resembles.mean() > 0.8 and j > 0:
            row = int(np.argmax(parsed.bad))
            grid.notes.append(f"{grid.quote(row, j)} is not a number, so the column is a factor.")
    return typed


def _name_column(grid: Grid, text: Frame, typed: Frame, numbered: bool) -> str | None:
    """The column that names the samples. With `numbered`, the first one only counts the rows."""
    names: list[str] = list(text.columns)
    own = names[1:] if numbered else names
    first = own[0]
    is_distinct_text = len(own) > 1 and typed[first].dtype == object and 4 * text[first].nunique() > 3 * len(text)
    if (grid.names_rows and not numbered) or is_distinct_text:
        return first
    identifiers = [name for name in names if names_identifiers(name) and 2 * text[name].nunique() > len(text)]
    # With a row per lane, the samples' names repeat.
    titled = [name for name in own if is_titled_sample(name) and text[name].nunique() > 2]
    return next(iter(identifiers + titled), None)
