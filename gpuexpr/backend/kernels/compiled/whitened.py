"""The kernels of `kernels.whitened`, and the like steps of the recursions. Lanes run along the rows."""

import math
from typing import Annotated

from numba import uint64

from gpuexpr.backend.kernels.compiled.aliases import Buffer, Doubles, Floats, Integers, Lanes, Mask, Tallies
from gpuexpr.backend.kernels.compiled.lanes import at_least, everywhere
from gpuexpr.backend.kernels.compiled.memory import add_products, load, spread, store, store_some, take_tally
from gpuexpr.backend.kernels.compiled.target import WIDTH, compiled


@compiled
def score(points: Buffer, peaks: Floats, means: Floats, whitening: Floats, gaps: Buffer, terms: Buffer) -> Lanes:
    """Store the value of each of one start's forms, and return the largest."""
    largest = everywhere(-math.inf)
    for k in range(peaks.shape[0]):
        squares = everywhere(0.0)
        for i in range(means.shape[1]):
            gap = load(points, i) - spread(means, k, i)
            store(gap, gaps, i)
            white = spread(whitening, k, i, i) * gap
            for j in range(i):
                white += spread(whitening, k, i, j) * load(gaps, j)
            squares += white * white
        term = spread(peaks, k) - 0.5 * squares
        store(term, terms, k)
        largest = at_least(largest, term)
    return largest


@compiled
def tally_about(points: Buffer, means: Floats, terms: Buffer, factors: Lanes, gaps: Buffer, tallies: Tallies) -> None:
    """`tallies` is (K, d + 1, d + 1), for the lower triangle of the products of (gaps, 1)."""
    d = means.shape[1]
    for k in range(terms.shape[0]):
        shares = load(terms, k) * factors
        add_products(shares, everywhere(1.0), tallies, k, d, d)
        for i in range(d):
            gap = load(points, i) - spread(means, k, i)
            store(gap, gaps, i)
            add_products(shares, gap, tallies, k, d, i)
            for j in range(i + 1):
                add_products(shares * gap, load(gaps, j), tallies, k, i, j)


@compiled
def take_products(tallies: Tallies, sums: Doubles) -> None:
    for k in range(sums.shape[0]):
        for i in range(sums.shape[1]):
            for j in range(i + 1):
                sums[k, i, j] += take_tally(tallies, k, i, j)
                sums[k, j, i] = sums[k, i, j]


@compiled
def _list_non_zero(values: Floats | Mask, listed: Integers) -> int:
    count = 0
    for row in range(len(values)):
        listed[uint64(count)] = row
        count += values[row] != 0
    return count


@compiled
def _gather(rows: Floats, listed: Integers, first: int, count: int, points: Buffer) -> None:
    """Lay some of the listed rows across the lanes. The last one stands for those beyond it."""
    last = count - 1
    for lane in range(0, WIDTH, 4):
        a, b = uint64(listed[min(first + lane, last)]), uint64(listed[min(first + lane + 1, last)])
        c, e = uint64(listed[min(first + lane + 2, last)]), uint64(listed[min(first + lane + 3, last)])
        for i in range(uint64(rows.shape[1])):
            points[i, uint64(lane)], points[i, uint64(lane + 1)] = rows[a, i], rows[b, i]
            points[i, uint64(lane + 2)], points[i, uint64(lane + 3)] = rows[c, i], rows[e, i]


@compiled
def _subtract(points: Buffer, mean: Floats, gaps: Buffer) -> None:
    for i in range(len(mean)):
        store(load(points, i) - spread(mean, i), gaps, i)


@compiled
def _squared_length(gaps: Buffer, whitening: Floats) -> Lanes:
    """`whitening` is a lower triangle, whose rows go in pairs, or else one row that holds a diagonal."""
    d, squares = whitening.shape[1], everywhere(0.0)
    if whitening.shape[0] == 1:
        for i in range(d):
            white = spread(whitening, 0, i) * load(gaps, i)
            squares += white * white
        return squares
    if d % 2:
        white = spread(whitening, 0, 0) * load(gaps, 0)
        squares = white * white
    for i in range(d % 2, d, 2):
        one, two = everywhere(0.0), spread(whitening, i + 1, i + 1) * load(gaps, i + 1)
        for j in range(i + 1):
            gap = load(gaps, j)
            one += spread(whitening, i, j) * gap
            two += spread(whitening, i + 1, j) * gap
        squares += one * one + two * two
    return squares


@compiled
def squared_lengths(
    rows: Annotated[Floats, 2],
    means: Annotated[Floats, 2],
    whitening: Annotated[Floats, 3],
    near: Annotated[Mask, 2],
    squares: Annotated[Floats, 2],
    listed: Annotated[Integers, 1],
    points: Annotated[Buffer, 2],
    gaps: Annotated[Buffer, 2],
) -> None:
    """Fills the (forms, rows) `squares` where `near` is true, or everywhere if that is empty."""
    n = rows.shape[0]
    if near.shape[0] == 0:
        for row in range(n):
            listed[row] = row
        for first in range(0, n, WIDTH):
            _gather(rows, listed, first, n, points)
            for form in range(means.shape[0]):
                _subtract(points, means[form], gaps)
                store_some(_squared_length(gaps, whitening[form]), squares, form, first)
    for form in range(near.shape[0]):
        count = _list_non_zero(near[form], listed)
        for first in range(0, count, WIDTH):
            _gather(rows, listed, first, count, points)
            _subtract(points, means[form], gaps)
            store(_squared_length(gaps, whitening[form]), points, 0)
            for lane in range(min(WIDTH, count - first)):
                squares[form, uint64(listed[first + lane])] = points[0, lane]


@compiled
def _tally_triangle(gaps: Buffer, weights: Lanes, tallies: Tallies) -> None:
    size = gaps.shape[0]
    if size % 2:
        add_products(weights * load(gaps, 0), load(gaps, 0), tallies, 0, 0)
    for i in range(size % 2, size, 2):
        one, two = weights * load(gaps, i), weights * load(gaps, i + 1)
        for j in range(i + 1):
            gap = load(gaps, j)
            add_products(one, gap, tallies, i, j)
            add_products(two, gap, tallies, i + 1, j)
        add_products(two, load(gaps, i + 1), tallies, i + 1, i + 1)


@compiled
def _tally_diagonal(gaps: Buffer, weights: Lanes, tallies: Tallies) -> None:
    for i in range(gaps.shape[0]):
        gap = load(gaps, i)
        add_products(weights * gap, gap, tallies, 0, i)
        add_products(weights, gap, tallies, 1, i)


@compiled
def weighted_products(
    rows: Annotated[Floats, 2],
    means: Annotated[Floats, 2],
    weights: Annotated[Floats, 2],
    sums: Annotated[Doubles, 3],
    listed: Annotated[Integers, 1],
    gaps: Annotated[Buffer, 2],
    tallies: Annotated[Tallies, 3],
) -> None:
    """Per form, sums of the products of (gaps, 1). If `sums` has two rows, only their diagonal and their last row."""
    d = rows.shape[1]
    is_diagonal = sums.shape[1] == 2
    for form in range(means.shape[0]):
        count = _list_non_zero(weights[form], listed)
        for first in range(0, count, WIDTH):
            _gather(rows, listed, first, count, gaps)
            for lane in range(WIDTH):
                gaps[d, lane] = weights[form, uint64(listed[first + lane])] if first + lane < count else 0.0
            _subtract(gaps, means[form], gaps)
            tile_weights = load(gaps, d)
            store(everywhere(1.0), gaps, d)
            if is_diagonal:
                _tally_diagonal(gaps, tile_weights, tallies)
            else:
                _tally_triangle(gaps, tile_weights, tallies)
        for i in range(sums.shape[1]):
            for j in range(d + 1 if is_diagonal else i + 1):
                sums[form, i, j] = take_tally(tallies, i, j)
                if not is_diagonal:
                    sums[form, j, i] = sums[form, i, j]
