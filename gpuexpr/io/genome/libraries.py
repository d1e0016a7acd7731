"""Files of reads, whether BAM or text, as streams of fragments on one genome."""

from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError
from gpuexpr.intervals.chromosomes import match_chromosomes, plain_chromosome
from gpuexpr.io.genome import bam
from gpuexpr.io.genome.alignments import Tally
from gpuexpr.io.genome.bed_reads import BedLayout, bed_blocks, bed_extents, bed_layout
from gpuexpr.io.genome.chromosomes import common_spellings, shared_chromosomes
from gpuexpr.table.aliases import Frame

#: Bowtie 2, BWA and STAR all give less than this to a read that fits as well in another place.
MIN_QUALITY = 10
#: A read that was extended to its fragment may end this far beyond its contig.
_OVERHANG = 1000


class ReadFilter(NamedTuple):
    min_quality: int
    keep_duplicates: bool


class Fragments(NamedTuple):
    """As `alignments.Batch`. `contigs` are numbered as in the file's `Library.lengths`."""

    contigs: Host
    positions: Host
    directions: Host
    tally: tuple[int, ...]


@dataclass(frozen=True)
class Library:
    """A BAM file, or with a `layout` a text file, whose `lengths` are only as far as its reads reach."""

    path: Path
    lengths: dict[str, int]
    layout: BedLayout | None

    def fragments(self, kept: ReadFilter, *, in_worker: bool = False) -> Generator[Fragments, None, None]:
        if self.layout is not None:
            yield from self._from_text(self.layout, kept.keep_duplicates)
            return
        with closing(bam.fragments(self.path, *kept, in_worker=in_worker)) as batches:
            for contigs, positions, directions, tally in batches:
                yield Fragments(np.asarray(contigs), np.asarray(positions), np.asarray(directions), tally)

    def _from_text(self, layout: BedLayout, keep_duplicates: bool) -> Generator[Fragments, None, None]:
        numbers = {name: number for number, name in enumerate(self.lengths)}
        for block in bed_blocks(self.path, layout):
            contigs = np.array([numbers[name] for name in block.contigs], np.int64)[block.codes]
            # Indexed by the direction: 0, 1 and -1.
            places = (block.starts + block.ends) // 2, block.starts, block.ends - 1
            positions = np.choose(block.directions, places, mode="wrap")
            times = (block.copies if keep_duplicates else 1) * ~block.are_second_mates
            total, n = int(block.copies.sum()), int(times.sum())
            pairs, duplicates = (0, 0) if layout.kind == "reads" else (n, total - n)
            tally = Tally(total + block.n_discordant, pairs, n - pairs, block.n_discordant, duplicates, 0)
            yield Fragments(contigs.repeat(times), positions.repeat(times), block.directions.repeat(times), tally)


class Genome(NamedTuple):
    lengths: dict[str, int]
    #: By file, where each of its contigs stands among `lengths`, or -1. One more -1 follows, for contig -1.
    codes: dict[Path, Host]
    #: Whether every file has the contig.
    is_shared: Host

    @property
    def is_nuclear(self) -> Host:
        return np.array([plain_chromosome(name) != "m" for name in self.lengths])


def holds_reads(path: Path) -> bool:
    """Whether the file itself shows that it does."""
    if bam.alignment_kind(path) in ("bam", "SAM", "CRAM"):
        return True
    layout = bed_layout(path)
    return layout is not None and layout.evidence != "none"


def open_libraries(paths: Iterable[Path]) -> list[Library]:
    """Each file once. All are looked at before any is read through."""
    layouts = {path: _layout(path) for path in paths}
    headers = {path: bam.contig_lengths(path) for path, layout in layouts.items() if layout is None}
    return [
        Library(path, headers[path] if layout is None else bed_extents(path, layout), layout)
        for path, layout in layouts.items()
    ]


def _layout(path: Path) -> BedLayout | None:
    kind = bam.alignment_kind(path)
    if kind == "bam":
        return None
    if kind in ("SAM", "CRAM"):
        raise InputError(f"{path} is a {kind} file; convert it to BAM with samtools view -b.")
    if (layout := bed_layout(path)) is None:
        raise InputError(
            f"{path} is not a BAM file, nor a BED file of reads or fragments, or it is damaged. Reads are compared "
            "only with reads; peaks go to --regions, or to a sheet's column Peaks."
        )
    return layout


def common_genome(libraries: list[Library], regions: Iterable[Frame], notes: list[str]) -> Genome:
    """The contigs that all BAM files have. Without any, those on which a file has reads, as far as `regions` go."""
    spellings = common_spellings([list(library.lengths) for library in libraries], notes)
    genomes = {
        library.path: dict(zip(names, library.lengths.values(), strict=True))
        for library, names in zip(libraries, spellings, strict=True)
    }
    stated = {library.path: genomes[library.path] for library in libraries if library.layout is None}
    in_all = set(shared_chromosomes({str(path): list(genome) for path, genome in genomes.items()}, []))
    lengths = _stated_lengths(stated, notes) if stated else _reached_lengths(genomes.values(), regions)
    for path, genome in genomes.items():
        if beyond := [name for name, end in genome.items() if end > lengths.get(name, end) + _OVERHANG]:
            raise InputError(
                f"{path} has reads up to {beyond[0]}:{genome[beyond[0]]:,}, but that contig has "
                f"{lengths[beyond[0]]:,} bases in the BAM files. Align them to the same genome."
            )
    numbers = {name: code for code, name in enumerate(lengths)}
    codes = {path: np.array([*(numbers.get(name, -1) for name in genome), -1]) for path, genome in genomes.items()}
    return Genome(lengths, codes, np.array([name in in_all for name in lengths]))


def _reached_lengths(genomes: Iterable[dict[str, int]], regions: Iterable[Frame]) -> dict[str, int]:
    lengths: dict[str, int] = {}
    for genome in genomes:
        lengths |= {name: max(end, lengths.get(name, 0)) for name, end in genome.items()}
    names = list(lengths)
    for frame in regions:
        ends = frame.groupby("chrom", observed=True)["end"].max()
        for code, end in zip(match_chromosomes(ends.index, names), ends.tolist(), strict=True):
            if code >= 0:
                lengths[names[code]] = max(lengths[names[code]], end + 1)
    return lengths


def _stated_lengths(genomes: dict[Path, dict[str, int]], notes: list[str]) -> dict[str, int]:
    first_path, first = next(iter(genomes.items()))
    lengths = {}
    for name in shared_chromosomes({str(path): list(genome) for path, genome in genomes.items()}, notes):
        odd = next((path for path, genome in genomes.items() if genome[name] != first[name]), None)
        if odd is None:
            lengths[name] = first[name]
        elif plain_chromosome(name) == "m":
            # hg19 and GRCh37 differ in this alone.
            notes.append(f"Left out {name!r}, of which the files have different versions.")
        else:
            raise InputError(
                f"{first_path} and {odd} were aligned to different genomes: {name!r} has "
                f"{first[name]:,} bases in one and {genomes[odd][name]:,} in the other. Align them to the same one."
            )
    if not lengths:
        raise InputError("The files share only the mitochondrion, so they were aligned to different genomes.")
    return lengths
