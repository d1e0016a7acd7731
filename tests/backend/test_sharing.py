"""Sharing a process with other threads and its forks, and a machine with other jobs."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpuexpr as gx
from gpuexpr.backend import cgroups, fallback, threads
from gpuexpr.backend.settings import host_memory, settings, thread_count
from gpuexpr.backend.space import Space


@pytest.mark.parametrize("first_to_end", [0, 1])
def test_blocks_on_two_threads_may_end_in_either_order(first_to_end):
    before, sizes = dict(vars(settings)), (10**6, 10**7)
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        pools = one, other
        blocks = [pool.submit(gx.configure, memory=size).result() for pool, size in zip(pools, sizes, strict=True)]
        pools[first_to_end].submit(blocks[first_to_end].__exit__).result()
        assert settings.memory == sizes[1 - first_to_end]
        pools[1 - first_to_end].submit(blocks[1 - first_to_end].__exit__).result()
    assert vars(settings) == before


def test_a_block_undoes_what_was_set_within_it():
    with gx.configure(threads=3):
        with gx.configure(memory="1MB"):
            gx.configure(threads=5)
            assert thread_count() == 5
        assert (thread_count(), settings.memory) == (3, None)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("which", ["threads", "cached property"])
def test_a_forked_child_finds_locks_free(which):
    def lock():
        cached = next(member for member in vars(Space).values() if hasattr(member, "attrname"))
        return threads._lock if which == "threads" else getattr(cached, "lock", threading.Lock())

    def hold():
        with lock():
            held.set()
            forked.wait(0.2)

    held, forked = threading.Event(), threading.Event()
    threading.Thread(target=hold).start()
    held.wait()
    if (child := os.fork()) == 0:
        os._exit(not lock().acquire(blocking=False))
    forked.set()
    assert os.waitpid(child, 0)[1] == 0


NEW = {
    "membership": "0::/job/step",
    "job/memory.max": "9000000",
    "job/memory.current": "8000000",
    "job/memory.stat": "anon 5000000\nactive_file 1000000\ninactive_file 2000000",
    "job/cpu.max": "250000 100000",
    "job/step/memory.max": "max",
    "job/step/cpu.max": "max 100000",
}
#: In a container the group's own folder is mounted as the root.
OLD = {
    "membership": "5:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n2:cpuset:/\n0::/",
    "memory/memory.limit_in_bytes": "9000000",
    "memory/memory.usage_in_bytes": "8000000",
    "memory/memory.stat": "inactive_file 5\ntotal_inactive_file 3000000",
    "cpu,cpuacct/cpu.cfs_quota_us": "250000",
    "cpu,cpuacct/cpu.cfs_period_us": "100000",
    "cpu,cpuacct/docker/cpu.cfs_quota_us": "-1",
    "cpu,cpuacct/docker/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("files", [NEW, OLD, {}], ids=["new", "old", "none"])
def test_a_job_gets_what_its_cgroup_has_left(tmp_path, monkeypatch, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cgroups, "cores_allowed", cgroups.cores_allowed.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert thread_count() == (3 if files else 64)
    assert host_memory() == 4_000_000 if files else host_memory() > 9_000_000


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="reads /proc")
def test_no_file_is_renamed_while_it_is_mapped(cli, tmp_path, monkeypatch):
    """Windows refuses to."""
    moved = []

    def watched(move):
        def checked(source, target):
            moved.append(Path(target).name)
            assert str(Path(source).resolve()) not in Path("/proc/self/maps").read_text()
            return move(source, target)

        return checked

    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, watched(getattr(Path, name)))
    monkeypatch.setattr("gpuexpr.cli.distances.LARGEST_TABLE", 3)
    x = np.random.default_rng(0).normal(8, 1, (30, 6))
    np.testing.assert_array_equal(gx.cdist(x, x[:4], out="c.npy"), gx.cdist(x, x[:4]))
    np.save("x.npy", x)
    assert cli("distances", "x.npy", "--of", "genes")[0] == 0
    assert moved.count("c.npy") == 1 and moved.count("distances.npy") == 2


@pytest.mark.parametrize(
    ("message", "is_full"),
    [
        ("cudaErrorMemoryAllocation: out of memory", True),
        ("CUDA_ERROR_OUT_OF_MEMORY: out of memory", True),
        ("CUBLAS_STATUS_ALLOC_FAILED", True),
        ("CUSOLVER_STATUS_ALLOC_FAILED", True),
        ("cudaErrorIllegalAddress: an illegal memory access was encountered", False),
    ],
)
def test_a_card_may_fill_up_outside_the_pool(monkeypatch, message, is_full):
    cupy = SimpleNamespace(cuda=SimpleNamespace(memory=SimpleNamespace(OutOfMemoryError=OverflowError)))
    monkeypatch.setattr(fallback, "sys", SimpleNamespace(modules={"cupy": cupy}))

    @fallback.with_fallback
    def work(*, device):
        if device != "cpu":
            raise RuntimeError(message)
        return device

    with pytest.warns(gx.DataWarning, match=message) if is_full else pytest.raises(RuntimeError):
        assert work(device="auto") == "cpu"
    with pytest.raises(RuntimeError):
        work(device="cuda")
