import hashlib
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
    status, text = cli("compare", path, "--columns", "BN", "SHR", "--annotation", "genes.bed", "--out", "o")
    assert status == 0 and "read counts" in text and "1.064 times the depth" in text and "not, so its p-values" in text
    calls, rat = table("o/calls.tsv"), table(path)
    assert list(calls)[-5:] == ["call", "p_background", "p_identical", "p_enriched", "p_depleted"]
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
    assert list(table("o/anova.tsv")) == ["gene", "term", "df", "sum_sq", "f", "p", "p_adjusted", "status"]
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
        (["test", "x.tsv", "--samples", "sheet.csv", "--formula", "~ (1 | pair)", "--trend"], "--trend needs"),
    ],
)
def test_bad_input_prints_one_message_and_writes_nothing(cli, study, arguments, message):
    status, text = cli(*arguments)
    assert status == 2 and message in text and len(text.splitlines()) == 1
    assert sorted(path.name for path in Path().iterdir()) == ["sheet.csv", "x.tsv"]
