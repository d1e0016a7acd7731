"""The genes to be fitted, with their weights, and passes over them for any design."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.ops import fetch
from gpuexpr.backend.progress import progress
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, Tree, is_float, map_arrays, space_of, to_host
from gpuexpr.errors import InputError
from gpuexpr.linear.design import Design
from gpuexpr.linear.inference import CONSTANT, EXACT, NO_DATA, NO_DF, OK
from gpuexpr.linear.normal import Basis, gene_cost, largest_block
from gpuexpr.linear.squares import Solved, has_value, rounding_share, solve_block
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Table, take_in
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.labels import align, align_columns

_GENES_PER_BLOCK = 400
#: The genes' matrices are kept for their tests up to the size of this many blocks, and otherwise computed again.
_KEPT_BLOCKS = 8


def _solve(y: Array, weights: Array | None, basis: Basis, separately: bool, matrices: bool) -> tuple[Array, ...]:
    """The fields of `Solved`, with or without its `matrices`."""
    fields = tuple(solve_block(y, weights, basis, separately, residuals=False).solved)
    return fields if matrices else fields[:-2]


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

    def place(self, tree: Tree) -> Tree:
        """Arrays of the host, brought to where the genes are fitted."""
        return map_arrays(lambda array: self.space.floats(array) if is_float(array) else self.space.adopt(array), tree)

    def basis(self, model: Design | Basis) -> Basis:
        """On the device. Of a `Design`, no column is absorbed."""
        return self.place(model.absorbed._replace(levels=None) if isinstance(model, Design) else model)

    def stack(
        self,
        step: Callable[..., Array],
        model: Design | Basis,
        *args: object,
        beside: tuple[Array, ...] = (),
        cost: int = 0,
        least: int = _GENES_PER_BLOCK,
        shared: bool = False,
    ) -> Array:
        """``step(y, weights, *beside, basis, *args)`` over blocks of genes. Its arrays are stacked.

        A step that is `shared` makes no normal equations for each gene.
        """
        basis = self.basis(model)
        cost = max(cost, 3 * self.genes.shape[1] if shared else gene_cost(basis, self.space))
        least = max(min(least, largest_block(self.space) // cost), 1)
        with progress("Fitting", self.genes.shape[0]) as report:
            counted = _reporting(step, report) if self.genes.in_memory else step
            return self.genes.stack(counted, basis, *args, beside=(self.weights, *beside), cost=cost, least=least)

    def subset(self, index: Host) -> "Responses":
        """The genes at these positions, in any order and with repeats."""
        distinct, back = np.unique(index, return_inverse=True)
        weights = None if self.weights is None else take_rows(self.weights, index)
        return Responses(self.table, Rows(take_rows(self.genes.take(distinct), back)), weights)

    def solve(self, model: Design | Basis, *, matrices: bool = False) -> Solved:
        """A missing value shows as a NaN in the shared fit, and sends all genes to the separate one.

        The genes' own matrices are kept if they are small and whole, or if `matrices` asks for them.
        """
        xp, least, basis = self.space.xp, 2 * _GENES_PER_BLOCK, self.basis(model)
        rank = basis.q.shape[1]
        if self.weights is None:
            parts = self.stack(_solve, basis, False, False, least=least, shared=True)
            identity = self.space.eye(rank)[None, ...]
            solved = Solved._make((*parts, identity, identity))
            if to_host(xp.all(xp.isfinite(solved.rss))):
                return solved
        are_small = 2 * self.genes.shape[0] * rank**2 <= _KEPT_BLOCKS * largest_block(self.space)
        solved = Solved(*self.stack(_solve, basis, True, matrices or (are_small and basis.levels is None), least=least))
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


def _reporting(step: Callable[..., Array], report: Callable[[float], None]) -> Callable[..., Array]:
    """The step, which then reports how many genes are done."""
    lock, done = threading.Lock(), 0

    def counted(y: Array, *args: object) -> Array:
        nonlocal done
        found = step(y, *args)
        with lock:
            done += y.shape[0]
            report(done)
        return found

    return counted


def take_responses(table: Table, weights: Data) -> tuple[Responses, Host | None]:
    """The responses, and the weights of whole samples if `weights` has one dimension."""
    weights = with_named_rows(weights)
    n_axes = weights.ndim if hasattr(weights, "ndim") else np.ndim(weights)
    if n_axes < 2:
        return Responses(table, table.rows.transposed(), None), table.weights(weights)
    values = per_value(table, weights, "weights", "one per sample, or one per value of y")
    if not to_host(table.space.xp.all(table.space.xp.isfinite(values) & (values >= 0))):
        raise InputError("weights must be finite and not negative.")
    return Responses(table, table.rows.transposed(), values), None


def per_value(table: Table, values: Data, argument: str, expected: str) -> Array:
    """(genes, samples) an argument with an entry for each value of the table, matched by name."""
    values = align_columns(align(with_named_rows(values), table.row_names, argument), table.column_names, argument)
    values = table.space.wide.floats(take_in(values, None, argument).array())
    if tuple(values.shape) != table.shape:
        raise InputError(f"{argument} has shape {tuple(values.shape)}; give {expected}.")
    return values.T


def log_weights(y: Array, weights: Array | None, basis: Basis) -> Array:
    """Per gene, the summed log of the weights, which a likelihood includes."""
    space = space_of(basis.q)
    xp = space.xp
    combined = basis.roots**2 * (1.0 if weights is None else space.floats(weights))
    return xp.sum(xp.where(has_value(y, combined), xp.log(combined), 0.0), axis=1)
