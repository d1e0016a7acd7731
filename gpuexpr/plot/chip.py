"""Figures of ChIP calls."""

from typing import Any

import numpy as np
import pandas as pd

from gpuexpr.backend.space import Host, to_host, unmasked
from gpuexpr.chip.calls import THRESHOLD, IPComparison
from gpuexpr.chip.channels import Channels
from gpuexpr.chip.regions import plain_chromosome
from gpuexpr.errors import InputError, name_some
from gpuexpr.plot.clouds import cloud
from gpuexpr.plot.mixtures import ellipses
from gpuexpr.plot.names import name_ticks
from gpuexpr.plot.style import CALL_COLOURS, INK, Axes, beside, canvas, legend, literal
from gpuexpr.table.frames import as_pandas
from gpuexpr.table.labels import one_each
from gpuexpr.table.result import Frame

_TRACK_BINS = 700


def call_codes(calls: Any) -> Host:
    return pd.Categorical(calls, list(CALL_COLOURS)).codes


def call_legend(ax: Axes, codes: Host) -> None:
    present = [(name, shade) for k, (name, shade) in enumerate(CALL_COLOURS.items()) if (codes == k).any()][::-1]
    legend(ax, [name for name, _ in present], [shade for _, shade in present])


def calls(
    x: Any,
    fit: IPComparison,
    *,
    groups: int = 4,
    threshold: float = THRESHOLD,
    names: tuple[str, str] = ("reference", "other sample"),
    ax: Axes | None = None,
) -> Axes:
    """The two channels coloured by call, with each group's 95% ellipse and the diagonal."""
    ax, codes = canvas(ax), call_codes(fit.row_table(groups, threshold)["call"])
    points = beside(x.values if isinstance(x, Channels) else x, fit.row_names, len(codes), "x")
    ax.set_aspect("equal")
    cloud(ax, points, codes, list(CALL_COLOURS.values()))
    low, high = np.nanmin(points), np.nanmax(points)
    limits = low - 0.03 * (high - low), high + 0.03 * (high - low)
    ax.plot(limits, limits, ":", color=INK, lw=0.7)
    ellipses(ax, to_host(fit.means), to_host(fit.covariances))
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]), xlim=limits, ylim=limits, aspect="equal")
    call_legend(ax, codes)
    return ax


def calls_along(
    intervals: Frame, calls: Any, chromosome: str, *, features: Frame | None = None, ax: Axes | None = None
) -> Axes:
    """A track per call along one chromosome, darker where more of its rows have that call, and the features."""
    from matplotlib.colors import to_rgb

    intervals, features, calls = as_pandas(intervals), as_pandas(features), unmasked(as_pandas(calls))
    ax, here = canvas(ax), (intervals["chrom"].astype(str) == str(chromosome)).to_numpy()
    if not here.any():
        raise InputError(
            f"There is no chromosome {chromosome!r}; there are {name_some(intervals['chrom'].unique().tolist())}."
        )
    start = intervals["start"].to_numpy()[here].astype(np.int64)
    codes = call_codes(one_each(calls, intervals.index, len(here), "calls", "points"))[here]
    low, high = start.min(), int(intervals["end"][here].max())
    count = int(min(_TRACK_BINS, max(len(start) // 2, 1)))

    def bins(places: Host) -> Host:
        return np.clip(((places - low) / (high - low + 1) * count).astype(int), 0, count - 1)

    rows = np.maximum(np.bincount(bins(start), minlength=count), 1)
    tracks: dict[str, tuple[str, Host]] = {}
    for code, (name, shade) in reversed(list(enumerate(CALL_COLOURS.items()))):
        if name != "unclassified" and (codes == code).any():
            tracks[name] = shade, np.bincount(bins(start[codes == code]), minlength=count) / rows
    if features is not None:
        same = [name for name in features["chrom"].unique() if plain_chromosome(name) == plain_chromosome(chromosome)]
        own = features[features["chrom"].isin(same) & (features["end"] > low) & (features["start"] < high)]
        for kind in own["type"].value_counts().index[:4]:
            first, last = (bins(own[side][own["type"] == kind].to_numpy()) for side in ("start", "end"))
            opened = np.bincount(first, minlength=count + 1) - np.bincount(last + 1, minlength=count + 1)
            tracks[f"[{kind}]"] = INK, np.cumsum(opened)[:-1] > 0
    for row, (shade, share) in enumerate(tracks.values()):
        image = np.column_stack([np.tile(to_rgb(shade), (count, 1)), np.where(share > 0, 0.2 + 0.8 * share, 0)])
        ax.imshow(
            image[None], extent=(low / 1e6, high / 1e6, row + 0.42, row - 0.42), aspect="auto", interpolation="nearest"
        )
    name_ticks(ax.yaxis, list(tracks), rotation=0)
    ax.set(ylim=(max(len(tracks), 1) - 0.5, -0.5), xlabel=f"{literal(chromosome)} (Mb)")
    return ax


def overlaps(table: Frame, *, ax: Axes | None = None) -> Axes:
    """From `annotation_overlap`: each call's share of rows on each feature type, against that of all rows."""
    table = as_pandas(table)
    ax, kinds = canvas(ax), list(table["feature"].unique())[:12]
    shown = [name for name in CALL_COLOURS if name in set(table["call"])][::-1]
    for k, name in enumerate(shown):
        shares = table[table["call"] == name].set_index("feature")["share"][kinds]
        ax.bar(
            np.arange(len(kinds)) - 0.4 + 0.8 * (k + 0.5) / len(shown),
            shares,
            0.8 / len(shown),
            color=CALL_COLOURS[name],
        )
    overall = table.drop_duplicates("feature").set_index("feature")["share_overall"][kinds]
    ax.hlines(overall, np.arange(len(kinds)) - 0.45, np.arange(len(kinds)) + 0.45, color=INK, ls="--", lw=1)
    name_ticks(ax.xaxis, kinds, rotation=0 if len(kinds) < 5 else 60)
    ax.set_ylabel("share of rows on the feature")
    legend(ax, shown, [CALL_COLOURS[name] for name in shown])
    return ax
