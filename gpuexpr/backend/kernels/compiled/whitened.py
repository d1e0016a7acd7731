"""The kernels of `kernels.whitened`, and the steps that the recursions share with them. Lanes run along the rows."""

import math

from gpuexpr.backend.kernels.compiled.aliases import Doubles, Floats, Lanes, Room, Tallies
from gpuexpr.backend.kernels.compiled.elementary import exponentiate, log
from gpuexpr.backend.kernels.compiled.lanes import at_least, everywhere
from gpuexpr.backend.kernels.compiled.memory import add_products, load, load_some, spread, store, store_some, take_tally
from gpuexpr.backend.kernels.compiled.target import WIDTH, compiled

#: Tallies are emptied into float64 sums after this many rows.
_STRETCH = 64 * WIDTH


@compiled
def score(points: Room, peaks: Floats, means: Floats, whitening: Floats, gaps: Room, terms: Room) -> Lanes:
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
def tally_about(points: Room, means: Floats, terms: Room, factors: Lanes, gaps: Room, tallies: Tallies) -> None:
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
def whitened_softmax(
    columns: Floats,
    weights: Floats,
    peaks: Floats,
    means: Floats,
    whitening: Floats,
    lowest: float,
    sums: Doubles,
    logs: Doubles,
    shares: Floats,
    points: Room,
    gaps: Room,
    terms: Room,
    tallies: Tallies,
    log_tallies: Tallies,
) -> None:
    """Adds to `logs` (starts, 2), and to `sums` unless it is empty. Fills the (K, rows) `shares` unless they are."""
    d, n = columns.shape
    for first in range(0, n, _STRETCH):
        for start in range(peaks.shape[0]):
            for row in range(first, min(first + _STRETCH, n), WIDTH):
                for i in range(d):
                    store(load_some(columns, i, row), points, i)
                weight = load_some(weights, row)
                largest = score(points, peaks[start], means[start], whitening[start], gaps, terms)
                total = exponentiate(terms, largest, lowest)
                log_total, factors = log(total), weight / total
                add_products(weight, log_total + largest, log_tallies, 0)
                add_products(weight, log_total, log_tallies, 1)
                if sums.shape[0]:
                    tally_about(points, means[start], terms, factors, gaps, tallies)
                for k in range(shares.shape[0]):
                    store_some(load(terms, k) * factors, shares, k, row)
            for kind in range(2):
                logs[start, kind] += take_tally(log_tallies, kind)
            if sums.shape[0]:
                take_products(tallies, sums[start])
