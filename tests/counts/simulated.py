"""Negative binomial counts, samples x genes."""

import numpy as np
import pandas as pd


def study(n_genes=120, n=12, seed=0, level=4.0):
    """Three groups, two batches, pairs of samples and a dose. A fifth of the genes are higher or lower in group c."""
    rng = np.random.default_rng(seed)
    at = np.arange(n)
    sheet = pd.DataFrame(
        {
            "group": np.array(list("abc"))[at % 3],
            "batch": np.where(at < n // 2, "x", "y"),
            "donor": [f"d{i // 2:03}" for i in at],
            "arm": np.where(at % 2, "treated", "control"),
            "dose": rng.normal(size=n),
        }
    )
    effects = rng.normal(size=n_genes) * (np.arange(n_genes) % 5 == 0)
    means = np.exp(rng.normal(level, 1.2, n_genes))
    sizes = 1 / ((0.05 + 1 / means) * rng.lognormal(0, 0.6, n_genes))
    means = means * np.exp(np.outer(at % 3 == 2, effects) + rng.normal(0, 0.3, (n, 1)))
    return rng.poisson(rng.gamma(sizes, means / sizes)).astype(float), sheet, effects / np.log(2)
