import numpy as np
import pytest
from sklearn import decomposition, discriminant_analysis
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


@pytest.mark.parametrize(
    "estimator", [GaussianMixture(3, n_init=1), PCA(2), LinearDiscriminantAnalysis(), KMeans(3, n_init=2)], ids=repr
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
    for bad, message in ((x[:, :3], "3 features"), (x[0], "shape"), (x * np.nan, "missing")):
        with pytest.raises(ValueError, match=message):
            apply(gpu.place(bad))
