"""The kernel of `kernels.softmax`. Lanes run along the rows."""

import math

from gpuexpr.backend.kernels.compiled.aliases import Doubles, Floats, Lanes, Room, Tallies
from gpuexpr.backend.kernels.compiled.elementary import exponentiate, log
from gpuexpr.backend.kernels.compiled.lanes import at_least, everywhere
from gpuexpr.backend.kernels.compiled.memory import add_products, load, load_some, spread, store, take_tally
from gpuexpr.backend.kernels.compiled.target import WIDTH, compiled


@compiled
def _expand(columns: Floats, weights: Floats, row: int, features: Room) -> None:
    """The weight takes the place of the first feature, which is 1. Beyond the last row it is 0."""
    store(load_some(weights, row), features, 0)
    d = columns.shape[0]
    for i in range(d):
        store(load_some(columns, i, row), features, i + 1)
    place = d + 1
    for i in range(1, d + 1):
        for j in range(i, d + 1):
            store(load(features, i) * load(features, j), features, place)
            place += 1


@compiled
def _score(features: Room, coefficients: Floats, terms: Room) -> Lanes:
    """Store each polynomial's value, and return the largest."""
    largest = everywhere(-math.inf)
    for k in range(coefficients.shape[0]):
        term = spread(coefficients, k, 0)
        for f in range(1, features.shape[0]):
            term += spread(coefficients, k, f) * load(features, f)
        store(term, terms, k)
        largest = at_least(largest, term)
    return largest


@compiled
def _tally(features: Room, terms: Room, factors: Lanes, tallies: Tallies) -> None:
    for k in range(terms.shape[0]):
        shares = load(terms, k) * factors
        add_products(shares, everywhere(1.0), tallies, k, 0)
        for f in range(1, features.shape[0]):
            add_products(shares, load(features, f), tallies, k, f)


@compiled
def softmax_sums(
    columns: Floats,
    weights: Floats,
    coefficients: Floats,
    lowest: float,
    sums: Doubles,
    log_totals: Doubles,
    features: Room,
    terms: Room,
    tallies: Tallies,
) -> None:
    """Adds to `sums` and `log_totals`. `features` (tiles, F) holds as many rows as stay in the cache."""
    n = columns.shape[1]
    starts, count, width = coefficients.shape
    for first in range(0, n, features.shape[0] * WIDTH):
        tiles = min(features.shape[0], (n - first + WIDTH - 1) // WIDTH)
        for tile in range(tiles):
            _expand(columns, weights, first + tile * WIDTH, features[tile])
        for start in range(starts):
            for tile in range(tiles):
                largest = _score(features[tile], coefficients[start], terms)
                total = exponentiate(terms, largest, lowest)
                weight = load(features, tile, 0)
                _tally(features[tile], terms, weight / total, tallies)
                add_products(weight, log(total) + largest, tallies, count, 0)
            log_totals[start] += take_tally(tallies, count, 0)
            for k in range(count):
                for f in range(width):
                    sums[start, k, f] += take_tally(tallies, k, f)
