"""Log counts per million with precision weights from their mean-variance trend (Law et al. 2014)."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.ops import fetch, interpolate
from gpuexpr.backend.space import Array, Host, to_host
from gpuexpr.counts.size_factors import library_sizes
from gpuexpr.errors import InputError, check_between, check_choice, check_switch
from gpuexpr.linear.design import Design, build_design
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.normal import Basis
from gpuexpr.linear.quality import required_weights, span_for_weights
from gpuexpr.linear.responses import Responses, take_responses
from gpuexpr.linear.sheet import joined_sheet
from gpuexpr.linear.squares import solve_block
from gpuexpr.stats.lowess import lowess
from gpuexpr.stats.normalize import BETWEEN_SAMPLES, normalize_samples
from gpuexpr.stats.prepare import table_like
from gpuexpr.table.aliases import Data, Sheet
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.result import Result
from gpuexpr.table.steps import Step, notes_of


class WeakGenesLeftOut(Step):
    count: int
    min_count: float
    n_samples: int
    NOTE = (
        "{count:#gene} with too few reads (under {min_count:g}) were not tested: a gene needs that many, at the median "
        "depth, in {n_samples:#sample}."
    )
    METHOD = "We left out {count:#gene} with under {min_count:g} reads in nearly all samples."


@dataclass(frozen=True, repr=False, eq=False)
class Voom(Result):
    """`values` and `weights` are samples x genes, for ``lm(values, ..., weights=weights, moderated=True)``.

    `levels` (mean log2 counts) and `variances` describe the genes that were kept. `trend` is
    (points, 2): a level, and the root of the residual deviation that is expected there. `sample_weights`
    (samples) are already part of `weights`; they are None unless they were asked for.
    """

    values: Data
    weights: Data
    library_sizes: Array
    levels: Host
    variances: Host
    trend: Host
    notes: tuple[str, ...]
    sample_weights: Array | None = None
    _steps: tuple[Step, ...] = ()


def voom(
    counts: Data,
    formula: str,
    samples: Sheet,
    *,
    normalization: str = "tmm",
    min_count: float = 0,
    sample_weights: bool = False,
    device: str | None = None,
) -> Voom:
    """Prepare samples x genes read counts for a linear model.

    `normalization` is as in `log_cpm`, or ``"median"`` or ``"quantile"`` to make those of the logs equal.
    Genes with next to no reads distort the trend. With `min_count`, a gene needs that many reads, at
    the median depth, in as many samples as the design's smallest group; the others get weight 0.
    With `sample_weights`, noisy samples count for less, as in limma's ``voomWithQualityWeights``.
    """
    sample_weights = check_switch("sample_weights", sample_weights)
    with computing(counts, device, "counts") as table:
        sheet = joined_sheet(table, samples, [])
        design = build_design(split_formula(formula)[0], sheet, [])
        span = span_for_weights(formula, sheet, design) if sample_weights else None
        found = weigh_counts(table, design, normalization, min_count, span)
        return replace(
            found,
            values=table_like(table, found.values),
            weights=table_like(table, found.weights),
            library_sizes=table.deliver(found.library_sizes),
            sample_weights=table.deliver(found.sample_weights),
        )


def smallest_group(design: Design) -> int:
    """The largest leverage is one over the size of the smallest group."""
    return round(1 / float(np.sum(design.basis**2, axis=1).max()))


def weigh_counts(
    table: Table,
    design: Design,
    normalization: str,
    min_count: float,
    span: Host | None = None,
    missing: Array | None = None,
) -> Voom:
    """`voom`, with its arrays left on the device.

    Samples are weighted if there is a `span` to judge their residuals by. Counts in the mask `missing` were filled
    in, and say nothing of their samples' quality.
    """
    check_between("min_count", min_count, 0, np.inf)
    check_choice("normalization", normalization, ("tmm", "total", *BETWEEN_SAMPLES))
    wide = table.space.wide
    xp = wide.xp
    raw = wide.floats(table.array())
    libraries = library_sizes(table, raw, "tmm" if normalization == "tmm" else "total")
    logs = xp.log2((raw + 0.5) / (libraries[:, None] + 1) * 1e6)
    offsets = xp.log2(libraries + 1) - math.log2(1e6)
    least_share = min_count / float(np.median(to_host(libraries)))
    tested = xp.count_nonzero(raw >= least_share * libraries[:, None], axis=0) >= smallest_group(design)
    if normalization in BETWEEN_SAMPLES:
        # The zeros of weak genes would otherwise be most of what is made equal.
        logs = xp.where(tested, normalize_samples(xp.where(tested, logs, xp.nan), normalization), logs)

    responses = take_responses(table.holding(logs), None)[0]
    level, seen, kept = fetch(xp.mean(logs, axis=0) + xp.mean(offsets), xp.any(raw > 0, axis=0) & tested, tested)
    seen = seen > 0
    trend = _fit_trend(responses, design, offsets, level, seen)
    gene_weights = wide.floats(tested)[:, None]
    quality = None
    if span is not None:
        # The trend and the samples' weights each depend on the other; two rounds settle both (Liu et al. 2015).
        judged = gene_weights if missing is None else gene_weights * wide.floats(~missing.T)
        first = required_weights(replace(responses, weights=trend.weights * judged), span)
        trend = _fit_trend(responses, replace(design, roots=np.sqrt(first)), offsets, level, seen)
        quality = required_weights(replace(responses, weights=trend.weights * judged), span)
    weights = trend.weights * gene_weights
    if quality is not None:
        weights = weights * wide.floats(quality)

    left_out = table.shape[1] - int(kept.sum())
    steps = (WeakGenesLeftOut(left_out, min_count, smallest_group(design)),) if left_out else ()
    return Voom(logs, weights.T, libraries, level[seen], trend.variances, trend.points, notes_of(steps), quality, steps)


class _VarianceTrend(NamedTuple):
    #: (genes, samples) on the device.
    weights: Array
    variances: Host
    points: Host


def _fit_trend(responses: Responses, design: Design, offsets: Array, level: Host, seen: Host) -> _VarianceTrend:
    """Through the genes in the mask `seen`. `offsets` turn a sample's log counts per million into log counts."""
    df = len(design.basis) - design.basis.shape[1]
    if df < 1:
        raise InputError(
            f"voom needs replicates, but the model has a coefficient for each of the {len(design.basis)} samples. "
            "Drop a term; for paired samples, write + in place of *."
        )
    if np.count_nonzero(seen) < 10:
        raise InputError("voom needs at least 10 genes with enough reads, to learn the variance's trend.")
    variances = fetch(responses.solve(design).rss)[0][seen] / df
    places, heights = lowess(level[seen], variances**0.25)
    if not heights.min() > 0:
        raise InputError("The mean-variance trend reaches zero; raise min_count to leave out genes with few reads.")
    weights = responses.stack(_weights, design, offsets, tuple(places.tolist()), tuple(heights.tolist()))
    return _VarianceTrend(weights, variances, np.column_stack([places, heights]))


def _weights(
    y: Array, _: None, basis: Basis, offsets: Array, places: tuple[float, ...], heights: tuple[float, ...]
) -> Array:
    """(genes, samples) inverse variances at each fitted log count. The trend's `heights` are variances^(1/4)."""
    fitted = y - solve_block(y, None, basis, separately=False).residuals / basis.roots
    expected = interpolate(fitted + offsets, np.array(places), np.array(heights))
    precisions = 1 / (expected * expected)
    return precisions * precisions
