"""The kernel of `kernels.selection`. Lanes run along the rows of `b`."""

from typing import Annotated

from gpuexpr.backend.kernels.compiled.aliases import Buffer, Floats, Integers, Lanes
from gpuexpr.backend.kernels.compiled.lanes import any_less, everywhere
from gpuexpr.backend.kernels.compiled.memory import load, spread, store, transpose_into
from gpuexpr.backend.kernels.compiled.target import WIDTH, compiled


@compiled
def three_products(rows: Floats, first: int, second: int, third: int, panel: Buffer) -> tuple[Lanes, Lanes, Lanes]:
    """Of three rows with those across the panel's lanes. They share each load, and still fit the registers."""
    one, two, three = everywhere(0.0), everywhere(0.0), everywhere(0.0)
    for v in range(panel.shape[0]):
        variable = load(panel, v)
        one += spread(rows, first, v) * variable
        two += spread(rows, second, v) * variable
        three += spread(rows, third, v) * variable
    return one, two, three


@compiled
def _list(
    products: Buffer, limit: float, row: int, first: int, stop: int, places: Integers, values: Floats, count: int
) -> int:
    """Cells beyond the buffer are counted only."""
    for lane in range(stop - first):
        if products[lane] < limit:
            if count < len(values):
                places[0, count], places[1, count], values[count] = row, first + lane, products[lane]
            count += 1
    return count


@compiled
def products_below(
    a: Annotated[Floats, 2],
    b: Annotated[Floats, 2],
    limits: Annotated[Floats, 1],
    panel: Annotated[Buffer, 2],
    held: Annotated[Buffer, 1],
    places: Annotated[Integers, 2],
    values: Annotated[Floats, 1],
    counted: Annotated[Integers, 1],
) -> None:
    """Lists the cells of ``a @ b.T`` below their row's limit, and counts them in ``counted[0]``."""
    last = a.shape[0] - 1
    count = 0
    for first in range(0, b.shape[0], WIDTH):
        transpose_into(panel, b, first, 0)
        stop = min(first + WIDTH, b.shape[0])
        for row in range(0, last + 1, 3):
            second, third = min(row + 1, last), min(row + 2, last)
            one, two, three = three_products(a, row, second, third, panel)
            if any_less(one, spread(limits, row)):
                store(one, held, 0)
                count = _list(held, limits[row], row, first, stop, places, values, count)
            if second > row and any_less(two, spread(limits, second)):
                store(two, held, 0)
                count = _list(held, limits[second], second, first, stop, places, values, count)
            if third > second and any_less(three, spread(limits, third)):
                store(three, held, 0)
                count = _list(held, limits[third], third, first, stop, places, values, count)
    counted[0] = count
