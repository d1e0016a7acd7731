"""GEO's series matrix, with the sample sheet in its header."""

import re
from dataclasses import replace

import pandas as pd

from gpuexpr.errors import InputError
from gpuexpr.io.expression.matrix import Matrix, from_grid
from gpuexpr.io.expression.opened import Opened
from gpuexpr.io.text.delimited import all_lines, from_text
from gpuexpr.io.text.layout import records
from gpuexpr.table.aliases import Frame

_BEGIN = b"!series_matrix_table_begin"
_REPLICATE = r"(?i)[\s,_-]*\(?(biol\w*|tech\w*)?[\s_.-]*(rep\w*?)?[\s_.#-]*\d+\)?$"


def is_geo(file: Opened) -> bool:
    return file.has_line(rb"!(Series|Sample)_") and _BEGIN in file.data


def read_geo(file: Opened) -> Matrix:
    data, source, options, notes = file.data, str(file.path), file.options, file.notes
    begin, end = data.index(_BEGIN), data.rfind(b"!series_matrix_table_end")
    if end < 0:
        raise InputError(f"{source} is cut short: it has no !series_matrix_table_end. Download it again.")
    if len(data[begin:end].strip(b'\n\t," ').split(b"\n", 3)) < 3:
        raise InputError(
            f"{source} has a header but no rows of data. GEO keeps the values of sequencing series in "
            "supplementary files: download the counts from the series' page."
        )
    options = replace(options, header=True)
    end_of_table = data.rfind(b"\n", 0, end) + 1
    lines_above = data.count(b"\n", 0, begin) + 1
    grid = from_text(data[:end_of_table], source, options, notes, skip=lines_above)
    matrix = from_grid(grid, options, descriptive=1)
    lines = [line for line in all_lines(data[:begin]) if line.lstrip('"').lower().startswith("!sample_")]
    facts = _geo_samples([record.cells for record in records(lines, grid.separator)], len(matrix.column_names), notes)
    return replace(matrix, column_facts=facts, samples_in="columns")


def _geo_samples(rows: list[list[str]], count: int, notes: list[str]) -> Frame:
    """Characteristics are ``key: value`` cells, and one line may mix keys."""
    facts: dict[str, list[str | None]] = {}
    for heading, *cells in rows:
        label = heading.lower()
        for sample, cell in enumerate(cells[:count]):
            if label.startswith("!sample_characteristics") and cell:
                key, colon, value = cell.partition(":")
                key = re.sub(r"\W+", "_", key.strip()) if colon else "characteristics"
                facts.setdefault(key, [None] * count)[sample] = value.strip() if colon else cell
            elif label in ("!sample_title", "!sample_source_name_ch1"):
                facts.setdefault(label.split("_")[1], [None] * count)[sample] = cell
    sheet = pd.DataFrame(facts, dtype=object)
    grouping = any(1 < sheet[name].nunique() < count for name in sheet if name not in ("title", "source"))
    if not grouping and "title" in sheet and "group" not in sheet:
        groups = sheet["title"].str.replace(_REPLICATE, "", regex=True)
        if 1 < groups.nunique() <= count / 2:
            sheet.insert(0, "group", groups)
            notes.append(
                "The characteristics do not tell the samples apart; 'group' is their titles less the replicate."
            )
    return sheet
