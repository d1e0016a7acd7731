"""The kernels of `kernels.softmax`. Lanes run along the rows."""

import math
from typing import Annotated

from gpuexpr.backend.kernels.compiled.aliases import Buffer, Doubles, Floats, Lanes, Tallies
from gpuexpr.backend.kernels.compiled.elementary import exponentiate, log
from gpuexpr.backend.kernels.compiled.lanes import at_least, everywhere, if_less
from gpuexpr.backend.kernels.compiled.memory import add_products, load, load_some, spread, store, store_some, take_tally
from gpuexpr.backend.kernels.compiled.target import WIDTH, compiled


@compiled
def _expand(columns: Floats, row: int, features: Buffer) -> None:
    """The first feature, which is 1, is not stored."""
    d, width = columns.shape[0], features.shape[0]
    for i in range(d):
        store(load_some(columns, i, row), features, i + 1)
    place = d + 1
    if width == d + 1:
        return
    for i in range(1, d + 1):
        for j in range(i, i + 1 if width == 2 * d + 1 else d + 1):
            store(load(features, i) * load(features, j), features, place)
            place += 1


@compiled
def _score(features: Buffer, coefficients: Floats, terms: Buffer) -> Lanes:
    """Store each polynomial's value, and return the largest. They go in pairs, which share each load."""
    largest = everywhere(-math.inf)
    for k in range(0, coefficients.shape[0], 2):
        partner = min(k + 1, coefficients.shape[0] - 1)
        one, two = spread(coefficients, k, 0), spread(coefficients, partner, 0)
        for f in range(1, features.shape[0]):
            feature = load(features, f)
            one += spread(coefficients, k, f) * feature
            two += spread(coefficients, partner, f) * feature
        store(one, terms, k)
        store(two, terms, partner)
        largest = at_least(at_least(largest, one), two)
    return largest


@compiled
def _tally(features: Buffer, terms: Buffer, factors: Lanes, tallies: Tallies) -> None:
    """The partner of an odd last polynomial is a spare row of the tallies."""
    for k in range(0, terms.shape[0], 2):
        one, two = load(terms, k) * factors, load(terms, min(k + 1, terms.shape[0] - 1)) * factors
        add_products(one, everywhere(1.0), tallies, k, 0)
        add_products(two, everywhere(1.0), tallies, k + 1, 0)
        for f in range(1, features.shape[0]):
            feature = load(features, f)
            add_products(one, feature, tallies, k, f)
            add_products(two, feature, tallies, k + 1, f)


@compiled
def softmax_sums(
    columns: Annotated[Floats, 2],
    weights: Annotated[Floats, 2],
    coefficients: Annotated[Floats, 3],
    lowest: float,
    sums: Annotated[Doubles, 3],
    log_totals: Annotated[Doubles, 1],
    features: Annotated[Buffer, 3],
    terms: Annotated[Buffer, 2],
    tallies: Annotated[Tallies, 3],
) -> None:
    """Adds to `sums` and `log_totals`. `features` (tiles, F) holds as many rows as stay in the cache."""
    n = columns.shape[1]
    starts, count, width = coefficients.shape
    for first in range(0, n, features.shape[0] * WIDTH):
        tiles = min(features.shape[0], (n - first + WIDTH - 1) // WIDTH)
        for tile in range(tiles):
            _expand(columns, first + tile * WIDTH, features[tile])
        for start in range(starts):
            for tile in range(tiles):
                largest = _score(features[tile], coefficients[start], terms)
                total = exponentiate(terms, largest, lowest)
                weight = load_some(weights, min(start, weights.shape[0] - 1), first + tile * WIDTH)
                _tally(features[tile], terms, weight / total, tallies)
                add_products(weight, log(total) + largest, tallies, count + 1, 0)
            log_totals[start] += take_tally(tallies, count + 1, 0)
            for k in range(count):
                for f in range(width):
                    sums[start, k, f] += take_tally(tallies, k, f)


@compiled
def normalise(
    terms: Annotated[Floats, 3],
    lowest: float,
    negligible: float,
    log_totals: Annotated[Floats, 2],
    held: Annotated[Buffer, 2],
) -> None:
    """Replace (starts, K, rows) terms by their softmax, with 0 for a negligible share."""
    for start in range(terms.shape[0]):
        for row in range(0, terms.shape[2], WIDTH):
            largest = everywhere(-math.inf)
            for k in range(terms.shape[1]):
                term = load_some(terms, start, k, row)
                store(term, held, k)
                largest = at_least(largest, term)
            total = exponentiate(held, largest, lowest)
            store_some(log(total) + largest, log_totals, start, row)
            factors = 1.0 / total
            for k in range(terms.shape[1]):
                share = load(held, k) * factors
                store_some(if_less(share, negligible, 0.0, share), terms, start, k, row)
