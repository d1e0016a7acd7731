"""Single cells that are tested one by one, as if they were samples."""

from typing import TYPE_CHECKING

from gpuexpr.backend.views import is_sparse
from gpuexpr.linear.formula import as_python, split_formula, variables_of
from gpuexpr.study.cells.donors import pseudobulk_advice
from gpuexpr.study.cells.layers import choose_cells
from gpuexpr.study.cells.variable_genes import log2_of_cells
from gpuexpr.study.design.factors import factors_of
from gpuexpr.study.record import Record
from gpuexpr.study.scale.kinds import CELLS
from gpuexpr.study.scale.normalization import check_normalization, require_memory_to_expand
from gpuexpr.study.scale.of_cells import why_any_layer_is_cells
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import computing
from gpuexpr.table.labels import are_barcodes

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression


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
    data, takes_cells = choose_cells(data, transform, min_counts, record)
    reason = why_any_layer_is_cells(data)
    if takes_cells and not reason:
        reason = "--transform cells was asked for"
    advice = pseudobulk_advice(data.samples) if reason else "Give fewer genes or samples, or raise --memory."
    if is_sparse(data.values):
        with computing(data, device) as table:
            require_memory_to_expand(table, advice)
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
    return log2_of_cells(data, record, min_counts=min_counts, device=device), True


def _is_grouped(formula: str | None, cells: Frame) -> bool:
    """Whether a random term's groups are the replicates: within each, all cells have the same levels."""
    if formula is None:
        return False
    fixed, random = split_formula(formula)
    used = [name for name in variables_of(as_python(fixed, cells), cells) if name in cells]
    factors = factors_of(cells[used]) or used
    cells = cells.reset_index(drop=True)
    groupings = (list(term.groups) for term in random if set(term.groups) <= set(cells))
    return any((cells.groupby(by, observed=True)[factors].nunique() <= 1).all(axis=None) for by in groupings)
