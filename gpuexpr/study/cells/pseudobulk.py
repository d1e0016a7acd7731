"""`pseudobulk`: the counts of single cells, summed to one sample for each donor and cell type."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.backend.sparse import Block, entries, group_totals, row_totals, takes_sparse
from gpuexpr.errors import InputError, check_between, check_count, check_switch, counted, name_some
from gpuexpr.study.cells.layers import ShallowCellsLeftOut, rna_features, with_counts
from gpuexpr.study.inputs import as_expression
from gpuexpr.study.record import Record
from gpuexpr.study.scale.kinds import COUNTS
from gpuexpr.study.scale.of_cells import CELL_NOUNS, SCALED, could_be_estimated_counts, kind_of, log_base_of
from gpuexpr.table.aliases import Data, Frame, Sheets
from gpuexpr.table.containers import Stated, Table, computing
from gpuexpr.table.labels import Names, as_sheet
from gpuexpr.table.patterns import named_by
from gpuexpr.table.spellings import as_text
from gpuexpr.table.steps import Step, history

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression
    from gpuexpr.io.text.source import ReadOptions

#: The column that says how many cells a sum has.
N_CELLS = "n_cells"
FEWEST_CELLS = 10


class CellsSummed(Step):
    n_cells: int
    n_sums: int
    by: str
    NOTE = "Summed {n_cells:#cell} to {n_sums:,} samples, by {by}."
    METHOD = "The counts of {n_cells:#cell} were summed by {by} to {n_sums:,} samples (pseudobulk)."
    OPTION = "--pseudobulk"


def pseudobulk(
    x: Data,
    by: str | Sequence[str],
    samples: Sheets = None,
    *,
    min_cells: int = FEWEST_CELLS,
    min_counts: float = 0,
    exclude: str | Sequence[str] = (),
    layer: str | None = None,
    as_counts: bool = False,
    options: "ReadOptions | None" = None,
    device: str | None = None,
) -> "Expression":
    """Sum the counts of the cells that agree on the columns `by`, such as ``["donor", "cell_type"]``.

    `x`, `min_counts` and `layer` are those of `prepare_cells`, and `samples` adds columns on the cells. The result is
    sums x genes on the host, without the sums of fewer than `min_cells` cells. Its ``samples`` has ``n_cells``, and
    every column on which the cells of each sum agree. `exclude` names cells or levels of `by` to leave out. Fractions
    are summed only if `as_counts` says that they are estimated counts.
    """
    as_counts = check_switch("as_counts", as_counts)
    data = as_expression(x, samples, "auto", (), None, options, layer)
    return summed(
        data,
        column_list(by),
        min_cells=min_cells,
        min_counts=min_counts,
        exclude=exclude,
        as_counts=as_counts,
        device=device,
    )


def column_list(by: str | Sequence[str]) -> list[str]:
    names = [name.strip() for name in by.split(",")] if isinstance(by, str) else list(by)
    if not all(names) or not names or len(set(names)) < len(names):
        raise InputError(
            f"--pseudobulk is {by!r}; name different columns of the cells' annotation, as donor,cell_type."
        )
    return names


def require_columns(cells: Frame, by: list[str]) -> None:
    if unknown := [name for name in by if name not in cells]:
        held = f"it has {name_some(cells.columns, 20)}" if cells.shape[1] else "give a row for each cell with --samples"
        raise InputError(f"The cells' annotation has no column {name_some(unknown)}; {held}.")


def summed(
    data: "Expression",
    by: list[str],
    *,
    min_cells: int,
    min_counts: float,
    exclude: str | Sequence[str],
    as_counts: bool,
    device: str | None,
) -> "Expression":
    check_count("min_cells", min_cells)
    check_between("min_counts", min_counts, 0, math.inf)
    require_columns(data.samples, by)
    record = Record(list(data._steps))
    data = with_counts(data, record)
    _require_counts(data, as_counts)
    cells = as_sheet(data.samples).reset_index(drop=True)
    with computing(data, device, "The table") as table:
        usable = _usable_cells(table, cells[by], min_counts, record)
        if len(exclude):
            left_out = _excluded_cells(cells[by], data.index, exclude)
            record.add(f"Left out {counted(int(left_out.sum()), 'cell')}, as asked.")
            usable = usable[~left_out[usable]]
        codes, sheet = _groups(cells, by, usable, min_cells, record)
        rna = rna_features(data.genes, record)
        sums = _sums(table, codes, len(sheet))[:, rna]
    record.add(CellsSummed(int(sheet[N_CELLS].sum()), len(sheet), " and ".join(by)))
    return replace(
        data,
        values=sums,
        index=sheet.index,
        columns=data.columns[rna],
        samples=sheet,
        genes=data.genes.iloc[rna],
        **history(record.steps),
        _stated=Stated(COUNTS, "they are sums of cells' counts"),
        _layers={},
    )


def _require_counts(data: "Expression", as_counts: bool) -> None:
    kind = kind_of(data)
    # Fractions pass for counts only if the user, or the name of their layer, says so.
    if kind == COUNTS or (data._layer and could_be_estimated_counts(data)):
        return
    if as_counts and kind != SCALED and log_base_of(data) is None:
        return
    remedy = (
        f"Its layers are {name_some(data._layers, 12)}; see --layer." if len(data._layers) > 1 else "Give the counts."
    )
    if kind != SCALED and not as_counts:
        remedy += " If these are estimated counts, say --transform counts."
    raise InputError(f"Only counts can be summed over cells, and the values look like {CELL_NOUNS[kind]}. {remedy}")


@takes_sparse
def _totals_and_faults(block: Block) -> tuple[Array, Array]:
    values = entries(block)
    space = space_of(values)
    is_a_count = space.xp.isfinite(values) & (values >= 0)
    return row_totals(block, values), row_totals(block, space.floats(~is_a_count))


def _usable_cells(table: Table, labels: Frame, min_counts: float, record: Record) -> Host:
    totals, faults = map(to_host, table.rows.stack(_totals_and_faults, least=64))
    if faults.any():
        raise InputError(f"Counts cannot be negative or missing; see {table.name_rows(np.flatnonzero(faults))}.")
    is_labelled = labels.notna().all(axis=1).to_numpy()
    is_deep = totals >= min_counts
    if unlabelled := int(np.count_nonzero(~is_labelled)):
        record.add(f"Left out {counted(unlabelled, 'cell')} with no {' or no '.join(labels)}.")
    if shallow := int(np.count_nonzero(is_labelled & ~is_deep)):
        record.add(ShallowCellsLeftOut(shallow, min_counts))
    return np.flatnonzero(is_labelled & is_deep)


def _excluded_cells(labels: Frame, names: Names, exclude: str | Sequence[str]) -> Host:
    texts = [labels[column].astype(object).map(as_text, na_action="ignore").fillna("").tolist() for column in labels]
    return named_by(
        "--exclude", exclude, [names.astype(str).tolist(), *texts], f"it is no cell and no level of {name_some(labels)}"
    )


def _groups(cells: Frame, by: list[str], usable: Host, min_cells: int, record: Record) -> tuple[Host, Frame]:
    """The sheet of the sums, and each cell's row in it. A cell that is left out has the row after the last."""
    import pandas as pd

    labelled = cells.iloc[usable]
    numbers = labelled.groupby(by, observed=True).ngroup().to_numpy()
    _, first, sizes = np.unique(numbers, return_index=True, return_counts=True)
    is_large = sizes >= min_cells
    if not is_large.any():
        largest = f"the most is {sizes.max(initial=0):,}"
        raise InputError(f"No group of {' and '.join(by)} has {min_cells} cells; {largest}. See --min-cells.")
    names = np.array(["_".join(map(as_text, row)) for row in labelled[by].iloc[first].itertuples(index=False)], object)
    if not is_large.all():
        small = name_some(names[~is_large])
        record.add(f"Left out {counted(int((~is_large).sum()), 'sum')} of fewer than {min_cells} cells: {small}.")
    n_sums = is_large.sum()
    row_of_group = np.where(is_large, np.cumsum(is_large) - 1, n_sums)
    codes = np.full(len(cells), n_sums)
    codes[usable] = row_of_group[numbers]
    agreeing = labelled.groupby(numbers).nunique(dropna=False).max() == 1
    sheet = labelled.iloc[first[is_large]][agreeing.index[agreeing]].assign(**{N_CELLS: sizes[is_large]})
    return codes, without_unused_levels(sheet).set_axis(pd.Index(names[is_large], dtype=object, name="sample"))


def without_unused_levels(sheet: Frame) -> Frame:
    used = {name: sheet[name].cat.remove_unused_categories() for name in sheet.select_dtypes("category")}
    return sheet.assign(**used)


def _sums(table: Table, codes: Host, count: int) -> Host:
    space, width = table.space, table.shape[1]
    # Three copies in float64.
    require_memory(3 * 8 * (count + 1) * width, space, f"{count:,} sums of {width:,} genes", "Group by fewer columns.")
    # A block must outweigh the adding of its result.
    sums = table.rows.sum(group_totals, count + 1, beside=(space.index(codes),), least=16 * count)
    return to_host(sums)[:count]
