"""The rows that EM runs on: a small summary for the early iterations, then all the data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.kernels import small, softmax, whitened
from gpuexpr.backend.ops import positions, row_keys
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, space_of, to_host
from gpuexpr.errors import InputError
from gpuexpr.mixture.expectation import Fused, Sample, centre_block
from gpuexpr.stats.moments import column_moments, is_flat
from gpuexpr.table.containers import Table

_POOL_VALUES = 2**19
_ROWS_PER_PARAMETER = 8
_GRID = 48
#: Up to this many values, float64 costs nothing worth saving.
_SMALL = 2**16
_USUAL_SUMMARY_PASSES, _USUAL_WHOLE_PASSES = 150, 5
_USUAL_WHITENED_SHARE = 0.05


@dataclass(frozen=True)
class Prepared:
    """A table ready for EM. All rows are relative to `centre`."""

    centre: Host
    #: From the smallest summary to the whole data.
    levels: tuple[Sample, ...]
    #: The whole data in its own order, whereas the last level may have merged repeated rows.
    ordered: Sample
    #: The smallest level on the host, where the starts are drawn.
    points: Host
    weights: Host

    @property
    def total(self) -> float:
        return self.ordered.total


def prepare(
    table: Table,
    weights: Host | None,
    n_components: int,
    rng: np.random.Generator,
    *,
    one_centre: bool = False,
    summary_rows: int = 2048,
    n_starts: int = 11,
) -> Prepared:
    """With `one_centre` all columns are shifted alike, so that the diagonal stays the diagonal.

    `n_starts` counts the starts of all the fits to come, to judge whether a kernel pays.
    """
    space, (n, d) = table.space, table.shape
    placed = None if weights is None else space.floats(weights)
    mean, variance = (to_host(part).astype(np.float64) for part in column_moments(table, placed))
    if (flat := np.flatnonzero(is_flat(variance, mean, space))).size:
        raise InputError(f"{table.name_columns(flat)} is constant, so no Gaussian fits it; drop it.")
    centre = np.full(d, mean.mean()) if one_centre else mean
    # Rounded as the rows are, so that what is taken away is what is added back.
    centre = centre.astype(space.host_dtype).astype(np.float64)
    floors = _collapse_floors(mean, variance, space.eps)
    total = float(n if weights is None else weights.sum())
    rows = table.rows.derive(centre_block, space.floats(centre))
    size = max(summary_rows, _ROWS_PER_PARAMETER * n_components * softmax.feature_count(d))
    fused = _choose_kernels(space, (n, d), min(n, size), n_starts, n_components)
    ordered = Sample(rows, placed, total, floors, fused)

    def level(points: Array, counts: Array) -> Sample:
        place = space.wide if points.shape[0] * d <= _SMALL else space
        return Sample(Rows(place.floats(points)), place.floats(counts), total, floors, fused)

    pool, pool_weights = _pool(rows, weights, max(_POOL_VALUES // d, 4 * size), rng)
    levels = [_whole(ordered, pool, level)]
    if len(pool) * 4 <= levels[0].rows.shape[0]:
        levels.insert(0, level(pool, pool_weights))
    if min(len(pool), levels[0].rows.shape[0]) > 2 * size:
        pool, pool_weights = _merge_repeats(*_stratified(pool, pool_weights, size, rng))
        levels.insert(0, level(pool, pool_weights))
    else:
        pool, pool_weights = _merge_repeats(pool, pool_weights)
    return Prepared(centre, tuple(levels), ordered, pool, pool_weights)


def _collapse_floors(mean: Host, variance: Host, eps: float) -> Host:
    """(d) variances that rounding alone would give: in the arithmetic, or in data far from 0."""
    of_arithmetic = max(1e-20, (30 * eps) ** 2) * variance
    of_data = (2 * eps * mean) ** 2
    return np.maximum(of_arithmetic, of_data)


def _choose_kernels(space: Space, shape: tuple[int, int], summary_rows: int, starts: int, k: int) -> Fused:
    n, d = shape
    terms = (_USUAL_SUMMARY_PASSES * summary_rows + _USUAL_WHOLE_PASSES * n) * starts * k
    expanded = softmax.kernel_pays(space, d, k, terms)
    paid = expanded and space.on_host
    return Fused(
        expanded=expanded,
        whitened=whitened.kernel_pays(space, d, _USUAL_WHITENED_SHARE * terms, paid=paid),
        factors=small.kernel_pays(d, _USUAL_SUMMARY_PASSES * starts * k, paid=paid),
    )


def _pool(rows: Rows, weights: Host | None, size: int, rng: np.random.Generator) -> tuple[Host, Host]:
    """At most `size` rows on the host, one from each stretch of the table, with the whole's weight."""
    present = None if weights is None else np.flatnonzero(weights)
    n = rows.shape[0] if present is None else len(present)
    index = np.arange(min(n, size))
    if n > size:
        edges = np.arange(size + 1) * n // size
        index = rng.integers(edges[:-1], edges[1:])
    index = index if present is None else present[index]
    points = to_host(rows.take(index)).astype(np.float64, copy=False)
    if weights is None:
        return points, np.full(len(index), n / len(index))
    return points, weights[index] * (weights.sum() / weights[index].sum())


def _whole(ordered: Sample, pool: Host, level: Callable[[Array, Array], Sample]) -> Sample:
    """All the data: with repeated rows as weights if they are many, and in float64 if it is small."""
    rows, (n, d) = ordered.rows, ordered.rows.shape
    if not rows.in_memory:
        return ordered
    glimpse = pool[:: max(1, len(pool) // 4096)]
    distinct, _ = _merge_repeats(glimpse, np.ones(len(glimpse)))
    repeats = len(distinct) < 0.8 * len(glimpse)
    if not repeats and n * d > _SMALL:
        return ordered
    points = rows.whole()
    counts = ordered.space.ones(n) if ordered.weights is None else ordered.weights
    return level(*_merge_repeats(points, counts)) if repeats else level(points, counts)


def _merge_repeats(points: Array, weights: Array) -> tuple[Array, Array]:
    """Distinct rows and their summed weights. Should equal rows ever sort apart, they merely stay so."""
    wide, n = space_of(points).wide, points.shape[0]
    xp = wide.xp
    order = xp.argsort(row_keys(points), stable=False)
    points = take_rows(points, order)
    differs_from_next = xp.any(points[1:, :] != points[:-1, :], axis=1)
    ends = np.append(positions(differs_from_next), n - 1)
    beginnings = np.append(0, ends[:-1] + 1)
    summed = np.add.reduceat(to_host(take_rows(weights, order)).astype(np.float64), beginnings)
    return take_rows(points, ends), wide.floats(summed)


def leading_plane(points: Host, weights: Host, learn_from: int | None = None) -> Host:
    """(rows, 2) standardised coordinates on the first two principal axes; zeros where none exists."""
    few = slice(None, None, max(1, len(points) // (learn_from or len(points))))
    shares = weights[few] / weights[few].sum()
    mean = shares @ points[few]
    gaps = points[few] - mean
    covariance = (gaps.T * shares) @ gaps
    deviations = np.sqrt(np.diag(covariance)) + (np.diag(covariance) == 0)
    values, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    kept = np.flatnonzero(values > 1e-9)[::-1][:2]
    # Signs are set against an irregular direction, to which no axis is likely to be orthogonal.
    irregular = np.sqrt(np.arange(2, len(axes) + 2))
    axes = axes[:, kept] * np.sign(irregular @ axes[:, kept])
    projection = axes / np.sqrt(values[kept]) / deviations[:, None]
    projection = np.pad(projection, ((0, 0), (0, 2 - len(kept))))
    return (projection.T @ points.T - (mean @ projection)[:, None]).T


def standardised(points: Host, weights: Host) -> Host:
    centred = points - weights @ points / weights.sum()
    deviations = np.sqrt(weights @ centred**2 / weights.sum())
    return centred / np.where(deviations > 0, deviations, 1.0)


def _stratified(points: Host, weights: Host, size: int, rng: np.random.Generator) -> tuple[Host, Host]:
    """About `size` rows with weights that make their sums unbiased.

    Rows are binned on the leading plane and drawn evenly along the bins, more thinly where they are
    dense. A rare group keeps its rows, and the error is far below that of a simple random sample.
    """
    plane = leading_plane(points, weights, learn_from=4096)
    cells = np.clip((plane * (_GRID / 10) + _GRID / 2).astype(np.int16), 0, _GRID - 1)
    cell = cells[:, 0] * np.int16(_GRID) + cells[:, 1]
    order = np.argsort(cell, kind="stable")
    rate = (weights / np.bincount(cell, weights)[cell] ** 0.35)[order]
    rate *= size / rate.sum()
    draws = np.diff(np.floor(np.cumsum(rate) + rng.random()), prepend=0.0)
    kept = np.flatnonzero(draws)
    drawn = weights[order[kept]] / np.minimum(rate[kept], 1.0)
    return points[order[kept]], drawn * (weights.sum() / drawn.sum())
