"""`PCA`, over `pca`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

import gpuexpr as gx
from gpuexpr.backend.devices import gpu_of
from gpuexpr.backend.space import Array, Space, space_of, to_host
from gpuexpr.errors import InputError, check_choice, check_switch
from gpuexpr.factor.pca import PCAResult
from gpuexpr.sklearn.base import (
    FLOATS,
    AxesTransformer,
    RandomState,
    TakesSparse,
    checked_rows,
    new_rows,
    plain,
    seed_of,
)
from gpuexpr.table.aliases import Data

#: Ours for each of scikit-learn's `svd_solver`. ARPACK gives exact leading axes quickly, as ``auto`` does.
_SOLVERS = {"auto": "auto", "full": "svd", "covariance_eigh": "gram", "arpack": "auto", "randomized": "randomized"}
#: A share of the variance is sought among so many axes, then among four times as many, and so on.
_FIRST_TRIED = 64


class PCA(AxesTransformer, TakesSparse):
    """scikit-learn's arguments. `n_components` is a count, or between 0 and 1 the share of the variance to exceed.

    `explained_variance_` and `noise_variance_` divide by n, where scikit-learn's divide by n - 1. Whitened scores are
    scikit-learn's. `svd_solver` is an alternative to `solver`. `copy`, `tol`, `iterated_power`, `n_oversamples` and
    `power_iteration_normalizer` have no effect: X is never changed, and the solvers choose their own effort.
    """

    result_: PCAResult

    def __init__(
        self,
        n_components: float | None = None,
        *,
        scale: bool = False,
        solver: str = "auto",
        random_state: RandomState = 0,
        device: str | None = None,
        whiten: bool = False,
        svd_solver: str = "auto",
        copy: bool = True,
        tol: float = 0.0,
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.solver = solver
        self.random_state = random_state
        self.device = device
        self.whiten = whiten
        self.svd_solver = svd_solver
        self.copy = copy
        self.tol = tol
        self.iterated_power = iterated_power
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer

    def fit(self, X: Data, y: object = None) -> Self:
        check_switch("whiten", self.whiten)
        check_switch("copy", self.copy)
        X = checked_rows(self, X, least=2)
        seed = seed_of(self.random_state)
        decompose = partial(gx.pca, X, scale=self.scale, solver=self._solver(), seed=seed, device=self.device)
        wanted: Any = self.n_components
        if wanted is None or hasattr(wanted, "__index__"):
            fit = decompose(wanted)
        elif isinstance(wanted, Real) and 0 < float(wanted) < 1:
            fit = _explaining(float(wanted), decompose)
        else:
            raise InputError(f"n_components is {wanted!r}; give a whole number, or a share between 0 and 1.")
        self.result_ = fit
        self.components_ = fit.axes.T
        self.mean_ = fit.mean
        self.n_samples_, self.n_components_ = fit.scores.shape
        self.explained_variance_ = fit.eigenvalues
        self.explained_variance_ratio_ = fit.explained
        with space_of(fit.eigenvalues).active():
            self.singular_values_ = (self.n_samples_ * fit.eigenvalues) ** 0.5
        left, others = fit.total_inertia - float(to_host(fit.eigenvalues).sum()), min(X.shape) - self.n_components_
        self.noise_variance_ = max(left, 0.0) / others if others else 0.0
        return self

    def transform(self, X: Data) -> Array:
        X = new_rows(self, X)
        scores = self.result_.transform(X, device=self.device)
        with (space := space_of(scores)).active():
            return scores / self._deviations(space) if self.whiten else scores

    def inverse_transform(self, X: Data) -> Array:
        check_is_fitted(self)
        X = X if gpu_of(X) else check_array(plain(X), dtype=FLOATS)
        with (space := space_of(X)).active():
            X = X * self._deviations(space) if self.whiten else X
            return X @ space.adopt(self.components_) * space.adopt(self.result_.scale) + space.adopt(self.mean_)

    def _deviations(self, space: Space) -> Array:
        n = self.result_.scores.shape[0]
        return (space.floats(self.explained_variance_) * (n / (n - 1))) ** 0.5

    def _solver(self) -> str:
        check_choice("svd_solver", self.svd_solver, _SOLVERS)
        if "auto" not in (self.solver, self.svd_solver) and self.solver != _SOLVERS[self.svd_solver]:
            raise InputError(f"solver is {self.solver!r} but svd_solver is {self.svd_solver!r}; give only one of them.")
        return _SOLVERS[self.svd_solver] if self.solver == "auto" else self.solver


def _explaining(share: float, decompose: Callable[[int], PCAResult]) -> PCAResult:
    """The fewest axes that carry more than this share."""
    tried = _FIRST_TRIED
    while len(carried := np.cumsum(to_host((fit := decompose(tried)).explained))) == tried and carried[-1] <= share:
        tried *= 4
    kept = slice(int(np.searchsorted(carried, share, side="right")) + 1)
    parts = {name: getattr(fit, name)[..., kept] for name in ("eigenvalues", "scores", "axes", "factors")}
    return replace(fit, **parts, notes=())
