"""Canonical correlation analysis: the SVD of the cross-product of two whitened PCAs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import long_product, row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, to_host
from gpuexpr.errors import InputError, check_between, check_count
from gpuexpr.factor.aids import DerivedMap, axis_correlations
from gpuexpr.factor.decomposition import axis_signs
from gpuexpr.factor.pca import PCAResult, decompose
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
    x: Any,
    y: Any,
    n_components: int | None = None,
    *,
    ridge: float | tuple[float, float] = 0.0,
    device: str | None = None,
) -> CCAResult:
    """Pairs of combinations of the columns of (n, p) and (n, m) that correlate the most.

    `ridge`, one value or one per table, is added to the diagonal of each correlation matrix. It is
    needed once the tables together have as many columns as rows.
    """
    ridges = finite_numbers(ridge, "ridge").tolist()
    if len(ridges) > 2:
        raise InputError(f"ridge has {len(ridges)} values; give one, or one per table.")
    ridges = [ridges[0], ridges[-1]]
    for value in ridges:
        check_between("ridge", value, 0, np.inf)
    with computing(x, device) as first:
        space, n = first.space, first.shape[0]
        second = take_in_beside(first, align(with_named_rows(y), first.row_names, "y"), device, "y")
        if second.shape[0] != n:
            raise InputError(f"x has {n} rows and y has {second.shape[0]}; they must be the same samples.")
        tables = first, replace(second, rows=Rows(space.floats(second.array())), row_names=first.row_names)
        fits = [decompose(table, scale=True) for table in tables]
        free = sum(fit.axes.shape[1] for fit, value in zip(fits, ridges, strict=True) if value == 0)
        if free > n - 1 - any(ridges):
            raise InputError(
                f"{n} rows are too few for {first.shape[1]} and {second.shape[1]} columns: some correlations would "
                "be 1 whatever the data. Set ridge (try 0.1), or keep fewer columns."
            )
        spreads = [space.floats(space.xp.sqrt(f.eigenvalues + v)) for f, v in zip(fits, ridges, strict=True)]
        left, values, right = linalg.svd(long_product((fits[0].scores / spreads[0]).T, fits[1].scores / spreads[1]) / n)
        values, total = space.xp.minimum(values, 1.0), float(to_host(values @ values))
        q = values.shape[0] if n_components is None else min(values.shape[0], check_count("n_components", n_components))
        signs = axis_signs(fits[0].axes @ (left[:, :q] * spreads[0][:, None]))
        sides: list[dict[str, Any]] = [
            _side(table, fit, spread, rotation[:, :q] * signs)
            | {"eigenvalues": values[:q] ** 2, "total_inertia": total}
            for table, fit, spread, rotation in zip(tables, fits, spreads, (left, right), strict=True)
        ]
        return first.deliver(CCAResult(**sides[0], canonical_correlations=values[:q], y=SecondTable(**sides[1])))


def _side(table: Table, fit: PCAResult, spread: Array, rotation: Array) -> dict[str, Any]:
    white = fit.scores / spread
    scores = white @ rotation
    kept = ("weights", "mean", "scale", "deviations", "row_names", "column_names")
    return {name: getattr(fit, name) for name in kept} | {
        "scores": scores,
        "squared_distances": row_dots(white, white),
        "axes": fit.axes @ (rotation * spread[:, None]),
        "factors": fit.axes @ (rotation / spread[:, None]),
        "_correlations": axis_correlations(table, fit.weights, scores),
    }
