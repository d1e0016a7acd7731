"""The true cells of a (groups, rows) mask, packed in tiles of one height and one group each.

Work that concerns a few groups per row then becomes one stack of matrix products, with no loop over the groups.
"""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.blocks import ceil_div
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.space import Array, Space, namespace, to_host

#: With tiles of half the mean group, padding adds a quarter to the work.
_TILES_PER_GROUP = 2
_LOWEST, _HIGHEST = 8, 512


class Tiles(NamedTuple):
    #: (tiles) the group of each.
    groups: Array
    #: (tiles x height) places in the flattened mask. A group's last cell fills its last tile.
    cells: Array
    #: (tiles, height) false for that filling.
    used: Array

    def gaps(self, block: Array, means: Array) -> Array:
        """(tiles, height, d) rows of the block, less their groups' (groups, d) means."""
        gaps = namespace(block).reshape(take_rows(block, self.cells % block.shape[0]), (*self.used.shape, -1))
        gaps -= take_rows(means, self.groups)[:, None, :]
        return gaps


def tiled(mask: Array, space: Space) -> Tiles | None:
    """None if no cell is true. It waits for the device twice."""
    xp = space.xp
    counts = to_host(xp.count_nonzero(mask, axis=1))
    if not counts.any():
        return None
    height = int(np.clip(ceil_div(int(counts.sum()), _TILES_PER_GROUP * len(counts)), _LOWEST, _HIGHEST))
    n_tiles, ends = -(-counts // height), np.cumsum(counts)
    groups = np.repeat(np.arange(len(counts)), n_tiles)
    within = np.arange(len(groups)) - (np.cumsum(n_tiles) - n_tiles)[groups]
    places = space.index((ends - counts)[groups] + within * height)[:, None] + space.arange(height)
    lasts = space.index(ends[groups] - 1)[:, None]
    true_cells = xp.nonzero(xp.reshape(mask, (-1,)))[0]
    cells = take_rows(true_cells, xp.reshape(xp.minimum(places, lasts), (-1,)))
    return Tiles(space.index(groups), cells, places <= lasts)
