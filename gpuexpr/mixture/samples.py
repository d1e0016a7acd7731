"""The rows that EM runs on: small summaries for the early iterations, then all the data."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.kernels import small, softmax, whitened
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, host_space, to_host
from gpuexpr.errors import InputError
from gpuexpr.mixture import layouts
from gpuexpr.mixture.expectation import MOST_EXPANDED, Sample, centre_block
from gpuexpr.mixture.missing import zero_filled
from gpuexpr.mixture.noise import enclosing_box
from gpuexpr.mixture.subsamples import Subsample, distinct_rows, pooled_rows, stratified
from gpuexpr.stats.moments import column_moments, is_flat, observed_moments
from gpuexpr.table.containers import Table

_POOL_VALUES = 2**19
_ROWS_PER_PARAMETER = 8
#: Of the first level of a race. Each further level is this many times as large.
_ROWS_PER_COMPONENT, _GROWTH = 256, 4
#: On fewer rows, every start is cheap to finish.
_LEAST_TO_RACE = 1000
#: Up to this many values, float64 costs nothing worth saving.
_SMALL = 2**16
_USUAL_SUMMARY_PASSES, _USUAL_WHOLE_PASSES = 150, 5
_USUAL_WHITENED_SHARE = 0.05


def is_rich(k: int, d: int) -> bool:
    """Whether there are so many optima that starts seldom meet, and EM alone does not find the best."""
    return k > 1 and (k >= 6 or d > 6)


@dataclass(frozen=True)
class Prepared:
    """A table ready for EM. All rows are relative to `centre`."""

    centre: Host
    #: Of each column, relative to the centre.
    mean: Host
    variances: Host
    #: From the smallest summary to the whole data.
    levels: tuple[Sample, ...]
    #: The whole data in its own order, whereas the last level may have merged repeated rows.
    ordered: Sample
    #: The smallest level on the host, where the starts are drawn. A missing value is at the centre.
    points: Host
    weights: Host
    #: Whether the levels are those of a race. There are then at least two.
    races: bool

    @property
    def total(self) -> float:
        return self.ordered.total


@dataclass(frozen=True)
class Needs:
    """What the fits to come ask of the rows."""

    n_components: int
    #: Of all those fits together, to judge whether a kernel pays.
    n_starts: int = 11
    layouts: Collection[str] = (layouts.FULL,)
    student: bool = False
    noise: bool = False
    takes_missing: bool = False
    takes_constant: bool = False


def prepare(
    table: Table,
    weights: Host | None,
    needs: Needs,
    rng: np.random.Generator,
    *,
    one_centre: bool = False,
    summary_rows: int = 2048,
) -> Prepared:
    """With `one_centre` all columns are shifted alike, so that the diagonal stays the diagonal."""
    space, (n, d), k = table.space, table.shape, needs.n_components
    placed = None if weights is None else space.floats(weights)
    mean, variance, incomplete = _columns(table, placed, needs)
    centre = np.full(d, mean.mean()) if one_centre else mean
    # Rounded as the rows are, so that what is taken away is what is added back.
    centre = centre.astype(space.host_dtype).astype(np.float64)
    rows = table.rows.derive(centre_block, space.floats(centre))
    races = is_rich(k, d) and n >= _LEAST_TO_RACE
    size = max(summary_rows, k * (_ROWS_PER_COMPONENT if races else _ROWS_PER_PARAMETER * softmax.feature_count(d)))
    _expect_work(space, (n, d), min(n, size), needs, incomplete)
    ordered = Sample(
        rows,
        placed,
        total=float(n if weights is None else weights.sum()),
        floors=_collapse_floors(mean, variance, space.eps),
        incomplete=incomplete,
        log_sides=enclosing_box(table, rows, placed, incomplete) if needs.noise else None,
    )
    pool = pooled_rows(rows, weights, max(_POOL_VALUES // d, _GROWTH**2 * size if races else 4 * size), rng)
    levels, (points, counts, _) = _levels(ordered, pool, size, races, rng)
    return Prepared(centre, mean - centre, variance, levels, ordered, zero_filled(points), counts, races)


def _columns(table: Table, weights: Array | None, needs: Needs) -> tuple[Host, Host, bool]:
    """Means, variances, and whether any value is missing."""
    try:
        moments, incomplete = column_moments(table, weights), False
    except InputError:
        if not (needs.takes_missing and table.has_missing()):
            raise
        moments, incomplete = observed_moments(table, weights), True
    mean, variance = (to_host(part).astype(np.float64) for part in moments)
    if (flat := np.flatnonzero(is_flat(variance, mean, table.space))).size and not needs.takes_constant:
        raise InputError(f"{table.name_columns(flat)} is constant, so no Gaussian fits it; drop it.")
    return mean, variance, incomplete


def _levels(
    ordered: Sample, pool: Subsample, size: int, races: bool, rng: np.random.Generator
) -> tuple[tuple[Sample, ...], Subsample]:
    """With the smallest one's rows."""
    whole = _whole(ordered, pool.points)
    summaries = [pool] if len(pool.points) * 4 <= whole.rows.shape[0] else []
    for rows in (_GROWTH * size, size) if races else (size,):
        if min(len(pool.points), whole.rows.shape[0]) > 2 * rows:
            summaries.insert(0, stratified(pool, rows, rng).merged())
    smallest = summaries[0] if summaries and summaries[0] is not pool else pool.merged()
    summaries = summaries or ([smallest] if races else [])
    return (*(_summary(ordered, summary) for summary in summaries), whole), smallest


def _summary(ordered: Sample, subsample: Subsample) -> Sample:
    """Rows that are on a card already are taken there."""
    is_on_card = ordered.rows.in_memory and not ordered.space.on_host
    points = ordered.rows.take(subsample.positions) if is_on_card else subsample.points
    return held(ordered, points, subsample.weights, is_summary=True)


def held(like: Sample, points: Array, counts: Array, *, is_summary: bool) -> Sample:
    """Other rows for the same data, in memory."""
    place = like.space.wide if points.shape[0] * points.shape[1] <= _SMALL else like.space
    return replace(like, rows=Rows(place.floats(points)), weights=place.floats(counts), is_summary=is_summary, _kept={})


def _whole(ordered: Sample, pool: Host) -> Sample:
    """All the data: with repeated rows as weights if they are many, and in float64 if it is small."""
    rows, (n, d) = ordered.rows, ordered.rows.shape
    if not rows.in_memory:
        return ordered
    few = pool[:: max(1, len(pool) // 4096)]
    repeats = len(distinct_rows(few, np.ones(len(few)))[1]) < 0.8 * len(few)
    if not repeats and n * d > _SMALL:
        return ordered
    points, counts = rows.whole(), ordered.space.ones(n) if ordered.weights is None else ordered.weights
    if repeats:
        places, counts = distinct_rows(points, counts)
        points = take_rows(points, places)
    return held(ordered, points, counts, is_summary=False)


def _collapse_floors(mean: Host, variance: Host, eps: float) -> Host:
    """(d) variances that rounding alone would give: in the arithmetic, or in data far from 0."""
    of_arithmetic = max(1e-20, (30 * eps) ** 2) * variance
    of_data = (2 * eps * mean) ** 2
    return np.maximum(of_arithmetic, of_data)


def _expect_work(space: Space, shape: tuple[int, int], summary_rows: int, needs: Needs, incomplete: bool) -> None:
    (n, d), k = shape, needs.n_components
    terms = (_USUAL_SUMMARY_PASSES * summary_rows + _USUAL_WHOLE_PASSES * n) * needs.n_starts * k
    always_whitened = needs.student or incomplete
    expanding = [
        layout for layout in needs.layouts if not always_whitened and (layout != layouts.FULL or d <= MOST_EXPANDED)
    ]
    for layout in expanding:
        softmax.softmax_sums.expect(space, terms, layouts.feature_count(layout, d))
    share = _USUAL_WHITENED_SHARE if len(expanding) == len(needs.layouts) else 1.0
    diagonal = set(needs.layouts) == {layouts.DIAGONAL}
    whitened.expect(space, d, share * terms, diagonal=diagonal)
    if not diagonal:
        matrices = _USUAL_SUMMARY_PASSES * needs.n_starts * k
        # The systems for missing values are small, however wide the rows are.
        small.whitener.expect(host_space(), matrices, 0 if incomplete else d)
        small.eigh.expect(host_space(), matrices, d)
