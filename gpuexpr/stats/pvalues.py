"""Multiple testing, on the host and in float64."""

import numpy as np

from gpuexpr.backend.space import Array, Host, is_array, space_of
from gpuexpr.errors import InputError, check_between, check_choice, counted
from gpuexpr.table.aliases import Data, Frame, Series
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import is_pandas

METHODS = ("bh", "by", "holm", "bonferroni", "storey", "none")
#: Storey's tuning value: p-values above it are taken to be null.
_NULL_FROM = 0.5


def rejecting_ranks(n_draws: int, noun: str, alpha: float) -> int:
    """In how many of the highest places, among itself and `n_draws` others, a statistic has a p within `alpha`."""
    check_between("alpha", alpha, 1e-9, 0.5)
    if (ranks := int(alpha * (n_draws + 1) + 1e-9)) < 1:
        raise InputError(f"{counted(n_draws, noun)} cannot give a p of {alpha:g}; ask for more.")
    return ranks


def adjust_pvalues(p: Data, method: str = "bh") -> Array | Series | Frame:
    """Adjust an array of any shape as one family. Missing values stay missing and are not counted.

    `method` is ``"bh"`` (Benjamini-Hochberg), ``"by"`` (Benjamini-Yekutieli), ``"holm"``,
    ``"bonferroni"``, ``"storey"`` (q-values, with lambda = 0.5) or ``"none"``.
    """
    check_choice("method", method, METHODS)
    p = with_named_rows(p)
    values = as_numbers(p, "p").astype(np.float64)
    if (outside := (values < 0) | (values > 1)).any():
        raise InputError(f"p-values lie between 0 and 1, but p holds {values[outside].flat[0]:g}.")
    adjusted, present = values.copy(), ~np.isnan(values)
    adjusted[present] = _adjust(values[present], method)
    if is_pandas(p):
        return type(p)(adjusted, *p.axes)
    return space_of(p).floats(adjusted) if is_array(p) else adjusted


def _adjust(p: Host, method: str) -> Host:
    m = len(p)
    if method == "none" or m == 0:
        return p
    if method == "bonferroni":
        return np.minimum(p * m, 1)
    order, ranks = np.argsort(p), np.arange(1.0, m + 1)
    if method == "holm":
        stepped = np.maximum.accumulate(p[order] * (m + 1 - ranks))
    else:
        factor = 1.0
        if method == "by":
            factor = np.sum(1 / ranks)
        elif method == "storey":
            factor = _null_share(p)
        stepped = np.minimum.accumulate((p[order] * (factor * m / ranks))[::-1])[::-1]
    adjusted = np.empty(m)
    adjusted[order] = np.minimum(stepped, 1)
    return adjusted


def _null_share(p: Host) -> float:
    """Storey, Taylor and Siegmund's (2004) estimate, whose +1 keeps it above zero."""
    return min(1.0, (1 + int(np.count_nonzero(p > _NULL_FROM))) / ((1 - _NULL_FROM) * len(p)))
