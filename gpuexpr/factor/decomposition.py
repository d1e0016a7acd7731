"""The singular value decomposition behind every factorial method, and its three solvers."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.krylov import krylov_eigh
from gpuexpr.backend.ops import positions, put
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, namespace, space_of, to_host
from gpuexpr.errors import InputError
from gpuexpr.stats.moments import gram_block_rows

SOLVERS = ("auto", "svd", "gram", "randomized")
#: Loadings this close in size tie for the sign rule. Wide enough for float32 and for every solver.
_TIE = 1e-4
#: The randomized solver is for tables with this many rows and columns, and so many of each per axis wanted.
_RANDOMIZED_FROM, _SIZE_PER_AXIS = 1500, 100
#: Each pass over a sparse table may read a file with many more genes, so its one-pass solver is kept for longer.
_SPARSE_RANDOMIZED_FROM = 4000
_MOST_KRYLOV_STEPS = 300
_TRIANGLES_PER_MERGE = 8


class PrincipalAxes(NamedTuple):
    """The non-null part of ``A'A = V diag(values) V'``, in float64."""

    values: Array
    vectors: Array
    solver: str
    #: The diagonal of ``A'A``, if that was formed.
    diagonal: Array | None = None


def _gram(block: Array) -> Array:
    return block.T @ block


def choose_solver(solver: str, rows: Rows, count: int | None) -> str:
    """What to try first. ``auto`` may still move on, in `spectrum`, when that proves inaccurate."""
    if solver != "auto":
        return solver
    least = _SPARSE_RANDOMIZED_FROM if rows.sparse else _RANDOMIZED_FROM
    few = count is not None and min(rows.shape) >= max(least, _SIZE_PER_AXIS * count)
    return "randomized" if few else "gram"


def require_gram_memory(width: int, space: Space) -> None:
    require_memory(32 * width**2, space, f"A {width:,}-square Gram matrix", "Ask for a few components.")


def spectrum(
    rows: Rows,
    count: int,
    solver: str,
    *,
    seed: int,
    noise: float = 0.0,
    gram: Array | None = None,
    gram_times: Callable[[Array], Array] | None = None,
) -> PrincipalAxes:
    """The first `count` eigenpairs of ``A'A`` for a tall `A`, fewer if its rank is lower.

    Eigenvalues up to `noise` are what the rounding of the data alone would give, and are dropped.
    `gram` is ``A'A`` if the caller has it, and `gram_times` its product with vectors if it has a quicker one.
    """
    space, width = rows.space, rows.shape[1]
    is_forced = solver != "auto"
    method = "gram" if gram is not None else choose_solver(solver, rows, count)
    diagonal = None
    if method == "randomized":
        # Left to itself, it gives up before it has cost as much as the Gram matrix.
        max_steps = _MOST_KRYLOV_STEPS if is_forced else max(6, width // (4 * (count + 8)))
        times = gram_times or partial(rows.sum, _gram_times, least=256)
        found = krylov_eigh(times, width, count, space, seed=seed, max_steps=max_steps)
        values, vectors = found.values, found.vectors
        if not found.converged:
            if is_forced:
                raise InputError("The randomized solver did not converge on this spectrum; use solver='gram'.")
            method = "gram"
    if method == "gram":
        require_gram_memory(width, space)
        if gram is None:
            gram = rows.sum(_gram, cost=width, least=gram_block_rows(width))
        values, vectors = linalg.leading_eigh(gram, count)
        diagonal = linalg.diagonal(gram)
    if method != "svd":
        # Forming A'A squares the condition number: each eigenvalue is off by about eps x the first.
        on_host = to_host(values)
        error = on_host[0] * space.eps
        if is_forced or on_host[-1] >= error / _wanted_accuracy(space.itemsize):
            return _above(values, vectors, on_host, max(noise, 16 * error), method)._replace(diagonal=diagonal)
    return _by_svd(rows, count, noise)


def _by_svd(rows: Rows, count: int, noise: float) -> PrincipalAxes:
    _, singular, vectors = linalg.svd(_triangle(rows))
    values = singular[:count] ** 2
    on_host = to_host(values)
    relative_error = rows.space.eps * max(16.0, rows.shape[1] ** 0.5)
    return _above(values, vectors[:, :count], on_host, max(noise, on_host[0] * relative_error**2), "svd")


def _wanted_accuracy(itemsize: int) -> float:
    return 1e-10 if itemsize == 8 else 1e-4


def _above(values: Array, vectors: Array, on_host: Host, floor: float, solver: str) -> PrincipalAxes:
    rank = int(np.count_nonzero(on_host > floor))
    return PrincipalAxes(values[:rank], vectors[:, :rank], solver)


def _gram_times(block: Array, vectors: Array) -> Array:
    return block.T @ (block @ vectors)


def _triangle(rows: Rows) -> Array:
    """R of ``A = QR``, merged block by block so that `A` is never held whole."""
    width, xp = rows.shape[1], rows.space.xp
    pending: list[Array] = []
    for upper in rows.each(linalg.upper_triangle, cost=width, least=8 * width):
        pending.append(upper)
        if len(pending) == _TRIANGLES_PER_MERGE:
            pending = [linalg.upper_triangle(xp.concat(pending))]
    return xp.concat(pending) if len(pending) == 1 else linalg.upper_triangle(xp.concat(pending))


def _extremes(axes: Array) -> tuple[Array, Array]:
    xp = namespace(axes)
    return xp.max(axes, axis=0), xp.min(axes, axis=0)


def axis_signs(axes: Array) -> Array:
    """+1 or -1 per column, making its largest entry positive; of entries that tie, the first."""
    space = space_of(axes)
    xp = space.xp
    highs, lows = zip(*Rows(axes).each(_extremes, least=64), strict=True)
    high, low = xp.max(xp.stack(highs), axis=0), xp.min(xp.stack(lows), axis=0)
    signs = xp.where(high + low < 0, -1.0, space.ones(axes.shape[1]))
    largest = xp.maximum(high, -low)
    if (tied := positions(xp.abs(high + low) <= _TIE * largest)).size:
        columns = take_rows(axes.T, tied)
        leading = xp.abs(columns) >= (1 - _TIE) * take_rows(largest, tied)[:, None]
        first = xp.argmax(xp.astype(leading, xp.int8), axis=1, keepdims=True)
        negative = xp.take_along_axis(columns, first, axis=1)[:, 0] < 0
        signs = put(signs, tied, xp.where(negative, -1.0, space.ones(len(tied))))
    return signs
