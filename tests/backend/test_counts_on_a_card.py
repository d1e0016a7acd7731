"""The launches, waits and bytes that docs/scale.md promises, counted on the emulated card."""

from functools import partial

import dask.array
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import gpuexpr as gx
from gpuexpr.backend.rows import Rows
from gpuexpr.mixture.driver import Driver
from gpuexpr.mixture.expectation import Sample
from tests.emulator.activity import recording
from tests.support import blobs, host


def calls_of(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: calls.append(1) or function(*given, **named))
    return calls


@pytest.mark.parametrize(
    ("starts", "options"),
    [(1, {}), (16, {}), (2, {"model": "EEE"}), (2, {"model": "VVI"}), (2, {"model": "VEV"}), (2, {"noise": True})],
)
def test_an_em_pass_in_30_dimensions(gpu, monkeypatch, starts, options):
    """With its M-step. Sixteen starts have more covariances than the host would take if they counted together."""
    x, passes = gpu.place(blobs(400, 30, 5, spread=0.2)[0]), calls_of(monkeypatch, Sample, "expect")
    step, costs = Driver._accurate_step, []

    def counted(*arguments):
        passes.clear()
        with recording() as done:
            found = step(*arguments)
        costs.append((done.launches / len(passes), done.waits / len(passes)))
        return found

    monkeypatch.setattr(Driver, "_accurate_step", counted)
    gx.fit_mixture(x, 5, n_starts=starts, regularize=0.1, tol=0, max_iter=8, **options)
    # The first pass over some rows also prepares them.
    launches, waits = np.quantile(costs, 0.8, axis=0)
    assert launches <= 30 and np.median(costs, axis=0)[1] == 1 and waits < 2


@pytest.mark.parametrize("options", [{}, {"model": "EEE", "noise": True}, {"model": "VVI", "distribution": "t"}])
def test_em_holds_no_array_of_rows_by_components_by_dimensions(gpu, options):
    (x, labels), sizes = blobs(900, 30, 12), []
    pool = gpu.cupy.get_default_memory_pool()
    fit = partial(gx.fit_mixture, n_components=12, init=labels, n_starts=1, regularize=0.1, max_iter=2, **options)
    fit(gpu.place(x[:, :30]))
    with gpu.cupy.cuda.using_allocator(lambda size: sizes.append(size) or pool.malloc(size)):
        found = fit(gpu.place(x))
    np.testing.assert_allclose(host(found.means), fit(x).means, atol=1e-8)
    assert x.nbytes <= max(sizes) < 12 * x.nbytes / 2


def test_a_hidden_markov_model(gpu):
    x, found = gx.simulate_ip(30_000, run_length=5)[0], []
    assert gpu.measure(lambda: found.append(gx.fit_hmm(x, 4, device="cuda"))).launches <= 1200
    expected = gx.fit_hmm(x, 4)
    np.testing.assert_allclose(found[0].posterior, expected.posterior, atol=1e-6)
    np.testing.assert_array_equal(found[0].path, expected.path)


@pytest.mark.parametrize("spread", [0, 0.5, 5])
def test_k_means(gpu, spread):
    x, found = blobs(3000, 50, 20, spread)[0], []
    assert gpu.measure(lambda: found.append(gx.kmeans(x, 20, device="cuda"))).launches <= 500
    np.testing.assert_array_equal(found[0].labels, gx.kmeans(x, 20).labels)


@pytest.mark.parametrize("metric", ["euclidean", "correlation", "cityblock"])
def test_neighbours_wait_as_often_for_many_tiles_as_for_one(gpu, metric):
    x = blobs(700, 10)[0]

    def counted(memory):
        with gx.configure(memory=memory), recording() as done:
            found = gx.neighbors(x, 5, metric, device="cuda")
        np.testing.assert_array_equal(found.indices, np.argsort(cdist(x, x, metric))[:, 1:6])
        return sum(launch.name == "keep_lowest" for launch in done.kernels), done.waits

    (one, waits), (many, later_waits) = counted("1GB"), counted("1MB")
    assert one == 1 and many > 30 and later_waits == waits


def test_neighbours_among_more_ties_than_a_card_keeps(gpu):
    x = np.concatenate([np.random.default_rng(0).integers(3, size=(300, 2)), blobs(100, 2)[0] + 20])
    found, expected = gx.neighbors(x, 4, device="cuda"), gx.neighbors(x, 4)
    np.testing.assert_array_equal(found.indices, expected.indices)
    np.testing.assert_allclose(found.distances, expected.distances)


@pytest.mark.parametrize(
    ("formula", "kernel"), [("~ g", "newton_step"), ("~ g + day", "newton_step"), ("~ pair + g", "count_scores")]
)
def test_a_step_of_glm_costs_the_same_for_ten_times_the_genes(gpu, formula, kernel):
    sheet = {"g": list("ab") * 9, "day": np.arange(18) ** 2, "pair": np.repeat(list("stuvwxyz."), 2)}
    rng = np.random.default_rng(0)

    def launches_per_step(genes):
        y = rng.negative_binomial(10, 10 / (10 + np.exp(rng.uniform(3, 6, genes))), (18, genes))
        with recording() as done:
            found = gx.glm(y, formula, sheet, device="cuda")
        np.testing.assert_allclose(found.dispersions, gx.glm(y, formula, sheet).dispersions, rtol=1e-7)
        # A step is what lies between two launches of its kernel, unless the fit ends or drops its settled genes.
        return np.diff([at for at, launch in enumerate(done.kernels) if launch.name == kernel]).min(), done.launches

    few, many = launches_per_step(100), launches_per_step(1000)
    assert few[0] == many[0] and many[1] < 1.2 * few[1]


@pytest.mark.parametrize("d", [3, 16])
def test_a_pass_of_the_bootstrap_costs_the_same_for_ten_times_the_resamples(gpu, monkeypatch, d):
    x, passes = blobs(200, d, 2, spread=1.0)[0], calls_of(monkeypatch, Sample, "expect")
    fit = gx.fit_mixture(x, 2, regularize=0.1)

    def cost(resamples):
        passes.clear()
        return gpu.measure(lambda: fit.bootstrap(x, resamples, device="cuda")).launches, len(passes)

    few, many = cost(4), cost(40)
    assert many[1] < 4 * few[1] and many[0] / many[1] <= 1.1 * few[0] / few[1]


def test_a_pass_of_stability_costs_the_same_for_ten_times_the_resamples(gpu, monkeypatch):
    x, passes = blobs(200, 5, 3)[0], calls_of(monkeypatch, Rows, "sum")

    def cost(resamples):
        passes.clear()
        return gpu.measure(lambda: gx.stability(x, 3, n_resamples=resamples, n_null=0, device="cuda")).launches

    assert cost(40) <= 1.2 * cost(4)


@pytest.mark.parametrize(
    "work",
    [
        lambda x, **on: gx.pca(x, 2, **on).scores,
        lambda x, **on: gx.kmeans(x, 3, n_starts=2, **on).labels,
        lambda x, **on: gx.fit_mixture(x, 3, n_starts=2, **on).means,
        lambda x, **on: gx.lm(x.T, "~ t", {"t": np.arange(8)}, **on).residual_variance,
    ],
    ids=["pca", "kmeans", "mixture", "lm"],
)
@pytest.mark.parametrize("holder", ["dask", "file"])
def test_a_table_in_pieces_goes_up_once(gpu, tmp_path, work, holder):
    x = blobs(100_000, 8)[0]
    np.save(tmp_path / "x.npy", x)
    held = dask.array.from_array(x, (25_000, 8)) if holder == "dask" else np.load(tmp_path / "x.npy", mmap_mode="r")
    with dask.config.set(scheduler="synchronous"), recording() as done:
        found = work(held, device="cuda")
    np.testing.assert_allclose(found, work(x), atol=1e-6)
    assert x.nbytes <= done.bytes["up"] <= 1.5 * x.nbytes


def test_chunks_that_do_not_fit_go_up_on_each_pass(gpu):
    x = blobs(40_000, 8)[0]
    gx.select_device()
    gpu.set_memory(x.nbytes)
    with dask.config.set(scheduler="synchronous"), recording() as done:
        found = gx.pca(dask.array.from_array(x, (2000, 8)), 2, device="cuda")
    np.testing.assert_allclose(found.scores, gx.pca(x, 2).scores, atol=1e-8)
    assert done.bytes["up"] > 1.4 * x.nbytes


@pytest.mark.parametrize("dtype", ["float32", "int32", "uint16"])
@pytest.mark.parametrize(
    "work",
    [
        lambda x, **on: gx.pca(x, 3, **on).eigenvalues,
        lambda x, **on: gx.pca(gx.prepare_cells(x, top=50, min_counts=150, **on), 3).eigenvalues,
    ],
    ids=["pca", "cells"],
)
def test_sparse_cells_go_up_once_in_their_stored_type(gpu, work, dtype):
    rng = np.random.default_rng(0)
    x = sparse.csr_matrix(rng.poisson(rng.gamma(0.5, 1, (3, 400))[np.arange(1500) % 3]).astype(dtype))
    with recording() as done:
        found = work(x, device="cuda")
    np.testing.assert_allclose(found, work(x), rtol=1e-3 if dtype == "float32" else 1e-8)
    assert done.bytes["up"] / x.nnz <= x.dtype.itemsize + 4 + 1


def test_only_the_near_pairs_come_back(gpu):
    x = blobs(1500, 4)[0]
    with recording() as done:
        graph = gx.radius_graph(x, 0.5, device="cuda")
    assert graph.nnz == np.count_nonzero(cdist(x, x) <= 0.5) - len(x)
    assert done.bytes["down"] < 30 * (graph.nnz + len(x))
