"""Stability finds groups where there are some and one where there are none, and its figures equal plain loops."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist, squareform

import gpuexpr as gx
from gpuexpr.backend import draws
from gpuexpr.resampling.null import rotations

METHODS = ["kmeans", "hclust", "pam", "mixture"]


def groups(k, p, each=15, apart=10, seed=0):
    rng = np.random.default_rng(seed)
    labels, centres = np.repeat(np.arange(k), each), rng.normal(size=(k, p))
    return centres[labels] * apart / pdist(centres).min() + rng.normal(size=(len(labels), p)), labels


def cloud(p, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(50, p)) + np.outer(rng.normal(0, 3, 50), rng.normal(size=p))


@pytest.mark.parametrize("method", METHODS)
def test_groups_are_found_and_are_firm(method):
    x, truth = groups(3, 4)
    found = gx.stability(x, range(2, 5), method, 20, n_null=19)
    assert found.best == 3 and found.clusters()["firm"].all() and found.confidence().min() > 0.95
    assert_array_equal(found.labels()[:, None] == found.labels(), truth[:, None] == truth)


@pytest.mark.parametrize(("k", "p"), [(2, 10), (8, 10), (2, 1000), (8, 1000)])
def test_their_number_is_found_in_few_variables_or_many(k, p):
    assert gx.stability(groups(k, p, apart=8 if p == 10 else 20)[0], range(2, 10), n_resamples=20).best == k


@pytest.mark.parametrize("p", [3, 300])
def test_a_long_cloud_is_one_group_though_its_halves_are_stable(p):
    found = [gx.stability(cloud(p, seed), range(2, 5), "hclust", 10, n_null=19) for seed in range(20)]
    assert [own.best for own in found].count(1) >= 18
    assert np.mean([own.table["jaccard"][0] for own in found]) > 0.75


def test_a_mixture_sees_groups_that_lie_side_by_side():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(160, 2)) * [10, 0.3] + np.outer(np.arange(160) % 2, [0, 3])
    assert gx.stability(x, [2, 3], "mixture", 10, n_null=19).best == 2


@pytest.mark.parametrize("p", [3, 80])
def test_rotations_keep_the_means_and_the_covariance(p):
    x = cloud(p) + 5
    (rotated,) = rotations(x, 1, 0)
    assert_allclose(rotated.mean(axis=0), x.mean(axis=0))
    assert_allclose(np.cov(rotated.T), np.cov(x.T), atol=1e-9)
    assert abs(np.corrcoef(rotated[:, 0], x[:, 0])[0, 1]) < 0.5


def test_consensus_jaccard_and_confidence_equal_a_loop_over_scipy():
    x, n = cloud(5), 50
    found = gx.stability(x, 3, "hclust", 12, linkage="average", metric="cityblock", n_null=0)
    own, (together, both), jaccard = found.labels(3), np.zeros((2, n, n)), []
    for drawn in map(np.flatnonzero, draws.resample_weights(n, range(12), 0, subset=40)):
        labels = fcluster(linkage(x[drawn], "average", "cityblock"), 3, "maxclust")
        together[np.ix_(drawn, drawn)] += labels[:, None] == labels
        both[np.ix_(drawn, drawn)] += 1
        theirs, ours = [set(drawn[labels == c]) for c in (1, 2, 3)], [set(drawn[own[drawn] == c]) for c in range(3)]
        jaccard.append([max(len(a & b) / len(a | b) for b in theirs) if a else np.nan for a in ours])
    assert_allclose(found.consensus(3), together / both)
    assert_allclose(found.clusters(3)["jaccard"], np.nanmean(jaccard, axis=0))
    mates = (own[:, None] == own) & ~np.eye(n, dtype=bool)
    with np.errstate(invalid="ignore"):
        assert_allclose(found.confidence(3), (together * mates).sum(axis=1) / (both * mates).sum(axis=1))


def test_each_resample_of_k_means_is_settled_on_its_own_rows():
    x = cloud(4)
    for labels in gx.stability(x, 4, n_resamples=6, n_null=0)._resampled[4]:
        rows, own = x[labels >= 0], labels[labels >= 0]
        centres = np.array([rows[own == label].mean(axis=0) for label in range(4)])
        assert len(rows) == 40 and (((rows[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1) == own).all()


@pytest.mark.parametrize("method", METHODS)
def test_the_seed_alone_fixes_the_answer(method, double, monkeypatch):
    x = groups(3, 3, apart=3)[0]
    expected = gx.stability(x, 3, method, 4, n_null=0).consensus()
    monkeypatch.setattr(draws, "_BATCH_VALUES", 2500)
    with gx.configure(threads=1):
        assert_array_equal(gx.stability(double(x), 3, method, 4, n_null=0).consensus(), expected)


def test_a_table_of_distances_has_no_null():
    x = groups(3, 4)[0]
    with pytest.raises(gx.InputError, match="n_null=0"):
        gx.stability(squareform(pdist(x)), 3, "pam", metric="precomputed")
    assert gx.stability(pdist(x), range(2, 5), "pam", 10, metric="precomputed", n_null=0).best == 3


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (cloud(3)[:5], {"k": 2}, "too few to resample"),
        (cloud(3)[:12], {"k": 6}, "keep k within 5"),
        (cloud(3), {"k": 1}, "above 1"),
        (cloud(3), {"metric": "correlation"}, "metric"),
        (cloud(3), {"n_null": 5}, "at least 19"),
        (np.where(cloud(3) > 2, np.nan, 1), {}, "missing"),
        (np.arange(40) % 3, {}, "distinct rows"),
    ],
)
def test_what_cannot_be_resampled_is_refused(x, options, cause):
    with pytest.raises(gx.InputError, match=cause):
        gx.stability(x, **options)


@pytest.mark.parametrize(
    ("command", "table"),
    [
        (["cluster", "--method", "kmeans"], "labels"),
        (["cluster", "--metric", "correlation", "--no-report"], "labels"),
        (["explore", "--transform", "none"], "samples"),
        (["mixture", "--of", "samples", "--components", "1-3", "--models", "EII", "--no-report"], "labels"),
    ],
)
@pytest.mark.parametrize("k", [1, 2])
def test_the_commands_say_how_many_groups(command, table, k, cli, tmp_path):
    x = groups(2, 12)[0] if k == 2 else cloud(12)[:30]
    names = pd.Index([f"s{i}" for i in range(30)], name="sample")
    pd.DataFrame(x.T + 20, [f"g{j}" for j in range(12)], names).to_csv(tmp_path / "x.csv")
    pd.DataFrame({"sex": ["f", "m"] * 15, "age": np.arange(30) * 1.7}, names).to_csv(tmp_path / "sheet.csv")
    status, said = cli(command[0], "x.csv", *command[1:], "--samples", "sheet.csv", "--stability", "--out", "out")
    assert status == 0, said
    assert ("they are one group" if k == 1 else "form 2 groups") in " ".join(said.split())
    assert pd.read_csv(tmp_path / f"out/{table}.tsv", sep="\t").columns[-1] == "confidence"
    assert (tmp_path / "out/consensus.png").exists() == ("--no-report" not in command)


def test_an_outlier_is_no_group_and_copies_are_pointed_out():
    with pytest.warns(gx.DataWarning, match="Alone in a cluster.* row 50"):
        assert gx.stability(np.vstack([cloud(4), np.full(4, 200)]), [2, 3], "hclust", 10).best == 1
    with pytest.warns(gx.DataWarning, match="copies"):
        gx.stability(cloud(4)[:10].repeat(3, axis=0), method="hclust", n_resamples=5)
