"""`gpuexpr test`."""

import math
import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import gpuexpr as gx
from gpuexpr.cli.commands import with_options
from gpuexpr.cli.options import Common, Normalize, Reading, ScaleFactors, Source, pairs_of, scale_factors_of
from gpuexpr.errors import InputError

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run
    from gpuexpr.table.aliases import Frame, Series

#: A larger matrix is not written: it would take minutes, and may not fit in memory.
_MOST_VALUES = 50_000_000
_LONGEST_STEM = 80


@dataclass(frozen=True)
class Analysis:
    """The command's options that are `differential_expression`'s."""

    formula: Annotated[
        str | None,
        Option(help="Such as '~ genotype * diet' or '~ diet + (1 | mouse)'.  [default: the sheet's only factor]"),
    ] = None
    reference: Annotated[list[str] | None, Option(help="A factor's baseline, as genotype=wt; may be repeated.")] = None
    contrast: Annotated[
        list[str] | None,
        Option(help="All pairs of a factor ('diet'), within another ('diet | genotype'), or a sum of coefficients."),
    ] = None
    method: Annotated[
        str, Option(help="For counts: voom, ql (edgeR's quasi-likelihood test), lrt, or wald (DESeq2's test).")
    ] = "voom"
    min_reads: Annotated[
        float, Option(min=0, help="For counts: the reads that a gene needs in a group's samples; 0 tests all.")
    ] = 10
    spike_ins: Annotated[str | None, Option(help="Scale the samples by these genes alone, as 'ERCC-*'.")] = None
    reference_genes: Annotated[str | None, Option(help="For qPCR: normalise to these, as GAPDH,ACTB.")] = None
    scale_factors: ScaleFactors = None
    keep_controls: Annotated[bool, Option("--keep-controls", help="Test control probes, such as AFFX, too.")] = False
    sum_by: Annotated[
        str | None, Option(help="The column that technical replicates share: counts are summed, and logs averaged.")
    ] = None
    all_terms: Annotated[bool, Option("--all-terms", help="Rank a blocking factor of over ten levels too.")] = False
    genes: Annotated[Path | None, Option(help="A table, GTF or GFF3 file with the genes' symbols and more.")] = None
    pseudobulk: Annotated[
        str | None, Option(help="For single cells, such as donor,cell_type: sum by these columns, and test each type.")
    ] = None
    min_cells: Annotated[int, Option(min=1, help="Leave out the sums of fewer cells.")] = 10
    sample_weights: Annotated[bool, Option("--sample-weights", help="Let noisy samples count for less.")] = False
    min_log2_fold: Annotated[float, Option(min=0, help="Test for changes larger than this, as limma's treat.")] = 0.0
    moderated: Annotated[bool, Option(help="Share information on the variances between genes.")] = True
    trend: Annotated[bool, Option("--trend", help="Let the prior variance follow mean expression.")] = False
    robust: Annotated[bool, Option("--robust", help="Guard the moderation against genes of outlying variance.")] = False
    transform: Annotated[
        str,
        Option(
            help="counts, normalized (TPM, FPKM), log2, ct (qPCR), proportions, none (logs), or auto to recognise it."
        ),
    ] = "auto"
    normalize: Normalize = "auto"
    anova_type: Annotated[int, Option("--type", min=1, max=3, help="Type of the sums of squares.")] = 2
    coding: Annotated[str, Option(help="treatment, sas or sum.")] = "treatment"
    adjust: Annotated[str, Option(help="bh, by, holm, bonferroni, storey or none.")] = "bh"
    family: Annotated[str, Option(help="Adjust within each term, or across all of a table.")] = "term"
    alpha: Annotated[float, Option(min=0, max=1, help="The adjusted p-value that counts as a finding.")] = 0.05

    def keywords(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        given["type"] = given.pop("anova_type")
        given["scale_factors"] = scale_factors_of(self.scale_factors)
        return given | {"reference": pairs_of("--reference", self.reference or [], "factor=level")}


@with_options
def command(
    run: "Run",
    source: Source,
    reading: Reading,
    analysis: Analysis,
    log10_p: Annotated[bool, Option("--log10-p", help="Add a column that ranks p-values too small to hold.")] = False,
    remove_batch: Annotated[list[str] | None, Option(hidden=True)] = None,
    protect: Annotated[str | None, Option(hidden=True)] = None,
) -> None:
    """Test every gene against a linear or mixed model of the samples."""
    from gpuexpr.cli.run import read_options
    from gpuexpr.study.design.factors import FormulaNeeded

    if remove_batch or protect:
        raise InputError(_batches_belong_in_the_formula(remove_batch or ["batch"], analysis.formula or protect))
    data = _read(run, source, reading, analysis.pseudobulk)
    try:
        study = gx.differential_expression(
            data,
            **analysis.keywords(),
            min_counts=source.min_counts,
            exclude=(source.exclude or ()) if analysis.pseudobulk else (),
            options=read_options(reading),
            device=run.device,
            client=run.client,
        )
    except FormulaNeeded as error:
        options = [word for group in (source, reading, analysis, run.common) for word in _as_words(group)]
        if log10_p:
            options.append("--log10-p")
        words = ["gpuexpr", "test", *options, "--formula", error.example]
        chosen = analysis.keywords()["reference"]
        for factor, control in error.reference.items():
            if factor not in chosen:
                words += ["--reference", f"{factor}={control}"]
        raise InputError(f"{error} For example: {shlex.join(words)}") from None
    if analysis.genes:
        run.add_inputs([analysis.genes])
    run.adopt(study)
    _write_tests(run, study, log10_p)
    if isinstance(study, gx.ByCellType):
        _finish_cell_types(run, study, analysis.alpha)
    else:
        _finish(run, study, analysis.alpha)


def _read(run: "Run", source: Source, reading: Reading, pseudobulk: str | None) -> "gx.io.Expression":
    from gpuexpr.cli.run import read_options
    from gpuexpr.study.cells.donors import described_by, split_sheets
    from gpuexpr.study.cells.pseudobulk import column_list

    if pseudobulk is None:
        return run.expression(source, reading)
    of_cells, of_donors = split_sheets(source.samples, column_list(pseudobulk), read_options(reading))
    data = run.expression(replace(source, samples=of_cells, exclude=None), reading)
    run.add_inputs([path for path in source.samples or [] if path not in (of_cells or [])])
    return described_by(data, of_donors)


def _finish_cell_types(run: "Run", found: "gx.ByCellType", alpha: float) -> None:
    from gpuexpr.report import cells as report

    studies = found.studies
    ranks = {f"{name} {term}": own for name, study in studies.items() for term, own in study.ranks().items()}
    _write_ranks(run, ranks)
    variances = found.stacked(lambda study: study.fit.variances() if isinstance(study.fit, gx.MixedFit) else None)
    weights = found.stacked(lambda study: None if study.sample_weights is None else study.sample_weights.reset_index())
    for name, table in (("variances.tsv", variances), ("sample_weights.tsv", weights)):
        if table is not None:
            run.write(name, table)
    report.cell_types(run.page, found)
    run.page.choices |= {"formula": found.formula, "transform": "counts"}
    run.results = {
        "significant": {name: _count_by_term(study.anova, alpha) for name, study in studies.items()},
        "skipped": found.skipped,
        "formula": found.formula,
        "transform": "counts",
    }


def _finish(run: "Run", study: "gx.DifferentialExpression", alpha: float) -> None:
    from gpuexpr.report import models as report

    _write_tables(run, study)
    report.study(run.page, study)
    prior_df = study.fit.prior_df
    run.page.choices |= {
        "formula": study.formula,
        "transform": study.transform,
        "moderated": prior_df is not None or isinstance(study.fit, gx.GLMFit),
    }
    run.results = {
        "prior_df": prior_df,
        "significant": _count_by_term(study.anova, alpha),
        "significant_effects": _count_by_term(study._effects, alpha),
        "formula": study.formula,
        "transform": study.transform,
    }


def _count_by_term(table: "Frame", alpha: float) -> dict[str, int]:
    return (table["p_adjusted"] < alpha).groupby(table["term"]).sum().to_dict()


def _batches_belong_in_the_formula(batches: list[str], formula: str | None) -> str:
    from gpuexpr.linear.formula import split_at
    from gpuexpr.linear.quoting import term

    given = split_at(formula or "condition", "~")[-1]
    terms = [given, *(f"C({term(name)})" for name in batches)]
    return (
        "--remove-batch and --protect are for the pictures of explore and pca. Tests on corrected values overstate "
        f"the evidence, so put the batch in the model instead: --formula {shlex.quote('~ ' + ' + '.join(terms))}"
    )


def _as_words(group: Source | Reading | Analysis | Common) -> list[str]:
    """A group of options as they are typed, but for those that have their defaults."""
    words: list[str] = []
    for field in fields(group):
        value = getattr(group, field.name)
        flag = "type" if field.name == "anova_type" else field.name.replace("_", "-")
        if field.name == "file":
            words += map(str, value)
        elif value is None or value == field.default:
            continue
        elif isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            for item in value if isinstance(value, list) else [value]:
                words += [f"--{flag}", str(item)]
    return words


def _write_tests(run: "Run", study: "gx.DifferentialExpression | gx.ByCellType", log10_p: bool) -> None:
    run.write("top.tsv", study.top())
    for name, table in (("coefficients", study.coefficients), ("anova", study.anova), ("contrasts", study.contrasts)):
        if table is not None:
            run.write(f"{name}.tsv", table if log10_p else table.drop(columns="log10_p"))
    if study.detected is not None and len(study.detected):
        run.write("detected.tsv", study.detected)
    if study.sums is not None:
        run.write("pseudobulk.tsv", study.sums.to_frame().T, index=True)
        run.write("pseudobulk_samples.tsv", study.sums.samples.rename(columns={"sample": "input_sample"}), index=True)


def _write_ranks(run: "Run", ranks: dict[str, "Series"]) -> None:
    for stem, ranked in zip(file_stems(ranks), ranks.values(), strict=True):
        run.write(f"{stem}.rnk", ranked.to_frame(), index=True, header=False)


def _write_tables(run: "Run", study: "gx.DifferentialExpression") -> None:
    _write_ranks(run, study.ranks())
    _write_values(run, study)
    if study.sample_weights is not None:
        run.write("sample_weights.tsv", study.sample_weights.to_frame(), index=True)
    if isinstance(study.fit, gx.MixedFit):
        run.write("variances.tsv", study.fit.variances())
    if isinstance(fit := study.fit, gx.GLMFit):
        import pandas as pd

        columns = {"mean": fit.means, "dispersion": fit.dispersions, "trend": fit.dispersion_trend}
        run.write("dispersions.tsv", pd.DataFrame(columns, study.genes.index.rename("gene")), index=True)
    if study.pvalue_map is not None:
        run.write("pvalue_pca.tsv", study.pvalue_map.row_table(), index=True)


def _write_values(run: "Run", study: "gx.DifferentialExpression") -> None:
    """The matrix that was fitted, with genes in rows."""
    import pandas as pd

    from gpuexpr.table.containers import computing

    if math.prod(study.values.shape) > _MOST_VALUES:
        run.record.add(f"normalized.tsv was not written, since the table has over {_MOST_VALUES:,} values.")
        return
    with computing(study.values) as table:
        values = gx.to_host(table.array())
    matrix = pd.DataFrame(values.T, study.values.columns, study.values.index, copy=False)
    run.write("normalized.tsv", matrix.rename_axis("gene"), index=True)


def file_stems(terms: Iterable[str]) -> list[str]:
    """Names that any file system takes, even one that ignores case, and that GSEA does: it refuses hyphens."""
    from gpuexpr.report.page import free_name

    stems: list[str] = []
    for term in terms:
        stems.append(free_name("ranks_" + _spelt_out(term)[:_LONGEST_STEM], stems))
    return stems


def _spelt_out(term: str) -> str:
    """In letters, digits and underscores. The signs of ``CD4+`` and ``CD4-`` become words, to keep those apart."""
    spelt = term.replace("[T.", "_").replace(" - ", "_vs_").replace(":", "_x_")
    spelt = re.sub(r"(?<=\w)\+", "pos", spelt)
    spelt = re.sub(r"(?<=\w)-(?=[\s\]]|$)", "neg", spelt)
    return "_".join(re.findall(r"[A-Za-z0-9]+", spelt))
