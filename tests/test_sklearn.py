import numpy as np
import pytest
from sklearn import cluster, decomposition, discriminant_analysis
from sklearn.base import clone
from sklearn.datasets import load_iris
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
