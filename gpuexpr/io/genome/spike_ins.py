"""What `--spike-ins` names: contigs, a file of reads for each sample, control regions, or a table of counts."""

import glob
import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_path, counted, name_some
from gpuexpr.intervals.overlaps import touching
from gpuexpr.io.genome.annotation import read_regions
from gpuexpr.io.genome.bam import alignment_kind
from gpuexpr.io.genome.channels import ChipChannels
from gpuexpr.io.genome.columns import annotation_columns
from gpuexpr.io.genome.libraries import holds_reads
from gpuexpr.io.genome.opened import ChipFile
from gpuexpr.io.genome.peaks import holds_numbers, peak_format
from gpuexpr.io.genome.table import from_table
from gpuexpr.io.text.grid import Grid
from gpuexpr.io.text.source import ReadOptions, existing
from gpuexpr.io.text.tables import grid_of_frame
from gpuexpr.table.aliases import Frame
from gpuexpr.table.frames import as_pandas
from gpuexpr.table.matching import match_names, sheet_of

SpikeInOption: TypeAlias = str | PathLike | Sequence[PathLike] | pd.DataFrame | None

_FILE_NAME = re.compile(r"(?i)[/\\]|\.(bam|bed|\w*peak|tagalign|[ct]sv|txt|xlsx?|gz)$")
_OTHER_GENOME = re.compile(
    r"(?i)(?:^|[\W_]|^chr)(dm\d|dmel|drosophila|fly|bdgp\d|saccer\d?|scer|yeast|s?_?pombe|spom|e[._]?coli|lambda|phix\d*"
    r"|puc19|spike(?:_?ins?)?\d*|ercc|mm(?:9|10|39)|mouse|hg(?:19|38)|human|ce1[01]|U00096|NC_000913|NC_001416|J02459)"
    r"(?![a-z\d]|_patch)"
)
#: Contigs whose names tell of no genome are the host's if they have this share of the reads.
_HOST_SHARE = 0.1


@dataclass(frozen=True)
class SpikeIns:
    """One of the four is given, or none. Only a sheet's `files` may have `contigs` beside them."""

    contigs: tuple[str, ...] = ()
    #: By sample, or until `for_samples` by their own paths; so are the `counts`, or by their columns.
    files: dict[str, Path] = field(default_factory=dict)
    counts: dict[str, Host] = field(default_factory=dict)
    regions: dict[str, Frame] = field(default_factory=dict)
    sources: tuple[Path, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.contigs or self.sources or self.counts)

    def __str__(self) -> str:
        return name_some(self.contigs or [path.name for path in self.sources], 3) or "a table"


def parse_spike_ins(given: SpikeInOption) -> tuple[tuple[str, ...], list[Path]]:
    """The patterns of contigs, or else the files, which may not exist. Commas separate either."""
    items = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    contigs, paths = [], []
    for item in items:
        if not isinstance(item, str) or os.path.isfile(item):
            paths.append(check_path("spike_ins", item))
            continue
        for part in map(str.strip, item.split(",")):
            if os.path.isfile(part) or _FILE_NAME.search(part):
                paths += map(Path, sorted(glob.glob(os.path.expanduser(part))) or [part])
            else:
                contigs.append(part)
    if contigs and paths:
        raise InputError(f"--spike-ins takes contigs or files, not both; {contigs[0]!r} is no file.")
    return tuple(contigs), paths


def read_spike_ins(given: SpikeInOption, options: ReadOptions) -> SpikeIns:
    if isinstance(given := as_pandas(given), pd.DataFrame):
        grid = grid_of_frame(given, "spike_ins")
        if not _lists_counts(grid):
            raise InputError("As a DataFrame, spike_ins needs a column of counts for each sample. Give regions as BED.")
        return SpikeIns(counts=from_table(grid, None, None, options).values)
    contigs, paths = parse_spike_ins(given)
    paths = [path for path in map(existing, paths) if alignment_kind(path) != "index"]
    found = SpikeIns(contigs, sources=tuple(paths))
    are_reads = [holds_reads(path) for path in paths]
    if all(are_reads):
        return replace(found, files={str(path): path for path in paths})
    grids = [ChipFile(path, options).table for path, reads in zip(paths, are_reads, strict=True) if not reads]
    if any(are_reads) or (len(grids) > 1 and any(map(_lists_counts, grids))):
        raise InputError("--spike-ins takes a file of reads for each sample, or files of regions, or one table.")
    if _lists_counts(grids[0]):
        return replace(found, counts=from_table(grids[0], None, None, options).values)
    return replace(found, regions={str(path): read_regions(path, options) for path in paths})


def _lists_counts(grid: Grid) -> bool:
    if not grid.has_header:
        return len(grid.columns) > 4 and peak_format(grid) is None
    described = annotation_columns(grid.names)
    return sum(holds_numbers(grid, j) for j in range(len(grid.columns)) if j not in described) > 1


def for_samples(
    spike_ins: SpikeIns, samples: list[str], needed: Collection[str], notes: list[str], *, in_order: bool = False
) -> SpikeIns:
    """With its files or columns under their samples' names. Files that name no sample may be taken `in_order`."""
    own = list(spike_ins.files or spike_ins.counts)
    if not own:
        return spike_ins
    labels = [Path(name).name for name in own] if spike_ins.files else own
    if len(set(labels)) < len(labels):
        labels = [name.replace(os.sep, "_") for name in own]
    match = match_names(sheet_of(pd.DataFrame({"sample": labels})), pd.Index(samples))
    if match is None and spike_ins.files and sorted(ours := _distinctive(samples)) == sorted(_distinctive(labels)):
        by_part = dict(zip(_distinctive(labels), own, strict=True))
        pairs = {name: by_part[part] for name, part in zip(samples, ours, strict=True)}
    elif match is None and in_order and spike_ins.files and len(own) == len(samples):
        pairs = dict(zip(samples, own, strict=True))
    else:
        rows = [[]] * len(samples) if match is None else match.rows
        pairs = {name: own[found[0]] for name, found in zip(samples, rows, strict=True) if len(found) == 1}
    if absent := [name for name in needed if name not in pairs]:
        kind = "file" if spike_ins.files else "column"
        raise InputError(
            f"--spike-ins has no {kind} for sample {name_some(absent)}; it has {name_some(labels, 8)}. Give each "
            f"sample a {kind} that is named after it, or give control regions as BED."
        )
    if any(name != theirs for name, theirs in pairs.items()):
        notes.append(f"The spike-ins were paired so: {'; '.join(f'{a} with {b}' for a, b in pairs.items())}.")
    if spike_ins.files:
        return replace(spike_ins, files={name: spike_ins.files[theirs] for name, theirs in pairs.items()})
    return replace(spike_ins, counts={name: spike_ins.counts[theirs] for name, theirs in pairs.items()})


def _distinctive(names: list[str]) -> list[str]:
    """Without what all start or end with, so that ``wt_hg38`` finds ``wt_dm6.bam``."""
    start, end = (len(os.path.commonprefix([name[::way] for name in names])) for way in (1, -1))
    return [name[start : len(name) - end] for name in names]


def named_contigs(
    contigs: list[str], patterns: Sequence[str], *, must_match: bool = True, may_be_all: bool = False
) -> Host:
    """Whether each contig is one of the spike-in's."""
    named = np.zeros(len(contigs), bool)
    for pattern in patterns:
        matches = np.array([name == pattern or fnmatchcase(name, pattern) for name in contigs])
        if must_match and not matches.any():
            likely = [name for name in contigs if _OTHER_GENOME.search(name)] or contigs
            raise InputError(
                f"--spike-ins {pattern!r} is no file, and matches no contig that all the samples have, such as "
                f"{name_some(likely)}. A pattern is written like 'dm6_*'."
            )
        named |= matches
    if named.all() and not may_be_all:
        raise InputError(f"--spike-ins {name_some(patterns)} matches every contig, so nothing is left to compare.")
    return named


def foreign_contigs(reads: Mapping[str, float]) -> tuple[str, ...]:
    """The contigs with reads that are named after another genome than the host's."""
    genomes = {name: found[1].lower() if (found := _OTHER_GENOME.search(name)) else "" for name in reads}
    totals: Counter[str] = Counter()
    for name, genome in genomes.items():
        totals[genome] += int(reads[name])
    host = "" if totals[""] >= _HOST_SHARE * totals.total() else totals.most_common(1)[0][0]
    return tuple(name for name, genome in genomes.items() if genome not in ("", host) and reads[name] > 0)


def usable_counts(counts: dict[str, Host], spike_ins: SpikeIns, notes: list[str]) -> dict[str, Host]:
    """Without the rows that are empty in every sample, or missing in one."""
    table = np.array(list(counts.values()), np.float64)
    table = table[:, np.isfinite(table).all(axis=0) & table.any(axis=0)]
    if empty := [name for name, row in zip(counts, table, strict=True) if not row.any()]:
        raise InputError(f"Sample {name_some(empty)} has no reads in the spike-ins ({spike_ins}), so cannot be scaled.")
    totals = table.sum(axis=1)
    notes.append(
        f"The spike-ins ({spike_ins}) have {counted(table.shape[1], 'bin' if spike_ins.contigs else 'region')}, "
        f"with {totals.min():,.0f} to {totals.max():,.0f} reads in a sample."
    )
    return dict(zip(counts, table, strict=True))


def with_own_rows(
    channels: ChipChannels, spike_ins: SpikeIns, needed: Collection[str], notes: list[str]
) -> ChipChannels:
    """For a table or tracks: the spike-ins are among its rows. Those of another genome then count as missing."""
    if (intervals := channels.intervals) is None:
        raise InputError(
            f"--spike-ins {spike_ins} needs positions: columns named chrom, start and end, or chr and position."
        )
    values = channels.values
    if spike_ins.contigs:
        contigs = intervals["chrom"].dropna().unique()
        chosen = intervals["chrom"].isin(contigs[named_contigs(list(map(str, contigs)), spike_ins.contigs)]).to_numpy()
        values = {name: np.where(chosen, np.nan, column) for name, column in values.items()}
        notes.append(f"Rows on the spike-in's contigs count as missing: {counted(int(chosen.sum()), 'row')}.")
    else:
        chosen = np.logical_or.reduce([touching(intervals, regions) for regions in spike_ins.regions.values()])
        if not chosen.any():
            raise InputError(
                f"No row overlaps the regions of --spike-ins {spike_ins}. Give a table of the counts in those regions."
            )
    counts = usable_counts({name: channels.values[name][chosen] for name in needed}, spike_ins, notes)
    return replace(channels, values=values, spike_ins=counts)


def foreign_rows(channels: ChipChannels) -> tuple[str, ...]:
    """`foreign_contigs` for a table or tracks, by their rows that have a signal."""
    if channels.intervals is None:
        return ()
    chrom = channels.intervals["chrom"]
    if not any(_OTHER_GENOME.search(str(name)) for name in chrom.unique()):
        return ()
    filled = np.logical_or.reduce([np.abs(column) > 0 for column in channels.values.values()])
    return foreign_contigs({str(name): n for name, n in chrom[filled].value_counts(sort=False).items()})
