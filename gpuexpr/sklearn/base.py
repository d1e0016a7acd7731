"""What the estimators share: scikit-learn's checks of their input, extended to CuPy arrays."""

import inspect

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from gpuexpr.backend.devices import gpu_of
from gpuexpr.backend.space import Array, space_of, to_host, unmasked
from gpuexpr.errors import DataWarning, InputError
from gpuexpr.factor.aids import FactorMap
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import computing
from gpuexpr.table.frames import with_named_rows

FLOATS = [np.float64, np.float32]
RandomState = int | np.random.RandomState | None


def seed_of(random_state: RandomState) -> int:
    if isinstance(random_state, int):
        return random_state
    return int(check_random_state(random_state).randint(2**31 - 1))


def plain(values: Data) -> Data:
    """scikit-learn's checks would drop a mask, and take a column of names for a variable."""
    return unmasked(with_named_rows(values))


def on_host(values: Data) -> Data:
    return to_host(values) if gpu_of(values) else plain(values)


def checked_rows(estimator: BaseEstimator, X: Data, *, least: int = 1, reset: bool = True) -> Array:
    """scikit-learn's checks would refuse a CuPy array, so the same are made here."""
    takes = get_tags(estimator).input_tags
    allow_missing = takes.allow_nan
    if not gpu_of(X):
        finite = "allow-nan" if allow_missing else True
        return validate_data(
            estimator,
            plain(X),
            dtype=FLOATS,
            accept_sparse=takes.sparse and ["csr", "csc"],
            ensure_min_samples=least,
            ensure_all_finite=finite,
            reset=reset,
        )
    if X.ndim != 2 or X.shape[0] < least:
        raise InputError(f"X has shape {X.shape}; give observations x variables, with {least} or more rows.")
    with computing(X, argument="X") as table:
        table.reject_non_finite(allow_missing=allow_missing)
    return validate_data(estimator, X, skip_check_array=True, reset=reset)


def new_rows(estimator: BaseEstimator, X: Data) -> Array:
    check_is_fitted(estimator)
    return checked_rows(estimator, X, reset=False)


def reduced(name: str, values: Array, axis: int | None = None) -> Array:
    """A reduction, on whichever card holds the values."""
    space = space_of(values)
    with space.active():
        return getattr(space.xp, name)(values, axis=axis)


class NotConverged(ConvergenceWarning, DataWarning):
    """Programs filter either."""


class Estimator(BaseEstimator):
    def __setstate__(self, state: dict[str, object]) -> None:
        """An argument that was added since the estimator was stored has its default."""
        defaults = {name: parameter.default for name, parameter in inspect.signature(type(self)).parameters.items()}
        super().__setstate__(defaults | state)


class TakesSparse(Estimator):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class AxesTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin):
    result_: FactorMap
    device: str | None

    def transform(self, X: Data) -> Array:
        X = new_rows(self, X)
        return self.result_.transform(X, device=self.device)

    @property
    def _n_features_out(self) -> int:
        return int(self.result_.axes.shape[1])
