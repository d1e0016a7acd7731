from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import distance
from scipy.stats import rankdata

import gpuexpr as gx
from gpuexpr.backend import blocks
from gpuexpr.distance import tiles
from gpuexpr.distance.condensed import pair_at, pair_count, pair_index
from gpuexpr.distance.filling import square_distances
from gpuexpr.distance.metrics import METRICS, Metric, Points
from gpuexpr.table.containers import take_in
from tests.support import blobs, host

X = blobs(40, 7)[0].round(1)


def one_pair(u, v, metric, covariance):
    """SciPy on the shared columns, with sums scaled up to all columns."""
    shared = ~np.isnan(u - v)
    u, v, scale = u[shared], v[shared], len(u) / shared.sum()
    if metric == "mahalanobis":
        return distance.mahalanobis(u, v, np.linalg.inv(covariance[shared][:, shared])) * scale**0.5
    if "spearman" in metric:
        u, v = rankdata(u), rankdata(v)
    if metric.startswith("squared_"):
        return np.sqrt(max(1 - (1 - distance.correlation(u, v)) ** 2, 0))
    factor = {"euclidean": scale**0.5, "sqeuclidean": scale, "cityblock": scale}.get(metric, 1)
    return getattr(distance, metric.replace("spearman", "correlation"))(u, v) * factor


@pytest.mark.parametrize("missing", [0, 0.08])
@pytest.mark.parametrize("metric", METRICS)
def test_against_scipy(backend, metric, missing):
    x = np.where(np.random.default_rng(1).random(X.shape) < missing, np.nan, X)
    covariance = np.cov(x[~np.isnan(x).any(axis=1)].T)
    expected = np.array([one_pair(u, v, metric, covariance) for u, v in combinations(x, 2)])
    found = gx.pdist(backend(x), metric)
    assert backend.holds(found)
    # The twin's own sqrt(1 - r^2) has half the digits where r is 1.
    backend.close(found, expected, 1e-7 if metric.startswith("squared") else None)
    backend.close(gx.cdist(backend(x[:25]), backend(x[25:]), metric), distance.squareform(host(found))[:25, 25:])


@pytest.mark.parametrize(
    ("values", "dtype"),
    [([10000, 10001], "f"), ([1e8, 1e8 + 1], "d"), ([1e4, 10001, -1e4, -10001], "f"), ([1e12, 1e12 + 1, 0], "d")],
)
def test_close_points_far_from_the_origin(values, dtype):
    x = np.array(values, dtype)
    assert gx.pdist(x)[0] == 1 and gx.cdist(x, x)[0, 1] == 1


@pytest.mark.parametrize("metric", ["cosine", "correlation", "euclidean", "squared_correlation"])
def test_copies_are_at_exactly_zero(metric):
    rng = np.random.default_rng(0)
    for length in range(2, 51):
        x = np.tile(rng.normal(size=length), (2, 1))
        assert gx.pdist(x, metric) == 0 and not gx.cdist(x, x, metric).any()


@pytest.mark.parametrize("size", [1, 7, 200])
def test_any_block_size(monkeypatch, size):
    expected = gx.pdist(X, "correlation")
    monkeypatch.setattr(blocks, "HOST_BLOCK", size)
    monkeypatch.setattr(tiles, "STRIP_ROWS", 3)
    np.testing.assert_allclose(gx.pdist(X, "correlation"), expected, atol=1e-14)
    square = square_distances(take_in(X), "correlation")[0]
    assert np.array_equal(square, square.T) and not np.diag(square).any()
    np.testing.assert_allclose(square, gx.squareform(expected), atol=1e-14)


def test_a_constant_gene_is_undefined_and_named(backend):
    with pytest.warns(gx.DataWarning, match="row 1"):
        found = gx.pdist(backend([[1, 2, 3], [0.1, 0.1, 0.1], [3, 2, 1]]), "correlation")
    backend.close(found, [np.nan, 2, np.nan])
    with pytest.raises(gx.InputError, match="'flat'"):
        gx.hclust(pd.DataFrame([[1, 2, 3], [0.1, 0.1, 0.1], [3, 2, 1]], ["a", "flat", "c"]), metric="correlation")


def test_missing_values():
    assert gx.pdist([[0, np.nan, 0], [1, 5, 2]]) == pytest.approx(7.5**0.5)
    with pytest.warns(gx.DataWarning, match="row 'b' and row 'c'"):
        assert np.isnan(gx.pdist(pd.DataFrame([[1, 1], [0, np.nan], [np.nan, 2]], list("abc")))).tolist() == [
            False,
            False,
            True,
        ]


def test_indices_beyond_32_bits():
    n = 65_537
    assert pair_count(n) == 2_147_516_416 and pair_at(pair_count(n) - 1, n) == (65_535, 65_536)
    assert pair_index(np.int64(65_535), np.int64(65_536), n) == pair_count(n) - 1
    assert [pair_at(k, 6) for k in range(15)] == list(combinations(range(6), 2))


def test_a_request_that_cannot_fit_states_its_size():
    with gx.configure(memory="8GB"):
        for call in (gx.pdist, lambda x: gx.hclust(x, "average")):
            with pytest.raises(gx.InputError, match=r"14\.4 GB"):
                call(np.zeros((60_000, 1)))


def test_scale_and_labels():
    np.testing.assert_allclose(gx.pdist(X * 1e200, "correlation"), gx.pdist(X * 1e-200, "correlation"), atol=1e-12)
    frame = pd.DataFrame(X, columns=list("abcdefg"))
    assert not np.diag(gx.cdist(frame, frame.iloc[:, ::-1])).any()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[0, 1], [2, 0]], "both directions"),
        ([[1, 0.5], [0.5, 1]], "not zero"),
        ([[0, -1], [-1, 0]], "negative"),
        ([1, 2], "no such number"),
        ([[0, 1, 2], [1, 0, 3]], "square"),
        ([[0, np.nan], [np.nan, 0]], "missing"),
    ],
)
def test_bad_precomputed_tables(table, message):
    with pytest.raises(gx.InputError, match=message):
        gx.mds(table, metric="precomputed")


def test_distances_between_variables_of_mixed_kinds():
    frame = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "f": np.arange(40) % 3, "g": np.arange(40) // 14}).astype(
        {"f": str, "g": str}
    )

    def projector(name):
        columns = pd.get_dummies(frame[[name]]).to_numpy(float)
        columns = columns - columns.mean(axis=0)
        return columns @ np.linalg.pinv(columns)

    found = gx.variable_distances(frame)
    for first, second in (("x", "y"), ("f", "g")):
        a, b = (projector(name) / np.linalg.norm(projector(name)) for name in (first, second))
        assert found.loc[first, second] == pytest.approx(np.linalg.norm(a - b))
    assert found.loc["x", "f"] ** 2 == pytest.approx(2 * (1 - np.trace(projector("x") @ projector("f"))))
    np.testing.assert_allclose(gx.similarity_to_distance(X @ X.T), gx.squareform(gx.pdist(X)), atol=1e-6)


@pytest.mark.parametrize(("apart", "scale"), [(1000, 1), (5, 1e19)])
def test_mahalanobis_in_float32_with_groups_far_apart_or_huge_values(backend, apart, scale):
    x = np.float32((np.random.default_rng(0).normal(size=(60, 3)) + apart * (np.arange(60) % 3)[:, None]) * scale)
    backend.close(gx.pdist(backend(x), "mahalanobis"), distance.pdist(x.astype(float), "mahalanobis"), 1e-8)


class Chebyshev(Metric):
    def prepare(self, x, incomplete):
        return Points(x, x, np.zeros(len(x)), None)

    def tile(self, a, b):
        return np.abs(a.fast[:, None] - b.fast).max(axis=2), None


def test_a_new_metric_is_one_class_and_one_entry(monkeypatch):
    monkeypatch.setitem(METRICS, "chebyshev", Chebyshev())
    x, labels = blobs(40, 7)[0], np.arange(40) % 2
    square = distance.cdist(x, x, "chebyshev")
    np.testing.assert_allclose(gx.pdist(x, "chebyshev"), distance.squareform(square))
    np.testing.assert_allclose(gx.cdist(x, x[:5], "chebyshev"), square[:, :5])
    for method in (
        lambda table, metric: gx.neighbors(table, 3, metric).distances,
        lambda table, metric: gx.hclust(table, "average", metric).linkage,
        lambda table, metric: gx.pam(table, 3, metric=metric).medoids,
        lambda table, metric: gx.mds(table, metric=metric).scores,
        lambda table, metric: gx.silhouette(table, labels, metric=metric),
    ):
        np.testing.assert_allclose(method(x, "chebyshev"), method(square, "precomputed"))
    assert "chebyshev is not Euclidean" in gx.hclust(x, "ward", "chebyshev").notes[0]
