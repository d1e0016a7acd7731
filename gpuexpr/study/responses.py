"""The values that a model of expression is fitted to: their scale, their weights, and the genes that are too weak."""

from typing import NamedTuple

from gpuexpr.backend.space import Array, Host, space_of, to_host
from gpuexpr.counts.voom import Voom, smallest_group, weigh_counts
from gpuexpr.errors import InputError, counted
from gpuexpr.linear.design import Design
from gpuexpr.linear.quality import required_weights
from gpuexpr.linear.responses import take_responses
from gpuexpr.stats.normalize import BETWEEN_SAMPLES
from gpuexpr.study import transforms
from gpuexpr.table.containers import Labelled, computing

#: Genes below this many reads, at the median depth, in nearly all samples are left untested.
_FEWEST_READS = 10
#: A panel smaller than this may have too few genes to draw voom's trend through.
_SMALL_PANEL = 20


class Responses(NamedTuple):
    """Samples x genes logs, their weights if any, and for counts what voom found."""

    logs: Labelled
    weights: Array | None = None
    voom: Voom | None = None
    #: (samples) on the host, if they were asked for. They are part of `weights`.
    sample_weights: Host | None = None

    def means(self) -> Host:
        """Each gene's plain mean, over the values that are present."""
        with computing(self.logs) as table:
            return to_host(table.rows.transposed().stack(_mean_of_present)).astype(float)


def _mean_of_present(genes: Array) -> Array:
    space = space_of(genes)
    present = ~space.xp.isnan(genes)
    return space.xp.sum(space.xp.where(present, genes, 0.0), axis=1) / space.xp.sum(space.floats(present), axis=1)


def prepare_responses(
    y: Labelled, design: Design, transform: str, normalize: str, span: Host | None, notes: list[str], device: str | None
) -> Responses:
    """Genes that cannot be tested keep their place, as missing values or with weights of 0.

    The samples are weighted if there is a `span`: the model's columns, by which their residuals are judged.
    """
    transforms.check_normalization(normalize, transform)
    if transform == "counts":
        try:
            return _from_counts(y, design, normalize, span, notes, device)
        except InputError:
            if y.shape[1] >= _SMALL_PANEL:
                raise
            notes.append("So few genes give no trend of variance, so the counts have no weights.")
    logs = transforms.on_log_scale(y, transform, normalize, notes, device)
    if transform == "normalized":
        logs = _without_absent_genes(logs, y, design, notes, device)
    if span is None:
        return Responses(logs)
    with computing(logs, device, "The table") as table:
        quality = required_weights(take_responses(table, None)[0], span)
    return Responses(logs, quality, sample_weights=quality)


def _without_absent_genes(
    logs: Labelled, y: Labelled, design: Design, notes: list[str], device: str | None
) -> Labelled:
    with computing(y, device) as table:
        absent = to_host(table.space.xp.count_nonzero(table.array() > 0, axis=0)) < smallest_group(design)
    if not absent.any():
        return logs
    notes.append(f"{counted(int(absent.sum()), 'gene')} that are 0 in nearly all samples were not tested.")
    return transforms.without_genes(logs, absent, device)


def _from_counts(
    y: Labelled, design: Design, normalize: str, span: Host | None, notes: list[str], device: str | None
) -> Responses:
    method = normalize if normalize in BETWEEN_SAMPLES else transforms.library_normalization(normalize)
    with computing(y, device, "The table") as table:
        xp = table.space.xp
        filled = transforms.with_expected_counts(table)
        missing = None if filled is table else xp.isnan(table.array())
        found = weigh_counts(filled, design, method, _FEWEST_READS, span, missing)
        logs = found.values if missing is None else xp.where(missing, xp.nan, found.values)
        # These stay on the host, while the rest goes back to where the table came from.
        quality = found.sample_weights
        logs, weights, found = table.deliver((logs, found.weights, found))
    how = {"tmm": "by TMM", "total": "by their totals"}.get(method, f"to the same {method}s")
    notes += [f"They were normalised {how}, and fitted as log2 counts per million with voom weights.", *found.notes]
    return Responses(Labelled(logs, y.index, y.columns), weights, found, quality)
