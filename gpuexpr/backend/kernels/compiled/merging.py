"""The kernels of `kernels.merging`, on a condensed table in which pair i < j lies at ``offsets[i] + j``.

`alive` lists the classes that are left, in increasing order. Each is known by one of its rows.
"""

import math
from typing import Any

from gpuexpr.backend.kernels.compiled.target import compiled

COMPLETE, AVERAGE, WARD = range(3)


@compiled
def _cell(offsets: Any, i: int, j: int) -> Any:
    return offsets[min(i, j)] + max(i, j)


@compiled
def _remove(alive: Any, member: int) -> Any:
    for place in range(len(alive) - 1):
        if alive[place] >= member:
            alive[place] = alive[place + 1]
    return alive[:-1]


@compiled
def _combined(method: int, left: float, right: float, between: float, sizes: tuple[float, float, float]) -> float:
    """Lance and Williams' distance from a union to a third class. `sizes` ends with that class's."""
    left_size, right_size, own_size = sizes
    if method == COMPLETE:
        return max(left, right)
    if method == AVERAGE:
        return (left_size * left + right_size * right) / (left_size + right_size)
    share = 1.0 / (left_size + right_size + own_size)
    apart = (own_size + left_size) * share * left * left + (own_size + right_size) * share * right * right
    return math.sqrt(apart - own_size * share * between * between)


@compiled
def _nearest(table: Any, offsets: Any, alive: Any, member: int, favourite: int) -> int:
    """In a tie the `favourite`, and otherwise the first."""
    lowest = table[_cell(offsets, member, favourite)]
    for other in alive:
        if other != member and (distance := table[_cell(offsets, member, other)]) < lowest:
            lowest, favourite = distance, other
    return favourite


@compiled
def neighbour_chain(
    table: Any, offsets: Any, alive: Any, pairs: Any, heights: Any, method: int, sizes: Any, chain: Any
) -> None:
    """Follow nearest neighbours until two are each other's, and merge those. The table is overwritten."""
    length = 0
    for merge in range(len(heights)):
        if length == 0:
            chain[0], length = alive[0], 1
        while True:
            tip = chain[length - 1]
            favourite = chain[length - 2] if length > 1 else alive[1 if alive[0] == tip else 0]
            nearest = _nearest(table, offsets, alive, tip, favourite)
            if length > 1 and nearest == favourite:
                break
            chain[length], length = nearest, length + 1
        gone, kept = min(tip, nearest), max(tip, nearest)
        # They are the last two, but rounding can have put either in the chain before.
        length = 0
        while chain[length] != gone and chain[length] != kept:
            length += 1
        between, alive = table[offsets[gone] + kept], _remove(alive, gone)
        pairs[merge, 0], pairs[merge, 1], heights[merge] = gone, kept, between
        for other in alive:
            if other != kept:
                cell, three = _cell(offsets, kept, other), (sizes[gone], sizes[kept], sizes[other])
                table[cell] = _combined(method, table[_cell(offsets, gone, other)], table[cell], between, three)
        sizes[kept] += sizes[gone]


@compiled
def spanning_tree(table: Any, offsets: Any, alive: Any, pairs: Any, heights: Any, reach: Any) -> None:
    """Prim's order of the rows, each paired with the one before it. Sorted by height, they are single linkage."""
    newest = 0
    for merge in range(len(heights)):
        alive = _remove(alive, newest)
        for other in alive:
            reach[other] = min(reach[other], table[_cell(offsets, newest, other)])
        nearest = alive[0]
        for other in alive:
            if reach[other] < reach[nearest]:
                nearest = other
        pairs[merge, 0], pairs[merge, 1], heights[merge] = newest, nearest, reach[nearest]
        newest = nearest
