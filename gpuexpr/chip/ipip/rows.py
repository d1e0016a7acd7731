"""The rows of a comparison: which are fitted, and in which order the two samples are taken."""

from dataclasses import dataclass, replace

import numpy as np

from gpuexpr.backend.indexing import on_host
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.errors import InputError
from gpuexpr.table.containers import Table

FITTED, MISSING, EMPTY, WILD = range(4)
#: Rows at the minimum of both channels are a heap, not chance, from this many on.
_HEAP_ROWS = 10
_FEWEST_ROWS = 20
#: A row this many ranges beyond the bulk is an artefact that would bend a whole group, if such rows are few.
_WILD_RANGES, _MOST_WILD, _MOST_WILD_SHARE = 3.0, 5, 1e-4
_SUBSAMPLE = 20_000


@dataclass(frozen=True)
class SortedPairs:
    """`table` has its missing values filled in, and its columns exchanged if `swapped`.

    The samples are always fitted in an order that depends on the data alone, so that exchanging
    them exchanges enriched and depleted and changes nothing else.
    """

    table: Table
    swapped: bool
    #: (n) FITTED, MISSING, EMPTY or WILD, on the host; None when every row is fitted.
    kinds: Host | None

    def count(self, kind: int) -> int:
        return 0 if self.kinds is None else int(np.count_nonzero(self.kinds == kind))

    @property
    def fitted(self) -> Host | None:
        return None if self.kinds is None else self.kinds == FITTED


def sort_out(table: Table, *, may_swap: bool) -> SortedPairs:
    if table.shape[1] != 2:
        raise InputError(
            f"x has {table.shape[1]} columns; give two, the reference first. "
            "gpuexpr.prepare_channels averages replicates."
        )
    limits = _limits(table)
    surveys = np.array([to_host(survey) for survey in table.rows.each(_survey, limits, cost=4)], dtype=np.float64)
    minima, at_minima = surveys[:, :2], surveys[:, 2]
    missing, infinite, wild, lean, tilt = surveys[:, 3:].sum(axis=0)
    if infinite:
        table.reject_non_finite(allow_missing=True)
    floor = minima.min(axis=0)
    at_floor = at_minima[(minima == floor).all(axis=1)].sum()
    heap = at_floor if at_floor >= _HEAP_ROWS else 0
    usable = table.shape[0] - int(missing + heap)
    if usable < _FEWEST_ROWS:
        raise InputError(f"Only {usable} rows have a signal in either sample; at least {_FEWEST_ROWS} are needed.")
    lowest = table.space.floats(floor)
    has_few_wild = 0 < wild <= max(_MOST_WILD, _MOST_WILD_SHARE * usable)
    kinds = None
    if missing or heap or has_few_wild:
        kinds = on_host(table.rows.stack(_kinds, lowest, bool(heap), limits if has_few_wild else None, cost=4))
    swapped = may_swap and bool((lean or tilt) < 0)
    rows = table.rows.derive(_filled, lowest) if missing else table.rows
    return SortedPairs(replace(table, rows=rows.derive(_exchanged) if swapped else rows), swapped, kinds)


def _limits(table: Table) -> tuple[float, float]:
    """The values beyond which a row is wild, from a subsample of the rows that are above the minimum."""
    rows = to_host(table.rows.take(np.arange(0, table.shape[0], 1 + table.shape[0] // _SUBSAMPLE)))
    rows = rows[np.isfinite(rows).all(axis=1)]
    values = rows[(rows > rows.min(axis=0, initial=np.inf)).any(axis=1)]
    if len(values) < _FEWEST_ROWS:
        return -np.inf, np.inf
    low, high = np.quantile(values, [0.01, 0.99]).tolist()
    return low - _WILD_RANGES * (high - low), high + _WILD_RANGES * (high - low)


def _is_wild(block: Array, limits: tuple[float, float]) -> Array:
    outside = (block < limits[0]) | (block > limits[1])
    return outside[:, 0] | outside[:, 1]


def _survey(block: Array, limits: tuple[float, float]) -> Array:
    """Both minima, the rows at both, missing, infinite and wild rows, and two sums that a swap negates."""
    space = space_of(block)
    xp = space.xp
    first, second = block[:, 0], block[:, 1]
    missing = xp.isnan(first) | xp.isnan(second)
    minima = [xp.min(xp.where(missing, xp.inf, column)) for column in (first, second)]
    at_minima = (first == minima[0]) & (second == minima[1])
    infinite = xp.isinf(first) | xp.isinf(second)
    counts = [space.floats(xp.count_nonzero(mask)) for mask in (at_minima, missing, infinite, _is_wild(block, limits))]
    difference = xp.where(missing, 0.0, second - first)
    lean, tilt = xp.sum(difference), xp.sum(difference * xp.abs(difference))
    return xp.stack([*minima, *counts, lean, tilt])


def _kinds(block: Array, lowest: Array, heap: bool, limits: tuple[float, float] | None) -> Array:
    xp = namespace(block)
    missing = xp.isnan(block[:, 0]) | xp.isnan(block[:, 1])
    empty = (block[:, 0] == lowest[0]) & (block[:, 1] == lowest[1]) & heap
    kinds = xp.full_like(missing, FITTED, dtype=xp.int8)
    if limits is not None:
        kinds = xp.where(_is_wild(block, limits), xp.full_like(kinds, WILD), kinds)
    kinds = xp.where(empty, xp.full_like(kinds, EMPTY), kinds)
    return xp.where(missing, xp.full_like(kinds, MISSING), kinds)


def _filled(block: Array, lowest: Array) -> Array:
    return namespace(block).where(namespace(block).isnan(block), lowest, block)


def _exchanged(block: Array) -> Array:
    return namespace(block).flip(block, axis=1)
