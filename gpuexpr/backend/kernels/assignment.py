"""Giving each row to the lowest of k linear scores, for several sets of scores at once.

Rows are (n, p), and coefficients (starts, k, p). A tie goes to the first score.
"""

import numpy as np

from gpuexpr.backend.kernels.cpu import CpuKernel, packed
from gpuexpr.backend.ops import group_sums
from gpuexpr.backend.space import Array, Space, namespace, space_of

_SECONDS_SAVED_PER_SCORE = 2e-9

CPU = CpuKernel("assignment.add_to_lowest", "f3 f2 f3 f1")


def lowest_score(block: Array, coefficients: Array) -> Array:
    """(rows, starts) labels."""
    xp = namespace(block)
    starts, k, width = coefficients.shape
    scores = block @ xp.reshape(coefficients, (starts * k, width)).T
    return xp.argmin(xp.reshape(scores, (-1, starts, k)), axis=2)


def kernel_pays(space: Space, scores: float) -> bool:
    return CPU.pays(space, _SECONDS_SAVED_PER_SCORE * scores)


def class_sums(block: Array, weights: Array | None, coefficients: Array, fused: bool = False) -> Array:
    """(starts, k, p) weighted sums of the rows that each score wins."""
    weighted = block if weights is None else block * weights[:, None]
    starts, k, width = coefficients.shape
    if not fused or (kernel := CPU.loaded(space_of(block))) is None:
        return group_sums(lowest_score(block, coefficients), k, weighted)
    scores, sums = coefficients.reshape(-1, width) @ block.T, np.zeros(coefficients.shape, block.dtype)
    kernel(scores.reshape(starts, k, -1), packed(weighted), sums, kernel.lanes())
    return sums
