"""The metrics. Each gives a fast tile of distances, the cells that are inexact, and exact pairs.

The fast forms are matrix products, which cancel for points that are close compared with their
length. Such cells are recomputed from differences.

A new metric is a subclass of `Metric` and an entry in `METRICS`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.blocks import add_up
from gpuexpr.backend.kernels.cityblock import absolute_gaps
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.kernels.products import ProductForm, product_tile
from gpuexpr.backend.ops import column_sums, overwrite, row_dots
from gpuexpr.backend.space import Array, Space, map_arrays, namespace, space_of, to_host
from gpuexpr.errors import InputError, check_choice
from gpuexpr.stats.moments import centre_rows
from gpuexpr.stats.ranks import rank_rows
from gpuexpr.table.containers import Table

#: A row that keeps no more than this share of its squared length on the shared columns is compared exactly.
_LEAST_SHARED_LENGTH = 0.05

#: Whether distances are Euclidean between some points, the squares of such, or neither. Ward's method asks.
Geometry = Literal["euclidean", "squared", "other"]


class Points(NamedTuple):
    """Rows made ready for a metric."""

    #: What exact distances are computed from.
    exact: Array
    #: What the products are formed from: centred or normalised, with 0 for a missing value.
    fast: Array
    #: Squared lengths of `fast`; NaN for a row on which the metric is undefined.
    squares: Array
    #: 1 where a value is present, or None when nothing is missing.
    present: Array | None


def _closeness(space: Space) -> float:
    """Below this share of a squared length, a product has lost too many digits."""
    return 1e-4 if space.itemsize == 8 else 2e-2


def relative_error(space: Space) -> float:
    """A few roundings of a squared length, over the smallest distance that is not recomputed."""
    return 6 * space.eps / _closeness(space)


def squared_gaps(a: Array, a_squares: Array, b: Array, b_squares: Array) -> Array:
    """``|a|^2 + |b|^2 - 2 a.b`` for all pairs of rows."""
    tile = (-2 * a) @ b.T
    tile += a_squares[:, None]
    tile += b_squares
    return tile


def _rescaled(total: Array, shared: Array, width: int) -> Array:
    """Scale a sum over the shared columns up to all of them. NaN when none is shared."""
    return total * (width / shared)


def _differences(a: Array, b: Array) -> tuple[Array, Array]:
    """``a - b`` with 0 where either is missing, and 1 where both are present."""
    space = space_of(a)
    gaps = a - b
    present = ~space.xp.isnan(gaps)
    return space.xp.where(present, gaps, 0.0), space.floats(present)


def _presence(x: Array, incomplete: bool) -> Array | None:
    return space_of(x).floats(~namespace(x).isnan(x)) if incomplete else None


@dataclass(frozen=True)
class Metric:
    """`tile` and `pairs` return an inner value, which `finish` turns into the distance.

    A subclass needs `prepare` and `tile`, and `pairs` if any cell may be inexact. The rest is optional.
    """

    #: The largest distance there can be, if there is one.
    ceiling: ClassVar[float | None] = None

    @property
    def geometry(self) -> Geometry:
        return "other"

    @property
    def has_coordinates(self) -> bool:
        return False

    @property
    def undefined_for(self) -> str | None:
        """What the rows are that have no distance, such as ``"constant"``. None if only an overflow gives such."""
        return None

    def fitted(self, tables: Sequence[Table], centre: Array, incomplete: bool) -> "Metric":
        """The metric with what it needs from the data. `centre` (p) is the mean of all the tables' rows."""
        return self

    def coordinates(self, points: Points) -> Array:
        """With `has_coordinates`: rows whose Euclidean distance is the metric, or its root if that is squared."""
        return points.fast

    def primitive(self, incomplete: bool) -> Primitive[..., Any] | None:
        """The one that makes its tiles, if any does."""
        return None

    def product_form(self, a: Points, b: Points) -> ProductForm | None:
        """For a tile that is one product and no more. It then takes the place of `tile`."""
        return None

    def prepare(self, x: Array, incomplete: bool) -> Points:
        """Make a block of rows ready. `incomplete` says whether any value of the whole table is missing."""
        raise NotImplementedError

    def tile(self, a: Points, b: Points) -> tuple[Array, Array | None]:
        """Inner values of all pairs, and a mask of those that `pairs` must recompute."""
        raise NotImplementedError

    def pairs(self, a: Array, b: Array) -> Array:
        """Exact inner values of row i of `a` with row i of `b`."""
        raise NotImplementedError

    def finish(self, values: Array) -> Array:
        return values

    def pair_cost(self, width: int) -> int:
        """About how many values `pairs` holds for each pair, which sets the size of its blocks."""
        return 4 * width


@dataclass(frozen=True)
class Euclidean(Metric):
    squared: bool = False
    centre: Array = None

    @property
    def geometry(self) -> Geometry:
        return "squared" if self.squared else "euclidean"

    @property
    def has_coordinates(self) -> bool:
        return True

    def fitted(self, tables: Sequence[Table], centre: Array, incomplete: bool) -> Metric:
        return replace(self, centre=centre)

    def prepare(self, x: Array, incomplete: bool) -> Points:
        xp = namespace(x)
        fast = xp.where(xp.isnan(x), 0.0, x - self.centre) if incomplete else x - self.centre
        return Points(x, fast, row_dots(fast, fast), _presence(x, incomplete))

    def primitive(self, incomplete: bool) -> Primitive[..., Any] | None:
        return None if incomplete else product_tile

    def product_form(self, a: Points, b: Points) -> ProductForm | None:
        if a.present is not None:
            return None
        # Points that are close have nearly equal lengths, so one side's length is enough.
        limits = _closeness(space_of(a.fast)) * a.squares
        return ProductForm(-2.0, a.squares, b.squares, limits, rooted=not self.squared)

    def tile(self, a: Points, b: Points) -> tuple[Array, Array | None]:
        assert a.present is not None and b.present is not None
        lengths = (a.fast * a.fast) @ b.present.T + a.present @ (b.fast * b.fast).T
        tile = lengths - 2 * (a.fast @ b.fast.T)
        return _rescaled(tile, a.present @ b.present.T, a.fast.shape[1]), tile < _closeness(space_of(tile)) * lengths

    def pairs(self, a: Array, b: Array) -> Array:
        gaps, present = _differences(a, b)
        return _rescaled(row_dots(gaps, gaps), namespace(a).sum(present, axis=1), a.shape[1])

    def finish(self, values: Array) -> Array:
        return values if self.squared else overwrite("sqrt", values)


@dataclass(frozen=True)
class Mahalanobis(Euclidean):
    """Its matrices are in float64, since groups far apart make a covariance that float32 would take for singular."""

    covariance: Array = None
    whitening: Array = None
    incomplete: bool = False

    def fitted(self, tables: Sequence[Table], centre: Array, incomplete: bool) -> Metric:
        covariance, whitening = _pooled_covariance(tables, centre)
        return replace(self, centre=centre, covariance=covariance, whitening=whitening, incomplete=incomplete)

    def prepare(self, x: Array, incomplete: bool) -> Points:
        # A row with a missing value turns to NaN here, which sends its pairs to `pairs`.
        space = space_of(x)
        fast = space.floats((space.wide.floats(x) - space.wide.floats(self.centre)) @ self.whitening.T)
        squares = row_dots(fast, fast)
        return Points(x, fast, space.xp.where(space.xp.isnan(squares), 0.0, squares), None)

    def primitive(self, incomplete: bool) -> Primitive[..., Any] | None:
        return super().primitive(self.incomplete)

    def product_form(self, a: Points, b: Points) -> ProductForm | None:
        return None if self.incomplete else super().product_form(a, b)

    def tile(self, a: Points, b: Points) -> tuple[Array, Array | None]:
        tile = squared_gaps(a.fast, a.squares, b.fast, b.squares)
        return tile, ~(tile >= _closeness(space_of(tile)) * a.squares[:, None])

    def pairs(self, a: Array, b: Array) -> Array:
        space = space_of(a).wide
        gaps, present = _differences(space.floats(a), space.floats(b))
        if not self.incomplete:
            white = gaps @ self.whitening.T
            return space_of(a).floats(row_dots(white, white))
        # Each pair has its own covariance, with the identity in the place of the columns that it lacks.
        shared = self.covariance * linalg.outer(present) + space.eye(a.shape[1]) * (1 - present[:, None, :])
        white = linalg.matvec(linalg.whitener(shared)[0], gaps)
        n_shared = space.xp.sum(present, axis=1)
        return space_of(a).floats(_rescaled(row_dots(white, white), n_shared, a.shape[1]))

    def pair_cost(self, width: int) -> int:
        return 4 * width * (width if self.incomplete else 1)


def _complete_scatter(block: Array, centre: Array) -> tuple[Array, Array, Array]:
    """The count, the sums and the products of the centred rows that have no missing value."""
    space = space_of(block).wide
    xp = space.xp
    complete = ~xp.any(xp.isnan(block), axis=1, keepdims=True)
    centred = xp.where(complete, space.floats(block) - space.floats(centre), 0.0)
    return column_sums(space.floats(complete)), column_sums(centred), centred.T @ centred


def _pooled_covariance(tables: Sequence[Table], centre: Array) -> tuple[Array, Array]:
    """The covariance and its whitening. As in SciPy, it pools all the rows given and divides by n - 1."""
    space, width = tables[0].space, tables[0].shape[1]
    remedy = "Use fewer columns, such as the first principal components."
    if sum(table.shape[0] for table in tables) <= width:
        raise InputError(f"The Mahalanobis distance needs more rows than the {width:,} columns. {remedy}")
    count, sums, scatter = add_up(
        map_arrays(space.adopt, table.rows.sum(_complete_scatter, centre, least=width)) for table in tables
    )
    covariance = (scatter - linalg.outer(sums) / count) / (count - 1)
    whitening, _, valid = linalg.whitener(covariance)
    if not to_host(valid):
        dependent = np.flatnonzero(~to_host(linalg.skipping_cholesky(covariance)[1]))
        raise InputError(
            f"The Mahalanobis distance is undefined: over the complete rows, "
            f"{tables[0].name_columns(dependent)} is constant or a combination of others. {remedy}"
        )
    return covariance, whitening


class Cityblock(Metric):
    def primitive(self, incomplete: bool) -> Primitive[..., Any] | None:
        return absolute_gaps

    def prepare(self, x: Array, incomplete: bool) -> Points:
        return Points(x, x, space_of(x).zeros(x.shape[0]), _presence(x, incomplete))

    def tile(self, a: Points, b: Points) -> tuple[Array, Array | None]:
        tile = absolute_gaps(a.fast, b.fast, a.present is not None)
        if a.present is None or b.present is None:
            return tile, None
        return _rescaled(tile, a.present @ b.present.T, a.fast.shape[1]), None


@dataclass(frozen=True)
class _Angular(Metric):
    """One minus a cosine or a correlation. `unsigned` gives sqrt(1 - r^2) instead."""

    centred: bool = True
    ranked: bool = False
    unsigned: bool = False
    ceiling = 2.0

    @property
    def geometry(self) -> Geometry:
        return "euclidean" if self.unsigned else "squared"

    @property
    def has_coordinates(self) -> bool:
        return not self.unsigned

    @property
    def undefined_for(self) -> str:
        return "constant" if self.centred else "all zero"

    def coordinates(self, points: Points) -> Array:
        # Unit rows are 2 (1 - r) apart, squared.
        return points.fast * 0.5**0.5

    def unit_rows(self, x: Array, present: Array | None) -> Array:
        """Rows of length 1, with 0 in absent cells; NaN throughout where no direction exists."""
        xp = namespace(x)
        if self.ranked:
            x = rank_rows(x if present is None else xp.where(present, x, xp.nan))
        x = x if present is None else xp.where(present, x, 0.0)
        # A power of two rescales without rounding, and keeps the squares from overflowing.
        largest = xp.maximum(xp.max(xp.abs(x), axis=1, keepdims=True), space_of(x).tiny)
        x = x * 2.0 ** -xp.round(xp.log2(largest))
        if self.centred:
            x, squares, flat = centre_rows(x, present)
            squares = xp.where(flat, xp.nan, squares)
        else:
            squares = row_dots(x, x)
        return x / xp.sqrt(squares)[:, None]

    def prepare(self, x: Array, incomplete: bool) -> Points:
        unit = self.unit_rows(x, ~namespace(x).isnan(x) if incomplete else None)
        return Points(x, unit, row_dots(unit, unit), _presence(x, incomplete))

    def primitive(self, incomplete: bool) -> Primitive[..., Any] | None:
        return None if incomplete or self.unsigned else product_tile

    def product_form(self, a: Points, b: Points) -> ProductForm | None:
        if a.present is not None or self.unsigned:
            return None
        ones = space_of(a.fast).ones(a.fast.shape[0])
        return ProductForm(-1.0, ones, None, _closeness(space_of(ones)) * ones, ceiling=self.ceiling)

    def tile(self, a: Points, b: Points) -> tuple[Array, Array | None]:
        tile = (-a.fast) @ b.fast.T
        inexact = None
        if a.present is not None and b.present is not None:
            tile, inexact = self._on_shared_columns(-tile, a, b)
        if self.unsigned:
            tile *= -tile
        tile += 1.0
        close = tile < _closeness(space_of(tile))
        return tile, close if inexact is None else close | inexact

    def _on_shared_columns(self, dots: Array, a: Points, b: Points) -> tuple[Array, Array]:
        """Minus the cosines over the columns that both rows have, and which of them are inexact."""
        assert a.present is not None and b.present is not None
        xp = namespace(dots)
        left, right = (a.fast * a.fast) @ b.present.T, a.present @ (b.fast * b.fast).T
        shared = a.present @ b.present.T
        if self.centred:
            left_sums, right_sums = a.fast @ b.present.T, a.present @ b.fast.T
            dots = dots - left_sums * right_sums / shared
            left, right = left - left_sums**2 / shared, right - right_sums**2 / shared
        inexact = ~(xp.minimum(left, right) > _LEAST_SHARED_LENGTH)
        if self.ranked:
            # Ranks change when a row loses columns to its partner.
            counts = xp.maximum(xp.sum(a.present, axis=1)[:, None], xp.sum(b.present, axis=1))
            inexact = inexact | (shared < counts)
        return -dots / xp.sqrt(left * right), inexact

    def pairs(self, a: Array, b: Array) -> Array:
        shared = ~namespace(a).isnan(a - b)
        u, v = self.unit_rows(a, shared), self.unit_rows(b, shared)
        # 1 - r and 1 + r, in forms that do not cancel.
        apart = row_dots(u - v, u - v) / 2
        return apart * row_dots(u + v, u + v) / 2 if self.unsigned else apart

    def finish(self, values: Array) -> Array:
        return overwrite("sqrt", values) if self.unsigned else overwrite("minimum", values, self.ceiling)


METRICS: dict[str, Metric] = {
    "euclidean": Euclidean(),
    "sqeuclidean": Euclidean(squared=True),
    "cityblock": Cityblock(),
    "mahalanobis": Mahalanobis(),
    "cosine": _Angular(centred=False),
    "correlation": _Angular(),
    "squared_correlation": _Angular(unsigned=True),
    "spearman": _Angular(ranked=True),
    "squared_spearman": _Angular(ranked=True, unsigned=True),
}


def metric_named(name: str) -> Metric:
    """The metric before it is `fitted` to any table."""
    check_choice("metric", name, METRICS)
    return METRICS[name]
