"""Least squares for blocks of genes, in the design's orthonormal basis Q.

With complete data and shared weights the normal equations are the identity. Otherwise each gene has
its own small matrix ``Q' W Q``, and all of them come from one product.
"""

from typing import NamedTuple

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import contiguous, row_dots
from gpuexpr.backend.space import Array, Space, space_of, to_host

#: A column is aliased when those before it leave no more than this share of its squared length.
_ALIASED = 1e-9
#: A residual sum of squares below this share of the total is summed afresh, rather than taken as a difference.
_CLOSE_FIT = 1e-3


class Basis(NamedTuple):
    """The design on the device. `constant` holds the coordinates of a constant, if the model fits one."""

    q: Array
    roots: Array
    constant: Array | None
    #: Whether any root differs from 1.
    weighted: bool


class Solved(NamedTuple):
    """Per gene. `gram` and its generalised `inverse` are (1, r, r) when all genes share them."""

    coordinates: Array
    rss: Array
    #: The weighted sum of squares about the mean, or about 0 for a model that fits no constant.
    tss: Array
    mean: Array
    n: Array
    rank: Array
    log_determinant: Array
    gram: Array
    inverse: Array


class Block(NamedTuple):
    """A block of genes being fitted: residuals are scaled by the samples' weights, not by `weights`."""

    solved: Solved
    residuals: Array | None
    weights: Array | None


def inverse_of(gram: Array) -> tuple[Array, Array, Array]:
    """The inverse Cholesky factor, which columns are independent, and the log-determinant over those."""
    xp = space_of(gram).xp
    # A column that only missing samples have is tiny throughout, so all are judged by their mean.
    margin = max(1.0, _ALIASED / linalg.pivot_floor(gram))
    scale = xp.broadcast_to(margin * xp.mean(linalg.diagonal(gram), axis=-1, keepdims=True), gram.shape[:-1])
    factors, kept = linalg.skipping_cholesky(gram, scale)
    pivots = xp.where(kept, linalg.diagonal(factors), 1.0)
    return linalg.invert_lower(factors), kept, 2 * xp.sum(xp.log(pivots), axis=-1)


def weighted_gram(weights: Array, columns: Array) -> Array:
    """(genes, r, r) matrices ``columns' diag(weights) columns``, in one product."""
    xp, (n, r) = space_of(columns).xp, columns.shape
    return xp.reshape(weights @ xp.reshape(linalg.outer(columns), (n, r * r)), (-1, r, r))


def quadratic_forms(matrices: Array, rows: Array) -> Array:
    """(genes, m) values ``row' matrix row`` of (genes, r, r) matrices and (m, r) rows, in one product."""
    xp, (m, r) = space_of(rows).xp, rows.shape
    return xp.reshape(matrices, (-1, r * r)) @ xp.reshape(linalg.outer(rows), (m, r * r)).T


def has_value(y: Array, weights: Array | None) -> Array:
    """(genes, samples) which values are neither missing nor of weight 0."""
    present = ~space_of(y).xp.isnan(y)
    return present if weights is None else present & (weights > 0)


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
        present = ~xp.isnan(y) & (mass > 0)
        weights = space.floats(present) if weights is None else xp.where(present, space.floats(weights), 0.0)
        y = xp.where(weights > 0, y, 0.0)
        count = xp.sum(space.floats(weights > 0), axis=1)
        mean = (weights * y) @ mass / xp.maximum(weights @ mass, space.tiny)
        gram = weighted_gram(weights, basis.q)
        whitening, kept, log_determinant = inverse_of(gram)
        inverse = whitening.mT @ whitening
        rank = xp.sum(space.floats(kept), axis=1)
    else:
        mean = y @ (mass / xp.sum(mass))
        ones = space.ones(y.shape[0])
        count = ones * xp.sum(space.floats(mass > 0))
        rank, log_determinant = ones * r, ones * 0
        gram = inverse = space.eye(r)[None, ...]

    # Centring first keeps the digits of a gene whose variation is small beside its level.
    centred = y - (0.0 if basis.constant is None else mean[:, None])
    if basis.weighted:
        centred *= basis.roots
    weighted = centred if weights is None else centred * weights
    # Each product is laid out as the block is, which for a plain transpose is by columns.
    products = weighted @ basis.q if separately else (basis.q.T @ weighted.T).T
    coordinates = linalg.matvec(inverse, products) if separately else products
    tss = row_dots(weighted, centred)
    rss = tss - row_dots(coordinates, products)
    # The difference loses digits when a fit is close. A GPU would have to wait to know, so it does not ask.
    if residuals or separately or not space.on_host or not to_host(xp.all(rss >= _CLOSE_FIT * tss)):
        centred -= coordinates @ basis.q.T if separately else (basis.q @ coordinates.T).T
        rss = row_dots(centred if weights is None else centred * weights, centred)
    solved = Solved(coordinates, rss, tss, mean, count, rank, log_determinant, gram, inverse)
    return Block(solved, centred if residuals else None, weights)


def with_mean(coordinates: Array, mean: Array, basis: Basis) -> Array:
    """Coordinates of the response itself, from those of the centred response."""
    return coordinates if basis.constant is None else coordinates + mean[:, None] * basis.constant
