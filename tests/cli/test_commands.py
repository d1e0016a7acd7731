import hashlib
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from gpuexpr.io import read_summary
from tests.support import blobs, data, expected


def table(path, **options):
    return pd.read_csv(path, sep="\t", **options)


@pytest.fixture
def study(cli):
    x, labels = blobs(12, 60, 2, 0.6)
    frame = pd.DataFrame(x.T).add_prefix("s").add_prefix("g", axis=0)
    frame.to_csv("x.tsv", sep="\t")
    pd.DataFrame({"sample": frame.columns, "group": np.array(["c", "t"])[labels], "pair": np.arange(12) // 2})[
        ::-1
    ].to_csv("sheet.csv", index=False)
    return frame.T


def test_compare_the_rat(cli):
    path = data("chipseq/histonehmm_rat_H3K27me3_BN_SHR.tsv")
    Path("genes.bed").write_text("chr19\t0\t2000000\n")
    status, text = cli("compare", path, "--columns", "BN", "SHR", "--annotation", "genes.bed", "--pool", "--out", "o")
    assert status == 0 and "read counts" in text and "1.064 times the depth" in text and "not, so its p-values" in text
    calls, rat = table("o/calls.tsv"), table(path)
    assert list(calls)[-10:-5] == ["call", "p_background", "p_identical", "p_enriched", "p_depleted"]
    assert list(calls)[-5:] == ["mean_reference", "mean_other", "log2_fold_change", "q", "stable"]
    assert calls[["chrom", "start", "end"]].equals(rat[["chrom", "start", "end"]]) and len(table("o/starts.tsv")) == 11
    regions, first = table("o/regions.bed", header=None), calls[calls.call.isin(["enriched", "depleted"])]
    assert (regions[2] - regions[1]).sum() == 1000 * len(first) and regions[1][0] == first.start.iloc[0] - 1
    assert table("o/posterior.bedgraph", header=None).shape == (len(rat), 4) and len(table("o/annotation.tsv")) == 5
    assert read_summary("o")["inputs"][0]["sha256"] == hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.mark.parametrize(
    ("files", "options", "rows"),
    [
        (["chipchip/ichip_oct4.tsv"], ["--groups", 3], 12_584),
        (["twocolour/swirl_dye_swap.tsv"], ["--dye-swap", "--groups", 2, "--dtype", "float32"], 8448),
        (["chipseq/ecoli_fnr/input_200bp.bedg", "chipseq/ecoli_fnr/FNR_200bp.bedg"], [], 23_199),
        (["twocolour/genepix/10Mbslide28.gpr"], ["--models"], 1760),
        (
            [
                f"chipchip/ringo_nimblegen/MOD_{n}"
                for n in ("20551_PMT1_pair.txt", "20742_PMT1_pair.txt", "2003-12-05_SUZ12_1in2.pos")
            ],
            ["--hmm"],
            991,
        ),
    ],
    ids=["oct4", "swirl", "ecoli", "genepix", "nimblegen"],
)
def test_compare_other_real_files(cli, files, options, rows):
    assert cli("compare", *map(data, files), *options)[0] == 0
    calls = table("gpuexpr-compare/calls.tsv")
    assert len(calls) == rows and 0 < calls.call.isin(["enriched", "depleted", "different"]).mean() < 0.3
    assert set(calls.call[calls.p_identical.isna()]) <= {"unclassified"}


@pytest.mark.parametrize(
    ("files", "factor"),
    [
        (["course/nutrimouse/gene.csv", "course/nutrimouse/diet.csv", "course/nutrimouse/genotype.csv"], "genotype"),
        (["expression/golub_expr.tsv", "expression/golub_samples.tsv"], "class"),
        (["expression/liver_toxicity_expr.tsv", "expression/liver_toxicity_samples.tsv"], "Time.Group"),
        (["formats/geo/GSE42872_series_matrix.txt.gz"], "group"),
    ],
    ids=["mice", "golub", "liver", "geo"],
)
def test_explore_real_files(cli, files, factor):
    assert cli("explore", data(files[0]), *(f"--samples={data(name)}" for name in files[1:]), "--out", "o")[0] == 0
    assert read_summary("o")["results"]["accuracy"][factor] > 0.9 and Path("o/heat_map.png").exists()


def test_pca_and_distances(cli, study, monkeypatch):
    status, text = cli("pca", "x.tsv", "--out", "o")
    assert status == 0 and "60 genes in rows and 12 samples in columns" in text
    assert list(table("o/eigenvalues.tsv")) == ["axis", "eigenvalue", "explained"] and len(table("o/genes.tsv")) == 60
    assert_allclose(table("o/samples.tsv").axis1, gx.pca(study).scores[:, 0])
    assert cli("distances", "x.tsv", "--of", "genes", "--metric", "spearman", "--out", "o")[0] == 0
    assert not Path("o/genes.tsv").exists()
    assert_allclose(gx.pdist(gx.io.read_distances("o/distances.tsv"), "precomputed"), gx.pdist(study.T, "spearman"))
    monkeypatch.setattr("gpuexpr.cli.distances.LARGEST_TABLE", 10)
    assert cli("distances", "x.tsv", "--out", "o")[0] == 0
    assert_allclose(np.load("o/distances.npy"), gx.pdist(study))


@pytest.mark.parametrize("method", ["average", "kmeans", "pam", "mixed"])
def test_cluster(cli, study, method):
    assert cli("cluster", "x.tsv", "--method", method, "-k", 2, "--out", "o")[0] == 0
    assert table("o/labels.tsv").label.tolist() in ([0, 1] * 6, [1, 0] * 6)


def test_pam_takes_the_starts_asked_for(cli):
    roads = data("course/mdsville.dat")
    assert cli("cluster", roads, "--metric", "precomputed", "--method", "pam", "-k", 5, "--starts", 5)[0] == 0
    distances = gx.io.read_distances(roads)
    one, five = (gx.pam(distances, 5, metric="precomputed", n_starts=n).cost for n in (1, 5))
    assert read_summary("gpuexpr-cluster")["results"]["cost"] == five < one


def test_mds_of_the_roads(cli):
    assert cli("mds", data("course/mdsville.dat"), "--metric", "precomputed", "--out", "o")[0] == 0
    assert_allclose(table("o/eigenvalues.tsv").eigenvalue.iloc[[0, 1, 2, -1]], expected("roads")["mds_eigenvalues"])


def test_mixture_of_a_mapped_file_in_float32(cli):
    x = blobs(600, 2, 3, 9)[0]
    np.save("x.npy", x)
    options = ["--components", "2-4", "--models", "eii,VVV", "--dtype", "float32", "--memory", "50MB"]
    assert cli("mixture", "x.npy", *options, "--out", "o")[0] == 0
    assert read_summary("o")["results"]["n_components"] == 3
    assert (gx.load_mixture("o/mixture.npz").predict(x) == table("o/labels.tsv").label).all()


def test_test_is_moderated_by_default_and_takes_random_terms(cli, study):
    sheet = pd.read_csv("sheet.csv", index_col=0)
    common = ["test", "x.tsv", "--samples", "sheet.csv", "--out", "o", "--formula"]
    status, text = cli(*common, "~ group", "--reference", "group=t", "--contrast", "group")
    assert status == 0 and "differences from 't'" in text and table("o/contrasts.tsv").term[0] == "c - t"
    reference = gx.lm(study, "~ group", sheet, moderated=True, reference={"group": "t"})
    pd.testing.assert_frame_equal(table("o/coefficients.tsv"), reference.coefficients(), check_dtype=False)
    assert list(table("o/anova.tsv")) == [
        "gene",
        "term",
        "df",
        "sum_sq",
        "f",
        "p",
        "p_adjusted",
        "status",
        "df_denominator",
    ]
    assert cli(*common, "~ group + (1 | pair)")[0] == 0
    assert_allclose(
        table("o/variances.tsv").variance, gx.lmm(study, "~ group + (1 | pair)", sheet).variances().variance
    )


def test_counts_go_through_voom(cli):
    path = data("formats/featurecounts/counts.txt")
    names = [Path(name).name.split("Aligned")[0] for name in gx.io.read_expression(path).index]
    pd.DataFrame({"sample": names, "strain": [name.rsplit("_")[0] for name in names]}).to_csv("sheet.csv", index=False)
    status, text = cli("test", path, "--samples", "sheet.csv", "--formula", "~ strain", "--out", "o")
    assert status == 0 and "voom" in text and "not tested" in text
    assert len(table("o/anova.tsv")) == 3683 and Path("o/pvalue_pca.png").exists()


def test_convert(cli):
    assert cli("convert", data("formats/csv2/Temp_Tunisie.csv"), "t.tsv")[0] == 0
    assert table("t.tsv", index_col=0).loc["Bizerte", "Janv"] == 12.3 and [p.name for p in Path().iterdir()] == [
        "t.tsv"
    ]
    assert cli("convert", "t.tsv", "t.tsv")[0] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pca", "absent.tsv"], "does not exist"),
        (["pca", "x.tsv", "--device", "cuda:99"], "cannot be used"),
        (["pca", "x.tsv", "--out", "x.tsv"], "is a file"),
        (["distances", "x.tsv", "--metric", "manhattan"], "cityblock"),
        (["test", "x.tsv", "--formula", "~ group"], "--samples"),
        (["test", "x.tsv", "--samples", "sheet.csv", "--formula", "~ diet"], "'diet'"),
        (["compare", "x.tsv"], "--columns"),
        (["cluster", "x.tsv", "--method", "kmeans"], "--k"),
        (["mds", "x.tsv", "--metric", "precomputed", "--top", 5], "--top cannot"),
        (
            ["test", "x.tsv", "--samples", "sheet.csv", "--formula", "~ (1 | pair)", "--trend", "--no-moderated"],
            "--trend needs",
        ),
    ],
)
def test_bad_input_prints_one_message_and_writes_nothing(cli, study, arguments, message):
    status, text = cli(*arguments)
    assert status == 2 and message in text and len(text.splitlines()) == 1
    assert sorted(path.name for path in Path().iterdir()) == ["sheet.csv", "x.tsv"]


def test_a_failed_check_is_printed_last_stored_and_first_in_the_report(cli, study):
    (2 ** (study.T + 8)).to_csv("raw.tsv", sep="\t")
    status, text = cli("pca", "raw.tsv", "--out", "o")
    (check,) = (check for check in read_summary("o")["checks"] if not check["passed"])
    assert status == 0 and check["name"] == "scale" and text.rstrip().endswith(check["message"])
    page = Path("o/report.html").read_text()
    assert page.index("--transform log2") < page.index("Findings</h2>")


def test_test_writes_what_python_computes_and_offers_a_command_when_it_cannot_choose(cli, study):
    status, text = cli("test", "x.tsv", "--samples", "sheet.csv")
    assert status == 2 and "group ('c', 't')" in text
    assert cli(*shlex.split(text.partition("For example: gpuexpr ")[2]), "--out", "o")[0] == 0
    expected = gx.differential_expression("x.tsv", "sheet.csv", read_summary("o")["results"]["formula"])
    pd.testing.assert_frame_equal(table("o/top.tsv"), expected.top(), check_dtype=False)


def test_a_folder_of_samples_is_tested_and_converted(cli):
    folder = data("rnaseq/geuvadis")
    files, genes = sorted(folder.glob("quants/*/quant.sf")), ["--tx2gene", folder / "tx2gene.csv"]
    pd.DataFrame({"run": [path.parent.name for path in files], "g": list("ababab")}).to_csv("s.csv", index=False)
    assert cli("test", folder / "quants", "--samples", "s.csv", *genes, "--out", "o")[0] == 0
    assert len(read_summary("o")["inputs"]) == 8 and read_summary("o")["results"]["transform"] == "counts"
    assert cli("convert", *files, "all.tsv", *genes)[0] == 0 and table("all.tsv").shape == (25_343, 7)


def test_convert_never_takes_a_sample_for_its_output(cli):
    for name in "abc":
        Path(f"{name}.txt").write_text("g1\t5\ng2\t7\n__no_feature\t1\n")
    for files in (["a.txt", "b.txt"], ["a.txt", "b.txt", "c.txt"]):
        status, text = cli("convert", *files)
        assert status == 2 and "one more sample" in text and Path(files[-1]).read_text().startswith("g1")
    assert [cli("convert", "a.txt", "b.txt", "both.tsv")[0] for _ in range(2)] == [0, 0]
    assert cli("convert", "a.txt", "y.tsv", "--samples-out", "./y.tsv")[0] == 2


def test_compare_writes_what_python_computes(cli):
    path = data("chipseq/helas3_1kb.tsv")
    Path("s.csv").write_text("sample,mark\nEZH2.1,e\nEZH2.2,e\nH3K36me3.1,k\nH3K36me3.2,k\n")
    options = ["--samples", "s.csv", "--reference", "mark=k", "--fdr", 0.01, "--scale-factors", "1,1,1.2,1.5"]
    assert cli("compare", path, *options, "--out", "o")[0] == 0
    factors = {"EZH2.1": 1, "EZH2.2": 1, "H3K36me3.1": 1.2, "H3K36me3.2": 1.5}
    expected = gx.differential_binding(path, ("H3K36*", "EZH2*"), fdr=0.01, scale_factors=factors)
    pd.testing.assert_frame_equal(table("o/calls.tsv"), expected.calls.astype({"call": str}), check_dtype=False)
    assert len(table("o/regions.tsv")) == len(table("o/regions.bed", header=None)) > 0 and Path("o/ma.png").exists()
    assert table("o/regions.bed", header=None)[1].is_monotonic_increasing


def test_files_with_few_chromosomes_in_common_fail_a_check(cli):
    rng = np.random.default_rng(0)
    for name, other in (("a", "NC_000001.11"), ("b", "chr1")):
        start = np.r_[np.arange(900), np.arange(100)] * 1000
        track = {"c": [other] * 900 + ["scaffold"] * 100, "s": start, "e": start + 1000, "v": rng.poisson(30, 1000)}
        pd.DataFrame(track).to_csv(f"{name}.bg", sep="\t", header=False, index=False)
    status, text = cli("compare", "a.bg", "b.bg")
    assert status == 0 and "'overlap' failed. Only 10%" in text
