"""Files of reads to a table of fragments per bin or region."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.settings import thread_count
from gpuexpr.backend.space import Host, host_space
from gpuexpr.backend.threads import parallel_map
from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.io.genome.alignments import Tally
from gpuexpr.io.genome.channels import ChipChannels
from gpuexpr.io.genome.libraries import Genome, Library, ReadFilter, common_genome, open_libraries
from gpuexpr.io.genome.shifts import shifts_of
from gpuexpr.io.genome.spike_ins import SpikeIns, foreign_contigs, named_contigs, usable_counts
from gpuexpr.io.genome.windows import PeakSets, Windows, merged, tiled
from gpuexpr.table.containers import Stated

#: A usual library puts some ten fragments in such a bin. Yeasts and bacteria are sequenced far deeper.
_USUAL_BIN, _SMALL_GENOME_BIN, _SMALL_GENOME = 1000, 200, 50 * 10**6
#: csaw's bin for scaling. A spike-in has few reads.
_SPIKE_IN_BIN = 10_000
#: This many empty rows in a row are a gap in the assembly or in the data, rather than background.
_EMPTY_RUN = 20
#: Below this many bytes in all, starting workers takes longer than it saves.
_WORTH_WORKERS = 2**24
_BYTES_PER_BIN, _BYTES_PER_COUNT = 80, 12


@dataclass(frozen=True)
class Counting:
    bin_size: int | None
    kept: ReadFilter
    shift: int | None


class _Counted(NamedTuple):
    #: For each set of windows.
    counts: list[Host]
    by_contig: Host
    tally: Tally


def count_fragments(
    samples: dict[str, Path],
    controls: dict[str, Path],
    peaks: PeakSets,
    spike_ins: SpikeIns,
    how: Counting,
    notes: list[str],
) -> ChipChannels:
    """A channel per sample, with a row for each of the merged `peaks`, or else for each bin. Each file is read once."""
    if peaks.regions and how.bin_size is not None:
        raise InputError("Give --regions or --bin-size, not both.")
    files = samples | controls
    libraries = {library.path: library for library in open_libraries(files.values())}
    genome = common_genome(list(libraries.values()), [*peaks.regions.values(), *spike_ins.regions.values()], notes)
    is_spike = named_contigs(list(genome.lengths), spike_ins.contigs, must_match=not spike_ins.files)
    windows, placed_share = _rows(genome, is_spike, peaks, how.bin_size, len(libraries), notes)
    extra = _spike_in_windows(genome, is_spike, spike_ins, notes)
    shift, own_shifts = how.shift, dict[Path, int]()
    if shift is None:
        shift, own_shifts = shifts_of(
            {name: libraries[path] for name, path in samples.items()}, genome, how.kept, notes
        )
    shifts = {path: own_shifts.get(path, shift) for path in libraries}
    by_file = _count_all(list(libraries.values()), genome, [windows, *extra], how.kept, shifts)
    found = {name: by_file[path] for name, path in files.items()}
    for name, outcome in found.items():
        account = _account(libraries[files[name]], outcome, how.kept, bool(peaks.regions))
        if not (outcome.counts[0] if name in samples else outcome.by_contig).any():
            remedy = " If its aligner gives no qualities, use --min-quality 0." if outcome.tally.low_quality else ""
            raise InputError(f"No fragment was counted. {files[name]}: {account}{remedy}")
        notes.append(f"{name}: {account}")
    notes.append(
        f"A proper pair counts once, at its fragment's midpoint; a single read, or any other pair's first, counts "
        f"{shift} bases on from its 5' end."
    )
    kept = _near_reads(windows, [found[name].counts[0] for name in samples])
    if left_out := int((~kept).sum()):
        notes.append(
            f"Left out {counted(left_out, 'region' if peaks.regions else 'bin')} with no fragment in any sample: "
            f"whole contigs, and runs of {_EMPTY_RUN} or more."
        )
    intervals = windows.intervals(kept)
    reads = dict(zip(genome.lengths, np.sum([found[name].by_contig for name in samples], axis=0), strict=True))
    spiked = usable_counts({name: found[name].counts[1] for name in samples}, spike_ins, notes) if extra else None
    if spike_ins.files:
        is_bam = any(library.layout is None for library in libraries.values())
        host = {name: n for (name, n), spike in zip(genome.lengths.items(), is_spike, strict=True) if not spike}
        host = {name: length for name, length in host.items() if is_bam and reads[name]}
        spiked = count_spike_ins(spike_ins, samples, host, how.kept, notes)
    shares = [one.by_contig[genome.is_shared].sum() / (one.tally.pairs + one.tally.singles) for one in found.values()]
    return ChipChannels(
        rows=intervals,
        intervals=intervals,
        values={name: found[name].counts[0][kept].astype(np.float64) for name in samples},
        controls={name: found[name].counts[0][kept].astype(np.float64) for name in controls},
        stated=Stated("counts", "they are fragments counted in files of reads"),
        shared_share=float(min(placed_share, *shares)),
        are_peaks=bool(peaks.regions),
        outside_reads=_outside(found, windows, genome.is_nuclear & ~is_spike) if peaks.regions else None,
        spike_ins=spiked,
        foreign_contigs=() if spiked else foreign_contigs(reads),
    )


def count_spike_ins(
    spike_ins: SpikeIns, samples: dict[str, Path] | list[str], host: dict[str, int], kept: ReadFilter, notes: list[str]
) -> dict[str, Host]:
    """From a file for each sample. Contigs of the `host`, known by name and length, are not counted."""
    files = {name: spike_ins.files[name] for name in samples if name in spike_ins.files}
    libraries = open_libraries(files.values())
    genome = common_genome(libraries, [], notes)
    chosen = np.array([host.get(name) != length for name, length in genome.lengths.items()])
    if spike_ins.contigs:
        chosen = named_contigs(list(genome.lengths), spike_ins.contigs, may_be_all=True)
    if not chosen.any():
        raise InputError(
            f"{name_some(files.values(), 2)} are aligned to the samples' own genome, spike-in or not. "
            "Name the spike-in's contigs with --spike-ins, as in 'dm6_*'."
        )
    bins = tiled(genome.lengths, _SPIKE_IN_BIN).on(chosen)
    found = _count_all(libraries, genome, [bins], kept, dict.fromkeys(files.values(), 0))
    return usable_counts({name: found[path].counts[0] for name, path in files.items()}, spike_ins, notes)


def _rows(
    genome: Genome, is_spike: Host, peaks: PeakSets, bin_size: int | None, n_files: int, notes: list[str]
) -> tuple[Windows, float]:
    """The windows off the spike-in's contigs, and the least share of a file's regions that has a place."""
    if peaks.regions:
        windows, share = merged(genome.lengths, peaks, notes)
        if not len((windows := windows.on(~is_spike)).starts):
            raise InputError(f"All the regions of {name_some(peaks.regions)} lie on the contigs of --spike-ins.")
        return windows, share
    bases = np.array(list(genome.lengths.values()))
    size = bin_size or (_SMALL_GENOME_BIN if bases[~is_spike].sum() < _SMALL_GENOME else _USUAL_BIN)
    needed = (_BYTES_PER_BIN + _BYTES_PER_COUNT * n_files) * int(bases.sum()) / size
    require_memory(needed, host_space(), f"Bins of {size} bases", "Give a larger --bin-size.")
    notes.append(f"Fragments were counted in bins of {size:,} bases; see --bin-size and --regions.")
    return tiled(genome.lengths, size).on(~is_spike), 1


def _spike_in_windows(genome: Genome, is_spike: Host, spike_ins: SpikeIns, notes: list[str]) -> list[Windows]:
    """Those in which the samples' own files give the spike-in, if they do."""
    if spike_ins.regions:
        return [merged(genome.lengths, PeakSets(spike_ins.regions), notes)[0]]
    return [tiled(genome.lengths, _SPIKE_IN_BIN).on(is_spike)] if is_spike.any() and not spike_ins.files else []


def _count_all(
    libraries: list[Library], genome: Genome, windows: list[Windows], kept: ReadFilter, shifts: dict[Path, int]
) -> dict[Path, _Counted]:
    total_size = sum(library.path.stat().st_size for library in libraries)
    in_worker = min(len(libraries), thread_count()) > 1 and total_size > _WORTH_WORKERS

    def count(library: Library) -> _Counted:
        counts = [np.zeros(len(one.starts), np.uint32) for one in windows]
        by_contig, totals = np.zeros(len(genome.lengths), np.int64), np.zeros(len(Tally._fields), np.int64)
        with closing(library.fragments(kept, in_worker=in_worker)) as batches:
            for batch in batches:
                codes = genome.codes[library.path][batch.contigs]
                positions = batch.positions + shifts[library.path] * batch.directions.astype(np.int64)
                codes, positions = codes[codes >= 0], positions[codes >= 0]
                for one, into in zip(windows, counts, strict=True):
                    one.count_into(into, codes, positions)
                by_contig += np.bincount(codes, minlength=len(by_contig))
                totals += batch.tally
        return _Counted(counts, by_contig, Tally(*totals.tolist()))

    outcomes = parallel_map(count, libraries) if in_worker else map(count, libraries)
    return {library.path: outcome for library, outcome in zip(libraries, outcomes, strict=True)}


def _outside(found: dict[str, _Counted], windows: Windows, contigs: Host) -> dict[str, int]:
    """Each file's fragments on these contigs that lie in no window."""
    inside = contigs[windows.contig_codes()]
    return {name: int(one.by_contig[contigs].sum()) - int(one.counts[0][inside].sum()) for name, one in found.items()}


def _account(library: Library, outcome: _Counted, kept: ReadFilter, in_regions: bool) -> str:
    tally = outcome.tally
    gave = counted(tally.pairs + tally.singles, "fragment")
    inside = f", {int(outcome.counts[0].sum()):,} of them in the regions" if in_regions else ""
    if library.layout is not None:
        each = "a read" if library.layout.kind == "reads" else "a fragment"
        skipped = f" Skipped: {tally.duplicates:,} duplicates." if tally.duplicates else ""
        skipped += f" Skipped: {counted(tally.unusable, 'pair')} with mates far apart or not aligned." * bool(
            tally.unusable
        )
        return f"each line was taken for {each}, which gave {gave}{inside}.{skipped}"
    duplicates = "" if kept.keep_duplicates else f"{tally.duplicates:,} marked as duplicates, "
    return (
        f"{counted(tally.alignments, 'alignment')} gave {gave} ({tally.pairs:,} from proper pairs){inside}. "
        f"Skipped: {duplicates}{tally.low_quality:,} of quality below {kept.min_quality}, and {tally.unusable:,} "
        "unmapped, secondary, supplementary or failed."
    )


def _near_reads(windows: Windows, counts: list[Host]) -> Host:
    """The windows with a fragment, and the short runs of empty ones on contigs that have any."""
    filled = np.logical_or.reduce([column > 0 for column in counts])
    codes = windows.contig_codes()
    first = np.flatnonzero(np.append(True, (filled[1:] != filled[:-1]) | (codes[1:] != codes[:-1])))
    sizes = np.diff(first, append=len(filled))
    has_reads = np.bincount(codes[filled], minlength=len(windows.contigs)) > 0
    return np.repeat(filled[first] | ((sizes < _EMPTY_RUN) & has_reads[codes[first]]), sizes)
