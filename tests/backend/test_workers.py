"""What local Dask workers are given, and what they leave alone in the caller."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed.system import MEMORY_LIMIT

import gpuexpr as gx
from gpuexpr.backend import workers
from gpuexpr.backend.settings import settings, settings_for_tasks, under_settings
from gpuexpr.table.containers import take_in
from tests.support import LIBRARIES, blobs

SET_BY_DASK = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "MALLOC_TRIM_THRESHOLD_", "PYTHONHASHSEED")


def on_each(client, function, *arguments):
    return list(client.run(function, *arguments).values())


@pytest.fixture
def two_cards(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    monkeypatch.setattr(workers, "gpu_count", lambda: 2)


def test_workers_get_a_card_cores_and_memory_and_the_caller_keeps_its_environment(two_cards, monkeypatch):
    for name in SET_BY_DASK:
        monkeypatch.delenv(name, raising=False)
    with gx.configure(threads=6, memory="1GB"), workers.connect(None, 2, "cuda") as client:
        assert not set(SET_BY_DASK) & set(os.environ)
        assert sorted(on_each(client, os.getenv, "CUDA_VISIBLE_DEVICES")) == ["3", "5"]
        assert on_each(client, os.getenv, "OMP_NUM_THREADS") == ["3", "3"]
        limits = on_each(client, lambda dask_worker: dask_worker.memory_manager.memory_limit)
        assert limits == [min(MEMORY_LIMIT // 2, 2_500_000_000)] * 2
        client.restart_workers(list(client.nthreads())[:1])
        assert "OMP_NUM_THREADS" not in os.environ
    assert not set(SET_BY_DASK) & set(os.environ)


def test_a_named_card_keeps_its_number_on_the_workers(two_cards):
    with workers.connect(None, 1, "cuda:1") as client:
        assert on_each(client, os.getenv, "CUDA_VISIBLE_DEVICES") == ["3,5"]


@pytest.mark.skipif("cupy" in LIBRARIES, reason="there is a GPU")
def test_a_missing_card_is_refused_before_workers_start(cli, monkeypatch):
    monkeypatch.setattr(workers, "_local_cluster", lambda *_: pytest.fail("workers were started"))
    status, text = cli("doctor", "--workers", 2, "--device", "cuda:1")
    assert status == 2 and "'cuda:1' cannot be used" in text


def test_workers_share_the_machine_or_the_budget():
    assert workers.worker_memory(2, 64 * 10**9) == 32 * 10**9
    for budget, each in (("8GB", 6 * 10**9), ("1TB", 32 * 10**9)):
        with gx.configure(memory=budget):
            assert workers.worker_memory(2, 64 * 10**9) == each


def test_settings_hold_in_tasks_and_end_with_them():
    def current(*_):
        from gpuexpr.backend.settings import settings

        return dict(vars(settings))

    with workers.connect(None, 1, "cpu") as client:
        rows = take_in(workers.distribute(np.ones((4, 2)), client)).rows
        [own] = on_each(client, current)
        switches = {"kernels": own["kernels"] is False, "progress": False}
        with gx.configure(memory="5MB", threads=7, **switches):
            assert list(rows.each(current)) == [own | switches | {"memory": 5_000_000}]
        assert on_each(client, current) == [own]


def test_tasks_that_overlap_each_keep_their_settings():
    own, entered = dict(vars(settings)), threading.Event()
    first, second = (settings_for_tasks() | {"memory": size} for size in (10**6, 10**7))

    def other_task():
        with under_settings(second):
            entered.set()
            return settings.memory

    early, late = under_settings(first), under_settings(first)
    with ThreadPoolExecutor(1) as pool:
        early.__enter__()
        with late:
            other = pool.submit(other_task)
            early.__exit__(None, None, None)
            assert not entered.wait(0.05) and settings.memory == 10**6
        assert other.result() == 10**7
    assert vars(settings) == own


def test_workers_run_a_command_on_a_named_card(gpu, cli):
    pd.DataFrame(blobs(60, 6)[0]).add_prefix("s").add_prefix("g", axis=0).to_csv("x.tsv", sep="\t")
    assert cli("pca", "x.tsv", "--device", "cpu", "--out", "here")[0] == 0
    status, text = cli("pca", "x.tsv", "--workers", 2, "--device", "cuda:1", "--out", "there")
    assert status == 0 and "Dask workers (2)" in text
    here, there = (pd.read_csv(f"{out}/samples.tsv", sep="\t", index_col=0) for out in ("here", "there"))
    np.testing.assert_allclose(there, here, rtol=1e-8, atol=1e-8)
