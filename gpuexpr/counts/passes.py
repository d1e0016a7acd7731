"""The genes to be fitted, with their offsets, and passes over them."""

import threading
from dataclasses import dataclass

import numpy as np

from gpuexpr.backend.absorbed import AbsorbedDesign
from gpuexpr.backend.blocks import Partial
from gpuexpr.backend.indexing import take_rows
from gpuexpr.backend.jobs import Beside, Step
from gpuexpr.backend.progress import progress
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, Space, map_arrays
from gpuexpr.counts.negative_binomial import Reads

#: With fewer genes in a block, Python's own time outweighs the arithmetic.
_GENES_PER_BLOCK = 64


@dataclass(frozen=True)
class _OnReads:
    """A step of `Reads` as a step of rows. It can be sent to a worker."""

    step: Step
    n_beside: int

    def __call__(self, block: Array, offsets: Array | None, *rest: Array) -> Partial:
        beside, (exposures, *args) = rest[: self.n_beside], rest[self.n_beside :]
        return self.step(Reads.of(block, offsets, exposures), *beside, *args)


@dataclass(frozen=True)
class GeneCounts:
    """Genes as rows. `offsets` is (samples) on the host, or (genes, samples) on the device."""

    rows: Rows
    offsets: Array

    def __len__(self) -> int:
        return self.rows.shape[0]

    @property
    def space(self) -> Space:
        return self.rows.space.wide

    def pick(self, index: Host) -> "GeneCounts":
        """The genes at increasing positions."""
        if len(index) == len(self):
            return self
        offsets = self.offsets if self.offsets.ndim == 1 else take_rows(self.offsets, index)
        return GeneCounts(self.rows.pick(index), offsets)

    def stack(self, label: str, step: Step, design: AbsorbedDesign, *args: object, beside: Beside = ()) -> Partial:
        """``step(reads, *blocks of beside, design, *args)``, whose results have a row per gene."""
        by_sample = self.offsets.ndim == 1
        arguments = map_arrays(self.space.adopt, (np.exp(self.offsets)[:, None] if by_sample else None, design, *args))
        beside, on_reads = (None if by_sample else self.offsets, *beside), _OnReads(step, len(beside))
        if not self.rows.in_memory:
            return self.rows.stack(on_reads, *arguments, beside=beside, cost=design.cost, least=_GENES_PER_BLOCK)
        lock, done = threading.Lock(), 0
        with progress(label, len(self)) as report:

            def reporting(block: Array, *rest: Array) -> Partial:
                nonlocal done
                found = on_reads(block, *rest)
                with lock:
                    done += block.shape[0]
                    report(done)
                return found

            return self.rows.stack(reporting, *arguments, beside=beside, cost=design.cost, least=_GENES_PER_BLOCK)
