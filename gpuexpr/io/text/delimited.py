"""Delimited text: a quick parser for regular files, and a careful one that names the line at fault."""

import io
import re
from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.io.text import numbers
from gpuexpr.io.text.grid import GUARD, Column, Grid
from gpuexpr.io.text.layout import Layout, Line, find_layout, find_separator, names_identifiers, records
from gpuexpr.io.text.source import ReadOptions

#: The lines from which a table's layout is judged. Of very long ones, fewer will do.
HEAD_LINES, _HEAD_BYTES, _FEWEST_HEAD_LINES = 120, 2**20, 12
_MOST_COMMENT_LINES = 100_000
_ROWS_AT_ONCE = 4096
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?")
_QUICK_MISSING = sorted({form for word in numbers.MISSING for form in (word, word.upper(), word.title())} | {"NaN"})


def head_lines(data: bytes, skip: int = 0) -> list[str]:
    """The first lines, however long the comments at the top are. Skipped lines come back blank."""
    lines, kept, size = [], 0, 0
    for number, line in enumerate(io.BytesIO(data)):
        lines.append("" if number < skip else line.decode().rstrip("\n"))
        if lines[-1].strip() and not line.startswith((b"#", b"!")):
            kept, size = kept + 1, size + len(line)
        is_enough = kept >= HEAD_LINES or (size > _HEAD_BYTES and kept >= _FEWEST_HEAD_LINES)
        if is_enough or len(lines) > skip + _MOST_COMMENT_LINES:
            break
    return lines


def all_lines(data: bytes) -> Iterable[str]:
    return (line.decode().rstrip("\n") for line in io.BytesIO(data))


def from_text(
    data: bytes, source: str, options: ReadOptions, notes: list[str], *, skip: int = 0, text: bool = False
) -> Grid:
    """The table below the first `skip` lines. With `text`, no column is converted early."""
    lines = head_lines(data, skip)
    separator = find_separator(lines)
    head = list(records(lines, separator, source))
    layout = find_layout(head, options.header, source, text=text)

    def body() -> Iterable[Line]:
        rows = islice(records(all_lines(data), separator, source), layout.first_line - 1, None)
        return body_rows(rows, layout, source, notes)

    def line_of(row: int) -> int:
        return next(islice(body(), row, None)).line

    sample = [record.cells for record in head if record.line >= layout.first_line and len(record.cells) == layout.width]
    quick = None if text else _read_quickly(data, separator, layout, sample, options.decimal)
    if quick is None:
        return assemble(source, layout, *to_columns(body()), separator, options.decimal, notes)
    columns, decimal = quick
    if decimal == ",":
        notes.append(numbers.COMMAS_NOTE)
    return assemble(source, layout, columns, line_of, separator, decimal, notes)


def body_rows(rows: Iterable[Line], layout: Layout, source: str, notes: list[str]) -> Iterable[Line]:
    """Rows of the table's width. A footnote may follow them; any other line is an error."""
    width = layout.width
    previous_line = layout.first_line - 1
    footnote = None
    for record in rows:
        filled = record.filled
        is_lone_cell = filled == 1 and width > 1
        if not filled or (record.is_comment and (len(record.cells) != width or is_lone_cell)):
            continue
        if footnote is None and is_lone_cell and record.line > previous_line + 1 and len(record.cells) == 1:
            footnote = record
            continue
        for row in filter(None, (footnote, record)):
            if len(row.cells) < width or any(row.cells[width:]):
                raise InputError(
                    f"{source}, line {row.line} has {counted(len(row.cells), 'field')}, but the table has {width}. "
                    "The file may be cut short, or a cell may hold an unquoted separator or line break."
                )
        previous_line = record.line
        yield Line(record.line, record.cells[:width])
    if footnote is not None:
        notes.append(f"Line {footnote.line} was taken for a footnote: {max(footnote.cells)[:60]!r}.")


def to_columns(rows: Iterable[Line]) -> tuple[list[Column], Callable[[int], int]]:
    """Columns of text, and a function that gives each row's line."""
    lines, batches = [], []
    iterator = iter(rows)
    while batch := list(islice(iterator, _ROWS_AT_ONCE)):
        lines += [record.line for record in batch]
        batches.append(
            [pa.array(cells, pa.string()) for cells in zip(*(record.cells for record in batch), strict=True)]
        )
    return [pa.concat_arrays(parts) for parts in zip(*batches, strict=True)], lines.__getitem__


def _read_quickly(
    data: bytes, separator: str, layout: Layout, sample: list[list[str]], decimal: str | None
) -> tuple[list[Column], str | None] | None:
    """A regular file, through Arrow's parser. None sends any other to the careful one."""
    from pyarrow import csv

    if not sample or layout.width == 1 or len(layout.names or sample[0]) != layout.width:
        return None
    cells = pa.array([cell for row in sample for cell in row[1:]], pa.string())
    mark = decimal or numbers.decimal_mark(cells, np.arange(len(cells)) % (layout.width - 1), separator)
    if mark is None:
        return None
    parsed = numbers.parse(cells, mark)
    bad, missing = (flags.reshape(len(sample), -1) for flags in (parsed.bad, parsed.missing))
    # A column of dots, such as BED's strands, stays text: as numbers it would pass for a blank one.
    numeric = np.append(False, ~bad.any(axis=0) & ~missing.all(axis=0))
    if layout.names:
        numeric &= [not names_identifiers(name) for name in layout.names]
    names = [str(j) for j in range(layout.width)]
    types = [pa.float64() if is_numeric else pa.string() for is_numeric in numeric]
    offset = sum(map(len, islice(io.BytesIO(data), layout.first_line - 1)))
    try:
        table = csv.read_csv(
            _owned_by_arrow(memoryview(data)[offset:]),
            csv.ReadOptions(column_names=names, block_size=max(2**22, 4096 * layout.width)),
            csv.ParseOptions(delimiter=separator),
            csv.ConvertOptions(
                column_types=dict(zip(names, types, strict=True)),
                null_values=_QUICK_MISSING,
                decimal_point=mark,
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = [
        column.to_numpy() if is_numeric else pc.utf8_trim_whitespace(column.combine_chunks())
        for column, is_numeric in zip(table.columns, numeric, strict=True)
    ]
    # Blank rows, comments and stray quotes are for the careful parser, which also counts lines exactly.
    irregular = pc.any(pc.match_substring_regex(columns[0], r'^$|^[#!%"]')).as_py()
    if irregular or (data.find(b'"', offset) >= 0 and not _quotes_are_plain(data[offset:], separator)):
        return None
    return columns, mark


def _owned_by_arrow(text: memoryview) -> pa.Buffer:
    """A copy: Arrow's threads free their input late, and abort the process if they need Python as it exits."""
    buffer = pa.allocate_buffer(len(text), memory_pool=pa.system_memory_pool())
    memoryview(buffer).cast("B")[:] = text
    return buffer


def _quotes_are_plain(body: bytes, separator: str) -> bool:
    """Whether every quote opens or closes a whole cell on one line."""
    characters = np.frombuffer(b"\n" + body + b"\n", np.uint8)
    quotes = np.flatnonzero(characters == ord('"'))
    edges = (ord(separator), ord("\n"))
    if len(quotes) % 2:
        return False
    line = np.searchsorted(np.flatnonzero(characters == ord("\n")), quotes)
    whole = np.isin(characters[quotes[::2] - 1], edges) & np.isin(characters[quotes[1::2] + 1], edges)
    return bool((whole & (line[::2] == line[1::2])).all())


def assemble(
    source: str,
    layout: Layout,
    columns: list[Column],
    line_of: Callable[[int], int],
    separator: str,
    decimal: str | None,
    notes: list[str],
) -> Grid:
    """The grid, without a last row of totals or columns that are blank and unnamed."""
    if not columns:
        raise InputError(f"{source} has a header but no rows of data.")
    if isinstance(columns[0], pa.Array) and _TOTAL.fullmatch(label := columns[0][-1].as_py()) and len(columns[0]) > 1:
        notes.append(f"The last row, {label!r}, was taken for a summary of the others and left out.")
        columns = [column[:-1] for column in columns]
    if titles := [record.line for record in layout.skipped if not record.is_comment]:
        notes.append(f"Line {name_some(titles)} above the table was taken for a title.")
    names = layout.names or [""] * layout.width
    if len(names) < layout.width:
        raise InputError(
            f"{source}, line {layout.first_line - 1} names {counted(len(names), 'column')}, "
            f"but the rows have {layout.width}."
        )
    kept = [j for j, column in enumerate(columns) if names[j] or not _is_blank(column)]
    names = [re.sub(GUARD, r"\1", names[j]) for j in kept]
    names_rows = layout.names is not None and not names[0]
    return Grid(
        source=source,
        names=names,
        columns=[columns[j] for j in kept],
        has_header=layout.names is not None,
        names_rows=names_rows,
        line_of=line_of,
        separator=separator,
        decimal=decimal,
        notes=notes,
    )


def _is_blank(column: Column) -> bool:
    return bool(np.isnan(column).all() if isinstance(column, np.ndarray) else pc.all(pc.equal(column, "")).as_py())
