"""`glm` against edgeR and DESeq2, whose answers are from reference/make_counts.R."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from tests.support import ROOT, data

STORED = json.loads((ROOT / "tests/reference/counts.json").read_text())
COUNTS, SHEET = np.array(STORED["counts"], float), pd.DataFrame(STORED["samples"])
each_formula = pytest.mark.parametrize("formula", STORED["simulated"])
#: edgeR's numbers are met to this share.
CLOSE = 2e-3
#: DESeq2's dispersions differ from the exact maxima by some 1%.
TYPICAL, WORST = 0.02, 0.1


def assert_near(found, expected):
    gaps = np.abs(np.log(np.asarray(found) / np.array(expected, float)))
    assert np.median(gaps) < TYPICAL and gaps.max() < WORST


def of_group_c(fit):
    return fit.contrast("group", "c", "a")


@each_formula
def test_quasi_likelihood(formula):
    fit, edger = gx.glm(COUNTS, formula, SHEET), STORED["simulated"][formula]
    table = of_group_c(fit)
    assert_allclose(np.exp(fit.offsets), edger["libraries"], rtol=1e-5)
    assert fit.df_residual.tolist() == edger["df_residual"] and len(set(fit.df_residual)) > 2
    assert_allclose(fit.dispersions, edger["trend"], rtol=CLOSE)
    assert_allclose(fit.prior_df, edger["ql_prior_df"], rtol=CLOSE)
    assert_allclose(table["estimate"], edger["ql"]["logFC"], atol=0.01)
    assert_allclose(table["t"] ** 2, edger["ql"]["F"], rtol=CLOSE, atol=CLOSE)
    assert_allclose(np.log(table["p"]), np.log(edger["ql"]["PValue"]), rtol=CLOSE, atol=CLOSE)
    assert_allclose(fit.anova().query("term == 'group'")["f"], edger["ql_anova"], rtol=CLOSE, atol=CLOSE)


@each_formula
def test_likelihood_ratio(formula):
    fit, edger = gx.glm(COUNTS, formula, SHEET, test="lrt"), STORED["simulated"][formula]
    assert_allclose(fit.dispersions, edger["tagwise"], rtol=CLOSE)
    assert_allclose(fit.prior_df, edger["lrt_prior_df"], rtol=CLOSE)
    assert_allclose(of_group_c(fit)["estimate"], edger["lrt"]["logFC"], atol=0.01)
    assert_allclose(of_group_c(fit)["t"] ** 2, edger["lrt"]["LR"], rtol=CLOSE, atol=CLOSE)


@each_formula
def test_wald(formula):
    fit, deseq = gx.glm(COUNTS, formula, SHEET, test="wald"), STORED["simulated"][formula]
    table = of_group_c(fit)
    assert_allclose(np.exp(fit.offsets), deseq["size_factors"], rtol=1e-5)
    assert_near(fit.dispersions, deseq["dispersions"])
    assert_near(table["se"], deseq["wald"]["lfcSE"])
    assert_allclose(table["estimate"], deseq["wald"]["log2FoldChange"], atol=0.01)
    assert (fit.status == "outlier").tolist() == [p is None for p in deseq["wald"]["pvalue"]]
    assert table["p"].isna().tolist() == (table["status"] == "outlier").tolist()


@cache
def real(name):
    def read(path, skipped=0):
        return pd.read_csv(data(path), sep="\t").iloc[:, skipped:]

    if name == "pasilla":
        counts, sheet = read("rnaseq/pasilla/pasilla_gene_counts.tsv", 1), {"type": "ssppspp", "group": "aaaabbb"}
    elif name == "strains":
        counts = read("chipseq/atac_strains/counts.tsv.gz", 3)
        sheet = read("chipseq/atac_strains/sheet.tsv")[["age", "sex", "strain"]]
    elif name == "times":
        counts, sheet = read("chipseq/atac_time_course/counts.tsv.gz", 4), {"run": "aaaaaabbbbbb", "time": "abcdef" * 2}
    else:
        counts, sheet = read("rnaseq/mirna/mouse_counts_mar_2017.txt", 1), {"group": "aaabbb"}
    return counts.to_numpy(float).T, "~ " + " + ".join(sheet), {column: list(sheet[column]) for column in sheet}


def unpacked(text, count):
    return np.unpackbits(np.frombuffer(bytes.fromhex(text), np.uint8), count=count, bitorder="little") > 0


@pytest.mark.parametrize("test", ["ql", "lrt", "wald"])
@pytest.mark.parametrize("name", STORED["real"])
def test_findings_on_real_tables(name, test):
    (counts, formula, sheet), stored = real(name), STORED["real"][name]
    kept = unpacked(stored["kept"], counts.shape[1]) | (test == "wald")
    fit = gx.glm(counts[:, kept], formula, sheet, test=test)
    table = fit.contrast({fit.terms[-1]: 1}).set_index(np.flatnonzero(kept)).reindex(range(len(kept)))
    ours, theirs = table["p_adjusted"] < 0.05, unpacked(stored[test]["found"], len(kept))
    assert (ours & theirs).sum() >= 0.95 * (ours | theirs).sum()
    assert np.corrcoef(table["estimate"][stored["some"]], stored[test]["estimates"])[0, 1] > 0.995
    assert "not converged" not in set(table["status"])
