"""The normal equations ``Q' W Q`` of genes that each have weights of their own.

Levels that lead the basis are eliminated first (Frisch and Waugh 1933). What is left is the small matrix of the
other k columns, each less its weighted mean within every level. Without such levels, k is the whole rank.
"""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.blocks import block_values
from gpuexpr.backend.ops import row_dots
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Array, Host, Space, space_of
from gpuexpr.linear.blocking import Levels, leading_levels

#: A column is aliased when those before it leave no more than this share of its squared length.
_ALIASED = 1e-9
#: On the host a block may outgrow the cache for the sake of its products, up to this many values.
_LARGEST_BLOCK = 2**22
#: Bytes of a memory budget for each of them: 8 for the value, and the rest for temporaries and other threads.
_BUDGET_PER_VALUE = 64


class Basis(NamedTuple):
    """A design as the steps need it. `constant` holds the coordinates of a constant, if the model fits one."""

    q: Array
    roots: Array
    constant: Array | None
    #: Whether any root differs from 1.
    weighted: bool
    #: The first columns of `q`, if they are to be absorbed.
    levels: Levels | None = None

    @property
    def others(self) -> Array:
        """(samples, k) the columns that are not absorbed."""
        return self.q if self.levels is None else self.q[:, self.levels.size :]

    def products(self, values: Array) -> Array:
        """``values @ q``."""
        if self.levels is None:
            return values @ self.q
        return space_of(values).xp.concat([self.levels.sums(values), values @ self.others], axis=1)

    def fitted(self, coordinates: Array) -> Array:
        """``coordinates @ q.T``."""
        if self.levels is None:
            return coordinates @ self.q.T
        size = self.levels.size
        return self.levels.spread(coordinates[:, :size]) + coordinates[:, size:] @ self.others.T


def absorbing(q: Host, roots: Host) -> Basis:
    """On the host, of orthonormal columns that are already scaled by the `roots`. Leading levels are absorbed."""
    constant = roots @ q
    fits_constant = np.allclose(q @ constant, roots, rtol=1e-9, atol=1e-9 * roots.max())
    return Basis(q, roots, constant if fits_constant else None, bool((roots != 1).any()), leading_levels(q))


def largest_block(space: Space) -> int:
    """How many working values a block may hold, however few genes that makes."""
    if not space.on_host:
        return block_values(space)
    return _LARGEST_BLOCK if settings.memory is None else min(_LARGEST_BLOCK, settings.memory // _BUDGET_PER_VALUE)


def gene_cost(basis: Basis, space: Space) -> int:
    """The working values of one gene's normal equations."""
    n, k = basis.others.shape
    has_copy_of_columns = basis.levels is not None or n * k * k > largest_block(space)
    return int(max(3 * n, 4 * k * k, 2 * n * k if has_copy_of_columns else 0))


def inverse_of(gram: Array, typical: Array | None = None) -> tuple[Array, Array, Array]:
    """The inverse Cholesky factor, which columns are independent, and the log-determinant over those.

    A column that only missing samples have is tiny throughout, so all are judged by one (..., 1) `typical` diagonal
    entry: by default their mean.
    """
    xp = space_of(gram).xp
    if typical is None:
        typical = xp.mean(linalg.diagonal(gram), axis=-1, keepdims=True)
    margin = max(1.0, _ALIASED / linalg.pivot_floor(gram))
    factors, kept = linalg.skipping_cholesky(gram, xp.broadcast_to(margin * typical, gram.shape[:-1]))
    whitening = linalg.invert_lower(factors)
    # After a small pivot, rounding can pass for the next one. The combination of columns behind it is then still null.
    kept = kept & (row_dots(whitening, whitening) * typical * linalg.pivot_floor(gram) < 1)
    pivots = xp.where(kept, linalg.diagonal(factors), 1.0)
    return xp.where(kept[..., None], whitening, 0.0), kept, 2 * xp.sum(xp.log(pivots), axis=-1)


def weighted_gram(weights: Array, columns: Array) -> Array:
    """(genes, r, r) matrices ``columns' diag(weights) columns``, in one product unless r is large."""
    space, (n, r) = space_of(columns), columns.shape
    if n * r * r > largest_block(space):
        return (weights[:, None, :] * columns.T) @ columns
    return space.xp.reshape(weights @ space.xp.reshape(linalg.outer(columns), (n, r * r)), (-1, r, r))


def quadratic_forms(matrices: Array, rows: Array) -> Array:
    """(genes, m) values ``row' matrix row`` of (genes, r, r) matrices and (m, r) or (genes, m, r) rows."""
    space, (m, r) = space_of(rows), rows.shape[-2:]
    if rows.ndim == 3 or m * r * r > largest_block(space):
        return row_dots(rows @ matrices, rows)
    return space.xp.reshape(matrices, (-1, r * r)) @ space.xp.reshape(linalg.outer(rows), (m, r * r)).T


class NormalEquations(NamedTuple):
    """`gram` and its generalised `inverse` are (genes, k, k), or (1, k, k) when all genes share them."""

    gram: Array
    inverse: Array
    #: (genes, levels) one over each absorbed level's diagonal entry, or 0 if the gene has no value there.
    reciprocals: Array | None = None
    #: (genes, k, levels) the other columns, regressed on the levels.
    means: Array | None = None

    def solve(self, products: Array) -> Array:
        """(genes, rank) coordinates from the products of weighted values with the basis."""
        if self.means is None:
            return linalg.matvec(self.inverse, products)
        size = self.means.shape[2]
        by_level = products[:, :size]
        others = linalg.matvec(self.inverse, products[:, size:] - linalg.matvec(self.means, by_level))
        levels = by_level * self.reciprocals - linalg.matvec(self.means.mT, others)
        return space_of(products).xp.concat([levels, others], axis=1)

    def _within_levels(self, rows: Array) -> Array:
        """What (..., m, rank) rows ask of the other columns, once the levels are eliminated."""
        if self.means is None:
            return rows
        genes, k, size = self.means.shape
        xp = space_of(rows).xp
        through_levels = xp.reshape(self.means, (genes * k, size)) @ rows[:, :size].T
        return rows[:, size:] - xp.reshape(through_levels, (genes, k, -1)).mT

    def variances(self, contrasts: Array) -> Array:
        """(genes, m) of (m, rank) contrasts, per unit of residual variance."""
        spread = quadratic_forms(self.inverse, self._within_levels(contrasts))
        if self.reciprocals is None:
            return spread
        return spread + self.reciprocals @ (contrasts[:, : self.reciprocals.shape[1]] ** 2).T

    def determine(self, contrasts: Array) -> Array:
        """(genes, m) which contrasts the samples of each gene determine."""
        space, within = space_of(self.gram), self._within_levels(contrasts)
        leak = within - within @ self.inverse @ self.gram
        leaked = row_dots(leak, leak)
        if self.reciprocals is not None:
            leaked += space.floats(self.reciprocals == 0) @ (contrasts[:, : self.reciprocals.shape[1]] ** 2).T
        return leaked <= max(1e-12, space.eps) * space.xp.sum(contrasts * contrasts, axis=-1)

    def _samples_within_levels(self, basis: Basis) -> Array:
        return basis.q if basis.levels is None else basis.others - basis.levels.spread(self.means).mT

    def fitted_variances(self, basis: Basis) -> Array:
        """(genes, samples) the diagonal of `fitted_covariances`. Times the weights, these are the leverages."""
        spread = quadratic_forms(self.inverse, self._samples_within_levels(basis))
        return spread if basis.levels is None else spread + basis.levels.spread(self.reciprocals) * basis.levels.values

    def fitted_covariances(self, basis: Basis) -> Array:
        """(genes, samples, samples) of the fitted values, per unit of residual variance."""
        within, levels = self._samples_within_levels(basis), basis.levels
        covariances = within @ self.inverse @ within.mT
        if levels is None:
            return covariances
        together = space_of(within).floats(levels.codes[:, None] == levels.codes) * levels.values
        return covariances + levels.spread(self.reciprocals)[..., None] * together


def normal_equations(weights: Array, basis: Basis) -> tuple[NormalEquations, Array, Array]:
    """For (genes, samples) weights: the equations, and their (genes) ranks and log-determinants."""
    space, levels = space_of(weights), basis.levels
    xp = space.xp
    gram = weighted_gram(weights, basis.others)
    if levels is None:
        whitening, kept, log_determinant = inverse_of(gram)
        return NormalEquations(gram, whitening.mT @ whitening), xp.sum(space.floats(kept), axis=1), log_determinant

    masses = levels.sums(weights * levels.values)
    typical = (xp.sum(masses, axis=1) + linalg.trace(gram))[:, None] / basis.q.shape[1]
    filled = masses > max(_ALIASED, linalg.pivot_floor(gram)) * typical
    reciprocals = xp.where(filled, 1 / masses, 0.0)
    links = levels.sums(weights[:, None, :] * basis.others.T)
    means = links * reciprocals[:, None, :]
    gram = gram - means @ links.mT
    whitening, kept, log_determinant = inverse_of(gram, typical)
    rank = xp.sum(space.floats(kept), axis=1) + xp.sum(space.floats(filled), axis=1)
    log_determinant += xp.sum(xp.log(xp.where(filled, masses, 1.0)), axis=1)
    return NormalEquations(gram, whitening.mT @ whitening, reciprocals, means), rank, log_determinant


def project(values: Array, weights: Array, basis: Basis) -> tuple[Array, Array]:
    """The weighted least-squares fit of (genes, samples) values that are scaled as the basis is, and its rank."""
    normal, rank, _ = normal_equations(weights, basis)
    return basis.fitted(normal.solve(basis.products(values * weights))), rank
