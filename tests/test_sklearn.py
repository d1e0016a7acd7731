import numpy as np
from sklearn import decomposition, discriminant_analysis
from sklearn.datasets import load_iris
from sklearn.utils.estimator_checks import parametrize_with_checks

from gpuexpr.sklearn import PCA, GaussianMixture, KMeans, LinearDiscriminantAnalysis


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
