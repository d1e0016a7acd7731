import anndata
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpuexpr as gx
from gpuexpr.backend import linalg
from tests.support import blobs, data, expected, host, nutrimouse

SOLVERS = ["svd", "gram", "randomized", "auto"]
TIED = [[2, 2], [-2, -2], [1, -1], [-1, 1]]
PUPILS = [
    [6, 6, 5, 5.5], [8, 8, 8, 8], [6, 7, 11, 9.5], [14.5, 14.5, 15.5, 15], [14, 14, 12, 12.5], [11, 10, 5.5, 7],
    [5.5, 7, 14, 11.5], [13, 12.5, 8.5, 9.5], [9, 9.5, 12.5, 12],
]  # fmt: skip
# The course's section 3.2: two coordinates, the overall contribution, two contributions, two cos2.
PUPILS_ROWS = [
    [-8.61, -1.41, 20.99, 29.19, 1.83, 0.97, 0.03],
    [-3.88, -0.50, 4.22, 5.92, 0.23, 0.98, 0.02],
    [-3.21, 3.47, 6.17, 4.06, 11.11, 0.46, 0.54],
    [9.85, 0.60, 26.86, 38.19, 0.33, 1.00, 0.00],
    [6.41, -2.05, 12.48, 16.15, 3.87, 0.91, 0.09],
    [-3.03, -4.92, 9.22, 3.62, 22.37, 0.28, 0.72],
    [-1.03, 6.38, 11.51, 0.41, 37.56, 0.03, 0.97],
    [1.95, -4.20, 5.93, 1.50, 16.29, 0.18, 0.82],
    [1.55, 2.63, 2.63, 0.95, 6.41, 0.25, 0.73],
]
PUPILS_CORRELATIONS = [
    [0.81, -0.58, 0.01, -0.02],
    [0.90, -0.43, -0.03, 0.02],
    [0.75, 0.66, -0.02, -0.01],
    [0.91, 0.40, 0.05, 0.01],
]


def test_nine_pupils(backend):
    fit = gx.pca(backend(PUPILS))
    assert all(backend.holds(a) for a in (fit.eigenvalues, fit.scores, fit.axes, fit.cos2, fit.correlations))
    assert_allclose(host(fit.eigenvalues), [28.23, 12.03, 0.03, 0.01], atol=0.0051)
    assert_allclose(host(fit.correlations), PUPILS_CORRELATIONS, atol=0.0051)
    table = np.column_stack(
        [
            host(fit.scores)[:, :2],
            host(fit.inertia_contributions),
            host(fit.contributions)[:, :2],
            host(fit.cos2)[:, :2],
        ]
    )
    assert_allclose(table, PUPILS_ROWS, atol=0.0051)
    assert [fit.choose_dimension(rule) for rule in ("inertia", "kaiser", "elbow")] == [2, 2, 2]


def test_mice_and_temperatures(backend):
    fit, reference = gx.pca(backend(nutrimouse()[0]), 5), expected("nutrimouse_pca")
    backend.close(fit.eigenvalues, reference["eigenvalues"])
    backend.close(100 * host(fit.explained).cumsum(), reference["cumulative_percent"])
    backend.close(host(fit.contributions)[0], reference["mouse1_contribution_percent"])
    backend.close(host(fit.cos2)[0], reference["mouse1_cos2"])
    cities = gx.io.read_expression(data("course/tempR.dat"), samples_in="rows").values
    backend.close(gx.pca(backend(cities), 4, scale=True).eigenvalues, expected("temperatures_scaled_pca_eigenvalues"))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("metric", [None, "diagonal", "full"])
@pytest.mark.parametrize("shape", [(30, 6), (8, 25)])
def test_the_triple_against_its_definition(backend, solver, metric, shape):
    rng, (n, p) = np.random.default_rng(0), shape
    x, weights, root = blobs(n, p, 4, 2)[0] + 3, rng.random(n), rng.normal(size=(p, 3 * p))
    weights[1] = 0
    m = {None: np.eye(p), "diagonal": np.diag(rng.uniform(0.5, 2, p)), "full": root @ root.T / p}[metric]
    given = {None: None, "diagonal": np.diag(m), "full": m}[metric]
    fit = gx.pca(backend(x), 3, scale=True, weights=weights, metric=given, solver=solver)
    shares = weights / weights.sum()
    z = (x - shares @ x) / np.sqrt(shares @ (x - shares @ x) ** 2)
    product, axes = (z.T * shares) @ z @ m, host(fit.axes).astype(float)
    backend.close(fit.eigenvalues, np.sort(np.linalg.eigvals(product).real)[::-1][:3])
    backend.close(product @ axes, axes * host(fit.eigenvalues), 1e-8)
    backend.close(axes.T @ m @ axes, np.eye(3))
    backend.close(fit.scores, z @ m @ axes, 1e-8)
    backend.close(fit.transform(backend(x)), host(fit.scores))
    backend.close(fit.supplementary_cos2(backend(x)), host(fit.cos2))
    backend.close(fit.supplementary_variables(backend(x)), host(fit.correlations), 1e-8)
    backend.close(fit.total_inertia, np.trace(product))
    backend.close(host(fit.variable_contributions).sum(axis=0), [100] * 3)
    assert (axes[np.abs(axes).argmax(axis=0), range(3)] > 0).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_tied_loadings_have_one_sign(backend, solver):
    fit = gx.pca(backend(TIED), solver=solver)
    backend.close(fit.axes, np.array([[1, 1], [1, -1]]) / 2**0.5)
    backend.close(fit.eigenvalues, [4, 1])
    backend.close(host(fit.contributions)[:, 0], [50, 50, 0, 0])
    backend.close(host(fit.cos2)[:, 0], [1, 1, 0, 0])
    backend.close(fit.supplementary_variables(backend(np.array(TIED)[:, 0])), [[0.8**0.5, 0.2**0.5]])


@pytest.mark.parametrize("solver", SOLVERS)
def test_only_axes_that_exist(backend, solver):
    x = np.random.default_rng(0).normal(size=(3, 100))
    assert gx.pca(backend(x), 10, solver=solver).scores.shape == (3, 2)
    assert gx.pca(
        backend(np.column_stack([x.T, x.T.sum(axis=1), np.full(100, 0.1)]) + 50), solver=solver
    ).axes.shape == (5, 3)
    with pytest.raises(gx.InputError, match="no variance"):
        gx.pca(backend(np.ones((4, 3))), solver=solver)


def test_auto_keeps_small_eigenvalues_and_far_data_accurate():
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(gx.center(rng.normal(size=(200, 6))))[0], np.linalg.qr(rng.normal(size=(6, 6)))[0]
    singular = np.logspace(0, -8, 6)
    fit = gx.pca(left * singular @ right)
    assert fit.solver == "svd" and gx.pca(left * singular @ right, 2).solver == "gram"
    assert_allclose(fit.eigenvalues, singular**2 / 200, rtol=1e-6)
    far = (rng.normal(size=(5000, 3)) * [3, 2, 1] + 1e5).astype(np.float32)
    assert_allclose(gx.pca(far).eigenvalues, gx.pca(far.astype(float)).eigenvalues, rtol=1e-5)


def test_randomized_is_accurate_on_a_flat_spectrum():
    x = np.random.default_rng(0).normal(size=(500, 400))
    assert_allclose(gx.pca(x, 3, solver="randomized").scores, gx.pca(x, 3, solver="svd").scores, atol=1e-5)


def test_reconstruction_and_biplots(backend):
    fit = gx.pca(backend(PUPILS), scale=True)
    backend.close(fit.reconstruct(), PUPILS)
    for scaling in ("rows", "columns"):
        rows, columns = map(host, fit.biplot(scaling))
        backend.close(rows @ columns.T, gx.standardize(PUPILS))


def test_labels_are_kept_and_matched():
    genes = nutrimouse()[0].rename(index="m{}".format)
    fit = gx.pca(genes)
    assert fit.row_table().index.equals(genes.index) and fit.choose_dimension() == 3
    assert {"CYP3A11", "FAS"} <= set(fit.top_variables(5).index)
    assert_allclose(fit.transform(genes.iloc[:, ::-1]), fit.scores, atol=1e-12)
    with pytest.raises(gx.InputError, match="constant column 'dead'"):
        gx.pca(genes.assign(dead=0.1), scale=True)
    adata = anndata.AnnData(genes)
    gx.pca(adata, 3).write_to(adata)
    assert adata.obsm["X_pca"].shape == (40, 3) and adata.varm["PCs"].shape == (120, 3)
    with pytest.raises(gx.InputError, match="same order"):
        fit.write_to(adata[::-1].copy())


def test_an_outlier_among_the_pilot_rows_costs_no_digits():
    x = np.random.default_rng(0).normal(size=(200_000, 3))
    x[0] = 3e4, -3e4, 1e4
    exact = np.linalg.svd(x - x.mean(axis=0), compute_uv=False) ** 2 / len(x)
    assert_allclose(gx.pca(x, solver="gram").eigenvalues, exact, rtol=1e-10)


@pytest.mark.parametrize("shape", [(1100, 1030), (1030, 1100)], ids=["tall", "wide"])
def test_a_few_axes_of_a_large_table_are_exact(shape, monkeypatch):
    """Most of these lie in the noise, where the eigenvalues crowd."""
    x = blobs(*shape, spread=0.5)[0]
    whole = gx.pca(x, 200)
    monkeypatch.setattr(linalg, "eigh", lambda _: pytest.fail("every eigenpair was computed"))
    few = gx.pca(x, 20)
    assert_allclose(few.eigenvalues, whole.eigenvalues[:20], rtol=1e-12)
    assert_allclose(few.axes, whole.axes[:, :20], atol=1e-10)
    assert_allclose(few.cos2, whole.cos2[:, :20], atol=1e-10)


def test_a_few_of_many_tied_eigenvalues():
    """Asked for these alone, LAPACK returns none."""
    centring = np.eye(1024) - 1 / 1024
    values, vectors = linalg.leading_eigh(centring, 5)
    assert_allclose(values, np.ones(5))
    assert_allclose(vectors.T @ centring @ vectors, np.eye(5), atol=1e-12)
