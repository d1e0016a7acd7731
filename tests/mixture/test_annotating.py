import anndata
import numpy as np
import pandas as pd
import pytest

import gpuexpr as gx
from tests.support import blobs

X = pd.DataFrame(np.vstack([blobs(120, 2)[0], [[60, -60], [-60, 60]]]), columns=["a", "b"]).add_prefix("c", axis=0)


@pytest.mark.parametrize("options", [{}, {"noise": True, "distribution": "t", "regularize": 0.1}])
def test_a_selection_survives_an_h5ad(tmp_path, options):
    adata = anndata.AnnData(X)
    selection = gx.select_mixture(adata, [2, 3], models="EII", n_starts=2, **options)
    selection.write_to(adata, "gmm")
    adata.write_h5ad(tmp_path / "x.h5ad")
    read, best = anndata.read_h5ad(tmp_path / "x.h5ad"), selection.best
    assert read.obs["gmm"].tolist() == ["noise" if label < 0 else str(label) for label in best.labels]
    assert np.array_equal(read.obsm["gmm_posterior"], best.posterior)
    assert np.array_equal(read.obs["gmm_uncertainty"], 1 - best.posterior.max(axis=1))
    stored = read.uns["gmm"]
    assert np.array_equal(stored["means"], best.means) and list(stored["variables"]) == ["a", "b"]
    assert stored["table"]["bic"].tolist() == selection.table["bic"].tolist() and ("df" in stored) == bool(options)


def test_a_fit_is_written_to_its_own_rows_only():
    adata, fit = anndata.AnnData(X), gx.fit_mixture(X, 2, model="EII", n_starts=1)
    with pytest.raises(gx.InputError, match="same order"):
        fit.write_to(adata[::-1].copy())
    with pytest.raises(gx.InputError, match="key"):
        fit.write_to(adata, "a/b")
    fit.write_to(adata)
    assert list(adata.obs["mixture"].cat.categories) == ["0", "1"]


def test_a_saved_fit_annotates_the_next_sample(tmp_path):
    gx.fit_mixture(X, 2, noise=True, n_starts=2).save(tmp_path / "fit.npz")
    fit, adata = gx.load_mixture(tmp_path / "fit.npz"), anndata.AnnData(X[::-2].add_prefix("next ", axis=0))
    fit.write_to(adata, x=adata)
    assert list(adata.obs["mixture"]) == [{-1: "noise"}.get(label, str(label)) for label in fit.predict(X[::-2])]
    with pytest.raises(gx.InputError):
        fit.write_to(adata, x=X[::-2])
