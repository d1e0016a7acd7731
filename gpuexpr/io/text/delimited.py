"""Delimited text: a quick parser for regular files, and a careful one that names the line at fault."""

import io
import re
from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.io.text import numbers
from gpuexpr.io.text.grid import GUARD, Column, Grid
from gpuexpr.io.text.headers import with_further_rows
from gpuexpr.io.text.layout import Layout, Line, find_layout, find_separator, names_identifiers, records
from gpuexpr.io.text.source import ReadOptions

#: The lines from which a table's layout is judged. Of very long ones, fewer will do.
HEAD_LINES, _HEAD_BYTES, _FEWEST_HEAD_LINES = 120, 2**20, 12
_MOST_COMMENT_LINES = 100_000
#: Room for the probes of the largest methylation arrays.
MOST_COLUMNS = 1_000_000
#: Arrow's parser takes 20 kB for each column, which outweighs the text of a table that is wider and shorter than this.
_WIDE, _SHORT = 2000, 500
#: In a table of up to so many columns, a row that ends early has lost something that matters.
_NARROW_EXPORT = 6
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
    data: bytes,
    source: str,
    options: ReadOptions,
    notes: list[str],
    *,
    skip: int = 0,
    text: bool = False,
    labelled: bool = False,
) -> Grid:
    """The table below the first `skip` lines. With `text`, no column is converted early.

    With `labelled`, the header may have several rows.
    """
    lines = head_lines(data, skip)
    _refuse_too_wide(lines, source)
    separator = find_separator(lines)
    head = list(records(lines, separator, source))
    layout = find_layout(head, options.header, source, text=text)
    if labelled:
        layout = with_further_rows(layout, head)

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


def from_export(data: bytes, source: str, header: Line, separator: str, options: ReadOptions, notes: list[str]) -> Grid:
    """The table under a known header, as text. Instruments put summaries below it, and drop a row's last blanks."""
    rows = islice(records(all_lines(data), separator, source), header.line, header.line + _FEWEST_HEAD_LINES)
    has_row_names = all(len(row.cells) == len(header.cells) + 1 and row.cells[-1] for row in rows if row.filled)
    names = [""] * has_row_names + header.cells
    layout, decimal = Layout(names, len(names), header.line + 1, []), options.decimal
    if (end := _end_of_table(data, header, separator)) < len(data):
        last_line = data.count(b"\n", 0, end)
        notes.append(f"What follows the table, below line {last_line:,}, was passed over.")
        data = data[:end]
    open_line = data.count(b"\n") + 1

    def padded() -> Iterable[Line]:
        widths = set()
        for line, cells in islice(records(all_lines(data), separator, source), header.line, None):
            # A last line may be cut short, unless others end where it does.
            is_whole = (line < open_line or len(cells) in widths) and 2 * len(cells) > layout.width > _NARROW_EXPORT
            widths.add(len(cells))
            yield Line(line, cells + [""] * (layout.width - len(cells)) * is_whole)

    def body() -> Iterable[Line]:
        return body_rows(padded(), layout, source, notes)

    columns = _parse(data, separator, layout, np.zeros(layout.width, bool), ".")
    if columns is None or not len(columns[0]):
        return assemble(source, layout, *to_columns(body()), separator, decimal, notes)
    return assemble(
        source, layout, columns, lambda row: next(islice(body(), row, None)).line, separator, decimal, notes
    )


def _end_of_table(data: bytes, header: Line, separator: str) -> int:
    """Where the first blank line is that no row of the table follows."""
    for gap in re.compile(rb"\n(?:[ \t,;]*+\n)++([^\n]++)").finditer(data, _offset(data, header.line + 1)):
        row = next(records([gap[1].decode()], separator))
        if row.filled < min(3, header.filled - 1) or 2 * row.filled < header.filled > len(row.cells):
            return gap.start() + 1
    return len(data)


def _refuse_too_wide(lines: list[str], source: str) -> None:
    for number, line in enumerate(lines, 1):
        if len(line) > MOST_COLUMNS and (n_fields := 1 + max(map(line.count, "\t;, "))) > MOST_COLUMNS + 1:
            raise InputError(
                f"{source}, line {number} has {n_fields:,} fields, and the limit is {MOST_COLUMNS:,} columns. "
                "If it has not lost its line ends, transpose it, or save it as .npy, Zarr or .h5ad."
            )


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
    columns = _parse(data, separator, layout, numeric, mark)
    return None if columns is None else (columns, mark)


def _offset(data: bytes, line: int) -> int:
    return sum(map(len, islice(io.BytesIO(data), line - 1)))


def _parse(data: bytes, separator: str, layout: Layout, numeric: Host, mark: str) -> list[Column] | None:
    """None for blank rows, comments and stray quotes. They are for the careful parser, which counts lines exactly."""
    offset = _offset(data, layout.first_line)
    if data.find(b'"', offset) >= 0 and not _quotes_are_plain(data[offset:], separator):
        return None
    is_wide = layout.width > _WIDE and data.count(b"\n", offset) < _SHORT
    try:
        columns = (_by_rows if is_wide else _by_columns)(memoryview(data)[offset:], separator, numeric, mark)
    except pa.ArrowInvalid:
        return None
    if columns is None:
        return None
    return None if pc.any(pc.match_substring_regex(columns[0], r'^$|^[#!%"]')).as_py() else columns


def _by_columns(body: memoryview, separator: str, numeric: Host, mark: str) -> list[Column] | None:
    from pyarrow import csv

    types = {str(j): pa.float64() if is_numeric else pa.string() for j, is_numeric in enumerate(numeric)}
    table = csv.read_csv(
        _owned_by_arrow(body),
        csv.ReadOptions(column_names=list(types), block_size=max(2**22, 4096 * len(types))),
        csv.ParseOptions(delimiter=separator),
        csv.ConvertOptions(column_types=types, null_values=_QUICK_MISSING, decimal_point=mark),
    )
    return [
        column.to_numpy() if is_numeric else pc.utf8_trim_whitespace(column.combine_chunks())
        for column, is_numeric in zip(table.columns, numeric, strict=True)
    ]


def _by_rows(body: memoryview, separator: str, numeric: Host, mark: str) -> list[Column] | None:
    values, words = [], []
    for row in records(all_lines(bytes(body)), separator):
        if not row.filled:
            continue
        if len(row.cells) != len(numeric):
            return None
        cells = pa.array(row.cells, pa.string())
        parsed = numbers.parse(cells.filter(numeric), mark)
        if parsed.bad.any():
            return None
        values.append(parsed.values)
        words.append(cells.filter(~numeric).to_pylist())
    of_numbers, of_words = iter(np.column_stack(values)), zip(*words, strict=True)
    return [next(of_numbers) if is_numeric else pa.array(next(of_words), pa.string()) for is_numeric in numeric]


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
    labels = {title: [cells[j] for j in kept] for title, cells in layout.labels.items()}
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
        labels=labels,
    )


def _is_blank(column: Column) -> bool:
    return bool(np.isnan(column).all() if isinstance(column, np.ndarray) else pc.all(pc.equal(column, "")).as_py())
