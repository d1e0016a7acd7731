"""scikit-learn estimators over `fit_mixture`, `pca`, `discriminant` and `kmeans`.

Each keeps gpuexpr's own result as `result_`, and gpuexpr's conventions: variances divide by n, a
mixture has no ridge unless it needs one, and discriminant posteriors use the divisor n - m.
CuPy arrays stay on their GPU.
"""

import warnings
from numbers import Integral, Real
from typing import ClassVar, Self

import numpy as np

import gpuexpr as gx
from gpuexpr.backend.devices import gpu_of
from gpuexpr.backend.space import Array, Host, space_of, to_host, unmasked
from gpuexpr.errors import DataWarning, InputError, check_choice, check_switch, missing_extra
from gpuexpr.factor.aids import FactorMap
from gpuexpr.factor.discriminant import DiscriminantResult
from gpuexpr.factor.pca import PCAResult
from gpuexpr.mixture import families
from gpuexpr.mixture.distributions import DISTRIBUTIONS
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.sklearn import fitting, shapes, starts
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
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags, check_array, check_random_state, get_tags
from sklearn.utils._param_validation import Interval, InvalidParameterError, StrOptions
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
    allow_missing = get_tags(estimator).input_tags.allow_nan
    if not gpu_of(X):
        finite = "allow-nan" if allow_missing else True
        return validate_data(
            estimator, _plain(X), dtype=_FLOATS, ensure_min_samples=least, ensure_all_finite=finite, reset=reset
        )
    if X.ndim != 2 or X.shape[0] < least:
        raise InputError(f"X has shape {X.shape}; give observations x variables, with {least} or more rows.")
    with computing(X, argument="X") as table:
        table.reject_non_finite(allow_missing=allow_missing)
    return validate_data(estimator, X, skip_check_array=True, reset=reset)


def _new_rows(estimator: BaseEstimator, X: Data) -> Array:
    check_is_fitted(estimator)
    return _rows(estimator, X, reset=False)


def _reduced(name: str, values: Array, axis: int | None = None) -> Array:
    """A reduction, on whichever card holds the values."""
    space = space_of(values)
    with space.active():
        return getattr(space.xp, name)(values, axis=axis)


class _BadParameter(InputError, InvalidParameterError):
    """Programs catch either."""


class _NotConverged(ConvergenceWarning, DataWarning):
    """Programs filter either."""


class GaussianMixture(DensityMixin, BaseEstimator):
    """scikit-learn's arguments and attributes, with gpuexpr's defaults. NaN is a missing value.

    `model`, one of mclust's names, is an alternative to `covariance_type`, with (K, d, d) `covariances_`.
    Unless `reg_covar` is given, a ridge is added only if the data cannot be fitted without.
    `init_params` chooses the first of the `n_init` starts. `means_init` or a warm start is the only one.
    `tol`, `noise` and `distribution` are those of `fit_mixture`.
    """

    _parameter_constraints: ClassVar[dict[str, object]] = {
        "n_components": [Interval(Integral, 1, None, closed="left")],
        "covariance_type": [StrOptions(set(shapes.MODELS)), None],
        "n_init": [Interval(Integral, 1, None, closed="left")],
        "tol": [Interval(Real, 0, None, closed="left")],
        "reg_covar": [Interval(Real, 0, None, closed="left"), None],
        "max_iter": [Interval(Integral, 0, None, closed="left")],
        "init_params": [StrOptions(set(starts.METHODS)), None],
        "weights_init": ["array-like", None],
        "means_init": ["array-like", None],
        "precisions_init": ["array-like", None],
        "verbose": ["verbose"],
        "verbose_interval": [Interval(Integral, 1, None, closed="left")],
    }
    weights_: Array
    means_: Array
    covariances_: Array
    precisions_: Array
    precisions_cholesky_: Array

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str | None = None,
        model: str = "VVV",
        n_init: int = 11,
        tol: float = 1e-6,
        reg_covar: float | None = None,
        max_iter: int = 2000,
        init_params: str | None = None,
        weights_init: Vector | None = None,
        means_init: Data | None = None,
        precisions_init: Data | None = None,
        random_state: _RandomState = 0,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        noise: bool = False,
        distribution: str = "gaussian",
        device: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.model = model
        self.n_init = n_init
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval
        self.noise = noise
        self.distribution = distribution
        self.device = device

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Data, y: object = None) -> Self:
        self._check_options()
        is_warm = self.warm_start and hasattr(self, "converged_")
        X, k, seed = _rows(self, X, least=2, reset=not is_warm), self.n_components, _seed(self.random_state)
        if len(X) < k:
            raise InputError(f"Expected n_samples >= n_components but got n_components = {k}, n_samples = {len(X)}.")
        given = self._given(X.shape[1])
        start = self._mixture() if is_warm else self._start(given, X, seed)
        if start is not None and self.max_iter == 0:
            self._show(start)
            self.result_, self.converged_, self.n_iter_, self.lower_bound_ = start, False, 0, -np.inf
            self.lower_bounds_: list[float] = []
            return self

        fit, self.n_iter_, history = fitting.Request(
            k=k,
            model=self._model(),
            start=start,
            n_starts=1 if is_warm or given.means is not None else self.n_init,
            reg_covar=self.reg_covar,
            noise=self.noise,
            distribution=self.distribution,
            tol=self.tol,
            max_iter=self.max_iter,
            seed=seed,
            device=self.device,
        ).run(X)
        order = np.arange(k) % fit.n_components
        if start is not None and (is_warm or given.is_given) and fit.n_components == k:
            order = starts.order_of(fit, start)
        # The fit may have had to be made in float64.
        space = space_of(X if X.dtype == np.float32 else fit.means)
        is_ready = np.array_equal(order, range(fit.n_components)) and space.dtype == fit.means.dtype
        self._show(fit if is_ready else shapes.taken(fit, order, space))
        self.result_, self.lower_bounds_ = fit, [value / len(X) for value in history]
        # Warm fits of an iteration or two can only be judged against one another.
        has_settled = is_warm and abs(self.lower_bounds_[-1] - getattr(self, "lower_bound_", -np.inf)) < self.tol
        self.converged_, self.lower_bound_ = bool(fit.converged or has_settled), self.lower_bounds_[-1]
        if self.verbose:
            fitting.report(fit, self.lower_bounds_, self.verbose, self.verbose_interval)
        if not self.converged_:
            message = (
                "Best performing initialization did not converge. "
                "Try different init parameters, or increase max_iter, tol, or check for degenerate data."
            )
            warnings.warn(message, _NotConverged, stacklevel=2)
        return self

    def fit_predict(self, X: Data, y: object = None) -> Array:
        is_as_fitted = self.fit(X)._shown is self.result_ and self.max_iter > 0
        return self.result_.labels if is_as_fitted else self.predict(X)

    def predict(self, X: Data) -> Array:
        X = _new_rows(self, X)
        return self._mixture().predict(X, device=self.device)

    def predict_proba(self, X: Data) -> Array:
        X = _new_rows(self, X)
        return self._mixture().predict_proba(X, device=self.device)

    def score_samples(self, X: Data) -> Array:
        X = _new_rows(self, X)
        return self._mixture().log_density(X, device=self.device)

    def score(self, X: Data, y: object = None) -> float:
        return float(_reduced("mean", self.score_samples(X)))

    def aic(self, X: Data) -> float:
        return -2 * float(_reduced("sum", self.score_samples(X))) + 2 * self._n_parameters()

    def bic(self, X: Data) -> float:
        logs = self.score_samples(X)
        return float(-2 * float(_reduced("sum", logs)) + self._n_parameters() * np.log(len(logs)))

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Rows and their components, the first component's rows first."""
        check_is_fitted(self)
        if not isinstance(n_samples, Integral) or n_samples < 1:
            raise InputError(f"Invalid value for 'n_samples': {n_samples!r}; give a whole number of at least 1.")
        rows, labels = self._mixture("covariances_").sample(n_samples, seed=_seed(self.random_state))
        space = space_of(rows)
        with space.active():
            order = space.index(np.argsort(to_host(labels), kind="stable"))
            return rows[order], labels[order]

    def _n_parameters(self) -> int:
        return self._mixture().n_parameters

    def _check_options(self) -> None:
        try:
            self._validate_params()
            check_switch("warm_start", self.warm_start)
            check_switch("noise", self.noise)
            check_choice("distribution", self.distribution, DISTRIBUTIONS)
            families.family(self._model())
        except (InvalidParameterError, InputError) as error:
            raise _BadParameter(str(error)) from None

    def _model(self) -> str:
        if self.covariance_type is None:
            return self.model
        check_choice("covariance_type", self.covariance_type, shapes.MODELS)
        meant = shapes.MODELS[self.covariance_type]
        # The default cannot be told from the same name given, so it yields.
        if self.model not in ("VVV", meant):
            raise InputError(
                f"covariance_type={self.covariance_type!r} is the model {meant}, but model is {self.model!r}; "
                "give only one of them."
            )
        return meant

    def _kind(self) -> str:
        """The covariance type whose shapes the arguments and attributes have."""
        return self.covariance_type or "full"

    def _given(self, d: int) -> starts.Start:
        k, kind, covariances = self.n_components, self._kind(), None
        weights = None if self.weights_init is None else shapes.checked_weights(self.weights_init, k)
        means = None if self.means_init is None else shapes.checked(self.means_init, "means", (k, d))
        if self.precisions_init is not None:
            precisions = shapes.positive(self.precisions_init, f"{kind} precision", kind, k, d)
            covariances = shapes.squared(shapes.inverse_root(precisions))
        return starts.Start(weights, means, covariances)

    def _start(self, given: starts.Start, X: Array, seed: int) -> MixtureFit | None:
        """None leaves all the starts to the engine."""
        if not given.is_given and self.init_params is None and self.max_iter > 0:
            return None
        model, method = self._model(), self.init_params or "kmeans"
        layout = families.family(model).layout
        weights, means, covariances = starts.completed(
            given, X, self.n_components, method, layout, self.reg_covar or 0.0, seed
        )
        if self.covariance_type == "spherical":
            covariances = np.broadcast_to(covariances.mean(axis=1, keepdims=True), means.shape)
        return shapes.mixture_of(weights, means, covariances, model, space_of(X))

    def _show(self, mixture: MixtureFit) -> None:
        """Set the attributes, and keep copies by which to see whether the user has changed them."""
        space, self._shown = space_of(mixture.means), mixture
        self._copies: dict[str, Host] = {}
        with space.active():
            for name, values in shapes.attributes(mixture, self._kind()).items():
                if name != "precisions_":
                    self._copies[name] = values.astype(space.host_dtype)
                setattr(self, name, space.floats(values))

    def _mixture(self, spread: str = "precisions_cholesky_") -> MixtureFit:
        """What the attributes say now. As in scikit-learn, sampling reads `covariances_` and all else the roots."""
        spread = spread if hasattr(self, spread) else "covariances_"
        shown: MixtureFit | None = getattr(self, "_shown", None)
        if shown is not None:
            names = ("weights_", "means_", spread)
            if all(np.array_equal(to_host(getattr(self, name)), self._copies[name]) for name in names):
                return shown
        means = np.asarray(to_host(self.means_), np.float64)
        if means.ndim != 2:
            raise InputError(f"means_ has shape {means.shape}; give components x variables.")
        k, d = means.shape
        if spread == "covariances_":
            covariances = shapes.positive(self.covariances_, spread, self._kind(), k, d)
        else:
            covariances = shapes.covariances_of(shapes.in_layout(getattr(self, spread), spread, self._kind(), k, d))
        space = space_of(self.means_ if gpu_of(self.means_) else means)
        weights = shapes.checked(self.weights_, "weights_", (k,))
        return shapes.mixture_of(weights, means, covariances, self._model(), space, shown)


class _AxesTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin):
    result_: FactorMap
    device: str | None

    def transform(self, X: Data) -> Array:
        X = _new_rows(self, X)
        return self.result_.transform(X, device=self.device)

    @property
    def _n_features_out(self) -> int:
        return int(self.result_.axes.shape[1])


class PCA(_AxesTransformer, BaseEstimator):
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


class LinearDiscriminantAnalysis(ClassifierMixin, _AxesTransformer, BaseEstimator):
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
    """With centres as `init`, cluster i is the one that started at ``init[i]``. `result_` keeps gpuexpr's order."""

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
        return gx.cdist(_new_rows(self, X), self.cluster_centers_, device=self.device)

    def predict(self, X: Data) -> Array:
        return _reduced("argmin", self.transform(X), 1)

    def score(self, X: Data, y: object = None) -> float:
        return -float((to_host(_reduced("min", self.transform(X), 1)) ** 2).sum())
