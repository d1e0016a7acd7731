"""The genes to be fitted, with their weights, and passes over them for any design."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.ops import fetch
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, map_arrays, space_of, to_host
from gpuexpr.errors import InputError
from gpuexpr.linear.design import Design
from gpuexpr.linear.inference import CONSTANT, EXACT, NO_DATA, NO_DF, OK
from gpuexpr.linear.squares import Basis, Solved, has_value, rounding_share, solve_block
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Table, take_in
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.labels import align, align_columns

_GENES_PER_BLOCK = 400


def _solve(y: Array, weights: Array | None, basis: Basis, separately: bool) -> tuple[Array, ...]:
    """The fields of `Solved`, less its last two where all genes share those matrices."""
    fields = tuple(solve_block(y, weights, basis, separately, residuals=False).solved)
    return fields if separately else fields[:-2]


def _plain_means(y: Array) -> Array:
    space = space_of(y)
    xp, present = space.xp, ~space.xp.isnan(y)
    return xp.sum(xp.where(present, y, 0.0), axis=1) / xp.maximum(xp.sum(space.floats(present), axis=1), 1.0)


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

    def stack(
        self, step: Callable[..., Array], design: Design, *args: object, cost: int = 0, least: int = _GENES_PER_BLOCK
    ) -> Array:
        """``step(y, weights, basis, *args)`` over blocks of genes. Its array, or each of its tuple, is stacked."""
        cost = max(cost, 3 * self.genes.shape[1], 4 * design.basis.shape[1] ** 2)
        return self.genes.stack(step, self.basis(design), *args, beside=(self.weights,), cost=cost, least=least)

    def subset(self, index: Host) -> "Responses":
        """The genes at these positions, in any order and with repeats."""
        distinct, back = np.unique(index, return_inverse=True)
        weights = None if self.weights is None else take_rows(self.weights, index)
        return Responses(self.table, Rows(take_rows(self.genes.take(distinct), back)), weights)

    def solve(self, design: Design) -> Solved:
        """A missing value shows as a NaN in the shared fit, and sends all genes to the separate one."""
        xp, least = self.space.xp, 2 * _GENES_PER_BLOCK
        if self.weights is None:
            parts = self.stack(_solve, design, False, least=least)
            identity = self.space.eye(design.basis.shape[1])[None, ...]
            solved = Solved._make((*parts, identity, identity))
            if to_host(xp.all(xp.isfinite(solved.rss))):
                return solved
        solved = Solved(*self.stack(_solve, design, True, least=least))
        if not to_host(xp.all(xp.isfinite(solved.rss))):
            self.reject_overflow()
        return solved

    def reject_overflow(self) -> NoReturn:
        """Say why a sum of squares is not finite: a value is infinite, or too large."""
        self.table.reject_non_finite(allow_missing=True)
        raise InputError("y has values too large to square; rescale it.")

    def plain_means(self) -> Host:
        """Each gene's unweighted mean over the values that it has, or 0 if it has none."""
        return to_host(self.genes.stack(_plain_means)).astype(float)

    def status(self, solved: Solved) -> Host:
        """(genes) positions in `STATUSES`. Rounding is that of the table's own float type."""
        rss, tss, mean, n, rank = fetch(solved.rss, solved.tss, solved.mean, solved.n, solved.rank)
        rounding = n * (4 * self.table.space.eps * mean) ** 2
        exact = rss <= rounding + rounding_share(self.table.space) * tss
        return np.select([n == 0, n <= rank, tss <= rounding, exact], [NO_DATA, NO_DF, CONSTANT, EXACT], OK)


def take_responses(table: Table, weights: Data) -> tuple[Responses, Host | None]:
    """The responses, and the weights of whole samples if `weights` has one dimension."""
    weights = with_named_rows(weights)
    n_axes = weights.ndim if hasattr(weights, "ndim") else np.ndim(weights)
    if n_axes < 2:
        return Responses(table, table.rows.transposed(), None), table.weights(weights)
    weights = align_columns(align(weights, table.row_names, "weights"), table.column_names, "weights")
    values = table.space.wide.floats(take_in(weights, None, "weights").array())
    if tuple(values.shape) != table.shape:
        raise InputError(f"weights has shape {tuple(values.shape)}; give one per sample, or one per value of y.")
    if not to_host(table.space.xp.all(table.space.xp.isfinite(values) & (values >= 0))):
        raise InputError("weights must be finite and not negative.")
    return Responses(table, table.rows.transposed(), values.T), None


def log_weights(y: Array, weights: Array | None, basis: Basis) -> Array:
    """Per gene, the summed log of the weights, which a likelihood includes."""
    space = space_of(basis.q)
    xp = space.xp
    combined = basis.roots**2 * (1.0 if weights is None else space.floats(weights))
    return xp.sum(xp.where(has_value(y, combined), xp.log(combined), 0.0), axis=1)
