"""Taking an expression table to the log scale, with its samples scaled to one another."""

import math
from dataclasses import replace

import numpy as np

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.ops import fetch
from gpuexpr.backend.space import Array, namespace, to_host
from gpuexpr.counts.size_factors import PRIOR_COUNT, library_sizes, with_prior
from gpuexpr.errors import InputError, check_choice, counted
from gpuexpr.stats.changes import Joint, Log2
from gpuexpr.stats.filtering import take_columns
from gpuexpr.stats.normalize import BETWEEN_SAMPLES, normalize_samples
from gpuexpr.study.record import Record
from gpuexpr.study.scale.cycles import log_expression
from gpuexpr.study.scale.evidence import Evidence
from gpuexpr.study.scale.from_values import PLENTY_OF_GENES
from gpuexpr.study.scale.kinds import CELLS, CLEAR_OF_ZERO, CT, PROPORTIONS
from gpuexpr.study.scale.proportions import m_values
from gpuexpr.study.subsample import spread_values
from gpuexpr.table.containers import Labelled, Table, computing
from gpuexpr.table.steps import Step, by_how

KEEP_SPARSE = "Use --transform cells, which keeps it sparse."
NORMALIZATIONS = ("auto", "tmm", *BETWEEN_SAMPLES, "none")
#: How many copies of a table a study of bulk samples holds at once.
_WORKING_COPIES = 5


TMM = "the trimmed mean of M-values (TMM; Robinson and Oshlack 2010)"


class CountsPerMillion(Step):
    how: str
    NOTE = by_how(
        tmm="They were turned into log2 counts per million, with TMM library sizes.",
        total="They were turned into log2 counts per million, with their totals as library sizes.",
    )
    METHOD = by_how(
        tmm=f"Counts were normalised by {TMM} and converted to log2 counts per million.",
        total="Counts were converted to log2 counts per million.",
    )
    OPTION = "--normalize"


class SamplesScaled(Step):
    how: str
    NOTE = by_how(
        tmm="The samples were scaled to one another by TMM.",
        **dict.fromkeys(BETWEEN_SAMPLES, "The samples were given the same {how}s."),
    )
    METHOD = by_how(
        tmm=f"Samples were scaled by {TMM}.",
        **dict.fromkeys(BETWEEN_SAMPLES, "Samples were normalised to equal {how}s."),
    )
    OPTION = "--normalize"


class Log2Taken(Step):
    """`how` is what became of the `n_not_positive` values that have no log."""

    how: str
    n_not_positive: int = 0
    offset: float = 0.0
    NOTE = by_how(
        plain="Their log2 was taken.",
        offset="Their log2 was taken after adding {offset:g}.",
        missing="Their log2 was taken; {n_not_positive:#value} of 0 or less count as missing.",
        floor="Their log2 was taken, after raising all below 1 to 1, as {n_not_positive:,} were not positive.",
    )
    METHOD = by_how(
        plain="Values were log2-transformed.",
        offset="Values were log2-transformed after adding {offset:g}.",
        missing="Values were log2-transformed, those of 0 or less being treated as missing.",
        floor="Values below 1 were set to 1, and all were log2-transformed.",
    )


def check_normalization(normalize: str, transform: str) -> None:
    check_choice("normalize", normalize, NORMALIZATIONS)
    if transform == CELLS and normalize != "auto":
        raise InputError("Cells are scaled by their totals, so --normalize does not apply to them.")
    if normalize == "tmm" and transform in ("none", CT, PROPORTIONS):
        raise InputError("TMM needs values that are not yet logs; for logs, use --normalize median or quantile.")


def require_memory_to_expand(table: Table, remedy: str) -> None:
    """Refuse at once to give a sparse table to steps that hold it dense, if it would not fit."""
    if table.rows.sparse:
        n, p = table.shape
        what = f"Making the sparse table ({n:,} x {p:,}) dense, with its working copies,"
        require_memory(_WORKING_COPIES * n * p * table.space.itemsize, table.space, what, remedy)


def on_log_scale(x: Labelled, transform: str, normalize: str, record: Record, device: str | None) -> Labelled:
    """Samples x genes after a transform other than ``"auto"``, and one of `NORMALIZATIONS`."""
    check_normalization(normalize, transform)
    if transform == "none" and normalize not in BETWEEN_SAMPLES:
        return x
    if normalize == "auto" and transform == "normalized" and x.shape[1] >= PLENTY_OF_GENES:
        # Shares of a total all fall when a few strong genes rise. In a panel, most genes may truly change.
        normalize = "tmm"
    recipe = record.recipe
    if normalize not in ("auto", "none"):
        recipe.add(Joint(f"--normalize {normalize}"))
    with computing(x, device) as table:
        require_memory_to_expand(table, KEEP_SPARSE)
        table.reject_non_finite(allow_missing=True)
        values = table.array()
        if transform == "counts":
            values = _log_counts(table, values, normalize, record)
            recipe.add(Joint("the transform 'counts' (log2 counts per million, by library sizes)"))
        elif transform in (CT, PROPORTIONS):
            values = log_expression(table, x.columns, normalize, record) if transform == CT else m_values(table, record)
            recipe.add(Joint(f"the transform {transform!r}"))
        elif transform != "none":
            values = _by_tmm(table, values, record) if normalize == "tmm" else values
            choose_logs = _log_abundances if transform == "normalized" else _log_intensities
            recipe.add(logs := choose_logs(values, Evidence(spread_values(table)), record))
            values = logs(values)
        if normalize in BETWEEN_SAMPLES:
            record.add(SamplesScaled(normalize))
            values = normalize_samples(values, normalize)
        return Labelled(table.deliver(values), x.index, x.columns)


def with_expected_counts(table: Table) -> Table:
    """Missing counts replaced by what their gene and sample would lead one to expect, so that depths can be found."""
    if not table.has_missing():
        return table
    space, counts = table.space, table.array()
    xp = space.xp
    present = ~xp.isnan(counts)
    seen = xp.where(present, counts, 0.0)
    totals = xp.sum(seen, axis=1, keepdims=True)
    shares = xp.sum(seen, axis=0) / xp.maximum(xp.sum(space.floats(present) * totals, axis=0), space.tiny)
    return table.holding(xp.where(present, counts, totals * shares))


def library_normalization(normalize: str) -> str:
    return "tmm" if normalize in ("auto", "tmm") else "total"


def _log_counts(table: Table, counts: Array, normalize: str, record: Record) -> Array:
    xp = table.space.xp
    filled = with_expected_counts(table)
    method = library_normalization(normalize)
    record.add(CountsPerMillion(method))
    logs = with_prior(filled.array(), library_sizes(filled, filled.array(), method), PRIOR_COUNT)
    return xp.where(xp.isnan(counts), xp.nan, logs)


def _by_tmm(table: Table, values: Array, record: Record) -> Array:
    xp = table.space.xp
    filled = with_expected_counts(table.holding(xp.where(values < 0, xp.nan, values)))
    # Weak genes with zeros have ratios of one read to two, whose number follows each sample's depth.
    levels, lowest = fetch(xp.mean(filled.array(), axis=0), xp.min(filled.array(), axis=0))
    is_measured = (lowest > 0) | (levels >= (np.median(levels[levels > 0]) if levels.any() else 0))
    sizes = library_sizes(filled, take_columns(filled, np.flatnonzero(is_measured)), "tmm")
    record.add(SamplesScaled("tmm"))
    return values * (xp.exp(xp.mean(xp.log(sizes))) / sizes)[:, None]


def _log_abundances(values: Array, evidence: Evidence, record: Record) -> Log2:
    """The offset is 1, or a smaller power of ten for values so small that 1 would flatten them all."""
    xp = namespace(values)
    strong = evidence.positive_quantile(0.9) if evidence.positive.size else np.inf
    weak = evidence.positive_quantile(0.25) if evidence.positive.size and not evidence.zero_share else np.inf
    offset = 10.0 ** math.floor(math.log10(min(strong / 3, weak, 1.0)))
    record.add(Log2Taken("offset", offset=offset))
    if negative := int(to_host(xp.count_nonzero(values < 0))):
        record.add(f"{counted(negative, 'value')} below 0 cannot be an abundance, and count as missing.")
    return Log2(offset=offset)


def _log_intensities(values: Array, evidence: Evidence, record: Record) -> Log2:
    """What has no log is missing if it stands apart from the rest, and otherwise the low end of the scale."""
    xp = namespace(values)
    unloggable = int(to_host(xp.count_nonzero(values <= 0)))
    if not unloggable:
        record.add(Log2Taken("plain"))
        return Log2()
    is_rare = np.mean(evidence.cells <= 0) < 0.005 or unloggable == 1
    stands_apart = evidence.positive.size > 0 and evidence.positive_quantile(0.01) > CLEAR_OF_ZERO
    if stands_apart or (is_rare and not evidence.are_whole):
        record.add(Log2Taken("missing", unloggable))
        return Log2()
    if np.count_nonzero(evidence.positive < 1) > 0.01 * evidence.positive.size and not evidence.has_negatives:
        return _log_abundances(values, evidence, record)
    record.add(Log2Taken("floor", unloggable))
    return Log2(floor=1.0)


def without_genes(x: Labelled, left_out: Array, device: str | None) -> Labelled:
    """The table with the genes of a mask made missing, so that they keep their rows in the results."""
    with computing(x, device) as table:
        xp = table.space.xp
        return replace(x, values=table.deliver(xp.where(table.space.adopt(left_out), xp.nan, table.array())))
