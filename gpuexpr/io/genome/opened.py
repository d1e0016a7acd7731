"""A file of a ChIP experiment while it is recognised and read, and what its reader may give."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from gpuexpr.io.expression.opened import Opened
from gpuexpr.io.genome.channels import ChipChannels
from gpuexpr.io.genome.tracks import positional_grid
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.tables import read_grid
from gpuexpr.table.aliases import Frame

#: A table, whose samples are found by its columns' names; channels that the format itself names; or one sample's
#: track, as ``chrom``, ``start``, ``end`` (0-based, half-open) and ``value``.
Content: TypeAlias = Grid | ChipChannels | Frame


@dataclass
class ChipFile(Opened):
    #: What tells this file's channels from the other files'. A lone file has none.
    label: str = ""

    @cached_property
    def table(self) -> Grid:
        """`grid`, but with every column of BED-like text in its place."""
        if self.kind == "text":
            return positional_grid(self.data, str(self.path), self.options, self.notes)
        return read_grid(self.path, self.options)
