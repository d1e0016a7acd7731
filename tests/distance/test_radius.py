import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import gpuexpr as gx
from gpuexpr.distance.metrics import METRICS
from tests.support import blobs, host


def between_two(condensed, share):
    """A radius that no rounding decides."""
    ordered = np.unique(condensed[np.isfinite(condensed)].round(4))
    return ordered[int(share * len(ordered))] + 5e-5


def expect(graph, condensed, radius, tolerance=1e-9):
    square = squareform(condensed)
    near = (square <= radius) & ~np.eye(len(square), dtype=bool)
    assert graph.format == "csr" and graph.has_canonical_format and (graph != graph.T).nnz == 0
    np.testing.assert_array_equal(np.column_stack(graph.tocoo().coords), np.argwhere(near))
    np.testing.assert_allclose(graph.data, square[near], rtol=tolerance, atol=1e-14)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "correlation"])
def test_equals_scipy_over_many_tiles(double, metric):
    x = blobs(700, 6)[0]
    radius = between_two(pdist(x, metric), 0.05)
    with gx.configure(memory="4MB"):
        expect(gx.radius_graph(double(x), radius, metric), pdist(x, metric), radius)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("missing", [0, 0.1])
def test_equals_pdist_for_every_metric(metric, missing):
    x = blobs(60, 9)[0]
    x[np.random.default_rng(0).random(x.shape) < missing] = np.nan
    condensed = host(gx.pdist(x, metric))
    radius = between_two(condensed, 0.3)
    expect(gx.radius_graph(x, radius, metric), condensed, radius)
    expect(gx.radius_graph(np.nan_to_num(condensed, nan=1e9), radius, "precomputed"), condensed, radius)


def test_copies_are_joined_by_a_stored_zero_and_the_radius_is_included():
    graph = gx.radius_graph(np.array([1e8, 1e8, 1e8 + 2, 0], "float64"), 2)
    assert graph.getnnz(axis=1).tolist() == [2, 2, 2, 0] and graph.data.tolist() == [0, 2, 0, 2, 2, 2]
    assert gx.radius_graph(np.float32([[1, 2]]), 1).dtype == np.float32


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_all_the_pairs_exactly_at_the_radius_are_kept(dtype):
    genotypes = np.random.default_rng(0).integers(0, 3, (200, 8))
    squares = ((genotypes[:, None] - genotypes) ** 2).sum(axis=2)
    for radius, metric in ((4, "sqeuclidean"), (2, "euclidean")):
        graph = gx.radius_graph(genotypes.astype(dtype), radius, metric)
        assert graph.nnz == np.count_nonzero(squares <= 4) - 200 and graph.max() <= radius


def test_a_pair_just_beyond_the_radius_is_left_out():
    assert gx.radius_graph(np.array([[0.0], [1], [2 + 1e-10]]), 1).getnnz(axis=1).tolist() == [1, 1, 0]


def test_a_constant_gene_is_named_and_left_alone():
    x = pd.DataFrame([[1, 2, 3], [5, 5, 5], [2, 4, 7]], index=["a", "flat", "c"])
    with pytest.warns(gx.DataWarning, match="flat.*constant.*joined to no other"):
        assert gx.radius_graph(x, 2, "correlation").getnnz(axis=1).tolist() == [1, 0, 1]


@pytest.mark.parametrize("radius", [-1, np.nan, "near"])
def test_a_bad_radius_is_refused(radius):
    with pytest.raises(gx.InputError, match="radius"):
        gx.radius_graph(np.eye(3), radius)


def test_a_radius_that_keeps_too_much_is_refused_early():
    with gx.configure(memory="2MB"), pytest.raises(gx.InputError, match="smaller radius"):
        gx.radius_graph(blobs(3000, 2)[0], 100)
