"""Cycle thresholds of qPCR: telling them from logs, which run the other way, and taking them to log2 expression."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpuexpr.backend.space import Array, Host, namespace, to_host
from gpuexpr.errors import name_some
from gpuexpr.study.record import Record
from gpuexpr.study.scale.evidence import sample_offsets
from gpuexpr.study.scale.from_values import PLENTY_OF_GENES
from gpuexpr.study.scale.kinds import CT, LOGS, Scale
from gpuexpr.study.subsample import FEWEST_GENES, column_medians, spread_values
from gpuexpr.table.containers import Table
from gpuexpr.table.labels import Names, has_names
from gpuexpr.table.steps import Step, by_how

_IN_SAMPLE = re.compile(r"(?i)(^|[ _.(])c[tq]($|[ _.]\D|\))")
_DIFFERENCE = re.compile(
    r"(?i)(^|[ _.])(?<!neg.)(?<!minus.)(d|delta[ _.]?|\N{GREEK CAPITAL LETTER DELTA}){1,2}c[tq](?![a-z])"
)
_IN_FILE = re.compile(r"(?i)(?<![a-z])(c[tq]s?|(rt)?q(rt)?[_-]?pcr)(?![a-z])")
_ABUNDANT = r"gapdh?|g3pdh|actb|(b|beta)[-_ ]?actin|b2m|rplp0|36b4|rpl13a|ppia|(r?rna?)?18s([-_ ]?rrna)?"
_REFERENCE_GENE = re.compile(
    rf"(?i)((?P<abundant>{_ABUNDANT})|hprt1?|tbp|gusb|ywhaz|ubc|hmbs|sdha|u6([-_ ]?snrna)?|rnu(6b?|44|48))"
    r"([-_]\w{5,}|[-_ .]c[tq])?"
)
#: The abundant reference genes cross at least this many cycles before a panel's typical gene.
_SOONER = 3
#: The standard deviation of two references' difference that Hellemans et al. (2007) allow in mixed tissues.
_DISAGREE = 1.0
#: Where the median of raw thresholds lies, the least that they reach, and the most cycles that are run.
_USUAL, _FEWEST_CYCLES, _MOST_CYCLES = (15, 38), 3, 50
#: Assays that fail in some wells cross later than this in the others, on average.
_SCARCE = 28
#: The assays of a plate, and of the largest cards. Wider tables are told only by their names.
_PLATE, _CARD = 96, 1000
#: In standard errors: a trend that leans one way, and one that settles it.
_LEANS, _SETTLES = 1.5, 3.0
_UNSETTLED = (
    "The values could be cycle thresholds of qPCR, where lower is more, or logs, where it is less. They were taken "
    "for {}; the other reading reverses every finding. Say which with --transform ct or --transform none."
)


class CyclesReversed(Step):
    n_undetermined: int
    METHOD = "Cycle thresholds were negated to give log2 expression, undetermined wells being treated as missing."

    def note(self) -> str:
        wells = f" Wells with no threshold ({self.n_undetermined:,}) count as missing." if self.n_undetermined else ""
        return f"Their sign was reversed, so an estimate is a log2 fold change: minus the delta delta Ct.{wells}"


class CyclesNormalized(Step):
    how: str
    genes: tuple[str, ...] = ()
    OPTION = "--reference-genes"
    NOTE = by_how(
        named="The samples were normalised to the mean of the usual reference genes among them, {genes:some}, "
        "which were left out; see {OPTION}.",
        given="The samples were normalised to the mean of {genes:some}, which were not tested.",
        all="The samples were normalised to their typical gene, as if most did not change; see {OPTION}.",
    )
    METHOD = by_how(
        **dict.fromkeys(("named", "given"), "Samples were normalised to the mean of {listed}."),
        all="Samples were normalised by the median of their differences from each gene's median.",
    )

    @property
    def listed(self) -> str:
        return ", ".join(self.genes)


def as_cycles(values: Host, samples: Names, genes: Names, files: Sequence[Path]) -> Scale | None:
    """The scale of (samples, genes) values if they are, or could be, cycle thresholds."""
    axes = [[str(name) for name in names[:20]] for names in (samples, genes) if has_names(names)]
    if any(all(map(_DIFFERENCE.search, names)) for names in axes):
        reason = "the headings say that they are differences of cycle thresholds"
        caveat = (
            "The headings say delta Ct, which falls as expression rises, but the values were used as they are. "
            "If lower is more, say --transform ct --normalize none; if not, --transform none."
        )
        return Scale(LOGS, reason, caveat)
    last = _last_cycle(values)
    cycles = determined(values, last)
    seen = cycles[~np.isnan(cycles)]
    if 3 * seen.size < values.size or not _USUAL[0] < np.median(seen) < _USUAL[1]:
        return None
    if any(all(map(_IN_SAMPLE.search, names)) for names in axes):
        return Scale(CT, "the headings say so")
    # A well without a threshold is marked by one code, such as 0 or 999.
    codes = np.unique(values[np.isnan(cycles) & ~np.isnan(values)])
    if values.shape[1] > _CARD or len(codes) > 2 or np.all(seen % 1 == 0) or np.quantile(seen, 0.01) < _FEWEST_CYCLES:
        return None
    if last < _MOST_CYCLES and np.count_nonzero(values == last) > 2:
        return Scale(CT, f"they lie in that range and heap at {last:g}, the last cycle")
    levels = column_medians(cycles)
    if _abundant_genes_are_lowest(levels, genes):
        return Scale(CT, "they lie in that range and abundant genes, such as GAPDH, have the lowest")
    cycles, levels = cycles[:, ~np.isnan(levels)], levels[~np.isnan(levels)]
    spreads = np.nanstd(cycles, axis=0)
    # Thresholds scatter by a cycle or two about levels that differ more. Other measurements seldom do both.
    if np.median(spreads) > 3 or (len(levels) > 4 and np.ptp(levels) < 3):
        return None
    # Scarce molecules are noisier and go undetected: at the top for thresholds, and at the bottom for logs.
    missing = np.isnan(cycles).mean(axis=0)
    gaps = _trend(levels, missing)
    if missing @ levels < _SCARCE * missing.sum():
        gaps = min(gaps, 0.0)
    trend = gaps + _trend(levels, spreads) / 2
    if any(_IN_FILE.search(path.stem) for path in files[:1]) and trend > -_LEANS:
        return Scale(CT, f"they lie in that range and the file is named {files[0].name}")
    if gaps > _LEANS:
        caveat = "" if max(gaps, trend) > _SETTLES else _UNSETTLED.format("thresholds")
        return Scale(CT, "they lie in that range and it is the highest that go missing", caveat)
    if trend > _LEANS or (values.shape[1] <= _PLATE and trend > -_LEANS / 2):
        return Scale(LOGS, "their range is narrow", _UNSETTLED.format("logs"))
    return None


def _abundant_genes_are_lowest(levels: Host, genes: Names) -> bool:
    if not has_names(genes) or len(genes) != len(levels):
        return False
    matches = (_REFERENCE_GENE.fullmatch(str(name)) for name in genes)
    is_abundant = np.array([bool(match and match["abundant"]) for match in matches])
    abundant, others = (levels[which & ~np.isnan(levels)] for which in (is_abundant, ~is_abundant))
    return bool(abundant.size and others.size and abundant.max() + _SOONER < np.median(others))


def _trend(levels: Host, trait: Host) -> float:
    """The correlation of a trait with the ranks of the genes' levels, in standard errors."""
    if len(levels) < 3 or not np.ptp(trait):
        return 0.0
    return float(np.corrcoef(levels.argsort().argsort(), trait)[0, 1] * np.sqrt(len(levels) - 1))


def _last_cycle(values: Host) -> float:
    """Software writes the run's last cycle, a round number, for a well that never crossed the threshold."""
    top = float(np.max(values, initial=0.0, where=values <= _MOST_CYCLES))
    is_heap = top >= 35 and top % 1 == 0 and (top % 5 == 0 or np.count_nonzero(values == top) > 2)
    return top if is_heap else _MOST_CYCLES


def determined(values: Array, last: float) -> Array:
    """With the marks of undetermined wells made missing. Differences of thresholds have none."""
    xp = namespace(values)
    return xp.where((values > 0) & (values < last), values, xp.nan)


def thresholds_of(table: Table) -> Array:
    seen = spread_values(table)
    are_raw = np.count_nonzero(seen > _USUAL[0]) > np.count_nonzero((seen <= _USUAL[0]) & (seen > 0))
    return determined(table.array(), _last_cycle(seen)) if are_raw else table.array()


def log_expression(table: Table, genes: Names, normalize: str, record: Record) -> Array:
    """Minus the thresholds. If `normalize` is ``"auto"``, each sample's are taken from its references'."""
    xp = table.space.xp
    logs = -thresholds_of(table)
    seen = to_host(logs).astype(np.float64)
    record.add(CyclesReversed(int(np.isnan(seen).sum())))
    if normalize != "auto":
        return logs
    is_reference = ~np.isnan(seen).any(axis=0) & has_names(genes) & (seen.shape[1] < PLENTY_OF_GENES)
    if is_reference.any():
        is_reference &= [_REFERENCE_GENE.fullmatch(str(name)) is not None for name in genes]
    if is_reference.any() and not is_reference.all():
        record.add(CyclesNormalized("named", tuple(map(str, genes[is_reference]))))
        check_references(seen, is_reference, genes, record)
        offsets = seen[:, is_reference].mean(axis=1)
        logs = xp.where(table.space.adopt(is_reference), xp.nan, logs)
    elif seen.shape[1] >= FEWEST_GENES:
        record.add(CyclesNormalized("all"))
        offsets = np.nan_to_num(sample_offsets(seen)[0])
    else:
        fault = (
            "The thresholds were not normalised, so more RNA in a sample passes for more of every gene. Name the "
            "genes to normalise to with test's --reference-genes, or say --normalize none if that has been done."
        )
        record.check("references", [fault], "")
        return logs
    return logs - table.space.floats(offsets)[:, None]


def check_references(logs: Host, is_reference: Host, genes: Names, record: Record) -> None:
    """The references of (samples, genes) `logs` agree with one another, and vary no more than the other genes."""
    references, names = logs[:, is_reference], name_some(np.asarray(genes)[is_reference])
    others = logs[:, ~is_reference & (np.count_nonzero(~np.isnan(logs), axis=0) > 2)]
    apart = (references[:, :, None] - references[:, None, :]).std(axis=0, ddof=1).max()
    fault = ""
    if apart > _DISAGREE:
        fault = f"The reference genes {names} disagree from sample to sample, by {apart:.1f} cycles."
    elif others.shape[1] > 2:
        own, typical = references.mean(axis=1).std(), np.median(np.nanstd(others, axis=0))
        if own > typical + _DISAGREE / 2 and own > _DISAGREE:
            fault = f"The reference ({names}) varies by {own:.1f} cycles, and the typical gene by only {typical:.1f}."
    remedy = "A reference that changes shifts every result. Name steady ones with --reference-genes."
    record.check("references", [fault, remedy] if fault else [], "The reference genes look steady.")
