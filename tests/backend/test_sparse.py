"""Sparse tables give the answers of their dense twins, in memory that follows their non-zeros."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import gpuexpr as gx
from gpuexpr.backend.sparse_tables import SparseTable
from gpuexpr.table.containers import computing
from tests.study.single_cells import simulated_cells, twin


def patchy(n=300, p=40, seed=0):
    """Columns from nearly empty to full, an empty one, and some empty rows."""
    rng = np.random.default_rng(seed)
    x = rng.gamma(2, 1, (n, p)) * (rng.random((n, p)) < np.geomspace(0.01, 0.9, p))
    x[:, :5] += rng.gamma(1, 3, (n, 1)) * (rng.random((n, 1)) < 0.03)
    x[[0, 7, 8, n - 1]] = 0
    return x


def assert_same_pca(found, expected, tolerance=1e-7):
    for name in ("eigenvalues", "scores", "axes", "mean", "cos2", "correlations"):
        assert_allclose(gx.to_host(getattr(found, name)), getattr(expected, name), atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("solver", ["gram", "svd", "randomized"])
@pytest.mark.parametrize("shape", [(300, 40), (30, 90)], ids=["tall", "wide"])
@pytest.mark.parametrize("weighted", [False, True])
def test_pca_is_that_of_the_dense_table(solver, shape, weighted):
    x = patchy(*shape)
    x = x[:, x.any(axis=0)]
    options = {"scale": True, "weights": np.arange(len(x)) % 4, "metric": np.linspace(1, 2, x.shape[1])}
    options = options | {"weights": options["weights"] + 0.5} if weighted else {}
    with gx.configure(memory="1MB"):
        assert_same_pca(gx.pca(sparse.csr_array(x), 4, solver=solver, **options), gx.pca(x, 4, **options))


@pytest.mark.parametrize("solver", ["gram", "randomized"])
def test_a_full_column_far_from_zero_costs_no_digits(solver):
    x = patchy()
    x[:, -1] += 1e7
    assert_same_pca(gx.pca(sparse.csr_array(x), 3, solver=solver), gx.pca(x, 3, solver="svd"))


@pytest.mark.parametrize("layout", ["csc", "coo", "lil", "dok"])
@pytest.mark.parametrize("dtype", ["float32", "uint8", "int64", "bool"])
def test_every_layout_and_type(layout, dtype):
    x = np.round(patchy()).astype(dtype)
    fit = gx.pca(sparse.csr_matrix(x).asformat(layout), 3)
    assert fit.scores.dtype == (np.float32 if dtype == "float32" else np.float64)
    assert_allclose(fit.eigenvalues, gx.pca(x.astype(float), 3).eigenvalues, rtol=1e-5)


def test_repeated_and_unsorted_entries_are_added_and_the_input_is_left_alone():
    counts = simulated_cells(200, 80)[0]
    rows = np.repeat(np.arange(200), np.diff(counts.indptr))
    order = np.argsort(np.tile(rows, 2), kind="stable")
    halves = sparse.csr_matrix(
        (np.tile(counts.data / 2, 2)[order], np.tile(counts.indices, 2)[order], 2 * counts.indptr)
    )
    halves._shape, before = counts.shape, halves.indices.copy()
    assert_allclose(gx.prepare_cells(halves, top=30).to_matrix().toarray(), twin(counts, 30)[1], rtol=1e-6)
    assert np.array_equal(halves.indices, before)


def test_bad_entries_are_named():
    x = sparse.csr_array(patchy())
    x.data[x.indptr[5]] = np.nan
    with pytest.raises(gx.InputError, match="missing value in row 5"):
        gx.pca(x, 2)
    x.indices[3] = 40
    with pytest.raises(gx.InputError, match="outside its 40 columns"):
        gx.pca(x, 2)


def test_derived_rows_keep_their_steps_in_every_method():
    counts = simulated_cells(150, 80)[0].astype(float)
    logs = twin(counts, 20)[1]
    with gx.configure(memory="1MB"):
        cells = gx.prepare_cells(counts, top=20)
        assert_allclose(gx.pdist(cells.all_genes)[:149], gx.pdist(cells.all_genes.values.whole())[:149], atol=1e-9)
        assert_allclose(gx.pdist(cells), gx.pdist(logs), atol=1e-9)
        assert_allclose(gx.pdist(cells.transposed()), gx.pdist(logs.T), atol=1e-9)
    with computing(cells.all_genes) as table:
        assert_allclose(table.rows.after(100).whole(), table.rows.whole()[100:])


def test_memory_follows_the_non_zeros():
    rng = np.random.default_rng(0)
    n, p, each = 20_000, 30_000, 20
    columns = np.sort(rng.integers(p // each, size=(n, each)) ** 2 // (p // each) + p // each * np.arange(each))
    x = sparse.csr_array((rng.poisson(2, n * each) + 1.0, columns.ravel(), each * np.arange(n + 1)), (n, p))
    tracemalloc.start()
    fit = gx.pca(gx.prepare_cells(x, top=300), 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.scores.shape == (n, 3) and peak < 8 * n * p / 30


def test_a_method_that_needs_it_dense_refuses_with_the_size_and_a_remedy():
    x = sparse.eye_array(40_000, 5000, format="csr")
    with gx.configure(memory="100MB"):
        for method in (gx.center, lambda x: gx.neighbors(x, 2), gx.log_transform):
            with pytest.raises(gx.InputError, match=r"dense \(40,000 x 5,000\) would need 1.6 GB.*PCA"):
                method(x)
        with pytest.raises(gx.InputError, match="--transform cells"):
            gx.explore(x, transform="counts")


class Formula:
    """A dataset of any length, whose values follow from their positions."""

    def __init__(self, length, rule, dtype):
        self.shape, self.rule, self.dtype = (length,), rule, np.dtype(dtype)

    def __getitem__(self, span):
        return self.rule(np.arange(span.start, span.stop)).astype(self.dtype)


def test_rows_beyond_two_billion_entries_are_the_right_ones():
    n, each = 1_000_000, 5000
    values, columns = Formula(n * each, lambda i: i // each + i % 3, "f8"), Formula(n * each, lambda i: i % each, "i4")
    table = SparseTable.stored(values, columns, each * np.arange(n + 1), (n, each), "x")
    rows = np.array([0, 2**31 // each, 2**32 // each, n - 2, n - 1])
    expected = rows[:, None] + (each * rows[:, None] + np.arange(each)) % 3
    assert table.nnz == 5 * 10**9 and np.array_equal(table.pick(rows)[:].toarray(), expected)
    slabs = table.slabs(2**23)
    assert (slabs[0].start, slabs[-1].stop) == (0, n) and max(s.stop - s.start for s in slabs) * each < 2**23 + each
    with computing(table.pick(rows)) as picked:
        assert np.array_equal(picked.array(), expected)


def test_dask_shares_the_passes_over_sparse_chunks():
    import dask.array

    counts = simulated_cells(300, 90, empty=20)[0].astype(float)
    chunks = dask.array.from_array(counts, chunks=(70, -1), asarray=False)
    cells, local = (gx.prepare_cells(x, top=25, min_counts=10) for x in (chunks, counts))
    assert cells.values.sparse and len(cells.kept) == 280
    assert_same_pca(gx.pca(cells, 3), gx.pca(local, 3))
    assert_same_pca(gx.pca(cells, 3, solver="randomized"), gx.pca(local, 3))
    assert_allclose(gx.pdist(cells), gx.pdist(local), atol=1e-9)
    assert_allclose(gx.pca(chunks[:60], 2).eigenvalues, gx.pca(counts[:60].toarray(), 2).eigenvalues)


@pytest.mark.parametrize("solver", ["gram", "randomized"])
def test_on_a_card_the_rows_travel_sparse(gpu, solver):
    x = patchy(2000, 200) * (np.random.default_rng(1).random((2000, 200)) < 0.1)
    expected, found = gx.pca(x, 3), []
    activity = gpu.measure(lambda: found.append(gx.pca(sparse.csr_array(x), 3, solver=solver, device="cuda")))
    assert isinstance(found[0].scores, np.ndarray)
    assert_same_pca(found[0], expected)
    assert solver != "gram" or activity.bytes["up"] < x.nbytes / 3


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_matrix_of_cupy_stays_on_its_card(gpu, layout):
    import cupy
    import cupyx.scipy.sparse

    counts, obs = simulated_cells(300, 90, empty=20)
    counts = counts.astype(float)
    on_card = getattr(cupyx.scipy.sparse, f"{layout}_matrix")(counts.asformat(layout))
    fit = gx.pca(gx.prepare_cells(on_card, top=25, min_counts=10), 3)
    assert isinstance(fit.scores, cupy.ndarray)
    assert_same_pca(fit, gx.pca(gx.prepare_cells(counts, top=25, min_counts=10), 3))
    assert_same_pca(gx.pca(on_card, 3, device="cpu"), gx.pca(counts, 3))
    sums = [gx.pseudobulk(x, "donor", obs.reset_index(drop=True)).values for x in (on_card, counts)]
    assert np.array_equal(*sums)


def test_a_table_too_large_to_turn_over_is_read_in_bands():
    x = patchy(1500, 200)
    table = SparseTable.of_matrix(sparse.csr_array(x))
    with gx.configure(memory="1MB"):
        turned = table.flipped
        assert not turned.is_loaded and np.array_equal(turned[3:90].toarray(), x.T[3:90])
        assert np.array_equal(turned.pick(np.array([0, 150, 199]))[1:].toarray(), x.T[[150, 199]])
        assert_allclose(gx.pdist(turned), gx.pdist(x.T), atol=1e-9)
