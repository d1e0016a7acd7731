"""The bins or regions in which fragments are counted."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host
from gpuexpr.errors import InputError, counted, name_some
from gpuexpr.intervals.chromosomes import match_chromosomes
from gpuexpr.table.aliases import Frame

#: A fragment is counted at one base, so a region narrower than this gets next to none.
_NARROWEST = 20


@dataclass(frozen=True)
class PeakSets:
    """Regions by their file. A merged region is kept if the files of `min_overlap` samples have it."""

    regions: dict[str, Frame]
    #: By file, how many samples name it, if not one.
    n_samples: dict[str, int] = field(default_factory=dict)
    min_overlap: int = 1


@dataclass(frozen=True)
class Windows:
    """Sorted, disjoint intervals on the contigs laid end to end."""

    contigs: list[str]
    #: Where each contig begins, and where the last one ends.
    offsets: Host
    starts: Host
    ends: Host

    def count_into(self, counts: Host, codes: Host, positions: Host) -> None:
        """Add fragments, given by contig and position. One that hangs over a contig's end counts at that end."""
        first, last = self.offsets[codes], self.offsets[codes + 1] - 1
        # Sorted, they are found several times faster.
        places = np.sort(np.clip(first + positions, first, last))
        window = np.searchsorted(self.starts, places, side="right") - 1
        np.add.at(counts, window[(window >= 0) & (places < self.ends[window])], counts.dtype.type(1))

    def contig_codes(self) -> Host:
        return np.repeat(np.arange(len(self.contigs)), np.diff(np.searchsorted(self.starts, self.offsets)))

    def on(self, contigs: Host) -> "Windows":
        """Those on the contigs that are marked."""
        if contigs.all():
            return self
        chosen = contigs[self.contig_codes()]
        return replace(self, starts=self.starts[chosen], ends=self.ends[chosen])

    def intervals(self, chosen: Host) -> Frame:
        codes = self.contig_codes()[chosen]
        chrom = pd.Categorical.from_codes(codes, self.contigs).remove_unused_categories()
        first = self.offsets[codes]
        return pd.DataFrame({"chrom": chrom, "start": self.starts[chosen] - first, "end": self.ends[chosen] - first})


def _offsets(lengths: dict[str, int]) -> Host:
    return np.cumsum([0, *lengths.values()], dtype=np.int64)


def tiled(lengths: dict[str, int], bin_size: int) -> Windows:
    offsets = _offsets(lengths)
    starts = np.concatenate([np.arange(first, end, bin_size) for first, end in pairwise(offsets)])
    return Windows(list(lengths), offsets, starts, np.append(starts[1:], offsets[-1]))


def merged(lengths: dict[str, int], peaks: PeakSets, notes: list[str]) -> tuple[Windows, float]:
    """The regions of all the files, those that overlap as one, and the least share of a file that is on the contigs."""
    offsets, files = _offsets(lengths), peaks.regions
    placed = [_placed(source, regions, list(lengths), offsets, notes) for source, regions in files.items()]
    share = min(len(starts) / len(regions) for (starts, _), regions in zip(placed, files.values(), strict=True))
    starts, ends = (np.concatenate(parts) for parts in zip(*placed, strict=True))
    order = np.argsort(starts)
    starts, furthest = starts[order], np.maximum.accumulate(ends[order])
    # Regions that only touch stay apart, so that a file of bins keeps its bins.
    first = np.flatnonzero(np.append(True, starts[1:] >= furthest[:-1]))
    windows = Windows(list(lengths), offsets, starts[first], np.maximum.reduceat(furthest, first))
    if np.median(windows.ends - windows.starts) < _NARROWEST:
        raise InputError(
            f"Most regions of {name_some(files)} are under {_NARROWEST} bases wide, as summits are. Give the peaks "
            "themselves, or widen the summits."
        )
    support = np.zeros(len(first), np.int64)
    for source, (own, _) in zip(files, placed, strict=True):
        support[np.unique(np.searchsorted(windows.starts, own, side="right") - 1)] += peaks.n_samples.get(source, 1)
    kept = support >= peaks.min_overlap
    if not kept.any():
        raise InputError(f"No peak of {name_some(files)} is in {peaks.min_overlap} samples; lower --min-overlap.")
    names = name_some(Path(source).name for source in files)
    rare = f", less {(~kept).sum():,} that under {peaks.min_overlap} samples have; see --min-overlap"
    notes.append(
        f"Fragments were counted in {counted(int(kept.sum()), 'region')}: the {len(starts):,} of {names}, "
        f"with those that overlap merged{'' if kept.all() else rare}."
    )
    return replace(windows, starts=windows.starts[kept], ends=windows.ends[kept]), share


def _placed(source: str, regions: Frame, contigs: list[str], offsets: Host, notes: list[str]) -> tuple[Host, Host]:
    own_codes, names = pd.factorize(regions["chrom"])
    matched = match_chromosomes(names, contigs)
    if (matched < 0).all():
        raise InputError(
            f"{source} shares no chromosome with the alignments: it has {name_some(names, 3)}, "
            f"and they {name_some(contigs, 3)}."
        )
    codes = matched[own_codes]
    if (matched < 0).any():
        notes.append(
            f"Left out {counted(int((codes < 0).sum()), 'region')} of {source} on chromosomes that the alignments "
            f"lack: {name_some(names[matched < 0])}."
        )
    regions, codes = regions[codes >= 0], codes[codes >= 0]
    start, end = regions["start"].to_numpy(), regions["end"].to_numpy()
    lengths = np.diff(offsets)[codes]
    if (beyond := np.flatnonzero(start >= lengths)).size:
        row = beyond[0]
        raise InputError(
            f"{source} has a region at {contigs[codes[row]]}:{start[row]:,}, but that contig has "
            f"{lengths[row]:,} bases in the alignments. They are not from the same version of the genome."
        )
    return offsets[codes] + start, offsets[codes] + np.clip(end, start + 1, lengths)
