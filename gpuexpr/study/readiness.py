"""A table of samples or of single cells, screened and brought to the scale on which `explore` studies it."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError
from gpuexpr.study import preparation, sheets, subsample
from gpuexpr.study.cells import Cells, choose_cells
from gpuexpr.study.checks import stages
from gpuexpr.study.checks.catalogue import run_checks
from gpuexpr.study.checks.layout import Layout
from gpuexpr.study.inputs import as_expression
from gpuexpr.study.portion import portion_of, portion_of_strong_genes
from gpuexpr.study.preparation import Steps
from gpuexpr.study.record import Record
from gpuexpr.study.screen import Screen, screen
from gpuexpr.study.transforms import CELLS, KEEP_SPARSE, on_log_scale, require_room_to_expand
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import Labelled, computing, load_rows, unlabel
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import Names, has_names
from gpuexpr.table.matching import sheet_for

if TYPE_CHECKING:
    from gpuexpr.io import Expression


class Ready(NamedTuple):
    """The table on the analysis scale and on the device, and `part`, its rows at `drawn` as one array."""

    data: Labelled
    part: Labelled
    drawn: Host
    sheet: Frame
    transform: str
    screen: Screen
    summaries: Frame
    cells: Cells | None = None

    @property
    def is_drawn(self) -> bool:
        return len(self.drawn) < self.data.shape[0]


def make_ready(
    x: Data, samples: Frame | None, layer: str | None, steps: Steps, record: Record, seed: int, device: str | None
) -> Ready:
    given = _as_given(x, layer)
    if min(given.shape) < 3:
        n, p = given.shape
        raise InputError(f"A study needs 3 samples and 3 genes or more; this table has {n} and {p}.")
    given, are_cells = choose_cells(given, steps.transform, steps.min_counts, record)
    sheet = _sheet(samples, given, record.notes)
    if hasattr(x, "_by_position"):
        run_checks(stages.Files(x, factors=[] if are_cells else sheets.factors_of(x.samples)), record)
    if not are_cells:
        return _ready_samples(given, sheet, steps, record, seed, device)
    given = replace(given, samples=sheet.set_axis(given.samples.index))
    return _ready_cells(preparation.prepared_cells(given, steps, record, device), record.notes, seed)


def _as_given(x: Data, layer: str | None) -> "Expression":
    """With its layers and what it says of its genes, under the names that it has and no others."""
    from gpuexpr.io import Expression

    if isinstance(x, Expression) or hasattr(x, "obs_names"):
        return as_expression(x, None, "rows", (), None, None, layer)
    values, index, columns = unlabel(x, "x")
    values = values if hasattr(values, "shape") else as_numbers(values, "x")
    values = values[:, None] if len(values.shape) == 1 else values
    named = as_expression(Labelled(values, None, None), None, "rows", (), None, None, layer)
    return replace(named, index=_titled(index, "sample"), columns=_titled(columns, "gene"))


def _ready_samples(
    given: "Expression", sheet: Frame, steps: Steps, record: Record, seed: int, device: str | None
) -> Ready:
    with computing(given, device) as table:
        require_room_to_expand(table, KEEP_SPARSE)
        data, transform = preparation.transform_of_samples(
            replace(given, values=table.array()), steps.transform, record
        )
        data = Labelled(data.values, data.index, data.columns)
        first_look = screen(data, sheet, transform=transform)
        data = _complete_logs(data, transform, steps.normalize, steps.missing, record.notes)
        _check_outcome(data, sheet, transform, record)
        data = preparation.corrected(data, sheet, steps, record, None)
        is_as_read = transform == "none" and steps.normalize == "auto" and not steps.remove_batch
        summaries = (first_look if is_as_read else screen(data, transform="none")).samples
    drawn = subsample.drawn_rows(data.shape[0], subsample.MOST_SAMPLES, seed)
    part = data
    if len(drawn) < data.shape[0]:
        record.notes.append(_on_drawn_rows(len(drawn), data.shape[0], "samples", "The tree"))
        part = load_rows(data, drawn)
    return Ready(data, part, drawn, sheet, transform, first_look, summaries)


def _ready_cells(cells: Cells, notes: list[str], seed: int) -> Ready:
    sheet = cells.samples
    drawn = subsample.drawn_rows(cells.shape[0], subsample.MOST_CELLS, seed)
    if len(drawn) < cells.shape[0]:
        notes.append(_on_drawn_rows(len(drawn), cells.shape[0], "cells", "The screen, the tree"))
    notes.append("The tree of the cells is made from their scores on the axes.")
    part = load_rows(cells, drawn)
    look = screen(part, sheet, transform="none")
    # Every gene of single cells is skewed, and a rare type of cell is no failed sample.
    look = replace(look, findings={kind: said for kind, said in look.findings.items() if kind == "rare"})
    return Ready(cells, part, drawn, sheet, CELLS, look, look.samples, cells)


def _on_drawn_rows(count: int, total: int, noun: str, steps: str) -> str:
    return (
        f"{steps}, the heat map, the gene maps and the discriminant analyses use {count:,} of the {total:,} {noun}, "
        f"drawn at random; the PCA uses all. The other {noun} are put in the class whose centre is nearest."
    )


def _titled(names: Names, noun: str) -> Names:
    """So that notes speak of samples and genes."""
    return names.rename(noun) if names is not None and names.names == [None] else names


def _complete_logs(data: Labelled, transform: str, normalize: str, missing: str, notes: list[str]) -> Labelled:
    """Library sizes need every gene, so logs come before the filter."""
    data = on_log_scale(data, transform, normalize, notes, None)
    data = preparation.filtered(data, notes, None)
    return preparation.completed(data, missing, notes, None)


def _sheet(samples: Frame | None, data: Labelled, notes: list[str]) -> Frame:
    import pandas as pd

    if samples is None:
        return pd.DataFrame(index=data.index if has_names(data.index) else range(data.shape[0]))
    return sheet_for(samples, data.index, data.shape[0], notes)


def _check_outcome(data: Labelled, sheet: Frame, transform: str, record: Record) -> None:
    """Groups are checked only where the sheet has one factor, since one of several need not show."""
    portion = portion_of(data) if transform == "none" else portion_of_strong_genes(data)
    factors = sheets.groupings(sheet)
    layout = Layout.of_factor(sheet[factors[0]]) if len(factors) == 1 else None
    run_checks(stages.PreparedTable(portion, layout, transform), record)
    run_checks(stages.Neighbours(portion, layout), record)
