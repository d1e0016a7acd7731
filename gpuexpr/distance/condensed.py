"""SciPy's condensed layout, and checked tables of distances given by the user."""

import math

import numpy as np

from gpuexpr.backend import linalg
from gpuexpr.backend.blocks import stack_blocks
from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.ops import overwrite
from gpuexpr.backend.space import Array, space_of, to_host
from gpuexpr.errors import InputError
from gpuexpr.table.containers import Table
from gpuexpr.table.labels import Names, has_names


def pair_count(n: int) -> int:
    return n * (n - 1) // 2


def pair_index(i: int | Array, j: int | Array, n: int) -> int | Array:
    """Position of the pair i < j. Arrays must be int64: 65,537 rows already overflow int32."""
    return i * (2 * n - i - 1) // 2 + j - i - 1


def pair_at(index: int, n: int) -> tuple[int, int]:
    """The pair at a position, in exact integer arithmetic."""
    i = n - 2 - (math.isqrt(8 * (pair_count(n) - 1 - index) + 1) - 1) // 2
    return i, index - pair_index(i, i + 1, n) + i + 1


def row_count(pairs: int) -> int:
    n = (1 + math.isqrt(1 + 8 * pairs)) // 2
    if pair_count(n) != pairs:
        raise InputError(f"A condensed table holds n(n-1)/2 distances, and {pairs:,} is no such number.")
    return n


def expand(condensed: Array, n: int) -> Array:
    """The symmetric matrix of a condensed vector."""
    space = space_of(condensed)
    xp = space.xp
    require_memory(n * n * space.itemsize, space, f"A square table of {n:,} rows", "Use fewer rows.")
    if n == 1:
        return space.zeros(1, 1)

    def strip(span: slice) -> Array:
        i, j = space.arange(span.start, span.stop)[:, None], space.arange(n)[None, :]
        index = xp.where(i == j, 0, pair_index(xp.minimum(i, j), xp.maximum(i, j), n))
        distances = xp.reshape(xp.take(condensed, xp.reshape(index, (-1,))), index.shape)
        return xp.where(i == j, 0.0, distances)

    return stack_blocks(strip, n, space, cost=4 * n)


def given_distances(table: Table) -> tuple[Array, Names]:
    """A user's square or condensed table as a checked square matrix, with its names."""
    values, names = table.array(), table.row_names
    n, width = table.shape
    if width == 1 and (n > 1 or table.column_names is None):
        values, names = expand(values[:, 0], row_count(n)), None
    elif n != width:
        raise InputError(f"A precomputed table must be square or condensed; this one is {n} x {width}.")
    elif _permuted(names, table.column_names):
        values = table.space.xp.take(values, table.space.index(table.column_names.get_indexer(names)), axis=1)
    if fault := _first_fault(values):
        i, j, problem = fault
        pair = (i, j) if names is None else (names[i], names[j])
        raise InputError(f"The distance between {pair[0]!r} and {pair[1]!r} is {problem}.")
    return values, names


def _permuted(rows: Names, columns: Names) -> bool:
    """Whether the columns have the rows' names in another order."""
    named = has_names(rows) and has_names(columns) and rows.is_unique and not rows.equals(columns)
    return bool(named and set(rows) == set(columns))


def _is_sound(values: Array, slack: Array) -> bool:
    """Whether there is no fault, far faster than finding one. A NaN fails every comparison."""
    space = space_of(values)
    xp, n = space.xp, values.shape[0]

    def step(span: slice) -> Array:
        upper, lower = values[span, span.start :], values[span.start :, span].T
        asymmetry = xp.max(overwrite("abs", upper - lower), axis=1)
        below_zero = -xp.min(values[span, :], axis=1)
        return xp.maximum(xp.maximum(asymmetry, below_zero), linalg.diagonal(values[span, span]))

    worst = stack_blocks(step, n, space, cost=n, least=32)
    return bool(to_host(xp.all(worst <= slack) & xp.isfinite(slack)))


def _first_fault(values: Array) -> tuple[int, int, str] | None:
    """The row and column of a faulty cell, and what is wrong with it."""
    space = space_of(values)
    xp, n = space.xp, values.shape[0]
    slack = space.eps**0.5 * xp.max(values)
    if _is_sound(values, slack):
        return None
    problems = (
        "missing or infinite; every pair needs a distance",
        "negative; for similarities, use gpuexpr.similarity_to_distance",
        "not the same in both directions; make the table symmetric",
        "not zero; for similarities, use gpuexpr.similarity_to_distance",
    )

    def masks(span: slice) -> list[Array]:
        strip = values[span, :]
        own = space.arange(span.start, span.stop)[:, None] == space.arange(n)
        return [~xp.isfinite(strip), strip < -slack, xp.abs(strip - values[:, span].T) > slack, own & (strip > slack)]

    def worst(span: slice) -> Array:
        return xp.stack([xp.any(mask, axis=1) for mask in masks(span)], axis=1)

    faulty = to_host(stack_blocks(worst, n, space, cost=n, least=32))
    kind = int(np.argmax(faulty.any(axis=0)))
    i = int(np.argmax(faulty[:, kind]))
    j = int(np.argmax(to_host(masks(slice(i, i + 1))[kind])))
    return i, j, problems[kind]
