"""Which table in a file is the sample sheet, where it is a workbook or the file of the values themselves."""

import re
from pathlib import Path

from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.io.expression.matrix import Matrix
from gpuexpr.io.expression.samples import read_sheet
from gpuexpr.io.text.source import ReadOptions, file_kind
from gpuexpr.io.text.tables import sheet_names, workbook_records
from gpuexpr.table.labels import Names, could_group, has_names
from gpuexpr.table.matching import SampleSheet, match_names

_OF_GENES = re.compile(r"(?i)(peak|feature|gene|probe|protein|metabolite|compound)s?[ _]?(names|info|annotation)?")


def sheet_beside(matrix: Matrix, path: Path, options: ReadOptions, samples_in: str) -> SampleSheet | None:
    """None if the file is the table's, and has already told all that it knows of the samples."""
    is_own = path.is_file() and any(path.samefile(source) for source in matrix.sources)
    in_rows = samples_in == "rows" or (samples_in == "auto" and matrix.rows_seem_samples)
    if (tab := _tab_of_samples(matrix, path, in_rows, is_own)) is not None:
        return tab
    if is_own and matrix.form:
        facts = matrix.row_facts if in_rows else matrix.column_facts
        if facts is None or facts.empty:
            names = matrix.row_names if in_rows else matrix.column_names
            raise InputError(
                f"{path} is {matrix.form}, which names {counted(len(names), 'sample')} ({name_some(names)}) and says "
                "nothing else about them. Give --samples a file with a row for each, and a column for each factor."
            )
        return None
    sheet = read_sheet(path, options)
    if not (is_own and _is_the_table(matrix, sheet)):
        return sheet
    # With its samples in rows, a table may well hold their factors too.
    facts = sheet.text.drop(columns=list(matrix.column_names))
    if in_rows or any(could_group(facts[name]) for name in facts):
        return sheet
    raise InputError(
        f"{path} is given both as the table and as its sample sheet. Give --samples a file with a row for each "
        "sample; or, if the table's rows are the samples, use --samples-in rows."
    )


def _is_the_table(matrix: Matrix, sheet: SampleSheet) -> bool:
    return matrix.column_names is not None and set(matrix.column_names) <= set(sheet.text)


def _tab_of_samples(matrix: Matrix, path: Path, in_rows: bool, is_own: bool) -> SampleSheet | None:
    """The sheet of a workbook that names the most samples, and holds neither their values nor the genes."""
    names, genes = (matrix.row_names, matrix.column_names)[:: 1 if in_rows else -1]
    tabs = sheet_names(path) if file_kind(path) == "workbook" and has_names(names) else []
    found, faults = {}, []
    for name in tabs if len(tabs) > 1 else ():
        try:
            sheet = read_sheet(path, ReadOptions(sheet=name))
        except InputError as error:
            # A workbook may also hold notes, charts and empty sheets.
            if _mentions(path, name, names):
                faults.append(f"In the sheet {name!r}: {error}")
            continue
        # A long table names each sample many times, and a sheet of lanes only a few.
        is_values = _is_the_table(matrix, sheet) or (is_own and matrix.form and len(sheet.text) > 2 * len(names))
        if is_values or _OF_GENES.fullmatch(name) or (match := match_names(sheet, names)) is None:
            continue
        if not (match.ignoring and _lists(sheet, genes)):
            found[name] = sheet, match.share
    if faults and not (found or in_rows or matrix.form):
        raise InputError(faults[0])
    best = [name for name, (_, share) in found.items() if share == max(share for _, share in found.values())]
    if len(best) > 1 and is_own:
        raise InputError(f"Several sheets of {path} name its samples: {name_some(best)}. Save one as its own file.")
    if not best:
        return None
    name = max(best, key=lambda name: found[name][0].text.size)
    found[name][0].notes.append(f"The workbook's sheet {name!r} describes the samples.")
    return found[name][0]


def _mentions(path: Path, tab: str, names: Names) -> bool:
    """Whether a sheet has rows that start like most of these names."""
    starts = tuple(row.cells[0] for row in workbook_records(path, ReadOptions(sheet=tab), []) if row.cells[0])
    return 2 * sum(str(name).startswith(starts) for name in names) > len(names)


def _lists(sheet: SampleSheet, names: Names) -> bool:
    return has_names(names) and any(2 * names.isin(sheet.text[column]).sum() > len(names) for column in sheet.text)
