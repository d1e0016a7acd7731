"""Principal component analysis."""

from dataclasses import dataclass, replace

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import long_product, positions, row_dots
from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.errors import InputError, check_choice, check_count, check_switch
from gpuexpr.factor import implicit
from gpuexpr.factor.aids import FactorMap, squared_cosines
from gpuexpr.factor.decomposition import SOLVERS, choose_solver, require_gram_memory
from gpuexpr.factor.parallel import parallel_analysis
from gpuexpr.factor.triple import Triple, apply_root, in_metric, solve_tall, solve_wide
from gpuexpr.stats.moments import ColumnMoments, column_covariance, column_moments, is_flat
from gpuexpr.table.aliases import Data, Vector
from gpuexpr.table.containers import Table, computing, computing_like
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import align, align_columns


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PCAResult(FactorMap):
    """See `pca`. `solver` is the one that gave the result."""

    solver: str
    #: R with ``R R' = M``: a matrix, a vector for a diagonal metric, or None.
    _root: Array | None
    _KEY = "pca"

    def reconstruct(self, n_components: int | None = None) -> Array:
        """(n, p): the table rebuilt from the first axes, in its original units."""
        kept = self.axes.shape[1]
        if n_components is not None:
            kept = min(kept, check_count("n_components", n_components))
        with self._space.active():
            return (self.scores[:, :kept] @ self.axes[:, :kept].T) * self.scale + self.mean

    def supplementary_cos2(self, x: Data, *, device: str | None = None) -> Array:
        """(m, q) squared cosines of supplementary rows, whose scores `transform` gives."""
        with computing_like(x, self.column_names, self.axes.shape[0], device) as table:
            space = table.space
            scaled = (table.array() - space.floats(self.mean)) / space.floats(self.scale)
            rooted = apply_root(scaled, None if self._root is None else space.floats(self._root))
            return table.deliver(squared_cosines(scaled @ space.floats(self.factors), row_dots(rooted, rooted)))

    def choose_dimension(self, rule: str = "elbow", *, share: float = 0.8, x: Data = None) -> int:
        """As for any map; or by ``"parallel"``, the count of `parallel_analysis` on `x`, the table that was fitted."""
        check_choice("rule", rule, ("inertia", "kaiser", "elbow", "parallel"))
        if rule != "parallel":
            return super().choose_dimension(rule, share=share)
        if x is None:
            raise InputError("The parallel rule permutes the table itself; give it as x.")
        found = parallel_analysis(x, scale=bool((to_host(self.scale) != 1).any()))
        if not np.isclose(found.table["eigenvalue"].iloc[0], to_host(self.eigenvalues)[0], rtol=1e-3):
            raise InputError(
                "The parallel rule needs the table that was fitted, and a fit without weights or a metric."
            )
        return found.n_axes

    def _dimension(self) -> int:
        return int(np.count_nonzero(to_host(self.deviations)))


def pca(
    x: Data,
    n_components: int | None = None,
    *,
    scale: bool = False,
    weights: Vector | None = None,
    metric: Data | None = None,
    solver: str = "auto",
    seed: int = 0,
    device: str | None = None,
) -> PCAResult:
    """Principal components of (n, p), with every aid to interpretation.

    Variances divide by n: `weights` (n) are scaled to sum to 1. `scale` reduces each variable to
    variance 1. `metric` is a positive definite (p, p) matrix, or its diagonal (p), and applies
    after scaling. Only axes that exist are returned, so there may be fewer than `n_components`.
    On each axis the largest loading is positive, and the first of them if several tie.

    `solver` is ``"svd"``, ``"gram"``, ``"randomized"``, or ``"auto"`` for the fastest whose
    eigenvalues are all good to about 1e-10 (1e-4 in float32).
    """
    scale = check_switch("scale", scale)
    check_choice("solver", solver, SOLVERS)
    count = None if n_components is None else check_count("n_components", n_components)
    with computing(x, device) as table:
        root = _metric_root(table, metric)
        return table.deliver(
            decompose(table, count, weights=table.weights(weights), scale=scale, root=root, solver=solver, seed=seed)
        )


def _metric_root(table: Table, metric: Data | None) -> Array | None:
    """R with ``R R' = M``, as `PCAResult` keeps it."""
    if metric is None:
        return None
    metric = align(with_named_rows(metric), table.column_names, "metric")
    metric = align_columns(metric, table.column_names, "metric")
    values = as_numbers(metric, "metric").astype(np.float64)
    p = table.shape[1]
    if values.shape not in ((p,), (p, p)):
        raise InputError(f"metric has shape {values.shape}; give a {p} x {p} matrix or its diagonal.")
    if values.ndim == 1:
        if (bad := np.flatnonzero(~(np.isfinite(values) & (values > 0)))).size:
            raise InputError(f"metric must be positive; see {table.name_columns(bad)}.")
        return table.space.floats(np.sqrt(values))
    root, valid = linalg.cholesky(values)
    if not valid or not np.allclose(values, values.T, rtol=0, atol=1e-6 * abs(values).max()):
        raise InputError("metric must be symmetric and positive definite.")
    return table.space.floats(root)


def decompose(
    table: Table,
    count: int | None = None,
    *,
    weights: Host | None = None,
    scale: bool = False,
    root: Array | None = None,
    solver: str = "auto",
    seed: int = 0,
) -> PCAResult:
    """`pca` on checked arguments, left on the table's device. Other factorial methods call this."""
    space, xp = table.space, table.space.xp
    n, p = table.shape
    shares = table.shares(weights)
    is_wide = p > n and (root is None or root.ndim == 1)
    by_covariance = not is_wide and choose_solver(solver, table.rows, count) == "gram"
    (mean, variance), covariance = _moments(table, None if weights is None else shares, by_covariance)
    flat = is_flat(variance, mean, space)
    n_constant = _count_constant(table, flat, scale)
    spread = xp.sqrt(variance) if scale else space.wide.ones(p)
    rounded_mean = space.floats(mean)
    triple = Triple(
        mean=rounded_mean,
        remainder=space.floats(mean - space.wide.floats(rounded_mean)) if space.itemsize == 4 else None,
        reciprocal=space.floats(xp.where(flat, 0.0, 1 / spread)) if scale or n_constant else None,
        root=root,
        row_factor=None if weights is None else xp.sqrt(n * shares),
        covariance=covariance,
        is_implicit=table.rows.sparse and implicit.is_accurate(mean, variance, flat, root),
    )
    n_weighted = n if weights is None else int(np.count_nonzero(weights))
    most = min(p - n_constant, n_weighted - 1)
    noise = _rounding_noise(table, mean, spread, flat, root)
    solve = solve_wide if is_wide else solve_tall
    solution = solve(table.rows, triple, min(count or most, most), solver, seed, noise)
    axes, factors = in_metric(solution.vectors, root)
    inertia = long_product(space.wide.floats(shares), space.wide.floats(solution.squared_distances))
    result = PCAResult(
        eigenvalues=solution.found.values / n,
        total_inertia=float(to_host(inertia)),
        scores=solution.scores,
        weights=shares,
        squared_distances=solution.squared_distances,
        axes=axes,
        factors=factors,
        mean=mean,
        scale=spread,
        deviations=xp.where(flat, 0.0, xp.sqrt(variance) / spread),
        row_names=table.row_names,
        column_names=table.column_names,
        solver=solution.found.solver,
        _root=root,
    )
    if count is not None and axes.shape[1] < count:
        return replace(result, notes=(f"{count} axes were asked for, but only {axes.shape[1]} exist.",))
    return result


def _rounding_noise(table: Table, mean: Array, spread: Array, flat: Array, root: Array | None) -> float:
    """The largest eigenvalue of ``A'A`` that the data's own rounding gives, which grows far from the origin."""
    space, xp = table.space, table.space.xp
    n, p = table.shape
    roundings = space.floats(xp.where(flat, 0.0, space.eps * mean / spread))
    variance = float(to_host(xp.max(apply_root(roundings[None, :], root) ** 2)))
    # The upper edge of the spectrum of noise, after Marchenko and Pastur.
    return n * variance * (1 + (p / n) ** 0.5) ** 2


def _moments(table: Table, shares: Array | None, with_covariance: bool) -> tuple[ColumnMoments, Array | None]:
    if not with_covariance:
        return column_moments(table, shares), None
    require_gram_memory(table.shape[1], table.space)
    return column_covariance(table, shares)


def _count_constant(table: Table, flat: Array, scale: bool) -> int:
    constant = positions(flat)
    if len(constant) == table.shape[1]:
        raise InputError(f"{table.argument} has no variance: all its rows are the same, so there is no axis.")
    if scale and constant.size:
        raise InputError(
            f"Cannot scale constant {table.name_columns(constant)}. Drop them with "
            "gpuexpr.filter_variables, or do not scale."
        )
    return len(constant)
