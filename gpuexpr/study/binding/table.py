"""What a ChIP comparison is of: the two sides of a table, and whether its rows are peaks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from gpuexpr.backend.space import to_host
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_path, check_switch
from gpuexpr.study.design.baseline import is_an_input
from gpuexpr.study.design.sides import Comparison, sides_by_names, sides_by_sheet
from gpuexpr.study.inputs import are_paths, options_among
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Data, Frame, Sheets
from gpuexpr.table.containers import Stated
from gpuexpr.table.frames import as_pandas
from gpuexpr.table.labels import is_pandas
from gpuexpr.table.steps import Recorded, Remark, Step, history, notes_of

if TYPE_CHECKING:
    from gpuexpr.io.genome.channels import ChipChannels
    from gpuexpr.io.text.source import ReadOptions

#: Narrower rows are probes, and of peaks at least this share stand further from the next than they are wide.
_NARROWEST_PEAK, _APART, _SMALLEST_LATTICE = 100, 0.25, 50
#: One side of a comparison: a sample's name or number, a pattern, or a list of replicates.
Side: TypeAlias = str | int | Sequence[str | int]
#: What a `ChipTable` takes over from the channels that were read.
_CARRIED = "rows", "intervals", "stated", "sources", "shared_share", "are_peaks", "outside_reads"


@dataclass(frozen=True)
class ChipReading:
    one_based: bool | None
    bin_size: int | None
    regions: PathLike | Sequence[PathLike] | None
    blacklist: PathLike | None
    min_quality: int
    spike_ins: str | PathLike | Sequence[PathLike] | None
    min_overlap: int
    shift: int | None
    keep_duplicates: bool
    options: "ReadOptions | None"

    def __post_init__(self) -> None:
        if self.one_based is not None:
            check_switch("one_based", self.one_based)
        for path in self.regions if isinstance(self.regions, list | tuple) else [self.regions]:
            if path is not None:
                check_path("regions", path)
        if self.blacklist is not None:
            check_path("blacklist", self.blacklist)


class SidesRead(Step):
    n_rows: int
    reference: str
    other: str
    NOTE = "Read {n_rows:,} rows. Reference: {reference}. Other sample: {other}."


class PeaksRecognised(Step):
    NOTE = "The rows are peaks, not a tiling, so none is background and none is merged; see {OPTION}."
    OPTION = "--tiling"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ChipTable(Recorded):
    """`reference` and `other` have a column per replicate, ready for `prepare_channels`.

    `rows` has the file's identifiers and positions as they were written. `intervals` has the same
    places as ``chrom``, ``start`` and ``end``, 0-based and half-open, or is None without positions.
    """

    reference: Frame
    other: Frame
    rows: Frame
    intervals: Frame | None
    #: What the format says that the numbers are, if it does.
    stated: Stated | None = None
    #: The files that were read.
    sources: tuple[Path, ...] = ()
    #: The smallest share of a file's signal that lies on chromosomes which all the files have.
    shared_share: float = 1.0
    #: Whether the reference, and not the other sample, is named like an input, IgG or WCE.
    reference_is_input: bool = False
    #: True for rows that were given as regions, False for bins that were made here, and None otherwise.
    are_peaks: bool | None = None
    #: For BAM files counted in regions, each file's fragments that lie in none.
    outside_reads: dict[str, int] | None = None


def read_chip(
    paths: PathLike | Sequence[PathLike],
    *,
    columns: tuple[str, str] | None = None,
    dye_swap: bool = False,
    one_based: bool | None = None,
    bin_size: int | None = None,
    regions: PathLike | Sequence[PathLike] | None = None,
    blacklist: PathLike | None = None,
    min_quality: int = 10,
    spike_ins: str | PathLike | Sequence[PathLike] | None = None,
    min_overlap: int = 2,
    shift: int | None = None,
    keep_duplicates: bool = False,
    options: "ReadOptions | None" = None,
) -> ChipTable:
    """Read a table, BAM files, bedGraph or bigWig tracks, GenePix scans, or NimbleGen .pair files with their .pos.

    `columns` names the reference and the other sample; each is a name, a comma-separated list or a
    pattern such as ``"red*"``, and files count as columns. Without it, replicates are grouped by their
    names, and the reference is the sample named like an input or a control, or else the first. With
    `dye_swap`, channels come in pairs, and every second pair is exchanged.

    The fragments of BAM files with a mapping quality of `min_quality` or more are counted in bins, or in
    `regions`: one or several BED or narrowPeak files, merged. Rows that overlap the BED file `blacklist`
    are left out of such counts, and are missing values in a table or a track.
    """
    reading = options_among(ChipReading, locals())
    channels = _as_channels(paths, columns, reading, are_files=True)
    return take_table(channels, columns, dye_swap, None, None, {}, reading, Record())[0]


def take_table(
    x: Data,
    columns: tuple[Side, Side] | None,
    dye_swap: bool,
    samples: Sheets,
    formula: str | None,
    reference: Mapping[str, object],
    reading: ChipReading,
    record: Record,
) -> tuple[ChipTable, Comparison, list[str]]:
    """The two sides of files, of a table in memory, or of a `ChipTable`.

    Last come the samples in the order that the user sees: that of `columns`, or else that of the input.
    """
    import pandas as pd

    from gpuexpr.io.expression.reading import take_sheets
    from gpuexpr.io.text.source import ReadOptions

    named = None if columns is None else _as_texts(columns)
    sheets, paths = take_sheets(samples, reading.options or ReadOptions())
    if not sheets and (formula is not None or (reference and not isinstance(x, ChipTable))):
        raise InputError("--formula and --reference need a sample sheet; give one with --samples.")
    if isinstance(x, ChipTable) and named is None and not sheets:
        record.add(*x._steps)
        return x, Comparison(list(x.reference), list(x.other)), [*x.reference, *x.other]
    channels = _as_channels(x, named, reading, are_files=are_paths(x))
    names, choosing = list(channels.values), Record(checks=record.checks)
    sides = None
    if named is not None or check_switch("dye_swap", dye_swap) or not sheets:
        sides = sides_by_names(names, channels.by_dye, named, dye_swap, choosing)
    if sides is None or sheets:
        sides = sides_by_sheet(names, sides, sheets, formula, reference, choosing)
    read = SidesRead(len(channels.rows), ", ".join(sides.reference), ", ".join(sides.other))
    record.add(read, *choosing.steps, *channels.notes)
    table = ChipTable(
        reference=pd.DataFrame({name: channels.values[name] for name in sides.reference}),
        other=pd.DataFrame({name: channels.values[name] for name in sides.other}),
        reference_is_input=is_an_input(sides.reference, sides.other),
        **{name: getattr(channels, name) for name in _CARRIED},
        **history(record.steps),
    )
    chosen = [*sides.reference, *sides.other]
    in_order = chosen if columns is not None else [name for name in names if name in chosen]
    return replace(table, sources=(*table.sources, *paths)), sides, in_order


def _as_texts(columns: tuple[Side, Side]) -> tuple[str, str]:
    """Each side as the command line names it."""
    if isinstance(columns, str) or len(columns) != 2:
        raise InputError(f"columns is {columns!r}; give two, the reference and the other sample.")
    first, second = (",".join(map(str, side)) if isinstance(side, list | tuple) else str(side) for side in columns)
    return first, second


def _as_channels(x: Data, columns: tuple[str, str] | None, reading: ChipReading, *, are_files: bool) -> "ChipChannels":
    import pandas as pd

    from gpuexpr.io.genome.channels import ChipChannels
    from gpuexpr.io.genome.reading import channels_in_memory, read_channels

    if are_files:
        return read_channels(x, columns=columns, **vars(reading))
    if isinstance(x, ChipChannels):
        return x
    if isinstance(x, ChipTable):
        values = {name: column.to_numpy() for side in (x.reference, x.other) for name, column in side.items()}
        # Its sides are chosen anew, so only the reader's remarks still hold.
        carried = {name: getattr(x, name) for name in _CARRIED}
        return ChipChannels(values=values, notes=notes_of(x._all(Remark)), **carried)
    if given := [name for name in ("bin_size", "regions", "blacklist") if getattr(reading, name) is not None]:
        raise InputError(f"{given[0]} is for files, and cannot be used with a table in memory.")
    table = as_pandas(x)
    if not is_pandas(table):
        array = to_host(table)
        if array.ndim != 2:
            raise InputError(f"x has shape {array.shape}; give rows x samples, or the paths of files.")
        table = pd.DataFrame(array, columns=[str(j + 1) for j in range(array.shape[1])])
    return channels_in_memory(pd.DataFrame(table), columns, reading.one_based)


def side_names(table: ChipTable) -> tuple[str, str]:
    return "+".join(table.reference), "+".join(table.other)


def with_layout(table: ChipTable, asked: bool | None, record: Record) -> ChipTable:
    """The table with `are_peaks` settled."""
    if asked is not None or table.are_peaks is not None:
        return replace(table, are_peaks=table.are_peaks if asked is None else asked)
    if are_peaks := _look_like_peaks(table):
        record.add(PeaksRecognised())
    return replace(table, are_peaks=are_peaks)


def _look_like_peaks(table: ChipTable) -> bool:
    if table.intervals is None:
        first = table.rows.iloc[:200, 0].astype(str)
        return "peak" in str(table.rows.columns[0]).lower() or bool(first.str.contains("peak", case=False).all())
    placed = table.intervals.iloc[:200_000].dropna().sort_values(["chrom", "start"])
    start, end = (placed[name].to_numpy(np.int64) for name in ("start", "end"))
    same_chrom = np.diff(placed["chrom"].factorize()[0]) == 0
    if same_chrom.sum() < 10 or np.median(end - start) < _NARROWEST_PEAK:
        return False
    widths = end - start
    gaps = (start[1:] - end[:-1])[same_chrom]
    # Bins keep their lattice after the empty ones are dropped, and a track of uneven steps has next to no gaps.
    is_on_a_lattice = (
        np.gcd.reduce(np.diff(start)[same_chrom]) >= _SMALLEST_LATTICE and np.mean(widths == np.median(widths)) > 0.9
    )
    return bool(np.mean(gaps > np.median(widths)) > _APART and not is_on_a_lattice)
