"""What `test` does with counts: its methods, its filter, its scaling and its blocks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from tests.study.single_cells import annotated_cells
from tests.study.tables import DEPTHS, SHEET, counts, failed, findings, framed
from tests.support import data

pytestmark = pytest.mark.filterwarnings("ignore::gpuexpr.DataWarning")
METHODS = ["voom", "ql", "lrt", "wald"]


def responding(genes=800):
    """The first 20 genes rise eight-fold, and the next 20 fall."""
    table = counts(genes, spread=0.7)
    table.iloc[4:, :20] *= 8
    table.iloc[:4, 20:40] *= 8
    return table


def amplified():
    """Every gene doubles, which only the spike-ins show."""
    table = counts(600, spread=0.7)
    table.iloc[4:] *= 2
    rng = np.random.default_rng(1)
    spike_ins = rng.poisson(rng.lognormal(6, 1, 30) * DEPTHS[:, None])
    return table.join(pd.DataFrame(spike_ins, SHEET.index, [f"ERCC-{n:05}" for n in range(30)]))


@pytest.mark.parametrize("method", METHODS)
def test_each_method_finds_what_responds_and_keeps_the_columns(method):
    study = gx.differential_expression(responding(), SHEET, method=method)
    found = findings(study)
    assert_allclose(found[[f"g{j}" for j in range(40)]], np.repeat([3, -3], 20), atol=0.9)
    assert len(found) <= 46
    usual = list(gx.differential_expression(responding(), SHEET).top())
    assert list(study.top()) == usual + ["estimate_shrunk"] * (method != "voom")


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_study_is_the_function_on_the_genes_that_are_kept(method):
    table = responding()
    table.iloc[:, -5:] = 1
    top = gx.differential_expression(table, SHEET, method=method).top().set_index("gene").loc[table.columns]
    alone = gx.glm(table.iloc[:, :-5], "~ group", SHEET, test=method).coefficients(terms="group")
    assert_allclose(top["p"][:-5], alone["p"], rtol=1e-6)
    assert set(top["status"][-5:]) == {"no data"}


@pytest.mark.parametrize("method", ["voom", "ql"])
def test_the_filter_has_an_option(method):
    table = responding()
    table.iloc[:, -1] = [1, 2, 0, 3, 9, 4, 6, 5]
    for least, status in [(10, "no data"), (0, "ok")]:
        top = gx.differential_expression(table, SHEET, method=method, min_reads=least).top()
        assert top.set_index("gene")["status"]["g799"] == status


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "deseq"}, "'wald'"),
        ({"method": "ql", "transform": "log2"}, "needs read counts"),
        ({"method": "wald", "sample_weights": True}, "does not take --sample-weights"),
        ({"method": "lrt", "normalize": "quantile"}, "does not take --normalize quantile"),
        ({"spike_ins": "ERCC*"}, "no gene is named so"),
        ({"spike_ins": "g*"}, "leaves none to test"),
        ({"spike_ins": "g1*", "normalize": "tmm"}, "give one"),
        ({"scale_factors": [1, 2]}, "a positive number for each"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(options, cause):
    with pytest.raises(gx.InputError, match=cause):
        gx.differential_expression(counts(300), SHEET, **options)


@pytest.mark.parametrize("method", METHODS)
def test_spike_ins_show_a_rise_of_every_gene(method):
    study = gx.differential_expression(amplified(), SHEET, method=method, spike_ins="ERCC-*")
    found = findings(study)
    assert len(found) > 540 and not found.index.str.startswith("ERCC").any()
    assert found.median() == pytest.approx(1, abs=0.1)
    assert not failed(study)


def test_spike_ins_that_are_not_used_fail_a_check_but_the_ercc_genes_do_not():
    assert "--spike-ins 'ERCC-*'" in failed(gx.differential_expression(amplified(), SHEET))["spike_ins"]
    genes = counts(300).rename(columns={"g1": "ERCC1", "g2": "ERCC6L2"})
    assert "spike_ins" not in failed(gx.differential_expression(genes, SHEET))


def test_a_sample_without_spike_ins_is_named():
    table = amplified()
    table.iloc[2, -30:] = 0
    with pytest.raises(gx.InputError, match=r"'c'.* none at all"):
        gx.differential_expression(table, SHEET, spike_ins="ERCC-*")


@pytest.mark.parametrize(("method", "transform"), [("voom", "counts"), ("wald", "counts"), ("voom", "none")])
def test_factors_multiply_the_samples_in_any_order_of_names(method, transform):
    table = amplified().iloc[:, :-30]
    table = np.log2(table + 0.5) if transform == "none" else table
    factors = dict(zip(SHEET.index[::-1], 1 / DEPTHS[::-1], strict=True))
    study = gx.differential_expression(table, SHEET, method=method, transform=transform, scale_factors=factors)
    assert study.top()["estimate"].median() == pytest.approx(1, abs=0.06)


def test_abundances_are_corrected_for_composition():
    table = counts(spread=0.7).astype(float)
    table.iloc[4:, :20] *= 60
    tpm = 1e6 * table.div(table.sum(axis=1), axis=0)
    assert 20 <= len(findings(gx.differential_expression(tpm, SHEET, transform="normalized"))) <= 24
    assert len(findings(gx.differential_expression(tpm, SHEET, transform="normalized", normalize="none"))) > 1000


def test_real_rpkm_go_up_as_often_as_down():
    top = gx.differential_expression(
        data("rnaseq/conA_rpkm/conA_rpkm.csv.gz"), data("rnaseq/conA_rpkm/sheet.csv")
    ).top()
    for _, genes in top[top["p_adjusted"] < 0.05].groupby("term"):
        assert 0.4 < (genes["estimate"] > 0).mean() < 0.6


@pytest.mark.parametrize("method", ["voom", "ql"])
def test_many_donors_are_ranked_only_when_asked(method):
    sheet = pd.DataFrame({"donor": np.repeat([f"d{n}" for n in range(12)], 2), "arm": ["control", "drug"] * 12})
    table = np.random.default_rng(0).poisson(100, (24, 60))
    for all_terms, n_terms in [(False, 1), (True, 12)]:
        study = gx.differential_expression(table, sheet, "~ donor + arm", method=method, all_terms=all_terms)
        assert study.top()["term"].nunique() == len(study.ranks()) == n_terms


def test_sums_of_cells_take_a_method():
    study = gx.differential_expression(
        annotated_cells(), formula="~ condition", pseudobulk="donor,cell_type", method="ql"
    )
    assert {type(fit) for fit in study.fit.values()} == {gx.GLMFit}
    assert study.top()["estimate_shrunk"].notna().any()


@pytest.fixture
def run(cli, tmp_path):
    def on(table, *options, sheet=SHEET):
        table.T.to_csv(tmp_path / "counts.csv")
        sheet.to_csv(tmp_path / "sheet.csv", index_label="sample")
        status, said = cli("test", "counts.csv", "--samples", "sheet.csv", "--out", "out", *options)
        assert status == 0, said
        return " ".join(said.split())

    return on


def test_the_command_writes_dispersions_and_names_its_method(run, tmp_path):
    assert "negative binomial" in run(responding(), "--method", "wald")
    dispersions = pd.read_csv(tmp_path / "out/dispersions.tsv", sep="\t")
    assert dispersions["dispersion"].median() == pytest.approx(1 / 40, rel=0.25)
    assert (tmp_path / "out/dispersions.png").exists()
    assert "Love et al. 2014" in (tmp_path / "out/report.html").read_text()


def test_with_no_finding_the_change_that_is_named_is_found_four_times_in_five(run):
    said = run(counts(1000, spread=0.1), "--no-report")
    assert "the nearest were" in said
    size = float(said.split("needs a log2 fold change of ")[1].split()[0])
    rng, found = np.random.default_rng(1), 0
    for _ in range(40):
        means = np.exp(5) * DEPTHS[:, None] * rng.gamma(40, 1 / 40, (8, 1000))
        means[:, 0] *= np.repeat([2 ** (-size / 2), 2 ** (size / 2)], 4)
        found += "g0" in findings(gx.differential_expression(framed(rng.poisson(means)), SHEET))
    assert 25 <= found <= 38


def test_under_an_interaction_an_effect_says_where_it_holds(run):
    sheet = SHEET.assign(diet=["chow", "fat"] * 4)
    assert "trt against ctl (group, at diet chow)" in run(
        responding(), "--formula", "~ group * diet", "--no-report", sheet=sheet
    )


@pytest.mark.parametrize("factors", [DEPTHS, np.ones(8)])
def test_factors_that_leave_replicates_apart_fail_a_check(factors):
    sheet = pd.DataFrame({"group": ["ctl", "trt"] * 4}, SHEET.index)
    assert "reciprocals" in failed(gx.differential_expression(counts(), sheet, scale_factors=factors))["factors"]
    assert not failed(gx.differential_expression(counts(), sheet, scale_factors=1 / DEPTHS))


@pytest.mark.parametrize("method", ["ql", "lrt"])
def test_a_gene_that_is_switched_on_is_not_shrunk_away(method):
    table = responding()
    table.iloc[:4, -1] = 0
    top = gx.differential_expression(table, SHEET, method=method).top().set_index("gene")
    assert top["estimate_shrunk"]["g799"] > 0.8 * top["estimate"]["g799"] > 5
