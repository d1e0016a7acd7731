"""The kernels of `kernels.cityblock` and `kernels.products`. Lanes run along the columns of a tile."""

from typing import Annotated

from gpuexpr.backend.kernels.compiled.aliases import Buffer, Floats, Integers, Lanes
from gpuexpr.backend.kernels.compiled.lanes import absolute, any_less, at_least, at_most, everywhere, if_less, root
from gpuexpr.backend.kernels.compiled.memory import load, load_some, spread, store_some, transpose_into
from gpuexpr.backend.kernels.compiled.target import WIDTH, compiled


@compiled
def _gap(left: Lanes, right: Lanes, incomplete: int) -> Lanes:
    gap = absolute(left - right)
    # A NaN that stands as the bound is ignored, and so counts as 0.
    return at_least(0.0, gap) if incomplete else gap


@compiled
def cityblock(
    a: Annotated[Floats, 2],
    b: Annotated[Floats, 2],
    incomplete: int,
    output: Annotated[Floats, 2],
    panel: Annotated[Buffer, 2],
) -> None:
    """`panel` holds a few variables of `WIDTH` rows of `b`, across the lanes. Rows of `a` meet it in pairs."""
    height, p = a.shape
    for column in range(0, b.shape[0], WIDTH):
        for first in range(0, p, panel.shape[0]):
            depth = min(panel.shape[0], p - first)
            transpose_into(panel, b, column, first)
            for row in range(0, height, 2):
                partner = min(row + 1, height - 1)
                upper, lower = everywhere(0.0), everywhere(0.0)
                for v in range(depth):
                    upper += _gap(spread(a, row, first + v), load(panel, v), incomplete)
                    lower += _gap(spread(a, partner, first + v), load(panel, v), incomplete)
                if first:
                    upper += load_some(output, row, column)
                    lower += load_some(output, partner, column)
                store_some(upper, output, row, column)
                store_some(lower, output, partner, column)


@compiled
def finish_products(
    products: Annotated[Floats, 2],
    factor: float,
    row_terms: Annotated[Floats, 1],
    column_terms: Annotated[Floats, 1],
    limits: Annotated[Floats, 1],
    rooted: int,
    ceiling: float,
    flagged: Annotated[Integers, 1],
) -> None:
    """In place. A cell below its row's limit becomes -1, and its row is flagged."""
    for row in range(products.shape[0]):
        own, limit = spread(row_terms, row), spread(limits, row)
        for column in range(0, products.shape[1], WIDTH):
            inner = factor * load_some(products, row, column) + own + load_some(column_terms, column)
            finished = root(inner) if rooted else at_most(inner, ceiling)
            if any_less(inner, limit):
                finished = if_less(inner, limit, -1.0, finished)
                flagged[row] = 1
            store_some(finished, products, row, column)
