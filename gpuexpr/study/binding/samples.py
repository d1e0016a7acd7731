"""The samples of a ChIP comparison as reads or logs on the device, and the part of them that curves are fitted to."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.indexing import on_host
from gpuexpr.backend.space import Host
from gpuexpr.chip.counts import read_units
from gpuexpr.chip.differential.offsets import Offsets, Samples
from gpuexpr.chip.ipip.channels import checked_values
from gpuexpr.chip.robust import at_most
from gpuexpr.counts.reads import require_reads
from gpuexpr.errors import name_some
from gpuexpr.study.binding.genome import relative_widths
from gpuexpr.study.binding.options import ChipPlan
from gpuexpr.study.record import Record
from gpuexpr.table.containers import Table

#: Curves are fitted to 2,500 rows a band at most, which the strongest bands of a genome's bins reach with the first.
_MOST_SEEN, _MOST_FOR_UNITS = 1_000_000, 100_000
#: Replicates on one slide share their spots' brightness, and so correlate more than this about their means.
_SHARED_SLIDE = 0.3


class Measured(NamedTuple):
    """All rows on the device, complete ones `seen` on the host, and what a read was worth in each sample."""

    samples: Samples
    seen: Samples
    units: Host

    @property
    def unit(self) -> float:
        return float(np.exp(np.log(self.units).mean()))

    def under(self, factors: Host) -> Offsets:
        """Of the factors that multiply the values as they were given."""
        return Offsets(-np.log2(factors * self.units))


def measure(tables: tuple[Table, Table], plan: ChipPlan, record: Record) -> Measured:
    """Coverage that was scaled, as to reads per million, is in reads again."""
    space = tables[0].space.wide
    notes: list[str] = []
    values = space.xp.concat([space.floats(side) for side in checked_values(tables, plan.transform, notes)], axis=1)
    record.add(*notes)
    widths = relative_widths(plan.table.intervals) if plan.are_counts else None
    samples = Samples(values, plan.are_counts, None if widths is None else space.floats(widths))
    units = _units(_complete(samples, _MOST_FOR_UNITS).values, plan) if plan.are_counts else np.ones(values.shape[1])
    if (units != 1).any():
        samples = samples._replace(values=values / space.floats(units))
    return Measured(samples, _complete(samples, _MOST_SEEN), units)


def _units(seen: Host, plan: ChipPlan) -> Host:
    names, count = plan.experiment.samples, seen.shape[1]
    # A sample that has reads may still have none in the rows that are complete.
    require_reads(seen.sum(axis=0), lambda empty: name_some(names[j] for j in empty))
    # A sample's neighbour is its replicate, if it has one.
    firsts = [group[0] for group in plan.experiment.groups]
    partners = [j + 1 if j in firsts and j + 1 < count else j - 1 for j in range(count)]
    return np.array([read_units(seen[:, [j, partner]])[0] for j, partner in enumerate(partners)], dtype=float)


def _complete(samples: Samples, most: int) -> Samples:
    """Complete rows spread over the table, on the host."""
    n = samples.values.shape[0]
    seen = on_host(samples.take(np.arange(*at_most(n, most).indices(n))))
    is_complete = ~np.isnan(seen.values).any(axis=1)
    return seen if is_complete.all() else seen.take(np.flatnonzero(is_complete))


def slide_partners(seen: Samples, plan: ChipPlan) -> Host | None:
    """For two sides of arrays that come in pairs, the reference that shares a slide with each of the other samples."""
    from scipy.optimize import linear_sum_assignment

    sizes = [len(group) for group in plan.experiment.groups]
    if seen.are_counts or sizes[0] < 2 or sizes != [sizes[0]] * 2:
        return None
    if plan.dye_swap:
        return np.arange(sizes[0])
    if plan.experiment.covariates:
        return None
    gaps = [side - side.mean(axis=1, keepdims=True) for side in np.hsplit(seen.values, 2)]
    signs = [np.sign(side - np.median(side, axis=0)) for side in gaps]
    # The share of like signs gives a correlation that outliers do not sway.
    correlations = np.sin(np.pi / 2 * signs[1].T @ signs[0] / len(seen.values))
    others, partners = linear_sum_assignment(correlations, maximize=True)
    return partners if correlations[others, partners].min() > _SHARED_SLIDE else None
