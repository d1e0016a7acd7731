"""Sums of (1, x, xx') over the rows, weighted by a softmax of quadratic polynomials in x.

Coefficients are (starts, K, F), for the F features 1, x and the upper triangle of xx', row by row. An F of 1 + d or
of 1 + 2d leaves out the products, or all but the squares. Weights are (rows), or (rows, starts).
The result is the (starts, K, F) sums, and per start the weighted sum of ``log(sum of exponentials)``.
"""

from collections.abc import Iterator

import numpy as np

from gpuexpr.backend.blocks import Partial, ceil_div
from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded, packed, row_weights
from gpuexpr.backend.kernels.cuda import Compiled, CudaKernel
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.ops import column_sums, contiguous, long_product, overwrite, row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, namespace, space_of

#: Smaller odds add nothing to 1, and raising them keeps the shares clear of slow subnormal numbers.
_LOWEST_LOG_ODDS = -100.0
#: Beyond this many features the matrix products are most of the work, and BLAS does them better.
MOST_FEATURES = 129
_MOST_ON_A_CARD = 91
#: The features that the CPU kernel holds at once, for all the starts to use.
_CACHED_BYTES = 2**17
_MOST_TILES = 64
#: A kernel holds no terms, so its blocks are sized by time: this many terms count as one working value.
_TERMS_PER_COST = 8
#: As in softmax.cu.
_TILE, _GROUP = 128, 4
#: With more shared memory a block, an A100 would hold under a quarter of its threads, and cuBLAS does better.
_MOST_SHARED_BYTES = 40 * 1024


def feature_count(dimension: int) -> int:
    return (dimension + 1) * (dimension + 2) // 2


def lowest_exponent(array: Array) -> float:
    """Exponents are raised to this: underflow costs the processor ten to seventy times an `exp`."""
    return -600.0 if space_of(array).itemsize == 8 else -60.0


def exponentiate(terms: Array) -> tuple[Array, Array, Array]:
    """Scaled exponentials of (..., K, rows), their sums over K, and the logs of the true sums."""
    xp = namespace(terms)
    largest = xp.max(terms, axis=-2, keepdims=True)
    terms -= largest
    terms = overwrite("exp", overwrite("maximum", terms, lowest_exponent(terms)))
    totals = space_of(terms).ones(terms.shape[-2]) @ terms
    return terms, totals, xp.log(totals) + largest[..., 0, :]


@Primitive
def normalised(terms: Array, negligible: float) -> tuple[Array, Array]:
    """The softmax of (starts, K, rows) terms, which are given up, and the logs of its totals. Small shares are 0."""
    shares, totals, logs = exponentiate(terms)
    shares /= totals[:, None, :]
    return namespace(shares).where(shares < negligible, 0.0, shares) if negligible else shares, logs


@normalised.on_cpu(CpuKernel("softmax.normalise"), saves=1e-8, follows=True)
def _normalise(kernel: Loaded, terms: Host, negligible: float) -> tuple[Host, Host]:
    terms, logs = packed(terms), np.empty(terms.shape[::2], terms.dtype)
    kernel(terms, lowest_exponent(terms), negligible, logs, kernel.lanes(terms.shape[1]))
    return terms, logs


def expand(points: Array, width: int | None = None) -> Array:
    """The (rows, F) features, stored feature by feature. `width` is F, by default with all the products."""
    space, columns, d = space_of(points), contiguous(points.T), points.shape[1]
    if width in (1 + d, 1 + 2 * d):
        products = [] if width == 1 + d else [columns * columns]
    else:
        products = [columns[i : i + 1, :] * columns[i:, :] for i in range(d)]
    return space.xp.concat([space.ones(1, points.shape[0]), columns, *products]).T


def by_start(weights: Array) -> Array:
    """(1 or starts, rows) weights."""
    return weights[None, :] if weights.ndim == 1 else weights.T


def weighted_totals(values: Array, weights: Array) -> Array:
    """(starts) sums of (starts, rows) values."""
    return long_product(values, weights) if weights.ndim == 1 else row_dots(values, weights.T)


def expanded_sums(features: Array, weights: Array | None, coefficients: Array, relative: bool) -> tuple[Array, Array]:
    """On rows from `expand`. If `relative`, one more polynomial is 0, and no maximum is taken.

    The polynomials come first, so that every step runs along one long axis of starts x rows.
    """
    xp = namespace(features)
    starts, k, width = coefficients.shape
    flat = xp.reshape(xp.permute_dims(coefficients, (1, 0, 2)), (-1, width))
    terms = xp.reshape(flat @ features.T, (k, -1))
    if relative:
        terms = overwrite("exp", overwrite("maximum", terms, _LOWEST_LOG_ODDS))
        totals = overwrite("add", column_sums(terms), 1.0)
        logs = xp.log(totals)
    else:
        terms, totals, logs = exponentiate(terms)
    # The first feature is 1.
    weights = features[:, 0] if weights is None else weights
    factors = by_start(weights) / xp.reshape(totals, (starts, -1))
    terms *= xp.reshape(factors, (-1,))
    sums = xp.reshape(terms, (k * starts, -1)) @ features
    sums = xp.concat([sums, factors @ features]) if relative else sums
    sums = xp.permute_dims(xp.reshape(sums, (-1, starts, width)), (1, 0, 2))
    return sums, weighted_totals(xp.reshape(logs, (starts, -1)), weights)


@Primitive
def softmax_sums(points: Array, weights: Array | None, coefficients: Array) -> tuple[Array, Array]:
    """The same from (rows, d) points. Work is counted in polynomials, and the width in features."""
    return expanded_sums(expand(points, coefficients.shape[-1]), weights, coefficients, False)


def stores_features(space: Space, d: int, width: int, k: int) -> bool:
    """Whether a pass runs on rows from `expand`, and so gains by being `relative`. A kernel expands them by itself."""
    return not ((space.on_host or _suits_card(space, d, width, k)) and softmax_sums.has_kernel(space, width))


def sum_over(rows: Rows, kept: dict[str, Rows], weights: Array, coefficients: Array, relative: bool) -> Partial:
    """A whole pass. The rows are left in `kept` as it takes them, for the next."""
    starts, k, width = coefficients.shape
    expands = relative or stores_features(rows.space, rows.shape[1], width, k)
    if (key := f"{width} features" if expands else "columns") not in kept:
        kept[key] = (rows.derive(expand, width, width=width) if expands else rows).cached(by_columns=True)
    if expands:
        return kept[key].sum(expanded_sums, coefficients, relative, beside=(weights,), cost=starts * (k + 2), least=256)
    cost = starts * k // _TERMS_PER_COST + width // 2
    return kept[key].sum(softmax_sums, coefficients, beside=(weights,), cost=cost, least=2560)


@softmax_sums.on_cpu(CpuKernel("softmax.softmax_sums"), saves=1e-8, widest=MOST_FEATURES)
def _on_cpu(kernel: Loaded, points: Host, weights: Host | None, coefficients: Host) -> tuple[Host, Host]:
    starts, k, width = coefficients.shape
    inputs = packed(points.T), packed(by_start(row_weights(weights, points))), packed(coefficients)
    sums, log_totals = np.zeros(coefficients.shape), np.zeros(starts)
    tiles = max(min(_MOST_TILES, _CACHED_BYTES // (width * kernel.width * points.itemsize)), 1)
    buffers = kernel.lanes(tiles, width), kernel.lanes(k), kernel.tallies(k + 2, width)
    kernel(*inputs, lowest_exponent(points), sums, log_totals, *buffers)
    return sums, log_totals


def shared_bytes(itemsize: int, d: int, k: int) -> int:
    return (d + k + 2) * (_TILE + 1) * itemsize


def _suits_card(space: Space, d: int, width: int, k: int) -> bool:
    return width <= _MOST_ON_A_CARD and shared_bytes(space.itemsize, d, k) <= _MOST_SHARED_BYTES


def _trial(kernel: Compiled) -> Iterator[tuple[tuple[Array, Array], tuple[Host, Host]]]:
    rng = np.random.default_rng(0)
    for d, width, k, weights in ((2, 6, 4, rng.random(600)), (3, 7, 5, rng.random((600, 3))), (7, 36, 14, None)):
        points, coefficients = rng.normal(size=(600, d)), rng.normal(size=(3, k, width))
        coefficients[2, 1, 0] = np.nan
        yield kernel.beside(_on_card, softmax_sums.definition, points, weights, coefficients)
    yield kernel.beside(_normalise_on_card, normalised.definition, 9 * rng.normal(size=(2, 5, 300)), 1e-9)


_KERNEL = CudaKernel("softmax.cu", _trial)


def weights_for_card(weights: Array | None) -> tuple[Array | None, int]:
    """(rows) or (rows, starts) weights start by start, and how far apart the starts lie."""
    return None if weights is None else by_start(weights), 0 if weights is None or weights.ndim == 1 else len(weights)


@softmax_sums.on_card(_KERNEL)
def _on_card(kernel: Compiled, points: Array, weights: Array | None, coefficients: Array) -> tuple[Array, Array]:
    space, (n, d), (starts, k, width) = kernel.space, points.shape, coefficients.shape
    if not _suits_card(space, d, width, k):
        return softmax_sums.definition(points, weights, coefficients)
    slices = max(_TILE // (ceil_div(k, _GROUP) * width + 1), 1)
    parts = kernel.parts(ceil_div(n, _TILE), starts)
    partials, (weights, pitch) = space.wide.zeros(parts * slices, starts * (k * width + 1)), weights_for_card(weights)
    arrays, numbers = (points.T, weights, coefficients, partials), (n, pitch, d, width, starts, k, slices)
    shared = shared_bytes(space.itemsize, d, k)
    kernel.launch("softmax_sums", parts * starts, *arrays, *numbers, lowest_exponent(points), shared=shared)
    totals = column_sums(partials).reshape(starts, -1)
    return totals[:, :-1].reshape(coefficients.shape), totals[:, -1]


@normalised.on_card(_KERNEL)
def _normalise_on_card(kernel: Compiled, terms: Array, negligible: float) -> tuple[Array, Array]:
    terms, (starts, k, n) = contiguous(terms), terms.shape
    logs = kernel.space.empty(starts, n)
    kernel.launch_over("normalise", starts * n, terms, logs, n, starts, k, lowest_exponent(terms), negligible)
    return terms, logs
