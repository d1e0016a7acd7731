"""`differential_expression`: from a table as it was read to the genes that respond."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError
from gpuexpr.study.cells.as_replicates import as_replicates
from gpuexpr.study.cells.donors import described_by, split_sheets
from gpuexpr.study.cells.pseudobulk import FEWEST_CELLS, column_list
from gpuexpr.study.design.model import design_of
from gpuexpr.study.expression.cell_types import ByCellType, by_pseudobulk
from gpuexpr.study.expression.fitting import fit_and_test
from gpuexpr.study.expression.options import ExpressionOptions
from gpuexpr.study.expression.result import DifferentialExpression
from gpuexpr.study.expression.summing import combined_replicates
from gpuexpr.study.inputs import as_expression, in_float_type, options_among
from gpuexpr.study.record import Record
from gpuexpr.study.scale.kinds import CELLS
from gpuexpr.table.aliases import Data, Sheets

if TYPE_CHECKING:
    from distributed import Client

    from gpuexpr.io.text.source import ReadOptions


def differential_expression(
    x: Data,
    samples: Sheets = None,
    formula: str | None = None,
    *,
    method: str = "voom",
    reference: Mapping[str, object] | None = None,
    contrast: str | Sequence[str] | None = None,
    moderated: bool = True,
    trend: bool = False,
    robust: bool = False,
    sample_weights: bool = False,
    min_log2_fold: float = 0.0,
    transform: str = "auto",
    normalize: str = "auto",
    spike_ins: str | Sequence[str] | None = None,
    scale_factors: Sequence[float] | Mapping[str, float] | None = None,
    reference_genes: str | Sequence[str] | None = None,
    keep_controls: bool = False,
    sum_by: str | Sequence[str] | None = None,
    min_reads: float = 10,
    all_terms: bool = False,
    type: int = 2,
    coding: str = "treatment",
    adjust: str = "bh",
    family: str = "term",
    alpha: float = 0.05,
    samples_in: str = "auto",
    exclude: str | Sequence[str] = (),
    tx2gene: PathLike | None = None,
    genes: PathLike | None = None,
    pseudobulk: str | Sequence[str] | None = None,
    min_cells: int = FEWEST_CELLS,
    min_counts: float = 0,
    layer: str | None = None,
    options: "ReadOptions | None" = None,
    dtype: str | None = None,
    device: str | None = None,
    client: "Client | None" = None,
) -> DifferentialExpression | ByCellType:
    """Test every gene, as ``gpuexpr test`` does: find the scale, correct for depth, fit, and check the outcome.

    `x` is a path, several, a pattern or a folder; or samples x genes in any form that `lm` takes.
    `samples` is a path, several, or a DataFrame, matched by name. Without a `formula`, the sheet's
    only factor is tested. `contrast` names factors (``"diet"``, ``"diet | genotype"``) or sums of
    coefficients, and `type` is that of the sums of squares.

    Counts are tested by `method`: ``"voom"``, or one of `glm`'s tests. Genes are kept as by edgeR's ``filterByExpr``,
    with `min_reads` as its least count. A blocking factor of many levels is in ``top()`` only with `all_terms`.

    Variances are `moderated`, in mixed models too; `robust` guards that against genes of outlying
    variance. `sample_weights` makes noisy samples count for less. With `min_log2_fold`, coefficients
    and contrasts are tested against that size. `genes` is a table, GTF or GFF3 file that annotates the genes.

    Single cells are summed by the columns `pseudobulk`, such as ``"donor,cell_type"``, and each type is
    tested on its own; the result is then a `ByCellType`. `min_cells`, `min_counts` and `layer` are those
    of the function `pseudobulk`. A sheet may then have a row for each donor, and `exclude` name donors or types.

    `transform` is ``"auto"``, ``"counts"``, ``"normalized"``, ``"log2"``, ``"ct"``, ``"proportions"`` or ``"none"``.
    `normalize` is ``"tmm"``, ``"median"``, ``"quantile"``, ``"none"``, or ``"auto"``: TMM for counts and abundances,
    reference genes for Ct, and else none. In its place, `spike_ins` or `reference_genes` names the genes to scale by,
    as ``"ERCC-*"``, or `scale_factors` multiply the samples. Control probes are tested only with `keep_controls`.
    Technical replicates that share the sheet's columns `sum_by` are made one: counts are summed, and logs averaged.
    `exclude` names samples to leave out, `options` settle how files are read, and `client` is a Dask
    client to fit on. A check that fails is also issued as a `DataWarning`.
    """
    if reference_genes is not None and spike_ins is not None:
        raise InputError("--reference-genes and --spike-ins each name the genes to scale by; give one.")
    if sum_by is not None and (pseudobulk is not None or transform == CELLS):
        raise InputError("--sum-by is for technical replicates of samples; sum single cells with --pseudobulk alone.")
    spike_ins = spike_ins if reference_genes is None else reference_genes
    testing = options_among(ExpressionOptions, locals())
    by = None if pseudobulk is None else column_list(pseudobulk)
    samples, donors = (samples, None) if by is None else split_sheets(samples, by, options)
    # When cells are summed, `exclude` may also name donors or types, so it is applied then.
    data = as_expression(x, samples, samples_in, exclude if by is None else (), tx2gene, options, layer)
    data = in_float_type(described_by(data, donors), dtype)
    if data.samples.shape[1] == 0:
        raise InputError("The table says nothing about its samples; give a sample sheet with --samples.")
    if by is not None:
        return by_pseudobulk(data, by, min_cells, exclude, formula, testing)
    record = Record(list(data._steps))
    are_cells, chosen = False, None
    if sum_by is None:
        data, are_cells = as_replicates(data, transform, normalize, min_counts, formula, record, device)
    else:
        data, chosen = combined_replicates(data, sum_by, formula, transform, record, device)
    design = design_of(data.samples, formula, reference or {}, record, coding=coding)
    return fit_and_test(data, design, testing, record, rows="cells" if are_cells else "samples", transform=chosen)
