"""Results return to the card that the input is on, whichever card computes and whichever is current."""

import inspect

import numpy as np
import pytest

import gpuexpr as gx
from gpuexpr.backend.space import is_array
from gpuexpr.cli.trials import TOLERANCES, TRIALS, Inputs, difference, outcome
from tests.support import WITHOUT_DEVICE_OPTION, blobs, host

#: Their course on the device is that of fit_mixture, which takes a fraction of the time.
LONG = {"compare_ip", "compare_ip_models", "differential_binding", "select_mixture"}


def public_arrays(result):
    """The arrays among a result's public fields and properties."""
    if hasattr(result, "_headline"):
        return [a for name in dir(result) if name[0] != "_" for a in public_arrays(getattr(result, name))]
    if isinstance(result, tuple | list):
        return [array for part in result for array in public_arrays(part)]
    return [result] if is_array(result) else []


@pytest.mark.parametrize("name", sorted(set(TRIALS) - WITHOUT_DEVICE_OPTION - LONG))
def test_results_return_to_the_card_of_the_input(gpu, monkeypatch, name):
    expected = outcome(TRIALS[name], Inputs(0.01, lambda values: np.asarray(values, float)), None)
    function, results = getattr(gx, name), []
    assert "device" in inspect.signature(function).parameters
    monkeypatch.setattr(gx, name, lambda *given, **options: results.append(function(*given, **options)) or results[-1])
    found = outcome(TRIALS[name], Inputs(0.01, lambda values: gpu.place(values, float, card=1)), "cuda:0")
    assert difference(found, expected) < TOLERANCES["float64"]
    assert {a.device.id for a in public_arrays(results) if not isinstance(a, np.ndarray)} <= {1}


@pytest.mark.parametrize("device", [None, "cuda:0", "cuda:1"])
@pytest.mark.parametrize(
    "work",
    [
        lambda x, _, **on: gx.pdist(x, **on),
        lambda x, _, **on: gx.pdist(gx.cdist(x, x), "precomputed", **on),
        lambda x, y, **on: gx.cdist(x, y, **on),
        lambda x, y, **on: gx.cdist(x, y, "mahalanobis", **on),
        lambda x, y, **on: gx.cca(x[:, :2], y[:, 2:], **on).scores,
        lambda x, y, **on: gx.prepare_channels(x[:, 0], y[:, 1], transform="none", **on).values,
        lambda x, y, **on: gx.pca(y, 2).transform(x, **on),
        lambda x, y, **on: gx.kmeans(y, 3).predict(x, **on),
        lambda x, y, **on: gx.discriminant(y, np.arange(30) % 3).predict_proba(x, **on),
        lambda x, y, **on: gx.fit_mixture(y, 3, model="EII", n_starts=1).predict_proba(x, **on),
    ],
    ids=["pdist", "precomputed", "cdist", "mahalanobis", "cca", "channels", "pca", "kmeans", "lda", "mixture"],
)
def test_a_second_table_or_a_fit_may_be_on_the_other_card(gpu, work, device):
    x = blobs(30, 4)[0]
    found = work(gpu.place(x, card=1), gpu.place(x + 0.1, card=0), device=device)
    assert found.device.id == 1
    np.testing.assert_allclose(host(found), work(x, x + 0.1), atol=1e-7)


def test_a_second_table_on_a_card_comes_to_a_first_on_the_host(gpu):
    x = blobs(30, 4)[0]
    np.testing.assert_allclose(gx.cdist(x, gpu.place(x + 1, card=1)), gx.cdist(x, x + 1))


def test_float32_returns_as_float32_from_the_other_card(gpu):
    scores = gx.pca(gpu.place(blobs(30, 4)[0], "float32", card=1), 2, device="cuda:0").eigenvalues
    assert (scores.device.id, scores.dtype) == (1, np.float32)
