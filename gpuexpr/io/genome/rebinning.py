"""Several tracks on one grid of bins."""

import numpy as np
import pandas as pd

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.space import Host, host_space
from gpuexpr.errors import InputError, check_count
from gpuexpr.io.genome.channels import ChipChannels
from gpuexpr.io.genome.chromosomes import common_spellings, shared_chromosomes
from gpuexpr.io.genome.tracks import INTERVAL
from gpuexpr.table.aliases import Frame

_BYTES_PER_BIN = 80
#: A smaller common divisor of the positions is chance, and no bin; and no bin is made smaller than the second.
_SMALLEST_OWN_BIN, _SMALLEST_MADE_BIN = 10, 50.0


def on_one_grid(tracks: dict[str, Frame], bin_size: int | None, notes: list[str]) -> ChipChannels:
    """The tracks' own intervals if they all have the same; else bins holding each track's mean."""
    spellings = common_spellings([list(track["chrom"].cat.categories) for track in tracks.values()], notes)
    for track, names in zip(tracks.values(), spellings, strict=True):
        track["chrom"] = track["chrom"].cat.rename_categories(names)
    first, *others = tracks.values()
    if bin_size is None and all(_same_intervals(first, other) for other in others):
        intervals = first[INTERVAL]
        values = {name: track["value"].to_numpy() for name, track in tracks.items()}
        return ChipChannels(rows=intervals, intervals=intervals, values=values)
    return _rebinned(tracks, bin_size, notes)


def _same_intervals(first: Frame, other: Frame) -> bool:
    if not all(np.array_equal(first[column], other[column]) for column in ("start", "end")):
        return False
    recoded = other["chrom"].cat.set_categories(first["chrom"].cat.categories)
    return np.array_equal(first["chrom"].cat.codes, recoded.cat.codes)


def _share_on(chromosomes: list[str], track: Frame) -> float:
    """The share of a track's bases with a signal that lie on these chromosomes."""
    bases = (track["end"] - track["start"]).to_numpy(float) * (track["value"].abs() > 0).to_numpy()
    return float(bases[track["chrom"].isin(chromosomes)].sum() / bases.sum()) if bases.any() else 1.0


def _rebinned(tracks: dict[str, Frame], bin_size: int | None, notes: list[str]) -> ChipChannels:
    size = _natural_bin(list(tracks.values())) if bin_size is None else check_count("bin_size", bin_size)
    groups = {name: dict(list(track.groupby("chrom", observed=True, sort=False))) for name, track in tracks.items()}
    shared = shared_chromosomes({name: list(group) for name, group in groups.items()}, notes)
    shared_share = min(_share_on(shared, track) for track in tracks.values())
    ends = {chrom: max(int(group[chrom]["end"].max()) for group in groups.values()) for chrom in shared}
    needed = _BYTES_PER_BIN * sum(ends.values()) / size
    require_memory(needed, host_space(), f"Bins of {size} bases", "Give a larger --bin-size.")
    parts = []
    for chrom, end in ends.items():
        edges = np.append(np.arange(0, end, size), end)
        binned = {name: _bin_means(group[chrom], edges, name) for name, group in groups.items()}
        covered = np.logical_or.reduce([covered for _, covered in binned.values()])
        columns = {f"value {name}": means for name, (means, _) in binned.items()}
        parts.append(pd.DataFrame({"chrom": chrom, "start": edges[:-1], "end": edges[1:], **columns})[covered])
    joined = pd.concat(parts, ignore_index=True).astype({"chrom": "category"})
    notes.append(
        f"The tracks were put on one grid of {size:,} bases (see --bin-size): each bin holds the mean over its "
        "bases, with 0 where a track has no interval. Bins that no track covers were left out."
    )
    bins = joined[INTERVAL]
    values = {name: joined[f"value {name}"].to_numpy() for name in tracks}
    return ChipChannels(rows=bins, intervals=bins, values=values, shared_share=shared_share, are_peaks=False)


def _natural_bin(tracks: list[Frame]) -> int:
    """The coarser track's own bin if it has one, else a round number near its typical interval."""
    sizes = []
    for track in tracks:
        # A chromosome's last interval is often cut short.
        inner_ends = track["end"][track["end"] < track.groupby("chrom", observed=True)["end"].transform("max")]
        step = int(np.gcd.reduce(np.concatenate([track["start"], inner_ends])))
        typical = max(float(np.median(track["end"] - track["start"])), _SMALLEST_MADE_BIN)
        unit = 10 ** int(np.log10(typical))
        rounded = next(factor * unit for factor in (1, 2, 5, 10) if factor * unit >= typical)
        sizes.append(step if step >= _SMALLEST_OWN_BIN else rounded)
    return max(sizes)


def _bin_means(track: Frame, edges: Host, name: str) -> tuple[Host, Host]:
    track = track.sort_values("start")
    start, end, values = (track[column].to_numpy() for column in ("start", "end", "value"))
    if (overlaps := np.flatnonzero(start[1:] < end[:-1])).size:
        raise InputError(
            f"{name} has intervals that overlap at {track['chrom'].iloc[0]}:{start[overlaps[0] + 1]}, so it "
            "cannot be rebinned. A bedGraph's intervals must be disjoint."
        )
    # Pieces between all boundaries, summed per bin: a running total would blur whole counts.
    # The three runs are already sorted, and merging them is far faster than NumPy's `unique`.
    cuts = np.sort(np.concatenate([edges, start, end]), kind="stable")
    cuts = cuts[np.diff(cuts, prepend=-1) > 0]
    owner = np.searchsorted(start, cuts[:-1], side="right") - 1
    inside = (owner >= 0) & (cuts[:-1] < end[owner])
    firsts = np.searchsorted(cuts, edges[:-1])
    sums = np.add.reduceat(np.where(inside, values[owner], 0.0) * np.diff(cuts), firsts)
    return sums / np.diff(edges), np.logical_or.reduceat(inside, firsts)
