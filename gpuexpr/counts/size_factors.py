"""Library sizes, size factors and log counts per million."""

import math

import numpy as np

from gpuexpr.backend.ops import contiguous, fetch, positions, row_dots
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.counts.reads import require_reads
from gpuexpr.errors import InputError, check_between, check_choice
from gpuexpr.stats.filtering import with_columns
from gpuexpr.stats.prepare import table_like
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
    if normalization == "total":
        totals = xp.sum(counts, axis=1)
        require_reads(to_host(totals), table.name_rows)
        return totals
    return space_of(counts).floats(tmm_sizes(table, of_genes(Rows(counts), positions(xp.any(counts > 0, axis=0)))))


def of_genes(samples: Rows, index: Host) -> Rows:
    """The samples, with only the genes at increasing positions. If there are none, the samples stay whole."""
    return samples if len(index) in (0, samples.shape[1]) else with_columns(samples, index)


def tmm_sizes(table: Table, samples: Rows) -> Host:
    """(samples) totals, corrected by the trimmed mean of log ratios. Every gene must have a read in some sample.

    The reference is the sample whose upper quartile is the most ordinary. If most are zero, it is that with the
    largest sum of roots.
    """
    totals, quartiles, roots = fetch(*samples.stack(_depths))
    require_reads(totals, table.name_rows)
    quartiles = quartiles / totals
    chosen = np.argmax(roots) if np.median(quartiles) == 0 else np.argmin(abs(quartiles - quartiles.mean()))
    reference = samples.take(np.array([chosen]))[0, :]
    logs = to_host(samples.stack(_trimmed_log_ratio, reference, cost=2 * samples.shape[1]))
    return totals * 2.0 ** (logs - logs.mean())


def median_ratios(samples: Rows, mean_logs: Host) -> Host:
    """(samples) the median ratio to the genes' geometric means (Anders and Huber 2010). No count may be 0."""
    return np.exp(to_host(samples.stack(_median_log_ratio, samples.space.wide.floats(mean_logs))).astype(np.float64))


def _median_log_ratio(counts: Array, mean_logs: Array) -> Array:
    space = space_of(counts).wide
    return _quantile(space.xp.log(space.floats(counts)) - mean_logs, 0.5)


def _quantile(values: Array, share: float) -> Array:
    """Of each row, as R's type 7."""
    ordered, place = namespace(values).sort(values, axis=1, stable=False), (values.shape[1] - 1) * share
    below, above = ordered[:, math.floor(place)], ordered[:, math.ceil(place)]
    return below + (place % 1) * (above - below)


def _depths(counts: Array) -> tuple[Array, Array, Array]:
    """Each sample's total, upper quartile and sum of roots."""
    space = space_of(counts).wide
    xp, counts = space.xp, contiguous(space.floats(counts))
    return xp.sum(counts, axis=1), _quantile(counts, 0.75), xp.sum(xp.sqrt(counts), axis=1)


def _trimmed_log_ratio(counts: Array, reference: Array) -> Array:
    """Per sample, the trimmed mean of its log2 ratios to the reference, weighted by their precision."""
    space = space_of(counts).wide
    xp, counts, reference = space.xp, contiguous(space.floats(counts)), space.floats(reference)
    totals, total = xp.sum(counts, axis=1, keepdims=True), xp.sum(reference)
    usable = (counts > 0) & (reference > 0)
    shares, reference_shares = counts / totals, reference / total
    ratios, levels = xp.log2(shares / reference_shares), xp.log2(shares) + xp.log2(reference_shares)
    kept = _untrimmed(ratios, usable, _RATIO_TRIM) & _untrimmed(levels, usable, _LEVEL_TRIM)
    precisions = xp.where(kept, 1 / (1 / counts - 1 / totals + 1 / reference - 1 / total), 0.0)
    mean = row_dots(precisions, xp.where(kept, ratios, 0.0)) / xp.sum(precisions, axis=1)
    return xp.where(xp.isfinite(mean), mean, 0.0)


def _untrimmed(values: Array, usable: Array, trim: float) -> Array:
    """Which usable values of each row are left when a share is cut from each end. Ties go by their mean rank."""
    space = space_of(values)
    xp = space.xp
    values = xp.where(usable, values, xp.inf)
    n = xp.count_nonzero(usable, axis=1, keepdims=True)
    cut = xp.astype(xp.floor(space.floats(n) * trim), n.dtype)
    ordered = xp.sort(values, axis=1, stable=False)
    low, high = (xp.take_along_axis(ordered, place, axis=1) for place in (cut, xp.maximum(n - cut - 1, 0)))

    def doubled_rank(edge: Array) -> Array:
        below, up_to = (xp.count_nonzero(mask, axis=1, keepdims=True) for mask in (values < edge, values <= edge))
        return below + up_to + 1

    inside_low = (values > low) | ((values == low) & (doubled_rank(low) >= 2 * (cut + 1)))
    inside_high = (values < high) | ((values == high) & (doubled_rank(high) <= 2 * (n - cut)))
    return usable & inside_low & inside_high
