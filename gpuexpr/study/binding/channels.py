"""`prepare_channels`: what two ChIP samples hold, and so how they are brought to the analysis scale."""

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.chip.ipip.channels import Channels, balance, rows_seen
from gpuexpr.errors import InputError, check_choice, check_switch
from gpuexpr.study.record import Record
from gpuexpr.study.scale.choice import faults_of_transform
from gpuexpr.study.scale.evidence import Evidence
from gpuexpr.study.scale.kinds import COUNTS, INTENSITIES, LOGS, NORMALIZED, NOUNS, TRANSFORMS, Scale, Undecided
from gpuexpr.study.scale.recogniser import recognise
from gpuexpr.table.aliases import Data
from gpuexpr.table.containers import Stated, Table, take_in, take_in_beside
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.labels import align, check_same_names
from gpuexpr.table.steps import Step, by_how, notes_of

_DECLARED = {"counts": COUNTS, "normalized": NORMALIZED, "log2": INTENSITIES, "none": LOGS}


class ChipScaleChosen(Step):
    """`how` is the transform. There is no `reason` if the user declared the `kind`."""

    how: str
    kind: str
    reason: str | None
    NOTE = by_how(
        counts="{seen}, so they were modelled as counts (transform 'counts').",
        log2="{seen}, so log2 was taken (transform 'log2').",
        none="{seen}, so they were used as they are (transform 'none').",
    )
    METHOD = by_how(log2="Intensities were log2-transformed.")
    OPTION = "--transform"

    @property
    def seen(self) -> str:
        if self.reason is None:
            return f"The values were declared to be {NOUNS[self.kind]}"
        return f"The values look like {NOUNS[self.kind]}, as {self.reason}"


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
    return balance(sides, transform, normalize, list(notes_of(record.steps)))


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
        scale: Scale | None = recognise(values, samples=samples, stated=stated, default=INTENSITIES)
    except Undecided:
        if asked == "auto":
            raise
        scale = None
    if asked == "auto":
        assert scale is not None
        _refuse_two_scales(seen)
        chosen = ChipScaleChosen(_chip_transform(scale.kind, Evidence(values)), scale.kind, scale.reason)
    else:
        chosen = ChipScaleChosen("counts" if asked == "normalized" else asked, _DECLARED[asked], None)
    record.add(chosen)
    faults = [] if scale is None or asked == "auto" else faults_of_transform(asked, scale)
    record.check("scale", faults, f"{chosen.seen}.")
    return chosen.how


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
        scales = [recognise(side, default=INTENSITIES) for side in seen]
        if [scale.kind for scale in scales].count(LOGS) == 1:
            raise Undecided(
                f"The reference looks like {scales[0].noun} and the other sample like {scales[1].noun}. Check the "
                "columns, or name the transform."
            )
