"""Figures of trees and partitions. Nothing recurses, so a chained tree is no trouble."""

import numpy as np

from gpuexpr.backend.space import Host, to_host
from gpuexpr.cluster.double import DoubleClustering, double_clustering
from gpuexpr.cluster.tree import Hierarchy
from gpuexpr.plot.names import name_points, name_ticks, names_of
from gpuexpr.plot.style import COLOURS, INK, Axes, canvas, colour, groups_of, index_of, legend
from gpuexpr.plot.tracks import TRACK_HEIGHT, draw_tracks, tracks_of
from gpuexpr.table.aliases import Data, Frame, Vector
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import as_numbers
from gpuexpr.table.labels import align, align_columns

#: The class of a branch that joins several.
_MIXED = -1


def _branches(tree: Hierarchy, k: int | None) -> tuple[Host, list[str]]:
    """A bracket of four (position, height) corners per merge, and its colour."""
    linkage, order = to_host(tree.linkage), to_host(tree.order)
    n = len(order)
    # Both lists have an entry per node: the leaves, and then the merges.
    places = np.argsort(order).astype(float).tolist()
    classes = to_host(tree.cut(k)).tolist() if k else [_MIXED] * n
    children = linkage[:, :2].astype(int)
    for left, right in children.tolist():
        places.append((places[left] + places[right]) / 2)
        classes.append(classes[left] if classes[left] == classes[right] else _MIXED)
    heights = np.append(np.zeros(n), linkage[:, 2])
    x = np.array(places)[children][:, [0, 0, 1, 1]]
    y = np.column_stack([heights[children[:, 0]], linkage[:, 2], linkage[:, 2], heights[children[:, 1]]])
    shades = [INK if code == _MIXED else colour(code) for code in classes[n:]]
    return np.dstack([x, y]), shades


def _draw_tree(ax: Axes, tree: Hierarchy, k: int | None, *, sideways: bool = False) -> None:
    from matplotlib.collections import LineCollection

    brackets, shades = _branches(tree, k)
    n_leaves = len(brackets) + 1
    top = 1.03 * brackets[..., 1].max() or 1.0
    if sideways:
        brackets = brackets[..., ::-1]
    ax.add_collection(LineCollection(list(brackets), colors=shades, lw=1 if n_leaves < 100 else 0.5))
    if sideways:
        ax.set(xlim=(top, 0), ylim=(n_leaves - 0.5, -0.5))
    else:
        ax.set(xlim=(-0.5, n_leaves - 0.5), ylim=(0, top))


def dendrogram(tree: Hierarchy, *, k: int | None = None, ax: Axes | None = None) -> Axes:
    """The tree, with its `k` classes in colour."""
    ax = canvas(ax)
    order = to_host(tree.order)
    _draw_tree(ax, tree, k)
    names = names_of(tree.row_names, len(order), order)
    name_ticks(ax.xaxis, names)
    name_points(ax, np.column_stack([np.arange(len(order)), np.zeros(len(order))]), names)
    ax.set_ylabel("height")
    return ax


def variance_curve(tree: Hierarchy, *, max_classes: int = 15, ax: Axes | None = None) -> Axes:
    """The between-class share of variance against the number of classes; heights, where it is undefined."""
    ax = canvas(ax)
    curve = tree.variance_curve(max_classes)
    defined = bool(curve["between"].notna().all())
    ax.plot(curve["k"], 100 * curve["between"] if defined else curve["height"], "o-", color=COLOURS[0])
    ax.set(xlabel="classes", ylabel="% of variance between classes" if defined else "height", xticks=curve["k"])
    return ax


def heat_map(
    both: DoubleClustering | Data, groups: Vector | Frame | None = None, *, k: int | None = None, ax: Axes | None = None
) -> Axes:
    """Genes in rows and samples in columns, each in its tree's order, with the samples' `groups` above.

    A table of `groups` gives a track for each column. Numbers with many values are drawn as a quantity.
    `both` is a `double_clustering`, or a table of samples x genes to make one of.
    """
    both = both if isinstance(both, DoubleClustering) else double_clustering(both)
    ax = canvas(ax)
    ax.set_axis_off()
    samples, genes = to_host(both.rows.order), to_host(both.columns.order)

    tracks = tracks_of(groups, len(samples), both.rows.row_names)
    top = 0.864 - TRACK_HEIGHT * max(len(tracks), 1)
    cells = ax.inset_axes((0.14, 0.0, 0.72, top - 0.006))
    values = to_host(both.values)[samples][:, genes].T
    palette, low, high = shading(values)
    image = cells.imshow(values, cmap=palette, vmin=low, vmax=high, aspect="auto", interpolation="nearest")
    cells.yaxis.tick_right()
    name_ticks(cells.xaxis, names_of(both.rows.row_names, len(samples), samples))
    name_ticks(cells.yaxis, names_of(both.columns.row_names, len(genes), genes), rotation=0)

    above = ax.inset_axes((0.14, 0.87, 0.72, 0.13))
    _draw_tree(above, both.rows, None)
    beside = ax.inset_axes((0.0, 0.0, 0.135, top - 0.006))
    _draw_tree(beside, both.columns, k, sideways=True)

    draw_tracks(ax.inset_axes((0.14, top, 0.72, 0.864 - top)), tracks, samples, above)
    for part in (above, beside):
        part.set_axis_off()
    key = ax.figure.colorbar(image, cax=ax.inset_axes((0.01, 0.87, 0.02, 0.12)))
    key.ax.tick_params(labelsize=7)
    return ax


def shading(values: Host) -> tuple[str, float, float]:
    """A colour map and its limits, which outliers do not set. Values of both signs get one that is centred on 0."""
    low, high = np.nanquantile(values, [0.01, 0.99])
    if low < 0 < high:
        reach = max(-low, high)
        return "RdBu_r", -reach, reach
    return "viridis", low, high


def distance_map(distances: Data, tree: Hierarchy, *, ax: Axes | None = None) -> Axes:
    """A square table of distances, in a tree's order."""
    ax = canvas(ax)
    order = to_host(tree.order)
    distances = with_named_rows(distances)
    distances = align_columns(align(distances, tree.row_names, "distances"), tree.row_names, "distances")
    image = ax.imshow(as_numbers(distances, "distances")[order][:, order], cmap="viridis", interpolation="nearest")
    names = names_of(tree.row_names, len(order), order)
    name_ticks(ax.xaxis, names)
    name_ticks(ax.yaxis, names, rotation=0)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0.15, 0.035, 0.7)), label="distance")
    return ax


def silhouettes(widths: Vector, labels: Vector, *, ax: Axes | None = None) -> Axes:
    """Each row's silhouette width, by class, with the mean dashed."""
    ax = canvas(ax)
    names, widths = index_of(widths), to_host(widths)
    codes, levels = groups_of(labels, len(widths), names)
    gap = max(1, len(widths) // 50)
    start = 0
    for code in range(len(levels)):
        own = np.sort(widths[codes == code])[::-1]
        ax.stairs(own, start + np.arange(len(own) + 1), fill=True, color=colour(code))
        start += len(own) + gap
    ax.axhline(float(np.nanmean(widths)), color=INK, ls="--", lw=0.8)
    ax.set(ylabel="silhouette width", xticks=[])
    legend(ax, levels, title="class")
    return ax
