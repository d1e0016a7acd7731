"""Choosing the transform of an expression table, and taking it to the log scale."""

import math
from dataclasses import replace

import numpy as np

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.space import Array, namespace, to_host
from gpuexpr.counts.size_factors import PRIOR_COUNT, library_sizes, with_prior
from gpuexpr.errors import InputError, check_choice, counted
from gpuexpr.stats.changes import Joint, Log2, Recipe, ZerosMissing
from gpuexpr.stats.normalize import BETWEEN_SAMPLES, normalize_samples
from gpuexpr.study.evidence import Evidence, glimpse
from gpuexpr.study.recogniser import recognise
from gpuexpr.study.record import Record
from gpuexpr.study.scale import COUNTS, LOGS, NOUNS, RATIOS, TRANSFORMS, Scale, Undecided
from gpuexpr.table.containers import Labelled, Stated, Table, computing

CELLS = "cells"
KEEP_SPARSE = "Use --transform cells, which keeps it sparse."
TRANSFORM_CHOICES = ("auto", *TRANSFORMS, CELLS)
NORMALIZATIONS = ("auto", "tmm", *BETWEEN_SAMPLES, "none")
#: Values that never come below this have their zeros from a failed measurement, not from an absence.
_CLEAR_OF_ZERO = 20.0
#: How many copies of a table a study of bulk samples holds at once.
_WORKING_COPIES = 5


def scale_of(x: Labelled, stated: Stated | None) -> Scale:
    with computing(x) as table:
        return recognise(glimpse(table), samples=x.index, genes=x.columns, stated=stated)


def choose_transform(x: Labelled, stated: Stated | None, asked: str, record: Record) -> tuple[Labelled, str]:
    """The table, and the transform that was asked for or that it calls for. Checks ``scale``."""
    check_choice("transform", asked, ("auto", *TRANSFORMS))
    try:
        scale = scale_of(x, stated)
    except Undecided:
        if asked == "auto":
            raise
        record.check("scale", [], f"The transform {asked!r} was asked for.")
        return x, asked
    if asked != "auto":
        record.check(
            "scale", doubts_on_transform(asked, scale), f"The transform {asked!r} does not clash with the values."
        )
        return x, asked
    seen = f"The values look like {scale.noun}, as {scale.reason}"
    used = ", and were used as they are" if scale.kind == LOGS else ""
    record.notes.append(f"{seen}{used}; --transform overrides this.")
    record.check("scale", [scale.doubt] if scale.doubt else [], f"{seen}.")
    if scale.kind == LOGS:
        x = _without_false_zeros(x, record)
    return x, scale.transform


def _without_false_zeros(logs: Labelled, record: Record) -> Labelled:
    """Among logs that all lie far above it, 0 stands for a value that was not measured."""
    with computing(logs) as table:
        evidence = Evidence(glimpse(table, 50_000))
        if evidence.has_negatives or not evidence.zero_share or evidence.positive_quantile(0.001) < _CLEAR_OF_ZERO / 2:
            return logs
        record.notes.append("Zeros count as missing, since all other values are far above them.")
        record.recipe.add(change := ZerosMissing())
        return Labelled(table.deliver(change(table.array())), logs.index, logs.columns)


def doubts_on_transform(asked: str, scale: Scale) -> list[str]:
    """A sentence if doing as told is likely to spoil the result."""
    seen = f"The values look like {scale.noun}, as {scale.reason},"
    if asked == "none" and scale.kind != LOGS:
        return [
            f"{seen} but were used as they are, so the strongest genes and the deepest samples decide the result. "
            f"Try --transform {scale.transform}."
        ]
    if asked != "none" and scale.kind == LOGS:
        return [f"{seen} but were transformed as {asked!r}, which takes logs again. Try --transform none."]
    if asked == "counts" and scale.kind == RATIOS:
        return [f"{seen} but were taken for {NOUNS[COUNTS]}. Try --transform {scale.transform}."]
    return []


def check_normalization(normalize: str, transform: str) -> None:
    check_choice("normalize", normalize, NORMALIZATIONS)
    if transform == CELLS and normalize != "auto":
        raise InputError("Cells are scaled by their totals, so --normalize does not apply to them.")
    if normalize == "tmm" and transform == "none":
        raise InputError("TMM needs values that are not yet logs; for logs, use --normalize median or quantile.")


def require_room_to_expand(table: Table, remedy: str) -> None:
    """Refuse at once to give a sparse table to steps that hold it dense, if it would not fit."""
    if table.rows.sparse:
        n, p = table.shape
        what = f"Making the sparse table ({n:,} x {p:,}) dense, with its working copies,"
        require_memory(_WORKING_COPIES * n * p * table.space.itemsize, table.space, what, remedy)


def on_log_scale(
    x: Labelled, transform: str, normalize: str, notes: list[str], device: str | None, recipe: Recipe | None = None
) -> Labelled:
    """Samples x genes after a transform other than ``"auto"``, and one of `NORMALIZATIONS`."""
    check_normalization(normalize, transform)
    if transform == "none" and normalize not in BETWEEN_SAMPLES:
        return x
    recipe = recipe or Recipe()
    if normalize not in ("auto", "none"):
        recipe.add(Joint(f"--normalize {normalize}"))
    with computing(x, device) as table:
        require_room_to_expand(table, KEEP_SPARSE)
        table.reject_non_finite(allow_missing=True)
        values = table.array()
        if transform == "counts":
            values = _log_counts(table, values, normalize, notes)
            recipe.add(Joint("the transform 'counts' (log2 counts per million, by library sizes)"))
        elif transform != "none":
            values = _by_tmm(table, values, notes) if normalize == "tmm" else values
            choose_logs = _log_abundances if transform == "normalized" else _log_intensities
            recipe.add(logs := choose_logs(values, Evidence(glimpse(table)), notes))
            values = logs(values)
        if normalize in BETWEEN_SAMPLES:
            notes.append(f"The samples were given the same {normalize}s.")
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


def _log_counts(table: Table, counts: Array, normalize: str, notes: list[str]) -> Array:
    xp = table.space.xp
    filled = with_expected_counts(table)
    method = library_normalization(normalize)
    sizes = "TMM library sizes" if method == "tmm" else "their totals as library sizes"
    notes.append(f"They were turned into log2 counts per million, with {sizes}.")
    logs = with_prior(filled.array(), library_sizes(filled, filled.array(), method), PRIOR_COUNT)
    return xp.where(xp.isnan(counts), xp.nan, logs)


def _by_tmm(table: Table, values: Array, notes: list[str]) -> Array:
    xp = table.space.xp
    filled = with_expected_counts(table)
    sizes = library_sizes(filled, filled.array(), "tmm")
    notes.append("The samples were scaled to one another by TMM.")
    return values * (xp.exp(xp.mean(xp.log(sizes))) / sizes)[:, None]


def _log_abundances(values: Array, evidence: Evidence, notes: list[str]) -> Log2:
    """The offset is 1, or a smaller power of ten for values so small that 1 would flatten them all."""
    xp = namespace(values)
    strong = evidence.positive_quantile(0.9) if evidence.positive.size else np.inf
    weak = evidence.positive_quantile(0.25) if evidence.positive.size and not evidence.zero_share else np.inf
    offset = 10.0 ** math.floor(math.log10(min(strong / 3, weak, 1.0)))
    notes.append(f"Their log2 was taken after adding {offset:g}.")
    if negative := int(to_host(xp.count_nonzero(values < 0))):
        notes.append(f"{counted(negative, 'value')} below 0 cannot be an abundance, and count as missing.")
    return Log2(offset=offset)


def _log_intensities(values: Array, evidence: Evidence, notes: list[str]) -> Log2:
    """What has no log is missing if it stands apart from the rest, and otherwise the low end of the scale."""
    xp = namespace(values)
    unloggable = int(to_host(xp.count_nonzero(values <= 0)))
    if not unloggable:
        notes.append("Their log2 was taken.")
        return Log2()
    is_rare = np.mean(evidence.cells <= 0) < 0.005 or unloggable == 1
    stands_apart = evidence.positive.size > 0 and evidence.positive_quantile(0.01) > _CLEAR_OF_ZERO
    if stands_apart or (is_rare and not evidence.are_whole):
        notes.append(f"Their log2 was taken; {counted(unloggable, 'value')} of 0 or less count as missing.")
        return Log2()
    if np.count_nonzero(evidence.positive < 1) > 0.01 * evidence.positive.size and not evidence.has_negatives:
        return _log_abundances(values, evidence, notes)
    notes.append(f"Their log2 was taken, after raising all below 1 to 1, as {unloggable:,} were not positive.")
    return Log2(floor=1.0)


def without_genes(x: Labelled, left_out: Array, device: str | None) -> Labelled:
    """The table with the genes of a mask made missing, so that they keep their rows in the results."""
    with computing(x, device) as table:
        xp = table.space.xp
        return replace(x, values=table.deliver(xp.where(table.space.adopt(left_out), xp.nan, table.array())))
