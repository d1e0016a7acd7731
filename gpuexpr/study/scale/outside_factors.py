"""Scaling by evidence from outside the rows that are tested: the user's factors, or spike-ins."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.counts.size_factors import library_sizes
from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.study.record import Record
from gpuexpr.study.scale.cycles import CyclesNormalized, check_references
from gpuexpr.study.scale.kinds import CT
from gpuexpr.table.aliases import Vector
from gpuexpr.table.containers import Labelled, Table, load_rows
from gpuexpr.table.intake import finite_numbers
from gpuexpr.table.patterns import named_by
from gpuexpr.table.steps import Step, by_how

#: A spike-in with fewer reads on average is mostly counting noise: it is the gene filter's usual limit.
_FEWEST_READS = 10
#: The median of fewer rows is no guard against one that misbehaves.
_FEWEST_SPIKE_INS = 3


class FactorsApplied(Step):
    how: str
    factors: dict[str, float]
    NOTE = by_how(
        given="The samples were multiplied, {listed}, and not corrected otherwise.",
        outside="The samples were scaled to have equally many reads outside the regions.",
    )
    METHOD = by_how(
        given="Samples were scaled by given factors ({listed}).",
        outside="Samples were scaled by their reads outside the regions.",
    )
    OPTION = "--scale-factors"

    @property
    def listed(self) -> str:
        return ", ".join(f"{name} by {factor:g}" for name, factor in self.factors.items())


class ScaledBySpikeIns(Step):
    n_rows: int
    n_used: int
    NOTE = "The samples were scaled by spike-ins alone ({n_used:,} of {n_rows:,}), which were not tested."
    METHOD = "Samples were scaled by the median of their ratios over {n_used:#spike-in}."
    OPTION = "--spike-ins"


class OutsideFactors(NamedTuple):
    """What multiplies each sample; and a mask of the genes, of those that are spike-ins."""

    factors: Host
    spike_ins: Host


def checked_factors(given: Vector | Mapping[str, float], names: list[str], record: Record) -> Host:
    """A factor for each of the `names`, given by name or in their order."""
    if hasattr(given, "keys"):
        if absent := [name for name in names if name not in given]:
            raise InputError(f"--scale-factors has none for {name_some(absent)}; it names {name_some(given.keys())}.")
        given = [given[name] for name in names]
    factors = finite_numbers(given, "scale_factors")
    if len(factors) != len(names) or not (factors > 0).all():
        raise InputError(f"--scale-factors needs a positive number for each of {name_some(names, 20)}, in that order.")
    record.add(FactorsApplied("given", dict(zip(names, factors.tolist(), strict=True))))
    return factors


def factors_of_spike_ins(
    x: Labelled, transform: str, patterns: str | Sequence[str], symbols: Host, record: Record
) -> OutsideFactors:
    """By the median of each sample's ratios to the mean, as DESeq2 does with control genes.

    For ``"ct"``, `x` holds minus the thresholds, and their mean is taken, as is the custom for reference genes.
    """
    option, noun = ("--reference-genes", "reference gene") if transform == CT else ("--spike-ins", "spike-in")
    names = [str(name) for name in x.columns]
    known = f"no gene is named so; they are like {name_some(names, 3)}. A pattern ends in a star, as in 'ERCC-*'"
    is_spike_in = named_by(option, patterns, [names, list(symbols)], known)
    if is_spike_in.all():
        raise InputError(f"{option} names every gene, and leaves none to test.")
    values = to_host(load_rows(x.transposed(), np.flatnonzero(is_spike_in)).values).astype(np.float64)
    is_usable = np.isfinite(values).all(axis=1)
    if transform not in ("none", CT):
        is_usable &= (values > 0).all(axis=1) & ((values.mean(axis=1) >= _FEWEST_READS) | (transform != "counts"))
    if is_usable.sum() < min(1 if transform == CT else _FEWEST_SPIKE_INS, len(values)):
        absent = x.index[~(np.isfinite(values) if transform in ("none", CT) else values > 0).any(axis=0)]
        lacking = f" {name_some(absent)} have none at all." if len(absent) else ""
        raise InputError(
            f"Only {is_usable.sum()} of the {counted(len(values), noun)} are well measured in every sample: too "
            f"few to scale by.{lacking} Leave out {option}, or --exclude the samples that lack them."
        )
    if transform == CT:
        given = np.array(names, object)[is_spike_in]
        record.add(CyclesNormalized("given", tuple(given[is_usable])))
        if not is_usable.all():
            record.add(f"Undetermined in some samples, and so not used as a reference: {name_some(given[~is_usable])}.")
        is_used = np.isin(names, given[is_usable])
        check_references(to_host(load_rows(x, np.arange(x.shape[0])).values), is_used, x.columns, record)
        return OutsideFactors(2.0 ** -values[is_usable].mean(axis=0), is_spike_in)
    logs = values[is_usable] if transform == "none" else np.log2(values[is_usable])
    record.add(ScaledBySpikeIns(len(values), len(logs)))
    return OutsideFactors(2.0 ** -np.median(logs - logs.mean(axis=1, keepdims=True), axis=0), is_spike_in)


def multiplied(table: Table, factors: Host, *, are_logs: bool) -> Table:
    """`factors` broadcast against the values."""
    with table.space.active():
        placed = table.space.floats(np.log2(factors) if are_logs else factors)
        return table.holding(table.array() + placed if are_logs else table.array() * placed)


def libraries_under(outside: OutsideFactors, table: Table) -> Host:
    """(samples) the effective library sizes of counts, which are about as large as their totals."""
    totals = to_host(library_sizes(table, table.array(), "total")).astype(np.float64)
    return np.exp(np.log(totals * outside.factors).mean()) / outside.factors
