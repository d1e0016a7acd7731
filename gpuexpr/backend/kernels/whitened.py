"""Quadratic forms taken about their own centres, which never cancel, and the sums that go with them.

In many dimensions a row concerns only a few of the forms, so both can skip the other pairs.
"""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.kernels.cpu import CpuKernel, packed
from gpuexpr.backend.kernels.pairs import tiled
from gpuexpr.backend.kernels.softmax import NORMALISE, exponentiate
from gpuexpr.backend.ops import contiguous, group_sums, put, row_dots
from gpuexpr.backend.space import Array, Host, Space, namespace, space_of

#: Beyond this many dimensions a triangle outgrows the cache, and BLAS does better.
MOST_DIMENSIONS = 128
#: The squared length of a pair that was skipped.
FAR = 1e30
#: In fewer dimensions, finding the pairs to skip costs array calls more than it saves.
_LEAST_TO_SKIP = 8
_SECONDS_SAVED_PER_GAP = 1e-8

LENGTHS = CpuKernel("whitened.squared_lengths", "f2 f2 f3 b2 f2 i1 f2 f2")
PRODUCTS = CpuKernel("whitened.weighted_products", "f2 f2 f2 d3 i1 f2 f3")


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


def split_products(products: Host) -> tuple[Host, Host, Host]:
    """What `sums_about` gives, from a kernel's sums of the products of (gaps, 1)."""
    return products[..., -1, -1], products[..., -1, :-1], products[..., :-1, :-1]


def kernel_pays(space: Space, dimension: int, terms: float, *, diagonal: bool, paid: bool) -> bool:
    """For work that evaluates about `terms` forms in all."""
    saving = _SECONDS_SAVED_PER_GAP * dimension * terms
    kernels = LENGTHS, PRODUCTS, NORMALISE
    return (diagonal or dimension <= MOST_DIMENSIONS) and all(each.pays(space, saving, paid=paid) for each in kernels)


def squared_lengths(block: Array, model: Densities, near: Array | None, fused: bool) -> Array:
    """(starts, K, rows) ``|whitening (x - means)|^2``. Where a mask `near` of that shape is false, it is `FAR`."""
    space, (starts, k, d) = space_of(block), model.means.shape
    xp, n, forms = space.xp, block.shape[0], starts * k
    if model.whitening.shape[1] < k:
        return _in_common_axes(block, model, fused)
    is_diagonal = model.whitening.ndim == 3
    means, whitening = xp.reshape(model.means, (forms, d)), xp.reshape(model.whitening, (forms, -1, d))
    near = None if near is None else xp.reshape(near, (forms, n))
    if fused and (kernel := LENGTHS.loaded(space)) is not None:
        squares = space.empty(forms, n) if near is None else space.full(FAR, forms, n)
        inputs = block, means, whitening, np.empty((0, 0), bool) if near is None else near
        kernel(*map(packed, inputs), squares, np.empty(n, np.int64), *kernel.lanes(2, d))
    elif near is not None:
        squares = space.full(FAR, forms * n)
        if (tiles := tiled(near, space)) is not None:
            gaps, own = tiles.gaps(block, means), take_rows(whitening, tiles.groups)
            white = gaps * own if is_diagonal else gaps @ own.mT
            squares = put(squares, tiles.cells, xp.reshape(row_dots(white, white), (-1,)))
    elif is_diagonal:
        white = block - means[:, None, :]
        white *= white
        squares = white @ (whitening * whitening).mT
    else:
        white = whitening @ (contiguous(block.T) - means[..., None])
        white *= white
        squares = space.ones(d) @ white
    return xp.reshape(squares, (starts, k, n))


def _in_common_axes(block: Array, model: Densities, fused: bool) -> Array:
    """The rows are whitened once for each start, which leaves plain distances. None is worth skipping."""
    space, turn = space_of(block), model.whitening[:, 0, ...].mT
    rows, means = block @ turn, model.means @ turn
    if fused and LENGTHS.loaded(space) is not None:
        plain = (Densities(None, own[None], np.ones_like(own)[None]) for own in means)
        return np.concatenate([squared_lengths(*start, None, True) for start in zip(rows, plain, strict=True)])
    gaps = rows[:, None, ...] - means[:, :, None, :]
    return row_dots(gaps, gaps)


def weighted_products(block: Array, means: Array, weights: Array, diagonal: bool, fused: bool) -> tuple[Array, ...]:
    """`sums_about` the (starts, K, d) means, for (starts, K, rows) weights. Weights of 0 cost next to nothing."""
    space, (starts, k, d) = space_of(block), means.shape
    xp, n, forms = space.xp, block.shape[0], starts * k
    means, weights = xp.reshape(means, (forms, d)), xp.reshape(weights, (forms, n))
    if fused and (kernel := PRODUCTS.loaded(space)) is not None:
        products = np.empty((forms, 2 if diagonal else d + 1, d + 1))
        room = np.empty(n, np.int64), kernel.lanes(d + 1), kernel.tallies(*products.shape[1:])
        kernel(packed(block), packed(means), packed(weights), products, *room)
        sums = products[:, -1, -1], products[:, -1, :-1], products[:, 0, :-1] if diagonal else products[:, :-1, :-1]
    elif d >= _LEAST_TO_SKIP and (tiles := tiled(weights != 0, space)) is not None:
        kept = xp.reshape(take_rows(xp.reshape(weights, (-1,)), tiles.cells), tiles.used.shape)
        of_tiles = sums_about(tiles.gaps(block, means).mT, xp.where(tiles.used, kept, 0.0), diagonal)
        flat = xp.concat([xp.reshape(part, (part.shape[0], -1)) for part in of_tiles], axis=1)
        flat = group_sums(tiles.groups[:, None], forms, flat)[0, ...]
        sums = flat[:, 0], flat[:, 1 : d + 1], xp.reshape(flat[:, d + 1 :], (forms, *of_tiles[2].shape[1:]))
    else:
        sums = sums_about(contiguous(block.T) - means[..., None], weights, diagonal)
    return tuple(xp.reshape(part, (starts, k, *part.shape[1:])) for part in sums)
