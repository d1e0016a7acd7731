"""The products of a sparse table's columns, on the host. Common columns go to BLAS, and rare ones stay sparse."""

import numpy as np

from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Host, to_host
from gpuexpr.backend.sparse import Sparse, by_row, expanded, keep_columns, takes_sparse, with_entries

#: Below this share of non-zeros, a column's products cost less entry by entry than in a dense product.
RARE = 0.06
#: A block must outweigh the adding of its square result.
_LEAST_ROWS = 8192


def split_products(rows: Rows, weights: Host | None, shift: Host, is_rare: Host) -> tuple[Host, Host, Host]:
    """The total weight, and the weighted sums and products of ``rows - shift``. A rare column has no shift."""
    common, rare = np.flatnonzero(~is_rare), np.flatnonzero(is_rare)
    total, sums, among_common, across, among_rare = rows.sum(
        _products, common, rare, shift[common], beside=(weights,), cost=len(common), least=_LEAST_ROWS
    )
    products = np.block([[among_common, across.T], [across, among_rare]])
    order = np.argsort(np.concatenate([common, rare]))
    return total, sums[order], products[order][:, order]


@takes_sparse
def _products(block: Sparse, weights: Host | None, common: Host, rare: Host, shift: Host) -> tuple[Host, ...]:
    # A Dask worker may have a GPU that its client lacks.
    block = Sparse(to_host(block.values), to_host(block.columns), to_host(block.offsets), block.width)
    dense = expanded(keep_columns(block, to_host(common)))
    thin = keep_columns(block, to_host(rare))
    dense -= to_host(shift)
    roots = np.ones(block.shape[0], dense.dtype) if weights is None else np.sqrt(to_host(weights))
    if weights is not None:
        dense *= roots[:, None]
        thin = with_entries(thin, thin.values * by_row(thin, roots))
    by_rows = thin.as_scipy()
    sums = np.concatenate([roots @ dense, by_rows.T @ roots])
    among_rare = (by_rows.T.tocsr() @ by_rows).toarray()
    return np.sum(roots * roots, keepdims=True), sums, dense.T @ dense, by_rows.T @ dense, among_rare
