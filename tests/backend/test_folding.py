"""Reductions over many rows to few outputs use the whole card."""

import numpy as np
import pytest

import gpuexpr as gx
from gpuexpr.backend.folding import VALUES_PER_BLOCK
from gpuexpr.backend.space import namespace
from tests.support import blobs, host


def starved(done):
    """Reductions in which a few blocks each read far more than a launch is worth."""
    reductions = (launch for launch in done.kernels if launch.reduces)
    return [r for r in reductions if r.blocks < 32 and r.reduces[0] > 2 * VALUES_PER_BLOCK * r.blocks]


def test_cupy_alone_gives_a_long_sum_to_one_block(gpu):
    x = gpu.place(np.ones((50_000, 2)))
    assert [launch.blocks for launch in starved(gpu.measure(lambda: x.sum(axis=0)))] == [1]


@pytest.mark.parametrize("name", ["sum", "mean", "min", "max", "any", "all", "count_nonzero", "argmin", "argmax"])
def test_folded_reductions_are_numpys(gpu, name):
    values = np.random.default_rng(0).integers(0, 50, (3, 30_001, 3)).astype(float)
    values[0, :, 0], values[0, :, 1], values[1, -1, 0], values[2, -1, 2], values[1, [7, 20_000], 1] = (
        0,
        1,
        99,
        -1,
        np.nan,
    )
    cases = [(values, 1, False), (values[1].T, -1, True), (values[2], None, False), (values[0, :25_600], 0, True)]
    for x, axis, keepdims in cases + [(values, (0, 1), False)] * (not name.startswith("arg")):
        placed, found = gpu.place(x), []
        reduce = getattr(namespace(placed), name)
        done = gpu.measure(lambda: found.append(reduce(placed, axis=axis, keepdims=keepdims)))  # noqa: B023
        expected = np.asarray(getattr(np, name)(x, axis=axis, keepdims=keepdims))
        np.testing.assert_allclose(host(found[0]), expected, rtol=1e-14, strict=True)
        assert not starved(done)


def test_a_small_or_wide_reduction_stays_one_launch(gpu):
    for shape, axis in (((1000, 3), 0), ((50_000, 3), 1), ((20, 5000), 0)):
        x = gpu.place(np.ones(shape))
        assert gpu.measure(lambda: namespace(x).sum(x, axis=axis)).launches == 1  # noqa: B023


N = 70_000
LABELS = np.arange(N) % 3
TALL = {
    "describe": lambda x: gx.describe(x),
    "quantiles": lambda x: gx.quantiles(x),
    "histogram": lambda x: gx.histogram(x),
    "correlation": lambda x: gx.correlation(x, method="spearman"),
    "correlation_ratio": lambda x: gx.correlation_ratio(x, LABELS),
    "one column": lambda x: [work(x[:, :1]) for work in (gx.standardize, gx.covariance)],
    "center": lambda x: gx.center(x, by="both"),
    "standardize": lambda x: gx.standardize(x),
    "unit_margins": lambda x: gx.unit_margins(x * x),
    "log_cpm": lambda x: gx.log_cpm((x * x).round().T),
    "pca": lambda x: gx.pca(x, 1),
    "wide pca": lambda x: gx.pca(x.T, 1),
    "discriminant": lambda x: gx.discriminant(x, LABELS),
    "cca": lambda x: gx.cca(x[:, :1], x[:, 1:]),
    "correspondence": lambda x: gx.correspondence(x * x, 1),
    "pdist": lambda x: [gx.pdist(x.T, metric) for metric in ("euclidean", "cityblock", "correlation")],
    "kmeans": lambda x: gx.kmeans(x, 3, n_starts=1, max_iter=2),
    "mixture": lambda x: gx.fit_mixture(x, 2, n_starts=1, max_iter=2),
    "lm": lambda x: gx.lm(x.T, "~ t", {"t": np.arange(3)}, moderated=True).anova(),
}


@pytest.mark.parametrize("name", TALL)
def test_no_method_leaves_a_long_table_to_a_few_blocks(gpu, name):
    x = gpu.place(blobs(N, 3)[0])
    done = gpu.measure(lambda: TALL[name](x))
    assert done.kernels and starved(done) == []


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_nor_does_a_single_start_of_a_mixture_without_its_kernel(gpu, dtype):
    x = gpu.place(blobs(N, 3)[0], dtype)
    with gx.configure(kernels=False):
        done = gpu.measure(lambda: TALL["mixture"](x))
    assert done.kernels and starved(done) == []
