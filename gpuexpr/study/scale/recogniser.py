"""The one recogniser of a table's scale. It weighs what the format and the names claim against what the values show."""

import re

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import name_some
from gpuexpr.study.scale.evidence import Evidence
from gpuexpr.study.scale.from_values import PLENTY_OF_GENES, scale_of_values
from gpuexpr.study.scale.kinds import COUNTS, INTENSITIES, LARGEST_LOG, LOGS, NORMALIZED, RATIOS, Scale, Undecided
from gpuexpr.study.subsample import evenly
from gpuexpr.table.containers import Stated
from gpuexpr.table.labels import Names, has_names

#: Words in the samples' names, in the order in which they are tried: ``log2 TPM`` is a log.
_UNITS = {
    LOGS: r"log(2|10|1p)|log[ _.(]*(cpm|tpm|fpkm|rpkm|ratio|counts?|fc)|vst|rlog|lcpm",
    NORMALIZED: r"tpm|[fr]pkm|[cr]pm|rpgc|norm(ali[sz]ed)?[ _.]*(counts?|reads)",
    RATIOS: r"ratio",
    COUNTS: r"(raw|read|est|expected)?[ _.]?counts?|num[ _.]?reads",
    INTENSITIES: r"intensity|lfq|ibaq|avg[ _.]signal|cy[35]|f(532|635)|cel",
}
_PROBE = re.compile(r".+_(at|st)|ILMN_\d+|A_\d\d_P\d+")


def recognise(
    values: Host, *, samples: Names = None, genes: Names = None, stated: Stated | None = None, default: str = COUNTS
) -> Scale:
    """The scale of (samples, genes) values on the host: from the format, else the names, else the values.

    `samples` and `genes` may be the names of a larger table, of which `values` is a part. `default` is the
    kind to take for values far above zero that could be counts or intensities.
    """
    evidence = Evidence(values)
    if not evidence.positive.size:
        return Scale(LOGS, "none of them is positive")
    seen = scale_of_values(evidence, default)
    _refuse_counts_beside_fractions(evidence, samples)
    _refuse_logs_beside_others(evidence, samples)
    claimed = Scale(*stated) if stated is not None else from_sample_names(samples)
    if claimed is not None:
        return _weighed(claimed, seen, evidence, by_format=stated is not None)
    if seen.kind in (COUNTS, NORMALIZED) and _are_probes(genes):
        if evidence.largest <= LARGEST_LOG:
            return Scale(LOGS, "the genes are named like the probes of an array, and no scanner reads so low")
        return Scale(INTENSITIES, "the genes are named like the probes of an array")
    return seen


def from_sample_names(samples: Names) -> Scale | None:
    if not has_names(samples):
        return None
    # A folder's name may say anything.
    names = [re.split(r"[/\\](?=.*\.\w{2,6}$)", str(name))[-1] for name in samples[evenly(len(samples), 100)]]
    for kind, unit in _UNITS.items():
        matches = [re.search(rf"(?<![a-z])({unit})(?![a-z])", name, re.IGNORECASE) for name in names]
        said = [match[0].strip(" _.") for match in matches if match is not None]
        if len(said) >= 0.8 * len(names):
            return Scale(kind, f"the samples' names say {said[0]!r}")
    return None


def _are_probes(genes: Names) -> bool:
    if not has_names(genes):
        return False
    names = genes[evenly(len(genes), 200)]
    return sum(_PROBE.fullmatch(str(name)) is not None for name in names) > len(names) / 2


def _weighed(claimed: Scale, seen: Scale, evidence: Evidence, *, by_format: bool) -> Scale:
    """A format or a name outranks the values, but outlives a change to them: people log a table and keep its header."""
    if claimed.kind == LOGS:
        is_contradicted = evidence.largest > 4 * LARGEST_LOG and seen.kind != LOGS
    elif seen.kind == LOGS and evidence.has_negatives:
        return seen
    elif claimed.kind == INTENSITIES and seen.kind == LOGS and evidence.largest <= LARGEST_LOG:
        # No instrument reads so low, and arrays' files keep their names through every step.
        return seen
    else:
        may_be_small = claimed.kind == RATIOS or (by_format and claimed.kind == NORMALIZED)
        is_contradicted = seen.kind == LOGS and evidence.n_genes >= PLENTY_OF_GENES and not may_be_small
        is_contradicted &= evidence.largest <= LARGEST_LOG and not evidence.are_whole
    if is_contradicted:
        raise Undecided(
            f"The values should be {claimed.noun}, as {claimed.reason}, but they look like {seen.noun}, as "
            f"{seen.reason}. Say which with --transform {claimed.transform} or --transform {seen.transform}."
        )
    return claimed


def _refuse_counts_beside_fractions(evidence: Evidence, samples: Names) -> None:
    """Some samples counted and others scaled, as when two tables were joined."""
    if evidence.n_genes < PLENTY_OF_GENES or evidence.has_negatives:
        return
    # Large values may have lost their decimals.
    is_small = (evidence.values > 0) & (evidence.values < 1000)
    n_small = is_small.sum(axis=1)
    whole_share = np.sum(is_small & (evidence.values % 1 == 0), axis=1) / np.maximum(n_small, 1)
    has_enough = n_small > 100
    whole = np.flatnonzero(has_enough & (whole_share > 0.99))
    fractional = np.flatnonzero(has_enough & (whole_share < 0.15))
    if whole.size and fractional.size:
        raise Undecided(
            f"The values of {_some_samples(whole, samples, evidence)} are whole numbers, and those of "
            f"{_some_samples(fractional, samples, evidence)} are not. If some are counts and others TPM or means, "
            "no test can compare them: give all in one unit, or --exclude those that are no samples. If they are "
            "in one unit, name it with --transform."
        )


def _refuse_logs_beside_others(evidence: Evidence, samples: Names) -> None:
    if evidence.largest <= 10 * LARGEST_LOG or evidence.n_genes < PLENTY_OF_GENES:
        return
    low = np.flatnonzero(np.nan_to_num(evidence.values).max(axis=1) <= LARGEST_LOG)
    if not 0 < len(low) < evidence.n_samples:
        return
    part, rest = Evidence(evidence.values[low]), Evidence(np.delete(evidence.values, low, axis=0))
    if part.positive.size and not part.are_whole and part.positive_skew < 4 < rest.positive_skew:
        raise Undecided(
            f"The values of {_some_samples(low, samples, evidence)} look like logs, and those of the others do not. "
            "Check the columns and bring them to one scale, or name it with --transform."
        )


def _some_samples(positions: Host, samples: Names, evidence: Evidence) -> str:
    are_named = has_names(samples) and len(samples) == evidence.n_samples
    return name_some(samples[positions], 3) if are_named else f"{len(positions)} of the samples"
