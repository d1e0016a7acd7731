"""Files, sparse matrices and a real Dask cluster give the results of an array in memory."""

import os
import signal
import subprocess
import sys
import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import gpuexpr as gx
from gpuexpr.backend import workers
from gpuexpr.mixture.driver import Driver
from tests.support import blobs

TALL = blobs(6000, 5, spread=1.5)[0]
WIDE = blobs(24, 3000)[0]
WIDE[:, ::2] += np.random.default_rng(1).normal(size=(6, 1500))[np.arange(24) // 4]
SHEET = {"g": list("abc") * 8, "m": np.arange(24) // 4}
WORK = {
    "mixture": (TALL, lambda x: gx.fit_mixture(x, 3, n_starts=3).posterior),
    "compare": (gx.simulate_ip(20_000)[0], lambda x: gx.compare_ip(x, n_starts=2).posterior),
    "kmeans": (TALL, lambda x: gx.kmeans(x, 3, n_starts=3).centers),
    "pca": (TALL, lambda x: gx.pca(x, scale=True).scores),
    "pca by svd": (TALL, lambda x: gx.pca(x, solver="svd").scores),
    "wide pca": (WIDE, lambda x: gx.pca(x, 3).axes),
    "pdist": (WIDE, lambda x: gx.pdist(x, "correlation")),
    "cdist": (TALL, lambda x: gx.cdist(x, TALL[:7])),
    "lm": (WIDE, lambda y: gx.lm(y, "~ g", SHEET, moderated=True).coefficients().t),
    "lmm": (WIDE, lambda y: gx.lmm(y, "~ g + (1 | m)", SHEET).coefficients().t),
}


def stored(kind, x, folder):
    if kind == "npy":
        np.save(folder / "x.npy", x)
        return np.load(folder / "x.npy", mmap_mode="r")
    if kind == "zarr":
        return zarr.create_array(str(folder / "x.zarr"), data=x)
    if kind == "sparse":
        return sparse.coo_array(x)
    anndata.AnnData(sparse.csr_matrix(x) if kind == "sparse h5ad" else x).write_h5ad(folder / "x.h5ad")
    return anndata.read_h5ad(folder / "x.h5ad", backed="r")


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("kind", ["npy", "zarr", "sparse", "h5ad", "sparse h5ad"])
@pytest.mark.parametrize("name", WORK)
def test_streaming(name, kind, tmp_path):
    x, work = WORK[name]
    with gx.configure(memory="1.5MB"):
        found = work(stored(kind, x, tmp_path))
    same(found, work(x))


def test_a_sparse_matrix_is_never_dense_whole():
    x = sparse.csr_array(np.maximum(np.random.default_rng(0).random((40_000, 200)) - 0.99, 0))
    gx.pca(x[:500], 2)
    tracemalloc.start()
    with gx.configure(memory="16MB"):
        gx.pca(x, 2)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < 40_000 * 200 * 8 / 4


def test_distances_go_to_disk_beyond_the_budget(tmp_path):
    x = TALL[:1500]
    with gx.configure(memory="2MB"):
        with pytest.raises(gx.InputError, match=r"9\.0 MB.*out="):
            gx.pdist(x)
        found = gx.pdist(stored("npy", x, tmp_path), out=tmp_path / "d.npy")
    same(found, gx.pdist(x))


@pytest.fixture(scope="module")
def client():
    with workers.connect(None, 2, "cpu") as connected:
        yield connected


def test_dask_workers(client, monkeypatch):
    assert all(address.startswith("tcp://127.0.0.1") for address in [client.scheduler.address, *client.nthreads()])
    for name, (x, work) in WORK.items():
        same(work(workers.distribute(x, client, axis=int(name.startswith("lm")))), work(x))

    # One worker is killed in mid-fit.
    x, work = WORK["mixture"]
    expected, spread = work(x), workers.distribute(x, client)
    victims, advance = list(client.run(os.getpid).values())[:1], Driver._advance

    def advance_and_kill(driver, batch, starts):
        if victims and batch.level + 1 == len(driver.levels) and batch.level_iterations.any():
            os.kill(victims.pop(), signal.SIGKILL)
        advance(driver, batch, starts)

    monkeypatch.setattr(Driver, "_advance", advance_and_kill)
    same(work(spread), expected)
    assert not victims


def test_the_command_line_starts_workers(cli):
    pd.DataFrame(WIDE.T[:200]).add_prefix("s").add_prefix("g", axis=0).to_csv("x.tsv", sep="\t")
    assert cli("pca", "x.tsv", "--out", "here")[0] == 0
    status, text = cli("pca", "x.tsv", "--workers", 2, "--out", "there")
    assert status == 0 and "Dask workers (2)" in text
    same(*(pd.read_csv(f"{out}/samples.tsv", sep="\t", index_col=0) for out in ("here", "there")))


FIT = "gx.fit_mixture(gx.simulate_ip(30_000)[0], 4, checkpoint={!r})"
SLOWED = """
import time, gpuexpr as gx
from gpuexpr.mixture import checkpoint, driver
checkpoint.SECONDS_BETWEEN_SAVES, advance = 0, driver.Driver._advance
def stalling(self, batch, starts):
    if batch.iterations.max() > 15:
        print("ready", flush=True)
        time.sleep(60)
    advance(self, batch, starts)
driver.Driver._advance = stalling
"""


def test_a_killed_fit_resumes_to_the_same_result(tmp_path, monkeypatch):
    path, x = str(tmp_path / "fit.npz"), gx.simulate_ip(30_000)[0]
    with subprocess.Popen([sys.executable, "-c", SLOWED + FIT.format(path)], stdout=subprocess.PIPE) as job:
        assert job.stdout.readline() == b"ready\n"
        job.kill()
    begun_at, advance = [], Driver._advance
    monkeypatch.setattr(
        Driver,
        "_advance",
        lambda self, batch, starts: (begun_at.append(batch.iterations.max()), advance(self, batch, starts)),
    )
    resumed, whole = gx.fit_mixture(x, 4, checkpoint=path), gx.fit_mixture(x, 4)
    assert begun_at[0] > 15
    np.testing.assert_array_equal(resumed.posterior, whole.posterior)
    pd.testing.assert_frame_equal(resumed.starts, whole.starts)
    for other in (
        lambda: gx.fit_mixture(x[::-1] + 1, 4, checkpoint=path),
        lambda: gx.fit_mixture(x, 3, checkpoint=path),
    ):
        with pytest.raises(gx.InputError, match="other data or options"):
            other()
