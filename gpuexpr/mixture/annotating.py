"""A mixture's results, stored in an AnnData."""

from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.space import to_host
from gpuexpr.errors import InputError
from gpuexpr.table.aliases import AnnData
from gpuexpr.table.labels import check_same_rows, has_names

if TYPE_CHECKING:
    from gpuexpr.mixture.result import MixtureFit
    from gpuexpr.mixture.selection import MixtureSelection

_FACTS = ("model", "n_components", "log_likelihood", "bic", "icl", "noise_proportion", "regularization")
_ARRAYS = ("proportions", "means", "variances", "df")


def write_fit(fit: "MixtureFit", adata: AnnData, key: str) -> None:
    import pandas as pd

    if not isinstance(key, str) or not key or "/" in key:
        raise InputError(f"key is {key!r}; give a name with no slash, such as 'mixture'.")
    posterior = to_host(fit.posterior)
    check_same_rows(fit.row_names, adata.obs_names, len(posterior))
    # Text, as scanpy's clusters are. Noise comes last, where its posterior is and where the label -1 points.
    classes = np.array([*map(str, range(fit.n_components)), "noise"], dtype=object)[: posterior.shape[1]]
    adata.obs[key] = pd.Categorical.from_codes(to_host(fit.labels) % len(classes), pd.Index(classes, dtype=object))
    adata.obs[f"{key}_uncertainty"] = 1 - posterior.max(axis=1)
    adata.obsm[f"{key}_posterior"] = posterior.copy()
    facts = {name: value for name in (*_FACTS, *_ARRAYS) if (value := getattr(fit, name)) is not None}
    if has_names(fit.column_names):
        facts["variables"] = np.array([*map(str, fit.column_names)], dtype=object)
    adata.uns[key] = {name: to_host(v).copy() if getattr(v, "shape", ()) else v for name, v in facts.items()}
    # scanpy's colours of an earlier fit would not suit these classes.
    adata.uns.pop(f"{key}_colors", None)


def write_selection(selection: "MixtureSelection", adata: AnnData, key: str) -> None:
    write_fit(selection.best, adata, key)
    table = selection.table
    adata.uns[key] |= {"criterion": selection.criterion, "table": table.astype({"model": object, "status": object})}
