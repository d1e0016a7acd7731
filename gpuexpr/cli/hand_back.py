"""The .h5ad that `gpuexpr pca --h5ad` writes for scanpy."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import gpuexpr as gx
from gpuexpr.io.anndata_writing import annotated, write_h5ad
from gpuexpr.table.aliases import Frame, Index
from gpuexpr.table.containers import Labelled

if TYPE_CHECKING:
    from gpuexpr.cli.run import Run

NAME = "pca.h5ad"


def write(run: "Run", x: Labelled, samples: Frame, genes: Frame, fit: "gx.PCAResult", n_neighbors: int) -> None:
    """`x` is the table that was decomposed. Single cells keep all their genes, and any other table those of `x`."""
    if isinstance(x, gx.Cells):
        values = x.all_genes
        adata = annotated(samples, x.genes)
        adata.uns["log1p"] = {} if x.log_base == math.e else {"base": x.log_base}
    else:
        values = x
        adata = annotated(samples, _annotation_of(x.columns, genes))
    # The AnnData's names are text, so the results are written by position.
    columns = adata.var_names if values is x else adata.var_names[adata.var["highly_variable"]]
    replace(fit, row_names=None, column_names=columns).write_to(adata)
    # scanpy counts a cell among its own neighbours.
    k = min(n_neighbors, x.shape[0]) - 1
    gx.neighbors(fit.scores, k, device=run.device).write_to(adata)
    write_h5ad(adata, values, run.folder / NAME)
    run.record.add(f"{NAME} holds the table as analysed, the axes and the graph of {k + 1} neighbours, for scanpy.")


def _annotation_of(kept: Index, genes: Frame) -> Frame:
    """The rows of the genes that were kept. It has no columns if names that repeat leave those uncertain."""
    if genes.index.equals(kept):
        return genes
    return genes.loc[kept] if genes.index.is_unique else kept.to_frame().iloc[:, :0]
