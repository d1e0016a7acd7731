"""The exact k nearest rows of each row, a strip of rows at a time.

A sample of the columns bounds each row's k-th distance. All the columns are then scored roughly, and the few that
come within the bound, give or take the rounding, are measured exactly.

A GPU would wait to learn how many those are. It keeps a fixed number of each row's lowest scores instead, and only the
rows for which ties make that too few are searched as above.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from gpuexpr.backend.blocks import block_values, spans, stack_blocks
from gpuexpr.backend.draws import generator
from gpuexpr.backend.indexing import cut_each, take_each, take_rows
from gpuexpr.backend.kernels import selection
from gpuexpr.backend.ops import contiguous, kth_smallest, positions, put, put_cells
from gpuexpr.backend.space import Array, Space, space_of, to_host
from gpuexpr.distance import tiles
from gpuexpr.distance.metrics import Metric, Points

_STRIP_ROWS = 512
#: In blocks.
_TILE = 4
#: The sample is this share of the rows. A row then has about k over it of candidates.
_SAMPLED = 1 / 16
#: In multiples of the usual number of candidates: when they are measured without waiting for the last column.
_CROWDED = 4
#: For each neighbour wanted: the fewest columns in the sample, and how many groups they are dealt into.
_SAMPLED_PER_NEIGHBOUR, _GROUPS_PER_NEIGHBOUR = 16, 8
#: Scores that a GPU keeps beyond the k wanted, for the row itself and for rounding; and the columns of its tiles.
_SPARE, _CARD_TILE_WIDTH = 9, 2**14

#: Some rows: a run of them, or on a GPU their positions.
_Some: TypeAlias = slice | Array


@dataclass(frozen=True)
class Scorer(ABC):
    """Scores that put the other rows in a row's order of distance, but for rounding. By default they are distances."""

    @abstractmethod
    def among(self, columns: Array) -> "Scorer":
        """The same rows, against these columns only."""

    @abstractmethod
    def rough(self, rows: _Some, columns: slice) -> Array:
        """A tile of scores. NaN where no distance exists."""

    def within(self, rows: _Some, columns: slice, bounds: Array) -> tuple[Array, Array, Array]:
        """The rows, columns and scores of a tile's cells that are at most their row's bound."""
        return selection.cells_within(self.rough(rows, columns), bounds)

    def scan_width(self, tile_width: int) -> int:
        """How many columns to give `within` at once."""
        return tile_width

    def widened(self, rows: _Some, scores: Array) -> Array:
        """Per row, the highest score that may belong to a column as near as the one that has this score."""
        return scores * (1 + space_of(scores).eps ** 0.5)

    def exact(self, rows: Array, columns: Array, scores: Array) -> Array:
        """The distances of these pairs."""
        return scores


@dataclass(frozen=True)
class ProductScorer(Scorer):
    """For a metric that is one product. The columns' terms ride in it as one more variable."""

    metric: Metric
    points: Points
    left: Array
    right: Array
    row_terms: Array

    @classmethod
    def of(cls, metric: Metric, points: Points) -> "ProductScorer | None":
        if (form := metric.product_form(points, points)) is None:
            return None
        space, n = space_of(points.fast), points.fast.shape[0]
        column_terms = space.zeros(n) if form.column_terms is None else form.column_terms
        left = space.xp.concat([points.fast, space.ones(n, 1)], axis=1)
        right = space.xp.concat([form.factor * points.fast, column_terms[:, None]], axis=1)
        selection.products_within.expect(space, n * n, left.shape[1])
        return cls(metric, points, contiguous(left), contiguous(right), form.row_terms)

    def among(self, columns: Array) -> "ProductScorer":
        return replace(self, right=take_rows(self.right, columns))

    def rough(self, rows: _Some, columns: slice) -> Array:
        return self.left[rows, :] @ self.right[columns, :].T

    def within(self, rows: _Some, columns: slice, bounds: Array) -> tuple[Array, Array, Array]:
        return selection.products_within(self.left[rows, :], self.right[columns, :], bounds)

    def scan_width(self, tile_width: int) -> int:
        return selection.products_within.block_size(tile_width, space_of(self.left), self.left.shape[1])

    def widened(self, rows: _Some, scores: Array) -> Array:
        # A product errs by eps per term of the squared lengths, and a column is no longer than its row and distance.
        space = space_of(scores)
        lengths = 3 * self.points.squares[rows] + 2 * space.xp.abs(scores + self.row_terms[rows])
        return scores + 2 * (self.left.shape[1] + 8) * space.eps * lengths

    def exact(self, rows: Array, columns: Array, scores: Array) -> Array:
        return tiles.exact_distances(self.metric, self.points.exact, rows, self.points.exact, columns)


@dataclass(frozen=True)
class TileScorer(Scorer):
    """For any other metric, whose tiles are the distances."""

    metric: Metric
    points: Points
    others: Points

    def among(self, columns: Array) -> "TileScorer":
        return replace(self, others=take_each(self.others, columns))

    def rough(self, rows: _Some, columns: slice) -> Array:
        return tiles.strip(self.metric, cut_each(self.points, rows), cut_each(self.others, columns))


@dataclass(frozen=True)
class GivenScorer(Scorer):
    """For a table of distances that the user gave."""

    square: Array

    def among(self, columns: Array) -> "GivenScorer":
        return GivenScorer(take_rows(self.square, columns).T)

    def rough(self, rows: _Some, columns: slice) -> Array:
        return self.square[rows, columns]


class _Pairs(NamedTuple):
    """Candidates, by their row within the strip."""

    rows: Array
    columns: Array
    scores: Array

    def where(self, mask: Array) -> "_Pairs":
        pairs: _Pairs = take_each(self, space_of(self.scores).xp.nonzero(mask)[0])
        return pairs


def nearest(scorer: Scorer, n: int, k: int, space: Space) -> tuple[Array, Array]:
    """(n, k) columns and distances, nearest first and the lower column on a tie. Infinite where too few exist."""
    count = min(k + _SPARE, n)
    if not selection.keep_lowest.has_kernel(space, count):
        return _by_bounds(scorer, n, k, space)
    order = space.index(generator(0).permutation(n))
    shuffled, width = scorer.among(order), min(n, _CARD_TILE_WIDTH, math.isqrt(8 * block_values(space)))

    def step(rows: slice) -> tuple[Array, Array, Array]:
        scores = space.full(math.inf, rows.stop - rows.start, count)
        kept = scores, space.xp.zeros(scores.shape, dtype=space.xp.int64, device=space.device)
        for span in spans(0, n, width):
            kept = selection.keep_lowest(*kept, shuffled.rough(rows, span), span.start)
        return _best_of(scorer, rows, kept[0], order[kept[1]], k)

    columns, distances, is_sure = stack_blocks(step, n, space, cost=max(width, 8 * count))
    if count < n and (unsure := space.index(positions(~is_sure))).shape[0]:
        again = _by_bounds(scorer, n, k, space, unsure)
        columns, distances = put(columns, unsure, again[0]), put(distances, unsure, again[1])
    return columns, distances


def _best_of(scorer: Scorer, rows: slice, scores: Array, columns: Array, k: int) -> tuple[Array, Array, Array]:
    """The k nearest among each row's lowest scores, and whether every column that could be as near is among those."""
    space, xp = space_of(scores), space_of(scores).xp
    own = xp.broadcast_to(space.arange(rows.start, rows.stop)[:, None], scores.shape)
    # Of the k + 1 lowest, at most one is the row's own.
    is_sure = scores[:, -1] > scorer.widened(rows, scores[:, k])
    measured = xp.reshape(scorer.exact(*(xp.reshape(part, (-1,)) for part in (own, columns, scores))), scores.shape)
    measured = xp.where((columns == own) | (scores == math.inf), math.inf, measured)
    order = xp.argsort(columns, axis=1)
    by_distance = xp.argsort(xp.take_along_axis(measured, order, axis=1), axis=1, stable=True)[:, :k]
    order = xp.take_along_axis(order, by_distance, axis=1)
    return xp.take_along_axis(columns, order, axis=1), xp.take_along_axis(measured, order, axis=1), is_sure


def _by_bounds(scorer: Scorer, n: int, k: int, space: Space, only: Array | None = None) -> tuple[Array, Array]:
    """`nearest`, for all the rows or `only` those at some positions."""
    sample_size = min(n, max(math.ceil(_SAMPLED * n), _SAMPLED_PER_NEIGHBOUR * (k + 1)))
    sample = scorer.among(space.index(generator(0).choice(n, sample_size, replace=False)))
    usual_candidates = k * n // sample_size + k

    def step(rows: slice) -> tuple[Array, Array]:
        strip = _Strip(scorer, rows if only is None else only[rows], k, space)
        strip.bound_by(sample, sample_size)
        strip.scan(n, _CROWDED * usual_candidates)
        return strip.columns, strip.distances

    cost = max(8 * usual_candidates, 2048)
    height = n if only is None else only.shape[0]
    found: tuple[Array, Array] = stack_blocks(step, height, space, cost=cost, least=_STRIP_ROWS)
    return found


class _Strip:
    """The search for some rows. `columns` and `distances` are the best that have been measured."""

    def __init__(self, scorer: Scorer, rows: _Some, k: int, space: Space) -> None:
        self.scorer, self.rows, self.k, self.space = scorer, rows, k, space
        self.own = space.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        self.height = self.own.shape[0]
        tile_cells = (_TILE if space.on_host else 1) * block_values(space)
        self.tile_width = max(tile_cells // self.height, 4 * (k + 1))
        self.columns = space.xp.zeros((self.height, k), dtype=space.xp.int64, device=space.device)
        self.distances = space.full(math.inf, self.height, k)
        self.scores = space.full(math.inf, self.height, k)
        #: Per row, the score above which a column cannot be among the nearest.
        self.bounds = space.full(math.inf, self.height)

    def bound_by(self, sample: Scorer, size: int) -> None:
        """Of the k + 1 lowest scores of any columns, at most one is the row's own."""
        xp = self.space.xp
        groups = min(size, _GROUPS_PER_NEIGHBOUR * (self.k + 1))
        lowest = self.space.full(math.inf, self.height, groups)
        # The least of each of many groups bounds nearly as well as a selection among all, for much less work.
        step = max(self.tile_width // groups, 1) * groups
        used = size // groups * groups
        for start in range(0, used, step):
            tile = sample.rough(self.rows, slice(start, min(start + step, used)))
            lowest = xp.minimum(lowest, xp.min(xp.reshape(tile, (self.height, -1, groups)), axis=1))
        self._tighten(kth_smallest(xp.where(xp.isnan(lowest), math.inf, lowest), self.k + 1))

    def scan(self, n: int, most_per_row: int) -> None:
        """Gather the candidates among all n columns, and measure them when they crowd and at the end."""
        xp = self.space.xp
        waiting, count = [], 0
        for span in spans(0, n, self.scorer.scan_width(self.tile_width)):
            rows, columns, scores = self.scorer.within(self.rows, span, self.bounds)
            waiting.append(_Pairs(rows, columns + span.start, scores))
            count += rows.shape[0]
            if count and (count > most_per_row * self.height or span.stop == n):
                self._measure(_Pairs(*(xp.concat(parts) for parts in zip(*waiting, strict=True))))
                waiting, count = [], 0

    def _tighten(self, kth_scores: Array) -> None:
        self.bounds = self.space.xp.minimum(self.bounds, self.scorer.widened(self.rows, kth_scores))

    def _measure(self, pairs: _Pairs) -> None:
        """Merge candidates, which come after every column that was measured before, into the best."""
        xp = self.space.xp
        # NumPy sorts short integers by their digits, in linear time.
        short = xp.int16 if self.height < 2**15 else xp.int32
        pairs = take_each(pairs, xp.argsort(xp.astype(pairs.rows, short), stable=True))
        # A row is not its own neighbour.
        scores = xp.where(pairs.columns == take_rows(self.own, pairs.rows), math.inf, pairs.scores)
        self._tighten(kth_smallest(self._beside(self.scores, pairs.rows, scores, math.inf), self.k))
        pairs = pairs.where((scores <= xp.take(self.bounds, pairs.rows)) & (scores < math.inf))
        if not pairs.rows.shape[0]:
            return
        measured = self.scorer.exact(take_rows(self.own, pairs.rows), pairs.columns, pairs.scores)
        distances = self._beside(self.distances, pairs.rows, measured, math.inf)
        best = xp.argsort(distances, axis=1, stable=True)[:, : self.k]
        self.distances = xp.take_along_axis(distances, best, axis=1)
        self.columns = xp.take_along_axis(self._beside(self.columns, pairs.rows, pairs.columns, 0), best, axis=1)
        self.scores = xp.take_along_axis(self._beside(self.scores, pairs.rows, pairs.scores, math.inf), best, axis=1)
        # Nothing later can displace k copies of a row, and a table may hold thousands.
        self.bounds = xp.where(self.distances[:, -1] == 0, -math.inf, self.bounds)

    def _beside(self, best: Array, rows: Array, values: Array, filler: float) -> Array:
        """`best`, with each row's values after its own. `rows` is in order."""
        space, xp = self.space, self.space.xp
        if not rows.shape[0]:
            return best
        starts = xp.searchsorted(rows, space.arange(self.height))
        places = space.arange(rows.shape[0]) - xp.take(starts, rows)
        most = int(to_host(xp.max(places))) + 1
        buffer = xp.full((self.height, most), filler, dtype=best.dtype, device=space.device)
        return xp.concat([best, put_cells(buffer, rows, places, values)], axis=1)
