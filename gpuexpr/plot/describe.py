"""Figures of one variable, and of two."""

import numpy as np

from gpuexpr.backend.space import Array, to_host
from gpuexpr.errors import check_count, check_switch
from gpuexpr.plot.colouring import colouring
from gpuexpr.plot.names import name_points, name_ticks, names_of
from gpuexpr.plot.style import (
    COLOURS,
    GREY,
    INK,
    Axes,
    beside,
    canvas,
    colour,
    draw_bins,
    groups_of,
    index_of,
    legend,
    literal,
    title_of,
)
from gpuexpr.stats.contingency import Contingency
from gpuexpr.table.aliases import Data, Frame, Vector
from gpuexpr.table.frames import with_named_rows
from gpuexpr.table.intake import as_numbers


def boxes(summaries: Frame, groups: Vector | None = None, *, ax: Axes | None = None) -> Axes:
    """Parallel box plots from the table of `describe`, ordered by group. Dots mark the extremes."""
    summaries = with_named_rows(summaries)
    ax = canvas(ax)
    by = colouring(groups, len(summaries), summaries.index)
    codes, colours = by.codes, by.colours
    order = np.argsort(codes, kind="stable")
    table, at = summaries.iloc[order], np.arange(len(order))
    shades = [colours[code] for code in codes[order]]
    ax.vlines(at, table["lower_whisker"], table["upper_whisker"], color=GREY, lw=0.8)
    ax.bar(at, table["q3"] - table["q1"], 0.7, table["q1"], color=shades, zorder=2)
    ax.hlines(table["median"], at - 0.35, at + 0.35, color="white", lw=1.2, zorder=3)
    ax.plot(np.tile(at, 2), np.append(table["min"], table["max"]), ".", color=INK, ms=2)
    names = names_of(table.index, len(table))
    name_ticks(ax.xaxis, names)
    ax.set_ylabel("value")
    name_points(ax, np.column_stack([at, table["median"]]), names)
    by.key(ax, shapes=False)
    return ax


def boxes_by_group(values: Vector, groups: Vector, *, ax: Axes | None = None) -> Axes:
    """One variable, a box per group."""
    ax = canvas(ax)
    numbers = as_numbers(values, "values").ravel()
    codes, levels = groups_of(groups, len(numbers), index_of(values))
    ax.boxplot(
        [numbers[(codes == k) & ~np.isnan(numbers)] for k in range(len(levels))], medianprops={"color": COLOURS[1]}
    )
    name_ticks(ax.xaxis, levels, rotation=0 if len(levels) < 7 else 90, start=1)
    ax.set_ylabel(title_of(values))
    return ax


def histogram(
    values: Vector, *, bins: int = 30, density: tuple[Array, Array] | None = None, ax: Axes | None = None
) -> Axes:
    """One variable's histogram, with the curve from `kernel_density` if that is given."""
    ax = canvas(ax)
    numbers = as_numbers(values, "values").ravel()
    draw_bins(ax, numbers, check_count("bins", bins))
    if density is not None:
        ax.plot(to_host(density[1]).ravel(), to_host(density[0]).ravel(), color=COLOURS[0])
    ax.set(xlabel=title_of(values), ylabel="density")
    return ax


def bars(labels: Vector, *, pie: bool = False, ax: Axes | None = None) -> Axes:
    """The counts of a qualitative variable, as bars or as a pie."""
    check_switch("pie", pie)
    ax = canvas(ax)
    codes, levels = groups_of(labels, len(labels))
    if pie:
        ax.pie(np.bincount(codes), labels=[literal(level) for level in levels], colors=COLOURS)
        return ax
    ax.bar(np.arange(len(levels)), np.bincount(codes), color=COLOURS[0])
    name_ticks(ax.xaxis, levels, rotation=0 if len(levels) < 7 else 90)
    ax.set_ylabel("count")
    return ax


def profiles(table: Contingency, *, ax: Axes | None = None) -> Axes:
    """The row profiles of a contingency table, as stacked bars."""
    ax, shares = canvas(ax), table.row_profiles.to_numpy()
    for k in range(shares.shape[1]):
        ax.barh(
            np.arange(len(shares)), shares[:, k], left=shares[:, :k].sum(axis=1), color=colour(k), edgecolor="white"
        )
    name_ticks(ax.yaxis, list(table.row_profiles.index), rotation=0)
    ax.set(xlabel="share", xlim=(0, 1))
    legend(ax, list(table.row_profiles.columns))
    return ax


def scatter(x: Vector, y: Vector, groups: Vector | None = None, *, ax: Axes | None = None) -> Axes:
    """Two variables against each other, as a density image when the points are many."""
    ax = canvas(ax)
    across = to_host(x)
    points = np.column_stack([across, beside(y, index_of(x), len(across), "y")])
    by = colouring(groups, len(points), index_of(x))
    by.draw(ax, points)
    ax.set(xlabel=title_of(x), ylabel=title_of(y))
    by.key(ax)
    return ax


def scatter_matrix(x: Data, groups: Vector | None = None, *, ax: Axes | None = None) -> Axes:
    """Every pair of a few columns, with histograms on the diagonal, within one `ax`."""
    x = with_named_rows(x)
    ax, values = canvas(ax), as_numbers(x, "x")
    p = values.shape[1]
    by = colouring(groups, len(values), index_of(x))
    names = names_of(getattr(x, "columns", None), p)
    ax.set_axis_off()
    for i, j in np.ndindex(p, p):
        cell = ax.inset_axes((j / p, 1 - (i + 1) / p, 0.95 / p, 0.95 / p), xticks=[], yticks=[])
        if i == j:
            draw_bins(cell, values[:, i], 10, density=False)
            cell.text(0.5, 0.85, literal(names[i]), transform=cell.transAxes, ha="center", fontsize=8)
        else:
            by.draw(cell, values[:, [j, i]], shapes=False)
            for points in cell.collections:
                points.set(sizes=[5])
    by.key(ax, shapes=False)
    return ax
