"""`prepare`: from a table as it was read to one that the exploratory methods can take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from gpuexpr.errors import InputError, check_choice, name_some
from gpuexpr.factor.impute import fill_missing
from gpuexpr.linear.batches import batch_model, subtract_batches
from gpuexpr.stats.changes import Joint
from gpuexpr.stats.filtering import choose_variables, take_columns, with_columns
from gpuexpr.study.cells.layers import check_bulk_transform, choose_cells
from gpuexpr.study.cells.variable_genes import cells_of
from gpuexpr.study.checks.files import check_expression_files
from gpuexpr.study.checks.model import check_batches
from gpuexpr.study.checks.normalization import check_depth, check_medians, less_pull_down
from gpuexpr.study.checks.samples import check_samples
from gpuexpr.study.design.factors import factors_of
from gpuexpr.study.design.layout import layout_of_sheet
from gpuexpr.study.record import Record
from gpuexpr.study.scale.choice import choose_transform
from gpuexpr.study.scale.kinds import CELLS, PROPORTIONS
from gpuexpr.study.scale.normalization import KEEP_SPARSE, check_normalization, on_log_scale, require_memory_to_expand
from gpuexpr.study.subsample import subsample_of, subsample_of_strong_genes
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Labelled, computing
from gpuexpr.table.steps import Step

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression

_MISSING = ("mean", "pca", "drop", "keep")


class BatchesRemoved(Step):
    batches: tuple[str, ...]
    protected: str | None
    OPTION = "--remove-batch"

    def note(self) -> str:
        kept = "" if self.protected is None else f", keeping those of {self.protected!r}"
        return (
            f"The effects of {name_some(self.batches)} were removed{kept}. This is for pictures: "
            "to test genes, put the batch in the formula."
        )

    def method(self) -> str:
        kept = "" if self.protected is None else f" that kept those of {self.protected!r}"
        return f"For display, the effects of {name_some(self.batches)} were removed by a linear model{kept}."


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """What is to be done to a table before it is looked at."""

    transform: str
    missing: str
    top: int | None
    normalize: str = "auto"
    min_counts: float = 0
    remove_batch: str | Sequence[str] = ()
    protect: str | None = None
    #: For a study that goes on to everything: the table stays on the device, its samples are checked against one
    #: another, and `top` applies to single cells alone.
    is_whole_study: bool = False


class PreparedTable(NamedTuple):
    """Samples x genes, which for single cells are `Cells`; and the values before their `transform`."""

    values: Labelled
    transform: str
    given: Labelled


def prepare(data: "Expression", wanted: Preparation, record: Record, device: str | None) -> PreparedTable:
    """The table transformed, completed, corrected for batches and filtered."""
    check_choice("missing", wanted.missing, _MISSING)
    ranks_genes = wanted.top is not None and not wanted.is_whole_study
    data, are_cells = choose_cells(data, wanted.transform, wanted.min_counts, record, ranks_genes=ranks_genes)
    # A barcode never spells out a label.
    check_expression_files(data, [] if are_cells else factors_of(data.samples), record)
    if not wanted.is_whole_study:
        record.recipe.begin(data.columns, data._layer)
    if not are_cells:
        return _prepare_samples(data, wanted, record, device)
    check_normalization(wanted.normalize, CELLS)
    cells = cells_of(data, record, top=wanted.top, min_counts=wanted.min_counts, device=device)
    corrected = _without_batches(cells, cells.samples, wanted, record, device)
    return PreparedTable(replace(cells, values=corrected.values), CELLS, data)


def _prepare_samples(data: "Expression", wanted: Preparation, record: Record, device: str | None) -> PreparedTable:
    if wanted.is_whole_study:
        with computing(data, device) as table:
            require_memory_to_expand(table, KEEP_SPARSE)
            data, device = replace(data, values=table.array()), None
    given: Labelled = data
    transform = wanted.transform
    if not check_bulk_transform(data, transform, record):
        given, transform = choose_transform(data, transform, record)
    given = Labelled(given.values, given.index, given.columns)
    # Library sizes need every gene, so logs come before any filter.
    x = on_log_scale(given, transform, wanted.normalize, record, device)
    if wanted.is_whole_study:
        x = filtered(x, record, device)
    x = _completed(x, wanted.missing, record, device)
    if wanted.is_whole_study or transform != "none":
        subsample = subsample_of(x) if transform in ("none", PROPORTIONS) else subsample_of_strong_genes(x)
        layout = layout_of_sheet(data.samples) if wanted.is_whole_study else None
        if wanted.is_whole_study:
            check_samples(subsample, layout, None, record)
        levelled = subsample if layout is None else less_pull_down(subsample, layout, transform, record)[0]
        check_depth(levelled, layout, transform, record)
        check_medians(levelled, transform, record)
    x = _without_batches(x, data.samples, wanted, record, device)
    if wanted.top is not None and not wanted.is_whole_study:
        x = filtered(x, record, device, top=wanted.top)
    return PreparedTable(x, transform, given)


def filtered(
    x: Labelled, record: Record, device: str | None, *, top: int | None = None, max_missing: float = 1.0
) -> Labelled:
    """As `filter_variables`. The values stay where they were, since a DataFrame would leave the GPU, and sparse."""
    with computing(x, device) as table:
        kept, steps = choose_variables(table, top=top, max_missing=max_missing)
        record.add(*steps)
        record.recipe.keep(kept)
        columns = None if x.columns is None else x.columns[kept]
        if table.rows.sparse:
            return table.handing_on(with_columns(table.rows, kept), x.index, columns)
        return Labelled(table.deliver(take_columns(table, kept)), x.index, columns)


def _completed(x: Labelled, missing: str, record: Record, device: str | None) -> Labelled:
    """Without missing values: their genes dropped, or the cells filled by `impute`. ``"keep"`` leaves them."""
    with computing(x) as table:
        if missing == "keep" or not table.has_missing():
            return x
    x = filtered(x, record, device, max_missing=0.0 if missing == "drop" else 0.5)
    if missing == "drop":
        return x
    with computing(x, device) as table:
        filled, _, steps, change = fill_missing(table, missing)
        record.add(*steps)
        record.recipe.add(change)
        return replace(x, values=table.deliver(filled))


def _without_batches(x: Labelled, sheet: Frame, wanted: Preparation, record: Record, device: str | None) -> Labelled:
    """Logs less the effects of the sheet's columns that are to be removed. That fills a sparse table's zeros."""
    batches = [wanted.remove_batch] if isinstance(wanted.remove_batch, str) else list(wanted.remove_batch)
    if not batches:
        if wanted.protect is not None:
            raise InputError("--protect names what --remove-batch must leave alone; give that option as well.")
        return x
    if not sheet.shape[1]:
        raise InputError("--remove-batch names a column of the sample sheet; give a sheet with --samples.")
    model = batch_model(sheet, batches, wanted.protect)
    with computing(x, device) as table:
        dense = table.holding(table.array()) if table.rows.sparse else table
        corrected = Labelled(table.deliver(subtract_batches(dense, model)), x.index, x.columns)
    record.recipe.add(Joint("--remove-batch"))
    record.add(BatchesRemoved(tuple(batches), wanted.protect))
    if wanted.protect is not None:
        record.add("Protected groups can look further apart than they are, if the batches are unbalanced.")
    check_batches(sheet, batches, model, record)
    return corrected
