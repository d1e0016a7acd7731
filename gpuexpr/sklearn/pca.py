"""`PCA`, over `pca`."""

from typing import Self

from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

import gpuexpr as gx
from gpuexpr.backend.devices import gpu_of
from gpuexpr.backend.space import Array, space_of
from gpuexpr.factor.pca import PCAResult
from gpuexpr.sklearn.base import FLOATS, AxesTransformer, RandomState, checked_rows, plain, seed_of
from gpuexpr.table.aliases import Data


class PCA(AxesTransformer, BaseEstimator):
    """`explained_variance_` divides by n, where scikit-learn's divides by n - 1."""

    result_: PCAResult

    def __init__(
        self,
        n_components: int | None = None,
        *,
        scale: bool = False,
        solver: str = "auto",
        random_state: RandomState = 0,
        device: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.solver = solver
        self.random_state = random_state
        self.device = device

    def fit(self, X: Data, y: object = None) -> Self:
        X = checked_rows(self, X, least=2)
        self.result_ = fit = gx.pca(
            X,
            self.n_components,
            scale=self.scale,
            solver=self.solver,
            seed=seed_of(self.random_state),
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
        X = X if gpu_of(X) else check_array(plain(X), dtype=FLOATS)
        space = space_of(X)
        with space.active():
            return X @ space.adopt(self.components_) * space.adopt(self.result_.scale) + space.adopt(self.mean_)
