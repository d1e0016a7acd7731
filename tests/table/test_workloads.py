"""``device="auto"`` weighs the work."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.table import workloads
from gpuexpr.table.workloads import Size, cpu_seconds
from tests.emulator.activity import recording
from tests.support import blobs

SMALL_WORK = """
import logging, sys, numpy as np, gpuexpr as gx
from gpuexpr.cli import main
from gpuexpr.cli.trials import TRIALS, Inputs, outcome
logging.basicConfig(level="INFO")
for trial in TRIALS.values():
    outcome(trial, Inputs(0.01, np.asarray), "auto")
try:
    main(["demo", "--no-report"])
finally:
    print("cupy" in sys.modules)
"""


def test_small_work_does_not_import_cupy_and_says_why(gpu, tmp_path):
    done = subprocess.run([sys.executable, "-c", SMALL_WORK], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.split()[-1] == "False", done.stderr
    assert "Computing on cpu: work of under 10 s on the CPU is too small" in done.stderr
    assert "Computed on cpu (no GPU: work of under 10 s" in done.stdout


@pytest.mark.parametrize(
    ("method", "size", "options", "takes_card"),
    [
        ("fit_mixture", Size(111_699, 2), {"n_components": 4}, False),
        ("fit_mixture", Size(10_000_000, 37), {"n_components": 20}, True),
        ("select_mixture", Size(1_000_000, 30), {"n_components": range(1, 10), "models": None}, True),
        ("pca", Size(20_000, 500), {}, False),
        ("pca", Size(1_000_000, 20_000, 2 * 10**9), {}, True),
        ("neighbors", Size(50_000, 50), {}, False),
        ("neighbors", Size(1_000_000, 50), {}, True),
        ("cdist", Size(10, 50), {"y": np.empty((100_000, 0))}, False),
        ("differential_expression", Size(18, 20_000), {}, False),
        ("glm", Size(200, 1_000_000), {}, True),
    ],
)
def test_usual_works_on_sixteen_cores(method, size, options, takes_card):
    with gx.configure(threads=16):
        assert (cpu_seconds(method, size, options) >= 10) == takes_card


def test_every_estimate_is_of_a_public_function():
    assert set(workloads._SECONDS) <= set(gx.__all__)


def test_a_bad_count_is_refused_by_the_method():
    with pytest.raises(gx.InputError, match="k"):
        gx.kmeans(blobs(9, 2)[0], "many", device="auto")


def test_the_same_table_takes_the_card_for_longer_work(gpu, monkeypatch):
    x = blobs(300, 4)[0]
    monkeypatch.setattr("gpuexpr.backend.devices._WORTH_A_CARD", cpu_seconds("kmeans", Size(300, 4), {"k": 5}))
    assert gpu.measure(lambda: gx.kmeans(x, 4, device="auto")).launches == 0
    assert gpu.measure(lambda: gx.kmeans(x, 6, device="auto")).launches > 0


def test_a_table_on_a_card_stays_there(gpu):
    assert gx.pca(gpu.place(blobs(9, 2)[0]), device="auto").scores.device.id == 0


def test_a_command_takes_the_card_for_its_long_step_alone(gpu, cli, monkeypatch):
    monkeypatch.setitem(workloads._SECONDS, "kmeans", lambda *_: 1e6)
    pd.DataFrame(blobs(40, 12)[0]).add_prefix("g", axis=0).add_prefix("s").to_csv("x.tsv", sep="\t")
    with recording() as done:
        status, text = cli("cluster", "x.tsv", "--method", "kmeans", "-k", 2, "--no-report", "--out", "out")
    assert status == 0 and "Computed on cuda:0." in text
    assert "sum_by_label" in {launch.name for launch in done.kernels}
    with open("out/summary.json") as file:
        assert json.load(file)["device"]["name"] == "cuda:0"
