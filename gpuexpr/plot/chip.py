"""Figures of ChIP calls."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host, to_host, unmasked
from gpuexpr.chip.ipip.calls import THRESHOLD, IPComparison
from gpuexpr.chip.ipip.channels import Channels
from gpuexpr.errors import InputError, name_some
from gpuexpr.intervals.chromosomes import plain_chromosome
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.mixtures import ellipses
from gpuexpr.plot.names import name_ticks
from gpuexpr.plot.style import CALL_COLOURS, INK, Axes, beside, canvas, legend, literal
from gpuexpr.table.aliases import Data, Frame, Vector
from gpuexpr.table.frames import as_pandas
from gpuexpr.table.labels import one_each

_TRACK_BINS = 700
_MOST_FEATURE_TRACKS = 4
_MOST_FEATURE_BARS = 12
_BASES_PER_MB = 1e6


def call_codes(calls: Vector) -> Host:
    """Each call's place in `CALL_COLOURS`."""
    return pd.Categorical(calls, list(CALL_COLOURS)).codes


def call_legend(ax: Axes, codes: Host) -> None:
    """The calls that occur, the topmost first."""
    present = [name for code, name in enumerate(CALL_COLOURS) if (codes == code).any()][::-1]
    legend(ax, present, [CALL_COLOURS[name] for name in present])


def paired_cloud(ax: Axes, points: Host, codes: Host) -> None:
    """Two samples' n x 2 `points` by call, on axes with the same limits, and their diagonal."""
    ax.set_aspect("equal")
    cloud(ax, points, codes, list(CALL_COLOURS.values()))
    low, high = np.nanmin(points), np.nanmax(points)
    margin = 0.03 * (high - low)
    limits = low - margin, high + margin
    ax.plot(limits, limits, ":", color=INK, lw=0.7)
    ax.set(xlim=limits, ylim=limits)
    call_legend(ax, codes)


def calls(
    x: Data,
    fit: IPComparison,
    *,
    groups: int = 4,
    threshold: float = THRESHOLD,
    names: tuple[str, str] = ("reference", "other sample"),
    ax: Axes | None = None,
) -> Axes:
    """The two channels coloured by call, with each group's 95% ellipse and the diagonal."""
    ax = canvas(ax)
    codes = call_codes(fit.row_table(groups, threshold)["call"])
    values = x.values if isinstance(x, Channels) else x
    paired_cloud(ax, beside(values, fit.row_names, len(codes), "x"), codes)
    ellipses(ax, to_host(fit.means), to_host(fit.covariances))
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    return ax


@dataclass(frozen=True)
class _Bins:
    """`count` equal stretches of a chromosome, between the bases `low` and `high`."""

    low: int
    high: int
    count: int

    def of(self, places: Host) -> Host:
        shares = (places - self.low) / (self.high - self.low + 1)
        return np.clip((shares * self.count).astype(int), 0, self.count - 1)

    def tally(self, places: Host) -> Host:
        return np.bincount(self.of(places), minlength=self.count)

    def covered(self, starts: Host, ends: Host) -> Host:
        """Whether any of these intervals touches each bin."""
        opened = np.bincount(self.of(starts), minlength=self.count + 1)
        closed = np.bincount(self.of(ends) + 1, minlength=self.count + 1)
        return np.cumsum(opened - closed)[:-1] > 0


class _Track(NamedTuple):
    name: str
    colour: str
    #: From 0 to 1, for each bin.
    shares: Host


def calls_along(
    intervals: Frame, calls: Vector, chromosome: str, *, features: Frame | None = None, ax: Axes | None = None
) -> Axes:
    """A track per call along one chromosome, darker where more of its rows have that call, and the features."""
    intervals, features, calls = as_pandas(intervals), as_pandas(features), unmasked(as_pandas(calls))
    ax = canvas(ax)
    here = intervals["chrom"].isin([name for name in intervals["chrom"].unique() if str(name) == str(chromosome)])
    here = here.to_numpy()
    if not here.any():
        raise InputError(
            f"There is no chromosome {chromosome!r}; there are {name_some(intervals['chrom'].unique().tolist())}."
        )
    starts = intervals["start"].to_numpy()[here].astype(np.int64)
    codes = call_codes(one_each(calls, intervals.index, len(here), "calls", "points"))[here]
    bins = _Bins(int(starts.min()), int(intervals["end"][here].max()), _bin_count(starts))
    tracks = _call_tracks(starts, codes, bins)
    if features is not None:
        tracks += _feature_tracks(features, chromosome, bins)
    for row, track in enumerate(tracks):
        _draw_track(ax, track, row, bins)
    name_ticks(ax.yaxis, [track.name for track in tracks], rotation=0)
    ax.set(ylim=(max(len(tracks), 1) - 0.5, -0.5), xlabel=f"{literal(chromosome)} (Mb)")
    return ax


def _bin_count(starts: Host) -> int:
    """A bin spans about two usual steps between rows: tiles then leave no gaps, and scattered peaks stay narrow."""
    steps = np.diff(np.sort(starts, kind="stable"))
    if not (steps := steps[steps > 0]).size:
        return 1
    return int(np.clip((steps.sum() / np.median(steps) + 1) / 2, 1, _TRACK_BINS))


def _call_tracks(starts: Host, codes: Host, bins: _Bins) -> list[_Track]:
    rows_per_bin = np.maximum(bins.tally(starts), 1)
    tracks = [
        _Track(name, shade, bins.tally(starts[codes == code]) / rows_per_bin)
        for code, (name, shade) in enumerate(CALL_COLOURS.items())
        if name != "unclassified" and (codes == code).any()
    ]
    return tracks[::-1]


def _feature_tracks(features: Frame, chromosome: str, bins: _Bins) -> list[_Track]:
    """Of the commonest types of feature on this stretch."""
    spellings = [name for name in features["chrom"].unique() if plain_chromosome(name) == plain_chromosome(chromosome)]
    in_view = features["chrom"].isin(spellings) & (features["end"] > bins.low) & (features["start"] < bins.high)
    features = features[in_view]
    tracks = []
    for kind in features["type"].value_counts().index[:_MOST_FEATURE_TRACKS]:
        own = features[features["type"] == kind]
        tracks.append(_Track(f"[{kind}]", INK, bins.covered(own["start"].to_numpy(), own["end"].to_numpy())))
    return tracks


def _draw_track(ax: Axes, track: _Track, row: int, bins: _Bins) -> None:
    from matplotlib.colors import to_rgb

    # The smallest share must still be seen.
    opacity = np.where(track.shares > 0, 0.2 + 0.8 * track.shares, 0)
    pixels = np.column_stack([np.tile(to_rgb(track.colour), (bins.count, 1)), opacity])
    extent = bins.low / _BASES_PER_MB, bins.high / _BASES_PER_MB, row + 0.42, row - 0.42
    ax.imshow(pixels[None], extent=extent, aspect="auto", interpolation="nearest")


def overlaps(table: Frame, *, ax: Axes | None = None) -> Axes:
    """From `annotation_overlap`: each call's share of rows on each feature type, against that of all rows."""
    table = as_pandas(table)
    ax = canvas(ax)
    kinds = list(table["feature"].unique())[:_MOST_FEATURE_BARS]
    places = np.arange(len(kinds))
    shown = [name for name in CALL_COLOURS if name in set(table["call"])][::-1]
    for k, name in enumerate(shown):
        shares = table[table["call"] == name].set_index("feature")["share"][kinds]
        width = 0.8 / len(shown)
        ax.bar(places - 0.4 + width * (k + 0.5), shares, width, color=CALL_COLOURS[name])
    overall = table.drop_duplicates("feature").set_index("feature")["share_overall"][kinds]
    ax.hlines(overall, places - 0.45, places + 0.45, color=INK, ls="--", lw=1)
    name_ticks(ax.xaxis, kinds, rotation=0 if len(kinds) < 5 else 60)
    ax.set_ylabel("share of rows on the feature")
    legend(ax, shown, [CALL_COLOURS[name] for name in shown])
    return ax
