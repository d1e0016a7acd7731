"""From the files of a ChIP experiment to its channels, whatever their format."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_count, check_path, check_switch, name_some, warn
from gpuexpr.io.expression.samples import read_sheet
from gpuexpr.io.genome import tracks
from gpuexpr.io.genome.annotation import read_regions
from gpuexpr.io.genome.bam import alignment_kind
from gpuexpr.io.genome.bed_reads import bed_layout
from gpuexpr.io.genome.blacklist import without_blacklisted
from gpuexpr.io.genome.catalogue import format_of, own_join
from gpuexpr.io.genome.channels import ChipChannels, side_by_side
from gpuexpr.io.genome.counting import Counting, count_fragments, count_spike_ins
from gpuexpr.io.genome.diffbind import Experiment, is_diffbind_sheet, read_count_files, read_experiment
from gpuexpr.io.genome.libraries import MIN_QUALITY, ReadFilter, holds_reads
from gpuexpr.io.genome.opened import ChipFile
from gpuexpr.io.genome.peaks import refuse_peak_list
from gpuexpr.io.genome.positions import zero_based
from gpuexpr.io.genome.rebinning import on_one_grid
from gpuexpr.io.genome.spike_ins import (
    SpikeInOption,
    SpikeIns,
    for_samples,
    foreign_rows,
    read_spike_ins,
    usable_counts,
    with_own_rows,
)
from gpuexpr.io.genome.table import from_table
from gpuexpr.io.genome.windows import PeakSets
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.source import ReadOptions, existing, unpacked
from gpuexpr.io.text.tables import grid_of_frame
from gpuexpr.table.aliases import Frame
from gpuexpr.table.labels import is_pandas
from gpuexpr.table.matching import SampleSheet, sheet_of
from gpuexpr.table.patterns import expand

Paths = PathLike | Sequence[PathLike]
#: DiffBind's default.
_MIN_OVERLAP = 2


def read_channels(
    paths: Paths | Frame,
    *,
    columns: tuple[str, str] | None = None,
    one_based: bool | None = None,
    bin_size: int | None = None,
    regions: Paths | None = None,
    blacklist: PathLike | None = None,
    min_quality: int = MIN_QUALITY,
    spike_ins: SpikeInOption = None,
    min_overlap: int = _MIN_OVERLAP,
    shift: int | None = None,
    keep_duplicates: bool = False,
    options: ReadOptions | None = None,
) -> ChipChannels:
    """Every column or file that could be a sample. A DataFrame is a DiffBind sheet. The options are `read_chip`'s.

    `columns` chooses nothing here: what it names must be numbers, and is read even if it looks like annotation.
    """
    options = options or ReadOptions()
    notes: list[str] = []
    one_based = None if one_based is None else check_switch("one_based", one_based)
    min_overlap = check_count("min_overlap", min_overlap)
    how = Counting(
        None if bin_size is None else check_count("bin_size", bin_size),
        ReadFilter(check_count("min_quality", min_quality, least=0), check_switch("keep_duplicates", keep_duplicates)),
        None if shift is None else check_count("shift", shift, least=0),
    )
    files = [] if is_pandas(paths) else _data_files(_existing(paths, "paths"), notes)
    region_files = [] if regions is None else _existing(regions, "regions")
    blacklists = [] if blacklist is None else _existing(blacklist, "blacklist")
    # All that is small is read first, so that a fault in it is found before minutes of counting.
    spikes = read_spike_ins(spike_ins, options)
    has_rows, has_spike_ins = bool(region_files) or bin_size is not None, bool(spikes.sources or spikes.counts)
    sheet = None
    if found := _sheet_among(files, options) if files else (sheet_of(paths), Path()):
        sheet = read_experiment(*found, notes, has_rows=has_rows, has_spike_ins=has_spike_ins)
    if sheet is not None and sheet.spike_ins:
        spikes = replace(spikes, files=sheet.spike_ins, sources=tuple(sheet.spike_ins.values()))
    reads = sheet.reads if sheet else _labelled(files) if any(map(holds_reads, files)) else {}
    if reads and sheet is None:
        _refuse_doubtful(files)
    if region_files and not reads:
        raise InputError("--regions is for counting the reads of BAM files; tables and tracks have their own rows.")
    peaks = _peak_sets(region_files, sheet, min_overlap, options, notes)
    excluded = {str(path): read_regions(path, options) for path in blacklists}
    if reads:
        if not (sheet and sheet.spike_ins):
            spikes = for_samples(spikes, list(reads), reads, notes, in_order=sheet is None)
        channels = count_fragments(reads, sheet.controls if sheet else {}, peaks, spikes, how, notes)
        if spikes.counts:
            channels = replace(channels, spike_ins=usable_counts(spikes.counts, spikes, notes), foreign_contigs=())
    elif sheet is not None:
        channels = read_count_files(sheet.counts, one_based, options, notes)
    else:
        channels = _read_signals(_labelled(files), columns, one_based, bin_size, options, notes)
    _warn_of_unused(how, [*reads.values(), *spikes.files.values()])
    for source, listed in excluded.items():
        channels = without_blacklisted(channels, listed, source, notes, drop=bool(reads))
    if not reads:
        channels = _with_spike_ins(channels, spikes, columns, how.kept, notes, paired=bool(sheet and sheet.spike_ins))
    if sheet is not None:
        channels = replace(channels, sheet=sheet.sheet, control_of=sheet.control_of)
    sources = *files, *(sheet.files if sheet else ()), *region_files, *blacklists, *spikes.sources
    return replace(channels, notes=tuple(dict.fromkeys(notes)), sources=tuple(dict.fromkeys(sources)))


def channels_in_memory(
    table: Frame, columns: tuple[str, str] | None, one_based: bool | None, *, spike_ins: SpikeInOption = None
) -> ChipChannels:
    """`read_channels` for a DataFrame, whose columns are understood as a file's would be."""
    grid, spikes = grid_of_frame(table, "The table"), read_spike_ins(spike_ins, ReadOptions())
    channels = from_table(grid, columns, one_based, ReadOptions())
    channels = _with_spike_ins(channels, spikes, columns, ReadFilter(MIN_QUALITY, False), grid.notes)
    return replace(channels, notes=tuple(grid.notes), sources=spikes.sources)


def _sheet_among(files: list[Path], options: ReadOptions) -> tuple[SampleSheet, Path] | None:
    """And its folder."""
    sheets = [path for path in files if is_diffbind_sheet(path, options)]
    if not sheets:
        return None
    if len(files) > 1:
        raise InputError(f"{sheets[0]} is a sample sheet. Give it alone, or give it to --samples.")
    return read_sheet(sheets[0], replace(options, header=None)), sheets[0].parent


def _refuse_doubtful(files: list[Path]) -> None:
    """A shallow library may not show what it is. It passes only beside one that is written alike."""
    layouts = {path: bed_layout(path) for path in files}
    sure = {(layout.kind, layout.width) for layout in layouts.values() if layout and layout.evidence != "none"}
    for path, layout in layouts.items():
        if layout is not None and (layout.kind, layout.width) not in sure:
            raise InputError(
                f"{path} is not a BAM file, and looks like peaks rather than reads. Peaks go to --regions; if it "
                "does hold reads, name it in the column bamReads of a sheet."
            )


def _peak_sets(
    given: list[Path], sheet: Experiment | None, min_overlap: int, options: ReadOptions, notes: list[str]
) -> PeakSets:
    """All the regions that were `given`, or else the consensus of the sheet's."""
    if sheet is None or not sheet.peaks:
        if min_overlap != _MIN_OVERLAP:
            warn("--min-overlap is for the peaks of a sheet, and was not used.")
        return PeakSets({str(path): _peaks(path, options) for path in given})
    n_samples = Counter(sheet.peaks.values())
    if len(n_samples) < min_overlap:
        notes.append(f"The sheet names fewer files of peaks than --min-overlap {min_overlap}, so every peak was kept.")
        min_overlap = 1
    regions = {str(path): _peaks(path, options) for path in n_samples if not _is_empty(path)}
    if not regions:
        raise InputError(f"The files of peaks of {sheet.sheet.source} are all empty. Give --regions or --bin-size.")
    if without := [name for name in sheet.reads if str(sheet.peaks.get(name)) not in regions]:
        notes.append(f"Sample {name_some(without)} has no peaks, and was counted in those of the others.")
    return PeakSets(regions, {str(path): n for path, n in n_samples.items()}, min_overlap)


def _is_empty(path: Path) -> bool:
    with unpacked(path) as (_, file):
        return not file.read(100).strip()


def _peaks(path: Path, options: ReadOptions) -> Frame:
    # By their shape alone, the joined peaks of several samples cannot be told from fragments.
    if (layout := bed_layout(path)) is not None and layout.evidence == "format":
        raise InputError(f"{path} lists reads or fragments, not peaks. Give it as a sample, or call peaks with MACS.")
    return read_regions(path, options)


def _warn_of_unused(how: Counting, reads: list[Path]) -> None:
    kinds = {"bam" if (layout := bed_layout(path)) is None else layout.kind for path in reads}
    for option, is_given, users, files in (
        ("--min-quality", how.kept.min_quality != MIN_QUALITY, {"bam"}, "BAM files"),
        ("--keep-duplicates", how.kept.keep_duplicates, {"bam", "cells"}, "BAM files and 10x's fragments"),
        ("--shift", how.shift is not None, {"bam", "reads"}, "single reads"),
    ):
        if is_given and not kinds & users:
            warn(f"{option} is for {files}, and was not used.")


def _with_spike_ins(
    channels: ChipChannels,
    spikes: SpikeIns,
    columns: tuple[str, str] | None,
    kept: ReadFilter,
    notes: list[str],
    *,
    paired: bool = False,
) -> ChipChannels:
    """For a table or tracks. Only the samples that `columns` names need have any."""
    if not spikes:
        return replace(channels, foreign_contigs=foreign_rows(channels))
    names = list(channels.values)
    needed = names if columns is None else [name for side in columns for name in expand(side, names, [])]
    if not paired:
        spikes = for_samples(spikes, names, needed, notes)
    if spikes.files:
        return replace(channels, spike_ins=count_spike_ins(spikes, needed, {}, kept, notes))
    if spikes.counts:
        return replace(channels, spike_ins=usable_counts({name: spikes.counts[name] for name in needed}, spikes, notes))
    return with_own_rows(channels, spikes, needed, notes)


def _data_files(paths: list[Path], notes: list[str]) -> list[Path]:
    """The files without the indexes that a pattern brings along."""
    files = [path for path in paths if alignment_kind(path) != "index"]
    if len({path.resolve() for path in files}) < len(files) or not files:
        raise InputError("Give one table, or several different files.")
    if len(files) < len(paths):
        notes.append(f"Passed over, as indexes: {name_some(path.name for path in paths if path not in files)}.")
    return files


def _existing(paths: Paths, argument: str) -> list[Path]:
    given = paths if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    found = [check_path(argument, path).expanduser() for path in given]
    if len(missing := [str(path) for path in found if not path.exists()]) > 1:
        raise InputError(f"{missing[0]} does not exist, nor does {', '.join(missing[1:])}.")
    return [existing(path, argument) for path in found]


def _labelled(files: list[Path]) -> dict[str, Path]:
    stems = [Path(path.name.removesuffix(".gz")).stem for path in files]
    labels = stems if len(set(stems)) == len(stems) else [str(path) for path in files]
    return dict(zip(labels, files, strict=True))


def _read_signals(
    files: dict[str, Path],
    columns: tuple[str, str] | None,
    one_based: bool | None,
    bin_size: int | None,
    options: ReadOptions,
    notes: list[str],
) -> ChipChannels:
    formats, contents = [], {}
    for label, path in files.items():
        file = ChipFile(path, options, notes, label if len(files) > 1 else "")
        formats.append(format_of(file))
        contents[label] = formats[-1].read(file)
    del file  # Its text may be large.
    grids = [content for content in contents.values() if isinstance(content, Grid)]
    named = {label: content for label, content in contents.items() if isinstance(content, ChipChannels)}
    if join := own_join(formats):
        channels = join(contents, notes)
    elif named:
        if len(named) < len(files):
            raise InputError(f"{files[next(iter(named))]} can only be compared with files of the same format.")
        channels = side_by_side(named)
    elif len(files) == 1 and grids:
        channels = from_table(grids[0], columns, one_based, options)
        if bin_size is not None:
            warn("--bin-size is for BAM files and tracks, and was not used: a table keeps its own rows.")
    else:
        channels = on_one_grid({label: _track(content) for label, content in contents.items()}, bin_size, notes)
        channels = replace(channels, intervals=zero_based(channels.intervals, one_based or False, notes))
    notes += [note for grid in grids if grid.notes is not notes for note in grid.notes]
    stated = formats[0].stated
    if stated is not None and all(found.stated == stated for found in formats):
        return replace(channels, stated=stated)
    return channels


def _track(content: Grid | Frame) -> Frame:
    if not isinstance(content, Grid):
        return content.assign(chrom=content["chrom"].astype("category"))
    refuse_peak_list(content)
    return tracks.bedgraph(content)
