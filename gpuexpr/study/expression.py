"""`differential_expression`: from a table as it was read to the genes that respond."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_between, check_choice, check_path, check_switch
from gpuexpr.linear.design import build_design
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.inference import check_threshold
from gpuexpr.study import annotation, cell_tests, cell_types
from gpuexpr.study.checks import stages
from gpuexpr.study.checks.catalogue import run_checks
from gpuexpr.study.gene_tests import Asked, DifferentialExpression, columns_in, fit_and_test, model_of
from gpuexpr.study.inputs import as_expression, in_float_type
from gpuexpr.study.pseudobulk import FEWEST_CELLS, N_CELLS, column_list, require_columns, summed
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Data, Sheets

if TYPE_CHECKING:
    from distributed import Client

    from gpuexpr.io import Expression, ReadOptions


def differential_expression(
    x: Data,
    samples: Sheets = None,
    formula: str | None = None,
    *,
    reference: Mapping[str, object] | None = None,
    contrast: str | Sequence[str] | None = None,
    moderated: bool = True,
    trend: bool = False,
    robust: bool = False,
    sample_weights: bool = False,
    min_log2_fold: float = 0.0,
    transform: str = "auto",
    normalize: str = "auto",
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
) -> DifferentialExpression | cell_types.ByCellType:
    """Test every gene, as ``gpuexpr test`` does: find the scale, correct for depth, fit, and check the outcome.

    `x` is a path, several, a pattern or a folder; or samples x genes in any form that `lm` takes.
    `samples` is a path, several, or a DataFrame, matched by name. Without a `formula`, the sheet's
    only factor is tested. `contrast` names factors (``"diet"``, ``"diet | genotype"``) or sums of
    coefficients, and `type` is that of the sums of squares.

    Variances are `moderated`, in mixed models too; `robust` guards that against genes of outlying
    variance. `sample_weights` makes noisy samples count for less. With `min_log2_fold`, coefficients
    and contrasts are tested against that size. `genes` is a table or a GTF file that annotates the genes.

    Single cells are summed by the columns `pseudobulk`, such as ``"donor,cell_type"``, and each type is
    tested on its own; the result is then a `ByCellType`. `min_cells`, `min_counts` and `layer` are those
    of the function `pseudobulk`. A sheet may then have a row for each donor, and `exclude` name donors or types.

    `transform` is ``"auto"``, ``"counts"``, ``"normalized"``, ``"log2"`` or ``"none"``. `normalize` is
    ``"tmm"``, ``"median"``, ``"quantile"``, ``"none"``, or ``"auto"``: TMM for counts, and else none.
    `exclude` names samples to leave out, `options` settle how files are read, and `client` is a Dask
    client to fit on. A check that fails is also issued as a `DataWarning`.
    """
    moderated, trend = check_switch("moderated", moderated), check_switch("trend", trend)
    robust, sample_weights = check_switch("robust", robust), check_switch("sample_weights", sample_weights)
    check_threshold(min_log2_fold)
    genes = None if genes is None else check_path("genes", genes)
    check_between("alpha", alpha, 0, 1)
    check_choice("type", type, (1, 2, 3))
    by = None if pseudobulk is None else column_list(pseudobulk)
    donors = None
    if by is not None:
        samples, donors = cell_tests.split_sheets(samples, by, options)
    # When cells are summed, `exclude` may also name donors or types, so it is applied then.
    data = as_expression(x, samples, samples_in, exclude if by is None else (), tx2gene, options, layer)
    data = in_float_type(cell_tests.described_by(data, donors), dtype)
    if data.samples.shape[1] == 0:
        raise InputError("The table says nothing about its samples; give a sample sheet with --samples.")
    asked = Asked(
        reference=reference,
        contrast=contrast,
        moderated=moderated,
        trend=trend,
        robust=robust,
        sample_weights=sample_weights,
        min_log2_fold=min_log2_fold,
        transform=transform,
        normalize=normalize,
        type=type,
        coding=coding,
        adjust=adjust,
        family=family,
        alpha=alpha,
        genes=genes,
        min_counts=min_counts,
        options=options,
        device=device,
        client=client,
    )
    if by is None:
        return fit_and_test(data, formula, asked)
    return _by_pseudobulk(data, by, min_cells, exclude, formula, asked)


def _by_pseudobulk(
    cells: "Expression", by: list[str], min_cells: int, exclude: str | Sequence[str], formula: str | None, asked: Asked
) -> DifferentialExpression | cell_types.ByCellType:
    if asked.transform not in ("auto", "counts"):
        raise InputError(f"--pseudobulk sums counts, so --transform {asked.transform} does not apply; leave it out.")
    require_columns(cells.samples, by)
    used = [] if formula is None else columns_in(formula, cells.samples.assign(**{N_CELLS: 0}))
    column = cell_types.type_column(by, used, cells.samples)
    unit = next(name for name in by if name != column)

    notes = list(cells.notes)
    by = cell_types.with_varying_factors(by, used, cells.samples, notes)
    sums = summed(
        replace(cells, notes=tuple(notes)),
        by,
        min_cells=min_cells,
        min_counts=asked.min_counts,
        exclude=exclude,
        as_counts=asked.transform == "counts",
        device=asked.device,
    )
    record = Record(list(sums.notes))
    run_checks(stages.Files(cells, factors=[]), record)

    # The model and the genes' annotation are settled once, for all the types.
    candidates = cell_types.candidates_for_a_formula(sums.samples, unit, column) if formula is None else sums.samples
    formula, settled = model_of(candidates, formula, asked.reference or {}, record)
    sheet = sums.samples.assign(**{str(name): settled[name].array for name in settled})
    run_checks(stages.Sums(sheet, unit, column, columns_in(formula, sheet)), record)
    facts = annotation.annotated_genes(sums, asked.genes, asked.options, record)
    sums = replace(sums, samples=sheet, genes=facts, _by_position=(), _sources=())

    asked = replace(asked, transform="counts", genes=None, min_counts=0, are_sums=True)
    if column is None:
        return replace(fit_and_test(sums, formula, asked, record), sums=sums)
    design = build_design(split_formula(formula)[0], sheet, [], coding=asked.coding, reference=asked.reference)
    levels = cells.samples[column].dropna().unique()
    return cell_types.within_each_type(
        sums, column, levels, unit, design, formula, record, lambda part: fit_and_test(part, formula, asked)
    )
