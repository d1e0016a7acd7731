"""One way in for every table: delimited text, a workbook's sheet or Parquet."""

import datetime
import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from gpuexpr.errors import InputError, name_some
from gpuexpr.io.text.delimited import HEAD_LINES, assemble, body_rows, from_text, to_columns
from gpuexpr.io.text.grid import Column, Grid
from gpuexpr.io.text.headers import with_further_rows
from gpuexpr.io.text.layout import Line, find_layout
from gpuexpr.io.text.numbers import looks_numeric
from gpuexpr.io.text.source import ReadOptions, file_kind, read_text, size_limit, too_large
from gpuexpr.table.aliases import Frame
from gpuexpr.table.labels import has_names

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

_SECTION = re.compile(rb'(?m)^"?\[([A-Za-z][\w ]{2,60})\]"?[\t,; ]*$')
_FIRST_SECTION_BYTES = 2**14


def read_grid(path: Path, options: ReadOptions, *, text: bool = False) -> Grid:
    """Delimited text, a workbook's sheet or Parquet. With `text`, no column is converted early."""
    kind = file_kind(path)
    notes: list[str] = []
    if kind == "workbook":
        return from_records(workbook_records(path, options, notes, text=text), str(path), options, notes, text=text)
    if kind == "parquet":
        return _from_parquet(path)
    return from_text(read_text(path, options, notes), str(path), options, notes, text=text)


@contextmanager
def _workbook(path: Path) -> Iterator["CalamineWorkbook"]:
    import python_calamine

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > size_limit() // 2:
                    raise too_large(path)
        with path.open("rb") as file:
            yield python_calamine.CalamineWorkbook.from_filelike(file)
    except (python_calamine.CalamineError, zipfile.BadZipFile, NotImplementedError, UnicodeError, OSError) as error:
        raise InputError(f"{path} is not a readable workbook ({error}). If it is a zip archive, unpack it.") from None


def workbook_records(path: Path, options: ReadOptions, notes: list[str], *, text: bool = False) -> list[Line]:
    """The sheet that is asked for, or the one with most numbers; with `text`, the largest."""
    with _workbook(path) as book:
        if options.sheet is not None and options.sheet not in book.sheet_names:
            raise InputError(f"{path} has no sheet {options.sheet!r}; it has {name_some(book.sheet_names, 20)}.")
        sheets = [book.get_sheet_by_name(name) for name in ([options.sheet] if options.sheet else book.sheet_names)]
    if not sheets:
        raise InputError(f"{path} is a workbook with no sheet; it may be damaged.")
    sheet = sheets[0]
    if len(sheets) > 1:
        sizes = {one.name: one.height * one.width * (1 if text else _share_of_numbers(one)) for one in sheets}
        sheet = sheets[list(sizes).index(_main_part(sizes, "Sheet", notes))]
    first = sheet.start[0] + 1 if sheet.start else 1
    return [Line(line, [_cell_text(cell) for cell in row]) for line, row in enumerate(sheet.to_python(), first)]


def _share_of_numbers(sheet: "CalamineSheet") -> float:
    """In the first rows. It is never quite 0, so that size decides among sheets of text."""
    cells = [_cell_text(cell) for row in sheet.to_python(nrows=HEAD_LINES) for cell in row[:HEAD_LINES]]
    return 0.01 + sum(map(looks_numeric, cells)) / (1 + len(cells))


def _main_part(sizes: Mapping[str, float], noun: str, notes: list[str]) -> str:
    """A qPCR instrument's results are outweighed by the curves that they come from."""
    is_of_a_run = "Results" in sizes and not {"Sample Setup", "Amplification Data"}.isdisjoint(sizes)
    name = "Results" if is_of_a_run else max(sizes, key=sizes.__getitem__)
    why = "among" if is_of_a_run else "the largest of"
    notes.append(f"{noun} {name!r}, {why} {name_some(sizes)}, was read; see --sheet.")
    return name


def one_section(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> bytes:
    """Text in sections, each under a ``[Title]``, is read like a workbook's sheets. Lines keep their numbers."""
    if not has_sections(data):
        return data
    titles = list(_SECTION.finditer(data))
    ends = [*(title.start() for title in titles[1:]), len(data)]
    spans = {title[1].decode(): (title.end(), end) for title, end in zip(titles, ends, strict=True)}
    if len(spans) == 1:
        return data
    if options.sheet is not None and options.sheet not in spans:
        raise InputError(f"{source} has no section {options.sheet!r}; it has {name_some(spans, 20)}.")
    sizes = {name: end - start for name, (start, end) in spans.items()}
    start, end = spans[options.sheet or _main_part(sizes, "Section", notes)]
    return b"\n" * data.count(b"\n", 0, start) + data[start:end]


def has_sections(start: bytes) -> bool:
    """A title must come first, or after a blank line: a row of missing values may be named in brackets too."""
    first = _SECTION.search(start, 0, _FIRST_SECTION_BYTES)
    return first is not None and not start[: first.start()].removesuffix(b"\n").rpartition(b"\n")[2].strip(b"\t,; ")


def sheet_names(path: Path) -> list[str]:
    with _workbook(path) as book:
        return list(book.sheet_names)


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
    return cell.isoformat()[:10] if isinstance(cell, datetime.date) else str(cell).strip()


def from_records(
    rows: list[Line], source: str, options: ReadOptions, notes: list[str], *, text: bool = False, labelled: bool = False
) -> Grid:
    layout = find_layout(rows[:HEAD_LINES], options.header, source, text=text)
    if labelled:
        layout = with_further_rows(layout, rows[:HEAD_LINES])
    body = body_rows((row for row in rows if row.line >= layout.first_line), layout, source, notes)
    return assemble(source, layout, *to_columns(body), "\t", options.decimal, notes)


def _from_parquet(path: Path) -> Grid:
    from pyarrow import parquet

    try:
        facts = parquet.read_metadata(path)
        if 8 * facts.num_rows * facts.num_columns > size_limit():
            raise too_large(path)
        table = parquet.read_table(path)
        table.validate(full=True)
        # pandas stores its index after the columns.
        stored_index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    except (pa.ArrowException, OSError, UnicodeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is not a readable Parquet file: {error}") from None
    if table.num_rows == 0:
        raise InputError(f"{path} has a header but no rows of data.")
    index = [name for name in stored_index if isinstance(name, str)]
    order = sorted(range(table.num_columns), key=lambda j: table.column_names[j] not in index)
    names = [re.sub(r"^__index_level_\d+__$", "", table.column_names[j]) for j in order]
    try:
        columns = [_arrow_column(table.column(j), as_text=i == 0) for i, j in enumerate(order)]
    except pa.ArrowException as error:
        raise InputError(f"{path} has a column that is neither numbers nor text: {error}") from None
    return _typed_grid(str(path), names, columns, names_rows=bool(index))


def grid_of_frame(frame: Frame, source: str) -> Grid:
    """A DataFrame as a file would give it. An index of names becomes the first column."""
    named = [frame.index.to_flat_index()] if has_names(frame.index) else []
    names = [str(name) for name in frame.columns]
    if named:
        names.insert(0, str(frame.index.name or ""))
    if not len(frame) or not names:
        raise InputError(f"{source} is empty.")
    cells = [*named, *(frame.iloc[:, j] for j in range(frame.shape[1]))]
    plain = [column if column.dtype.kind in "fiu" else column.astype("string") for column in cells]
    arrays = [pa.chunked_array([pa.array(column.to_numpy(), from_pandas=True)]) for column in plain]
    columns = [_arrow_column(array, as_text=j < len(named)) for j, array in enumerate(arrays)]
    return _typed_grid(source, names, columns, names_rows=bool(named))


def _typed_grid(source: str, names: list[str], columns: list[Column], *, names_rows: bool) -> Grid:
    """For a table that never was text: rows stand for lines, and no mark is ambiguous."""
    return Grid(
        source,
        names,
        columns,
        has_header=True,
        names_rows=names_rows,
        line_of=lambda row: row + 1,
        separator="\t",
        decimal=".",
    )


def _arrow_column(column: pa.ChunkedArray, *, as_text: bool) -> Column:
    if pa.types.is_floating(column.type) or (pa.types.is_integer(column.type) and not as_text):
        return column.cast(pa.float64(), safe=False).to_numpy()
    return column.cast(pa.string()).fill_null("").combine_chunks()
