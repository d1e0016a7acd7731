import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.neighbors import NearestNeighbors

import gpuexpr as gx
from gpuexpr.distance.metrics import METRICS
from tests.support import host


def by_sorting(square, k):
    square = np.where(np.eye(len(square), dtype=bool) | np.isnan(square), np.inf, square)
    indices = np.argsort(square, axis=1, kind="stable")[:, :k]
    return indices, np.take_along_axis(square, indices, axis=1)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "correlation"])
def test_against_scipy_on_every_backend(backend, metric):
    x = np.random.default_rng(0).normal(size=(300, 7)).astype(backend.dtype)
    found = gx.neighbors(backend(x), 5, metric)
    indices, distances = by_sorting(cdist(x, x, metric), 5)
    assert backend.holds(found.distances) and np.array_equal(host(found.indices), indices)
    backend.close(found.distances, distances)


@pytest.mark.parametrize("metric", [*METRICS, "precomputed"])
@pytest.mark.parametrize("gaps", [0, 0.05])
def test_every_metric_agrees_with_pdist(metric, gaps):
    rng = np.random.default_rng(1)
    x = np.where(rng.random((150, 12)) < gaps, np.nan, rng.normal(size=(150, 12)))
    square = gx.squareform(gx.pdist(x, "euclidean" if metric == "precomputed" else metric))
    found = gx.neighbors(square if metric == "precomputed" else x, 4, metric)
    assert_allclose(found.distances, by_sorting(square, 4)[1], atol=1e-10)
    assert_allclose(np.take_along_axis(square, found.indices, axis=1), found.distances, atol=1e-10)
    assert (found.indices != np.arange(150)[:, None]).all()


def test_many_tiles_of_sorted_rows_against_scikit_learn():
    x = np.cumsum(np.random.default_rng(2).normal(size=(12_000, 10)), axis=0)
    distances, indices = NearestNeighbors(n_neighbors=15, algorithm="kd_tree").fit(x).kneighbors()
    tracemalloc.start()
    found = gx.neighbors(x, 15)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(found.indices, indices) and peak < 8 * 12_000**2 / 8
    assert_allclose(found.distances, distances, rtol=1e-12)
    usual = gx.neighbors(x[:1500], 15).indices
    with gx.configure(threads=1, memory="2MB"):
        assert np.array_equal(gx.neighbors(x[:1500], 15).indices, usual)


def test_float32_is_exact_in_tight_groups_far_apart():
    rng = np.random.default_rng(3)
    x = (rng.normal(size=(1500, 8)) + 3e4 * rng.normal(size=(3, 8))[np.arange(1500) % 3]).astype(np.float32)
    assert_allclose(gx.neighbors(x, 6).distances, by_sorting(cdist(x, x), 6)[1], rtol=1e-6)


@pytest.mark.parametrize("k", [1, 7, 40])
def test_ties_go_to_the_earlier_row_and_copies_are_neighbours(k):
    x = np.random.default_rng(4).integers(4, size=(2500, 3)).astype(float)
    x[::2] = 0
    found, (indices, distances) = gx.neighbors(x, k), by_sorting(cdist(x, x), k)
    assert np.array_equal(found.indices, indices) and np.array_equal(found.distances, distances)


def test_all_the_other_rows_may_be_asked_for():
    x = np.random.default_rng(5).normal(size=(9, 2))
    assert np.array_equal(gx.neighbors(x, 8).indices, by_sorting(cdist(x, x), 8)[0])
    assert gx.neighbors([0.0, 1.0], 1).indices.tolist() == [[1], [0]]


def test_bad_input_is_named():
    x = pd.DataFrame(np.random.default_rng(6).normal(size=(6, 4)), index=list("abcdef"))
    with pytest.raises(gx.InputError, match="only 5 others"):
        gx.neighbors(x, 6)
    with pytest.raises(gx.InputError, match="k is 0"):
        gx.neighbors(x, 0)
    x.loc["c"] = 1.0
    with pytest.raises(gx.InputError, match="undefined for row 'c'"):
        gx.neighbors(x, 2, "correlation")
    x.loc["c"] = np.nan
    with pytest.raises(gx.InputError, match="row 'c'"):
        gx.neighbors(x, 2)


def test_the_weights_are_symmetric_and_the_nearest_has_weight_one():
    found = gx.neighbors(np.random.default_rng(7).normal(size=(200, 5)), 14)
    weights = found.connectivities().toarray()
    assert np.array_equal(weights, weights.T) and weights.min() == 0 and not weights.diagonal().any()
    assert_allclose(weights[np.arange(200), found.indices[:, 0]], 1, rtol=1e-6)
    assert (np.diff(found.graph().indptr) == 14).all()
