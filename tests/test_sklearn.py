import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn import cluster, decomposition, discriminant_analysis
from sklearn.base import clone
from sklearn.datasets import load_digits, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpuexpr.sklearn import PCA, GaussianMixture, KMeans, LinearDiscriminantAnalysis
from tests.support import host


@parametrize_with_checks([GaussianMixture(n_init=2), PCA(), LinearDiscriminantAnalysis(), KMeans(n_init=2)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_they_agree_with_their_namesakes():
    x, y = load_iris(return_X_y=True)
    np.testing.assert_allclose(PCA(2).fit_transform(x), decomposition.PCA(2).fit_transform(x), atol=1e-10)
    assert (
        LinearDiscriminantAnalysis().fit(x, y).predict(x)
        == discriminant_analysis.LinearDiscriminantAnalysis().fit(x, y).predict(x)
    ).all()


@pytest.mark.parametrize(
    "options",
    [
        {"n_components": 0.95},
        {"n_components": 0.5, "whiten": True, "svd_solver": "full"},
        {"n_components": 3, "whiten": True, "svd_solver": "arpack", "tol": 0, "random_state": None},
        {"n_components": 3, "svd_solver": "covariance_eigh", "copy": False},
        {"n_components": 3, "svd_solver": "randomized", "iterated_power": 30, "random_state": np.int64(1)},
    ],
)
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix, sparse.coo_array])
def test_pca_takes_its_namesakes_arguments(options, container):
    x = load_digits().data[:300]
    ours, theirs = PCA(**options).fit(container(x)), decomposition.PCA(**options).fit(x.copy())
    scores = ours.transform(container(x))
    np.testing.assert_allclose(scores, theirs.transform(x.copy()), atol=1e-5)
    np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-5)
    np.testing.assert_allclose(ours.singular_values_, theirs.singular_values_)
    assert ours.noise_variance_ * 300 / 299 == pytest.approx(theirs.noise_variance_)
    assert ours.n_components_ == theirs.n_components_ == len(ours.get_feature_names_out())


def test_a_share_may_need_many_axes():
    x = np.random.default_rng(0).normal(size=(150, 100))
    assert PCA(0.99).fit(x).n_components_ == decomposition.PCA(0.99).fit(x).n_components_ > 64


@pytest.mark.parametrize(
    "options", [{"n_components": 1.0}, {"n_components": "mle"}, {"svd_solver": "full", "solver": "gram"}]
)
def test_pca_refuses_what_it_would_misread(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        PCA(**options).fit(load_iris().data)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("init", ["random", lambda x, k, random_state: load_iris().data[[100, 0, 50]]])
def test_kmeans_takes_its_namesakes_arguments(container, init):
    x, weights = container(load_iris().data), np.random.default_rng(0).integers(0, 5, 150)
    options = {"init": init, "n_init": "auto", "algorithm": "elkan", "random_state": 0, "tol": 0, "copy_x": True}
    ours = KMeans(3, **options).fit(x, sample_weight=weights)
    theirs = cluster.KMeans(3, init=ours.cluster_centers_, n_init=1, tol=0).fit(x, sample_weight=weights)
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_)
    assert ours.inertia_ <= cluster.KMeans(3, n_init=10, random_state=0).fit(x, sample_weight=weights).inertia_ * 1.001
    assert ours.score(x, sample_weight=weights) == pytest.approx(theirs.score(x, sample_weight=weights))
    assert (ours.fit_predict(x, sample_weight=weights) == theirs.labels_).all()


@pytest.mark.parametrize(("kind", "added"), [(PCA, ["whiten", "svd_solver", "tol"]), (KMeans, ["algorithm", "copy_x"])])
def test_an_estimator_that_was_stored_with_fewer_arguments_works(kind, added):
    x = load_iris().data
    expected = (fitted := kind(2).fit(x)).transform(x)
    for name in added:
        delattr(fitted, name)
    stored = pickle.dumps(fitted, protocol=2)
    assert b"cgpuexpr.sklearn\n" + kind.__name__.encode() in stored
    for estimator in (pickle.loads(stored), clone(pickle.loads(stored)).fit(x)):
        np.testing.assert_allclose(estimator.transform(x), expected)


def test_too_few_distinct_rows_leave_spare_centres():
    x = np.repeat([[0.0, 1], [5, 5], [9, 0]], 4, axis=0)
    with pytest.warns(ConvergenceWarning, match="3 distinct"):
        fitted = KMeans(5).fit(x)
    assert fitted.cluster_centers_.shape == (5, 2) and (fitted.predict(x) == fitted.labels_).all()
    np.testing.assert_allclose(fitted.cluster_centers_[fitted.labels_], x, atol=1e-12)
    with pytest.raises(ValueError, match="12 rows"):
        KMeans(13).fit(x)


def test_inverse_transform_restores_the_table_and_fit_predict_is_predict():
    x = load_iris().data
    axes = PCA(scale=True).fit(x)
    np.testing.assert_allclose(axes.inverse_transform(axes.transform(x)), x, atol=1e-10)
    mixture = GaussianMixture(3, n_init=2)
    assert (mixture.fit_predict(x) == mixture.predict(x)).all()


def test_a_cluster_keeps_the_number_of_the_centre_that_it_started_at():
    x = load_iris().data
    ours, theirs = (kind(3, init=x[[100, 0, 50]], n_init=1, tol=0).fit(x) for kind in (KMeans, cluster.KMeans))
    np.testing.assert_allclose(ours.cluster_centers_, theirs.cluster_centers_)
    assert (ours.labels_ == theirs.labels_).all() and (ours.predict(x) == theirs.labels_).all()
    assert (np.diff(ours.result_.centers[:, 0]) > 0).all()


@pytest.mark.parametrize(
    "estimator",
    [
        GaussianMixture(3, n_init=1),
        GaussianMixture(3, covariance_type="diag", means_init=load_iris().data[[100, 0, 50]]),
        PCA(2),
        PCA(0.95, whiten=True),
        LinearDiscriminantAnalysis(),
        KMeans(3, n_init=2),
        KMeans(3, init=load_iris().data[[100, 0, 50]]),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_cupy_arrays_stay_on_their_card(gpu, estimator):
    x, y = load_iris(return_X_y=True)
    placed, labels = gpu.place(x, card=1), gpu.place(y, card=1)
    on_host, on_card = clone(estimator).fit(x, y), clone(estimator).fit(placed, labels)
    for name in ("predict", "predict_proba", "score_samples", "transform"):
        if hasattr(estimator, name):
            found, expected = getattr(on_card, name)(placed), getattr(on_host, name)(x)
            assert found.device.id == 1
            np.testing.assert_allclose(host(found), expected, atol=1e-7)
            np.testing.assert_allclose(getattr(on_card, name)(x), expected, atol=1e-7)
    if hasattr(estimator, "score"):
        assert on_card.score(placed, labels) == pytest.approx(on_host.score(x, y))
    if hasattr(estimator, "bic"):
        assert on_card.bic(placed) == pytest.approx(on_host.bic(x))
    if hasattr(estimator, "inverse_transform"):
        restored = on_card.inverse_transform(on_card.transform(placed))
        np.testing.assert_allclose(host(restored), on_host.inverse_transform(on_host.transform(x)))
    apply = on_card.transform if hasattr(estimator, "transform") else on_card.predict
    unusable = (x * np.inf, "infinite") if isinstance(estimator, GaussianMixture) else (x * np.nan, "missing")
    for bad, message in ((x[:, :3], "3 features"), (x[0], "shape"), unusable):
        with pytest.raises(ValueError, match=message):
            apply(gpu.place(bad))
