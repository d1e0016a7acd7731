"""`prepare_cells`: from single-cell counts to the logs of their variable genes, without making them dense."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Host, to_host
from gpuexpr.errors import InputError, check_between, check_count, counted, name_some
from gpuexpr.stats.cells import DEPTH, Survey, dispersions_of, log_scaled, most_dispersed, survey
from gpuexpr.stats.changes import PerCell
from gpuexpr.stats.filtering import with_columns
from gpuexpr.study.cells.layers import ShallowCellsLeftOut, rna_features, with_counts
from gpuexpr.study.checks.droplets import check_droplets
from gpuexpr.study.inputs import as_expression, in_float_type
from gpuexpr.study.record import Checked, Record
from gpuexpr.study.scale.kinds import LOGS
from gpuexpr.study.scale.of_cells import (
    CELL_NOUNS,
    SCALED,
    kind_of,
    log_base_of,
)
from gpuexpr.table.aliases import AnnData, Data, Frame, Sheets
from gpuexpr.table.containers import Labelled, Table, computing
from gpuexpr.table.labels import Names, check_same_rows
from gpuexpr.table.steps import Step

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression
    from gpuexpr.io.text.source import ReadOptions

USUAL_TOP = 2000


class CellsScaled(Step):
    depth: float
    NOTE = "Each cell was scaled to {depth:,.0f} counts, and the natural log of 1 plus that was taken."
    METHOD = "Counts were scaled to {depth:,.0f} per cell and transformed as log(1 + x)."


class MostDispersedKept(Step):
    count: int
    total: int
    NOTE = "Kept the {count:,} of {total:,} genes that are most dispersed for their mean; see {OPTION}."
    METHOD = (
        "We kept the {count:,} of {total:,} genes with the highest dispersion within 20 bins of mean expression "
        "(Satija et al. 2015)."
    )
    OPTION = "--top"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Cells(Labelled, Checked):
    """Cells x variable genes, on the log scale. Every method takes it as `x`, and reads it a block at a time.

    `kept` gives the cells' positions in the input, `totals` their counts and `samples` their annotation. `all_genes`
    is the same table with every gene, and `genes` describes those, with scanpy's ``highly_variable``, ``means``,
    ``dispersions`` and ``dispersions_norm``.
    """

    kept: Host
    totals: Host
    samples: Frame
    genes: Frame
    all_genes: Labelled
    #: Whether the input was logs already. `totals` are then of the values before the log.
    were_logs: bool
    log_base: float = math.e

    def to_matrix(self) -> Data:
        """The values in memory: a SciPy matrix if the counts were sparse, and else an array."""
        with computing(self) as table:
            return table.rows.in_host_memory()[:] if table.rows.sparse else table.deliver(table.array())

    def write_to(self, adata: AnnData) -> None:
        """Store the choice of genes in the ``var`` of an AnnData of these cells, as scanpy does."""
        check_same_rows(self.index, adata.obs_names, self.shape[0])
        if not adata.var_names.equals(self.genes.index):
            raise InputError(f"The AnnData does not have the {len(self.genes):,} genes, in the same order.")
        for name in ("highly_variable", "means", "dispersions", "dispersions_norm"):
            adata.var[name] = self.genes[name].to_numpy()

    def _headline(self) -> str:
        return f"of {counted(self.shape[0], 'cell')} and {counted(self.shape[1], 'gene')}"


class _Kept(NamedTuple):
    """The cells that are deep enough and the features that are genes: their counts, or their logs in `log_base`."""

    rows: Rows
    names: Names
    totals: Host
    genes: Frame
    survey: Survey
    log_base: float | None

    def logs(self, genes: Host | None = None) -> Rows:
        """Of the genes at these positions, or of all."""
        rows = self.rows if genes is None else with_columns(self.rows, genes)
        return log_scaled(rows, self.totals) if self.log_base is None else rows


def prepare_cells(
    x: Data,
    samples: Sheets = None,
    *,
    top: int = USUAL_TOP,
    min_counts: float = 0,
    layer: str | None = None,
    samples_in: str = "auto",
    exclude: str | Sequence[str] = (),
    options: "ReadOptions | None" = None,
    dtype: str | None = None,
    device: str | None = None,
) -> Cells:
    """Scale each cell to 10,000, take ``log1p``, and keep the `top` genes by dispersion within bins of the mean.

    `x` is a path, an AnnData, or cells x genes in any form that `pca` takes. If an AnnData's X is already scaled, its
    counts are looked for in a layer or in ``raw``; `layer` names the one to use. Cells with fewer than `min_counts`
    are left out. Later methods compute on `device`. A check that fails is also issued as a `DataWarning`.
    """
    data = as_expression(x, samples, samples_in, exclude, None, options, layer)
    record = Record(list(data._steps))
    data = with_counts(data, record, or_logs=True)
    cells = cells_of(in_float_type(data, dtype), record, top=top, min_counts=min_counts, device=device)
    return replace(cells, **record.close())


def cells_of(data: "Expression", record: Record, *, top: int | None, min_counts: float, device: str | None) -> Cells:
    """`prepare_cells` on the layer that was chosen."""
    top = USUAL_TOP if top is None else check_count("top", top)
    log_base = _check_scale(data, min_counts, record)
    with computing(data, device, "The table") as table:
        kept = _keep(table, data, log_base, min_counts, record)
        genes, variable = _variable_genes(kept.survey, kept.genes, top, record)
        record.recipe.keep(variable)
        logs = kept.logs(variable).held()
        return Cells(
            **vars(table.handing_on(logs, kept.names, genes.index[variable])),
            kept=kept.survey.kept,
            totals=to_host(kept.totals),
            samples=data.samples.iloc[kept.survey.kept],
            genes=genes,
            were_logs=log_base is not None,
            log_base=log_base or math.e,
            all_genes=table.handing_on(kept.logs(), kept.names, genes.index),
        )


def log2_of_cells(data: "Expression", record: Record, *, min_counts: float, device: str | None) -> "Expression":
    """As `cells_of`, but with every gene, dense and in base 2: the table that is tested."""
    log_base = _check_scale(data, min_counts, record)
    with computing(data, device, "The table") as table:
        kept = _keep(table, data, log_base, min_counts, record)
        all_genes = table.handing_on(kept.logs(), kept.names, kept.genes.index)
    with computing(all_genes) as table:
        logs = table.deliver(table.array() * math.log2(log_base or math.e))
    record.add("The effects are of logs in base 2.")
    samples = data.samples.iloc[kept.survey.kept]
    return replace(data, values=logs, index=kept.names, columns=kept.genes.index, samples=samples, genes=kept.genes)


def _keep(table: Table, data: "Expression", log_base: float | None, min_counts: float, record: Record) -> _Kept:
    rna = rna_features(data.genes, record)
    rows = table.rows if len(rna) == table.shape[1] else with_columns(table.rows, rna)
    genes = data.genes.iloc[rna]
    record.recipe.keep(rna)
    if log_base is None:
        record.recipe.add(PerCell())
    with computing(table.handing_on(rows, data.index, genes.index), None, "The table") as features:
        found = survey(features, log_base=log_base, min_counts=min_counts)
    names, totals = data.samples.index[found.kept], found.totals[found.kept]
    if dropped := table.shape[0] - len(names):
        record.add(ShallowCellsLeftOut(dropped, min_counts))
        rows = rows.pick(found.kept)
    check_droplets(names, totals, record, are_logs=log_base is not None)
    if not (found.variances > 0).any():
        raise InputError("No gene varies between the cells.")
    return _Kept(rows, names, totals, genes, found, log_base)


def _check_scale(data: "Expression", min_counts: float, record: Record) -> float | None:
    """The base of the logs, if that is what the values are."""
    check_between("min_counts", min_counts, 0, math.inf)
    kind = kind_of(data)
    if kind == SCALED or (kind == LOGS and min_counts):
        others = f" Its layers are {name_some(data._layers, 12)}; see --layer." if len(data._layers) > 1 else ""
        needs = "--min-counts" if kind == LOGS else "--transform cells"
        remedy = "leave it out" if kind == LOGS else "use the values as they are with --transform none"
        raise InputError(
            f"{needs} needs counts, but the table holds {CELL_NOUNS[kind]}. Give the counts, or {remedy}.{others}"
        )
    record.check("scale", [], f"The values look like {CELL_NOUNS[kind]}.")
    if kind != LOGS:
        record.add(CellsScaled(DEPTH))
        return None
    base = log_base_of(data)
    in_base = "Their base does not show, and was taken for e." if base is None else f"Their base is {base:.4g}."
    record.add(f"The values are {CELL_NOUNS[LOGS]} already, and were not transformed again. {in_base}")
    return base or math.e


def _variable_genes(found: Survey, genes: Frame, top: int, record: Record) -> tuple[Frame, Host]:
    dispersions = dispersions_of(found)
    variable = most_dispersed(dispersions.dispersions_norm, top)
    varying = int(np.count_nonzero(found.variances))
    if len(variable) < varying:
        record.add(MostDispersedKept(len(variable), len(genes)))
    elif varying < len(genes):
        record.add(f"Kept the {varying:,} of {len(genes):,} genes that vary.")
    return genes.assign(highly_variable=np.isin(np.arange(len(genes)), variable), **dispersions._asdict()), variable
