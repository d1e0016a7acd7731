"""Library sizes and log counts per million."""

import numpy as np

from gpuexpr.backend.ops import positions, row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, namespace, space_of, to_host
from gpuexpr.counts.reads import require_reads
from gpuexpr.errors import InputError, check_between, check_choice
from gpuexpr.stats.prepare import table_like
from gpuexpr.stats.quantiles import row_quantiles
from gpuexpr.stats.ranks import rank_rows
from gpuexpr.table.aliases import Data, Frame
from gpuexpr.table.containers import Table, computing

PRIOR_COUNT = 2.0
#: The shares of genes cut from each end, by log ratio and by abundance.
_RATIO_TRIM, _LEVEL_TRIM = 0.3, 0.05


def log_cpm(
    counts: Data, *, normalization: str = "tmm", prior_count: float = PRIOR_COUNT, device: str | None = None
) -> Array | Frame:
    """log2 counts per million of samples x genes, as edgeR's ``cpm(log=TRUE)``.

    `normalization` is ``"total"`` for plain library sizes, or ``"tmm"`` to correct them by the trimmed
    mean of log ratios (Robinson and Oshlack 2010). `prior_count` is scaled to each library, so that
    a zero has the same value in every sample.
    """
    check_between("prior_count", prior_count, 1e-9, np.inf)
    with computing(counts, device, "counts") as table:
        values = table.space.wide.floats(table.array())
        return table_like(table, with_prior(values, library_sizes(table, values, normalization), prior_count))


def with_prior(counts: Array, libraries: Array, prior_count: float) -> Array:
    """log2 counts per million of (samples, genes), given the (samples) library sizes."""
    xp = namespace(counts)
    priors = (prior_count * libraries / xp.mean(libraries))[:, None]
    return xp.log2((counts + priors) / (libraries[:, None] + 2 * priors) * 1e6)


def library_sizes(table: Table, counts: Array, normalization: str) -> Array:
    """(samples) effective library sizes of checked counts."""
    check_choice("normalization", normalization, ("tmm", "total"))
    table.reject_non_finite()
    xp = table.space.xp
    if (negative := positions(xp.any(counts < 0, axis=0))).size:
        raise InputError(f"Counts cannot be negative; see {table.name_columns(negative)}.")
    totals = xp.sum(counts, axis=1)
    require_reads(to_host(totals), table.name_rows)
    if normalization == "total":
        return totals
    reference = counts[_reference_sample(counts, totals), :]
    logs = Rows(counts).stack(_trimmed_log_ratio, reference, cost=8 * counts.shape[1])
    return totals * 2.0 ** (logs - xp.mean(logs))


def _reference_sample(counts: Array, totals: Array) -> int:
    """The sample whose upper quartile is the most ordinary. If most are zero, that with the largest sum of roots."""
    xp = namespace(counts)
    seen = xp.where(xp.any(counts > 0, axis=0), counts, xp.nan)
    quartiles = to_host(Rows(seen).stack(row_quantiles, None, (0.75,))[:, 0] / totals)
    if np.median(quartiles) == 0:
        return int(np.argmax(to_host(xp.sum(xp.sqrt(counts), axis=1))))
    return int(np.argmin(abs(quartiles - quartiles.mean())))


def _trimmed_log_ratio(counts: Array, reference: Array) -> Array:
    """Per sample, the trimmed mean of its log2 ratios to the reference, weighted by their precision."""
    space = space_of(counts)
    xp = space.xp
    totals, total = xp.sum(counts, axis=1, keepdims=True), xp.sum(reference)
    usable = (counts > 0) & (reference > 0)
    ratios = xp.where(usable, xp.log2((counts / totals) / (reference / total)), xp.nan)
    levels = xp.where(usable, (xp.log2(counts / totals) + xp.log2(reference / total)) / 2, xp.nan)
    n = xp.sum(space.floats(usable), axis=1, keepdims=True)
    for values, trim in ((ratios, _RATIO_TRIM), (levels, _LEVEL_TRIM)):
        ranks, cut = rank_rows(values), xp.floor(n * trim)
        usable = usable & (ranks >= cut + 1) & (ranks <= n - cut)
    precisions = xp.where(usable, 1 / (1 / counts - 1 / totals + 1 / reference - 1 / total), 0.0)
    mean = row_dots(precisions, xp.where(usable, ratios, 0.0)) / xp.sum(precisions, axis=1)
    return xp.where(xp.isfinite(mean), mean, 0.0)
