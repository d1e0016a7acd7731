"""scikit-learn estimators over `fit_mixture`, `pca`, `discriminant` and `kmeans`.

Each keeps gpuexpr's own result as `result_`, and gpuexpr's conventions: variances divide by n, a
mixture has no ridge, and discriminant posteriors use the divisor n - m. CuPy arrays stay on their GPU.
"""

from typing import Self

import numpy as np

import gpuexpr as gx
from gpuexpr.backend.devices import gpu_of
from gpuexpr.backend.space import Array, space_of, to_host, unmasked
from gpuexpr.errors import InputError, missing_extra
from gpuexpr.factor.aids import FactorMap
from gpuexpr.factor.discriminant import DiscriminantResult
from gpuexpr.factor.pca import PCAResult
from gpuexpr.table.aliases import Data, Vector
from gpuexpr.table.containers import computing
from gpuexpr.table.frames import with_named_rows

try:
    from sklearn.base import (
        BaseEstimator,
        ClassifierMixin,
        ClassNamePrefixFeaturesOutMixin,
        ClusterMixin,
        DensityMixin,
        TransformerMixin,
    )
except ImportError as error:
    raise ImportError(str(missing_extra("gpuexpr.sklearn", "sklearn"))) from error
from sklearn.metrics import accuracy_score
from sklearn.utils import check_array, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

__all__ = ["PCA", "GaussianMixture", "KMeans", "LinearDiscriminantAnalysis"]
_FLOATS = [np.float64, np.float32]
_RandomState = int | np.random.RandomState | None


def _seed(random_state: _RandomState) -> int:
    if isinstance(random_state, int):
        return random_state
    return int(check_random_state(random_state).randint(2**31 - 1))


def _plain(values: Data) -> Data:
    """scikit-learn's checks would drop a mask, and take a column of names for a variable."""
    return unmasked(with_named_rows(values))


def _on_host(values: Data) -> Data:
    return to_host(values) if gpu_of(values) else _plain(values)


def _rows(estimator: BaseEstimator, X: Data, *, least: int = 1, reset: bool = True) -> Array:
    """scikit-learn's checks would refuse a CuPy array, so the same are made here."""
    if not gpu_of(X):
        return validate_data(estimator, _plain(X), dtype=_FLOATS, ensure_min_samples=least, reset=reset)
    if X.ndim != 2 or X.shape[0] < least:
        raise InputError(f"X has shape {X.shape}; give observations x variables, with {least} or more rows.")
    with computing(X, argument="X") as table:
        table.reject_non_finite()
    return validate_data(estimator, X, skip_check_array=True, reset=reset)


def _new_rows(estimator: BaseEstimator, X: Data) -> Array:
    check_is_fitted(estimator)
    return _rows(estimator, X, reset=False)


def _reduced(name: str, values: Array, axis: int | None = None) -> Array:
    """A reduction, on whichever card holds the values."""
    space = space_of(values)
    with space.active():
        return getattr(space.xp, name)(values, axis=axis)


class GaussianMixture(DensityMixin, BaseEstimator):
    """`model` is one of mclust's names; ``"VVV"`` is scikit-learn's ``"full"``."""

    def __init__(
        self,
        n_components: int = 1,
        *,
        model: str = "VVV",
        n_init: int = 11,
        tol: float = 1e-6,
        max_iter: int = 2000,
        random_state: _RandomState = 0,
        device: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.model = model
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.device = device

    def fit(self, X: Data, y: object = None) -> Self:
        X = _rows(self, X, least=2)
        self.result_ = fit = gx.fit_mixture(
            X,
            self.n_components,
            model=self.model,
            device=self.device,
            n_starts=self.n_init,
            tol=self.tol,
            max_iter=self.max_iter,
            seed=_seed(self.random_state),
        )
        self.weights_ = fit.proportions
        self.means_ = fit.means
        self.covariances_ = fit.covariances
        self.converged_ = fit.converged
        best_start = fit.starts[fit.starts["best"]]
        self.n_iter_ = int(best_start["iterations"].iloc[0])
        return self

    def fit_predict(self, X: Data, y: object = None) -> Array:
        return self.fit(X).result_.labels

    def predict(self, X: Data) -> Array:
        return _reduced("argmax", self.predict_proba(X), 1)

    def predict_proba(self, X: Data) -> Array:
        X = _new_rows(self, X)
        return self.result_.predict_proba(X, device=self.device)

    def score_samples(self, X: Data) -> Array:
        X = _new_rows(self, X)
        return self.result_.log_density(X, device=self.device)

    def score(self, X: Data, y: object = None) -> float:
        return float(_reduced("mean", self.score_samples(X)))

    def bic(self, X: Data) -> float:
        logs = self.score_samples(X)
        return float(-2 * float(_reduced("sum", logs)) + self.result_.n_parameters * np.log(len(logs)))

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        check_is_fitted(self)
        return self.result_.sample(n_samples, seed=_seed(self.random_state))


class _Projection(ClassNamePrefixFeaturesOutMixin, TransformerMixin):
    result_: FactorMap
    device: str | None

    def transform(self, X: Data) -> Array:
        X = _new_rows(self, X)
        return self.result_.transform(X, device=self.device)

    @property
    def _n_features_out(self) -> int:
        return int(self.result_.axes.shape[1])


class PCA(_Projection, BaseEstimator):
    """`explained_variance_` divides by n, where scikit-learn's divides by n - 1."""

    result_: PCAResult

    def __init__(
        self,
        n_components: int | None = None,
        *,
        scale: bool = False,
        solver: str = "auto",
        random_state: _RandomState = 0,
        device: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.solver = solver
        self.random_state = random_state
        self.device = device

    def fit(self, X: Data, y: object = None) -> Self:
        X = _rows(self, X, least=2)
        self.result_ = fit = gx.pca(
            X,
            self.n_components,
            scale=self.scale,
            solver=self.solver,
            seed=_seed(self.random_state),
            device=self.device,
        )
        self.components_ = fit.axes.T
        self.mean_ = fit.mean
        self.n_components_ = fit.axes.shape[1]
        self.explained_variance_ = fit.eigenvalues
        self.explained_variance_ratio_ = fit.explained
        return self

    def inverse_transform(self, X: Data) -> Array:
        check_is_fitted(self)
        X = X if gpu_of(X) else check_array(_plain(X), dtype=_FLOATS)
        space = space_of(X)
        with space.active():
            return X @ space.adopt(self.components_) * space.adopt(self.result_.scale) + space.adopt(self.mean_)


class LinearDiscriminantAnalysis(ClassifierMixin, _Projection, BaseEstimator):
    """Scores have a pooled within-class variance of 1, as in R's ``lda``."""

    result_: DiscriminantResult

    def __init__(
        self, *, shrinkage: float | str = 0.0, n_variables: int | None = None, device: str | None = None
    ) -> None:
        self.shrinkage = shrinkage
        self.n_variables = n_variables
        self.device = device

    def fit(self, X: Data, y: Vector) -> Self:
        if gpu_of(X):
            X = _rows(self, X, least=2)
            y = column_or_1d(_on_host(y), warn=True)
        else:
            X, y = validate_data(self, _plain(X), _on_host(y), dtype=_FLOATS, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        self.result_ = fit = gx.discriminant(
            X, codes, scaling="unbiased", shrinkage=self.shrinkage, n_variables=self.n_variables, device=self.device
        )
        self.priors_ = fit.priors
        self.explained_variance_ratio_ = fit.explained
        return self

    def predict_proba(self, X: Data) -> Array:
        X = _new_rows(self, X)
        return self.result_.predict_proba(X, device=self.device)

    def predict(self, X: Data) -> Array:
        """Classes that are numbers come back where `X` is, and names on the host."""
        best = _reduced("argmax", self.predict_proba(X), 1)
        classes = self.classes_[to_host(best)]
        return space_of(best).adopt(classes) if classes.dtype.kind in "fiub" else classes

    def score(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> float:
        return float(accuracy_score(_on_host(y), to_host(self.predict(X)), sample_weight=_on_host(sample_weight)))


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: str | Data = "k-means++",
        n_init: int = 11,
        tol: float = 1e-4,
        max_iter: int = 300,
        random_state: _RandomState = 0,
        device: str | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.device = device

    def fit(self, X: Data, y: object = None) -> Self:
        X = _rows(self, X)
        self.result_ = fit = gx.kmeans(
            X,
            self.n_clusters,
            init=self.init,
            device=self.device,
            n_starts=self.n_init,
            tol=self.tol,
            max_iter=self.max_iter,
            seed=_seed(self.random_state),
        )
        self.cluster_centers_ = fit.centers
        self.labels_ = fit.labels
        self.inertia_ = fit.inertia
        self.n_iter_ = int(fit.starts["iterations"].max())
        self._n_features_out = self.n_clusters
        return self

    def transform(self, X: Data) -> Array:
        return gx.cdist(_new_rows(self, X), self.cluster_centers_, device=self.device)

    def predict(self, X: Data) -> Array:
        return _reduced("argmin", self.transform(X), 1)

    def score(self, X: Data, y: object = None) -> float:
        return -float((to_host(_reduced("min", self.transform(X), 1)) ** 2).sum())
