"""Giving each row to the lowest of k linear scores, and drawing rows, for several starts at once.

Rows are (n, p), and coefficients (starts, k, p). A tie goes to the first score.
"""

from collections.abc import Iterator

import numpy as np

from gpuexpr.backend.blocks import ceil_div
from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded, packed, row_weights
from gpuexpr.backend.kernels.cuda import Compiled, CudaKernel, added_up
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.kernels.softmax import weights_for_card
from gpuexpr.backend.ops import group_sums
from gpuexpr.backend.space import Array, Host, namespace

#: Beyond this the product is nearly all of the work, and BLAS does it about as well.
MOST_VARIABLES = 64
#: As in assignment.cu.
_SPAN = 4096


@Primitive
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


@Primitive
def drawn_rows(masses: Array, weights: Array, uniforms: Array) -> Array:
    """The rows at which (starts, trials) uniform numbers fall, in proportion to (starts, rows) masses times weights.

    `weights` is (rows), or (starts, rows).
    """
    xp = namespace(masses)
    running = xp.cumulative_sum(masses * weights, axis=1)
    return xp.count_nonzero(running[:, None, :-1] <= (uniforms * running[:, -1:])[..., None], axis=2)


def _trial(kernel: Compiled) -> Iterator[tuple[Array, Host]]:
    # Whole numbers, so that no rounding decides a tie.
    rng = np.random.default_rng(0)
    for n, p in ((2 * _SPAN + 9, 3), (300, 70)):
        block, coefficients = rng.integers(-4, 5, (n, p)) / 1, rng.integers(-4, 5, (2, 3, p)) / 1
        weights = rng.integers(0, 3, (n, 2)) / 1
        yield kernel.beside(_labels_on_card, lowest_score.definition, block, coefficients)
        for own in (None, weights[:, 0], weights):
            yield kernel.beside(_sums_on_card, class_sums.definition, block, own, coefficients)
        for own in (weights[:, 0], weights.T):
            uniforms = rng.integers(0, 64, (2, 5)) / 64
            yield kernel.beside(_draw_on_card, drawn_rows.definition, abs(block[:, :2].T), own, uniforms)


_KERNEL = CudaKernel("assignment.cu", _trial)


def _labels(kernel: Compiled, block: Array, coefficients: Array) -> Array:
    """(starts, rows), in 32 bits."""
    (starts, k, width), n = coefficients.shape, len(block)
    scores = kernel.space.floats(coefficients).reshape(-1, width) @ block.T
    labels = kernel.space.xp.empty((starts, n), dtype=np.int32)
    kernel.launch_over("lowest_scores", starts * n, scores, labels, n, starts, k)
    return labels


@lowest_score.on_card(_KERNEL)
def _labels_on_card(kernel: Compiled, block: Array, coefficients: Array) -> Array:
    return _labels(kernel, block, coefficients).T.astype(np.int64, order="C")


@class_sums.on_card(_KERNEL)
def _sums_on_card(kernel: Compiled, block: Array, weights: Array | None, coefficients: Array) -> Array:
    (starts, k, p), n = coefficients.shape, len(block)
    parts, (weights, pitch) = kernel.parts(ceil_div(n, _SPAN), starts * k), weights_for_card(weights)
    labels, partials = _labels(kernel, block, coefficients), kernel.space.wide.empty(parts, starts, k, p)
    kernel.launch("sum_by_label", parts * starts * k, block, weights, labels, partials, n, pitch, starts, k, p, parts)
    return added_up(partials, kernel.space)


@drawn_rows.on_card(_KERNEL)
def _draw_on_card(kernel: Compiled, masses: Array, weights: Array, uniforms: Array) -> Array:
    (starts, n), trials = masses.shape, uniforms.shape[1]
    drawn = kernel.space.xp.empty((starts, trials), dtype=np.int64)
    kernel.launch("draw_rows", starts, masses, weights, uniforms, drawn, n, n * (weights.ndim - 1), trials)
    return drawn
