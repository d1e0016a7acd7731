"""scikit-learn estimators over `fit_mixture`, `pca`, `discriminant` and `kmeans`.

Each keeps gpuexpr's own result as `result_`, and gpuexpr's conventions: variances divide by n, a
mixture has no ridge unless it needs one, and discriminant posteriors use the divisor n - m.
CuPy arrays stay on their GPU.
"""

from gpuexpr.errors import missing_extra

try:
    import sklearn.base  # noqa: F401
except ImportError as error:
    raise ImportError(str(missing_extra("gpuexpr.sklearn", "sklearn"))) from error

from gpuexpr.sklearn.discriminant import LinearDiscriminantAnalysis
from gpuexpr.sklearn.kmeans import KMeans
from gpuexpr.sklearn.mixture import GaussianMixture
from gpuexpr.sklearn.pca import PCA

__all__ = ["PCA", "GaussianMixture", "KMeans", "LinearDiscriminantAnalysis"]

# A pickle names its class's module, so that name must outlast any moving of files.
for _estimator in (PCA, GaussianMixture, KMeans, LinearDiscriminantAnalysis):
    _estimator.__module__ = __name__
