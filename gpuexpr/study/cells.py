"""`prepare_cells`: from single-cell counts to the logs of their variable genes, without making them dense."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Host, to_host
from gpuexpr.errors import InputError, check_between, check_choice, check_count, counted, name_some
from gpuexpr.stats.cells import DEPTH, Survey, dispersions_of, log_scaled, most_dispersed, survey
from gpuexpr.stats.changes import PerCell
from gpuexpr.stats.filtering import with_columns
from gpuexpr.study.cell_evidence import (
    NOUNS,
    SCALED,
    kind_of,
    layer_of_counts,
    log_base_of,
    why_any_layer_is_cells,
    why_cells,
)
from gpuexpr.study.checks import stages
from gpuexpr.study.checks.catalogue import run_checks
from gpuexpr.study.inputs import as_expression, in_float_type
from gpuexpr.study.record import Check, Record
from gpuexpr.study.scale import COUNTS, LOGS
from gpuexpr.study.transforms import CELLS, TRANSFORM_CHOICES
from gpuexpr.table.aliases import AnnData, Data, Frame, Sheets
from gpuexpr.table.containers import Labelled, Table, computing
from gpuexpr.table.labels import Names, check_same_rows
from gpuexpr.table.result import Result

if TYPE_CHECKING:
    from gpuexpr.io import Expression, ReadOptions

USUAL_TOP = 2000
_RNA = "Gene Expression"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Cells(Labelled, Result):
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
    notes: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()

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
    record = Record(list(data.notes))
    data = with_counts(data, record.notes, or_logs=True)
    cells = cells_of(in_float_type(data, dtype), record, top=top, min_counts=min_counts, device=device)
    notes, checks = record.close()
    return replace(cells, notes=notes, checks=checks)


def with_counts(data: "Expression", notes: list[str], *, or_logs: bool = False) -> "Expression":
    """The table, or if it is no longer counts a layer that is. With `or_logs`, logs replace scaled values too."""
    if not data._layers or kind_of(data) == COUNTS:
        return data
    kind = kind_of(data)
    found = layer_of_counts(data, or_logs=or_logs and kind == SCALED)
    if found is None:
        return data
    name, its_kind = found
    place = "raw" if name.startswith("raw") and "count" not in name else f"the layer {name!r}"
    held = f"{NOUNS[its_kind]} of {len(data._layers[name].genes):,} genes"
    notes.append(f"X holds {NOUNS[kind]}, so {place} was used, which holds {held}; --layer overrides this.")
    float_type = getattr(data.values.dtype, "name", None)
    return in_float_type(data.with_layer(name), float_type if float_type in ("float32", "float64") else None)


def choose_cells(
    data: "Expression", asked: str, min_counts: float, record: Record, *, ranks_genes: bool = False
) -> tuple["Expression", bool]:
    """The layer to study, and whether it takes the transform ``"cells"``.

    Scaled values serve most analyses as they are, but not one that `ranks_genes` by how much they vary.
    """
    check_choice("transform", asked, TRANSFORM_CHOICES)
    if asked in (CELLS, COUNTS):
        data = with_counts(data, record.notes, or_logs=asked == CELLS)
    if asked == "auto":
        said: list[str] = []
        counts = with_counts(data, said, or_logs=ranks_genes)
        if (reason := why_cells(counts)) and kind_of(counts) != SCALED:
            record.notes += [*said, f"The samples look like single cells, as {reason}; --transform overrides this."]
            return counts, True
        if why_any_layer_is_cells(data) and kind_of(data) == SCALED:
            record.notes.append(_on_scaled_cells(data))
    if min_counts and asked != CELLS:
        raise InputError("--min-counts is for the counts of single cells; if these are, add --transform cells.")
    return data, asked == CELLS


def _on_scaled_cells(data: "Expression") -> str:
    found = layer_of_counts(data, or_logs=True)
    remedy = "" if found is None else f" --transform cells would use the logs in {found[0]}."
    return (
        "The values are single cells' that were scaled or corrected, and were used as they are. Differences are not "
        f"fold changes, and the variances of genes say little.{remedy}"
    )


def check_bulk_transform(data: Labelled, asked: str, record: Record) -> bool:
    """Fails the check ``scale`` if counts of cells are to be treated as a bulk table's. Returns whether it did."""
    reason = "" if asked == "auto" else why_cells(data)
    if not reason or kind_of(data) != COUNTS:
        return False
    harm = (
        "the deepest cells decide the result" if asked == "none" else "the zeros, which follow depth, decide the result"
    )
    fault = (
        f"The samples look like single cells, as {reason}. With the transform {asked!r}, {harm}. Try --transform cells."
    )
    record.check("scale", [fault], "")
    return True


def cells_of(data: "Expression", record: Record, *, top: int | None, min_counts: float, device: str | None) -> Cells:
    """`prepare_cells` on the layer that was chosen."""
    top = USUAL_TOP if top is None else check_count("top", top)
    log_base = _check_scale(data, min_counts, record)
    with computing(data, device, "The table") as table:
        kept = _keep(table, data, log_base, min_counts, record)
        genes, variable = _variable_genes(kept.survey, kept.genes, top, record.notes)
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
    record.notes.append("The effects are of logs in base 2.")
    samples = data.samples.iloc[kept.survey.kept]
    return replace(data, values=logs, index=kept.names, columns=kept.genes.index, samples=samples, genes=kept.genes)


def _keep(table: Table, data: "Expression", log_base: float | None, min_counts: float, record: Record) -> _Kept:
    rna = rna_features(data.genes, record.notes)
    rows = table.rows if len(rna) == table.shape[1] else with_columns(table.rows, rna)
    genes = data.genes.iloc[rna]
    record.recipe.keep(rna)
    if log_base is None:
        record.recipe.add(PerCell())
    with computing(table.handing_on(rows, data.index, genes.index), None, "The table") as features:
        found = survey(features, log_base=log_base, min_counts=min_counts)
    names, totals = data.samples.index[found.kept], found.totals[found.kept]
    if dropped := table.shape[0] - len(names):
        record.notes.append(f"Left out {counted(dropped, 'cell')} with fewer than {min_counts:g} counts.")
        rows = rows.pick(found.kept)
    run_checks(stages.Barcodes(names, totals, are_logs=log_base is not None), record)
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
            f"{needs} needs counts, but the table holds {NOUNS[kind]}. Give the counts, or {remedy}.{others}"
        )
    record.check("scale", [], f"The values look like {NOUNS[kind]}.")
    if kind != LOGS:
        record.notes.append(
            f"Each cell was scaled to {DEPTH:,.0f} counts, and the natural log of 1 plus that was taken."
        )
        return None
    base = log_base_of(data)
    in_base = "Their base does not show, and was taken for e." if base is None else f"Their base is {base:.4g}."
    record.notes.append(f"The values are {NOUNS[LOGS]} already, and were not transformed again. {in_base}")
    return base or math.e


def rna_features(genes: Frame, notes: list[str]) -> Host:
    """The positions of the genes, among features that may also count antibodies, guides or peaks."""
    column = next((name for name in ("feature_type", "feature_types") if name in genes), None)
    is_rna = np.ones(len(genes), bool) if column is None else (genes[column] == _RNA).to_numpy(bool, na_value=False)
    if is_rna.all() or not is_rna.any():
        return np.arange(len(genes))
    others = name_some(genes[column][~is_rna].unique().tolist())
    notes.append(f"Left out {counted(int((~is_rna).sum()), 'feature')} other than gene expression: {others}.")
    return np.flatnonzero(is_rna)


def _variable_genes(found: Survey, genes: Frame, top: int, notes: list[str]) -> tuple[Frame, Host]:
    dispersions = dispersions_of(found)
    variable = most_dispersed(dispersions.dispersions_norm, top)
    varying = int(np.count_nonzero(found.variances))
    if len(variable) < varying:
        notes.append(
            f"Kept the {len(variable):,} of {len(genes):,} genes that are most dispersed for their mean; see --top."
        )
    elif varying < len(genes):
        notes.append(f"Kept the {varying:,} of {len(genes):,} genes that vary.")
    return genes.assign(highly_variable=np.isin(np.arange(len(genes)), variable), **dispersions._asdict()), variable
