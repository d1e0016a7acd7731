"""A table that is given as its own sample sheet. Its genes would match that sheet's names, and pass for samples."""

from contextlib import suppress
from pathlib import Path

from gpuexpr.errors import InputError, name_some
from gpuexpr.io.expression.matrix import Matrix
from gpuexpr.io.expression.samples import read_sheet
from gpuexpr.io.text.source import ReadOptions, file_kind
from gpuexpr.io.text.tables import sheet_names
from gpuexpr.table.labels import could_group
from gpuexpr.table.matching import SampleSheet, match_names


def own_sheet(matrix: Matrix, sheet: SampleSheet, samples_in: str) -> SampleSheet:
    """The sheet as it is, unless it is the table's file: then the workbook's sheet that names the samples."""
    path = Path(sheet.source)
    if not (path.is_file() and any(path.samefile(source) for source in matrix.sources)):
        return sheet
    if matrix.column_names is None or not set(matrix.column_names) <= set(sheet.text):
        return sheet
    others = _sheets_that_name_samples(matrix, path) if file_kind(path) == "workbook" else {}
    if len(others) > 1:
        raise InputError(f"Several sheets of {path} name its samples: {name_some(others)}. Save one as its own file.")
    if others:
        name, other = others.popitem()
        other.notes.append(f"The workbook's sheet {name!r} describes the samples.")
        return other
    # With its samples in rows, a table may well hold their factors too.
    facts = sheet.text.drop(columns=list(matrix.column_names))
    if samples_in == "rows" or any(could_group(facts[name]) for name in facts):
        return sheet
    raise InputError(
        f"{path} is given both as the table and as its sample sheet. Give --samples a file with a row for each "
        "sample; or, if the table's rows are the samples, use --samples-in rows."
    )


def _sheets_that_name_samples(matrix: Matrix, path: Path) -> dict[str, SampleSheet]:
    found = {}
    for name in sheet_names(path):
        # A workbook may also hold notes, charts and empty sheets.
        with suppress(InputError):
            sheet = read_sheet(path, ReadOptions(sheet=name))
            if match_names(sheet, matrix.column_names) is not None:
                found[name] = sheet
    return found
