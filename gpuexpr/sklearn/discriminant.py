"""`LinearDiscriminantAnalysis`, over `discriminant`."""

from typing import Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d, validate_data

import gpuexpr as gx
from gpuexpr.backend.devices import gpu_of
from gpuexpr.backend.space import Array, space_of, to_host
from gpuexpr.factor.discriminant import DiscriminantResult
from gpuexpr.sklearn.base import FLOATS, AxesTransformer, Estimator, checked_rows, new_rows, on_host, plain, reduced
from gpuexpr.table.aliases import Data, Vector


class LinearDiscriminantAnalysis(ClassifierMixin, AxesTransformer, Estimator):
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
            X = checked_rows(self, X, least=2)
            y = column_or_1d(on_host(y), warn=True)
        else:
            X, y = validate_data(self, plain(X), on_host(y), dtype=FLOATS, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        self.result_ = fit = gx.discriminant(
            X, codes, scaling="unbiased", shrinkage=self.shrinkage, n_variables=self.n_variables, device=self.device
        )
        self.priors_ = fit.priors
        self.explained_variance_ratio_ = fit.explained
        return self

    def predict_proba(self, X: Data) -> Array:
        X = new_rows(self, X)
        return self.result_.predict_proba(X, device=self.device)

    def predict(self, X: Data) -> Array:
        """Classes that are numbers come back where `X` is, and names on the host."""
        best = reduced("argmax", self.predict_proba(X), 1)
        classes = self.classes_[to_host(best)]
        return space_of(best).adopt(classes) if classes.dtype.kind in "fiub" else classes

    def score(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> float:
        return float(accuracy_score(on_host(y), to_host(self.predict(X)), sample_weight=on_host(sample_weight)))
