"""Headers of several rows: one of them names the columns, and the others describe them."""

import re
from itertools import groupby

from gpuexpr.io.text.layout import Layout, Line, names_identifiers, numeric_columns
from gpuexpr.io.text.numbers import is_missing, looks_numeric

#: Titles under which a row describes the columns even if it does so by numbers, or by nothing but dashes.
_DESCRIBES = re.compile(
    r"(?i)(sample[ _.]?)?(label|class|level|factor|group|condition|treatment|genotype|phenotype|type|batch|plate"
    r"|time([ _.]?point)?|dose|age|sex|gender|subject|donor|patient|replicate|((injection|run)[ _.]?)?order|unit"
    r"|weight|mass|volume|bmi|dilution)s?([ _.]?id)?([ _]?\(\w+\))?"
)
_INFINITE = re.compile(r"(?i)[-+]?inf(inity)?")


def with_further_rows(layout: Layout, head: list[Line]) -> Layout:
    """The layout with the rows above and below its header that belong to it."""
    if layout.names is None:
        return layout
    width, header = layout.width, Line(layout.first_line - 1, layout.names)
    body = [row for row in head if row.line > header.line and len(row.cells) == width and row.filled]
    body = [row for row in body if not row.is_comment]
    numeric = [j for j in numeric_columns(body, width) if j]
    if len(numeric) < 2 or len(header.cells) != width:
        return layout
    rows = [header]
    for row in body[:-1]:
        if not _is_further_row(row, rows[-1], numeric):
            break
        rows.append(row)
    titles = list(layout.skipped)
    while titles and titles[-1].line == rows[0].line - 1 and _spans(titles[-1], width, numeric):
        rows.insert(0, titles.pop())
    if len(rows) == 1:
        return layout
    first_line, corner = rows[-1].line + 1, rows[-1].cells[0]
    # pandas gives the title of the first column a line to itself.
    rows = [_unmerged(row, numeric) for row in rows if any(row.cells[1:])]
    names, others = _names_among(rows, numeric, header.line)
    names[0] = corner if names_identifiers(corner) or not names[0] else names[0]
    labels: dict[str, list[str]] = {}
    sampled = set(numeric)
    for row in others:
        # Where the first column is a sample's, its cell is a label like the others.
        titled = (cell for j, cell in enumerate(row.cells) if j not in sampled and cell not in row.cells[j + 1 :])
        title = next(titled, "")
        labels[title if title and title not in labels else f"line{row.line}"] = row.cells
    return Layout(names, width, first_line, titles, labels)


def _is_further_row(row: Line, above: Line, numeric: list[int]) -> bool:
    """One number makes a row data, so that a word beside it is refused and no gene is lost."""
    title, cells = row.cells[0], [row.cells[j] for j in numeric]
    if _DESCRIBES.fullmatch(title) or (names_identifiers(title) and row.filled == 1):
        return True
    if any(looks_numeric(cell) or _INFINITE.fullmatch(cell) for cell in cells):
        # Replicates' numbers, under the names of their groups.
        is_ambiguous = 2 * len({above.cells[j] for j in numeric} - {""}) <= len(numeric)
        return is_ambiguous and (not title or names_identifiers(title)) and all(map(str.isdigit, cells))
    return not all(map(is_missing, cells)) or not title


def _spans(row: Line, width: int, numeric: list[int]) -> bool:
    """Whether a line above the header has a cell for each column, and so is no title."""
    if len(row.cells) != width or row.is_comment:
        return False
    cells = _unmerged(row, numeric).cells
    return 4 * sum(bool(cells[j]) for j in numeric) > 3 * len(numeric)


def _unmerged(row: Line, numeric: list[int]) -> Line:
    """A merged cell is saved as its text and then blanks. Where all cells are so, the blanks get the text."""
    blank = [not row.cells[j] for j in numeric]
    runs = [(is_blank, len(list(run))) for is_blank, run in groupby(blank)]
    if blank[0] or not blank[-1] or len(runs) < 4 or any(length > 1 for is_blank, length in runs if not is_blank):
        return row
    cells, text = list(row.cells), ""
    for j in numeric:
        cells[j] = text = cells[j] or text
    return Line(row.line, cells)


def _names_among(rows: list[Line], numeric: list[int], usual_line: int) -> tuple[list[str], list[Line]]:
    """The row that best tells the columns apart, or all of them joined if none does; and the rest."""

    def n_distinct(cells: list[str]) -> int:
        return len({cells[j] for j in numeric} - {""})

    best = max(rows, key=lambda row: (n_distinct(row.cells), row.line == usual_line))
    stacks = list(zip(*(row.cells for row in rows), strict=True))
    names = [name or next(filter(None, reversed(stack)), "") for name, stack in zip(best.cells, stacks, strict=True)]
    if 4 * n_distinct(best.cells) > 3 * len(numeric):
        return names, [row for row in rows if row is not best]
    telling = [row for row in rows if n_distinct(row.cells) > 1] or rows
    for j in numeric:
        names[j] = "_".join(filter(None, (row.cells[j] for row in telling)))
    return names, rows
