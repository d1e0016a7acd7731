"""Whether a table is studied as single cells, in which of its layers, and with which of its features."""

from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, check_choice, counted, name_some
from gpuexpr.study.inputs import in_float_type
from gpuexpr.study.record import Record
from gpuexpr.study.scale.kinds import CELLS, COUNTS, TRANSFORM_CHOICES
from gpuexpr.study.scale.of_cells import CELL_NOUNS, SCALED, kind_of, layer_of_counts, why_any_layer_is_cells, why_cells
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Labelled
from gpuexpr.table.steps import Step

if TYPE_CHECKING:
    from gpuexpr.io.expression.reading import Expression

_RNA = "Gene Expression"


class LayerChosen(Step):
    layer: str
    holds: str
    n_genes: int
    x_holds: str
    OPTION = "--layer"

    def note(self) -> str:
        is_raw = self.layer.startswith("raw") and "count" not in self.layer
        return (
            f"X holds {CELL_NOUNS[self.x_holds]}, so {'raw' if is_raw else f'the layer {self.layer!r}'} was used, "
            f"which holds {CELL_NOUNS[self.holds]} of {self.n_genes:,} genes; {self.OPTION} overrides this."
        )


class CellsRecognised(Step):
    reason: str
    NOTE = "The samples look like single cells, as {reason}; {OPTION} overrides this."
    OPTION = "--transform"


class ShallowCellsLeftOut(Step):
    count: int
    min_counts: float
    NOTE = "Left out {count:#cell} with fewer than {min_counts:g} counts."
    METHOD = "We removed {count:#cell} with fewer than {min_counts:g} counts."
    OPTION = "--min-counts"


def with_counts(data: "Expression", record: Record, *, or_logs: bool = False) -> "Expression":
    """The table, or if it is no longer counts a layer that is. With `or_logs`, logs replace scaled values too."""
    if not data._layers or kind_of(data) == COUNTS:
        return data
    kind = kind_of(data)
    found = layer_of_counts(data, or_logs=or_logs and kind == SCALED)
    if found is None:
        return data
    name, its_kind = found
    record.add(LayerChosen(name, its_kind, len(data._layers[name].genes), kind))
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
        data = with_counts(data, record, or_logs=asked == CELLS)
    if asked == "auto":
        tentative = Record()
        counts = with_counts(data, tentative, or_logs=ranks_genes)
        if (reason := why_cells(counts)) and kind_of(counts) != SCALED:
            record.add(*tentative.steps, CellsRecognised(reason))
            return counts, True
        if why_any_layer_is_cells(data) and kind_of(data) == SCALED:
            record.add(_on_scaled_cells(data))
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


def rna_features(genes: Frame, record: Record) -> Host:
    """The positions of the genes, among features that may also count antibodies, guides or peaks."""
    column = next((name for name in ("feature_type", "feature_types") if name in genes), None)
    is_rna = np.ones(len(genes), bool) if column is None else (genes[column] == _RNA).to_numpy(bool, na_value=False)
    if is_rna.all() or not is_rna.any():
        return np.arange(len(genes))
    others = name_some(genes[column][~is_rna].unique().tolist())
    record.add(f"Left out {counted(int((~is_rna).sum()), 'feature')} other than gene expression: {others}.")
    return np.flatnonzero(is_rna)
