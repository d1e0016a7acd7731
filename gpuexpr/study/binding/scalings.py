"""The ways to put ChIP samples on one scale, and the choice among them by their evidence."""

from collections.abc import Mapping

import numpy as np

from gpuexpr.backend.space import Host, host_space
from gpuexpr.counts.size_factors import library_sizes
from gpuexpr.errors import InputError, name_some
from gpuexpr.study.binding.table import ChipTable
from gpuexpr.study.record import Record
from gpuexpr.study.scale.outside_factors import FactorsApplied, checked_factors
from gpuexpr.study.subsample import evenly
from gpuexpr.table.aliases import Vector
from gpuexpr.table.containers import take_in
from gpuexpr.table.steps import Step, by_how

#: From the best evidence to the weakest. The user's own factors, ``"given"``, come before all.
SCALINGS = ("spike_ins", "background", "peaks", "trend")
#: So many reads tell a depth to 3%, and so many to 10%.
_FEWEST_OUTSIDE, _FEWEST_SPIKED = 1000, 100
#: TMM needs some rows to trim, each with enough reads for a ratio, and gains nothing from more than the last.
_FEWEST_FOR_TMM, _TELLING_READS, _MOST_FOR_TMM = 20, 10, 100_000
_NEEDS = {
    "spike_ins": "--spike-ins",
    "background": "the reads outside the peaks: give the BAM files, or a table of bins with their positions",
}


class SidesBalanced(Step):
    """`how` is what was removed, or the evidence from outside the rows."""

    how: str
    NOTE = by_how(
        spike_ins="The samples were scaled by their spike-ins or control peaks; see {OPTION}.",
        bins="The samples were scaled by all bins, most of which are background; see {OPTION}.",
        peaks="The samples were scaled by the tested rows, as if most of them did not change; see {OPTION}.",
    )
    METHOD = by_how(
        trend="Samples were normalised by removing the trend of their difference along the level of signal.",
        depth="Samples were corrected for sequencing depth.",
        bias="Samples were corrected for channel bias.",
        spike_ins="Samples were scaled by their reads in spike-ins or control peaks.",
        bins="Samples were scaled by TMM over all bins (Robinson and Oshlack 2010).",
        peaks="Samples were scaled by TMM over the tested rows (Robinson and Oshlack 2010).",
    )
    OPTION = "--scaling"


def known_factors(
    table: ChipTable, given: Vector | Mapping[str, float] | None, names: list[str], normalize: bool, record: Record
) -> dict[str, dict[str, float]]:
    """By each scaling that does not come from the rows, the best first: what multiplies each of the samples."""
    found = {}
    if given is not None:
        found["given"] = checked_factors(given, names, record)
    elif not normalize:
        found["given"] = np.ones(len(names))
    if table.spike_ins is not None:
        found["spike_ins"] = _of_spike_ins(table.spike_ins, names)
    outside = np.array([(table.outside_reads or {}).get(name, 0) for name in names])
    if outside.min() >= _FEWEST_OUTSIDE:
        found["background"] = outside.mean() / outside
    return {scaling: dict(zip(names, factors.tolist(), strict=True)) for scaling, factors in found.items()}


def _of_spike_ins(spike_ins: dict[str, Host], names: list[str]) -> Host:
    """By TMM where the rows are deep enough, which a few that misbehave do not sway; else by their totals."""
    if absent := [name for name in names if np.nansum(spike_ins.get(name, 0)) < _FEWEST_SPIKED]:
        raise InputError(
            f"{name_some(absent)} have under {_FEWEST_SPIKED} reads in the spike-ins: too few to scale by. Check what "
            "--spike-ins names, or leave it out."
        )
    counts = np.nan_to_num(np.column_stack([spike_ins[name] for name in names]).astype(float))
    deep = counts[counts.mean(axis=1) >= _TELLING_READS]
    depths = tmm_depths(deep) if len(deep) >= _FEWEST_FOR_TMM else np.log2(counts.sum(axis=0))
    return 2.0 ** (depths.mean() - depths)


def tmm_depths(counts: Host) -> Host:
    """(samples) log2 effective library sizes of (rows, samples) counts."""
    counts = np.ascontiguousarray(counts[evenly(len(counts), _MOST_FOR_TMM)].T)
    with host_space().active():
        return np.log2(library_sizes(take_in(counts), counts, "tmm"))


def is_tiled(table: ChipTable, transform: str) -> bool:
    """Whether the rows are bins of reads along the genome, and so hold the background themselves."""
    return transform == "counts" and table.intervals is not None and not table.are_peaks


def choose_scaling(asked: str, factors: Mapping[str, object], has_bins: bool, *, is_modelled: bool) -> str:
    """``"auto"`` is left where the rows decide. Only replicates can judge what the background leaves."""
    if asked != "auto":
        if "given" in factors:
            raise InputError("--scale-factors and --no-normalize already set the scale; leave out --scaling.")
        if asked in _NEEDS and asked not in factors and not (asked == "background" and has_bins):
            raise InputError(f"--scaling {asked} needs {_NEEDS[asked]}.")
        return asked
    best = ("given", "spike_ins", "background") if is_modelled else ("given", "spike_ins")
    return next((name for name in best if name in factors), "auto")


def step_of_scaling(scaling: str, factors: Mapping[str, dict[str, float]], otherwise: str) -> list[Step]:
    """`otherwise` is the `how` of a flat scaling by the rows. Given factors have had their step."""
    if scaling == "background":
        return [FactorsApplied("outside", factors[scaling]) if scaling in factors else SidesBalanced("bins")]
    return [] if scaling == "given" else [SidesBalanced(otherwise if scaling == "peaks" else scaling)]


def check_background(factors: Mapping[str, object], record: Record) -> None:
    """Peaks hold no background, so the reads between them must scale an input."""
    fault = (
        "The rows are peaks, so they hold no background by which to scale the input. The weaker peaks were taken for "
        "it, and many true ones will be missed. Give the BAM files with --regions, or --scale-factors of one over "
        "each library's size."
    )
    record.check(
        "background", [] if "background" in factors else [fault], "The reads outside the regions set the scale."
    )
