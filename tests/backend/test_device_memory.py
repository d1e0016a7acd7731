"""A card that is too small: blocks shrink, then the table is streamed, and then `auto` leaves it to the CPU."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from gpuexpr.backend.devices import device_space, free_memory
from gpuexpr.cli.trials import TOLERANCES, TRIALS, Inputs, difference, outcome
from tests.emulator.activity import recording
from tests.support import WITHOUT_DEVICE_OPTION, blobs, host

STREAMING = {
    "pca": lambda x, **on: gx.pca(x, 2, **on).scores,
    "mixture": lambda x, **on: gx.fit_mixture(x, 2, model="EII", n_starts=1, max_iter=2, **on).means,
    "kmeans": lambda x, **on: gx.kmeans(x, 2, n_starts=1, max_iter=2, **on).centers,
    "lm": lambda x, **on: gx.lm(x.T, "~ t", {"t": np.arange(x.shape[1])}, **on).residual_variance,
    "cdist": lambda x, **on: gx.cdist(x, x[:2], **on),
}
#: EM draws its starts from 8,192 rows or more, and lm looks at 200,000 values. Those must be a small part of the table.
SHAPES = {"mixture": (40_000, 8), "lm": (20_000, 40)}


@pytest.fixture(autouse=True)
def any_work_is_worth_a_card(monkeypatch):
    monkeypatch.setattr("gpuexpr.backend.devices._WORTH_A_CARD", 0)


@pytest.fixture
def table(monkeypatch):
    """The samples that starts are drawn from are a few MB whatever the table, so they shrink with these cards."""
    monkeypatch.setattr("gpuexpr.mixture.samples._POOL_VALUES", 2**15)
    monkeypatch.setattr("gpuexpr.cluster.kmeans._SEEDING_ROWS", 2**9)
    return blobs(8000, 40, 2)[0]


@pytest.mark.parametrize("name", STREAMING)
@pytest.mark.parametrize(("share", "placed"), [(0.45, False), (0.45, True), (1.2, False)])
def test_a_large_table_is_computed_on_the_card(gpu, table, name, share, placed):
    work, table = STREAMING[name], blobs(*SHAPES[name], 2)[0] if name in SHAPES else table
    gpu.set_memory(table.nbytes / share)
    with recording() as done:
        found = work(gpu.place(table)) if placed else work(table, device="cuda")
    np.testing.assert_allclose(host(found), work(table), rtol=1e-7, atol=1e-7)
    assert done.bytes["up"] >= table.nbytes


def test_a_table_that_leaves_no_workspace_is_streamed(gpu):
    """The table is just under half the card, and the scores and their aids are as large again."""
    x = blobs(20_000, 8)[0]
    gpu.set_memory(x.nbytes / 0.49)
    with recording() as done:
        found = gx.pca(x, 7, device="cuda")
    np.testing.assert_allclose(found.scores, gx.pca(x, 7).scores, atol=1e-9)
    assert done.bytes["up"] > 2 * x.nbytes


def test_a_method_that_cannot_stream_fails_on_cuda_and_falls_back_on_auto(gpu):
    x = blobs(20_000, 8)[0]
    gpu.set_memory(x.nbytes / 0.45)
    with pytest.raises(MemoryError):
        gx.standardize(x, device="cuda")
    with pytest.warns(gx.DataWarning, match="too little memory, so the CPU was used. Out of memory allocating"):
        np.testing.assert_array_equal(gx.standardize(x, device="auto"), gx.standardize(x))


def test_a_refusal_for_size_falls_back_too(gpu):
    x = blobs(4, 1500)[0]
    gpu.set_memory(5e6)
    with pytest.raises(gx.InputError, match=r"36\.0 MB.* on the GPU"):
        gx.covariance(x, device="cuda")
    with pytest.warns(gx.DataWarning, match=r"CPU was used.*would need 36\.0 MB"):
        np.testing.assert_array_equal(gx.covariance(x, device="auto"), gx.covariance(x))


@pytest.mark.parametrize("name", sorted(set(TRIALS) - WITHOUT_DEVICE_OPTION))
def test_on_a_full_card_every_function_falls_back(gpu, name):
    inputs = Inputs(0.01, np.asarray)
    gx.select_device()
    gpu.set_pool_limit(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = TRIALS[name](inputs, "auto")
    assert any("CPU was used" in str(warning.message) for warning in caught)
    expected = outcome(TRIALS[name], inputs, "cpu")
    assert difference(outcome(lambda *_: found, inputs, None), expected) < TOLERANCES["float64"]


def test_the_host_running_out_is_not_taken_for_the_card(gpu, monkeypatch):
    calls = []

    def exhausted(*_):
        calls.append(1)
        raise MemoryError

    monkeypatch.setattr("gpuexpr.table.containers.Table.deliver", exhausted)
    with pytest.raises(MemoryError):
        gx.standardize(blobs(9, 2)[0], device="auto")
    assert len(calls) == 1


def test_a_command_falls_back_and_says_why(gpu, cli, monkeypatch):
    monkeypatch.setattr("gpuexpr.report.page.paint", lambda _: None)
    pd.DataFrame(blobs(40, 12)[0]).add_prefix("g", axis=0).add_prefix("s").to_csv("x.tsv", sep="\t")
    gx.select_device()
    gpu.set_pool_limit(1)
    status, text = cli("pca", "x.tsv", "--out", "auto")
    assert status == 0 and "Computed on cpu" in text and "GPU has too little memory" in text
    with open("auto/summary.json") as file:
        assert json.load(file)["device"]["name"] == "cpu"
    status, text = cli("pca", "x.tsv", "--device", "cuda")
    assert status == 1 and "Out of memory" in text


def test_free_memory_is_that_of_the_right_card_within_the_pools_limit(gpu):
    first, second = device_space("cuda:0", 8), device_space("cuda:1", 8)
    gpu.set_memory(8_000_000, card=0)
    gpu.set_pool_limit(3_000_000, card=1)
    held = gpu.place(np.ones(128_000), card=1)
    gpu.place(np.ones(128_000), card=0)
    assert (free_memory(first), free_memory(second)) == (8_000_000, 3_000_000 - held.nbytes)


def test_a_table_beyond_the_pools_limit_is_streamed(gpu, table):
    gpu.set_pool_limit(table.nbytes / 2)
    np.testing.assert_allclose(gx.pca(table, 2, device="cuda").scores, gx.pca(table, 2).scores, atol=1e-9)


def test_public_functions_can_still_be_pickled():
    assert pickle.loads(pickle.dumps(gx.pca)) is gx.pca
