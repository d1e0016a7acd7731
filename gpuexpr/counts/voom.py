"""Log counts per million with precision weights from their mean-variance trend (Law et al. 2014)."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.ops import fetch, interpolate
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.counts.filtering import expressed_genes, filter_steps, samples_needed
from gpuexpr.counts.size_factors import library_sizes
from gpuexpr.errors import InputError, check_choice, check_switch
from gpuexpr.linear.design import Design, build_design
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.normal import Basis
from gpuexpr.linear.quality import required_weights, span_for_weights, weighted_basis
from gpuexpr.linear.random import build_random, joint_span
from gpuexpr.linear.responses import Responses, take_responses
from gpuexpr.linear.sheet import joined_sheet
from gpuexpr.linear.squares import solve_block
from gpuexpr.linear.zeros import ExactZeros, exact_zeros, overlaid
from gpuexpr.stats.lowess import lowess
from gpuexpr.stats.normalize import BETWEEN_SAMPLES, normalize_samples
from gpuexpr.stats.prepare import table_like
from gpuexpr.table.aliases import Data, Frame, Sheet
from gpuexpr.table.containers import Table, computing
from gpuexpr.table.result import Result
from gpuexpr.table.steps import notes_of

#: A trend is not drawn through fewer genes than this.
_FEWEST_GENES = 10


@dataclass(frozen=True, repr=False, eq=False)
class Voom(Result):
    """`values`, `weights` and `zeros` are samples x genes, for
    ``lm(values, ..., weights=weights, zeros=zeros, moderated=True)`` or the same of `lmm`.

    `zeros` marks the counts of 0. `kept` (genes) marks those with enough reads in `samples_needed` samples.
    `levels` (mean log2 counts) and `variances` describe the genes behind `trend`, which is
    (points, 2): a level, and the root of the residual deviation that is expected there. `sample_weights`
    (samples) are already part of `weights`; they are None unless they were asked for.
    """

    values: Data
    weights: Data
    library_sizes: Array
    levels: Host
    variances: Host
    trend: Host
    notes: tuple[str, ...] = ()
    sample_weights: Array | None = None
    #: `voom` always gives these. They come last, with defaults, for programs that build a `Voom` themselves.
    zeros: Data = None
    kept: Host = field(default_factory=lambda: np.empty(0, bool))
    samples_needed: int = 0

    def _headline(self) -> str:
        return f"of {len(self.kept):,} genes, {int(self.kept.sum()):,} with enough reads"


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
    Genes with next to no reads distort the trend. With `min_count`, only those that edgeR's ``filterByExpr``
    keeps are normalised and weighted; the others get weight 0. The trend is that of the residuals from all
    the terms, random ones included, and leaves out zeros that the model fits exactly, as ``voomLmFit`` does.
    With `sample_weights`, noisy samples count for less, as in limma's ``voomWithQualityWeights``.
    """
    sample_weights = check_switch("sample_weights", sample_weights)
    with computing(counts, device, "counts") as table:
        sheet = joined_sheet(table, samples, [])
        design = build_design(split_formula(formula)[0], sheet, [])
        span = span_for_weights(formula, sheet, design) if sample_weights else None
        model = span_for_trend(formula, sheet, design)
        found = weigh_counts(table, design, normalization, min_count, span, model=model)
        return replace(
            found,
            values=table_like(table, found.values),
            weights=table_like(table, found.weights),
            zeros=table_like(table, found.zeros),
            library_sizes=table.deliver(found.library_sizes),
            sample_weights=table.deliver(found.sample_weights),
        )


def span_for_trend(formula: str, sheet: Frame, design: Design) -> Host:
    """(samples, rank) orthonormal columns of the model, with its random effects if they leave any residual.

    The weights are those of the residual variance, so the variance between donors must be no part of their trend.
    """
    terms = split_formula(formula)[1]
    if not terms:
        return design.basis
    joint = joint_span(design, build_random(terms, sheet, design))
    return joint if joint.shape[1] < len(joint) else design.basis


def weigh_counts(
    table: Table,
    design: Design,
    normalization: str,
    min_count: float,
    span: Host | None = None,
    missing: Array | None = None,
    *,
    model: Host | None = None,
    libraries: Array | None = None,
    left_out: Host | None = None,
) -> Voom:
    """`voom`, with its arrays left on the device.

    Samples are weighted if there is a `span` to judge their residuals by. Counts in the mask `missing` were filled
    in, and say nothing of their samples' quality. `model` is from `span_for_trend`; by default, the design's own.
    Effective `libraries` (samples), in reads, take the place of any `normalization`. The genes in the mask `left_out`
    are not kept, whatever their reads.
    """
    check_choice("normalization", normalization, ("tmm", "total", *BETWEEN_SAMPLES))
    wide = table.space.wide
    xp = wide.xp
    kept = expressed_genes(table, design, min_count) & (True if left_out is None else ~left_out)
    _check_enough(int(kept.sum()))
    raw, tested = wide.floats(table.array()), wide.adopt(kept)
    equalised = libraries is None and normalization in BETWEEN_SAMPLES
    libraries = _libraries(table, raw, kept, normalization, libraries)
    logs = xp.log2((raw + 0.5) / (libraries[:, None] + 1) * 1e6)
    if equalised:
        # The zeros of weak genes would otherwise be most of what is made equal.
        logs = xp.where(tested, normalize_samples(xp.where(tested, logs, xp.nan), normalization), logs)

    model = design.basis if model is None else model
    responses, zeros = take_responses(table.holding(logs), None)[0], raw == 0
    seen = xp.any(raw > 0, axis=0) & tested
    basis = weighted_basis(model, design.roots)
    exact = exact_zeros(responses, zeros.T & seen[:, None], basis)
    counts = _LogCounts(responses, xp.log2(libraries + 1) - math.log2(1e6), to_host(seen), exact)
    trend = _fit_trend(counts, basis)
    gene_weights = wide.floats(tested)[:, None]
    quality = None
    if span is not None:
        judged = gene_weights if missing is None else gene_weights * wide.floats(~missing.T)
        trend, quality = _with_sample_weights(counts, trend, judged, model, span)
    weights = trend.weights * gene_weights
    if quality is not None:
        weights = weights * wide.floats(quality)
    return Voom(
        values=logs,
        weights=weights.T,
        library_sizes=libraries,
        levels=trend.levels,
        variances=trend.variances,
        trend=trend.points,
        zeros=zeros,
        kept=kept,
        samples_needed=samples_needed(design),
        notes=notes_of(filter_steps(kept, left_out, design, min_count)),
        sample_weights=quality,
    )


def _check_enough(n_genes: int) -> None:
    if n_genes < _FEWEST_GENES:
        raise InputError(f"voom needs at least {_FEWEST_GENES} genes with enough reads, to learn the variance's trend.")


def _libraries(table: Table, counts: Array, kept: Host, normalization: str, given: Array | None) -> Array:
    """(samples) the effective sizes of the libraries, from the genes that are `kept`."""
    space = space_of(counts)
    if not kept.all():
        counts = space.xp.take(counts, space.index(np.flatnonzero(kept)), axis=1)
    # Totals are taken even beside given sizes, since that checks the counts.
    found = library_sizes(table, counts, "tmm" if normalization == "tmm" and given is None else "total")
    if given is None:
        return found
    sizes = table.per_row(given, "The library sizes").astype(np.float64)
    if (bad := np.flatnonzero(~(np.isfinite(sizes) & (sizes > 0)))).size:
        raise InputError(f"Library sizes must be finite and positive; see {table.name_rows(bad)}.")
    return space.floats(sizes)


class _LogCounts(NamedTuple):
    #: Log counts per million, and what turns each sample's into log counts.
    responses: Responses
    offsets: Array
    #: (genes) which were kept, and have any read.
    seen: Host
    exact: ExactZeros | None


class _VarianceTrend(NamedTuple):
    #: (genes, samples) on the device.
    weights: Array
    levels: Host
    variances: Host
    points: Host


def _with_sample_weights(
    counts: _LogCounts, trend: _VarianceTrend, judged: Array, model: Host, span: Host
) -> tuple[_VarianceTrend, Host]:
    """The trend and the samples' weights each depend on the other; two rounds settle both (Liu et al. 2015)."""
    responses = counts.responses
    if counts.exact is not None:
        judged = judged * counts.exact.everywhere(responses)
    first = required_weights(replace(responses, weights=trend.weights * judged), span)
    trend = _fit_trend(counts, weighted_basis(model, np.sqrt(first)))
    return trend, required_weights(replace(responses, weights=trend.weights * judged), span)


def _fit_trend(counts: _LogCounts, model: Basis) -> _VarianceTrend:
    responses, offsets, seen, exact = counts
    n, rank = model.q.shape
    if n <= rank:
        raise InputError(
            f"voom needs replicates, but the model has a coefficient for each of the {n} samples. "
            "Drop a term; for paired samples, write + in place of *."
        )
    points = _level_and_scatter(responses, model)
    if exact is not None:
        points = overlaid(points, exact.genes, _level_and_scatter(exact.left_out_of(responses), model))
    means, rss, df = points[seen & (points[:, 2] > 0)].T
    _check_enough(len(df))
    levels, variances = means + to_host(offsets).mean(), rss / df
    places, heights = lowess(levels, variances**0.25, weights=df / df.max())
    if not heights.min() > 0:
        raise InputError("The mean-variance trend reaches zero; raise min_count to leave out genes with few reads.")
    weights = responses.stack(_weights, model, offsets, tuple(places.tolist()), tuple(heights.tolist()), shared=True)
    return _VarianceTrend(weights, levels, variances, np.column_stack([places, heights]))


def _level_and_scatter(responses: Responses, model: Basis) -> Host:
    """(genes, 3) the plain mean of the values that have weight, their residual sum of squares, and its df."""
    solved = responses.solve(model)
    means = responses.genes.stack(_mean_of_used, beside=(responses.weights,))
    return np.column_stack(fetch(means, solved.rss, solved.n - solved.rank))


def _mean_of_used(y: Array, used: Array | None) -> Array:
    xp = space_of(y).xp
    return xp.mean(y, axis=1) if used is None else xp.sum(y * used, axis=1) / xp.sum(used, axis=1)


def _weights(
    y: Array, _: None, basis: Basis, offsets: Array, places: tuple[float, ...], heights: tuple[float, ...]
) -> Array:
    """(genes, samples) inverse variances at each fitted log count. The trend's `heights` are variances^(1/4)."""
    fitted = y - solve_block(y, None, basis, separately=False).residuals / basis.roots
    expected = interpolate(fitted + offsets, np.array(places), np.array(heights))
    precisions = 1 / (expected * expected)
    return precisions * precisions
