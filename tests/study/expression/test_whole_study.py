"""What makes `test` a whole study: annotation, ranked lists, weights, moderated mixed models, batches."""

import gzip
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from gpuexpr.cli.test import file_stems
from gpuexpr.study.explore.preparation import BatchesRemoved, Preparation, prepare
from gpuexpr.study.inputs import as_expression
from gpuexpr.study.record import Record
from tests.study.tables import SHEET, counts, failed, findings, logs, yeast

IDS = [f"ENSG{k:011}" for k in range(60)]
PAIRS = SHEET.assign(donor=list("wxyz") * 2)


def annotated(tmp_path, text, ids=IDS, name="genes.txt"):
    (tmp_path / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    return gx.differential_expression(logs(120).iloc[:, 60:].set_axis(ids, axis=1), SHEET, genes=tmp_path / name)


def gtf_line(k, attributes):
    return f"1\tsource\texon\t{k + 1}\t{k + 9}\t.\t+\t.\t{attributes}\n"


ANNOTATIONS = {
    "table": "id\tsymbol\n" + "".join(f"{name}\tS{k}\n" for k, name in reversed(list(enumerate(IDS)))),
    "biomart": "Gene name,Gene stable ID version\n" + "".join(f"S{k},{name}.{k}\n" * 2 for k, name in enumerate(IDS)),
    "r": '"id" "symbol"\n' + "".join(f'"{k + 1}" "{name}" "S{k}"\n' for k, name in enumerate(IDS)),
    "gencode.gtf.gz": "##provider: GENCODE\n"
    + "".join(
        gtf_line(k, f'havana_gene_id "x"; gene_id "{name}.3"; gene_name "S{k}";') * 2 for k, name in enumerate(IDS)
    ),
    "ncbi.gtf": "".join(gtf_line(k, f'gene_id "{name}"; db_xref "x"; gene "S{k}";') for k, name in enumerate(IDS)),
    "transcripts.gtf": "".join(
        gtf_line(k, f'gene_id "G{k}"; transcript_id "{name}"; gene_name "S{k}";') for k, name in enumerate(IDS)
    ),
}


@pytest.mark.parametrize("name", ANNOTATIONS)
@pytest.mark.parametrize("version", ["", ".12"])
def test_genes_get_their_symbols(name, version, tmp_path):
    study = annotated(tmp_path, ANNOTATIONS[name], [gene + version for gene in IDS], name)
    top = study.top()
    symbols = top.iloc[:, list(top).index("term") - 1]
    assert symbols.tolist() == [f"S{int(gene[4:15])}" for gene in top["gene"]]
    assert f"{name} annotates 60 of the 60 genes." in study.notes and not failed(study)
    assert set(study.ranks()["group[T.trt]"].index) == set(symbols)


def test_annotation_without_a_header_and_by_number(tmp_path):
    study = annotated(tmp_path, "".join(f"{7 * k + 5}\tS{k}\n" for k in range(60)), [7 * k + 5 for k in range(60)])
    assert study.genes["annotation_2"].tolist() == [f"S{k}" for k in range(60)]


def test_annotation_that_fits_badly_or_not_at_all(tmp_path):
    study = annotated(tmp_path, ANNOTATIONS["table"], IDS[:10] + [f"other{k}" for k in range(50)])
    assert "10 of the 60" in failed(study)["annotation"] and study.genes["symbol"].count() == 10
    clones = "id\tsymbol\n" + "".join(f"AC{k:06}.1\tS{k}\n" for k in range(60))
    for text, said in (
        (clones, "No gene of the table"),
        (gtf_line(0, "ID=gene:x").replace("exon", "gene"), "No gene of the table"),
        ("id\n" + "".join(f"AC{k:06}.2\n" for k in range(60)), "nothing of the genes"),
    ):
        with pytest.raises(gx.InputError, match=said):
            annotated(tmp_path, text, [f"AC{k:06}.2" for k in range(60)])


def test_ranked_lists_name_each_gene_once(tmp_path):
    study = annotated(tmp_path, "id\tsymbol\n" + "".join(f"{gene}\t{'S' * (k < 9)}\n" for k, gene in enumerate(IDS)))
    (ranked,), top = study.ranks().values(), study.top()
    assert len(ranked) == 52 and ranked.is_monotonic_decreasing and IDS[20] in ranked
    assert ranked["S"] == top["t"][top[top["symbol"] == "S"]["mean"].idxmax()]
    assert len(study.ranks(by="gene")["group[T.trt]"]) == 60
    with pytest.raises(gx.InputError, match="'symbol'"):
        study.ranks(by="name")


def test_file_names_are_safe_and_distinct():
    terms = ["g[T.a/b]", "g[T.A b]", "diet: fish - lard", "a[T.x]:b[T.y]", "../..", "g[T.é]", "x" * 300]
    stems = file_stems(terms)
    assert stems[:2] == ["ranks_g_a_b", "ranks_g_A_b_2"] and stems[3] == "ranks_a_x_x_b_y"
    assert all(stem.isidentifier() and stem.isascii() and len(stem) < 100 for stem in stems)


def test_a_poor_library_is_named_and_then_weighted_down():
    table = yeast().loc[["Snf1", "Snf2", "Snf3", "WT1", "WT3", "WT21"]]
    sheet = pd.DataFrame({"strain": list("aaabbb")}, table.index)
    plain, weighted = (gx.differential_expression(table, sheet, sample_weights=choice) for choice in (False, True))
    assert "samples: 'WT21', which" in failed(plain)["weights"] and plain.sample_weights is None
    assert weighted.sample_weights.idxmin() == "WT21" and not failed(weighted)
    assert len(findings(weighted)) > 2 * len(findings(plain))


@pytest.mark.parametrize("make", [logs, counts])
def test_the_check_of_weights_is_quiet_on_nulls_and_fires_on_noise(make):
    for seed in range(8):
        rows = [slice(None), slice(1, 7), slice(2, 6)][seed % 3]
        study = gx.differential_expression(make(150 + 50 * seed, seed)[rows], SHEET[rows])
        assert any(check.name == "weights" and check.passed for check in study.checks)
    table, noise = make(600).astype(float), np.random.default_rng(9).normal(size=600)
    table.loc["c"] = table.loc["c"] + noise if make is logs else np.round(table.loc["c"] * 2**noise)
    table = table.mask(np.random.default_rng(1).random(table.shape) < 0.02)
    for formula in ("~ group", "~ group + (1 | donor)"):
        assert "'c'" in failed(gx.differential_expression(table, PAIRS, formula))["weights"]
        assert gx.differential_expression(table, PAIRS, formula, sample_weights=True).sample_weights.idxmin() == "c"


def test_genes_at_a_floor_make_no_sample_look_noisy():
    table = logs(3000).clip(lower=8.5)
    table.loc["c"] += np.where(table.loc["c"] == 8.5, np.random.default_rng(0).normal(0, 0.002, 3000), 0)
    assert "weights" not in failed(gx.differential_expression(table, SHEET, transform="none"))


def test_a_steep_trend_of_the_variance_is_pointed_out():
    table = logs()
    noisy = table + np.random.default_rng(1).normal(size=table.shape) * (table.mean() < 7.5).to_numpy()

    def advises(values, **options):
        return "--trend allows" in " ".join(gx.differential_expression(values, SHEET, **options).notes)

    assert advises(noisy) and not advises(noisy, trend=True) and not advises(table)


def test_neither_sample_of_a_pair_is_blamed_alone():
    table = counts(600).astype(float)
    table.loc["c"] = np.round(table.loc["c"] * 2 ** np.random.default_rng(9).normal(0, 1.5, 600))
    said = failed(gx.differential_expression(table, PAIRS, "~ group + donor"))["weights"]
    assert "'c'" in said and "'g'" in said and "which of a pair" in said


def test_mixed_models_are_moderated_unless_told_not_to():
    formula = "~ group + (1 | donor)"
    assert gx.differential_expression(logs(), PAIRS, formula, trend=True).fit.prior_df is not None
    plain = gx.differential_expression(logs(), PAIRS, formula, moderated=False)
    assert_allclose(plain.coefficients["p"], gx.lmm(logs(), formula, PAIRS).coefficients()["p"])
    with pytest.raises(gx.InputError, match="fixed effects only"):
        gx.differential_expression(logs(), PAIRS, formula, robust=True)


def test_batches_leave_and_a_lost_condition_is_reported():
    sheet = SHEET.assign(day=[1, 1, 1, 1, 1, 2, 2, 2], run=[1, 1, 2, 2, 3, 3, 4, 4], lane=[1, 2] * 4)
    data = as_expression(logs(), sheet, "rows", (), None, None)

    def removed(batches, protect=None):
        wanted = Preparation(transform="none", missing="keep", top=None, remove_batch=batches, protect=protect)
        found = prepare(data, wanted, record := Record(), None)
        return found.values, record

    found, record = removed(["day"], "~ group")
    assert_allclose(found.values, gx.remove_batch(logs(), "day", sheet, protect="~ group"))
    assert record.checks[-1].passed and removed(["lane"])[1].checks[-1].passed
    assert BatchesRemoved(("day",), "~ group") in record.steps and np.array_equal(removed([])[0].values, logs())
    assert (
        "60% of its differences were removed with them. Try --protect '~ group'"
        in removed(["day"])[1].checks[-1].message
    )
    for arguments, said in (((["run"], "~ group"), "confounded"), (([], "~ group"), "--remove-batch")):
        with pytest.raises(gx.InputError, match=said):
            removed(*arguments)


@pytest.fixture
def command(cli, monkeypatch):
    monkeypatch.setattr("gpuexpr.report.page.paint", lambda _: None)
    logs(200).T.to_csv("x.csv")
    PAIRS.to_csv("s.csv")
    Path("g.csv").write_text("id,symbol\n" + "".join(f"g{k},S{k}\n" for k in range(200)))
    return cli


def test_the_printed_command_runs_and_writes_the_whole_study(command):
    options = ["--genes", "g.csv", "--sample-weights", "--robust", "--min-log2-fold", 0.5, "--type", 3, "--out", "o"]
    status, text = command("test", "x.csv", "--samples", "s.csv", "--normalize", "median", *options)
    assert status == 2 and "several factors" in text
    assert command(*shlex.split(text.partition("For example: ")[2])[1:])[0] == 0
    summary = json.loads(Path("o/summary.json").read_text())
    assert summary["options"]["anova_type"] == 3 and summary["inputs"][-1]["path"] == "g.csv"
    assert {"normalized.tsv", "sample_weights.tsv", "ranks_group_trt.rnk", "ranks_donor_x.rnk"} < set(summary["files"])
    ranked = pd.read_csv("o/ranks_group_trt.rnk", sep="\t", header=None, index_col=0)[1]
    assert set(ranked.index[:30]) == {f"S{k}" for k in range(30)} and ranked.is_unique
    values = pd.read_csv("o/normalized.tsv", sep="\t", index_col="gene")
    assert list(values) == list(SHEET.index) and values.median().std() < 1e-12

    Path("o/ranks_donor_x.rnk").write_text("edited")
    assert command("test", "x.csv", "--samples", "s.csv", "--formula", "~ group", "--out", "o")[0] == 0
    left = {path.name for path in Path("o").iterdir() if path.suffix == ".rnk" or "weights.tsv" in path.name}
    assert left == {"ranks_group_trt.rnk", "ranks_donor_x.edited.rnk"}


def test_removing_a_batch_is_not_for_tests(command):
    status, text = command("test", "x.csv", "--samples", "s.csv", "--formula", "~ group", "--remove-batch", "donor")
    assert status == 2 and "--formula '~ group + C(donor)'" in text
