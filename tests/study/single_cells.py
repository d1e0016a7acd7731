"""Simulated single cells, and a dense twin of their route."""

import numpy as np
import pandas as pd
from scipy import sparse

CHANGED = 20


def simulated_cells(n=900, p=400, *, donors=6, effect=0.0, empty=0, seed=0):
    """Sparse counts, and their annotation. Donors differ; `effect` raises the first genes in sick donors' T cells."""
    rng = np.random.default_rng(seed)
    kind, donor = rng.integers(3, size=n), np.arange(n) % donors
    levels = np.where(np.arange(p) < CHANGED, 0.0, rng.normal(-1.6, 1.3, p))
    logs = levels + (rng.normal(0, 1.5, (3, p)) * (rng.random((3, p)) < 0.15))[kind] * (np.arange(p) >= CHANGED)
    logs += rng.normal(0, 0.2, (donors, p))[donor] + rng.normal(0, 0.3, (n, 1))
    logs[:, :CHANGED] += effect * ((donor % 2 == 1) & (kind == 2))[:, None]
    logs[:empty] -= 6
    obs = pd.DataFrame(
        {
            "donor": pd.Categorical([f"d{i}" for i in donor]),
            "cell_type": pd.Categorical(np.array(["B", "NK", "T"])[kind]),
            "condition": pd.Categorical(np.array(["control", "sick"])[donor % 2]),
        },
        index=[f"cell{i}" for i in range(n)],
    )
    return sparse.csr_matrix(rng.poisson(np.exp(logs)).astype(np.float32)), obs


def annotated_cells(**options):
    import anndata

    counts, obs = simulated_cells(**options)
    return anndata.AnnData(counts, obs, pd.DataFrame(index=[f"g{j}" for j in range(counts.shape[1])]))


def scaled(counts):
    dense = counts.toarray().astype(float)
    return dense * 1e4 / np.maximum(dense.sum(axis=1, keepdims=True), 1)


def dispersion_scores(values):
    genes = pd.DataFrame({"mean": values.mean(axis=0), "variance": values.var(axis=0, ddof=1)})
    ratio = np.log((genes["variance"] / genes["mean"]).replace(0, np.nan))
    within = ratio.groupby(pd.cut(np.log1p(genes["mean"]), 20), observed=True)
    scores = (ratio - within.transform("mean")) / within.transform("std")
    return scores.mask((within.transform("count") == 1) & ratio.notna(), 1.0).to_numpy()


def twin(counts, top):
    """The positions of the variable genes, their logs, and those logs' eigenvalues."""
    values = scaled(counts)
    genes = np.sort(np.argsort(-np.nan_to_num(dispersion_scores(values), nan=-np.inf))[:top])
    logs = np.log1p(values[:, genes])
    return genes, logs, np.linalg.svd(logs - logs.mean(axis=0), compute_uv=False) ** 2 / len(logs)
