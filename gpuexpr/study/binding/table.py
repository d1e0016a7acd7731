"""What a ChIP comparison is of: the two sides of a table, and whether its rows are peaks."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from gpuexpr.backend.progress import progress
from gpuexpr.backend.space import Host, to_host
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_path, check_switch, name_some
from gpuexpr.study.design.baseline import is_an_input
from gpuexpr.study.design.controls import controls_matched, inputs_among
from gpuexpr.study.design.experiment import ChipExperiment
from gpuexpr.study.design.factors import has_conditions
from gpuexpr.study.design.sides import (
    Comparison,
    SidesUnknown,
    conditions_by_names,
    conditions_by_sheet,
    sides_by_names,
)
from gpuexpr.study.inputs import are_paths, options_among
from gpuexpr.study.record import Record
from gpuexpr.table.aliases import Data, Frame, Sheets
from gpuexpr.table.containers import Stated
from gpuexpr.table.frames import as_pandas
from gpuexpr.table.labels import is_pandas
from gpuexpr.table.matching import SampleSheet, is_titled_sample, match_names
from gpuexpr.table.steps import Recorded, Remark, Step, history, notes_of

if TYPE_CHECKING:
    from gpuexpr.io.genome.channels import ChipChannels
    from gpuexpr.io.genome.spike_ins import SpikeInOption
    from gpuexpr.io.text.source import ReadOptions

#: Narrower rows are probes, and of peaks at least this share stand further from the next than they are wide.
_NARROWEST_PEAK, _APART, _SMALLEST_LATTICE = 100, 0.25, 50
#: One side of a comparison: a sample's name or number, a pattern, or a list of replicates.
Side: TypeAlias = str | int | Sequence[str | int]
#: What a `ChipTable` takes over from the channels that were read.
_CARRIED = (
    "rows", "intervals", "stated", "sources", "shared_share", "are_peaks", "outside_reads", "spike_ins",
    "foreign_contigs",
)  # fmt: skip


@dataclass(frozen=True)
class ChipReading:
    one_based: bool | None
    bin_size: int | None
    regions: PathLike | Sequence[PathLike] | None
    blacklist: PathLike | None
    min_quality: int
    spike_ins: "SpikeInOption"
    min_overlap: int
    shift: int | None
    keep_duplicates: bool
    options: "ReadOptions | None"

    def __post_init__(self) -> None:
        if self.one_based is not None:
            check_switch("one_based", self.one_based)
        check_switch("keep_duplicates", self.keep_duplicates)
        for path in self.regions if isinstance(self.regions, list | tuple) else [self.regions]:
            if path is not None:
                check_path("regions", path)
        if self.blacklist is not None:
            check_path("blacklist", self.blacklist)


@dataclass(frozen=True)
class AskedDesign:
    """The options that say which samples are compared."""

    columns: tuple[Side, Side] | None
    dye_swap: bool
    samples: Sheets = None
    formula: str | None = None
    reference: Mapping[str, object] | None = None
    against_input: bool | None = None


class SidesRead(Step):
    n_rows: int
    reference: str
    other: str
    NOTE = "Read {n_rows:,} rows. Reference: {reference}. Other sample: {other}."


class ConditionsRead(Step):
    n_rows: int
    conditions: dict[str, list[str]]
    NOTE = "Read {n_rows:,} rows. The conditions, the reference first: {listed}."

    @property
    def listed(self) -> str:
        return "; ".join(f"{name} ({', '.join(samples)})" for name, samples in self.conditions.items())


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
    #: By sample, its counts in the spike-in's bins or in the control peaks.
    spike_ins: dict[str, Host] | None = None
    #: Contigs that seem to be of a spike-in genome, and were read like the others.
    foreign_contigs: tuple[str, ...] = ()
    #: By sample, the name of its input or IgG; and by that name, its values in the same rows.
    control_of: dict[str, str] = field(default_factory=dict)
    controls: dict[str, Host] = field(default_factory=dict)

    def of_sides(self, reference: list[str], other: list[str]) -> "ChipTable":
        """With these of its samples."""
        if (reference, other) == (list(self.reference), list(self.other)):
            return self
        values = dict(self.reference.items()) | dict(self.other.items())
        return replace(self, reference=_side(values, reference), other=_side(values, other))

    def _headline(self) -> str:
        return f"of {len(self.rows):,} rows"

    def _answer(self) -> dict[str, object]:
        return {"reference": list(self.reference), "other": list(self.other)}


@progress("Reading")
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
    spike_ins: "SpikeInOption" = None,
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
    table, experiment, _ = take_table(channels, AskedDesign(columns, dye_swap), reading, Record())
    if len(experiment.conditions) > 2:
        raise InputError(
            f"There are {len(experiment.conditions)} conditions: {name_some(experiment.conditions)}. Choose two with "
            "--columns, or give the files themselves to differential_binding."
        )
    return table


def take_table(
    x: Data, asked: AskedDesign, reading: ChipReading, record: Record
) -> tuple[ChipTable, ChipExperiment, list[str]]:
    """The samples of files, of a table in memory, or of a `ChipTable`. All conditions but the first are `other`.

    Last come the samples in the order that the user sees: that of `columns`, or else that of the input.
    """
    from gpuexpr.io.expression.reading import take_sheets
    from gpuexpr.io.text.source import ReadOptions

    named = None if asked.columns is None else _as_texts(asked.columns)
    sheets, paths = take_sheets(asked.samples, reading.options or ReadOptions())
    if isinstance(x, ChipTable) and named is None and not sheets and asked.formula is reading.spike_ins is None:
        record.add(*x._steps)
        return x, Comparison(list(x.reference), list(x.other)).as_experiment(), [*x.reference, *x.other]
    channels = _as_channels(x, named, reading, are_files=are_paths(x))
    sheets = sheets or ([] if channels.sheet is None else [channels.sheet])
    choosing = Record(checks=record.checks)
    experiment = _experiment(channels, named, sheets, asked, choosing)
    reference = next(iter(experiment.conditions.values()))
    other, values = experiment.samples[len(reference) :], channels.values | channels.controls
    read: Step = SidesRead(len(channels.rows), ", ".join(reference), ", ".join(other))
    if len(experiment.conditions) > 2:
        read = ConditionsRead(len(channels.rows), experiment.conditions)
    record.add(read, *choosing.steps, *channels.notes)
    control_of = _controls_of(experiment, channels) if asked.against_input is not False else {}
    first, *others = experiment.conditions
    is_input = is_an_input(reference, other) or (bool(sheets) and named is None and is_an_input([first], others))
    table = ChipTable(
        reference=_side(values, reference),
        other=_side(values, other),
        reference_is_input=is_input or set(reference) <= set(channels.controls),
        control_of=control_of,
        controls={name: values[name] for name in control_of.values()},
        **{name: getattr(channels, name) for name in _CARRIED},
        **history(record.steps),
    )
    in_order = experiment.samples if named else [name for name in values if name in experiment.sheet.index]
    return replace(table, sources=(*table.sources, *paths)), experiment, in_order


def _side(values: Mapping[str, Host], names: list[str]) -> Frame:
    import pandas as pd

    return pd.DataFrame({name: values[name] for name in names})


def _experiment(
    channels: "ChipChannels",
    named: tuple[str, str] | None,
    sheets: list[SampleSheet],
    asked: AskedDesign,
    record: Record,
) -> ChipExperiment:
    names, reference = list(channels.values), asked.reference or {}
    is_given = named is not None or check_switch("dye_swap", asked.dye_swap)
    if len(names) < 2 and channels.intervals is None and any(map(is_titled_sample, channels.rows)):
        raise InputError(
            "This looks like a sample sheet, but it names no reads. Give it a column bamReads or Counts; or give the "
            "counts or the BAM files first, and this sheet to --samples."
        )
    if channels.control_of and not is_given and (asked.against_input or _is_one_condition(channels, sheets)):
        controls = list(dict.fromkeys(channels.control_of.values()))
        return Comparison(controls, [name for name in names if name not in controls]).as_experiment()
    if sheets:
        sides = sides_by_names(names, channels.by_dye, named, asked.dye_swap, record) if is_given else None
        if sides is not None:
            sheets = [_without_unchosen(sheet, names, [*sides.reference, *sides.other]) for sheet in sheets]
        return conditions_by_sheet(
            names, sides, sheets, asked.formula, reference, record, against_input=bool(asked.against_input)
        )
    needs_sheet = InputError("--formula and --reference need a sample sheet; give one with --samples.")
    if asked.formula is not None:
        raise needs_sheet
    try:
        sides = sides_by_names(names, channels.by_dye, named, asked.dye_swap, record)
    except SidesUnknown:
        if is_given or (found := conditions_by_names(names, reference, record)) is None:
            raise
        return found
    if reference:
        raise needs_sheet
    return sides.as_experiment()


def _without_unchosen(sheet: SampleSheet, names: list[str], chosen: list[str]) -> SampleSheet:
    """Samples that `--columns` passes over must not be reported as lacking from the data."""
    import pandas as pd

    if (match := match_names(sheet, pd.Index(names, dtype=object))) is None:
        return sheet
    kept = {row for name, rows in zip(names, match.rows, strict=True) if name in chosen for row in rows}
    passed = list({row for rows in match.rows for row in rows} - kept) if kept else []
    text, typed = (part.drop(index=passed).reset_index(drop=True) for part in (sheet.text, sheet.typed))
    return replace(sheet, text=text, typed=typed)


def _is_one_condition(channels: "ChipChannels", sheets: list[SampleSheet]) -> bool:
    """Whether the sheet that named the files only lists replicates."""
    if channels.sheet is None or sheets[0] is not channels.sheet:
        return False
    return not has_conditions(channels.sheet.typed)


def _controls_of(experiment: ChipExperiment, channels: "ChipChannels") -> dict[str, str]:
    """By sample, its input, if all have one and not the same: the reader's, the sheet's, or the one named like it."""
    samples = experiment.samples
    inputs = inputs_among(list(channels.values))
    found = channels.control_of or experiment.control_of
    if not found and inputs and not set(inputs) & set(samples):
        found = controls_matched(samples, inputs)
    known = {name: found[name] for name in samples if found.get(name) in channels.values | channels.controls}
    return known if len(known) == len(samples) and len(set(known.values()) - set(samples)) > 1 else {}


def _as_texts(columns: tuple[Side, Side]) -> tuple[str, str]:
    """Each side as the command line names it."""
    if isinstance(columns, Mapping | os.PathLike) or is_pandas(as_pandas(columns)):
        raise InputError("The second argument, columns, names two sides. Give a sample sheet as samples=.")
    if isinstance(columns, str) or len(columns) != 2:
        raise InputError(
            f"columns is {columns!r}; give two, the reference and the other sample, or a sheet as samples=."
        )
    first, second = (",".join(map(str, side)) if isinstance(side, list | tuple) else str(side) for side in columns)
    return first, second


def _as_channels(x: Data, columns: tuple[str, str] | None, reading: ChipReading, *, are_files: bool) -> "ChipChannels":
    import pandas as pd

    from gpuexpr.io.genome.channels import ChipChannels
    from gpuexpr.io.genome.diffbind import lists_files
    from gpuexpr.io.genome.reading import channels_in_memory, read_channels

    if are_files:
        return read_channels(x, columns=columns, **vars(reading))
    if isinstance(x, ChipChannels | ChipTable) and reading.spike_ins is not None:
        raise InputError("These samples have been read already; give spike_ins to read_chip.")
    if isinstance(x, ChipChannels):
        return x
    if isinstance(x, ChipTable):
        values = {name: column.to_numpy() for side in (x.reference, x.other) for name, column in side.items()}
        # Its sides are chosen anew, so only the reader's remarks still hold.
        carried = {name: getattr(x, name) for name in _CARRIED}
        carried |= {"control_of": x.control_of, "controls": x.controls}
        return ChipChannels(values=values, notes=notes_of(x._all(Remark)), **carried)
    if isinstance(x, list | tuple) and any(isinstance(part, str | os.PathLike | pd.DataFrame) for part in x[:2]):
        raise InputError("x is one table in memory, or the paths of files. Give a sample sheet as samples=.")
    table = as_pandas(x)
    if not is_pandas(table):
        array = to_host(table)
        if array.ndim != 2:
            raise InputError(f"x has shape {array.shape}; give rows x samples, or the paths of files.")
        table = pd.DataFrame(array, columns=[str(j + 1) for j in range(array.shape[1])])
    if lists_files(table := pd.DataFrame(table)):
        return read_channels(table, columns=columns, **vars(reading))
    if given := [name for name in ("bin_size", "regions", "blacklist") if getattr(reading, name) is not None]:
        raise InputError(f"{given[0]} is for files, and cannot be used with a table in memory.")
    return channels_in_memory(table, columns, reading.one_based, spike_ins=reading.spike_ins)


def release_parser_memory() -> None:
    """Arrow keeps that of the parsed text for its next file, which would add 400 MB to the fit of a genome."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()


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
