"""What `differential_expression` does first when it is given single cells."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from gpuexpr.backend.views import is_sparse
from gpuexpr.errors import InputError
from gpuexpr.linear.formula import as_python, split_formula, variables_of
from gpuexpr.study import cells, sheets
from gpuexpr.study.cell_evidence import why_any_layer_is_cells
from gpuexpr.study.cell_types import TYPE_NAME, with_donors_sheet
from gpuexpr.study.inputs import are_paths
from gpuexpr.study.record import Record
from gpuexpr.study.transforms import CELLS, check_normalization, require_room_to_expand
from gpuexpr.table.aliases import Frame, Sheet, Sheets
from gpuexpr.table.containers import computing
from gpuexpr.table.labels import are_barcodes, could_group

if TYPE_CHECKING:
    from gpuexpr.io import Expression, ReadOptions


def pseudobulk_advice(annotation: Frame) -> str:
    """The option, with this table's own columns where their names tell."""
    factors = [str(name) for name in annotation if could_group(annotation[name])]
    kind = next((name for name in factors if TYPE_NAME.search(name)), "CELL_TYPE")
    donor = next((name for name in factors if name != kind and _names_a_donor(name)), "DONOR")
    return f"Sum each donor's cells with --pseudobulk {shlex.quote(f'{donor},{kind}')}."


def _names_a_donor(name: str) -> bool:
    return sheets.names_a_nuisance(name) or "sample" in name.lower()


def as_replicates(
    data: "Expression",
    transform: str,
    normalize: str,
    min_counts: float,
    formula: str | None,
    record: Record,
    device: str | None,
) -> tuple["Expression", bool]:
    """The table to fit, and whether it is now the logs of cells. Checks ``cells`` if its rows are such."""
    data, takes_cells = cells.choose_cells(data, transform, min_counts, record)
    reason = why_any_layer_is_cells(data)
    if takes_cells and not reason:
        reason = "--transform cells was asked for"
    advice = pseudobulk_advice(data.samples) if reason else "Give fewer genes or samples, or raise --memory."
    if is_sparse(data.values):
        with computing(data, device) as table:
            require_room_to_expand(table, advice)
    # Sparse counts of samples, as of microbes, look like cells. The user's word stands unless the file says otherwise.
    is_stored_as_cells = is_sparse(data.values) or bool(data._layers or data._layer) or are_barcodes(data.index)
    if reason and (transform in ("auto", CELLS) or is_stored_as_cells):
        otherwise = "" if is_stored_as_cells else " If they are separate samples, say --transform counts."
        fault = (
            f"The samples look like single cells, as {reason}. Cells of one donor are not replicates: tested as such, "
            f"they give many false findings. {advice}{otherwise}"
        )
        record.check("cells", [] if _is_grouped(formula, data.samples) else [fault], "A random term groups the cells.")
    if not takes_cells:
        return data, False
    check_normalization(normalize, CELLS)
    return cells.log2_of_cells(data, record, min_counts=min_counts, device=device), True


def _is_grouped(formula: str | None, cells: Frame) -> bool:
    """Whether a random term's groups are the replicates: within each, all cells have the same levels."""
    if formula is None:
        return False
    fixed, random = split_formula(formula)
    used = [name for name in variables_of(as_python(fixed, cells), cells) if name in cells]
    factors = sheets.factors_of(cells[used]) or used
    cells = cells.reset_index(drop=True)
    groupings = (list(term.groups) for term in random if set(term.groups) <= set(cells))
    return any((cells.groupby(by, observed=True)[factors].nunique() <= 1).all(axis=None) for by in groupings)


def split_sheets(samples: Sheets, by: Sequence[str], options: "ReadOptions | None") -> tuple[Sheet, Frame | None]:
    """The sheets with a row for each cell, and one that has a row for each level of a column of `by`, indexed so."""
    from gpuexpr.io import ReadOptions
    from gpuexpr.io.expression.reading import take_sheets

    listed = list(samples) if isinstance(samples, list | tuple) and are_paths(samples) else [samples]
    for position, given in enumerate(listed):
        for sheet in take_sheets(given, options or ReadOptions())[0]:
            key = next((name for name in by if name in sheet.text and sheet.text[name].is_unique), None)
            if key is not None:
                rest = [*listed[:position], *listed[position + 1 :]]
                return rest or None, sheet.typed.set_axis(sheet.text[key].to_numpy()).rename_axis(key)
    return samples, None


def described_by(data: "Expression", donors: Frame | None) -> "Expression":
    if donors is None:
        return data
    if (column := donors.index.name) not in data.samples:
        raise InputError(f"The sheet has a row for each {column}, but the cells' annotation has no such column.")
    notes = (*data.notes, f"The sheet was joined to the cells by {column!r}.")
    return replace(data, samples=with_donors_sheet(data.samples, donors, column), notes=notes)
