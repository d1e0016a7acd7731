"""PyTorch tensors in give tensors out, with NumPy's answers."""

import pickle
import sys

import numpy as np
import pytest

import gpuexpr as gx
from gpuexpr.backend import linalg
from gpuexpr.backend.space import space_of
from gpuexpr.cli.trials import TRIALS, Inputs, difference, outcome
from tests.support import TOLERANCES, blobs, host

if "tests.on_tensors" not in sys.modules:
    pytest.skip("ci/torch.sh installs PyTorch and runs these", allow_module_level=True)

import torch

X, LABELS = blobs(30, 4)


def learning(values, dtype="float64"):
    return torch.tensor(np.array(values, dtype), requires_grad=True)


def same(found, expected, dtype=torch.float64):
    assert type(found) is torch.Tensor and found.dtype == dtype and not found.requires_grad
    tolerance = TOLERANCES["float32" if dtype == torch.float32 else "float64"]
    np.testing.assert_allclose(host(found), expected, rtol=tolerance, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("name", TRIALS)
def test_every_method_agrees_with_numpy(name, dtype):
    """The tensors record gradients, so that PyTorch itself refuses a write to them or a stray conversion."""
    expected = outcome(TRIALS[name], Inputs(0.01, lambda values: np.asarray(values, dtype)), None)
    found = outcome(TRIALS[name], Inputs(0.01, lambda values: learning(values, dtype)), None)
    assert difference(found, expected) < TOLERANCES[dtype]


METHODS = {
    "explained": lambda x: gx.pca(x).explained,
    "cos2": lambda x: gx.pca(x).cos2,
    "correlations": lambda x: gx.pca(x, metric=np.eye(4) + 0.1).correlations,
    "reconstruct": lambda x: gx.pca(x, 2).reconstruct(),
    "transform": lambda x: gx.pca(X).transform(x),
    "supplementary_cos2": lambda x: gx.pca(x, 2).supplementary_cos2(x),
    "supplementary_variables": lambda x: gx.pca(x).supplementary_variables(x),
    "posterior": lambda x: gx.fit_mixture(x, 3, n_starts=1).posterior,
    "sample": lambda x: gx.fit_mixture(x, 3, n_starts=1).sample(3)[0],
    "predict_proba": lambda x: gx.discriminant(x, LABELS).predict_proba(x),
    "centers": lambda x: gx.kmeans(x, 3).centers,
    "cook": lambda x: gx.lm(x, "~ g", {"g": LABELS.astype(str)}).diagnostics([1]).cook,
    "adjust_pvalues": lambda x: gx.adjust_pvalues(abs(x) / 100),
    "pickled": lambda x: pickle.loads(pickle.dumps(gx.pca(x))).transform(x),
}


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("name", METHODS)
def test_results_give_tensors(name, dtype):
    same(METHODS[name](learning(X, dtype)), METHODS[name](X.astype(dtype)), getattr(torch, dtype))


@pytest.mark.parametrize("kind", ["float16", "bfloat16", "float8_e4m3fn", "int64", "int8", "uint8", "uint16", "bool"])
def test_other_types_become_float64(kind):
    x = torch.tensor(np.abs(X).round() % 5).to(getattr(torch, kind))
    numbers = x.double().numpy()
    np.testing.assert_array_equal(host(x), numbers)
    same(gx.pca(x).scores, gx.pca(numbers).scores)
    same(gx.cdist(torch.tensor(X), x), gx.cdist(X, numbers))
    np.testing.assert_allclose(gx.cdist(X, x), gx.cdist(X, numbers))


@pytest.mark.parametrize(
    "form",
    [torch.nn.Parameter, torch.Tensor.to_sparse, lambda x: x.T.contiguous().T, lambda x: (-1j * x).conj().imag],
    ids=["parameter", "sparse", "by columns", "negated view"],
)
def test_other_forms(form):
    x = form(torch.tensor(X))
    same(gx.pca(x).scores, gx.pca(X).scores)
    np.testing.assert_array_equal(host(x), X)


def test_arguments_may_mix_types_and_libraries():
    single, weights = torch.tensor(X, dtype=torch.float32), np.arange(1.0, 31)
    backwards = X[::-1]
    frozen = np.broadcast_to(X, X.shape)
    for other in (learning(X), backwards, frozen):
        same(gx.cdist(single, other), gx.cdist(X, host(other)), torch.float32)
        same(gx.cdist(learning(X), other), gx.cdist(X, host(other)))
    same(gx.pca(learning(X)).transform(single), gx.pca(X).scores, torch.float32)
    same(gx.cca(single[:, :2], learning(X[:, 2:])).scores, gx.cca(X[:, :2], X[:, 2:]).scores, torch.float32)
    same(gx.pca(single, weights=learning(weights)).scores, gx.pca(X, weights=weights).scores, torch.float32)
    same(gx.pca(single, metric=learning(weights[:4])).scores, gx.pca(X, metric=weights[:4]).scores, torch.float32)
    same(gx.discriminant(single, torch.tensor(LABELS)).scores, gx.discriminant(X, LABELS).scores, torch.float32)
    same(gx.kmeans(single, 3, init=learning(X[:3])).centers, gx.kmeans(X, 3, init=X[:3]).centers, torch.float32)
    for init in (LABELS, np.eye(3)[LABELS]):
        expected = gx.fit_mixture(X, 3, init=init, weights=weights).means
        same(
            gx.fit_mixture(single, 3, init=torch.tensor(init), weights=learning(weights)).means, expected, single.dtype
        )


def test_a_sample_sheet_may_hold_tensors():
    dose = np.arange(30.0)
    found = gx.lm(learning(X), "~ dose", {"dose": learning(dose)}).coefficients()
    np.testing.assert_allclose(found.t, gx.lm(X, "~ dose", {"dose": dose}).coefficients().t)


def test_naming_the_cpu_gives_numpy():
    np.testing.assert_array_equal(gx.pca(learning(X), device="cpu").scores, gx.pca(X).scores, strict=True)


def test_bad_tensors_are_refused_by_name():
    with pytest.raises(gx.InputError, match="complex128 values; give real numbers"):
        gx.pca(torch.tensor(X + 1j))
    with pytest.raises(gx.InputError, match=r"shape \(2, 3, 4\)"):
        gx.pca(torch.ones(2, 3, 4))
    with pytest.raises(gx.InputError, match="missing value in row 0, column 0"):
        gx.pca(torch.tensor(np.where(X[0, 0] == X, np.nan, X)))


def test_a_failed_cholesky_is_a_mask():
    matrices = torch.tensor(
        np.array([[[1.0, 2.0], [2.0, 1.0]], 4 * np.eye(2), np.full((2, 2), np.nan), np.ones((2, 2))])
    )
    with space_of(matrices).active():
        factors, valid = linalg.cholesky(matrices)
    assert valid.tolist() == [False, True, False, False]
    same(factors, np.array([1, 2, 1, 1])[:, None, None] * np.eye(2))
