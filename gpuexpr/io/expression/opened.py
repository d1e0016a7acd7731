"""A file while it is recognised and read. Each view of it is made once, and only when it is asked for."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

from gpuexpr.errors import InputError
from gpuexpr.io.text.delimited import all_lines, from_text
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.layout import SPACES, Line, records
from gpuexpr.io.text.source import ReadOptions, file_kind, first_bytes, read_start, read_text
from gpuexpr.io.text.tables import from_records, has_sections, one_section, read_grid, workbook_records

#: How far down a format's header is looked for.
_TOP_LINES = 40


def key_of(name: str) -> str:
    """A column's name without the case and punctuation that R and spreadsheets change."""
    return re.sub(r"[\W_]+", "", name).lower()


@dataclass
class Opened:
    """A workbook's sheet is offered as text too, so that every text format may come through a spreadsheet."""

    path: Path
    options: ReadOptions
    notes: list[str] = field(default_factory=list)

    @cached_property
    def kind(self) -> str:
        return file_kind(self.path)

    @cached_property
    def _sheet(self) -> list[Line]:
        return workbook_records(self.path, self.options, self.notes)

    @cached_property
    def data(self) -> bytes:
        """All the text; none for a binary format."""
        if self.kind == "text":
            return one_section(read_text(self.path, self.options, self.notes), str(self.path), self.options, self.notes)
        if self.kind != "workbook" or not self._sheet:
            return b""
        lines = ["\t".join(re.sub(r"[\t\r\n]", " ", cell) for cell in row.cells) for row in self._sheet]
        blank_lines_above = "\n" * (self._sheet[0].line - 1)
        return (blank_lines_above + "\n".join(lines)).encode()

    @cached_property
    def start(self) -> bytes:
        """The beginning of `data`, without reading the rest."""
        if self.kind != "text":
            return self.data
        start = read_start(self.path, self.options)
        return self.data if has_sections(start) else start

    @cached_property
    def top(self) -> list[list[str]]:
        """The cells of the first lines. Each line is split on its own, since titles and tables differ."""
        if self.kind == "parquet":
            return [self.grid.names]
        return [split_alone(line)[0] for line in islice(all_lines(self.start), _TOP_LINES)]

    @cached_property
    def _top_keys(self) -> list[set[str]]:
        return [{key_of(cell) for cell in cells if not cell[:1].isdigit()} for cells in self.top]

    @cached_property
    def grid(self) -> Grid:
        if self.kind == "workbook":
            return from_records(self._sheet, str(self.path), self.options, self.notes, labelled=True)
        if self.kind == "text":
            return from_text(self.data, str(self.path), self.options, self.notes, labelled=True)
        return read_grid(self.path, self.options)

    def has_line(self, pattern: bytes) -> bool:
        """Whether one of the first lines starts so, in any case, quoted or not."""
        top = b"\n".join(self.start.split(b"\n", _TOP_LINES)[:_TOP_LINES])
        return re.search(rb'(?im)^[ \t]*"?(?:' + pattern + b")", top) is not None

    def has_columns(self, *keys: str) -> bool:
        """Whether one of the first lines has all these cells, each spelled as `key_of` gives it."""
        return any(line.issuperset(keys) for line in self._top_keys)

    def table_under(self, *keys: str) -> Grid:
        """The table whose header has these columns, whatever stands above it."""
        if self.kind == "parquet":
            return self.grid
        above = next(i for i, line in enumerate(self._top_keys) if line.issuperset(keys))
        options = replace(self.options, header=None if self.top[above][0].startswith("#") else True)
        return from_text(self.data, str(self.path), options, self.notes, skip=above)


@dataclass(frozen=True)
class Magic:
    """Recognises a binary format by its first bytes. It is tried before the tests of text, which would refuse it."""

    start: bytes

    def __call__(self, file: Opened) -> bool:
        return file.kind != "folder" and first_bytes(file.path, len(self.start)) == self.start


def split_alone(line: str) -> tuple[list[str], str]:
    """The cells of a line, and the separator that it seems to have."""
    separator = "\t" if "\t" in line else max(";,", key=line.count)
    separator = separator if separator in line else SPACES
    return next(records([line[:100_000]], separator)).cells, separator


def find_column(grid: Grid, *keys: str) -> int | None:
    """The column with the first of these keys that occurs."""
    present = [key_of(name) for name in grid.names]
    return next((present.index(key) for key in keys if key in present), None)


def column_of(grid: Grid, *keys: str) -> int:
    """`find_column`, for a column that the format has exactly once."""
    column = find_column(grid, *keys)
    if column is None:
        raise InputError(f"{grid.source} has no column {keys[0]!r}, which its format needs; it may be damaged.")
    copy = re.compile(re.escape(grid.names[column]) + r"([._](\d+|[xy]))?")
    if sum(copy.fullmatch(name) is not None for name in grid.names) > 1:
        raise InputError(
            f"{grid.source} has several columns {grid.names[column]!r}, as when files are pasted side by side. "
            "Give the files themselves, or keep one column for each sample."
        )
    return column
