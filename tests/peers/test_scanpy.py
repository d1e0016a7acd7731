"""scanpy's answers on real files, and its UMAP and Leiden on our results. ci/scanpy.sh runs these."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import gpuexpr as gx
from tests.study.single_cells import annotated_cells
from tests.support import data

sc = pytest.importorskip("scanpy", reason="ci/scanpy.sh installs it")
pytestmark = pytest.mark.filterwarnings("ignore")
PBMC = "formats/h5ad/10x_pbmc68k_reduced.h5ad"


def logs_by_scanpy(name):
    if name == PBMC:
        adata = sc.read_h5ad(data(name)).raw.to_adata()
    else:
        adata = sc.read_10x_h5(data(name)) if name.endswith(".h5") else sc.read_10x_mtx(data(name))
        adata.var_names = adata.var["gene_ids"].to_numpy()
    adata.X = adata.X.astype(np.float64)
    if name != PBMC:
        sc.pp.normalize_total(adata, target_sum=1e4)
        sc.pp.log1p(adata)
    return adata


def assert_same_axes(scores, expected, tolerance):
    signs = np.sign(np.sum(scores * expected, axis=0))
    assert_allclose(scores * signs, expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("top", [100, 2000])
@pytest.mark.parametrize("name", ["formats/10x_v3", "formats/10x_v3.h5", PBMC])
def test_real_files_give_its_genes_and_axes(name, top):
    adata = logs_by_scanpy(name)
    sc.pp.highly_variable_genes(adata, n_top_genes=top)
    sc.pp.pca(adata, n_comps=20, dtype="float64")
    cells = gx.prepare_cells(data(name), top=top, dtype="float64")
    fit = gx.pca(cells, 20)
    assert all(check.passed for check in cells.checks)
    assert list(cells.columns) == list(adata.var_names[adata.var["highly_variable"]])
    assert_allclose(cells.genes["dispersions_norm"], adata.var["dispersions_norm"], atol=1e-5)
    assert_allclose(fit.explained, adata.uns["pca"]["variance_ratio"], rtol=1e-8)
    assert_same_axes(fit.scores, adata.obsm["X_pca"], 1e-7)


def test_a_scaled_file_gives_its_axes_as_it_is(cli, tmp_path):
    adata = sc.read_h5ad(data(PBMC))
    sc.pp.pca(adata, n_comps=10, mask_var=None)
    assert cli("pca", data(PBMC), "--transform", "auto", "--h5ad", "--out", "out")[0] == 0
    back = sc.read_h5ad(tmp_path / "out" / "pca.h5ad")
    assert_same_axes(back.obsm["X_pca"], adata.obsm["X_pca"], 1e-4)
    assert np.array_equal(back.X, adata.X) and list(back.obs["louvain"]) == list(adata.obs["louvain"])


def test_the_graph_is_its_own():
    theirs = sc.read_h5ad(data(PBMC))
    ours = theirs.copy()
    sc.pp.neighbors(theirs, n_neighbors=15, use_rep="X_pca")
    gx.neighbors(ours.obsm["X_pca"], 14).write_to(ours)
    for name in ("distances", "connectivities"):
        assert_allclose(ours.obsp[name].toarray(), theirs.obsp[name].toarray(), atol=1e-4)


def test_its_umap_and_leiden_find_the_types_from_our_file(cli, tmp_path):
    annotated_cells().write_h5ad(tmp_path / "cells.h5ad")
    assert cli("pca", "cells.h5ad", "--transform", "auto", "--top", 150, "--h5ad", "--out", "out")[0] == 0
    adata = sc.read_h5ad(tmp_path / "out" / "pca.h5ad")
    sc.tl.leiden(adata, flavor="igraph", resolution=0.2)
    sc.tl.umap(adata)
    assert adjusted_rand_score(adata.obs["leiden"], adata.obs["cell_type"]) > 0.95
    types = pd.factorize(adata.obs["cell_type"])[0]
    assert np.mean(types[gx.neighbors(adata.obsm["X_umap"], 5).indices] == types[:, None]) > 0.98
