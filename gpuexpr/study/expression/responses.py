"""The values that a model of expression is fitted to: their scale, their weights, and the genes that are too weak."""

from typing import NamedTuple

from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.counts.filtering import filter_steps, smallest_group
from gpuexpr.counts.voom import Voom, span_for_trend, weigh_counts
from gpuexpr.errors import InputError
from gpuexpr.linear.design import Design
from gpuexpr.linear.quality import required_weights, span_for_weights
from gpuexpr.linear.responses import take_responses
from gpuexpr.stats.normalize import BETWEEN_SAMPLES
from gpuexpr.study.design.model import StudyDesign
from gpuexpr.study.expression.options import ExpressionOptions
from gpuexpr.study.record import Record
from gpuexpr.study.scale.kinds import CT
from gpuexpr.study.scale.normalization import (
    TMM,
    check_normalization,
    library_normalization,
    on_log_scale,
    with_expected_counts,
    without_genes,
)
from gpuexpr.study.scale.outside_factors import OutsideFactors, libraries_under, multiplied
from gpuexpr.table.containers import Labelled, computing
from gpuexpr.table.steps import Step

#: A panel smaller than this may have too few genes to draw voom's trend through.
_SMALL_PANEL = 20


class GeneValues(NamedTuple):
    """Samples x genes logs, their weights if any, and for counts what voom found."""

    logs: Labelled
    transform: str
    weights: Array | None = None
    voom: Voom | None = None
    #: (samples) on the host, if they were asked for. They are part of `weights`.
    sample_weights: Host | None = None

    def means(self) -> Host:
        """Each gene's plain mean, over the values that are present."""
        with computing(self.logs) as table:
            return to_host(table.rows.transposed().stack(_mean_of_present)).astype(float)


class VoomWeighted(Step):
    """`how` is the normalisation."""

    how: str
    OPTION = "--normalize"

    def note(self) -> str:
        way = {"tmm": "by TMM", "total": "by their totals", "outside": "by those factors"}.get(
            self.how, f"to the same {self.how}s"
        )
        return f"The counts were normalised {way}, and fitted as log2 counts per million with voom weights."

    def method(self) -> str:
        ways = {"tmm": f"normalised by {TMM}", "total": "scaled by library size", "outside": "scaled so"}
        way = ways.get(self.how, f"normalised to equal {self.how}s across samples")
        return (
            f"Counts were {way} and analysed as log2 counts per million with voom precision weights (Law et al. 2014)."
        )


class AbsentGenesLeftOut(Step):
    count: int
    NOTE = "{count:#gene} that are 0 in nearly all samples were not tested."
    METHOD = "We left out {count:#gene} with a value of 0 in nearly all samples."


def _mean_of_present(genes: Array) -> Array:
    space = space_of(genes)
    present = ~space.xp.isnan(genes)
    return space.xp.sum(space.xp.where(present, genes, 0.0), axis=1) / space.xp.sum(space.floats(present), axis=1)


def prepare_responses(
    y: Labelled,
    transform: str,
    design: StudyDesign,
    outside: OutsideFactors | None,
    testing: ExpressionOptions,
    record: Record,
) -> GeneValues:
    """Genes that cannot be tested keep their place, as missing values or with weights of 0."""
    check_normalization(testing.normalize, transform)
    device = testing.device
    span = span_for_weights(design.formula, design.sheet, design.fixed) if testing.sample_weights else None
    if transform == "counts":
        try:
            return _from_counts(y, design, outside, span, testing, record)
        except InputError:
            if y.shape[1] >= _SMALL_PANEL:
                raise
            record.add("So few genes give no trend of variance, so the counts have no weights.")
    if outside is None:
        logs = on_log_scale(y, transform, testing.normalize, record, device)
    else:
        if transform == CT:
            y = on_log_scale(y, CT, "none", record, device)
        with computing(y, device) as table:
            scaled = multiplied(table, outside.factors[:, None], are_logs=transform in ("none", CT))
            y = Labelled(table.deliver(scaled.array()), y.index, y.columns)
        logs = on_log_scale(y, {"counts": "normalized", CT: "none"}.get(transform, transform), "none", record, device)
        logs = without_genes(logs, outside.spike_ins, device)
    if transform == "normalized":
        logs = _without_absent_genes(logs, y, design.fixed, record, device)
    if span is None:
        return GeneValues(logs, transform)
    with computing(logs, device, "The table") as table:
        quality = required_weights(take_responses(table, None)[0], span)
    return GeneValues(logs, transform, quality, sample_weights=quality)


def _without_absent_genes(logs: Labelled, y: Labelled, design: Design, record: Record, device: str | None) -> Labelled:
    with computing(y, device) as table:
        absent = to_host(table.space.xp.count_nonzero(table.array() > 0, axis=0)) < round(smallest_group(design))
    if not absent.any():
        return logs
    record.add(AbsentGenesLeftOut(int(absent.sum())))
    return without_genes(logs, absent, device)


def _from_counts(
    y: Labelled,
    design: StudyDesign,
    outside: OutsideFactors | None,
    span: Host | None,
    testing: ExpressionOptions,
    record: Record,
) -> GeneValues:
    normalize, left_out = testing.normalize, None if outside is None else outside.spike_ins
    method = normalize if normalize in BETWEEN_SAMPLES else library_normalization(normalize)
    with computing(y, testing.device, "The table") as table:
        xp = table.space.xp
        filled = with_expected_counts(table)
        missing = None if filled is table else xp.isnan(table.array())
        found = weigh_counts(
            filled,
            design.fixed,
            method,
            testing.min_reads,
            span,
            missing,
            model=span_for_trend(design.formula, design.sheet, design.fixed),
            libraries=None if outside is None else libraries_under(outside, filled),
            left_out=left_out,
        )
        logs = found.values if missing is None else xp.where(missing, xp.nan, found.values)
        # These stay on the host, while the rest goes back to where the table came from.
        quality, kept = found.sample_weights, found.kept
        logs, weights, found = table.deliver((logs, found.weights, found))
    record.add(*filter_steps(kept, left_out, design.fixed, testing.min_reads))
    record.add(VoomWeighted(method if outside is None else "outside"))
    return GeneValues(Labelled(logs, y.index, y.columns), "counts", weights, found, quality)
