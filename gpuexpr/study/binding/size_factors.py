"""How ChIP samples are scaled: by the user's factors, by the reads outside the peaks, or by the rows themselves."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.chip.differential.contrast import UNLIKE, slide_partners, without_trend
from gpuexpr.chip.differential.offsets import Offsets, Samples, fit_offsets, fit_slides
from gpuexpr.chip.differential.trend import Trend, fit_trend
from gpuexpr.study.binding.options import ChipPlan
from gpuexpr.study.binding.table import ChipTable
from gpuexpr.study.record import Record
from gpuexpr.study.scale.outside_factors import FactorsApplied, checked_factors
from gpuexpr.table.aliases import Vector
from gpuexpr.table.steps import Step, by_how

_FEWEST_OUTSIDE = 1000


class SidesBalanced(Step):
    """By the rows themselves. `how` is what was removed."""

    how: str
    METHOD = by_how(
        trend="Samples were normalised by removing the trend of their difference along the level of signal.",
        depth="Samples were corrected for sequencing depth.",
        bias="Samples were corrected for channel bias.",
    )
    OPTION = "--no-normalize"


def given_factors(
    given: Vector | Mapping[str, float] | None,
    table: ChipTable,
    in_order: list[str],
    normalize: bool,
    record: Record,
) -> Host | None:
    """What multiplies each sample, the reference's first. None leaves that to be estimated."""
    names = [*table.reference, *table.other]
    if given is None:
        return None if normalize else np.ones(len(names))
    return checked_factors(given, in_order, record)[[in_order.index(name) for name in names]]


def factors_from_outside(table: ChipTable, record: Record) -> Host | None:
    """Peaks hold no background, so the reads between them must scale an input. Checks ``background``."""
    names = [*table.reference, *table.other]
    outside = np.array([(table.outside_reads or {}).get(name, 0) for name in names])
    fault = (
        "The rows are peaks, so they hold no background by which to scale the input. The weaker peaks were taken for "
        "it, and many true ones will be missed. Give the BAM files with --regions, or --scale-factors of one over "
        "each library's size."
    )
    is_known = bool(outside.min() >= _FEWEST_OUTSIDE)
    record.check("background", [] if is_known else [fault], "The reads outside the regions set the scale.")
    if not is_known:
        return None
    factors = outside.mean() / outside
    record.add(FactorsApplied("outside", dict(zip(names, factors.tolist(), strict=True))))
    return factors


class Balance(NamedTuple):
    """The `trend` that was seen, the `offsets` to remove, and for arrays in pairs their `slide_partners`."""

    trend: Trend
    offsets: Offsets
    removes_trend: bool
    partners: Host | None


def balance_sides(seen: Samples, plan: ChipPlan, units: Host) -> Balance:
    """On complete rows on the host, in which a read was worth `units`."""
    trend = fit_trend(*seen.pooled(), seen.are_counts, widths=seen.widths)
    removes_trend = plan.follow_trend and not plan.expects_a_trend and trend.scatter < UNLIKE
    between = trend if removes_trend else without_trend(seen, trend, plan.against_input)
    partners = slide_partners(seen, in_order=plan.dye_swap, search=plan.comparison.adjustment is None)
    if plan.factors is not None:
        offsets = Offsets(trend, fixed=-np.log2(plan.factors * units))
    elif partners is not None:
        offsets = fit_slides(seen, between, partners, flat=not removes_trend)
    else:
        offsets = fit_offsets(seen, between, flat=not plan.follow_trend)
    return Balance(trend, offsets, removes_trend, partners)
