"""`differential_expression` against limma, and its checks both ways."""

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gpuexpr as gx
from gpuexpr.stats.normalize import normalize_samples
from gpuexpr.study.design.baseline import BaselineChosen
from tests.study.tables import SHEET, counts, failed, findings, framed, from_r, logs, real, yeast
from tests.support import data

NFCORE = "rnaseq/nfcore/SRP254919.salmon.merged.gene_counts.top1000cov.tsv"
SEQUENCING = {
    "yeast": ("rnaseq/yeast/counts.txt", "rnaseq/yeast/expDesign.txt", "~ strain"),
    "pasilla": (
        "rnaseq/pasilla/pasilla_gene_counts.tsv",
        "rnaseq/pasilla/pasilla_sample_annotation.csv",
        "~ condition + type",
    ),
    "nfcore": (NFCORE, "rnaseq/nfcore/SRP254919.samplesheet.csv", "~ treatment"),
}
THREE_EACH = pd.DataFrame({"group": list("aaabbb")})


@pytest.mark.parametrize("name", SEQUENCING)
def test_t_statistics_are_limma_vooms(name):
    table, sheet, formula = SEQUENCING[name]
    study = gx.differential_expression(data(table), data(sheet), formula)
    ours = study.coefficients.query("term == @study.fit.terms[1]")["t"].to_numpy()
    theirs = pd.Series(from_r("t")[name]).rename(int)
    assert ours[theirs.index].size * 0.97 < np.isfinite(ours[theirs.index]).sum()
    assert pd.Series(ours[theirs.index], theirs.index).corr(theirs) > 0.999
    # A few of the 96 yeast libraries are poor.
    assert list(failed(study)) == ["weights"] * (name == "yeast")


@pytest.mark.parametrize("kind", ["whole", "fractional"])
def test_splits_within_a_strain_find_no_more_than_limma(kind):
    table = yeast()
    table = table if kind == "whole" else table * (0.8 + 0.4 * (np.arange(table.shape[1]) * 0.618034 % 1))
    for split in from_r("splits"):
        study = gx.differential_expression(table.to_numpy()[split["columns"]], THREE_EACH)
        assert study.transform == "counts" and len(findings(study)) <= split[kind] + 0.001 * table.shape[1], split


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("rnaseq/yeast/counts.txt", [0, 1, 2, 50, 51, 52]),
        ("rnaseq/yeast/counts.txt", [0, 1, 2, 3, 6, 7]),
        ("rnaseq/pasilla/pasilla_gene_counts.tsv", [0, 2, 3, 4, 5, 6]),
        ("formats/featurecounts/counts.txt", [0, 1, 2, 3, 4, 5]),
        (NFCORE, [0, 1, 2, 3, 4, 5]),
        ("rnaseq/geuvadis/quants", [0, 1, 2, 3, 4, 5]),
    ],
)
def test_findings_survive_a_third_of_the_depth_in_one_group(name, rows):
    table = real(name).to_frame().iloc[rows].reset_index(drop=True)
    thinned = table.copy()
    thinned.iloc[3:] = np.random.default_rng(0).binomial(table.iloc[3:].round().astype(int), 1 / 3)
    before, after = (gx.differential_expression(x.round(), THREE_EACH) for x in (table, thinned))
    found, lost, p = findings(after), findings(before), before.top().set_index("gene")["p"]
    assert (p[found.index] > 0.1).sum() <= max(2, 0.02 * len(found))
    assert len(found.index.intersection(lost.index)) >= 0.6 * len(lost) - 1


CLEAN = {
    "golub": (["expression/golub_expr.tsv", "expression/golub_samples.tsv"], None),
    "liver": (
        ["expression/liver_toxicity_expr.tsv", "expression/liver_toxicity_samples.tsv"],
        "~ C(Dose.Group) * C(Time.Group)",
    ),
    "mice": ([f"course/nutrimouse/{name}.csv" for name in ("gene", "diet", "genotype")], "~ genotype * diet"),
    "melanoma": (["formats/geo/GSE42872_series_matrix.txt.gz"], None),
    "kidney": (["formats/geo/GDS507.soft.gz"], None),
    "leukaemia": (["formats/gct/all_aml_test.gct"], None),
}


@pytest.mark.parametrize("name", CLEAN)
def test_checks_are_quiet_on_clean_data(name):
    (table, *sheets), formula = [data(path) for path in CLEAN[name][0]], CLEAN[name][1]
    study = gx.differential_expression(table, sheets, formula)
    assert failed(study) == {} and len(study.checks) >= 10 and len(findings(study)) > 20


def shifted(by):
    return logs().add(by, axis=0)


def with_a_batch():
    return logs() + np.outer([1, -1] * 4, np.random.default_rng(3).normal(size=600))


SWAPPED = SHEET.set_axis(list("ebcdafgh"))
LANES = pd.concat(
    [(logs() + logs(seed=lane).diff().fillna(0) / 9).add_suffix(f"_L00{lane}", axis=0) for lane in (1, 2)]
)
ONE_WAY = framed(np.random.default_rng(4).normal(8, 0.1, (8, 600)) + np.outer([0] * 4 + [2] * 4, np.arange(600) < 130))
FAULTS = {
    "centred": (shifted([0] * 4 + [0.35] * 4).add([0.25, -0.25] * 4, axis=0), SHEET, None, "--normalize"),
    "direction": (ONE_WAY, SHEET, None, "one way"),
    "depth": (shifted([0] * 4 + [0.3] * 4), SHEET, None, "goes with group"),
    "medians": (2 ** shifted([0, 1.5, 0, 0, 0, 0, 0, -1]), SHEET, None, "'b', 'h'"),
    "p_values": (with_a_batch(), SHEET, None, "batch"),
    "groups": (logs(), SWAPPED, None, "a is labelled trt but sits with ctl"),
    "samples": (logs().T.assign(c=lambda t: np.roll(t["c"], 1)).T, SHEET, None, "'c'"),
    "matching": (logs(), SHEET.reset_index(drop=True), None, "by position"),
    "labels": (
        logs().set_axis([f"{g}{k}" for g in ("trt", "ctl") for k in range(4)]),
        SHEET.reset_index(drop=True),
        None,
        "'trt0'",
    ),
    "levels": (logs(), SHEET.assign(group=["control"] * 3 + ["contol"] + ["drug"] * 4), "~ group", "misspelt"),
    "slopes": (logs(), SHEET.assign(patientID=[11, 12, 13, 14] * 2), "~ patientID + group", "C(patientID)"),
    "replicates": (LANES, pd.concat([SHEET, SHEET]).set_axis(LANES.index), None, "lanes"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_check_finds_its_fault_and_warns(name):
    table, sheet, formula, said = FAULTS[name]
    with pytest.warns(gx.DataWarning) as caught:
        study = gx.differential_expression(table, sheet, formula)
    assert said in failed(study)[name] and failed(study)[name] in [str(warning.message) for warning in caught]
    assert name in {check.name for check in gx.differential_expression(logs(), SHEET).checks if check.passed}


def test_a_copied_column_is_found_and_can_be_excluded():
    table = logs().T.assign(b=lambda t: t["a"]).T
    assert "a and b" in failed(gx.differential_expression(table, SHEET))["samples"]
    for sheet in (SHEET, SHEET.drop("b")):
        study = gx.differential_expression(table, sheet, exclude="b")
        assert not failed(study) and list(study.samples.index) == list("acdefgh")
    with pytest.raises(gx.InputError, match="--exclude names 'z'"):
        gx.differential_expression(table, SHEET, exclude="z")


@pytest.mark.parametrize("normalize", ["median", "quantile"])
def test_the_remedy_for_unequal_medians_works(normalize):
    study = gx.differential_expression(2 ** shifted([0, 1.5, 0, 0, 1, 1, 1, 2]), SHEET, normalize=normalize)
    strong = findings(study)[findings(study).abs() > 1]
    assert not failed(study) and set(strong.index) == {f"g{k}" for k in range(60)}


def test_quantiles_are_made_equal_as_by_limma(backend):
    values, expected = (np.array(from_r("quantile")[name], float) for name in ("values", "normalized"))
    with np.errstate(all="ignore"):
        backend.close(normalize_samples(backend(values), "quantile"), expected)


def test_top_is_ranked_and_carries_the_annotation():
    study = gx.differential_expression(data(NFCORE), data(SEQUENCING["nfcore"][1]), contrast="treatment")
    top = study.top()
    assert list(top) == [
        "gene",
        "gene_name",
        "term",
        "estimate",
        "ci_low",
        "ci_high",
        "mean",
        "t",
        "p",
        "p_adjusted",
        "status",
    ]
    assert top["term"].nunique() == 2 and all(
        own.dropna().is_monotonic_increasing for _, own in top.groupby("term")["p"]
    )
    best, gene = top.iloc[0], list(study.genes.index).index(top["gene"][0])
    own = study.contrasts.iloc[gene]
    assert best["gene_name"] == study.genes["gene_name"].iloc[gene]
    assert_allclose([best["ci_low"], best["ci_high"]], stats.t.interval(0.95, own["df"], own["estimate"], own["se"]))
    assert best["mean"] == pytest.approx(study.values.values[:, gene].mean())


@pytest.mark.parametrize(
    ("levels", "baseline"),
    [(["KO", "WT"], "WT"), (["12 wk", "2 wk"], "2 wk"), (["drug", "siRNA control"], "siRNA control")],
)
def test_without_a_formula_the_baseline_is_the_control_or_comes_first(levels, baseline):
    sheet = SHEET.assign(group=np.repeat(levels, 4), replicate=[1, 2, 3, 4] * 2, copy=np.repeat(["x", "y"], 4))
    study = gx.differential_expression(logs(), sheet)
    assert study.formula == "~ group" and study._all(BaselineChosen)[0].level == baseline
    assert findings(study)["g0"] < 0
    assert gx.differential_expression(logs(), sheet, "~ group").fit.terms[1] == f"group[T.{max(levels)}]"


def test_levels_that_differ_by_case():
    def terms(*groups):
        study = gx.differential_expression(logs(), SHEET.assign(group=groups), "~ group")
        return len(study.fit.terms), "levels" in failed(study)

    assert terms("WT", "wt", "WT", "WT", "KO", "KO ", "KO", "KO") == (2, False)
    assert terms("PHYB", "PHYB", "phyB", "phyB", "x", "x", "x", "x") == (3, True)
    assert terms("AA", "AA", "AA", "Aa", "aa", "aa", "aa", "aa") == (3, False)


def test_every_kind_of_input_gives_one_answer(tmp_path):
    table = counts(300)
    table.T.to_csv(tmp_path / "x.csv")
    SHEET[::-1].to_csv(tmp_path / "s.csv")
    expected = gx.differential_expression(table, SHEET).top()
    for x, samples in (
        (tmp_path / "x.csv", tmp_path / "s.csv"),
        (str(tmp_path / "x.csv"), SHEET[::-1]),
        (table.T, str(tmp_path / "s.csv")),
        (gx.io.read_expression(tmp_path / "x.csv", samples=tmp_path / "s.csv"), None),
        (anndata.AnnData(table.astype(float), SHEET), None),
        (pl.from_pandas(table.reset_index()), pl.from_pandas(SHEET[::-1].reset_index(names="sample"))),
    ):
        pd.testing.assert_frame_equal(gx.differential_expression(x, samples).top(), expected)


def test_explore_makes_the_same_decisions_and_checks():
    study = gx.explore(counts(300), SHEET)
    assert study.transform == "counts" and not failed(study)
    assert "groups" in failed(gx.explore(logs(), SWAPPED, top=50))


def test_notes_on_a_table_in_memory_speak_of_no_file():
    notes = gx.differential_expression(logs().to_numpy(), SHEET.reset_index(drop=True)).notes
    assert notes[0].endswith("(the default; if it is the other way, transpose it).")
    assert "The genes have no names, so they were numbered from 1." in notes
    assert not any("the file" in note or "--samples-in" in note for note in notes)
