"""Single-cell counts: one pass for the cells' depths and the genes' moments, the log scale, and the variable genes."""

import math
from typing import NamedTuple

import numpy as np

from gpuexpr.backend import sparse
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, namespace, space_of, to_host
from gpuexpr.backend.sparse import Block, takes_sparse
from gpuexpr.errors import InputError
from gpuexpr.table.containers import Table

#: What each cell is scaled to.
DEPTH = 10_000.0
_BINS = 20
#: Squared deviations below this share of a gene's sum of squares are what rounding leaves of a constant.
_ROUNDING = 1e-12


class Survey(NamedTuple):
    """On the host. The genes' figures are of the scaled values before the log, over the cells that are `kept`."""

    totals: Host
    kept: Host
    means: Host
    #: Divided by n - 1.
    variances: Host


def survey(table: Table, *, log_base: float | None, min_counts: float) -> Survey:
    """Of (cells, genes) counts, or of values that are the log, in `log_base`, of 1 plus scaled counts."""
    per_cell, per_gene = [], np.zeros((2, table.shape[1]))
    for cells, genes in table.rows.each(_survey_block, log_base, min_counts, least=64):
        per_cell.append(to_host(cells))
        per_gene += to_host(genes)
    totals, negatives = np.concatenate(per_cell, axis=1)
    if not np.isfinite(totals).all():
        table.reject_non_finite()
        overflowing = table.name_rows(np.flatnonzero(~np.isfinite(totals)))
        raise InputError(f"The values of {overflowing} are too large to be counts or their logs.")
    if negatives.any():
        raise InputError(
            f"Counts cannot be negative, but {table.name_rows(np.flatnonzero(negatives))} has such values."
        )
    kept = np.flatnonzero(totals >= min_counts)
    n = len(kept)
    if n < 2:
        deepest = f"the deepest has {totals.max():,.0f}"
        raise InputError(f"Fewer than 2 cells have {min_counts:g} counts or more; {deepest}. Lower --min-counts.")
    sums, squares = per_gene
    means = sums / n
    deviations = squares - sums * means
    variances = np.where(deviations > _ROUNDING * squares, deviations / (n - 1), 0.0)
    return Survey(totals, kept, means, variances)


def _depth_factors(totals: Array) -> Array:
    return namespace(totals).where(totals > 0, DEPTH / totals, 0.0)


@takes_sparse
def _survey_block(block: Block, log_base: float | None, min_counts: float) -> tuple[Array, Array]:
    """Per cell, its total and that of its negative values. Per gene, its sum and squares over the cells kept."""
    wide = space_of(sparse.entries(block)).wide
    xp, values = wide.xp, wide.floats(sparse.entries(block))
    if log_base is not None:
        values = xp.expm1(values * math.log(log_base))
    totals = sparse.row_totals(block, values)
    negatives = sparse.row_totals(block, xp.minimum(values, 0.0)) if _may_be_negative(values) else 0 * totals
    factors = wide.floats(totals >= min_counts)
    # Values that came as logs were scaled before.
    if log_base is None:
        factors = factors * _depth_factors(totals)
    sums = sparse.column_totals(block, values, factors)
    squares = sparse.column_totals(block, values * values, factors * factors)
    return xp.stack([totals, negatives]), xp.stack([sums, squares])


def _may_be_negative(values: Array) -> bool:
    """The host can rule it out cheaply. A GPU would have to wait."""
    return not isinstance(values, np.ndarray) or bool(values.min(initial=0) < 0)


def log_scaled(rows: Rows, totals: Host) -> Rows:
    """``log1p`` of each row scaled from its total to `DEPTH`. An empty cell stays at zero."""
    with np.errstate(divide="ignore"):
        return rows.derive(_log_scaled, beside=(rows.space.floats(_depth_factors(totals)),))


@takes_sparse
def _log_scaled(block: Block, factors: Array) -> Block:
    scaled = sparse.entries(block) * sparse.by_row(block, factors)
    return sparse.with_entries(block, namespace(scaled).log1p(scaled))


class Dispersions(NamedTuple):
    """Per gene, under the names of scanpy's columns. A gene that does not vary has no dispersion."""

    #: ``log1p`` of the mean.
    means: Host
    #: The log of variance over mean.
    dispersions: Host
    #: Standardised within the gene's bin of `means`.
    dispersions_norm: Host


def dispersions_of(found: Survey) -> Dispersions:
    """The method of Satija et al. (2015), over 20 bins of equal width. A gene that is alone in its bin scores 1."""
    varies = found.variances > 0
    levels = np.log1p(found.means)
    ratios = np.log(found.variances[varies] / found.means[varies])
    inner_edges = np.linspace(levels.min(), levels.max(), _BINS + 1)[1:-1]
    bins = np.searchsorted(inner_edges, levels[varies])
    sizes = np.bincount(bins, minlength=_BINS)[bins]
    gaps = ratios - np.bincount(bins, ratios, _BINS)[bins] / sizes
    spreads = np.sqrt(np.bincount(bins, gaps * gaps, _BINS)[bins] / np.maximum(sizes - 1, 1))
    dispersions, scores = np.full((2, len(levels)), np.nan)
    dispersions[varies] = ratios
    scores[varies] = np.where(sizes == 1, 1.0, gaps / np.where(spreads > 0, spreads, np.inf))
    return Dispersions(levels, dispersions, scores)


def most_dispersed(scores: Host, top: int) -> Host:
    """The positions of the `top` genes, in order, with any that tie with the last."""
    ranked = np.sort(scores[~np.isnan(scores)])[::-1]
    return np.flatnonzero(scores >= ranked[:top][-1]) if ranked.size else np.empty(0, np.int64)
