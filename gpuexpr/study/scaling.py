"""The factors that scale ChIP samples when their rows cannot: the user's, or those of the reads outside the peaks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, name_some
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Vector
from gpuexpr.table.intake import finite_numbers

if TYPE_CHECKING:
    from gpuexpr.io import ChipTable

_FEWEST_OUTSIDE = 1000


def given_factors(
    given: Vector | Mapping[str, float] | None,
    table: "ChipTable",
    in_order: list[str],
    normalize: bool,
    notes: list[str],
) -> Host | None:
    """What multiplies each sample, the reference's first. None leaves that to be estimated."""
    names = [*table.reference, *table.other]
    if given is None:
        return None if normalize else np.ones(len(names))
    if hasattr(given, "keys"):
        if absent := [name for name in in_order if name not in given]:
            raise InputError(f"--scale-factors has none for {name_some(absent)}; it names {name_some(given.keys())}.")
        given = [given[name] for name in in_order]
    factors = finite_numbers(given, "scale_factors")
    if len(factors) != len(names) or not (factors > 0).all():
        raise InputError(
            f"--scale-factors needs a positive number for each of {name_some(in_order, 20)}, in that order."
        )
    listed = ", ".join(f"{name} by {factor:g}" for name, factor in zip(in_order, factors, strict=True))
    notes.append(f"The samples were multiplied, {listed}, and not corrected otherwise.")
    return factors[[in_order.index(name) for name in names]]


def factors_from_outside(table: "ChipTable", record: Record) -> Host | None:
    """Peaks hold no background, so the reads between them must scale an input. Checks ``background``."""
    outside = np.array([(table.outside_reads or {}).get(name, 0) for name in (*table.reference, *table.other)])
    fault = (
        "The rows are peaks, so they hold no background by which to scale the input. The weaker peaks were taken for "
        "it, and many true ones will be missed. Give the BAM files with --regions, or --scale-factors of one over "
        "each library's size."
    )
    is_known = bool(outside.min() >= _FEWEST_OUTSIDE)
    record.check("background", [] if is_known else [fault], "The reads outside the regions set the scale.")
    if not is_known:
        return None
    record.notes.append("The samples were scaled to have equally many reads outside the regions.")
    return outside.mean() / outside
