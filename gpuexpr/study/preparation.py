"""From a table as it was read to one that the exploratory methods can take, saying what was done."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from gpuexpr.errors import check_choice
from gpuexpr.factor.impute import fill_missing
from gpuexpr.stats.changes import Joint, Recipe
from gpuexpr.stats.filtering import choose_variables, take_columns, with_columns
from gpuexpr.study import cells, sheets
from gpuexpr.study.checks import stages
from gpuexpr.study.checks.catalogue import run_checks
from gpuexpr.study.portion import portion_of_strong_genes
from gpuexpr.study.record import Record
from gpuexpr.study.transforms import CELLS, check_normalization, choose_transform, on_log_scale
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Labelled, computing

if TYPE_CHECKING:
    from gpuexpr.io import Expression

_MISSING = ("mean", "pca", "drop", "keep")


@dataclass(frozen=True, kw_only=True)
class Steps:
    """What is asked to be done to a table before it is looked at."""

    transform: str
    missing: str
    top: int | None
    normalize: str = "auto"
    min_counts: float = 0
    remove_batch: Sequence[str] = ()
    protect: str | None = None


def prepared(data: "Expression", steps: Steps, record: Record, *, of: str, device: str | None) -> Labelled:
    """The table transformed, completed and filtered, with the things to study, ``of``, in its rows.

    Single cells in rows come as `Cells`.
    """
    check_choice("--of", of, ("samples", "genes"))
    check_choice("missing", steps.missing, _MISSING)
    data, are_cells = cells.choose_cells(
        data, steps.transform, steps.min_counts, record, ranks_genes=steps.top is not None
    )
    # A barcode never spells out a label.
    run_checks(stages.Files(data, factors=[] if are_cells else sheets.factors_of(data.samples)), record)
    prepare = prepared_cells if are_cells else _prepared_samples
    record.recipe.begin(data.columns, data._layer)
    x = prepare(data, steps, record, device)
    if of == "samples":
        return x
    record.recipe.transpose(x.index)
    return x.transposed()


def _prepared_samples(data: "Expression", steps: Steps, record: Record, device: str | None) -> Labelled:
    x, transform = transform_of_samples(data, steps.transform, record)
    x = on_log_scale(x, transform, steps.normalize, record.notes, device, record.recipe)
    if transform != "none":
        run_checks(stages.PreparedTable(portion_of_strong_genes(x), None, transform), record)
    x = completed(x, steps.missing, record.notes, device, record.recipe)
    x = corrected(x, data.samples, steps, record, device)
    if steps.top is None:
        return Labelled(x.values, x.index, x.columns)
    return filtered(x, record.notes, device, top=steps.top, recipe=record.recipe)


def prepared_cells(data: "Expression", steps: Steps, record: Record, device: str | None) -> cells.Cells:
    check_normalization(steps.normalize, CELLS)
    found = cells.cells_of(data, record, top=steps.top, min_counts=steps.min_counts, device=device)
    return replace(found, values=corrected(found, found.samples, steps, record, device).values)


def corrected(x: Labelled, sheet: Frame, steps: Steps, record: Record, device: str | None) -> Labelled:
    """Without the batches that are to be removed, if any. That fills the zeros of a sparse table."""
    if not steps.remove_batch and steps.protect is None:
        return x
    from gpuexpr.study.batches import without_batches

    record.recipe.add(Joint("--remove-batch"))
    with computing(x, device) as table:
        if table.rows.sparse:
            x = Labelled(table.deliver(table.array()), x.index, x.columns)
    return without_batches(x, sheet, steps.remove_batch, steps.protect, record, device)


def transform_of_samples(data: "Expression", asked: str, record: Record) -> tuple[Labelled, str]:
    """`choose_transform`, for a table that does not get the transform of single cells."""
    if cells.check_bulk_transform(data, asked, record):
        return data, asked
    return choose_transform(data, data._stated, asked, record)


def filtered(
    x: Labelled,
    notes: list[str],
    device: str | None,
    *,
    top: int | None = None,
    max_missing: float = 1.0,
    recipe: Recipe | None = None,
) -> Labelled:
    """As `filter_variables`. The values stay where they were, since a DataFrame would leave the GPU, and sparse."""
    with computing(x, device) as table:
        kept, said = choose_variables(table, top=top, max_missing=max_missing)
        notes += said
        if recipe is not None:
            recipe.keep(kept)
        columns = None if x.columns is None else x.columns[kept]
        if table.rows.sparse:
            return table.handing_on(with_columns(table.rows, kept), x.index, columns)
        return Labelled(table.deliver(take_columns(table, kept)), x.index, columns)


def completed(
    x: Labelled, missing: str, notes: list[str], device: str | None, recipe: Recipe | None = None
) -> Labelled:
    """Without missing values: their genes dropped, or the cells filled by `impute`. ``"keep"`` leaves them."""
    check_choice("missing", missing, _MISSING)
    with computing(x) as table:
        if missing == "keep" or not table.has_missing():
            return x
    x = filtered(x, notes, device, max_missing=0.0 if missing == "drop" else 0.5, recipe=recipe)
    if missing == "drop":
        return x
    with computing(x, device) as table:
        filled, _, said, change = fill_missing(table, missing)
        notes += said
        if recipe is not None:
            recipe.add(change)
        return replace(x, values=table.deliver(filled))
