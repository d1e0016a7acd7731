"""Which genes have enough reads to be tested: the rule of Chen, Lun and Smyth (2016), edgeR's ``filterByExpr``."""

import math

import numpy as np

from gpuexpr.backend.ops import fetch
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.counts.reads import require_reads
from gpuexpr.errors import InputError, check_between
from gpuexpr.linear.design import Design
from gpuexpr.table.containers import Table
from gpuexpr.table.steps import Step

#: edgeR's defaults. A gene needs this many reads in enough samples, at the median depth, and this many in all.
MIN_COUNT, MIN_TOTAL = 10, 15
#: Of a group's samples beyond the first so many, only this share must have the reads.
_LARGE_GROUP, _LARGE_SHARE = 10, 0.7
#: A count or a group's size that meets its limit but for rounding does meet it.
_ROUNDING = 1e-12


def smallest_group(design: Design) -> float:
    """One over the largest leverage. It is whole for plain groups, and just under 2 for pairs."""
    return 1 / float(np.sum(design.basis**2, axis=1).max())


def samples_needed(design: Design) -> int:
    """In how many samples a gene must have its reads."""
    size = smallest_group(design)
    return math.ceil(min(size, _LARGE_GROUP + (size - _LARGE_GROUP) * _LARGE_SHARE) * (1 - _ROUNDING))


def expressed_genes(table: Table, design: Design, min_count: float = MIN_COUNT) -> Host:
    """(genes) a mask of the columns of samples x genes counts that are worth testing. `min_count` 0 keeps all.

    Such a gene has the share of a library that `min_count` reads have of the median one, in `samples_needed` samples,
    and `MIN_TOTAL` reads in all. Libraries are the samples' totals: filter first, and normalise what is kept.
    """
    check_between("min_count", min_count, 0, np.inf)
    if not min_count:
        return np.ones(table.shape[1], bool)
    libraries = _checked_totals(table)
    least_reads = table.space.wide.floats(min_count * libraries / np.median(libraries) * (1 - _ROUNDING))
    samples, reads = fetch(*table.rows.sum(_samples_and_reads, beside=(least_reads,)))
    return np.asarray((samples >= samples_needed(design)) & (reads >= MIN_TOTAL * (1 - _ROUNDING)))


def _checked_totals(table: Table) -> Host:
    """(samples) the reads of each library."""
    totals, least = fetch(*table.rows.stack(_total_and_least))
    if not np.isfinite(totals).all():
        table.reject_non_finite()
    if (least < 0).any():
        negative = np.flatnonzero(to_host(table.rows.sum(_count_negative)))
        raise InputError(f"Counts cannot be negative; see {table.name_columns(negative)}.")
    require_reads(totals, table.name_rows)
    return totals


def _total_and_least(counts: Array) -> tuple[Array, Array]:
    space = space_of(counts).wide
    return space.xp.sum(space.floats(counts), axis=1), space.xp.min(counts, axis=1)


def _count_negative(counts: Array) -> Array:
    return space_of(counts).xp.count_nonzero(counts < 0, axis=0)


def _samples_and_reads(counts: Array, least_reads: Array) -> tuple[Array, Array]:
    """(genes) how many of these samples have enough reads, and how many reads they all have."""
    space = space_of(counts).wide
    counts = space.floats(counts)
    return space.xp.sum(space.floats(counts >= least_reads[:, None]), axis=0), space.xp.sum(counts, axis=0)


class WeakGenesLeftOut(Step):
    count: int
    min_count: float
    n_samples: int
    NOTE = (
        "{count:#gene} with too few reads (under {min_count:g}) were not tested: a gene needs that many, at the median "
        f"depth, in {{n_samples:#sample}}, and {MIN_TOTAL} in all."
    )
    METHOD = (
        "We left out {count:#gene} that did not reach {min_count:g} reads, at the median depth, in {n_samples:#sample} "
        "(Chen et al. 2016)."
    )
    OPTION = "--min-reads"


def filter_steps(kept: Host, left_out: Host | None, design: Design, min_count: float) -> list[WeakGenesLeftOut]:
    """Of the genes that were neither `kept` nor `left_out` for another reason, if there are any."""
    count = int(np.count_nonzero(~kept if left_out is None else ~kept & ~left_out))
    return [WeakGenesLeftOut(count, min_count, samples_needed(design))] if count else []
