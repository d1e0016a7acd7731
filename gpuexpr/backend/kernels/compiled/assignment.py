"""The kernel of `kernels.assignment`. Lanes run along the rows to score them, and along the variables to add them."""

import math
from typing import Annotated

from numba import uint64

from gpuexpr.backend.kernels.compiled.aliases import Buffer, Floats, Lanes
from gpuexpr.backend.kernels.compiled.lanes import everywhere, if_less
from gpuexpr.backend.kernels.compiled.memory import load, load_some, spread, store, transpose_into
from gpuexpr.backend.kernels.compiled.selection import three_products
from gpuexpr.backend.kernels.compiled.target import WIDTH, compiled


@compiled
def _lowest(panel: Buffer, coefficients: Floats) -> Lanes:
    """The label of each lane."""
    lowest, label = everywhere(math.inf), everywhere(0.0)
    last = coefficients.shape[0] - 1
    for k in range(0, last + 1, 3):
        second, third = min(k + 1, last), min(k + 2, last)
        one, two, three = three_products(coefficients, k, second, third, panel)
        label, lowest = if_less(one, lowest, k, label), if_less(one, lowest, one, lowest)
        label, lowest = if_less(two, lowest, second, label), if_less(two, lowest, two, lowest)
        label, lowest = if_less(three, lowest, third, label), if_less(three, lowest, three, lowest)
    return label


@compiled
def add_to_lowest(
    rows: Annotated[Floats, 2],
    weights: Annotated[Floats, 1],
    coefficients: Annotated[Floats, 3],
    sums: Annotated[Buffer, 4],
    panel: Annotated[Buffer, 2],
    weighted: Annotated[Buffer, 3],
    labels: Annotated[Buffer, 1],
) -> None:
    """`sums` is (starts, k, pieces) lanes, and `weighted` (WIDTH, pieces), for rows cut into pieces of `WIDTH`."""
    n, pieces = rows.shape[0], sums.shape[2]
    for first in range(0, n, WIDTH):
        count = min(WIDTH, n - first)
        transpose_into(panel, rows, first, 0)
        for lane in range(count):
            for piece in range(pieces):
                piece_of_row = load_some(rows, first + lane, piece * WIDTH)
                store(spread(weights, first + lane) * piece_of_row, weighted, lane, piece)
        for start in range(coefficients.shape[0]):
            store(_lowest(panel, coefficients[start]), labels, 0)
            for lane in range(count):
                k = uint64(labels[lane])
                for piece in range(pieces):
                    store(load(sums, start, k, piece) + load(weighted, lane, piece), sums, start, k, piece)
