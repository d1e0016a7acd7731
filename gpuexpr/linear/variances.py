"""Sharing information on the variance between genes: pooling it, over all genes or within groups.

These work on one number per gene, on the host.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.errors import InputError
from gpuexpr.table.aliases import Frame, Vector
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import finite_numbers
from gpuexpr.table.labels import Names, align, encode_labels
from gpuexpr.table.result import from_records


class Variances(NamedTuple):
    """The variance that each gene's tests use, and its degrees of freedom."""

    variance: Host
    df: Host
    prior_df: float | None = None
    prior_variance: float | Host | None = None


def variance_groups(own: Host, genes: Names, groups: Vector, thresholds: Sequence[float] | None) -> Host | None:
    """Codes of the genes' groups: as given, or by cutting their own variances at the thresholds."""
    if groups is not None and thresholds is not None:
        raise InputError("Give groups of genes or thresholds on their variances, not both.")
    if thresholds is not None:
        return np.searchsorted(np.sort(finite_numbers(thresholds, "thresholds")), np.nan_to_num(own), side="left")
    if groups is None:
        return None
    codes = encode_labels(to_host(align(with_named_rows(groups), genes, "groups")), "groups")[0]
    if len(codes) != len(own):
        raise InputError(f"groups has {len(codes):,} labels for {len(own):,} genes.")
    return codes


def pooled(rss: Host, df: Host, codes: Host) -> Variances:
    """One variance for all the genes of each code."""
    summed_df = np.bincount(codes, df)
    with np.errstate(all="ignore"):
        return Variances((np.bincount(codes, rss) / summed_df)[codes], summed_df[codes])


def compare_variance_models(rss: Host, df: Host, log_determinants: Host, codes: Host | None) -> Frame:
    """REML criteria over the genes that have a residual variance; the ratio is against one variance for all."""
    from scipy.special import chdtrc

    used = (df > 0) & (rss > 0)
    if not used.any():
        raise InputError("No gene has a residual variance to compare.")
    rss, df = rss[used], df[used]
    models = {"common": np.zeros(len(df), int), "per_gene": np.arange(len(df))}
    if codes is not None:
        models["groups"] = codes[used]
    records, deviances = [], {}
    for name, members in models.items():
        variance = pooled(rss, df, members).variance
        count = len(np.unique(members))
        deviance = float(np.sum(df * np.log(2 * np.pi * variance) + rss / variance + log_determinants[used]))
        deviances[name] = deviance
        ratio = np.nan if name == "common" else deviances["common"] - deviance
        records.append(
            {
                "model": name,
                "n_variances": count,
                "deviance": deviance,
                "aic": deviance + 2 * count,
                "bic": deviance + count * np.log(df.sum()),
                "likelihood_ratio": ratio,
                "p": chdtrc(count - 1, ratio) if count > 1 else np.nan,
            }
        )
    return from_records(records)
