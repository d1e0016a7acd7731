"""Ward's clustering from coordinates, with no table of distances.

Merging two classes never brings a third nearer than it was to both, so all pairs of reciprocal
nearest neighbours can merge in one round, and a neighbour once found stays valid until it merges.
Searches are matrix products in float32 that give lower bounds. Each keeps a few candidates, which
are compared exactly, and which spare most classes a new search when their neighbour merges.
"""

import numpy as np

from gpuexpr.backend.blocks import stack_blocks
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.ops import column_sums, fetch, put, put_cells, row_dots, row_keys, true_cells
from gpuexpr.backend.progress import progress
from gpuexpr.backend.space import Array, Host, Space, space_of, to_host
from gpuexpr.cluster.tree import to_linkage

#: Stands for an infinite cost in the products, where infinity itself would give NaN.
_FAR = 1e30
_QUERIES_PER_BLOCK = 128
_CANDIDATES = 2
#: Beyond this many rivals per row, float32 cannot tell the classes apart and float64 takes over.
_MOST_RIVALS = 16
#: Each round also searches for this share of the classes whose neighbour has merged.
_EAGERNESS = 0.05
#: The empty slots are dropped when less than this share of all is in use.
_COMPACT_BELOW = 0.9


def ward_linkage(x: Array, weights: Host | None = None) -> Host:
    """SciPy's matrix for (n, p) rows. A height is the root of twice the inertia that its merge loses."""
    wide, n = space_of(x).wide, x.shape[0]
    x = wide.floats(x)
    forest = _Forest(x, np.ones(n) if weights is None else weights.astype(np.float64))
    with progress("Ward", n - 1) as report:
        forest.merge_copies()
        while forest.made < n - 1:
            forest.advance()
            report(forest.made)
    return to_linkage(forest.children, np.sqrt(2 * forest.losses))


class _Forest:
    """Classes sit in slots. Their centres are on the device, and the bookkeeping on the host."""

    def __init__(self, x: Array, sizes: Host) -> None:
        self.space, n = space_of(x), x.shape[0]
        self.origin = column_sums(x) / n
        self.unit = float(to_host(self.space.xp.max(self.space.xp.abs(x - self.origin)))) or 1.0
        self.centres = self.space.xp.asarray(x, copy=True)
        self.sizes = sizes
        #: What the searches multiply, in float32. See `_lower_bounding`.
        self.screen = self._lower_bounding(self.centres, self.space.narrow)
        #: Each slot's node in the tree, and whether it still holds a class.
        self.node, self.alive = np.arange(n), np.ones(n, bool)
        #: The nearest class, or -1 if unknown. `cost` is then only a lower bound.
        self.nearest, self.cost = np.full(n, -1), np.zeros(n)
        #: The classes that were nearest at the last search, and a lower bound on the cost of any other.
        self.candidates, self.bound = np.tile(np.arange(n)[:, None], _CANDIDATES), np.zeros(n)
        #: The merges, of which the first `made` are filled in.
        self.children, self.losses = np.empty((n - 1, 2), int), np.empty(n - 1)
        self.made = 0

    def _lower_bounding(self, centres: Array, space: Space) -> Array:
        """Rows (c, |c|^2, 1), with the lengths cut by more than a product's rounding can add."""
        scaled = (centres - self.origin) / self.unit
        rounding = (16 + 2 * centres.shape[1] ** 0.5) * space.eps
        shrunk = row_dots(scaled, scaled)[:, None] * (1 - rounding)
        return space.xp.concat([space.floats(scaled), space.floats(shrunk), space.ones(centres.shape[0], 1)], axis=1)

    def merge_copies(self) -> None:
        """Equal rows would all point at one neighbour and merge one per round, so they go first."""
        keys = to_host(row_keys(self.centres))
        while True:
            order = np.flatnonzero(self.alive)
            order = order[np.argsort(keys[order], kind="stable")]
            twins = np.flatnonzero(keys[order[:-1]] == keys[order[1:]])
            twins = twins[self._costs(order[twins], order[twins + 1]) == 0]
            if not twins.size:
                return
            # In a run of equal rows, every other neighbouring pair merges, so that no row is in two.
            run_start = np.maximum.accumulate(np.where(np.diff(twins, prepend=-2) > 1, twins, 0))
            twins = twins[(twins - run_start) % 2 == 0]
            self._merge(order[twins], order[twins + 1], np.zeros(len(twins)))

    def advance(self) -> None:
        """One round: search for some neighbours, and merge every pair that can."""
        if np.count_nonzero(self.alive) < _COMPACT_BELOW * len(self.alive):
            self._compact()
        if (asked := self._worth_searching()).size:
            self._search(asked, self.screen)
        known = np.flatnonzero(self.alive & (self.nearest >= 0))
        # A pair may merge when neither has anything nearer. Of pairs that share a class, the first wins.
        first = known[self.cost[self.nearest[known]] >= self.cost[known]]
        first = first[np.argsort(self.cost[first], kind="stable")]
        second = self.nearest[first]
        turn = np.arange(len(first))
        earliest = np.full(len(self.alive), len(first))
        np.minimum.at(earliest, np.append(first, second), np.append(turn, turn))
        chosen = (earliest[first] == turn) & (earliest[second] == turn)
        if chosen.any():
            self._merge(first[chosen], second[chosen], self.cost[first[chosen]])

    def _worth_searching(self) -> Host:
        """Classes that another waits for, and those with the lowest bounds. The rest can wait."""
        unknown = self.alive & (self.nearest < 0)
        if not unknown.any():
            return np.empty(0, int)
        awaited = np.zeros(len(unknown), bool)
        awaited[self.nearest[self.alive & ~unknown]] = True
        bounds = np.sort(self.cost[unknown])
        wanted = max(_QUERIES_PER_BLOCK, int(_EAGERNESS * len(bounds)))
        limit = bounds[min(wanted, len(bounds) - 1)]
        return np.flatnonzero(unknown & (awaited | (self.cost <= limit)))

    def _costs(self, first: Host, second: Host) -> Host:
        """Exact losses of inertia, from differences."""
        if not len(first):
            return np.empty(0)

        def squares(span: slice) -> Array:
            gaps = take_rows(self.centres, first[span]) - take_rows(self.centres, second[span])
            return row_dots(gaps, gaps)

        distances = to_host(stack_blocks(squares, len(first), self.space, cost=self.centres.shape[1]))
        return distances / (1 / self.sizes[first] + 1 / self.sizes[second])

    def _best_candidates(self, slots: Host) -> tuple[Host, Host]:
        """The nearest of each class's candidates, the first in a tie, and its cost. A class's own slot means none."""
        candidates = np.sort(self.candidates[slots], axis=1)
        costs = self._costs(np.repeat(slots, _CANDIDATES), candidates.ravel()).reshape(candidates.shape)
        costs[candidates == slots[:, None]] = np.inf
        return candidates[np.arange(len(slots)), costs.argmin(axis=1)], costs.min(axis=1)

    def _tile(self, slots: Host, screen: Array, inverse_sizes: Array) -> Array:
        """Lower bounds on the cost of merging these classes with every other, in `unit` squared."""
        space = space_of(screen)
        index = space.index(slots)
        own = take_rows(screen, index)
        # (-2 a, 1, |a|^2) times (b, |b|^2, 1) is the squared distance.
        tile = space.xp.concat([-2 * own[:, :-2], own[:, -1:], own[:, -2:-1]], axis=1) @ screen.T
        tile /= take_rows(inverse_sizes, index)[:, None] + inverse_sizes
        return put_cells(tile, space.arange(len(slots)), index, space.full(_FAR, len(slots)))

    def _search(self, slots: Host, screen: Array) -> None:
        """Find the nearest class of each of these, with its candidates and the bound on all others."""
        space = space_of(screen)
        xp, inverse_sizes = space.xp, space.floats(1 / self.sizes)

        def lowest(span: slice) -> tuple[Array, Array]:
            tile = self._tile(slots[span], screen, inverse_sizes)
            rows, far = space.arange(tile.shape[0]), space.full(_FAR, tile.shape[0])
            found = []
            for _ in range(_CANDIDATES):
                found.append(xp.argmin(tile, axis=1))
                tile = put_cells(tile, rows, found[-1], far)
            return xp.stack(found, axis=1), xp.min(tile, axis=1)

        half = (len(slots) + 1) // 2
        least = min(2 * _QUERIES_PER_BLOCK, max(16, half))
        found, bounds = fetch(*stack_blocks(lowest, len(slots), space, cost=len(self.alive), least=least))
        found = found.astype(int)
        self.candidates[slots] = np.where(self.alive[found], found, slots[:, None])
        self.bound[slots] = bounds * self.unit**2
        self.nearest[slots], self.cost[slots] = self._best_candidates(slots)
        unproven = slots[self.bound[slots] < self.cost[slots]]
        is_rough = space != self.space
        if is_rough and len(unproven) > max(_QUERIES_PER_BLOCK, len(slots) // 4):
            self._search(unproven, self._precise_screen())
            return
        for start in range(0, len(unproven), _QUERIES_PER_BLOCK):
            self._settle(unproven[start : start + _QUERIES_PER_BLOCK], screen, inverse_sizes)

    def _precise_screen(self) -> Array:
        return self._bury(self._lower_bounding(self.centres, self.space), np.flatnonzero(~self.alive))

    def _settle(self, slots: Host, screen: Array, inverse_sizes: Array) -> None:
        """Compare exactly with every class whose lower bound is below the best cost known."""
        space = space_of(screen)
        limits = space.floats(self.cost[slots] / self.unit**2 * (1 + 4 * space.eps))
        rows, rivals = map(to_host, true_cells(self._tile(slots, screen, inverse_sizes) <= limits[:, None]))
        is_rough = space != self.space
        if is_rough and len(rows) > _MOST_RIVALS * _QUERIES_PER_BLOCK:
            self._search(slots, self._precise_screen())
            return
        rows, rivals = np.append(rows, np.arange(len(slots))), np.append(rivals, self.nearest[slots])
        costs = self._costs(slots[rows], rivals)
        # Each row's cheapest rival, and the lowest slot in a tie.
        order = np.lexsort((rivals, costs, rows))
        winners = order[np.diff(rows[order], prepend=-1) > 0]
        self.nearest[slots] = self.candidates[slots, 0] = rivals[winners]
        self.cost[slots] = self.bound[slots] = costs[winners]

    @staticmethod
    def _bury(screen: Array, slots: Host) -> Array:
        """Give emptied slots a length that keeps them out of every search."""
        space = space_of(screen)
        column = space.index(np.full(len(slots), screen.shape[1] - 2))
        return put_cells(screen, space.index(slots), column, space.full(_FAR, len(slots)))

    def _merge(self, kept: Host, gone: Host, losses: Host) -> None:
        """Merge each class of `gone` into the slot of its partner in `kept`."""
        made = slice(self.made, self.made + len(kept))
        self.children[made] = np.stack([self.node[kept], self.node[gone]], axis=1)
        self.losses[made] = losses
        n_leaves = len(self.losses) + 1
        self.node[kept] = n_leaves + np.arange(made.start, made.stop)
        self.made = made.stop

        self.sizes[kept] += self.sizes[gone]
        centres = take_rows(self.centres, kept)
        shares = self.space.floats(self.sizes[gone] / self.sizes[kept])
        centres += (take_rows(self.centres, gone) - centres) * shares[:, None]
        self.centres = put(self.centres, kept, centres)
        self.screen = self._bury(put(self.screen, kept, self._lower_bounding(centres, self.space.narrow)), gone)

        self.alive[gone] = False
        self.nearest[kept] = -1
        self.cost[kept] = losses
        self._inherit(kept, gone)

    def _inherit(self, kept: Host, gone: Host) -> None:
        """A class whose neighbour merged takes its best candidate, if that still beats all the others' bound."""
        successor = np.arange(len(self.alive))
        successor[gone] = kept
        self.candidates = successor[self.candidates]
        # The extra entry is the one that an unknown neighbour, -1, reads.
        merged = np.zeros(len(self.alive) + 1, bool)
        merged[kept] = merged[gone] = True
        orphans = np.flatnonzero(self.alive & merged[self.nearest])
        heirs, costs = self._best_candidates(orphans)
        self.nearest[orphans] = np.where(costs <= self.bound[orphans], heirs, -1)
        self.cost[orphans] = np.minimum(costs, self.bound[orphans])

    def _compact(self) -> None:
        """Drop the empty slots, and renumber the others."""
        kept = np.flatnonzero(self.alive)
        # The extra entry keeps an unknown neighbour, -1, unknown.
        renamed = np.append(np.cumsum(self.alive) - 1, -1)
        self.centres, self.screen = take_rows(self.centres, kept), take_rows(self.screen, kept)
        self.nearest, self.candidates = renamed[self.nearest[kept]], renamed[self.candidates[kept]]
        self.sizes, self.node, self.cost, self.bound, self.alive = (
            values[kept] for values in (self.sizes, self.node, self.cost, self.bound, self.alive)
        )
