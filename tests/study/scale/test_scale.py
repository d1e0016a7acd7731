"""The recogniser: right on real tables, and unmoved by what people do to them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.study.scale.choice import scale_of
from gpuexpr.study.scale.kinds import Undecided
from gpuexpr.study.scale.normalization import Log2Taken
from gpuexpr.table.containers import Labelled, Stated
from tests.study.tables import SHEET, counts, failed, findings, framed, logs, real, yeast
from tests.support import data

IN_ROWS = ("course/", "liver")
REAL = {
    "rnaseq/yeast/counts.txt": "counts",
    "rnaseq/pasilla/pasilla_gene_counts.tsv": "counts",
    "rnaseq/nfcore/SRP254919.salmon.merged.gene_counts.top1000cov.tsv": "counts",
    "rnaseq/geuvadis/quants": "counts",
    "rnaseq/one_sample/abundance.tsv.gz": "counts",
    "rnaseq/one_sample/ERR188021.genes.results.gz": "counts",
    "rnaseq/one_sample/ReadsPerGene.out.tab": "counts",
    "formats/featurecounts/counts.txt": "counts",
    "formats/10x_v3": "counts",
    "formats/10x_v3.h5": "counts",
    "chipseq/h3k27ac_peaks.tsv.gz": "counts",
    "chipseq/helas3_1kb.tsv": "counts",
    "chipseq/histonehmm_rat_H3K27me3_BN_SHR.tsv": "counts",
    "formats/deeptools/scores_per_bin.tab": "normalized",
    "formats/geo/GDS507.soft.gz": "log2",
    "formats/gct/all_aml_test.gct": "log2",
    "twocolour/swirl_dye_swap.tsv": "log2",
    "chipchip/ichip_oct4.tsv": "none",
    "formats/geo/GSE42872_series_matrix.txt.gz": "none",
    "formats/gct/test_p100.gct": "none",
    "formats/r_write_table/Microarray_Expression1.txt": "none",
    "formats/csv2/Datos.Normalizados.Filtrados.csv2": "none",
    "formats/excel/A_and_B_expressions.Normalized.Filtered.xls": "none",
    "formats/h5ad/10x_pbmc68k_reduced.h5ad": "none",
    "expression/golub_expr.tsv": "none",
    "expression/liver_toxicity_expr.tsv": "none",
    "course/nutrimouse/gene.csv": "none",
    "course/nutrimouse/lipid.csv": "none",
    "course/tempR.dat": "none",
    "course/banknote.tsv": "none",
    "course/lubischew_flea.tsv": "none",
}


@cache
def table_and_format(name):
    table = real(name, "rows" if any(part in name for part in IN_ROWS) else "auto")
    return table.to_frame().iloc[:100], table._stated


def decision(frame, stated=None):
    return scale_of(Labelled(frame.to_numpy(), frame.index, frame.columns), stated).transform


def with_one_cell(frame, rng, change):
    changed, cell = frame.copy(), (rng.integers(frame.shape[0]), rng.integers(frame.shape[1]))
    changed.iat[cell] = change(changed.iat[cell])
    return changed


def edits(frame, transform):
    rng, means = np.random.default_rng(0), frame.mean()
    yield "as it is", frame
    for change in (lambda value: value + 0.5, lambda _: 0, lambda _: -1, lambda _: 1e6, lambda _: np.nan):
        yield "one cell", with_one_cell(frame, rng, change)
    yield "reordered", frame.iloc[rng.permutation(frame.shape[0]), rng.permutation(frame.shape[1])]
    yield "rounded", frame.round(2)
    if transform in ("counts", "log2"):
        yield "rounded to whole numbers", frame.round()
    if frame.shape[1] > 25:
        for share in (0.25, 0.5, 0.8):
            yield "weak genes dropped", frame.loc[:, means >= means.quantile(share)]
        for _ in range(5):
            yield "25 genes", frame.iloc[:, rng.choice(np.flatnonzero(frame.std(ddof=0) + means.abs() > 0), 25, False)]


@pytest.mark.parametrize("name", REAL)
def test_a_decision_survives_ordinary_edits(name):
    frame, stated = table_and_format(name)
    assert [edit for edit, edited in edits(frame, REAL[name]) if decision(edited, stated) != REAL[name]] == []


@cache
def derived():
    """Real tables in the other units that people publish, with no name or format to tell."""
    rng, reads = np.random.default_rng(1), real("rnaseq/pasilla/pasilla_gene_counts.tsv").to_frame()
    per_million, lengths = reads.div(reads.sum(axis=1), axis=0) * 1e6, rng.lognormal(0.8, 0.6, reads.shape[1])
    positive = np.log(reads.loc[:, (reads > 0).all()])
    quants = [pd.read_csv(path, sep="\t") for path in sorted(data("rnaseq/geuvadis/quants").glob("*/quant.sf"))]
    some_yeast = yeast().iloc[[0, 1, 2, 3, 50, 51, 52, 53]]
    found = {
        "sailfish's reads": (pd.DataFrame([quant["NumReads"].to_numpy() for quant in quants]), "counts"),
        "counts scaled by length": (some_yeast * rng.uniform(0.8, 1.2, some_yeast.shape[1]), "counts"),
        "sailfish's TPM": (pd.DataFrame([quant["TPM"].to_numpy() for quant in quants]), "normalized"),
        "CPM": (per_million, "normalized"),
        "FPKM": (per_million / lengths, "normalized"),
        "size-factor counts": (reads.div(np.exp((positive - positive.mean()).median(axis=1)), axis=0), "normalized"),
        "log2 of CPM + 1": (np.log2(per_million + 1), "none"),
        "log10 of counts + 1": (np.log10(reads + 1), "none"),
        "unlogged RMA": (2 ** real("formats/geo/GSE42872_series_matrix.txt.gz").to_frame(), "log2"),
        "unlogged ratios": (10 ** real("expression/liver_toxicity_expr.tsv", "rows").to_frame(), "log2"),
    }
    return {name: (pd.DataFrame(frame.to_numpy()), transform) for name, (frame, transform) in found.items()}


def test_other_units_are_told_apart_by_their_values_alone():
    rng = np.random.default_rng(0)
    for name, (frame, transform) in derived().items():
        edited = frame, with_one_cell(frame, rng, lambda _: 0), frame.round(3), frame.iloc[::-1, ::-1]
        assert {decision(table) for table in edited} == {transform}, name


def test_no_edit_mistakes_logs_for_unlogged_values_or_leaves_counts_uncorrected():
    for name, (frame, transform) in derived().items():
        for edit, edited in edits(frame, "none"):
            found = decision(edited)
            assert (found == "none") == (transform == "none"), (name, edit)
            assert found == "counts" or transform != "counts" or edit != "25 genes" or "sailfish" in name, name


@pytest.mark.parametrize("suffix", ["", "_at"])
def test_logs_that_heap_on_a_floor_are_not_logged_again(suffix):
    rng = np.random.default_rng(0)
    signal = np.where(rng.random(2000) < 0.6, 0, rng.gamma(2, 1.7, 2000))
    table = pd.DataFrame(2.2 + signal * rng.lognormal(0, 0.07, (8, 2000))).add_suffix(suffix)
    assert decision(table) == "none"
    assert decision(2**table) != "none"


def test_format_and_names_outrank_the_values():
    table = counts()
    assert decision(table, Stated("intensities", "the format says so")) == "log2"
    assert decision(table.add_suffix("_FPKM", axis=0)) == "normalized"
    assert decision(table.add_suffix("_at")) == "log2"
    assert decision(logs().sub(8).add_suffix(" TPM", axis=0)) == "none"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (logs().abs().add_suffix("_counts", axis=0), "--transform counts or --transform none"),
        (pd.concat([logs().abs()[:4], 2 ** logs().abs()[4:]]), "'a', 'b', 'c' and 1 more look like logs"),
        (pd.concat([counts()[:4], counts()[4:] / 7.31]), "whole numbers, and those of 'e'"),
    ],
    ids=["names against values", "logged and not", "counted and scaled"],
)
def test_evidence_that_points_two_ways_stops_the_run_until_an_option_settles_it(table, message):
    sheet = SHEET.set_axis(table.index)
    with pytest.raises(Undecided, match=message):
        gx.differential_expression(table, sheet)
    assert gx.differential_expression(table, sheet, transform="none").transform == "none"


@pytest.mark.parametrize(
    ("table", "transform"),
    [
        (2 ** logs(level=25).mask(np.random.default_rng(1).random((8, 600)) < 0.05, -np.inf), "log2"),
        (logs(level=25).mask(np.random.default_rng(1).random((8, 600)) < 0.05, 0), "none"),
        (2 ** (logs() - logs().mean()), "log2"),
        (100 * 2 ** (logs() - logs().mean()), "log2"),
        (2 ** (1.5 * logs().mean() - 22 + logs() - logs().mean()), "log2"),
    ],
    ids=["ion intensities", "their logs", "ratios", "scaled to 100", "qPCR"],
)
def test_fold_changes_come_out_in_log2_whatever_the_unit(table, transform):
    study = gx.differential_expression(table, SHEET)
    found = findings(study)
    assert study.transform == transform and 55 <= len(found) <= 68 and not failed(study)
    assert found.abs().median() == pytest.approx(2, abs=0.1) and found.abs().max() < 3


def test_abundances_get_a_stated_offset_and_a_trend_but_no_weights():
    table = 2 ** logs(2000, level=3)
    table.iloc[:, 100:400], table.iloc[:, 0] = 0.0, [0.05] * 4 + [0.8] * 4
    study = gx.differential_expression(table, SHEET, normalize="none")
    assert study.transform == "normalized" and study.voom is None and np.ndim(study.fit.prior_variance) == 1
    assert Log2Taken("offset", offset=1) in study._steps and set(study.fit.status[100:400]) == {"no data"}
    assert study.coefficients["estimate"][1] == pytest.approx(np.log2(1.8 / 1.05))


@pytest.mark.parametrize("genes", [8, 14, 25])
def test_a_small_panel_of_counts_is_corrected_for_depth(genes):
    study = gx.differential_expression(counts(genes, mean=6, spread=1.2), SHEET)
    assert study.transform == "counts" and len(findings(study)) <= 1


def test_a_missing_count_costs_only_its_own_cell():
    whole, holed = counts(), counts().astype(float)
    holed.iloc[2, 5] = np.nan
    first, second = (gx.differential_expression(table, SHEET).coefficients for table in (whole, holed))
    np.testing.assert_allclose(second["t"].drop([10, 11]), first["t"].drop([10, 11]), rtol=0.01, atol=0.02)
    assert second["df"][11] < second["df"][13]


def test_methods_do_as_told_and_warn():
    with pytest.warns(gx.DataWarning, match="read counts"):
        gx.lmm(counts(40), "~ group + (1 | pair)", SHEET.assign(pair=[1, 2, 3, 4] * 2))
    assert not gx.lm(logs(), "~ group", SHEET).notes
    assert "look like logs" in failed(gx.differential_expression(logs().abs(), SHEET, transform="counts"))["scale"]
    assert "--transform counts" in failed(gx.differential_expression(counts(), SHEET, transform="none"))["scale"]
    cycles = framed(np.random.default_rng(0).normal(np.linspace(18, 32, 40), 0.3, (8, 40))).add_suffix(" Ct", axis=0)
    assert "cycle thresholds" in failed(gx.differential_expression(cycles, SHEET, transform="none"))["scale"]


def test_the_screen_takes_a_deep_library_for_no_outlier():
    table = counts().iloc[[0, 1, 2, 3] * 2].reset_index(drop=True) + np.random.default_rng(0).poisson(3, (8, 1500))
    table.iloc[0] *= 6
    assert "outlying" not in gx.screen(table).findings and "outlying" in gx.screen(table, transform="none").findings
