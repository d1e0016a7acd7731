"""Where the table is within a text file: its separator, its header and its first row."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from gpuexpr.errors import InputError
from gpuexpr.io.text.numbers import is_missing, looks_numeric

SPACES = " "
_COMMENT = re.compile(r"#|!|//|%|(track|browser)\s+(\w+=|position|hide|pack|dense|full)")
_IDENTIFIER = re.compile(
    r"(.*[ _.])?(ids?|identifiers?|names?|symbols?|accession)|id_ref|index|unnamed: 0|row\.?names?|entrez\w*|"
    r"(gene|probe|probe[ _]?set|feature|transcript|protein|sample|spot|cell|barcode|locus|peak|bin)s?[ _.]?(id|name)?"
    r"|(?-i:[A-Z]\w*[a-z]ID)",
    re.IGNORECASE,
)
_STRICT_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(\d+([.,]\d{3})*([.,]\d+)?|[.,]\d+)([eE][-+]?\d+)?")
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|(\S+)')
#: The most lines over which one row is followed.
_MOST_LINES = 30
#: Lines of titles and header.
_MOST_ABOVE_TRIANGLE = 3


class Line(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        return bool(self.cells) and _COMMENT.match(" ".join(self.cells[:2])) is not None


class Layout(NamedTuple):
    #: One name per column, or None when no row names them.
    names: list[str] | None
    width: int
    first_line: int
    skipped: list[Line]
    #: The cells of further header rows, by their titles.
    labels: Mapping[str, list[str]] = {}


def names_identifiers(name: str) -> bool:
    return _IDENTIFIER.fullmatch(name) is not None


def records(lines: Iterable[str], separator: str, source: str = "") -> Iterator[Line]:
    """Trimmed cells, line by line. A row whose quoted cell spans lines is followed by empty records."""
    for number, line in enumerate(_rows_on_one_line(lines, separator), 1):
        if separator == SPACES:
            cells = [quoted.replace('""', '"') or bare for quoted, bare in _SPACED_CELL.findall(line)]
        elif '"' not in line:
            cells = line.split(separator)
        else:
            cells = _split_quoted(line, separator, f"{source}, line {number}")
        yield Line(number, [cell.strip() for cell in cells])


def _rows_on_one_line(lines: Iterable[str], separator: str) -> Iterator[str]:
    """Line breaks within quotes become spaces. Blank lines stand for those joined, so that numbers stay true."""
    cell = rf'(?: *+"(?:[^"]|"")*+" *|[^"{separator}]*+)'
    if separator == SPACES:
        cell = r'(?:"(?:[^"]|"")*+"|[^" ]*+)'
    whole_row = re.compile(rf"{cell}(?:{separator}{cell})*+")
    remaining = iter(lines)
    ahead: deque[str] = deque()
    while (line := ahead.popleft() if ahead else next(remaining, None)) is not None:
        if line.count('"') % 2 == 0 or not whole_row.fullmatch(line + '"'):
            yield line
            continue
        ahead.extend(islice(remaining, _MOST_LINES - len(ahead)))
        taken = next((i for i, later in enumerate(ahead, 1) if later.count('"') % 2), 0)
        joined = " ".join([line, *islice(ahead, taken)])
        n_separators = re.sub(r'"[^"]*"', "", joined).count(separator)
        # Two rows that each have a stray quote are each as wide as their union.
        if not whole_row.fullmatch(joined) or all(
            row.count(separator) >= n_separators for row in (line, ahead[taken - 1])
        ):
            yield line
            continue
        yield joined
        for _ in range(taken):
            ahead.popleft()
            yield ""


def _split_quoted(line: str, separator: str, place: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, strict=True, skipinitialspace=True))
    except csv.Error as error:
        if "limit" in str(error):
            raise InputError(f"{place} has a cell of more than {csv.field_size_limit():,} characters.") from None
    # A stray quote is part of a name. Cells that are properly quoted still lose theirs.
    cells = re.findall(rf' *("(?:[^"]|"")*") *(?:{separator}|$)|([^{separator}]*)(?:{separator}|$)', line)
    cells = cells if line.endswith(separator) else cells[:-1]
    return [quoted[1:-1].replace('""', '"') or bare for quoted, bare in cells]


def _content(head: Iterable[Line]) -> list[Line]:
    kept = [record for record in head if record.filled]
    return [record for record in kept if not record.is_comment] or kept


def _usual_width(content: list[Line]) -> int:
    """The commonest width; in a tie the one that comes last, since titles come first."""
    wide = [len(record.cells) for record in content if len(record.cells) > 1]
    if 4 * len(wide) < len(content):
        return 1
    return Counter(reversed(wide)).most_common(1)[0][0] if wide else 1


def find_separator(lines: list[str]) -> str:
    """The separator that gives rows of one width and, among those that do, the most numbers in a row."""
    scores: dict[str, float] = {}
    for separator in ("\t", ";", ",", SPACES):
        content = _content(records(lines, separator))
        width = _usual_width(content)
        rows = [record.cells for record in content if len(record.cells) == width]
        if width == 1 or 2 * len(rows) < len(content) - 3:
            continue
        if separator == "\t" and 2 * len(rows) >= len(content):
            return separator
        last_rows = rows[-10:]
        numeric = sum(_is_number_or_gap(cell) for cells in last_rows for cell in cells[:200]) / len(last_rows)
        if separator == SPACES and any(_splits_better(mark, lines, content, width) for mark in scores):
            continue
        if not _is_one_column(content, separator, width, numeric):
            scores[separator] = (numeric + 1) * (len(rows) / len(content)) ** 2
    return max(scores, key=scores.__getitem__, default="\t")


def _splits_better(mark: str, lines: list[str], spaced: list[Line], width: int) -> bool:
    """Whether a comma or semicolon divides the rows and their header, as in ``1 liver,control``, and spaces do not."""
    content = _content(records(lines, mark))
    usual = _usual_width(content)
    divided = {record.line for record in content if len(record.cells) == usual}
    rows = [record for record in spaced if len(record.cells) == width]
    marked = [row for row in rows if any(mark in cell and not _is_number_or_gap(cell) for cell in row.cells[:200])]
    has_header = len(divided) == len(content) or bool(divided - {row.line for row in rows})
    return has_header and 2 * len(marked) > len(rows) and all(row.line in divided for row in marked)


def _is_number_or_gap(cell: str) -> bool:
    """Strictly: ``1.5,`` and ``5,1.25`` come of splitting at the wrong mark."""
    return _STRICT_NUMBER.fullmatch(cell) is not None or (bool(cell) and is_missing(cell))


def _is_one_column(content: list[Line], separator: str, width: int, numeric: float) -> bool:
    """A lone column whose decimal commas, or whose spaces within names, could pass for separators."""
    if separator == SPACES:
        is_ragged = len({len(record.cells) for record in content}) > 1
        return numeric == 0 and is_ragged and not _has_row_names(content, width)
    are_split_numbers = all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(record.cells)) for record in content[1:])
    return separator == "," and width == 2 and len(content[0].cells) == 1 and are_split_numbers


def _has_row_names(content: list[Line], width: int) -> bool:
    """As R's ``write.table`` lays a table out: distinct names start the rows, and the header has no cell for them."""
    header, *rows = (record.cells for record in content)
    if len(header) != width - 1 or any(len(cells) != width for cells in rows):
        return False
    return len({cells[0] for cells in rows}) == len(rows) and not (width == 2 and names_identifiers(header[0]))


def find_layout(head: list[Line], header: bool | None, source: str, *, text: bool = False) -> Layout:
    """Read the first records. With `text`, as for a sample sheet, a header is always expected."""
    content = _content(head)
    if not content:
        raise InputError(f"{source} has no rows.")
    width = _usual_width(content)
    full = [record for record in content if len(record.cells) == width]
    numeric = numeric_columns(full, width)
    first = _first_of_table(content, width, numeric)
    before = [record for record in head if record.line < first.line and record.filled]
    if text and before and before[-1].line == first.line - 1:
        _refuse_short_rows(before[-1], first, full, source)
    named = _is_header(first, full, numeric, width, text) if header is None else header
    commented = header is not False and bool(before) and _is_commented_header(before[-1], width)
    if commented and (not named or _is_quoted_header(_uncommented(before[-1].cells))):
        first, named = before.pop(), True
        first = first._replace(cells=_uncommented(first.cells))
    if not named:
        return Layout(None, width, first.line, before)
    names = [name.strip("'") for name in first.cells] if _is_quoted_header(first.cells) else first.cells
    if len(names) == width - 1:
        trailing = all(not record.cells[-1] for record in full)
        names = [*names, ""] if trailing else ["", *names]
    return Layout(names[:width], width, first.line + 1, before)


def _refuse_short_rows(above: Line, first: Line, full: list[Line], source: str) -> None:
    """A header that is wider than its rows would pass for a title, and the first row for the header."""
    kinds = [[re.sub(r"\d+", "0", cell) for cell in row.cells] for row in full if row.line > first.line]
    own = [re.sub(r"\d+", "0", cell) for cell in first.cells]
    is_a_row = any(2 * sum(a == b != "" for a, b in zip(own, kind, strict=False)) >= len(own) for kind in kinds)
    if is_a_row and not above.is_comment and above.filled > len(own) > 1:
        raise InputError(
            f"{source}, line {above.line} names {above.filled} columns, but line {first.line} has {len(own)} fields. "
            "A separator may be missing there, or a space may stand in its place."
        )


def numeric_columns(full: list[Line], width: int) -> list[int]:
    """Those that are mostly numbers in the last records, of which the first may be the header."""
    recent = full[-20:]
    if len(recent) > 1:
        recent = recent[1:]
    return [j for j in range(width) if 2 * sum(looks_numeric(row.cells[j]) for row in recent) > len(recent)]


def _first_of_table(content: list[Line], width: int, numeric: list[int]) -> Line:
    """The header if there is one, else the first row: what precedes it is titles."""

    least_filled = (width + 1) // 2 if width > 4 else max(1, min(2, width - 1))

    def fits(record: Line) -> bool:
        """As wide as the table, or one short as R's header is; empty cells beyond it do not count."""
        return len(record.cells) >= width - 1 and not any(record.cells[width:]) and record.filled >= least_filled

    def is_row(record: Line) -> bool:
        cells = [record.cells[j] for j in numeric] if len(record.cells) == width else []
        return any(map(looks_numeric, cells)) and all(looks_numeric(cell) or is_missing(cell) for cell in cells)

    at = next((i for i, record in enumerate(content) if is_row(record)), None)
    if at is None:
        return _first_of_narrow_text(content, width) if width <= 2 else next(filter(fits, content), content[0])
    first = at
    for i in range(at - 1, -1, -1):
        record, top = content[i], content[first]
        complete = first < at and top.filled >= width - 1
        after_gap = top.line - record.line > 1
        # Going up, a row with gaps or a typo is still in the table; a title is narrower than a header.
        narrower = len(record.cells) < width or record.filled < top.filled
        named = complete and not any(looks_numeric(cell) or is_missing(cell) for cell in top.cells[1:] if cell)
        if named and (narrower or after_gap):
            break
        stands_apart = after_gap and record.filled == 1 < len(record.cells)
        if stands_apart and record.cells[0]:
            break
        if fits(record):
            first = i
        elif len(record.cells) != width and record.filled > 1 and first == at and not any(map(fits, content[:i])):
            # Possibly a header of the wrong width; the row check will then name its line.
            return content[at] if record.filled < width / 2 else record
    return content[first]


def _first_of_narrow_text(content: list[Line], width: int) -> Line:
    """In two columns, a header that leaves the row names' cell empty or out has one word, as a title has."""
    at = next((i for i, record in enumerate(content) if record.filled == width), 0)
    if at == 0 or names_identifiers(content[at].cells[0]):
        return content[at]
    above, first = content[at - 1], content[at]
    corner_is_empty = len(above.cells) == 2 and not above.cells[0]
    kinds = [[re.sub(r"\d+", "0", cell) for cell in record.cells] for record in content[at:]]
    like_the_rows = any(kind[0] == kinds[0][0] or kind[-1] == kinds[0][-1] for kind in kinds[1:])
    return above if corner_is_empty or (len(above.cells) == 1 and like_the_rows) else first


def _is_header(first: Line, full: list[Line], numeric: list[int], width: int, text: bool) -> bool:
    cells = first.cells
    if text or not numeric or len(cells) != width or not cells[0] or names_identifiers(cells[0]):
        return True
    values = [cells[j] for j in numeric]
    if any(not looks_numeric(cell) and not is_missing(cell) for cell in values):
        return True
    # Samples numbered 1, 2, 3 or named after times, above values that are not whole.
    below = [record.cells[j] for record in full[1:21] for j in numeric]
    fractional = sum(re.search(r"[.,]\d", cell) is not None for cell in below) > 0.7 * len(below)
    return fractional and len(set(values)) == len(values) > 1 and all(cell.isdigit() for cell in values)


def _uncommented(cells: list[str]) -> list[str]:
    return cells[1:] if cells[0] == "#" else [cells[0].lstrip("# "), *cells[1:]]


def _is_quoted_header(cells: list[str]) -> bool:
    """In single quotes, as deepTools writes it. A spreadsheet may have swallowed those that open a cell."""
    return cells[0].startswith("'") and all(cell.endswith("'") for cell in cells[:3])


def _is_commented_header(record: Line, width: int) -> bool:
    cells = _uncommented(record.cells)
    # A separator may end every line.
    names = cells[1:-1] if width > 3 else cells[1:]
    return record.cells[0].startswith("#") and len(cells) == width and all(names) and width > 1


def triangle_rows(rows: list[Line]) -> list[Line] | None:
    """The header, if any, and the rows of a lower triangle; None if they do not grow one cell at a time."""
    trimmed = []
    for record in rows:
        cells = list(record.cells)
        while cells and is_missing(cells[-1]) and (len(cells) > 1 or not cells[0]):
            cells.pop()
        if cells and not record.is_comment:
            trimmed.append(Line(record.line, cells))
    first = len(trimmed) - 1
    while first > 0 and len(trimmed[first - 1].cells) == len(trimmed[first].cells) - 1:
        first -= 1
    growing = trimmed[first:]
    if len(growing) < 2 or len(growing[-1].cells) < 3 or len(growing[0].cells) > 2 or first > _MOST_ABOVE_TRIANGLE:
        return None
    header = trimmed[first - 1] if first else Line(0, [])
    return [header, *growing]
