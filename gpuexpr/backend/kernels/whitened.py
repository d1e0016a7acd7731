"""Quadratic forms taken about their own centres, which never cancel, and the sums that go with them.

In many dimensions a row concerns only a few of the forms, so both can skip the other pairs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.blocks import ceil_div
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded, packed
from gpuexpr.backend.kernels.cuda import Compiled, CudaKernel, added_up
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.kernels.softmax import exponentiate, normalised
from gpuexpr.backend.ops import contiguous, group_sums, put, row_dots
from gpuexpr.backend.space import Array, Host, Space, namespace, space_of, to_host

#: Beyond this many dimensions a triangle outgrows the cache, and BLAS does better.
MOST_DIMENSIONS = 128
#: The squared length of a pair that was skipped.
FAR = 1e30
#: In fewer dimensions, finding the pairs to skip costs array calls more than it saves.
_LEAST_TO_SKIP = 8
_SAVED_PER_GAP = 1e-8
#: With tiles of half the mean group, padding adds a quarter to the work.
_TILES_PER_GROUP = 2
_LOWEST, _HIGHEST = 8, 512
#: As in whitened.cu: the side of a tile, the most rows in a span, and the rows of a block of `scaled_lengths`.
_SQUARE, _SPAN, _ROWS_PER_BLOCK = 32, 2048, 256


class Densities(NamedTuple):
    """(starts, K) forms ``peaks - |whitening (x - means)|^2 / 2``.

    `whitening` holds lower triangles (starts, K, d, d). For `squared_lengths` it may also be one triangle for all the
    forms of a start, (starts, 1, d, d), or diagonals (starts, K, d).
    """

    peaks: Array
    means: Array
    whitening: Array


def log_terms(block: Array, model: Densities) -> tuple[Array, Array]:
    """(starts, K, rows) values of the forms, and the (starts, K, d, rows) gaps to the means."""
    gaps = contiguous(block.T) - model.means[..., None]
    white = model.whitening @ gaps
    white *= white
    terms = namespace(block).sum(white, axis=-2)
    terms *= -0.5
    terms += model.peaks[..., None]
    return terms, gaps


def shares(block: Array, model: Densities) -> Array:
    """The (rows, K) softmax, for a single start."""
    scaled, totals, _ = exponentiate(log_terms(block, model)[0])
    return (scaled[0, ...] / totals).T


def sums_about(gaps: Array, weights: Array, diagonal: bool = False) -> tuple[Array, Array, Array]:
    """Sums of the (..., rows) weights, and under them of the (..., d, rows) gaps and of their products or squares."""
    xp = namespace(gaps)
    weighted = gaps * weights[..., None, :]
    second = row_dots(weighted, gaps) if diagonal else weighted @ gaps.mT
    return xp.sum(weights, axis=-1), xp.sum(weighted, axis=-1), second


def expect(space: Space, dimension: int, terms: float, *, diagonal: bool) -> None:
    """For work that evaluates about `terms` forms in all."""
    if diagonal or dimension <= MOST_DIMENSIONS:
        for primitive in (_lengths, _products, normalised):
            primitive.expect(space, dimension * terms)


def block_cost(model: Densities) -> tuple[int, int]:
    """A pass's working values for each row, and for each block."""
    starts, k, d = model.means.shape
    holds_gaps = not _lengths.has_kernel(space_of(model.means), 0 if model.whitening.ndim == 3 else d)
    return (2 * starts * k * d, 2**21) if holds_gaps else (2 * starts * k, 2**18)


def squared_lengths(block: Array, model: Densities, near: Array | None) -> Array:
    """(starts, K, rows) ``|whitening (x - means)|^2``. Where a mask `near` of that shape is false, it is `FAR`."""
    space, (starts, k, d) = space_of(block), model.means.shape
    xp, n, forms = space.xp, block.shape[0], starts * k
    if model.whitening.shape[1] < k:
        # The rows are whitened once for each start, which leaves plain distances. None is worth skipping.
        turn = model.whitening[:, 0, ...].mT
        return _plain_lengths(block @ turn, model.means @ turn)
    means, whitening = xp.reshape(model.means, (forms, d)), xp.reshape(model.whitening, (forms, -1, d))
    near = None if near is None else xp.reshape(near, (forms, n))
    lengths = _lengths.route(space, 0 if model.whitening.ndim == 3 else d)
    return xp.reshape(lengths(block, means, whitening, near), (starts, k, n))


@Primitive
def _lengths(block: Array, means: Array, whitening: Array, near: Array | None) -> Array:
    """For forms along one axis. Diagonals are (forms, 1, d)."""
    space, is_diagonal = space_of(block), whitening.shape[1] == 1
    if near is not None:
        squares = space.full(FAR, means.shape[0] * block.shape[0])
        if (tiles := _tiled(near, space)) is None:
            return squares
        gaps, own = tiles.gaps(block, means), take_rows(whitening, tiles.groups)
        white = gaps * own if is_diagonal else gaps @ own.mT
        return put(squares, tiles.cells, space.xp.reshape(row_dots(white, white), (-1,)))
    white = block - means[:, None, :] if is_diagonal else whitening @ (contiguous(block.T) - means[..., None])
    white *= white
    return white @ (whitening * whitening).mT if is_diagonal else space.ones(block.shape[1]) @ white


@_lengths.on_cpu(CpuKernel("whitened.squared_lengths"), saves=_SAVED_PER_GAP, widest=MOST_DIMENSIONS, follows=True)
def _lengths_on_cpu(kernel: Loaded, block: Host, means: Host, whitening: Host, near: Host | None) -> Host:
    space, (n, d) = space_of(block), block.shape
    squares = space.empty(len(means), n) if near is None else space.full(FAR, len(means), n)
    inputs = block, means, whitening, np.empty((0, 0), bool) if near is None else near
    kernel(*map(packed, inputs), squares, np.empty(n, np.int64), *kernel.lanes(2, d))
    return squares


@Primitive
def _plain_lengths(rows: Array, means: Array) -> Array:
    """For (starts, rows, d) and (starts, K, d). The CPU kernel takes one start at a time."""
    if space_of(rows).on_host and _lengths.has_kernel(space_of(rows), rows.shape[-1]):
        ones = np.ones_like(means[0, :, None])
        return np.stack([_lengths(block, own, ones, None) for block, own in zip(rows, means, strict=True)])
    gaps = rows[:, None, ...] - means[:, :, None, :]
    return row_dots(gaps, gaps)


def weighted_products(block: Array, means: Array, weights: Array, diagonal: bool) -> tuple[Array, ...]:
    """`sums_about` the (starts, K, d) means, for (starts, K, rows) weights. Weights of 0 cost next to nothing."""
    space, (starts, k, d) = space_of(block), means.shape
    means, weights = space.xp.reshape(means, (starts * k, d)), space.xp.reshape(weights, (starts * k, block.shape[0]))
    sums = _products.route(space, 0 if diagonal else d)(block, means, weights, diagonal)
    return tuple(space.xp.reshape(part, (starts, k, *part.shape[1:])) for part in sums)


@Primitive
def _products(block: Array, means: Array, weights: Array, diagonal: bool) -> tuple[Array, Array, Array]:
    xp, (forms, d) = namespace(block), means.shape
    if d < _LEAST_TO_SKIP or (tiles := _tiled(weights != 0, space_of(block))) is None:
        return sums_about(contiguous(block.T) - means[..., None], weights, diagonal)
    kept = xp.reshape(take_rows(xp.reshape(weights, (-1,)), tiles.cells), tiles.used.shape)
    of_tiles = sums_about(tiles.gaps(block, means).mT, xp.where(tiles.used, kept, 0.0), diagonal)
    flat = xp.concat([xp.reshape(part, (part.shape[0], -1)) for part in of_tiles], axis=1)
    flat = group_sums(tiles.groups[:, None], forms, flat)[0, ...]
    return flat[:, 0], flat[:, 1 : d + 1], xp.reshape(flat[:, d + 1 :], (forms, *of_tiles[2].shape[1:]))


@_products.on_cpu(CpuKernel("whitened.weighted_products"), saves=_SAVED_PER_GAP, widest=MOST_DIMENSIONS, follows=True)
def _products_on_cpu(kernel: Loaded, block: Host, means: Host, weights: Host, diagonal: bool) -> tuple[Host, ...]:
    n, d = block.shape
    products = np.empty((len(means), 2 if diagonal else d + 1, d + 1))
    buffers = np.empty(n, np.int64), kernel.lanes(d + 1), kernel.tallies(*products.shape[1:])
    kernel(packed(block), packed(means), packed(weights), products, *buffers)
    return _unpacked(products, diagonal)


def _unpacked(products: Array, diagonal: bool) -> tuple[Array, Array, Array]:
    """From the products of (gaps, 1), or from their squares above the gaps themselves."""
    return products[:, -1, -1], products[:, -1, :-1], products[:, 0, :-1] if diagonal else products[:, :-1, :-1]


def _trial(kernel: Compiled) -> Iterator[tuple[Array, Host]]:
    rng = np.random.default_rng(0)
    for n, d in ((2 * _SPAN + 70, 3), (150, 37)):
        block, means, whitening = rng.normal(size=(n, d)), rng.normal(size=(4, d)), np.tril(rng.normal(size=(4, d, d)))
        near = rng.random((4, n)) < 100 / n
        for own, mask in ((whitening, near), (whitening[:, -1:], near)):
            found, expected = kernel.beside(_lengths_on_card, _lengths.definition, block, means, own, mask)
            yield found, expected.reshape(4, n)
        for diagonal in (False, True):
            yield kernel.beside(_products_on_card, _products.definition, block, means, near * rng.random(n), diagonal)
    yield kernel.beside(_lengths_on_card, _lengths.definition, block, means, whitening, None)
    yield kernel.beside(_plain_on_card, _plain_lengths.definition, block.reshape(2, -1, d), means.reshape(2, -1, d))


_KERNEL = CudaKernel("whitened.cu", _trial)


def _span(kernel: Compiled, n: int, others: int) -> int:
    """Rows for a block: few enough to fill the card."""
    return min(max(ceil_div(n * others, kernel.blocks * _SQUARE), 4) * _SQUARE, _SPAN)


@_lengths.on_card(_KERNEL, widest=MOST_DIMENSIONS)
def _lengths_on_card(kernel: Compiled, block: Array, means: Array, whitening: Array, near: Array | None) -> Array:
    (n, d), forms = block.shape, len(means)
    squares = kernel.space.empty(forms, n)
    if whitening.shape[1] == 1:
        blocks = forms * ceil_div(n, _ROWS_PER_BLOCK)
        kernel.launch("scaled_lengths", blocks, block.T, means, whitening, near, squares, n, forms, forms, d, FAR)
    else:
        span = _span(kernel, n, forms)
        blocks = forms * ceil_div(n, span)
        kernel.launch("squared_lengths", blocks, block, means, whitening, near, squares, n, forms, d, span, FAR)
    return squares


@_plain_lengths.on_card(_KERNEL)
def _plain_on_card(kernel: Compiled, rows: Array, means: Array) -> Array:
    (starts, k, d), n = means.shape, rows.shape[1]
    squares, blocks = kernel.space.empty(starts, k, n), starts * k * ceil_div(n, _ROWS_PER_BLOCK)
    kernel.launch("scaled_lengths", blocks, rows.mT, means, None, None, squares, n, starts * k, k, d, FAR)
    return squares


@_products.on_card(_KERNEL, widest=MOST_DIMENSIONS)
def _products_on_card(
    kernel: Compiled, block: Array, means: Array, weights: Array, diagonal: bool
) -> tuple[Array, ...]:
    (n, d), forms = block.shape, len(means)
    side = 1 if diagonal else ceil_div(d + 1, _SQUARE)
    others = forms * side * (side + 1) // 2
    span = _span(kernel, n, others)
    parts = kernel.parts(ceil_div(n, span), others)
    partials = kernel.space.wide.empty(parts, forms, 2 if diagonal else d + 1, d + 1)
    name = "weighted_squares" if diagonal else "weighted_products"
    kernel.launch(name, parts * others, block, means, weights, partials, n, forms, d, span, parts)
    return _unpacked(added_up(partials, kernel.space), diagonal)


class _Tiles(NamedTuple):
    """The true cells of a (groups, rows) mask, in tiles of one height and one group, for one stack of products."""

    #: (tiles) the group of each.
    groups: Array
    #: (tiles x height) places in the flattened mask. A group's last cell fills its last tile.
    cells: Array
    #: (tiles, height) false for that filling.
    used: Array

    def gaps(self, block: Array, means: Array) -> Array:
        """(tiles, height, d) rows of the block, less their groups' (groups, d) means."""
        gaps = namespace(block).reshape(take_rows(block, self.cells % block.shape[0]), (*self.used.shape, -1))
        gaps -= take_rows(means, self.groups)[:, None, :]
        return gaps


def _tiled(mask: Array, space: Space) -> _Tiles | None:
    """None if no cell is true. It waits for the device twice."""
    xp = space.xp
    counts = to_host(xp.count_nonzero(mask, axis=1))
    if not counts.any():
        return None
    height = int(np.clip(ceil_div(int(counts.sum()), _TILES_PER_GROUP * len(counts)), _LOWEST, _HIGHEST))
    n_tiles, ends = -(-counts // height), np.cumsum(counts)
    groups = np.repeat(np.arange(len(counts)), n_tiles)
    within = np.arange(len(groups)) - (np.cumsum(n_tiles) - n_tiles)[groups]
    places = space.index((ends - counts)[groups] + within * height)[:, None] + space.arange(height)
    lasts = space.index(ends[groups] - 1)[:, None]
    true_cells = xp.nonzero(xp.reshape(mask, (-1,)))[0]
    cells = take_rows(true_cells, xp.reshape(xp.minimum(places, lasts), (-1,)))
    return _Tiles(space.index(groups), cells, places <= lasts)
