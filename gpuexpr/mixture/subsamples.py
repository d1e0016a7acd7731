"""A few weighted rows on the host that stand for a table."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.blocks import spans
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.jobs import slab_height
from gpuexpr.backend.ops import positions, row_keys
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, to_host
from gpuexpr.mixture.missing import zero_filled

_GRID = 48
#: With more columns, the leading plane is sought within a few powers of their covariance, which is never formed.
_MOST_DIAGONALISED, _SUBSPACE, _POWERS = 64, 6, 4


class Subsample(NamedTuple):
    points: Host
    weights: Host
    #: Where the points are in the table.
    positions: Host

    def pick(self, places: Host, weights: Host) -> "Subsample":
        return Subsample(take_rows(self.points, places), weights, self.positions[places])

    def merged(self) -> "Subsample":
        return self.pick(*distinct_rows(self.points, self.weights))


def pooled_rows(rows: Rows, weights: Host | None, size: int, rng: np.random.Generator) -> Subsample:
    """At most `size` rows on the host, one from each stretch of the table, with the whole's weight."""
    present = None if weights is None else np.flatnonzero(weights)
    n = rows.shape[0] if present is None else len(present)
    index = np.arange(min(n, size))
    if n > size:
        edges = np.arange(size + 1) * n // size
        index = rng.integers(edges[:-1], edges[1:])
    index = index if present is None else present[index]
    # A card may have too little memory for them all at once.
    height = len(index) if rows.space.on_host else max(slab_height(rows.space, rows.shape[1]), 1)
    points = np.concatenate(
        [to_host(rows.take(index[span])) for span in spans(0, len(index), height)], dtype=np.float64
    )
    if weights is None:
        return Subsample(points, np.full(len(index), n / len(index)), index)
    return Subsample(points, weights[index] * (weights.sum() / weights[index].sum()), index)


def distinct_rows(points: Array, weights: Array) -> tuple[Array, Host]:
    """Their places and their summed weights. Should equal rows ever sort apart, they merely stay so."""
    xp, n = namespace(points), points.shape[0]
    order = xp.argsort(row_keys(points), stable=False)
    points = take_rows(points, order)
    differs_from_next = xp.any(points[1:, :] != points[:-1, :], axis=1)
    ends = np.append(positions(differs_from_next), n - 1)
    beginnings = np.append(0, ends[:-1] + 1)
    summed = np.add.reduceat(to_host(take_rows(weights, order)).astype(np.float64), beginnings)
    return take_rows(order, ends), summed


def leading_plane(points: Host, weights: Host, learn_from: int | None = None) -> Host:
    """(rows, 2) standardised coordinates on the first two principal axes; zeros where none exists."""
    few = slice(None, None, max(1, len(points) // (learn_from or len(points))))
    shares = weights[few] / weights[few].sum()
    mean = shares @ points[few]
    gaps = points[few] - mean
    variances = shares @ gaps**2
    deviations = np.sqrt(variances) + (variances == 0)
    values, axes = _leading_axes(gaps / deviations * np.sqrt(shares)[:, None])
    kept = np.flatnonzero(values > 1e-9)[::-1][:2]
    # Signs are set against an irregular direction, to which no axis is likely to be orthogonal.
    irregular = np.sqrt(np.arange(2, len(axes) + 2))
    axes = axes[:, kept] * np.sign(irregular @ axes[:, kept])
    projection = axes / np.sqrt(values[kept]) / deviations[:, None]
    projection = np.pad(projection, ((0, 0), (0, 2 - len(kept))))
    return (projection.T @ points.T - (mean @ projection)[:, None]).T


def _leading_axes(rows: Host) -> tuple[Host, Host]:
    """Increasing eigenvalues of ``rows' rows``, and their vectors: all of them, or roughly the few largest."""
    if rows.shape[1] <= _MOST_DIAGONALISED:
        return np.linalg.eigh(rows.T @ rows)
    basis = np.sin(np.outer(np.arange(1, rows.shape[1] + 1), np.sqrt(np.arange(2, _SUBSPACE + 2))))
    for _ in range(_POWERS):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    values, axes = _leading_axes(rows @ basis)
    return values, basis @ axes


def standardised(points: Host, weights: Host, *, alike: bool = False) -> Host:
    """With `alike`, all columns are divided by one number, and so keep their proportions."""
    centred = points - weights @ points / weights.sum()
    variances = weights @ centred**2 / weights.sum()
    deviations = np.sqrt(variances.mean() if alike else variances)
    return centred / np.where(deviations > 0, deviations, 1.0)


def stratified(pool: Subsample, size: int, rng: np.random.Generator) -> Subsample:
    """About `size` rows with weights that make their sums unbiased.

    Rows are binned on the leading plane and drawn evenly along the bins, more thinly where they are
    dense. A rare group keeps its rows, and the error is far below that of a simple random sample.
    """
    points, weights, _ = pool
    plane = leading_plane(zero_filled(points), weights, learn_from=4096)
    cells = np.clip((plane * (_GRID / 10) + _GRID / 2).astype(np.int16), 0, _GRID - 1)
    cell = cells[:, 0] * np.int16(_GRID) + cells[:, 1]
    order = np.argsort(cell, kind="stable")
    rate = (weights / np.bincount(cell, weights)[cell] ** 0.35)[order]
    rate *= size / rate.sum()
    draws = np.diff(np.floor(np.cumsum(rate) + rng.random()), prepend=0.0)
    kept = np.flatnonzero(draws)
    drawn = weights[order[kept]] / np.minimum(rate[kept], 1.0)
    return pool.pick(order[kept], drawn * (weights.sum() / drawn.sum()))
