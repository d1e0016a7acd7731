"""From a table as it was read to one that the exploratory methods can take, saying what was done."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from gpuexpr.errors import check_choice
from gpuexpr.factor.impute import fill_missing
from gpuexpr.stats.filtering import choose_variables, take_columns, with_columns
from gpuexpr.study import cells, outcome, sheets
from gpuexpr.study.record import Record
from gpuexpr.study.transforms import choose_transform, on_log_scale
from gpuexpr.table.containers import Labelled, computing

if TYPE_CHECKING:
    from gpuexpr.io import Expression

_MISSING = ("mean", "pca", "drop", "keep")


def prepared(
    data: "Expression",
    record: Record,
    *,
    transform: str,
    missing: str,
    top: int | None,
    of: str,
    device: str | None,
    min_counts: float = 0,
) -> Labelled:
    """The table transformed, completed and filtered, with the things to study, ``of``, in its rows.

    Single cells in rows come as `Cells`.
    """
    check_choice("--of", of, ("samples", "genes"))
    check_choice("missing", missing, _MISSING)
    data, are_cells = cells.choose_cells(data, transform, min_counts, record)
    # A barcode never spells out a label.
    sheets.check_reading(data, [] if are_cells else sheets.factors_of(data.samples), record)
    x: Labelled
    if are_cells:
        x = cells.cells_of(data, record, top=top, min_counts=min_counts, device=device)
    else:
        x, transform = transform_of_samples(data, transform, record)
        x = on_log_scale(x, transform, "auto", record.notes, device)
        if transform != "none":
            outcome.check_levels_of_samples(outcome.portion_of_strong_genes(x), None, transform, record)
        x = completed(x, missing, record.notes, device)
        x = Labelled(x.values, x.index, x.columns) if top is None else filtered(x, record.notes, device, top=top)
    return x if of == "samples" else x.transposed()


def transform_of_samples(data: "Expression", asked: str, record: Record) -> tuple[Labelled, str]:
    """`choose_transform`, for a table that does not get the transform of single cells."""
    if cells.check_bulk_transform(data, asked, record):
        return data, asked
    return choose_transform(data, data._stated, asked, record)


def filtered(x: Labelled, notes: list[str], device: str | None, **rules: Any) -> Labelled:
    """As `filter_variables`. The values stay where they were, since a DataFrame would leave the GPU, and sparse."""
    with computing(x, device) as table:
        kept, said = choose_variables(table, **rules)
        notes += said
        columns = None if x.columns is None else x.columns[kept]
        if table.rows.sparse:
            return table.handing_on(with_columns(table.rows, kept), x.index, columns)
        return Labelled(table.deliver(take_columns(table, kept)), x.index, columns)


def completed(x: Labelled, missing: str, notes: list[str], device: str | None) -> Labelled:
    """Without missing values: their genes dropped, or the cells filled by `impute`. ``"keep"`` leaves them."""
    check_choice("missing", missing, _MISSING)
    with computing(x) as table:
        if missing == "keep" or not table.has_missing():
            return x
    x = filtered(x, notes, device, max_missing=0.0 if missing == "drop" else 0.5)
    if missing == "drop":
        return x
    with computing(x, device) as table:
        filled, _, said = fill_missing(table, missing)
        notes += said
        return replace(x, values=table.deliver(filled))
