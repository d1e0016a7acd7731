"""The aids to interpretation that all factorial methods share."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gpuexpr.backend.ops import long_product
from gpuexpr.backend.space import Array, Host, Space, space_of, to_host
from gpuexpr.errors import InputError, check_between, check_choice, check_count
from gpuexpr.stats.moments import column_moments, is_flat
from gpuexpr.table.aliases import AnnData, Data, Frame
from gpuexpr.table.containers import Table, computing, computing_like
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.labels import Names, align, check_same_rows, has_names
from gpuexpr.table.result import Result, make_frame

_SCREE_LENGTH = 20


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RowMap(Result):
    """Rows placed on q axes.

    `eigenvalues` (q) decrease and `explained` (q) gives each as a fraction of `total_inertia`.
    `scores` is (n, q) and `weights` (n) sums to 1. `squared_distances` (n) are to the centre.
    """

    eigenvalues: Array
    total_inertia: float
    scores: Array
    weights: Array
    squared_distances: Array
    row_names: Names = None
    notes: tuple[str, ...] = ()
    _KEY: ClassVar[str]

    @property
    def _space(self) -> Space:
        return space_of(self.scores)

    @property
    def explained(self) -> Array:
        with self._space.active():
            return self.eigenvalues / self.total_inertia

    @cached_property
    def contributions(self) -> Array:
        """(n, q): each row's share of each axis's variance, in percent."""
        with self._space.active():
            inertia = self.weights[:, None] * self.scores**2
            return 100 * inertia / self._space.xp.sum(inertia, axis=0)

    @cached_property
    def inertia_contributions(self) -> Array:
        """(n): each row's share of the cloud's whole inertia, in percent."""
        with self._space.active():
            inertia = self.weights * self.squared_distances
            return 100 * inertia / self._space.xp.sum(inertia)

    @cached_property
    def cos2(self) -> Array:
        """(n, q): how well each axis represents each row. A row at the centre gets 0."""
        with self._space.active():
            return squared_cosines(self.scores, self.squared_distances)

    def choose_dimension(self, rule: str = "elbow", *, share: float = 0.8) -> int:
        """How many axes to keep.

        ``"inertia"`` reaches `share` of the total, ``"kaiser"`` keeps eigenvalues above the mean,
        and ``"elbow"`` keeps those before the knee of the scree of the first 20.
        """
        check_choice("rule", rule, ("inertia", "kaiser", "elbow"))
        check_between("share", share, 0, 1)
        values = to_host(self.eigenvalues).astype(np.float64)
        values = values[values > 0]
        slack = 1000 * self._space.eps
        if rule == "elbow":
            return _elbow(values)
        if rule == "inertia":
            count = int(np.searchsorted(np.cumsum(values), (share - slack) * self.total_inertia)) + 1
            decided = count <= len(values)
        else:
            above_mean = values > (1 + slack) * self.total_inertia / self._dimension()
            count = max(1, int(np.count_nonzero(above_mean)))
            decided = count < len(values) or values.sum() >= (1 - slack) * self.total_inertia
        if not decided:
            raise InputError(f"The {rule} rule needs more than the {len(values)} axes computed; ask for more.")
        return count

    def _dimension(self) -> int:
        """The number of axes over which Kaiser's rule takes its mean."""
        return int(self.eigenvalues.shape[0])

    def eigenvalue_table(self) -> Frame:
        """Columns ``axis``, ``eigenvalue`` and ``explained``."""
        axes = np.arange(1, self.eigenvalues.shape[0] + 1)
        return make_frame({"axis": axes, "eigenvalue": self.eigenvalues, "explained": self.explained})

    def row_table(self) -> Frame:
        """Scores, contributions and cos2, under the rows' names."""
        columns = {"axis": self.scores, "contribution": self.contributions, "cos2_": self.cos2}
        return make_frame(columns, self.row_names)

    def supplementary_variables(self, y: Data, *, device: str | None = None) -> Array:
        """(m, q) correlations of the axes with m other variables measured on the same rows."""
        with computing(align(with_named_rows(y), self.row_names, "y"), device, "y") as table:
            if table.shape[0] != self.scores.shape[0]:
                raise InputError(f"y has {table.shape[0]} rows, but the fit has {self.scores.shape[0]}.")
            space = table.space
            weights, scores = space.floats(self.weights), space.floats(self.scores)
            return table.deliver(axis_correlations(table, weights, scores))

    def write_to(self, adata: AnnData, key: str | None = None) -> None:
        """Store the result in an AnnData as scanpy does: ``obsm["X_<key>"]`` and ``uns[key]``.

        `key` defaults to the method: ``pca``, ``mds``, ``discriminant``, ``cca`` or ``correspondence``.
        """
        key = key or self._KEY
        check_same_rows(self.row_names, adata.obs_names, self.scores.shape[0])
        adata.obsm[f"X_{key}"] = to_host(self.scores)
        adata.uns[key] = {"variance": to_host(self.eigenvalues), "variance_ratio": to_host(self.explained)}

    def _headline(self) -> str:
        n, q = self.scores.shape
        share = float(to_host(self.explained)[:q].sum())
        axes_carry = "axis carries" if q == 1 else "axes carry"
        return f"of {n:,} rows: {q} {axes_carry} {share:.1%} of the inertia"

    def _answer(self) -> dict[str, object]:
        return {"eigenvalues": self.eigenvalue_table()}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FactorMap(RowMap):
    """Rows and variables on q axes.

    `axes` (p, q) are orthonormal in the metric M and `factors` (p, q) are ``M axes``, so that
    ``scores = (x - mean) / scale @ factors``. `deviations` (p) are those of the scaled variables.
    """

    axes: Array
    factors: Array
    mean: Array
    scale: Array
    deviations: Array
    column_names: Names = None

    @cached_property
    def loadings(self) -> Array:
        """(p, q): the variables' coordinates, ``axes x sqrt(eigenvalues)``."""
        with self._space.active():
            return self.axes * self._space.xp.sqrt(self.eigenvalues)

    @cached_property
    def correlations(self) -> Array:
        """(p, q) between variables and axes. A constant variable gets 0."""
        with self._space.active():
            spread = self.deviations[:, None]
            return self._space.xp.where(spread > 0, self.loadings / spread, 0.0)

    @cached_property
    def variable_contributions(self) -> Array:
        """(p, q): each variable's share of each axis, in percent."""
        with self._space.active():
            return 100 * self.axes * self.factors

    @cached_property
    def variable_cos2(self) -> Array:
        """(p, q): how well each axis represents each variable."""
        with self._space.active():
            return self.correlations**2

    def transform(self, x: Data, *, device: str | None = None) -> Array:
        """(m, q) scores of supplementary rows."""
        with computing_like(x, self.column_names, self.axes.shape[0], device) as table:
            parameters = (table.space.floats(a) for a in (self.mean, self.scale, self.factors))
            return table.deliver(table.rows.stack(_project, *parameters, least=64))

    def top_variables(self, count: int = 20, *, n_axes: int = 2) -> Frame:
        """The variables that contribute most to the inertia of the first `n_axes` axes, in percent."""
        kept = min(check_count("n_axes", n_axes), self.axes.shape[1])
        values = to_host(self.eigenvalues)[:kept]
        per_axis = 100 * to_host(self.axes)[:, :kept] * to_host(self.factors)[:, :kept]
        shares = per_axis @ (values / values.sum())
        order = np.argsort(-shares, kind="stable")[: check_count("count", count)]
        names = order if self.column_names is None else self.column_names[order]
        return make_frame({"position": order, "contribution": shares[order]}, names)

    def biplot(self, scaling: str = "rows") -> tuple[Array, Array]:
        """Coordinates of rows and variables whose products rebuild the centred table.

        ``"rows"`` preserves distances between rows; ``"columns"`` preserves angles between variables.
        """
        check_choice("scaling", scaling, ("rows", "columns"))
        if scaling == "rows":
            return self.scores, self.axes
        with self._space.active():
            return self.scores / self._space.xp.sqrt(self.eigenvalues), self.loadings

    def _column_coordinates(self) -> Array:
        return self.loadings

    def column_table(self) -> Frame:
        """Coordinates, correlations and contributions, under the variables' names."""
        columns = {
            "axis": self._column_coordinates(),
            "correlation": self.correlations,
            "contribution": self.variable_contributions,
        }
        return make_frame(columns, self.column_names)

    def write_to(self, adata: AnnData, key: str | None = None) -> None:
        """Also stores the axes, in ``varm["PCs"]`` for the key ``"pca"`` and else in ``varm[key]``.

        The AnnData may have more variables than the fit. As in scanpy, those get zeros.
        """
        key = key or self._KEY
        axes = np.zeros((adata.n_vars, self.axes.shape[1]), self._space.host_dtype)
        axes[_places_among(self.column_names, self.axes.shape[0], adata.var)] = to_host(self.axes)
        super().write_to(adata, key)
        adata.varm["PCs" if key == "pca" else key] = axes

    def _answer(self) -> dict[str, object]:
        return super()._answer() | {"leading variables": self.top_variables(5)}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DerivedMap(FactorMap):
    """A map whose axes come from the PCA of another table, so that its correlations are measured."""

    _correlations: Array

    @cached_property
    def correlations(self) -> Array:
        return self._correlations

    def _column_coordinates(self) -> Array:
        return self._correlations


def map_fields(fit: FactorMap) -> dict[str, Any]:
    return {field.name: getattr(fit, field.name) for field in fields(FactorMap)}


def _elbow(values: Host) -> int:
    """The knee is the eigenvalue furthest below the line from the first to the last."""
    values = values[:_SCREE_LENGTH]
    sag = np.linspace(values[0], values[-1], len(values)) - values
    return int(sag.argmax()) if sag.max() > 1e-9 * values[0] else len(values)


def _places_among(fitted: Names, count: int, var: Frame) -> Host:
    """Where the fit's variables stand in an AnnData, which may have more."""
    if len(var) == count and (not has_names(fitted) or var.index.equals(fitted)):
        return np.arange(count)
    if has_names(fitted) and len(var) > count:
        flagged = np.flatnonzero(var["highly_variable"]) if "highly_variable" in var else np.empty(0, int)
        # The flags tell apart genes of the same name.
        for places in (flagged, np.flatnonzero(var.index.isin(fitted))):
            if var.index[places].equals(fitted):
                return places
    raise InputError(
        f"The AnnData does not have the fit's {count:,} variables, once each and in the same order. If the fit was "
        "made from raw, write to adata.raw.to_adata(); if names repeat, call adata.var_names_make_unique() before it."
    )


def _project(block: Array, mean: Array, scale: Array, factors: Array) -> Array:
    return ((block - mean) / scale) @ factors


def squared_cosines(scores: Array, squared_distances: Array) -> Array:
    xp = space_of(scores).xp
    return xp.where(squared_distances[:, None] > 0, scores**2 / squared_distances[:, None], 0.0)


def axis_correlations(table: Table, weights: Array, scores: Array) -> Array:
    """(p, q) weighted correlations of a table's columns with centred scores. 0 for a flat column."""
    space = table.space
    xp, wide = space.xp, space.wide
    mean, variance = column_moments(table, weights)
    covariance = table.rows.sum(_cross, space.floats(mean), beside=(weights[:, None] * scores,), least=64)
    spread = xp.sqrt(variance[:, None] * wide.floats(long_product(weights, scores**2)))
    return xp.where(is_flat(variance, mean, space)[:, None], 0.0, covariance / spread)


def _cross(block: Array, weighted_scores: Array, mean: Array) -> Array:
    return long_product((block - mean).T, weighted_scores)
