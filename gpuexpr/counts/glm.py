"""`glm`: one negative binomial model, fitted to every gene."""

from collections.abc import Mapping

import numpy as np

from gpuexpr.backend.ops import fetch
from gpuexpr.backend.rows import Rows
from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.counts.glm_fit import GLMFit
from gpuexpr.counts.information import absorb, groupings
from gpuexpr.counts.outliers import replicates_of
from gpuexpr.counts.passes import GeneCounts
from gpuexpr.counts.quasi_likelihood import estimate_by_deviance
from gpuexpr.counts.size_factors import median_ratios, of_genes, tmm_sizes
from gpuexpr.counts.wald import estimate_for_wald
from gpuexpr.errors import InputError, check_choice, warn
from gpuexpr.linear.design import Design, build_design
from gpuexpr.linear.formula import split_formula
from gpuexpr.linear.inference import NO_DATA, NOT_CONVERGED, OK
from gpuexpr.linear.sheet import joined_sheet
from gpuexpr.stats.moments import centre_rows
from gpuexpr.table.aliases import Data, Sheet
from gpuexpr.table.containers import Table, computing, take_in
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import align, align_columns

TESTS = ("ql", "lrt", "wald")
#: The median of fewer ratios than this is off by a tenth or more, at the usual spread of a gene.
_FEWEST_RATIOS = 10
#: No natural log of a depth is this large. An offset beyond it is a depth that was not logged.
_LARGEST_OFFSET = 100
#: Size factors are scaled to a mean near 1, to within this in logs. Their logs have both signs, and those of depths are
#: far above 1.
_NEAR_ONE = 0.4
#: Of a typical gene's variance over its mean. For counts it is 0.45 or more, even from two samples.
_LEAST_VARIATION = 0.25
#: Beyond this, float64 cannot tell one count from the next.
_LARGEST_COUNT = 2.0**53


def glm(
    counts: Data,
    formula: str,
    samples: Sheet,
    *,
    test: str = "ql",
    offsets: Data = None,
    coding: str = "treatment",
    reference: Mapping[str, object] | None = None,
    device: str | None = None,
) -> GLMFit:
    """A negative binomial model for each column of samples x genes `counts`, in float64. Estimates are in log2.

    `test` is ``"ql"`` (edgeR's quasi-likelihood F), ``"lrt"`` (its likelihood ratio) or ``"wald"`` (DESeq2's).
    `offsets` are natural logs, one per sample or one per count. By default they are those of TMM library sizes, or
    for ``"wald"`` of median-of-ratios size factors. Counts may be fractional, but not missing. No gene is filtered
    out; one without reads has the status ``"no data"``. `samples`, `coding` and `reference` are as in `lm`.
    """
    check_choice("test", test, TESTS)
    fixed, random = split_formula(formula)
    if random:
        raise InputError("glm fits no random term. Write the grouping as a fixed one, or use voom and lmm.")
    with computing(counts, device, "counts") as table:
        notes: list[str] = []
        design = build_design(fixed, joined_sheet(table, samples, notes), notes, coding=coding, reference=reference)
        fit = fit_counts(table, design, notes, test=test, offsets=offsets, formula=formula)
        _warn_of_logs(table)
        return fit


def _moments(block: Array) -> tuple[Array, Array, Array]:
    space = space_of(block).wide
    xp, counts = space.xp, space.floats(block)
    _, squares, _ = centre_rows(counts)
    return xp.mean(counts, axis=1), squares / (counts.shape[1] - 1), xp.any(counts != xp.round(counts), axis=1)


def _warn_of_logs(table: Table) -> None:
    """Counts vary at least as much as their mean, even estimated ones with fractions. Their logs vary far less."""
    means, variances, has_fractions = fetch(*table.rows.transposed().stack(_moments, cost=3 * table.shape[0]))
    strong = (means > 0) & (means >= np.median(means))
    if has_fractions[strong].mean() > 0.5 and np.median(variances[strong] / means[strong]) < _LEAST_VARIATION:
        warn(
            "counts look like logs or scaled values: they have fractions, and vary less than reads can. "
            "Give the counts themselves, or test these values with lm."
        )


def fit_counts(
    table: Table,
    design: Design,
    notes: list[str],
    *,
    test: str = "ql",
    offsets: Data = None,
    left_out: Host | None = None,
    formula: str | None = None,
) -> GLMFit:
    """`glm`, within `computing`. The genes in the mask `left_out` keep their rows, as ``"no data"``, and no more."""
    check_choice("test", test, TESTS)
    (n, n_genes), rank = table.shape, design.basis.shape[1]
    if n <= rank:
        raise InputError(
            f"Dispersions need replicates, but the model has a coefficient for each of the {n} samples. "
            "Give replicates, or drop a term, such as the interaction of a paired design."
        )
    left_out = np.zeros(n_genes, bool) if left_out is None else left_out
    genes = table.rows.transposed()
    totals, mean_logs = _checked_totals(table, genes, left_out)
    fitted = np.flatnonzero(~left_out & (totals > 0))
    if len(fitted) < 2:
        raise InputError("Fewer than two genes have enough reads for a negative binomial model, which wants hundreds.")
    if offsets is None:
        offsets = np.log(_depths(table, fitted, mean_logs[fitted], test, notes))
    else:
        offsets = _checked_offsets(table, offsets)
    counts, ways = GeneCounts(genes, offsets).pick(fitted), groupings(design)
    absorbed = absorb(design.basis, ways)
    if test == "wald":
        models = estimate_for_wald(counts, absorbed, replicates_of(ways[-1], rank), notes)
    else:
        models = estimate_by_deviance(counts, absorbed, totals[fitted], quasi=test == "ql")

    def for_all(values: Host, other: float = np.nan) -> Host:
        spread = np.full(n_genes, other)
        spread[fitted] = values
        return spread

    return GLMFit(
        formula=design.formula if formula is None else formula,
        genes=table.column_names,
        notes=tuple(notes),
        test=test,
        offsets=offsets if offsets.ndim == 1 else None,
        dispersions=for_all(models.dispersions),
        dispersion_trend=for_all(models.trend),
        quasi_dispersions=None if models.scales is None else for_all(models.scales),
        means=for_all(models.means),
        df_residual=for_all(models.df_residual),
        prior_df=models.prior_df,
        _design=design,
        _status=for_all(np.where(models.converged, OK, NOT_CONVERGED), NO_DATA),
        _counts=counts,
        _fitted=fitted,
        _models=models,
        _absorbed=absorbed,
        _groupings=ways,
        _left_out=left_out,
    )


def _summaries(block: Array) -> tuple[Array, Array, Array]:
    space = space_of(block).wide
    xp, counts = space.xp, space.floats(block)
    return xp.sum(counts, axis=1), xp.min(counts, axis=1), xp.mean(xp.log(counts), axis=1)


def _checked_totals(table: Table, genes: Rows, left_out: Host) -> list[Host]:
    """(genes) the sum of the counts, and the mean of their logs."""
    totals, least, mean_logs = fetch(*genes.stack(_summaries, cost=2 * genes.shape[1]))
    for wrong, fault in (
        (np.isnan(totals), "Counts cannot be missing; see {}. Drop such genes or samples, or write 0 for no reads."),
        (least < 0, "Counts cannot be negative; see {}. For values that are already logs, use lm."),
        (totals > _LARGEST_COUNT, "The values of {} are infinite, or too large to be counts."),
    ):
        if (found := np.flatnonzero(wrong & ~left_out)).size:
            raise InputError(fault.format(table.name_columns(found)))
    return [totals, mean_logs]


def _depths(table: Table, fitted: Host, mean_logs: Host, test: str, notes: list[str]) -> Host:
    """(samples) library sizes, or for Wald's test size factors, from the `fitted` genes alone."""
    if test != "wald":
        return tmm_sizes(table, of_genes(table.rows, fitted))
    everywhere = np.isfinite(mean_logs)
    if np.count_nonzero(everywhere) >= min(_FEWEST_RATIOS, len(fitted)):
        return median_ratios(of_genes(table.rows, fitted[everywhere]), mean_logs[everywhere])
    notes.append(
        f"The size factors are by TMM, since a median of ratios needs {_FEWEST_RATIOS} genes with reads in every "
        f"sample and the table has {np.count_nonzero(everywhere)}."
    )
    sizes = tmm_sizes(table, of_genes(table.rows, fitted))
    return sizes / np.exp(np.log(sizes).mean())


def _checked_offsets(table: Table, offsets: Data) -> Array:
    """(samples) on the host, or (genes, samples) on the device."""
    offsets = with_named_rows(offsets)
    if (offsets.ndim if hasattr(offsets, "ndim") else np.ndim(offsets)) < 2:
        values = as_numbers(table.per_row(offsets, "offsets"), "offsets").astype(np.float64)
    else:
        offsets = align_columns(align(offsets, table.row_names, "offsets"), table.column_names, "offsets")
        values = table.space.wide.floats(take_in(offsets, None, "offsets").array()).T
        if tuple(values.shape)[::-1] != table.shape:
            raise InputError(f"offsets has shape {tuple(values.shape)[::-1]}; give one per sample, or one per count.")
    xp = space_of(values).xp
    if not to_host((xp.max(values) < _LARGEST_OFFSET) & (xp.min(values) > -_LARGEST_OFFSET)):
        raise InputError("offsets must be the natural logs of depths or size factors: finite, and within 100 of 0.")
    least, most, mean_log = to_host(xp.stack([xp.min(values), xp.max(values), xp.mean(xp.log(xp.abs(values)))]))
    if 0 < least < most and abs(mean_log) < _NEAR_ONE:
        warn("offsets look like size factors that were not logged: all are positive, and near 1. Give np.log of them.")
    return values
