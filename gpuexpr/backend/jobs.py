"""The work of one pass: the stages that each block goes through, and the sizes of blocks and slabs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

from gpuexpr.backend.blocks import Partial, ceil_div, run_blocks
from gpuexpr.backend.devices import free_memory
from gpuexpr.backend.indexing import cut_each, take_each
from gpuexpr.backend.settings import settings
from gpuexpr.backend.space import Array, Host, Space
from gpuexpr.backend.sparse import Block, expanded
from gpuexpr.backend.sparse_tables import SparseTable

Step: TypeAlias = Callable[..., Partial]
#: Arrays with one entry per row, which are cut as the rows are. None stays None.
Beside: TypeAlias = tuple[Array | None, ...]

_SLAB_BYTES = 64 * 2**20
_LEAST_SLAB_BYTES = 128 * 2**10
#: A sparse block holds this many times the usual number of values, to outweigh its sums over all the columns.
_SPARSE_BLOCK = 2


@dataclass(frozen=True)
class Stage:
    """One call on each block: ``step(block, *blocks of beside, *args)``."""

    step: Step
    beside: Beside
    args: tuple[object, ...]
    #: Of the blocks that it is given.
    width: int

    @property
    def takes_sparse(self) -> bool:
        return hasattr(self.step, "takes_sparse")

    def cut(self, span: slice) -> "Stage":
        return replace(self, beside=cut_each(self.beside, span))

    def pick(self, index: Host) -> "Stage":
        return replace(self, beside=take_each(self.beside, index))

    def run(self, block: Block, span: slice, space: Space) -> Partial:
        beside = (None if array is None else space.adopt(array[span, ...]) for array in self.beside)
        return self.step(block if self.takes_sparse else expanded(block), *beside, *self.args)


@dataclass(frozen=True)
class Job:
    """Stages to apply in turn, with the block sizing of `run_blocks`."""

    stages: tuple[Stage, ...]
    cost: int
    least: int
    #: The `cost` of a sparse row beside its entries: the width counts only from the stage that expands it.
    sparse_cost: int

    @classmethod
    def of(cls, stages: tuple[Stage, ...], cost: int, least: int) -> "Job":
        """`cost` is raised to the width of the widest block."""
        widths = [stage.width for stage in stages]
        expanding = next((place for place, stage in enumerate(stages) if not stage.takes_sparse), len(stages))
        return cls(stages, max(cost, *widths), least, sparse_cost=max([cost, *widths[expanding:]]))

    def cut(self, span: slice) -> "Job":
        return replace(self, stages=tuple(stage.cut(span) for stage in self.stages))

    def run(self, slab: Array | SparseTable, span: slice, space: Space) -> Partial:
        """The result on one block of a slab. A slab on the host goes to `space` block by block."""
        block = slab.block(span).to(space) if isinstance(slab, SparseTable) else space.floats(slab[span, ...])
        for stage in self.stages:
            block = stage.run(block, span, space)
        return block

    def partials(self, slab: Array | SparseTable, space: Space) -> Iterator[Partial]:
        cost, least = self._sparse_sizing(slab, space) if isinstance(slab, SparseTable) else (self.cost, self.least)
        return run_blocks(lambda span: self.run(slab, span, space), slab.shape[0], space, cost=cost, least=least)

    def _sparse_sizing(self, slab: SparseTable, space: Space) -> tuple[int, int]:
        height = slab.shape[0]
        cost = max(self.sparse_cost, slab.nnz // (_SPARSE_BLOCK * height), 1)
        # A sparse slab does not bound the size of an expanded block.
        least = max(min(self.least, slab_height(space, cost)), 1)
        if height > least:
            # An odd last block would leave a core idle.
            even_count = 2 * ceil_div(height, 2 * least)
            least = ceil_div(height, even_count)
        return cost, least


def slab_bytes(space: Space) -> int:
    """How much of a table is read at once."""
    budget = _SLAB_BYTES if settings.memory is None else min(_SLAB_BYTES, settings.memory // 8)
    # A slab that filled the card would leave no memory for the results that are gathered there.
    return budget if space.on_host else min(budget, max(free_memory(space) // 8, _LEAST_SLAB_BYTES))


def slab_height(space: Space, width: int) -> int:
    """How many dense rows of float64 fit in a slab. It may be 0."""
    return slab_bytes(space) // (8 * width)


def unchanged(block: Array) -> Array:
    return block
