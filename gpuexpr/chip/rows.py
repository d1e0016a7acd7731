"""The rows of a comparison: which are fitted, and in which order the two samples are taken."""

from dataclasses import dataclass, replace

import numpy as np

from gpuexpr.backend.rows import on_host
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.backend.table import Table
from gpuexpr.errors import InputError

FITTED, MISSING, EMPTY = range(3)
#: Rows at the minimum of both channels are a heap, not chance, from this many on.
_HEAP_ROWS = 10
_FEWEST_ROWS = 20


@dataclass(frozen=True)
class Pairs:
    """`table` has its missing values filled in, and its columns exchanged if `swapped`.

    The samples are always fitted in an order that depends on the data alone, so that exchanging
    them exchanges enriched and depleted and changes nothing else.
    """

    table: Table
    swapped: bool
    #: (n) FITTED, MISSING or EMPTY, on the host; None when every row is fitted.
    kinds: Host | None

    def count(self, kind: int) -> int:
        return 0 if self.kinds is None else int(np.count_nonzero(self.kinds == kind))

    @property
    def fitted(self) -> Host | None:
        return None if self.kinds is None else self.kinds == FITTED


def sort_out(table: Table, *, may_swap: bool) -> Pairs:
    if table.shape[1] != 2:
        raise InputError(
            f"x has {table.shape[1]} columns; give two, the reference first. "
            "gpuexpr.prepare_channels averages replicates."
        )
    surveys = np.array([to_host(survey) for survey in table.rows.each(_survey, cost=4)], dtype=np.float64)
    floor, (missing, infinite, lean, tilt) = surveys[:, :2].min(axis=0), surveys[:, 3:].sum(axis=0)
    if infinite:
        table.reject_non_finite(allow_missing=True)
    heap = surveys[(surveys[:, :2] == floor).all(axis=1), 2].sum()
    heap = heap if heap >= _HEAP_ROWS else 0
    if (usable := table.shape[0] - int(missing + heap)) < _FEWEST_ROWS:
        raise InputError(f"Only {usable} rows have a signal in either sample; at least {_FEWEST_ROWS} are needed.")
    lowest = table.space.floats(floor)
    kinds = on_host(table.rows.stack(_kinds, lowest, bool(heap), cost=4)) if missing or heap else None
    swapped = may_swap and bool((lean or tilt) < 0)
    rows = table.rows.derive(_filled, lowest) if missing else table.rows
    return Pairs(replace(table, rows=rows.derive(_exchanged) if swapped else rows), swapped, kinds)


def _survey(block: Array) -> Array:
    """Both minima, the rows at both, missing and infinite rows, and two sums that a swap negates."""
    space = space_of(block)
    xp, first, second = space.xp, block[:, 0], block[:, 1]
    missing = xp.isnan(first) | xp.isnan(second)
    lows = [xp.min(xp.where(missing, xp.inf, column)) for column in (first, second)]
    counts = [(first == lows[0]) & (second == lows[1]), missing, xp.isinf(first) | xp.isinf(second)]
    difference = xp.where(missing, 0.0, second - first)
    sums = [xp.sum(difference), xp.sum(difference * xp.abs(difference))]
    return xp.stack([*lows, *(space.floats(xp.count_nonzero(mask)) for mask in counts), *sums])


def _kinds(block: Array, lowest: Array, heap: bool) -> Array:
    xp = namespace(block)
    missing = xp.isnan(block[:, 0]) | xp.isnan(block[:, 1])
    empty = (block[:, 0] == lowest[0]) & (block[:, 1] == lowest[1]) & heap
    return xp.astype(missing, xp.int8) * MISSING + xp.astype(empty, xp.int8) * EMPTY


def _filled(block: Array, lowest: Array) -> Array:
    return namespace(block).where(namespace(block).isnan(block), lowest, block)


def _exchanged(block: Array) -> Array:
    return namespace(block).flip(block, axis=1)
