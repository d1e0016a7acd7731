"""`GaussianMixture`, over `fit_mixture`."""

import warnings
from numbers import Integral, Real
from typing import ClassVar, Self

import numpy as np
from sklearn.base import (
    DensityMixin,
)
from sklearn.utils import Tags
from sklearn.utils._param_validation import Interval, InvalidParameterError, StrOptions
from sklearn.utils.validation import check_is_fitted

from gpuexpr.backend.devices import gpu_of
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.errors import InputError, check_choice, check_switch
from gpuexpr.mixture import families
from gpuexpr.mixture.distributions import DISTRIBUTIONS
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.sklearn import fitting, shapes, starts
from gpuexpr.sklearn.base import (
    Estimator,
    NotConverged,
    RandomState,
    checked_rows,
    new_rows,
    reduced,
    seed_of,
)
from gpuexpr.table.aliases import Data, Vector


class _BadParameter(InputError, InvalidParameterError):
    """Programs catch either."""


class GaussianMixture(DensityMixin, Estimator):
    """scikit-learn's arguments and attributes, with gpuexpr's defaults. NaN is a missing value.

    `model`, one of mclust's names, is an alternative to `covariance_type`, with (K, d, d) `covariances_`.
    Unless `reg_covar` is given, a ridge is added only if the data cannot be fitted without.
    `init_params` chooses the first of the `n_init` starts. `means_init` or a warm start is the only one.
    `tol`, `noise` and `distribution` are those of `fit_mixture`.

    Components keep the order of a warm start or of any ``*_init``; `result_` keeps gpuexpr's. `lower_bounds_` has a
    mean log-likelihood every few steps, and `lower_bound_` is that of the final parameters.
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
        random_state: RandomState = 0,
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
        X, k, seed = checked_rows(self, X, least=2, reset=not is_warm), self.n_components, seed_of(self.random_state)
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
            warnings.warn(message, NotConverged, stacklevel=2)
        return self

    def fit_predict(self, X: Data, y: object = None) -> Array:
        is_as_fitted = self.fit(X)._shown is self.result_ and self.max_iter > 0
        return self.result_.labels if is_as_fitted else self.predict(X)

    def predict(self, X: Data) -> Array:
        X = new_rows(self, X)
        return self._mixture().predict(X, device=self.device)

    def predict_proba(self, X: Data) -> Array:
        X = new_rows(self, X)
        return self._mixture().predict_proba(X, device=self.device)

    def score_samples(self, X: Data) -> Array:
        X = new_rows(self, X)
        return self._mixture().log_density(X, device=self.device)

    def score(self, X: Data, y: object = None) -> float:
        return float(reduced("mean", self.score_samples(X)))

    def aic(self, X: Data) -> float:
        return -2 * float(reduced("sum", self.score_samples(X))) + 2 * self._n_parameters()

    def bic(self, X: Data) -> float:
        logs = self.score_samples(X)
        return float(-2 * float(reduced("sum", logs)) + self._n_parameters() * np.log(len(logs)))

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Rows and their components, the first component's rows first."""
        check_is_fitted(self)
        if not isinstance(n_samples, Integral) or n_samples < 1:
            raise InputError(f"Invalid value for 'n_samples': {n_samples!r}; give a whole number of at least 1.")
        rows, labels = self._mixture("covariances_").sample(n_samples, seed=seed_of(self.random_state))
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
