"""Genomic intervals: bedGraph and bigWig tracks, one grid for several, and BED or GFF3 annotation."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gpuexpr.backend.devices import require_memory
from gpuexpr.backend.result import Frame
from gpuexpr.backend.space import Host, host_space
from gpuexpr.backend.storage import PathLike
from gpuexpr.errors import InputError, check_count, missing_extra, name_some
from gpuexpr.io.delimited import all_lines, from_text
from gpuexpr.io.grid import Grid
from gpuexpr.io.layout import SPACES, find_separator, records
from gpuexpr.io.source import ReadOptions, existing, read_text

INTERVAL = ["chrom", "start", "end"]
#: A BED file's names are feature types if there are no more kinds of them than this.
_MOST_TYPES = 30


def coordinates(grid: Grid, column: int) -> Host:
    values = grid.numeric([column], required=True)[column]
    if (bad := np.flatnonzero(~((values >= 0) & (values < 2**53) & (values == np.round(values))))).size:
        raise InputError(f"{grid.place(int(bad[0]), column)}: a position must be a whole number, not {values[bad[0]]}.")
    return values.astype(np.int64)


def intervals_of(grid: Grid, chrom: int, start: int, end: int) -> Frame:
    frame = pd.DataFrame(
        {"chrom": grid.categories(chrom), "start": coordinates(grid, start), "end": coordinates(grid, end)}
    )
    if (backwards := np.flatnonzero(frame["end"] < frame["start"])).size:
        raise InputError(f"{grid.place(int(backwards[0]), end)}: the interval ends before it starts.")
    return frame


def starts_like_bed(grid: Grid) -> bool:
    """Whether a table without a header begins with chromosome, start and end."""
    if grid.has_header or len(grid.columns) < 4:
        return False
    start, end = (parsed.values for parsed in grid.parse([1, 2], guess=True).values())
    whole = not (start % 1).any() and not (end % 1).any()
    return bool(whole and (end > start).all() and len(grid.categories(0).categories) < grid.n_rows)


def bedgraph(grid: Grid) -> Frame:
    if len(grid.columns) != 4:
        raise InputError(
            f"{grid.source} has {len(grid.columns)} columns. With several files, each must be a bedGraph "
            "(chromosome, start, end, value), a bigWig, a NimbleGen pair or pos, or a GenePix file."
        )
    return intervals_of(grid, 0, 1, 2).assign(value=grid.numeric([3], required=True)[3])


def bigwig(path: Path) -> Frame:
    try:
        import pybigtools
    except ImportError:
        raise missing_extra("Reading bigWig", "bigwig") from None
    kind = np.dtype([("start", np.int64), ("end", np.int64), ("value", np.float64)])
    try:
        track = pybigtools.open(path.open("rb"))
        parts = [pd.DataFrame(np.fromiter(track.records(name), kind)).assign(chrom=name) for name in track.chroms()]
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # A damaged file makes the Rust reader panic, which is no Exception.
        raise InputError(f"{path} is not a readable bigWig file: {error}") from None
    if not sum(map(len, parts)):
        raise InputError(f"{path} has no intervals.")
    return pd.concat(parts, ignore_index=True).astype({"chrom": "category"})[[*INTERVAL, "value"]]


def on_one_grid(tracks: dict[str, Frame], bin_size: int | None, notes: list[str]) -> tuple[Frame, dict[str, Host]]:
    """The tracks' own intervals if they all have the same; else bins holding each track's mean."""
    first, *others = tracks.values()
    same = (len(other) == len(first) and all(np.array_equal(other[c], first[c]) for c in INTERVAL) for other in others)
    if bin_size is None and all(same):
        return first[INTERVAL], {name: track["value"].to_numpy() for name, track in tracks.items()}
    size = _natural_bin(list(tracks.values())) if bin_size is None else check_count("bin_size", bin_size)
    groups = {name: dict(list(track.groupby("chrom", observed=True, sort=False))) for name, track in tracks.items()}
    listed = list(dict.fromkeys(chrom for group in groups.values() for chrom in group))
    shared = [chrom for chrom in listed if all(chrom in group for group in groups.values())]
    if not shared:
        found = "; ".join(f"{name} has {name_some(group, 3)}" for name, group in groups.items())
        raise InputError(f"The tracks share no chromosome: {found}.")
    if len(shared) < len(listed):
        notes.append(f"Left out, as not in every track: chromosome {name_some(c for c in listed if c not in shared)}.")
    ends = {chrom: max(int(group[chrom]["end"].max()) for group in groups.values()) for chrom in shared}
    require_memory(80 * sum(ends.values()) / size, host_space(), f"Bins of {size} bases", "Give a larger --bin-size.")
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
    return joined[INTERVAL], {name: joined[f"value {name}"].to_numpy() for name in tracks}


def _natural_bin(tracks: list[Frame]) -> int:
    """The coarser track's own bin if it has one, else a round number near its typical interval."""
    sizes = []
    for track in tracks:
        # A chromosome's last interval is often cut short.
        inner_ends = track["end"][track["end"] < track.groupby("chrom", observed=True)["end"].transform("max")]
        step = int(np.gcd.reduce(np.concatenate([track["start"], inner_ends])))
        typical = max(float(np.median(track["end"] - track["start"])), 50.0)
        unit = 10 ** int(np.log10(typical))
        sizes.append(step if step >= 10 else next(m * unit for m in (1, 2, 5, 10) if m * unit >= typical))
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
    cuts = np.union1d(edges, np.concatenate([start, end]))
    owner = np.searchsorted(start, cuts[:-1], side="right") - 1
    inside = (owner >= 0) & (cuts[:-1] < end[owner])
    firsts = np.searchsorted(cuts, edges[:-1])
    sums = np.add.reduceat(np.where(inside, values[owner], 0.0) * np.diff(cuts), firsts)
    return sums / np.diff(edges), np.logical_or.reduceat(inside, firsts)


def as_bed(regions: Frame, colours: dict[str, str]) -> Frame:
    """The nine columns of a BED file, with the confidence as the score and a colour per call."""
    shades = {name: ",".join(map(str, bytes.fromhex(code[1:]))) for name, code in colours.items()}
    return regions[[*INTERVAL, "call"]].assign(
        score=(1000 * regions["confidence"]).round().clip(0, 1000).astype(int),
        strand=".",
        thick_start=regions["start"],
        thick_end=regions["end"],
        colour=regions["call"].map(shades),
    )


def read_annotation(path: PathLike, *, options: ReadOptions | None = None) -> Frame:
    """BED, GFF3 or GTF features as ``chrom``, ``start``, ``end`` (0-based, half-open) and ``type``.

    A BED file's fourth column gives the types if it has few distinct values; else all are one type.
    """
    path, options = existing(path), options or ReadOptions()
    data = re.split(rb"(?m)^##FASTA", read_text(path, options, []), maxsplit=1)[0]
    lines = [line for line, _ in zip(all_lines(data), range(1000), strict=False) if not line.startswith("#")]
    separator = "\t" if any("\t" in line for line in lines) else find_separator(lines) if lines else SPACES
    first = next((record.cells for record in records(lines, separator) if len(record.cells) >= 8), [""] * 8)
    is_gff = first[3].isdigit() and first[4].isdigit() and not first[1].isdigit()
    grid = from_text(data, str(path), replace(options, header=False) if is_gff else options, [])
    if len(grid.columns) < 3:
        raise InputError(f"{path} has fewer than three columns; an annotation must be BED or GFF3.")
    if is_gff:
        features = intervals_of(grid, 0, 3, 4).assign(type=grid.text(2))
        features["start"] = np.maximum(features["start"] - 1, 0)
        return features[~features["type"].isin(["chromosome", "region", "scaffold", "supercontig"])]
    features = intervals_of(grid, 0, 1, 2)
    names = grid.text(3) if len(grid.columns) > 3 else np.array(["."])
    typed = len(set(names)) <= _MOST_TYPES and set(names) != {"."} and (len(set(names)) < len(names) or len(names) <= 3)
    return features.assign(type=names if typed else "feature")
