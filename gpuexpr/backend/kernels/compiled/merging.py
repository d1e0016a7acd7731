"""The kernels of `kernels.merging`, on a condensed table in which pair i < j lies at ``offsets[i] + j``.

`alive` lists the classes that are left, in increasing order. Each is known by its first row. Distances
from one class are gathered in that order, into a buffer that reaches `WIDTH` beyond the number of rows.
"""

import math
from collections.abc import Sequence
from typing import Annotated

from numba import types, uint64
from numba.extending import intrinsic

from gpuexpr.backend.kernels.compiled.aliases import (
    Builder,
    Context,
    Definition,
    Doubles,
    Integers,
    Kind,
    Signature,
    Value,
)
from gpuexpr.backend.kernels.compiled.lanes import any_less, at_most, everywhere, if_less
from gpuexpr.backend.kernels.compiled.memory import load, store
from gpuexpr.backend.kernels.compiled.target import WIDTH, compiled

COMPLETE, AVERAGE, WARD = range(3)


@intrinsic
def _root(_: Context, x: Kind) -> Definition:
    """`math.sqrt` would need the C library."""

    def generate(context: Context, builder: Builder, signature: Signature, operands: Sequence[Value]) -> Value:
        return builder.call(builder.module.declare_intrinsic("llvm.sqrt", [operands[0].type]), operands)

    return types.float64(types.float64), generate


@compiled
def _place_of(alive: Integers, member: int) -> int:
    low, high = 0, len(alive)
    while high - low > 1:
        middle = (low + high) // 2
        if alive[middle] <= member:
            low = middle
        else:
            high = middle
    return low


@compiled
def _close_up(values: Doubles | Integers, place: int) -> None:
    """The caller then drops the last place."""
    rest = values[place:]
    for later in range(len(rest) - 1):
        rest[later] = rest[later + 1]


@compiled
def _exchange(
    table: Doubles, offsets: Integers, alive: Integers, member: int, distances: Doubles, writing: bool
) -> None:
    """Read or write the distances from one class. Unsigned indices spare Numba's test for negative ones."""
    own, row = _place_of(alive, member), offsets[member]
    for place in range(uint64(own)):
        cell = uint64(offsets[uint64(alive[place])] + member)
        if writing:
            table[cell] = distances[place]
        else:
            distances[place] = table[cell]
    for place in range(uint64(own + 1), uint64(len(alive))):
        if writing:
            table[uint64(row + alive[place])] = distances[place]
        else:
            distances[place] = table[uint64(row + alive[place])]
    distances[own] = math.inf
    store(everywhere(math.inf), distances, len(alive))


@compiled
def _nearest(distances: Doubles, alive: Integers, ranks: Integers, nearest: int, rank: int) -> int:
    """The place of the least distance. Of ties the lowest rank wins; the place `nearest` competes with `rank`."""
    least = everywhere(math.inf)
    for first in range(0, len(alive), WIDTH):
        least = at_most(least, load(distances, first))
    # The buffer beyond the distances has served as their padding.
    store(least, distances, len(alive))
    lowest = distances[nearest]
    for lane in range(WIDTH):
        if distances[len(alive) + lane] < lowest:
            lowest, rank = distances[len(alive) + lane], len(ranks)
    for first in range(0, len(alive), WIDTH):
        is_farther = if_less(lowest, load(distances, first), 1.0, 0.0)
        if any_less(is_farther, 1.0):
            for place in range(first, min(first + WIDTH, len(alive))):
                if distances[place] == lowest and ranks[alive[place]] < rank:
                    nearest, rank = place, ranks[alive[place]]
    return nearest


@compiled
def _combine(
    method: int,
    left: Doubles,
    right: Doubles,
    between: float,
    pair_sizes: tuple[float, float],
    sizes: Doubles,
    alive: Integers,
) -> None:
    """Lance and Williams' distances from a union, in the place of `left`. Lanes would round otherwise than SciPy."""
    left_size, right_size = pair_sizes
    if method == COMPLETE:
        for place in range(len(alive)):
            left[place] = max(left[place], right[place])
    elif method == AVERAGE:
        for place in range(len(alive)):
            left[place] = (left_size * left[place] + right_size * right[place]) / (left_size + right_size)
    else:
        for place in range(len(alive)):
            size, one, other = sizes[uint64(alive[place])], left[place], right[place]
            share = 1.0 / (left_size + right_size + size)
            apart = (size + left_size) * share * one * one + (size + right_size) * share * other * other
            left[place] = _root(apart - size * share * between * between)


@compiled
def neighbour_chain(
    table: Annotated[Doubles, 1],
    offsets: Annotated[Integers, 1],
    alive: Annotated[Integers, 1],
    pairs: Annotated[Integers, 2],
    heights: Annotated[Doubles, 1],
    from_tip: Annotated[Doubles, 1],
    from_before: Annotated[Doubles, 1],
    last_rows: Annotated[Integers, 1],
    method: int,
    sizes: Annotated[Doubles, 1],
    ending_at: Annotated[Integers, 1],
    chain: Annotated[Integers, 1],
) -> None:
    """Follow nearest neighbours until two are each other's, and merge those. The table is overwritten.

    A union takes the place of its first row, most of whose distances lie side by side in memory.
    Ties go by its last row, as they do in SciPy. `ending_at` is the way back from last rows, or -1.
    """
    length, earliest = 0, 0
    for merge in range(len(heights)):
        while ending_at[earliest] < 0:
            earliest += 1
        if length == 0:
            chain[0] = ending_at[earliest]
            length = 1
        gathered = 0
        while True:
            tip = chain[length - 1]
            from_tip, from_before = from_before, from_tip
            _exchange(table, offsets, alive, tip, from_tip, False)
            gathered += 1
            if length > 1:
                # The class before the tip wins every tie, so that the chain ends.
                before = chain[length - 2]
                rank = -1
            else:
                before = alive[1 if alive[0] == tip else 0]
                rank = last_rows[before]
            place = _place_of(alive, before)
            nearest = alive[_nearest(from_tip, alive, last_rows, place, rank)]
            if length > 1 and nearest == before:
                break
            chain[length] = before if nearest == tip else nearest
            length += 1
        if gathered == 1:
            _exchange(table, offsets, alive, before, from_before, False)
        # They are the last two, but rounding can have put either in the chain before.
        length = 0
        while chain[length] != tip and chain[length] != before:
            length += 1

        kept, gone = min(tip, before), max(tip, before)
        between = from_tip[place]
        pairs[merge, 0], pairs[merge, 1], heights[merge] = last_rows[kept], last_rows[gone], between
        _combine(method, from_tip, from_before, between, (sizes[tip], sizes[before]), sizes, alive)
        _exchange(table, offsets, alive, kept, from_tip, True)
        ending_at[min(last_rows[kept], last_rows[gone])] = -1
        sizes[kept] += sizes[gone]
        last_rows[kept] = max(last_rows[kept], last_rows[gone])
        ending_at[last_rows[kept]] = kept
        _close_up(alive, _place_of(alive, gone))
        alive = alive[:-1]


@compiled
def spanning_tree(
    table: Annotated[Doubles, 1],
    offsets: Annotated[Integers, 1],
    alive: Annotated[Integers, 1],
    pairs: Annotated[Integers, 2],
    heights: Annotated[Doubles, 1],
    distances: Annotated[Doubles, 1],
    reach: Annotated[Doubles, 1],
    rows: Annotated[Integers, 1],
) -> None:
    """Prim's order of the rows, each paired with the one before it. Sorted by height, they are single linkage."""
    place = 0
    for merge in range(len(heights)):
        newest = alive[place]
        _exchange(table, offsets, alive, newest, distances, False)
        for first in range(0, len(alive), WIDTH):
            store(at_most(load(reach, first), load(distances, first)), reach, first)
        _close_up(reach[: len(alive)], place)
        _close_up(alive, place)
        alive = alive[:-1]
        store(everywhere(math.inf), reach, len(alive))
        place = _nearest(reach, alive, rows, 0, alive[0])
        pairs[merge, 0], pairs[merge, 1], heights[merge] = newest, alive[place], reach[place]
