"""What every ChIP reader gives: named columns of numbers, before two sides are chosen among them."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Stated
from gpuexpr.table.matching import SampleSheet

#: The names of the reference's channels, and those of the other sample's.
Sides = tuple[list[str], list[str]]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ChipChannels:
    """`values` has every column that could be a sample, in the files' order. The rest is as in `ChipTable`."""

    values: dict[str, Host]
    rows: Frame
    intervals: Frame | None = None
    notes: tuple[str, ...] = ()
    stated: Stated | None = None
    sources: tuple[Path, ...] = ()
    shared_share: float = 1.0
    are_peaks: bool | None = None
    outside_reads: dict[str, int] | None = None
    #: The channels of several two-colour slides, by dye.
    by_dye: Sides | None = None
    #: The sheet that named the files, if one did.
    sheet: SampleSheet | None = None
    #: By sample, the name of its input or IgG; and by that name, its counts in the same rows.
    control_of: dict[str, str] = field(default_factory=dict)
    controls: dict[str, Host] = field(default_factory=dict)
    #: By sample, its counts in the same spike-in bins or control peaks.
    spike_ins: dict[str, Host] | None = None
    #: Contigs that seem to be of a spike-in genome, and were read like the others.
    foreign_contigs: tuple[str, ...] = ()


def numbered_rows(count: int) -> Frame:
    return pd.DataFrame({"row": np.arange(1, count + 1)})


def side_by_side(files: dict[str, ChipChannels]) -> ChipChannels:
    """The channels of files that list the same rows. If their names repeat, each gets its file's label in front."""
    first, *others = files.values()
    if any(not other.rows.equals(first.rows) for other in others):
        raise InputError("These files can only be compared if they list the same rows in the same order.")
    names = [name for file in files.values() for name in file.values]
    if len(set(names)) < len(names):
        names = [f"{label} {name}" for label, file in files.items() for name in file.values]
    columns = [column for file in files.values() for column in file.values.values()]
    return replace(first, values=dict(zip(names, columns, strict=True)))
