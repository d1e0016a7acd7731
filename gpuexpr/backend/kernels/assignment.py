"""Giving each row to the lowest of k linear scores, for several sets of scores at once.

Rows are (n, p), and coefficients (starts, k, p). A tie goes to the first score.
"""

from gpuexpr.backend.blocks import ceil_div
from gpuexpr.backend.kernels.cpu import CpuKernel, packed, row_weights
from gpuexpr.backend.ops import group_sums
from gpuexpr.backend.space import Array, Space, namespace, space_of

_SECONDS_SAVED_PER_SCORE = 3e-9
#: Beyond this the product is nearly all of the work, and BLAS does it about as well.
MOST_VARIABLES = 64

CPU = CpuKernel("assignment.add_to_lowest", "f2 f1 f3 f4 f2 f3 f1")


def lowest_score(block: Array, coefficients: Array) -> Array:
    """(rows, starts) labels."""
    xp = namespace(block)
    starts, k, width = coefficients.shape
    scores = block @ xp.reshape(coefficients, (starts * k, width)).T
    return xp.argmin(xp.reshape(scores, (-1, starts, k)), axis=2)


def kernel_pays(space: Space, width: int, scores: float) -> bool:
    return width <= MOST_VARIABLES and CPU.pays(space, _SECONDS_SAVED_PER_SCORE * scores)


def class_sums(block: Array, weights: Array | None, coefficients: Array, fused: bool = False) -> Array:
    """(starts, k, p) weighted sums of the rows that each score wins."""
    starts, k, width = coefficients.shape
    if not fused or (kernel := CPU.loaded(space_of(block))) is None:
        weighted = block if weights is None else block * weights[:, None]
        return group_sums(lowest_score(block, coefficients), k, weighted)
    pieces = ceil_div(width, kernel.width)
    sums = kernel.lanes(starts, k, pieces)
    sums.fill(0)
    room = kernel.lanes(width), kernel.lanes(kernel.width, pieces), kernel.lanes()
    kernel(packed(block), row_weights(weights, block), packed(coefficients), sums, *room)
    return sums.reshape(starts, k, -1)[..., :width]
