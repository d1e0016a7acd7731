"""`KMeans`, over `kmeans`."""

import warnings
from functools import partial
from typing import Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import check_random_state

import gpuexpr as gx
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.errors import InputError, check_choice, check_count, check_switch
from gpuexpr.sklearn.base import (
    NotConverged,
    RandomState,
    TakesSparse,
    checked_rows,
    new_rows,
    on_host,
    reduced,
    seed_of,
)
from gpuexpr.table.aliases import Data, Vector
from gpuexpr.table.containers import take_in


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, TakesSparse):
    """scikit-learn's arguments. `verbose`, `copy_x` and `algorithm` have no effect: Elkan's gives Lloyd's clusters.

    With centres as `init`, cluster i is the one that started at ``init[i]``. `result_` keeps gpuexpr's order.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: str | Data = "k-means++",
        n_init: int | str = 11,
        tol: float = 1e-4,
        max_iter: int = 300,
        random_state: RandomState = 0,
        device: str | None = None,
        verbose: int = 0,
        copy_x: bool = True,
        algorithm: str = "lloyd",
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.device = device
        self.verbose = verbose
        self.copy_x = copy_x
        self.algorithm = algorithm

    def fit(self, X: Data, y: object = None, sample_weight: Vector | None = None) -> Self:
        check_switch("copy_x", self.copy_x)
        check_choice("algorithm", self.algorithm, ("lloyd", "elkan"))
        X, init = checked_rows(self, X), self.init
        if callable(init):
            init = init(X, self.n_clusters, random_state=check_random_state(self.random_state))
        is_random = isinstance(init, str) and init == "random"
        weights = _weights(X, sample_weight)
        cluster = partial(
            gx.kmeans,
            X,
            weights=weights,
            device=self.device,
            n_starts=(10 if is_random else 1) if self.n_init == "auto" else check_count("n_starts", self.n_init),
            tol=self.tol,
            max_iter=self.max_iter,
            seed=seed_of(self.random_state),
        )
        try:
            fit = cluster(self.n_clusters, init="forgy" if is_random else init)
        except InputError as error:
            if "distinct rows" not in str(error):
                raise
            rows = to_host(take_in(X).array())
            distinct = np.unique(rows if weights is None else rows[weights > 0], axis=0)
            if len(distinct) >= self.n_clusters:
                raise
            fit = cluster(len(distinct), init=distinct)
            message = (
                f"X has only {len(distinct)} distinct rows for {self.n_clusters} clusters, so some centres repeat."
            )
            warnings.warn(message, NotConverged, stacklevel=2)
        self.result_, self.cluster_centers_, self.labels_ = fit, fit.centers, fit.labels
        if not isinstance(init, str) or len(fit._seeds) < self.n_clusters:
            with (space := space_of(fit.centers)).active():
                self.cluster_centers_ = fit.centers[space.index(np.resize(np.argsort(fit._seeds), self.n_clusters))]
                self.labels_ = space.index(fit._seeds)[fit.labels]
        self.inertia_ = fit.inertia
        self.n_iter_ = int(fit.starts["iterations"].max())
        self._n_features_out = self.n_clusters
        return self

    def transform(self, X: Data) -> Array:
        return gx.cdist(new_rows(self, X), self.cluster_centers_, device=self.device)

    def predict(self, X: Data) -> Array:
        return reduced("argmin", self.transform(X), 1)

    def score(self, X: Data, y: object = None, sample_weight: Vector | None = None) -> float:
        gaps = to_host(reduced("min", self.transform(X), 1))
        return -float((gaps**2).sum() if (weights := _weights(gaps, sample_weight)) is None else gaps**2 @ weights)


def _weights(X: Array, sample_weight: Vector | None) -> Host | None:
    """As in scikit-learn they go by position, and a single number is the weight of every row."""
    if sample_weight is None:
        return None
    weights = np.asarray(on_host(sample_weight))
    return take_in(X).weights(np.full(X.shape[0], weights) if weights.ndim == 0 else weights)
