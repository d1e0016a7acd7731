"""Giving each row to the lowest of k linear scores, for several sets of scores at once.

Rows are (n, p), and coefficients (starts, k, p). A tie goes to the first score.
"""

from gpuexpr.backend.blocks import ceil_div
from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded, packed, row_weights
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.ops import group_sums
from gpuexpr.backend.space import Array, Host, namespace

#: Beyond this the product is nearly all of the work, and BLAS does it about as well.
MOST_VARIABLES = 64


def lowest_score(block: Array, coefficients: Array) -> Array:
    """(rows, starts) labels."""
    xp = namespace(block)
    starts, k, width = coefficients.shape
    scores = block @ xp.reshape(coefficients, (starts * k, width)).T
    return xp.argmin(xp.reshape(scores, (-1, starts, k)), axis=2)


@Primitive
def class_sums(block: Array, weights: Array | None, coefficients: Array) -> Array:
    """(starts, k, p) weighted sums of the rows that each score wins. Work is counted in scores.

    `weights` is (rows), or (rows, starts).
    """
    if weights is not None and weights.ndim == 2:
        return group_sums(lowest_score(block, coefficients), coefficients.shape[1], block, weights)
    weighted = block if weights is None else block * weights[:, None]
    return group_sums(lowest_score(block, coefficients), coefficients.shape[1], weighted)


@class_sums.on_cpu(CpuKernel("assignment.add_to_lowest"), saves=3e-9, widest=MOST_VARIABLES + 1)
def _on_cpu(kernel: Loaded, block: Host, weights: Host | None, coefficients: Host) -> Host:
    starts, k, width = coefficients.shape
    pieces = ceil_div(width, kernel.width)
    sums = kernel.lanes(starts, k, pieces)
    sums.fill(0)
    buffers = kernel.lanes(width), kernel.lanes(kernel.width, pieces), kernel.lanes()
    block, coefficients = packed(block), packed(coefficients)
    if weights is None or weights.ndim == 1:
        kernel(block, row_weights(weights, block), coefficients, sums, *buffers)
    else:
        for start, own in enumerate(packed(weights.T)):
            kernel(block, own, coefficients[start : start + 1], sums[start : start + 1], *buffers)
    return sums.reshape(starts, k, -1)[..., :width]
