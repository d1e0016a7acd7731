from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.cluster import hierarchy
from scipy.spatial import distance
from sklearn.cluster import KMeans
from sklearn.metrics import silhouette_samples

import gpuexpr as gx
from gpuexpr.cluster.hierarchical import METHODS
from gpuexpr.cluster.ward import ward_linkage
from tests.support import blobs, data, expected, host, nutrimouse, same_partition

X, LABELS = blobs(90, 6, spread=2)
X += 12 * np.eye(6)[LABELS]


def within_squares(x, labels):
    return ((x - pd.DataFrame(x).groupby(host(labels)).transform("mean")) ** 2).to_numpy().sum()


@pytest.mark.parametrize("metric", ["euclidean", "correlation", "cityblock", "mahalanobis"])
@pytest.mark.parametrize("method", METHODS)
def test_linkages_equal_scipys(double, method, metric):
    table = distance.pdist(X, metric)
    reference = hierarchy.linkage(
        np.sqrt(table) if method in ("ward", "centroid") and metric == "correlation" else table, method
    )
    tree = gx.hclust(double(X), method, metric)
    double.close(tree.linkage, reference)
    assert host(tree.order).tolist() == hierarchy.leaves_list(reference).tolist()
    assert [len(set(host(tree.cut(k)))) for k in (1, 2, 17, 90)] == [1, 2, 17, 90]


@pytest.mark.parametrize("kind", ["noise", "tight groups", "far away", "chain", "copies", "grid"])
def test_ward_on_hard_geometry(kind):
    rng = np.random.default_rng(0)
    x = {
        "noise": rng.normal(size=(1200, 40)),
        "tight groups": 1e-6 * rng.normal(size=(700, 3)) + 100 * rng.integers(3, size=(700, 1)),
        "far away": rng.normal(size=(300, 3)) + 1e6,
        "chain": 1.3 ** np.arange(100.0)[:, None],
        "copies": rng.normal(size=(30, 2))[rng.integers(30, size=900)],
        "grid": np.array(list(product(range(12), repeat=2)), float),
    }[kind]
    found = gx.hclust(x).linkage
    assert hierarchy.is_valid_linkage(found) and hierarchy.is_monotonic(found)
    assert (found[:, 2] ** 2).sum() / 2 == pytest.approx(len(x) * x.var(axis=0).sum())
    if kind != "grid":
        assert_allclose(found[:, 2], hierarchy.linkage(x, "ward")[:, 2], rtol=1e-6)


def test_weighted_ward_is_ward_on_repeated_rows():
    weights = np.arange(30) % 4 + 1
    assert_allclose(
        ward_linkage(X[:30], weights)[:, 2],
        hierarchy.linkage(np.repeat(X[:30], weights, axis=0), "ward")[-29:, 2],
    )


def test_small_cases(backend):
    table = [[0, 1, 3], [1, 0, 2], [3, 2, 0]]
    backend.close(host(gx.hclust(backend(table), "complete", "precomputed").linkage)[:, 2], [1, 3])
    backend.close(gx.hclust(backend(table), "complete").linkage, hierarchy.linkage(distance.pdist(table), "complete"))
    backend.close(host(gx.hclust(backend([0, 1, 3])).linkage)[:, 2], [1, (25 / 3) ** 0.5])
    assert len(set(host(gx.hclust(backend(np.ones((6, 2)))).cut(4)))) == 4
    assert sorted(gx.hclust(np.arange(1500) ** 2, "single").order) == list(range(1500))


def test_mice(backend):
    genes, _, sheet = nutrimouse()
    tree = gx.double_clustering(backend(genes)).rows
    backend.close(host(tree.linkage)[::-1, 2][:5], expected("nutrimouse_ward_mice_top_heights"))
    assert pd.crosstab(host(tree.cut(2)), sheet.genotype).to_numpy().tolist() == [[3, 20], [17, 0]]


@pytest.mark.parametrize("method", ["ward", "average"])
def test_the_curve_of_between_class_variance(double, method):
    tree = gx.hclust(double(X), method)
    shares = [1 - within_squares(X, tree.cut(k)) / within_squares(X, np.zeros(90)) for k in range(2, 7)]
    assert_allclose(tree.variance_curve(6).between, shares)
    assert tree.suggest_k() == 3


@pytest.mark.parametrize(
    ("method", "init"), [("lloyd", "k-means++"), ("lloyd", "forgy"), ("macqueen", "forgy"), ("clouds", "k-means++")]
)
def test_kmeans_finds_the_groups(backend, method, init):
    fit = gx.kmeans(backend(X), 3, method=method, init=init)
    assert same_partition(fit.labels, LABELS) and backend.holds(fit.centers) and fit.converged
    backend.close(fit.inertia, within_squares(X, LABELS))
    assert (host(fit.predict(backend(X))) == host(fit.labels)).all()


def test_lloyd_against_scikit_learn(double):
    x, weights = blobs(400, 3, spread=0.5)[0], np.arange(400) % 3 + 0.5
    peer = KMeans(6, init=x[:6], n_init=1, tol=0).fit(x, sample_weight=weights)
    fit = gx.kmeans(double(x), 6, init=x[:6], weights=weights)
    assert same_partition(fit.labels, peer.labels_)
    double.close(fit.inertia, peer.inertia_)


def test_the_same_seed_gives_the_same_labels(backend):
    x = [[1, 2], [1, 4], [1, 0], [4, 2], [4, 4], [4, 0]]
    for starts in (11, 30):
        fit = gx.kmeans(backend(x), 2, n_starts=starts)
        assert host(fit.labels).tolist() == [0, 0, 0, 1, 1, 1] and fit.inertia == pytest.approx(16)


def test_empty_classes():
    assert gx.kmeans([0, 1, 10, 11], 3, init=[[0], [10], [500]]).sizes.min() == 1
    with pytest.raises(gx.InputError, match="fewer than 3 distinct"):
        gx.kmeans([0, 0, 1, 1], 3)


def test_stable_groups_and_the_mixed_strategy():
    x, labels = blobs(900, 4, 3, 8)
    assert same_partition(gx.kmeans(x, 3).stable_groups(), labels)
    split = gx.kmeans(x, 5)
    groups = split.stable_groups(min_size=10)
    assert groups.max() >= 5 and all(len(set(split.labels[groups == g])) == 1 for g in range(groups.max() + 1))
    assert same_partition(gx.mixed_clustering(x).labels, labels)


def test_more_starts_beat_build_on_the_roads():
    roads = gx.io.read_distances(data("course/mdsville.dat"))
    assert gx.pam(roads, 5, metric="precomputed", n_starts=5).cost < expected("roads")["pam5_cost"]


def test_pam_on_the_roads(backend):
    roads, reference = gx.io.read_distances(data("course/mdsville.dat")), expected("roads")
    fit = gx.pam(backend(roads), 5, metric="precomputed")
    assert fit.cost == pytest.approx(reference["pam5_cost"]) and set(roads.index[host(fit.medoids)]) == set(
        reference["pam5_medoids"]
    )


@pytest.mark.parametrize(("n", "k"), [(40, 1), (40, 4), (1100, 3)])
def test_no_swap_improves_pam(n, k):
    x = blobs(n, 2, spread=1)[0]
    fit, table = gx.pam(x, k, metric="cityblock"), distance.cdist(x, x, "cityblock")
    assert fit.cost == pytest.approx(table[fit.medoids[fit.labels], range(n)].sum())
    for leaving in range(k):
        others = table[np.delete(fit.medoids, leaving)].min(axis=0, initial=np.inf)
        assert np.minimum(table, others).sum(axis=1).min() >= fit.cost - 1e-9


def test_silhouettes(backend):
    labels = np.append(LABELS[:-1], 7)
    reference = silhouette_samples(X, labels, metric="cosine")
    backend.close(gx.silhouette(backend(X), labels, metric="cosine"), reference)
    backend.close(gx.silhouette(backend(distance.pdist(X, "cosine")), labels, metric="precomputed"), reference)


def test_kmeans_says_when_it_ran_out_of_iterations():
    with pytest.warns(gx.DataWarning, match="raise max_iter"):
        assert not gx.kmeans(blobs(2000, 5, spread=0)[0], 12, max_iter=2).converged


@pytest.mark.parametrize("method", ["ward", "centroid"])
def test_distances_whose_squares_overflow_are_refused(method):
    with pytest.raises(gx.InputError, match="overflow"):
        gx.hclust(blobs(20, 3)[0] * 1e160, method, "cityblock")
