"""Least squares for blocks of genes, in the design's orthonormal basis Q.

With complete data and shared weights the normal equations are the identity. Otherwise each gene has
its own small matrix ``Q' W Q``, and all of them come from one product.
"""

from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.ops import contiguous, fetch, row_dots
from gpuexpr.backend.rows import Rows, take_rows
from gpuexpr.backend.space import Array, Host, Space, map_arrays, space_of, to_host
from gpuexpr.backend.table import Table, align, is_pandas, take_in
from gpuexpr.errors import InputError
from gpuexpr.linear.design import Design, Term
from gpuexpr.linear.inference import CONSTANT, EXACT, NO_DATA, NO_DF, OK

_GENES_PER_BLOCK = 400
_ALIASED = 1e-9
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
    return (
        linalg.invert_lower(factors),
        kept,
        2 * xp.sum(xp.log(xp.where(kept, linalg.diagonal(factors), 1.0)), axis=-1),
    )


def weighted_gram(weights: Array, columns: Array) -> Array:
    """(genes, r, r) matrices ``columns' diag(weights) columns``, in one product."""
    xp, (n, r) = space_of(columns).xp, columns.shape
    return xp.reshape(weights @ xp.reshape(linalg.outer(columns), (n, r * r)), (-1, r, r))


def solve_block(y: Array, weights: Array | None, basis: Basis, separately: bool, *, residuals: bool = True) -> Block:
    space = space_of(basis.q)
    xp, y, r = space.xp, space.floats(y), basis.q.shape[1]
    mass = basis.roots**2
    if separately:
        y = contiguous(y)
        present = ~xp.isnan(y) & (mass > 0)
        weights = space.floats(present) if weights is None else xp.where(present, space.floats(weights), 0.0)
        y, count = xp.where(weights > 0, y, 0.0), xp.sum(space.floats(weights > 0), axis=1)
        mean = (weights * y) @ mass / xp.maximum(weights @ mass, space.tiny)
        gram = weighted_gram(weights, basis.q)
        whitening, kept, log_determinant = inverse_of(gram)
        inverse, rank = whitening.mT @ whitening, xp.sum(space.floats(kept), axis=1)
    else:
        mean, ones = y @ (mass / xp.sum(mass)), space.ones(y.shape[0])
        count, rank, log_determinant = ones * xp.sum(space.floats(mass > 0)), ones * r, ones * 0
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


def _solve(y: Array, weights: Array | None, basis: Basis, separately: bool) -> tuple[Array, ...]:
    return tuple(solve_block(y, weights, basis, separately, residuals=False).solved)[: None if separately else -2]


@dataclass(frozen=True)
class Responses:
    """Genes as rows, with what is needed to fit any design to them."""

    table: Table
    genes: Rows
    #: (genes, samples) weights of single observations.
    weights: Array | None

    @property
    def space(self) -> Space:
        return self.table.space.wide

    def basis(self, design: Design) -> Basis:
        weighted = bool((design.roots != 1).any())
        return map_arrays(self.space.floats, Basis(design.basis, design.roots, design.constant, weighted))

    def stack(self, step: Any, design: Design, *args: Any, cost: int = 0, least: int = _GENES_PER_BLOCK) -> Any:
        """``step(y, weights, basis, *args)`` over blocks of genes."""
        cost = max(cost, 3 * self.genes.shape[1], 4 * design.basis.shape[1] ** 2)
        return self.genes.stack(step, self.basis(design), *args, beside=(self.weights,), cost=cost, least=least)

    def subset(self, index: Host) -> "Responses":
        distinct, back = np.unique(index, return_inverse=True)
        weights = None if self.weights is None else take_rows(self.weights, index)
        return Responses(self.table, Rows(take_rows(self.genes.take(distinct), back)), weights)

    def solve(self, design: Design) -> Solved:
        """A missing value shows as a NaN in the shared fit, and sends all genes to the separate one."""
        xp = self.space.xp
        if self.weights is None:
            parts = self.stack(_solve, design, False, least=2 * _GENES_PER_BLOCK)
            if to_host(xp.all(xp.isfinite(parts[1]))):
                identity = self.space.eye(design.basis.shape[1])[None, ...]
                return Solved._make((*parts, identity, identity))
        solved = Solved(*self.stack(_solve, design, True, least=2 * _GENES_PER_BLOCK))
        if not to_host(xp.all(xp.isfinite(solved.rss))):
            self.table.reject_non_finite(allow_missing=True)
            raise InputError("y has values too large to square; rescale it.")
        return solved

    def status(self, solved: Solved) -> Host:
        rss, tss, mean, n, rank = fetch(solved.rss, solved.tss, solved.mean, solved.n, solved.rank)
        rounding = n * (4 * self.table.space.eps * mean) ** 2
        exact = rss <= rounding + (100 * self.table.space.eps) ** 2 * tss
        return np.select([n == 0, n <= rank, tss <= rounding, exact], [NO_DATA, NO_DF, CONSTANT, EXACT], OK)


def take_responses(table: Table, weights: Any) -> tuple[Responses, Host | None]:
    """The responses, and the weights of whole samples if `weights` has one dimension."""
    if weights is None or (weights.ndim if hasattr(weights, "ndim") else np.ndim(weights)) < 2:
        return Responses(table, table.rows.transposed(), None), table.weights(weights)
    if is_pandas(weights):
        weights = align(align(weights, table.row_names, "weights").T, table.column_names, "weights").T
    values = table.space.wide.floats(take_in(weights, None, "weights").array())
    if tuple(values.shape) != table.shape:
        raise InputError(f"weights has shape {tuple(values.shape)}; give one per sample, or one per value of y.")
    if not to_host(table.space.xp.all(table.space.xp.isfinite(values) & (values >= 0))):
        raise InputError("weights must be finite and not negative.")
    return Responses(table, table.rows.transposed(), values.T), None


def estimable(contrasts: Array, gram: Array, inverse: Array) -> Array:
    """Which of (..., m, r) contrasts the samples of each gene determine."""
    xp = space_of(gram).xp
    leak = contrasts - contrasts @ inverse @ gram
    return row_dots(leak, leak) <= max(1e-12, space_of(gram).eps) * xp.sum(contrasts * contrasts, axis=-1)


def term_order(design: Design, term: Term, kind: int) -> tuple[Host, Host]:
    """The columns that a test of this type adjusts for, and the term's own."""
    if kind == 1:
        given = list(takewhile(lambda other: other is not term, design.terms))
    else:
        given = [
            other for other in design.terms if other is not term and (kind == 3 or not other.factors > term.factors)
        ]
    return np.concatenate([np.empty(0, int), *(other.columns for other in given)]), term.columns


def nested_basis(given: Host, added: Host) -> tuple[Host, int]:
    """Orthonormal columns that span `given`, then those that `added` brings, and how many come first."""

    def span(columns: Host) -> Host:
        left, values, _ = np.linalg.svd(columns, full_matrices=False)
        return left[:, values > 1e-9]

    given, added = (columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300) for columns in (given, added))
    first = span(given)
    return np.hstack([first, span(added - first @ (first.T @ added))]), first.shape[1]


def extra_squares(coordinates: Array, gram: Array, _: Array, basis: Array, first: int) -> tuple[Array, Array, Array]:
    """The sum of squares and degrees of freedom that a basis's later columns add, and if none was lost."""
    space = space_of(coordinates)
    xp = space.xp
    whitening, kept, _ = inverse_of(basis.T @ gram @ basis)
    directions = (whitening @ basis.T @ gram)[:, first:, :]
    effects = coordinates @ directions[0, ...].T if gram.shape[0] == 1 else linalg.matvec(directions, coordinates)
    return row_dots(effects, effects), xp.sum(space.floats(kept[:, first:]), axis=1), xp.all(kept, axis=1)


def log_weights(y: Array, weights: Array | None, basis: Basis) -> Array:
    """Per gene, the summed log of the weights, which a likelihood includes."""
    space = space_of(basis.q)
    combined = basis.roots**2 * (1.0 if weights is None else space.floats(weights))
    return space.xp.sum(space.xp.where(~space.xp.isnan(y) & (combined > 0), space.xp.log(combined), 0.0), axis=1)
