"""Rows put in order along chromosomes, and cut into chains."""

from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, check_between
from gpuexpr.table.aliases import Vector
from gpuexpr.table.containers import Table
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import encode_labels

#: By default a chain breaks at a gap of this many times the median spacing.
_GAP_FACTOR = 10


class Chains(NamedTuple):
    """`order` sorts the rows, and `begins` marks each sorted row that starts a chain."""

    order: Host
    begins: Host
    max_gap: float | None


def find_chains(table: Table, sequences: Vector | None, positions: Vector | None, max_gap: float | None) -> Chains:
    """Without `positions`, the rows of a sequence are taken in the order given."""
    n = table.shape[0]
    if sequences is None:
        codes: Host = np.zeros(n, int)
    else:
        codes, _ = encode_labels(table.per_row(sequences, "sequences"), "sequences")
    if positions is None:
        if max_gap is not None:
            raise InputError("max_gap needs positions.")
        order = np.argsort(codes, kind="stable")
        return Chains(order, np.diff(codes[order], prepend=-1) != 0, None)
    places = as_numbers(table.per_row(positions, "positions"), "positions").astype(np.float64)
    if places.ndim != 1 or not np.isfinite(places).all():
        raise InputError("positions must hold one finite number per row.")
    order = np.lexsort((places, codes))
    begins = np.diff(codes[order], prepend=-1) != 0
    steps = np.diff(places[order], prepend=0.0)
    if max_gap is None:
        spacings = steps[~begins & (steps > 0)]
        max_gap = _GAP_FACTOR * float(np.median(spacings)) if spacings.size else np.inf
    check_between("max_gap", max_gap, 0, np.inf)
    return Chains(order, begins | (steps > max_gap), max_gap)
