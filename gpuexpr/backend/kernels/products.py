"""Finishing a tile of distances from a matrix product, and finding the cells in which it has lost its digits."""

import math
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.kernels.cpu import CpuKernel, packed
from gpuexpr.backend.ops import overwrite, true_cells
from gpuexpr.backend.space import Array, Space, space_of

_SECONDS_SAVED_PER_CELL = 4e-9

CPU = CpuKernel("distances.finish_products", "f2 d f1 f1 f1 i d i1")


class ProductForm(NamedTuple):
    """A cell's inner value is ``factor a.b + row_terms + column_terms``. It is in doubt below its row's limit.

    The distance is its root if `rooted`, and otherwise itself, up to the `ceiling`.
    """

    factor: float
    row_terms: Array
    column_terms: Array | None
    limits: Array
    rooted: bool = False
    ceiling: float = math.inf


def kernel_pays(space: Space, cells: float) -> bool:
    return CPU.pays(space, _SECONDS_SAVED_PER_CELL * cells)


def product_tile(a: Array, b: Array, form: ProductForm, fused_into: Array | None) -> tuple[Array, Array, Array]:
    """The (n, m) distances, and the rows and columns of the cells in doubt, whose values mean nothing.

    Given room as `fused_into`, a kernel writes there, and that very array is returned.
    """
    space = space_of(a)
    if fused_into is not None and (kernel := CPU.loaded(space)) is not None:
        column_terms = space.zeros(b.shape[0]) if form.column_terms is None else form.column_terms
        terms = map(packed, (form.row_terms, column_terms, form.limits))
        flagged = np.zeros(len(a), np.int64)
        kernel(np.matmul(a, b.T, out=fused_into), form.factor, *terms, form.rooted, form.ceiling, flagged)
        suspects = np.flatnonzero(flagged)
        rows, columns = true_cells(fused_into[suspects] < 0)
        return fused_into, suspects[rows], columns
    tile = (form.factor * a) @ b.T
    tile += form.row_terms[:, None]
    if form.column_terms is not None:
        tile += form.column_terms
    rows, columns = true_cells(tile < form.limits[:, None])
    if form.rooted:
        tile = overwrite("sqrt", tile)
    elif form.ceiling != math.inf:
        tile = overwrite("minimum", tile, form.ceiling)
    return tile, rows, columns
