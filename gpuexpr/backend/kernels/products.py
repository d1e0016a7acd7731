"""Finishing a tile of distances from a matrix product, and finding the cells in which it has lost its digits."""

import math
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.kernels.cpu import CpuKernel, Loaded, packed
from gpuexpr.backend.kernels.primitive import Primitive
from gpuexpr.backend.ops import overwrite, true_cells
from gpuexpr.backend.space import Array, Host


class ProductForm(NamedTuple):
    """A cell's inner value is ``factor a.b + row_terms + column_terms``. It is inexact below its row's limit.

    The distance is its root if `rooted`, and otherwise itself, up to the `ceiling`.
    """

    factor: float
    row_terms: Array
    column_terms: Array | None
    limits: Array
    rooted: bool = False
    ceiling: float = math.inf


@Primitive
def product_tile(a: Array, b: Array, form: ProductForm, buffer: Array | None) -> tuple[Array, Array, Array]:
    """The (n, m) distances, which may be in `buffer`, and the rows and columns of the inexact, which mean nothing."""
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


# It makes no temporaries to keep in the cache, and BLAS does better on a large product.
@product_tile.on_cpu(CpuKernel("distances.finish_products"), saves=4e-9, blocks=32)
def _on_cpu(kernel: Loaded, a: Host, b: Host, form: ProductForm, buffer: Host | None) -> tuple[Host, Host, Host]:
    column_terms = np.zeros(len(b), b.dtype) if form.column_terms is None else form.column_terms
    terms = map(packed, (form.row_terms, column_terms, form.limits))
    tile, flagged = np.matmul(a, b.T, out=buffer), np.zeros(len(a), np.int64)
    kernel(tile, form.factor, *terms, form.rooted, form.ceiling, flagged)
    suspects = np.flatnonzero(flagged)
    rows, columns = true_cells(tile[suspects] < 0)
    return tile, suspects[rows], columns
