"""`fit_mixture` on scikit-learn's terms: its tolerance, its count of iterations, and the data that it accepts."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.errors import CollapseError, DataWarning, InputError, warn
from gpuexpr.mixture.cycle import PASSES_PER_CYCLE
from gpuexpr.mixture.families import family
from gpuexpr.mixture.fit import fit_mixture
from gpuexpr.mixture.result import MixtureFit
from gpuexpr.mixture.stopping import USUAL_TOL
from gpuexpr.sklearn.shapes import mixture_of
from gpuexpr.sklearn.starts import USUAL_RIDGE, Start, completed, some_rows
from gpuexpr.stats.moments import is_flat, observed_moments
from gpuexpr.table.containers import computing


def engine_tol(tol: float) -> float:
    """A `tol` no tighter than the default keeps the default's early stop, or loosening it would slow a large fit."""
    if tol == USUAL_TOL:
        return USUAL_TOL
    return tol if tol < USUAL_TOL else type(USUAL_TOL)(min(tol, 1.0))


@dataclass(frozen=True)
class Request:
    k: int
    model: str
    start: MixtureFit | None
    n_starts: int
    reg_covar: float | None
    noise: bool
    distribution: str
    tol: float
    max_iter: int
    seed: int
    device: str | None
    is_widened: bool = False

    def run(self, X: Array) -> tuple[MixtureFit, int, list[float]]:
        """The fit, its iterations and its log-likelihoods. It has fewer than `k` components if rows are too few."""
        try:
            return self._iterate(X)
        except InputError as error:
            # Degenerate data are looked for only now, which spares all others the passes.
            if (eased := self._eased(X)) is not None:
                return eased.run(X)
            if not isinstance(error, CollapseError):
                raise
            if self.reg_covar != 0 and X.dtype == np.float32:
                # A small ridge is lost in float32's rounding.
                with space_of(X).active():
                    return self.run(space_of(X).wide.floats(X))
            if self.reg_covar != 0 and self.start is not None and not self.is_widened:
                warn("A component of the start was left with no rows, so only the start's means were kept.")
                return replace(self, start=self._widened(self.start, X), is_widened=True).run(X)
            raise InputError(
                "Fitting the mixture model failed because some components have ill-defined empirical covariance "
                "(for instance caused by singleton or collapsed samples). Try to decrease the number of components, "
                "increase reg_covar, or scale the input data."
            ) from error

    def _iterate(self, X: Array) -> tuple[MixtureFit, int, list[float]]:
        fit = self._fit(X)
        # A start that meets another stops counting, and ends with that one's likelihood.
        is_level = fit.starts["log_likelihood"] == fit.log_likelihood
        count, history = int(fit.starts["iterations"][is_level].max()), list(fit.history)
        # With too few iterations for a whole cycle the engine makes one step, however many are asked for.
        while count < self.max_iter <= PASSES_PER_CYCLE:
            fit = replace(self, start=fit, n_starts=1)._fit(X)
            count, history = count + 1, [*history, *fit.history]
        return fit, count, [*history[:-1], fit.log_likelihood]

    def _fit(self, X: Array) -> MixtureFit:
        with warnings.catch_warnings():
            # The estimator says so itself, with the class of warning that scikit-learn's users filter.
            warnings.filterwarnings("ignore", ".* had not converged", DataWarning)
            return fit_mixture(
                X,
                self.k,
                model=self.model,
                n_starts=self.n_starts,
                init=self.start,
                regularize="auto" if self.reg_covar is None else self.reg_covar or None,
                noise=self.noise,
                distribution=self.distribution,
                tol=engine_tol(self.tol),
                max_iter=self.max_iter,
                seed=self.seed,
                device=self.device,
            )

    def _widened(self, start: MixtureFit, X: Array) -> MixtureFit:
        """The same means, with covariances that reach some rows."""
        means, layout = Start(None, to_host(start.means).astype(np.float64), None), family(self.model).layout
        parts = completed(means, X, self.k, "kmeans", layout, self.reg_covar or 0.0, self.seed)
        return mixture_of(*parts, self.model, space_of(X))

    def _eased(self, X: Array) -> "Request | None":
        """What can be fitted in its place, to data that scikit-learn accepts."""
        if self.reg_covar == 0:
            return None
        ridge = self.reg_covar or USUAL_RIDGE
        if self.reg_covar is None and _flat_columns(X).any():
            warn(f"X has constant columns, so {ridge:g} was added to each variance; reg_covar sets another amount.")
            return replace(self, reg_covar=ridge)
        if (distinct := len(np.unique(some_rows(X, self.k, np.random.default_rng(self.seed)), axis=0))) < self.k:
            warn(f"Only {distinct} distinct rows were found for {self.k} components, so the others get no weight.")
            return replace(self, k=distinct, start=None, reg_covar=ridge)
        return None


def _flat_columns(X: Array) -> Host:
    with computing(X) as table:
        mean, variance = (to_host(part).astype(np.float64) for part in observed_moments(table, None))
        return is_flat(variance, mean, table.space)


def report(fit: MixtureFit, bounds: list[float], verbose: int, interval: int) -> None:
    """The starts run together, so they are reported once all have ended."""
    for start in fit.starts.itertuples():
        score = f", lower bound {start.log_likelihood / fit.n_observations:.5f}" if verbose > 1 else ""
        print(f"Initialization {start.start - 1} ({start.kind}): {start.status}, {start.iterations} iterations{score}")
    if verbose > 1:
        print("Lower bounds of the best:", *(f"{bound:.5f}" for bound in bounds[::interval]))
