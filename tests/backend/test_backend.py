import io
import os
import subprocess
import sys
import threading
from contextlib import nullcontext

import array_api_strict
import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.backend import linalg, progress, settings
from gpuexpr.backend.space import space_of
from gpuexpr.backend.threads import parallel_map
from gpuexpr.backend.workers import worker_environments
from tests.support import blobs, host


def test_threads_respect_omp_and_affinity(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    monkeypatch.setattr(settings.cgroups, "cores_allowed", lambda: ())
    for asked, used in (("", 3), ("2", 2), ("64", 3), ("1,4", 1), ("many", 3)):
        monkeypatch.setenv("OMP_NUM_THREADS", asked)
        assert settings.thread_count() == used


@pytest.mark.parametrize(
    "work",
    [
        lambda x: gx.fit_mixture(x[:, :2], 3).means,
        lambda x: gx.pca(x).scores,
        lambda x: gx.pdist(x[:1500]),
        lambda x: gx.kmeans(x, 5).centers,
        lambda x: gx.hclust(x[:1500]).linkage,
    ],
    ids=["mixture", "pca", "pdist", "kmeans", "ward"],
)
def test_the_thread_count_never_changes_an_answer(work):
    x, found = blobs(20_000, 12)[0], []
    for threads in (1, 3):
        with gx.configure(threads=threads):
            found.append(work(x))
    np.testing.assert_array_equal(*found)


def test_an_error_in_a_block_reaches_the_caller():
    with gx.configure(threads=3), pytest.raises(ZeroDivisionError):
        parallel_map(lambda k: 1 / (k - 7), range(20))


def test_one_singular_member_does_not_stop_the_batch(backend):
    good = np.array([[4.0, 2.0], [2.0, 3.0]])
    matrices = backend([good, np.ones((2, 2)), -good, np.full((2, 2), np.nan)])
    with space_of(matrices).active():
        whitening, log_determinants, valid = linalg.whitener(matrices)
    assert host(valid).tolist() == [True, False, False, False] and np.isfinite(host(whitening)).all()
    backend.close(host(whitening)[0].T @ host(whitening)[0], np.linalg.inv(good))
    backend.close(host(log_determinants)[0], np.log(8))


def test_a_device_without_float64():
    x = blobs(90, 3)[0].astype(np.float32)
    placed = array_api_strict.asarray(x, device=array_api_strict.Device("no_float64"))
    np.testing.assert_allclose(host(gx.pca(placed).eigenvalues), gx.pca(x).eigenvalues, rtol=1e-3)
    np.testing.assert_allclose(host(gx.fit_mixture(placed, 3).means), gx.fit_mixture(x, 3).means, atol=1e-3)
    np.testing.assert_allclose(host(gx.pdist(placed)), gx.pdist(x), rtol=1e-4)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (
            pd.DataFrame({"a": [1.0, 2, 3], "TP53": [1, np.nan, 2]}, list("xyz")),
            "missing value in row 'y', column 'TP53'",
        ),
        ([[1, 2], [np.inf, 1], [0, 0]], "infinite value in row 1, column 0"),
        (pd.DataFrame({"a": [1, 2], "name": ["p", "q"]}), "not numeric: 'name'"),
        ([[1, 2], [3]], "not a table of numbers"),
        (np.ones((2, 2, 2)), "observations x variables"),
        (np.empty((0, 3)), "empty"),
        (np.array([1j, 2]), "complex"),
        (np.ma.masked_array([[1.0, 2], [3, 4], [0, 1]], [[0, 0], [1, 0], [0, 0]]), "missing value in row 1"),
    ],
)
def test_bad_tables_are_named(x, message):
    with pytest.raises(gx.InputError, match=message):
        gx.pca(x)


def test_integers_become_float64_and_options_are_checked():
    assert gx.pdist(np.array([[0], [2**40]], np.int64)).tolist() == [2.0**40]
    for call in (
        lambda: gx.pdist([0, 1], device="gpu"),
        lambda: gx.configure(memory="lots"),
        lambda: gx.pca([[0, 1], [1, 0]], 0),
    ):
        with pytest.raises(gx.InputError):
            call()
    assert settings.parse_size("1.5GB") == 1_500_000_000 and settings.parse_size("2 MiB") == 2**21


def test_results_are_frozen_and_print_briefly():
    fit = gx.pca(pd.DataFrame(blobs(500, 4)[0], columns=["<b>", "c", "d", "e"]))
    with pytest.raises(AttributeError):
        fit.scores = None
    assert "500 rows" in repr(fit) and len(repr(fit)) < 900 and "<table>" in fit._repr_html_()


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    gx.kmeans(blobs(100, 2)[0], 3)
    assert ("kmeans" in screen.getvalue()) == terminal


def test_each_worker_gets_its_own_gpu(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert [env["CUDA_VISIBLE_DEVICES"] for env in worker_environments(2, 2)] == ["3", "5"]
    with pytest.raises(gx.InputError, match="2 GPUs"):
        worker_environments(3, 2)


def test_importing_and_help_load_nothing_heavy():
    program = "import sys, gpuexpr, gpuexpr.cli; print({'numpy', 'pandas', 'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "set()\n"


def test_work_that_reports_nothing_still_shows_its_name(monkeypatch):
    drawn, seen = [], threading.Event()
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(
        progress, "_kind_of_bar", lambda: lambda: nullcontext(lambda *shown: (drawn.append(shown), seen.set()))
    )
    monkeypatch.setattr("gpuexpr.distance.pairwise.fill_condensed", lambda *_: [] if seen.wait(30) else ["unseen"])
    gx.pdist(np.eye(3))
    assert drawn[0][:2] == ("pdist", None) and not progress._screen
