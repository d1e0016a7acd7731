"""From the files of a ChIP experiment to its channels, whatever their format."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_switch, name_some, warn
from gpuexpr.io.genome import tracks
from gpuexpr.io.genome.annotation import read_regions
from gpuexpr.io.genome.bam import alignment_kind
from gpuexpr.io.genome.blacklist import without_blacklisted
from gpuexpr.io.genome.catalogue import format_of, own_join
from gpuexpr.io.genome.channels import ChipChannels, side_by_side
from gpuexpr.io.genome.counting import MIN_QUALITY, count_fragments
from gpuexpr.io.genome.opened import ChipFile
from gpuexpr.io.genome.peaks import refuse_peak_list
from gpuexpr.io.genome.positions import zero_based
from gpuexpr.io.genome.rebinning import on_one_grid
from gpuexpr.io.genome.table import from_table
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.source import ReadOptions, existing
from gpuexpr.io.text.tables import grid_of_frame
from gpuexpr.table.aliases import Frame

Paths = PathLike | Sequence[PathLike]


def read_channels(
    paths: Paths,
    *,
    columns: tuple[str, str] | None = None,
    one_based: bool | None = None,
    bin_size: int | None = None,
    regions: Paths | None = None,
    blacklist: PathLike | None = None,
    min_quality: int = MIN_QUALITY,
    spike_ins: str | PathLike | Sequence[PathLike] | None = None,
    min_overlap: int = 2,
    shift: int | None = None,
    keep_duplicates: bool = False,
    options: ReadOptions | None = None,
) -> ChipChannels:
    """Every column or file that could be a sample. The options are `read_chip`'s.

    `columns` chooses nothing here: what it names must be numbers, and is read even if it looks like annotation.
    """
    options = options or ReadOptions()
    notes: list[str] = []
    files, are_alignments = _data_files(_existing(paths, "paths"), notes)
    region_files = [] if regions is None else _existing(regions, "regions")
    blacklists = [] if blacklist is None else _existing(blacklist, "blacklist")
    one_based = None if one_based is None else check_switch("one_based", one_based)
    if region_files and not are_alignments:
        raise InputError("--regions is for counting the reads of BAM files; tables and tracks have their own rows.")
    # These are read first, so that a fault in them is found before minutes of counting.
    peaks = {str(path): read_regions(path, options) for path in region_files}
    excluded = {str(path): read_regions(path, options) for path in blacklists}
    if are_alignments:
        channels = count_fragments(_labelled(files), bin_size, peaks, min_quality, notes)
    else:
        channels = _read_signals(_labelled(files), columns, one_based, bin_size, options, notes)
        if min_quality != MIN_QUALITY:
            warn("--min-quality is for BAM files, and was not used.")
    for source, listed in excluded.items():
        channels = without_blacklisted(channels, listed, source, notes, drop=are_alignments)
    return replace(channels, notes=tuple(dict.fromkeys(notes)), sources=(*files, *region_files, *blacklists))


def channels_in_memory(table: Frame, columns: tuple[str, str] | None, one_based: bool | None) -> ChipChannels:
    """`read_channels` for a DataFrame, whose columns are understood as a file's would be."""
    grid = grid_of_frame(table, "The table")
    return replace(from_table(grid, columns, one_based, ReadOptions()), notes=tuple(grid.notes))


def _data_files(paths: list[Path], notes: list[str]) -> tuple[list[Path], bool]:
    """The files without the indexes that a pattern brings along, and whether they are BAM."""
    kinds = {path: alignment_kind(path) for path in paths}
    files = [path for path in paths if kinds[path] != "index"]
    if len({path.resolve() for path in files}) < len(files) or not files:
        raise InputError("Give one table, or several different files.")
    if len(files) < len(paths):
        notes.append(f"Passed over, as indexes: {name_some(path.name for path in paths if path not in files)}.")
    if unread := [path for path in files if kinds[path] in ("SAM", "CRAM")]:
        raise InputError(f"{unread[0]} is a {kinds[unread[0]]} file; convert it to BAM with samtools view -b.")
    others = [path for path in files if kinds[path] != "bam"]
    if 0 < len(others) < len(files):
        raise InputError(
            f"{others[0]} is not a BAM file, or is damaged, and BAM files are compared only with each other. "
            "Peaks go to --regions."
        )
    return files, not others


def _existing(paths: Paths, argument: str) -> list[Path]:
    if isinstance(paths, Iterable) and not isinstance(paths, str):
        return [existing(path, argument) for path in paths]
    return [existing(paths, argument)]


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
