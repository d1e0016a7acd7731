"""`KMeans`, over `kmeans`."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin

import gpuexpr as gx
from gpuexpr.backend.space import Array, space_of, to_host
from gpuexpr.sklearn.base import RandomState, checked_rows, new_rows, reduced, seed_of
from gpuexpr.table.aliases import Data


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """With centres as `init`, cluster i is the one that started at ``init[i]``. `result_` keeps gpuexpr's order."""

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: str | Data = "k-means++",
        n_init: int = 11,
        tol: float = 1e-4,
        max_iter: int = 300,
        random_state: RandomState = 0,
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
        X = checked_rows(self, X)
        self.result_ = fit = gx.kmeans(
            X,
            self.n_clusters,
            init=self.init,
            device=self.device,
            n_starts=self.n_init,
            tol=self.tol,
            max_iter=self.max_iter,
            seed=seed_of(self.random_state),
        )
        self.cluster_centers_, self.labels_ = fit.centers, fit.labels
        if not isinstance(self.init, str):
            space = space_of(fit.centers)
            with space.active():
                self.cluster_centers_ = fit.centers[space.index(np.argsort(fit._seeds))]
                self.labels_ = space.index(fit._seeds)[fit.labels]
        self.inertia_ = fit.inertia
        self.n_iter_ = int(fit.starts["iterations"].max())
        self._n_features_out = self.n_clusters
        return self

    def transform(self, X: Data) -> Array:
        return gx.cdist(new_rows(self, X), self.cluster_centers_, device=self.device)

    def predict(self, X: Data) -> Array:
        return reduced("argmin", self.transform(X), 1)

    def score(self, X: Data, y: object = None) -> float:
        return -float((to_host(reduced("min", self.transform(X), 1)) ** 2).sum())
