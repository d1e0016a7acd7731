"""`prepare_channels`: what two ChIP samples hold, and so how they are brought to the analysis scale."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.chip.ipip.channels import Channels, balance, rows_seen
from gpuexpr.errors import InputError, check_choice, check_switch
from gpuexpr.study.evidence import Evidence
from gpuexpr.study.recogniser import recognise
from gpuexpr.study.record import Record
from gpuexpr.study.scale import COUNTS, INTENSITIES, LOGS, NORMALIZED, NOUNS, TRANSFORMS, Scale, Undecided
from gpuexpr.study.transforms import doubts_on_transform
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Stated, Table, take_in, take_in_beside
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.labels import align, check_same_names

_DONE = {"counts": "they were modelled as counts", "log2": "log2 was taken", "none": "they were used as they are"}
_DECLARED = {"counts": COUNTS, "normalized": NORMALIZED, "log2": INTENSITIES, "none": LOGS}


def prepare_channels(
    reference: Data, other: Data, *, transform: str = "auto", normalize: bool = True, device: str | None = None
) -> Channels:
    """Transform, average and balance two samples, each (n) or (n, replicates). Named rows are matched.

    `transform` is ``"counts"`` (a variance-stabilising transform), ``"normalized"`` for coverage that
    was scaled, ``"log2"`` for raw intensities, ``"none"`` for values that are already logs, or
    ``"auto"``. Replicates, dye swaps included, are averaged on the log scale; counts are pooled.
    `normalize` removes the difference in depth or the channel bias, which assumes that unchanged
    rows are the largest group.
    """
    normalize = check_switch("normalize", normalize)
    sides = take_sides(reference, other, device)
    record = Record()
    transform = choose_chip_transform(sides, transform, None, record)
    return balance(sides, transform, normalize, record.notes)


def take_sides(reference: Data, other: Data, device: str | None) -> tuple[Table, Table]:
    """Both samples on the device, with the same rows in the same order."""
    reference, other = with_named_rows(reference), with_named_rows(other)
    first = take_in(reference, device, "reference")
    second = take_in_beside(first, other, device, "other")
    if first.shape[0] != second.shape[0]:
        raise InputError(f"reference has {first.shape[0]:,} rows and other has {second.shape[0]:,}.")
    if (aligned := align(other, first.row_names, "other")) is not other:
        second = take_in_beside(first, aligned, device, "other")
    check_same_names(second.row_names, first.row_names, "other", "the reference's rows")
    with first.space.active():
        for table in (first, second):
            table.reject_non_finite(allow_missing=True)
    return first, second


def choose_chip_transform(sides: tuple[Table, Table], asked: str, stated: Stated | None, record: Record) -> str:
    """``"counts"``, ``"log2"`` or ``"none"``. Checks ``scale``."""
    check_choice("transform", asked, ("auto", *TRANSFORMS))
    with sides[0].space.active():
        seen = [rows_seen(table.array()).T for table in sides]
    values = np.vstack(seen)
    names = [table.column_names for table in sides]
    samples = None if any(own is None for own in names) else names[0].append(names[1])
    try:
        scale: Scale | None = recognise(values, samples=samples, stated=stated, in_doubt=INTENSITIES)
    except Undecided:
        if asked == "auto":
            raise
        scale = None
    if asked == "auto":
        assert scale is not None
        _refuse_two_scales(seen)
        chosen = _chip_transform(scale.kind, Evidence(values))
        said = f"The values look like {scale.noun}, as {scale.reason}"
        doubts = []
    else:
        chosen = "counts" if asked == "normalized" else asked
        said = f"The values were declared to be {NOUNS[_DECLARED[asked]]}"
        doubts = [] if scale is None else doubts_on_transform(asked, scale)
    record.notes.append(f"{said}, so {_DONE[chosen]} (transform '{chosen}').")
    record.check("scale", doubts, f"{said}.")
    return chosen


def _chip_transform(kind: str, evidence: Evidence) -> str:
    """Coverage that was scaled or smoothed is still reads, if it has their heap at zero, where a log would fail."""
    if kind == LOGS:
        return "none"
    if kind in (COUNTS, NORMALIZED) and not evidence.has_negatives:
        return "counts" if evidence.are_whole or evidence.zero_share > 0.01 else "log2"
    return "log2"


def _refuse_two_scales(seen: list[Host]) -> None:
    """One side logged and the other not. It takes a closer look only if their sizes are far apart."""
    low, high = sorted(float(np.nanmedian(np.abs(side))) for side in seen)
    if high > 30 and high > 10 * low:
        scales = [recognise(side, in_doubt=INTENSITIES) for side in seen]
        if [scale.kind for scale in scales].count(LOGS) == 1:
            raise Undecided(
                f"The reference looks like {scales[0].noun} and the other sample like {scales[1].noun}. Check the "
                "columns, or name the transform."
            )
