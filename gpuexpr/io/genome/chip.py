"""The two samples of a ChIP comparison, from one table or from several files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, name_some
from gpuexpr.io.genome.channels import ChipChannels
from gpuexpr.io.genome.counting import MIN_QUALITY
from gpuexpr.io.genome.names import reference_is_input
from gpuexpr.io.genome.reading import Paths, read_channels
from gpuexpr.io.genome.sides import choose_sides
from gpuexpr.io.text.source import ReadOptions
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Stated
from gpuexpr.table.result import Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ChipTable(Result):
    """`reference` and `other` have a column per replicate, ready for `prepare_channels`.

    `rows` has the file's identifiers and positions as they were written. `intervals` has the same
    places as ``chrom``, ``start`` and ``end``, 0-based and half-open, or is None without positions.
    """

    reference: Frame
    other: Frame
    rows: Frame
    intervals: Frame | None
    notes: tuple[str, ...]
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
    paths: Paths,
    *,
    columns: tuple[str, str] | None = None,
    dye_swap: bool = False,
    one_based: bool | None = None,
    bin_size: int | None = None,
    regions: Paths | None = None,
    blacklist: PathLike | None = None,
    min_quality: int = MIN_QUALITY,
    options: ReadOptions | None = None,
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
    channels = read_channels(
        paths,
        columns=columns,
        one_based=one_based,
        bin_size=bin_size,
        regions=regions,
        blacklist=blacklist,
        min_quality=min_quality,
        options=options,
    )
    return chip_table(channels, *choose_sides(channels, columns, dye_swap))


def chip_table(
    channels: ChipChannels, reference: Sequence[str], other: Sequence[str], notes: Sequence[str] = ()
) -> ChipTable:
    """The comparison of the named channels. `notes` say how they were chosen."""
    chosen = [*reference, *other]
    if absent := [name for name in chosen if name not in channels.values]:
        raise InputError(f"There is no sample {name_some(absent)}; the samples are {name_some(channels.values, 20)}.")
    if len(set(chosen)) < len(chosen) or not len(reference) or not len(other):
        raise InputError("The reference and the other sample each need columns of their own.")
    summary = f"Read {len(channels.rows):,} rows. Reference: {', '.join(reference)}. Other sample: {', '.join(other)}."
    return ChipTable(
        reference=pd.DataFrame({name: channels.values[name] for name in reference}),
        other=pd.DataFrame({name: channels.values[name] for name in other}),
        rows=channels.rows,
        intervals=channels.intervals,
        notes=(summary, *notes, *channels.notes),
        stated=channels.stated,
        sources=channels.sources,
        shared_share=channels.shared_share,
        are_peaks=channels.are_peaks,
        outside_reads=channels.outside_reads,
        reference_is_input=reference_is_input((list(reference), list(other))),
    )
