"""Sample sheets, and how their rows are matched to the samples of a matrix."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from os.path import commonprefix
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpuexpr.backend.result import Frame
from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.io.delimited import from_text
from gpuexpr.io.grid import Grid
from gpuexpr.io.layout import names_identifiers
from gpuexpr.io.source import ReadOptions, file_kind, read_text
from gpuexpr.io.tables import read_grid

#: Fewer than in a column of numbers: a level may well be called None or '-'.
_NO_LEVEL = ("", "NA", "N/A", "#N/A", "NaN", "nan")
CLS_START = re.compile(rb"\s*\d+[ \t]+\d+[ \t]+1\s*\n\s*#")
_EXTENSIONS = r"(aligned\.sortedbycoord\.out|[._]sorted)?\.(bam|sam|cel|txt|tsv|csv|gpr|fastq|fq)(\.gz)?$"


@dataclass
class Sheet:
    """A sample sheet as text and as typed columns. `name_column` is the one that seems to name samples."""

    source: str
    text: Frame
    typed: Frame
    name_column: str | None
    notes: list[str]


def read_sheet(path: Path, options: ReadOptions) -> Sheet:
    notes: list[str] = []
    if file_kind(path) != "text":
        return _from_grid(read_grid(path, options, text=True))
    data = read_text(path, options, notes)
    if CLS_START.match(data):
        classes = pd.DataFrame({"class": _classes(data.decode(), str(path))}, dtype=object)
        return Sheet(str(path), classes, classes, None, notes)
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


def _from_grid(grid: Grid) -> Sheet:
    names = [name or ("sample" if j == 0 else f"column{j + 1}") for j, name in enumerate(grid.names)]
    if len(set(names)) < len(names):
        raise InputError(f"{grid.source} has two columns named {max(names, key=names.count)!r}; rename one.")
    text = pd.DataFrame({name: grid.text(j) for j, name in enumerate(names)}, dtype=object)
    typed = text.mask(text.isin(_NO_LEVEL))
    for j, name in enumerate(names):
        parsed = grid.parse([j], guess=True)[j]
        worded = text[name][parsed.missing].str.lower().eq("none").any() or text[name].str.fullmatch(r"0\d+").any()
        if not parsed.bad.any() and not worded:
            values = grid.parse([j])[j].values
            typed[name] = (
                values.astype(np.int64) if np.all(np.abs(values) < 2**53) and not (values % 1).any() else values
            )
        elif parsed.bad.any() and parsed.resembles.mean() > 0.8 and j > 0:
            row = int(np.argmax(parsed.bad))
            grid.notes.append(f"{grid.place(row, j)}: {text[name][row]!r} is not a number, so the column is a factor.")
    distinct = len(names) > 1 and typed[names[0]].dtype == object and 4 * text[names[0]].nunique() > 3 * len(text)
    candidates = [name for name in names if names_identifiers(name) and 2 * text[name].nunique() > len(text)]
    named = names[0] if grid.names_rows or distinct else next(iter(candidates), None)
    return Sheet(grid.source, text, typed, named, grid.notes)


def _tidied(name: str) -> str:
    """Without folders, extensions, case, and the punctuation and leading X that R changes."""
    name = re.sub(_EXTENSIONS, "", re.split(r"[/\\]", name.lower())[-1])
    return re.sub(r"^x(?=\d)", "", re.sub(r"[^\w+]", ".", name))


def _without_prefix(names: list[str]) -> list[str]:
    prefix = commonprefix(names).rstrip("0123456789")
    return [name[len(prefix) :] for name in names]


def _spellings(samples: list[str], listed: list[str]) -> Iterator[tuple[str, list[str], list[str]]]:
    """Ways to compare two lists of names. A prefix goes from one side only, or A1 would match B1."""
    yield "", samples, listed
    yield "folders, extensions, case and punctuation", [*map(_tidied, samples)], [*map(_tidied, listed)]
    yield "a prefix", _without_prefix(samples), listed
    yield "a prefix", samples, _without_prefix(listed)


@dataclass
class Match:
    """`rows` gives each sample's row of the sheet, or -1."""

    column: str
    rows: Host
    ignoring: str

    @property
    def share(self) -> float:
        return float(np.mean(self.rows >= 0))


def match_names(sheet: Sheet, names: Any) -> Match | None:
    """The column of the sheet that names the most of these samples."""
    if names is None:
        return None
    best = None
    for column in sorted(sheet.text, key=lambda name: name != sheet.name_column):
        for ignoring, samples, listed in _spellings(list(names), sheet.text[column].tolist()):
            # A column of numbers that is not the names, such as a replicate, must not match loosely.
            numeric = column != sheet.name_column and sheet.typed[column].dtype != object
            merged = len(set(samples)) < len(set(names)) or len(set(listed)) < sheet.text[column].nunique()
            if ignoring and (numeric or merged):
                continue
            lookup = {name: row for row, name in enumerate(listed)}
            match = Match(column, np.array([lookup.get(name, -1) for name in samples]), ignoring)
            if match.share > (0 if best is None else best.share) and (not ignoring or match.share == 1):
                best = match
            if best is not None and best.share == 1:
                return best
    return best if best is not None and (best.column == sheet.name_column or best.share >= 0.5) else None


def join(sheet: Sheet, names: Any, count: int, notes: list[str]) -> Frame:
    """The sheet's columns in the samples' order: by name, or by position if either side has no names."""
    notes += sheet.notes
    match = match_names(sheet, names)
    if match is None and names is not None and sheet.name_column is not None:
        raise InputError(
            f"No sample in {sheet.source} is in the data. The sheet has {name_some(sheet.text[sheet.name_column])}; "
            f"the data has {name_some(names)}. Make the names agree, or remove the column "
            f"{sheet.name_column!r} to match by position."
        )
    if match is None:
        if len(sheet.text) != count:
            raise InputError(
                f"{sheet.source} can only be matched by position, but has {len(sheet.text)} rows for {count} samples."
            )
        notes.append(f"{Path(sheet.source).name} was matched to the samples by position, for lack of names to match.")
        return sheet.typed.reset_index(drop=True)
    listed = sheet.text[match.column]
    for side, repeated in ((sheet.source, listed[listed.duplicated()]), ("The data", names[names.duplicated()])):
        if len(repeated):
            raise InputError(f"{side} names {name_some(repeated.unique())} more than once; rename or remove one.")
    unused = listed[~np.isin(np.arange(len(listed)), match.rows)]
    if match.share < 1:
        also = f" It lists {name_some(unused)}, which the data lacks." if len(unused) else ""
        raise InputError(f"{sheet.source} has no row for sample {name_some(names[match.rows < 0])}.{also}")
    if match.ignoring:
        notes.append(f"Sample names were matched ignoring {match.ignoring}: {listed[match.rows[0]]!r} is {names[0]!r}.")
    if len(unused):
        notes.append(f"{Path(sheet.source).name} lists samples that the data lacks: {name_some(unused)}.")
    return sheet.typed.drop(columns=match.column).iloc[match.rows].reset_index(drop=True)
