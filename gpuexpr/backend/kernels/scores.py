"""The slope and curvature of ``count t - (count + size) log(exp(t) + size)``, cell by cell of (samples, genes)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.kernels.cuda import Compiled, CudaKernel
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.ops import contiguous, overwrite
from gpuexpr.backend.space import Array, is_array, namespace, space_of


class CountCells(NamedTuple):
    counts: Array
    #: What multiplies a rate to give the mean exp(t): (samples, 1) or (samples, genes).
    exposures: Array
    #: A number, or one per gene.
    size: Array | float
    #: Counts plus size.
    shifted: Array
    #: Below this mean, the function goes on as a parabola in t.
    floor: float

    def for_card(self) -> tuple[Array, Array, Array | None, bool, float, float]:
        """As the kernels take them: counts, exposures, sizes, whether each cell has an exposure, size and floor."""
        space, genes = space_of(self.counts), self.counts.shape[1]
        sizes, size = (space.xp.broadcast_to(self.size, (genes,)), 0.0) if is_array(self.size) else (None, self.size)
        return self.counts, space.floats(self.exposures), sizes, self.exposures.shape[1] > 1, size, self.floor


class Scores(NamedTuple):
    slopes: Array
    #: With the sign that makes them positive.
    curvatures: Array
    #: Where the mean exceeds the size, if that was asked.
    is_saturated: Array | None


@Primitive
def count_scores(predicted: Array, are_logs: bool, cells: CountCells, marks_saturated: bool) -> Scores:
    """`predicted`, which is given up, holds rates or their logs."""
    xp, (counts, exposures, size, shifted, floor) = namespace(predicted), cells
    means = overwrite("multiply", overwrite("exp", predicted) if are_logs else predicted, exposures)
    is_saturated = means > size if marks_saturated else None
    raised = xp.maximum(means, floor) if floor else means
    depth = xp.log(raised / means) if floor else 0.0
    total = raised + size
    expected = overwrite("multiply", overwrite("divide", raised, total), shifted)
    slopes, curvatures = counts - expected, overwrite("multiply", overwrite("divide", expected, total), size)
    if floor:
        at_floor = floor / (1 + floor / size)
        slopes, curvatures = slopes + at_floor * depth, xp.where(depth > 0, at_floor, curvatures)
    return Scores(slopes, curvatures, is_saturated)


def trial_cells(rng: np.random.Generator, samples: int) -> Iterator[CountCells]:
    """With all that is shared by the genes, and then with all that is not."""
    counts, exposures = rng.poisson(3, (samples, 150)).astype(float), rng.uniform(0.1, 3, (samples, 150))
    for size, own, floor in ((2.5, exposures[:, :1], 0.0), (rng.uniform(1, 9, 150), exposures, 0.5)):
        yield CountCells(counts, own, size, counts + size, floor)


def _trial(kernel: Compiled) -> Iterator[tuple[Scores, Scores]]:
    rng = np.random.default_rng(0)
    for cells in trial_cells(rng, samples=7):
        rates, switch = rng.uniform(0.1, 3, cells.counts.shape), bool(cells.floor)
        yield kernel.beside(_on_card, count_scores.definition, rates, switch, cells, switch)


@count_scores.on_card(CudaKernel("scores.cu", _trial))
def _on_card(kernel: Compiled, predicted: Array, are_logs: bool, cells: CountCells, marks_saturated: bool) -> Scores:
    space, slopes = kernel.space, contiguous(predicted)
    is_saturated = space.xp.empty(slopes.shape, dtype=bool) if marks_saturated else None
    found = Scores(slopes, space.empty(*slopes.shape), is_saturated)
    kernel.launch_over("count_scores", slopes.size, *cells.for_card(), *found, slopes.size, slopes.shape[1], are_logs)
    return found
