"""Figures of resampled partitions."""

import numpy as np

from gpuexpr.backend.space import to_host
from gpuexpr.errors import InputError
from gpuexpr.plot.names import name_ticks, names_of
from gpuexpr.plot.style import COLOURS, GREY, INK, Axes, canvas, legend
from gpuexpr.plot.tracks import TRACK_HEIGHT, draw_tracks, tracks_of
from gpuexpr.resampling.stability import ALPHA, STABLE, Stability
from gpuexpr.table.aliases import Frame, Vector

_MOST_ROWS = 1000


def consensus(
    result: Stability,
    groups: Vector | Frame | None = None,
    *,
    k: int | None = None,
    labels: Vector | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How often rows were put together, by cluster and the surest first. Of over 1,000 rows, evenly spaced ones.

    The clusters, which `labels` may replace, and `groups` or each of its columns are drawn above.
    `k` is by default the best, or the smallest that was tried if the best is 1.
    """
    import pandas as pd

    ax = canvas(ax)
    ax.set_axis_off()
    if isinstance(groups, int):
        raise InputError(f"groups is {groups}; for the number of clusters, write k={groups}.")
    k = k or max(result.best, int(result.table["k"].iloc[0]))
    confidence = result.confidence(k, labels)
    classes, n = result.labels(k) if labels is None else to_host(labels), len(confidence)
    order = np.lexsort([-confidence, classes])[:: -(-n // _MOST_ROWS)]
    own = pd.Series(classes, result.row_names, "category", name="label")
    tracks = [*tracks_of(own, n, result.row_names), *tracks_of(groups, n, result.row_names)]
    top = 1 - TRACK_HEIGHT * len(tracks)
    cells, band = ax.inset_axes((0.1, 0, 0.9, top - 0.01)), ax.inset_axes((0.1, top, 0.9, 1 - top))
    image = cells.imshow(result.consensus(k, order), "Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    name_ticks(cells.xaxis, names_of(result.row_names, n, order))
    cells.set_yticks([])
    draw_tracks(band, tracks, order, band)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((0.06, 0, 0.02, 0.3)), ticks=[0, 1], label="consensus")
    bar.ax.yaxis.set(ticks_position="left", label_position="left")
    return ax


def stability(result: Stability, *, ax: Axes | None = None) -> Axes:
    """Each cluster's Jaccard index by k, with a line through the lowest. A k that chance could give is grey."""
    ax, table = canvas(ax), result.table
    for k, p in zip(table["k"], table["p"], strict=True):
        jaccard = result.clusters(k)["jaccard"]
        shade = COLOURS[1] if k == result.best else GREY if p > ALPHA else COLOURS[0]
        ax.plot(np.full(len(jaccard), k), jaccard, "o", color=shade, alpha=0.8, ms=5)
    ax.plot(table["k"], table["lowest"], color=INK, lw=0.8, zorder=0)
    ax.axhline(STABLE, color=GREY, ls="--", lw=0.8, zorder=0)
    ax.text(0.01, STABLE, "stable", transform=ax.get_yaxis_transform(), va="bottom", fontsize=8, color=GREY)
    ax.set(xlabel="groups", ylabel="Jaccard index of each cluster", xticks=table["k"], ylim=(0, 1.03))
    if result.n_null:
        legend(ax, ["best", "tighter than no groups", "no tighter"], [COLOURS[1], COLOURS[0], GREY])
    return ax
