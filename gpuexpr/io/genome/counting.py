"""BAM files to a table of fragments per bin or region."""

from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.settings import thread_count
from gpuexpr.backend.space import Host, host_space
from gpuexpr.backend.threads import parallel_map
from gpuexpr.errors import InputError, check_count, counted
from gpuexpr.intervals.chromosomes import plain_chromosome
from gpuexpr.io.genome.alignments import SINGLE_READ_SHIFT, Tally
from gpuexpr.io.genome.bam import contig_lengths, fragments
from gpuexpr.io.genome.channels import ChipChannels
from gpuexpr.io.genome.chromosomes import common_spellings, shared_chromosomes
from gpuexpr.io.genome.windows import Windows, merged, tiled
from gpuexpr.table.aliases import Frame
from gpuexpr.table.containers import Stated

#: Bowtie 2, BWA and STAR all give less than this to a read that fits as well in another place.
MIN_QUALITY = 10
#: A usual library puts some ten fragments in such a bin. Yeasts and bacteria are sequenced far deeper.
_USUAL_BIN, _SMALL_GENOME_BIN, _SMALL_GENOME = 1000, 200, 50 * 10**6
#: This many empty rows in a row are a gap in the assembly or in the data, rather than background.
_EMPTY_RUN = 20
#: Below this many bytes in all, starting workers takes longer than it saves.
_WORTH_WORKERS = 2**24
_BYTES_PER_BIN, _BYTES_PER_COUNT = 80, 12


class _Counted(NamedTuple):
    counts: Host
    tally: Tally
    #: How many of the kept fragments lie on contigs that all the files have.
    n_shared: int


def count_fragments(
    files: dict[str, Path], bin_size: int | None, regions: dict[str, Frame], min_quality: int, notes: list[str]
) -> ChipChannels:
    """A channel per file, with a row for each of the merged `regions`, or else for each bin."""
    min_quality = check_count("min_quality", min_quality, least=0)
    lengths, contig_codes = _common_genome(files, notes)
    if regions and bin_size is not None:
        raise InputError("Give --regions or --bin-size, not both.")
    if regions:
        windows, placed_share = merged(lengths, regions, notes)
    else:
        windows, placed_share = _bins(lengths, bin_size, len(files), notes), 1
    total_size = sum(path.stat().st_size for path in files.values())
    in_worker = min(len(files), thread_count()) > 1 and total_size > _WORTH_WORKERS

    def count(label: str) -> _Counted:
        return _count(files[label], contig_codes[label], windows, min_quality, in_worker)

    outcomes = parallel_map(count, list(files)) if in_worker else [count(label) for label in files]
    found = dict(zip(files, outcomes, strict=True))
    notes += [_account(label, outcome, min_quality, bool(regions)) for label, outcome in found.items()]
    notes.append(
        f"A proper pair counts once, at its fragment's midpoint; a single read, or any other pair's first, counts "
        f"{SINGLE_READ_SHIFT} bases on from its 5' end."
    )
    kept = _near_reads(windows, [outcome.counts for outcome in outcomes])
    if left_out := int((~kept).sum()):
        notes.append(
            f"Left out {counted(left_out, 'region' if regions else 'bin')} with no fragment in any file: whole "
            f"contigs, and runs of {_EMPTY_RUN} or more."
        )
    intervals = windows.intervals(kept)
    shares = [outcome.n_shared / (outcome.tally.pairs + outcome.tally.singles) for outcome in outcomes]
    outside = {label: outcome.n_shared - int(outcome.counts.sum()) for label, outcome in found.items()}
    return ChipChannels(
        rows=intervals,
        intervals=intervals,
        values={label: outcome.counts[kept].astype(np.float64) for label, outcome in found.items()},
        stated=Stated("counts", "they are fragments counted in BAM files"),
        shared_share=min(placed_share, *shares),
        are_peaks=bool(regions),
        outside_reads=outside if regions else None,
    )


def _common_genome(files: dict[str, Path], notes: list[str]) -> tuple[dict[str, int], dict[str, Host]]:
    """The lengths of the contigs that all files have, and where each file's contigs stand among them, or -1."""
    headers = [contig_lengths(path) for path in files.values()]
    spellings = common_spellings([list(header) for header in headers], notes)
    genomes = {
        label: dict(zip(names, header.values(), strict=True))
        for label, names, header in zip(files, spellings, headers, strict=True)
    }
    first_label, first = next(iter(genomes.items()))
    lengths = {}
    for name in shared_chromosomes({label: list(genome) for label, genome in genomes.items()}, notes):
        odd = next((label for label, genome in genomes.items() if genome[name] != first[name]), None)
        if odd is None:
            lengths[name] = first[name]
        elif plain_chromosome(name) == "m":
            # hg19 and GRCh37 differ in this alone.
            notes.append(f"Left out {name!r}, of which the files have different versions.")
        else:
            raise InputError(
                f"{files[first_label]} and {files[odd]} were aligned to different genomes: {name!r} has "
                f"{first[name]:,} bases in one and {genomes[odd][name]:,} in the other. Align them to the same one."
            )
    if not lengths:
        raise InputError("The files share only the mitochondrion, so they were aligned to different genomes.")
    codes = {name: code for code, name in enumerate(lengths)}
    return lengths, {label: np.array([codes.get(name, -1) for name in genome]) for label, genome in genomes.items()}


def _bins(lengths: dict[str, int], bin_size: int | None, n_files: int, notes: list[str]) -> Windows:
    genome = sum(lengths.values())
    usual = _SMALL_GENOME_BIN if genome < _SMALL_GENOME else _USUAL_BIN
    size = usual if bin_size is None else check_count("bin_size", bin_size)
    needed = (_BYTES_PER_BIN + _BYTES_PER_COUNT * n_files) * genome / size
    require_memory(needed, host_space(), f"Bins of {size} bases", "Give a larger --bin-size.")
    notes.append(f"Fragments were counted in bins of {size:,} bases; see --bin-size and --regions.")
    return tiled(lengths, size)


def _count(path: Path, contig_codes: Host, windows: Windows, min_quality: int, in_worker: bool) -> _Counted:
    counts = np.zeros(len(windows.starts), np.uint32)
    totals = np.zeros(len(Tally._fields), np.int64)
    n_shared = 0
    # A read that claims to be mapped, but to contig -1, finds the -1 that is added here.
    contig_codes = np.append(contig_codes, -1)
    with closing(fragments(path, min_quality, in_worker=in_worker)) as batches:
        for contigs, positions, tally in batches:
            codes = contig_codes[np.asarray(contigs)]
            is_shared = codes >= 0
            windows.count_into(counts, codes[is_shared], np.asarray(positions)[is_shared])
            totals += tally
            n_shared += int(is_shared.sum())
    outcome = _Counted(counts, Tally(*totals.tolist()), n_shared)
    if not counts.any():
        remedy = " If its aligner gives no qualities, use --min-quality 0." if outcome.tally.low_quality else ""
        raise InputError(
            f"No fragment was counted. {_account(str(path), outcome, min_quality, in_regions=True)}{remedy}"
        )
    return outcome


def _account(label: str, outcome: _Counted, min_quality: int, in_regions: bool) -> str:
    tally = outcome.tally
    inside = f", {int(outcome.counts.sum()):,} of them in the regions" if in_regions else ""
    return (
        f"{label}: {counted(tally.alignments, 'alignment')} gave {counted(tally.pairs + tally.singles, 'fragment')} "
        f"({tally.pairs:,} from proper pairs){inside}. Skipped: {tally.duplicates:,} marked as duplicates, "
        f"{tally.low_quality:,} of quality below {min_quality}, and {tally.unusable:,} unmapped, secondary, "
        "supplementary or failed."
    )


def _near_reads(windows: Windows, counts: list[Host]) -> Host:
    """The windows with a fragment, and the short runs of empty ones on contigs that have any."""
    filled = np.logical_or.reduce([column > 0 for column in counts])
    codes = windows.contig_codes()
    first = np.flatnonzero(np.append(True, (filled[1:] != filled[:-1]) | (codes[1:] != codes[:-1])))
    sizes = np.diff(first, append=len(filled))
    has_reads = np.bincount(codes[filled], minlength=len(windows.contigs)) > 0
    return np.repeat(filled[first] | ((sizes < _EMPTY_RUN) & has_reads[codes[first]]), sizes)
