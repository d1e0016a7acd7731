"""Least squares for blocks of genes, in the design's orthonormal basis Q.

With complete data and shared weights the normal equations are the identity. Otherwise each gene has
its own: see `normal`.
"""

from typing import NamedTuple

from gpuexpr.backend.ops import contiguous, row_dots
from gpuexpr.backend.space import Array, Space, space_of, to_host
from gpuexpr.linear.normal import Basis, NormalEquations, normal_equations

#: A residual sum of squares below this share of the total is summed afresh, rather than taken as a difference.
_CLOSE_FIT = 1e-3


class Solved(NamedTuple):
    """Per gene. `gram` and `inverse` are those of `NormalEquations`, or None where they were not kept."""

    coordinates: Array
    rss: Array
    #: The weighted sum of squares about the mean, or about 0 for a model that fits no constant.
    tss: Array
    mean: Array
    n: Array
    rank: Array
    log_determinant: Array
    gram: Array | None = None
    inverse: Array | None = None


class Block(NamedTuple):
    """A block of genes being fitted: residuals are scaled by the samples' weights, not by `weights`."""

    solved: Solved
    residuals: Array | None
    weights: Array | None
    normal: NormalEquations


def has_value(y: Array, weights: Array | None) -> Array:
    """(genes, samples) which values are neither missing nor of weight 0."""
    present = ~space_of(y).xp.isnan(y)
    return present if weights is None else present & (weights > 0)


def used_weights(y: Array, weights: Array | None, roots: Array) -> Array:
    """(genes, samples) the weights of single values: 1 by default, and 0 for a value or a sample that is left out."""
    space = space_of(roots)
    present = ~space.xp.isnan(y) & (roots > 0)
    return space.floats(present) if weights is None else space.xp.where(present, space.floats(weights), 0.0)


def rounding_share(space: Space) -> float:
    """The share of a sum of squares that an exact fit may leave, by rounding alone."""
    return (100 * space.eps) ** 2


def solve_block(y: Array, weights: Array | None, basis: Basis, separately: bool, *, residuals: bool = True) -> Block:
    """Fit (genes, samples) `y`. Missing values and the `weights` of single values need it done `separately`."""
    space = space_of(basis.q)
    xp, r = space.xp, basis.q.shape[1]
    y = space.floats(y)
    mass = basis.roots**2
    if separately:
        y = contiguous(y)
        weights = used_weights(y, weights, basis.roots)
        y = xp.where(weights > 0, y, 0.0)
        count = xp.sum(space.floats(weights > 0), axis=1)
        mean = (weights * y) @ mass / xp.maximum(weights @ mass, space.tiny)
        normal, rank, log_determinant = normal_equations(weights, basis)
    else:
        mean = y @ (mass / xp.sum(mass))
        ones = space.ones(y.shape[0])
        count = ones * xp.sum(space.floats(mass > 0))
        rank, log_determinant = ones * r, ones * 0
        identity = space.eye(r)[None, ...]
        normal = NormalEquations(identity, identity)

    # Centring first keeps the digits of a gene whose variation is small beside its level.
    centred = y - (0.0 if basis.constant is None else mean[:, None])
    if basis.weighted:
        centred *= basis.roots
    weighted = centred if weights is None else centred * weights
    # Each product is laid out as the block is, which for a plain transpose is by columns.
    products = basis.products(weighted) if separately else (basis.q.T @ weighted.T).T
    coordinates = normal.solve(products) if separately else products
    tss = row_dots(weighted, centred)
    rss = tss - row_dots(coordinates, products)
    # The difference loses digits when a fit is close. A GPU would have to wait to know, so it does not ask.
    if residuals or separately or not space.on_host or not to_host(xp.all(rss >= _CLOSE_FIT * tss)):
        centred -= basis.fitted(coordinates) if separately else (basis.q @ coordinates.T).T
        rss = row_dots(centred if weights is None else centred * weights, centred)
    solved = Solved(coordinates, rss, tss, mean, count, rank, log_determinant, normal.gram, normal.inverse)
    return Block(solved, centred if residuals else None, weights, normal)


def with_mean(coordinates: Array, mean: Array, basis: Basis) -> Array:
    """Coordinates of the response itself, from those of the centred response."""
    return coordinates if basis.constant is None else coordinates + mean[:, None] * basis.constant
