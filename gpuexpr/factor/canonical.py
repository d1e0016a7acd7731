"""Canonical correlation analysis: the SVD of the cross-product of two whitened PCAs."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import long_product, row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, to_host
from gpuexpr.errors import InputError, check_between, check_count
from gpuexpr.factor.aids import DerivedMap, axis_correlations, map_fields
from gpuexpr.factor.decomposition import axis_signs
from gpuexpr.factor.pca import PCAResult, decompose
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Table, computing, take_in_beside
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import finite_numbers
from gpuexpr.table.labels import align


class SecondTable(DerivedMap):
    """The aids for `y`."""

    _KEY = "cca_y"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CCAResult(DerivedMap):
    """The aids describe `x`; the same for `y` are in `y`. `eigenvalues` are the squared correlations.

    `scores` have variance 1, or less under a ridge, and `factors` apply to standardised variables.
    Under a ridge, `canonical_correlations` are the regularised ones, which are the honest guide.
    """

    canonical_correlations: Array
    y: SecondTable
    _KEY = "cca"


def cca(
    x: Data,
    y: Data,
    n_components: int | None = None,
    *,
    ridge: float | tuple[float, float] = 0.0,
    device: str | None = None,
) -> CCAResult:
    """Pairs of combinations of the columns of (n, p) and (n, m) that correlate the most.

    `ridge`, one value or one per table, is added to the diagonal of each correlation matrix. It is
    needed once the tables together have as many columns as rows.
    """
    ridges = _checked_ridges(ridge)
    with computing(x, device) as first:
        space, xp, n = first.space, first.space.xp, first.shape[0]
        second = take_in_beside(first, align(with_named_rows(y), first.row_names, "y"), device, "y")
        if second.shape[0] != n:
            raise InputError(f"x has {n} rows and y has {second.shape[0]}; they must be the same samples.")
        second = replace(second, rows=Rows(space.floats(second.array())), row_names=first.row_names)
        x_side, y_side = _Side.of(first, ridges[0]), _Side.of(second, ridges[1])
        _check_enough_rows(x_side, y_side)

        left, values, right = linalg.svd(long_product(x_side.whitened().T, y_side.whitened()) / n)
        total = float(to_host(values @ values))
        values = xp.minimum(values, 1.0)
        q = values.shape[0]
        if n_components is not None:
            q = min(q, check_count("n_components", n_components))
        signs = axis_signs(x_side.axes(left[:, :q]))
        x_fields = x_side.fields(left[:, :q] * signs, values[:q], total)
        y_fields = y_side.fields(right[:, :q] * signs, values[:q], total)
        return first.deliver(CCAResult(**x_fields, canonical_correlations=values[:q], y=SecondTable(**y_fields)))


def _checked_ridges(ridge: float | tuple[float, float]) -> tuple[float, float]:
    values = finite_numbers(ridge, "ridge").tolist()
    if len(values) > 2:
        raise InputError(f"ridge has {len(values)} values; give one, or one per table.")
    for value in values:
        check_between("ridge", value, 0, np.inf)
    return values[0], values[-1]


class _Side(NamedTuple):
    """One of the two tables, and its PCA."""

    table: Table
    ridge: float
    fit: PCAResult
    #: The deviations along the PCA's axes, with the ridge added to their variances.
    spread: Array

    @classmethod
    def of(cls, table: Table, ridge: float) -> "_Side":
        fit = decompose(table, scale=True)
        return cls(table, ridge, fit, table.space.floats(table.space.xp.sqrt(fit.eigenvalues + ridge)))

    def whitened(self) -> Array:
        return self.fit.scores / self.spread

    def axes(self, rotation: Array) -> Array:
        return self.fit.axes @ (rotation * self.spread[:, None])

    def fields(self, rotation: Array, correlations: Array, total_inertia: float) -> dict[str, Any]:
        """The fields of a `DerivedMap`. `rotation` turns the whitened scores into the canonical ones."""
        white = self.whitened()
        scores = white @ rotation
        return map_fields(self.fit) | {
            "eigenvalues": correlations**2,
            "total_inertia": total_inertia,
            "scores": scores,
            "squared_distances": row_dots(white, white),
            "axes": self.axes(rotation),
            "factors": self.fit.axes @ (rotation / self.spread[:, None]),
            "_correlations": axis_correlations(self.table, self.fit.weights, scores),
        }


def _check_enough_rows(x_side: _Side, y_side: _Side) -> None:
    """Centred columns span n - 1 dimensions. Those without a ridge must fit in, and leave one to a table with one."""
    n = x_side.table.shape[0]
    free = sum(side.fit.axes.shape[1] for side in (x_side, y_side) if side.ridge == 0)
    available = n - 2 if x_side.ridge or y_side.ridge else n - 1
    if free > available:
        raise InputError(
            f"{n} rows are too few for {x_side.table.shape[1]} and {y_side.table.shape[1]} columns: some correlations "
            "would be 1 whatever the data. Set ridge (try 0.1), or keep fewer columns."
        )
