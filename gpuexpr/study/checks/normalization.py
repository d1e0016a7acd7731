"""Checks that the samples are on one scale: neither apart as wholes, nor along the level of signal."""

import re
import shlex

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import counted, name_some
from gpuexpr.study.design.layout import SampleLayout
from gpuexpr.study.design.vocabulary import names_a_block, pull_down_control
from gpuexpr.study.record import LEVELS, NOISE, Record
from gpuexpr.study.scale.evidence import sample_offsets
from gpuexpr.study.subsample import FEWEST_GENES, HostSubsample
from gpuexpr.table.containers import Labelled
from gpuexpr.table.spellings import as_text
from gpuexpr.table.steps import Step

#: How far a sample, and a group, may lie from the others: in log2, or in standard errors if that is more.
_SAMPLE_SHIFT, _SAMPLE_ERRORS = 0.5, 5
_GROUP_SHIFT, _GROUP_ERRORS = 0.2, 3
#: The names of the two standard mixes. ERCC1 to ERCC8 are genes.
_SPIKE_IN = re.compile(r"(g?(?:Spike[Ii]n)?[_-]?ERCC[-_.]|SIRV)\d{1,5}", re.IGNORECASE)


def how_to_normalize(transform: str) -> str:
    return "Try --normalize quantile." if transform == "counts" else "Try --normalize median, or quantile."


class PullDownExpected(Step):
    factor: str
    control: str
    shift: float
    NOTE = (
        "{factor!r} is named like a pull-down, so enrichment over {control!r} is expected, and was not taken for a "
        "fault of scale. The typical gene's is {shift:+.2f} on the log scale."
    )


def less_pull_down(
    subsample: HostSubsample, layout: SampleLayout, transform: str, record: Record
) -> tuple[HostSubsample, str | None]:
    """The values less what baits bring down over their control, and the factor that tells them apart, if any."""
    # Among reads, which were scaled alike, IgG is more often a treatment's control.
    if transform not in ("log2", "none") or subsample.values.shape[1] < FEWEST_GENES:
        return subsample, None
    for factor, (labels, levels) in layout.groups.items():
        if (control := pull_down_control(factor, levels)) is None:
            continue
        offsets, labels = np.nan_to_num(sample_offsets(subsample.values)[0]), labels[subsample.rows]
        typical = {level: np.median(offsets[labels == level]) for level in set(labels)}
        shift = float(np.median(offsets[labels != control]) - typical.get(control, np.inf))
        if shift > -_GROUP_SHIFT:
            record.add(PullDownExpected(factor, as_text(control), shift))
            return subsample._replace(values=subsample.values - [[typical[label]] for label in labels]), factor
    return subsample, None


def less_blocks(subsample: HostSubsample, layout: SampleLayout) -> HostSubsample:
    """The values less the overall level of each batch or donor, which the model corrects for."""
    blocks = [effect for effect in layout.effects if all(map(names_a_block, effect.variables))]
    if not 0 < len(blocks) < len(layout.effects) or subsample.values.shape[1] < FEWEST_GENES:
        return subsample
    matrix, columns = layout.matrix[subsample.rows], np.concatenate([effect.columns for effect in blocks])
    offsets = np.nan_to_num(sample_offsets(subsample.values)[0])
    weights = np.linalg.lstsq(np.column_stack([matrix, np.ones(len(matrix))]), offsets, rcond=1e-9)[0]
    return subsample._replace(values=subsample.values - (matrix[:, columns] @ weights[columns])[:, None])


def check_depth(subsample: HostSubsample, layout: SampleLayout | None, transform: str, record: Record) -> None:
    """After the transform, the samples of no term are higher as a whole."""
    if layout is None or subsample.values.shape[1] < FEWEST_GENES:
        return
    offsets, error = sample_offsets(subsample.values)
    offsets = np.nan_to_num(offsets - np.nanmedian(offsets))
    shifts = _shifts_with_terms(offsets, layout, subsample.rows, max(_GROUP_SHIFT, _GROUP_ERRORS * error))
    faults = [
        f"The samples' overall level goes with {name}: it differs by {shift:.2f} on the log scale across it, so "
        "every gene will seem to respond."
        for name, shift in shifts.items()
    ]
    cause = f"Unless you expect a global change, depth or brightness was not corrected. {how_to_normalize(transform)}"
    passed = "The samples' overall level goes with no term of the model."
    record.check("depth", faults and [*faults, cause], passed, blames=[LEVELS, *subsample.names[_apart(subsample)[0]]])


def check_medians(subsample: HostSubsample, transform: str, record: Record) -> None:
    """After the transform, no sample is higher or lower as a whole."""
    if subsample.values.shape[1] < FEWEST_GENES:
        return
    apart, largest = _apart(subsample)
    fault = (
        f"After the transform the samples' medians are unequal: {name_some(subsample.names[apart])} lie up to "
        f"{largest:.2f} from the others on the log scale. Depth or brightness was not corrected, or "
        f"these samples are poor. {how_to_normalize(transform)}"
    )
    passed = f"The samples' medians lie within {largest:.2f} of their middle."
    record.check(
        "medians", [fault] if apart.size else [], passed, causes=subsample.names[apart], blames=[LEVELS, NOISE]
    )


def _apart(subsample: HostSubsample) -> tuple[Host, float]:
    """The samples that are shifted beyond their own median's error, the furthest first, and the largest shift."""
    offsets, error = sample_offsets(subsample.values)
    present = np.count_nonzero(~np.isnan(subsample.values), axis=1)
    gaps = np.nan_to_num(np.abs(offsets - np.nanmedian(offsets)))
    errors = error * np.sqrt(present.mean() / np.maximum(present, 1))
    apart = np.flatnonzero((gaps > np.maximum(_SAMPLE_SHIFT, _SAMPLE_ERRORS * errors)) & (2 * present >= FEWEST_GENES))
    return apart[np.argsort(-gaps[apart])], float(gaps[apart].max() if apart.size else gaps.max())


def _shifts_with_terms(offsets: Host, layout: SampleLayout, rows: Host, least: float) -> dict[str, float]:
    """For each term that explains the offsets beyond chance, the range of what it explains if above `least`."""
    matrix = np.column_stack([np.ones(len(rows)), layout.matrix[rows]])

    def fit(columns: Host) -> tuple[Host, int]:
        weights, _, rank, _ = np.linalg.lstsq(matrix[:, columns], offsets, rcond=1e-9)
        return matrix[:, columns] @ weights, int(rank)

    everything = np.arange(matrix.shape[1])
    full, rank = fit(everything)
    df = len(rows) - rank
    if df <= 0:
        return {}
    noise = max(np.sum((offsets - full) ** 2) / df, 1e-12)
    shifts = {}
    for term in layout.effects:
        reduced, lower_rank = fit(np.delete(everything, term.columns + 1))
        explained, term_df = full - reduced, rank - lower_rank
        shift = float(np.ptp(explained))
        if term_df > 0 and shift > least and _is_beyond_chance(np.sum(explained**2) / noise, term_df, df):
            shifts[term.name] = shift
    return shifts


def _is_beyond_chance(squares: float, term_df: int, df: int) -> bool:
    """By the F test of a sum of squares in units of the noise."""
    from scipy.special import fdtrc

    return bool(fdtrc(term_df, df, squares / term_df) < 0.05)


def check_spike_ins(logs: Labelled, tested: Host, symbols: Host, record: Record) -> None:
    """The table has no spike-ins with reads that were taken for genes. `tested` are the genes' positions."""
    names = zip(logs.columns[tested].astype(str), symbols[tested], strict=True)
    found = [(match := _SPIKE_IN.match(name) or _SPIKE_IN.match(symbol)) and match[1] for name, symbol in names]
    if not (prefixes := sorted(set(filter(None, found)))):
        return
    patterns = ",".join(f"{prefix}*" for prefix in prefixes)
    fault = (
        f"{counted(sum(map(bool, found)), 'row')} are spike-ins, but were tested as genes, and the samples were scaled "
        "as if most genes did not change. A rise or fall of all genes would be missed. If equal amounts were added per "
        f"cell, give --spike-ins {shlex.quote(patterns)}."
    )
    record.check("spike_ins", [fault], "")


def check_outside_scaling(subsample: HostSubsample, layout: SampleLayout, by_spike_ins: bool, record: Record) -> None:
    """Under spike-ins or given factors groups may differ as wholes, but replicates should not."""
    if subsample.values.shape[1] < FEWEST_GENES:
        return
    offsets, error = sample_offsets(subsample.values)
    offsets, matrix = np.nan_to_num(offsets), np.column_stack([np.ones(len(offsets)), layout.matrix[subsample.rows]])
    span = float(np.ptp(offsets - matrix @ np.linalg.lstsq(matrix, offsets, rcond=1e-9)[0]))
    cause = (
        "The amounts of spike-in or reference were probably unequal, so a shift of all genes is as uncertain."
        if by_spike_ins
        else "--scale-factors multiply the raw values, depth included: of DESeq2's size factors, give the reciprocals."
    )
    fault = f"After the scaling, replicates differ as wholes by up to {2**span:.2g}-fold, which hides changes. {cause}"
    is_apart = span > max(_SAMPLE_SHIFT, _SAMPLE_ERRORS * error)
    passed = "After the scaling, replicates are level with one another."
    record.check("factors", [fault] if is_apart else [], passed, blames=[NOISE])
